"""Twins: copies of a translated circuit, with impurities that give Pauli terms the value ±1.

A term walks backward through the circuit's Clifford skeleton. Wherever the circuit would turn it
off that path, the twin takes the skeleton's gate; everything else stays. A term's path does not
depend on the impurities made for others, so under Pauli noise it decays exactly as it would in a
twin of its own. Terms need separate twins only if no product state suits them all at the start.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, reduce
from itertools import chain, compress, product
from math import pi

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Gate
from qiskit.circuit.library import RZGate, SXGate, XGate

from quiesce.circuits.exposure import transfer_matrix
from quiesce.circuits.listing import bare
from quiesce.circuits.placement import in_device_gates
from quiesce.circuits.skeleton import (
    CLIFFORDS,
    TOLERANCE,
    Floats,
    Indices,
    Skeleton,
    read_skeleton,
    switched_off,
)
from quiesce.device import Device
from quiesce.terms import IDENTITY, Terms, X, Y, Z

_NUMBERS = {matrix.astype(np.int8).tobytes(): number for number, matrix in enumerate(CLIFFORDS)}
# From |0⟩ to the +1 eigenstate of a letter: on the way back, the letter becomes Z.
_PREPARATIONS = {letter: next(m for m in CLIFFORDS if m[Z, letter] == 1) for letter in (X, Y)}


@dataclass(frozen=True, eq=False)
class Twin:
    """A circuit with the two-qubit gates of another, in which some terms have known values."""

    circuit: QuantumCircuit
    terms: Indices  # the rows of the terms that it serves
    values: Floats  # their ideal values


@dataclass(frozen=True, eq=False)
class _Paths:
    origins: Terms  # each term at the start of the circuit
    signs: Floats
    # For each run and each gate, a bit for each term: whether it would leave its path there.
    leaves_run: NDArray[np.uint8]
    leaves_gate: NDArray[np.uint8]


def derive_twins(
    circuit: QuantumCircuit, terms: Terms, device: Device, *, limit: int
) -> list[Twin]:
    """At most `limit` twins of a bound, translated circuit. Earlier terms are served first."""
    skeleton = read_skeleton(circuit)
    paths = _walk_back(skeleton, terms)
    twins: list[Twin] = []
    unserved = list(range(len(terms)))
    while unserved and len(twins) < limit:
        bases = np.zeros(circuit.num_qubits, dtype=np.uint8)
        served = np.zeros(len(terms), dtype=bool)
        for term in unserved:
            origin = paths.origins[term]
            if ((origin == bases) | (origin == IDENTITY) | (bases == IDENTITY)).all():
                bases |= origin
                served[term] = True
        unserved = [term for term in unserved if not served[term]]
        twin = circuit.copy_empty_like()
        twin._data.extend(_with_impurities(circuit, skeleton, paths, served, bases, device))
        twins.append(Twin(twin, np.flatnonzero(served), paths.signs[served]))
    return twins


def _walk_back(skeleton: Skeleton, terms: Terms) -> _Paths:
    runs = CLIFFORDS[skeleton.run_cliffords]
    run_table = _table(runs, skeleton.run_matrices[skeleton.run_kinds])
    gate_table = _table(skeleton.gate_cliffords, skeleton.gate_matrices)
    letters = terms.T.copy()
    flips = np.zeros(len(terms), dtype=np.uint8)
    width = (len(terms) + 7) // 8
    leaves_run = np.zeros((len(runs), width), dtype=np.uint8)
    leaves_gate = np.zeros((len(skeleton.wires), width), dtype=np.uint8)

    def cross(
        table: Terms, rows: Indices, paulis: NDArray[np.integer]
    ) -> tuple[Terms, NDArray[np.uint8]]:
        entries = table.take(rows[:, None] * table.shape[1] + paulis)
        flips[:] ^= np.bitwise_xor.reduce(entries, axis=0)
        return entries & 15, np.packbits(entries & 32, axis=1)

    last = np.arange(len(runs) - len(letters), len(runs))
    letters, leaves_run[last] = cross(run_table, last, letters)
    order = np.argsort(-skeleton.layers, kind="stable")
    for gates in np.split(order, np.flatnonzero(np.diff(skeleton.layers[order])) + 1):
        a, b = skeleton.wires[gates].T
        kinds = skeleton.gate_kinds[gates]
        paulis, leaves_gate[gates] = cross(gate_table, kinds, letters[a] + 4 * letters[b])
        letters[a], leaves_run[2 * gates] = cross(run_table, 2 * gates, paulis & 3)
        letters[b], leaves_run[2 * gates + 1] = cross(run_table, 2 * gates + 1, paulis >> 2)
    return _Paths(letters.T, np.where(flips & 16, -1.0, 1.0), leaves_run, leaves_gate)


def _table(cliffords: Floats, matrices: Floats) -> NDArray[np.uint8]:
    """Each Pauli's image, plus 16 if its sign flips and 32 if the real gate does otherwise."""
    images = np.abs(cliffords).argmax(axis=1)
    differs = np.abs(cliffords - matrices).max(axis=1) > TOLERANCE
    return (images + 16 * (cliffords.sum(axis=1) < 0) + 32 * differs).astype(np.uint8)


