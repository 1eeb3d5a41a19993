"""Gates as Pauli transfer matrices: entry (i, j) is Tr[Pᵢ Λ(Pⱼ)] / 2ⁿ.

An index holds one base-4 digit for each qubit, with qubit 0 lowest, as in Qiskit's `PTM`. For a
gate, row P is what P after it was before it.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache, reduce
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from quiesce._core import pauli as kernel
from quiesce.circuits.layered import Kind, Layered, standard_gate

Floats: TypeAlias = NDArray[np.float64]

TOLERANCE = 1e-9  # between entries that count as equal
ROUND_OFF = 1e-14
_PAULIS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


@cache
def paulis(width: int) -> NDArray[np.complex128]:
    """The matrices of all Pauli strings on a few qubits."""
    return reduce(np.kron, [_PAULIS] * width)


def without_round_off(matrices: Floats) -> Floats:
    """Restore the exact zeros and ones on which the sparse engines rely."""
    whole = np.rint(matrices)
    return np.where(abs(matrices - whole) < ROUND_OFF, whole, matrices)


def from_superoperator(matrix: NDArray[np.complex128]) -> Floats:
    """The map that acts as `matrix` on density matrices flattened row by row."""
    width = len(matrix).bit_length() // 2
    basis = paulis(width).reshape(len(matrix), -1)
    return (basis.conj() @ matrix @ basis.T).real / 2**width


def unitary(matrix: NDArray[np.complex128]) -> Floats:
    """The channel of a unitary."""
    both = matrix[:, None, :, None] * matrix.conj()[None, :, None, :]
    return without_round_off(from_superoperator(both.reshape(matrix.size, -1)))


def is_whole(entries: Floats) -> NDArray[np.bool_]:
    """Whether each entry is a whole number, as all those of a Clifford gate are."""
    return abs(entries - np.rint(entries)) < TOLERANCE


@dataclass(frozen=True, eq=False)
class Transfers:
    """The matrix of each row of a circuit, as Rust's walks take them."""

    words: NDArray[np.int64]
    offsets: NDArray[np.int64]  # where in `entries` each row's matrix starts; -1 if it has none
    entries: Floats

    @classmethod
    def of(cls, layered: Layered) -> Transfers:
        """Only bound gates on one or two wires have a matrix, and of those not the opaque."""
        rows = layered.rows
        known = layered.where(*list(Kind)[: Kind.DELAY]) & ~layered.wide & (rows["a"] >= 0)
        known &= rows["symbol"] == 0
        offsets = np.full(len(rows), -1)
        entries = [np.empty(0)]
        size = 0
        for kind in np.flatnonzero(np.bincount(rows["kind"][known])).tolist():
            chosen = known & (rows["kind"] == kind)
            keys = rows["extra" if kind == Kind.GATE else "angle"][chosen]
            keys, numbers = np.unique(keys, return_inverse=True)
            if kind == Kind.GATE:
                gates = map(layered.extras.__getitem__, keys.tolist())
                given = [None if gate.is_parameterized() else gate.matrix for gate in gates]
                found = [np.empty(0) if one is None else unitary(one).ravel() for one in given]
                sizes = np.array([len(one) for one in found])
                flat = np.concatenate(found)
            else:
                waves = np.column_stack([np.ones(len(keys)), np.cos(keys), np.sin(keys)])
                flat = without_round_off(waves @ _harmonics(kind)).ravel()
                sizes = np.full(len(keys), len(flat) // len(keys))
            offsets[chosen] = np.where(sizes > 0, size + sizes.cumsum() - sizes, -1)[numbers]
            entries.append(flat)
            size += len(flat)
        return cls(layered.words, offsets, np.concatenate(entries))

    @property
    def is_clifford(self) -> NDArray[np.bool_]:
        """Whether each row has a matrix that takes Paulis to Paulis."""
        starts, numbers = np.unique(np.append(self.offsets, -1), return_inverse=True)
        whole = np.logical_and.reduceat(is_whole(self.entries), starts[1:])
        return np.append(False, whole)[numbers[:-1]]


@cache
def _harmonics(kind: int) -> Floats:
    """The parts of a standard gate's matrix that go with 1, cos θ and sin θ."""
    gates = (standard_gate(kind, angle) for angle in (0, np.pi / 2, np.pi))
    rest, quarter, half = (unitary(gate.to_matrix()).ravel() for gate in gates)
    return np.array([rest + half, rest - half, 2 * quarter - rest - half]) / 2


def light_cone(pairs: NDArray[np.integer], qubits: Iterable[int]) -> NDArray[np.int64]:
    """The rows of `pairs` that can affect `qubits`. A second qubit of −1 stands for none."""
    observed = list(qubits)
    reached = np.zeros(max([pairs.max(initial=0), *observed]) + 1, dtype=bool)
    reached[observed] = True
    return kernel.light_cone(np.ascontiguousarray(pairs, dtype=np.int64), reached)
