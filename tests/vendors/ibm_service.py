"""IBM's real client classes over a stand-in for the REST client beneath them."""

import json
import threading
from copy import deepcopy
from pathlib import Path

from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit_aer.primitives import SamplerV2
from qiskit_ibm_runtime import QiskitRuntimeService, RuntimeDecoder, RuntimeEncoder, fake_provider
from qiskit_ibm_runtime.api.exceptions import RequestsApiError

INSTANCE = "stand-in"


class SamplerJob:
    """A job as the service reads it from the request of an older client."""

    def __init__(self, program_id, backend, session, params, state):
        self.program_id, self.backend, self.session, self.state = (
            program_id,
            backend,
            session,
            state,
        )
        self.pubs, self.each = self.read(params)
        self.circuits = [circuit for circuit, _ in self.pubs]
        self.rows = [len(values) for _, values in self.pubs]
        self.shots = sum(self.rows) * self.each

    def read(self, params):
        sent = json.loads(json.dumps(params, cls=RuntimeEncoder), cls=RuntimeDecoder)
        pubs = [SamplerPub.coerce(tuple(pub)) for pub in sent["pubs"]]
        rows = [pub.parameter_values.as_array(pub.circuit.parameters) for pub in pubs]
        return [(pub.circuit, own) for pub, own in zip(pubs, rows, strict=True)], pubs[0].shots

    def write(self, results):
        return json.dumps(results, cls=RuntimeEncoder)


class ExecutorJob(SamplerJob):
    """The same from a newer client, whose `Sampler` wraps `Executor`."""

    def read(self, params):
        from ibm_quantum_schemas.executor.version_2_0 import models
        from qiskit_ibm_runtime.quantum_program.converters import quantum_program_from_2_0

        self.models, self.params = (
            models,
            models.ParamsModel.model_validate_json(json.dumps(params)),
        )
        program, self.options = quantum_program_from_2_0(self.params)
        return [(item.circuit, item.circuit_arguments) for item in program.items], program.shots

    def write(self, results):
        models = self.models
        data = [
            models.QuantumProgramResultItemModel(
                results={
                    name: models.CompressedTensorModel.from_numpy(bits.to_bool_array("little"))
                    for name, bits in result.data.items()
                },
                metadata=models.ItemMetadataModel(),
            )
            for result in results
        ]
        return models.QuantumProgramResultModel(
            data=data,
            metadata=models.MetadataModel(chunk_timing=[]),
            passthrough_data=self.params.quantum_program.passthrough_data,
            semantic_role=self.params.quantum_program.semantic_role,
        ).model_dump_json()


class IBM:
    """Serves the snapshot of a device, and runs jobs without noise.

    `states` gives the next jobs' final states, in place of success. While `accepting` is clear,
    no job is accepted yet. With `offline`, requests about jobs get no answer.
    """

    _instance = INSTANCE

    def __init__(self, device):
        folder = Path(fake_provider.__file__).parent / "backends" / device
        self.configuration, self.properties = (
            json.loads((folder / f"{kind}_{device}.json").read_text()) for kind in ("conf", "props")
        )
        self.name = self.configuration["backend_name"] = f"ibm_{device}"
        self.received, self.jobs, self.states, self.sessions = [], {}, [], {}
        self.refusal, self.offline, self.calibrations_read = None, False, 0
        self.price = lambda job: 0  # seconds; zero while the service has not said
        self.accepting = threading.Event()
        self.accepting.set()
        self._lock = threading.Lock()  # estimators submit side by side

    def backend(self, fractional_gates=False):
        service = object.__new__(QiskitRuntimeService)  # its constructor logs in
        service._channel, service._active_api_client = "ibm_quantum_platform", self
        service._api_clients, service._backend_configs = {INSTANCE: self}, {}
        service._backends_info_per_instance, service._backend_instance_groups = {}, []
        service._check_instance_usage = lambda: None
        backend = service._create_backend_obj(self.name, INSTANCE, fractional_gates)
        service.backends = lambda *args, **filters: [backend]
        return backend

    def backend_configuration(self, backend_name, **options):
        self._answer()
        return deepcopy(self.configuration)

    def backend_properties(self, name, **options):
        self.calibrations_read += 1
        return deepcopy(self.properties)

    def backend_status(self, name):
        status = {"operational": True, "pending_jobs": 0, "status_msg": "active"}
        return {"backend_name": name, "backend_version": "1.0.0", **status}

    def create_session(self, *args):
        with self._lock:
            session = f"session-{len(self.sessions)}"
            self.sessions[session] = "open"
        return {"id": session}

    def close_session(self, session):
        self.sessions[session] = "closed"

    def program_run(self, *, program_id, backend_name, params, session_id, **options):
        assert self.accepting.wait(60)
        if self.refusal:
            raise self.refusal
        if session_id and self.sessions[session_id] != "open":
            raise RequestsApiError('{"errors":[{"code":1217,"message":"Session closed."}]}', 409)
        kind = {"sampler": SamplerJob, "executor": ExecutorJob}[program_id]
        with self._lock:
            state = self.states.pop(0) if self.states else {"status": "Completed"}
            job = kind(program_id, backend_name, session_id, params, state)
            job.request, job_id = options, f"job-{len(self.received)}"
            self.jobs[job_id] = job
            self.received.append(job)
        return {"id": job_id, "backend": backend_name}

    def _answer(self):
        if self.offline:
            raise RequestsApiError("503 through http://user:SECRET@proxy", 503)

    def job_get(self, job_id, **options):
        self._answer()
        if job_id not in self.jobs:
            raise RequestsApiError("404 Not Found", 404)
        job = self.jobs[job_id]
        program = {"id": job.program_id}
        return {"id": job_id, "backend": job.backend, "program": program, "state": job.state}

    def jobs_get(self, *, job_tags, **filters):
        self._answer()
        with self._lock:
            tags = {job_id: job.request["job_tags"] for job_id, job in self.jobs.items()}
        tagged = [job_id for job_id, own in tags.items() if {*job_tags} <= {*own}]
        return {"jobs": [IBM.job_get(self, job_id) for job_id in tagged], "count": len(tagged)}

    def job_cancel(self, job_id):
        self.jobs[job_id].state = {"status": "Cancelled"}

    def job_metadata(self, job_id):
        seconds = self.price(self.jobs[job_id])
        status = "completed" if seconds else "pending"
        names = "qpu_charge_time_seconds", "seconds", "quantum_seconds"  # as releases read it
        return {"usage": {**dict.fromkeys(names, seconds), "status": status}}

    def job_results(self, job_id):
        job = self.jobs[job_id]
        if job.state["status"] != "Completed" or job.state.get("erased"):
            return ""
        aer = SamplerV2(seed=1000 * self.received.index(job))
        return job.write(aer.run(job.pubs, shots=job.each).result())
