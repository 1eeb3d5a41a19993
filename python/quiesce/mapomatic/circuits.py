"""Between a device-wide circuit and one on its active qubits."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import Any

from qiskit import QuantumCircuit
from qiskit.circuit import Clbit, Qubit

from quiesce.circuits.layered import extend
from quiesce.circuits.placement import spread
from quiesce.circuits.structure import active_qubits, restrict
from quiesce.circuits.validation import validate
from quiesce.device import Device
from quiesce.errors import InputError
from quiesce.layouts.selection import check_layouts

__all__ = ["active_bits", "deflate_circuit", "inflate_circuit"]


def active_bits(input_circ: QuantumCircuit) -> tuple[set[Qubit], set[Clbit]]:
    """The qubits and the classical bits that anything but a barrier or a delay touches."""
    input_circ = validate(input_circ, unrolls=False)
    qubits = {input_circ.qubits[index] for index in active_qubits(input_circ)}
    return qubits, {clbit for item in input_circ.data for clbit in item.clbits}


def deflate_circuit(input_circ: QuantumCircuit) -> QuantumCircuit:
    """The circuit on its active bits alone, in their order.

    A circuit with classical control keeps all its classical registers, which conditions name.
    """
    input_circ = validate(input_circ, unrolls=False)
    narrow = restrict(input_circ, active_qubits(input_circ))
    if narrow.has_control_flow_op() or narrow.num_vars or "store" in narrow.count_ops():
        return narrow
    used = {clbit for item in narrow.data for clbit in item.clbits}
    flat = QuantumCircuit(narrow.num_qubits, len(used), global_phase=narrow.global_phase)
    clbits = dict(zip(filter(used.__contains__, narrow.clbits), flat.clbits, strict=True))
    for stretch in narrow.iter_declared_stretches():
        flat.add_stretch(stretch)
    return extend(flat, (i.replace(clbits=[clbits[bit] for bit in i.clbits]) for i in narrow.data))


def inflate_circuit(
    input_circ: QuantumCircuit, layout: Sequence[int], backend: Any
) -> QuantumCircuit:
    """The circuit with qubit `k` on `layout[k]`, as wide as a backend or a number of qubits."""
    input_circ = validate(input_circ, unrolls=False)
    if not isinstance(layout, Iterable):
        raise InputError(f"The layout must be a list of qubits, not {layout!r}.")
    width = int(backend) if isinstance(backend, Integral) else Device.read(backend).num_qubits
    places = check_layouts([list(layout)[: input_circ.num_qubits]], input_circ.num_qubits, width)
    wide = spread(restrict(input_circ, range(input_circ.num_qubits)), places[0].tolist(), width)
    if not wide.clbits:  # unused ones were dropped
        wide.add_bits(input_circ.clbits)
        for register in input_circ.cregs:
            wide.add_register(register)
    return wide
