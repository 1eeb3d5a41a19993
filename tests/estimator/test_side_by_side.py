"""Copies of a circuit that share each shot."""

import copy
from itertools import combinations

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.primitives import BaseSamplerV2
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit.transpiler import CouplingMap, InstructionProperties
from qiskit_aer.primitives import SamplerV2
from scipy.optimize import minimize
from scipy.sparse import csr_array

import quiesce as qs
from quiesce.errors import InputError, NotApplicableError
from quiesce.fitting import pooling
from tests.warned import BIAS, NO_DECAY, tolerates

pytestmark = tolerates(BIAS, NO_DECAY)

CIRCUIT = qs.trotter(qs.models.ising(4), 1.5, 8)
OBSERVABLE = qs.models.magnetization(4)
TRUTH = Statevector(CIRCUIT).expectation_value(OBSERVABLE).real
PUB = (CIRCUIT, OBSERVABLE)


def line(size, error=0.004):
    coupling = CouplingMap.from_line(size)
    target = GenericBackendV2(size, ["rz", "sx", "x", "cz"], coupling_map=coupling, seed=1).target
    return with_errors(target, dict.fromkeys(target["cz"], error))


def with_errors(target, errors):
    target = copy.deepcopy(target)
    for pair, error in errors.items():
        target.update_instruction_properties("cz", pair, InstructionProperties(8e-8, error))
    return target


def run(backend, pub=PUB, method="zne", *, shots=20_000, seed=0, **options):
    return qs.Estimator(backend, method, shots=shots, seed=seed, **options).run([pub]).result()[0]


def width(result):
    return np.hypot(result.data.stds, result.data.biases)


def test_copies_are_the_default_and_cost_no_more_seconds(fez):
    one, many = (run(qs.Simulator(fez), method="auto", **own) for own in ({"copies": 1}, {}))
    layouts = many.metadata["layouts"]
    assert one.metadata["copies"] == 1
    assert many.metadata["copies"] == len(layouts) > 6
    assert layouts[0] == one.metadata["layouts"][0]
    assert all(set(a).isdisjoint(b) for a, b in combinations(layouts, 2))
    assert many.metadata["shots"] == one.metadata["shots"] == 20_000
    assert many.metadata["device_seconds"] == pytest.approx(
        one.metadata["device_seconds"], rel=0.03
    )
    assert many.data.stds < one.data.stds / 2
    assert abs(many.data.evs - TRUTH) < 3 * width(many)


def test_the_error_bar_is_the_scatter_of_repeated_runs():
    estimator = qs.Estimator(qs.Simulator(line(16), drift=0.3, seed=0), "zne", shots=5000, copies=4)
    results = [estimator.run([PUB]).result()[0].data for _ in range(40)]
    values, stds = np.transpose([(data.evs, data.stds) for data in results])
    assert values.std() == pytest.approx(stds.mean(), rel=0.25)
    assert abs(values.mean() - TRUTH) < stds.mean()


@pytest.mark.parametrize("method", ["none", "vns", "cdr", "guess"])
def test_other_methods_take_copies(method):
    one, four = (run(qs.Simulator(line(16)), method=method, copies=count) for count in (1, 4))
    assert four.metadata["copies"] == 4
    assert four.data.stds < 0.7 * one.data.stds
    assert abs(four.data.evs - TRUTH) < 3 * width(four)
    assert method != "none" or four.data.evs == four.data.raw_evs


def test_a_patch_that_went_bad_loses_its_weight():
    published = line(24)
    good = run(qs.Simulator(published), shots=200_000, copies=4)
    best = set(good.metadata["layouts"][0])
    spoilt = with_errors(published, {p: 0.02 for p in published["cz"] if best.issuperset(p)})
    bad = run(qs.Simulator(spoilt), shots=200_000, copies=4, calibration=published)
    assert good.metadata["fit"]["copies"]["weights"][0] > 0.2
    assert abs(bad.metadata["fit"]["copies"]["weights"][0]) < 0.03
    assert width(bad) < 1.5 * width(good)
    assert abs(bad.data.evs - TRUTH) < 3 * width(bad)


