"""Whether a device can run a circuit as it stands, and small repairs that keep its meaning."""

from collections.abc import Iterable

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Gate
from qiskit.circuit.library import RZGate, XGate
from qiskit.converters import circuit_to_dag
from qiskit.transpiler.passes import GatesInBasis

from quiesce.circuits.layered import Layered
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
