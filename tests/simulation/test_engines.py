"""Each engine against Aer or the dense engine, and the choice between them."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Pauli, Statevector

import quiesce as qs
from quiesce.simulation import aer, clifford, dense, engines, truncated
from quiesce.simulation.ring import Ring
from tests.simulation.support import (
    aer_noise,
    aer_state,
    entangler,
    exact_values,
    layered,
    measure,
    moments,
    path,
    values_of,
    with_superoperators,
    z_terms,
)


@pytest.fixture
def using(monkeypatch):
    """Measure with a given engine, whatever the simulator would choose."""

    def run(engine, *arguments, **options):
        with monkeypatch.context() as patch:
            patch.setattr(engines, "_choose", lambda job: engine)
            return measure(*arguments, **options)

    return run


def in_bases(terms, seed):
    """The terms with each qubit's Z turned into one random letter."""
    letters = np.random.default_rng(seed).integers(1, 4, terms.shape[1])
    return ((terms > 0) * letters).astype(np.uint8)


@pytest.mark.parametrize("device", ["torino", "sherbrooke", "washington"])
def test_any_small_circuit_equals_aer(device, request):
    backend = request.getfixturevalue(device)
    target, layout = backend.target, path(backend, 8)
    noise, simulator = aer_noise(target, layout), qs.Simulator(backend, readout_noise=False)
    name = entangler(target)
    steps = st.tuples(st.sampled_from(["sx", "x", "rz", name]), st.integers(0, 7), st.floats(-7, 7))

    @settings(max_examples=10)
    @given(st.lists(steps, min_size=20, max_size=60), st.integers(0, 2**32))
    def check(gates, seed):
        circuit = QuantumCircuit(8)
        for gate, wire, angle in gates:
            if gate != name:
                getattr(circuit, gate)(*[angle] * (gate == "rz"), wire)
                continue
            pair = (wire % 7, wire % 7 + 1)[:: 1 if angle > 0 else -1]
            offered = tuple(layout[w] for w in pair) in target[name]
            getattr(circuit, name)(*(pair if offered else pair[::-1]))
        terms = in_bases(z_terms(8, pairs=True), seed)
        turned = circuit.copy()
        for wire, letter in enumerate(terms.max(axis=0)):
            if letter == 1:
                turned.rz(np.pi / 2, wire)
            if letter < 3:
                turned.sx(wire)
        expected = values_of(
            aer_state(with_superoperators(turned, noise), None), z_terms(8, pairs=True)
        )
        assert abs(exact_values(simulator, circuit, layout, terms) - expected).max() < 1e-9

    check()


ENGINES = {
    "ring": (lambda job: Ring.plan(job).solve(job), 1e-12),
    "cones": (dense.solve_cones, 1e-12),
    "forward": (truncated.solve_forward, 1e-4),
    "backward": (truncated.solve_backward, 1e-4),
}


@pytest.mark.parametrize("name", ENGINES)
@pytest.mark.parametrize("closed", [False, True])
def test_wide_engines_equal_the_dense_one(name, closed, using):
    engine, tolerance = ENGINES[name]
    backend = GenericBackendV2(7, ["cz", "sx", "rz", "x"], seed=1)
    simulator, layout = qs.Simulator(backend, scale=5, tolerance=1e-5), (3, 0, 6, 2, 5, 1, 4)
    circuit = layered(backend.target, layout, 4, seed=2, closed=closed)
    groups = [in_bases(z_terms(7, pairs=True), seed) for seed in range(2)]
    expected = measure(simulator, circuit, layout, groups)
    found = using(engine, simulator, circuit, layout, groups)
    assert expected.engine == "dense"
    for ours, theirs in zip(found.samples, expected.samples, strict=True):
        assert abs(ours.means - theirs.means).max() < tolerance


def assert_true_distribution(simulator, circuit, layout, outcome, group, **options):
    """The sample's means and covariance are those of the exact parities."""
    exact = exact_values(simulator, circuit, layout, group, **options)
    first, second = np.triu_indices(len(group), 1)
    products = exact_values(simulator, circuit, layout, group[first] ^ group[second], **options)
    means, covariance = moments(outcome.samples[0], group)
    spread = outcome.samples[0].shots ** -0.5
    assert abs(means - exact).max() < 4.5 * spread
    wanted = products - exact[first] * exact[second]
    assert abs(wanted).max() > 0.1
    assert abs(covariance[first, second] - wanted).max() < max(6 * spread, 0.04)


