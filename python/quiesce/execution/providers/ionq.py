"""IonQ's service, through qiskit-ionq."""

from __future__ import annotations

import copy
import inspect
from collections import Counter
from collections.abc import Mapping, Sequence
from datetime import datetime
from functools import partial
from typing import Any

from qiskit import QuantumCircuit
from qiskit.providers import BackendV2

from quiesce.errors import LimitError
from quiesce.execution.providers.receipts import Search
from quiesce.execution.providers.vendors import StaticProvider

# IonQ's limits on one job.
MOST_CIRCUITS = 5000
MOST_GATES = 150_000
MOST_BYTES = 10_000_000
# The most that a request spends on each gate, and on each circuit's name and header.
_GATE_BYTES, _CIRCUIT_BYTES = 96, 400
_GATES_FOR_AN_MS = 5  # with the pulses that turn it into ZZ
_LEAST_DEBIASED_SHOTS = 500
_TAG = "quiesce_tag"  # its key in a job's metadata
_PAGE = 100  # jobs


class IonQProvider(StaticProvider):
    def __init__(self, backend: BackendV2, seed: int | None, options: Mapping[str, Any]) -> None:
        super().__init__(backend, seed, options)
        self.options["sampler_seed"] = None  # it would give every circuit the same draws
        if not backend._simulator:
            self.is_hardware = self.is_paid = self.bills_circuits = True
            self.most_shots = backend._max_shots
        chosen = {**vars(backend.options), **options}
        mitigation = _own_mitigation(chosen)
        # Unless told otherwise, the service debiases from 500 shots on, at a higher minimum price.
        mitigation.setdefault("debiasing", False)
        settings = chosen.get("job_settings") or {}
        self.options["job_settings"] = {**settings, "error_mitigation": mitigation}
        if mitigation["debiasing"] and self.is_hardware:
            self.least_shots = _LEAST_DEBIASED_SHOTS
        if not self.native:
            self.rewriting = (
                "IonQ's compiler may cancel the gates of its 'qis' set, and move their qubits. "
                "Use provider.get_backend(name, gateset='native')."
            )
        elif mitigation["debiasing"]:
            self.rewriting = "IonQ's debiasing rewrites circuits and moves qubits. Turn it off."
        elif mitigation.get("symmetry_verification"):
            self.rewriting = "IonQ's symmetry verification discards noisy shots. Turn it off."

    def most_circuits(self, shots: int) -> int:
        return MOST_CIRCUITS

    def load(self, circuit: QuantumCircuit) -> float:
        gates = self._gates_sent(circuit)
        if gates > MOST_GATES:
            raise LimitError(
                f"A circuit has {gates:,} gates, and IonQ takes {MOST_GATES:,} in a job. "
                "Shorten it, or use a method that adds no gates."
            )
        size = _CIRCUIT_BYTES + _GATE_BYTES * gates
        return min(max(gates / MOST_GATES, size / MOST_BYTES), 1.0)

    def _gates_sent(self, circuit: QuantumCircuit) -> int:
        counts = Counter(circuit.count_ops())
        del counts["measure"], counts["barrier"]
        if self.native:
            del counts["rz"]  # it only shifts the phases of later pulses
            if "zz" not in self.backend.target:
                counts["cz"] *= _GATES_FOR_AN_MS
                counts["rzz"] *= _GATES_FOR_AN_MS
        return counts.total()

    def run(self, circuits: list[QuantumCircuit], shots: int, tag: str) -> Any:
        metadata = self.options.get("extra_metadata", self.backend.options.get("extra_metadata"))
        own = {
            "shots": shots,
            "memory": False,  # counts will do, and each list of shots would be a request of its own
            "extra_metadata": {**(metadata or {}), _TAG: tag},
        }
        return self._sending_once().run(circuits, **{**self.options, **own})

    def _sending_once(self) -> BackendV2:
        """The client repeats a job after a gateway's error, though the service may have it."""
        backend, client = copy.copy(self.backend), copy.copy(self.backend.client)
        client.submit_job = partial(inspect.unwrap(type(client).submit_job), client)
        backend._client = client
        return backend

    @property
    def search(self) -> Search:
        return self._find

    def _find(self, tag: str, since: float) -> str | None:
        """The service lists jobs in pages, and cannot select them by their metadata."""
        from qiskit_ionq.exceptions import IonQAPIError

        client, query = self.backend.client, {"limit": _PAGE}
        while True:
            response = client.get_with_retry(client.make_path("jobs"), query, client.api_headers)
            IonQAPIError.raise_for_status(response)
            page = response.json()
            for job in page["jobs"]:
                if (job.get("metadata") or {}).get(_TAG) == tag and not job.get("parent_job_id"):
                    return job["id"]
            if not page.get("next") or _only_older_follow(page["jobs"], since):
                return None
            query["next"] = page["next"]

    def retrieve(self, job_id: str) -> Any:
        from qiskit_ionq.exceptions import IonQJobFailureError

        try:
            return self.backend.retrieve_job(job_id)
        except IonQJobFailureError:
            return None

    def reason(self, error: BaseException) -> str:
        told = type(error).__name__ in ("IonQJobFailureError", "IonQAPIError")
        return super().reason(error) + (f": {vars(error)['message']}" if told else "")


def _only_older_follow(jobs: Sequence[Mapping[str, Any]], since: float) -> bool:
    """Whether a page runs from newer jobs to older ones, and has passed the Unix time `since`."""
    stamps = filter(None, (job.get("submitted_at") for job in jobs))
    times = [datetime.fromisoformat(stamp).timestamp() for stamp in stamps]
    return bool(times) and times[-1] < min(times[0], since)


def _own_mitigation(options: Mapping[str, Any]) -> dict[str, Any]:
    """The mitigation that the user has asked IonQ for, in any of the ways that its client has."""
    settings = options.get("job_settings") or {}
    mitigation = dict(settings.get("error_mitigation") or {})
    if "debias" in mitigation:  # its name in the older API
        mitigation["debiasing"] = mitigation.pop("debias")
    mitigation.update(getattr(options.get("error_mitigation"), "value", {}))
    for name in ("debiasing", "symmetry_verification"):  # options of their own in newer clients
        if options.get(name) is not None:
            mitigation[name] = bool(options[name])
    return mitigation
