"""Deep circuits of the Quantum Advantage Tracker's kinds, from their formulas, at any size."""

import numpy as np
import rustworkx
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit.transpiler import CouplingMap

import quiesce as qs


def heavy_hex(width):
    """The `width` qubits nearest a junction of a heavy-hex lattice, as three layers of bonds."""
    lattice = CouplingMap.from_heavy_hex(9).graph.to_undirected(multigraph=False)
    distances = rustworkx.distance_matrix(lattice)
    junctions = [node for node in lattice.node_indices() if lattice.degree(node) == 3]
    centre = min(junctions, key=lambda node: distances[node].sum())
    nearest = np.argsort(distances[centre], kind="stable")[:width].tolist()
    bonds = sorted(
        tuple(sorted(map(nearest.index, edge)))
        for edge in lattice.edge_list()
        if set(edge) <= set(nearest)
    )
    patch = rustworkx.PyGraph()
    patch.extend_from_edge_list(bonds)
    colours = rustworkx.graph_bipartite_edge_color(patch)
    return [[bond for k, bond in enumerate(bonds) if colours[k] == colour] for colour in range(3)]


def floquet(width, cycles, *, x=0.5219, z=0.1129, zz=np.pi / 3):
    """The mixed-field Ising circuit, and its magnetisation.

    A cycle is three times: rx and rz on every qubit, then rzz on a third of the bonds.
    """
    circuit = QuantumCircuit(width)
    for layer in heavy_hex(width) * cycles:
        circuit.rx(x, range(width))
        circuit.rz(z, range(width))
        for bond in layer:
            circuit.rzz(zz, *bond)
    return circuit, qs.models.magnetization(width)


def echo(width, cycles, delta=0.15, *, b=0.25):
    """The operator Loschmidt echo W† exp(−iδ ΣX) W, and its observable, Z₀Z₁Z₂.

    W runs `cycles` cycles of a kicked Ising model forward, and as many back with the field b of
    every fourth qubit reversed. The kick is on the odd qubits. With δ = 0 the whole is the
    identity. Barriers keep a compiler from seeing that.
    """

    def evolution(field):
        circuit = QuantumCircuit(width)
        for layer in heavy_hex(width) * cycles:
            for bond in layer:
                for qubit in bond:
                    circuit.rx(2 * field if qubit % 4 == 3 else 3 * np.pi / 8, qubit)
                    circuit.rz(np.pi / 4, qubit)
            circuit.barrier()
            for bond in layer:
                circuit.cz(*bond)
                circuit.rz(np.pi / 2, bond)
            circuit.barrier()
        return circuit

    scrambling = evolution(b).compose(evolution(-b).inverse())
    circuit = scrambling.copy()
    circuit.rx(2 * delta, range(1, width, 2))
    circuit.compose(scrambling.inverse(), inplace=True)
    return circuit, SparsePauliOp.from_sparse_list([("ZZZ", [0, 1, 2], 1)], width)


def from_random_states(circuit, observable, count, seed):
    """A pub that starts `circuit` from random basis states, one to a parameter set.

    Each set's observable is the given product of Z times its sign in that state, so the mean over
    the sets is the echo.
    """
    gates = (step for step in circuit.data if step.name != "barrier")
    used = sorted({circuit.find_bit(qubit).index for gate in gates for qubit in gate.qubits})
    flips = ParameterVector("flip", len(used))
    started = circuit.copy_empty_like()
    for flip, qubit in zip(flips, used, strict=True):
        started.rx(flip, qubit)
    started.compose(circuit, inplace=True)
    bits = np.random.default_rng(seed).integers(2, size=(count, len(used)))
    signs = (-1) ** (bits @ observable.paulis.z[0][used].astype(int))
    return started, [int(sign) * observable for sign in signs], np.pi * bits


def xxz(width, steps, *, step=0.2, anisotropy=0.6):
    """A Néel state under H = Σ XX + YY + Δ·ZZ on a chain, and its staggered magnetisation."""
    circuit = QuantumCircuit(width)
    circuit.x(range(1, width, 2))
    chain = qs.models.heisenberg(width, jx=1, jy=1, jz=anisotropy, field=0)
    circuit.compose(qs.trotter(chain, step * steps, steps), inplace=True)
    terms = [("Z", [site], (-1) ** site / width) for site in range(width)]
    return circuit, SparsePauliOp.from_sparse_list(terms, width)


def exact(circuit, observable, values=None):
    """The ideal value, by a state vector: one for each parameter set, if there are any."""
    if values is None:
        return Statevector(circuit).expectation_value(observable).real
    observables = observable if isinstance(observable, list) else [observable] * len(values)
    pairs = zip(observables, values, strict=True)
    return np.array([exact(circuit.assign_parameters(row), each) for each, row in pairs])
