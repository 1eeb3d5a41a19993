"""No shot is lost or paid for twice, whichever call to the service or write to the disk fails."""

import pytest
import requests
from qiskit_ibm_runtime.api.exceptions import RequestsApiError

from tests.vendors import ionq_service
from tests.vendors.faults import KINDS, Faults, check_every_fault
from tests.vendors.ibm_service import IBM
from tests.vendors.support import first
from tests.workloads import ghz

pytestmark = [
    pytest.mark.filterwarnings("ignore:Transpiler default optimization_level"),
    pytest.mark.filterwarnings("ignore:The run is whole"),
]


@pytest.mark.parametrize("kind", KINDS)
def test_ibm(monkeypatch, kind):
    ibm, faults = IBM("manila"), Faults(monkeypatch)
    ibm.price = lambda job: job.shots / 10
    backend = ibm.backend()
    calls = "backend_status", "program_run", "job_get", "job_results", "job_metadata"
    faults.watch(ibm, RequestsApiError("Read timed out"), *calls)

    def start():
        ibm.received, ibm.jobs = [], {}
        options = {"shots": 48, "job_shots": 24, "twirls": 2}
        return backend, options, lambda: [job.shots for job in ibm.received]

    check_every_fault(faults, start, "program_run", kind)


@pytest.mark.parametrize("kind", KINDS)
def test_ionq(monkeypatch, kind):
    ionq, faults = ionq_service.IonQ(monkeypatch), Faults(monkeypatch)
    backend = ionq.backend(gateset="native")
    monkeypatch.setattr("quiesce.execution.providers.ionq.MOST_CIRCUITS", 3)  # a job has two parts
    faults.watch(ionq, requests.ConnectionError(), "_accept", "_read")

    def start():
        ionq.received, ionq.jobs = [], {}

        def bill():
            return [(job["shots"], len(job["input"]["circuits"])) for job in ionq.received]

        return backend, {"shots": 48, "twirls": 2}, bill

    check_every_fault(faults, start, "_accept", kind)


def test_ionqs_client_does_not_repeat_a_job_after_a_gateways_timeout(monkeypatch):
    ionq = ionq_service.IonQ(monkeypatch)
    accept = ionq._accept
    ionq._accept = lambda job: accept(job) and (504, {"statusCode": 504, "message": "Timeout"})
    assert first(ionq.backend(gateset="native"), ghz(2), "YY").data.evs == -1
    assert len(ionq.received) == 1
