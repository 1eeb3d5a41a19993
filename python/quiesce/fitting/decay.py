"""The default extrapolation: exponential decays that share their evidence.

Term t at the noise level x is modelled as (aₜ + hₜ(x))·exp(−μₜx). Its rate μₜ is the calibration's
prediction, times a factor κ that all terms of one observable share, plus a deviation of its own.
The polynomial hₜ, zero at x = 0, stands for what one exponential misses. κ, the deviations and hₜ
have Gaussian priors, so each is fitted only as far as the shots resolve it: a term lost in shot
noise follows the shared decay, and with exact values the curve passes through every point.

Arrays here have one row for each stored *entry* of the (observables, terms) coefficients, so an
observable's value does not depend on which others were measured with it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from math import factorial

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from quiesce.fitting import fits
from quiesce.fitting.fits import Floats, Mask

# The priors' widths, relative to a term's rate. They were chosen on simulated spin, QAOA and
# chemistry circuits other than the benchmarks'. The optimum is broad.
_SHARED_SPREAD = 0.7  # of κ about 1
_OWN_SPREAD = 0.1  # of a term's rate about the shared one
_MODE_SPREAD = 0.16  # of the rates of the modes within one term
_HIDDEN_SIZE = 0.13  # a term that looks small may still drift by this much per e-fold
_DEGREE = 5  # of h
# The modes' variance in rate, over the rate squared, and how likely each is before any data.
_BENDS, _BEND_ODDS = (0.01, 0.05, 0.25), (0.3, 0.62, 0.08)
_CAUTION = 1.7  # priors that fit best are too narrow for the odd circuit, so `spread` is widened
_LEAST_KAPPA = 0.7  # noise that seems weaker than predicted does not narrow the priors further

_SLOWEST = 1e-4  # no predicted rate is taken to be less
_STEEPEST = 60.0  # e-folds over all the levels
_NOISE_ONLY = 3.0  # the mean square, in standard errors, below which terms say nothing about κ
_STEPS = 50
_CHANCE_MISFIT = 4.0  # shot noise alone passes this less than once in two hundred fits
_PESSIMISM = 1.3  # on the predicted rate: factors that are too high cost more than too low ones
_LEAST_SHARE = 0.03  # of the shots, so that every point can expose a bad fit


@dataclass(frozen=True, eq=False)
class Decay:
    """The fitted model, entry by entry."""

    values: Floats  # (entries,): each term at zero noise
    slopes: Floats  # (points, entries): of the entry's observable, by the entry's own means
    predict: Callable[[Floats], Floats]  # from (levels, entries) levels to the terms there
    failed: Mask  # (entries,): no stable and physical curve was found; the slopes leave these out
    lost: Mask  # (entries,): even a term of full size would have decayed into the shot noise
    misfit: Floats  # (observables,): χ² over its expectation
    spread: Floats  # (observables,): the error to expect besides shot noise
    squares: Floats  # (observables,): χ², by which other curves are weighed against this one


def fit(
    levels: ArrayLike,
    means: Floats,
    errors: Floats,
    rates: Floats,
    coefficients: csr_array,
    *,
    bound: float = 1.0,
    doubt: Floats | float = 0.0,
) -> Decay:
    """Fit (points, terms) `means`, least noisy first, given each term's predicted decay rate.

    No true value is larger than `bound`. `doubt` is the error in each mean that comes from not
    knowing its level exactly.
    """
    terms, weights = coefficients.indices, coefficients.data
    rows = np.repeat(np.arange(coefficients.shape[0]), np.diff(coefficients.indptr))

    def by_observable(array: Floats) -> Floats:
        return np.bincount(rows, array, minlength=coefficients.shape[0]).astype(float)

    x, y, sigma = (array.T[terms] for array in (fits.per_term(levels, means), means, errors))
    noise = np.hypot(errors, doubt).T[terms]
    # A term that changes sign or grows says nothing about rates; h has to follow it.
    exponential = fits.decays(levels, means, errors, 0)[terms] | (np.abs(y) < 5 * sigma).all(axis=1)
    floor = np.maximum(sigma[:, 0], fits.ROUNDING)
    fastest = np.clip(np.log(bound / floor) / x[:, 0], _SLOWEST, _STEEPEST / x.max(axis=1))
    room = np.log(bound / np.maximum(np.abs(y[:, 0]), floor)) / x[:, 0]
    predicted = np.clip(np.minimum(rates[terms], 1.5 * room), _SLOWEST, fastest)

    # Terms that are all shot noise would take their own scatter for a steep decay.
    signal = by_observable((y[:, 0] / floor) ** 2)
    trust = np.maximum(1 - _NOISE_ONLY * np.diff(coefficients.indptr) / (signal + 1e-300), 0)[rows]

    # Gauss-Newton: about the present curve, the model is linear in a, κ and the deviations.
    kappa, rate = np.ones(coefficients.shape[0]), predicted
    value = y[:, 0] * np.exp(rate * x[:, 0])
    for step in range(_STEPS):
        growth = np.exp(rate[:, None] * x)
        scale = predicted * np.maximum(np.abs(kappa), _LEAST_KAPPA)[rows]
        size = value * exponential
        prior = _prior(x, x, scale, value)
        mean_of, rest_of, variance = _solve(prior, (noise * growth) ** 2)
        lever = size[:, None] * x
        flat = y * growth - lever * rate[:, None]
        by_kappa = -lever * predicted[:, None]
        evidence = np.einsum("eij,ej->ei", rest_of, by_kappa) * trust[:, None]
        precision = (_SHARED_SPREAD * np.maximum(kappa, 1)) ** -2
        information = precision + by_observable((evidence * by_kappa).sum(axis=1))
        kappa = (precision + by_observable((evidence * flat).sum(axis=1))) / information
        left = flat - kappa[rows, None] * by_kappa
        rest = np.einsum("eij,ej->ei", rest_of, left)
        previous, value = value, (mean_of * left).sum(axis=1)
        moved = np.abs(value - previous)
        if (moved < 1e-9 + 1e-3 * floor).all() or step == _STEPS - 1:
            break
        deviation = -((_OWN_SPREAD * scale) ** 2) * (lever * rest).sum(axis=1)
        change = np.clip(kappa[rows] * predicted + deviation, -fastest, fastest) - rate
        # Short steps keep the linearisation true; shorter ones later end any see-saw.
        rate = rate + np.clip(change, -2 / x.max(axis=1), 2 / x.max(axis=1)) / (1 + step // 15)

    failed = (moved > 1e-3 + floor * growth[:, 0] / 2) | (
        np.abs(value) > 1.1 * bound + 4 * np.sqrt(((mean_of * growth * sigma) ** 2).sum(axis=1))
    )
    weights = weights * ~failed
    pull = by_observable(weights * (mean_of * by_kappa).sum(axis=1))
    slopes = (weights[:, None] * mean_of - (pull / information)[rows, None] * evidence) * growth
    posterior = by_observable(weights**2 * variance) + pull**2 / information
    shot_noise = by_observable(((slopes * sigma) ** 2).sum(axis=1))
    # The priors' scale counts as one more degree of freedom, so a lucky fit cannot prove them zero.
    squares = by_observable(weights**2 * (1 + np.maximum((left * rest).sum(axis=1), 0)))
    misfit = squares / np.maximum(by_observable(weights**2) * x.shape[1], np.finfo(float).tiny)

    def predict(at: Floats) -> Floats:
        grid = at.T
        shift = size * (rate - kappa[rows] * predicted)
        h = np.einsum("eij,ej->ei", _prior(grid, x, scale, previous), rest)
        return ((value[:, None] + shift[:, None] * grid + h) * np.exp(-rate[:, None] * grid)).T

    return Decay(
        values=value,
        slopes=slopes.T,
        predict=predict,
        failed=failed,
        lost=(growth[:, 0] > 2) & (5 * floor * growth[:, 0] > bound),
        misfit=misfit,
        squares=by_observable(np.maximum((left * rest).sum(axis=1), 0)),
        spread=np.sqrt(
            _CAUTION**2 * np.maximum(posterior - shot_noise, 0) * misfit
            + shot_noise * np.maximum(misfit - _CHANCE_MISFIT, 0)
        ),
    )


def fit_bent(
    levels: Floats, rates: Floats, coefficients: csr_array, fit_at: Callable[[Floats], Decay]
) -> Decay:
    """The mean of the fits along several bends, each weighed by how well it follows the data.

    Outside Clifford circuits a term is a sum of modes, and the fast ones die first, so its decay
    slows down. How much is not known, and the scatter between the fits joins the expected error.
    """
    rows = np.repeat(np.arange(coefficients.shape[0]), np.diff(coefficients.indptr))
    models = [fit_at(_straightened(levels, rates, bend)) for bend in _BENDS]
    squares = np.array([model.squares for model in models])
    # Terms share the reasons for a misfit, so many do not make the evidence as many times stronger.
    counts = np.sqrt(np.maximum(np.diff(coefficients.indptr), 1))
    weights = np.array(_BEND_ODDS)[:, None] * np.exp((squares.min(axis=0) - squares) / (2 * counts))
    weights /= weights.sum(axis=0)
    failed = np.array([model.failed for model in models])
    shares = weights[:, rows] * (~failed | failed.all(axis=0)) + 1e-300 * ~failed
    shares /= shares.sum(axis=0)
    values = np.array(
        [np.where(share > 0, m.values, 0) for m, share in zip(models, shares, strict=True)]
    )
    mean = (shares * values).sum(axis=0)
    gaps = [
        np.bincount(rows, coefficients.data * (v - mean) * ~f, len(counts))
        for v, f in zip(values, failed, strict=True)
    ]
    spreads = np.array([model.spread for model in models])

    def predict(at: Floats) -> Floats:
        own = rates[coefficients.indices]
        curves = (
            m.predict(_straightened(at, own, bend)) for m, bend in zip(models, _BENDS, strict=True)
        )
        return np.sum(
            [np.where(s > 0, s * curve, 0) for s, curve in zip(shares, curves, strict=True)], axis=0
        )

    return Decay(
        values=mean,
        slopes=np.sum([share * m.slopes for m, share in zip(models, shares, strict=True)], axis=0),
        predict=predict,
        failed=np.logical_and.reduce(failed),
        lost=models[0].lost,
        misfit=(weights * [model.misfit for model in models]).sum(axis=0),
        spread=np.sqrt((weights * (spreads**2 + np.square(gaps))).sum(axis=0)),
        squares=(weights * squares).sum(axis=0),
    )


def _straightened(levels: Floats, rates: Floats, bend: float) -> Floats:
    """The levels along which modes whose rates have a gamma distribution decay as one."""
    scale = bend * np.maximum(rates, _SLOWEST)
    return np.log1p(scale * levels) / scale


def design(levels: Floats, rate: float, shots: float) -> tuple[Floats, Floats]:
    """For (designs, points) `levels`: the expected squared error, and the best weights.

    The weights' sizes are in proportion to the shots that each point should get. The error is that
    of a typical term, of size one half, whose predicted rate is `rate`.
    """
    size, count = 0.5, len(levels)
    rate *= _PESSIMISM
    growth = np.exp(np.minimum(rate * levels, _STEEPEST))
    prior = _prior(levels, levels, np.full(count, rate), np.full(count, size))
    prior += (_SHARED_SPREAD * size * rate) ** 2 * levels[:, :, None] * levels[:, None, :]
    shares = np.full(levels.shape, 1 / levels.shape[1])
    for _ in range(10):
        weights, _, variance = _solve(prior, growth**2 / (shots * shares))
        overhead = np.abs(weights * growth).sum(axis=1, keepdims=True)
        shares = np.maximum(np.abs(weights * growth) / overhead, _LEAST_SHARE)
        shares /= shares.sum(axis=1, keepdims=True)
    return variance, np.copysign(shares * overhead, weights)


def _prior(first: Floats, second: Floats, rates: Floats, sizes: Floats) -> Floats:
    """The prior covariance of h and of the rate's deviation, between two sets of levels."""
    product = first[:, :, None] * second[:, None, :] * rates[:, None, None] ** 2
    squares = sizes[:, None, None] ** 2
    curved = sum((_MODE_SPREAD**2 * product) ** k / factorial(k) for k in range(2, _DEGREE + 1))
    straight = (_OWN_SPREAD**2 * squares + _HIDDEN_SIZE**2) * product
    return straight + (squares + (_HIDDEN_SIZE / _MODE_SPREAD) ** 2) * curved


def _solve(prior: Floats, noise: Floats) -> tuple[Floats, Floats, Floats]:
    """Least squares for a constant, under `prior` and independent `noise`."""
    diagonal = noise + 1e-10 * np.einsum("eii->ei", prior) + 1e-20
    covariance = prior + diagonal[:, :, None] * np.eye(noise.shape[1])
    return fits.least_squares(covariance, np.ones(noise.shape))
