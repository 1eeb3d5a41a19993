from math import sqrt

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer.noise import NoiseModel, depolarizing_error

import quiesce as qs
from tests.amplified.circuits import echo, figure_3
from tests.amplified.support import line, run
from tests.devices import Scripted
from tests.warned import BIAS, expects, tolerates

PAIR = line(2, error=lambda edge: 0.03)
S = 0.96**10  # the one noise eigenvalue of `echo` on it


@pytest.mark.parametrize(("order", "g"), [(0, 1.2), (1, 1), (2, 1.3), (5, 1.1)])
def test_a_fixed_g_maps_an_eigenvalue_by_the_mitigation_function(order, g):
    result = run(PAIR, qs.VNS(order=order, g=g), echo(), 0)
    assert result.data.evs == pytest.approx(qs.vns.mitigation_function(order, g * S))


@pytest.mark.parametrize("formula", ["eq", "bar", "sqrt", "midpoint", "det"])
def test_formulas_take_s_min_from_the_calibration_and_the_bounds_hold(formula):
    result = run(PAIR, qs.VNS(g=formula), echo(), 0)
    fit = result.metadata["fit"]
    g = S ** (-15 / 16) if formula == "det" else qs.vns.scaling_factor(S, formula, order=2)
    assert (fit["s_min"], fit["g"][0]) == pytest.approx((S, g))
    assert abs(result.data.evs - 1) <= fit["infidelity_bound"][0] + 1e-12
    assert fit["bias_bound"] == pytest.approx(qs.vns.bias_bound("ZZ", fit["infidelity_bound"][0]))


@pytest.mark.parametrize("rule", ["variance", "extremum", "inflection", "plateau", "closed"])
def test_rules_find_the_g_that_undoes_one_eigenvalue(rule):
    result = run(PAIR, qs.VNS(order=2, g=rule), echo(), 0)
    assert result.metadata["fit"]["g"] == pytest.approx([1 / S], rel=0.003)
    assert result.data.evs == pytest.approx(1, abs=1e-6)


def test_the_plateau_rule_takes_the_least_g_within_its_tolerance():
    result = run(PAIR, qs.VNS(order=3, g="plateau", tolerance=0.01), echo(), 0)
    assert result.data.evs == pytest.approx(0.99, abs=5e-4)


def test_layers_multiply_each_with_its_own_order():
    result = run(PAIR, qs.VNS(order=(1, 2), g=1.1), echo(), 0)
    first, second = (qs.vns.mitigation_function(m, 1.1 * sqrt(S)) for m in (1, 2))
    assert len(result.variants) == 6
    assert result.data.evs == pytest.approx(first * second)
    assert abs(result.data.evs - 1) < result.metadata["fit"]["infidelity_bound"][0]


def test_two_layers_beat_one_and_a_layered_run_can_be_refitted(simulator, quench):
    pub, ideal = quench
    result = run(simulator, qs.VNS(order=1, layers=2, g=1), pub, 0)
    single = result.combine(method=qs.VNS(layers=1, g=1))
    assert single.data.evs == pytest.approx(run(simulator, qs.VNS(order=1, g=1), pub, 0).data.evs)
    assert (np.abs(result.data.evs - ideal) < 0.7 * np.abs(single.data.evs - ideal)).all()
    assert result.combine(method="vns").data.evs == pytest.approx(ideal, abs=0.01)


def test_a_plan_can_be_run_and_keeps_its_promise():
    scheme = qs.vns.plan(S, 0.01)
    method = qs.VNS(order=scheme.order, layers=scheme.layers, g=scheme.g)
    assert run(PAIR, method, echo(), 0).data.evs == pytest.approx(1, abs=0.01)


def test_shots_follow_the_sizes_of_the_coefficients():
    result = run(PAIR, qs.VNS(order=3, g=1.2), echo(), readout=False)
    sizes = np.abs(qs.vns.coefficients(3, 1.2))
    assert [v.shots for v in result.variants] == pytest.approx(1e5 * sizes / sizes.sum(), abs=3)
    assert result.metadata["sampling_overhead"] == pytest.approx(sizes.sum() ** 2)


@tolerates(BIAS)
def test_the_default_order_grows_with_the_shots(simulator, quench):
    few, many = (run(simulator, "vns", quench[0], shots=n).metadata["fit"] for n in (10**3, 10**7))
    assert few["order"] < many["order"]


