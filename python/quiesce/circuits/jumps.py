"""Keeping `break` and `continue` right when a loop is routed.

Qiskit's router moves qubits with swaps inside a block, and swaps them back at the block's end. A
jump leaves before that end, so the swaps made so far have to be undone just ahead of it.
"""

from collections.abc import Sequence
from functools import partial

import rustworkx as rx
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Qubit

from quiesce.circuits.nested import (
    JUMPS,
    LOOPS,
    add_classical_names,
    holds,
    keep,
    map_blocks,
    own_jumps,
    rewrite,
)

Swap = tuple[int, int]  # places among the qubits of a loop


def before_routing(circuit: QuantumCircuit) -> QuantumCircuit:
    """The same circuit, ready for `after_routing` to tell the router's swaps from its own.

    In a loop that has a jump, the circuit's own swaps become three `cx` gates. The jump also gets
    all the loop's qubits, so that no pass moves a gate across it.
    """

    def write_swap_as_cx(built: QuantumCircuit, item: CircuitInstruction) -> None:
        if item.name == "swap":
            a, b = item.qubits
            built.cx([a, b, a], [b, a, b])
        else:
            keep(built, item)

    def write(built: QuantumCircuit, item: CircuitInstruction) -> None:
        if _is_loop_with_jump(item):
            loop = map_blocks(item.operation, lambda body: rewrite(body, write_swap_as_cx))
            item = item.replace(operation=loop)
        _write_with_swaps_undone(built, item)

    return rewrite(circuit, write) if holds(circuit, *JUMPS) else circuit


def after_routing(circuit: QuantumCircuit) -> QuantumCircuit:
    """The routed circuit, with each jump preceded by swaps that put the loop's qubits back."""
    return rewrite(circuit, _write_with_swaps_undone) if holds(circuit, *JUMPS) else circuit


def _is_loop_with_jump(item: CircuitInstruction) -> bool:
    return item.name in LOOPS and bool(own_jumps(item.operation.blocks[0]))


def _holds_a_way_out(item: CircuitInstruction) -> bool:
    """Whether this is a branch or a box with a jump that leaves the loop round it."""
    if not item.is_control_flow() or item.name in LOOPS:
        return False
    return any(map(own_jumps, item.operation.blocks))


def _write_with_swaps_undone(built: QuantumCircuit, item: CircuitInstruction) -> None:
    def mended(body: QuantumCircuit) -> QuantumCircuit:
        return _undoing(body, range(body.num_qubits), body.qubits, [])

    if _is_loop_with_jump(item):
        item = item.replace(operation=map_blocks(item.operation, mended))
    keep(built, item)


def _undoing(
    block: QuantumCircuit, places: Sequence[int], qubits: list[Qubit], earlier: list[Swap]
) -> QuantumCircuit:
    """A block of a loop, widened to all the loop's `qubits`, with swaps undone before each jump.

    The block acts on `places` among those qubits. `earlier` are the swaps that this turn of the
    loop has made on the way into the block.
    """
    built = QuantumCircuit(qubits, block.clbits, global_phase=block.global_phase)
    add_classical_names(built, block)
    place_of = dict(zip(block.qubits, places, strict=True))
    swaps = list(earlier)
    for item in block.data:
        operation = item.operation
        at = [place_of[qubit] for qubit in item.qubits]
        if item.name == "swap":
            swaps.append((at[0], at[1]))
        elif item.name in JUMPS:
            for swap in _way_back(swaps, len(qubits)):
                built.swap(*swap)
            jump = type(operation)(built.num_qubits, built.num_clbits)
            built.append(jump, built.qubits, built.clbits, copy=False)
            continue
        elif _holds_a_way_out(item):  # any other block undoes its own swaps
            widen = partial(_undoing, places=at, qubits=qubits, earlier=swaps)
            operation = map_blocks(operation, widen)
            at = list(range(len(qubits)))
        built.append(operation, at, item.clbits, copy=False)
    return built


def _way_back(swaps: list[Swap], width: int) -> list[Swap]:
    """A short list of swaps that undoes `swaps`, on the couplers that those used."""
    origins = list(range(width))
    for a, b in swaps:
        origins[a], origins[b] = origins[b], origins[a]
    couplers = rx.PyGraph(multigraph=False)
    couplers.add_nodes_from(range(width))
    couplers.add_edges_from_no_data(swaps)
    if origins == sorted(origins):
        return []
    return list(rx.graph_token_swapper(couplers, dict(enumerate(origins)), seed=0))
