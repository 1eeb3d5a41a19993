"""An `rzz` of any angle runs as one gate, in the range that devices take."""

from math import pi

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.primitives import StatevectorEstimator
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit.quantum_info import SparsePauliOp
from qiskit_ibm_runtime.utils import validate_isa_circuits, validate_rzz_pubs

import quiesce as qs
from quiesce.device import Device
from tests.devices import Scripted, line, rzz_angles
from tests.execution.sent import Sent
from tests.vendors.ibm_service import IBM
from tests.versions import fake

FRACTIONAL = ("rz", "sx", "x", "rx", "cz", "rzz")
ANGLES = np.array([[0.0], [0.4], [-0.4], [pi / 2], [-pi / 2], [2.0], [pi], [-4.0], [7.5]])
OBSERVABLES = [[SparsePauliOp("IZY")], [SparsePauliOp("XIX")], [SparsePauliOp("ZYI")]]


def swept():
    circuit, angle = QuantumCircuit(3), Parameter("angle")
    circuit.ry(1.1, range(3))
    circuit.rzz(angle, 0, 1)
    circuit.rzz(angle * angle - 1, 2, 1)
    circuit.rx(angle / 3 + 0.5, range(3))
    circuit.rzz(-2.5, 0, 1)
    circuit.rzz(-angle.sin(), 1, 2)
    circuit.ry(0.7, range(3))
    return circuit


def exact():
    return StatevectorEstimator().run([(swept(), OBSERVABLES, ANGLES)]).result()[0].data.evs


def pub(target, placed):
    if not placed:
        return swept(), OBSERVABLES, ANGLES
    circuit = transpile(swept(), target=target, optimization_level=1, seed_transpiler=0)
    return circuit, [[each.apply_layout(circuit.layout)] for (each,) in OBSERVABLES], ANGLES


@pytest.mark.parametrize("twirling", [True, False])
@pytest.mark.parametrize("placed", [True, False])
def test_a_sweep_through_a_sampler(placed, twirling):
    target, sampler = line(4, FRACTIONAL), Scripted()
    options = {"twirling": twirling, "readout": False, "cut": False, "copies": 1, "seed": 0}
    options |= {"gate_angles": False}  # so that only the user's circuit is sent
    estimator = qs.Estimator(target, "none", sampler=sampler, shots=30_000, **options)
    data = estimator.run([pub(target, placed)]).result()[0].data
    assert (abs(data.evs - exact()) < 5 * data.stds + 1e-3).all()
    for sent in sampler.pubs:
        assert (sent.circuit.count_ops()["rzz"], sent.circuit.count_ops().get("cz")) == (4, None)
    assert all(0 < angle <= pi / 2 for angle in rzz_angles(sampler.pubs))


@pytest.mark.parametrize("twirling", [True, False])
def test_a_sweep_through_the_simulator_is_mitigated(twirling):
    target = line(4, FRACTIONAL, error=lambda edge: 0.01)
    estimator = qs.Estimator(qs.Simulator(target, seed=0), "zne", twirling=twirling, copies=1)
    data = estimator.run([pub(target, True)], precision=0).result()[0].data
    assert abs(data.raw_evs - exact()).max() > 0.02
    assert data.evs == pytest.approx(exact(), abs=2e-3)


def test_a_reversed_gate_has_its_error_reversed_too():
    circuit = QuantumCircuit(2)
    circuit.h(0)
    circuit.rzz(Parameter("angle"), 0, 1)
    simulator = qs.Simulator(line(2, FRACTIONAL), over_rotation=0.1, seed=0)
    estimator = qs.Estimator(simulator, "none", cut=False, copies=1, gate_angles=False)
    data = estimator.run([(circuit, "ZY", [[0.4], [-0.4], [3.0]])], precision=0).result()[0].data
    assert data.raw_evs == pytest.approx(np.sin([0.5, -0.5, 2.9]))


def test_under_twirling_no_angle_costs_a_pulse():
    def pulses(angle):
        circuit = QuantumCircuit(2)
        circuit.rx(0.3, [0, 1])
        circuit.rzz(angle, 0, 1)
        circuit.rx(0.3, [0, 1])
        counts = Sent(circuit, Device.read(line(2, FRACTIONAL)), [3, 3]).circuit.count_ops()
        return sum(counts.get(name, 0) for name in ("rx", "sx", "x"))

    assert [pulses(angle) for angle in (0.4, -0.4, 3.0, Parameter("angle"))] == [4] * 4


def test_ibms_client_accepts_what_is_sent():
    ibm = IBM("fractional")
    backend = ibm.backend(fractional_gates=True)
    estimator = qs.Estimator(backend, "none", shots=30_000, readout=False, copies=1, seed=0)
    data = estimator.run([(swept(), OBSERVABLES, ANGLES)]).result()[0].data
    assert (abs(data.evs - exact()) < 5 * data.stds + 1e-3).all()
    sent = [SamplerPub.coerce(each, 1) for job in ibm.received for each in job.pubs]
    assert rzz_angles(sent)
    validate_rzz_pubs(sent)
    validate_isa_circuits([each.circuit for each in sent], backend.target)


@pytest.mark.parametrize("twirling", [True, False])
@pytest.mark.parametrize("sampled", [True, False])
def test_a_parameter_inside_a_branch(sampled, twirling):
    circuit, angle = QuantumCircuit(3, 1), Parameter("angle")
    circuit.h(0)
    circuit.x(2)
    circuit.measure(2, 0)
    with circuit.if_test((0, 1)):
        circuit.rzz(angle, 0, 1)
    circuit.rzz(2 * angle, 1, 0)
    target, angles = line(4, FRACTIONAL), np.array([-0.4, 1.2, 3.5])
    options = {"twirling": twirling, "readout": False, "copies": 1, "gate_angles": False, "seed": 0}
    backend, sampler = (target, Scripted()) if sampled else (qs.Simulator(target), None)
    estimator = qs.Estimator(backend, "none", sampler=sampler, shots=2000, **options)
    data = estimator.run([(circuit, "IZY", angles[:, None])]).result()[0].data
    assert data.evs == pytest.approx(np.sin(3 * angles), abs=0.1)


@pytest.mark.filterwarnings("ignore::quiesce.QuiesceWarning")
@pytest.mark.parametrize("folding", ["gate", "layer", "global"])
def test_a_fold_triples_the_decay_when_t1_and_t2_differ(folding):
    circuit = QuantumCircuit(3)
    for _ in range(12):
        circuit.rx(0.3, range(3))
        circuit.rzz(1.0, [0, 1], [1, 2])
    pub = circuit, qs.models.magnetization(3)
    truth = StatevectorEstimator().run([pub]).result()[0].data.evs
    device = qs.Simulator(fake("FakeKingston"), fractional_gates=True, scale=0.1, seed=0)
    method = qs.ZNE(factors=[1, 3], extrapolator="linear", folding=folding)
    estimator = qs.Estimator(device, method, copies=1, gate_angles=False, seed=0)
    data = estimator.run([pub], precision=0).result()[0].data
    assert abs(data.evs - truth) < 0.015 * abs(data.raw_evs - truth)
