"""Replacing the gates that an OpenQASM file defines with standard ones.

Qiskit knows a gate by its name. A file's own `sx` or `ecr` would be run as the device's, whatever
its definition says, so it keeps that name only if it is the same gate.
"""

import math
from functools import cache
from itertools import filterfalse
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, ControlFlowOp, ForLoopOp, Gate
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator

from quiesce.circuits.layered import extend, instructions
from quiesce.errors import LimitError, QuiesceError
from quiesce.files.text import MAX_NESTING, Place, quoted

MAX_GATES = 5_000_000

_standard_gates = cache(get_standard_gate_name_mapping)


def expand_definitions(circuit: QuantumCircuit, place: Place) -> QuantumCircuit:
    """`circuit` in standard gates, unless it would then be past the limits."""
    try:
        if _size(circuit, {}, 0, place) > MAX_GATES:
            raise LimitError(
                f"{place} expands past the limit of {MAX_GATES:,} gates. Shorten the circuit."
            )
        return _expand(circuit, place)
    except QuiesceError:
        raise
    except (QiskitError, ArithmeticError, ValueError, TypeError) as error:
        # A definition's arithmetic is evaluated only now.
        raise place.error(f"a gate cannot be evaluated ({error}). Check its angles.") from None


def is_namesake(gate: Gate, place: Place) -> bool:
    """Whether a file's gate acts as the standard gate of its name does, at these angles."""
    namesake = _namesake(gate)
    body = expand_definitions(gate.definition, place)
    return namesake is not None and _same_action(namesake, body)


def _is_defined_in_file(instruction: Any) -> bool:
    return not instruction.is_standard_gate() and isinstance(instruction.operation, Gate)


def _size(circuit: QuantumCircuit, sizes: dict[str, int], depth: int, place: Place) -> int:
    """The number of gates after expansion, found without expanding."""
    if depth > MAX_NESTING:
        raise LimitError(
            f"{place}: gates are nested past the limit of {MAX_NESTING}. Flatten them."
        )
    total = len(circuit)
    for instruction in filterfalse(CircuitInstruction.is_standard_gate, instructions(circuit)):
        if instruction.is_control_flow():
            operation = instruction.operation
            turns = len(operation.params[0]) if isinstance(operation, ForLoopOp) else 1
            total += turns * sum(_size(part, sizes, depth + 1, place) for part in operation.blocks)
        elif _is_defined_in_file(instruction):
            if instruction.name not in sizes:
                body = instruction.operation.definition
                sizes[instruction.name] = (
                    0 if body is None else _size(body, sizes, depth + 1, place)
                )
            total += sizes[instruction.name]
    return total


def _expand(circuit: QuantumCircuit, place: Place) -> QuantumCircuit:
    expanded = circuit.copy_empty_like()
    for instruction in instructions(circuit):
        if instruction.is_control_flow():
            flow: ControlFlowOp = instruction.operation
            blocks = [_expand(block, place) for block in flow.blocks]
            expanded.append(instruction.replace(operation=flow.replace_blocks(blocks)), copy=False)
        elif _is_defined_in_file(instruction):
            body = _in_standard_gates(instruction.operation, place)
            expanded.compose(body, instruction.qubits, inplace=True, copy=False)
        elif any(isinstance(a, float) and not math.isfinite(a) for a in instruction.params):
            raise place.error(f"an angle of {quoted(instruction.name)} is not finite. Correct it.")
        else:
            extend(expanded, [instruction])
    return expanded


def _in_standard_gates(gate: Gate, place: Place) -> QuantumCircuit:
    namesake = _namesake(gate)
    if gate.definition is None:
        if namesake is None:
            raise place.error(f"the gate {quoted(gate.name)} is opaque. Give its definition.")
        return namesake
    body = _expand(gate.definition, place)
    return namesake if namesake is not None and _same_action(namesake, body) else body


def _namesake(gate: Gate) -> QuantumCircuit | None:
    """A circuit of the standard gate with the same name and signature, if there is one."""
    standard = _standard_gates().get(gate.name)
    if not isinstance(standard, Gate):
        return None
    if (standard.num_qubits, len(standard.params)) != (gate.num_qubits, len(gate.params)):
        return None
    circuit = QuantumCircuit(gate.num_qubits)
    circuit.append(standard.base_class(*gate.params), circuit.qubits)
    return circuit


def _same_action(first: QuantumCircuit, second: QuantumCircuit) -> bool:
    # Two different gates do not agree at an arbitrary angle.
    values = {p: np.sqrt(2 + index) for index, p in enumerate(first.parameters)}
    bound = (circuit.assign_parameters(values, strict=False) for circuit in (first, second))
    one, other = map(Operator, bound)
    return bool(one.equiv(other, rtol=0, atol=1e-12))
