"""Scripts written for Runtime's Estimator, with only the import changed."""

import numpy as np
import pytest
import qiskit_ibm_runtime
from qiskit.quantum_info import Statevector
from qiskit.transpiler import generate_preset_pass_manager
from qiskit_ibm_runtime import Batch, Session
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import quiesce as qs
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
    assert result.metadata["shots"] >= 9000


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
    assert (sent.session, sent.request["job_tags"]) == (opened.session_id, ["scan"])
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
        ({"twirling": {"strategy": "all"}}, "twirling.strategy"),
        ({"resilience": {"zne": {"amplifier": "gate_folding_front"}}}, "amplifier"),
        ({"resilience_level": 2, "resilience": {"zne": {"extrapolator": "x"}}}, "extrapolator"),
        ({"resilience": {"zne_mitigation": True, "pec_mitigation": True}}, "pec_mitigation"),
        ({"default_shot": 100}, "default_shots"),
    ],
)
def test_an_option_that_cannot_be_honoured_is_refused_by_name(backend, options, name):
    with pytest.raises(qs.QuiesceError, match=name):
        Estimator(backend, options)
