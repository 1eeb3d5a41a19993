"""Translating a user's twin so that it matches the circuit gate for gate."""

from collections import deque
from dataclasses import replace
from typing import Any

from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction

from quiesce.circuits.admission import admit
from quiesce.circuits.loops import unrolled
from quiesce.circuits.pulses import with_twirl_pulses
from quiesce.circuits.skeleton import no_twin
from quiesce.circuits.structure import walk, without_final_measurements
from quiesce.errors import InputError
from quiesce.planning.plan import Problem
from quiesce.planning.translation import Translation, translate


def read_twin(problem: Problem, twin: Any) -> QuantumCircuit:
    """The twin that the user gave, or that their function makes of the circuit."""
    if callable(twin):
        twin = twin(problem.circuit.copy())
    if not isinstance(twin, QuantumCircuit) or twin.num_qubits != problem.circuit.num_qubits:
        raise InputError(f"The twin must be a circuit on {problem.circuit.num_qubits} qubits.")
    twin = unrolled(without_final_measurements(admit(twin)))
    if strangers := set(twin.parameters) - set(problem.circuit.parameters):
        names = ", ".join(sorted(parameter.name for parameter in strangers))
        raise InputError(f"The twin has parameters that the circuit lacks: {names}. Bind them.")
    return twin


def translate_together(
    problem: Problem, twin: QuantumCircuit
) -> tuple[Translation, QuantumCircuit]:
    """The problem's translation, and the twin's on the same wires and in the same order.

    Neither is optimised, which would strip the gates that an impurity has made idle.
    """
    target = translate(problem.circuit, problem.device, optimize=False)
    other = translate(twin, problem.device, optimize=False)
    moved = {a: b for a, b in zip(other.start, target.start, strict=True) if a >= 0}
    spare = iter(sorted(set(range(target.circuit.num_qubits)) - set(target.start)))
    wires = [moved[w] if w in moved else next(spare, -1) for w in range(other.circuit.num_qubits)]
    if -1 in wires or any(
        a >= 0 and wires[a] != b for a, b in zip(other.end, target.end, strict=True)
    ):
        raise _mismatch("it ends on other qubits")

    aligned = target.circuit.copy_empty_like()
    aligned.global_phase = 0
    queues: list[deque[tuple[CircuitInstruction, tuple[int, ...]]]]
    queues = [deque() for _ in aligned.qubits]
    for gate, where in walk(other.circuit, wires):
        if gate.clbits:
            raise no_twin(gate)
        for wire in where if gate.name != "barrier" else ():
            queues[wire].append((gate.replace(qubits=[aligned.qubits[w] for w in where]), where))

    def advance(wire: int) -> None:
        while queues[wire] and len(queues[wire][0][1]) == 1:
            aligned._append(queues[wire].popleft()[0])

    for gate, where in walk(target.circuit):
        if len(where) == 2 and gate.name != "barrier":
            for wire in where:
                advance(wire)
            heads = [queues[wire].popleft() for wire in where if queues[wire]]
            if [(head.name, set(at)) for head, at in heads] != [(gate.name, set(where))] * 2:
                places = [target.layout[wire] for wire in where]
                raise _mismatch(f"it lacks a {gate.name!r} on the device's qubits {places}")
            aligned._append(heads[0][0])
    for wire in range(len(queues)):
        advance(wire)
        if queues[wire]:
            raise _mismatch(f"it has an extra {queues[wire][0][0].name!r}")
    if problem.twirling:
        target = replace(target, circuit=with_twirl_pulses(target.circuit, problem.device))
        aligned = with_twirl_pulses(aligned, problem.device)
    return target, aligned


def _mismatch(cause: str) -> InputError:
    return InputError(
        f"The twin must have the circuit's two-qubit gates in the same places, but {cause}. "
        "Set a rotation's angle to zero rather than removing it."
    )
