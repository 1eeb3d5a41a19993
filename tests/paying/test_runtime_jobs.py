"""The jobs of `quiesce.runtime`, against Runtime's own."""

import pickle
from types import SimpleNamespace

import pytest
from qiskit import transpile
from qiskit_ibm_runtime import Batch, RuntimeJobV2, exceptions

import quiesce as qs
from quiesce.runtime import Estimator
from tests.vendors.ibm_service import IBM
from tests.workloads import ghz


@pytest.fixture
def ibm():
    return IBM("manila")


def started(mode, **options):
    estimator = Estimator(mode, {"default_shots": 200, "environment": {"job_tags": ["bell"]}})
    circuit = transpile(ghz(2), estimator.backend(), optimization_level=0)
    return estimator.run([(circuit, "IIIZZ")], **options)


def test_a_job_has_all_that_runtimes_has(ibm):
    ibm.price = lambda job: 4
    backend = ibm.backend()
    with Batch(backend) as batch:
        job = started(backend)
    job.wait_for_final_state()
    assert not [name for name in dir(RuntimeJobV2) if name[0] != "_" and not hasattr(job, name)]
    assert job.status() == "DONE"
    assert (job.done(), job.errored(), job.error_message()) == (True, False, None)
    assert (job.session_id, job.tags, job.backend()) == (batch.session_id, ["bell"], backend)
    assert job.usage() == job.metrics()["usage"]["quantum_seconds"] == 4
    assert job.usage_estimation["quantum_seconds"] == pytest.approx(3 + 400 * 260e-6, abs=0.01)
    assert job.inputs["options"]["default_shots"] == job.result().metadata["shots"] == 200
    assert pickle.loads(pickle.dumps(job)).result()[0].data.evs == 1
    with pytest.raises(exceptions.RuntimeInvalidStateError):
        job.cancel()


def test_tags_are_changed_on_ibms_jobs(ibm):
    def update_tags(job_id, tags):
        ibm.jobs[job_id].request["job_tags"] = tags
        return SimpleNamespace(status_code=204)

    ibm.update_tags = update_tags
    job = started(ibm.backend())
    job.result()
    assert job.update_tags(["kept"]) == ["kept"]
    tags = ibm.received[0].request["job_tags"]
    assert "kept" in tags
    assert "bell" not in tags


def test_a_failure_is_runtimes_error(ibm):
    ibm.states.append({"status": "Failed", "reason": "Too warm", "reason_code": 1517})
    job = started(ibm.backend())
    with pytest.raises(exceptions.RuntimeJobFailureError, match="Too warm"):
        job.result()
    assert job.status() == "ERROR"
    assert "Too warm" in job.error_message()


def test_a_timeout_and_a_cancellation_are_runtimes_errors(ibm):
    ibm.states.append({"status": "Queued"})
    job = started(ibm.backend())
    with pytest.raises(exceptions.RuntimeJobTimeoutError):
        job.result(timeout=0.01)
    assert job.usage() == 0
    job.cancel()
    assert job.status() == "CANCELLED"
    with pytest.raises(exceptions.RuntimeInvalidStateError):
        job.result()


def test_a_dry_run_sends_nothing(ibm):
    job = started(ibm.backend(), dry_run=True)
    assert job.result()[0].data.evs == pytest.approx(1, abs=0.2)
    assert job.usage() == pytest.approx(3 + 400 * 260e-6, abs=0.01)
    assert not ibm.received


@pytest.mark.filterwarnings("ignore::quiesce.QuiesceWarning")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"resilience_level": 0, "twirling": {"enable_measure": True}},
        {"resilience": {"pec_mitigation": True, "layer_noise_learning": {"num_randomizations": 2}}},
    ],
)
def test_a_resumed_job_spends_what_it_would_have(options):
    def run(ibm):
        backend = ibm.backend()
        estimator = Estimator(backend, {"default_shots": 500, "seed_estimator": 1, **options})
        return estimator.run([(transpile(ghz(2), backend, optimization_level=0), "IIIZZ")])

    whole, broken = IBM("manila"), IBM("manila")
    run(whole).result()
    broken.states.append({"status": "Failed", "reason": "Too warm"})
    job = run(broken)
    job.wait_for_final_state()
    qs.resume(job.job_id(), broken.backend()).result()
    assert [sent.shots for sent in broken.received[1:]] == [sent.shots for sent in whole.received]
