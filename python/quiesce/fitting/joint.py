"""The decays of `decay` for all the depths of one evolution, under a prior that they teach.

Each term has a curve at each depth, y(x) = (a + h(x))·exp(−D(x)). The values a are free: only the
way in which noise takes them is shared. With u = r·x, the decay that the calibration forecasts,

    D = κ·u − b·u²/2 + (effects on the rate),   h = (effects of other modes).

An *effect* is a sum of known shapes with Gaussian coefficients. Some are smooth in depth and some
belong to one depth; some are common to all terms and some belong to one. How large each kind is,
the data decide, so a series that is not smooth shares little. Each step of the solver sets

    s = (ν + Σ coefficients²) / (ν + the number of coefficients that the data resolve),

which is MacKay's rule for the variance s of an effect, in units of its usual variance.

Arrays are (terms, depths, points). A point that was not measured has an infinite error.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc

from quiesce.fitting.decay import LEAST_KAPPA, SLOWEST, Prior, trust_in
from quiesce.fitting.fits import ROUNDING, Floats, Mask
from quiesce.fitting.undoing import DEEPEST

# The usual size of each effect, for each e-fold of decay. They were chosen on simulated Floquet,
# echo and spin circuits other than the benchmarks'.
_USUAL = {
    "depth": 0.15,  # on the rate of all terms, smooth in depth
    "site": 0.06,  # on the rate of one term, smooth in depth
    "circuit": 0.05,  # on the rate of all terms, at one depth
    "layout": 0.05,  # on the rate of all terms, as far as depths ran on the same qubits
    "factor": 0.01,  # on a noise factor, at all depths
    "slow modes": 0.05,  # in one term, smooth in depth
    "own modes": 0.04,  # in one term, at one depth
}
_BELIEF, _LARGEST = 0.3, 9.0  # ν, and the limit of s
_BEND, _BEND_STD, _SATURATION = 0.045, 0.03, 0.3  # b, and the curve along which it levels off
_RATE_RANGE, _MODE_RANGE = 1.0, 0.35  # of the greatest depth: how far a smooth effect reaches
# How much slower than the term its other modes decay. What lasts over depths is mostly slower.
_SLOW_MODES, _OWN_MODES = (-0.2, 0.2, 0.6), (-0.4, 0.05, 0.4)
_STEPS, _LEARNING_STEPS = 40, 8
_UNMEASURED = 1e3  # the error that stands for an infinite one
_BY_CHANCE = 1e-3  # a depth that the others predict worse than this is no part of the series


@dataclass(frozen=True, eq=False)
class Curves:
    """Each term's measured curve at each depth."""

    levels: Floats
    means: Floats
    errors: Floats
    level_errors: Floats  # in each mean, from not knowing its level exactly
    factors: Floats  # the noise factors that were asked for
    rates: Floats  # r, the same for all the points of a curve

    @classmethod
    def of(cls, change: Callable[[list[Floats]], Floats], many: Sequence[Curves]) -> Curves:
        """Each array is what `change` makes of the same array of the `many`."""
        return cls(*(change([getattr(one, each.name) for one in many]) for each in fields(cls)))

    @classmethod
    def side_by_side(cls, many: Sequence[Curves]) -> Curves:
        """The depths of all. Curves with fewer points than others get some that are unmeasured."""
        points = np.arange(max(one.means.shape[-1] for one in many))
        padded = [
            one.changed(lambda a: a.take(points, -1, mode="clip")).only(
                points < one.means.shape[-1]
            )
            for one in many
        ]
        return cls.of(lambda arrays: np.concatenate(arrays, axis=-2), padded)

    def changed(self, change: Callable[[Floats], Floats]) -> Curves:
        return self.of(lambda arrays: change(arrays[0]), [self])

    def at(self, depths: NDArray[np.intp]) -> Curves:
        return self.changed(lambda array: array[:, depths])

    def only(self, measured: Mask) -> Curves:
        errors = np.where(measured, self.errors, np.inf)
        return replace(
            self, means=self.means * measured, errors=errors, rates=self.rates * measured
        )

    @property
    def variances(self) -> Floats:
        return np.where(self.measured, self.errors**2, 0)

    @cached_property
    def measured(self) -> Mask:
        return np.isfinite(self.errors)

    @cached_property
    def depths(self) -> Floats:
        """The forecast decay of each depth over the greatest, by the terms that it has."""
        rates = np.maximum(self.rates[..., 0], SLOWEST) * self.measured[..., 0]
        return rates.sum(axis=0) / (rates.max(axis=1) @ self.measured[..., 0])