@pytest.mark.parametrize("fault", ["coupler", "readout"])
@pytest.mark.parametrize("factors", [None, (1, 3, 9)])
def test_a_copy_that_died_costs_only_its_shots(fault, factors):
    ghz = QuantumCircuit(4)
    ghz.h(0)
    ghz.cx([0, 1, 2], [1, 2, 3])
    published, method = line(24), qs.ZNE(factors=factors)
    for pub, truth in (PUB, TRUTH), ((ghz, "XXXX"), 1.0):
        good = run(qs.Simulator(published), pub, method, copies=5)
        qubit = good.metadata["layouts"][0][1]
        if fault == "coupler":
            spoilt = with_errors(published, {p: 0.7 for p in published["cz"] if qubit in p})
        else:
            spoilt = copy.deepcopy(published)
            dead = InstructionProperties(published["measure"][qubit,].duration, 0.5)
            spoilt.update_instruction_properties("measure", (qubit,), dead)
        bad = run(qs.Simulator(spoilt), pub, method, copies=5, calibration=published)
        assert width(bad) < 1.5 * width(good)
        assert abs(bad.data.evs - truth) < 4 * width(bad)
        assert not any("Readout" in text for text in bad.metadata["warnings"])


def test_several_devices_say_that_they_ran_copies():
    result = run([qs.Simulator(line(12)), qs.Simulator(line(16))], copies=3)
    assert result.metadata["copies"] == 3
    assert len(result.metadata["layouts"]) == 6


def test_one_copy_is_chosen_where_the_rest_of_the_chip_is_poor():
    target = line(16, 0.1)
    target = with_errors(target, {p: 0.002 for p in target["cz"] if max(p) < 4})
    assert run(qs.Simulator(target)).metadata["copies"] == 1


def test_under_a_precision_copies_save_shots_but_add_little_bias(fez):
    def results(method):
        estimators = (qs.Estimator(fez, method, copies=own, seed=0) for own in (1, "auto"))
        return [own.run([PUB], precision=0.003).result()[0] for own in estimators]

    one, many = results("zne")
    assert many.metadata["shots"] < one.metadata["shots"] / 4
    one, many = results("none")
    assert width(many) < 1.1 * width(one)


def test_raw_values_take_no_copies_that_a_fine_precision_would_leave_without_weight(fez):
    pub = (qs.trotter(qs.models.ising(4), 0.5, 2), OBSERVABLE)
    result = qs.Estimator(fez, "none", seed=0).run([pub], precision=0.002).result()[0]
    weights = result.metadata["fit"].get("copies", {"weights": np.ones(1)})["weights"]
    assert weights.min() > 0
    assert result.data.stds <= 0.002


def test_noise_that_stays_in_the_values_keeps_the_best_qubits(fez):
    waiting = QuantumCircuit(1)
    waiting.x(0)
    waiting.delay(20, unit="us")
    alone, five = (run(fez, (waiting, "Z"), "none", copies=own) for own in ("auto", 5))
    assert alone.metadata["copies"] == run(fez, readout=False).metadata["copies"] == 1
    assert 10 * five.data.stds < abs(five.data.evs + 1) < 2 * width(five)


def test_more_copies_than_fit_are_refused_with_a_number_that_works():
    # The best layout is in the middle, where it would leave room for only one more.
    target = line(12)
    target = with_errors(target, {p: 0.001 for p in target["cz"] if 2 <= min(p) < 5})
    with pytest.raises(InputError, match=r"room for 3 .* at most 3"):
        run(qs.Simulator(target), copies=4)
    assert run(qs.Simulator(target), copies=3).metadata["copies"] == 3


def test_avoided_qubits_are_in_no_copy():
    result = run(qs.Simulator(line(16)), avoid=[4, (9, 10)])
    assert result.metadata["copies"] == 3
    assert not any(4 in own or {9, 10} <= set(own) for own in result.metadata["layouts"])


