"""The one walk that rewrites a circuit and the blocks of its control flow, at every depth."""

from collections.abc import Callable, Iterator
from typing import TypeAlias

from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, ControlFlowOp

# Appends whatever is to stand for one instruction to the circuit that is being built.
Writer: TypeAlias = Callable[[QuantumCircuit, CircuitInstruction], object]

LOOPS = ("for_loop", "while_loop")
JUMPS = frozenset({"break_loop", "continue_loop"})


def keep(built: QuantumCircuit, item: CircuitInstruction) -> None:
    """The writer that changes nothing."""
    built.append(item, copy=False)


def rewrite(circuit: QuantumCircuit, write: Writer = keep) -> QuantumCircuit:
    """A new circuit, built by calling `write` on each instruction in turn.

    The walk goes from the inside out: control flow reaches `write` with its blocks rewritten.
    """

    def fill(built: QuantumCircuit, source: QuantumCircuit) -> QuantumCircuit:
        for item in source.data:
            if item.is_control_flow():
                flow = map_blocks(item.operation, lambda block: fill(empty_block(block), block))
                item = item.replace(operation=flow)
            write(built, item)
        return built

    return fill(circuit.copy_empty_like(), circuit)


def map_blocks(
    flow: ControlFlowOp, change: Callable[[QuantumCircuit], QuantumCircuit]
) -> ControlFlowOp:
    """The same branch, loop or box, with `change(block)` in place of each of its blocks."""
    return flow.replace_blocks([change(block) for block in flow.blocks])


def empty_block(block: QuantumCircuit) -> QuantumCircuit:
    """A circuit with the block's bits, variables and phase, and no instructions.

    A block from Qiskit's router still lists the device's qubits inside itself. `copy_empty_like`
    would pass that list on, and `compose` panics on it.
    """
    empty = QuantumCircuit(
        block.qubits, block.clbits, name=block.name, global_phase=block.global_phase
    )
    for register in block.qregs:
        empty.add_register(register)
    add_classical_names(empty, block)
    return empty


def add_classical_names(circuit: QuantumCircuit, source: QuantumCircuit) -> None:
    """Give `circuit` the classical registers, variables and stretches of `source`."""
    for add, items in (
        (circuit.add_register, source.cregs),
        (circuit.add_input, source.iter_input_vars()),
        (circuit.add_capture, source.iter_captures()),
        (circuit.add_uninitialized_var, source.iter_declared_vars()),
        (circuit.add_stretch, source.iter_declared_stretches()),
    ):
        for item in items:
            add(item)


def holds(circuit: QuantumCircuit, *names: str) -> bool:
    """Whether an instruction with one of these names stands anywhere, in control flow too."""
    if not circuit.count_ops().keys().isdisjoint(names):
        return True
    return any(holds(block, *names) for block in _blocks(circuit))


def own_jumps(body: QuantumCircuit) -> frozenset[str]:
    """The kinds of jump that leave the loop round `body`. Those of inner loops do not count."""
    inner = map(own_jumps, _blocks(body, skipping=LOOPS))
    return JUMPS.intersection(body.count_ops()).union(*inner)


def _blocks(circuit: QuantumCircuit, *, skipping: tuple[str, ...] = ()) -> Iterator[QuantumCircuit]:
    for item in circuit.data if circuit.has_control_flow_op() else ():
        if item.is_control_flow() and item.name not in skipping:
            yield from item.operation.blocks
