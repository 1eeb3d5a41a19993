"""The inverses of the gates that Rust has no rule for, in the device's own gates."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from math import pi
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Gate
from qiskit.circuit.library import RZGate, XGate
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator

from quiesce.circuits.layered import Kind, Layered, Rows
from quiesce.device import Device
from quiesce.errors import NotApplicableError

_OWN_INVERSES = (Kind.RZ, Kind.X, Kind.Y, Kind.Z, Kind.ID, Kind.CZ, Kind.CX, Kind.ECR)
_HIGHEST_ORDER = 8  # of a gate whose inverse is only to be had as a power of it
_REVERSED_BY_Z = (Kind.SX, Kind.RX, Kind.RY, Kind.RXX, Kind.ISWAP)


@dataclass(frozen=True, eq=False)
class Inverses:
    """Recipes on the wires 0 and 1. The last of each table serves the rows that need none."""

    layered: Layered  # the circuit, with the recipes' tables too
    of_row: NDArray[np.int64]  # each row's recipe, or -1
    rows: Rows
    bounds: NDArray[np.int64]
    phases: list[Any]
    gates: NDArray[np.float64]  # how many of each recipe's gates are as wide as the original

    @classmethod
    def of(cls, layered: Layered, device: Device, free: set[str]) -> Inverses:
        """The gates named in `free` have no noise."""
        ruled = [*_OWN_INVERSES, *_REVERSED_BY_Z * ("rz" in free)]
        ruled += [Kind.RZZ] * ("x" in device.gates)
        rows = layered.rows
        needed = (rows["kind"] <= Kind.GATE) & (rows["a"] >= 0) & ~layered.where(*ruled)
        of_row, book = np.full(len(rows), -1), QuantumCircuit(2)
        of_row[needed], operations = layered.with_rows(rows[needed]).operations()
        pieces = [_inverse(operation, device, free) for operation in operations]
        for piece in pieces:
            book.compose(piece, range(piece.num_qubits), inplace=True, copy=False)
        layered, recipes = layered.adopt(Layered.of(book), [0, 1])
        gates = [
            sum(len(step.qubits) == piece.num_qubits and step.name not in free for step in piece)
            for piece in pieces
        ]
        bounds = np.cumsum([0, *map(len, pieces)])
        phases = [piece.global_phase for piece in pieces]
        return cls(layered, of_row, recipes, bounds, [*phases, 0.0], np.array([*gates, 1.0]))


def _inverse(gate: Gate, device: Device, free: set[str]) -> QuantumCircuit:
    """If it can be, the same pulse between Paulis, which has the same noise and a legal angle."""

    def spelled(*steps: tuple[Gate, Any], level: int = 1) -> QuantumCircuit:
        piece = QuantumCircuit(gate.num_qubits)
        for operation, qubits in steps:
            piece.append(operation, qubits)
        if piece.count_ops().keys() <= device.gates.keys():
            return piece
        return transpile(piece, target=device.uncoupled_target, optimization_level=level)

    both = range(gate.num_qubits)
    paulis = [(RZGate(pi), RZGate(-pi))] * ("rz" in free or gate.num_qubits > 1)
    paulis += [(XGate(), XGate())] * (gate.num_qubits > 1)
    sandwiches = [[(gate, both)], *([(p, [0]), (gate, both), (q, [0])] for p, q in paulis)]
    powers = [[(gate, both)] * count for count in range(2, _HIGHEST_ORDER)]

    def first(candidates: list) -> list[QuantumCircuit]:
        for steps in candidates:
            with suppress(QiskitError):
                if (phase := _undoes(steps, gate)) is not None:
                    piece = spelled(*steps, level=0)
                    piece.global_phase -= phase
                    return [piece]
        return []

    if found := first(sandwiches):
        return found[0]
    for level in (1, 3)[: len(both)]:
        with suppress(QiskitError):
            found.append(spelled((gate.inverse(), both), level=level))
    if not (found := found or first(powers)):
        raise NotApplicableError(
            f"Cannot fold {gate.name!r}: {device.name} has no gates for its inverse.",
            "Pass your own amplifier.",
            methods=["balanced"],
        )
    return min(found, key=QuantumCircuit.num_nonlocal_gates)


def _undoes(steps: list[tuple[Gate, Any]], gate: Gate) -> float | None:
    """The phase that `gate` and then `steps` leave, if they leave nothing else at any angle."""
    trial = QuantumCircuit(gate.num_qubits)
    for operation, qubits in [(gate, trial.qubits), *steps]:
        trial.append(operation, qubits)
    angles = np.sqrt(np.arange(trial.num_parameters) + 2.0) % 1  # no special ones
    matrix = Operator(trial.assign_parameters(angles)).data
    if np.abs(matrix - matrix[0, 0] * np.eye(len(matrix))).max() > 1e-10:
        return None
    return float(np.angle(matrix[0, 0]))