@pytest.mark.parametrize("flip", [False, True])
@pytest.mark.parametrize(
    ("width", "is_clifford", "channel", "engine"),
    [
        (5, False, "device", "dense"),
        (12, False, "device", "exact matrix product"),
        (20, False, "device", "exact matrix product, Gaussian shots"),
        (20, True, "depolarizing", "stim"),
        (20, True, "device", "pauli propagation, Gaussian shots"),
    ],
)
def test_shots_follow_the_exact_values(torino, width, is_clifford, channel, engine, flip):
    simulator, layout = qs.Simulator(torino, scale=2, channel=channel), path(torino, width)
    layer = layered(torino.target, layout, 2, seed=4, clifford=is_clifford)
    circuit = QuantumCircuit(width)
    if not is_clifford:
        circuit.compose(layer, inplace=True)
    for wire in range(0, width - 1, 2):  # Bell pairs, so that qubits vary together
        circuit.sx([wire, wire + 1])
        circuit.cz(wire, wire + 1)
        circuit.sx(wire + 1)
    group = z_terms(width)
    group[::2] = group[::2] // 3 * (1 if is_clifford else 2)
    group[1::2] = group[1::2] // 3 * (1 if is_clifford else 3)
    group = np.concatenate([group, group[:-1:2] + group[1::2], group[:1] + group[-1:]])
    outcome = measure(simulator, circuit, layout, [group], shots=40_000, flip=flip)
    assert outcome.engine == engine
    assert_true_distribution(simulator, circuit, layout, outcome, group, flip=flip)


def test_shots_on_a_ring_keep_each_wire_in_its_place(torino):
    simulator, ring = qs.Simulator(torino), path(torino, 12, closed=True)
    order = np.random.default_rng(0).permutation(12)
    circuit = QuantumCircuit(12).compose(layered(torino.target, ring, 4, 1, closed=True), order)
    layout = tuple(np.array(ring)[np.argsort(order)].tolist())
    group = in_bases(z_terms(12, pairs=True), 0)[::3]
    outcome = measure(simulator, circuit, layout, [group], shots=200_000)
    assert outcome.engine == "exact matrix product"
    assert_true_distribution(simulator, circuit, layout, outcome, group)


@pytest.mark.parametrize("device", ["torino", "sherbrooke", "washington"])
@pytest.mark.parametrize(
    "options", [{"channel": "depolarizing", "pauli_bias": 20}, {"channel": "device"}]
)
def test_clifford_engines_equal_the_dense_one(device, options, request, using):
    backend = request.getfixturevalue(device)
    simulator, layout = qs.Simulator(backend, scale=4, **options), path(backend, 4)
    circuit = layered(backend.target, layout, 5, seed=6, clifford=True)
    circuit.reset(1)
    terms = (np.arange(1, 256)[:, None] >> 2 * np.arange(4) & 3).astype(np.uint8)
    expected = exact_values(simulator, circuit, layout, terms)
    groups = list(terms[np.argsort(-abs(expected))[:6]][:, None])
    expected = expected[np.argsort(-abs(expected))[:6]]
    exact = using(clifford.solve, simulator, circuit, layout, groups)
    assert np.allclose([sample.means[0] for sample in exact.samples], expected, atol=1e-10)
    drawn = using(clifford.solve, simulator, circuit, layout, groups, shots=50_000)
    means = [moments(*pair)[0][0] for pair in zip(drawn.samples, groups, strict=True)]
    assert np.allclose(means, expected, atol=0.018)


def test_aer_samples_the_same_noise(torino, using):
    simulator, layout = qs.Simulator(torino, scale=10, drift=0.5, seed=1), path(torino, 4)
    circuit = layered(torino.target, layout, 2, seed=1)
    group = in_bases(z_terms(4, pairs=True), 2)

    def engine(job):
        return aer.solve(job.noisy, job.request, instead_of="")

    outcome = using(engine, simulator, circuit, layout, [group], shots=8_000)
    assert_true_distribution(simulator, circuit, layout, outcome, group)


