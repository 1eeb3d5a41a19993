"""One weighted fit of exponential decays that share their evidence, for many terms at once.

At the noise level x, term t is modelled as

    yₜ(x) = (aₜ + hₜ(x)) · exp(−μₜx),   μₜ = κ·rₜ + δₜ.

aₜ is its value without noise, and rₜ the rate that the calibration forecasts. The factor κ is
shared by a *group* of terms, δₜ is the term's own deviation, and the polynomial hₜ, zero at x = 0,
stands for what one exponential misses. κ, δₜ and hₜ have Gaussian priors, so each is fitted only as
far as the shots resolve it. A term lost in shot noise follows its group, and with exact values the
curve passes through every point.

The prior of h comes from writing a term as a sum of modes with rates spread by w·μ about μ. Then
h(x) = Σₖ cₖ·(wμx)ᵏ/√k!, with independent coefficients cₖ as large as the modes are.

Arrays have a row for each term, and a column for each measured point.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from math import factorial

import numpy as np
from numpy.typing import NDArray

from quiesce.fitting import fits
from quiesce.fitting.fits import Floats, Mask

SLOWEST = 1e-4  # no forecast rate is taken to be less
_STEEPEST = 60.0  # e-folds over all the levels
_DEGREE = 5  # of h
CAUTION = 1.7  # priors that fit best are too narrow for the odd circuit, so biases are widened
LEAST_KAPPA = 0.7  # noise that seems weaker than forecast does not narrow the priors further
_NOISE_ONLY = 3.0  # the mean square, in standard errors, below which terms say nothing about κ
_STEPS = 50
_PESSIMISM = 1.3  # on the forecast rate: factors that are too high cost more than too low ones
_LEAST_SHARE = 0.03  # of the shots, so that every point can expose a bad fit


@dataclass(frozen=True, eq=False)
class Prior:
    """What is believed before the data, as standard deviations relative to a term's rate.

    The defaults were chosen on simulated spin, QAOA and chemistry circuits other than the
    benchmarks'. Their optimum is broad.
    """

    kappa: float = 1.0  # its mean
    kappa_std: float = 0.7
    own_std: Floats | float = 0.1  # of δ
    mode_std: float = 0.16  # w
    # Modes of opposite signs can hide in a term that looks small. They move it this far per e-fold.
    hidden: Floats | float = 0.13
    # (terms, points, points): the covariance of the errors in the forecast decays r·x.
    level_covariance: Floats | None = None

    def covariance(self, first: Floats, second: Floats, rates: Floats, sizes: Floats) -> Floats:
        """Of h and of δ's effect, between two sets of levels, for terms of these `sizes`."""
        product = first[:, :, None] * second[:, None, :] * rates[:, None, None] ** 2
        squares, own, hidden = (
            np.reshape(np.square(each), (-1, 1, 1)) for each in (sizes, self.own_std, self.hidden)
        )
        spread = self.mode_std**2
        curved = sum((spread * product) ** k / factorial(k) for k in range(2, _DEGREE + 1))
        return (own * squares + hidden) * product + (squares + hidden / spread) * curved

    def hidden_drift(self, decays: Floats) -> Floats:
        """The standard deviation of h after so many e-folds, in a term whose value is zero."""
        levels, count = decays[:, None], len(decays)
        return np.sqrt(self.covariance(levels, levels, np.ones(count), np.zeros(count))[:, 0, 0])


@dataclass(frozen=True, eq=False)
class Points:
    """Each term's measured curve."""

    levels: Floats
    means: Floats
    errors: Floats

    def least_noisy(self, array: Floats) -> Floats:
        """Each term's entry at its lowest level."""
        return array[np.arange(len(array)), self.levels.argmin(axis=1)]

    @cached_property
    def floor(self) -> Floats:
        """The smallest value that each term's least noisy point can tell from zero."""
        return np.maximum(self.least_noisy(self.errors), fits.ROUNDING)

    def fastest(self, bound: float) -> Floats:
        """The rate at which a term of size `bound` sinks to the floor before its first point."""
        first, last = (np.maximum(ends, fits.ROUNDING) for ends in self._ends)
        return np.clip(np.log(bound / self.floor) / first, SLOWEST, _STEEPEST / last)

    @property
    def _ends(self) -> tuple[Floats, Floats]:
        return self.levels.min(axis=1), self.levels.max(axis=1)


