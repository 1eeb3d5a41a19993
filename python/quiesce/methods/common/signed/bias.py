"""The error that weighted layouts leave in each observable, shot noise aside.

A wrong calibration shows in the layouts' disagreement. A *check* is a second set of weights on the
same layouts, which sums to zero and cancels the rates as nearly as it can. It would measure zero if
the calibration were right. So the checks' squares measure how wrong it is, and with that the error
in the answer.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import eigh, null_space

from quiesce.circuits.clifford import is_clifford
from quiesce.fitting.undoing import undone
from quiesce.methods.common.signed.risk import EXPOSURE_STD, Risk, ShotBudget
from quiesce.methods.common.signed.sites import Indices
from quiesce.methods.common.signed.weighting import Weighted
from quiesce.planning.biases import UNPUBLISHED_SHARE, Bias, missing_growth
from quiesce.planning.data import Data, Floats
from quiesce.planning.plan import Problem

_SMALLEST_SIGNAL = 0.15  # noise moves a term near zero as if it were this large

_MAX_CHECKS = 16


@dataclass(frozen=True, eq=False, kw_only=True)
class WeightedDesign:
    """What the fit and its bias need to know of the layouts. The weights are the variants'."""

    rates: Floats  # (layouts, sites)
    exposure: Floats  # (terms, sites)
    many_modes: bool  # false for a Clifford circuit, whose terms each decay as one exponential
    idle_factor: float  # the device's
    # (causes, sites): the rate that is left if a channel's effect, or a device, is off by one σ.
    uncancelled_stds: Floats
    checks: Floats  # (checks, layouts)
    # (sites, sites): the covariance of the rates that the assumed drift leaves.
    drift_in_value: Floats
    drift_in_checks: Floats

    @classmethod
    def of(
        cls, problem: Problem, risk: Risk, layouts: Indices, weights: Floats, **own: Any
    ) -> WeightedDesign:
        """The design for these layouts and weights. `own` has a subclass's further fields."""
        sites, shots = risk.sites, ShotBudget.of(problem, risk, layouts).effective
        # A term may feel none of a damping or a dephasing, or much more than its share.
        stds = np.concatenate([EXPOSURE_STD * sites.channels[1:], risk.device_stds])
        checks = design_checks(risk, layouts, weights, shots)
        as_saved = np.ascontiguousarray  # so that sums round alike before and after saving
        return cls(
            rates=as_saved(sites.gather(sites.rates, layouts)),
            exposure=as_saved(risk.exposure),
            many_modes=not is_clifford(problem.translation.layered),
            idle_factor=sites.device.idle_factor,
            uncancelled_stds=as_saved(weights @ sites.gather(stds, layouts)),
            checks=as_saved(checks),
            drift_in_value=as_saved(_drift_covariance(risk, layouts, weights[None])),
            drift_in_checks=as_saved(_drift_covariance(risk, layouts, checks)),
            **own,
        )


def _drift_covariance(risk: Risk, layouts: Indices, weightings: Floats) -> Floats:
    """(sites, sites): of the rates that the assumed drift leaves, summed over the weightings."""
    loads = (risk.drift_load(layouts, weights) for weights in weightings)
    return sum((load @ load.T for load in loads), np.zeros(risk.gram.shape))


