"""Circuits and devices of known shapes, and a slow, obvious layout engine to compare with."""

from itertools import pairwise, permutations

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Measure, Parameter
from qiskit.circuit.library import RZGate, SXGate, XGate, get_standard_gate_name_mapping
from qiskit.transpiler import CouplingMap, InstructionProperties, Target


def graph_circuit(size, edges, gate="cz"):
    circuit = QuantumCircuit(size)
    circuit.sx(range(size))
    for a, b in edges:
        getattr(circuit, gate)(a, b)
    return circuit


def chain(size, gate="cz"):
    return graph_circuit(size, pairwise(range(size)), gate)


def ring(size):
    return graph_circuit(size, pairwise([*range(size), 0]))


def branched_tree(size):
    """A chain with a two-qubit branch on every eighth qubit, which fits a heavy-hex lattice."""
    branches = size // 10
    spine = size - 2 * branches
    edges = list(pairwise(range(spine)))
    for branch in range(branches):
        edges += [
            (2 + 8 * branch, spine + 2 * branch),
            (spine + 2 * branch, spine + 2 * branch + 1),
        ]
    return graph_circuit(size, edges)


def make_target(size, arcs, *, gate="cz", seed=0, error=None):
    """A device with random rates, or with `error` everywhere. Each arc is one direction."""
    random = np.random.default_rng(seed)

    def rates(places, scale):
        return {
            tuple(place): InstructionProperties(
                error=scale * random.uniform(0.2, 2) if error is None else error
            )
            for place in places
        }

    qubits = [(qubit,) for qubit in range(size)]
    target = Target(num_qubits=size)
    target.add_instruction(RZGate(Parameter("angle")), rates(qubits, 0))
    for operation, scale in (SXGate(), 1e-3), (XGate(), 1e-3), (Measure(), 2e-2):
        target.add_instruction(operation, rates(qubits, scale))
    target.add_instruction(get_standard_gate_name_mapping()[gate], rates(arcs, 1e-2))
    return target


def grid_target(rows, columns, **options):
    return make_target(rows * columns, CouplingMap.from_grid(rows, columns).get_edges(), **options)


def circuit_cost(circuit, target, *, readout=True):
    """-Σ log(1 - error) over a circuit that is ready to run."""
    errors = []
    for item in circuit.data:
        if item.name != "barrier" and (readout or item.name != "measure"):
            properties = target[item.name][tuple(circuit.find_bit(q).index for q in item.qubits)]
            errors.append((properties and properties.error) or 0.0)
    with np.errstate(divide="ignore"):
        return float(-np.log1p(-np.array(errors)).sum())


def circuit_score(circuit, target, *, readout=True):
    """1 - Π(1 - error) over a circuit that is ready to run."""
    return float(-np.expm1(-circuit_cost(circuit, target, readout=readout)))


def every_layout(edges, arcs, wire_costs, edge_costs):
    """The cost of each allowed layout, by trying every permutation."""
    index = {tuple(arc): row for row, arc in enumerate(arcs)}
    costs = {}
    for layout in permutations(range(wire_costs.shape[1]), len(wire_costs)):
        under = [index.get((layout[a], layout[b])) for a, b in edges]
        if None not in under:
            cost = sum(edge_costs[edge, arc] for edge, arc in enumerate(under))
            cost += sum(wire_costs[wire, qubit] for wire, qubit in enumerate(layout))
            if cost < np.inf:
                costs[layout] = cost
    return costs
