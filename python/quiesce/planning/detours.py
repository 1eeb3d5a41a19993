"""Routing a circuit that would fit the device but for a few dead couplers.

A general router moves qubits and leaves them there, which on a full device upsets every later
gate. Here a qubit goes round the dead coupler and comes back.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np
import rustworkx as rx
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
    if alive.all() or (elementary := Elementary.of(layered)) is None:
        return None
    graph = rx.PyGraph()
    graph.add_nodes_from(range(device.num_qubits))
    graph.extend_from_edge_list([(a, b) for a, b in device.arcs[alive].tolist() if a < b])
    lengths = rx.distance_matrix(graph, null_value=np.inf)[tuple(device.arcs.T)]
    space = Space.of(Pattern.of(layered), device, include_dead=True)
    uses = np.sum(list(space.pattern.on_edges.values()), axis=(0, 2))
    on_edges = np.where(alive, space.edge_costs, np.outer(uses, lengths))
    on_wires = np.where(device.dead_qubits, np.inf, space.wire_costs)
    found = space.with_costs(on_edges, on_wires).best(work_limit=_WORK)
    if not len(found):
        return None
    layout = found.layouts[0].tolist()
    rows, blocks = elementary.layered.rows.copy(), elementary.blocks
    for end in "ab":
        rows[end] = np.append(layout, -1)[rows[end]]
    broken = elementary.layered.pairs & ~alive[device.arc_index(rows["a"], rows["b"])]
    parts, done = [], 0
    moved = np.isin(blocks, blocks[broken])
    for first in np.flatnonzero(broken)[np.unique(blocks[broken], return_index=True)[1]].tolist():
        block = rows[blocks == blocks[first]]
        source, goal = rows[first][["a", "b"]].tolist()
        path = list(rx.dijkstra_shortest_paths(graph, source, goal)[goal])
        swaps = [pair for a, b in pairwise(path[:-1]) for pair in ((a, b), (b, a), (a, b))]
        there = new_rows(Kind.CX, *np.transpose(swaps))
        for end in "ab":
            block[end][block[end] == source] = path[-2]
        parts += [rows[done:first][~moved[done:first]], there, block, there[::-1]]
        done = first
    rows = np.concatenate([*parts, rows[done:][~moved[done:]]])
    wide = elementary.layered.with_rows(rows).write(
        blank(layered, device.num_qubits), range(device.num_qubits)
    )
    return wide, layout
