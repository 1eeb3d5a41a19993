"""The simulator's options: what they do to the true noise, and what they publish."""

import pickle

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Delay, Measure, Parameter
from qiskit.circuit.library import CZGate, RZGate, RZZGate, SXGate, XGate
from qiskit.primitives import BackendSamplerV2
from qiskit.quantum_info import (
    PTM,
    Operator,
    SparsePauliOp,
    average_gate_fidelity,
    pauli_basis,
)
from qiskit.transpiler import InstructionProperties, QubitProperties, Target
from qiskit_aer.noise import thermal_relaxation_error

import quiesce as qs
from quiesce.device import Device
from quiesce.errors import InputError, LimitError
from tests.simulation.support import aer_state, exact_values, layered, path, values_of, z_terms


def small_target(*, t1=1e-4, t2=8e-5, error=0.02):
    target = Target(num_qubits=2, dt=1e-9, qubit_properties=[QubitProperties(t1, t2)] * 2)
    each = [(0,), (1,)]
    for gate in (SXGate(), XGate()):
        target.add_instruction(gate, dict.fromkeys(each, InstructionProperties(4e-8, 1e-3)))
    for operation in (RZGate(Parameter("a")), Delay(Parameter("t"))):
        target.add_instruction(operation, dict.fromkeys(each))
    target.add_instruction(Measure(), dict.fromkeys(each, InstructionProperties(1e-6, 0.03)))
    for gate in (CZGate(), RZZGate(Parameter("a"))):
        target.add_instruction(gate, {(0, 1): InstructionProperties(2e-7, error)})
    return target


def cz_noise(*, twirling=False, target=None, **options):
    simulator = qs.Simulator(target or small_target(), **options)
    return simulator._model.after("cz", (0, 1), twirling=twirling)


def infidelity(channel):
    return 1 - average_gate_fidelity(PTM(channel))  # which also checks that it is CP


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"channel": "depolarizing"},
        {"channel": "dephasing"},
        {"channel": "amplitude_damping"},
        {"coherence": 0.01},
        {"two_qubit_noise": False},
        {"one_qubit_noise": False},
    ],
)
def test_the_published_error_is_the_true_one(options):
    simulator = qs.Simulator(small_target(), **options)
    for name, qubits in (("cz", (0, 1)), ("sx", (1,))):
        true = simulator._model.after(name, qubits)
        assert PTM(true).is_cptp()
        assert infidelity(true) == pytest.approx(simulator.target[name][qubits].error, abs=1e-12)


def test_published_changes_leave_the_backend_alone():
    target = small_target()
    changed = qs.Simulator(target, coherence=0.01, readout_noise=False).target
    assert changed.qubit_properties[0].t1 == pytest.approx(1e-6)
    assert changed["measure"][(0,)].error == 0
    assert changed["cz"][0, 1].error > 0.1
    assert Device.read(target).fingerprint == Device.read(small_target()).fingerprint


def test_hidden_options_publish_nothing():
    hidden = {"drift": 1, "scale": 3, "pauli_bias": 9, "over_rotation": 0.1, "true_gain": {2: 3}}
    seen = Device.read(qs.Simulator(small_target(), **hidden))
    assert seen.fingerprint == Device.read(qs.Simulator(small_target())).fingerprint


def test_each_single_channel_is_of_its_kind():
    assert np.allclose(np.diag(cz_noise(channel="depolarizing"))[1:], 1 - 0.02 * 4 / 3)
    assert np.allclose(np.diag(cz_noise(channel="dephasing"))[[3, 12, 15]], 1)
    damping = cz_noise(channel="amplitude_damping")
    assert damping[3, 0] == pytest.approx(1 - damping[1, 1] ** 2)
    assert damping[3, 0] > 0.01


def test_scale_multiplies_gate_and_readout_errors():
    assert infidelity(cz_noise(scale=2.5)) == pytest.approx(0.05)
    assert np.array_equal(cz_noise(scale=0), np.eye(16))
    assert qs.Simulator(small_target(), scale=2)._model.misreading(0) == (0.06, 0.06)


