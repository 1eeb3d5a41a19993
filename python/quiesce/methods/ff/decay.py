"""The default fit: each term decays exponentially in the score of its own light cone.

On layout l, term t reads value[t] · exp(−slope · score[t, l]). That is the model of
`fitting.decay`, with the scores as levels and the slope as κ. The slope would be 1 on a device that
matched its calibration, and all terms measure it together.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, diags_array

from quiesce.fitting import decay
from quiesce.fitting.decay import DecayFit
from quiesce.fitting.undoing import undone
from quiesce.methods.common.shrinking import held_back
from quiesce.methods.ff.line import points
from quiesce.methods.ff.rates import ConeScores
from quiesce.planning.biases import UNPUBLISHED_SHARE, Bias, Budget, joined, missing_growth
from quiesce.planning.data import Curve, Data, Estimate, Floats

_SLOPE_TERMS = 64  # the terms that measure the slope; all of them would make gradients quadratic
_LOST = 0.5  # an error bar past which a Pauli's value says nothing

_LEAST_SCATTER = 1 / 3  # a few residuals can be small by luck


class Decay:
    """The fit of one parameter set's means, which are the variants from `first` on."""

    def __init__(self, cones: ConeScores, data: Data, first: int, shares: Floats) -> None:
        self.cones, self.data, self.first = cones, data, first
        means = np.stack(list(data.means[first:]), axis=1)
        errors = np.stack(list(data.errors[first:]), axis=1)
        shots = np.array(data.shots[first:]) if all(data.shots[first:]) else shares
        self.points = decay.Points(cones.scores, means, self._even_errors(means, errors, shots))
        count = len(means)
        self.fit = decay.fit(
            self.points,
            np.ones(count),
            np.zeros(count, dtype=np.intp),
            cones.prior,
            witnesses=self._slope_terms(),
        )
        self.slope = max(float(self.fit.kappa[0]), 0.0)

    def _even_errors(self, means: Floats, errors: Floats, shots: Floats) -> Floats:
        """A mean's own error bar shrinks as it nears ±1, so as a weight it would bias the fit."""
        cones = self.cones
        decays = np.exp(-cones.scores)
        sizes = (means * decays).sum(axis=1) / np.maximum((decays**2).sum(axis=1), 1e-300)
        gain = np.exp(2 * cones.readout_scores) if cones.readout else 1.0
        shape = (gain - 0.95 * (np.clip(sizes, -1, 1)[:, None] * decays) ** 2) / shots
        return np.sqrt(shape * (errors**2 / shape).mean(axis=1, keepdims=True))

    def _slope_terms(self) -> NDArray[np.bool_]:
        """The terms whose means should differ most clearly between the layouts."""
        own = self.points
        drops = np.abs(own.least_noisy(own.means)) * own.levels.std(axis=1)
        clarity = drops / (own.errors.mean(axis=1) + 1e-3)
        return np.argsort(np.argsort(-clarity, kind="stable")) < _SLOPE_TERMS

    @cached_property
    def lost(self) -> NDArray[np.bool_]:
        """The terms of which noise left too little to extrapolate."""
        fit, errors = self.fit, self.points.errors
        own = np.linalg.norm(fit.weights * errors, axis=1)
        noise = np.hypot(own, fit.leverage * np.linalg.norm(fit.kappa_weights * errors))
        left = np.exp(-self.slope * self.points.least_noisy(self.points.levels))
        return (left < 0.5) & ((noise > _LOST) | fit.failed) | (left < self.points.floor)

    @cached_property
    def _raw_weights(self) -> Floats:
        """(terms, layouts): one for each term's cleanest layout."""
        levels = self.points.levels
        return np.eye(levels.shape[1])[levels.argmin(axis=1)]

    def _by_terms(self, values: Floats, weights: Floats) -> Estimate:
        slopes = {self.first + k: column for k, column in enumerate(weights.T)}
        return self.data.sum_terms(values, self.data.jacobian(slopes))

    def estimate(self) -> Estimate:
        """Each term's value at the score zero. One that is lost keeps its least noisy mean."""
        fit, data, lost = self.fit, self.data, self.lost
        cleanest = self.points.least_noisy(self.points.means)
        values = np.where(lost, cleanest, fit.values)
        direct = self._by_terms(values, np.where(lost[:, None], self._raw_weights, fit.weights))
        by_slope = csr_array(fit.kappa_weights.T.reshape(1, -1))
        leverage = csr_array((data.coefficients @ (fit.leverage * ~lost))[:, None])
        skipped = data.offsets[self.first]
        padded = csr_array(np.pad(by_slope.toarray(), ((0, 0), (skipped, 0))))
        gradient = csr_array(direct.gradient + leverage @ padded)

        left = Residuals(self.cones, fit, data.coefficients, gradient[:, skipped:], lost)
        # Terms share places, so drift moves the slope further than their scatter alone suggests.
        slope_variance = fit.kappa_variances[0] + replace(left, gradient=by_slope).drift_variance[0]
        warning = (
            f"Noise left too little of {lost.sum()} of {len(lost)} terms to extrapolate, "
            "so they keep their raw values. Use more shots or a shallower circuit."
        )
        estimate = Estimate(
            direct.values,
            gradient,
            extra_variance=left.probe_variance,
            biases=joined(left.biases(), {Bias.LOST_SIGNAL: self._lost_bias(cleanest)}),
            details={
                "model": "exponential",
                "slope": self.slope,
                "slope_error": float(np.sqrt(slope_variance)),
                "fallback_terms": int(lost.sum()),
            },
            warnings=[warning] if lost.any() else [],
        )
        raw = self._by_terms(cleanest, self._raw_weights)
        return held_back(estimate, raw, data, self.points.levels.min(axis=1))

    def _lost_bias(self, cleanest: Floats) -> Floats:
        """How far the lost terms' raw values are from those with the expected decay undone."""
        own = self.points
        decays = max(self.slope, self.cones.prior.kappa) * own.least_noisy(own.levels)
        likely, spread = undone(cleanest, own.floor, decays, bool(self.cones.inexact.any()))
        return abs(self.data.coefficients) @ (np.hypot(likely - cleanest, spread) * self.lost)

    def curve(self, observable: int) -> Curve:
        """The observable against its terms' mean score, each term's score scaled alike."""
        row = self.data.coefficients[[observable]]
        scores, values = self.cones.scores[row.indices], self.fit.values[row.indices]
        x = np.average(scores, axis=0, weights=abs(row.data * values) + 1e-30)
        ratios = scores.mean(axis=1) / max(x.mean(), 1e-30)
        line_x = np.linspace(0, x.max(), 60)
        rates = self.fit.rates[row.indices] * ratios
        line_y = row.data * values @ np.exp(-rates[:, None] * line_x)
        y, errors = points(self.data, observable, self.first)
        return Curve("Light-cone score", x, y, errors, line_x, line_y)


