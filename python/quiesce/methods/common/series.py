"""The design of an amplified plan, and its data as a series in the noise level."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from quiesce.codec import saved_as
from quiesce.fitting import fits
from quiesce.fitting.decay import SLOWEST
from quiesce.fitting.fits import Mask
from quiesce.fitting.joint import Curves
from quiesce.planning.biases import Bias, Budget, joined, missing_growth
from quiesce.planning.data import Curve, Data, Estimate, Floats
from quiesce.terms import Terms, describe

_NAMED_TERMS = 20  # in a result's details
SIGNIFICANT, _CLEAR = 2.0, 4.0  # standard errors
_LONGEST_OFFSET = 2.0  # of the noise after the folds, relative to the noise that is folded
FOREIGN_BOUND = 30.0  # times the largest value, where the observable's own range is unknown


@dataclass(frozen=True, eq=False)
class Decays:
    """How each term should decay: as exp(−rate·level), by the calibration or a learned model."""

    rates: Floats  # (terms,)
    levels: Floats  # (variants, terms): the noise factor, as each term's light cone sees it
    level_errors: Floats  # (variants,): how far a choice of folds may leave `levels` from the truth
    turn_rates: Floats  # (terms,): the decay in the change of basis, which is not amplified
    many_modes: bool  # false for a Clifford circuit, whose terms each decay as one exponential


@dataclass(frozen=True, eq=False)
class FoldedRates:
    """The part of each term's rate that the folds should multiply."""

    expected: Floats
    least: Floats  # from the gates' published errors alone, which any device should show


@dataclass(frozen=True)
class Spectrum:
    """The eigenvalues of the whole circuit's noise."""

    s_min: float  # the smallest
    g_det: float  # one over their geometric mean
    wires: int  # that the noise acts on


@dataclass(frozen=True, eq=False)
class Companions:
    """What other depths of the same evolution measured of a plan's terms."""

    curves: Curves  # (sets, terms, depths, points)
    inflations: Floats  # (sets, depths): on variances, because a depth's terms share their shots
    overlaps: Floats  # between the qubits of each two depths, the plan's own first
    parameters: Floats  # the values of each set


@saved_as("amplified")
@dataclass(frozen=True, eq=False, kw_only=True)
class AmplifiedDesign:
    """One circuit at several noise factors. Another tool's data come with the factors alone."""

    factors: Floats  # (variants, layers), as realised. Variants with the same row are averaged.
    amplified: bool = True  # false if the circuit has no noisy gate
    decays: Decays | None = None
    folded: FoldedRates | None = None
    spectrum: Spectrum | None = None
    # Each term's relative bias because the added noise is unlike the circuit's own: from
    # relaxation, and from gates that turn the idle noise around them into other errors.
    asymmetry: Floats | None = None
    turned: Floats | float = 0.0
    terms: Terms | None = None  # on the user's qubits, to name them in a result
    companions: Companions | None = None

    @property
    def many_modes(self) -> bool:
        return self.decays is not None and self.decays.many_modes


@dataclass(frozen=True, eq=False)
class Extrapolated(Estimate):
    """The observables at zero noise, with the curves that lead there."""

    biases: Budget = field(default_factory=dict)
    predict: Callable[[Floats], Floats] | None = None  # the model, as (levels, observables)


