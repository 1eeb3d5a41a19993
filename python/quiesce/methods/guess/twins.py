"""Twins: copies of a translated circuit, with impurities that give Pauli terms the value ±1.

A term walks backward through a Clifford rounding of the circuit. Wherever the circuit would turn it
off that path, the twin takes the rounded gate; everything else stays. A term's path does not
depend on the impurities made for others, so under Pauli noise it decays exactly as it would in a
twin of its own. Terms need separate twins only if no product state suits them all at the start.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, reduce
from itertools import permutations, product
from math import pi

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit
from qiskit.circuit import Gate
from qiskit.circuit.library import RZGate, SXGate, XGate

from quiesce._core import pauli as kernel
from quiesce.circuits.layered import Holder, Indices, Kind, Layered
from quiesce.circuits.paulis import Floats, Transfers, unitary
from quiesce.circuits.placement import in_device_gates
from quiesce.circuits.structure import in_a_row
from quiesce.device import Device
from quiesce.methods.guess.refusals import refuse_rows
from quiesce.terms import Terms, X, Y, Z

_SIGNED = (
    np.diag([1, *signs]) @ np.eye(4)[[0, *order]]
    for order, signs in product(permutations((1, 2, 3)), product((1, -1), repeat=3))
)
# The transfer matrices of the one-qubit Cliffords. The first is the identity.
CLIFFORDS = np.array([matrix for matrix in _SIGNED if np.linalg.det(matrix) > 0])
_NUMBERS = {matrix.astype(np.int8).tobytes(): number for number, matrix in enumerate(CLIFFORDS)}
# From |0⟩ to the +1 eigenstate of a letter: on the way back, the letter becomes Z.
_PREPARATIONS = {letter: next(m for m in CLIFFORDS if m[letter, Z] == 1) for letter in (X, Y)}


@dataclass(frozen=True, eq=False)
class Twin(Holder):
    """A circuit with the two-qubit gates of another, in which some terms have known values."""

    terms: Indices  # the rows of the terms that it serves
    values: Floats  # their ideal values


def derive_twins(
    circuit: QuantumCircuit | Layered, terms: Terms, device: Device, *, limit: int
) -> list[Twin]:
    """At most `limit` twins of a bound, translated circuit. Earlier terms are served first."""
    layered = Layered.of(circuit)
    rows, pairs, width = layered.rows, np.flatnonzero(layered.pairs), layered.width
    real = Transfers.of(layered)
    refuse_rows(layered, real.offsets < 0)
    idle = _switched_off(layered, layered.pairs & ~real.is_clifford)
    stand_ins = Transfers.of(idle)
    refuse_rows(layered, layered.pairs & ~stand_ins.is_clifford)
    stand_ins.offsets[~layered.pairs] = -1
    found = kernel.twins(real, stand_ins, CLIFFORDS.ravel(), terms, min(limit, len(terms)))
    members, rounded, origins, signs, groups, changes = found

    # The steps are two runs of one-qubit gates before each two-qubit gate, then a run on each wire.
    gates, members = np.flatnonzero(real.offsets >= 0), members.astype(np.intp)
    ends = np.column_stack([rows["a"][pairs], rows["b"][pairs], np.full(len(pairs), -1)])
    wires = np.append(ends, np.arange(width))
    pulses = np.bincount(members[rows["kind"][gates] != Kind.RZ], minlength=len(wires))
    # A new run takes the place of the old one's first gate, or else stands just before its end.
    places = np.append(pairs.repeat(3), [len(rows)] * width)
    np.minimum.at(places, members, gates)
    first_runs = np.unique(wires, return_index=True)[1][-width:]

    @cache
    def spelled(key: int) -> QuantumCircuit:
        return in_a_row(in_device_gates(_spelling(key % 24, key // 24), device))

    twins = []
    for number, changed in enumerate(changes.reshape(-1, len(wires))):
        served, cliffords = np.flatnonzero(groups == number), rounded.astype(np.intp)
        bases = origins.reshape(terms.shape)[served].max(axis=0)
        for run, letter in zip(first_runs.tolist(), bases.tolist(), strict=True):
            if letter in _PREPARATIONS:
                changed[run] = True
                cliffords[run] = _number(CLIFFORDS[cliffords[run]] @ _PREPARATIONS[letter])
        touched = np.zeros(len(rows), dtype=bool)
        touched[gates] = changed[members]
        impure = idle.with_rows(np.where(touched, idle.rows, rows))
        runs = np.flatnonzero(changed & (wires >= 0))
        keys, which = np.unique(cliffords[runs] + 24 * pulses[runs], return_inverse=True)
        pieces = [spelled(key) for key in keys.tolist()]
        twin = impure.spliced(
            pieces, which, places[runs], wires[runs, None], touched & ~layered.pairs
        )
        twins.append(Twin(twin, served, signs[served]))
    return twins


def _switched_off(layered: Layered, chosen: NDArray[np.bool_]) -> Layered:
    """With the angles of the chosen standard gates at zero."""
    rows, extras = layered.rows.copy(), list(layered.extras)
    turning = chosen & (rows["kind"] < Kind.GATE)
    rows["angle"][turning], rows["extra"][turning] = 0.0, -1
    others = chosen & ~turning
    distinct, numbers = np.unique(rows["extra"][others], return_inverse=True)
    rows["extra"][others] = len(extras) + numbers
    for gate in map(layered.extras.__getitem__, distinct.tolist()):
        zeros = [0.0] * len(gate.params)
        extras.append(
            gate.replace(gate.operation.base_class(*zeros)) if gate.is_standard_gate() else gate
        )
    return replace(layered, rows=rows, extras=tuple(extras))


def _number(clifford: Floats) -> int:
    return _NUMBERS[clifford.round().astype(np.int8).tobytes()]


def _spelling(clifford: int, pulses: int) -> list[Gate]:
    """A Clifford in `pulses` pulses where it can be, so that the twin keeps their noise."""
    if pulses > 2:
        rest = CLIFFORDS[clifford] @ unitary(SXGate().to_matrix()).T
        return [SXGate(), *_spelling(_number(rest), pulses - 1)]
    return next(_spellings(n)[clifford] for n in range(pulses, 3) if clifford in _spellings(n))


@cache
def _spellings(pulses: int) -> dict[int, list[Gate]]:
    """The shortest way to write each Clifford that has one with this many pulses."""
    turns = [[], [RZGate(pi / 2)], [RZGate(pi)], [RZGate(-pi / 2)]]
    pulse = [[SXGate()], [XGate()]] if pulses == 1 else [[SXGate()]]
    spellings = [
        [gate for part in parts for gate in part]
        for parts in product(turns, *[pulse, turns] * pulses)
    ]
    found: dict[int, list[Gate]] = {}
    for gates in sorted(spellings, key=len):
        matrix = reduce(lambda u, gate: gate.to_matrix() @ u, gates, np.eye(2, dtype=complex))
        found.setdefault(_number(unitary(matrix)), gates)
    return found
