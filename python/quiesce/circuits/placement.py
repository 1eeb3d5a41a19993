"""Putting a circuit on a layout without changing its structure."""

from collections.abc import Sequence
from math import pi

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit, transpile

from quiesce.circuits.layered import Kind, Layered, Mark, Rows, new_rows
from quiesce.circuits.structure import blank
from quiesce.circuits.workarounds import translated_by_block
from quiesce.device import Device
from quiesce.errors import InputError

SYMMETRIC_GATES = frozenset({"cz", "rzz", "rxx", "ryy", "swap", "iswap", "cp"})

# A one-way gate on (a, b) equals the gate on (b, a) between one-qubit gates, up to a phase.
# Each of those is rz(first) sx rz(last): before on a, before on b, after on a, after on b.
_HADAMARD = (pi / 2, pi / 2)
_TURNS = {
    Kind.CX: (_HADAMARD, _HADAMARD, _HADAMARD, _HADAMARD),
    Kind.ECR: ((pi / 2, -pi / 2), (-pi / 2, pi / 2), _HADAMARD, _HADAMARD),
}


def oriented(circuit: QuantumCircuit | Layered, layout: Sequence[int], device: Device) -> Layered:
    """The circuit, still on wires, with one-way gates turned to suit `layout`.

    Turning a `cx` or an `ecr` costs two `sx` on each qubit.
    """
    layered = Layered.of(circuit)
    if not device.one_way_gates:
        return layered
    numbers, places = layered.places
    wrong = [
        name in device.one_way_gates and not device.offers(name, tuple(int(layout[w]) for w in at))
        for name, at in places
    ]
    if not any(wrong):
        return layered
    for (name, _), turns in zip(places, wrong, strict=True):
        if turns and name not in (*SYMMETRIC_GATES, "cx", "ecr"):
            raise InputError(
                f"The one-way gate {name!r} cannot be turned round. "
                "Transpile the circuit for the device, and use a method that keeps its layout."
            )
    rows = layered.rows.copy()
    backward = np.array(wrong)[numbers]
    rows["a"][backward], rows["b"][backward] = rows["b"][backward], rows["a"][backward]
    for kind, around in _TURNS.items():
        # The gate's first wire is now the row's second.
        pulses = [turn(1 - step % 2, *angles) for step, angles in enumerate(around)]
        chosen = backward & (rows["kind"] == kind)
        sizes = np.where(chosen, 1 + sum(map(len, pulses)), 1)
        rows = surround(rows, chosen, np.concatenate(pulses[:2]), np.concatenate(pulses[2:]))
        backward = backward.repeat(sizes)
    return rewritten(layered.with_rows(rows), device)


def orient(circuit: QuantumCircuit, layout: Sequence[int], device: Device) -> QuantumCircuit:
    """`oriented`, for a circuit that goes back to Qiskit."""
    return oriented(circuit, layout, device).circuit if device.one_way_gates else circuit


def turn(wire: int, first: float, last: float) -> Rows:
    """rz(first) sx rz(last)."""
    return new_rows([Kind.RZ, Kind.SX, Kind.RZ], wire, -1, [first, 0.0, last])


def surround(rows: Rows, chosen: NDArray[np.bool_], before: Rows, after: Rows) -> Rows:
    """Put one-qubit rows round each chosen gate. Their wire 0 is its first, and 1 its second."""
    gates = rows[chosen]
    added = np.tile(np.concatenate([before, after]), (len(gates), 1))
    added["a"] = np.where(added["a"], gates["b"][:, None], gates["a"][:, None])
    added["mark"] = Mark.ADDED
    places = np.flatnonzero(chosen)[:, None] + (np.arange(added.shape[1]) >= len(before))
    return np.insert(rows, places.ravel(), added.ravel())


def rewritten(layered: Layered, device: Device) -> Layered:
    """The circuit, translated if it has a one-qubit gate of ours that the device lacks."""
    if device.target is None or _is_native(layered, device):
        return layered
    target = device.uncoupled_target
    written = Layered.of(transpile(layered.circuit, target=target, optimization_level=0))
    if _is_native(written, device):
        return written
    return Layered.of(translated_by_block(written.circuit, target))


def _is_native(layered: Layered, device: Device) -> bool:
    present = np.flatnonzero(np.bincount(layered.rows["kind"], minlength=1)[: Kind.Y])
    return all(layered.names[kind] in device.gates for kind in present)


def in_device_gates(operations: list, device: Device) -> list:
    """A sequence of one-qubit gates, rewritten where the device lacks any of them."""
    # A device read from a saved run has no instruction set to rewrite into.
    if device.target is None or all(operation.name in device.gates for operation in operations):
        return operations
    piece = QuantumCircuit(1)
    for operation in operations:
        piece.append(operation, [0])
    piece = transpile(piece, target=device.uncoupled_target, optimization_level=1)
    return [instruction.operation for instruction in piece.data]


def spread(circuit: QuantumCircuit | Layered, layout: Sequence[int], width: int) -> QuantumCircuit:
    """The circuit at the device's width, with wire `k` on qubit `layout[k]`."""
    layered = Layered.of(circuit)
    return layered.write(blank(layered, width), layout)


def place(
    circuit: QuantumCircuit | Layered, layout: Sequence[int], device: Device
) -> QuantumCircuit:
    """The circuit as the device would run it on `layout`."""
    return spread(oriented(circuit, layout, device), layout, device.num_qubits)
