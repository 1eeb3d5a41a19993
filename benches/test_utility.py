"""Circuits of 127 qubits from their source: simulation, gate counts and planning."""

import os
from pathlib import Path

import numpy as np
import pytest
from qiskit import transpile
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp
from qiskit_ibm_runtime import fake_provider

import quiesce as qs
from benches.figures import Page, seconds, times
from benches.timing import best_time
from quiesce.circuits.layered import Layered
from quiesce.files import read_circuit
from quiesce.noise.propagation import carry, ideal_blocks
from quiesce.terms import to_labels
from tests.propagation.kicked import SITES, WEIGHT_10, WEIGHT_17, kicked_ising, lattice_ising

pytestmark = pytest.mark.filterwarnings("default::quiesce.QuiesceWarning")

PAGE = Page(
    __file__,
    "Wide circuits",
    "The kicked Ising model is that of Kim et al., Nature 618, 500 (2023), on 127 qubits.",
)
VALUES = PAGE.table(
    "Five steps without noise",
    """Through the Estimator at `precision=0`. The exact values come from a pass that drops nothing,
    or for weight 17 from one with a cutoff far below the simulator's.""",
    ["Observable", "Angle", "Largest error", "Stated error", "Time"],
    labels=2,
)
PEERS = PAGE.table(
    "Pauli propagation",
    """From Qiskit's circuit to the value, on the cores that each tool can use. The peers drop
    weights below the cutoff, and quiesce lowers it until its error is no larger than theirs.""",
    ["Case", "Cutoff", "quiesce", "pauli-prop", "monoprop"],
)
MITIGATED = PAGE.table(
    "One site, by default",
    "Z on site 62 after five steps, at 10⁶ shots: the RMSE over four angles.",
    ["Device", "Simulator", "Raw", "Mitigated"],
    labels=2,
)
GATES = PAGE.table(
    "Two-qubit gates",
    """On Fez, or on Miami for a lattice. No gate is cut or absorbed. Qiskit is at level 3, and gets
    the bound circuit. `QASMBENCH` may name a folder of further circuits (Li et al.).""",
    ["Circuit", "quiesce", "Qiskit"],
)
PLANNING = PAGE.table(
    "Planning",
    "An 8 × 8 Ising lattice on Miami. `transpile` adds no swap, since it uses dead couplers.",
    ["Steps", "Centre sites", "Swaps", "quiesce", "Level-3 `transpile`"],
    labels=2,
)


def exact(circuit, terms, cutoff=1e-12):
    blocks, order = ideal_blocks(circuit).cone(np.flatnonzero(terms.any(axis=0)))
    return carry(blocks, np.ascontiguousarray(terms[:, order]), cutoff).values


@pytest.mark.parametrize(
    ("name", "terms", "angle", "cutoff"),
    [
        ("Z on every site", SITES, 0.8, 1e-12),
        ("Weight 10", WEIGHT_10, 1.0, 1e-12),
        ("Weight 17", WEIGHT_17, 1.1, 4e-6),
        ("Weight 17", WEIGHT_17, 1.3, 2e-7),
    ],
)
def test_five_steps_without_noise(name, terms, angle, cutoff):
    circuit, found = kicked_ising(5, angle), []
    estimator = qs.Estimator(qs.Simulator(fake_provider.FakeKyiv(), scale=0), "none")
    job = [(circuit, to_labels(terms))]
    taken = best_time(
        lambda: found.extend(estimator.run(job, precision=0).result()), repeats=1, warm_up=False
    )
    error = float(abs(found[0].data.evs - exact(circuit, terms, cutoff)).max())
    VALUES.add(name, angle, error, found[0].metadata["truncation_error"], seconds(taken))
    assert error <= 1e-3
    assert taken < 60


def pauli_prop(circuit, operator, cutoff):
    import pauli_prop as peer

    clifford, rest = peer.evolve_through_cliffords(circuit)
    evolved = peer.propagate_through_circuit(operator, rest, 10**7, cutoff, "h")[0]
    paulis = evolved.paulis.evolve(clifford, frame="h")
    return float(np.real(evolved.coeffs * (-1j) ** paulis.phase) @ ~paulis.x.any(axis=1))


def monoprop(circuit, operator, cutoff):
    from monoprop import PauliPropagator, qiskit_conversion

    return PauliPropagator.from_circuit(
        qiskit_conversion.from_qiskit_circuit(circuit, []),
        qiskit_conversion.from_qiskit_operator(operator),
        cutoff=circuit.num_qubits,
        lower_atol=cutoff,
    ).expectation_value()


