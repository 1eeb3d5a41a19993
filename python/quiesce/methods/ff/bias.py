"""The error that the default fit leaves besides shot noise: each prior, carried through the fit."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, diags_array

from quiesce.fitting.decay import DecayFit
from quiesce.methods.ff.model import Model
from quiesce.planning.biases import UNPUBLISHED_SHARE, Bias, Budget, missing_growth
from quiesce.planning.data import Floats

_LEAST_SCATTER = 1 / 3  # a few residuals can be small by luck


@dataclass(frozen=True, eq=False)
class Residuals:
    """Every figure that it gives has one entry for each observable."""

    model: Model
    fit: DecayFit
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
        rates, decay = self.model.rates, self._slope * self.model.scores
        by_device = sum(self._effect(decay * stds) ** 2 for stds in rates.device_doubts.T)
        by_kind = rates.idle_errors(self.model.exposure.weights) * self._slope
        common = by_device + sum(self._effect(errors) ** 2 for errors in by_kind)
        return self._by_place**2 @ (rates.doubt**2 - rates.sampling**2) + common

    def biases(self) -> Budget:
        fit, model, prior = self.fit, self.model, self.model.prior
        # Residuals can clear the calibration, but hardly show an error in the curve's shape.
        scatter = self._scatter()
        hedged = np.maximum(scatter, _LEAST_SCATTER + (1 - _LEAST_SCATTER) * scatter)
        shape = self.coefficients.power(2) @ (fit.shape_variances * ~self.lost)

        # What the starting guess of the slope still contributes, times how wrong it may be.
        surprise, slope_error = self._slope - prior.kappa, float(np.sqrt(fit.kappa_variances[0]))
        by_slope = self.gradient @ (fit.values[:, None] * self._decays * model.scores).T.ravel()
        guessed = by_slope**2 * (surprise**2 + slope_error**2)

        # A flat slope means less noise than published, or noise that all layouts share.
        correction = np.abs(
            self.coefficients @ (fit.values * ~self.lost * model.scores.min(axis=1))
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
        return np.exp(-self.fit.rates[:, None] * self.model.scores)

    @cached_property
    def _signals(self) -> Floats:
        """(terms, layouts): the size that an error in a score acts on."""
        sizes = np.hypot(np.clip(self.fit.values, -1, 1), self.model.prior.hidden)
        return np.copysign(sizes, self.fit.values)[:, None] * self._decays

    @cached_property
    def _by_place(self) -> Floats:
        """(observables, places): the effect of doubling each place's rate."""
        rates, weights = self.model.rates, self.model.exposure.weights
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