def test_drift_is_log_normal_seeded_and_the_same_both_ways(torino):
    def factors(seed):
        model = qs.Simulator(torino, drift=0.3, seed=seed, channel="depolarizing")._model
        live = {edge: p.error for edge, p in torino.target["cz"].items() if p.error < 0.2}
        return {e: (1 - model.after("cz", e)[1, 1]) * 0.75 / error for e, error in live.items()}

    found = factors(1)
    logs = np.log(list(found.values()))
    assert (logs.mean(), logs.std()) == pytest.approx((0, 0.3), abs=0.06)
    assert all(factor == pytest.approx(found[edge[::-1]]) for edge, factor in found.items())
    assert found == factors(1) != factors(2)
    assert factors(None) != factors(None)


def test_bias_keeps_the_error_and_spares_z():
    biased = cz_noise(channel="depolarizing", pauli_bias=50)
    assert infidelity(biased) == pytest.approx(0.02)
    assert 1 - biased[3, 3] == pytest.approx(0.025 * 2 * 8 / (12 + 3 * 50))


def test_over_rotation_is_a_zz_rotation():
    assert np.allclose(cz_noise(scale=0, over_rotation=0.2), PTM(Operator(RZZGate(0.2))).data)


@pytest.mark.parametrize("name", ["cz", "rzz"])
def test_twirling_is_the_average_over_paulis(name):
    model = qs.Simulator(small_target(), coherence=0.05, over_rotation=0.2)._model
    group = [p for p in pauli_basis(2) if name == "cz" or p.commutes("ZZ")]
    frames = [PTM(Operator(pauli)).data.real for pauli in group]
    average = np.mean([f @ model.after(name, (0, 1)) @ f for f in frames], axis=0)
    assert np.allclose(model.after(name, (0, 1), twirling=True), average)


@pytest.mark.parametrize(
    ("true_gain", "asked", "true"),
    [({1.2: 1.4, 1.5: 2}, 1.5, 2), ({1.2: 1.4}, 1.1, 1.2), ({2: 3}, 1, 1), (np.square, 3, 9)],
)
def test_the_true_gain_replaces_the_one_asked_for(true_gain, asked, true):
    circuit = QuantumCircuit(2)
    circuit.cz(0, 1)
    options = {"channel": "depolarizing", "readout_noise": False, "true_gain": true_gain}
    simulator = qs.Simulator(small_target(), **options)
    value = exact_values(simulator, circuit, (0, 1), z_terms(2), gain=asked)[0]
    assert 1 - value == pytest.approx(0.02 * 4 / 3 * true / asked)


def test_readout_is_as_asymmetric_as_the_backends_properties():
    from qiskit_ibm_runtime.fake_provider import FakeManilaV2

    backend = FakeManilaV2()
    rates = backend.properties().qubit_property(0)
    zero, one = rates["prob_meas1_prep0"][0], rates["prob_meas0_prep1"][0]
    simulator, circuit = qs.Simulator(backend, one_qubit_noise=False), QuantumCircuit(1)
    assert exact_values(simulator, circuit, (0,), z_terms(1)) == pytest.approx(1 - 2 * zero)
    circuit = QuantumCircuit(1)
    circuit.x(0)
    assert exact_values(simulator, circuit, (0,), z_terms(1)) == pytest.approx(2 * one - 1)
    flipped = exact_values(simulator, circuit, (0,), z_terms(1), flip=True)
    assert flipped == pytest.approx(zero + one - 1)


def test_a_delay_relaxes_and_a_t2_past_twice_t1_is_cut():
    target = small_target(t1=1e-5, t2=9e-5)
    simulator = qs.Simulator(target, one_qubit_noise=False, readout_noise=False)
    circuit = QuantumCircuit(1)
    circuit.sx(0)
    circuit.delay(3000, 0)
    circuit.delay(2, 0, unit="us")
    expected = PTM(thermal_relaxation_error(1e-5, 2e-5, 5e-6).to_quantumchannel()).data.real
    found = exact_values(simulator, circuit, (0,), [[1], [2], [3]])
    assert np.allclose(found, (expected @ [1, 0, -1, 0])[1:])


