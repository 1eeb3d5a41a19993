"""Warm loops, and the data that a result gives back."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import Pauli, SparsePauliOp, Statevector

import quiesce as qs
from tests.devices import Misreading, Scripted, drift, line
from tests.warned import BIAS, RANGE, tolerates
from tests.workloads import ghz

ENERGY = SparsePauliOp(["ZZ", "XI", "IZ"], [1.0, 0.5, -0.7])


def ansatz():
    circuit = QuantumCircuit(2)
    circuit.ry(Parameter("θ"), 0)
    circuit.cx(0, 1)
    circuit.ry(0.4, [0, 1])
    return circuit


def loop(estimator, angles):
    return [estimator.run([(ansatz(), ENERGY, [a])], precision=0.01).result()[0] for a in angles]


def test_a_later_iteration_is_one_round():
    estimator = qs.Estimator(
        line(2, readout=0.05), "none", sampler=Misreading([0.03, 0.07]), seed=0
    )
    first, *later = loop(estimator, np.linspace(0.5, 0.9, 13))
    assert len(first.metadata["rounds"]) > 1
    assert np.mean([len(result.metadata["rounds"]) for result in later]) <= 1.25
    assert all(result.data.stds <= 0.01 for result in later)


@tolerates(RANGE)
@pytest.mark.parametrize("later", [0.022, 0.03])
def test_a_later_iteration_follows_a_drift_of_the_readout(later):
    sampler = Misreading([0.02, 0.02])
    estimator = qs.Estimator(line(4, readout=0.02), sampler=sampler, seed=0)
    estimator.run([(ghz(4), "ZZZZ")], precision=0.004).result()
    sampler.chances[:] = later
    data = estimator.run([(ghz(4), "ZZZZ")], precision=0.004).result()[0].data
    assert data.evs == pytest.approx(1, abs=2 * data.stds)


def test_a_warm_iteration_resumes(tmp_path):
    def estimator(sampler):
        return qs.Estimator(
            line(2, readout=0.05), "none", sampler=sampler, checkpoint=tmp_path / "c", seed=0
        )

    first = estimator(sampler := Scripted())
    loop(first, [0.5])
    sampler.fates[len(sampler.submitted)] = "lose"
    with pytest.raises(qs.ExecutionError):
        loop(first, [0.6])
    _, after = loop(estimator(Scripted(jobs=sampler.jobs)), [0.5, 0.6])
    assert after.metadata["rounds"][0] > 10_000  # the shots of a warm start, and no pilot's
    assert after.data.stds <= 0.01


@tolerates(BIAS)
@pytest.mark.parametrize("method", ["pea", "pec", "cdr"])
def test_a_later_iteration_follows_a_drift_of_the_gates(method):
    device = qs.Simulator(line(2, error=lambda edge: 0.02))
    estimator = qs.Estimator(device, method, seed=0)
    loop(estimator, [0.5])
    drift(device, qs.Simulator(device.target, scale=4))
    (later,) = loop(estimator, [0.5])
    ideal = Statevector(ansatz().assign_parameters([0.5])).expectation_value(ENERGY).real
    assert later.data.evs == pytest.approx(ideal, abs=3 * later.data.stds)
    assert later.metadata["shots"] == sum(s.shots for *_, s in later._record.sample_set.samples)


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
