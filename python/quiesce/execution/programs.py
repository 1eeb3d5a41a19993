"""The circuit that a sampler receives for one pack of settings."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import CircuitInstruction, Measure, ParameterVector, Qubit

from quiesce.circuits.delays import in_dt
from quiesce.circuits.layered import Kind, Layered, extend
from quiesce.circuits.placement import rewritten
from quiesce.circuits.stretches import resolve_stretches
from quiesce.circuits.structure import blank
from quiesce.device import Device
from quiesce.errors import InputError, LimitError
from quiesce.execution.angles import Expressions
from quiesce.execution.costs import Cost, cost
from quiesce.execution.measurements import CALIBRATION
from quiesce.execution.orders import Options, ShotOrder
from quiesce.execution.twirling import Template

REGISTER = "quiesce_readout"
MAX_TWO_QUBIT_GATES = 5_000_000  # in one circuit, by IBM's job limits
_KEPT_ROWS = 300_000  # of one plan, for a loop's next run; the rest is built anew for each job


@dataclass(frozen=True, eq=False)
class Program:
    """What it takes to run a pack, without the circuit itself, which may be large."""

    rows: int
    slots: int
    cost: Cost
    is_plain: bool  # it has only gates, and delays of our own
    warnings: Sequence[str]


@dataclass
class _ProgramCache:
    """By pack. Only the first packs keep their templates and circuits, up to `_KEPT_ROWS`."""

    programs: dict[int, Program] = field(default_factory=dict)
    templates: dict[int, list[Template]] = field(default_factory=dict)
    circuits: dict[int, tuple[QuantumCircuit, tuple[str, ...]]] = field(default_factory=dict)
    kept_rows: int = 0
    compiled: dict[tuple[int, ...], Expressions] = field(default_factory=dict)  # for `Template.of`


class Programs:
    """`offset` is the number that the device's first qubit has in layouts.

    A `local` sampler is any that is not known to be hardware, and so may run on Aer.
    """

    def __init__(self, device: Device, options: Options, offset: int, *, local: bool) -> None:
        self._device, self._options, self._offset, self._local = device, options, offset, local

    def outline(self, order: ShotOrder, pack: int) -> Program:
        """A pack's sizes and cost. The first call checks it against the `Target`."""
        cache = order.caches.of(_ProgramCache)
        if pack not in cache.programs:
            templates, warnings = self._dress(order, pack)
            placed = list(zip(templates, self._layouts(order, pack), strict=True))
            for template, layout in placed:
                _check(template.layered, layout, self._device)
            costs = [cost(template.layered, layout, self._device) for template, layout in placed]
            rows = np.concatenate(
                [template.layered.rows[["kind", "extra"]] for template in templates]
            )
            is_gate = (rows["kind"] <= Kind.GATE) | (rows["kind"] == Kind.BARRIER)
            is_users_own = rows["extra"] >= 0
            cache.programs[pack] = Program(
                rows=len(rows),
                slots=sum(map(len, templates)),
                cost=Cost(max(c.seconds for c in costs), max(c.instructions for c in costs)),
                is_plain=not (is_users_own & ~is_gate).any(),
                warnings=warnings,
            )
            if cache.kept_rows + len(rows) <= _KEPT_ROWS:
                cache.kept_rows += len(rows)
                cache.templates[pack] = templates
        return cache.programs[pack]

    def templates(self, order: ShotOrder, pack: int) -> list[Template]:
        return order.caches.of(_ProgramCache).templates.get(pack) or self._dress(order, pack)[0]

    def circuit(
        self, order: ShotOrder, pack: int, templates: Sequence[Template]
    ) -> tuple[QuantumCircuit, tuple[str, ...]]:
        """A device-wide circuit with the templates' slots and readouts, and the slots' names."""
        cache = order.caches.of(_ProgramCache)
        if pack in cache.circuits:
            return cache.circuits[pack]
        slots = ParameterVector("twirl", sum(map(len, templates))).params
        bits = ClassicalRegister(sum(len(template.measured) for template in templates), REGISTER)
        # A circuit that uses classical bits is alone in its pack.
        circuit = blank(templates[0].layered, self._device.num_qubits)
        if any(register.name == REGISTER for register in circuit.cregs):
            raise InputError(f"quiesce needs the name {REGISTER!r}. Rename that register.")
        circuit.global_phase = 0
        start, measured = 0, []
        for template, layout in zip(templates, self._layouts(order, pack), strict=True):
            filled = template.filled(slots[start : start + len(template)])
            rewritten(filled, self._device).write(circuit, layout)
            measured += [circuit.qubits[layout[wire]] for wire in template.measured]
            start += len(template)
        circuit.add_register(bits)
        pairs = zip(measured, bits, strict=True)
        extend(circuit, [CircuitInstruction(Measure(), (qubit,), (bit,)) for qubit, bit in pairs])
        if self._local and circuit.has_control_flow_op():
            _read_branch_qubits(circuit, set(measured))
        built = circuit, tuple(f"twirl[{slot}]" for slot in range(start))
        if pack in cache.templates:
            cache.circuits[pack] = built
        return built

    def _layouts(self, order: ShotOrder, pack: int) -> list[list[int]]:
        settings = (order.measurements.settings[index] for index in order.measurements.packs[pack])
        return [[qubit - self._offset for qubit in setting.layout] for setting in settings]

    def _dress(self, order: ShotOrder, pack: int) -> tuple[list[Template], list[str]]:
        templates, warnings = [], []
        compiled = order.caches.of(_ProgramCache).compiled
        twirling, flip = self._options.twirling, self._options.flips
        for index, layout in zip(
            order.measurements.packs[pack], self._layouts(order, pack), strict=True
        ):
            setting = order.measurements.settings[index]
            source = setting if setting.variant == CALIBRATION else order.variants[setting.variant]
            dressed = self._options.dress(source, layout, self._device, setting.basis)
            layered = dressed.layered
            if self._local and layered.frame.num_stretches:  # Aer cannot work them out
                layered = in_dt(resolve_stretches(layered, layout, self._device), self._device)
            templates.append(
                Template.of(layered, setting.basis, twirling=twirling, flip=flip, compiled=compiled)
            )
            warnings += dressed.warnings
        return templates, warnings


