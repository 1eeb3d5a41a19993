"""Choosing g from the measured values themselves.

The mitigated value is a polynomial in g. A rule takes many series at once, as (series, points)
`values` with their standard `errors`, and returns each one's g and whether it found what it seeks.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from quiesce.fitting.fits import Floats, Mask
from quiesce.vns.functions import coefficients

RULES = ("variance", "extremum", "inflection", "plateau")
LARGEST_G = 2.0

_GRID_POINTS = 401
_LOW_ORDER = 4  # above this order, the plateau ends at √2
_RESAMPLES = 256


class Polynomial:
    """The weights of the points (2j₁ + 1, 2j₂ + 1, …) of a grid over layers, as functions of g."""

    def __init__(self, orders: Sequence[int], factors: ArrayLike) -> None:
        self.orders = tuple(orders)
        folds = (np.asarray(factors).astype(int) - 1) // 2
        self._powers = (2 * folds + 1).sum(axis=1)
        self._taylor = _products(orders, folds)
        self._lower = _products([max(order - 1, 0) for order in orders], folds)

    def weights(self, g: ArrayLike, derivative: int = 0) -> Floats:
        """The points' weights along a last axis, in the value or in a derivative of it by g."""
        falling = np.prod(self._powers - np.arange(derivative)[:, None], axis=0)
        return (
            self._taylor * falling * np.asarray(g, float)[..., None] ** (self._powers - derivative)
        )

    def choose(
        self, rule: str, values: Floats, errors: Floats, tolerance: float | None = None
    ) -> tuple[Floats, Mask]:
        """Apply one of `RULES`. All series share the (points,) `errors`."""
        if rule == "variance":
            return self._least_error(values, errors)
        grid = np.linspace(1, LARGEST_G if max(self.orders) <= _LOW_ORDER else 2**0.5, _GRID_POINTS)
        g, found = _first_root(grid, values @ self.weights(grid, 2).T)
        if rule != "inflection":
            extremum, has_one = _first_root(grid, values @ self.weights(grid, 1).T)
            g, found = np.where(has_one, extremum, g), found | has_one
        if rule == "plateau":
            weights = self.weights(g)
            allowed = np.sqrt(weights**2 @ errors**2)[:, None] if tolerance is None else tolerance
            gaps = values @ self.weights(grid).T - (weights * values).sum(axis=1, keepdims=True)
            outside = (np.abs(gaps) > allowed) & (grid < g[:, None])
            edge = (outside * np.arange(1, len(grid) + 1)).max(axis=1)
            g = np.minimum(g, np.append(grid, np.inf)[edge])
        return g, found

    def _least_error(self, values: Floats, errors: Floats) -> tuple[Floats, Mask]:
        """Minimise the variance plus the squared step from the order below."""
        grid = np.linspace(1, LARGEST_G, _GRID_POINTS)
        steps = (self._taylor - self._lower) * grid[:, None] ** self._powers
        best = ((values @ steps.T) ** 2 + self.weights(grid) ** 2 @ errors**2).argmin(axis=1)
        return grid[best], best < len(grid) - 1

    def linearised(
        self, rule: str, g: float, values: Floats, errors: Floats, tolerance: float | None
    ) -> tuple[Floats, float]:
        """One series' slopes by its values with g chosen anew, and the variance that they miss.

        Rules jump, so they have no useful derivative. This regresses on resampled series instead.
        """
        weights = self.weights(g)
        if not errors.any():
            return weights, 0.0
        draws = _standard_draws(len(values))
        series = values + draws * errors
        chosen = self.choose(rule, series, errors, tolerance)[0]
        shifts = ((self.weights(chosen) - weights) * series).sum(axis=1)
        along = shifts @ draws / len(draws)
        slopes = weights + np.divide(along, errors, out=np.zeros(len(along)), where=errors > 0)
        return slopes, float(np.mean((shifts - draws @ along) ** 2))

    def closed_form(self, values: Floats) -> tuple[Floats, Floats]:
        """The g of Eqs. 26 and 28 for each series, and the value's slopes through it.

        The last two values of a series must share a sign.
        """
        g = np.sqrt(values[:, -2] / values[:, -1])
        slopes = self.weights(g)
        by_g = (self.weights(g, 1) * values).sum(axis=1)
        slopes[:, -2:] += (by_g * g / 2)[:, None] * [1, -1] / values[:, -2:]
        return g, slopes


def _products(orders: Sequence[int], folds: np.ndarray) -> Floats:
    """Each point's product of Taylor coefficients over the layers; zero beyond `orders`."""
    tables = (np.pad(coefficients(order), (0, folds.max())) for order in orders)
    return np.prod([table[column] for table, column in zip(tables, folds.T, strict=True)], axis=0)


def _first_root(grid: Floats, curves: Floats) -> tuple[Floats, Mask]:
    """Where each curve first changes sign; the start of the grid if it never does."""
    changes = curves[:, :-1] * curves[:, 1:] < 0
    changes[:, :-1] |= (curves[:, 1:-1] == 0) & (curves[:, :-2] * curves[:, 2:] < 0)
    found, before = np.asarray(changes.any(axis=1)), changes.argmax(axis=1)
    low, high = (curves[np.arange(len(curves)), before + step] for step in (0, 1))
    share = np.divide(low, low - high, out=np.zeros(len(low)), where=found)
    return grid[before] + share * (grid[1] - grid[0]), found


@cache
def _standard_draws(size: int) -> Floats:
    """Fixed Gaussian draws whose mean is exactly zero and whose covariance is exactly one."""
    half = np.random.default_rng(0).normal(size=(max(_RESAMPLES // 2, 4 * size), size))
    half = np.linalg.solve(np.linalg.cholesky(half.T @ half / len(half)), half.T).T
    return np.concatenate([half, -half])
