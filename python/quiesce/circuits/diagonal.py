"""A few gates on coupled wires, after which commuting terms commute qubit by qubit.

The search is in `rust/core/src/pauli/diagonal.rs`, and follows Murairi and Cervia, Physical Review
A 108, 062414.
"""

from __future__ import annotations

from collections.abc import Sequence

from qiskit import QuantumCircuit

from quiesce._core.grouping import diagonalise
from quiesce.circuits.layered import Indices
from quiesce.terms import Terms


def diagonalising_circuits(
    groups: Sequence[Terms], width: int, couplers: Indices
) -> list[QuantumCircuit | None]:
    """A Clifford circuit for each group, or None if it would join wires that no couplers join."""
    found = diagonalise(groups, width, couplers.tolist())
    return [None if gates is None else _circuit(gates, width) for gates in found]


def _circuit(gates: list[tuple[str, list[int]]], width: int) -> QuantumCircuit:
    circuit = QuantumCircuit(width)
    for name, wires in gates:
        getattr(circuit, name)(*wires)
    return circuit
