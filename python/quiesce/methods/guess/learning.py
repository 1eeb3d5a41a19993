"""Learning extrapolation coefficients from symmetries, and applying them to terms.

A symmetry's loss λ at each factor, −log S or 1 − S, serves as the noise level. The coefficients of
least norm with Σx = 1 and Σxλ = 0 are those of a straight line against λ, read off at zero. The
norm counts each factor k by the weight wₖ that the plan gave it. With λ̄ = Σ wₖ·λₖ,

    xₖ = wₖ·(1 − λ̄·(λₖ − λ̄) / Σⱼ wⱼ·(λⱼ − λ̄)²).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import block_diag, csr_array, diags_array, eye_array, hstack, kron
from scipy.special import chdtri, softmax

from quiesce.methods.guess.readings import Readings
from quiesce.planning.data import Data, Floats

Mask: TypeAlias = NDArray[np.bool_]

# In standard errors:
_SIGNAL = 4.0  # a symmetry's signal, to be of any use
_TREND = 3.0  # its loss from factor to factor, to extrapolate along
_CLEARANCE = 10.0  # a term's distance from zero at the first factor, to take its logarithms
_LAST_CLEARANCE = 3.0  # and at the last

_LEAST_ERROR = 5e-4  # keeps exact values, too, clear of a zero crossing
_LEAST_SPREAD = 0.02  # the relative difference in gain between symmetries that is always allowed
_CHANCE = 0.05  # that shot noise alone passes for a difference between symmetries
MAX_POOL = 64  # more symmetries add little precision, and every term depends on them all

# The prior, at even odds: the gains' relative error is about the one or about the other.
_GAIN_STDS = np.array([0.03, 0.5])


@dataclass(frozen=True, eq=False)
class Candidate:
    """One model's value for each term. Where it is not `usable`, the rest is meaningless."""

    values: Floats
    jacobian: csr_array  # (terms, readings)
    usable: Mask
    coefficients: Floats  # (terms, factors)


@dataclass(frozen=True, eq=False)
class Levels:
    """Each term's noise levels, as a mixture of the symmetries' losses."""

    values: Floats  # (terms, factors)
    jacobian: csr_array  # (values, flattened; the symmetries' readings)
    usable: Mask


def has_signal(readings: Readings) -> Mask:
    """Whether each symmetry stands out from shot noise at the first factor."""
    return (readings.means[:, 0] > _SIGNAL * readings.errors[:, 0])[readings.terms :]


def has_logarithm(readings: Readings) -> Mask:
    """Whether each symmetry stays clear of zero at every factor."""
    clear = readings.means > _TREND * readings.errors
    return has_signal(readings) & clear[readings.terms :].all(axis=1)


