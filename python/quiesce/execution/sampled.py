"""Any `BaseSamplerV2` as a back end: rows of angles in, shots out."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from math import ceil, sqrt
from operator import itemgetter

import numpy as np
from numpy.typing import NDArray
from qiskit.primitives.containers.bindings_array import BindingsArray
from qiskit.primitives.containers.sampler_pub import SamplerPub

from quiesce.device import Device
from quiesce.execution.billing import JOB_OVERHEAD
from quiesce.execution.control import Control
from quiesce.execution.jobs import Submission, is_paid, run_jobs
from quiesce.execution.limits import Loads, check_unit, job_count
from quiesce.execution.measurements import CALIBRATION
from quiesce.execution.orders import Backend, Options, SampleSet, ShotOrder
from quiesce.execution.programs import REGISTER, Programs
from quiesce.execution.providers import Provider
from quiesce.execution.twirling import Template
from quiesce.planning.samples import Shots
from quiesce.storage.journal import Journal

# IBM's limits on one job, the second with room for the error of our estimate.
JOB_SHOTS = 10_000_000
_JOB_INSTRUCTIONS = 20_000_000
# Ours, since a job is built and sent as a whole.
_JOB_ANGLES = 4_000_000
_JOB_ROWS = 400_000  # in its circuits, unless one alone has more
_MAX_ROW_SHOTS = 100_000
_INJECTED_ROW_SHOTS, _MOST_INJECTED_ROWS = 32, 100_000
_TWIRLS_PER_PACK = 24  # at least, on average
_BILLED_UNITS_PER_PACK = 2  # where each circuit is billed: the fewest that show the twirls' spread
_STEPS_PER_PACK = 8  # without twirls, rows only serve to share shots out


@dataclass(frozen=True, eq=False)
class _Piece:
    """The rows of one pack that one job holds."""

    order: int
    pack: int
    rows: NDArray[np.int64]  # for each parameter set


@dataclass
class _AdmissionCache:
    broadcasts: dict[int, float] = field(default_factory=dict)  # by pack


class SampledBackend(Backend):
    """`offset` is the number that the device's first qubit has in layouts."""

    def __init__(
        self,
        provider: Provider,
        device: Device,
        options: Options,
        *,
        offset: int = 0,
        job_shots: int = JOB_SHOTS,
    ) -> None:
        self._provider, self._device, self._options = provider, device, options
        self._offset, self._job_shots = offset, job_shots
        self._programs = Programs(device, options, offset, local=not provider.is_hardware)
        self.takes_any_width = provider.is_hardware
        self.takes_copies = provider.takes_copies
        self._unit_rows = 2 if options.flips else 1  # flips come in opposite pairs

    def unit(self, shots: int, packs: int, *, injected: bool = False) -> int:
        """Rows grow with the root of the shots, so that the spread between twirls keeps falling."""
        per_pack = min(shots, self._job_shots) / packs
        if self._options.twirling:
            row_shots = min(2 * sqrt(shots / packs), per_pack / _TWIRLS_PER_PACK)
        else:
            row_shots = per_pack / (_STEPS_PER_PACK * self._unit_rows if packs > 1 else 1)
        if self._provider.bills_circuits and not injected:
            row_shots = per_pack / self._billed_rows(packs)
            row_shots = min(row_shots, self._provider.most_shots or row_shots)
        if twirls := self._options.twirls:
            row_shots = shots / packs / twirls
        elif injected:  # each row is one draw of the Paulis, and draws differ more than twirls do
            row_shots = min(row_shots, max(_INJECTED_ROW_SHOTS, shots / _MOST_INJECTED_ROWS))
        if pause := self._device.repetition_delays[0]:
            row_shots = min(row_shots, self._provider.job_seconds / pause / 4)
        least = self._provider.least_shots
        most = max(int(min(row_shots, _MAX_ROW_SHOTS)), least)
        fewest = most // 2
        if self._provider.bills_circuits:  # shorter rows would waste fewer shots, but cost more
            fewest = most * 2 // 3
        units = np.arange(most, max(fewest, least - 1), -1) * self._unit_rows
        return int(units[np.argmin(shots % units)])

    def _billed_rows(self, packs: int) -> int:
        """The rows of each pack in a round, on average, where each row is billed as a circuit."""
        if packs == 1 and not self._options.twirling:
            return self._unit_rows
        return _BILLED_UNITS_PER_PACK * self._unit_rows

    def billed_circuits(self, shots: int, unit: int) -> int:
        if not self._provider.bills_circuits:
            return 0
        row_shots = unit // self._unit_rows
        repeats = ceil(row_shots / (self._provider.most_shots or row_shots))
        return shots // row_shots * repeats

    def _loads(self, order: ShotOrder, pack: int) -> Loads:
        """The share of a job that one unit of a pack's shots fills, by each limit on a job."""
        program = self._programs.outline(order, pack)
        broadcasts = order.caches.of(_AdmissionCache).broadcasts
        if pack not in broadcasts:
            broadcasts[pack] = 0.0 if program.is_plain else self._admit(order, pack)
        return Loads(
            conditions=self._unit_rows * broadcasts[pack],
            time=order.unit * program.cost.seconds / self._provider.job_seconds,
            shots=1 / max(self._job_shots // order.unit, 1),
            angles=self._unit_rows * program.slots / _JOB_ANGLES,
            instructions=self._unit_rows * program.cost.instructions / _JOB_INSTRUCTIONS,
        )

    def _admit(self, order: ShotOrder, pack: int) -> float:
        templates = self._programs.templates(order, pack)
        return self._provider.admit(self._programs.circuit(order, pack, templates)[0])

    def job_seconds(self, orders: Sequence[ShotOrder]) -> list[float]:
        return [self._job_seconds(orders, job) for job in self._deal_all(orders)]

    def _job_seconds(self, orders: Sequence[ShotOrder], job: list[_Piece]) -> float:
        row_shots = orders[job[0].order].unit // self._unit_rows
        each = (
            self._programs.outline(orders[p.order], p.pack).cost.seconds * p.rows.sum() for p in job
        )
        return JOB_OVERHEAD + row_shots * float(sum(each))

    def check(self, order: ShotOrder) -> None:
        own = range(self._offset, self._offset + self._device.num_qubits)
        self._provider.check_variants(sum(variant.layout[0] in own for variant in order.variants))
        for pack in np.flatnonzero(order.shots.any(axis=1)).tolist():
            check_unit(order.unit, self._loads(order, pack))

    def measure(
        self, orders: Sequence[ShotOrder], journal: Journal, key: str, control: Control
    ) -> list[SampleSet]:
        jobs = self._jobs(orders, journal, key)
        builders = {n: partial(self._submission, orders, job, n) for n, job in jobs.items()}
        outcomes = run_jobs(self._provider, builders, journal, key, control)
        sample_sets = [SampleSet() for _ in orders]
        for job, outcome in zip(jobs.values(), outcomes, strict=True):
            for piece, bits in zip(job, outcome.bits, strict=True):
                order = orders[piece.order]
                warnings = [*self._programs.outline(order, piece.pack).warnings, *outcome.warnings]
                warnings += self._provider.cautions(readout=self._options.readout)
                samples = self._samples(order, piece, bits)
                sample_sets[piece.order].absorb(SampleSet(samples, [outcome.job_id], [], warnings))
        for sample_set in sample_sets:
            if _repeats_itself(sample_set):
                sample_set.warnings.append(
                    "The sampler returned the very same shots more than once, as a seeded "
                    "simulator does, so the error bars are too small. Leave its seed unset."
                )
        return sample_sets

    def _jobs(
        self, orders: Sequence[ShotOrder], journal: Journal, key: str
    ) -> dict[int, list[_Piece]]:
        """The round's jobs by number, written down. Those that are paid for stay as they were."""
        jobs = dict(enumerate(self._deal_all(orders)))
        saved = journal.get(f"{key}/jobs") or {"jobs": {}, "numbers": 0}
        fresh = _to_tree(jobs)
        if saved["numbers"] > len(saved["jobs"]) or not saved["jobs"].items() <= fresh.items():
            jobs = {
                int(number): [_Piece(order, pack, np.array(rows)) for order, pack, rows in job]
                for number, job in saved["jobs"].items()
                if is_paid(journal.get(f"{key}/job {number}"))
            }
            rest = [replace(order, shots=order.shots.copy()) for order in orders]
            for piece in (piece for job in jobs.values() for piece in job):
                order = rest[piece.order]
                order.shots[piece.pack] -= piece.rows // self._unit_rows * order.unit
            jobs.update(enumerate(self._deal_all(rest), saved["numbers"]))
        numbers = max(saved["numbers"], max(jobs, default=-1) + 1)
        if (tree := {"jobs": _to_tree(jobs), "numbers": numbers}) != saved:
            journal.put(f"{key}/jobs", tree)
        return jobs

    def _deal_all(self, orders: Sequence[ShotOrder]) -> list[list[_Piece]]:
        """The jobs of the batches take turns, so that each batch is spread over the round."""
        dealt = [self._deal(orders, batch) for batch in self._batches(orders)]
        turns = [((k + 0.5) / len(jobs), job) for jobs in dealt for k, job in enumerate(jobs)]
        return [job for _, job in sorted(turns, key=itemgetter(0))]

    def _batches(self, orders: Sequence[ShotOrder]) -> Iterator[list[tuple[int, int]]]:
        """The (order, pack)s that share jobs: all with one shot count, unless they are too large.

        They are then split so that the variants of one basis stay together, where they fit.
        """
        by_unit = defaultdict(list)
        for index, order in enumerate(orders):
            bases: Counter[int] = Counter()
            for pack in np.flatnonzero(order.shots.any(axis=1)).tolist():
                variant = order.measurements.settings[order.measurements.packs[pack][0]].variant
                by_unit[order.unit].append((index, bases[variant], pack))
                bases[variant] += 1
        for packs in by_unit.values():
            batch: list[tuple[int, int]] = []
            held = 0
            for index, _, pack in sorted(packs):
                rows = self._programs.outline(orders[index], pack).rows
                if batch and held + rows > _JOB_ROWS:
                    yield sorted(batch)
                    batch, held = [], 0
                batch.append((index, pack))
                held += rows
            yield sorted(batch)

    def _deal(
        self, orders: Sequence[ShotOrder], packs: list[tuple[int, int]]
    ) -> list[list[_Piece]]:
        """Deal rows to jobs like cards, so that drift between jobs falls on all variants alike."""
        unit = orders[packs[0][0]].unit
        units = [orders[index].shots[pack] // unit for index, pack in packs]
        loads = [self._loads(orders[index], pack) for index, pack in packs]
        count = job_count([counts.sum() for counts in units], loads)
        jobs: list[list[_Piece]] = [[] for _ in range(count)]
        dealt = 0
        for (index, pack), counts in zip(packs, units, strict=True):
            bounds = dealt + np.append(0, np.cumsum(counts))
            dealt = bounds[-1]
            for number, job in enumerate(jobs):
                share = np.diff((bounds + count - 1 - number) // count)
                if share.any():
                    job.append(_Piece(index, pack, share * self._unit_rows))
        # Some devices run a job's circuits in order: reversing it evens out a steady drift.
        return [job[::-1] if number % 2 else job for number, job in enumerate(jobs)]

    def _submission(
        self, orders: Sequence[ShotOrder], job: list[_Piece], number: int
    ) -> Submission:
        row_shots = orders[job[0].order].unit // self._unit_rows
        pubs, flips = [], []
        for piece in job:
            order = orders[piece.order]
            templates = self._programs.templates(order, piece.pack)
            circuit, names = self._programs.circuit(order, piece.pack, templates)
            drawn = [
                _draw(template, order, piece, number, member)
                for member, template in enumerate(templates)
            ]
            angles = drawn[0][0] if len(drawn) == 1 else np.hstack([rows for rows, _ in drawn])
            values = BindingsArray({names: angles}, shape=(len(angles),))
            pubs.append(SamplerPub(circuit, values, row_shots, validate=False))
            flips.append(np.hstack([flipped for _, flipped in drawn]))
        return Submission(pubs, row_shots, flips, REGISTER, self._job_seconds(orders, job))

    def _samples(self, order: ShotOrder, piece: _Piece, bits: NDArray[np.uint8]) -> list:
        """Split a pub's (rows, shots, bytes) by setting and by parameter set."""
        settings = order.measurements.packs[piece.pack]
        parts = [bits]
        if len(settings) > 1:
            widths = np.cumsum(
                [len(order.measurements.settings[index].wires) for index in settings]
            )
            unpacked = np.split(np.unpackbits(bits, axis=2, bitorder="little"), widths, axis=2)
            parts = [np.packbits(part, axis=2, bitorder="little") for part in unpacked[:-1]]
        cluster = order.unit if self._options.twirling or self._options.flips else 1
        return [
            (
                setting,
                parameter_set,
                Shots(np.ascontiguousarray(rows).reshape(-1, rows.shape[2]), cluster=cluster),
            )
            for setting, part in zip(settings, parts, strict=True)
            for parameter_set, rows in enumerate(np.split(part, np.cumsum(piece.rows)[:-1]))
            if len(rows)
        ]


def _draw(
    template: Template, order: ShotOrder, piece: _Piece, job: int, member: int
) -> tuple[NDArray, NDArray]:
    angles = np.empty((piece.rows.sum(), len(template)))
    setting = order.measurements.settings[order.measurements.packs[piece.pack][member]]
    injection = (
        None if setting.variant == CALIBRATION else order.variants[setting.variant].injection
    )
    correction = order.correction.on_wires(setting.layout)
    flips = [
        template.draw(
            template.angles(order.bindings[index]),
            order.seed_for(job, piece.pack, member, index),
            rows,
            injection,
            correction,
        )
        for index, rows in enumerate(np.split(angles, np.cumsum(piece.rows)[:-1]))
        if len(rows)
    ]
    return angles, np.concatenate(flips)


def _to_tree(jobs: dict[int, list[_Piece]]) -> dict[str, list]:
    return {str(n): [[p.order, p.pack, p.rows.tolist()] for p in job] for n, job in jobs.items()}


def _repeats_itself(sample_set: SampleSet) -> bool:
    """Whether two jobs gave a setting the same shots, varied enough to rule out chance."""
    seen = set()
    for setting, parameter_set, sample in sample_set.samples:
        if isinstance(sample, Shots):
            start = sample.outcomes[:256]
            key = (setting, parameter_set, start.tobytes())
            if key in seen and np.count_nonzero(np.diff(start, axis=0).any(axis=1)) > 32:
                return True
            seen.add(key)
    return False
