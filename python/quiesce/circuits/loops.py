"""Writing `for` loops out, so that each turn has gates, angles and twirls of its own."""

from collections.abc import Iterator
from itertools import count
from typing import Any

from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, ForLoopOp, Parameter
from qiskit.circuit.classical import expr
from qiskit.exceptions import QiskitError

from quiesce.errors import InputError

_JUMPS = frozenset({"break_loop", "continue_loop"})
_LOOPS = ("for_loop", "while_loop")
_MOST_BRANCHES = 10_000


def turns(loop: ForLoopOp) -> int:
    indices = loop.params[0]
    if isinstance(indices, range):  # `len` overflows on a long one
        return max(-((indices.start - indices.stop) // indices.step), 0)
    return len(indices)


def unrolled(circuit: QuantumCircuit) -> QuantumCircuit:
    """An admitted circuit without `for` loops, at any depth, but those that a jump may leave.

    Such a loop no longer uses its index.
    """
    return _unrolled(circuit, count())


def detached(circuit: QuantumCircuit) -> QuantumCircuit:
    """A circuit that is safe to bind: Qiskit's copies share the definitions inside blocks."""
    if not circuit.has_control_flow_op():
        return circuit
    own = circuit.copy_empty_like()
    for item in circuit.data:
        if item.is_control_flow():
            blocks = [detached(block).copy() for block in item.operation.blocks]
            own.append(item.operation.replace_blocks(blocks), item.qubits, item.clbits, copy=False)
        else:
            own.append(item, copy=False)
    return own


def _unrolled(circuit: QuantumCircuit, serials: Iterator[int]) -> QuantumCircuit:
    if not holds(circuit, "for_loop"):
        return circuit
    flat = circuit.copy_empty_like()
    for item in circuit.data:
        if item.name == "for_loop":
            _write_loop(flat, item, serials)
        elif item.is_control_flow():
            blocks = [_unrolled(block, serials) for block in item.operation.blocks]
            flat.append(item.operation.replace_blocks(blocks), item.qubits, item.clbits, copy=False)
        else:
            flat.append(item, copy=False)
    return flat


def _write_loop(flat: QuantumCircuit, item: CircuitInstruction, serials: Iterator[int]) -> None:
    indices, variable, body = item.operation.params
    body, bits = _unrolled(body, serials), (item.qubits, item.clbits)
    if isinstance(variable, Parameter) and variable not in body.parameters:
        variable = None
    jumps = _jumps(body)
    bodies = (_at(body, variable, index) for index in indices)
    if not (jumps or variable is not None or body.num_declared_vars or body.num_declared_stretches):
        for digit in f"{len(indices):b}"[::-1]:  # by doubling, which copies gates in bulk
            if digit == "1":
                _inline(flat, body, bits, serials)
            body = body.compose(body, inline_captures=True)
    elif not jumps:
        for turn in bodies:
            _inline(flat, turn, bits, serials)
    elif variable is None:
        flat.append(ForLoopOp(indices, None, body), *bits, copy=False)
    elif jumps == {"continue_loop"}:  # which leaves a loop of one turn
        for turn in bodies:
            flat.append(ForLoopOp(range(1), None, turn), *bits, copy=False)
    else:
        whole = _capturing(body)
        for turn in bodies:
            turn = _without_continue(turn, serials) if jumps == _JUMPS else turn
            _inline(whole, turn, (whole.qubits, whole.clbits), serials)
        flat.append(ForLoopOp(range(1), None, whole), *bits, copy=False)


def _without_continue(turn: QuantumCircuit, serials: Iterator[int]) -> QuantumCircuit:
    """What follows an `if` that may continue moves into its branches, where a continue cuts it."""
    own, bits = turn.copy_empty_like(), (turn.qubits, turn.clbits)
    for place, item in enumerate(turn.data):
        if item.name == "continue_loop":
            break
        inner = item.operation.blocks if item.is_control_flow() and item.name not in _LOOPS else ()
        if not any("continue_loop" in _jumps(block) for block in inner):
            own.append(item, copy=False)
            continue
        if item.name != "if_else" or next(serials) > _MOST_BRANCHES:
            raise InputError(
                "A for loop that uses its index and has a break can continue only from a few "
                "plain ifs. Replace each continue with an if round the rest of the loop."
            )
        branches = [turn.copy_empty_like(vars_mode="captures") for _ in range(2)]
        for branch, block in zip(branches, inner, strict=False):
            _inline(branch, block, (item.qubits, item.clbits), serials)
        for branch in branches:
            for later in turn.data[place + 1 :]:
                branch.append(later, copy=False)
        own.if_else(
            item.operation.condition, *(_without_continue(b, serials) for b in branches), *bits
        )
        break
    return own


def _at(body: QuantumCircuit, variable: Any, index: int) -> QuantumCircuit:
    if variable is None:
        return body
    if isinstance(variable, Parameter):
        try:
            return detached(body).assign_parameters({variable: index})
        except (QiskitError, ArithmeticError, RuntimeError, TypeError):
            raise InputError(
                f"The index {index} of a for loop makes an angle infinite or complex, as 1/0 or "
                "log(-1) would. Leave that index out."
            ) from None
    turn = _capturing(body)
    turn.global_phase = body.global_phase
    turn.add_var(variable, expr.lift(index, variable.type))
    for own in body.iter_declared_vars():
        turn.add_uninitialized_var(own)
    for item in body.data:
        turn.append(item, copy=False)
    return turn


def _capturing(body: QuantumCircuit) -> QuantumCircuit:
    """An empty block that sees what `body` sees."""
    empty = body.copy_empty_like(vars_mode="drop")
    empty.global_phase = 0
    for captured in body.iter_captures():
        empty.add_capture(captured)
    return empty


def _inline(
    outer: QuantumCircuit, turn: QuantumCircuit, bits: tuple, serials: Iterator[int]
) -> None:
    own = [*turn.iter_declared_vars(), *turn.iter_declared_stretches()]
    fresh = {variable: f"{variable.name}_turn{next(serials)}" for variable in own}
    outer.compose(turn, *bits, inplace=True, inline_captures=True, var_remap=fresh)


def _blocks(circuit: QuantumCircuit, *, skipping: tuple[str, ...] = ()) -> Iterator[QuantumCircuit]:
    for item in circuit.data if circuit.has_control_flow_op() else ():
        if item.is_control_flow() and item.name not in skipping:
            yield from item.operation.blocks


def holds(circuit: QuantumCircuit, name: str) -> bool:
    """Whether an instruction of this name stands anywhere, in control flow too."""
    return name in circuit.count_ops() or any(holds(block, name) for block in _blocks(circuit))


def _jumps(body: QuantumCircuit) -> frozenset[str]:
    """Those that belong to the loop round `body`, and not to one inside it."""
    inner = map(_jumps, _blocks(body, skipping=_LOOPS))
    return _JUMPS.intersection(body.count_ops()).union(*inner)