def test_a_transpiled_circuit_stays_alone_on_its_qubits_unless_asked():
    target = line(16)
    placed = transpile(CIRCUIT, target=target, initial_layout=[5, 6, 7, 8], seed_transpiler=0)
    pub = (placed, OBSERVABLE.apply_layout(placed.layout))
    assert run(qs.Simulator(target), pub).metadata["layouts"] == [[5, 6, 7, 8]]
    asked = run(qs.Simulator(target), pub, copies=3)
    assert asked.metadata["layouts"][0] == [5, 6, 7, 8]
    assert asked.metadata["copies"] == 3


def test_what_cannot_be_copied_is_refused_only_if_asked():
    dynamic = QuantumCircuit(2, 1)
    dynamic.h(0)
    dynamic.cx(0, 1)
    dynamic.measure(0, 0)
    dynamic.x(0)
    for pub, method, cause in ((dynamic, "ZZ"), "none", "along the way"), (PUB, "ff", "pack=True"):
        with pytest.raises(NotApplicableError, match=cause):
            run(qs.Simulator(line(16)), pub, method, copies=2)
    assert run(qs.Simulator(line(16)), (dynamic, "ZZ"), "none").metadata["copies"] == 1


@pytest.mark.parametrize("copies", [0, -1, 2.5, "many", True, None])
def test_a_bad_number_of_copies_is_refused(copies):
    with pytest.raises(InputError, match="copies"):
        qs.Estimator(line(4), copies=copies)


@pytest.mark.parametrize("option", [{"seconds": 60}, {"average": True}])
def test_an_option_of_run_is_sent_there(option):
    with pytest.raises(InputError, match=r"estimator\.run\(pubs"):
        qs.Estimator(line(4), **option)


class Recording(BaseSamplerV2):
    def __init__(self):
        self.inner, self.pubs = SamplerV2(), []

    def run(self, pubs, *, shots=None):
        self.pubs += pubs
        return self.inner.run(pubs, shots=shots)


def test_a_sampler_gets_the_copies_in_one_circuit_with_twirls_of_their_own():
    circuit, sampler = qs.trotter(qs.models.ising(2), 1.0, 2), Recording()
    observables = [SparsePauliOp(label) for label in ("IZ", "XX", "YZ")]
    result = run(line(7), (circuit, observables), shots=8000, sampler=sampler, copies=3)
    truth = [Statevector(circuit).expectation_value(each).real for each in observables]
    assert (abs(result.data.evs - truth) < 4 * result.data.stds).all()
    assert sum(pub.shots * pub.size for pub in sampler.pubs) <= 8000
    for pub in sampler.pubs:
        assert pub.circuit.num_clbits == 6
        assert all(len(item.qubits) <= 2 for item in pub.circuit.data)  # no barrier joins them
        first, second, _ = np.split(pub.parameter_values.as_array(), 3, axis=1)
        assert not np.array_equal(first, second)


def test_a_sampler_that_simulates_gets_one_copy_by_default():
    assert run(line(16), shots=500, sampler=Recording()).metadata["copies"] == 1


def test_copies_are_saved_and_extended(tmp_path):
    estimator = qs.Estimator(qs.Simulator(line(16)), shots=20_000, seed=0)
    result = estimator.run([PUB]).result()[0]
    result.save(tmp_path / "run.quiesce")
    loaded = qs.load(tmp_path / "run.quiesce")
    assert (loaded.data.evs, loaded.data.biases) == (result.data.evs, result.data.biases)
    assert loaded.combine(method="none").data.evs == pytest.approx(result.data.raw_evs)
    longer = estimator.extend(loaded, shots=60_000).result()[0]
    assert longer.metadata["copies"] == result.metadata["copies"] > 1
    assert longer.data.stds == pytest.approx(result.data.stds / 2, rel=0.25)


def test_the_stand_in_runs_on_as_many_copies():
    result = run(qs.Simulator(line(16)), check=True, copies=3)
    assert len({variant.layout for variant in result._record.check.plan.variants}) == 3


