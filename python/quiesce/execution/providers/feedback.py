"""IBM's rules for dynamic circuits, from its guide "Execute dynamic circuits"."""

from collections.abc import Iterator
from typing import Any

from qiskit import QuantumCircuit
from qiskit.circuit import ClassicalRegister, Clbit
from qiskit.circuit.classical import expr

from quiesce.errors import InputError

_WIDEST_OPERAND = 32
_ARITHMETIC = frozenset({"ADD", "SUB", "MUL", "DIV", "NEGATE"})
# A job holds about 2,400 broadcasts of one bit, or 300 of 60 bits. Between them we interpolate.
_BROADCASTS = 2400
_PER_FURTHER_BIT = (2400 / 300 - 1) / 59


def broadcast_load(circuit: QuantumCircuit) -> float:
    """The share of a job's memory for conditions that one run fills. Refuses what IBM would."""
    if not circuit.has_control_flow_op():
        return 0.0
    load = 0.0
    sent: set[frozenset] = set()  # bits are sent again only once they have changed
    for item in circuit.data:
        if item.name == "if_else":
            for block in item.operation.blocks:
                _check_branch(block)
            condition = item.operation.condition
            subject = expr.lift(condition[0] if isinstance(condition, tuple) else condition)
            if (bits := frozenset(_bits_read(subject))) not in sent:
                sent.add(bits)
                load += 1 + _PER_FURTHER_BIT * (len(bits) - 1)
        elif item.is_control_flow():
            raise InputError(
                f"IBM's devices do not run {item.name!r}. Write the circuit with if_test alone."
            )
        elif item.name == "store":
            list(_bits_read(item.operation.rvalue))
            written = set(_bits_read(item.operation.lvalue))
            sent = {bits for bits in sent if bits.isdisjoint(written)}
        elif item.clbits:
            sent = {bits for bits in sent if bits.isdisjoint(item.clbits)}
    return load / _BROADCASTS


def _check_branch(block: QuantumCircuit) -> None:
    if block.has_control_flow_op():
        raise InputError(
            "IBM's devices do not run a condition inside another, nor 'else if'. "
            "Join the conditions with expr.logic_and, one if_test after another."
        )
    if any(name.startswith(("measure", "reset")) for name in block.count_ops()):
        raise InputError(
            "IBM's devices do not measure or reset inside an if_test. Move that out of the branch."
        )


def _bits_read(node: expr.Expr) -> Iterator[Any]:
    if isinstance(node, expr.Index) and isinstance(node.target, expr.Var):
        owner = node.target.var
        if isinstance(owner, ClassicalRegister) and isinstance(node.index, expr.Value):
            yield owner[node.index.value]
            return
    if isinstance(node, expr.Var):
        width = getattr(node.type, "width", 1)
        if width > _WIDEST_OPERAND:
            raise InputError(
                f"A condition reads {width} bits as one number, and IBM's devices allow "
                f"{_WIDEST_OPERAND}. Split the register, or test single bits."
            )
        if node.standalone:
            yield from ((node.var, bit) for bit in range(width))
        else:
            yield from [node.var] if isinstance(node.var, Clbit) else node.var
    elif hasattr(node, "op") and node.op.name in _ARITHMETIC:
        raise InputError(
            "IBM's devices do no arithmetic on measured bits. Use comparisons and bit operations."
        )
    for part in ("left", "right", "operand", "target", "index"):
        if hasattr(node, part):
            yield from _bits_read(getattr(node, part))
