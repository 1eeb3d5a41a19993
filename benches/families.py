"""Seeded circuits of many families, so that no speed is measured on the circuits it was tuned on.

    circuit = draw("qaoa", 24, seed=3)  # of about 24 qubits; the same for the same seed
    for name, circuit in suite(seed=3).items(): ...  # each family at a small, middle and large size

No circuit has a measurement or a free parameter, and all can be written as OpenQASM 2.
"""

import math

import numpy as np
import rustworkx
from qiskit import QuantumCircuit
from qiskit.synthesis import adder_ripple_c04, multiplier_qft_r17, synth_qft_full


def angle(random):
    return float(random.uniform(0.1, 1.4))


def on_random_input(body, random):
    """`body` on a random bit string, with its own gates written out down to Toffolis."""
    circuit = QuantumCircuit(body.num_qubits)
    circuit.x([0, *(1 + np.flatnonzero(random.random(body.num_qubits - 1) < 0.5)).tolist()])
    return circuit.compose(body.decompose(["MAJ", "UMA"]))


def adder(qubits, random):
    """Cuccaro's ripple-carry adder."""
    return on_random_input(adder_ripple_c04((qubits - 2) // 2, kind="full"), random)


def multiplier(qubits, random):
    """A multiplier in the Fourier basis."""
    return on_random_input(multiplier_qft_r17(max(qubits // 4, 1)).decompose(), random)


def qft(qubits, random):
    """The Fourier transform with its final swaps, without rotations below π/2¹⁰."""
    body = synth_qft_full(qubits, approximation_degree=max(qubits - 11, 0))
    return on_random_input(body, random)


def random_layers(qubits, random):
    """Six layers of `cx` on random pairs, between random one-qubit gates."""
    circuit = QuantumCircuit(qubits)
    for _ in range(6):
        for qubit in range(qubits):
            circuit.u(angle(random), angle(random), angle(random), qubit)
        order = random.permutation(qubits).tolist()
        for control, target in zip(order[::2], order[1::2], strict=False):
            circuit.cx(control, target)
    return circuit


def trotterized(qubits, edges, gates, steps, random):
    circuit = QuantumCircuit(qubits)
    circuit.h(range(qubits))
    for _ in range(steps):
        for a, b in edges:
            for gate in gates:
                getattr(circuit, gate)(angle(random), a, b)
        circuit.rx(angle(random), range(qubits))
    return circuit


def qaoa(qubits, random):
    """Two rounds on a random graph of mean degree three."""
    seed = int(random.integers(2**31))
    graph = rustworkx.undirected_gnm_random_graph(qubits, 3 * qubits // 2, seed=seed)
    return trotterized(qubits, graph.edge_list(), ["rzz"], 2, random)


def chemistry(qubits, random):
    """Random double excitations, each as one Pauli rotation with its Jordan-Wigner strings."""
    circuit = QuantumCircuit(qubits)
    circuit.x(range(qubits // 2))
    for _ in range(2 * qubits):
        p, q, r, s = sorted(random.choice(qubits, 4, replace=False).tolist())
        string = [*range(p, q + 1), *range(r, s + 1)]
        ladder = QuantumCircuit(qubits)
        ladder.h([p, q, r])
        ladder.rx(math.pi / 2, s)
        ladder.cx(string[:-1], string[1:])
        circuit.compose(ladder, inplace=True)
        circuit.rz(angle(random), s)
        circuit.compose(ladder.inverse(), inplace=True)
    return circuit


def bricks(qubits, closed=False):
    ends = qubits if closed else qubits - 1
    return [(a, (a + 1) % qubits) for start in (0, 1) for a in range(start, ends, 2)]


def chain(qubits, random):
    """Steps of the Heisenberg model on an open chain."""
    steps = int(random.integers(1, 5))
    return trotterized(qubits, bricks(qubits), ["rxx", "ryy", "rzz"], steps, random)


def ring(qubits, random):
    """Steps of the Ising model on a ring, which fits a device only at some lengths."""
    steps = int(random.integers(1, 5))
    return trotterized(qubits, bricks(qubits, closed=True), ["rzz"], steps, random)


def square(qubits, random):
    """Two steps of the Ising model on a square lattice."""
    rows = math.isqrt(qubits)
    graph = rustworkx.generators.grid_graph(rows, qubits // rows)
    return trotterized(len(graph), graph.edge_list(), ["rzz"], 2, random)


def ghz(qubits, random):
    """A GHZ state, grown along a chain."""
    circuit = QuantumCircuit(qubits)
    circuit.ry(angle(random), 0)
    circuit.cx(range(qubits - 1), range(1, qubits))
    return circuit


def oracle(qubits, random):
    """Bernstein-Vazirani: a random half of the qubits act on the last, and the rest on none."""
    circuit = QuantumCircuit(qubits)
    circuit.x(-1)
    circuit.h(range(qubits))
    circuit.cx(sorted(random.choice(qubits - 1, qubits // 2, replace=False).tolist()), qubits - 1)
    circuit.h(range(qubits - 1))
    return circuit


def swap_test(qubits, random):
    """The overlap of two product states, by controlled swaps."""
    half = (qubits - 1) // 2
    circuit = QuantumCircuit(2 * half + 1)
    for qubit in range(1, 2 * half + 1):
        circuit.ry(angle(random), qubit)
    circuit.h(0)
    for qubit in range(1, half + 1):
        circuit.cswap(0, qubit, qubit + half)
    circuit.h(0)
    return circuit


# Each family, and the most qubits at which `suite` draws it.
FAMILIES = {
    "adder": (adder, 120),
    "multiplier": (multiplier, 20),
    "qft": (qft, 64),
    "random": (random_layers, 100),
    "qaoa": (qaoa, 120),
    "chemistry": (chemistry, 30),
    "chain": (chain, 120),
    "ring": (ring, 120),
    "square": (square, 120),
    "ghz": (ghz, 120),
    "oracle": (oracle, 120),
    "swap_test": (swap_test, 120),
}
FEWEST = 5


def draw(family, qubits, seed):
    """A circuit of `family`, on `qubits` qubits or the most below that the family allows."""
    build, _ = FAMILIES[family]
    circuit = build(qubits, np.random.default_rng([seed, qubits]))
    circuit.name = f"{family}_{circuit.num_qubits}"
    return circuit


def suite(seed, sizes=3):
    """Circuits by name: for each family, one from each of `sizes` equal ranges of log(qubits)."""
    random, circuits = np.random.default_rng(seed), {}
    for family, (_, most) in FAMILIES.items():
        for step in range(sizes):
            share = (step + random.random()) / sizes
            circuit = draw(family, round(FEWEST * (most / FEWEST) ** share), seed)
            circuits[circuit.name] = circuit
    return circuits
