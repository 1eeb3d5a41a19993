"""Dividing by the decay of a reference circuit."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.primitives import StatevectorEstimator
from qiskit.quantum_info import SparsePauliOp

import quiesce as qs
from benches.deep import echo as fenced_echo
from benches.deep import from_random_states
from tests.devices import Scripted, line
from tests.warned import BIAS, RANGE, ROUTING, expects, tolerates
from tests.workloads import ghz

pytestmark = tolerates(BIAS)

FORWARD = qs.trotter(qs.models.ising(4), 1.5, 4)
FRACTIONAL = ("rz", "sx", "x", "rx", "cz", "rzz")


def echo(kick, forward=FORWARD):
    circuit = forward.copy()
    circuit.rx(kick, 3)
    return circuit.compose(forward.inverse())


BY_ECHO = qs.Rescale(reference=echo(0.0), exact=1.0)


def chain(gates=("rz", "sx", "x", "cz"), error=0.015, size=4):
    return line(size, gates, error=lambda _: error, readout=0.01)


def estimator(method, target=None, seed=3, **options):
    device = target or chain()
    device = device if "sampler" in options else qs.Simulator(device, seed=seed)
    return qs.Estimator(device, method, seed=seed, **{"shots": 400_000, "copies": 1, **options})


def run(method, pub, target=None, **options):
    return estimator(method, target, **options).run([pub]).result()[0]


def ideal(*pub):
    return StatevectorEstimator().run([pub]).result()[0].data.evs


def assert_mitigated(result, truth, gain):
    errors, data = np.abs(result.data.evs - truth), result.data
    assert np.linalg.norm(errors) < np.linalg.norm(data.raw_evs - truth) / gain
    assert (errors < 3 * np.hypot(data.stds, data.biases)).all()


def pairs(variant):
    gates = [step for step in variant.circuit.data if len(step.qubits) == 2]
    return sorted((step.name, sorted(qubit._index for qubit in step.qubits)) for step in gates)


@pytest.mark.parametrize("gates", [("rz", "sx", "x", "cz"), ("rz", "sx", "x", "ecr"), FRACTIONAL])
def test_an_echo_is_divided_by_a_reference_that_a_compiler_would_cancel(gates):
    pub = echo(0.6), ["IZII", "ZIII"]
    result = run(BY_ECHO, pub, chain(gates))
    circuit, reference = result.variants
    assert pairs(circuit) == pairs(reference)
    assert len(pairs(reference)) >= (22 if "rzz" in gates else 44)  # all but the middle layer
    assert circuit.layout == reference.layout
    assert_mitigated(result, ideal(*pub), gain=5)
    assert sorted(result.data.evs) == pytest.approx(sorted(circuit.means / reference.means))


@tolerates(ROUTING)
def test_a_circuit_and_its_reference_are_routed_alike():
    ring = qs.trotter(qs.models.ising(4, periodic=True), 0.8, 2)
    pub = echo(0.6, ring), "ZIII"
    result = run(qs.Rescale(reference=echo(0.0, ring), exact=1), pub, chain(error=0.005))
    assert pairs(result.variants[0]) == pairs(result.variants[1])
    assert_mitigated(result, ideal(*pub), gain=3)


def test_a_transpiled_circuit_and_its_reference_stay_on_their_qubits():
    target = chain(size=6)
    options = {"target": target, "initial_layout": [5, 4, 3, 2], "optimization_level": 0}
    circuit, reference = (transpile(echo(k), seed_transpiler=0, **options) for k in (0.6, 0.0))
    observable = SparsePauliOp("ZIII").apply_layout(circuit.layout)
    reference.measure_all()
    result = run(qs.Rescale(reference=reference, exact=1), (circuit, observable), target)
    assert [sorted(variant.layout) for variant in result.variants] == [[2, 3, 4, 5]] * 2
    assert_mitigated(result, ideal(echo(0.6), "ZIII"), gain=5)


def test_exact_values_include_coefficients_and_constants():
    observables = [{"ZIII": -2, "IIII": 7}, {"IZII": 0.5, "ZIII": 0.25}, {"IIII": 3}]
    pub = echo(0.6), observables
    result = run(qs.Rescale(reference=echo(0.0), exact=[5, 0.75, 3]), pub)
    assert result.data.evs == pytest.approx(ideal(*pub), abs=0.06)
    assert result.data.evs[2] == 3


def test_a_plan_is_not_reused_for_another_constant():
    own = estimator(BY_ECHO)
    own.plan([(echo(0.6), {"ZIII": 1})])
    with pytest.raises(qs.QuiesceError, match="between 4 and 6"):
        own.plan([(echo(0.6), {"ZIII": 1, "IIII": 5})])


def test_a_sweep_shares_a_reference_without_parameters():
    pub = echo(Parameter("kick")), "ZIII", [[0.2], [0.5], [0.8]]
    result = run(BY_ECHO, pub)
    assert len({float(fit["signal_left"][0]) for fit in result.metadata["fit"]}) == 1
    assert_mitigated(result, ideal(*pub), gain=5)


def test_pubs_that_differ_only_in_their_angles_share_a_reference():
    pubs = [(echo(kick), "ZIII") for kick in (0.2, 0.4, 0.6, 0.8)]
    for pub, result in zip(pubs, estimator(BY_ECHO).run(pubs).result(), strict=True):
        assert_mitigated(result, ideal(*pub), gain=5)


@pytest.mark.parametrize("method", [BY_ECHO, "rescale"], ids=["given", "derived"])
@tolerates(RANGE)
def test_each_copy_has_its_own_reference(method):
    target = line(9, error=lambda edge: 0.008 + 0.001 * edge, readout=0.01)
    pub = echo(Parameter("kick")), "ZIII", [[0.3], [0.6]]
    result = run(method, pub, target, copies=2)
    assert len({variant.layout for variant in result.variants if variant.label == "reference"}) == 2
    assert_mitigated(result, ideal(*pub), gain=3)


def test_several_devices_each_run_the_reference():
    devices = [qs.Simulator(chain(error=error), seed=1) for error in (0.01, 0.02)]
    pub = echo(0.6), "ZIII"
    job = qs.Estimator(devices, BY_ECHO, shots=400_000, seed=1).run([pub])
    assert_mitigated(job.result()[0], ideal(*pub), gain=4)


@pytest.mark.parametrize("average", [False, True])
def test_an_echo_from_random_starting_states(average):
    pub, reference = (from_random_states(*fenced_echo(3, 2, delta), 6, 1) for delta in (0.2, 0))
    assert {each.coeffs[0] for each in pub[1]} == {1, -1}
    own = estimator(qs.Rescale(reference=reference[0], exact=1), chain(error=0.03))
    result = own.run([pub], average=average).result()[0]
    assert_mitigated(result, ideal(*pub).mean() if average else ideal(*pub), gain=5)


def test_the_error_bar_is_the_scatter_and_is_forecast():
    pub = echo(0.6), "ZIII"
    own = estimator(BY_ECHO, shots=20_000)
    results = [own.run([pub]).result()[0].data for _ in range(40)]
    scatter = np.std([data.evs for data in results], ddof=1)
    assert np.mean([data.stds for data in results]) == pytest.approx(scatter, rel=0.35)
    shots = own.plan([pub], precision=0.01)[0].shots
    assert 0.5 < shots / (20_000 * (scatter / 0.01) ** 2) < 2


@pytest.mark.parametrize("gates", [("rz", "sx", "x", "cz"), FRACTIONAL])
def test_a_derived_reference_is_exactly_one_and_decays_like_the_circuit(gates):
    circuit = qs.trotter(qs.models.ising(4, field=0.4), Parameter("t"), 8)
    observables = [[qs.models.magnetization(4)], [qs.models.correlator(4)], [{"IXXI": 1}]]
    pub = circuit, observables, [[1.5], [2.5]]
    perfect = estimator("rescale", line(4, gates)).run([pub], precision=0).result()[0]
    assert perfect.data.evs == pytest.approx(ideal(*pub))
    assert len(perfect.variants) == 3  # the circuit, and a mirror for Z and for X
    for mirror in perfect.variants[1:]:
        assert mirror.means == pytest.approx(1)
    assert_mitigated(run("rescale", pub, chain(gates)), ideal(*pub), gain=4)


def test_a_term_that_the_mirror_misses_says_so_in_its_bias():
    circuit = ghz(6)
    result = run("rescale", (circuit, ["IIIIZZ", "XXXXXX"]), chain(size=6, error=0.03), cut=False)
    assert 1 - result.data.evs[0] == pytest.approx(result.data.biases[0], rel=0.3)
    assert result.data.evs[1] == pytest.approx(1, abs=0.02)


def test_a_derived_reference_is_planned_at_a_hundred_qubits():
    pub = qs.trotter(qs.models.ising(100), 2.0, 10), qs.models.magnetization(100)
    [plan] = estimator("rescale", chain(size=100, error=0.002)).plan([pub])
    assert plan.method == "rescale"
    assert plan.two_qubit_gates[1] == pytest.approx(1980, rel=0.1)


@expects(BIAS)
def test_a_reference_that_does_not_decay_is_not_trusted():
    result = run(BY_ECHO, (echo(0.6), "ZIII"), sampler=Scripted(), shots=4000, twirling=False)
    assert result.metadata["bias_terms"]["missing_growth"] > 0.2


@tolerates(RANGE)
@pytest.mark.parametrize(
    ("exact", "error", "words"),
    [(1, 0.4, "no signal"), (-1, 0.015, "sign of any exact"), (0.3, 0.005, "above its exact")],
)
def test_a_lost_or_wrong_reference_is_flagged(exact, error, words):
    pub = echo(0.6), "ZIII"
    with pytest.warns(qs.QuiesceWarning, match=words):
        result = run(qs.Rescale(reference=echo(0.0), exact=exact), pub, chain(error=error))
    assert not result.data.biases < 0.5


def changed(*gates, width=4):
    circuit = QuantumCircuit(width)
    for name, *arguments in gates:
        getattr(circuit, name)(*arguments)
    return circuit


GATES = [("h", 0), ("cx", 0, 1), ("cx", 2, 3), ("rzz", 0.3, 1, 2)]


@pytest.mark.parametrize(
    ("reference", "words"),
    [
        (changed(*GATES[:3]), r"gate 2 of qubit 1 is rzz on \(1, 2\) in the circuit, and missing"),
        (changed(*GATES, ("cz", 2, 3)), r"gate 3 of qubit 2 is missing .* cz on \(2, 3\)"),
        (changed(("cz", 0, 1), *GATES[2:]), r"gate 1 of qubit 0 is cx on \(0, 1\) .* cz on"),
        (changed(GATES[3], *GATES[:3]), r"gate 1 of qubit 1 is cx on \(0, 1\) .* rzz on"),
        (changed(*GATES, width=5), "the circuit's width"),
        (changed(*GATES, ("rx", Parameter("other"), 0)), "parameter 'other'"),
        (changed(*GATES[:2], ("reset", 0), *GATES[1:]), "resets"),
    ],
)
def test_a_reference_that_differs_is_refused_with_the_first_difference(reference, words):
    sampler = Scripted()
    with pytest.raises(qs.QuiesceError, match=words):
        run(qs.Rescale(reference=reference, exact=1), (changed(*GATES), "IIZZ"), sampler=sampler)
    assert not sampler.submitted


def test_angles_and_the_order_of_separate_gates_may_differ():
    reference = changed(GATES[2], GATES[1], ("rzz", 0.0, 2, 1))
    result = run(qs.Rescale(reference=reference, exact=1), (changed(*GATES), "IIZZ"))
    assert pairs(result.variants[0]) == pairs(result.variants[1])
    assert result.data.evs == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    ("exact", "observables", "options", "words"),
    [
        (None, "ZIII", {}, "exact=1.0"),
        ("one", "ZIII", {}, "exact"),
        (np.nan, "ZIII", {}, "exact"),
        (0, "ZIII", {}, "differ from 0"),
        (1, {"ZIII": 0.5}, {}, "between -0.5 and 0.5"),
        ([1, 1], "ZIII", {}, "exact has 2 values"),
        (1, [{"ZIII": 1}, {"ZIII": 2}], {}, "multiples of each other"),
        (1, "ZIII", {"conserved": [("IIZZ", 1)]}, "conserved="),
        (1, "ZIII", {"check": True}, "check="),
    ],
)
def test_exact_values_that_cannot_serve_are_refused(exact, observables, options, words):
    with pytest.raises(qs.QuiesceError, match=words):
        run(qs.Rescale(reference=echo(0.0), exact=exact), (echo(0.0), observables), **options)


def test_an_exact_value_needs_its_reference():
    with pytest.raises(qs.QuiesceError, match="Give reference= too"):
        run(qs.Rescale(exact=1), (echo(0.6), "ZIII"))


@pytest.mark.parametrize("method", [BY_ECHO, "rescale"], ids=["given", "derived"])
def test_a_run_is_saved_extended_and_resumed(method, tmp_path):
    pub = echo(0.6), ["IZII", "ZIII"]
    result = run(method, pub, shots=20_000)
    result.save(tmp_path / "run")
    loaded = qs.load(tmp_path / "run")
    for field in "evs", "stds", "biases":
        assert loaded.data[field].tolist() == result.data[field].tolist()
    pooled = estimator("none").extend(loaded, shots=60_000).result()[0]
    assert (pooled.metadata["method"], pooled.metadata["shots"]) == ("rescale", 80_000)
    with pytest.raises(qs.QuiesceError, match="cannot combine"):
        loaded.combine(method=qs.Rescale(exact=0.9))

    options = {"shots": 2000, "twirling": False, "checkpoint": tmp_path / "checkpoint"}
    first = Scripted({0: "lose"})
    with pytest.raises(qs.ExecutionError):
        run(method, pub, sampler=first, **options)
    second = Scripted(jobs=first.jobs)
    resumed = run(method, pub, sampler=second, **options)
    assert not second.submitted
    assert resumed.data.evs == pytest.approx(ideal(*pub), abs=0.12)


@pytest.mark.parametrize("wrapped", [False, True])
def test_initializing_a_qubit_in_use_is_a_reset(torino, wrapped):
    step = QuantumCircuit(2)
    step.initialize([0.6, 0.8], 0)
    circuit = QuantumCircuit(2)
    circuit.h(0)
    circuit.cx(0, 1)
    circuit.compose(step.to_instruction() if wrapped else step, [0, 1], inplace=True)
    circuit.cx(0, 1)
    with pytest.raises(qs.QuiesceError, match="cannot be rescaled"):
        qs.Estimator(torino, "rescale").run([(circuit, "IZ")]).result()
