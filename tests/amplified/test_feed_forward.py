"""Circuits that branch, on devices whose qubits decay and gather phases while they wait."""

from math import cos, sin

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.primitives import BackendSamplerV2
from qiskit_ibm_runtime.fake_provider import FakeBrisbane

import quiesce as qs
from quiesce.circuits.amplification.readouts import in_order_of_time, repeat_readouts
from quiesce.circuits.layered import Layered
from tests.warned import BIAS, NO_DECAY, UNPUBLISHED, tolerates
from tests.workloads import bell_by_feed_forward

pytestmark = tolerates(BIAS, NO_DECAY, UNPUBLISHED)


def teleportation():
    circuit = QuantumCircuit(3, 2)
    circuit.u(1, 0.6, 0, 0)
    circuit.h(1)
    circuit.cx([1, 0], [2, 1])
    circuit.h(0)
    circuit.measure([0, 1], [0, 1])
    with circuit.if_test((1, 1)):
        circuit.x(2)
    with circuit.if_test((0, 1)):
        circuit.z(2)
    return circuit


BLOCH_VECTOR = [sin(1) * cos(0.6), sin(1) * sin(0.6), cos(1)]
CASES = {
    "teleportation": ((teleportation(), ["XII", "YII", "ZII"]), BLOCH_VECTOR),
    "Bell pair": ((bell_by_feed_forward(), ["XIX", "XIY", "ZIZ"]), [1, 0, 1]),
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


def test_two_measurements_into_one_bit_keep_their_order():
    circuit = QuantumCircuit(3, 1)
    circuit.measure([0, 1], [0, 0])
    circuit.cz(1, 2)  # it alone would put the second one first
    assert list(in_order_of_time(circuit).data) == list(circuit.data)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("device", ["torino", "brisbane"])
def test_the_values_are_near_the_truth_and_cover_it(request, device, case):
    pub, truth = CASES[case]
    simulator = qs.Simulator(request.getfixturevalue(device), lifelike=True, seed=0)
    data = qs.Estimator(simulator, shots=10**7, seed=0).run([pub]).result()[0].data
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
