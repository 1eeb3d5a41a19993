"""The automatic choice, and the evidence about bias."""

import warnings

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import CCXGate
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_algorithms import VQE
from qiskit_algorithms.optimizers import COBYLA

import quiesce as qs
from quiesce.execution import programs
from quiesce.workflow import auto
from tests.devices import Scripted, line
from tests.warned import BIAS, UNPUBLISHED, expects, tolerates
from tests.workloads import ghz, tilted


def first(estimator, *pub, **options):
    return estimator.run([pub], **options).result()[0]


def echo(pairs):
    """`tilted`, followed by two-qubit gates that do nothing but add noise."""
    circuit = tilted()
    for _ in range(2 * pairs):
        circuit.barrier()
        circuit.cz(0, 1)
    return circuit


def noisy(error):
    return qs.Simulator(line(3, error=lambda edge: error), channel="depolarizing")


@pytest.mark.parametrize(
    ("error", "pairs", "options", "method", "reason"),
    [
        (0.01, 5, {"shots": 10**5}, "zne", "should undo that"),
        (0.01, 5, {}, "zne", "should undo that"),
        (0.0, 5, {"shots": 10**5}, "none", "no gate noise"),
        (0.001, 0, {"shots": 1000}, "none", "only cost shots"),
        (0.05, 5, {"shots": 40}, "none", "too few"),
        (0.05, 60, {"shots": 10**4}, "none", "cannot pay"),
        (0.02, 20, {"max_shots": 20_000}, "zne", "all that max_shots allows"),
    ],
)
@tolerates(BIAS, "missed the precision")
def test_it_extrapolates_only_when_the_shots_can_pay(error, pairs, options, method, reason):
    result = first(qs.Estimator(noisy(error), seed=0, **options), echo(pairs), "ZZ")
    assert result.metadata["method"] == method
    assert reason in result.metadata["reason"]


@pytest.mark.parametrize(("error", "pairs", "shots"), [(0.01, 5, 10**5), (0.05, 60, 10**4)])
@expects(UNPUBLISHED)
def test_a_rehearsal_agrees(error, pairs, shots):
    ranking = qs.rehearse(
        (echo(pairs), "ZZ"), noisy(error), shots=shots, methods=["none", "zne"], seed=0
    )
    assert ranking[ranking.auto].error <= 1.1 * ranking[ranking.best].error


def test_a_circuit_too_long_to_fold_takes_a_layout_method(monkeypatch):
    monkeypatch.setattr(programs, "MAX_TWO_QUBIT_GATES", 11)
    target = line(6, error=lambda edge: 0.004 * (1 + edge))
    (plan,) = qs.Estimator(target, shots=10**6, sampler=Scripted()).plan([(echo(5), "ZZ")])
    assert plan.method == "balanced"
    assert "'zne' cannot run" in plan.reason


@tolerates("publishes no static ZZ")
def test_it_runs_whatever_none_runs():
    target = line(3, error=lambda edge: 0.05)
    target.add_instruction(CCXGate(), {(0, 1, 2): None})
    toffoli = QuantumCircuit(3)
    toffoli.x([0, 1])
    toffoli.ccx(0, 1, 2)
    waiting = QuantumCircuit(1)
    waiting.delay(64, 0)
    waiting.rz(0.3, 0)
    for circuit, label, value in [(toffoli, "ZII", -1), (waiting, "Z", 1), (ghz(3), "ZZI", 1)]:
        for shots in (8, 2000):
            for method in ("none", "auto"):
                estimator = qs.Estimator(target, method, shots=shots, sampler=Scripted(), seed=0)
                assert first(estimator, circuit, label).data.evs == pytest.approx(value, abs=0.2)


def test_it_decides_once_for_a_loop(monkeypatch):
    calls = []
    monkeypatch.setattr(auto, "choose", lambda *given, f=auto.choose: calls.append(1) or f(*given))
    ansatz = echo(3)
    ansatz.ry(Parameter("angle"), 0)
    backend = noisy(0.01)
    estimator = qs.Estimator(backend, shots=10**5, seed=0)
    vqe = VQE(estimator, ansatz, COBYLA(maxiter=8), initial_point=[0.1])
    vqe.compute_minimum_eigenvalue(SparsePauliOp("ZZ"))
    assert len(calls) == 1


def test_its_choice_outlives_a_recalibration():
    target = line(2, error=lambda edge: 0.01)
    estimator, pubs = qs.Estimator(target, shots=10**5, sampler=Scripted()), [(echo(3), "ZZ")]
    assert estimator.plan(pubs)[0].method == "zne"
    target["cz"][0, 1].error = target["cz"][1, 0].error = 1e-6
    assert estimator.plan(pubs)[0].method == "zne"
    assert qs.Estimator(target, shots=10**5, sampler=Scripted()).plan(pubs)[0].method == "none"


@pytest.mark.parametrize("readout", [True, False])
def test_raw_values_come_with_the_bias_that_the_calibration_predicts(readout):
    device = qs.Simulator(line(4, error=lambda edge: 0.02, readout=0.03), channel="depolarizing")
    result = first(qs.Estimator(device, "none", readout=readout), ghz(4), "XXXX", precision=0)
    assert result.data.biases == pytest.approx(1 - result.data.evs, rel=0.02)


def test_readout_errors_that_are_left_in_count_as_bias():
    device = qs.Simulator(line(2, error=lambda edge: 0.01, readout=0.03), channel="depolarizing")
    result = first(qs.Estimator(device, "zne", readout=False), ghz(2), "ZZ", precision=0)
    assert result.data.biases == pytest.approx(1 - 0.94**2, rel=0.05)


def test_a_bias_left_by_choice_is_silent_but_one_left_by_auto_warns():
    def messages(method):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            first(qs.Estimator(noisy(0.05), method, shots=10**4, seed=0), echo(60), "ZZ")
        return [str(warning.message) for warning in caught]

    assert not messages("none")
    assert any("off by more than the error bar" in message for message in messages("auto"))


@expects(BIAS)
def test_a_measured_check_finds_a_bias_that_no_fit_can_see():
    # Folding amplifies only half as much as it is meant to, and the decay is still exponential.
    target = line(3, error=lambda edge: 0.01)
    device = qs.Simulator(target, channel="depolarizing", true_gain=lambda gain: (1 + gain) / 2)
    circuit, options = echo(10), {"shots": 10**6, "seed": 0}
    truth = Statevector(circuit).expectation_value(SparsePauliOp("ZZ")).real
    method = qs.ZNE(factors=(1, 3, 5), extrapolator="exponential")
    blind, checked = (
        first(qs.Estimator(device, method, check=check, **options), circuit, "ZZ")
        for check in (False, True)
    )
    error = abs(checked.data.evs - truth)
    assert blind.data.biases < error / 3
    assert checked.data.biases == pytest.approx(error, rel=0.3)
    assert checked.metadata["shots"] == 10**6
    assert any("off by more" in message for message in checked.metadata["warnings"])


def test_a_check_of_a_sound_run_finds_nothing():
    result = first(qs.Estimator(noisy(0.01), "zne", check=True, shots=10**5, seed=0), echo(5), "ZZ")
    assert np.all(result.metadata["check_error"] < 0.02)
