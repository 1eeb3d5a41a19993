"""The error that weighted layouts leave in each observable, shot noise aside. All are squares."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from quiesce.fitting.undoing import undone
from quiesce.methods.signed import evidence
from quiesce.methods.signed.risk import EXPOSURE_DOUBT, Risk
from quiesce.methods.signed.sites import Indices
from quiesce.methods.signed.weighting import Weighted
from quiesce.planning.biases import UNPUBLISHED_SHARE, Bias, missing_growth
from quiesce.planning.data import Data, Floats

_SMALLEST_SIGNAL = 0.15  # noise moves a term near zero as if it were this large


def foresee(risk: Risk, layouts: Indices, weights: Floats, shots: float) -> dict[str, Floats]:
    """What a plan must keep for `Residuals`."""
    sites = risk.sites
    # A term may feel none of a damping or a dephasing, or much more than its share.
    doubts = np.concatenate([EXPOSURE_DOUBT * sites.channels[1:], risk.device_doubts])
    checks = evidence.design_checks(risk, layouts, weights, shots)
    tables = {
        "rates": sites.gather(sites.rates, layouts),
        "exposure": risk.exposure,
        "doubts_left": weights @ sites.gather(doubts, layouts),
        "checks": checks,
        "idle_factor": np.array(sites.device.idle_factor),
        "drift_in_value": _drift_covariance(risk, layouts, weights[None]),
        "drift_in_checks": _drift_covariance(risk, layouts, checks),
    }
    # In the order in which they are saved, so that sums round alike before and after.
    return {name: np.ascontiguousarray(table) for name, table in tables.items()}


def _drift_covariance(risk: Risk, layouts: Indices, weightings: Floats) -> Floats:
    """(sites, sites): of the rates that the assumed drift leaves, summed over the weightings."""
    loads = (risk.drift_load(layouts, weights) for weights in weightings)
    return sum((load @ load.T for load in loads), np.zeros(risk.gram.shape))


@dataclass(frozen=True, eq=False)
class Residuals:
    details: Any  # of the plan
    weights: Floats
    data: Data
    fit: Weighted

    @cached_property
    def _by_site(self) -> Floats:
        """(observables, sites): how fast each observable falls with each site's rate."""
        return self.data.coefficients @ (self.fit.values[:, None] * self.details["exposure"])

    def against_forecast(self) -> dict[Bias, Floats]:
        """From noise that all layouts share, which the weights cannot cancel.

        If the weights restore less than the calibration forecasts for the best layout, either the
        device is better than published or the rest is such noise. The data cannot tell which, so
        half of the shortfall is in doubt, or all if the layouts hardly differ.
        """
        fit, coefficients = self.fit, self.data.coefficients
        dampings = self.details["rates"] @ self.details["exposure"].T
        best = dampings.argmin(axis=0), np.arange(dampings.shape[1])
        means, errors = np.array(self.data.means)[best], np.array(self.data.errors)[best]
        likely, _ = undone(means, errors, dampings[best], many_modes=False)
        short = (likely - fit.values) * (np.sign(likely) * (likely - fit.values) > 0)
        share = max(0.5, missing_growth(fit.scale, 0.0))
        restored = coefficients @ (fit.values * dampings[best]) * fit.scale
        return {
            Bias.MISSING_GROWTH: share * np.abs(coefficients @ short),
            Bias.GATE_NOISE: UNPUBLISHED_SHARE
            * np.abs(restored)
            * self.details.get("idle_factor", 1),
        }

    def uncancelled(self) -> Floats:
        """From the published rates that the weights leave, whose effect is not known exactly."""
        by_site = self._by_site * self.fit.scale
        left = self.weights @ self.details["rates"]
        doubts = [EXPOSURE_DOUBT * by_site * left, by_site @ self.details["doubts_left"].T]
        return (np.hstack(doubts) ** 2).sum(axis=1)

    def _assumed(self, key: str) -> tuple[Floats, Floats]:
        """What the assumed drift would do to each term, and to each observable."""
        of_unit_term, by_site = (
            ((rows @ self.details[key]) * rows).sum(axis=1)
            for rows in (self.details["exposure"], self._by_site)
        )
        floor = _SMALLEST_SIGNAL**2 * of_unit_term
        return (
            self.fit.values**2 * of_unit_term + floor,
            np.maximum(by_site, 0) + self.data.coefficients.power(2) @ floor,
        )

    def drift(self, variance: Floats) -> tuple[Floats, float]:
        """From a wrong calibration; and the variance of its errors, over that assumed.

        Drift belongs to the device, so all terms measure it together. An observable whose own
        layouts disagree by more than that explains is taken at its word. `variance` is that of
        the observables, from shots.
        """
        fit, checks, coefficients = self.fit, self.details["checks"], self.data.coefficients
        in_terms, in_observables = self._assumed("drift_in_checks")
        variances = (fit.gains * np.array(self.data.errors)) ** 2
        ratio = evidence.drift_ratio(*evidence.failures(checks, fit.corrected, variances), in_terms)

        variances = (coefficients.power(2) @ variances.T).T
        # Terms that share shots are correlated. Take that to be alike on every layout.
        independent = self.weights**2 @ variances
        variances *= variance / np.where(independent > 0, independent, 1)
        values = (coefficients @ fit.corrected.T).T
        shown = evidence.beyond_noise(*evidence.failures(checks, values, variances))
        own = shown / np.where(in_observables > 0, in_observables, np.inf)
        return np.maximum(ratio, own) * self._assumed("drift_in_value")[1], ratio
