"""Classical expressions, as functions of a branch's memory and as the parities that they read."""

from __future__ import annotations

import operator
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

from qiskit.circuit import ClassicalRegister, Clbit
from qiskit.circuit.classical import expr, types

from quiesce.errors import InputError

# The value of each cell: a bit, by its index in the outermost circuit, or a variable.
# A cell that is absent holds zero.
Memory: TypeAlias = Mapping[Hashable, Any]
Parity: TypeAlias = frozenset[Hashable]  # cells that are only read as their exclusive or

_OPERATORS: dict[str, Callable[..., Any]] = {
    "BIT_NOT": operator.invert,
    "LOGIC_NOT": operator.not_,
    "NEGATE": operator.neg,
    "BIT_AND": operator.and_,
    "BIT_OR": operator.or_,
    "BIT_XOR": operator.xor,
    "LOGIC_AND": lambda a, b: a and b,
    "LOGIC_OR": lambda a, b: a or b,
    "EQUAL": operator.eq,
    "NOT_EQUAL": operator.ne,
    "LESS": operator.lt,
    "LESS_EQUAL": operator.le,
    "GREATER": operator.gt,
    "GREATER_EQUAL": operator.ge,
    "SHIFT_LEFT": lambda a, b: a << min(b, 4096),
    "SHIFT_RIGHT": operator.rshift,
    "ADD": operator.add,
    "SUB": operator.sub,
    "MUL": operator.mul,
    "DIV": lambda a, b: a / b if isinstance(a, float) else a // b,
}


@dataclass(frozen=True)
class Expression:
    value: Callable[[Memory], Any]
    reads: tuple[Parity, ...]  # all that the value depends on
    bitwise: bool = False  # `reads` are the value's own bits, lowest first


def read(node: Any, bits: Mapping[Clbit, int]) -> Expression:
    """A condition, a switch's target or the right side of a store."""
    if isinstance(node, tuple):
        left = read(node[0], bits)
        wanted = int(node[1])
        return Expression(lambda memory: int(left.value(memory) == wanted), left.reads)
    if isinstance(node, Clbit | ClassicalRegister):
        node = expr.lift(node)
    if isinstance(node, expr.Value) and node.type.kind is not types.Duration:
        return Expression(lambda memory: node.value, ())
    if isinstance(node, expr.Var):
        return _variable(node, bits)
    if isinstance(node, expr.Cast):
        operand = read(node.operand, bits)
        cast = bool if node.type.kind is types.Bool else lambda value: value
        return Expression(lambda m: _fitted(cast(operand.value(m)), node.type), operand.reads)
    if isinstance(node, expr.Index):
        whole = read(node.target, bits)
        index = read(node.index, bits)
        single = whole.bitwise and not index.reads
        reads = whole.reads[index.value({}) :][:1] if single else whole.reads + index.reads
        return Expression(lambda m: whole.value(m) >> index.value(m) & 1, reads, single)
    if isinstance(node, expr.Unary | expr.Binary) and node.op.name in _OPERATORS:
        return _operation(node, bits)
    raise InputError(f"The simulator cannot evaluate {node}. Use bits, integers and floats.")


def _variable(node: expr.Var, bits: Mapping[Clbit, int]) -> Expression:
    if node.standalone:
        one_bit = node.type.kind is types.Bool
        return Expression(lambda m: m.get(node.var, 0), (frozenset([node.var]),), one_bit)
    cells = _cells(node, bits)
    return Expression(
        lambda memory: sum(memory.get(cell, 0) << k for k, cell in enumerate(cells)),
        tuple(frozenset([cell]) for cell in cells),
        bitwise=True,
    )


def _operation(node: expr.Unary | expr.Binary, bits: Mapping[Clbit, int]) -> Expression:
    nodes = [node.operand] if isinstance(node, expr.Unary) else [node.left, node.right]
    operands = [read(operand, bits) for operand in nodes]
    function = _OPERATORS[node.op.name]

    def value(memory: Memory) -> Any:
        try:
            return _fitted(function(*(operand.value(memory) for operand in operands)), node.type)
        except ZeroDivisionError:
            raise InputError(f"{node} divides by zero on some shots. Correct it.") from None

    if node.op.name == "BIT_XOR" and all(operand.bitwise for operand in operands):
        left, right = operands
        return Expression(value, tuple(map(operator.xor, left.reads, right.reads)), bitwise=True)
    return Expression(value, sum((operand.reads for operand in operands), ()))


def _fitted(value: Any, kind: types.Type) -> Any:
    if kind.kind is types.Float:
        return float(value)
    return int(value) % 2 ** (kind.width if kind.kind is types.Uint else 1)


def _cells(node: expr.Var, bits: Mapping[Clbit, int]) -> list[Hashable]:
    if node.standalone:
        return [node.var]
    return [bits[node.var]] if isinstance(node.var, Clbit) else [bits[bit] for bit in node.var]


@dataclass(frozen=True)
class Assignment:
    changes: Callable[[Memory], Memory]
    reads: tuple[Parity, ...]
    overwrites: Parity


def read_store(target: Any, source: Any, bits: Mapping[Clbit, int]) -> Assignment:
    """A `store` of `source` in a bit, a register, a variable or one bit of either."""
    new = read(source, bits)
    if isinstance(target, expr.Index):
        bit = new
        old = read(target.target, bits)
        index = read(target.index, bits)
        new = Expression(
            lambda m: old.value(m) & ~(1 << index.value(m)) | bit.value(m) << index.value(m),
            bit.reads + old.reads + index.reads,
        )
        target = target.target
    cells = _cells(target, bits)

    def changes(memory: Memory) -> Memory:
        value = new.value(memory)
        if target.standalone:
            return {cells[0]: value}
        return {cell: value >> k & 1 for k, cell in enumerate(cells)}

    return Assignment(changes, new.reads, frozenset(cells))