class _Effect(NamedTuple):
    shapes: Floats  # (terms, depths·points, coefficients)
    common: bool  # all terms have the same coefficients
    on_rate: bool  # it is a part of D, and otherwise of h


class _Posterior:
    """Generalised least squares for the values a, in `flat` = a + effects + noise.

    Each term's own effects go into its covariance C. What is left of the data once a is fitted is
    weighed by Q = C⁻¹ − C⁻¹X·(XᵀC⁻¹X)⁻¹·XᵀC⁻¹. The common effects G then have the precision
    H = 1 + Σ GᵀQG over the terms, so the work grows only in step with their number.
    """

    def __init__(self, flat: Floats, noise: Floats, own: Floats, common: Floats) -> None:
        self.shape = _, depths, points = flat.shape
        flat, noise = (array.reshape(len(flat), -1, 1) for array in (flat, noise))
        covariance = own @ own.mT
        diagonal = noise + 1e-10 * np.einsum("tii->ti", covariance)[..., None]
        inverse = np.linalg.inv(covariance + diagonal * np.eye(depths * points))
        members = np.eye(depths).repeat(points, axis=0)  # X
        self._variances = np.linalg.inv(members.T @ inverse @ members)
        self._weights = self._variances @ members.T @ inverse
        self._rejector = inverse - inverse @ members @ self._weights  # Q

        self._common, self._evidence = common, self._rejector @ common
        self._precision = np.eye(common.shape[2]) + (common.mT @ self._evidence).sum(axis=0)
        self._spread = np.linalg.inv(self._precision)
        left = flat - common @ self._spread @ (self._evidence.mT @ flat).sum(axis=0)
        self.values = (self._weights @ left)[..., 0]  # (terms, depths)
        self.residuals = self._rejector @ left

    def coefficients(self, shapes: Floats, *, common: bool) -> Floats:
        """The most probable ones of an effect, in units of their prior."""
        each = shapes.mT @ self.residuals
        return each.sum(axis=0) if common else each

    def resolved(self, shapes: Floats, *, common: bool) -> float:
        """How many of an effect's coefficients the data determine, rather than the prior."""
        overlap = self._evidence.mT @ shapes
        overlap = overlap.sum(axis=0) if common else overlap
        alone = np.sum(shapes * (self._rejector @ shapes))
        return float(alone - np.sum(overlap * (self._spread @ overlap)))

    def chi_square(self, depth: int) -> float:
        """Of one depth's curves, against what all the others predict for them."""
        points = self.shape[2]
        span = slice(depth * points + 1, (depth + 1) * points)  # one point goes to the value
        residuals, evidence = self.residuals[:, span], self._evidence[:, span]
        inverse = np.linalg.inv(self._rejector[:, span, span])
        pull = (evidence.mT @ inverse @ residuals).sum(axis=0)
        others = self._precision - (evidence.mT @ inverse @ evidence).sum(axis=0)
        alone = np.sum(residuals * (inverse @ residuals))
        return float(alone + np.sum(pull * np.linalg.solve(others, pull)))

    @cached_property
    def _leverage(self) -> Floats:
        """The derivatives of the first depth's values by the common coefficients, negated."""
        return np.einsum("ti,tik->tk", self._weights[:, 0], self._common)

    @property
    def is_physical(self) -> bool:
        """Whether the first depth's values may all be within ±1."""
        shared = np.sum(self._leverage @ self._spread * self._leverage, axis=1)
        widths = np.sqrt(np.abs(self._variances[:, 0, 0] + shared))
        return bool((np.abs(self.values[:, 0]) < 1.1 + 4 * widths).all())

    def sums(self, weights: Floats) -> tuple[Floats, Floats]:
        """For sums of the first depth's values: their derivatives by `flat`, and variances."""
        leverage = weights @ self._leverage
        slopes = weights[:, :, None] * self._weights[:, 0]
        slopes -= np.tensordot(leverage @ self._spread, self._evidence, (1, 2))
        variances = weights**2 @ self._variances[:, 0, 0]
        variances += np.sum(leverage @ self._spread * leverage, axis=1)
        return slopes.reshape(len(weights), *self.shape), variances