@pytest.mark.parametrize("rule", ["variance", "extremum", "closed"])
def test_the_error_bar_includes_the_choice_of_g(rule):
    errors = np.array([0.004, 0.004, 0.008])
    exact = np.array([0.5, 0.3]) @ np.array([[0.85], [0.65]]) ** np.array([1, 3, 5])
    values = exact[:, None] + errors[:, None] * np.random.default_rng(3).normal(size=(3, 300))
    found = qs.extrapolate([1, 3, 5], values, errors, method=qs.VNS(g=rule))
    assert np.sqrt(np.mean(found.std**2)) == pytest.approx(found.value.std(), rel=0.2)


def test_the_closed_forms():
    a1, a3, a5 = values = np.array([-0.7, -0.4, -0.25])
    first = qs.extrapolate([1, 3], values[:2], 0, method=qs.VNS(g="closed"))
    second = qs.extrapolate([1, 3, 5], values, 0, method=qs.VNS(g="closed"))
    assert first.value == pytest.approx(-sqrt(a1**3 / a3))
    assert second.value == pytest.approx(15 / 8 * sqrt(a3 / a5) * a1 + 7 / 8 * sqrt(a3**5 / a5**3))


@expects("near zero, grows")
def test_a_value_that_changes_sign_is_mitigated_as_a_difference():
    circuit = QuantumCircuit(4)
    for _ in range(10):
        circuit.cz([0, 2], [1, 3])
    observable = SparsePauliOp(["IIZZ", "ZZII"], [1, -0.9])
    pub = (circuit, [observable, SparsePauliOp(["IIZZ", "ZZII"], [-0.9, 1])])
    target = line(4, error=lambda edge: (0.004, 0.5, 0.008)[edge])
    result = run(target, qs.VNS(order=2, g="closed"), pub, 0)
    assert result.metadata["fit"]["shifted"].all()
    assert result.data.evs == pytest.approx([0.1, 0.1], abs=1e-3)
    assert any("subtracting" in text for text in result.metadata["warnings"])


def test_the_papers_figure_3():
    ideal, values = figure_3()
    for order, column, low, high in [(2, 0, 1.09, 1.14), (6, 0, 1.09, 1.14), (6, 1, 1.27, 1.33)]:
        factors, series = range(1, 2 * order + 2, 2), values[: order + 1, column]
        found = qs.extrapolate(factors, series, 0, method=qs.VNS(g="extremum"))
        taylor = qs.extrapolate(factors, series, 0, method=qs.VNS(g=1))
        assert low <= found.fit["g"][0].round(2) <= high
        assert abs(found.value - ideal[column]) < 0.6 * abs(taylor.value - ideal[column])


def test_factors_are_interleaved_so_that_drift_cancels():
    """The noise quadruples over the run. One factor after another would give about 1.2."""

    def noise(job):
        model = NoiseModel()
        model.add_all_qubit_quantum_error(depolarizing_error(0.01 + 0.004 * job, 2), "cz")
        return model

    sampler = Scripted(noise=noise)
    options = {"sampler": sampler, "job_shots": 5000, "twirling": False, "readout": False}
    result = run(PAIR, qs.VNS(order=2, g=1.2), echo(), shots=40_000, **options)
    assert len(sampler.submitted) >= 8
    for job in sampler.submitted:
        assert {pub.circuit.count_ops()["cz"] for pub in job.pubs} == {10, 30, 50}
    assert abs(result.data.evs - 1) < 3 * result.data.stds + 0.01


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": -1}, "order"),
        ({"order": 0}, "Order 0"),
        ({"order": 12}, "cannot pay"),
        ({"order": 2, "g": 1e200}, "cannot pay"),
        ({"order": 31}, "limits"),
        ({"layers": 6}, "limits"),
        ({"layers": 10**9}, "limit"),
        ({"order": (1, 2), "layers": 3}, "each layer"),
        ({"order": 1, "layers": 4}, "too few noisy gates"),
        ({"g": "plato"}, "plateau"),
        ({"g": 0}, "positive"),
        ({"g": "closed", "order": 3}, "closed forms"),
        ({"g": "eq", "s_min": 1.2}, "s_min"),
        ({"g": "det", "s_min": 0.5}, "eigenvalues"),
        ({"tolerance": -1}, "tolerance"),
    ],
)
def test_bad_options_are_refused_before_any_shot(options, message):
    sampler = Scripted()
    with pytest.raises(qs.QuiesceError, match=message):
        run(PAIR, qs.VNS(**options), echo(3), sampler=sampler)
    assert not sampler.submitted
