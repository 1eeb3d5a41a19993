"""Circuits that branch, on devices whose qubits decay and gather phases while they wait."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.primitives import BackendSamplerV2
from qiskit_ibm_runtime.fake_provider import FakeBrisbane

import quiesce as qs
from quiesce.circuits.amplification.readouts import in_order_of_time, repeat_readouts
from quiesce.circuits.layered import Layered
from tests.amplified.circuits import teleportation
from tests.warned import BIAS, NO_DECAY, UNPUBLISHED, tolerates
from tests.workloads import bell_by_feed_forward

pytestmark = tolerates(BIAS, NO_DECAY, UNPUBLISHED)


CASES = {
    "teleportation": teleportation(hops=1, theta=1.0),
    "Bell pair": (bell_by_feed_forward(), ["XIX", "XIY", "ZIZ"], [1, 0, 1]),
}


@pytest.fixture(scope="module")
def brisbane():
    return FakeBrisbane()


@pytest.mark.parametrize("folds", [1, 2])
@pytest.mark.parametrize("resets", [False, True])
def test_the_repeated_readouts_of_several_qubits_run_side_by_side(folds, resets):
    circuit = QuantumCircuit(3, 3)
    for qubit in range(3):
        circuit.measure(qubit, qubit)
        if resets:
            circuit.reset(qubit)
    repeated = repeat_readouts(circuit, dict.fromkeys(circuit.clbits, folds))
    assert Layered.of(repeated).layers[1] == 2 * folds + 1 + resets


def test_a_measurement_runs_before_a_branch_that_it_does_not_depend_on():
    circuit = QuantumCircuit(4, 2)
    for bit, measured in (0, 0), (1, 1), (0, 2):
        circuit.measure(measured, bit)
        with circuit.if_test((bit, 1)):
            circuit.x(3)
    names = [item.name for item in in_order_of_time(circuit).data]
    # The third overwrites a bit that the first branch reads.
    assert names == ["measure", "measure", "if_else", "measure", "if_else", "if_else"]


def test_the_bias_counts_the_stall_of_each_branch_of_a_long_range_cnot(torino):
    circuit = QuantumCircuit(6, 4)
    circuit.h([0, 1, 3])
    circuit.cx([1, 3, 0, 2, 4], [2, 4, 1, 3, 5])
    circuit.h([2, 4])
    circuit.measure(range(1, 5), range(4))
    for bit in 0, 2:
        with circuit.if_test((bit, 1)):
            circuit.x(5)
        with circuit.if_test((bit + 1, 1)):
            circuit.z(0)
    estimator = qs.Estimator(qs.Simulator(torino, lifelike=True, seed=2), "zne", seed=0)
    data = estimator.run([(circuit, ["XIIIIX", "ZIIIIZ"])], precision=0).result()[0].data
    errors = 1 - data.evs
    assert (data.biases / 2 < errors).all()
    assert (errors < 2 * data.biases).all()


def test_two_measurements_into_one_bit_keep_their_order():
    circuit = QuantumCircuit(3, 1)
    circuit.measure([0, 1], [0, 0])
    circuit.cz(1, 2)  # it alone would put the second one first
    assert list(in_order_of_time(circuit).data) == list(circuit.data)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("device", ["torino", "brisbane"])
def test_the_values_are_near_the_truth_and_cover_it(request, device, case):
    *pub, truth = CASES[case]
    simulator = qs.Simulator(request.getfixturevalue(device), lifelike=True, seed=0)
    data = qs.Estimator(simulator, shots=10**7, seed=0).run([tuple(pub)]).result()[0].data
    errors = np.abs(data.evs - truth)
    assert errors.max() < 0.04
    assert (errors < 2.5 * np.hypot(data.stds, data.biases)).all()


def test_the_mean_over_twirls_is_that_of_the_circuits_that_are_sent(brisbane):
    simulator, pub = qs.Simulator(brisbane, lifelike=True, seed=0), (bell_by_feed_forward(), "XIY")
    mean = qs.Estimator(simulator, "none").run([pub], precision=0).result()[0].data.evs
    sampler = BackendSamplerV2(backend=simulator)
    estimator = qs.Estimator(simulator, "none", shots=8000, twirls=40, seed=0, sampler=sampler)
    sent = estimator.run([pub]).result()[0].data
    assert abs(sent.evs - mean) < 3 * sent.stds < 0.08
