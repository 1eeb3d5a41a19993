"""Validating a user's circuit before anything else reads it.

Qiskit, Aer and quiesce all identify an instruction by its name, but a user's gate may have any
name. `validate` returns a circuit in which, at every depth:

- a known name has its usual meaning,
- every number is finite and real,
- loops, repeats and powers expand to a bounded size.
"""

from __future__ import annotations

from collections.abc import Iterable
from itertools import chain, compress, filterfalse
from operator import attrgetter
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import (
    AnnotatedOperation,
    CircuitInstruction,
    ControlFlowOp,
    ControlledGate,
    ForLoopOp,
    Gate,
    Instruction,
    ParameterExpression,
    PowerModifier,
)
from qiskit.circuit.library import PauliEvolutionGate, UnitaryGate
from qiskit.quantum_info import Operator
from qiskit.synthesis import MatrixExponential
from qiskit.transpiler import Target

from quiesce.circuits import names, numbers, rounding
from quiesce.circuits.loops import turns
from quiesce.circuits.nested import map_blocks
from quiesce.errors import InputError, LimitError, check_number, warn

MAX_GATES = 5_000_000  # that loops, repeats and powers may add
MAX_NESTING = 100
_WIDEST_ROOT = 10  # qubits; a fractional power goes through the gate's matrix
_WRITTEN_OUT = ("unitary", "hamiltonian")  # one matrix, which takes about a gate for each entry


def validate(
    circuit: Any,
    target: Target | None = None,
    *,
    values: numbers.Values | None = None,
    unrolls: bool = True,
) -> QuantumCircuit:
    """The circuit itself, or a copy with each misleadingly named gate replaced by what it does.

    Args:
        circuit: What the user passed.
        target: Without it, only the names that quiesce reads are checked, and a gate may still
            wait for parameter values. Give it before the circuit meets the transpiler or a
            device, which know more names.
        values: Parameter sets, for all of which every expression must be finite and real.
        unrolls: False if the caller never writes out a `for` loop, so that it may be any length.
    """
    if not isinstance(circuit, QuantumCircuit):
        raise InputError(f"Pass one QuantumCircuit, not a {type(circuit).__name__}.")
    reader = _Reader(target, unrolls)
    validated, _ = reader.circuit(circuit, 0)
    if values is not None:
        numbers.check_bound(reader.angles, reader.others, circuit, values)
    return validated


