"""A circuit's digest that no release may change, because checkpoints hold it.

It sees less of a circuit than `circuits.digest` does, and serves where the two releases' own
digests cannot be compared.
"""

import hashlib
import re
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

_IDS = re.compile(r"UUID\('[^']*'\)|uid=\d+")


def circuit_digest(circuit: QuantumCircuit) -> bytes:
    index = {bit: i for bits in (circuit.qubits, circuit.clbits) for i, bit in enumerate(bits)}
    parts: list[Any] = [circuit.num_qubits, circuit.layout is None]
    for instruction in circuit.data:
        parts += (instruction.name, *[index[qubit] for qubit in instruction.qubits])
        if instruction.is_standard_gate():
            parts += (*instruction.params, instruction.label)
        else:
            parts += [index[clbit] for clbit in instruction.clbits]
            parts += _describe(instruction.operation, index)
    return hashlib.blake2b("|".join(map(str, parts)).encode(), digest_size=16).digest()


def _describe(operation: Any, index: dict) -> list:
    parts = [_value(parameter) for parameter in getattr(operation, "params", ())]
    for name in ("condition", "target", "lvalue", "rvalue", "modifiers", "unit", "label"):
        value = getattr(operation, name, None)
        if isinstance(value, tuple):
            value = (index.get(value[0], value[0]), value[1])
        parts.append(_IDS.sub("", repr(value)))
    if hasattr(operation, "cases"):
        parts.append(list(operation.cases()))
    if hasattr(operation, "base_op"):
        parts += (operation.base_op.name, *_describe(operation.base_op, index))
    if hasattr(operation, "tableau"):
        parts.append(_value(operation.tableau))
    has_matrix = any(isinstance(p, np.ndarray) for p in getattr(operation, "params", ()))
    if not has_matrix and getattr(operation, "definition", None) is not None:
        parts.append(circuit_digest(operation.definition))
    return parts


def _value(value: Any) -> Any:
    if isinstance(value, QuantumCircuit):
        return circuit_digest(value)
    return hashlib.blake2b(value.tobytes()).digest() if isinstance(value, np.ndarray) else value
