"""Noise that a method cannot remove is counted, so that the truth stays within the error bar."""

from math import cos, sin

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit.providers import BackendV2, Options
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit.transpiler import PassManager, QubitProperties
from qiskit.transpiler.passes import RemoveBarriers
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error, pauli_error
from qiskit_ibm_runtime.fake_provider import FakeBrisbane, FakeManilaV2

import quiesce as qs
from quiesce.execution.providers import Provider
from quiesce.planning.biases import missing_growth
from tests.devices import Scripted, line
from tests.warned import BIAS, HELD_BACK, NO_DECAY, RANGE, UNPUBLISHED, tolerates
from tests.workloads import ghz

pytestmark = tolerates(BIAS, HELD_BACK, NO_DECAY, UNPUBLISHED, "fell back", "no noisy gate")


def run(backend, pub, method="auto", **options):
    options = {"shots": 100_000, "seed": 1, **options}
    return qs.Estimator(backend, method, **options).run([pub]).result()[0]


def assert_counted(result, truth, name):
    """The value is off by far more than shot noise, and this entry covers it, with little waste."""
    data, error = result.data, np.abs(result.data.evs - truth)
    assert (error > 4 * data.stds).all()
    assert (error <= 2 * np.hypot(data.stds, data.biases)).all()
    assert (error / 2 < result.metadata["bias_terms"][name]).all()
    assert (data.biases < 4 * error).all()


@pytest.fixture(scope="module")
def manila():
    return FakeManilaV2()


def waiting(angle, duration=20):
    circuit = QuantumCircuit(1)
    circuit.ry(angle, 0)
    circuit.delay(duration, 0, unit="us")
    return circuit


def test_the_entries_add_in_quadrature(manila):
    circuit = waiting(Parameter("a"))
    result = run(manila, (circuit, [["X"], ["Z"]], [[0.5], [1.0], [1.5]]))
    entries = result.metadata["bias_terms"].values()
    assert [entry.shape for entry in entries] == [(2, 3)] * len(entries)
    assert sum(entry**2 for entry in entries) == pytest.approx(result.data.biases**2)


def test_a_delay_on_a_lifelike_heron(fez):
    result = run(qs.Simulator(fez, lifelike=True, seed=0), (waiting(1.0), "X"))
    assert_counted(result, sin(1), "idle")


@pytest.mark.parametrize("method", ["zne", "vns", "guess", "pea", "pec", "cdr", "none"])
def test_a_delay_is_covered_under_every_method(manila, method):
    circuit = QuantumCircuit(2)
    circuit.ry(1, 0)
    circuit.cx(0, 1)
    circuit.delay(10, unit="us")
    circuit.rx(0.2, 1)
    truth = Statevector(circuit).expectation_value(SparsePauliOp("XX")).real
    data = run(manila, (circuit, "XX"), method, shots=400_000, cut=False).data
    assert abs(data.evs - truth) < 2 * np.hypot(data.stds, data.biases) < 0.8


def test_relaxation_moves_a_value_that_should_be_zero(manila):
    assert_counted(run(manila, (waiting(np.pi / 2), "Z"), "zne"), 0, "idle")


@pytest.mark.parametrize("method", ["zne", "auto", "none"])
def test_each_length_of_a_swept_delay_has_its_own_bias(manila, method):
    circuit = waiting(1.0, Parameter("t"))
    result = run(manila, (circuit, "X", [[10], [40]]), method)
    assert_counted(result, sin(1), "idle")
    assert result.data.biases[1] > 2 * result.data.biases[0]


@pytest.mark.parametrize("method", ["auto", "ff"])
def test_a_swept_delay_gets_no_echoes_so_its_phases_count(fez, method):
    circuit = QuantumCircuit(2)
    circuit.ry(1, 0)
    circuit.cx(0, 1)
    circuit.delay(Parameter("t"), 0, unit="us")
    circuit.cx(0, 1)
    circuit.ry(0.2, 1)
    device = qs.Simulator(fez, lifelike=True, seed=2)
    assert_counted(run(device, (circuit, "IX", [[20], [40]]), method), sin(1), "idle")


