"""IonQ's REST service, as a transport for `requests`. The real client does all the rest."""

import io
import json
import threading
from collections import Counter
from urllib.parse import parse_qs, urlsplit

import numpy as np
import requests
from qiskit import QuantumCircuit
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.quantum_info import Statevector
from qiskit_ionq import GPI2Gate, GPIGate, IonQProvider, MSGate, ZZGate

URL = "https://ionq.invalid/v0.4"
_NAMES = {"v": "sx", "vi": "sxdg", "si": "sdg", "ti": "tdg", "xx": "rxx", "yy": "ryy", "zz": "rzz"}
_GATES = get_standard_gate_name_mapping()


def _gate(step, native):
    name = step["gate"]
    if native:
        angles = [step["phase"]] if "phase" in step else [*step.get("phases", ()), step["angle"]]
        assert len(step.get("targets", ())) < 2 or 0 <= step["angle"] <= 0.25
        return {"gpi": GPIGate, "gpi2": GPI2Gate, "ms": MSGate, "zz": ZZGate}[name](*angles)
    angles = [step["rotation"]] if "rotation" in step else []
    name = "p" if name == "z" and angles else _NAMES.get(name, name)
    gate = _GATES[name].base_class(*angles)
    return gate.control(len(step["controls"]), annotated=False) if "controls" in step else gate


class IonQ:
    """Every two-qubit gate replaces the state by a random one with the chance `noise`.

    The next `failures` jobs fail. With `offline`, requests for results get an error.
    """

    def __init__(self, monkeypatch):
        self.received, self.jobs = [], {}
        self.noise, self.failures, self.offline = 0.0, 0, False
        self._rng = np.random.default_rng(0)
        self._lock = threading.Lock()  # requests come from several threads
        monkeypatch.setenv("QISKIT_IONQ_API_URL", URL)
        monkeypatch.setattr(requests.Session, "send", lambda _, request, **kw: self._send(request))

    def backend(self, name="qpu.forte-1", gateset="qis"):
        return IonQProvider("token", URL).get_backend(name, gateset=gateset)

    def _send(self, request):
        response, path = requests.Response(), urlsplit(request.url).path.split("/")
        with self._lock:
            response.status_code, body = self._answer(request, path)
        response.request, response.raw = request, io.BytesIO(json.dumps(body).encode())
        return response

    def _answer(self, request, path):
        if "backends" in path:
            return 200, {"qubits": 4}
        if request.method == "POST":
            return self._accept(json.loads(request.body))
        if path[-1] == "jobs":
            return 200, self._page(parse_qs(urlsplit(request.url).query))
        return self._read(path)

    def _read(self, path):
        job_id, *rest = path[path.index("jobs") + 1 :]
        if job_id not in self.jobs:
            return 404, {"statusCode": 404, "error": "Not Found", "message": "No such job"}
        if rest[-1:] == ["cancel"]:
            self.jobs[job_id]["status"]["status"] = "canceled"
            return 200, {"id": job_id, "status": "canceled"}
        if rest and self.offline:
            return 500, {"statusCode": 500, "message": "Try later"}
        return 200, self.jobs[job_id]["probabilities" if rest else "status"]

    def _page(self, query):
        """One job at a time, so that a search has to turn pages."""
        place, jobs = int(query.get("next", [0])[0]), [job["status"] for job in self.jobs.values()]
        more = str(place + 1) if place + 1 < len(jobs) else None
        return {"jobs": jobs[place : place + 1], "next": more}

    def _accept(self, job):
        if job["shots"] > 10_000:
            return 400, {"statusCode": 400, "message": "Too many shots"}
        job_id, circuits = f"job-{len(self.received)}", job["input"]["circuits"]
        self.received.append(job)
        status = {
            "id": job_id,
            "status": "failed" if self.failures else "completed",
            "failure": {"code": "QuantumComputerError", "error": "The ions were lost"},
            "metadata": job["metadata"],
            "stats": {"qubits": job["input"]["qubits"], "circuits": len(circuits)},
            "results": {"probabilities": {"url": f"/v0.4/jobs/{job_id}/results/probabilities"}},
        }
        self.failures -= bool(self.failures)
        chances = {f"child-{n}": self._run(job, each["circuit"]) for n, each in enumerate(circuits)}
        self.jobs[job_id] = {"status": status, "probabilities": chances}
        return 200, {"id": job_id, "status": "submitted"}

    def _run(self, job, steps):
        circuit = QuantumCircuit(job["input"]["qubits"])
        for step in steps:
            qubits = [*step.get("controls", ()), *step.get("targets", [step.get("target")])]
            circuit.append(_gate(step, job["input"]["gateset"] == "native"), qubits)
        kept = (1 - self.noise) ** circuit.num_nonlocal_gates()
        chances = kept * Statevector(circuit).probabilities() + (1 - kept) / 2**circuit.num_qubits
        if job["backend"] == "simulator":
            return {str(outcome): chance for outcome, chance in enumerate(chances) if chance > 1e-9}
        counts = Counter(self._rng.choice(len(chances), job["shots"], p=chances).tolist())
        return {str(outcome): count / job["shots"] for outcome, count in counts.items()}
