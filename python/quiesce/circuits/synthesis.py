"""Resynthesis of the two-qubit blocks that Qiskit's numerical synthesis cannot take.

A *block* is a run of gates on one pair of qubits. Qiskit cannot merge one that has parameters, and
it may give a Clifford one other angles, which are harder to simulate.

Here each Clifford gate C is moved to the end of its block, by R(P, θ)·C = C·R(C†PC, θ) for a
rotation about a Pauli P. That leaves some rotations and then one Clifford gate. Two-qubit rotations
that commute take three `cx` in all, or two if there are at most two of them. Where the device has
`rzz`, a lone rotation takes one of those.
"""

from __future__ import annotations

from functools import cache
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit
from qiskit.quantum_info import Clifford, Operator
from qiskit.synthesis import synth_clifford_bm

from quiesce.circuits.commutation import Elementary
from quiesce.circuits.layered import Kind, Layered, Rows
from quiesce.circuits.paulis import Floats, unitary
from quiesce.terms import CLASH, X, Y, Z

# The Pauli about which each gate turns, as an index: its first qubit's letter is the low digit.
_AXES = {
    "rx": X,
    "ry": Y,
    "rz": Z,
    "p": Z,
    "rxx": 5 * X,
    "ryy": 5 * Y,
    "rzz": 5 * Z,
    "rzx": Z + 4 * X,
}
_COSTS = {"cx": 1, "cy": 1, "cz": 1, "ch": 1, "ecr": 1, "swap": 3, "unitary": 3}
_ROTATIONS = ("rxx", "ryy", "rzz", "rzx", "cp", "crx", "cry", "crz", "cs", "csdg", "csx")
_SWAP = np.arange(16).reshape(4, 4).T.ravel()
_SWAP_STATES = [0, 2, 1, 3]
_IDENTITY = np.eye(16)


def costs(layered: Layered, rotation_cost: float = 2) -> Floats:
    """The `cz` gates that each row is worth when it is translated by itself.

    `rotation_cost` is that of a rotation about one two-qubit Pauli: less than 2 if it is an `rzz`.
    """
    known = _COSTS | dict.fromkeys(_ROTATIONS, rotation_cost)
    by_name = np.array([known.get(name, 2) for name in layered.names])
    return by_name[layered.rows["name"]] * layered.pairs


def resynthesised(circuit: Elementary, rotation_cost: float = 2) -> Layered:
    """The same unitary, up to a phase, with each block rewritten where that saves two-qubit gates.

    It is `circuit.layered` itself if no block does.
    """
    layered = circuit.layered
    blocks = circuit.blocks + 1
    rows = layered.rows
    symbolic = np.array([item.is_parameterized() for item in layered.extras] + [False])
    unbound = np.bincount(blocks, (rows["symbol"] != 0) | symbolic[rows["extra"]]) > 0
    clifford = np.bincount(blocks, ~circuit.is_clifford) == 0
    cost = np.bincount(blocks, costs(layered, rotation_cost))
    has_rzz = rotation_cost < 2  # Qiskit then writes every block in `rzz`, even where `cz` would do
    may_shrink = ((unbound | has_rzz) & (cost > rotation_cost)) | (clifford & (cost > 1))
    chosen = np.flatnonzero(may_shrink[blocks])
    if not len(chosen):
        return layered
    chosen = chosen[np.argsort(blocks[chosen], kind="stable")]
    pieces: list[QuantumCircuit] = []
    known: dict[bytes, int] = {}  # each distinct block's place in `pieces`, or -1 if it stays
    found = []
    dropped = np.zeros(len(rows), dtype=bool)
    for own in np.split(chosen, np.flatnonzero(np.diff(blocks[chosen])) + 1):
        block = rows[own]
        wires = rows[own[0]][["a", "b"]].tolist()
        block["a"] = block["a"] != wires[0]
        block["b"] = np.where(block["b"] < 0, -1, 1 - block["a"])
        key = block.tobytes()
        if key not in known:
            piece = _rewritten(layered, block, circuit.is_clifford[own], has_rzz)
            known[key] = -1
            new_cost = np.inf if piece is None else costs(Layered.of(piece), rotation_cost).sum()
            if new_cost < cost[blocks[own[0]]]:
                known[key] = len(pieces)
                pieces.append(piece)
        if known[key] >= 0:
            found.append((known[key], own[0], *wires))
            dropped[own] = True
    if not found:
        return layered
    table = np.array(found)
    return layered.spliced(pieces, table[:, 0], table[:, 1], table[:, 2:], dropped)