class _Reader:
    """One pass over a circuit. It collects the expressions that must be checked once bound."""

    def __init__(self, target: Target | None, unrolls: bool) -> None:
        self._target, self._unrolls = target, unrolls
        self.angles: set[ParameterExpression] = set()
        self.others: set[ParameterExpression] = set()
        # A repeated gate is one object. Each entry holds its operation, so the id stays its own.
        self._known: dict[int, tuple[Any, Any, int]] = {}

    def circuit(self, circuit: QuantumCircuit, depth: int) -> tuple[QuantumCircuit, int]:
        """The circuit as validated, and its size once written out."""
        if depth > MAX_NESTING:
            raise LimitError(
                f"Gates or blocks are nested past the limit of {MAX_NESTING}. Flatten the circuit."
            )
        items = circuit.data[:]
        standard = list(map(CircuitInstruction.is_standard_gate, items))
        self._read_angles(items, standard)
        self.others |= numbers.check("The global phase", [circuit.global_phase])
        size = len(items)
        changes = {}
        for position in filterfalse(standard.__getitem__, range(len(items))):
            operation = items[position].operation
            meaning, count = self._operation(operation, depth)
            size += count - 1
            if size > MAX_GATES + len(items):
                raise LimitError(
                    f"With {operation.name!r} written out, the circuit passes the limit of "
                    f"{MAX_GATES:,} gates, far more than a device can run. Shorten its loops, "
                    "repeats and powers."
                )
            if meaning is not operation:
                changes[position] = meaning
        return _rebuilt(circuit, items, changes) if changes else circuit, size

    def _read_angles(self, items: list[CircuitInstruction], standard: list[bool]) -> None:
        angles = list(chain.from_iterable(map(attrgetter("params"), compress(items, standard))))
        if numbers.are_plain_angles(angles):
            return
        try:
            self.angles |= numbers.check("An angle", angles, angles=True)
        except (InputError, LimitError):
            for gate in compress(items, standard):  # the slow way finds the gate to name
                numbers.check(f"An angle of {gate.name!r}", gate.params, angles=True)
            raise

    def _operation(self, operation: Any, depth: int) -> tuple[Any, int]:
        """The operation, or another operation or a circuit to take its place, and its size."""
        if id(operation) not in self._known:
            self._known[id(operation)] = (operation, *self._read(operation, depth + 1))
        return self._known[id(operation)][1:]

    def _read(self, operation: Any, depth: int) -> tuple[Any, int]:
        if isinstance(operation, ControlFlowOp):
            return self._control_flow(operation, depth)
        if isinstance(operation, AnnotatedOperation):
            return self._annotated(operation, depth)
        if not isinstance(operation, Instruction):  # a Clifford, say
            return operation, 1
        self.others |= numbers.check_operation(operation)
        if self._target is not None and _is_exact_evolution(operation):
            return self.circuit(operation.definition, depth)  # Qiskit 2.1 cannot transpile it
        if names.is_qiskits(operation):
            return self._library(operation), _library_size(operation)
        return self._users(operation, depth)

    def _library(self, operation: Instruction) -> Any:
        """One of Qiskit's own, or its exact gates if the transpiler would round its matrix."""
        is_matrix = operation.name in _WRITTEN_OUT and not operation.is_parameterized()
        if self._target is None or not is_matrix or operation.num_qubits != 2:
            return operation
        return rounding.written_out(operation.to_matrix()) or operation

    def _control_flow(self, operation: ControlFlowOp, depth: int) -> tuple[Any, int]:
        sizes, changed = [], []

        def validated(block: QuantumCircuit) -> QuantumCircuit:
            checked, size = self.circuit(block, depth)
            sizes.append(size)
            changed.append(checked is not block)
            return checked

        flow = map_blocks(operation, validated)
        size = max(sum(sizes), 1)
        if isinstance(operation, ForLoopOp) and self._unrolls:
            size *= turns(operation)
            if not size:  # its qubits must not pass for active ones
                return QuantumCircuit(operation.num_qubits, operation.num_clbits), 1
        return flow if any(changed) else operation, size

    def _annotated(self, operation: AnnotatedOperation, depth: int) -> tuple[Any, int]:
        own = alone(operation.base_op)
        base, size = self.circuit(own, depth)
        powers = [m.power for m in operation.modifiers if isinstance(m, PowerModifier)]
        for power in powers:
            if not isinstance(power, int):
                check_number("A gate's power", power)
            size *= max(abs(int(power)), 1)
        if base is not own:
            operation = AnnotatedOperation(_wrapped(base), operation.modifiers)
        if any(power % 1 for power in powers):
            unbound = base.num_parameters and self._target is not None
            if unbound or base.num_qubits > _WIDEST_ROOT:
                raise InputError(
                    "A fractional power needs a gate with no unbound parameter, on at most "
                    f"{_WIDEST_ROOT} qubits. Write the power out in gates."
                )
            size = max(size, 4**base.num_qubits)
            if self._target is not None:
                operation = _with_roots_taken(operation)
        return operation, size

    def _users(self, operation: Instruction, depth: int) -> tuple[Any, int]:
        """An instruction that is not one of Qiskit's own, and so may have any name."""
        if names.measures_and_resets(operation):
            return _measure_and_reset(), 2
        if names.is_offered(operation, self._target):
            return operation, 1
        if self._target is None and names.waits_for_values(operation):
            return operation, 1  # `late_binding` validates it again, once it is bound
        misleads = names.is_known(operation, self._target)
        definition = names.definition_of(operation)
        if definition is None:
            if misleads or self._target is not None:
                matrix = _as_unitary(operation)
                if matrix:
                    return self.circuit(alone(matrix), depth)
            if misleads and not names.may_be_a_devices(operation):
                raise InputError(
                    f"The circuit has an instruction of its own named {operation.name!r}, with no "
                    "definition. Use Qiskit's instruction of that name, or define this one."
                )
            return operation, 1
        body, size = self.circuit(definition, depth)
        _check_parameters(operation, body)
        if type(operation) is ControlledGate and self._target is None:
            _warn_of_mistaken_base(operation)
        namesake = names.namesake(operation, body) if misleads else None
        if namesake is not None:
            return namesake, 1
        if misleads or body is not definition or body.has_control_flow_op():
            return body, max(size, 1)
        return operation, max(size, 1)


