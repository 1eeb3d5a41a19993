"""The circuit that a sampler receives for one pack of settings."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from math import pi

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import ParameterVector

from quiesce.circuits.delays import in_dt
from quiesce.circuits.legality import fits_target
from quiesce.circuits.placement import orient, spread
from quiesce.circuits.pulses import TWIRLED_GATES
from quiesce.circuits.structure import walk
from quiesce.device import Device
from quiesce.errors import InputError, LimitError
from quiesce.execution.agenda import CALIBRATION, Setting
from quiesce.execution.costs import Cost, cost
from quiesce.execution.decoupling import decouple
from quiesce.execution.orders import Options, Order
from quiesce.execution.twirling import REGISTER, Template, Templates
from quiesce.planning.data import Floats

MAX_TWO_QUBIT_GATES = 400_000  # the lower of the limits that IBM has published


@dataclass(frozen=True, eq=False)
class Program:
    """A device-wide circuit. Its parameters and its readout bits are its templates', in order."""

    circuit: QuantumCircuit
    names: tuple[str, ...]  # of its parameters
    templates: Sequence[Template]
    cost: Cost
    warnings: Sequence[str]


def program_for(order: Order, pack: int, device: Device, options: Options, offset: int) -> Program:
    """Build a pack's program and check it against the `Target`, once for the life of the plan."""
    if ("program", pack) in order.memo:
        return order.memo["program", pack]
    settings = [order.agenda.settings[index] for index in order.agenda.packs[pack]]
    layouts = [[qubit - offset for qubit in setting.layout] for setting in settings]
    prepared = [
        _prepare(order, *pair, device, options) for pair in zip(settings, layouts, strict=True)
    ]
    templates = [
        source.measuring(setting.basis, flip=options.readout)
        for (source, _, _), setting in zip(prepared, settings, strict=True)
    ]
    circuit = _side_by_side(templates, layouts, device.num_qubits)
    if options.decoupling:
        circuit = decouple(circuit, device, options.decoupling)
    check_against_target(circuit, device)
    names = tuple(parameter.name for parameter in circuit.parameters)
    longest = Cost(
        *map(max, zip(*((c.seconds, c.instructions) for _, c, _ in prepared), strict=True))
    )
    warnings = [warning for _, _, found in prepared for warning in found]
    order.memo["program", pack] = Program(circuit, names, templates, longest, warnings)
    return order.memo["program", pack]


def _prepare(
    order: Order, setting: Setting, layout: list[int], device: Device, options: Options
) -> tuple[Templates, Cost, list[str]]:
    if setting.variant == CALIBRATION:
        circuit = QuantumCircuit(len(layout))
        return Templates(circuit, device, twirling=False), cost(circuit, layout, device), []
    circuit = order.variants[setting.variant].circuit
    # Layouts share a template, unless one-way gates make it depend on them.
    key = ("templates", id(circuit), id(device), tuple(layout) if device.one_way_gates else None)
    if key not in order.memo:
        counts = circuit.count_ops()
        pairs = {n for n in counts if n in device.gates and device.gates[n].qubits.shape[1] == 2}
        if sum(counts[name] for name in pairs) > MAX_TWO_QUBIT_GATES:
            raise LimitError(
                f"A circuit has over {MAX_TWO_QUBIT_GATES:,} two-qubit gates, more than a device "
                "accepts. Shorten it, or use a method that adds no gates."
            )
        untwirled = sorted(pairs - TWIRLED_GATES) if options.twirling else []
        placed = orient(in_dt(circuit, device), layout, device)
        order.memo[key] = (
            Templates(placed, device, twirling=options.twirling),
            cost(circuit, layout, device),
            [
                f"The {name!r} gates were not twirled: quiesce has no twirl for them."
                for name in untwirled
            ],
        )
    return order.memo[key]


def _side_by_side(
    templates: list[Template], layouts: list[list[int]], width: int
) -> QuantumCircuit:
    if len(templates) == 1:
        return spread(templates[0].circuit, layouts[0], width)
    bits = ClassicalRegister(sum(len(template.measured) for template in templates), REGISTER)
    slots = ParameterVector("twirl", sum(len(template.angles) for template in templates))
    circuit = QuantumCircuit(width)
    circuit.add_register(bits)
    bit = slot = 0
    for template, layout in zip(templates, layouts, strict=True):
        piece = template.circuit.assign_parameters(slots[slot : slot + len(template.angles)])
        circuit.compose(piece, layout, bits[bit : bit + len(template.measured)], inplace=True)
        bit, slot = bit + len(template.measured), slot + len(template.angles)
    return circuit


def check_against_target(circuit: QuantumCircuit, device: Device) -> None:
    """Samplers do not all do this: some run whatever they are given."""
    if fits_target(circuit, device):
        return
    supported = device.target.instruction_supported
    culprits = (
        f"{instruction.name!r} on qubits {list(qubits)}"
        for instruction, qubits in walk(circuit)
        if instruction.name not in ("barrier", "store") and not supported(instruction.name, qubits)
    )
    raise InputError(
        f"{device.name} does not offer {next(culprits, 'the control flow in this circuit')}, so "
        "nothing was submitted. Remove it, or choose a device that has it."
    )


def check_rzz_angles(template: Template, angles: Floats) -> None:
    rzz = angles[list(template.rzz_slots)]
    illegal = (rzz < 0) | (rzz > pi / 2 + 1e-12)
    if illegal.any():
        raise InputError(
            f"A parameter value makes an rzz angle {rzz[np.argmax(illegal)]:.4g}, outside the "
            "device's range of 0 to π/2. Bind the values first, or pass the circuit untranspiled."
        )
