"""A digest of what a circuit does, equal across copies and across processes."""

import hashlib
import os
import re
from collections.abc import Mapping
from enum import Enum
from numbers import Number
from typing import Any

import numpy as np
import qiskit
from qiskit import QuantumCircuit
from qiskit.circuit import (
    CASE_DEFAULT,
    AnnotatedOperation,
    ClassicalRegister,
    Clbit,
    ControlFlowOp,
    Instruction,
    ParameterExpression,
)
from qiskit.circuit.annotated_operation import Modifier
from qiskit.circuit.classical import expr, types
from qiskit.quantum_info import Clifford

from quiesce.circuits.layered import Layered

# Checkpoints compare only digests of one scheme. Raise the number whenever a digest changes.
SCHEME = f"2, Qiskit {qiskit.__version__}"
_SIZE = 16
_COUNTED_NAME = re.compile(r"circuit-\d+(-\d+)?")  # what Qiskit calls a circuit with no name
_OF_EXPRESSIONS = ("op", "operand", "left", "right", "target", "index", "value", "name", "type")
_OF_CONTROL_FLOW = ("params", "condition", "target", "duration", "unit", "annotations")


class _Opaque(Exception):
    """The circuit holds something whose meaning cannot be read."""


def digest(circuit: QuantumCircuit) -> bytes:
    """Parameters count by name; the circuit's own name and metadata do not count.

    A circuit that cannot be read in full gets a digest that no other call will give.
    """
    try:
        return _Reader(circuit).digest()
    except (_Opaque, RecursionError):
        return os.urandom(_SIZE + 1)


def digest_of_rows(layered: Layered) -> bytes:
    """Of a circuit that quiesce has made, without writing it out if its rows say all."""
    rows = layered.rows
    if (rows["extra"] >= 0).any() or rows["symbol"].any():
        return digest(layered.circuit)
    fields = (rows[name].tobytes() for name in ("kind", "joined", "mark", "a", "b", "angle"))
    return hashlib.blake2b(b"%d:" % layered.width + b"".join(fields), digest_size=_SIZE).digest()


def shape_and_angles(circuit: QuantumCircuit) -> tuple[bytes, list[float]]:
    """A bound circuit's digest without its phase and its standard gates' angles, and those."""
    angles: list[float] = []
    try:
        return _Reader(circuit).digest(angles), angles
    except (_Opaque, RecursionError):
        return os.urandom(_SIZE + 1), []


def is_repeatable(digest: bytes) -> bool:
    return len(digest) == _SIZE


class _Reader:
    def __init__(self, circuit: QuantumCircuit) -> None:
        self.circuit = circuit
        self.index = {b: i for bits in (circuit.qubits, circuit.clbits) for i, b in enumerate(bits)}

    def digest(self, angles: list[float] | None = None) -> bytes:
        """Given a list of `angles`, the outermost standard gates' go there instead."""
        circuit, index = self.circuit, self.index
        parts: list[Any] = [circuit.num_qubits, circuit.num_clbits, circuit.layout is None]
        # Under a control, a phase is no longer global.
        phase = circuit.global_phase if angles is None else 0
        parts += self.read([phase, *circuit.parameters, *circuit.iter_input_vars()])
        for item in circuit.data:
            parts += (item.name if item.is_standard_gate() else self.read(item.operation),)
            parts += [index[bit] for bit in (*item.qubits, *item.clbits)]
            if item.is_standard_gate() and angles is not None:
                angles += item.params
                parts.append(item.label)
            elif item.is_standard_gate():
                parts += [p if type(p) is float else self.read(p) for p in item.params]
                parts.append(item.label)
        return hashlib.blake2b(repr(parts).encode(), digest_size=_SIZE).digest()

    def read(self, value: Any) -> Any:
        """`value` as nested lists of plain values."""
        if value is None or isinstance(value, str | bytes):
            return value
        if isinstance(value, bool):  # a copy of a condition has True for 1
            return repr(int(value))
        if isinstance(value, np.generic):
            return self.read(value.item())
        if isinstance(value, Number | range | Enum | types.Type) or value is CASE_DEFAULT:
            return repr(value)
        if isinstance(value, ParameterExpression):
            return _formula(value)
        if isinstance(value, np.ndarray) and value.dtype != object:
            return [value.dtype.str, value.shape, hashlib.blake2b(value.tobytes()).digest()]
        if isinstance(value, list | tuple | np.ndarray | ClassicalRegister):
            return [self.read(item) for item in value]
        if isinstance(value, Mapping):
            return self.read(list(value.items()))
        if isinstance(value, Clbit) and value in self.index:
            return ["bit", self.index[value]]
        if isinstance(value, QuantumCircuit):
            return _Reader(value).digest()
        return [getattr(value, "base_class", type(value)).__qualname__, self.read(_contents(value))]


def _contents(value: Any) -> Any:
    """All that an operation, or a part of one, is made of."""
    if isinstance(value, expr.Var) and not value.standalone:
        return value.var
    if isinstance(value, expr.Expr):
        return [str(getattr(value, "op", ""))] + [
            getattr(value, name, None) for name in _OF_EXPRESSIONS[1:]
        ]
    if isinstance(value, ControlFlowOp):
        cases = [labels for labels, _ in getattr(value, "cases_specifier", list)()]
        return [cases, *(getattr(value, name, None) for name in _OF_CONTROL_FLOW)]
    if isinstance(value, AnnotatedOperation):
        return [value.base_op, value.modifiers]
    if isinstance(value, Modifier):
        return vars(value)
    if isinstance(value, Clifford):
        return value.tableau
    if not isinstance(value, Instruction):
        raise _Opaque
    own = [_COUNTED_NAME.sub("", value.name), value.params, getattr(value, "base_gate", None)]
    state = {key: item for key, item in vars(value).items() if key not in ("_name", "_definition")}
    from_library = value.base_class.__module__.startswith("qiskit.")
    has_array = any(isinstance(item, np.ndarray) for item in value.params)
    if has_array and value.base_class.__module__.startswith("qiskit.circuit.library"):
        return [own, state]  # its definition follows from these, and is slow to synthesise
    try:
        definition = value.definition
        matrix = None if from_library or not hasattr(value, "__array__") else _matrix(value)
    except Exception as error:  # a user's own gate can raise anything
        raise _Opaque from error
    if definition is None:
        return [own, state, matrix]
    return [own, value.label, getattr(value, "ctrl_state", None), definition, matrix]


def _matrix(gate: Instruction) -> np.ndarray | None:
    return None if gate.is_parameterized() else np.asarray(gate)


def _formula(value: ParameterExpression) -> list:
    """The names tell a parameter called "2*a" from twice `a`."""
    return [str(value), sorted(parameter.name for parameter in value.parameters)]
