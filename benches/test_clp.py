"""CLP-ZNE on the benchmarks of its paper, arXiv:2511.02901, with exact noisy values."""

from itertools import combinations

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Measure, Parameter
from qiskit.circuit.library import CXGate, RYGate, RZGate, SXGate, XGate
from qiskit.providers import QubitProperties
from qiskit.quantum_info import SparsePauliOp
from qiskit.transpiler import InstructionProperties, Target
from qiskit_ibm_runtime.fake_provider import FakeTorino
from scipy.optimize import minimize

import quiesce as qs
from tests.signed.support import (
    all_pairs,
    complete_device,
    ideal,
    layered,
    local_terms,
    ring,
    rms,
    run,
)

QUBITS, CIRCUITS, HAMILTONIANS = 12, 20, 100
CHANNELS = ("depolarizing", "damping", "dephasing")
LINEAR = qs.Cyclic(extrapolator="linear")
AS_IN_THE_PAPER = {"twirling": False, "readout": False, "decoupling": False}


def spin_glasses():
    """Sherrington–Kirkpatrick Hamiltonians in a transverse field of 1 (the paper's Eq. 11)."""
    rng = np.random.default_rng(0)
    field = [("X", [qubit], 1) for qubit in range(QUBITS)]
    return [
        SparsePauliOp.from_sparse_list(
            field + [("ZZ", pair, rng.normal() / np.sqrt(QUBITS)) for pair in all_pairs(QUBITS)],
            QUBITS,
        )
        for _ in range(HAMILTONIANS)
    ]


def gains(name, simulator, method, *, shots=None, raw=None):
    """By how much the linear and the exponential fit narrow the spread of errors.

    The `raw` spread is by default that on the shifts of the run's least noisy ring.
    """
    hamiltonians = spin_glasses()
    paulis, coefficients = hamiltonians[0].paulis, np.array([h.coeffs.real for h in hamiltonians])
    errors = {"raw": [], "linear": [], "exponential": []}
    for seed in range(CIRCUITS):
        circuit = layered(ring(QUBITS), 3, seed)
        truth = coefficients @ ideal(circuit, paulis)
        result = run(
            simulator, method, circuit, hamiltonians, shots=shots, seed=seed, **AS_IN_THE_PAPER
        )
        for variant in result.variants[:QUBITS]:
            means = dict(zip(variant.terms, variant.means, strict=True))
            errors["raw"].append(coefficients @ [means[p] for p in paulis.to_labels()] - truth)
        errors["linear"].append(result.combine(method=LINEAR).data.evs - truth)
        errors["exponential"].append(result.data.evs - truth)
    raw = raw or np.std(errors["raw"])
    linear, exponential = (raw / np.std(errors[fit]) for fit in ("linear", "exponential"))
    gamma = result.metadata["gamma"]
    print(f"\n| {name} | {raw:.3f} | {gamma:.1f} | {linear:.1f}× | {exponential:.1f}× |")
    return raw, linear, exponential


def torino(**options):
    return qs.Simulator(FakeTorino(), readout_noise=False, **options)


def test_full_noise_model():
    raw, *found = gains("full noise", torino(), "clp")
    assert min(found) >= 8
    # The paper's Fig. 3 spends 10⁴ shots on each of 24 layouts in each of two bases.
    assert min(gains("480,000 shots", torino(), "clp", shots=480_000, raw=raw)[1:]) > 2


def test_without_one_qubit_noise():
    assert min(gains("no one-qubit noise", torino(one_qubit_noise=False), "clp")[1:]) >= 12


@pytest.fixture(scope="module")
def short_coherence():
    """The simulator, the raw spread, and the gains with one channel and with three."""
    simulator = torino(coherence=0.1)
    raw, *single = gains("T1 and T2 / 10", simulator, "clp")
    _, *several = gains("three channels", simulator, qs.Cyclic(channels=CHANNELS), raw=raw)
    return simulator, raw, single, several


def test_short_coherence(short_coherence):
    *_, single, several = short_coherence
    assert several[1] >= 9
    assert np.greater(several, single).all()


@pytest.mark.xfail(strict=True, reason="the rings of least variance decay far from linearly")
def test_short_coherence_with_the_papers_linear_fit(short_coherence):
    assert short_coherence[3][0] >= 9


def test_short_coherence_on_rings_without_curvature(short_coherence):
    simulator, raw, *_ = short_coherence
    straight = qs.Cyclic(channels=CHANNELS, rings=rings_without_curvature(simulator))
    assert gains("three channels, straight rings", simulator, straight, raw=raw)[1] >= 9