@dataclass(frozen=True, eq=False)
class JointFit:
    """What all depths together say of the first."""

    curves: Curves  # of the depths that were kept
    kept: NDArray[np.intp]  # their places among those that were given
    _posterior: _Posterior
    _decays: Floats  # D

    @property
    def values(self) -> Floats:
        return self._posterior.values[:, 0]

    def sums(self, weights: Floats) -> tuple[Floats, Floats]:
        """For (sums, terms) `weights`: the derivatives by all means, and the whole variances."""
        slopes, variances = self._posterior.sums(weights)
        return slopes * np.exp(self._decays), variances


def fit(curves: Curves, overlaps: Floats, *, bent: bool, fewest: int) -> JointFit | None:
    """The fit of the depths that agree, if the first is among them and they are not too few.

    The depth that the others predict worst is left out, for as long as chance cannot explain it.
    `overlaps` says for each two depths what share of their qubits they have in common.
    """
    kept = np.arange(len(overlaps))
    while 0 in kept:
        own = curves.at(kept)
        if len(np.unique(own.depths.round(6))) < fewest:
            return None
        posterior, decays, settled = _solve(own, overlaps[np.ix_(kept, kept)], _BEND * bent)
        squares = np.array([posterior.chi_square(depth) for depth in range(len(kept))])
        freedoms = own.measured[..., 1:].sum(axis=(0, 2))
        chances = chdtrc(freedoms, np.maximum(squares, 0))
        if chances.min() > _BY_CHANCE:
            is_sound = settled[:, 0].all() and posterior.is_physical
            return JointFit(own, kept, posterior, decays) if is_sound else None
        kept = np.delete(kept, np.lexsort([-squares / freedoms, chances])[0])
    return None


