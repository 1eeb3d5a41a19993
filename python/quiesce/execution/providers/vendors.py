"""Any `BackendV2`, through its own `run`."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import zip_longest
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit
from qiskit.primitives import BitArray, DataBin, PrimitiveResult, SamplerPubResult
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit.providers import BackendV2

from quiesce.device import Device
from quiesce.errors import InputError
from quiesce.execution.providers import ions
from quiesce.execution.providers.base import BadResultError, Provider, has_failed, is_forgotten
from quiesce.execution.providers.receipts import ID_SEPARATOR, Receipts


@dataclass(frozen=True)
class _Part:
    """One call of the backend's `run`: some rows, as (pub, row), and some of their shots."""

    rows: Sequence[tuple[int, int]]
    shots: range


class VendorProvider(Provider):
    """One of our jobs is as many of the backend's as its limits call for."""

    is_backend = True

    def __init__(self, backend: BackendV2, seed: int | None, options: Mapping[str, Any]) -> None:
        self.sampler = None
        self.backend, self.options = backend, dict(options)
        self._seeds = None if seed is None else np.random.default_rng(seed)
        self._spoilt: set[str] = set()  # jobs that ended well by their status, but without shots
        allowed = getattr(backend.options, "validator", {}).get("shots")
        if isinstance(allowed, tuple):
            self.least_shots, self.most_shots = max(int(allowed[0]), 1), int(allowed[1])
        elif isinstance(most := getattr(backend, "max_shots", None), int) and most > 1:
            self.most_shots = most

    def most_circuits(self, shots: int) -> int | None:
        return self.backend.max_circuits

    def load(self, circuit: QuantumCircuit) -> float:
        """The share of one of the backend's jobs that a circuit fills, by limits on size."""
        return 0.0

    def bound(self, pub: SamplerPub, row: int) -> QuantumCircuit:
        return pub.parameter_values.bind(pub.circuit, (row,))

    def run(self, circuits: list[QuantumCircuit], shots: int, tag: str) -> Any:
        options = {**self.options, "shots": shots, "memory": True}
        if self._seeds is not None and hasattr(self.backend.options, "seed_simulator"):
            options["seed_simulator"] = int(self._seeds.integers(2**31))
        return self.backend.run(circuits, **options)

    def retrieve(self, job_id: str) -> Any:
        find = getattr(self.backend, "retrieve_job", None)
        return find(job_id) if find else None

    def outcomes(self, job: Any, shots: int, widths: Sequence[int]) -> Iterator[NDArray[np.bool_]]:
        """For each circuit of a job, (shots, bits)."""
        for experiment, width in zip_longest(job.result().results, widths):
            yield _shots(experiment, shots, width)

    def columns(self, circuit: QuantumCircuit) -> Sequence[int]:
        """Where each classical bit stands in the backend's outcomes."""
        return range(circuit.num_clbits)

    def _parts(self, pubs: Sequence[SamplerPub], shots: int) -> Iterator[_Part]:
        rows = [(index, row) for index, pub in enumerate(pubs) for row in range(pub.size)]
        loads = [self.load(pub.circuit) for pub in pubs]
        repeats = -(-shots // (self.most_shots or shots))
        for repeat in range(repeats):
            share = range(shots * repeat // repeats, shots * (repeat + 1) // repeats)
            size = self.most_circuits(len(share)) or len(rows)
            start, filled = 0, 0.0
            for end, (index, _) in enumerate(rows):
                if end - start == size or filled + loads[index] > 1:
                    yield _Part(rows[start:end], share)
                    start, filled = end, 0.0
                filled += loads[index]
            yield _Part(rows[start:], share)

    def part_count(self, pubs: Sequence[SamplerPub], shots: int) -> int:
        return sum(1 for _ in self._parts(pubs, shots))

    def submit(self, pubs: Sequence[SamplerPub], shots: int, receipts: Receipts) -> Any:
        parts, jobs = list(self._parts(pubs, shots)), []
        for number, job_id in enumerate(receipts.ids(len(parts))):
            job = job_id and self._retrieved(job_id)
            if job is None or has_failed(job) or job_id in self._spoilt:
                bound = [self.bound(pubs[index], row) for index, row in parts[number].rows]
                create = partial(self.run, bound, len(parts[number].shots))
                job = receipts.send(number, create, self.retrieve)
            jobs.append(job)
        return self._as_one(jobs, parts, pubs, shots)

    def fetch(self, ids: Sequence[Any], pubs: Sequence[SamplerPub], shots: int) -> Any:
        jobs = list(map(self._retrieved, ids))
        if any(job is None for job in jobs):
            return None
        return self._as_one(jobs, list(self._parts(pubs, shots)), pubs, shots)

    def _retrieved(self, job_id: str) -> Any:
        try:
            return self.retrieve(job_id)
        except Exception as error:
            if is_forgotten(error):
                return None
            raise

    def _as_one(
        self, jobs: Sequence[Any], parts: Sequence[_Part], pubs: Sequence[SamplerPub], shots: int
    ) -> _VendorJob:
        return _VendorJob(jobs, partial(self._collect, jobs, parts, pubs, shots), self._spoilt)

    def _collect(
        self, jobs: Sequence[Any], parts: Sequence[_Part], pubs: Sequence[SamplerPub], shots: int
    ) -> PrimitiveResult:
        bits = [np.empty((pub.size, shots, pub.circuit.num_clbits), dtype=bool) for pub in pubs]
        columns = [list(self.columns(pub.circuit)) for pub in pubs]
        for job, part in zip(jobs, parts, strict=True):
            outcomes = self.outcomes(job, len(part.shots), [len(columns[i]) for i, _ in part.rows])
            try:
                for (index, row), read in zip(part.rows, outcomes, strict=True):
                    bits[index][row, part.shots.start : part.shots.stop] = read[:, columns[index]]
            except BadResultError:
                self._spoilt.add(job.job_id())
                raise
        return PrimitiveResult([_by_register(*pair) for pair in zip(pubs, bits, strict=True)])


class StaticProvider(VendorProvider):
    """A vendor whose circuits measure only at their end, and whose gates may be IonQ's own."""

    def __init__(self, backend: BackendV2, seed: int | None, options: Mapping[str, Any]) -> None:
        super().__init__(backend, seed, options)
        self.native = ions.is_native(backend.target)

    def read(self, backend: Any) -> Device:
        return ions.front(self.backend) if self.native else super().read(backend)

    def admit(self, circuit: QuantumCircuit) -> float:
        counts = circuit.count_ops()
        early = counts.get("measure", 0) > circuit.cregs[-1].size  # that register is our readout
        if early or "reset" in counts or circuit.has_control_flow_op():
            raise InputError(
                f"quiesce cannot send {self.backend.name} a circuit that measures, resets or "
                "branches along the way. Use controlled gates on spare qubits instead."
            )
        return 0.0

    def bound(self, pub: SamplerPub, row: int) -> QuantumCircuit:
        circuit = super().bound(pub, row)
        return ions.lowered(circuit, self.backend.target) if self.native else circuit


def _by_register(pub: SamplerPub, bits: NDArray[np.bool_]) -> SamplerPubResult:
    arrays = {
        register.name: BitArray.from_bool_array(
            bits[..., [pub.circuit.find_bit(bit).index for bit in register]], "little"
        )
        for register in pub.circuit.cregs
    }
    return SamplerPubResult(DataBin(**arrays, shape=pub.shape))


def _shots(experiment: Any, shots: int, width: int) -> NDArray[np.bool_]:
    """Vendors write outcomes in hexadecimal or in binary, listed or counted."""
    if experiment is None or not experiment.success:
        raise BadResultError("the backend failed a circuit")
    if memory := getattr(experiment.data, "memory", None):
        outcomes, picks = np.unique(memory, return_inverse=True)
    else:
        counts = getattr(experiment.data, "counts", None) or {}
        outcomes = np.array(list(counts))
        picks = np.repeat(np.arange(len(counts)), _whole(np.array([*counts.values()]), shots))
    if len(picks) != shots:
        raise BadResultError(f"the backend returned {len(picks):,} of {shots:,} shots")
    numbers = [int(o.replace(" ", ""), 16 if o.startswith("0x") else 2) for o in outcomes.tolist()]
    if max(numbers) >> width:
        raise BadResultError(f"the backend returned outcomes of more than {width} bits")
    size = -(-width // 8)
    table = np.frombuffer(b"".join(n.to_bytes(size, "little") for n in numbers), np.uint8)
    bits = np.unpackbits(table.reshape(-1, size), axis=1, count=width, bitorder="little")
    return bits.view(bool)[picks]


def _whole(counts: NDArray, shots: int) -> NDArray[np.int64]:
    """Counts that were rounded from probabilities can miss their sum, by half a shot each."""
    if not 0 < abs(counts.sum() - shots) <= len(counts):
        return counts.astype(np.int64)
    return np.diff(np.rint(np.cumsum(counts) * shots / counts.sum()), prepend=0).astype(np.int64)


class _VendorJob:
    """The backend's jobs as one of a sampler's."""

    def __init__(self, jobs: Sequence[Any], result: Callable, spoilt: set[str]) -> None:
        self._jobs, self.result, self._spoilt = jobs, result, spoilt

    def job_id(self) -> str:
        return ID_SEPARATOR.join(str(job.job_id()) for job in self._jobs)

    def status(self) -> Any:
        failed = any(job.job_id() in self._spoilt or has_failed(job) for job in self._jobs)
        return "ERROR" if failed else self._jobs[-1].status()

    def cancel(self) -> None:
        for job in self._jobs:
            with suppress(Exception):  # it may have ended
                job.cancel()
