"""What a method combines, and what it makes of it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, diags_array, eye_array

from quiesce.planning.biases import Bias, Budget, total

Floats = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Estimate:
    """A method's values for one parameter set, one for each observable, constants left out.

    The error bars follow from `gradient` and the shots, so a method never handles covariance.
    """

    values: Floats
    gradient: csr_array  # (observables, stacked means)
    extra_variance: Floats | float = 0.0  # shot noise that the gradient does not capture
    biases: Budget = field(default_factory=lambda: {Bias.GATE_NOISE: np.nan})  # left by the fit
    details: Mapping[str, Any] = field(default_factory=dict)  # becomes metadata["fit"]
    warnings: Sequence[str] = ()
    # B, where B·Bᵀ is the covariance from other pubs' shots. `extra_variance` holds its diagonal.
    borrowed: Floats | None = None

    @property
    def bias(self) -> Floats:
        """The size of the error that the fit may have left, shot noise aside. NaN: no evidence."""
        return total(self.biases)


@dataclass(frozen=True, eq=False)
class Data:
    """The means of every variant for one parameter set, after readout mitigation.

    "Stacked" means are all variants' means end to end: term `t` of variant `v` has the index
    `offsets[v] + t`.
    """

    means: Sequence[Floats]  # for each variant, one for each of its terms
    errors: Sequence[Floats]  # their standard errors; zero for exact values
    shots: Sequence[int]  # spent on each variant; zero for exact values
    coefficients: csr_array  # (observables, the problem's terms)
    # The variance of each row of `gradient @ stacked means`, with all covariance counted.
    variance: Callable[[csr_array], Floats]
    parameters: Floats  # the bound values, in the order of the source circuit's parameters
    # Whether a fit may give up a part of a noisy correction. Shots are planned for all of it.
    hold_back: bool = True

    @classmethod
    def independent(
        cls, means: Sequence[Floats], errors: Sequence[Floats], coefficients: Any
    ) -> Data:
        """Data whose errors are uncorrelated, as when another tool measured it."""
        variances = np.concatenate(list(errors)) ** 2
        return cls(
            means=means,
            errors=errors,
            shots=[0] * len(means),
            coefficients=csr_array(coefficients),
            variance=partial(_independent_variance, variances),
            parameters=np.empty(0),
        )

    @cached_property
    def offsets(self) -> NDArray[np.intp]:
        return np.cumsum([0, *map(len, self.means)])

    def of_variants(self, start: int, stop: int) -> Data:
        """The data of a run of variants alone."""
        low, high = self.offsets[[start, stop]]
        widen = csr_array(eye_array(high - low, self.offsets[-1], k=low))
        return replace(
            self,
            means=self.means[start:stop],
            errors=self.errors[start:stop],
            shots=self.shots[start:stop],
            variance=lambda gradient: self.variance(gradient @ widen),
        )

    def scaled(self, factors: Sequence[Floats | float]) -> Data:
        """With each variant's means multiplied by its factors."""
        own = [np.broadcast_to(f, len(m)) for f, m in zip(factors, self.means, strict=True)]
        scale = diags_array(np.concatenate(own))
        return replace(
            self,
            means=[means * f for means, f in zip(self.means, own, strict=True)],
            errors=[errors * f for errors, f in zip(self.errors, own, strict=True)],
            variance=lambda gradient: self.variance(csr_array(gradient @ scale)),
        )

    def jacobian(self, slopes: Mapping[int, Floats]) -> csr_array:
        """The (terms, stacked means) Jacobian of values fitted term by term.

        `slopes[v][t]` is the derivative of term `t`'s value by its own mean in variant `v`.
        """
        count = self.coefficients.shape[1]
        columns = np.concatenate([self.offsets[v] + np.arange(count) for v in slopes])
        rows = np.tile(np.arange(count), len(slopes))
        entries = np.concatenate([np.broadcast_to(slope, count) for slope in slopes.values()])
        return csr_array((entries, (rows, columns)), shape=(count, self.offsets[-1]), dtype=float)

    def sum_terms(self, values: Floats, jacobian: csr_array, **rest: Any) -> Estimate:
        """The observables' `Estimate` from each term's value. `rest` goes to it unchanged."""
        return Estimate(self.coefficients @ values, self.coefficients @ jacobian, **rest)

    def weighted(self, weights: Mapping[int, float], **rest: Any) -> Estimate:
        """The `Estimate` that is a fixed linear combination of variants."""
        values = np.sum([weight * self.means[v] for v, weight in weights.items()], axis=0)
        slopes = {v: np.full(len(values), weight) for v, weight in weights.items()}
        return self.sum_terms(values, self.jacobian(slopes), **rest)


def _independent_variance(variances: Floats, gradient: csr_array) -> Floats:
    return gradient.multiply(gradient) @ variances


@dataclass(frozen=True, eq=False)
class Curve:
    """One observable's fit, ready to draw. Constants are left out."""

    x_label: str
    x: Floats  # the measured points
    y: Floats
    errors: Floats
    line_x: Floats  # the fitted model, from zero noise upward
    line_y: Floats
