"""Finding the Pauli symmetries of a circuit, and checking those that a user claims."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Gate
from qiskit.circuit.library import UnitaryGate

from quiesce.circuits.exposure import transfer_matrix
from quiesce.circuits.skeleton import TOLERANCE, Floats, Indices, describe_gate, no_twin
from quiesce.circuits.structure import PASSIVE, active_qubits, walk
from quiesce.terms import Terms, Z

# An operator that grows to this many times its own terms, and as many more, is given up on.
_MAX_GROWTH = 64


@dataclass(frozen=True)
class Verdict:
    """What becomes of an operator on its way back through a circuit."""

    value: float  # its ideal value; NaN if it spread into too many terms to follow
    fault: str | None  # the gate from which on it stays spread; None if it is conserved


class _Step(NamedTuple):
    matrix: Floats
    qubits: tuple[int, ...]
    source: int  # the position in the circuit of the instruction that it is part of


def follow(circuit: QuantumCircuit, operators: Sequence[tuple[Terms, Floats]]) -> list[Verdict]:
    """Judge sums of Pauli terms, each given as its terms and their weights, in a bound circuit.

    The one-qubit gates that open the circuit count as the preparation of its state.
    """
    state, steps = _read(circuit)
    terms = np.concatenate([terms for terms, _ in operators])
    weights = np.concatenate([weights for _, weights in operators])
    sizes = np.array([len(weights) for _, weights in operators])
    owners = np.repeat(np.arange(len(operators)), sizes)
    faults = np.full(len(operators), -1)
    given_up = np.zeros(len(operators), dtype=bool)
    for step in reversed(steps):
        local = _local(terms, step.qubits)
        images = step.matrix[:, local]
        if np.count_nonzero(images) == len(local):
            _set_local(terms, step.qubits, np.abs(images).argmax(axis=0))
            weights = weights * images.sum(axis=0)
            continue
        paulis, rows = np.nonzero(images)
        terms, weights, owners = terms[rows], weights[rows] * images[paulis, rows], owners[rows]
        _set_local(terms, step.qubits, paulis)
        terms, weights, owners = _merged(terms, weights, owners)
        counts = np.bincount(owners, minlength=len(operators))
        spread = (counts > sizes) | given_up
        faults = np.where(spread, np.where(faults < 0, step.source, faults), -1)
        given_up |= counts > _MAX_GROWTH * (sizes + 1)
        kept = ~given_up[owners]
        terms, weights, owners = terms[kept], weights[kept], owners[kept]
    products = state[np.arange(circuit.num_qubits), terms].prod(axis=1)
    values = np.bincount(owners, weights * products, minlength=len(operators))
    return [
        Verdict(float(value), None if fault < 0 else describe_gate(circuit, fault))
        for value, fault in zip(np.where(given_up, np.nan, values), faults.tolist(), strict=True)
    ]


def find_symmetries(circuit: QuantumCircuit) -> Terms:
    """Light generators of the Pauli terms that stay single terms, of value ±1, at every gate."""
    terms = (Z * np.eye(circuit.num_qubits, dtype=np.uint8))[active_qubits(circuit)]
    for matrix, qubits, _ in _steps(circuit):
        # Those Paulis that the gate keeps single form a group. The others must be paired off.
        kept = np.flatnonzero(np.count_nonzero(matrix, axis=1) == 1)
        cosets = (_local(terms, qubits)[:, None] ^ kept).min(axis=1)
        while cosets.any():
            pivot = cosets.argmax()
            paired = cosets >> (int(cosets[pivot]).bit_length() - 1) > 0
            terms[paired] ^= terms[pivot]
            cosets[paired] ^= cosets[pivot]
            terms, cosets = np.delete(terms, pivot, axis=0), np.delete(cosets, pivot)
        if not len(terms):
            break
        _set_local(terms, qubits, np.abs(matrix).argmax(axis=1)[_local(terms, qubits)])
    return _lightened(terms)


def _lightened(terms: Terms) -> Terms:
    """Other generators of the same group, on as few qubits as multiplying pairs can make them."""
    improved = True
    while improved:
        improved = False
        for row in range(len(terms)):
            products = terms ^ terms[row]
            lighter = np.count_nonzero(products, axis=1) < np.count_nonzero(terms, axis=1)
            lighter[row] = False
            terms[lighter] = products[lighter]
            improved |= bool(lighter.any())
    return terms


def _read(circuit: QuantumCircuit) -> tuple[Floats, list[_Step]]:
    """Each qubit's values of I, X, Y and Z after its opening gates, and the steps that follow."""
    state = np.tile([1.0, 0.0, 0.0, 1.0], (circuit.num_qubits, 1))
    joined: set[int] = set()
    steps = []
    for step in _steps(circuit):
        if len(step.qubits) == 1 and step.qubits[0] not in joined:
            state[step.qubits[0]] = state[step.qubits[0]] @ step.matrix
        else:
            joined.update(step.qubits)
            steps.append(step)
    return state, steps


def _steps(circuit: QuantumCircuit) -> Iterator[_Step]:
    """The circuit as transfer matrices on one or two qubits."""
    matrices: dict[Any, Floats] = {}
    touched: set[int] = set()
    index = {qubit: number for number, qubit in enumerate(circuit.qubits)}
    for source, instruction in enumerate(circuit.data):
        for part, qubits in _parts(instruction, tuple(index[q] for q in instruction.qubits)):
            if part.name == "reset" and qubits[0] not in touched:
                continue
            if not isinstance(part.operation, Gate):
                raise no_twin(part)
            touched.update(qubits)
            key = (part.name, *part.params) if part.is_standard_gate() else len(matrices)
            if key not in matrices:
                matrices[key] = transfer_matrix(part.operation.to_matrix())
                matrices[key][np.abs(matrices[key]) < TOLERANCE] = 0
            yield _Step(matrices[key], qubits, source)


def _parts(
    gate: CircuitInstruction, qubits: tuple[int, ...]
) -> Iterator[tuple[CircuitInstruction, tuple[int, ...]]]:
    if gate.name in PASSIVE:
        return
    small = len(qubits) < 3 and (gate.is_standard_gate() or isinstance(gate.operation, UnitaryGate))
    if small or gate.name == "reset":
        yield gate, qubits
    elif gate.is_control_flow() or getattr(gate.operation, "definition", None) is None:
        raise no_twin(gate)
    else:
        for part, inner in walk(gate.operation.definition, qubits):
            yield from _parts(part, inner)


def _local(terms: Terms, qubits: tuple[int, ...]) -> Terms:
    low = terms[:, qubits[0]]
    return low + 4 * terms[:, qubits[1]] if len(qubits) == 2 else low.copy()


def _set_local(terms: Terms, qubits: tuple[int, ...], paulis: Indices) -> None:
    for place, qubit in enumerate(qubits):
        terms[:, qubit] = (paulis >> 2 * place) & 3


def _merged(terms: Terms, weights: Floats, owners: Indices) -> tuple[Terms, Floats, Indices]:
    """Add up each operator's equal terms, and drop those that cancel."""
    rows = np.hstack([terms, owners.astype("u4")[:, None].view("u1")])
    keys = np.ascontiguousarray(rows).view(f"V{rows.shape[1]}").ravel()
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    sums = np.bincount(inverse, weights).astype(float)
    kept = np.abs(sums) > TOLERANCE * np.bincount(inverse, np.abs(weights))
    return terms[first[kept]], sums[kept], owners[first[kept]]
