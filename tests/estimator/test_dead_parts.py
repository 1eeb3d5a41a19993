"""Dead and avoided parts that a circuit does not use must not move its plan."""

from dataclasses import replace

import numpy as np
import pytest
from qiskit import QuantumCircuit

import quiesce as qs
from quiesce.device import Device
from quiesce.execution.avoidance import Avoided
from quiesce.noise import unpublished
from quiesce.planning.translation import translate
from quiesce.reduction import cones
from tests.devices import line
from tests.warned import UNPUBLISHED, expects
from tests.workloads import tilted


def ladders():
    circuit = QuantumCircuit(6)
    for _ in range(3):
        circuit.ry(0.4, range(6))
        circuit.cx(range(5), range(1, 6))
    circuit.ry(0.4, range(6))
    return circuit


def avoiding(device, qubits):
    return Avoided(frozenset(qubits)).marked(device, 0)


@pytest.mark.parametrize("dead", [{"avoid": [0]}, {"calibration": {("rz", (0,)): 1.0}}])
@expects(UNPUBLISHED)
def test_an_unused_qubit_does_not_reach_the_folds(fez, dead):
    device, pub = qs.Simulator(fez, lifelike=True, seed=0), (ladders(), "ZZIIII")
    usual, without = (
        qs.Estimator(device, shots=10**5, copies=1, seed=0, **options).run([pub]).result()[0]
        for options in ({}, dead)
    )
    assert [v.gain for v in without.variants] == [v.gain for v in usual.variants]
    assert without.data.evs == usual.data.evs


def test_a_device_that_is_mostly_avoided_keeps_its_usual_rates():
    target = line(12, error=lambda edge: 0.2 if edge == 1 else 0.002, readout=0.01)
    device = avoiding(Device.read(target), range(5, 12))
    assert device.median_error("measure") == 0.01
    assert device.free_gates == Device.read(target).free_gates
    assert cones._sound_parts(device).error("cz", (1, 2)) == 1  # still poor beside the rest


def test_a_dead_part_is_no_published_rate():
    device = Device.read(line(4))
    blank = replace(device.gates["sx"], published=np.full(4, np.nan))
    device = avoiding(replace(device, gates={**device.gates, "sx": blank}), [3])
    assert not device.gates["sx"].is_published
    assert unpublished.chief_unknown_gates(translate(tilted(), device).layered, device) == ["sx"]
