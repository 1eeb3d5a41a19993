"""GUESS from end to end, against state vectors."""

import warnings
from collections import Counter

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.circuit.library import efficient_su2, qaoa_ansatz
from qiskit.primitives import StatevectorSampler
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_ibm_runtime.fake_provider import FakeFez

import quiesce as qs
from quiesce.circuits.structure import walk
from tests.warned import BIAS, GUESS_FALLBACK, ROUTING, expects, tolerates

PAPER = (1, 1.2, 1.5)
ISING = qs.trotter(qs.models.ising(5), 0.9, 8)
MAGNETIZATION = qs.models.magnetization(5)


def run(backend, circuit, observables, *values, shots=None, **options):
    estimator = qs.Estimator(backend, method=qs.GUESS(**options), shots=shots, copies=1, seed=1)
    pub = (circuit, observables, *values)
    return estimator.run([pub], precision=None if shots else 0).result()[0]


def ideal(circuit, observable):
    return Statevector(circuit).expectation_value(observable).real


def assert_mitigated(result, expected, factor=8):
    raw_error = np.abs(result.data.raw_evs - expected).max()
    assert np.abs(result.data.evs - expected).max() < raw_error / factor


def hopping(count=5):
    circuit = QuantumCircuit(count)
    circuit.x(1)
    return circuit.compose(qs.trotter(qs.models.heisenberg(count, jx=1, jy=1, field=0), 0.4, 3))


@pytest.mark.parametrize("device", ["fez", "sherbrooke", "washington", "fractional"])
def test_dynamics_are_recovered_in_the_gates_of_each_device(device, request):
    backend = request.getfixturevalue(device)
    circuit = qs.trotter(qs.models.heisenberg(4), 0.45, 3)
    result = run(backend, circuit, qs.models.magnetization(4))
    assert_mitigated(result, ideal(circuit, qs.models.magnetization(4)), 5)
    assert result.metadata["twins"] == 1
    for variant in result.variants:
        assert set(variant.circuit.count_ops()) <= set(backend.target.operation_names)


@pytest.mark.parametrize("model", ["exponential", "linear"])
def test_wrong_gains_do_not_matter(fez, model):
    simulator = qs.Simulator(fez, true_gain=lambda gain: 2 * gain - 1)
    result = run(simulator, ISING, MAGNETIZATION, factors=PAPER, model=model)
    assert_mitigated(result, ideal(ISING, MAGNETIZATION))
    assert set(result.metadata["fit"]["models"]) == {model}


def test_circuit_and_twin_have_the_same_gates_folded(fez):
    variants = run(fez, ISING, MAGNETIZATION, factors=PAPER).variants
    pairs = [[at for _, at in walk(variant.circuit) if len(at) == 2] for variant in variants]
    assert pairs[0::2] == pairs[1::2]
    assert [len(found) / 64 for found in pairs[::2]] == pytest.approx(PAPER, abs=0.03)


@pytest.mark.parametrize("twirling", [True, False])
def test_the_reported_gains_are_those_that_the_symmetries_show(fez, twirling):
    estimator = qs.Estimator(fez, method=qs.GUESS(factors=(1, 2, 3)), twirling=twirling, seed=0)
    metadata = estimator.run([(ISING, MAGNETIZATION)], precision=0).result()[0].metadata
    assert metadata["gains"] == pytest.approx([1, 2, 3], rel=0.1)
    assert metadata["fit"]["measured_gains"] == pytest.approx(metadata["gains"], rel=0.03)


@tolerates(BIAS)
def test_error_bars_match_the_spread_of_runs(fez):
    estimator = qs.Estimator(fez, method=qs.GUESS(factors=PAPER), shots=10**5, seed=2)
    results = estimator.run([(ISING, MAGNETIZATION)] * 60).result()
    scores = [(r.data.evs - ideal(ISING, MAGNETIZATION)) / r.data.stds for r in results]
    assert np.sqrt(np.mean(np.square(scores))) == pytest.approx(1, abs=0.25)


