"""The error that the default fit leaves besides shot noise: each doubt, carried through the fit."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, diags_array

from quiesce.methods.ff.model import Fit, Model
from quiesce.methods.ff.rates import misfit
from quiesce.planning.biases import Bias, Budget, missing_growth
from quiesce.planning.data import Floats

_UNSEEN = 0.05  # of the correction: noise that is alike on all layouts leaves no residual
_LEAST_SCATTER = 1 / 3  # a few residuals can be small by luck


@dataclass(frozen=True, eq=False)
class Leftovers:
    """Every figure that it gives has one entry for each observable."""

    model: Model
    fit: Fit
    means: Floats  # (terms, layouts)
    coefficients: csr_array
    gradient: csr_array  # (observables, each layout's terms in turn)
    lost: NDArray[np.bool_]  # the terms that were not extrapolated

    @property
    def probe_variance(self) -> Floats:
        """The variance that the shot noise of probes adds."""
        return self._by_place**2 @ self.model.rates.sampling**2

    @property
    def drift_variance(self) -> Floats:
        """The variance that the assumed errors of the calibration add."""
        rates, decay = self.model.rates, self.fit.slope * self.model.scores
        by_device = sum(self._effect(decay * doubts) ** 2 for doubts in rates.device_doubts.T)
        by_kind = rates.idle_errors(self.model.exposure.weights) * self.fit.slope
        common = by_device + sum(self._effect(errors) ** 2 for errors in by_kind)
        return self._by_place**2 @ (rates.doubt**2 - rates.sampling**2) + common

    def biases(self, slope_error: float) -> Budget:
        fit, model = self.fit, self.model
        by_term = reduce(add, self._effects(self._signals * fit.slope * model.own_slopes))
        by_bend = self._effect(misfit(fit.slope * model.scores))
        shape = by_term.power(2).sum(axis=1) + by_bend**2
        # Residuals can clear the calibration, but hardly show an error in the curve's shape.
        scatter = self._scatter()
        hedged = np.maximum(scatter, _LEAST_SCATTER + (1 - _LEAST_SCATTER) * scatter)
        # What the starting guess still contributes, times how wrong that guess may be.
        surprise = fit.slope - model.expected_slope
        by_slope = self.gradient @ (fit.values[:, None] * fit.decays * model.scores).T.ravel()
        guessed = by_slope**2 * (surprise**2 + slope_error**2)
        # A flat slope means less noise than published, or noise that all layouts share.
        sizes = self._signals[:, 0] / fit.decays[:, 0] * ~self.lost
        correction = np.abs(self.coefficients @ (sizes * model.scores.min(axis=1)))
        growth = fit.slope / model.expected_slope
        doubted = max(-surprise / 2, missing_growth(growth, slope_error) * model.expected_slope)
        return {
            Bias.CALIBRATION: np.sqrt(self.drift_variance * hedged + guessed),
            Bias.EXTRAPOLATION: np.sqrt(shape * np.maximum(scatter, 1)),
            Bias.GATE_NOISE: correction * _UNSEEN * fit.slope,
            Bias.MISSING_GROWTH: correction * doubted,
        }

    @cached_property
    def _signals(self) -> Floats:
        return np.where(self.fit.values < 0, -1, 1)[:, None] * self.fit.signals

    @cached_property
    def _by_place(self) -> Floats:
        """(observables, places): the effect of doubling each place's rate."""
        rates, weights = self.model.rates, self.model.exposure.weights
        effects = enumerate(self._effects(self._signals * self.fit.slope))
        return reduce(add, (rates.take([k]).by_place(each @ weights)[:, 0] for k, each in effects))

    def _effect(self, relative: Floats) -> Floats:
        """How `relative` shifts in all the (terms, layouts) means together move the values."""
        return self.gradient @ (self._signals * relative).T.ravel()

    def _effects(self, shifts: Floats) -> list[csr_array]:
        """For each layout, how `shifts` in its means move the (observables, terms)."""
        count, layouts = shifts.shape
        blocks = (self.gradient[:, k * count : (k + 1) * count] for k in range(layouts))
        return [block @ diags_array(shifts[:, k]) for k, block in enumerate(blocks)]

    def _scatter(self) -> Floats:
        """The residual variance beyond shot noise, as a multiple of the assumed.

        Where shot noise hides the residuals, the assumption stands.
        """
        fit, sizes = self.fit, abs(self.coefficients)
        residuals = self.means - fit.values[:, None] * fit.decays
        chi_square = np.einsum("tl,tlm,tm->t", residuals, fit.rejector, residuals)
        shots = fit.rejector * fit.shot_variance[:, None, :]
        excess = sizes @ (chi_square - np.trace(shots, axis1=1, axis2=2))
        assumed = sizes @ np.einsum("tlm,tml->t", fit.rejector, fit.model_covariance)
        noise = sizes.power(2) @ (2 * np.einsum("tlm,tml->t", shots, shots))
        return np.maximum(assumed * excess + noise, 0) / (assumed**2 + noise + 1e-300)