def _rewritten(
    layered: Layered, block: Rows, clifford: NDArray[np.bool_], has_rzz: bool
) -> QuantumCircuit | None:
    """A block on wires 0 and 1, as rotations and then a Clifford gate. None if it has other gates.

    `fixed` is the product of the Clifford gates so far, and `frame` its action on the Paulis.
    """
    piece = QuantumCircuit(2)
    fixed = np.eye(4, dtype=complex)
    frame = _IDENTITY
    pending: dict[int, Any] = {}  # two-qubit rotations that commute: the angle about each Pauli
    for row, is_clifford in zip(block, clifford, strict=True):
        gate = layered.operation(row)
        turned = bool(row["a"])
        if is_clifford:
            matrix = gate.to_matrix()
            if len(matrix) == 2:
                matrix = np.kron(np.eye(2), matrix)
            if turned:
                matrix = matrix[np.ix_(_SWAP_STATES, _SWAP_STATES)]
            fixed = matrix @ fixed
            frame = np.rint(unitary(matrix)) @ frame
            continue
        if gate.name not in _AXES:
            return None
        before = frame[_SWAP[_AXES[gate.name]] if turned else _AXES[gate.name]]
        axis = int(np.flatnonzero(before)[0])
        angle = gate.params[0] if before[axis] > 0 else -gate.params[0]
        if not all(_commute(axis, other) for other in pending):
            write_rotations(piece, pending, has_rzz=has_rzz)
        second, first = divmod(axis, 4)
        if first and second:
            pending[axis] = pending[axis] + angle if axis in pending else angle
        else:
            rotate = {X: piece.rx, Y: piece.ry, Z: piece.rz}[first or second]
            rotate(angle, 0 if first else 1)
    write_rotations(piece, pending, has_rzz=has_rzz)
    if not np.array_equal(frame, _IDENTITY):
        piece.compose(synth_clifford_bm(Clifford.from_matrix(fixed)), inplace=True)
    piece.global_phase = 0
    return piece


def _commute(first: int, second: int) -> bool:
    return bool(CLASH[first & 3, second & 3] == CLASH[first >> 2, second >> 2])


def write_rotations(
    piece: QuantumCircuit, pending: dict[int, Any], *, has_rzz: bool = False
) -> None:
    """Append commuting two-qubit rotations, given as the angle about each Pauli, and forget them.

    The first two axes are turned into XX and ZZ. A third is then ±YY.
    """
    if not pending:
        return
    (first, xx), *others = pending.items()
    (second, zz), *third = others or [(0, 0)]
    turns = [_turn(first >> shift & 3, second >> shift & 3) for shift in (0, 2)]
    for wire, (turn, _) in enumerate(turns):
        piece.compose(turn, [wire], inplace=True)
    if has_rzz and not others:
        piece.rxx(xx, 0, 1)
    else:
        piece.cx(0, 1)  # XX is now X on the first wire, ZZ is Z on the second, and YY is −XZ
        piece.rx(xx, 0)
        if others:
            piece.rz(zz, 1)
        if third:
            ((axis, yy),) = third
            piece.cz(0, 1)
            (_, first_turn), (_, second_turn) = turns
            sign = first_turn[Y, axis & 3] * second_turn[Y, axis >> 2]
            piece.rx(-yy if sign > 0 else yy, 0)
            piece.sdg(0)
            piece.cy(0, 1)  # a cz and a cx in one
        else:
            piece.cx(0, 1)
    for wire, (turn, _) in enumerate(turns):
        piece.compose(turn.inverse(), [wire], inplace=True)
    pending.clear()


@cache
def _turn(to_x: int, to_z: int) -> tuple[QuantumCircuit, Floats]:
    """The shortest gate that takes one letter to X and, unless it is I, another to Z."""
    words = (
        word for length in range(4) for word in product(("h", "s", "sdg", "sx", "x"), repeat=length)
    )
    for word in words:
        turn = QuantumCircuit(1)
        for name in word:
            getattr(turn, name)(0)
        matrix = np.rint(unitary(Operator(turn).data))
        if matrix[X, to_x] > 0 and (not to_z or matrix[Z, to_z] > 0):
            return turn, matrix
    raise AssertionError("three such gates make every one-qubit Clifford gate")


def has_clifford_angles(layered: Layered, values: dict) -> bool:
    """Whether `values` would turn a parameterised two-qubit rotation into a Clifford gate."""
    turning = layered.pairs & (layered.rows["symbol"] != 0) & layered.where(Kind.RZZ, Kind.RXX)
    if not turning.any():
        return False
    return bool((abs(np.sin(2 * layered.bound(values).rows["angle"][turning])) < 1e-12).any())
