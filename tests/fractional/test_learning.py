"""Learned noise on layers of `rzz`."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.primitives import StatevectorEstimator
from qiskit.quantum_info import Operator, Pauli, PauliLindbladMap
from qiskit_aer.noise import NoiseModel, pauli_error

import quiesce as qs
from quiesce.circuits.boxes import Boxer
from quiesce.circuits.layered import Kind
from quiesce.device import Device
from quiesce.learning import experiments
from quiesce.terms import to_labels
from tests.devices import Scripted, line, rzz_angles
from tests.warned import BIAS, NO_DECAY, RANGE, tolerates

FRACTIONAL = ("rz", "sx", "x", "rx", "cz", "rzz")
TARGET = line(5, FRACTIONAL, error=lambda edge: 0.008)
OBSERVABLES = [["IIZI"], ["IIXI"], ["IZZI"]]


def kicked(angle, cycles=4):
    circuit = QuantumCircuit(4)
    for _ in range(cycles):
        circuit.rx(0.5, range(4))
        circuit.rzz(angle, [0, 2, 1], [1, 3, 2])
    return circuit


def exact(pub):
    return StatevectorEstimator().run([pub]).result()[0].data.evs


def test_a_layer_turns_each_term_as_its_matrix_does():
    layer = (Kind.RZZ, 0, 1), (Kind.RZZ, 2, 3), (Kind.CZ, 4, 5)
    gates = QuantumCircuit(6)
    gates.rzz(0.4, 0, 1)
    gates.rzz(1.1, 2, 3)
    gates.cz(4, 5)
    unitary = Operator(gates).data
    boxer = Boxer(range(6), Device.read(line(6, FRACTIONAL)), False)
    for each in experiments.design(layer, (0.4, 1.1, 0.0), boxer)[:9]:
        parts = [(weights, to_labels(paulis)) for weights, paulis in each.turned()]
        for row, label in enumerate(to_labels(each.terms)):
            turned = unitary @ Pauli(label).to_matrix() @ unitary.conj().T
            weights = {labels[row]: 0.0 for _, labels in parts}
            for own, labels in parts:
                weights[labels[row]] += own[row]
            overlaps = [abs(np.vdot(Pauli(image).to_matrix(), turned)) / 64 for image in weights]
            assert list(weights.values()) == pytest.approx(np.square(overlaps))
            assert sum(weights.values()) == pytest.approx(1)


@pytest.mark.parametrize("angle", [0.3, -1.0])
def test_learned_fidelities_are_true_whatever_the_error_in_the_angle(angle):
    """Dephasing with the error r flips each qubit with the chance 1 − √(1 − 5r/4)."""
    simulator = qs.Simulator(TARGET, channel="dephasing", over_rotation=0.05, seed=0)
    circuit = QuantumCircuit(2)
    circuit.rx(0.5, [0, 1])
    circuit.rzz(angle, 0, 1)
    model = qs.learn_noise(circuit, simulator, shots=4 * 10**6, seed=0)
    (((name, qubits),),) = model.layers
    assert name == "rzz"
    kept = 2 * np.sqrt(1 - 1.25 * 0.008) - 1
    for pauli, expected in {"ZI": 1, "ZZ": 1, "XI": kept, "YZ": kept, "XX": kept**2}.items():
        assert model.fidelity(0, pauli, qubits)[0] == pytest.approx(expected, abs=1.5e-3)


@pytest.mark.parametrize("method", ["pea", "pec"])
@tolerates(BIAS)
def test_one_model_serves_a_sweep(method, tmp_path):
    simulator = qs.Simulator(TARGET, scale=1.5, pauli_spread=0.7, seed=1)
    pub = kicked(Parameter("angle")), OBSERVABLES, [[-0.9], [0.3], [2.6]]
    estimator = qs.Estimator(simulator, method, shots=2 * 10**7, copies=1, seed=0)
    result = estimator.run([pub]).result()[0]
    errors, raw_errors = (abs(own - exact(pub)) for own in (result.data.evs, result.data.raw_evs))
    assert {name for layer in result.noise.layers for name, _ in layer} == {"rzz"}
    assert errors.mean() < raw_errors.mean() / 10
    assert (errors < 4 * np.hypot(result.data.stds, result.data.biases)).all()
    result.save(tmp_path / "run")
    assert qs.load(tmp_path / "run").combine().data.evs == pytest.approx(result.data.evs)


@tolerates(BIAS)
def test_what_no_twirl_removes_is_in_the_bias():
    """Lopsided noise follows the gate, and the model puts it before."""
    simulator = qs.Simulator(TARGET, pauli_spread=1.0, seed=2)
    pub = kicked(1.0), ["IIZI", "IIXI", "IYZI", "IIYI"]
    result = (
        qs.Estimator(simulator, "pec", shots=10**9, copies=1, seed=0, gate_angles=False)
        .run([pub])
        .result()[0]
    )
    errors = abs(result.data.evs - exact(pub))
    assert (errors / result.data.stds).max() > 3
    assert (errors < 3 * result.metadata["bias_terms"]["untwirled"]).all()
    assert (result.data.biases < abs(result.data.raw_evs - exact(pub)).max() / 4).all()


@tolerates(BIAS, NO_DECAY)
def test_a_given_model_cancels_aers_noise_through_a_sampler():
    def noise(job):
        model = NoiseModel()
        model.add_all_qubit_quantum_error(pauli_error([("IX", 0.05), ("II", 0.95)]), "rzz")
        return model

    layer, circuit = QuantumCircuit(2), QuantumCircuit(2)
    layer.rzz(0.1, 0, 1)
    for _ in range(3):
        circuit.rx(0.4, [0, 1])
        circuit.rzz(-0.9, 0, 1)
    rates = PauliLindbladMap.from_list([("IX", -np.log(0.9) / 2)])
    method = qs.PEC(noise=qs.LearnedNoise.from_maps([layer], [rates], site="after"))
    sampler, pub = Scripted(noise=noise), (circuit, ["IZ", "ZZ"])
    options = {"sampler": sampler, "shots": 20_000, "cut": False, "copies": 1, "seed": 0}
    options["gate_angles"] = False
    data = qs.Estimator(line(2, FRACTIONAL), method, **options).run([pub]).result()[0].data
    assert (abs(data.raw_evs - exact(pub)) > 0.1).all()
    assert (abs(data.evs - exact(pub)) < 4 * data.stds).all()
    assert data.stds.max() < 0.035
    assert rzz_angles(sampler.pubs) == pytest.approx([0.9] * len(rzz_angles(sampler.pubs)))


@tolerates(BIAS, NO_DECAY, RANGE)
def test_a_run_resumes_from_its_learning_round(tmp_path):
    circuit = QuantumCircuit(2)
    circuit.rx(0.4, [0, 1])
    circuit.rzz(-0.9, 0, 1)
    circuit.rx(0.4, [0, 1])
    sampler, pub = Scripted({1: "refuse"}), (circuit, "IZ")
    options = {"shots": 4000, "cut": False, "copies": 1, "gate_angles": False, "seed": 0}
    options |= {"sampler": sampler, "checkpoint": tmp_path / "run", "twirls": 4}
    with pytest.raises(qs.QuiesceError):
        qs.Estimator(line(2, FRACTIONAL), "pec", **options).run([pub]).result()
    result = qs.Estimator(line(2, FRACTIONAL), "pec", **options).run([pub]).result()[0]
    assert sampler.shots <= 4000
    assert result.data.evs == pytest.approx(exact(pub), abs=0.1)