def _with_impurities(
    circuit: QuantumCircuit,
    skeleton: Skeleton,
    paths: _Paths,
    served: NDArray[np.bool_],
    bases: Terms,
    device: Device,
) -> list[CircuitInstruction]:
    mask = np.packbits(served)
    changed = np.flatnonzero((paths.leaves_run & mask).any(axis=1))
    cliffords = dict(zip(changed.tolist(), skeleton.run_cliffords[changed].tolist(), strict=True))
    for wire, letter in enumerate(bases.tolist()):
        if letter in _PREPARATIONS:
            run = int(skeleton.first_runs[wire])
            cliffords[run] = _number(_PREPARATIONS[letter] @ CLIFFORDS[skeleton.run_cliffords[run]])

    @cache
    def operations(clifford: int, pulses: int) -> list[Gate]:
        return in_device_gates(_spelling(clifford, pulses), device)

    @cache
    def spelled(clifford: int, pulses: int, wire: int) -> list[CircuitInstruction]:
        return [bare(gate, circuit.qubits[wire]) for gate in operations(clifford, pulses)]

    items = skeleton.instructions.copy()
    for position in skeleton.positions[(paths.leaves_gate & mask).any(axis=1)].tolist():
        items[position] = switched_off(items[position])
    runs = np.array(list(cliffords), dtype=np.intp)
    wires = np.append(skeleton.wires, np.arange(circuit.num_qubits))[runs].tolist()
    pulses = skeleton.run_pulses[skeleton.run_kinds[runs]].tolist()
    spellings = list(map(spelled, cliffords.values(), pulses, wires))

    # A new run takes the place of the old one's first gate, or else stands just before its end.
    places = np.append(skeleton.positions.repeat(2), [len(items)] * circuit.num_qubits)
    replaced = np.isin(skeleton.run_of, runs)
    np.minimum.at(places, skeleton.run_of[replaced], np.flatnonzero(replaced))
    places = places[runs].repeat([len(gates) for gates in spellings])
    pool = [*chain.from_iterable(spellings), *compress(items, (~replaced).tolist())]
    order = np.argsort(np.append(places, np.flatnonzero(~replaced)), kind="stable")
    return list(map(pool.__getitem__, order.tolist()))


def _number(clifford: Floats) -> int:
    return _NUMBERS[clifford.round().astype(np.int8).tobytes()]


def _spelling(clifford: int, pulses: int) -> list[Gate]:
    """A Clifford in `pulses` pulses where it can be, so that the twin keeps their noise."""
    if pulses > 2:
        rest = transfer_matrix(SXGate().to_matrix()).T @ CLIFFORDS[clifford]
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
        unitary = reduce(lambda u, gate: gate.to_matrix() @ u, gates, np.eye(2, dtype=complex))
        found.setdefault(_number(transfer_matrix(unitary)), gates)
    return found