def _rebuilt(
    circuit: QuantumCircuit, items: Iterable[CircuitInstruction], changes: dict[int, Any]
) -> QuantumCircuit:
    rebuilt = circuit.copy_empty_like()
    for position, item in enumerate(items):
        meaning = changes.get(position)
        if isinstance(meaning, QuantumCircuit):
            rebuilt.compose(meaning, item.qubits, item.clbits, inplace=True)
        elif meaning is None:
            rebuilt.append(item, copy=False)
        else:
            rebuilt.append(meaning, item.qubits, item.clbits, copy=False)
    return rebuilt


def alone(operation: Any) -> QuantumCircuit:
    """A circuit of this one operation."""
    circuit = QuantumCircuit(operation.num_qubits, operation.num_clbits)
    circuit.append(operation, circuit.qubits, circuit.clbits, copy=False)
    return circuit


def _measure_and_reset() -> QuantumCircuit:
    """The two steps of IBM's `measure_reset`, whose name would be read as a plain measurement."""
    steps = QuantumCircuit(1, 1)
    steps.measure(0, 0)
    steps.reset(0)
    return steps


def _wrapped(body: QuantumCircuit) -> Gate:
    """The circuit as a gate. `to_gate` would refuse one with an annotated gate or a barrier."""
    gate = Gate("subcircuit", body.num_qubits, list(body.parameters))
    gate.definition = body
    return gate


def _as_unitary(operation: Instruction) -> UnitaryGate | None:
    """A gate that is given by its matrix alone, in the form that the transpiler takes."""
    if not hasattr(operation, "__array__") or operation.is_parameterized():
        return None
    matrix = np.asarray(operation, dtype=complex)
    numbers.check_unitary(operation.name, matrix)
    return UnitaryGate(matrix, check_input=False)


def _with_roots_taken(operation: AnnotatedOperation) -> Any:
    """The same operation, with its fractional powers worked out as a matrix.

    The transpiler would multiply the powers together, as if the root of a square were the gate.
    """
    modifiers = operation.modifiers
    last = max(k for k, m in enumerate(modifiers) if isinstance(m, PowerModifier) and m.power % 1)
    inner = AnnotatedOperation(operation.base_op, modifiers[: last + 1])
    root = UnitaryGate(Operator(inner), check_input=False)
    return AnnotatedOperation(root, modifiers[last + 1 :]) if modifiers[last + 1 :] else root


def _is_exact_evolution(operation: Instruction) -> bool:
    is_evolution = isinstance(operation, PauliEvolutionGate)
    return is_evolution and isinstance(operation.synthesis, MatrixExponential)


def _library_size(operation: Instruction) -> int:
    """Roughly the gates in one of Qiskit's own, whose definition may take long to work out."""
    if isinstance(operation, PauliEvolutionGate):
        parts = operation.operator if isinstance(operation.operator, list) else [operation.operator]
        steps = getattr(operation.synthesis, "reps", 1)
        stages = 5 ** max(getattr(operation.synthesis, "order", 1) // 2 - 1, 0)
        return max(steps * stages * sum(len(part.coeffs) for part in parts), 1)
    return 4**operation.num_qubits if operation.name in _WRITTEN_OUT else 1


def _check_parameters(operation: Instruction, body: QuantumCircuit) -> None:
    if not body.num_parameters:
        return
    listed = (getattr(value, "parameters", ()) for value in operation.params)
    hidden = set(body.parameters).difference(*listed)
    if hidden:
        raise InputError(
            f"The definition of {operation.name!r} has the parameter {hidden.pop().name}, which "
            "the gate does not list, so no value can reach it. Build the gate with to_gate()."
        )


def _warn_of_mistaken_base(gate: ControlledGate) -> None:
    """`Gate.control` also identifies gates by name, and did so before the circuit came here."""
    base = gate.base_gate
    if base is not None and names.hides_another_gate(base):
        warn(
            f"The gate {gate.name!r} controls a gate of your own with the name of a standard one, "
            "which Qiskit's control() may have taken it for. It runs as Qiskit defined it. "
            "Rename your gate, or use control(annotated=True)."
        )