def test_a_precision_is_met(fez):
    job = qs.Estimator(fez, method="guess", seed=0).run([(ISING, MAGNETIZATION)], precision=0.01)
    data = job.result()[0].data
    assert data.stds <= 0.01
    assert data.evs == pytest.approx(ideal(ISING, MAGNETIZATION), abs=0.03)


@expects(ROUTING)
def test_one_twin_serves_all_parameters_of_a_routed_circuit(fez):
    cost = qs.models.ising(4, field=0, periodic=True)
    circuit, values = qaoa_ansatz(cost, reps=2), [[0.4, 0.2, -0.3, -0.5], [1.1, 0.3, 0.2, 0.9]]
    expected = [ideal(circuit.assign_parameters(row), cost) for row in values]
    assert_mitigated(run(fez, circuit, cost, values), expected)


def test_an_angle_that_is_singular_at_zero(fez):
    circuit = qs.trotter(qs.models.ising(5), 1 / Parameter("rate"), 4)
    expected = ideal(circuit.assign_parameters([2]), MAGNETIZATION)
    assert_mitigated(run(fez, circuit, MAGNETIZATION, [2]), expected)


def test_a_loop_of_steps_is_unrolled(fez):
    circuit = QuantumCircuit(5)
    with circuit.for_loop(range(8)):
        circuit.compose(qs.trotter(qs.models.ising(5), 0.9 / 8, 1), inplace=True)
    assert_mitigated(run(fez, circuit, MAGNETIZATION), ideal(ISING, MAGNETIZATION))


def test_the_bias_estimate_has_the_size_of_the_error_that_is_left(fez):
    circuit = qs.trotter(qs.models.ising(5, field=0.9), 4.2, 36)
    sites = [qs.models.magnetization(5, sites=[site]) for site in range(5)]
    data = run(fez, circuit, sites).data
    errors = data.evs - [ideal(circuit, site) for site in sites]
    assert 0.5 < np.linalg.norm(data.biases) / np.linalg.norm(errors) < 4


def test_the_forecast_of_the_shots_is_near_what_is_spent(fez):
    estimator = qs.Estimator(fez, method="guess", seed=0)
    [preview] = estimator.plan([(ISING, MAGNETIZATION)], precision=0.004)
    [result] = estimator.run([(ISING, MAGNETIZATION)], precision=0.004).result()
    assert 0.4 < preview.shots / result.metadata["shots"] < 2.5


def test_a_transpiled_circuit_is_understood(fez):
    circuit = transpile(ISING, fez, optimization_level=3, seed_transpiler=0)
    result = run(fez, circuit, MAGNETIZATION.apply_layout(circuit.layout))
    assert_mitigated(result, ideal(ISING, MAGNETIZATION))


@expects("no twin of their own")
def test_terms_left_without_a_twin_learn_from_the_others(fez):
    circuit = efficient_su2(4, reps=3)
    circuit = circuit.assign_parameters(np.linspace(0.1, 0.5, circuit.num_parameters))
    observable = SparsePauliOp(["IIZZ", "IIXX", "IIYI"], [3, 2, 1])
    result = run(fez, circuit, observable, max_twins=1)
    assert_mitigated(result, ideal(circuit, observable))
    assert any("no twin of their own" in text for text in result.metadata["warnings"])


def impure(circuit):
    """The paper's twin for site 2 of the XZ model: no field there, and ZZ in place of XX."""
    twin = circuit.copy_empty_like()
    for gate, qubits in walk(circuit):
        if 2 not in qubits:
            twin.append(gate)
        elif len(qubits) == 2:
            twin.rzz(*gate.params, *qubits)
    return twin


@pytest.mark.parametrize("routed", [False, True])
@pytest.mark.parametrize("symmetries", [None, "auto", ("IZII", 1)])
@tolerates(ROUTING)
def test_the_users_twin(fez, symmetries, routed):
    circuit = qs.trotter(qs.models.heisenberg(4, periodic=routed), 0.45, 3)
    result = run(fez, circuit, "IZII", twin=impure, symmetries=symmetries)
    assert_mitigated(result, ideal(circuit, SparsePauliOp("IZII")), 4)
    assert result.metadata["fit"]["symmetries"] == ["Z2"]


