"""Warm loops, and the data that a result gives back."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import Pauli, SparsePauliOp, Statevector

import quiesce as qs
from quiesce.workflow import warmth
from tests.devices import Misreading, Scripted, line
from tests.warned import BIAS, tolerates

ENERGY = SparsePauliOp(["ZZ", "XI", "IZ"], [1.0, 0.5, -0.7])


def ansatz():
    circuit = QuantumCircuit(2)
    circuit.ry(Parameter("θ"), 0)
    circuit.cx(0, 1)
    circuit.ry(0.4, [0, 1])
    return circuit


def loop(estimator, angles):
    return [estimator.run([(ansatz(), ENERGY, [a])], precision=0.01).result()[0] for a in angles]


def calibration_shots(result):
    record = result._record
    return sum(s.shots for k, _, s in record.harvest.samples if record.agenda.settings[k].shared)


def test_a_later_iteration_is_one_round_and_reuses_the_calibration():
    estimator = qs.Estimator(
        line(2, readout=0.05), "none", sampler=Misreading([0.03, 0.07]), seed=0
    )
    first, *later = loop(estimator, np.linspace(0.5, 0.9, 13))
    assert len(first.metadata["rounds"]) > 1
    assert np.mean([len(result.metadata["rounds"]) for result in later]) <= 1.25
    assert all(result.data.stds <= 0.01 for result in later)
    assert calibration_shots(later[3]) >= calibration_shots(first)
    assert later[3].metadata["shots"] < sum(s.shots for *_, s in later[3]._record.harvest.samples)


def test_an_old_calibration_is_measured_again(monkeypatch):
    monkeypatch.setattr(warmth, "MAX_AGE", 0.0)
    estimator = qs.Estimator(qs.Simulator(line(2, readout=0.05)), "none", seed=0)
    last = loop(estimator, [0.5, 0.5])[1]
    assert last.metadata["shots"] == sum(s.shots for *_, s in last._record.harvest.samples)


def test_a_warm_iteration_resumes_with_its_calibration(tmp_path):
    def estimator(sampler):
        return qs.Estimator(
            line(2, readout=0.05), "none", sampler=sampler, checkpoint=tmp_path / "c", seed=0
        )

    first = estimator(sampler := Scripted())
    loop(first, [0.5])
    sampler.fates[len(sampler.submitted)] = "lose"
    with pytest.raises(qs.ExecutionError):
        loop(first, [0.6])
    before, after = loop(estimator(Scripted(jobs=sampler.jobs)), [0.5, 0.6])
    assert calibration_shots(after) >= calibration_shots(before)
    assert after.data.stds <= 0.01


@tolerates(BIAS)
def test_a_loop_learns_its_noise_once():
    estimator = qs.Estimator(
        qs.Simulator(line(2, error=lambda e: 0.03)), "pea", shots=10**5, seed=0
    )
    results = [estimator.run([(ansatz(), ENERGY, [a])]).result()[0] for a in (0.5, 0.6)]
    assert [len(result.metadata["rounds"]) for result in results] == [2, 1]


def test_the_covariance_is_that_of_the_state():
    circuit, labels = ansatz().assign_parameters([1.1]), ["IZ", "ZI", "ZZ"]
    estimator = qs.Estimator(qs.Simulator(line(2)), "none", shots=200_000, readout=False, seed=0)
    result = estimator.run([(circuit, labels)]).result()[0]

    def value(pauli):
        return Statevector(circuit).expectation_value(pauli).real

    paulis = list(map(Pauli, labels))
    expected = [[value(a.dot(b)) - value(a) * value(b) for a in paulis] for b in paulis]
    assert 200_000 * result.covariance == pytest.approx(np.array(expected), abs=0.01)


def test_bitstrings_give_the_means_again():
    estimator = qs.Estimator(line(2), "none", shots=4000, sampler=Scripted(), readout=False, seed=0)
    result = estimator.run([(ansatz(), ["IZ", "ZI"], [[[0.3]], [[2.0]]])]).result()[0]
    bits = result.variants[0].bitstrings(1)["ZZ"]
    assert bits.num_shots == 4000
    assert bits.expectation_values(["IZ", "ZI"]) == pytest.approx(result.data.evs[1])
    assert "θ=0.3" in str(result)
