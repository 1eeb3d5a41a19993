"""Calibrations that several pubs of a run need: measured once, and given to them all.

Each pub books its part of the shots, and its record holds all of them, so its error bars count
the calibration as they would its own.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from quiesce.execution.multibackend import MultiBackend
from quiesce.execution.orders import SampleSet, ShotOrder
from quiesce.planning.data import Floats
from quiesce.planning.samples import Shots

if TYPE_CHECKING:
    from quiesce.workflow.rounds import PubRun

Pool = Sequence[Sequence[int]]  # a pub and its pack, for each pub that needs one calibration
Move = Sequence[int]  # a pub and its pack, then the pub and the pack that take its shots


def pool(runs: Sequence[PubRun]) -> list[Pool]:
    """Find the packs with equal keys, and tell each pub how many fits they serve."""
    by_key: dict[object, list[tuple[int, int]]] = defaultdict(list)
    for index, run in enumerate(runs):
        if run.exact:
            continue
        measurements, seen = run.measurements, Counter[object]()
        for pack in np.flatnonzero(measurements.shared).tolist():
            key = tuple(measurements.settings[s].identity for s in measurements.packs[pack])
            seen[key] += 1  # a later round's is a calibration of its own
            by_key[key, seen[key]].append((index, pack))
    pools: list[Pool] = [members for members in by_key.values() if len(members) > 1]
    for members in pools:
        for index, pack in members:
            runs[index].served[pack] = sum(runs[k].estimand.fits for k, _ in members)
    return pools


def measure_once(pools: Sequence[Pool], wanted: Sequence[Floats | None]) -> None:
    """Scale down the shots that pubs want for a shared calibration, in place.

    It gets as many as the neediest pub wants, and each pays in proportion to its own need.
    """
    for members in pools:
        needs = [(wanted[index], pack) for index, pack in members]
        rows = [own[pack] for own, pack in needs if own is not None]
        total = sum(row.sum() for row in rows)
        if total:
            share = max(row.sum() for row in rows) / total
            for row in rows:
                row *= share


def moves(
    pools: Sequence[Pool], orders: Mapping[int, ShotOrder], multibackend: MultiBackend
) -> list[Move]:
    """How to take each calibration in one circuit. Where means come back, its terms must agree."""
    any_terms = len(multibackend.devices) == 1 and not multibackend.offers_exact_values
    found: list[Move] = []
    for members in pools:
        hosts: dict[object, tuple[int, int]] = {}
        for index, pack in members:
            order = orders.get(index)
            if order is None or not order.shots[~order.measurements.shared].any():
                continue
            settings = [order.measurements.settings[s] for s in order.measurements.packs[pack]]
            terms = [] if any_terms else [setting.terms.tobytes() for setting in settings]
            host, place = hosts.setdefault((order.unit, *terms), (index, pack))
            if host != index:
                found.append((index, pack, host, place))
    return found


def move(orders: Mapping[int, ShotOrder], moves: Sequence[Move]) -> None:
    """Put each moved calibration's shots in its host's order, in place."""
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
            for taker in packs.keys() - {giver}:
                matching = dict(zip(packs[giver], packs[taker], strict=True))
                _give(sample_sets[giver], runs[giver], runs[taker], matching)


def _give(measured: SampleSet, giver: PubRun, taker: PubRun, matching: Mapping[int, int]) -> None:
    """`matching` has the taker's setting for each of the giver's that they share."""
    for setting, _, sample in measured.samples:
        if setting not in matching:
            continue
        own = matching[setting]
        given_terms = giver.measurements.settings[setting].terms
        same_terms = np.array_equal(taker.measurements.settings[own].terms, given_terms)
        if same_terms or isinstance(sample, Shots):
            taker.sample_set.absorb(SampleSet([(own, 0, sample)], measured.job_ids))