@pytest.mark.parametrize("method", ["auto", "zne", "none"])
def test_a_stretch_counts_for_as_long_as_it_lasts(manila, method):
    circuit = QuantumCircuit(2)
    circuit.ry(1, 0)
    circuit.barrier()
    circuit.delay(circuit.add_stretch("s"), 0)
    circuit.x(1)
    circuit.delay(20, 1, unit="us")
    circuit.barrier()
    assert_counted(run(manila, (circuit, "IX"), method, cut=False), sin(1), "idle")


def test_a_delay_that_the_term_cannot_feel_adds_nothing(manila):
    circuit = QuantumCircuit(2)
    circuit.delay(50, 0, unit="us")  # in |0>
    circuit.ry(1, 0)
    circuit.cx(0, 1)
    assert "idle" not in run(manila, (circuit, "XX"), "zne", cut=False).metadata["bias_terms"]


def test_a_saved_run_keeps_the_bias_of_a_delay_in_dt(manila, tmp_path):
    circuit = QuantumCircuit(1)
    circuit.h(0)
    circuit.delay(80_000, 0)
    result = run(manila, (circuit, "X"), "zne")
    result.save(tmp_path / "run")
    assert_counted(qs.load(tmp_path / "run"), 1, "idle")


def test_the_wait_for_feed_forward_counts():
    circuit = QuantumCircuit(2, 1)
    circuit.h([0, 1])
    circuit.barrier()  # or the first qubit could do its waiting in |0⟩
    for _ in range(6):
        circuit.measure(1, 0)
        with circuit.if_test((0, 1)):
            circuit.x(1)
    target = line(2, error=lambda edge: 0.01)
    device = qs.Simulator(target, idle_decay=True, latency=600e-9)
    result = run(device, (circuit, "IX"), "zne", shots=10**7)
    assert_counted(result, 1, "idle")


def flipping_resets(chance):
    model = NoiseModel()
    model.add_all_qubit_quantum_error(pauli_error([("X", chance), ("I", 1 - chance)]), "reset")
    return model


def after_a_reset():
    circuit = QuantumCircuit(2)
    circuit.h(0)
    circuit.cx(0, 1)
    circuit.reset(0)
    circuit.ry(0.3, 0)
    return circuit


def test_a_reset_of_unpublished_error_on_aer():
    backend = AerSimulator(noise_model=flipping_resets(0.04))
    assert_counted(run(backend, (after_a_reset(), "IZ"), shots=20_000), cos(0.3), "reset")


@pytest.mark.parametrize(("method", "chance"), [("auto", 0.04), ("zne", 0.1), ("vns", 0.02)])
def test_a_reset_is_measured_apart_from_the_readout(method, chance):
    model = flipping_resets(chance)
    model.add_all_qubit_readout_error(ReadoutError([[0.98, 0.02], [0.05, 0.95]]))
    sampler, target = Scripted(noise=lambda job: model), line(2, error=lambda edge: 1e-4)
    result = run(target, (after_a_reset(), "IZ"), method, sampler=sampler)
    assert_counted(result, cos(0.3), "reset")
    assert result.metadata["bias_terms"]["reset"] == pytest.approx(2 * chance * cos(0.3), rel=0.35)


def test_a_perfect_reset_adds_less_than_the_shot_noise():
    result = run(line(2), (after_a_reset(), "IZ"), sampler=Scripted(), shots=20_000)
    assert result.data.biases < result.data.stds


class StartsExcited(Scripted):
    """Each qubit starts in |1⟩ with the chance 0.015, which is 15% of its readout error."""

    def run(self, pubs, *, shots=None):
        flip = pauli_error([("X", 0.015), ("I", 0.985)])
        flipped = []
        for pub in (SamplerPub.coerce(pub, shots) for pub in pubs):
            circuit = pub.circuit.copy_empty_like()
            for qubit in circuit.qubits:
                circuit.append(flip, [qubit])
            flipped.append((circuit.compose(pub.circuit), pub.parameter_values, pub.shots))
        return super().run(flipped)


