"""Working out what the jobs in a checkpoint of format 1 hold, and writing it down."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, combinations, count, islice, product, takewhile
from typing import Any

import numpy as np
from numpy.typing import NDArray

from quiesce.checkpoints.format1 import shares
from quiesce.checkpoints.format1.measurements import extended
from quiesce.execution.measurements import MeasurementPlan
from quiesce.storage.journal import Journal
from quiesce.workflow.rounds import PubRun, ShotAllocation, round_to_tree

_TRIES = 400_000  # digests for one job: a few seconds

_Piece = tuple[int, int, int, list[int]]  # order, pack, unit, rows for each parameter set
_Counts = NDArray[np.int64]


class Recall:
    """Called before each round, it adds the entries that format 2 would have had."""

    def __init__(self, journal: Journal, job_shots: int) -> None:
        self._journal, self._job_shots = journal, job_shots
        self._left: dict[int, int] = {}

    def __call__(self, number: int, runs: Sequence[PubRun]) -> None:
        journal, key = self._journal, f"round {number}"
        entries = self.jobs(number, runs)
        if not any(entries):
            return
        active = [i for i, run in enumerate(runs) if run.plan.variants]
        wanted = {}
        for index in active:
            run = runs[index]
            run.adopt(extended(run.measured_measurements if number else MeasurementPlan(), run))
            left = self._left[index] = self._left[index] if number else shares.forecast(run)
            wanted[index] = shares.wanted(run, left)
            self._left[index] -= int(left * run.plan.share) * (run.plan.share < 1)
        if journal.get(key) is None:
            journal.update(self._recovered(key, runs, wanted, entries))

    def jobs(self, number: int, runs: Sequence[PubRun]) -> list[list[dict[str, Any]]]:
        """Each device's jobs of format 1 in a round."""
        parts = range(len(runs[0].multibackend.devices))
        return [self._entries(f"round {number}/device {part}") for part in parts]

    def _entries(self, key: str) -> list[dict[str, Any]]:
        found = (self._journal.get(f"{key}/job {number}") for number in count())
        return list(takewhile(lambda entry: entry and "digest" in entry, found))

    def _recovered(
        self,
        key: str,
        runs: Sequence[PubRun],
        wanted: Mapping[int, Any],
        entries: Sequence[Sequence[dict[str, Any]]],
    ) -> dict[str, Any]:
        # A job names a pub by its place among those that are still taking shots.
        certain = {i for i in wanted if not runs[i].last_rounds}
        likely = [i for i in wanted if i in certain or wanted[i].any()]
        doubtful = [i for i in wanted if i not in certain and runs[i].problem.precision]
        changes = chain.from_iterable(combinations(doubtful, n) for n in range(len(doubtful) + 1))
        attempts = []
        for change in islice(changes, 16):
            members = sorted(set(likely) ^ set(change))
            guess = _Guess(
                [runs[i] for i in members], [wanted[i] for i in members], self._job_shots
            )
            jobs = [guess.jobs(part, own) for part, own in enumerate(entries)]
            attempts.append((sum(job is None for job in chain(*jobs)), members, guess, jobs))
            if not attempts[-1][0]:
                break
        missing, members, guess, jobs = min(attempts, key=lambda attempt: attempt[0])
        paid = [
            entry.get("id") or "with no id"
            for entry, job in zip(chain(*entries), chain(*jobs), strict=True)
            if job is None and ("bits" in entry or entry.get("open"))
        ]
        allocations: list[ShotAllocation | None] = [None] * len(runs)
        number = int(key.split()[1])
        whole = not missing and any(self.jobs(number + 1, runs))
        for index, allocation in zip(members, guess.allocations(jobs, whole=whole), strict=True):
            allocations[index] = allocation
        tree = round_to_tree(runs, allocations)
        if paid:
            tree["warnings"] = [
                "The checkpoint's format does not say which circuits these jobs held, so their "
                f"shots were taken again: {', '.join(paid)}."
            ]
        written = {key: tree}
        places = {
            order: sum(allocation is not None for allocation in allocations[:i])
            for order, i in enumerate(members)
        }
        for part, own in enumerate(jobs):
            dealt = {
                str(number): [[places[order], pack, rows] for order, pack, _, rows in job]
                for number, job in enumerate(own)
                if job
            }
            written[f"{key}/device {part}/jobs"] = {"jobs": dealt, "numbers": len(own)}
        return written


