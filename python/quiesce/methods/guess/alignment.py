"""Translating a user's twin so that it matches the circuit gate for gate."""

from dataclasses import replace
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from quiesce.circuits.dressing import with_twirl_pulses
from quiesce.circuits.layered import Kind, Layered
from quiesce.circuits.loops import unrolled
from quiesce.circuits.structure import without_final_measurements
from quiesce.circuits.validation import validate
from quiesce.errors import InputError
from quiesce.methods.guess.refusals import no_twin
from quiesce.planning.plan import Problem
from quiesce.planning.translation import Translation, translate


def read_twin(problem: Problem, twin: Any) -> QuantumCircuit:
    """The twin that the user gave, or that their function makes of the circuit."""
    if callable(twin):
        twin = twin(problem.circuit.copy())
    if not isinstance(twin, QuantumCircuit) or twin.num_qubits != problem.circuit.num_qubits:
        raise InputError(f"The twin must be a circuit on {problem.circuit.num_qubits} qubits.")
    twin = unrolled(without_final_measurements(validate(twin)))
    if strangers := set(twin.parameters) - set(problem.circuit.parameters):
        names = ", ".join(sorted(parameter.name for parameter in strangers))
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

    if (classical := other.layered.where(Kind.MEASURE, Kind.OPEN, Kind.OTHER)).any():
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
    theirs, ours = _turns(both), _turns(both.with_rows(rows))
    for turn, (at, gate) in theirs.items():
        if ours.get(turn, (0, None))[1] != gate:
            qubits = [target.layout[both.rows[end][at]] for end in "ab"]
            raise _mismatch(f"it lacks a {gate[0]!r} on the device's qubits {qubits}")
    if extra := ours.keys() - theirs.keys():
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


def _turns(layered: Layered) -> dict[tuple[int, int], tuple[int, tuple[str, int]]]:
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