def _read_branch_qubits(circuit: QuantumCircuit, measured: set[Qubit]) -> None:
    """Aer drops qubits that reach no measurement, and then fails on a branch that names one."""
    named = (qubit for item in circuit.data if item.is_control_flow() for qubit in item.qubits)
    spare = [qubit for qubit in dict.fromkeys(named) if qubit not in measured]
    if spare:
        unused = ClassicalRegister(len(spare), f"{REGISTER}_unused")
        circuit.add_register(unused)
        circuit.measure(spare, unused)


def _check(layered: Layered, layout: Sequence[int], device: Device) -> None:
    """Refuse a circuit that the device cannot run. Some samplers would run it all the same."""
    if layered.pairs.sum() > MAX_TWO_QUBIT_GATES:
        raise LimitError(
            f"A circuit has over {MAX_TWO_QUBIT_GATES:,} two-qubit gates, more than a device "
            "accepts. Shorten it, or use a method that adds no gates."
        )
    for name, wires in layered.places[1]:
        qubits = tuple(layout[wire] for wire in wires)
        if not _can_run(name, qubits, device):
            raise InputError(
                f"{device.name} does not offer {name!r} on qubits {list(qubits)}, so nothing was "
                "submitted. Remove it, or choose a device that has it."
            )


def _can_run(name: str, qubits: tuple[int, ...], device: Device) -> bool:
    if name in ("barrier", "store"):
        return True
    if name in device.gates:
        return device.offers(name, qubits)
    will_be_rewritten = name in ("rz", "sx", "rx")  # we add these, whatever the device's gates
    return will_be_rewritten or name in device.target.operation_names
