"""One or several devices as a single back end, their qubits numbered end to end."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from qiskit.transpiler import InstructionProperties, Target

from quiesce.device import Device, GateTable
from quiesce.execution.billing import JOB_OVERHEAD
from quiesce.execution.control import Control
from quiesce.execution.measurements import MeasurementPlan
from quiesce.execution.orders import Backend, SampleSet, ShotOrder
from quiesce.execution.sampled import JOB_SHOTS
from quiesce.storage.journal import Journal


def offsets_of(devices: Sequence[Device]) -> list[int]:
    """The number of each device's first qubit."""
    return np.cumsum([0, *(device.num_qubits for device in devices[:-1])]).tolist()


class MultiBackend(Backend):
    def __init__(
        self,
        devices: Sequence[Device],
        backends: Sequence[Backend],
        job_shots: int = JOB_SHOTS,
        job_overhead: float = JOB_OVERHEAD,
    ) -> None:
        self.job_shots, self.job_overhead = job_shots, job_overhead
        self.devices, self._backends = devices, backends
        self.offsets = offsets_of(devices)
        self.offers_exact_values = all(backend.offers_exact_values for backend in backends)
        self.takes_any_width = all(backend.takes_any_width for backend in backends)
        self.takes_copies = all(backend.takes_copies for backend in backends)

    @cached_property
    def device(self) -> Device:
        """All devices as one. It has a `target` only if they have the same two-qubit gates."""
        return self.devices[0] if len(self.devices) == 1 else _union(self.devices, self.offsets)

    def part_of(self, qubit: int) -> int:
        return int(np.searchsorted(self.offsets, qubit, side="right")) - 1

    def unit(self, shots: int, packs: int, *, injected: bool = False) -> int:
        return max(backend.unit(shots, packs, injected=injected) for backend in self._backends)

    def billed_circuits(self, shots: int, unit: int) -> int:
        each = shots // len(self._backends)
        return sum(backend.billed_circuits(each, unit) for backend in self._backends)

    def _share(self, order: ShotOrder, part: int) -> ShotOrder:
        if len(self._backends) == 1:
            return order
        return replace(order, shots=order.shots * (self.homes(order.measurements) == part)[:, None])

    def homes(self, measurements: MeasurementPlan) -> np.ndarray:
        """The device of each pack."""
        return np.array(
            [self.part_of(measurements.settings[pack[0]].layout[0]) for pack in measurements.packs]
        )

    def job_seconds(self, orders: Sequence[ShotOrder]) -> list[float]:
        return [
            seconds
            for part, backend in enumerate(self._backends)
            for seconds in backend.job_seconds([self._share(order, part) for order in orders])
        ]

    def check(self, order: ShotOrder) -> None:
        for part, backend in enumerate(self._backends):
            backend.check(self._share(order, part))

    def measure(
        self, orders: Sequence[ShotOrder], journal: Journal, key: str, control: Control
    ) -> list[SampleSet]:
        keys = [f"{key}/device {part}" for part in range(len(self._backends))]
        control.sending(keys)

        def on(part: int) -> list[SampleSet]:
            shares = [self._share(order, part) for order in orders]
            try:
                return self._backends[part].measure(shares, journal, keys[part], control)
            finally:
                control.sent(keys[part], waiting=False)

        if len(self._backends) == 1:
            return on(0)
        futures = [_in_background(partial(on, part)) for part in range(len(self._backends))]
        wait(futures)  # for all, so that one device's failure loses nothing of another's
        sample_sets, *others = (future.result() for future in futures)
        for other in others:
            for sample_set, more in zip(sample_sets, other, strict=True):
                sample_set.absorb(more)
        return sample_sets


def _in_background(work: Callable[[], list[SampleSet]]) -> Future:
    """On a daemon thread. A thread pool would keep the program alive until the device answers."""
    future: Future = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future


def _union(devices: Sequence[Device], offsets: Sequence[int]) -> Device:
    gates = {}
    for name in sorted({name for device in devices for name in device.gates}):
        parts = [
            (d.gates[name], o) for d, o in zip(devices, offsets, strict=True) if name in d.gates
        ]
        gates[name] = GateTable(
            qubits=np.concatenate([table.qubits + offset for table, offset in parts]),
            published=np.concatenate([table.published for table, _ in parts]),
            durations=np.concatenate([table.durations for table, _ in parts]),
        )
    factors = [d.layer_factor for d in devices if not np.isnan(d.layer_factor)]
    union = Device(
        name=" + ".join(device.name for device in devices),
        num_qubits=sum(device.num_qubits for device in devices),
        gates=gates,
        t1=np.concatenate([device.t1 for device in devices]),
        t2=np.concatenate([device.t2 for device in devices]),
        starts=tuple(offsets),
        avoided=frozenset(
            tuple(qubit + offset for qubit in place)
            for device, offset in zip(devices, offsets, strict=True)
            for place in device.avoided
        ),
        repetition_delays=tuple(device.repetition_delays[0] for device in devices),
        zz=np.concatenate([device.zz for device in devices]),
        layer_factor=float(np.mean(factors)) if factors else np.nan,
        idle_factor=max(device.idle_factor for device in devices),
        is_hardware=any(device.is_hardware for device in devices),
        dt=float(np.fmax.reduce([device.dt for device in devices])),
    )
    common = set.intersection(*(set(device.target.operation_names) for device in devices))
    if any(table.qubits.shape[1] == 2 and name not in common for name, table in gates.items()):
        return union
    target = Target(num_qubits=union.num_qubits)
    for name in sorted(common):
        operation = devices[0].target.operation_from_name(name)
        if name in gates:
            errors = gates[name].errors
            places = {
                q: InstructionProperties(error=errors[r]) for q, r in gates[name].rows.items()
            }
            target.add_instruction(operation, places, name=name)
        elif isinstance(operation, type):
            target.add_instruction(operation, name=name)
    return replace(union, target=target, gates={n: t for n, t in gates.items() if n in common})