def _solve(curves: Curves, overlaps: Floats, bend: float) -> tuple[_Posterior, Floats, Mask]:
    """Gauss-Newton: about the present D₀, y·exp(D₀) = a + h − a·(D − D₀) is linear."""
    forecast, means = curves.rates * curves.levels, curves.means
    errors = np.minimum(np.hypot(curves.errors, curves.level_errors), _UNMEASURED)
    clarity = (means[..., 0] / errors[..., 0]) ** 2
    trust = trust_in(clarity.sum(axis=0), curves.measured[..., 0].sum(axis=0))

    decays, kappa, values = np.minimum(forecast, DEEPEST), 1.0, np.full(clarity.shape, np.inf)
    scales = dict.fromkeys(["calibration", *_USUAL], 1.0)
    for step in range(_STEPS):
        growth, folds = np.exp(decays), np.minimum(kappa * forecast, DEEPEST)
        # Sizes from the first point alone: the fitted values would pass their noise for a decay.
        sizes = np.clip(means * growth, -1, 1)[..., :1] * trust[:, None]
        expected = forecast - bend * _bending(folds)
        by_decay = -np.broadcast_to(sizes, means.shape).reshape(len(means), -1, 1)
        effects = _effects(curves, overlaps, folds)
        priors = {name: each.shapes * np.sqrt(scales[name]) for name, each in effects.items()}
        shapes = {n: priors[n] * (by_decay if e.on_rate else 1) for n, e in effects.items()}
        posterior = _Posterior(
            flat=means * growth - sizes * (decays - expected),
            noise=(errors * growth) ** 2,
            own=np.dstack([shapes[name] for name, each in effects.items() if not each.common]),
            common=np.dstack([shapes[name] for name, each in effects.items() if each.common]),
        )
        # In units of the first point's error.
        moved = np.abs(posterior.values - values) / (errors * growth + ROUNDING)[..., 0]
        values = posterior.values
        if (step > _LEARNING_STEPS and moved.max() < 0.05) or step == _STEPS - 1:
            break

        for name, effect in effects.items():
            found = posterior.coefficients(shapes[name], common=effect.common)
            if effect.on_rate:
                expected = expected + (priors[name] @ found).reshape(means.shape)
            if name in _USUAL and 0 < step < _LEARNING_STEPS:
                resolved = posterior.resolved(shapes[name], common=effect.common)
                squares = scales[name] * np.sum(found**2)
                scales[name] = min((_BELIEF + squares) / (_BELIEF + resolved), _LARGEST)
        # Short steps keep the linearisation true, and shorter ones later end any see-saw.
        change = np.clip(expected - decays, -1, 1) / (1 + step // 12)
        decays = np.clip(decays + change * curves.measured, -DEEPEST, DEEPEST)
        along = np.sum((decays * forecast)[..., 0]) / np.sum(forecast[..., 0] ** 2 + SLOWEST**2)
        kappa = max(along, LEAST_KAPPA)
    return posterior, decays, moved < 1


def _effects(curves: Curves, overlaps: Floats, folds: Floats) -> dict[str, _Effect]:
    """Each effect at its usual size, for curves that have decayed by so many e-`folds`."""
    gaps = curves.depths[:, None] - curves.depths
    forecast, linear = curves.rates * curves.levels, folds[..., None]

    def over_depths(kernel: Floats, shapes: Floats) -> Floats:
        """The `shapes`, with coefficients that have this correlation between depths."""
        sizes, vectors = np.linalg.eigh(kernel)
        root = (vectors * np.sqrt(np.abs(sizes)))[:, sizes > 1e-4]
        return np.einsum("pk,tpis->tpiks", root, shapes)

    def modes(slowings: tuple[float, ...]) -> Floats:
        """A mode that is slower by the share δ adds (exp(δu) − 1) / δ."""
        return np.expm1(linear * slowings) / slowings / np.sqrt(len(slowings))

    smooth, lasting = (np.exp(-((gaps / reach) ** 2) / 2) for reach in (_RATE_RANGE, _MODE_RANGE))
    same = (np.abs(gaps) < ROUNDING).astype(float)  # a circuit that ran twice has the same modes
    amplified = np.unique(curves.factors[curves.factors > 1])
    at_factor = curves.rates[..., None] * (curves.factors[..., None] == amplified)
    calibration = np.stack([Prior.kappa_std * forecast, _BEND_STD * _bending(folds)], axis=-1)
    effects = {
        "calibration": _Effect(calibration, common=True, on_rate=True),
        "depth": _Effect(over_depths(smooth, linear), common=True, on_rate=True),
        "site": _Effect(over_depths(smooth, linear), common=False, on_rate=True),
        "circuit": _Effect(over_depths(np.eye(len(gaps)), linear), common=True, on_rate=True),
        "layout": _Effect(over_depths(overlaps, linear), common=True, on_rate=True),
        "factor": _Effect(at_factor, common=True, on_rate=True),
        "slow modes": _Effect(over_depths(lasting, modes(_SLOW_MODES)), False, on_rate=False),
        "own modes": _Effect(over_depths(same, modes(_OWN_MODES)), common=False, on_rate=False),
    }
    rows = (len(folds), folds[0].size, -1)
    return {
        name: effect._replace(shapes=_USUAL.get(name, 1.0) * effect.shapes.reshape(rows))
        for name, effect in effects.items()
    }


def _bending(folds: Floats) -> Floats:
    """u²/2 at first. Modes whose rates have a gamma distribution level off like this."""
    return (folds - np.log1p(_SATURATION * folds) / _SATURATION) / _SATURATION
