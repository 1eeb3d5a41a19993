"""Error bars must match the scatter of repeated runs."""

import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_aer.noise import NoiseModel, coherent_unitary_error, depolarizing_error
from qiskit_aer.primitives import SamplerV2

import quiesce as qs
from tests.devices import Misreading, Scripted, line
from tests.warned import BIAS, expects, tolerates
from tests.workloads import tilted

OBSERVABLE = SparsePauliOp(["ZZ", "IZ", "ZI", "XX"], [1.0, 0.8, 0.5, -0.6])
TRUTH = Statevector(tilted()).expectation_value(OBSERVABLE).real


def coverage(estimator, truth, repeats=200):
    results = [estimator.run([(tilted(), OBSERVABLE)]).result()[0].data for _ in range(repeats)]
    scores = np.array([(data.evs - truth) / data.stds for data in results])
    return np.mean(np.abs(scores) < 1.96)


def test_intervals_cover_the_truth_on_a_sampler_with_twirling_and_readout_mitigation():
    sampler = Misreading([0.03, 0.12])
    estimator = qs.Estimator(line(2, readout=0.07), "none", shots=2000, sampler=sampler, seed=0)
    assert 0.92 <= coverage(estimator, TRUTH) <= 0.98


@pytest.mark.parametrize("method", ["none", qs.ZNE(factors=(1, 3), extrapolator="linear")])
@pytest.mark.parametrize("shots", [20_000, None])
@tolerates(BIAS)
def test_intervals_cover_the_truth_on_the_simulator(method, shots):
    # Readout is the only noise, so no method is biased, and one calibration serves all variants.
    simulator = qs.Simulator(line(2, readout=0.1, error=lambda edge: 0.01), two_qubit_noise=False)
    estimator = qs.Estimator(simulator, method, shots=shots, seed=0)
    assert 0.92 <= coverage(estimator, TRUTH) <= 0.98


def test_the_spread_between_twirls_widens_the_error_bar():
    turn = np.diag(np.exp(0.15j * np.array([1, -1, -1, 1])))
    model = NoiseModel()
    model.add_all_qubit_quantum_error(coherent_unitary_error(turn), "cz")
    options = {"shots": 20_000, "readout": False, "cut": False, "seed": 0}
    estimator = qs.Estimator(line(2), "none", sampler=Scripted(noise=lambda job: model), **options)
    results = [estimator.run([(tilted(), "YI")]).result()[0].data for _ in range(20)]
    reported = np.mean([data.stds for data in results])
    assert reported > 1.5 / np.sqrt(20_000)
    assert np.std([data.evs for data in results], ddof=1) == pytest.approx(reported, rel=0.4)


def test_shots_that_all_agree_do_not_claim_certainty():
    estimator = qs.Estimator(line(2), "none", shots=100, sampler=Scripted(), readout=False)
    circuit = tilted().copy_empty_like()
    circuit.x(0)
    assert estimator.run([(circuit, "IZ")]).result()[0].data.stds == pytest.approx(0.02, rel=0.05)


def test_a_variants_covariance_gives_the_error_bar():
    estimator = qs.Estimator(qs.Simulator(line(2, readout=0.1)), "none", shots=10_000, seed=0)
    result = estimator.run([(tilted(), OBSERVABLE)]).result()[0]
    (variant,) = result.variants
    weights = np.array([dict(OBSERVABLE.to_list())[label].real for label in variant.terms])
    assert weights @ variant.means == pytest.approx(result.data.evs)
    assert np.sqrt(weights @ variant.covariance @ weights) == pytest.approx(result.data.stds)


@expects("very same shots")
def test_a_sampler_that_repeats_its_shots_is_called_out():
    options = {"shots": 4000, "job_shots": 2000, "twirling": False, "readout": False}
    estimator = qs.Estimator(line(2), "none", sampler=SamplerV2(seed=1), **options)
    result = estimator.run([(tilted(), "IZ")]).result()[0]
    assert "very same shots" in result.metadata["warnings"][0]


def test_the_pulses_that_flip_a_readout_leave_no_bias():
    model = NoiseModel()
    model.add_all_qubit_quantum_error(depolarizing_error(0.05, 1), "sx")
    circuit = tilted().copy_empty_like()
    circuit.sx([0, 0])
    sampler = Scripted(noise=lambda job: model)
    estimator = qs.Estimator(line(2), "none", shots=40_000, sampler=sampler, seed=0)
    result = estimator.run([(circuit, "IZ")]).result()[0]
    assert result.data.evs == pytest.approx(-(0.95**2), abs=0.02)