def test_errors_of_preparation_count_on_hardware_but_not_for_the_qubits_read(monkeypatch, tmp_path):
    circuit = QuantumCircuit(4)
    for qubit in range(3):
        circuit.cx(qubit, qubit + 1)
    pub, target = (circuit, ["ZIII", "IIIZ"]), line(4, error=lambda edge: 1e-5, readout=0.1)
    simulated = run(target, pub, "zne", sampler=StartsExcited(), shots=2000)
    assert "preparation" not in simulated.metadata["bias_terms"]
    monkeypatch.setattr(Provider, "is_hardware", True)
    result = run(target, pub, "zne", sampler=StartsExcited(), shots=20_000)
    assert result.data.evs == pytest.approx([0.97**3, 1], abs=0.02)
    entry = result.metadata["bias_terms"]["preparation"]
    assert entry == pytest.approx([1 - 0.97**3, 0], abs=0.015)
    result.save(tmp_path / "run")
    assert qs.load(tmp_path / "run").metadata["bias_terms"]["preparation"] == pytest.approx(entry)


@tolerates("too little of some terms")
def test_a_term_too_faint_to_calibrate_is_not_vouched_for():
    circuit = QuantumCircuit(12)
    circuit.x(range(12))
    device = qs.Simulator(line(12, error=lambda edge: 1e-3, readout=0.25))
    data = run(device, (circuit, ["Z" * 12, "I" * 11 + "Z"]), "zne", shots=4000).data
    assert abs(data.evs[0] - 1) > 0.4
    assert abs(data.evs[0] - 1) < 2 * np.hypot(data.stds, data.biases)[0]
    assert data.biases[0] > 0.5
    assert data.biases[1] < 0.02


def test_a_measurement_that_steers_and_is_not_repeated_counts():
    circuit = QuantumCircuit(1, 1)
    circuit.h(0)
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)):
        circuit.x(0)
    device = qs.Simulator(line(1, readout=0.04))
    assert_counted(run(device, (circuit, "Z"), qs.ZNE(readouts=False)), 1, "feed_forward")
    assert "feed_forward" not in run(device, (circuit, "Z"), "zne").metadata["bias_terms"]


class Optimising(BackendV2):
    """It compiles what it is given, so that folds cancel."""

    def __init__(self, error):
        super().__init__(name="optimising")
        self._target = line(3, error=lambda edge: 0.75 * error)
        model = NoiseModel(basis_gates=["rz", "sx", "x", "cz"])
        model.add_all_qubit_quantum_error(depolarizing_error(error, 2), "cz")
        self._aer = AerSimulator(noise_model=model, method="density_matrix")

    target = property(lambda self: self._target)
    max_circuits = None

    @classmethod
    def _default_options(cls):
        return Options(shots=1024, memory=False, seed_simulator=None)

    def run(self, circuits, **options):
        bare = PassManager([RemoveBarriers()]).run(circuits)
        for circuit in bare:
            circuit.data = [item for item in circuit.data if item.name != "delay"]
        gates = ["rz", "sx", "x", "cz"]
        return self._aer.run(transpile(bare, basis_gates=gates, optimization_level=2), **options)


@pytest.fixture(scope="module")
def ising():
    circuit, observable = qs.trotter(qs.models.ising(3), 0.8, 3), qs.models.magnetization(3)
    return circuit, observable, Statevector(circuit).expectation_value(observable).real


def test_folds_that_a_backend_cancels(ising):
    result = run(Optimising(0.02), ising[:2], twirls=4)
    assert_counted(result, ising[2], "missing_growth")


@pytest.mark.parametrize("method", ["zne", "vns"])
def test_folds_that_add_almost_no_noise(manila, ising, method):
    device = qs.Simulator(manila, true_gain=lambda gain: 1 + (gain - 1) / 20)
    assert_counted(run(device, ising[:2], method, shots=10**6), ising[2], "missing_growth")


