"""The layouts that a choice is made among. No search here depends on the clock or the seed."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from quiesce.circuits.exposure import Exposure
from quiesce.device import Device
from quiesce.errors import InputError, NotApplicableError
from quiesce.layouts import spread
from quiesce.layouts.found import Layouts
from quiesce.layouts.pattern import Pattern
from quiesce.layouts.selection import drop_outliers, truncate
from quiesce.layouts.space import Space
from quiesce.methods.ff.choice import FEWEST_LEVELS, term_shares
from quiesce.methods.ff.rates import coherence_limited, homes_of
from quiesce.planning.data import Floats
from quiesce.planning.plan import Problem
from quiesce.planning.translation import with_waits

_MOST_LISTED = 2048
_SAMPLE = 512
_PERTURBATIONS = 24  # searches under randomly changed rates, for good layouts unlike the best
_SIDE_WORK = 500_000  # for each search that only adds variety
_SYMMETRIES = 4


def all_layouts(problem: Problem, eta: int | None) -> Layouts:
    """Every layout, or the best and a sample of the rest if they would not fit in memory."""
    pools = [spread.candidates(space) for space in _spaces(problem, problem.device)]
    return _checked(_merged(pools), problem.device.name, eta)


def promising(problem: Problem, exposure: Exposure, eta: int | None) -> Layouts:
    """Every layout if they are few; otherwise good ones of several kinds, and a sample.

    `reason` is left empty unless the search for the very best layout stopped early.
    """
    spaces = _spaces(problem, coherence_limited(problem.device))
    pools = [_promising_in(space, problem, exposure) for space in spaces]
    return _checked(_merged(pools), problem.device.name, eta)


def _promising_in(space: Space, problem: Problem, exposure: Exposure) -> Layouts:
    size, exact = space.count(most=_MOST_LISTED, work_limit=10 * _SIDE_WORK)
    if exact and size <= _MOST_LISTED:
        found = space.listing(size + 1)
        if found is not None:
            return found
    by_gates, space = space, with_waits(space, problem.waits)
    best, rng = space.best(), np.random.default_rng(0)
    if not len(best):
        return best
    sizes = term_shares(problem.coefficients)[0]
    others = [_perturbed(space, rng) for _ in range(_PERTURBATIONS)]
    others += [
        _for_cone(space, exposure, size @ exposure.weights, size @ (problem.wire_terms != 0))
        for size in sizes
    ]
    good = np.concatenate(
        [best.layouts, *(s.best(4, work_limit=_SIDE_WORK).layouts for s in others)]
    )
    mirrored = good[:, space.pattern.automorphisms(_SYMMETRIES)].reshape(-1, good.shape[1])
    sample = space.sample(_SAMPLE, work_limit=40 * _SIDE_WORK).layouts
    rows = np.unique(np.concatenate([mirrored, sample]), axis=0)
    costs = by_gates.costs(rows)
    order = np.argsort(costs, kind="stable")[: np.isfinite(costs).sum()]
    return replace(best, layouts=rows[order], costs=costs[order], complete=False)


def _spaces(problem: Problem, device: Device) -> list[Space]:
    """One for each of several devices, so that a circuit in several pieces stays on one."""
    space = Space.of(Pattern.of(problem.translation.layered), device)
    homes = homes_of(np.arange(device.num_qubits), device)
    roomy = np.flatnonzero(np.bincount(homes) >= space.pattern.num_wires)
    if not len(roomy):
        raise InputError(
            f"The circuit uses {space.pattern.num_wires} qubits, more than any one device of "
            f"{device.name} has. Choose a larger device."
        )
    costs = (np.where(homes == home, space.wire_costs, np.inf) for home in roomy)
    return [space.with_costs(space.edge_costs, wire_costs) for wire_costs in costs]


def _merged(pools: list[Layouts]) -> Layouts:
    if len(pools) == 1:
        return pools[0]
    merged = replace(
        pools[0],
        layouts=np.concatenate([pool.layouts for pool in pools]),
        costs=np.concatenate([pool.costs for pool in pools]),
        complete=all(pool.complete for pool in pools),
        reason=next((pool.reason for pool in pools if pool.reason and not pool.complete), ""),
    )
    return merged._take(np.argsort(merged.costs, kind="stable"))


def _perturbed(space: Space, rng: np.random.Generator) -> Space:
    """The layouts, priced with a random factor on each qubit's errors."""
    factors = rng.lognormal(sigma=0.5, size=space.device.num_qubits)
    on_arcs = factors[space.device.arcs].prod(axis=1)
    return space.with_costs(space.edge_costs * on_arcs, space.wire_costs * factors)


