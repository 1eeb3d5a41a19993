"""Weighted fits against the noise level, for many terms at once.

Every fit takes `levels`, of shape (points,) or (points, terms), with `means` and their standard
`errors`, both (points, terms). Errors of zero mean exact values, which all weigh alike.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]

ROUNDING = 1e-12  # exact values below this count as zero
_ERROR_FLOOR = 0.02  # of a term's largest error: a mean of exactly ±1 reports no error at all
STEEPEST = 30.0  # e-folds from zero noise to the last point; a steeper fit has failed
_NEWTON_STEPS = 40


@dataclass(frozen=True, eq=False)
class Fit:
    """Each term's value at zero noise, and how it came about."""

    values: Floats  # (terms,)
    slopes: Floats  # (points, terms): the derivative of each value by each of its own means
    residuals: Floats  # (points, terms): the means less the model
    predict: Callable[[Floats], Floats]  # the model at some levels, as (levels, terms)
    fallback: Mask  # (terms,): where a straight line took the place of the model asked for

    def errors(self, errors: Floats) -> Floats:
        """The values' standard errors, if the points are independent."""
        return np.sqrt(((self.slopes * errors) ** 2).sum(axis=0))


def linear(levels: ArrayLike, means: Floats, errors: Floats) -> Fit:
    """A straight line."""
    return polynomial(levels, means, errors, 1)


def polynomial(levels: ArrayLike, means: Floats, errors: Floats, degree: int) -> Fit:
    """A polynomial; of degree `points − 1` it is Richardson's extrapolation.

    A term with too few distinct levels gets the highest degree that they determine.
    """
    x = per_term(levels, means)
    weights = fit_weights(errors)
    # Polynomials orthogonal under each term's weights need no matrix, and stay well conditioned.
    centre, width = x.mean(axis=0), np.ptp(x, axis=0)
    width = np.where(width > ROUNDING * np.abs(centre), width, np.inf)

    def orthonormal(at: Floats) -> Floats:
        """Each polynomial at the measured levels and then at `at`: (degrees, levels, terms)."""
        grid = np.concatenate([x, np.broadcast_to(at[:, None], (len(at), x.shape[1]))])
        grid = (grid - centre) / width
        basis = [np.ones_like(grid)]
        for _ in range(degree):
            column = grid * basis[-1]
            for earlier in basis * 2:  # a second pass removes what rounding left
                column = column - earlier * (weights * (column * earlier)[: len(x)]).sum(axis=0)
            norm = np.sqrt((weights * column[: len(x)] ** 2).sum(axis=0))
            basis.append(column / np.where(norm > 1e-10, norm, np.inf))
        return np.stack(basis)

    basis = orthonormal(np.zeros(1))
    coefficients = (weights * means * basis[:, :-1]).sum(axis=1, keepdims=True)
    slopes = weights * (basis[:, :-1] * basis[:, -1:]).sum(axis=0)
    return Fit(
        values=(slopes * means).sum(axis=0),
        slopes=slopes,
        residuals=means - (coefficients * basis[:, :-1]).sum(axis=0),
        predict=lambda at: (coefficients * orthonormal(at)[:, len(x) :]).sum(axis=0),
        fallback=np.zeros(means.shape[1], dtype=bool),
    )


def exponential(levels: ArrayLike, means: Floats, errors: Floats) -> Fit:
    """a·exp(−b·level) by least squares, or a straight line where no such curve fits.

    That is where the two least noisy means differ in sign, or one of them is zero.
    """
    return guarded(levels, means, errors, clearance=0.0, bound=np.inf)


def guarded(
    levels: ArrayLike,
    means: Floats,
    errors: Floats,
    *,
    clearance: float = 5.0,
    bound: Floats | float = 1.0,
) -> Fit:
    """An exponential for each term where that is safe, and a straight line for the rest.

    It is safe if the term `decays`, and if the result is within three errors and a tenth of
    `bound`, the largest size that a true value can have.
    """
    x = per_term(levels, means)
    line = linear(x, means, errors)
    usable = decays(x, means, errors, clearance) if clearance else _clear(x, means, errors, 0.0)
    curve = _least_squares_exponential(x, np.where(usable, means, 1.0), fit_weights(errors))
    plausible = np.abs(curve.values) <= 1.1 * bound + 3 * curve.errors(errors)
    return either(usable & ~curve.fallback & plausible, curve, line)


def decays(levels: ArrayLike, means: Floats, errors: Floats, clearance: float = 5.0) -> Mask:
    """Whether each term's means can be those of a decaying exponential.

    The two least noisy must share a sign and lie `clearance` errors from zero. No later one may
    clearly have the other sign, or clearly be larger than the first.
    """
    x = per_term(levels, means)
    return _clear(x, means, errors, clearance) & ~grows_or_crosses(x, means, errors, 3.0)


