"""The default fit: each term decays exponentially in the score of its own light cone.

On layout l, term t reads value[t] · exp(−slope · score[t, l]). That is the model of
`fitting.decay`, with the scores as levels and the slope as κ. The slope would be 1 on a device that
matched its calibration, and all terms measure it together.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from quiesce.fitting import decay
from quiesce.fitting.undoing import undone
from quiesce.methods.ff.bias import Residuals
from quiesce.methods.ff.line import points
from quiesce.methods.ff.model import Model
from quiesce.methods.shrinking import held_back
from quiesce.planning.biases import Bias, joined
from quiesce.planning.data import Curve, Data, Estimate, Floats

_WITNESSES = 64  # the terms that measure the slope; all of them would make gradients quadratic
_LOST = 0.5  # an error bar past which a Pauli's value says nothing


class Decay:
    """The fit of one parameter set's means, which are the variants from `first` on."""

    def __init__(self, model: Model, data: Data, first: int, shares: Floats) -> None:
        self.model, self.data, self.first = model, data, first
        means = np.stack(list(data.means[first:]), axis=1)
        errors = np.stack(list(data.errors[first:]), axis=1)
        shots = np.array(data.shots[first:]) if all(data.shots[first:]) else shares
        self.points = decay.Points(model.scores, means, self._even_errors(means, errors, shots))
        count = len(means)
        self.fit = decay.fit(
            self.points,
            np.ones(count),
            np.zeros(count, dtype=np.intp),
            model.prior,
            witnesses=self._witnesses(),
        )
        self.slope = max(float(self.fit.kappa[0]), 0.0)

    def _even_errors(self, means: Floats, errors: Floats, shots: Floats) -> Floats:
        """A mean's own error bar shrinks as it nears ±1, so as a weight it would bias the fit."""
        model = self.model
        decays = np.exp(-model.scores)
        sizes = (means * decays).sum(axis=1) / np.maximum((decays**2).sum(axis=1), 1e-300)
        gain = np.exp(2 * model.readout_scores) if model.readout else 1.0
        shape = (gain - 0.95 * (np.clip(sizes, -1, 1)[:, None] * decays) ** 2) / shots
        return np.sqrt(shape * (errors**2 / shape).mean(axis=1, keepdims=True))

    def _witnesses(self) -> NDArray[np.bool_]:
        """The terms whose means should differ most clearly between the layouts."""
        own = self.points
        drops = np.abs(own.least_noisy(own.means)) * own.levels.std(axis=1)
        clarity = drops / (own.errors.mean(axis=1) + 1e-3)
        return np.argsort(np.argsort(-clarity, kind="stable")) < _WITNESSES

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
        fit, data, lost = self.fit, self.data, self.lost
        cleanest = self.points.least_noisy(self.points.means)
        values = np.where(lost, cleanest, fit.values)
        direct = self._by_terms(values, np.where(lost[:, None], self._raw_weights, fit.weights))
        by_slope = csr_array(fit.kappa_weights.T.reshape(1, -1))
        leverage = csr_array((data.coefficients @ (fit.leverage * ~lost))[:, None])
        skipped = data.offsets[self.first]
        padded = csr_array(np.pad(by_slope.toarray(), ((0, 0), (skipped, 0))))
        gradient = csr_array(direct.gradient + leverage @ padded)

        left = Residuals(self.model, fit, data.coefficients, gradient[:, skipped:], lost)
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
        own = self.points
        decays = max(self.slope, self.model.prior.kappa) * own.least_noisy(own.levels)
        likely, spread = undone(cleanest, own.floor, decays, bool(self.model.inexact.any()))
        return abs(self.data.coefficients) @ (np.hypot(likely - cleanest, spread) * self.lost)

    def curve(self, observable: int) -> Curve:
        """The observable against its terms' mean score, each term's score scaled alike."""
        row = self.data.coefficients[[observable]]
        scores, values = self.model.scores[row.indices], self.fit.values[row.indices]
        x = np.average(scores, axis=0, weights=abs(row.data * values) + 1e-30)
        ratios = scores.mean(axis=1) / max(x.mean(), 1e-30)
        line_x = np.linspace(0, x.max(), 60)
        rates = self.fit.rates[row.indices] * ratios
        line_y = row.data * values @ np.exp(-rates[:, None] * line_x)
        y, errors = points(self.data, observable, self.first)
        return Curve("Light-cone score", x, y, errors, line_x, line_y)
