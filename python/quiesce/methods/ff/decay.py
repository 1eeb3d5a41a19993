"""The default fit: each term decays exponentially in the score of its own light cone.

On layout l, term t reads value[t] · exp(−slope · score[t, l]). The slope would be 1 on a device
that matched its calibration; all terms measure it together, starting from that guess. Points are
weighed by generalised least squares, under shot noise and three errors of the model: each place's
rate is off, each term has a slope of its own, and unmitigated readout differs between layouts.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from quiesce.fitting.fits import least_squares
from quiesce.methods.ff.bias import Leftovers
from quiesce.methods.ff.line import points
from quiesce.methods.ff.model import Fit, Model, outer
from quiesce.methods.ff.rates import misfit
from quiesce.planning.biases import Bias
from quiesce.planning.data import Curve, Data, Estimate, Floats

_SMALLEST_SIGNAL = 0.3  # noise moves a non-Clifford term near zero as if it were this large
_WITNESSES = 64  # the terms that measure the slope; all of them would make gradients quadratic
_STEPS = 40
_LOST = 0.5  # an error bar past which a Pauli's value says nothing
_DEEPEST = 30.0  # e-folds of decay, past which nothing is left


class Decay:
    """The fit of one parameter set's means, which are the variants from `first` on."""

    def __init__(self, model: Model, data: Data, first: int, shares: Floats) -> None:
        self.model, self.data, self.first = model, data, first
        self.means = np.stack(list(data.means[first:]), axis=1)
        self.errors = np.stack(list(data.errors[first:]), axis=1)
        self.shots = np.array(data.shots[first:]) if all(data.shots[first:]) else shares
        self.cleanest = model.scores.argmin(axis=1)
        self.fit, self.slope_gradient, self.slope_error = self._solve()

    def _solve(self) -> tuple[Fit, Floats, float]:
        """The fit at the best slope, the slope's derivative by each mean, and its error."""
        expected = self.model.expected_slope
        fit = self._fit(expected, self._at_cleanest(self.means))
        fit = self._fit(expected, fit.values)
        witnesses = np.zeros(len(self.means), dtype=bool)
        information = self._pull(fit, ~witnesses)[1]
        witnesses[np.argsort(-information, kind="stable")[:_WITNESSES]] = True
        for step in range(_STEPS):
            pull, information = self._pull(fit, witnesses)
            prior = (self.model.rates.common_doubt * max(fit.slope, 1)) ** -2
            precision = information.sum() + prior
            force = (pull * self.means).sum() + prior * (expected - fit.slope)
            # Late steps shrink, in case the slope and the weights chase each other.
            change = np.clip(force / precision, -0.5, 0.5) * min(1, 12 / (step + 1))
            slope = max(fit.slope + change, 0.0)
            if abs(slope - fit.slope) < 1e-7:
                break
            fit = self._fit(slope, fit.values)
        return fit, pull / precision * (fit.slope > 0), float(precision**-0.5)

    @cached_property
    def leverage(self) -> Floats:
        """How each term's value moves with the slope."""
        fit = self.fit
        return fit.values * (fit.weights * fit.decays * self.model.scores).sum(axis=1)

    @cached_property
    def lost(self) -> NDArray[np.bool_]:
        """The terms of which noise left too little to extrapolate."""
        own = np.linalg.norm(self.fit.weights * self.errors, axis=1)
        noise = np.hypot(own, self.leverage * np.linalg.norm(self.slope_gradient * self.errors))
        left = self._at_cleanest(self.fit.decays)
        return (left < 0.5) & (noise > _LOST) | (left < np.exp(1 - _DEEPEST))

    def _at_cleanest(self, array: Floats) -> Floats:
        return array[np.arange(len(array)), self.cleanest]

    def _fit(self, slope: float, guesses: Floats) -> Fit:
        model = self.model
        decays = np.exp(-np.minimum(slope * model.scores, _DEEPEST))
        guesses = np.clip(guesses, -1, 1)
        # A mean's own error bar shrinks as it nears ±1, so as a weight it would bias the fit.
        gain = np.exp(2 * model.readout_scores) if model.readout else 1.0
        shape = (gain - 0.95 * (guesses[:, None] * decays) ** 2) / self.shots
        shot_variance = shape * (self.errors**2 / shape).mean(axis=1, keepdims=True)

        sizes = np.hypot(guesses, np.where(model.inexact, _SMALLEST_SIGNAL, 0.01))
        signals = sizes[:, None] * decays
        relative = max(slope, 0.01) ** 2 * model.covariance
        relative += misfit(slope * model.scores)[..., None] ** 2 * np.eye(decays.shape[1])
        if not model.readout:
            relative = relative + outer(model.readout_scores)
        model_covariance = outer(signals) * relative
        # The ridge keeps exact values on layouts that share their places solvable.
        ridge = signals**2 * 1e-7 * (np.diagonal(relative, axis1=1, axis2=2) + 1e-7)
        diagonal = (shot_variance + ridge)[..., None] * np.eye(decays.shape[1])
        weights, rejector, _ = least_squares(model_covariance + diagonal, decays)
        values = (weights * self.means).sum(axis=1)
        return Fit(
            slope, decays, shot_variance, signals, model_covariance, weights, rejector, values
        )

    def _pull(self, fit: Fit, witnesses: NDArray[np.bool_]) -> tuple[Floats, Floats]:
        """How each mean pulls on the slope, and each term's information about it."""
        # A value within two errors of zero is mostly noise, which would pass for information.
        noise = (fit.weights**2 * fit.shot_variance).sum(axis=1)
        clear = witnesses * np.maximum(1 - 4 * noise / (fit.values**2 + 1e-30), 0) * fit.values
        tangent = -self.model.scores * fit.decays
        pull = clear[:, None] * np.einsum("tlm,tm->tl", fit.rejector, tangent)
        return pull, fit.values * (pull * tangent).sum(axis=1)

    @cached_property
    def values(self) -> Floats:
        return np.where(self.lost, self._at_cleanest(self.means), self.fit.values)

    @cached_property
    def gradient(self) -> csr_array:
        """(observables, stacked means)."""
        data, layouts = self.data, np.arange(self.means.shape[1])
        weights = np.where(self.lost[:, None], layouts == self.cleanest[:, None], self.fit.weights)
        direct = data.jacobian({self.first + k: weights[:, k] for k in layouts.tolist()})
        slope = np.pad(self.slope_gradient.T.ravel(), (data.offsets[self.first], 0))
        leverage = data.coefficients @ (self.leverage * ~self.lost)
        return data.coefficients @ direct + csr_array(leverage[:, None]) @ csr_array(slope[None])

    def estimate(self) -> Estimate:
        gradient = self.gradient[:, self.data.offsets[self.first] :]
        coefficients = self.data.coefficients
        leftovers = Leftovers(self.model, self.fit, self.means, coefficients, gradient, self.lost)
        missing = abs(coefficients) @ (self.lost * (1 - self._at_cleanest(self.fit.decays)))
        # Terms share places, so drift moves the slope further than their scatter alone suggests.
        of_slope = replace(leftovers, gradient=csr_array(self.slope_gradient.T.reshape(1, -1)))
        warning = (
            f"Noise left too little of {self.lost.sum()} of {len(self.lost)} terms to extrapolate, "
            "so they keep their raw values. Use more shots or a shallower circuit."
        )
        details = {
            "model": "exponential",
            "slope": float(self.fit.slope),
            "slope_error": float(np.sqrt(self.slope_error**2 + of_slope.drift_variance[0])),
            "fallback_terms": int(self.lost.sum()),
        }
        return Estimate(
            coefficients @ self.values,
            self.gradient,
            extra_variance=leftovers.probe_variance,
            biases={**leftovers.biases(self.slope_error), Bias.LOST_SIGNAL: _LOST * missing},
            details=details,
            warnings=[warning] if self.lost.any() else [],
        )

    def curve(self, observable: int) -> Curve:
        """The observable against its terms' mean score, each term's score scaled alike."""
        row = self.data.coefficients[[observable]]
        scores, values = self.model.scores[row.indices], self.fit.values[row.indices]
        x = np.average(scores, axis=0, weights=abs(row.data * values) + 1e-30)
        ratios = scores.mean(axis=1) / max(x.mean(), 1e-30)
        line_x = np.linspace(0, x.max(), 60)
        line_y = row.data * values @ np.exp(-self.fit.slope * ratios[:, None] * line_x)
        y, errors = points(self.data, observable, self.first)
        return Curve("Light-cone score", x, y, errors, line_x, line_y)