@pytest.mark.parametrize("channel", ["device", "dephasing", "amplitude_damping"])
@pytest.mark.parametrize("error", [0.8, 1.0])
def test_a_dead_gate_is_still_a_channel(channel, error):
    assert PTM(cz_noise(target=small_target(error=error), channel=channel, scale=3)).is_cptp()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scale": -1}, "scale must be"),
        ({"drift": float("nan")}, "drift must be"),
        ({"coherence": 0}, "coherence must be"),
        ({"seed": -1}, "seed must be"),
        ({"reset_error": 2}, "at least 0 and at most 1"),
        ({"readout_noise": 0.02}, "True or False"),
        ({"channel": "depolarising"}, "Did you mean 'depolarizing'"),
        ({"true_gain": [1, 2]}, "mapping"),
        ({"true_gain": {2: -1}}, "true gain"),
        ({"channel": "dephasing", "pauli_bias": 3}, "has none"),
        ({"channel": "dephasing", "coherence": 0.1}, "no T1"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        qs.Simulator(small_target(), **options)


def test_it_serves_as_a_backend_for_qiskits_own_tools(torino):
    simulator = qs.Simulator(torino, scale=3)
    circuit = QuantumCircuit(2)
    circuit.x(0)
    circuit.cx(0, 1)
    bare = transpile(circuit, simulator, initial_layout=[40, 41], seed_transpiler=0)
    expected = exact_values(simulator, bare, range(133), z_terms(133)[[40, 41]])
    circuit.measure_all()
    isa = transpile(circuit, simulator, initial_layout=[40, 41], seed_transpiler=0)
    sampler = BackendSamplerV2(backend=simulator, options={"seed_simulator": 1})
    bits = sampler.run([isa], shots=20_000).result()[0].data.meas
    assert np.allclose(bits.expectation_values(["IZ", "ZI"]), expected, atol=0.02)
    wide = QuantumCircuit(40)
    wide.x(range(40))
    with pytest.raises(LimitError, match="40 qubits"):
        simulator.run(wide)


def test_seeded_runs_repeat_and_successive_ones_differ():
    circuit = QuantumCircuit(2)
    circuit.sx([0, 1])
    circuit.measure_all()

    def two_runs():
        simulator = qs.Simulator(small_target(), seed=1)
        return [simulator.run(circuit).result().get_counts() for _ in range(2)]

    first, second = two_runs()
    assert two_runs() == [first, second] != [first, first]


def test_the_export_publishes_the_calibration_and_runs_the_true_noise(torino):
    options = {"drift": 0.5, "seed": 1, "over_rotation": 0.1, "reset_error": 0.3}
    simulator, layout = qs.Simulator(torino, readout_noise=False, **options), path(torino, 4)[::-1]
    backend = pickle.loads(pickle.dumps(simulator.to_aer(layout)))
    assert backend.num_qubits == 4
    assert backend.target["cz"][0, 1].error == torino.target["cz"][layout[:2]].error
    circuit = layered(torino.target, layout, 3, seed=0)
    circuit.delay(20, 2, unit="us")
    circuit.reset(1)
    terms = z_terms(4, pairs=True)
    found = values_of(aer_state(circuit, backend.options.noise_model), terms)
    assert np.allclose(found, exact_values(simulator, circuit, layout, terms), atol=1e-8)
    with pytest.raises(InputError, match="distinct"):
        simulator.to_aer([0, 0])


def test_runtimes_local_estimator_runs_on_the_export(torino):
    from qiskit_ibm_runtime import Estimator

    simulator, layout = qs.Simulator(torino, scale=8), path(torino, 3)
    circuit = layered(torino.target, layout, 4, seed=3)
    estimator = Estimator(simulator.to_aer(layout), options={"resilience_level": 0})
    estimator.options.simulator.seed_simulator = 1
    observables = [SparsePauliOp(label) for label in ("IIZ", "IZI", "ZII")]
    found = estimator.run([(circuit, observables)], precision=0.01).result()[0].data.evs
    assert np.allclose(found, exact_values(simulator, circuit, layout, z_terms(3)), atol=0.04)
