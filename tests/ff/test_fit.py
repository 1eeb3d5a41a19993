"""The values, error bars and bias estimates of both recipes."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp

import quiesce as qs
from quiesce.planning.data import Data
from tests.ff.support import PAPER, chain_device, error_sizes
from tests.signed.support import (
    chain,
    ideal,
    layered,
    local_terms,
    magnetization,
    pauli,
    rms,
    run,
    zero_angle_su2,
)
from tests.warned import BIAS, RANGE, expects, quietly, tolerates

SU2 = zero_angle_su2(5, 3)
ZS = [pauli(5, "Z", [qubit]) for qubit in range(5)]


def simulator(**options):
    return chain_device(30, **options)


@pytest.fixture(scope="module")
@quietly(BIAS)
def measured():
    return run(simulator(), "ff", SU2, ZS, shots=100_000, seed=1)


def refit(result, means, error=0.002, method=None):
    """The estimate that the plan of `result` makes of other (variants, terms) means."""
    own, plan, data, _ = result._view()
    made_up = Data.independent(means, np.full(means.shape, error), data.coefficients)
    return (method or own)._combine(plan, made_up)


def test_a_clifford_circuit_under_its_published_noise_is_recovered_exactly():
    result = run(simulator(), "ff", SU2, ZS)
    assert result.data.raw_evs.mean() < 0.98
    assert result.data.evs == pytest.approx(1, abs=1e-6)
    assert result.metadata["fit"]["slope"] == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("scale", [0, 0.5, 2])
@tolerates(BIAS, RANGE)
def test_a_common_factor_on_all_rates_is_measured(scale):
    result = run(simulator(scale=scale), "ff", SU2, ZS)
    assert result.metadata["fit"]["slope"] == pytest.approx(scale, abs=0.07)
    assert result.data.evs == pytest.approx(1, abs=0.003)


@tolerates(BIAS, RANGE)
def test_the_papers_recipe_is_a_straight_line_through_the_scores():
    result = run(simulator(), PAPER, SU2, magnetization(5), shots=30_000, seed=0)
    scores = [variant.noise for variant in result.variants]
    means = [variant.means.mean() for variant in result.variants]
    assert result.data.evs == pytest.approx(np.polyfit(scores, means, 1)[1])


def test_local_terms_gain_where_the_papers_recipe_loses(torino):
    circuit, observables = layered(chain(6), 6, seed=11), local_terms(6)
    device, truth = qs.Simulator(torino), ideal(circuit, observables)
    raw, cone, paper = (
        rms(run(device, method, circuit, observables).data.evs - truth)
        for method in ("none", "ff", PAPER)
    )
    assert cone < raw / 3 < paper


@pytest.mark.parametrize("method", ["ff", PAPER, qs.FoldingFree(score="qic")])
@tolerates(BIAS)
def test_error_bars_match_the_spread_of_repeated_runs(method):
    circuit = layered(chain(4), 8, seed=2)
    observables = [*local_terms(4), magnetization(4)]
    estimator = qs.Estimator(simulator(), method, shots=40_000, seed=3)
    runs = [estimator.run([(circuit, observables)]).result()[0].data for _ in range(30)]
    values, errors = np.array([(data.evs, data.stds) for data in runs]).swapaxes(0, 1)
    ratios = values.std(axis=0, ddof=1) / np.sqrt((errors**2).mean(axis=0))
    assert rms(ratios) == pytest.approx(1, abs=0.15)
    assert ratios.max() < 1.5


@pytest.mark.parametrize("method", ["ff", PAPER], ids=["cone", "paper"])
@tolerates(BIAS, RANGE)
def test_the_bias_estimate_has_the_size_of_the_error_under_drift(method):
    circuit, observables = layered(chain(5), 6, seed=4), local_terms(5)
    truth = ideal(circuit, observables)
    devices = [simulator(drift=0.3, seed=seed) for seed in range(8)]
    runs = [run(device, method, circuit, observables, shots=10**6) for device in devices]
    sizes = np.concatenate([error_sizes(result, truth) for result in runs])
    assert (sizes < 2).mean() > 0.9
    assert (sizes < 0.2).mean() < 0.5


@tolerates(BIAS, RANGE)
def test_the_slope_lies_within_its_error_under_drift():
    pub = zero_angle_su2(16, 2), magnetization(16)
    devices = [chain_device(60, drift=0.3, seed=seed) for seed in range(12)]
    fits = [run(device, "ff", *pub).metadata["fit"] for device in devices]
    assert 0.5 < rms([(fit["slope"] - 1) / fit["slope_error"] for fit in fits]) < 1.6


def test_noise_that_all_layouts_share_raises_the_bias_estimate():
    result = run(simulator(), "ff", SU2, ZS)
    means = np.array([variant.means for variant in result.variants])
    # The cleanest layout stays as it is, and half the others' excess goes.
    flatter = refit(result, np.sqrt(means * means[0]), error=0)
    assert flatter.values.max() < 0.998
    assert (1 - flatter.values < 2 * flatter.bias).all()


def test_the_gradient_predicts_how_the_values_follow_the_means(measured):
    means = np.array([variant.means for variant in measured.variants])
    step = 1e-4 * np.random.default_rng(0).normal(size=means.shape)
    before, after = refit(measured, means), refit(measured, means + step)
    change = after.values - before.values
    assert rms(before.gradient @ step.ravel() - change) < 0.1 * rms(change)


@pytest.mark.parametrize("method", [None, PAPER], ids=["cone", "paper"])
@pytest.mark.parametrize("error", [0, 0.002])
@pytest.mark.parametrize("level", [0, 0.5, -1])
def test_flat_data_keep_their_value(measured, level, error, method):
    estimate = refit(measured, np.full((len(measured.variants), 5), float(level)), error, method)
    assert estimate.values == pytest.approx(level, abs=0.005)
    assert np.isfinite(estimate.bias).all()


def test_values_that_change_sign_in_the_noise_stay_small(measured):
    means = np.random.default_rng(1).normal(scale=0.002, size=(len(measured.variants), 5))
    assert abs(refit(measured, means).values).max() < 0.006


@expects("keep their raw values", BIAS)
def test_terms_that_noise_has_erased_keep_their_raw_values_with_a_warning():
    circuit = QuantumCircuit(2)
    for _ in range(3000):
        circuit.cz(0, 1)
    result = run(simulator(), "ff", circuit, "IZ", shots=3000, seed=0)
    assert result.metadata["fit"]["fallback_terms"] == 1
    assert any("keep their raw values" in warning for warning in result.metadata["warnings"])
    assert abs(result.data.evs) < 0.2
    assert result.data.biases > 0.4


def test_each_parameter_set_is_fitted_to_its_own_light_cone():
    circuit = QuantumCircuit(3)
    for _ in range(20):
        circuit.cz(0, 1)
        circuit.barrier()
    angle = Parameter("angle")
    circuit.rx(angle, 2)
    circuit.cz(1, 2)
    circuit.rx(-angle, 2)
    # Z2 meets the twenty gates only at the second angle.
    job = qs.Estimator(simulator(), "ff", cut=False).run(
        [(circuit, "ZII", [0, np.pi / 2])], precision=0
    )
    result = job.result()[0]
    assert result.data.raw_evs[1] < result.data.raw_evs[0] - 0.02
    assert result.data.evs == pytest.approx(1, abs=1e-4)
    assert [fit["slope"] for fit in result.metadata["fit"]] == pytest.approx([1, 1], abs=0.01)


@tolerates(BIAS, RANGE)
def test_constants_and_coefficients_pass_through_the_fit():
    scaled = SparsePauliOp.sum([-40 * ZS[2], SparsePauliOp("IIIII", 7)])
    data = run(simulator(), "ff", SU2, [ZS[2], scaled], shots=20_000, seed=0).data
    assert data.evs[1] == pytest.approx(7 - 40 * data.evs[0])
    assert data.stds[1] == pytest.approx(40 * data.stds[0])
    assert data.biases[1] == pytest.approx(40 * data.biases[0])


@tolerates(RANGE, BIAS)
def test_a_saved_run_is_refitted_by_either_recipe(measured, tmp_path):
    measured.save(tmp_path / "run")
    loaded = qs.load(tmp_path / "run")
    assert loaded.data.evs == pytest.approx(measured.data.evs)
    line = loaded.combine(method=PAPER)
    assert line.metadata["fit"]["model"] == "linear"
    assert line.data.evs.mean() == pytest.approx(1, abs=0.03)
