"""The circuits through which GUESS cannot follow a symmetry."""

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit
from qiskit.circuit import Qubit

from quiesce.circuits.layered import Kind, Layered
from quiesce.circuits.structure import PASSIVE, is_dynamic
from quiesce.errors import NotApplicableError


def no_twin(culprit: str) -> NotApplicableError:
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