def _for_cone(space: Space, exposure: Exposure, weights: Floats, measured: Floats) -> Space:
    """The layouts, priced by one observable's light cone and, less so, by its readout."""
    pattern = space.pattern
    parts = [*map(tuple, pattern.edges.tolist()), *((wire,) for wire in range(pattern.num_wires))]
    index = {part: position for position, part in enumerate(parts)}
    owners = [index[tuple(sorted(wires))] for _, wires in exposure.sites]
    exposed, gates = (np.bincount(owners, each, len(parts)) for each in (weights, exposure.counts))
    # A small price outside the cone keeps the search from wandering among ties.
    cone = space.weighted(exposed / np.maximum(gates, 1) + 0.01)
    if "measure" not in space.device.gates:
        return cone
    readout = 0.5 * np.outer(measured, np.nan_to_num(space.device.rates("measure")))
    return cone.with_costs(cone.edge_costs, cone.wire_costs + readout)


def _checked(found: Layouts, name: str, eta: int | None) -> Layouts:
    """The layouts after the paper's truncation by `eta`, or a refusal if too few differ."""
    if not len(found):
        raise NotApplicableError(
            f"'ff' found no layout on {name} that avoids its dead qubits and couplers.",
            "Choose another device, or transpile the circuit for this one.",
            methods=["zne", "none"],
        )
    if found.costs[-1] <= 0:
        raise NotApplicableError(
            f"{name} reports no error for this circuit's gates, so 'ff' has no noise to "
            "extrapolate along.",
            "Pass calibration=.",
            methods=["zne"],
        )
    cause = f"on {name}, where it has too little room or the error rates are all alike"
    advice = ""
    if eta is not None and levels(found)[-1] >= FEWEST_LEVELS - 1:
        found = found._take(truncate(found.layouts, eta))
        cause, advice = f"that share fewer than eta={eta} qubits", "Raise eta."
    distinct = levels(found)[-1] + 1
    if distinct < FEWEST_LEVELS:
        raise NotApplicableError(
            f"'ff' needs layouts with at least three distinct scores, and this circuit has "
            f"{distinct} {cause}.",
            advice,
            methods=["zne"],
        )
    return found


def levels(found: Layouts) -> NDArray[np.intp]:
    """The rank of each layout's score among the distinct ones, rounding errors aside."""
    return np.cumsum(np.diff(found.costs, prepend=found.costs[0]) > 1e-9 * found.costs)


def far_apart(found: Layouts, count: int, *, spanning: bool) -> NDArray[np.intp]:
    """The rows of up to `count` layouts to probe, by the tightest truncation that leaves so many.

    They are the best of those left, or with `spanning` are spread from the best to the worst.
    """
    rows = np.unique(levels(found), return_index=True)[1]
    usual = drop_outliers(found.scores[rows])
    if len(usual) >= FEWEST_LEVELS:
        rows = rows[usual]
    for eta in range(1, found.layouts.shape[1] + 2):
        kept = truncate(found.layouts[rows], eta)
        if len(kept) >= count:
            break
    last = len(kept) - 1 if spanning else min(count, len(kept)) - 1
    return rows[kept[np.unique(np.linspace(0, last, count).round().astype(np.intp))]]