@dataclass(frozen=True, eq=False)
class DecayFit:
    """The posterior. A value's derivative by a mean is `weights`, plus `leverage` through κ."""

    values: Floats  # a
    rates: Floats  # μ
    weights: Floats  # (terms, points): ∂a/∂y at a fixed κ
    leverage: Floats  # ∂a/∂κ
    variances: Floats  # of a at a fixed κ, from shots and priors together
    shape_variances: Floats  # the part of that from δ and h
    kappa: Floats  # (groups,)
    kappa_weights: Floats  # (terms, points): ∂κ/∂y
    kappa_variances: Floats  # (groups,)
    failed: Mask  # no stable curve was found within the bound
    chi_square: Floats
    # (terms, points, points): the share of χ² that is expected from shots, and from the priors.
    # Each term's expected χ² is the sum of their traces.
    by_shots: Floats
    by_priors: Floats
    _curve: _Curve

    def predict(self, levels: Floats) -> Floats:
        """Each term's curve at its own (terms, levels)."""
        curve = self._curve
        covariance = curve.prior.covariance(levels, curve.levels, curve.scales, curve.sizes)
        h = np.einsum("tij,tj->ti", covariance, curve.residuals)
        linear = self.values[:, None] + curve.tilts[:, None] * levels
        return (linear + h) * np.exp(-self.rates[:, None] * levels)


@dataclass(frozen=True, eq=False)
class _Curve:
    prior: Prior
    levels: Floats
    scales: Floats
    sizes: Floats
    tilts: Floats  # a·δ, which the covariance holds too
    residuals: Floats  # times the inverse covariance