class _Guess:
    """A round as format 1 would order it today, against which the jobs' digests are tried."""

    def __init__(self, runs: Sequence[PubRun], wanted: Sequence[Any], job_shots: int) -> None:
        self.runs, self.wanted = runs, wanted
        self.pair = 1 + runs[0].options.readout if runs else 1
        self.units = [shares.unit(*pair, job_shots) for pair in zip(runs, wanted, strict=True)]

    def _counts(self, order: int, unit: int) -> _Counts:
        """In units, with a calibration's all in the first column."""
        counts = shares.in_units(self.runs[order], self.wanted[order], unit)
        shared = shares.calibrates(self.runs[order])
        counts[shared, 0] = counts[shared].sum(axis=1)
        counts[shared, 1:] = 0
        return counts

    def _homes(self, order: int) -> NDArray[np.intp]:
        measurements, multibackend = self.runs[order].measurements, self.runs[order].multibackend
        return np.array(
            [
                multibackend.part_of(measurements.settings[p[0]].layout[0])
                for p in measurements.packs
            ]
        )

    def jobs(self, part: int, entries: Sequence[dict[str, Any]]) -> list[list[_Piece] | None]:
        """The pieces of each job. The count of jobs followed from limits that have changed."""
        stacks: dict[int, list[tuple[int, int, _Counts]]] = {}
        for order, unit in enumerate(self.units):
            counts = self._counts(order, unit)
            stacks.setdefault(unit, []).extend(
                (order, int(pack), counts[pack])
                for pack in np.flatnonzero(self._homes(order) == part)
            )
        found: list[list[_Piece] | None] = []
        deals: list[tuple[int, int, int]] = []  # unit, count of jobs, next job: those that fit
        for entry in entries:
            size = sum(map(len, _arrays(entry))) // self.pair
            for unit, stack in stacks.items():
                total = sum(int(counts.sum()) for _, _, counts in stack)
                least, most = -(-total // size), total if size == 1 else (total - 1) // (size - 1)
                deals += [(unit, jobs, 0) for jobs in range(max(least, 1), min(most, total) + 1)]
            tried = [(deal, self._dealt(stacks[deal[0]], *deal)) for deal in dict.fromkeys(deals)]
            fits = [(deal, job) for deal, job in tried if _digest(job) == entry["digest"]]
            deals = [(unit, jobs, at + 1) for (unit, jobs, at), _ in fits if at + 1 < jobs]
            found.append(fits[0][1] if fits else self._search(part, entry, found))
        return found

    def _dealt(self, stack: Sequence[tuple], unit: int, jobs: int, number: int) -> list[_Piece]:
        job, dealt = [], 0
        for order, pack, counts in stack:
            bounds = dealt + np.append(0, np.cumsum(counts))
            dealt, share = bounds[-1], np.diff((bounds + jobs - 1 - number) // jobs)
            if share.any():
                job.append((order, pack, unit, (share * self.pair).tolist()))
        return job[::-1] if number % 2 else job

    def _search(self, part: int, entry: dict, earlier: Sequence[Any]) -> list[_Piece] | None:
        """The job's arrays give each piece's rows. Try ways to own them, the likeliest first."""
        totals = [len(array) // self.pair for array in _arrays(entry)]
        if "bits" in entry:
            units = [entry["bits"][0].shape[1] * self.pair]
        else:
            known = [job[0][2] for job in earlier if job]
            near = (u + k * self.pair for n in range(200) for k in (n, -n) for u in self.units)
            units = [unit for unit in dict.fromkeys([*known, *near]) if unit > 0]
        packs = [
            (order, int(pack))
            for order in range(len(self.runs))
            for pack in np.flatnonzero(self._homes(order) == part)
        ]
        spread = {order: self.wanted[order] + 1e-9 for order in range(len(self.runs))}
        for order, weights in spread.items():
            weights[shares.calibrates(self.runs[order]), 1:] = 0
        packs.sort(key=lambda place: -spread[place[0]][place[1]].sum())

        def candidates() -> Iterator[list[_Piece]]:
            for reach in range(4):
                for chosen in combinations(packs, len(totals)):
                    for places in (sorted(chosen), sorted(chosen, reverse=True)):
                        splits = [
                            _splits(total, spread[order][pack], reach, self.pair)
                            for (order, pack), total in zip(places, totals, strict=True)
                        ]
                        for rows in islice(product(*splits), _TRIES // 4):
                            for unit in units:
                                yield [(*p, unit, r) for p, r in zip(places, rows, strict=True)]

        tries = islice(candidates(), _TRIES)
        return next((job for job in tries if _digest(job) == entry["digest"]), None)

    def allocations(
        self, jobs: Sequence[Sequence[Any]], *, whole: bool
    ) -> Iterator[ShotAllocation | None]:
        """Each order: what its jobs hold, and unless that is the `whole`, the rest of the guess."""
        pieces = [piece for own in jobs for job in own if job for piece in job]
        for order, run in enumerate(self.runs):
            own = [piece for piece in pieces if piece[0] == order]
            unit = own[0][2] if own else self.units[order]
            counts, held = self._counts(order, unit), np.zeros_like(run.spent)
            for _, pack, _, rows in own:
                held[pack] += np.array(rows) // self.pair
            if whole:
                counts[np.isin(self._homes(order), [p for p, own in enumerate(jobs) if own])] = 0
            spent, more = shares.in_units(run, self.wanted[order], unit), np.maximum(counts, held)
            for pack in np.flatnonzero((more != self._counts(order, unit)).any(axis=1)):
                spent[pack] = more[pack]
                if shares.calibrates(run)[pack]:
                    spent[pack] = np.diff(np.linspace(0, more[pack, 0], len(spent.T) + 1) // 1)
            yield ShotAllocation(spent * unit, unit) if spent.any() else None


def _arrays(entry: Mapping[str, Any]) -> Sequence[NDArray]:
    return entry["bits"] if "bits" in entry else entry["flips"]


def _splits(total: int, weights: NDArray, reach: int, pair: int) -> list[list[int]]:
    """Ways to share `total` among parameter sets, each within `reach` of its proportion."""
    ideal = total * weights / weights.sum()
    options = [
        range(max(int(np.floor(share)) - reach, 0), int(np.ceil(share)) + reach + 1)
        if weight
        else [0]
        for share, weight in zip(ideal, weights, strict=True)
    ]
    ways = [way for way in islice(product(*options), 4096) if sum(way) == total]
    ways.sort(key=lambda way: np.abs(way - ideal).sum())
    return [[share * pair for share in way] for way in ways]


def _digest(job: list[_Piece]) -> str:
    return hashlib.blake2b(repr(job).encode(), digest_size=16).hexdigest()
