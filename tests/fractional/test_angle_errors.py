"""Each coupler's error in the angle of `rzz` is measured once for a run, and corrected."""

from dataclasses import replace
from math import pi
from types import SimpleNamespace

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.primitives import (
    BaseSamplerV2,
    BitArray,
    DataBin,
    SamplerPubResult,
    StatevectorEstimator,
)
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer.primitives import SamplerV2

import quiesce as qs
from quiesce.device import Device
from quiesce.execution.providers import Provider
from quiesce.learning.angles import AngleExperiment
from quiesce.noise.angles import AngleErrors
from tests.devices import line, rzz_angles
from tests.warned import BIAS, tolerates

FRACTIONAL = ("rz", "sx", "x", "rx", "cz", "rzz")
OBSERVABLES = [SparsePauliOp("IIZ"), SparsePauliOp("IZI"), SparsePauliOp("ZII")]
OPTIONS = {"copies": 1, "seed": 0}


def chain(size=3, error=1e-3):
    return line(size, FRACTIONAL, error=lambda edge: error)


def kicked(angle=0.5, steps=8):
    circuit = QuantumCircuit(3)
    for _ in range(steps):
        circuit.rx(0.7, range(3))
        circuit.rzz(angle, [0, 1], [1, 2])
    circuit.rx(0.7, range(3))
    return circuit


def exact(*pub):
    return StatevectorEstimator().run([pub]).result()[0].data.evs


def true_error(coupler, angle):
    """Of both signs at both ends of the range, and not quite a straight line."""
    return (0.05, -0.04)[coupler] - 0.06 * angle + 0.005 * np.sin(2 * angle)


class Miscalibrated(BaseSamplerV2):
    """State vectors for all rows at once. An `rzz` turns too far, and also turns one qubit."""

    def __init__(self, error=true_error, refuses=None):
        self.error, self.refuses, self.rng = error, refuses, np.random.default_rng(0)
        self.jobs = []

    @property
    def shots(self):
        return [sum(pub.shots * pub.size for pub in pubs) for pubs in self.jobs]

    def run(self, pubs, *, shots=None):
        if len(self.jobs) == self.refuses:
            raise ConnectionError("The service is down.")
        self.jobs.append([SamplerPub.coerce(pub, shots) for pub in pubs])
        results, name = list(map(self._sample, self.jobs[-1])), f"job {len(self.jobs)}"
        return SimpleNamespace(job_id=lambda: name, result=lambda: results)

    def _sample(self, pub):
        circuit, places = pub.circuit, np.arange(2**pub.circuit.num_qubits)
        rows = pub.parameter_values.as_array(circuit.parameters)
        columns = dict(zip(circuit.parameters, rows.T[:, :, None], strict=True))
        bits = places >> np.arange(circuit.num_qubits)[:, None] & 1
        z, states, read = 1 - 2 * bits, np.tile(places == 0, (len(rows), 1)) + 0j, []
        for item in circuit.data:
            qubits = [circuit.find_bit(qubit).index for qubit in item.qubits]
            fixed = {"sx": pi / 2, "x": pi}.get(item.name)
            angle = columns.get(item.params[0], item.params[0]) if item.params else fixed
            if item.name == "measure":
                read += qubits
            elif item.name == "rz":
                states *= np.exp(-0.5j * angle * z[qubits[0]])
            elif item.name == "rzz":
                turn = (angle + self.error(min(qubits), angle)) * z[qubits[0]] * z[qubits[1]]
                states *= np.exp(-0.5j * (turn + 0.005 * z[qubits[0]]))
            elif item.name not in ("delay", "barrier"):
                assert item.name in ("sx", "x", "rx")
                flipped = states[:, places ^ 1 << qubits[0]]
                states = np.cos(angle / 2) * states - 1j * np.sin(angle / 2) * flipped
        thresholds = np.cumsum(np.abs(states) ** 2, axis=1)[:, None, :-1]
        drawn = (self.rng.random((len(rows), pub.shots, 1)) > thresholds).sum(axis=2)
        array = BitArray.from_bool_array(bits.T[drawn][..., read].astype(bool), order="little")
        return SamplerPubResult(DataBin(**{circuit.cregs[-1].name: array}, shape=pub.shape))


def through(sampler, shots=100_000, **options):
    return qs.Estimator(
        chain(error=1e-5), "none", sampler=sampler, shots=shots, **OPTIONS, **options
    )


def assert_covered(result, truth, within):
    errors = abs(result.data.evs - truth)
    assert errors.max() < within
    assert (errors < 4 * np.hypot(result.data.stds, result.data.biases)).all()