def learn(readings: Readings, own: NDArray[np.intp], gains: Floats, *, log: bool) -> Levels:
    """Each term's levels from its `own` symmetry, or from all where it has none.

    A symmetry is drawn towards the common pattern of gains by as much as its own shot noise
    exceeds the real differences between symmetries (a cautious form of DerSimonian and Laird's
    estimate of them).
    The nominal `gains` only say in which direction the losses should grow.
    """
    signals, errors = readings.means[readings.terms :], readings.errors[readings.terms :]
    usable = has_logarithm(readings) if log else has_signal(readings)
    if log:
        signals = np.where(usable[:, None], signals, 1.0)
        losses, slopes = -np.log(signals), -1 / signals
    else:
        losses, slopes = 1 - signals, np.full_like(signals, -1.0)
    direction = readings.weights * (gains - readings.weights @ gains)
    noise = (errors * slopes) ** 2
    trends, trend_noise = losses @ direction, noise @ direction**2
    if len(gains) == 1:
        usable, trend_noise = np.zeros_like(usable), np.ones(len(usable))
    sizes = np.maximum(losses @ readings.weights, np.sqrt(noise @ readings.weights**2))
    information = np.where(usable, sizes**2 / trend_noise, 0.0)

    pooled = information.copy()
    pooled[np.argsort(-information, kind="stable")[MAX_POOL:]] = 0
    pool = pooled / sizes / (pooled.sum() or 1.0)  # mixes the losses to a mean of about 1
    trust = np.ones(len(signals))
    if usable.sum() > 1:
        total = information.sum()
        scatter = information @ (trends / sizes - information @ (trends / sizes) / total) ** 2
        excess = max(scatter - chdtri(usable.sum() - 1, _CHANCE), 0)
        spread = excess / (information @ (1 - information / total) or 1)
        spread += (_LEAST_SPREAD * pool @ trends) ** 2
        trust = spread * information / (1 + spread * information)

    owned = own >= 0
    kept = np.where(owned, trust[own], 0.0)
    borrowed = np.where(owned, (1 - kept) * sizes[own], pooled @ sizes / (pooled.sum() or 1.0))
    mixing = csr_array(borrowed[:, None]) @ csr_array(pool[None]) + csr_array(
        (kept[owned], (np.flatnonzero(owned), own[owned])), shape=(len(own), len(signals))
    )
    rising = mixing @ trends > _TREND * np.sqrt(mixing.power(2) @ trend_noise)
    return Levels(
        values=mixing @ losses,
        jacobian=csr_array(kron(mixing, eye_array(len(gains))) @ diags_array(slopes.ravel())),
        usable=rising & np.where(owned, usable[own], usable.any()),
    )


def or_nominal(levels: Levels, readings: Readings, own: NDArray[np.intp], gains: Floats) -> Levels:
    """With the `gains` that were asked for, for each term whose symmetry the folds erase.

    A twin can spread a term far wider than the circuit does. Its symmetry then sinks into the shot
    noise at the last factor, and says nothing of the gains.
    """
    erased = (has_signal(readings) & ~has_logarithm(readings))[own] & (own >= 0) & (len(gains) > 1)
    nominal = np.maximum(losses(readings, own)[:, :1], _LEAST_ERROR) * gains
    measured = diags_array(np.repeat(1.0 * ~erased, len(gains)))
    return Levels(
        values=np.where(erased[:, None], nominal, levels.values),
        jacobian=csr_array(measured @ levels.jacobian),
        usable=levels.usable | erased,
    )


def extrapolate(readings: Readings, levels: Levels, *, log: bool) -> Candidate:
    """Apply the coefficients: Σₖ xₖ·yₖ, or with `log` ±exp(Σₖ xₖ·log|yₖ|)."""
    means, errors = readings.means[: readings.terms], readings.errors[: readings.terms]
    usable, signs = levels.usable, np.sign(means[:, :1])
    if log:
        errors = np.maximum(errors, _LEAST_ERROR)
        scores = signs * means / errors
        usable = usable & (scores[:, 0] > _CLEARANCE) & (scores[:, -1] > _LAST_CLEARANCE)
        usable = usable & (scores > -_LAST_CLEARANCE).all(axis=1)
        # The factors between have few shots and little weight, so they may dip into the noise.
        means = np.where(usable[:, None], signs * np.maximum(scores, 1) * errors, 1.0)
    heights = np.log(np.abs(means)) if log else means
    weights = readings.weights
    centre = (levels.values @ weights)[:, None]
    offsets = levels.values - centre
    spread = np.where(usable, offsets**2 @ weights, 1.0)[:, None]
    coefficients = weights * (1 - centre * offsets / spread)
    values = (coefficients * heights).sum(axis=1, keepdims=True)
    slope = (offsets * heights @ weights)[:, None] / spread
    deviations = heights - (heights @ weights)[:, None]
    by_level = -weights * (slope + centre * (deviations - 2 * slope * offsets) / spread)
    by_mean = coefficients
    if log:
        values = signs * np.exp(np.minimum(values, 50.0))
        by_mean, by_level = values * coefficients / means, values * by_level
    jacobian = hstack([_by_row(by_mean), _by_row(by_level) @ levels.jacobian], format="csr")
    return Candidate(values[:, 0], csr_array(jacobian), usable, coefficients)