def test_a_circuit_without_gates_shows_each_qubits_readout(torino):
    simulator, layout = qs.Simulator(torino), tuple(range(133))
    terms, circuit = z_terms(133), QuantumCircuit(133)
    errors = np.minimum([torino.target["measure"][(q,)].error for q in layout], 0.5)
    assert np.allclose(exact_values(simulator, circuit, layout, terms, flip=True), 1 - 2 * errors)
    outcome = measure(simulator, circuit, layout, [terms], shots=20_000, flip=True)
    assert outcome.engine == "product"
    assert np.allclose(moments(outcome.samples[0], terms)[0], 1 - 2 * errors, atol=0.03)


def test_a_deep_mirror_circuit_is_not_passed_off_as_converged():
    backend = GenericBackendV2(30, ["cz", "sx", "sxdg", "rz"], seed=1)
    layout = tuple(range(30))
    half = layered(backend.target, layout, 14, seed=0)
    simulator = qs.Simulator(backend, scale=0, max_bond=8)
    outcome = measure(simulator, half.compose(half.inverse()), layout, [z_terms(30)[15]])
    assert outcome.truncation_error >= 1 - outcome.samples[0].means[0] > 0.3
    assert "max_bond=8" in outcome.warnings[0]


def test_the_error_estimate_of_a_deep_chain_covers_the_true_error(torino, using):
    simulator, layout = qs.Simulator(torino, tolerance=3e-3), path(torino, 10)
    circuit = QuantumCircuit(10)
    for _ in range(10):
        for wire in [*range(0, 9, 2), *range(1, 9, 2)]:
            for angle in (0.3, -0.2):
                circuit.sx(wire + 1)
                circuit.rz(np.pi + angle, wire + 1)
                circuit.sx(wire + 1)
                circuit.cz(wire, wire + 1)
    terms = z_terms(10)[3:7]
    expected = using(dense.solve, simulator, circuit, layout, [terms]).samples[0].means
    outcome = using(truncated.solve, simulator, circuit, layout, [terms])
    assert 0 < abs(outcome.samples[0].means - expected).max() <= outcome.truncation_error <= 3e-3
    assert not outcome.warnings


def all_to_all(width):
    circuit = QuantumCircuit(width)
    for first in range(width):
        circuit.sx(range(width))
        circuit.rz(0.3, range(width))
        for second in range(width):
            if first != second:
                circuit.cz(first, second)
    return circuit, tuple(range(width))


def test_a_circuit_far_from_a_chain_goes_to_pauli_propagation():
    simulator = qs.Simulator(GenericBackendV2(14, ["cz", "sx", "rz"], seed=1), scale=0)
    circuit, layout = all_to_all(14)
    outcome = measure(simulator, circuit, layout, [z_terms(14)[:2]])
    expected = [Statevector(circuit).expectation_value(Pauli("Z"), [q]).real for q in (0, 1)]
    assert outcome.engine == "pauli propagation"
    assert abs(outcome.samples[0].means - expected).max() <= max(outcome.truncation_error, 1e-9)


def test_swaps_lower_the_bond(monkeypatch):
    simulator = qs.Simulator(GenericBackendV2(14, ["cz", "sx", "rz"], seed=1), scale=0)
    circuit, rng = QuantumCircuit(14), np.random.default_rng(0)
    for step in (1, 3, 1, 3, 1, 3):
        for wire in range(14):
            circuit.rz(rng.uniform(0, 7), wire)
            circuit.sx(wire)
        circuit.cz(range(14 - step), range(step, 14))
    monkeypatch.setattr("quiesce.simulation.engines._choose", lambda _: truncated.solve)
    monkeypatch.setattr(truncated, "_SWAP_BOND", 4)
    monkeypatch.setattr(truncated, "MAX_SWAPS", 100)
    outcome = measure(simulator, circuit, range(14), [z_terms(14)[7]])
    assert "so far from a chain" in outcome.warnings[0]


def test_a_pickled_simulator_draws_the_same_shots_from_one_evolution(torino, monkeypatch):
    simulator, layout = qs.Simulator(torino, drift=0.3), path(torino, 4)
    circuit, terms = layered(torino.target, layout, 3, seed=0), z_terms(4)

    def means(device, seed):
        outcome = measure(device, circuit, layout, [terms], shots=999, seed=seed, key="one")
        return moments(outcome.samples[0], terms)[0].tolist()

    first = means(simulator, 5)
    assert means(pickle.loads(pickle.dumps(simulator)), 5) == first
    monkeypatch.delattr(engines, "solve")
    assert means(simulator, 5) == first != means(simulator, 6)
