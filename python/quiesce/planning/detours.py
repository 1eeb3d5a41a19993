"""Routing a circuit that would fit the device but for a few dead couplers.

A general router moves qubits and leaves them there, which on a full device upsets every later
gate. Here a qubit goes round the dead coupler and comes back.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise

import numpy as np
import rustworkx as rx
from numpy.typing import NDArray
from qiskit import QuantumCircuit

from quiesce.circuits.commutation import Elementary
from quiesce.circuits.layered import Kind, Layered, new_rows
from quiesce.circuits.structure import blank
from quiesce.device import Device
from quiesce.layouts.pattern import Pattern
from quiesce.layouts.space import Space

_WORK = 20_000_000


def with_detours(layered: Layered, device: Device) -> tuple[QuantumCircuit, list[int]] | None:
    """The circuit on the device's qubits, with `cx` gates for its swaps, and its layout."""
    alive = (device.coupler_errors < 1) & ~device.dead_qubits[device.arcs].any(axis=1)
    tables = [table for table in device.gates.values() if table.qubits.shape[1] == 2]
    is_flawless = alive.all() and all((table.errors < 1).all() for table in tables)
    elementary = None if is_flawless else Elementary.of(layered)
    if elementary is None:
        return None
    graph = rx.PyGraph()
    graph.add_nodes_from(range(device.num_qubits))
    graph.extend_from_edge_list([(a, b) for a, b in device.arcs[alive].tolist() if a < b])
    layout = _layout(layered, device, graph, alive)
    if layout is None:
        return None

    rows, blocks = elementary.layered.rows.copy(), elementary.blocks
    for end in "ab":
        rows[end] = np.append(layout, -1)[rows[end]]
    broken = elementary.layered.pairs & ~alive[device.arc_index(rows["a"], rows["b"])]
    stays = ~np.isin(blocks, blocks[broken])
    _, first_of_each = np.unique(blocks[broken], return_index=True)
    parts, done = [], 0
    for first in np.flatnonzero(broken)[first_of_each].tolist():
        parts.append(rows[done:first][stays[done:first]])
        source, goal = rows[first][["a", "b"]].tolist()
        parts.append(_detour(rows[blocks == blocks[first]], source, goal, graph))
        done = first
    parts.append(rows[done:][stays[done:]])
    frame = blank(layered, device.num_qubits)
    return replace(elementary.layered, frame=frame, rows=np.concatenate(parts)).circuit, layout


def _layout(
    layered: Layered, device: Device, graph: rx.PyGraph, alive: NDArray[np.bool_]
) -> list[int] | None:
    """The best layout, if a gate on a dead coupler costs the length of the way round it."""
    lengths = rx.distance_matrix(graph, null_value=np.inf)[tuple(device.arcs.T)]
    space = Space.of(Pattern.of(layered), device, include_dead=True)
    uses = np.sum(list(space.pattern.on_edges.values()), axis=(0, 2))
    on_edges = np.where(alive, space.edge_costs, np.outer(uses, lengths))
    on_wires = np.where(device.dead_qubits, np.inf, space.wire_costs)
    found = space.with_costs(on_edges, on_wires).best(work_limit=_WORK)
    return found.layouts[0].tolist() if len(found) else None


def _detour(block: NDArray, source: int, goal: int, graph: rx.PyGraph) -> NDArray:
    """The rows that swap `source` up to a neighbour of `goal`, run the block, and swap back."""
    path = list(rx.dijkstra_shortest_paths(graph, source, goal)[goal])
    swaps = [pair for a, b in pairwise(path[:-1]) for pair in ((a, b), (b, a), (a, b))]
    there = new_rows(Kind.CX, *np.transpose(swaps))
    for end in "ab":
        block[end][block[end] == source] = path[-2]
    return np.concatenate([there, block, there[::-1]])
