"""Writing `for` loops out, so that each turn has gates, angles and twirls of its own."""

from collections.abc import Iterator
from itertools import count
from typing import Any

from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, ForLoopOp, Parameter
from qiskit.circuit.classical import expr
from qiskit.exceptions import QiskitError

from quiesce.circuits.nested import LOOPS, holds, keep, map_blocks, own_jumps, rewrite
from quiesce.errors import InputError

_MOST_BRANCHES = 10_000


def turns(loop: ForLoopOp) -> int:
    """How many times the loop's body runs, if no jump leaves it."""
    indices = loop.params[0]
    if isinstance(indices, range):  # `len` overflows on a long one
        return max(-((indices.start - indices.stop) // indices.step), 0)
    return len(indices)


def unrolled(circuit: QuantumCircuit) -> QuantumCircuit:
    """A validated circuit with its `for` loops written out, at any depth.

    A loop that holds a `break` or a `continue` stays a loop, but no longer uses its index.
    """
    if not holds(circuit, "for_loop"):
        return circuit
    serials = count()  # for the names of each turn's own variables

    def write(flat: QuantumCircuit, item: CircuitInstruction) -> None:
        if item.name == "for_loop":
            _write_loop(flat, item, serials)
        else:
            keep(flat, item)

    return rewrite(circuit, write)


def detached(circuit: QuantumCircuit) -> QuantumCircuit:
    """A circuit that is safe to bind. Qiskit's copies share the definitions inside blocks."""

    def write(own: QuantumCircuit, item: CircuitInstruction) -> None:
        if item.is_control_flow():
            item = item.replace(operation=map_blocks(item.operation, QuantumCircuit.copy))
        keep(own, item)

    return rewrite(circuit, write) if circuit.has_control_flow_op() else circuit


def _write_loop(flat: QuantumCircuit, item: CircuitInstruction, serials: Iterator[int]) -> None:
    """Append the turns of a loop whose own inner loops are written out already."""
    indices, variable, body = item.operation.params
    bits = item.qubits, item.clbits
    if isinstance(variable, Parameter) and variable not in body.parameters:
        variable = None
    jumps = own_jumps(body)
    bodies = (_turn_at(body, variable, index) for index in indices)
    declares = body.num_declared_vars or body.num_declared_stretches
    if not jumps and variable is None and not declares:
        for digit in f"{len(indices):b}"[::-1]:  # by doubling, which copies gates in bulk
            if digit == "1":
                _inline(flat, body, bits, serials)
            body = body.compose(body, inline_captures=True)
    elif not jumps:
        for turn in bodies:
            _inline(flat, turn, bits, serials)
    elif variable is None:
        flat.append(ForLoopOp(indices, None, body), *bits, copy=False)
    elif jumps == {"continue_loop"}:  # each turn becomes a loop of one turn, which it may leave
        for turn in bodies:
            flat.append(ForLoopOp(range(1), None, turn), *bits, copy=False)
    else:  # all the turns become one loop of one turn, which a break leaves
        whole = _capturing(body)
        for turn in bodies:
            if "continue_loop" in jumps:
                turn = _without_continue(turn, serials)
            _inline(whole, turn, (whole.qubits, whole.clbits), serials)
        flat.append(ForLoopOp(range(1), None, whole), *bits, copy=False)


def _without_continue(turn: QuantumCircuit, serials: Iterator[int]) -> QuantumCircuit:
    """One turn with no `continue`.

    What follows an `if` that may continue moves into both its branches, and each branch then ends
    at its first `continue`.
    """
    own = turn.copy_empty_like()
    bits = (turn.qubits, turn.clbits)
    for place, item in enumerate(turn.data):
        if item.name == "continue_loop":
            break
        inner = item.operation.blocks if item.is_control_flow() and item.name not in LOOPS else ()
        if not any("continue_loop" in own_jumps(block) for block in inner):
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


def _turn_at(body: QuantumCircuit, variable: Any, index: int) -> QuantumCircuit:
    """The body with its index, a parameter or a classical variable, set to one value."""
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
    """Append one turn. The variables that it declares get new names, so that turns do not clash."""
    own = [*turn.iter_declared_vars(), *turn.iter_declared_stretches()]
    fresh = {variable: f"{variable.name}_turn{next(serials)}" for variable in own}
    outer.compose(turn, *bits, inplace=True, inline_captures=True, var_remap=fresh)
