"""Calibrations that several pubs of a run need: measured once, and given to them all.

Each pub books its part of the shots, and its record holds all of them, so its error bars count
the calibration as they would its own.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from quiesce.execution.orders import SampleSet, ShotOrder
from quiesce.planning.data import Floats
from quiesce.planning.samples import Shots

if TYPE_CHECKING:
    from quiesce.workflow.rounds import PubRun

Pool = Sequence[Sequence[int]]  # a pub and its pack, for each pub that needs one calibration
Move = Sequence[int]  # a pub and its pack, then the pub and the pack that take its shots


def pool(runs: Sequence[PubRun]) -> list[Pool]:
    """Find the packs with equal keys, and tell each pub how many parameter sets they serve."""
    by_key: dict[object, list[tuple[int, int]]] = defaultdict(list)
    for index, run in enumerate(runs):
        seen = Counter[object]()
        for pack in np.flatnonzero(run.measurements.shared & (not run.exact)).tolist():
            key = tuple(
                run.measurements.settings[setting].identity
                for setting in run.measurements.packs[pack]
            )
            seen[key] += 1  # a later round's is a calibration of its own
            by_key[key, seen[key]].append((index, pack))
    pools: list[Pool] = [members for members in by_key.values() if len(members) > 1]
    for members in pools:
        for index, pack in members:
            runs[index].served[pack] = sum(len(runs[other].bindings) for other, _ in members)
    return pools


def measure_once(pools: Sequence[Pool], wanted: Sequence[Floats | None]) -> None:
    """Of pubs that each want what they still lack, take the most, and share the cost."""
    for members in pools:
        rows = [own[pack] for index, pack in members if (own := wanted[index]) is not None]
        if total := sum(row.sum() for row in rows):
            share = max(row.sum() for row in rows) / total
            for row in rows:
                row *= share


def moves(pools: Sequence[Pool], orders: Mapping[int, ShotOrder], *, any_terms: bool) -> list[Move]:
    """How to take each calibration in one circuit. Unless `any_terms`, its terms must agree."""
    found: list[Move] = []
    for members in pools:
        hosts: dict[object, tuple[int, int]] = {}
        for index, pack in members:
            if (order := orders.get(index)) and order.shots[~order.measurements.shared].any():
                settings = [order.measurements.settings[s] for s in order.measurements.packs[pack]]
                terms = [] if any_terms else [setting.terms.tobytes() for setting in settings]
                host = hosts.setdefault((order.unit, *terms), (index, pack))
                found += [(index, pack, *host)] * (host[0] != index)
    return found


def move(orders: Mapping[int, ShotOrder], moves: Sequence[Move]) -> None:
    for index, pack, host, place in moves:
        orders[host].shots[place, 0] += orders[index].shots[pack, 0]
        orders[index].shots[pack] = 0


def hand_round(
    pools: Sequence[Pool], runs: Sequence[PubRun], sample_sets: Mapping[int, SampleSet]
) -> None:
    """Give each pub the others' samples. Means without their shots serve only the same terms."""
    for members in pools:
        packs = {index: runs[index].measurements.packs[pack] for index, pack in members}
        for giver in packs.keys() & sample_sets.keys():
            sample_set = sample_sets[giver]
            for setting, _, sample in (s for s in sample_set.samples if s[0] in packs[giver]):
                terms = runs[giver].measurements.settings[setting].terms
                for taker in packs.keys() - {giver}:
                    own = packs[taker][list(packs[giver]).index(setting)]
                    same = np.array_equal(runs[taker].measurements.settings[own].terms, terms)
                    if same or isinstance(sample, Shots):
                        runs[taker].sample_set.absorb(
                            SampleSet([(own, 0, sample)], sample_set.job_ids)
                        )