def fit(
    points: Points,
    rates: Floats,
    groups: NDArray[np.intp],
    prior: Prior,
    *,
    bound: float = 1.0,
    witnesses: Mask | bool = True,
) -> DecayFit:
    """The most probable curves, given each term's forecast rate and the number of its group.

    No true value is larger than `bound`. Only the `witnesses` inform κ. The solver is Gauss-Newton:
    about the present rates, y·exp(μx) is linear in a, κ, δ and h, so generalised least squares
    gives each term's a, and then each group's κ.
    """
    x, y, errors = points.levels, points.means, points.errors
    first_level, first_mean = points.least_noisy(x), points.least_noisy(y)

    def by_group(array: Floats) -> Floats:
        return np.bincount(groups, array).astype(float)

    # A term that changes sign or grows says nothing about rates, and h has to follow it.
    decaying = fits.decays(x.T, y.T, errors.T, 0) | (np.abs(y) < 5 * errors).all(axis=1)
    signal = by_group(witnesses * (first_mean / points.floor) ** 2)
    counts = by_group(witnesses * np.ones(len(y)))
    trust = trust_in(signal, counts)[groups] * witnesses
    fastest = points.fastest(bound)
    longest_step = 2 / np.maximum(x.max(axis=1), fits.ROUNDING)

    kappa = np.full(len(counts), prior.kappa)
    rate = np.minimum(prior.kappa * rates, fastest)
    value = first_mean * np.exp(rate * first_level)
    for step in range(_STEPS):
        growth, sizes = np.exp(rate[:, None] * x), value
        scales = rates * np.maximum(np.abs(kappa), LEAST_KAPPA)[groups]
        covariance = shape = prior.covariance(x, x, scales, sizes)
        if prior.level_covariance is not None:
            reach = np.hypot(sizes, prior.hidden) * np.maximum(kappa, 0.01)[groups]
            covariance = covariance + reach[:, None, None] ** 2 * prior.level_covariance
        noise = (errors * growth) ** 2
        weights, rejector, variances = _solve(covariance, noise)

        by_rate = -(sizes * decaying)[:, None] * x
        flat = y * growth + by_rate * rate[:, None]
        by_kappa = by_rate * rates[:, None]
        evidence = np.einsum("tij,tj->ti", rejector, by_kappa) * trust[:, None]
        precision = (prior.kappa_std * np.maximum(kappa, 1)) ** -2
        information = precision + by_group((evidence * by_kappa).sum(axis=1))
        kappa = (precision * prior.kappa + by_group((evidence * flat).sum(axis=1))) / information

        left = flat - kappa[groups, None] * by_kappa
        residuals = np.einsum("tij,tj->ti", rejector, left)
        value = (weights * left).sum(axis=1)
        moved = np.abs(value - sizes)
        if (moved < 1e-9 + 1e-3 * points.floor).all() or step == _STEPS - 1:
            break
        deviation = (prior.own_std * scales) ** 2 * (by_rate * residuals).sum(axis=1)
        change = np.clip(kappa[groups] * rates + deviation, -fastest, fastest) - rate
        # Short steps keep the linearisation true, and shorter ones later end any see-saw.
        rate = rate + np.clip(change, -longest_step, longest_step) / (1 + step // 15)

    unsettled = moved > 1e-3 + points.floor * points.least_noisy(growth) / 2
    too_large = np.abs(value) > 1.1 * bound + 4 * np.sqrt((weights**2 * noise).sum(axis=1))
    tilts = sizes * decaying * (rate - kappa[groups] * rates)
    return DecayFit(
        values=value,
        rates=rate,
        weights=weights * growth,
        leverage=-(weights * by_kappa).sum(axis=1),
        variances=variances,
        shape_variances=np.einsum("ti,tij,tj->t", weights, shape, weights),
        kappa=kappa,
        kappa_weights=evidence * growth / information[groups, None],
        kappa_variances=1 / information,
        failed=unsettled | too_large,
        chi_square=np.maximum((left * residuals).sum(axis=1), 0),
        by_shots=rejector * noise[:, None, :],
        by_priors=rejector @ covariance,
        _curve=_Curve(prior, x, scales, sizes, tilts, residuals),
    )


def trust_in(signal: Floats, counts: Floats) -> Floats:
    """The weight of what so many terms say of a rate, given their Σ (mean / error)².

    Terms that are all shot noise would take their own scatter for a steep decay.
    """
    return np.maximum(1 - _NOISE_ONLY * counts / (signal + 1e-300), 0)


def design(levels: Floats, rate: float, shots: float) -> tuple[Floats, Floats]:
    """For (designs, points) `levels`: the expected squared error of `fit`, and its weights.

    The weights' sizes are in proportion to the shots that each point should get (Neyman). The error
    is that of a typical term, of size one half, whose forecast rate is `rate`.
    """
    size, count, prior = 0.5, len(levels), Prior()
    rate *= _PESSIMISM
    growth = np.exp(np.minimum(rate * levels, _STEEPEST))
    covariance = prior.covariance(levels, levels, np.full(count, rate), np.full(count, size))
    covariance += (prior.kappa_std * size * rate) ** 2 * levels[:, :, None] * levels[:, None, :]
    shares = np.full(levels.shape, 1 / levels.shape[1])
    for _ in range(10):
        weights, _, variance = _solve(covariance, growth**2 / (shots * shares))
        overhead = np.abs(weights * growth).sum(axis=1, keepdims=True)
        shares = np.maximum(np.abs(weights * growth) / overhead, _LEAST_SHARE)
        shares /= shares.sum(axis=1, keepdims=True)
    return variance, np.copysign(shares * overhead, weights)


def _solve(covariance: Floats, noise: Floats) -> tuple[Floats, Floats, Floats]:
    """Least squares for a constant, under a prior `covariance` and independent `noise`."""
    diagonal = noise + 1e-10 * np.einsum("tii->ti", covariance) + 1e-20
    whole = covariance + diagonal[:, :, None] * np.eye(noise.shape[1])
    return fits.least_squares(whole, np.ones(noise.shape))