def test_another_noise_model_is_measured_and_corrected():
    pub, sampler = (kicked(), OBSERVABLES), Miscalibrated()
    estimator = through(sampler)
    (plan,), (result,) = estimator.plan([pub]), estimator.run([pub]).result()
    assert_covered(result, exact(*pub), 0.02)
    found = result.metadata["gate_angles"]
    expected = [
        true_error(min(c), a) for c, a in zip(found["couplers"], found["angles"], strict=True)
    ]
    assert found["errors"] == pytest.approx(expected, abs=0.005)
    assert plan.trips == 2
    assert "first trip" in str(plan)
    assert result.metadata["rounds"] == sampler.shots
    assert len(result.metadata["job_ids"]) == 2
    assert 0.97 * plan.total_shots < sum(sampler.shots) <= plan.total_shots == 100_000
    assert sampler.shots[0] < 11_000


@tolerates(BIAS)
def test_without_it_there_is_one_trip_and_the_budget_allows_for_the_error():
    pub, sampler = (kicked(), OBSERVABLES), Miscalibrated()
    (result,) = through(sampler, gate_angles=False).run([pub]).result()
    assert len(sampler.jobs) == 1
    assert "gate_angles" not in result.metadata
    assert abs(result.data.evs - exact(*pub)).max() > 0.08
    assert result.metadata["bias_terms"]["gate_angle"].min() > 0.02


def test_a_sweep_to_both_ends_of_the_range_stays_legal_and_right():
    values = np.array([0.0, 0.01, 0.8, pi / 2 - 0.02, pi / 2, -pi / 2, -0.3, pi])[:, None, None]
    pub, sampler = (kicked(Parameter("angle"), steps=5), OBSERVABLES, values), Miscalibrated()
    (result,) = through(sampler, 40_000).run([pub]).result()
    assert_covered(result, exact(*pub), 0.06)
    assert len(sampler.jobs) == 2
    angles = np.array([angle for pubs in sampler.jobs for angle in rzz_angles(pubs)])
    assert 0 < angles.min() <= angles.max() <= pi / 2


@pytest.mark.parametrize("offset", [0.04, -0.04])
@pytest.mark.parametrize("angle", [0.0, 0.02, 0.7, pi / 2 - 0.01, pi / 2, -2.0])
@tolerates(BIAS)
def test_the_simulator_has_an_offset_and_a_slope_that_are_corrected(offset, angle):
    simulator = qs.Simulator(chain(error=0.0), over_rotation=offset, angle_slope=offset / 2, seed=0)
    circuit = kicked(Parameter("angle"), steps=3)
    circuit.sx(range(3))
    pub = circuit, [SparsePauliOp("IZX"), SparsePauliOp("XZI"), SparsePauliOp("IYI")], [angle]
    corrected, left = (
        qs.Estimator(simulator, "none", gate_angles=wanted, cut=False, **OPTIONS)
        .run([pub], precision=0)
        .result()[0]
        .data.evs
        for wanted in ("auto", False)
    )
    rest = angle - pi * np.rint(angle / pi)
    turned = angle + np.copysign(1, rest) * offset * (1 + abs(rest) / 2)
    np.testing.assert_allclose(left, exact(*pub[:2], [turned]), atol=1e-9)
    # A mirrored gate dephases by up to half its squared error, and a term meets up to six.
    np.testing.assert_allclose(corrected, exact(*pub), atol=3 * (turned - angle) ** 2)
    assert abs(left - exact(*pub)).max() > 0.02


def test_readout_errors_other_than_the_published_ones_do_not_show_as_angle_errors():
    target = line(3, FRACTIONAL, readout=0.03)
    estimator = qs.Estimator(qs.Simulator(target, scale=0, seed=0), "none", **OPTIONS)
    (result,) = estimator.run([(kicked(), OBSERVABLES)], precision=0).result()
    assert result.metadata["gate_angles"]["errors"] == pytest.approx([0] * 4, abs=1e-12)


def test_static_zz_during_the_gate_is_part_of_the_error():
    device = Device.read(chain(error=0.0))
    device = replace(device, zz=np.full(len(device.arcs), 20e3))
    estimator = qs.Estimator(qs.Simulator(device, zz=True, seed=0), "none", **OPTIONS)
    (result,) = estimator.run([(kicked(), OBSERVABLES)], precision=0).result()
    # The gate's 400 ns, and half a pulse on either side, during which the pair shares its frame.
    assert result.metadata["gate_angles"]["errors"] == pytest.approx([pi * 20e3 * 432e-9] * 4, 0.02)


