"""Scripts written for Runtime's Estimator, with only the import changed."""

from unittest.mock import ANY

import numpy as np
import pytest
import qiskit_ibm_runtime
from qiskit.quantum_info import Statevector
from qiskit.transpiler import generate_preset_pass_manager
from qiskit_ibm_runtime import Batch, Session
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import quiesce as qs
from quiesce.fitting import ordered
from quiesce.runtime import Estimator, EstimatorOptions
from tests.vendors.ibm_service import IBM
from tests.warned import BIAS, NO_DECAY, RANGE, tolerates

pytestmark = tolerates(BIAS, NO_DECAY, RANGE)
CIRCUIT = qs.trotter(qs.models.ising(3), 0.8, 3)
OBSERVABLES = [qs.models.magnetization(3), qs.models.correlator(3)]
IDEAL = np.array([Statevector(CIRCUIT).expectation_value(each).real for each in OBSERVABLES])


@pytest.fixture(scope="module")
def backend():
    return FakeManilaV2()


@pytest.fixture(scope="module")
def pub(backend):
    isa = generate_preset_pass_manager(1, backend, seed_transpiler=0).run(CIRCUIT)
    return isa, [each.apply_layout(isa.layout) for each in OBSERVABLES]


def test_each_resilience_level_gains(backend, pub):
    errors = []
    for level in range(3):
        options = {"resilience_level": level, "default_shots": 10**5, "seed_estimator": 1}
        result = Estimator(mode=backend, options=options).run([pub]).result()[0]
        errors.append(abs(result.data.evs - IDEAL).max())
        assert result.data.ensemble_standard_error.shape == result.data.stds.shape == (2,)
    assert errors[0] > errors[1] > 2 * errors[2]


@pytest.mark.parametrize("amplifier", ["gate_folding", "pea"])
def test_zne_by_assignment_has_runtimes_fields(backend, pub, amplifier):
    estimator = Estimator(backend)
    estimator.options.default_shots = 50_000
    estimator.options.seed_estimator = 2
    estimator.options.resilience.zne_mitigation = True
    estimator.options.resilience.zne.amplifier = amplifier
    estimator.options.resilience.zne.noise_factors = (1, 3, 5)
    estimator.options.resilience.zne.extrapolator = ("exponential", "linear")
    estimator.options.twirling.enable_gates = True
    estimator.options.dynamical_decoupling.enable = True
    estimator.options.dynamical_decoupling.sequence_type = "XpXm"
    data = estimator.run([pub]).result()[0].data
    assert data.evs == pytest.approx(IDEAL, abs=0.03)
    assert data.evs_noise_factors.shape == data.stds_noise_factors.shape == (2, 3)
    assert (np.diff(abs(data.evs_noise_factors)) < 0).all()
    assert data.evs_extrapolated.shape == data.stds_extrapolated.shape == (2, 2, 4)
    assert data.evs_extrapolated[:, 0, 0] == pytest.approx(data.evs, abs=1e-6)
    points = zip(data.evs_noise_factors, data.stds_noise_factors, strict=True)
    line = [np.polyfit([1, 3, 5], values, 1, w=1 / errors)[1] for values, errors in points]
    assert data.evs_extrapolated[:, 1, 0] == pytest.approx(line, abs=0.002)


def ran(backend, pub, precision=None, **options):
    estimator = Estimator(backend, {"seed_estimator": 1, **options})
    return estimator.run([pub], precision=precision).result()[0]


def extrapolated(backend, pub, **zne):
    return ran(backend, pub, default_shots=50_000, resilience_level=2, resilience={"zne": zne})


