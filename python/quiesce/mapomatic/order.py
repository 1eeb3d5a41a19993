"""The order in which mapomatic gives layouts, and how it settles equal scores.

It lists layouts as rustworkx's VF2 search meets them, and then sorts them stably by score. We find
the layouts with our own engine, and put them in that order afterwards.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import rustworkx
from numpy.typing import NDArray
from qiskit import QuantumCircuit

from quiesce.device import Device

Pairs = Collection[tuple[int, ...]]
Rows = NDArray[np.integer]
Floats = NDArray[np.float64]

ROUNDING = 1e-12  # scores that are closer than this are equal
_MOST_PRODUCTS = 10**8  # gates times tied layouts; mapomatic itself would take many minutes


def in_search_order(
    layouts: Rows, pairs: Pairs, arcs: Pairs, size: int, *, directed: bool = True
) -> Rows:
    """The layouts of a circuit with gates on `pairs`, as VF2 meets them on a device of `size`.

    The search places the circuit's qubits in a fixed order, and tries the device's in a fixed order
    for each. So the layouts come sorted as words do in a dictionary.
    """
    if len(layouts) < 2:
        return layouts
    circuit = rustworkx.PyDiGraph(multigraph=False)
    circuit.add_nodes_from(range(layouts.shape[1]))
    circuit.add_edges_from_no_data([(a, b) for a, b in pairs])
    device = rustworkx.PyDiGraph()
    device.add_nodes_from(range(size))
    device.add_edges_from_no_data([(a, b) for a, b in arcs])
    tried = _ranked(device if directed else device.to_undirected())
    placed = _placing_order(circuit if directed else circuit.to_undirected(multigraph=False))
    letters = np.argsort(tried).astype(">u2")  # the high byte first, so that bytes sort as numbers
    words = np.ascontiguousarray(letters[layouts[:, placed]])
    return layouts[np.argsort(words.view(f"S{2 * len(placed)}").ravel())]


def _ranked(graph: Any) -> list[int]:
    """The nodes in the order in which VF2 tries them, which a search for a single node shows."""
    single = type(graph)()
    single.add_node(None)
    found = rustworkx.vf2_mapping(graph, single, subgraph=True, id_order=False, induced=False)
    return [node for mapping in found for node in mapping]


def _placing_order(graph: rustworkx.PyGraph | rustworkx.PyDiGraph) -> list[int]:
    """VF2 goes on to a successor of the nodes placed, or else a predecessor, or else any node."""
    waiting, order = _ranked(graph), []
    successors: set[int] = set()
    predecessors: set[int] = set()
    while waiting:
        node = min(waiting, key=lambda k: 0 if k in successors else 1 if k in predecessors else 2)
        waiting.remove(node)
        order.append(node)
        successors.update(graph.neighbors(node))
        if isinstance(graph, rustworkx.PyDiGraph):
            predecessors.update(graph.predecessor_indices(node))
    return order


def with_its_rounding(
    scores: Floats,
    layouts: Rows,
    circuit: QuantumCircuit,
    device: Device,
    priced_as: Mapping[str, str | None],
) -> Floats:
    """The scores, with those that tie worked out again as 1 − Π(1 − error), gate by gate.

    Between layouts that use the same gates in another order, such as a chain and its mirror image,
    only the rounding of that product decides which mapomatic puts first.
    """
    order = np.argsort(scores)
    close = np.diff(scores[order]) < ROUNDING
    tied = order[np.append(close, False) | np.append(False, close)]
    if not 0 < len(tied) * len(circuit.data) <= _MOST_PRODUCTS:
        return scores
    places = np.ascontiguousarray(layouts[tied].T, dtype=np.intp)
    index = {qubit: k for k, qubit in enumerate(circuit.qubits)}
    kept = {name: np.append(1 - device.rates(name), np.nan) for name in device.gates}
    fidelity = np.ones(len(tied))
    for instruction in circuit.data:
        name = priced_as.get(instruction.name, instruction.name)
        if name in kept and name not in device.free_gates:
            qubits = [places[index[qubit]] for qubit in instruction.qubits]
            fidelity *= kept[name][device.arc_index(*qubits) if len(qubits) == 2 else qubits[0]]
    # The product misses loops, and gates against their direction. Those keep our score.
    same = np.abs(1 - fidelity - scores[tied]) < ROUNDING
    rounded = scores.copy()
    rounded[tied[same]] = 1 - fidelity[same]
    return rounded