def rings_without_curvature(simulator):
    """From the calibration: the four of least γ whose weights nearly cancel the second order."""
    method = qs.Cyclic(channels=CHANNELS, rings=10)
    circuit = layered(ring(QUBITS), 3, 0)
    found = run(simulator, method, circuit, "I" * 11 + "Z", decoupling=False).metadata
    errors = np.transpose(list(found["ring_errors"].values()))
    squares, overheads = errors.sum(axis=1) ** 2, {}
    for rows in map(list, combinations(range(10), 4)):
        weights = np.linalg.pinv(np.column_stack([np.ones(4), errors[rows]]))[0]
        if abs(weights @ squares[rows]) < squares[0]:
            overheads[tuple(rows)] = np.abs(weights).sum()
    return [found["rings"][row] for row in min(overheads, key=overheads.get)]


def orders(name, backends, circuit, observables, scales):
    """The power of the noise with which the linear fit's error falls, between the last two."""
    truth, errors = ideal(circuit, observables), []
    for scale, backend in zip(scales, backends, strict=True):
        method = qs.Cyclic(max_overhead=50)
        result = run(qs.Simulator(backend), method, circuit, observables, **AS_IN_THE_PAPER)
        values = result.data.raw_evs, result.combine(method=LINEAR).data.evs, result.data.evs
        errors.append([rms(each - truth) for each in values])
        print(f"\n| {name} | {scale:g} | " + " | ".join(f"{e:.2g}" for e in errors[-1]), end=" |")
    powers = np.log(np.divide(*errors[-2:])) / np.log(scales[-2] / scales[-1])
    gamma, layouts = result.metadata["gamma"], len(result.variants)
    print(f"\npowers {powers.round(2)}, γ {gamma:.1f}, {layouts} layouts")
    return powers[1]


def damped_rings(strengths):
    """Two rings on which each cx damps both of its qubits, each by its own strength."""
    times = -1 / np.log1p(-strengths)
    target = Target(num_qubits=24, qubit_properties=[QubitProperties(t, 2 * t) for t in times])
    pairs = [(first + a, first + b) for first in (0, QUBITS) for a, b in ring(QUBITS)]
    gates = {way: InstructionProperties(1.0, 0.0) for pair in pairs for way in (pair, pair[::-1])}
    target.add_instruction(CXGate(), gates)
    for gate in (RYGate(Parameter("a")), RZGate(Parameter("a")), SXGate(), XGate(), Measure()):
        target.add_instruction(gate, {(q,): InstructionProperties(0.0, 0.0) for q in range(24)})
    return target


def trained_ansatz(hamiltonian, layers=4):
    """Layers of ry and a ring of cx, at a minimum of the energy. Gradients are by adjoint."""
    matrix, states = hamiltonian.to_matrix(sparse=True).real, np.arange(2**QUBITS)
    steps = [
        step
        for layer in range(layers + 1)
        for step in [*range(QUBITS), *ring(QUBITS) * (layer < layers)]
    ]

    def turn(state, qubit):  # −iY
        return state[states ^ 1 << qubit] * (2 * (states >> qubit & 1) - 1)

    def apply(state, step, angle):
        if isinstance(step, tuple):
            return state[states ^ (states >> step[0] & 1) << step[1]]
        return np.cos(angle / 2) * state + np.sin(angle / 2) * turn(state, step)

    def energy(angles):
        state, slopes = np.eye(1, len(states))[0], []
        for step, angle in zip(steps, angles, strict=True):
            state = apply(state, step, angle)
        pulled = matrix @ state
        value = pulled @ state
        for step, angle in zip(steps[::-1], angles[::-1], strict=True):
            slopes.append(0 if isinstance(step, tuple) else pulled @ turn(state, step))
            state, pulled = apply(state, step, -angle), apply(pulled, step, -angle)
        return value, slopes[::-1]

    start = np.random.default_rng(0).normal(0, 0.3, len(steps))
    angles = minimize(energy, start, jac=True, method="L-BFGS-B", options={"maxiter": 150}).x
    circuit = QuantumCircuit(QUBITS)
    for step, angle in zip(steps, angles, strict=True):
        circuit.cx(*step) if isinstance(step, tuple) else circuit.ry(angle, step)
    return circuit


def test_amplitude_damping():
    terms = [("ZZ", pair, 1) for pair in ring(QUBITS)] + [("X", [q], 1) for q in range(QUBITS)]
    hamiltonian = SparsePauliOp.from_sparse_list(terms, QUBITS)
    circuit = trained_ansatz(hamiltonian)
    ground = -2 / np.sin(np.pi / 2 / QUBITS)
    assert ideal(circuit, [hamiltonian])[0] - ground < 0.3  # as well trained as the paper's
    strengths, scales = np.random.default_rng(0).uniform(0, 0.01, 2 * QUBITS), (4, 1, 0.25)
    targets = (damped_rings(scale * strengths) for scale in scales)
    assert 1.85 < orders("amplitude damping", targets, circuit, [hamiltonian], scales) < 2.15


def test_all_to_all():
    scales = (4, 1, 0.25)
    targets = (complete_device(10, seed=0, typical=0.002 * scale) for scale in scales)
    circuit = layered(all_pairs(7), 2, seed=0)
    assert 1.85 < orders("all to all", targets, circuit, local_terms(7), scales) < 2.15
