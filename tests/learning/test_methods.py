"""Learning, PEA, PEC and CDR, on noise that the calibration does not show."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Pauli, PauliLindbladMap, QubitSparsePauliList, Statevector
from qiskit_aer.noise import NoiseModel, pauli_error
from qiskit_ibm_runtime.fake_provider import FakeGuadalupeV2

import quiesce as qs
from tests.devices import Scripted, line
from tests.versions import fake
from tests.warned import BIAS, NO_DECAY, RANGE, UNBALANCED, expects, tolerates

CIRCUIT = qs.trotter(qs.models.ising(4, field=0.7), 1.2, 4)
OBSERVABLES = [qs.models.magnetization(4), qs.models.correlator(4)]
IDEAL = np.real([Statevector(CIRCUIT).expectation_value(each) for each in OBSERVABLES])
SAMPLE = Path(__file__).with_name("noise-1.quiesce")


@pytest.fixture(scope="module")
def device():
    return qs.Simulator(fake("FakeBoston"), lifelike=True, scale=2, seed=4)


@pytest.fixture(scope="module")
def model(device):
    return qs.learn_noise(CIRCUIT, device, shots=10**6)


def run(device, method, pub=(CIRCUIT, OBSERVABLES), **options):
    estimator = qs.Estimator(device, method, **{"shots": 10**6, "seed": 0, **options})
    return estimator.run([pub]).result()[0]


def assert_mitigated(data, gain=8):
    assert (abs(data.evs - IDEAL) < abs(data.raw_evs - IDEAL) / gain).all()
    assert (abs(data.evs - IDEAL) < 3 * np.hypot(data.stds, data.biases)).all()


@pytest.mark.parametrize("method", ["pea", "pec", "cdr", qs.PEC(cancel=0.5)], ids=str)
@tolerates(BIAS)
def test_the_noise_is_removed_within_the_budget(device, method, tmp_path):
    result = run(device, method)
    assert_mitigated(result.data)
    assert result.metadata["shots"] <= 10**6
    result.save(tmp_path / "run")
    again = qs.load(tmp_path / "run")
    assert again.data.stds == pytest.approx(result.data.stds)
    assert again.combine(method="none").data.evs == pytest.approx(result.data.raw_evs)


@tolerates(BIAS)
def test_regression_alone_folds_nothing(device):
    result = run(device, qs.CDR(factors=(1,)))
    assert {variant.gain for variant in result.variants} == {1}
    assert_mitigated(result.data, gain=2)


@pytest.mark.parametrize("labels", [["IX", "ZI"], ["IX", "IZ", "ZI", "ZZ"]])
@tolerates(NO_DECAY)
def test_copies_may_have_gates_to_fold_where_the_circuit_has_none(labels):
    circuit = QuantumCircuit(2)
    circuit.rz(0.3, [0, 1])
    estimator = qs.Estimator(qs.Simulator(FakeGuadalupeV2(), scale=0), "cdr", cut=False, seed=0)
    values = estimator.run([(circuit, labels)], precision=0).result()[0].data.evs
    assert values == pytest.approx([float("X" not in label) for label in labels], abs=1e-6)


@pytest.mark.parametrize(
    "make",
    [
        lambda m: qs.PEA(noise=m),
        lambda m: qs.PEC(noise=m),
        lambda m: qs.VNS(amplifier=m),
        lambda m: qs.GUESS(amplifier=m),
    ],
)
@tolerates(BIAS)
def test_a_model_serves_again_and_adds_no_gate(device, model, make):
    result = run(device, make(model))
    assert_mitigated(result.data, gain=4)
    assert len(result.metadata["rounds"]) == 1
    assert len({variant.circuit.num_nonlocal_gates() for variant in result.variants}) == 1


@tolerates(BIAS)
def test_the_models_uncertainty_is_in_the_error_bar(device, model):
    rough = qs.learn_noise(CIRCUIT, device, shots=10**4)
    wide, narrow = (run(device, qs.PEA(noise=each)) for each in (rough, model))
    assert (wide.metadata["fit"]["model_error"] > 2 * narrow.metadata["fit"]["model_error"]).all()
    assert (wide.data.stds > narrow.data.stds).all()
    assert (abs(wide.data.evs - IDEAL) < 3 * wide.data.stds).all()
    assert wide.noise.rates == pytest.approx(rough.rates)


def lopsided(job):
    noise = NoiseModel()
    noise.add_all_qubit_quantum_error(pauli_error([("ZZ", 0.02), ("II", 0.98)]), "cz")
    return noise


@pytest.mark.parametrize("method", ["pea", "pec"])
@tolerates(BIAS, NO_DECAY, RANGE)
def test_on_a_sampler_with_aers_noise(method):
    """ZZ at 2% shrinks X and Y by 4% at each gate, and leaves Z alone."""
    circuit = QuantumCircuit(2)
    circuit.ry(0.9, 0)
    for _ in range(6):
        circuit.cz(0, 1)
        circuit.barrier()
    options = {"sampler": Scripted(noise=lopsided), "shots": 40_000}
    result = run(line(2, error=lambda edge: 0.02), method, (circuit, "IX"), **options)
    assert result.data.raw_evs == pytest.approx(np.sin(0.9) * 0.96**6, abs=0.1)
    assert abs(result.data.evs - np.sin(0.9)) < 3 * result.data.stds < 0.1
    for pauli, expected in ("XI", 0.96), ("ZZ", 1.0):
        value, error = result.noise.fidelity(0, pauli, (0, 1))
        assert abs(value - expected) < 3 * error + 0.002


def test_shading_spares_what_cannot_reach_a_local_observable(device):
    pub = qs.trotter(qs.models.ising(24), 0.8, 3), qs.models.magnetization(24, sites=[12])
    plans = [
        qs.Estimator(device, qs.PEC(shade=s), shots=10**7).plan([pub])[0] for s in (True, False)
    ]
    assert np.log(plans[0].overhead) < np.log(plans[1].overhead) / 4
    assert "Sampling overhead" in str(plans[0])


def test_a_model_is_saved_plotted_and_exchanged(device, model, tmp_path):
    model.save(tmp_path / "noise")
    again = qs.LearnedNoise.load(tmp_path / "noise")
    assert (again.layers, again.learned_at) == (model.layers, model.learned_at)
    assert again.fidelity(0, "XZ", model.qubits[:2]) == model.fidelity(0, "XZ", model.qubits[:2])
    assert "layer 1" in qs.plots.noise(model, device, layer=1).get_title()
    order = sorted(model.qubits)
    pauli = QubitSparsePauliList.from_sparse_list([("XZ", [0, 1])], 4)[0]
    assert model.to_maps()[0].pauli_fidelity(pauli) == pytest.approx(
        model.fidelity(0, "XZ", order[:2])[0]
    )


def test_the_saved_sample_opens():
    model = qs.LearnedNoise.load(SAMPLE)
    assert model.layers == [[("cz", (0, 1))]]
    assert model.fidelity(0, "XI", (0, 1))[0] == pytest.approx(1 - 0.02 * 4 / 3, abs=0.006)


@pytest.mark.parametrize("site", ["before", "after"])
def test_qiskits_maps_cancel_depolarizing_noise_exactly(site):
    layer, circuit = QuantumCircuit(2), QuantumCircuit(2)
    layer.cz(0, 1)
    circuit.ry(0.9, [0, 1])
    circuit.cz(0, 1)
    circuit.rx(0.3, [0, 1])
    rate = -np.log(1 - 0.03 * 4 / 3) / 16
    labels = [a + b for a in "IXYZ" for b in "IXYZ"][1:]
    maps = [PauliLindbladMap.from_list([(label, rate) for label in labels])]
    method = qs.PEC(noise=qs.LearnedNoise.from_maps([layer], maps, site=site))
    estimator = qs.Estimator(qs.Simulator(line(2, error=lambda edge: 0.03)), method)
    value = estimator.run([(circuit, "XZ")], precision=0).result()[0].data.evs
    assert value == pytest.approx(Statevector(circuit).expectation_value(Pauli("XZ")).real)


def test_runtimes_results_keep_their_errors():
    results = pytest.importorskip("qiskit_ibm_runtime.results.noise_learner_v3")
    circuit = QuantumCircuit(5)
    with circuit.box():
        circuit.cz(4, 3)
    generators = [QubitSparsePauliList(["IX", "ZX"]), QubitSparsePauliList(["ZI"])]
    one = results.NoiseLearnerV3Result.from_generators(generators, [0.01, 0.02], [0.001, 0.0])
    model = qs.LearnedNoise.from_maps(circuit.data, results.NoiseLearnerV3Results([one]))
    assert model.layers == [[("cz", (3, 4))]]
    assert model.fidelity(0, "Z", [3]) == pytest.approx((np.exp(-0.04), 0.004 * np.exp(-0.04)))


@tolerates(BIAS, UNBALANCED)
def test_learned_rates_rescue_a_layout_method_from_drift():
    drifted = qs.Simulator(FakeGuadalupeV2(), drift=0.8, seed=2)
    errors = [
        np.linalg.norm(run(drifted, "balanced", calibration=rates).data.evs - IDEAL)
        for rates in (None, qs.learn_noise(None, drifted, shots=10**6))
    ]
    assert errors[1] < errors[0] / 2


def test_refusals_come_before_any_shot(device, model):
    other = QuantumCircuit(4)
    other.ry(0.3, range(4))
    other.cz(0, 1)
    other.barrier()
    other.cz([1, 2], [2, 3])
    other.rx(0.3, range(4))
    deep, sampler = qs.trotter(qs.models.ising(12), 9.0, 60), Scripted()
    for method, circuit, shots, message in [
        (qs.PEA(noise=replace(model, learned_at=0.0)), CIRCUIT, 10**5, "hours old"),
        (qs.PEA(noise=replace(model, backend="other")), CIRCUIT, 10**5, "is of other"),
        (qs.PEA(noise=model), other, 10**5, "lacks the layer"),
        (qs.PEC(noise=model), deep, 10**5, "other qubits"),
        ("pec", deep, 10**5, r"multiplies the shots by .*'pea'"),
        ("pea", CIRCUIT, 1000, r"distinct layers.* shots in all.*'zne'"),
    ]:
        pub = circuit, qs.models.magnetization(circuit.num_qubits, axis="X")
        with pytest.raises(qs.QuiesceError, match=message):
            run(device, method, pub, shots=shots, sampler=sampler)
    assert not sampler.submitted


@expects("hours old")
def test_a_stale_calibration_warns(device, model):
    qs.Estimator(device, "ff", calibration=replace(model, learned_at=0.0))


@tolerates(BIAS, NO_DECAY, RANGE)
def test_a_run_that_stops_after_learning_pays_for_it_once(tmp_path):
    circuit = QuantumCircuit(2)
    circuit.ry(0.9, [0, 1])
    circuit.cz(0, 1)
    circuit.rx(0.3, [0, 1])
    first, options = Scripted({1: "refuse"}), {"shots": 6000, "checkpoint": tmp_path / "run"}
    target = line(2, error=lambda edge: 0.05)
    with pytest.raises(qs.ExecutionError):
        run(target, "pec", (circuit, "XZ"), sampler=first, **options)
    second = Scripted(jobs=first.jobs)
    result = run(target, "pec", (circuit, "XZ"), sampler=second, **options)
    assert first.shots + second.shots == result.metadata["shots"]
    assert min(first.shots, second.shots) > 0


@tolerates(BIAS)
def test_a_model_corrects_the_means_of_each_of_several_devices():
    devices = [qs.Simulator(line(4, error=lambda edge: 0.01), seed=seed) for seed in (0, 1)]
    model = qs.learn_noise(CIRCUIT, devices[0], shots=10**6, seed=0)
    assert_mitigated(run(devices, qs.PEC(noise=model)).data)