def test_neighbouring_copies_dephase_each_other_by_the_closed_form():
    """Qubits 1 and 2 are in |+⟩ during the two gates of their own copy, and of the other."""
    circuit = QuantumCircuit(2)
    circuit.h(1)
    for _ in range(2):
        circuit.barrier()
        circuit.cz(0, 1)
    circuit.barrier()
    circuit.h(1)

    def values(layout, *others):
        target = line(5, 0.01)
        placed = transpile(circuit, target=target, initial_layout=layout, optimization_level=0)
        pub = (placed, SparsePauliOp("ZI").apply_layout(placed.layout))
        options = {"twirling": False, "readout": False, "decoupling": False, "avoid": others}
        return [
            qs.Estimator(qs.Simulator(target, crosstalk=0.5), "none", copies=count, **options)
            .run([pub], precision=0)
            .result()[0]
            .variants[0]
            .means[0]
            for count in (1, 2)
        ]

    alone, apart = values([0, 1], 2)
    assert apart == pytest.approx(alone, abs=1e-12)
    alone, beside = values([0, 1], 4)
    assert beside / alone == pytest.approx(np.exp(-2 * 2 * 0.5 * 0.01), abs=1e-5)  # T1 adds a bit


def test_pooling_undoes_the_bend_of_a_plain_mean():
    levels, rates = np.array([1.0, 3, 5]), np.array([[0.2], [0.3], [0.5]])
    means = 0.8 * np.exp(-rates[:, None] * levels[:, None])
    errors, forecast = np.full(means.shape, 1e-3), np.full(rates.shape, 0.3)
    prior = pooling.BiasPrior(mitigated=True, turning=False)
    pool = pooling.fit(levels, means, errors, forecast, csr_array([[1.0]]), prior)

    def at_zero(curve):
        return np.exp(np.polyfit(levels, np.log(curve[:, 0]), 1)[1])

    aligned = means * np.exp(pool.tilts[:, None] * levels[:, None])
    assert at_zero(np.tensordot(pool.weights, aligned, 1)) == pytest.approx(0.8, abs=1e-4)
    assert abs(at_zero(means.mean(axis=0)) - 0.8) > 0.02


@pytest.mark.parametrize("wrong", [0.9, 0.6, 0.1, -0.5])
@pytest.mark.parametrize("count", [3, 12])
@pytest.mark.parametrize(("levels", "mitigated"), [([1], False), ([1], True), ([1, 3, 5], True)])
def test_one_broken_copy_is_outvoted_also_if_its_value_is_larger(levels, mitigated, count, wrong):
    levels, forecast = np.array(levels, dtype=float), np.full((count, 1), 0.03)
    values = np.array([wrong, *[0.5] * (count - 1)])
    means = values[:, None, None] * np.exp(-forecast[:, None] * levels[:, None])
    prior = pooling.BiasPrior(mitigated, turning=False)
    errors = np.full(means.shape, 0.005)
    pool = pooling.fit(levels, means, errors, forecast, csr_array([[1.0]]), prior)
    assert pool.weights @ values == pytest.approx(0.5, abs=0.005)


@pytest.mark.parametrize("mitigated", [True, False])
def test_the_weights_are_those_that_a_solver_finds(mitigated):
    variances, biases = np.array([0.1, 0.2, 0.3, 0.2]), np.array([1.0, 1.2, 2, 4])
    shared = 0.5 if mitigated else 0.9
    covariance = np.diag(variances + (1 - shared) * biases**2) + shared * np.outer(biases, biases)
    found = minimize(
        lambda w: w @ covariance @ w,
        np.full(4, 0.25),
        bounds=[(None if mitigated else 0, None)] * 4,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
        tol=1e-12,
    )
    weights, error = pooling.BiasPrior(mitigated, False).best_weights(variances, biases)
    assert weights == pytest.approx(found.x, abs=1e-4)
    assert error == pytest.approx(found.fun)
    assert (weights.min() < 0) == mitigated