class Series:
    """Each term's mean at each *point*: a distinct set of factors, least noisy first."""

    def __init__(self, design: AmplifiedDesign, data: Data, *, keep: Mask | None = None) -> None:
        """`keep` picks among the variants."""
        self.design, self.data = design, data
        self.coefficients = csr_array(data.coefficients)
        factors = design.factors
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
        factors = np.maximum.accumulate(gains) + 1e-6 * np.arange(len(gains))  # strictly rising
        forecast = Decays(
            rates=decays[0],
            levels=levels,
            level_errors=np.zeros(len(gains)),
            turn_rates=np.zeros(means.shape[1]),
            many_modes=many_modes,
        )
        design = AmplifiedDesign(factors=factors[:, None], decays=forecast)
        return cls(design, Data.independent(list(means), list(errors), coefficients))

    @classmethod
    def uniform(cls, design: AmplifiedDesign, data: Data) -> Series:
        """The points at which all layers are amplified alike."""
        factors = design.factors
        return cls(design, data, keep=(factors == factors[:, :1]).all(axis=1))

    def __len__(self) -> int:
        return len(self.factors)

    @cached_property
    def bound(self) -> Floats | float:
        """The largest size that a term's true value is believed to have."""
        if self.design.decays:
            return 1.0
        return FOREIGN_BOUND * np.abs(self.means).max(axis=0)

    def averaged(self, by_variant: Floats) -> Floats:
        """The mean over each point's variants."""
        return self._average @ by_variant[self._variants]

    @cached_property
    def rates(self) -> Floats:
        """As forecast. Exact values that amplification does not move have no decay, though."""
        assert self.design.decays is not None
        moves = np.ptp(self.means, axis=0) + self.errors.max(axis=0) > fits.ROUNDING
        return self.design.decays.rates * moves

    @cached_property
    def offsets(self) -> Floats:
        """What the noise that comes after the folds adds to each term's levels."""
        assert self.design.decays is not None
        relative = self.design.decays.turn_rates / np.maximum(self.rates, 1e-12)
        return np.minimum(relative, _LONGEST_OFFSET)

    @cached_property
    def levels(self) -> Floats:
        """The (points, terms) noise levels, in units of each term's rate."""
        assert self.design.decays is not None
        return self.averaged(self.design.decays.levels) + self.offsets

    @cached_property
    def level_errors(self) -> Floats:
        """The error in each mean that comes from not knowing its level exactly."""
        assert self.design.decays is not None
        errors = self.averaged(self.design.decays.level_errors)
        return errors[:, None] * np.minimum(self.rates, 1) * self.means

    @cached_property
    def curves(self) -> Curves:
        """As one depth of a joint fit."""
        points = self.levels, self.means, self.errors, self.level_errors
        arrays = np.broadcast_arrays(*points, self.gains[:, None], self.rates)
        return Curves(*(array.T[:, None] for array in arrays))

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
        if self.design.terms is not None:
            named = self.design.terms[terms[:_NAMED_TERMS]]
            listing[f"{kind}_terms"] = [describe(term) for term in named]
        return listing

    def disagreement(self, first: Extrapolated, second: Extrapolated) -> Floats:
        """The part of the gap between two estimates that shot noise does not explain."""
        extra = first.extra_variance + second.extra_variance
        gradient = csr_array(first.gradient - second.gradient)
        return self.beyond_noise(first.values - second.values, gradient, extra)

    def beyond_noise(self, gap: Floats, gradient: csr_array, extra: Floats | float = 0) -> Floats:
        """The size of `gap`, less two standard errors. `gradient` is that of the gap."""
        noise = np.sqrt(self.data.variance(gradient) + extra)
        return np.maximum(np.abs(gap) - SIGNIFICANT * noise, 0)

    def estimate(self, result: Extrapolated, biases: Budget) -> Estimate:
        """The `Estimate`, with the `biases` of the fit joined to those of the amplification."""
        if self.design.asymmetry is not None:
            biases = joined(biases, {Bias.AMPLIFICATION: self._uneven_amplification(result)})
        if self.design.folded:
            biases = joined(biases, {Bias.MISSING_GROWTH: self._missing_growth(self.design.folded)})
        return replace(result, biases=biases, predict=None)

    @cached_property
    def first_decays(self) -> Floats:
        """Each term's forecast −log(mean / true value) at the least noisy point."""
        assert self.design.decays is not None
        return self.design.decays.rates * self.gains[0]

    def _uneven_amplification(self, result: Extrapolated) -> Floats:
        """Σ cₜ·vₜ·δₜ, where the design gives the relative error δₜ that folds leave in term t."""
        sizes = np.clip(self.means[0] * np.exp(np.minimum(self.first_decays, 5)), -1, 1)
        relaxation = self.coefficients @ (sizes * self.design.asymmetry)
        turned = self.coefficients @ (sizes * self.design.turned)
        return np.hypot(relaxation, turned * self._share_seen(result, sizes))

    def _missing_growth(self, folded: FoldedRates) -> Floats:
        """The forecast correction, times the share of it that `missing_growth` leaves unproven.

        From the first point to the last, the gates' published errors alone should lower term t by
        dₜ. The growth κ is the least-squares factor between the measured drops and these, over the
        terms that stand clear of shot noise.
        """
        first, last = self.means[[0, -1]]
        clear = np.abs(first) > _CLEAR * self.errors[0]
        span = self.gains[-1] - self.gains[0]
        expected = first * -np.expm1(-folded.least * span) * clear
        variances = self.errors[0] ** 2 + self.errors[-1] ** 2 + fits.ROUNDING**2
        information = np.sum(expected**2 / variances)
        if not information:
            return np.zeros(self.coefficients.shape[0])
        growth = np.sum(expected * (first - last) / variances) / information
        restored = first * np.exp(np.minimum(folded.expected * self.gains[0], 5))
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
