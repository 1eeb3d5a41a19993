"""Clifford versions of a circuit, whose ideal values can be computed at any width."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from math import floor, pi, sin
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Gate, ParameterExpression
from qiskit.circuit.library import RZGate, SXGate, get_standard_gate_name_mapping
from qiskit.quantum_info import Clifford

from quiesce.circuits.admission import admit
from quiesce.circuits.exposure import transfer_matrix
from quiesce.circuits.placement import in_device_gates
from quiesce.circuits.structure import is_dynamic, walk
from quiesce.device import Device
from quiesce.errors import InputError, NotApplicableError, check_integer
from quiesce.terms import IDENTITY, Terms, X, Y, Z

# Where each Pauli goes on the way back through a gate, and with which sign.
_Action: TypeAlias = tuple[NDArray[np.uint8], NDArray[np.float64]]
# Rounds an angle to a multiple of a step.
_Rounding: TypeAlias = Callable[[float, float], float]

_TOLERANCE = 1e-9
_STANDARD = get_standard_gate_name_mapping()
_NOT_GATES = ("barrier", "delay", "global_phase", "measure", "reset", "store", "break", "continue")
# From |0⟩ to the +1 eigenstate of each letter.
_PREPARATIONS = {X: [SXGate(), RZGate(pi / 2)], Y: [SXGate(), RZGate(pi)], Z: [], IDENTITY: []}


@dataclass(frozen=True, eq=False)
class StandIn:
    """A Clifford circuit with the gates of another, and the terms' ideal values after it."""

    circuit: QuantumCircuit
    values: NDArray[np.float64]  # +1, -1 or 0 for each term


def cliffordize(circuit: QuantumCircuit, *, seed: int | None = None) -> QuantumCircuit:
    """A copy of `circuit` with every angle rounded to the nearest that makes its gate Clifford.

    Unbound parameters take random multiples of π/2, drawn from `seed`. A gate with no such angle,
    such as `t` or `ccx`, is decomposed first. A transpiled circuit keeps its gates and its layout,
    and so its noise: transpile first, or gates that now cancel may be optimised away.
    """
    if not isinstance(circuit, QuantumCircuit):
        raise InputError(f"Cannot cliffordize a {type(circuit).__name__}. Pass a QuantumCircuit.")
    rng = np.random.default_rng(None if seed is None else check_integer("seed", seed, minimum=0))
    bound = _bound(admit(circuit, unrolls=False), rng)
    return _rounded(bound, lambda angle, step: floor(angle / step + 0.5) * step)


def is_clifford(circuit: QuantumCircuit) -> bool:
    """Whether every gate is bound and Clifford. Measurements, resets and branches are allowed."""
    return all(_is_clifford(instruction) for instruction, _ in walk(circuit))


def stand_ins(
    circuit: QuantumCircuit, terms: Terms, device: Device, *, seed: int = 0
) -> Iterator[StandIn]:
    """Clifford stand-ins for a translated circuit, until each term has had the value ±1 in one.

    Anticommuting terms cannot share a stand-in; earlier terms are served first. An angle is
    rounded up or down with the probability that its gate turns a Pauli, so that on average a term
    meets the noise that it meets in `circuit`. One `sx` on some wires then prepares a product
    state in which the terms are definite.
    """
    if is_dynamic(circuit):
        raise NotApplicableError(
            "A circuit that measures, resets or branches along the way has no Clifford stand-in. "
            "Simulate the circuit itself."
        )
    rng = np.random.default_rng(seed)

    def at_random(angle: float, step: float) -> float:
        below, rest = divmod(angle / step, 1)
        return (below + (rng.random() < sin(rest * pi / 2) ** 2)) * step

    unserved = np.ones(len(terms), dtype=bool)
    while unserved.any():
        rounded = _rounded(_bound(circuit, rng), at_random)
        origins, signs = _walk_back(rounded, terms)
        bases = np.zeros(circuit.num_qubits, dtype=np.uint8)
        for origin in origins[np.argsort(~unserved, kind="stable")]:
            if ((origin == bases) | (origin == IDENTITY) | (bases == IDENTITY)).all():
                bases |= origin
        values = signs * ((origins == bases) | (origins == IDENTITY)).all(axis=1)
        unserved &= values == 0
        yield StandIn(_prepared(rounded, bases, device), values)


def _bound(circuit: QuantumCircuit, rng: np.random.Generator) -> QuantumCircuit:
    return circuit.assign_parameters(rng.integers(4, size=circuit.num_parameters) * pi / 2)


