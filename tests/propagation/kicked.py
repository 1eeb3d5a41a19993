"""The kicked Ising experiment of Kim et al., Nature 618, 500 (2023), on an Eagle's 127 qubits."""

from functools import cache

import numpy as np
import rustworkx as rx
from qiskit import QuantumCircuit
from qiskit_ibm_runtime.fake_provider import FakeKyiv

WIDTH = 127


@cache
def couplers():
    """In three layers of gates that share no qubit."""
    graph = rx.PyGraph()
    graph.extend_from_edge_list(sorted({tuple(sorted(e)) for e in FakeKyiv().coupling_map}))
    colours = rx.graph_bipartite_edge_color(graph)
    return [graph.edge_list()[edge] for edge in sorted(colours, key=lambda e: (colours[e], e))]


def kicked_ising(steps, angle, coupling=-np.pi / 2):
    circuit = QuantumCircuit(WIDTH)
    for _ in range(steps):
        circuit.rx(angle, range(WIDTH))
        circuit.rzz(coupling, *zip(*couplers(), strict=True))
    return circuit


def term(x=(), y=(), z=()):
    letters = np.zeros((1, WIDTH), dtype=np.uint8)
    for letter, qubits in enumerate((x, y, z), 1):
        letters[0, list(qubits)] = letter
    return letters


SITES = 3 * np.eye(WIDTH, dtype=np.uint8)
WEIGHT_10 = term(x=(13, 29, 31), y=(9, 30), z=(8, 12, 17, 28, 32))
WEIGHT_17 = term(x=(37, 41, 52, 56, 57, 58, 62, 79), y=(75,), z=(38, 40, 42, 63, 72, 80, 90, 91))


def lattice_ising(rows, columns, steps, angle=0.6, coupling=0.5):
    """On a square lattice, with the bonds in the careless order of a nested loop."""
    circuit = QuantumCircuit(rows * columns)
    for _ in range(steps):
        circuit.rx(angle, circuit.qubits)
        circuit.rzz(
            coupling, *zip(*rx.generators.grid_graph(rows, columns).edge_list(), strict=True)
        )
    return circuit
