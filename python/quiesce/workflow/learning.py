"""Learning a noise model by itself, to use in later runs."""

from __future__ import annotations

from dataclasses import dataclass
from math import pi

import rustworkx as rx
from qiskit import QuantumCircuit

from quiesce.circuits.boxes import LAYER_GATES
from quiesce.circuits.layered import Kind, standard_gate
from quiesce.device import Device
from quiesce.errors import InputError
from quiesce.methods.common.injected import check_twirled, learning_plan
from quiesce.methods.none import Unmitigated
from quiesce.planning.plan import Plan, Problem

_POOR = 0.2  # a gate with a larger error leaves nothing to learn from


@dataclass(frozen=True, kw_only=True)
class OnlyLearning(Unmitigated):
    """The first round of "pea", with all the shots."""

    def _plan(self, problem: Problem) -> Plan:
        check_twirled(problem)
        return learning_plan(problem, 1.0)[0]


def every_coupler(device: Device) -> QuantumCircuit:
    """One gate on each live coupler of the device, in as few layers as an edge colouring finds."""
    names = [kind.name.lower() for kind in LAYER_GATES]
    name = next((name for name in names if name in device.gates), None)
    if name is None:
        raise InputError(
            f"{device.name} has none of {', '.join(names)}, whose noise can be learned."
        )
    table = device.gates[name]
    live = (table.errors < _POOR) & ~device.dead_qubits[table.qubits].any(axis=1)
    one_way = {frozenset(pair): tuple(pair) for pair in table.qubits[live].tolist()}
    edges = list(one_way.values())
    graph = rx.PyGraph()
    graph.extend_from_edge_list(edges)
    if rx.is_bipartite(graph):
        colours = dict(rx.graph_bipartite_edge_color(graph))
    else:
        colours = dict(rx.graph_misra_gries_edge_color(graph))
    circuit = QuantumCircuit(device.num_qubits)
    for colour in sorted(set(colours.values())):
        for index, edge in enumerate(edges):
            if colours[index] == colour:
                circuit.append(standard_gate(Kind[name.upper()], pi / 4), edge)
        circuit.barrier()
    return circuit
