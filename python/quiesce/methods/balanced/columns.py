"""Column generation: growing a pool of layouts until no other would improve its weights."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from quiesce.errors import NotApplicableError
from quiesce.methods.balanced.masters import Master, Solution
from quiesce.methods.common.signed.risk import Risk
from quiesce.methods.common.signed.sites import Indices, Placer
from quiesce.planning.data import Floats

_SEARCHES = 8  # for each sign in a round
_NEW_PER_SIGN = 24
_OVERLAP = 0.6  # new layouts of one round share at most this much of their places
_STALL = 0.02  # the fall of the objective over three rounds at which to stop
_UNMISSED = 0.04  # the rise of the objective that fewer layouts may cost


@dataclass(frozen=True, eq=False)
class Mixture:
    """Layouts and their weights, none of them zero."""

    layouts: Indices
    weights: Floats

    @classmethod
    def of(cls, layouts: Indices, weights: Floats) -> Mixture:
        layouts, rows = np.unique(layouts, axis=0, return_inverse=True)
        weights = np.bincount(rows.ravel(), weights).astype(float)
        used = np.abs(weights) > 1e-9
        return cls(layouts[used], weights[used] / weights[used].sum())


class Columns:
    """Finds the layouts that a master's prices favour, in a sample and by search."""

    def __init__(self, risk: Risk, fitting: Indices) -> None:
        """`fitting` is a layout that is known to fit, for a circuit that is hard to place."""
        self.risk, self.placer = risk, Placer(risk.sites)
        self.rounds = 0
        quiet = self.placer.cheapest(risk.log_noise_table, _SEARCHES, effort=4)
        known = np.unique(np.concatenate([[fitting], quiet, self.placer.sample]), axis=0)
        self.known = known[risk.sites.fits(known)]
        if not len(self.known):
            raise NotApplicableError(
                "No layout of the circuit on working qubits was found.",
                "Pass the circuit before transpilation, so that it can be routed afresh.",
                methods=["zne"],
            )
        self.noise = risk.noise(self.known)

    def start(self) -> Mixture:
        """The least noisy layout alone."""
        return Mixture(self.known[[np.argmin(self.noise)]], np.ones(1))

    def improve(self, master: Master, start: Mixture, max_rounds: int) -> Mixture:
        """Alternate between solving `master` and adding the layouts that its prices favour."""
        layouts, signs = start.layouts, np.sign(start.weights)
        objectives = [np.inf] * 3
        for _ in range(max_rounds):
            self.rounds += 1
            solution = master.solve(layouts, signs)
            best = Mixture.of(layouts, solution.weights)
            if solution.objective > (1 - _STALL) * objectives[-3]:
                break
            objectives.append(solution.objective)
            fresh = [self._favoured(solution, sign, best) for sign in (1, -1)]
            if not any(map(len, fresh)):
                break
            # Layouts that are idle now often return, so the latest stay a little longer.
            kept = solution.weights != 0
            kept[-4 * _NEW_PER_SIGN :] = True
            layouts = np.concatenate([layouts[kept], *fresh])
            signs = np.concatenate([signs[kept], np.repeat([1.0, -1.0], list(map(len, fresh)))])
        return best

    def _favoured(self, solution: Solution, sign: int, current: Mixture) -> Indices:
        """New layouts with the most negative reduced costs under `sign`, and unlike each other."""
        risk = self.risk
        candidates, noise = self.known, self.noise
        if not self.placer.listed:
            # Noise is not a sum over sites, so the search follows its tangent.
            slope = solution.noise_price * np.median(risk.noise(current.layouts))
            table = sign * solution.prices + slope * risk.log_noise_table
            found = self.placer.cheapest(table, _SEARCHES)
            candidates = np.concatenate([found, candidates])
            noise = np.concatenate([risk.noise(found), noise])
        places = risk.sites.locate(candidates)
        prices = solution.prices[np.arange(places.shape[1]), places].sum(axis=1)
        reduced = sign * (prices - solution.level) + solution.noise_price * noise + solution.toll
        order = np.argsort(reduced, kind="stable")
        order = order[reduced[order] < -1e-4 * solution.objective][: 16 * _NEW_PER_SIGN]
        chosen: list[int] = []
        while order.size and len(chosen) < _NEW_PER_SIGN:
            chosen.append(order[0])
            order = order[(places[order] == places[order[0]]).mean(axis=1) <= _OVERLAP]
        return candidates[chosen]


def thin(master: Master, mixture: Mixture, most: int, least_share: float) -> Mixture:
    """Drop the lightest layouts, a few at a time, until the rest are few and heavy enough.

    Every layout costs circuits, so more go for as long as they are hardly missed.
    """
    allowed = np.inf
    while len(mixture.weights) > 1:
        signs, sizes = np.sign(mixture.weights), np.abs(mixture.weights)
        excess = max(len(sizes) - most, int(np.sum(sizes < least_share * sizes.sum())))
        if excess <= 0 and allowed == np.inf:
            allowed = (1 + _UNMISSED) * master.solve(mixture.layouts, signs).objective
        sizes[np.argmax(mixture.weights)] = np.inf  # some weight must stay positive
        dropped = min(excess // 2, len(sizes) // 8) if excess > 0 else len(sizes) // 16
        kept = np.argsort(sizes, kind="stable")[max(1, dropped) :]
        solution = master.solve(mixture.layouts[kept], signs[kept])
        if excess <= 0 and solution.objective > allowed:
            break
        mixture = Mixture.of(mixture.layouts[kept], solution.weights)
    return mixture
