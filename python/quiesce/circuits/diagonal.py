"""A few gates on coupled wires, after which commuting terms commute qubit by qubit.

The search is in `rust/core/src/pauli/diagonal.rs`, and follows Murairi and Cervia, Physical Review
A 108, 062414.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from qiskit import QuantumCircuit

from quiesce._core.grouping import diagonalise
from quiesce.circuits.layered import Indices, Kind, Layered, Rows, new_rows
from quiesce.terms import Terms

# Each of the search's gates as rows: their kinds and angles.
_ROWS = {
    "h": [(Kind.RZ, np.pi / 2), (Kind.SX, 0.0), (Kind.RZ, np.pi / 2)],
    "sx": [(Kind.SX, 0.0)],
    "cx": [(Kind.CX, 0.0)],
}


def diagonalising_circuits(
    groups: Sequence[Terms], width: int, couplers: Indices
) -> list[Layered | None]:
    """A Clifford circuit for each group, or None if it would join wires that no couplers join."""
    found = diagonalise(groups, width, couplers.tolist())
    frame = QuantumCircuit(width)
    return [None if gates is None else Layered(frame, _rows(gates)) for gates in found]


def inverse(circuit: Layered) -> Layered:
    """Of one of those circuits, up to a phase."""
    rows = circuit.rows[::-1].copy()
    rows["angle"] *= -1
    is_pulse = rows["kind"] == Kind.SX
    rows[is_pulse] = new_rows(Kind.RX, rows["a"][is_pulse], angle=-np.pi / 2)
    return circuit.with_rows(rows)


def _rows(gates: list[tuple[str, list[int]]]) -> Rows:
    steps = [
        (kind, wires[0], wires[1] if len(wires) == 2 else -1, angle)
        for name, wires in gates
        for kind, angle in _ROWS[name]
    ]
    return new_rows(*np.reshape(steps, (-1, 4)).T)
