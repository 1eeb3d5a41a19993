"""An amplified plan's data as a series in the noise level, and what both methods do with it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from quiesce.fitting import fits
from quiesce.fitting.decay import SLOWEST
from quiesce.fitting.fits import Mask
from quiesce.planning.biases import Bias, Budget, joined, missing_growth
from quiesce.planning.data import Curve, Data, Estimate, Floats
from quiesce.planning.plan import Plan
from quiesce.terms import describe

_NAMED_TERMS = 20  # in a result's details
SIGNIFICANT, _CLEAR = 2.0, 4.0  # standard errors
FOREIGN_BOUND = 30.0  # times the largest value, where the observable's own range is unknown


@dataclass(frozen=True, eq=False)
class Extrapolated(Estimate):
    """The observables at zero noise, with the curves that lead there."""

    biases: Budget = field(default_factory=dict)
    predict: Callable[[Floats], Floats] | None = None  # the model, as (levels, observables)


class Series:
    """Each term's mean at each *point*: a distinct set of factors, least noisy first."""

    def __init__(self, plan: Plan, data: Data, *, keep: Mask | None = None) -> None:
        """`keep` picks among the plan's variants."""
        self.plan, self.data, self.details = plan, data, plan.details
        self.coefficients = csr_array(data.coefficients)
        factors = np.asarray(self.details["factors"])
        self._variants = np.arange(len(factors)) if keep is None else np.flatnonzero(keep)
        self.factors, points = np.unique(factors[self._variants], axis=0, return_inverse=True)
        self._points = points.reshape(-1)
        members = np.arange(len(self.factors))[:, None] == self._points
        self._average = members / members.sum(axis=1, keepdims=True)
        self.gains = self.factors.mean(axis=1)
        self.means = self._average @ np.array(data.means)[self._variants]
        self.errors = np.sqrt(self._average**2 @ np.array(data.errors)[self._variants] ** 2)

    @classmethod
    def of_decays(
        cls,
        decays: Floats,
        means: Floats,
        errors: Floats,
        coefficients: csr_array,
        many_modes: bool,
    ) -> Series:
        """Any (points, terms) means, against each term's forecast −log(mean / true value)."""
        if len(means) == 1:  # a curve needs two points, which may coincide
            decays, means, errors = (a.repeat(2, axis=0) for a in (decays, means, errors * 2**0.5))
        decays = np.maximum(decays, SLOWEST)
        levels = decays / decays[0]
        gains = decays.sum(axis=1) / decays[0].sum()
        details = {
            "factors": (np.maximum.accumulate(gains) + 1e-6 * np.arange(len(gains)))[:, None],
            "levels": levels,
            "level_errors": np.zeros(len(gains)),
            "rates": decays[0],
            "turn_rates": np.zeros(means.shape[1]),
            "many_modes": many_modes,
        }
        data = Data.independent(list(means), list(errors), coefficients)
        return cls(Plan("amplified", [], details), data)

    @classmethod
    def where(cls, plan: Plan, data: Data, test: Callable[[Floats], Mask]) -> Series:
        """The series of the variants whose (variants, layers) factors pass `test`."""
        return cls(plan, data, keep=test(np.asarray(plan.details["factors"])))

    @classmethod
    def uniform(cls, plan: Plan, data: Data) -> Series:
        """The points at which all layers are amplified alike."""
        return cls.where(plan, data, lambda f: (f == f[:, :1]).all(axis=1))

    def __len__(self) -> int:
        return len(self.factors)

    @cached_property
    def bound(self) -> Floats | float:
        """The largest size that a term's true value is believed to have."""
        if "rates" in self.details:
            return 1.0
        return FOREIGN_BOUND * np.abs(self.means).max(axis=0)

    def averaged(self, key: str) -> Floats:
        """A detail of the plan that each variant has, for each point."""
        return self._average @ self.details[key][self._variants]

    def sum_entries(self, entries: Floats) -> Floats:
        """Sum the last axis, one value for each entry's term, into observables."""
        matrix = self.coefficients
        summing = csr_array(
            (matrix.data, np.arange(matrix.nnz), matrix.indptr), (matrix.shape[0], matrix.nnz)
        )
        return (summing @ entries.T).T

    def gradient(self, slopes: Floats, pattern: csr_array | None = None) -> csr_array:
        """The gradient by the stacked means, from (points, entries) slopes of the observables."""
        pattern = self.coefficients if pattern is None else pattern
        entries = slopes[self._points] * self._average.sum(axis=0)[:, None]
        columns = self.data.offsets[self._variants][:, None] + pattern.indices
        rows = np.tile(_rows(pattern), len(self._variants))
        shape = (pattern.shape[0], self.data.offsets[-1])
        return csr_array((entries.ravel(), (rows, columns.ravel())), shape=shape)

    def weighted_gradient(self, weights: Floats, pattern: csr_array | None = None) -> csr_array:
        """The same, where each observable weighs its own values by (points, observables)."""
        pattern = self.coefficients if pattern is None else pattern
        return self.gradient(weights[:, _rows(pattern)] * pattern.data, pattern)

    @cached_property
    def totals(self) -> Floats:
        """The (points, observables) values."""
        return (self.coefficients @ self.means.T).T

    @cached_property
    def total_errors(self) -> Floats:
        """Their standard errors, with the covariance of terms."""
        picks = np.eye(len(self))[:, :, None] * np.ones(self.coefficients.shape[0])
        return np.sqrt([self.data.variance(self.weighted_gradient(pick)) for pick in picks])

    def from_fit(self, fit: fits.Fit, model: str) -> Extrapolated:
        """The observables from a fit of each term."""
        terms = self.coefficients.indices
        fallback = fit.fallback[terms]
        return Extrapolated(
            values=self.coefficients @ fit.values,
            gradient=self.gradient(fit.slopes[:, terms] * self.coefficients.data),
            details={"model": model, **self.listing("linear", fallback)},
            warnings=[LINEAR] if fallback.any() else [],
            predict=lambda at: (self.coefficients @ fit.predict(at).T).T,
        )

    def listing(self, kind: str, entries: Mask) -> dict[str, Any]:
        """How many terms took a fallback, and the names of the first few."""
        terms = np.unique(self.coefficients.indices[entries])
        listing: dict[str, Any] = {f"{kind}_count": len(terms)}
        if "terms" in self.details:
            named = self.details["terms"][terms[:_NAMED_TERMS]]
            listing[f"{kind}_terms"] = [describe(term) for term in named]
        return listing

    def disagreement(self, first: Extrapolated, second: Extrapolated) -> Floats:
        """The part of the gap between two estimates that shot noise does not explain."""
        extra = first.extra_variance + second.extra_variance
        gradient = csr_array(first.gradient - second.gradient)
        return self.beyond_noise(first.values - second.values, gradient, extra)

    def beyond_noise(self, gap: Floats, gradient: csr_array, extra: Floats | float = 0) -> Floats:
        noise = np.sqrt(self.data.variance(gradient) + extra)
        return np.maximum(np.abs(gap) - SIGNIFICANT * noise, 0)

    def estimate(self, result: Extrapolated, biases: Budget) -> Estimate:
        """The `Estimate`, with the `biases` of the fit joined to those of the amplification."""
        if "asymmetry" in self.details:
            biases = joined(biases, {Bias.AMPLIFICATION: self._uneven_amplification(result)})
        if "least_rates" in self.details:
            biases = joined(biases, {Bias.MISSING_GROWTH: self._missing_growth()})
        return replace(result, biases=biases, predict=None)

    @cached_property
    def _sizes(self) -> Floats:
        """Each term's least noisy mean, with its forecast decay undone."""
        growth = np.exp(np.minimum(self.details["rates"] * self.gains[0], 5))
        return np.clip(self.means[0] * growth, -1, 1)

    def _uneven_amplification(self, result: Extrapolated) -> Floats:
        """Σ cₜ·vₜ·δₜ, where the plan gives the relative error δₜ that its folds leave in term t."""
        relaxation = self.coefficients @ (self._sizes * self.details["asymmetry"])
        turned = self.coefficients @ (self._sizes * self.details.get("turned", 0.0))
        return np.hypot(relaxation, turned * self._share_seen(result, self._sizes))

    def _missing_growth(self) -> Floats:
        """The forecast correction, times the share of it that `missing_growth` leaves in doubt.

        From the first point to the last, the gates' published errors alone should lower term t by
        dₜ. The growth κ is the least-squares factor between the measured drops and these, over the
        terms that stand clear of shot noise.
        """
        first, last = self.means[[0, -1]]
        clear = np.abs(first) > _CLEAR * self.errors[0]
        span = self.gains[-1] - self.gains[0]
        expected = first * -np.expm1(-self.details["least_rates"] * span) * clear
        variances = self.errors[0] ** 2 + self.errors[-1] ** 2 + fits.ROUNDING**2
        if not (information := np.sum(expected**2 / variances)):
            return np.zeros(self.coefficients.shape[0])
        growth = np.sum(expected * (first - last) / variances) / information
        restored = first * np.exp(np.minimum(self.details["folded_rates"] * self.gains[0], 5))
        correction = self.coefficients @ (np.clip(restored, -1, 1) - np.clip(first, -1, 1))
        return np.abs(correction) * missing_growth(growth, information**-0.5)

    def _share_seen(self, result: Extrapolated, sizes: Floats) -> Floats:
        """The most of the predicted loss that the data allow, up to all of it."""
        predicted = np.abs(self.coefficients @ (sizes - self.means[0]))
        noise = np.sqrt(self.data.variance(result.gradient))
        seen = np.abs(result.values - self.totals[0]) + SIGNIFICANT * noise
        return np.minimum(seen / np.maximum(predicted, 1e-300), 1)

    def unamplified(self) -> Estimate:
        """The values as measured, for a circuit with no noisy gate."""
        message = "The circuit has no noisy gate to amplify, so nothing was extrapolated."
        details = {"model": "none"}
        return self.data.weighted({0: 1.0}, biases={}, details=details, warnings=[message])

    def curve(self, predict: Callable[[Floats], Floats], observable: int) -> Curve:
        """One observable's points, under a model that gives (levels, observables)."""
        line = np.linspace(0, 1.05 * self.gains.max(), 101)
        y, errors = self.totals[:, observable], self.total_errors[:, observable]
        return Curve("noise factor", self.gains, y, errors, line, predict(line)[:, observable])


def _rows(matrix: csr_array) -> NDArray[np.intp]:
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


LINEAR = (
    "Some terms do not decay like an exponential (they are flat, near zero, growing or changing "
    "sign), so their fit fell back to a straight line. metadata['fit'] counts them."
)
