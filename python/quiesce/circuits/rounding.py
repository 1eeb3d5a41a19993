"""Keeping Qiskit's transpiler from rounding angles.

From level 2 on, it drops a rotation by less than about 10⁻⁴, and replaces a two-qubit block by a
simpler one that is as near. It does the latter to a `unitary` gate at every level. Once, that is
harmless. But a weak coupling is lost altogether if it is rounded away in each of 5,000 steps.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction
from qiskit.converters import circuit_to_dag, dag_to_circuit
from qiskit.dagcircuit import DAGCircuit
from qiskit.quantum_info import Operator
from qiskit.synthesis import TwoQubitWeylDecomposition
from qiskit.transpiler import TransformationPass
from qiskit.transpiler.passes import ConsolidateBlocks

from quiesce.circuits import nested
from quiesce.circuits.commutation import Elementary
from quiesce.circuits.layered import Kind, Layered
from quiesce.circuits.paulis import TOLERANCE, Floats
from quiesce.circuits.synthesis import write_rotations
from quiesce.terms import X, Y, Z

# Radians, over the whole circuit. No Pauli term's value can shift by more than they do.
NEGLIGIBLE = 2e-4
_REACH = 2e-4  # radians; Qiskit's widest rounding is by 1.3e-4
_YY = np.fliplr(np.diag([-1, 1, 1, -1]))


def would_be_rounded(circuit: QuantumCircuit) -> bool:
    """Whether levels 2 and 3 may round the circuit's angles by more than is negligible."""
    elementary = Elementary.of(circuit)
    layered = elementary.layered if elementary else Layered.of(circuit)
    merged = ConsolidateBlocks(force_consolidate=True)(layered.circuit)
    matrices = [item.matrix for item in Layered.of(merged).extras if _is_matrix(item)]
    rounding = _of_blocks(np.reshape(matrices, (-1, 4, 4))).sum() + _of_angles(_angles(layered))
    if elementary:
        rounding += _of_angles(_commuting_sums(elementary))
    return bool(rounding > NEGLIGIBLE)


class MergeBlocksExactly(TransformationPass):
    """Merge each two-qubit block, as level 2 would, into gates that level 1 translates exactly."""

    def run(self, dag: DAGCircuit) -> DAGCircuit:
        merged = ConsolidateBlocks(force_consolidate=True)(dag_to_circuit(dag))
        return circuit_to_dag(nested.rewrite(merged, _write_exactly))


def written_out(matrix: NDArray[np.complex128]) -> QuantumCircuit | None:
    """A two-qubit unitary in at most three `cx`, or None if Qiskit would not round it."""
    if not _of_blocks(matrix[None]).any():
        return None
    # U = K₁ exp(i(a XX + b YY + c ZZ)) K₂, where each K acts on the qubits one by one.
    weyl = TwoQubitWeylDecomposition(matrix, fidelity=None)
    angles = {5 * X: -2 * weyl.a, 5 * Y: -2 * weyl.b, 5 * Z: -2 * weyl.c}
    piece = QuantumCircuit(2)
    piece.unitary(weyl.K2r, [0])
    piece.unitary(weyl.K2l, [1])
    write_rotations(piece, {axis: t for axis, t in angles.items() if abs(t) > TOLERANCE})
    piece.unitary(weyl.K1r, [0])
    piece.unitary(weyl.K1l, [1])
    # A controlled gate shows its base's phase.
    piece.global_phase = np.angle(np.vdot(Operator(piece).data, matrix))
    return piece


def _is_matrix(item: CircuitInstruction) -> bool:
    return item.name == "unitary" and len(item.qubits) == 2


def _write_exactly(built: QuantumCircuit, item: CircuitInstruction) -> None:
    piece = written_out(item.matrix) if _is_matrix(item) else None
    if piece is None:
        nested.keep(built, item)
    else:
        built.compose(piece, item.qubits, inplace=True)


def _of_blocks(matrices: NDArray[np.complex128]) -> Floats:
    """The angle by which each two-qubit unitary may be rounded.

    U (YY) Uᵀ (YY) has the eigenvalues exp(2i(±a ± b ± c)). Each of the simpler gates has two of
    them equal, so a block is at risk where two are nearly so.
    """
    eigenvalues = np.linalg.eigvals(matrices @ _YY @ matrices.mT @ _YY)
    gaps = abs(eigenvalues[:, :, None] - eigenvalues[:, None, :])
    return _within_reach(gaps / 2).max(axis=(1, 2))


def _of_angles(angles: Floats) -> float:
    """The sum of what may be rounded off these angles.

    Translation adds multiples of π/4 to them, and may then find next to nothing left.
    """
    return float(_within_reach(abs(np.sin(4 * angles)) / 4).sum())


def _within_reach(distances: Floats) -> Floats:
    return np.where((distances > TOLERANCE) & (distances < _REACH), distances, 0.0)


def _angles(layered: Layered) -> Floats:
    """The angles of each row, of which a gate has at most four. Unbound ones count as zero."""
    of_extras = np.zeros((len(layered.extras) + 1, 4))
    for own, item in zip(of_extras, layered.extras, strict=False):
        if item.is_standard_gate():
            own[: len(item.params)] = [t if isinstance(t, float) else 0.0 for t in item.params]
    angles = of_extras[layered.rows["extra"]]
    turning = layered.rows["kind"] <= Kind.RXX
    angles[turning, 0] = layered.rows["angle"][turning]
    return angles


def _commuting_sums(circuit: Elementary) -> Floats:
    """The total angle of each run of like rotations that nothing but commuting gates keep apart."""
    layered, stages = circuit.layered, circuit.stages
    single = np.flatnonzero(layered.acts & ~layered.pairs)
    single = single[np.lexsort((stages[single], layered.rows["a"][single]))]
    keys = np.array([layered.rows["a"][single], layered.rows["name"][single], stages[single]])
    runs = np.diff(keys, prepend=-1).any(axis=0).cumsum()
    return np.bincount(runs, _angles(layered)[single, 0]).astype(float)[np.bincount(runs) > 1]