def test_aer_gets_the_slope_even_if_it_binds_the_angle():
    backend = qs.Simulator(chain(error=0.0), angle_slope=0.5, seed=0).to_aer([0, 1])
    circuit, angle = QuantumCircuit(2), Parameter("angle")
    circuit.sx([0, 1])
    circuit.rzz(angle, 0, 1)
    circuit.sx(0)
    circuit.measure_all()
    sampler = SamplerV2.from_backend(backend, seed=0)
    for pub in (circuit, [1.0]), circuit.assign_parameters([1.0]):
        bits = sampler.run([pub], shots=4000).result()[0].data.meas.slice_bits(0)
        assert bits.expectation_values("Z") == pytest.approx(-np.cos(1.5), abs=0.08)


@pytest.mark.parametrize("method", ["zne", "vns", "cdr", "pea", "pec"])
@tolerates(BIAS)
def test_methods_that_mitigate(method):
    simulator = qs.Simulator(noisy_chain(), over_rotation=0.04, rotation_spread=0.02, seed=1)
    pub = kicked(), OBSERVABLES
    (result,) = qs.Estimator(simulator, method, shots=10**6, **OPTIONS).run([pub]).result()
    assert_covered(result, exact(*pub), 0.02)
    assert 0 < result.metadata["bias_terms"]["gate_angle"].max() < 0.005


def noisy_chain():
    return chain(4, 2e-3)


def test_pubs_share_one_trip_and_a_circuit_without_rzz_pays_nothing():
    plain = QuantumCircuit(3)
    plain.rx(0.4, range(3))
    pubs = [(kicked(0.3), OBSERVABLES), (kicked(1.2, 5), OBSERVABLES), (plain, OBSERVABLES)]
    sampler = Miscalibrated()
    results = through(sampler).run(pubs).result()
    for result, pub in zip(results, pubs, strict=True):
        assert_covered(result, exact(*pub), 0.02)
    first, second, third = (result.metadata for result in results)
    assert first["gate_angles"] == second["gate_angles"]
    assert first["rounds"][0] + second["rounds"][0] == sampler.shots[0]
    assert len(third["rounds"]) == 1


def test_no_trip_is_made_for_an_error_that_the_error_bar_hides():
    estimator = qs.Estimator(qs.Simulator(chain(), seed=0), shots=100, **OPTIONS)
    assert estimator.plan([(kicked(steps=1), OBSERVABLES)])[0].trips == 1
    diagonal = QuantumCircuit(3)
    diagonal.rx(0.4, range(3))
    diagonal.rzz(0.4, 0, 1)
    estimator = qs.Estimator(qs.Simulator(chain(), seed=0), shots=10**6, cut=False, **OPTIONS)
    assert estimator.plan([(diagonal, OBSERVABLES)])[0].trips == 1


@pytest.mark.parametrize("budget", [{"seconds": 40}, {"precision": 0.005}])
def test_the_trip_is_within_the_plan(budget):
    simulator = qs.Simulator(noisy_chain(), over_rotation=0.04, seed=0)
    estimator, pub = qs.Estimator(simulator, **OPTIONS), (kicked(), OBSERVABLES)
    plans = estimator.plan([pub], **budget)
    (result,) = estimator.run([pub], **budget).result()
    assert_covered(result, exact(*pub), 0.03)
    assert plans[0].trips == 2 + ("precision" in budget)
    low, high = plans.device_seconds_range
    assert 0.95 * low <= estimator.usage() <= min(1.001 * high, budget.get("seconds", np.inf))


def test_a_run_that_is_refused_measures_no_angles():
    sampler = Miscalibrated()
    with pytest.raises(qs.QuiesceError, match="max_seconds"):
        through(sampler, max_seconds=10).run([(kicked(), OBSERVABLES)]).result()
    assert not sampler.jobs


def test_it_is_saved_resumed_and_measured_again_for_an_extension(tmp_path):
    pub, first, second = (kicked(), OBSERVABLES), Miscalibrated(refuses=1), Miscalibrated()
    with pytest.raises(qs.QuiesceError):
        through(first, checkpoint=tmp_path / "journal").run([pub]).result()
    (result,) = through(second, checkpoint=tmp_path / "journal").run([pub]).result()
    assert first.shots + second.shots == result.metadata["rounds"]
    assert_covered(result, exact(*pub), 0.02)

    result.save(tmp_path / "run")
    loaded = qs.load(tmp_path / "run")
    assert loaded.metadata["gate_angles"] == result.metadata["gate_angles"]
    np.testing.assert_array_equal(loaded.data.biases, result.data.biases)

    drifted = Miscalibrated(lambda coupler, angle: -true_error(coupler, angle))
    (more,) = through(drifted).extend(loaded, shots=100_000).result()
    assert_covered(more, exact(*pub), 0.02)
    assert more.metadata["rounds"] == result.metadata["rounds"] + drifted.shots
    # Too few shots to measure anything go by the latest measurement.
    (most,) = through(drifted).extend(more, shots=500).result()
    assert most.metadata["gate_angles"] == more.metadata["gate_angles"]
    assert len(drifted.jobs) == 3