def _rounded(circuit: QuantumCircuit, rounding: _Rounding) -> QuantumCircuit:
    rounded = circuit.copy_empty_like()
    for instruction in circuit.data:
        if instruction.is_control_flow():
            blocks = [_rounded(block, rounding) for block in instruction.operation.blocks]
            operation = instruction.operation.replace_blocks(blocks)
            rounded.append(operation, instruction.qubits, instruction.clbits)
        elif (gate := _rounded_gate(instruction, rounding)) is not None:
            rounded._append(gate)
        elif (definition := getattr(instruction.operation, "definition", None)) is not None:
            parts = _rounded(definition, rounding)
            rounded.compose(parts, instruction.qubits, instruction.clbits, inplace=True)
        else:
            raise InputError(
                f"Cannot cliffordize {instruction.name!r}, which has no definition or has an "
                "angle that is not a number. Transpile the circuit to standard gates first."
            )
    return rounded


def _rounded_gate(gate: CircuitInstruction, rounding: _Rounding) -> CircuitInstruction | None:
    if _is_clifford(gate):
        return gate
    if not gate.is_standard_gate() or len(gate.qubits) > 2 or not _are_numbers(gate.params):
        return None
    for step in (pi / 2, pi):  # a controlled rotation needs the coarser one
        angles = [float(rounding(angle, step)) for angle in gate.params]
        if _standard_action(gate.name, *angles) is not None:
            return CircuitInstruction(gate.operation.base_class(*angles), gate.qubits)
    return None


def _are_numbers(angles: list[Any]) -> bool:
    return not any(isinstance(a, ParameterExpression) or not np.isfinite(a) for a in angles)


def _is_clifford(instruction: CircuitInstruction) -> bool:
    if not instruction.is_standard_gate() and not isinstance(instruction.operation, Gate):
        return instruction.name.startswith(_NOT_GATES) or isinstance(
            instruction.operation, Clifford
        )
    if len(instruction.qubits) in (1, 2):
        return _action(instruction) is not None
    definition = instruction.operation.definition
    return definition is not None and is_clifford(definition)


def _action(gate: CircuitInstruction) -> _Action | None:
    """What a gate on one or two qubits does to Paulis, or None if it is not Clifford."""
    if gate.is_standard_gate():
        return None if gate.is_parameterized() else _standard_action(gate.name, *gate.params)
    unitary = None if gate.is_parameterized() else gate.matrix
    return None if unitary is None else _unitary_action(unitary)


@lru_cache(maxsize=1024)
def _standard_action(name: str, *angles: float) -> _Action | None:
    if not _are_numbers(list(angles)):
        return None
    return _unitary_action(_STANDARD[name].base_class(*angles).to_matrix())


def _unitary_action(unitary: NDArray[np.complex128]) -> _Action | None:
    matrix = transfer_matrix(unitary)
    if abs(matrix - matrix.round()).max() > _TOLERANCE:
        return None
    return abs(matrix).argmax(axis=0).astype(np.uint8), matrix.round().sum(axis=0)


def _walk_back(circuit: QuantumCircuit, terms: Terms) -> tuple[Terms, NDArray[np.float64]]:
    """The signed Paulis at the start of a Clifford circuit that become `terms` at its end."""
    letters, signs = terms.T.copy(), np.ones(len(terms))
    for gate, wires in reversed(list(walk(circuit))):
        if gate.name.startswith(_NOT_GATES):
            continue
        if len(wires) > 2 or (action := _action(gate)) is None:
            raise InputError(f"{gate.name!r} is not a device's gate. Translate the circuit first.")
        paulis = letters[wires[0]] + (4 * letters[wires[1]] if len(wires) == 2 else 0)
        signs *= action[1][paulis]
        for place, wire in enumerate(wires):
            letters[wire] = (action[0][paulis] >> 2 * place) & 3
    return letters.T, signs


def _prepared(circuit: QuantumCircuit, bases: NDArray[np.uint8], device: Device) -> QuantumCircuit:
    """The circuit, started from the +1 eigenstate of each wire's letter."""
    gates = {letter: in_device_gates(steps, device) for letter, steps in _PREPARATIONS.items()}
    prepared = circuit.copy_empty_like()
    prepared.global_phase = 0
    for wire, letter in enumerate(bases.tolist()):
        for gate in gates[letter]:
            prepared.append(gate, [wire])
    return prepared.compose(circuit)