def test_folds_that_work_add_almost_nothing(ising):
    device = qs.Simulator(line(3, error=lambda edge: 0.015))
    result = run(device, ising[:2], "zne", shots=10**6)
    assert result.metadata["bias_terms"].get("missing_growth", 0) < result.data.stds / 10


def test_doubt_about_the_growth_follows_the_evidence():
    assert missing_growth(0.0, 0.02) == pytest.approx(1, abs=0.01)
    assert missing_growth(0.0, 10.0) == pytest.approx((0.05 / 1.05) ** 0.5, rel=0.01)
    assert missing_growth(1.0, 0.02) == missing_growth(2.0, 0.02) == 0


@pytest.mark.parametrize(("time", "steps"), [(1.5, 6), (3.0, 20)])
def test_unmeasured_errors_in_the_angle_of_rzz_are_covered(time, steps):
    target = line(4, ("rz", "sx", "x", "rx", "rzz"), error=lambda edge: 1e-3)
    circuit, observable = qs.trotter(qs.models.ising(4), time, steps), qs.models.magnetization(4)
    truth = Statevector(circuit).expectation_value(observable).real
    errors, widths = [], []
    for seed in range(4):
        device = qs.Simulator(target, rotation_spread=True, detuning=1.0, seed=seed)
        result = run(device, (circuit, observable), "zne", shots=10**6, gate_angles=False)
        errors.append(abs(result.data.evs - truth))
        widths.append(result.metadata["bias_terms"]["gate_angle"])
    assert 0.7 < np.linalg.norm(widths) / np.linalg.norm(errors) < 4


def test_folds_of_a_gate_whose_target_dephases_quickly():

    target = line(2, gates=("rz", "sx", "x", "cx"), error=lambda edge: 0.03)
    target.qubit_properties = [QubitProperties(t1=1.0, t2=20e-6)] * 2
    result = run(qs.Simulator(target), (ghz(2), "XX"), "zne", shots=10**9, cut=False)
    # The term is XI before the gate and XX after it, so each fold misses t/T2 once.
    missed = 400e-9 / 20e-6 / 2
    assert result.data.evs == pytest.approx(1 - missed, abs=0.1 * missed)
    assert_counted(result, 1, "amplification")


@tolerates(RANGE)
def test_the_ends_of_a_ghz_state_on_a_lifelike_eagle(sherbrooke):
    device = qs.Simulator(sherbrooke, drift=0.3, lifelike=True, seed=505)
    data = run(device, (ghz(8), "ZIIIIIIZ"), shots=10**7, copies=1).data
    assert abs(data.evs - 1) < 2 * np.hypot(data.stds, data.biases) < 1 - data.raw_evs


@tolerates(RANGE)
def test_coherent_errors_count_without_twirls(fez):
    device, pub = qs.Simulator(fez, lifelike=True, seed=0), (ghz(8), "ZIIIIIIZ")
    assert_counted(run(device, pub, "zne", shots=10**7, twirling=False, copies=1), 1, "untwirled")
    assert "untwirled" not in run(device, pub, "zne", copies=1).metadata["bias_terms"]


def test_zz_during_the_last_pulses_moves_a_value_that_should_be_zero():
    device, pub = qs.Simulator(FakeBrisbane(), lifelike=True, seed=0), (ghz(6), "IIIIIX")
    assert_counted(run(device, pub, "zne", shots=10**8, copies=1, cut=False), 0, "untwirled")
    quiet = qs.Simulator(FakeBrisbane(), lifelike=True, zz=False, seed=0)
    assert "untwirled" not in run(quiet, pub, "zne", copies=1, cut=False).metadata["bias_terms"]


def test_the_raw_values_of_a_folded_run_have_a_bias(manila):
    folded = run(manila, (ghz(3), "XXX"), "zne", shots=10**6)
    assert_counted(folded.combine(method="none"), 1, "gate_noise")