@dataclass(frozen=True, eq=False)
class Residuals:
    """The error that the fit leaves besides shot noise: each prior, carried through the fit.

    Every figure that it gives has one entry for each observable.
    """

    cones: ConeScores
    fit: DecayFit
    coefficients: csr_array
    gradient: csr_array  # (observables, each layout's terms in turn)
    lost: NDArray[np.bool_]  # the terms that were not extrapolated

    @property
    def probe_variance(self) -> Floats:
        """The variance that the shot noise of probes adds."""
        return self._by_place**2 @ self.cones.rates.sampling_stds**2

    @property
    def drift_variance(self) -> Floats:
        """The variance that the assumed errors of the calibration add."""
        rates, decay = self.cones.rates, self._slope * self.cones.scores
        by_device = sum(self._effect(decay * stds) ** 2 for stds in rates.device_stds.T)
        by_kind = rates.idle_errors(self.cones.exposure.weights) * self._slope
        common = by_device + sum(self._effect(errors) ** 2 for errors in by_kind)
        return self._by_place**2 @ (rates.place_stds**2 - rates.sampling_stds**2) + common

    def biases(self) -> Budget:
        """The bias budget, with the assumed errors scaled to the scatter about the curves."""
        fit, cones, prior = self.fit, self.cones, self.cones.prior
        # Residuals can clear the calibration, but hardly show an error in the curve's shape.
        scatter = self._scatter()
        hedged = np.maximum(scatter, _LEAST_SCATTER + (1 - _LEAST_SCATTER) * scatter)
        shape = self.coefficients.power(2) @ (fit.shape_variances * ~self.lost)

        # What the starting guess of the slope still contributes, times how wrong it may be.
        surprise, slope_error = self._slope - prior.kappa, float(np.sqrt(fit.kappa_variances[0]))
        by_slope = self.gradient @ (fit.values[:, None] * self._decays * cones.scores).T.ravel()
        guessed = by_slope**2 * (surprise**2 + slope_error**2)

        # A flat slope means less noise than published, or noise that all layouts share.
        correction = np.abs(
            self.coefficients @ (fit.values * ~self.lost * cones.scores.min(axis=1))
        )
        growth = missing_growth(self._slope / prior.kappa, slope_error)
        return {
            Bias.CALIBRATION: np.sqrt(self.drift_variance * hedged + guessed),
            Bias.EXTRAPOLATION: np.sqrt(shape * np.maximum(scatter, 1)),
            Bias.GATE_NOISE: correction * UNPUBLISHED_SHARE * self._slope,
            Bias.MISSING_GROWTH: correction * max(-surprise / 2, growth * prior.kappa),
        }

    @property
    def _slope(self) -> float:
        return max(float(self.fit.kappa[0]), 0.0)

    @cached_property
    def _decays(self) -> Floats:
        return np.exp(-self.fit.rates[:, None] * self.cones.scores)

    @cached_property
    def _signals(self) -> Floats:
        """(terms, layouts): the size that an error in a score acts on."""
        sizes = np.hypot(np.clip(self.fit.values, -1, 1), self.cones.prior.hidden)
        return np.copysign(sizes, self.fit.values)[:, None] * self._decays

    @cached_property
    def _by_place(self) -> Floats:
        """(observables, places): the effect of doubling each place's rate."""
        rates, weights = self.cones.rates, self.cones.exposure.weights
        count, layouts = self._signals.shape
        effects = (
            self.gradient[:, k * count : (k + 1) * count] @ diags_array(self._signals[:, k])
            for k in range(layouts)
        )
        by_place = (
            rates.take([k]).by_place(each @ weights)[:, 0] for k, each in enumerate(effects)
        )
        return self._slope * reduce(add, by_place)

    def _effect(self, relative: Floats) -> Floats:
        """How `relative` shifts in all the (terms, layouts) means together move the values."""
        return self.gradient @ (self._signals * relative).T.ravel()

    def _scatter(self) -> Floats:
        """The residual variance beyond shot noise, as a multiple of the assumed.

        Where shot noise hides the residuals, the assumption stands.
        """
        fit, sizes = self.fit, abs(self.coefficients)
        excess = sizes @ (fit.chi_square - np.trace(fit.by_shots, axis1=1, axis2=2))
        assumed = sizes @ np.trace(fit.by_priors, axis1=1, axis2=2)
        noise = sizes.power(2) @ (2 * np.einsum("tlm,tml->t", fit.by_shots, fit.by_shots))
        return np.maximum(assumed * excess + noise, 0) / (assumed**2 + noise + 1e-300)
