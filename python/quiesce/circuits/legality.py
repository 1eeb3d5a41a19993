"""Whether a device can run a circuit as it stands, and small repairs that keep its meaning."""

from collections.abc import Iterable
from math import pi

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Gate
from qiskit.circuit.library import RZGate, XGate
from qiskit.converters import circuit_to_dag
from qiskit.transpiler.passes import GatesInBasis

from quiesce.circuits.layered import Kind, Layered
from quiesce.circuits.placement import in_device_gates
from quiesce.circuits.structure import active_qubits, in_a_row
from quiesce.device import Device


def fits_target(circuit: QuantumCircuit, device: Device) -> bool:
    """Whether the device offers every instruction on the very qubits that it names."""
    check = GatesInBasis(target=device.target)
    check.run(circuit_to_dag(circuit, copy_operations=False))
    if not check.property_set["all_gates_in_basis"]:
        return False
    # A simulator may offer gates on three qubits, which have no place in a layout.
    operations = map(
        device.target.operation_from_name,
        circuit.count_ops().keys() & device.target.operation_names,
    )
    return all(
        op.name in device.gates for op in operations if isinstance(op, Gate) and op.num_qubits
    )


def wake(circuit: QuantumCircuit | Layered, qubits: Iterable[int], device: Device) -> Layered:
    """Give a gate that does nothing to those of `qubits` whose own gates all cancelled."""
    layered = Layered.of(circuit)
    idle = np.setdiff1d(list(qubits), active_qubits(layered))
    if not len(idle):
        return layered
    nothing = in_device_gates([RZGate(0.0)], device) or 2 * in_device_gates([XGate()], device)
    return layered.spliced([in_a_row(nothing)], 0, len(layered), idle[:, None])


def with_legal_rzz(layered: Layered, device: Device) -> Layered:
    """The same unitary, up to a phase, with every known `rzz` angle from 0 to π/2."""
    rows = layered.rows.copy()
    legal = (rows["angle"] >= 0) & (rows["angle"] <= pi / 2)
    at = np.flatnonzero(layered.where(Kind.RZZ) & (rows["symbol"] == 0) & ~legal)
    if "rzz" not in device.gates or not len(at):
        return layered
    turns = np.rint(rows["angle"][at] / pi)
    angles = rows["angle"][at] - turns * pi
    rows["angle"][at] = np.minimum(abs(angles), pi / 2)
    rows["extra"][at] = -1
    # rzz(π) is Z on both qubits, and X on one qubit reverses the rotation.
    odd, back = at[turns % 2 == 1], at[angles < 0]
    pieces = [in_a_row(in_device_gates([gate], device)) for gate in (RZGate(pi), XGate())]
    return layered.with_rows(rows).spliced(
        pieces,
        np.repeat([1, 0, 1], [len(back), 2 * len(odd), len(back)]),
        np.concatenate([back + 1, odd, odd, back]),
        np.concatenate([rows["a"][back], rows["a"][odd], rows["b"][odd], rows["a"][back]])[:, None],
    )
