"""Combining layouts under weights that sum to one and cancel their error rates.

The plain weighted sum leaves the curvature of an exponential decay. The exponential form takes the
weighted sum of logarithms, which needs values well clear of zero. Any other term is first
*flattened*: each layout's value is divided by its predicted damping. The weights cancel the first
order of whatever that prediction gets wrong, and the sum stays linear in the data.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize_scalar

from quiesce.planning.data import Floats

EXTRAPOLATORS = ("exponential", "linear")

MAX_DAMPING = 4.0  # no value is multiplied by more than exp(this)
_CLEAR = 10.0  # standard errors between zero and a value whose logarithm is taken
_SCALE_STD = 0.5  # of the true damping over the predicted, before any data
_MISFIT = 0.1  # what a term may owe to noise that is not a damping, over the predicted damping


@dataclass(frozen=True, eq=False)
class Weighted:
    """Each term's value, and how the layouts bear on it."""

    values: Floats  # (terms,)
    gains: Floats  # (layouts, terms): the value's derivative by a mean, over the layout's weight
    corrected: Floats  # (layouts, terms): what each layout alone says of the value
    logarithmic: NDArray[np.bool_]  # (terms,)
    scale: float  # the measured damping over the predicted
    capped: NDArray[np.bool_]  # (terms,): damped by more than `MAX_DAMPING`


def weigh(weights: Floats, damping: Floats, means: Floats, errors: Floats) -> Weighted:
    """The exponential form. All but `weights` are (layouts, terms); `damping` is predicted.

    With d the fitted damping, a term that is clear of zero on every layout gets
    v = ±exp(Σₗ wₗ·log|yₗ|), and any other v = Σₗ wₗ·yₗ·exp(dₗ − Σₖ wₖ·dₖ).
    """
    scale = _damping_scale(np.abs(weights) / np.abs(weights).sum(), damping, means, errors)
    deepest = scale * damping.max(axis=0)
    undone = scale * damping * (MAX_DAMPING / np.maximum(deepest, MAX_DAMPING))
    gains = np.exp(undone - weights @ undone)
    corrected = gains * means
    values = weights @ corrected

    clear = (means * np.sign(means[0]) > _CLEAR * errors + 1e-9).all(axis=0)
    logs = np.log(np.where(clear, np.abs(corrected), 1))
    relative_errors = np.divide(errors, np.abs(means), out=np.zeros_like(logs), where=clear)
    # A term near a zero crossing varies by more than any damping would explain.
    allowed_gap = np.minimum(max(scale, 1) * damping.max(axis=0) / 2, 1) + 4 * relative_errors
    clear &= (np.abs(logs - np.median(logs, axis=0)) <= allowed_gap).all(axis=0)
    logs += relative_errors**2 / 2  # shot noise lowers the mean of a logarithm by this much
    pooled = (
        weights @ logs - weights**2 @ relative_errors**2 / 2
    )  # and raises that of an exponential
    values[clear] = (np.sign(means[0]) * np.exp(pooled))[clear]
    gains[:, clear] = values[clear] / means[:, clear]
    corrected[:, clear] = (values * (1 + logs - pooled))[:, clear]
    return Weighted(values, gains, corrected, clear, scale, (deepest > MAX_DAMPING) & ~clear)


def _damping_scale(shares: Floats, damping: Floats, means: Floats, errors: Floats) -> float:
    """The one factor on all predicted dampings that fits best; near 1 if the data say little."""
    if not damping.any():
        return 1.0
    variances = (shares[:, None] * errors**2).mean(axis=0)
    variances += (_MISFIT * (shares @ damping)) ** 2 / len(shares) + 1e-18
    excess = damping - damping.min(axis=0)

    def misfit(scale: float) -> float:
        shape = np.exp(-scale * excess)
        residuals = means - shape * (shares @ (means * shape)) / (shares @ shape**2)
        return np.sum(shares @ residuals**2 / variances) + ((scale - 1) / _SCALE_STD) ** 2

    return float(minimize_scalar(misfit, bounds=(0, 12), method="bounded").x)
