"""Following Pauli symmetries through a circuit: to find them, or to check those that a user claims.

A circuit through which none can be followed is refused here.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Qubit
from qiskit.circuit.library import UnitaryGate

from quiesce._core import pauli as kernel
from quiesce.circuits.layered import Kind, Layered, extend
from quiesce.circuits.paulis import Floats, Transfers
from quiesce.circuits.structure import PASSIVE, active_qubits, is_dynamic
from quiesce.errors import NotApplicableError
from quiesce.terms import Terms, Z


@dataclass(frozen=True)
class Verdict:
    """What becomes of an operator on its way back through a circuit."""

    value: float  # its ideal value; NaN if it spread into too many terms to follow
    fault: str | None  # the gate from which on it stays spread; None if it is conserved


def follow(circuit: QuantumCircuit, operators: Sequence[tuple[Terms, Floats]]) -> list[Verdict]:
    """Judge sums of Pauli terms, each given as its terms and their weights, in a bound circuit.

    The one-qubit gates that open the circuit count as the preparation of its state.
    """
    transfers, sources = _read(circuit)
    terms, weights = (np.concatenate(parts) for parts in zip(*operators, strict=True))
    sizes = [len(own) for _, own in operators]
    return [
        Verdict(value, None if row < 0 else describe_gate(circuit, sources[row]))
        for value, row in kernel.follow(transfers, terms, weights.astype(float), sizes)
    ]


def find_symmetries(circuit: QuantumCircuit) -> Terms:
    """Light generators of the Pauli terms that stay single terms, of value ±1, at every gate."""
    terms = (Z * np.eye(circuit.num_qubits, dtype=np.uint8))[active_qubits(circuit)]
    return _lightened(kernel.conserved(_read(circuit)[0], terms).reshape(-1, circuit.num_qubits))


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


def _read(circuit: QuantumCircuit) -> tuple[Transfers, list[int]]:
    """The circuit as gates on one or two qubits, and the instruction that each is part of."""
    parts = [(at, part) for at, item in enumerate(circuit.data) for part in _parts(item)]
    layered = Layered.of(extend(circuit.copy_empty_like(), (part for _, part in parts)))
    transfers = Transfers.of(layered)
    refuse_rows(layered, transfers.offsets < 0)
    return transfers, [at for at, _ in parts]


def _parts(gate: CircuitInstruction) -> Iterator[CircuitInstruction]:
    """The gates on one or two qubits that an instruction is made of."""
    if gate.name in PASSIVE:
        return
    known = gate.is_standard_gate() or isinstance(gate.operation, UnitaryGate)
    if (known and len(gate.qubits) < 3) or gate.name == "reset":
        yield gate
        return
    body = None if gate.is_control_flow() else getattr(gate.operation, "definition", None)
    if body is None:
        raise no_twin(repr(gate.name))
    outer: dict[Qubit, Qubit] = dict(zip(body.qubits, gate.qubits, strict=True))
    for part in body.data:
        yield from _parts(part.replace(qubits=[outer[qubit] for qubit in part.qubits]))


def no_twin(culprit: str) -> NotApplicableError:
    """The refusal of a circuit because of the instruction `culprit`."""
    return NotApplicableError(
        f"GUESS cannot follow a symmetry across {culprit}: no change of angles lets a Pauli "
        "term through it with a known value.",
        methods=["zne", "vns"],
    )


def describe_gate(circuit: QuantumCircuit, position: int) -> str:
    """An instruction's name, qubits and position, for a message."""
    gate = circuit.data[position]
    qubits = [circuit.find_bit(qubit).index for qubit in gate.qubits]
    where = f"qubits {qubits}" if len(qubits) < 5 else f"{len(qubits)} qubits"
    return f"{gate.name!r} on {where} (instruction {position})"


def refuse_dynamic(circuit: QuantumCircuit) -> None:
    """Refuse a circuit that measures, resets or branches, except for resets that open it."""
    if not is_dynamic(circuit):
        return
    used: set[Qubit] = set()
    for position, item in enumerate(circuit.data):
        resets = item.name.startswith("reset")
        if (
            item.is_control_flow()
            or item.name.startswith("measure")
            or (resets and item.qubits[0] in used)
        ):
            raise no_twin(describe_gate(circuit, position))
        if not resets and item.name not in PASSIVE:
            used.update(item.qubits)


def refuse_rows(layered: Layered, faulty: NDArray[np.bool_]) -> None:
    """Refuse a circuit because of its first faulty row, or else one that is no gate or reset.

    A reset must come before all gates on its wire.
    """
    rows, gates = layered.rows, layered.acts & (layered.rows["kind"] <= Kind.GATE)
    resets = np.flatnonzero(layered.where(Kind.RESET))
    faulty = faulty & gates | layered.where(Kind.MEASURE, Kind.OPEN, Kind.OTHER)
    if len(resets):
        firsts = np.full(layered.width + 1, len(rows))
        for end in "ab":
            np.minimum.at(firsts, rows[end][gates], np.flatnonzero(gates))
        faulty[resets] = resets > firsts[rows["a"][resets]]
    if faulty.any():
        raise no_twin(repr(layered.names[rows["name"][faulty.argmax()]]))
