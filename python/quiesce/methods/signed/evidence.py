"""What the layouts' disagreement says about a wrong calibration.

A *check* is a second set of weights on the same layouts, which sums to zero and cancels the rates
as nearly as it can. It would measure zero if the calibration were right. So the checks' squares
measure how wrong it is, and with that the error in the answer.
"""

import numpy as np
from scipy.linalg import eigh, null_space

from quiesce.methods.signed.risk import Risk
from quiesce.methods.signed.sites import Indices
from quiesce.planning.data import Floats

_MAX_CHECKS = 16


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
    if not (total := trust @ assumed) > 0:
        return 1.0
    doubt = np.sum((trust * spread / total) ** 2)
    return float(max(trust @ excess / total + doubt, 0) / (1 + doubt))