def grows_or_crosses(levels: ArrayLike, means: Floats, errors: Floats, clearance: float) -> Mask:
    """Whether a term passes its least noisy mean, or zero, by `clearance` errors."""
    first = per_term(levels, means).argmin(axis=0)[None]
    start, start_error = (np.take_along_axis(array, first, axis=0) for array in (means, errors))
    signed = means * np.sign(start)
    crosses = signed < -clearance * errors - ROUNDING
    grows = signed - np.abs(start) > clearance * np.hypot(errors, start_error) + ROUNDING
    return np.asarray((crosses | grows).any(axis=0))


def either(condition: Mask, preferred: Fit, fallback: Fit) -> Fit:
    """The `preferred` fit for the terms that meet `condition`, and `fallback` for the others."""
    return Fit(
        values=np.where(condition, preferred.values, fallback.values),
        slopes=np.where(condition, preferred.slopes, fallback.slopes),
        residuals=np.where(condition, preferred.residuals, fallback.residuals),
        predict=lambda at: np.where(condition, preferred.predict(at), fallback.predict(at)),
        fallback=~condition,
    )


def per_term(levels: ArrayLike, means: Floats) -> Floats:
    """`levels` in the shape of `means`."""
    return np.broadcast_to(np.asarray(levels, dtype=float).reshape(len(means), -1), means.shape)


def fit_weights(errors: Floats) -> Floats:
    """Inverse variances that sum to 1 for each term."""
    largest = errors.max(axis=0)
    relative = np.divide(errors, largest, out=np.ones(errors.shape), where=largest > 0)
    weights = np.maximum(relative, _ERROR_FLOOR) ** -2.0
    return weights / weights.sum(axis=0)


def _clear(x: Floats, means: Floats, errors: Floats, clearance: float) -> Mask:
    lowest = np.argsort(x, axis=0, kind="stable")[:2]
    y, sigma = (np.take_along_axis(array, lowest, axis=0) for array in (means, errors))
    return (y[0] * y[-1] > 0) & (np.abs(y) > clearance * sigma + ROUNDING).all(axis=0)


def _least_squares_exponential(x: Floats, y: Floats, weights: Floats) -> Fit:
    """Gauss-Newton on the rate, with the amplitude solved for. `fallback` marks the failures."""

    def total(array: Floats) -> Floats:
        return (weights * array).sum(axis=0)

    def ratio(top: Floats, bottom: Floats) -> Floats:
        return np.divide(top, bottom, out=np.zeros(top.shape), where=bottom > 0)

    reach = np.maximum(np.abs(x).max(axis=0), ROUNDING)
    u = x / reach
    sizes = np.maximum(np.abs(y), ROUNDING)
    in_logs = linear(u, np.log(sizes), 1 / (np.sqrt(weights) * sizes))
    rate = np.clip(in_logs.values - in_logs.predict(np.ones(1))[0], -STEEPEST, STEEPEST)
    for _ in range(_NEWTON_STEPS):
        shape = np.exp(-rate * u)
        amplitude = total(y * shape) / total(shape**2)
        residuals = y - amplitude * shape
        lever = amplitude * shape * (u - total(u * shape**2) / total(shape**2))
        step = np.clip(-ratio(total(lever * residuals), total(lever**2)), -1, 1)
        if np.abs(step).max(initial=0) < 1e-12:
            break
        rate = np.clip(rate + step, -STEEPEST, STEEPEST)

    # The implicit function theorem, on the normal equations in (amplitude, rate).
    by_rate = -amplitude * u * shape
    aa = total(shape**2)
    ar = total(shape * by_rate + residuals * u * shape)
    rr = total(by_rate**2 + residuals * u * by_rate)
    determinant = aa * rr - ar**2
    return Fit(
        values=amplitude,
        slopes=ratio(weights * (rr * shape - ar * by_rate), determinant),
        residuals=residuals,
        predict=lambda at: amplitude * np.exp(-rate * at[:, None] / reach),
        fallback=(np.abs(step) > 1e-6) | (determinant <= 1e-14 * aa * rr),
    )


def least_squares(covariance: Floats, shape: Floats) -> tuple[Floats, Floats, Floats]:
    """Generalised least squares for the size of each row of the (fits, points) `shape`.

    Returns the points' weights in that size, the inverse covariance of what it leaves, and its
    variance.
    """
    inverse = np.linalg.inv(covariance)
    lever = np.einsum("fij,fj->fi", inverse, shape)
    variance = 1 / (lever * shape).sum(axis=1)
    weights = lever * variance[:, None]
    return weights, inverse - weights[:, :, None] * lever[:, None, :], variance