def losses(readings: Readings, own: NDArray[np.intp]) -> Floats:
    """−log S of each term's own symmetry, or of their mean, where S is at least its own error."""
    signals = np.maximum(readings.means, readings.errors)[readings.terms :]
    return -np.log(np.where(own[:, None] >= 0, signals[own], signals.mean(axis=0)))


def rescale(readings: Readings, own: NDArray[np.intp]) -> Candidate:
    """Divide each term by its own symmetry, or by their mean, at the first factor."""
    with_signal = has_signal(readings)
    owned = own >= 0
    mixing = csr_array(~owned[:, None] * 1.0) @ csr_array(
        with_signal[None] / max(with_signal.sum(), 1)
    )
    mixing += csr_array((np.ones(owned.sum()), (np.flatnonzero(owned), own[owned])), mixing.shape)
    usable = np.where(owned, with_signal[own], with_signal.any())
    signals = np.where(usable, mixing @ readings.means[readings.terms :, 0], 1.0)
    values = readings.means[: readings.terms, 0] / signals
    first = np.eye(1, readings.means.shape[1])
    coefficients = first / signals[:, None]
    by_symmetry = kron(diags_array(-values / signals) @ mixing, csr_array(first))
    jacobian = hstack([_by_row(coefficients), by_symmetry], format="csr")
    return Candidate(values, csr_array(jacobian), usable, coefficients)


def raw(readings: Readings) -> Candidate:
    """Each term as measured at the first factor."""
    terms, factors = readings.terms, readings.means.shape[1]
    coefficients = np.tile(np.eye(1, factors), (terms, 1))
    jacobian = _by_row(coefficients)
    jacobian.resize((terms, readings.means.size))
    return Candidate(readings.means[:terms, 0], jacobian, np.ones(terms, dtype=bool), coefficients)


def _by_row(slopes: Floats) -> csr_array:
    """The Jacobian of values that each depend on their own row of an array."""
    starts = np.arange(0, slopes.size + 1, slopes.shape[1])
    return csr_array((slopes.ravel(), np.arange(slopes.size), starts), copy=True)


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

    A symmetry's logarithm falls in proportion to the true gain. Where all symmetries together
    depart from the nominal gains by no more than shot noise, most of that departure is taken out
    again. A clear departure stays whole, so with enough shots the nominal gains play no part. The
    Jacobian is scaled so that error bars carry the departure's posterior variance.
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
    kept, error_share = _posterior(float(slope @ losses.ravel()), float(data.variance(gradient)[0]))

    # Acts on the losses: the common departure, in proportion to each symmetry's own loss.
    spread = csr_array((losses @ weights)[:, None]) @ csr_array(pool[None])
    common = kron(spread, departure, format="csr")
    means = readings.means.copy()
    means[terms:] *= np.exp((1 - kept) * common @ losses.ravel()).reshape(losses.shape)
    scales = np.where(has_logarithm(readings)[:, None], means[terms:], 1.0)
    inner = diags_array(-scales.ravel()) @ (eye_array(losses.size) - (1 - error_share) * common)
    outer = block_diag([eye_array(terms * len(gains)), inner @ by_signal], format="csr")
    return replace(readings, means=means, jacobian=csr_array(outer @ readings.jacobian))


def _posterior(error: float, variance: float) -> tuple[float, float]:
    """The posterior mean and deviation of a measured error, as shares of the measured ones."""
    totals = _GAIN_STDS**2 + variance
    odds, shares = softmax(-(error**2 / totals + np.log(totals)) / 2), _GAIN_STDS**2 / totals
    kept = odds @ shares
    between_priors = odds @ (shares - kept) ** 2 * error**2 / variance if variance else 0.0
    return float(kept), float(np.sqrt(kept + between_priors))