@pytest.mark.parametrize("amplifier", ["gate_folding", "pea"])
@pytest.mark.parametrize("extrapolator", ["fallback", ["fallback", "linear"]])
def test_fallback_gives_the_value_at_the_lowest_factor(
    backend, pub, amplifier, extrapolator, tmp_path
):
    result = extrapolated(
        backend, pub, amplifier=amplifier, extrapolator=extrapolator, noise_factors=(5, 1, 3)
    )
    data = result.data
    assert data.evs == pytest.approx(data.evs_noise_factors[:, 1])
    model_error = 0.2 if amplifier == "pea" else 1e-6  # the learned model has an error of its own
    assert data.stds == pytest.approx(data.stds_noise_factors[:, 1], rel=model_error)
    assert pytest.approx(np.tile(data.evs, (4, 1))) == data.evs_extrapolated[:, 0].T
    assert (abs(data.evs - IDEAL) < 2 * np.hypot(data.stds, data.biases)).all()
    result.save(tmp_path / "run")
    assert qs.load(tmp_path / "run").data.evs == pytest.approx(data.evs)


@pytest.mark.parametrize(
    "names",
    [
        ["exponential", "linear"],
        ["exponential", "fallback"],
        ["polynomial_degree_2", "polynomial_degree_1", "fallback"],
        ["linear", "exponential"],
        ["polynomial_degree_2", "linear"],
    ],
)
def test_each_term_takes_the_extrapolator_that_runtimes_client_takes(names):
    theirs = pytest.importorskip("qiskit_mitigation.zne.extrapolation")
    factors = np.array([1.0, 2.0, 3.0, 4.0])
    # A plain decay, one whose exponential ends at 4, and one whose parabola ends at −2.8.
    means = np.transpose(
        [[0.8, 0.64, 0.5, 0.42], [0.9, 0.2, 0.05, 0.01], [-0.99, -0.1, -0.03, -0.9]]
    )
    errors = np.full(means.shape, 0.01)
    fit = ordered.first_that_succeeds(names, factors, means, errors, 1.0)
    for term, value in enumerate(fit.values):
        expected = theirs._process_extrapolated_expectation_values(
            means[:, term], errors[:, term], "Z", factors, names
        )[0]
        assert value == pytest.approx(expected, abs=1e-4)


def test_a_fit_with_a_useless_error_bar_gives_way():
    factors, means = np.array([1.0, 2.0, 3.0]), np.array([[0.3], [0.2], [0.15]])
    names = ["polynomial_degree_2", "fallback"]
    for error, value in [(0.01, 0.45), (0.3, 0.3)]:  # the parabola magnifies errors √19 times
        fit = ordered.first_that_succeeds(names, factors, means, np.full((3, 1), error), 1.0)
        assert fit.values == pytest.approx([value])


def test_named_extrapolators_give_each_factor_the_same_shots(backend, pub):
    result = extrapolated(backend, pub, amplifier="pea", extrapolator="linear")
    assert result.metadata["factors"] == [1, 3, 5]
    shots = [variant.shots for variant in result.variants[-3:]]
    assert shots == pytest.approx([shots[0]] * 3, rel=0.02)


@pytest.mark.parametrize(
    ("level", "twirling", "precision", "shots"),
    [
        (1, {"num_randomizations": 50, "shots_per_randomization": 200}, None, 10_000),
        (1, {"num_randomizations": 50, "shots_per_randomization": 200}, 0.5, 10_000),
        (0, {"num_randomizations": 50, "shots_per_randomization": 200}, None, 100),
        (1, {"num_randomizations": 30}, None, 120),
        (1, {"shots_per_randomization": 64}, 0.05, 448),
    ],
)
def test_twirls_set_the_shots_as_in_runtime(backend, pub, level, twirling, precision, shots):
    options = {"resilience_level": level, "twirling": twirling, "default_shots": 100}
    result = ran(backend, pub, precision, **options)
    assert result.metadata["target_precision"] == pytest.approx(precision or shots**-0.5)
    assert result.metadata["shots"] == shots
    assert result.metadata["total_shots"] == shots * (1 + level)  # as many calibrate the readout
    if level and "shots_per_randomization" in twirling:
        assert result._record.options.twirls == shots // twirling["shots_per_randomization"]


def test_the_readout_calibration_has_twirls_of_the_runs_size(backend, pub):
    resilience = {"measure_noise_learning": {"num_randomizations": 10}}
    result = ran(backend, pub, default_shots=32_000, resilience=resilience)
    assert result.metadata["total_shots"] == 32_000 + 10 * 1000