@pytest.mark.parametrize(
    ("name", "terms", "steps", "angle", "cutoff"),
    [
        ("Weight 10, 5 steps", WEIGHT_10, 5, 1.0, 5e-4),
        ("Weight 17, 5 steps", WEIGHT_17, 5, 1.25, 2e-3),
        ("One site, 20 steps", SITES[62:63], 20, 0.3, 3e-4),
    ],
)
def test_propagation_against_peers(name, terms, steps, angle, cutoff):
    job, values = (kicked_ising(steps, angle), SparsePauliOp(to_labels(terms)), cutoff), []
    theirs = [
        best_time(lambda peer=peer: values.append(peer(*job)), repeats=1, warm_up=False)
        for peer in (pauli_prop, monoprop)
    ]
    (truth,), own = exact(job[0], terms, cutoff / 100), cutoff
    while abs(exact(job[0], terms, own)[0] - truth) > abs(np.array(values) - truth).min() + 1e-6:
        own /= 1.5
    ours = best_time(lambda: exact(job[0], terms, own))
    PEERS.add(name, cutoff, seconds(ours), *(f"{seconds(t)}, {times(t / ours)}" for t in theirs))
    assert values == pytest.approx([truth] * 2, abs=0.05)
    assert theirs[0] >= 5 * ours
    assert theirs[1] >= ours


@pytest.mark.parametrize("lifelike", [False, True])
@pytest.mark.parametrize("device", ["Kyiv", "Brisbane", "Fez"])
def test_one_site(device, lifelike):
    simulator = qs.Simulator(getattr(fake_provider, f"Fake{device}")(), lifelike=lifelike, seed=3)
    circuits = [kicked_ising(5, angle) for angle in (0.2, 0.4, 0.6, 0.75)]
    pubs = [(circuit, to_labels(SITES[62:63])) for circuit in circuits]
    results = qs.Estimator(simulator, shots=10**6).run(pubs).result()
    ideal = np.array([exact(circuit, SITES[62:63]) for circuit in circuits])
    raw, mitigated = (
        float(np.sqrt(np.mean(([r.data[key] for r in results] - ideal) ** 2)))
        for key in ("raw_evs", "evs")
    )
    MITIGATED.add(device, "lifelike" if lifelike else "gate noise", raw, mitigated)
    assert mitigated <= raw / 3


def circuits():
    time = Parameter("t")
    yield "Ising chain, Clifford", kicked_chain()
    yield "Ising chain, unbound", qs.trotter(qs.models.ising(20), time, 4)
    yield "Heisenberg chain, unbound", qs.trotter(qs.models.heisenberg(10), time, 4)
    yield "Heisenberg chain, second order", qs.trotter(qs.models.heisenberg(10), time, 4, order=2)
    yield "Ising lattice", lattice_ising(5, 5, 3)
    for path in sorted(Path(os.environ.get("QASMBENCH", os.devnull)).glob("*.qasm")):
        yield f"`{path.stem}`", read_circuit(path)


def kicked_chain():
    return lattice_ising(1, 40, 5, np.pi / 2, -np.pi / 2)


@pytest.mark.parametrize(("name", "circuit"), circuits())
def test_two_qubit_gates(name, circuit):
    backend = fake_provider.FakeMiami() if "lattice" in name else fake_provider.FakeFez()
    values, fenced = [0.7] * circuit.num_parameters, circuit.remove_final_measurements(False)
    peer = transpile(
        fenced.assign_parameters(values), backend, optimization_level=3, seed_transpiler=7
    )
    fenced.barrier()
    pub = fenced, [qs.models.magnetization(circuit.num_qubits, axis=a) for a in "XYZ"], values
    ours = qs.Estimator(backend, "none").plan([pub])[0].two_qubit_gates[1]
    theirs = int(Layered.of(peer).pairs.sum())
    GATES.add(name, ours, theirs)
    assert ours <= theirs


_ROUTED = pytest.mark.xfail(
    reason="no two cones fit between the dead couplers, and four circuits take four times the shots"
)


@pytest.mark.parametrize(("steps", "count"), [(4, 4), (5, 1), pytest.param(5, 4, marks=_ROUTED)])
def test_planning_a_lattice(steps, count):
    backend, circuit = fake_provider.FakeMiami(), lattice_ising(8, 8, steps)
    pub = circuit, [qs.models.magnetization(64, sites=[site]) for site in (27, 28, 35, 36)[:count]]
    swaps = qs.Estimator(backend, shots=10**6).plan([pub])[0].swaps
    ours = best_time(lambda: qs.Estimator(backend, shots=10**6).plan([pub]))
    peer = best_time(lambda: transpile(circuit, backend, optimization_level=3, seed_transpiler=0))
    PLANNING.add(steps, count, swaps[1], seconds(ours), seconds(peer))
    assert swaps == (0, 0)
    assert ours <= 3 * peer
