"""Twins: copies of a translated circuit, with impurities that give Pauli terms the value ±1.

A term walks backward through a Clifford rounding of the circuit. Wherever the circuit would turn it
off that path, the twin takes the rounded gate; everything else stays. A term's path does not
depend on the impurities made for others, so under Pauli noise it decays exactly as it would in a
twin of its own. Terms need separate twins only if no product state suits them all at the start.

A user's own twin is translated so that it matches the circuit gate for gate.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, reduce
from itertools import permutations, product
from math import pi
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit
from qiskit.circuit import Gate
from qiskit.circuit.library import RZGate, SXGate, XGate

from quiesce._core import pauli as kernel
from quiesce.circuits.dressing import with_twirl_pulses
from quiesce.circuits.layered import Holder, Indices, Kind, Layered
from quiesce.circuits.loops import unrolled
from quiesce.circuits.paulis import Floats, Transfers, unitary
from quiesce.circuits.placement import in_device_gates
from quiesce.circuits.structure import in_a_row, without_final_measurements
from quiesce.circuits.validation import validate
from quiesce.device import Device
from quiesce.errors import InputError
from quiesce.methods.guess.symmetries import no_twin, refuse_rows
from quiesce.planning.plan import Problem
from quiesce.planning.translation import Translation, translate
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
    def in_gates(key: int) -> QuantumCircuit:
        return in_a_row(in_device_gates(_decomposition(key % 24, key // 24), device))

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
        pieces = [in_gates(key) for key in keys.tolist()]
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


def _decomposition(clifford: int, pulses: int) -> list[Gate]:
    """A Clifford in `pulses` pulses where it can be, so that the twin keeps their noise."""
    if pulses > 2:
        rest = CLIFFORDS[clifford] @ unitary(SXGate().to_matrix()).T
        return [SXGate(), *_decomposition(_number(rest), pulses - 1)]
    return next(
        _decompositions(n)[clifford] for n in range(pulses, 3) if clifford in _decompositions(n)
    )


@cache
def _decompositions(pulses: int) -> dict[int, list[Gate]]:
    """The shortest way to write each Clifford that has one with this many pulses."""
    turns = [[], [RZGate(pi / 2)], [RZGate(pi)], [RZGate(-pi / 2)]]
    pulse = [[SXGate()], [XGate()]] if pulses == 1 else [[SXGate()]]
    sequences = [
        [gate for part in parts for gate in part]
        for parts in product(turns, *[pulse, turns] * pulses)
    ]
    found: dict[int, list[Gate]] = {}
    for gates in sorted(sequences, key=len):
        matrix = reduce(lambda u, gate: gate.to_matrix() @ u, gates, np.eye(2, dtype=complex))
        found.setdefault(_number(unitary(matrix)), gates)
    return found


def read_twin(problem: Problem, twin: Any) -> QuantumCircuit:
    """The twin that the user gave, or that their function makes of the circuit."""
    if callable(twin):
        twin = twin(problem.circuit.copy())
    if not isinstance(twin, QuantumCircuit) or twin.num_qubits != problem.circuit.num_qubits:
        raise InputError(f"The twin must be a circuit on {problem.circuit.num_qubits} qubits.")
    twin = unrolled(without_final_measurements(validate(twin)))
    unknown = set(twin.parameters) - set(problem.circuit.parameters)
    if unknown:
        names = ", ".join(sorted(parameter.name for parameter in unknown))
        raise InputError(f"The twin has parameters that the circuit lacks: {names}. Bind them.")
    return twin


def translate_together(problem: Problem, twin: QuantumCircuit) -> tuple[Translation, Layered]:
    """The problem's translation, and the twin's on the same wires and in the same order.

    Neither is optimised, which would strip the gates that an impurity has made idle.
    """
    target = translate(problem.circuit, problem.device, optimize=False)
    other = translate(twin, problem.device, optimize=False)
    moved = {a: b for a, b in zip(other.start, target.start, strict=True) if a >= 0}
    spare = iter(sorted(set(range(target.layered.width)) - set(target.start)))
    wires = [moved[w] if w in moved else next(spare, -1) for w in range(other.layered.width)]
    if -1 in wires or any(
        a >= 0 and wires[a] != b for a, b in zip(other.end, target.end, strict=True)
    ):
        raise _mismatch("it ends on other qubits")

    classical = other.layered.where(Kind.MEASURE, Kind.OPEN, Kind.OTHER)
    if classical.any():
        raise no_twin(repr(other.layered.names[other.layered.rows["name"][classical][0]]))
    aligned = _aligned(target, other.layered, wires)
    if problem.twirling:
        target = replace(target, layered=with_twirl_pulses(target.layered, problem.device))
        aligned = with_twirl_pulses(aligned, problem.device)
    return target, aligned


def _aligned(target: Translation, twin: Layered, wires: list[int]) -> Layered:
    """The twin on `wires`, with its two-qubit gates in the target's order, between its barriers."""
    both, rows = target.layered.adopt(twin, wires)
    rows = rows[(rows["kind"] != Kind.BARRIER) & (rows["a"] >= 0)]
    theirs, ours = _gates_by_wire(both), _gates_by_wire(both.with_rows(rows))
    for turn, (at, gate) in theirs.items():
        if ours.get(turn, (0, None))[1] != gate:
            qubits = [target.layout[both.rows[end][at]] for end in "ab"]
            raise _mismatch(f"it lacks a {gate[0]!r} on the device's qubits {qubits}")
    extra = ours.keys() - theirs.keys()
    if extra:
        raise _mismatch(f"it has an extra {ours[min(extra)][1][0]!r}")
    # Each row goes where the next two-qubit gate on its wire does.
    places, coming = np.empty(len(rows), dtype=np.intp), [len(both)] * both.width
    matches = {at: theirs[turn][0] for turn, (at, _) in ours.items()}
    for at, (a, b) in reversed(list(enumerate(rows[["a", "b"]].tolist()))):
        if b >= 0:
            coming[a] = coming[b] = matches[at]
        places[at] = coming[a]
    barriers = np.flatnonzero(both.where(Kind.BARRIER))
    order = np.argsort(np.append(places, barriers), kind="stable")
    frame = both.frame.copy_empty_like()
    frame.global_phase = 0
    return replace(both, frame=frame, rows=np.append(rows, both.rows[barriers])[order])


def _gates_by_wire(layered: Layered) -> dict[tuple[int, int], tuple[int, tuple[str, int]]]:
    """For a wire's nth two-qubit gate: its row, then its name and its other wire."""
    found, counts = {}, [0] * layered.width
    pairs = np.flatnonzero(layered.pairs)
    gates = layered.rows[pairs][["name", "a", "b"]].tolist()
    for at, (name, a, b) in zip(pairs.tolist(), gates, strict=True):
        for wire, partner in (a, b), (b, a):
            found[wire, counts[wire]] = at, (layered.names[name], partner)
            counts[wire] += 1
    return found


def _mismatch(cause: str) -> InputError:
    return InputError(
        f"The twin must have the circuit's two-qubit gates in the same places, but {cause}. "
        "Set a rotation's angle to zero rather than removing it."
    )