def cancelled(backend, pub, **pec):
    options = {"default_shots": 10**6, "resilience": {"pec_mitigation": True, "pec": pec}}
    options["resilience"]["layer_noise_learning"] = {"shots_per_randomization": 10_000}
    return ran(backend, pub, **options)


def test_noise_gain_and_max_overhead_leave_that_share_of_the_noise_in(backend, pub):
    whole = cancelled(backend, pub, max_overhead=None)
    halfway = np.sqrt(whole.data.evs * whole.data.raw_evs)
    gap = abs(whole.data.evs - whole.data.raw_evs)
    limit = np.sqrt(whole.metadata["overhead"])
    for half in (
        cancelled(backend, pub, **pec) for pec in [{"noise_gain": 0.5}, {"max_overhead": limit}]
    ):
        assert (abs(half.data.evs - halfway) < 0.2 * gap).all()
        assert half.metadata["overhead"] == pytest.approx(limit, rel=0.05)
        assert (abs(half.data.evs - IDEAL) < 2 * np.hypot(half.data.stds, half.data.biases)).all()


def test_pec_from_an_options_object(backend, pub):
    options = EstimatorOptions(default_precision=0.01, seed_estimator=3)
    options.resilience.pec_mitigation = True
    options.resilience.pec.max_overhead = 100
    result = Estimator(backend, options=options).run([pub]).result()[0]
    assert result.metadata["method"] == "pec"
    assert result.data.evs == pytest.approx(IDEAL, abs=0.04)


def test_runtimes_own_options_object(backend, pub):
    options = qiskit_ibm_runtime.EstimatorOptions(resilience_level=2, default_shots=3000)
    result = Estimator(backend, options).run([pub]).result()[0]
    assert result.metadata["method"] == "zne"
    assert result.metadata["total_shots"] >= 9000


@pytest.mark.parametrize("mode", [Batch, Session])
def test_a_script_in_a_batch_or_a_session(mode, pub):
    ibm = IBM("manila")
    with mode(backend=ibm.backend()) as opened:
        estimator = Estimator()
        estimator.options.update(default_shots=2000, environment={"job_tags": ["scan"]})
        estimator.options.execution.rep_delay = 3e-4
        estimator.options.max_execution_time = 100
        job = estimator.run([pub])
    assert job.result()[0].data.evs == pytest.approx(IDEAL, abs=0.07)
    (sent,) = ibm.received
    assert (sent.session, sent.request["job_tags"]) == (opened.session_id, ["scan", ANY])
    assert sent.request["max_execution_time"] <= 100
    assert job.usage() > 2


def test_max_execution_time_refuses_a_longer_run(backend, pub):
    estimator = Estimator(backend, {"max_execution_time": 10, "default_shots": 10**6})
    with pytest.raises(qs.QuiesceError, match="max_execution_time=10"):
        estimator.run([pub]).result()


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"resilience_level": 3}, "resilience_level"),
        ({"execution": {"init_qubits": False}}, "execution.init_qubits"),
        ({"twirling": {"strategy": "most"}}, "twirling.strategy"),
        ({"resilience": {"zne": {"amplifier": "stretching"}}}, "amplifier"),
        ({"resilience": {"zne": {"noise_factors": 3}}}, "noise_factors"),
        ({"resilience": {"layer_noise_model": [1]}}, "layer_noise_model"),
        ({"simulator": {"basis_gates": ["cx"]}}, "simulator.basis_gates"),
        ({"resilience_level": 2, "resilience": {"zne": {"extrapolator": "x"}}}, "extrapolator"),
        ({"resilience": {"zne_mitigation": True, "pec_mitigation": True}}, "pec_mitigation"),
        ({"default_shot": 100}, "default_shots"),
    ],
)
def test_an_option_that_cannot_be_honoured_is_refused_by_name(backend, options, name):
    with pytest.raises(qs.QuiesceError, match=name):
        Estimator(backend, options)