@pytest.mark.parametrize("model", ["exponential", "linear"])
@pytest.mark.parametrize(
    "symmetries",
    [
        "auto",
        ("ZZZZZ", -1),
        MAGNETIZATION,
        ((SparsePauliOp("IIIII") - MAGNETIZATION) * 2.5, 1),  # the number of particles
        [("ZZZZZ", -1), (MAGNETIZATION, 0.6)],
    ],
)
def test_native_symmetries(fez, symmetries, model):
    circuit = hopping()
    result = run(fez, circuit, "ZIIII", symmetries=symmetries, model=model)
    assert_mitigated(result, ideal(circuit, SparsePauliOp("ZIIII")), 2.5)
    assert result.metadata["twins"] == 0


def test_a_symmetry_may_span_idle_qubits(fez):
    circuit = QuantumCircuit(6).compose(hopping(), range(5))
    result = run(fez, circuit, "IZIIII", symmetries=(qs.models.magnetization(6), 4 / 6))
    assert result.data.evs == pytest.approx(
        run(fez, hopping(), "ZIIII", symmetries=MAGNETIZATION).data.evs
    )


def test_an_approximate_symmetry_needs_the_check_off(fez):
    energy = (qs.models.ising(5), 4.0)
    with pytest.raises(qs.QuiesceError, match="check=False"):
        run(fez, ISING, MAGNETIZATION, symmetries=energy)
    result = run(fez, ISING, MAGNETIZATION, symmetries=energy, check=False)
    assert result.metadata["fit"]["symmetries"] == ["sum 0"]


def dynamic():
    circuit = ISING.copy()
    circuit.reset(0)
    return circuit


@pytest.mark.parametrize(
    ("circuit", "options", "message"),
    [
        (dynamic(), {}, r"'reset' on qubits \[0\] \(instruction 72\).*'zne'"),
        (ISING, {"symmetries": ("IIZII", 1)}, r"breaks the symmetry Z2 at 'rx' on qubits \[2\]"),
        (ISING, {"symmetries": MAGNETIZATION}, "breaks the symmetry sum 0 at 'rx'"),
        (ISING, {"symmetries": "XXXXX"}, "value zero"),
        (ISING, {"symmetries": "auto"}, "conserves no Pauli"),
        (ISING, {"symmetries": "ZZ"}, "on 2 qubits"),
        (hopping(), {"symmetries": ("ZZZZZ", 1)}, "has the value -1, not 1"),
        (ISING, {"twin": ISING}, "breaks Z. at 'rx'"),
        (ISING, {"twin": qs.trotter(qs.models.ising(5, field=0), 1, 7)}, "lacks a 'cz'"),
        (ISING, {"twin": qs.trotter(qs.models.ising(5, field=0), 1, 9)}, "extra 'cz'"),
        (ISING, {"twin": QuantumCircuit(3)}, "on 5 qubits"),
        (ISING, {"twin": qs.trotter(qs.models.ising(5), Parameter("t"), 8)}, "lacks: t"),
    ],
)
def test_refusals_come_before_any_shot(fez, circuit, options, message):
    class Untouched(StatevectorSampler):
        def run(self, pubs, *, shots=None):
            raise AssertionError("shots were spent")

    estimator = qs.Estimator(fez, method=qs.GUESS(**options), sampler=Untouched(), shots=10**4)
    with pytest.raises(qs.QuiesceError, match=message):
        estimator.run([(circuit, MAGNETIZATION)]).result()


@pytest.mark.parametrize(
    "options",
    [
        {"factors": (1.2, 1.5)},
        {"factors": (1, 1)},
        {"factors": (1, np.nan)},
        {"factors": 3},
        {"factors": "13"},
        {"factors": (1, 1e9)},
        {"model": "exp"},
        {"fallback": "no"},
        {"twin": "twin.qasm"},
        {"symmetries": []},
        {"symmetries": "II"},
        {"symmetries": "automatic"},
        {"symmetries": ("ZZ", np.inf)},
        {"symmetries": "auto", "postselect": True},
        {"postselect": 0.5},
        {"remeasure": -1},
        {"max_twins": 0},
    ],
)
def test_bad_options_are_refused(options):
    with pytest.raises(qs.QuiesceError):
        qs.GUESS(**options)


