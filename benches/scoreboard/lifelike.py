"""The scoreboard's rows on the lifelike simulator, and our methods on them.

Instance 0 of each workload is the one that is reported. Tune on others.
"""

from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
import rustworkx as rx
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import PauliEvolutionGate
from qiskit.quantum_info import SparsePauliOp
from scipy.optimize import minimize

import quiesce as qs
from benches import deep
from benches.molecules import prepared
from benches.scoreboard import cases
from benches.scoreboard.workloads import Workload, _mean, _solved
from quiesce.device import Device

DEVICES = ("boston", "pittsburgh", "sherbrooke")
SECONDS = 60  # of device time, for every tool on the scoreboard
SHOTS = 200_000  # about as many, for the benches that compare at equal shots
# Each day has its own hidden detunings, Pauli errors and over-rotations, and its own twirls.
DAYS, REPEATS_A_DAY = 2, 4


def brickwork(rng, width=7):
    """A quench of the Ising chain, in which nearly every qubit has a gate in every layer."""
    model = qs.models.ising(width, field=round(rng.uniform(0.5, 0.9), 2))
    circuit = qs.trotter(model, round(rng.uniform(1.2, 1.8), 2), 6)
    return _solved(circuit, [qs.models.magnetization(width), qs.models.correlator(width)])


def cluster(rng, width=6):
    """Coupled-cluster excitations of a half-filled state. Their ladders leave most qubits idle."""

    def lowering(orbital):
        strings = [("Z" * orbital + letter, range(orbital + 1)) for letter in "XY"]
        return SparsePauliOp.from_sparse_list([(*strings[0], 0.5), (*strings[1], 0.5j)], width)

    half, circuit = width // 2, QuantumCircuit(width)
    circuit.x(range(half))
    moves = [([half - 2, half - 1], [half, half + 1]), ([0], [width - 1])]
    for filled, empty in moves:
        excitation = SparsePauliOp("I" * width)
        for source, target in zip(filled, empty, strict=True):
            excitation = excitation.compose(lowering(source)).compose(lowering(target).adjoint())
        generator = (1j * (excitation - excitation.adjoint())).simplify()
        evolution = PauliEvolutionGate(generator, round(rng.uniform(0.2, 0.5), 2))
        circuit.compose(evolution.definition, inplace=True)
    holes = _mean([("Z", [orbital]) for orbital in range(half)], width)
    return _solved(circuit, [holes, _mean([("XXXX", range(half - 2, half + 2))], width)])


def qaoa(rng, width=6):
    """MaxCut on a random graph of degree three, two rounds at their best angles, routed."""
    ring = {frozenset((k, (k + 1) % width)) for k in range(width)}
    chords = ring
    while chords & ring:
        chords = set(map(frozenset, rng.permutation(width).reshape(-1, 2).tolist()))
    edges = rng.permutation(sorted(map(sorted, ring | chords))).tolist()
    alignment = _mean([("ZZ", edge) for edge in edges], width)

    def ansatz(angles):
        circuit = QuantumCircuit(width)
        circuit.h(range(width))
        for gamma, beta in np.reshape(angles, (2, 2)):
            circuit.rzz(gamma, *zip(*edges, strict=True))
            circuit.rx(beta, range(width))
        return circuit

    best = minimize(lambda x: _solved(ansatz(x), [alignment]).ideal[0], [-0.5, 1.1, -0.9, 0.6])
    return _solved(ansatz(best.x.round(2)), [alignment])


def ghz(rng, width=24):
    """The parity and the end-to-end correlation of a GHZ state, grown from near its middle."""
    root, circuit = width // 2 + int(rng.integers(-2, 2)), QuantumCircuit(width)
    circuit.h(root)
    circuit.cx(range(root, 0, -1), range(root - 1, -1, -1))
    circuit.cx(range(root, width - 1), range(root + 1, width))
    observables = [SparsePauliOp("X" * width), _mean([("ZZ", (0, width - 1))], width)]
    return Workload(circuit, observables, np.ones(2))


def water(rng):
    """The energy of H₂O in four orbitals, near Hartree-Fock."""
    circuit, hamiltonian, energy = prepared("H2O", 3)
    return Workload(circuit, [hamiltonian], np.array([energy]))


