"""The noise gains that the symmetries show, weighed against those that were asked for.

A symmetry's logarithm falls in proportion to the true gain. Where all symmetries together depart
from the nominal gains by no more than shot noise, most of that departure is taken out again. A
clear departure stays whole, so with enough shots the nominal gains play no part.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.sparse import block_diag, csr_array, diags_array, eye_array, kron
from scipy.special import softmax

from quiesce.methods.guess.learning import MAX_POOL, has_logarithm
from quiesce.methods.guess.readings import Readings
from quiesce.planning.data import Data, Floats

# The prior, at even odds: the gains' relative error is about the one or about the other.
_SPREADS = np.array([0.03, 0.5])


def _pool(readings: Readings) -> tuple[Floats, Floats]:
    """Each symmetry's losses, and the weights that mix them to a mean of 1 with the least noise."""
    usable = has_logarithm(readings)
    signals = np.where(usable[:, None], readings.means[readings.terms :], 1.0)
    losses = -np.log(signals)
    noise = (readings.errors[readings.terms :] / signals) ** 2 @ readings.weights**2
    sizes = losses @ readings.weights
    information = np.where(sizes > 2 * np.sqrt(noise), sizes**2 / noise, 0.0)
    information[np.argsort(-information, kind="stable")[MAX_POOL:]] = 0
    shares = information / (information.sum() or 1.0)
    return losses, np.divide(shares, sizes, out=np.zeros(len(sizes)), where=shares > 0)


def measured_gains(readings: Readings) -> list[float] | None:
    """How far the folds really amplified the noise, if the symmetries decay enough to tell."""
    losses, pool = _pool(readings)
    pattern = pool @ losses
    return (pattern / pattern[0]).tolist() if pattern[0] > 0 else None


def with_prior(readings: Readings, data: Data, gains: Floats) -> Readings:
    """The readings, with the symmetries' common departure from `gains` at its posterior mean.

    The Jacobian is scaled so that error bars carry the departure's posterior variance.
    """
    losses, pool = _pool(readings)
    if len(gains) < 2 or not pool.any():
        return readings
    terms, signals = readings.terms, np.exp(-losses)
    weights = readings.weights
    nominal = gains / (gains @ weights)
    departure = np.eye(len(gains)) - np.outer(nominal, weights)
    direction = weights * (nominal - 1)
    by_signal = diags_array(-1 / signals.ravel())
    # The relative error of the pattern's slope, which is all that a straight line depends on.
    slope = np.kron(pool, direction @ departure) / (direction @ nominal)
    gradient = csr_array(slope[None]) @ by_signal @ readings.jacobian[terms * len(gains) :]
    kept, blur = _posterior(float(slope @ losses.ravel()), float(data.variance(gradient)[0]))

    # Acts on the losses: the common departure, in proportion to each symmetry's own loss.
    spread = csr_array((losses @ weights)[:, None]) @ csr_array(pool[None])
    common = kron(spread, departure, format="csr")
    means = readings.means.copy()
    means[terms:] *= np.exp((1 - kept) * common @ losses.ravel()).reshape(losses.shape)
    scales = np.where(has_logarithm(readings)[:, None], means[terms:], 1.0)
    inner = diags_array(-scales.ravel()) @ (eye_array(losses.size) - (1 - blur) * common)
    outer = block_diag([eye_array(terms * len(gains)), inner @ by_signal], format="csr")
    return replace(readings, means=means, jacobian=csr_array(outer @ readings.jacobian))


def _posterior(error: float, variance: float) -> tuple[float, float]:
    """The posterior mean and deviation of a measured error, as shares of the measured ones."""
    totals = _SPREADS**2 + variance
    odds, shares = softmax(-(error**2 / totals + np.log(totals)) / 2), _SPREADS**2 / totals
    kept = odds @ shares
    doubt = odds @ (shares - kept) ** 2 * error**2 / variance if variance else 0.0
    return float(kept), float(np.sqrt(kept + doubt))