@tolerates(BIAS)
@expects("Readout left too little")
def test_a_lost_symmetry_gives_a_warning_and_a_wide_error_bar(fez):
    with pytest.warns(qs.QuiesceWarning, match="lost in shot noise"):
        result = run(qs.Simulator(fez, scale=100), ISING, MAGNETIZATION, shots=4000)
    assert result.data.stds > 0.4


@tolerates(BIAS)
@expects(GUESS_FALLBACK)
def test_a_circuit_without_two_qubit_gates(fez):
    circuit = QuantumCircuit(1)
    circuit.h(0)
    assert run(fez, circuit, "X", shots=10**4).data.evs == pytest.approx(1, abs=0.02)


@tolerates(GUESS_FALLBACK)
def test_readout_error_is_not_taken_for_gate_noise(fez):
    simulator = qs.Simulator(fez, one_qubit_noise=False, two_qubit_noise=False)
    assert run(simulator, ISING, MAGNETIZATION).data.evs == pytest.approx(
        ideal(ISING, MAGNETIZATION)
    )
    estimator = qs.Estimator(simulator, method="guess", readout=False)
    with pytest.warns(qs.QuiesceWarning, match="readout=True"):
        estimator.run([(ISING, MAGNETIZATION)], precision=0).result()


@pytest.fixture(scope="module")
def one_bad_qubit():
    """A chain pinned to qubits of which the first has a poor coupler, and its magnetisation."""
    backend = FakeFez()
    for site in range(7):
        for edge in ((site, site + 1), (site + 1, site)):
            backend.target["cz"][edge].error = 0.03 if site == 0 else 0.003
    circuits = [qs.trotter(qs.models.ising(8), 0.1 * steps, steps) for steps in (4, 8)]
    circuits = transpile(circuits, backend, initial_layout=range(8), optimization_level=1)
    observable = qs.models.magnetization(8, sites=[0, 2, 3, 4, 5, 6]).apply_layout(
        circuits[0].layout
    )
    return backend, [(circuit, observable) for circuit in circuits]


@expects("Post-selection dropped")
def test_post_selection_lists_what_it_drops_and_survives_saving(one_bad_qubit, tmp_path):
    backend, pubs = one_bad_qubit
    estimator = qs.Estimator(backend, method=qs.GUESS(postselect=3), shots=10**5, seed=0)
    with pytest.warns(qs.QuiesceWarning, match="dropped 3 of 6 terms"):
        early, late = estimator.run(pubs).result()
    selection = late.metadata["fit"]["selection"]
    assert selection["dropped"]["Z0"] == "outlier"
    assert selection["kept"] == early.metadata["fit"]["selection"]["kept"]
    late.save(tmp_path / "run")
    again = qs.load(tmp_path / "run").combine()
    assert again.metadata["fit"]["selection"]["values"] == pytest.approx(selection["values"])
    assert late.combine(method="guess").data.evs == late.data.evs


@expects("still outliers")
def test_outliers_are_measured_again_within_the_budget(one_bad_qubit):
    backend, pubs = one_bad_qubit
    result = run(backend, *pubs[1], shots=90_000, remeasure=2)
    assert result.metadata["fit"]["remeasured"]["Z0"] == "persists"
    assert Counter(variant.label for variant in result.variants)["factor 1"] == 3
    assert result.metadata["shots"] <= 90_000


def test_without_outliers_the_rest_of_the_budget_goes_to_the_first_pass(fez):
    result = run(fez, ISING, "IIZII", shots=90_000, remeasure=2)
    assert result.metadata["fit"]["remeasured"] == {}
    assert len(result.variants) == 4
    assert result.metadata["shots"] == pytest.approx(90_000, rel=0.01)


def test_an_ordinary_run_raises_no_warning(fez):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = run(fez, ISING, MAGNETIZATION, shots=10**5)
    assert result.data.biases < result.data.stds