def kicked(rng, backend, width, steps):
    """The kicked Ising model on a patch of the device's live couplers, and two central values."""
    device, graph = Device.read(backend), rx.PyGraph()
    live = (device.coupler_errors < 1) & ~device.dead_qubits[device.arcs].any(axis=1)
    graph.extend_from_edge_list([(a, b) for a, b in device.arcs[live].tolist() if a < b])
    centre = max(graph.node_indices(), key=rx.closeness_centrality(graph).__getitem__)
    qubits = [qubit for shell in rx.bfs_layers(graph, [centre]) for qubit in sorted(shell)][:width]
    colours, angle = rx.graph_bipartite_edge_color(graph), round(rng.uniform(0.5, 0.8), 2)
    edges = [graph.edge_list()[edge] for edge in sorted(colours, key=lambda e: (colours[e], e))]
    bonds = [[qubits.index(q) for q in edge] for edge in edges if set(edge) <= set(qubits)]
    circuit = QuantumCircuit(len(qubits))
    for _ in range(steps):
        circuit.rx(angle, circuit.qubits)
        circuit.rzz(-np.pi / 2, *zip(*bonds, strict=True))
    observables = [_mean([term], len(qubits)) for term in [("Z", [0]), ("ZZ", [0, 1])]]
    perfect = qs.Estimator(qs.Simulator(backend, scale=0), "none")
    ideal = perfect.run([(circuit, observables)], precision=0).result()[0].data.evs
    return Workload(circuit, observables, ideal), qubits


def deep_patch(name, width):
    """A circuit of `benches/deep.py`, such as "floquet-36", with its observable and each Z."""
    kind, depth = name.split("-")
    circuit, observable = getattr(deep, kind)(width, int(depth))
    return _solved(circuit, [observable, *(_mean([("Z", [k])], width) for k in range(width))])


WORKLOADS = {build.__name__: build for build in (brickwork, cluster, qaoa, ghz, water)}
PATCHES = {"kicked-50": (50, 5), "kicked-127": (127, 4)}  # qubits and steps


@dataclass(frozen=True)
class Row:
    workload: str
    device: str
    instance: int = 0
    width: int | None = None  # the workload's own by default


def rows(instance=0, names=(*WORKLOADS, *PATCHES)):
    return [Row(name, device, instance) for name, device in product(names, DEVICES)]


@cache
def case(row):
    rng = np.random.default_rng(cases.seed_for(row.workload, row.instance))
    backend, qubits = cases.backend(row.device), None
    if row.workload in PATCHES:
        source, qubits = kicked(rng, backend, *PATCHES[row.workload])
    elif row.workload in WORKLOADS:
        source = WORKLOADS[row.workload](rng, *[row.width] * bool(row.width))
    else:
        source = deep_patch(row.workload, row.width)
    options = {"optimization_level": 3, "seed_transpiler": row.instance, "initial_layout": qubits}
    return cases.Case.of(source, transpile(source.circuit, backend, **options))


@cache
def simulator(row, day):
    seed = cases.seed_for(row.device, row.instance, day)
    return qs.Simulator(cases.backend(row.device), lifelike=True, seed=seed)


@cache
def fingerprint(row):
    """A number that changes with the circuit, and with the noise that it meets."""
    shared, estimator = case(row), qs.Estimator(simulator(row, 0), "none", decoupling=False)
    noisy = estimator.run([(shared.circuit, shared.observables)], precision=0).result()[0].data.evs
    return cases.seed_for(SECONDS, DAYS, REPEATS_A_DAY, noisy.round(5).tolist())


def ours(
    row,
    method="zne",
    *,
    days=DAYS,
    repeats=REPEATS_A_DAY,
    shots=SHOTS,
    seconds=None,
    transpiled=True,
    **options,
):
    """The errors, and the stated √(stds² + biases²), with a row for each repeat.

    `seconds` take the place of `shots`. A `transpiled` circuit stays on the peers' qubits.
    """
    shared, errors, widths = case(row), [], []
    given = shared if transpiled else shared.source
    for day in range(days):
        own = method(simulator(row, day)) if callable(method) else method
        for repeat in range(repeats):  # each by itself, or it would inherit a learned model
            seed = cases.seed_for(row, day, repeat)
            estimator = qs.Estimator(simulator(row, day), own, shots=shots, seed=seed, **options)
            job = estimator.run([(given.circuit, given.observables)], seconds=seconds)
            data = job.result()[0].data
            errors.append(data.evs - shared.source.ideal)
            widths.append(np.hypot(data.stds, data.biases))
    return np.array(errors), np.array(widths)