@dataclass(frozen=True, eq=False)
class Residuals:
    """What the weights leave in each observable, for one parameter set."""

    design: WeightedDesign
    weights: Floats
    data: Data
    fit: Weighted

    @cached_property
    def _by_site(self) -> Floats:
        """(observables, sites): how fast each observable falls with each site's rate."""
        return self.data.coefficients @ (self.fit.values[:, None] * self.design.exposure)

    def against_forecast(self) -> dict[Bias, Floats]:
        """From noise that all layouts share, which the weights cannot cancel.

        If the weights restore less than the calibration forecasts for the best layout, either the
        device is better than published or the rest is such noise. The data cannot tell which, so
        half of the shortfall counts as bias, or all if the layouts hardly differ.
        """
        fit, coefficients = self.fit, self.data.coefficients
        dampings = self.design.rates @ self.design.exposure.T
        best = dampings.argmin(axis=0), np.arange(dampings.shape[1])
        means, errors = np.array(self.data.means)[best], np.array(self.data.errors)[best]
        likely, _ = undone(means, errors, dampings[best], many_modes=False)
        short = (likely - fit.values) * (np.sign(likely) * (likely - fit.values) > 0)
        share = max(0.5, missing_growth(fit.scale, 0.0))
        restored = coefficients @ (fit.values * dampings[best]) * fit.scale
        return {
            Bias.MISSING_GROWTH: share * np.abs(coefficients @ short),
            Bias.GATE_NOISE: UNPUBLISHED_SHARE * np.abs(restored) * self.design.idle_factor,
        }

    def uncancelled(self) -> Floats:
        """The variance from the rates Σₗ wₗ·qₛ(l) that are left, whose effect is uncertain."""
        by_site = self._by_site * self.fit.scale
        left = self.weights @ self.design.rates
        stds = [EXPOSURE_STD * by_site * left, by_site @ self.design.uncancelled_stds.T]
        return (np.hstack(stds) ** 2).sum(axis=1)

    def _assumed(self, covariance: Floats) -> tuple[Floats, Floats]:
        """What the assumed drift would do to each term, and to each observable."""
        of_unit_term, by_site = (
            ((rows @ covariance) * rows).sum(axis=1)
            for rows in (self.design.exposure, self._by_site)
        )
        floor = _SMALLEST_SIGNAL**2 * of_unit_term
        return (
            self.fit.values**2 * of_unit_term + floor,
            np.maximum(by_site, 0) + self.data.coefficients.power(2) @ floor,
        )

    def drift(self, variance: Floats) -> tuple[Floats, float]:
        """The variance from a wrong calibration; and that of its errors, over that assumed.

        Drift belongs to the device, so all terms measure it together. An observable whose own
        layouts disagree by more than that explains is taken at its word. `variance` is that of
        the observables, from shots.
        """
        fit, checks, coefficients = self.fit, self.design.checks, self.data.coefficients
        in_terms, in_observables = self._assumed(self.design.drift_in_checks)
        variances = (fit.gains * np.array(self.data.errors)) ** 2
        ratio = drift_ratio(*failures(checks, fit.corrected, variances), in_terms)

        variances = (coefficients.power(2) @ variances.T).T
        # Terms that share shots are correlated. Take that to be alike on every layout.
        independent = self.weights**2 @ variances
        variances *= variance / np.where(independent > 0, independent, 1)
        values = (coefficients @ fit.corrected.T).T
        shown = beyond_noise(*failures(checks, values, variances))
        own = shown / np.where(in_observables > 0, in_observables, np.inf)
        return np.maximum(ratio, own) * self._assumed(self.design.drift_in_value)[1], ratio


def design_checks(risk: Risk, layouts: Indices, weights: Floats, shots: float) -> Floats:
    """(checks, layouts): those most sensitive to drift, against shot noise and honest rates."""
    rates = risk.sites.gather(risk.sites.rates, layouts)
    drift = risk.drift_kernel(layouts, layouts)
    shot_noise = risk.noise(layouts) ** 2 * np.abs(weights).sum() / np.abs(weights) / shots
    nuisance = rates @ risk.gram @ rates.T + np.diag(shot_noise)
    basis = null_space(np.array([np.ones(len(layouts)), rates @ risk.mean_exposure]))
    if not basis.size:
        return basis.T
    clarity, checks = eigh(basis.T @ drift @ basis, basis.T @ nuisance @ basis)
    kept = np.flatnonzero(clarity > 1e-12)[-_MAX_CHECKS:]
    clarity, checks = clarity[kept], (basis @ checks[:, kept]).T
    return checks * (np.sqrt(clarity) / (1 + clarity))[:, None]


def failures(checks: Floats, values: Floats, variances: Floats) -> tuple[Floats, Floats]:
    """Each column's sum of squared checks, less the mean of shot noise, and that noise's spread."""
    form = checks.T @ checks
    excess = ((checks @ values) ** 2).sum(axis=0) - np.diag(form) @ variances
    return excess, np.sqrt(2 * np.einsum("lo,lo->o", variances, form**2 @ variances))


def beyond_noise(excess: Floats, spread: Floats) -> Floats:
    """`excess`, fading to none within the reach of shot noise."""
    return np.sqrt(np.maximum(np.maximum(excess, 0) ** 2 - (3 * spread) ** 2, 0))


def drift_ratio(excess: Floats, spread: Floats, assumed: Floats) -> float:
    """The failures that all terms show, over those `assumed`; near 1 if shot noise hides them."""
    trust = assumed / (spread**2 + assumed * assumed.mean() + 1e-60)
    total = trust @ assumed
    if not total > 0:
        return 1.0
    measured = trust @ excess / total
    variance = np.sum((trust * spread / total) ** 2)
    return float(max(measured + variance, 0) / (1 + variance))  # with a prior of 1 ± 1