@pytest.mark.parametrize("drift", [0.0, 0.04])
@tolerates(BIAS)
def test_on_hardware_a_drift_between_the_trips_is_measured_and_covered(drift, monkeypatch):
    monkeypatch.setattr(Provider, "is_hardware", True)
    sampler = Miscalibrated(lambda *gate: true_error(*gate) + drift * (len(sampler.jobs) > 1))
    pub = kicked(), OBSERVABLES
    (result,) = through(sampler).run([pub]).result()
    assert sum(result.metadata["rounds"]) == sum(sampler.shots) <= 100_000
    assert len(result.metadata["job_ids"]) == len(sampler.jobs) == 3
    assert result.metadata["gate_angles"]["drifts"] == pytest.approx([drift] * 4, abs=0.012)
    assert (result.metadata["bias_terms"]["gate_angle"].min() > 0.05) == (drift > 0)
    assert_covered(result, exact(*pub), 0.2 if drift else 0.025)


def test_a_service_that_rewrites_circuits_gets_no_sequences(monkeypatch):
    monkeypatch.setattr(Provider, "rewriting", "Its compiler merges gates.")
    assert through(Miscalibrated()).plan([(kicked(), OBSERVABLES)])[0].trips == 1


def test_each_copy_gets_the_correction_of_its_own_couplers():
    simulator = qs.Simulator(chain(7), rotation_spread=0.05, seed=2)
    estimator, pub = qs.Estimator(simulator, shots=10**6, copies=2, seed=0), (kicked(), OBSERVABLES)
    (result,) = estimator.run([pub]).result()
    assert_covered(result, exact(*pub), 0.015)
    found = result.metadata["gate_angles"]
    assert len(set(map(tuple, found["couplers"]))) == 4
    assert np.ptp(found["errors"]) > 0.05


def test_a_transpiled_right_angle_that_falls_short():
    target = chain(error=0.0)
    circuit = transpile(kicked(pi / 2, 4), target=target, optimization_level=0)
    simulator = qs.Simulator(target, over_rotation=-0.03, seed=0)
    estimator = qs.Estimator(simulator, "zne", **OPTIONS)
    (result,) = estimator.run([(circuit, OBSERVABLES)], precision=0).result()
    np.testing.assert_allclose(result.data.evs, exact(circuit, OBSERVABLES), atol=1e-3)


@pytest.mark.parametrize("error", [0.0, 0.03, -0.3])
def test_the_fit_unwraps_the_phase_and_drops_sequences_that_noise_has_erased(error):
    experiment = AngleExperiment.of({(0, 1): (0.9, 0.9)}, depth=100)
    lengths = np.array(experiment.lengths)[:, None]
    signal = np.exp(lengths * (1j * (experiment.angles + error) - 0.08))
    means = np.stack([signal.real, signal.imag], axis=-1).ravel()
    found = experiment.fit(means, np.full(len(means), 1e-4))
    np.testing.assert_allclose(found.errors, error, atol=1e-12)
    np.testing.assert_allclose(found.stds, np.hypot(0.01 * np.exp(0.08 * 16), 0.01) / 16)


def test_a_coupler_that_gave_no_signal_is_left_alone_and_stays_in_doubt():
    errors = AngleErrors(np.array([[0, 1]]), np.array([0.5]), np.array([0.0]), np.array([1.0]))
    pairs, angles = np.array([[1, 0], [1, 2]]), np.array([0.5, 0.5])
    np.testing.assert_array_equal(errors.corrected(pairs, angles).angles, angles)
    np.testing.assert_allclose(errors.uncertainty(pairs, angles), [0.0225, np.nan], rtol=0.01)


@pytest.mark.parametrize(
    "options", [{"gate_angles": "yes"}, {"gate_angles": True, "twirling": False}]
)
def test_bad_options_are_refused(options):
    with pytest.raises(qs.QuiesceError, match="gate_angles"):
        qs.Estimator(qs.Simulator(chain(), seed=0), **options)
