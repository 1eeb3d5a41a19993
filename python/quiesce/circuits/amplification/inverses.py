"""The inverses of the gates that Rust has no rule for, in the device's own gates."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from math import pi
from typing import Any, TypeAlias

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

_Steps: TypeAlias = list[tuple[Gate, Any]]  # gates with their qubits

_OWN_INVERSES = (Kind.RZ, Kind.X, Kind.Y, Kind.Z, Kind.ID, Kind.CZ, Kind.CX, Kind.ECR)
_HIGHEST_ORDER = 8  # of a gate whose inverse is only to be had as a power of it
_REVERSED_BY_Z = (Kind.SX, Kind.RX, Kind.RY, Kind.RXX, Kind.ISWAP)


@dataclass(frozen=True, eq=False)
class Inverses:
    """A *recipe*, a few gates on the wires 0 and 1, for the inverse of each distinct gate.

    `phases` and `gates` have one more entry at the end, for the rows whose recipe is -1.
    """

    layered: Layered  # the circuit, with the recipes' tables too
    of_row: NDArray[np.int64]  # each row's recipe, or -1
    rows: Rows  # of all recipes, end to end
    bounds: NDArray[np.int64]  # where each recipe starts among `rows`, and where the last ends
    phases: list[Any]  # the global phase of each recipe
    gates: NDArray[np.float64]  # how many of each recipe's gates are as wide as the original

    @classmethod
    def of(cls, layered: Layered, device: Device, free: set[str]) -> Inverses:
        """The gates named in `free` have no noise."""
        ruled = list(_OWN_INVERSES)
        if "rz" in free:
            ruled += _REVERSED_BY_Z
        if "x" in device.gates:
            ruled.append(Kind.RZZ)
        rows = layered.rows
        needed = (rows["kind"] <= Kind.GATE) & (rows["a"] >= 0) & ~layered.where(*ruled)
        of_row = np.full(len(rows), -1)
        book = QuantumCircuit(2)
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
    """The inverse of `gate` in the device's gates.

    The best is the gate itself, alone or between two Paulis, which has the same noise and a legal
    angle. Next comes Qiskit's translation of the inverse, and last a power of the gate.
    """
    wires = range(gate.num_qubits)
    paulis: list[tuple[Gate, Gate]] = []
    if "rz" in free or gate.num_qubits > 1:
        paulis.append((RZGate(pi), RZGate(-pi)))
    if gate.num_qubits > 1:
        paulis.append((XGate(), XGate()))
    sandwiches: list[_Steps] = [[(gate, wires)]]
    for before, after in paulis:
        sandwiches.append([(before, [0]), (gate, wires), (after, [0])])
    sandwich = _first_inverse(sandwiches, gate, device)
    if sandwich is not None:
        return sandwich

    translations = []
    for level in (1,) if gate.num_qubits == 1 else (1, 3):
        with suppress(QiskitError):
            steps: _Steps = [(gate.inverse(), wires)]
            translations.append(_translated(steps, gate.num_qubits, device, level))
    if translations:
        return min(translations, key=QuantumCircuit.num_nonlocal_gates)

    powers: list[_Steps] = [[(gate, wires)] * count for count in range(2, _HIGHEST_ORDER)]
    power = _first_inverse(powers, gate, device)
    if power is None:
        raise NotApplicableError(
            f"Cannot fold {gate.name!r}: {device.name} has no gates for its inverse.",
            "Pass your own amplifier.",
            methods=["balanced"],
        )
    return power


def _first_inverse(candidates: list[_Steps], gate: Gate, device: Device) -> QuantumCircuit | None:
    """The first candidate that undoes `gate` and that the device can run."""
    for steps in candidates:
        with suppress(QiskitError):
            phase = _undoes(steps, gate)
            if phase is not None:
                piece = _translated(steps, gate.num_qubits, device, level=0)
                piece.global_phase -= phase
                return piece
    return None


def _translated(steps: _Steps, width: int, device: Device, level: int) -> QuantumCircuit:
    piece = QuantumCircuit(width)
    for operation, qubits in steps:
        piece.append(operation, qubits)
    if piece.count_ops().keys() <= device.gates.keys():
        return piece
    return transpile(piece, target=device.uncoupled_target, optimization_level=level)


def _undoes(steps: _Steps, gate: Gate) -> float | None:
    """The phase that `gate` and then `steps` leave, if they leave nothing else at any angle."""
    trial = QuantumCircuit(gate.num_qubits)
    for operation, qubits in [(gate, trial.qubits), *steps]:
        trial.append(operation, qubits)
    angles = np.sqrt(np.arange(trial.num_parameters) + 2.0) % 1  # no special ones
    matrix = Operator(trial.assign_parameters(angles)).data
    if np.abs(matrix - matrix[0, 0] * np.eye(len(matrix))).max() > 1e-10:
        return None
    return float(np.angle(matrix[0, 0]))
