"""Amazon Braket, through qiskit-braket-provider."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC, datetime
from itertools import zip_longest
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit
from qiskit.providers import BackendV2
from qiskit.transpiler.passes import RemoveBarriers

from quiesce.execution.providers.base import BadResultError, is_from
from quiesce.execution.providers.receipts import Search
from quiesce.execution.providers.vendors import StaticProvider

PROVIDER = "qiskit_braket_provider"
_TAG = "quiesce"  # its key among a task's tags
_PROGRAM_SET = "braket.ir.openqasm.program_set"


class BraketProvider(StaticProvider):
    def __init__(self, backend: BackendV2, seed: int | None, options: Mapping[str, Any]) -> None:
        super().__init__(backend, seed, options)
        properties = backend._device.properties
        least, self.most_shots = properties.service.shotsRange
        self.least_shots = max(least, 1)
        self._remote = self.is_paid = is_from(backend, PROVIDER, "BraketAwsBackend")
        self._sets = self._remote and properties.action.get(_PROGRAM_SET)
        self.is_hardware = self._remote and backend._device.type == "QPU"
        self.bills_circuits = self.is_hardware and not self._sets  # each is then a task
        program = properties.action.get("braket.ir.openqasm.program")
        self.options["verbatim"] = "verbatim" in (getattr(program, "supportedPragmas", None) or ())
        if self.is_hardware and not self.options["verbatim"]:
            self.rewriting = (
                f"{backend.name} takes no verbatim circuits, so its compiler may cancel gates and "
                "move qubits. Choose a device that does."
            )

    @property
    def takes_copies(self) -> bool:
        return self.is_hardware and super().takes_copies  # its simulators are billed too

    def most_circuits(self, shots: int) -> int | None:
        """One task is made at a time, so that each is written down, and can be cancelled."""
        if not self._sets:
            return 1 if self._remote else None
        return max(min(self._sets.maximumExecutables, self._sets.maximumTotalShots // shots), 1)

    def columns(self, circuit: QuantumCircuit) -> Sequence[int]:
        measured = {i.clbits[0]: i.qubits[0] for i in circuit.data if i.name == "measure"}
        qubits = [circuit.find_bit(measured[bit]).index for bit in circuit.clbits]
        return np.argsort(np.argsort(qubits)).tolist()

    def run(self, circuits: list[QuantumCircuit], shots: int, tag: str) -> Any:
        if "barrier" not in self.backend.target:
            circuits = [*map(RemoveBarriers(), circuits)]
        options = dict(self.options)
        if self._remote:
            options["tags"] = {**(options.get("tags") or {}), _TAG: tag}
        return self.backend.run(circuits, shots=shots, **options)

    @property
    def search(self) -> Search | None:
        return self._find if self._remote else None

    def _find(self, tag: str, since: float) -> str | None:
        """The service lists tasks with their tags, but cannot select by them."""
        device, after = self.backend._device, datetime.fromtimestamp(since, UTC)
        filters = [
            {"name": "deviceArn", "operator": "EQUAL", "values": [device.arn]},
            {"name": "createdAt", "operator": "GT", "values": [f"{after:%Y-%m-%dT%H:%M:%SZ}"]},
        ]
        query: dict[str, Any] = {"filters": filters}
        while True:
            page = device.aws_session.braket_client.search_quantum_tasks(**query)
            for task in page["quantumTasks"]:
                if task.get("tags", {}).get(_TAG) == tag:
                    return task["quantumTaskArn"]
            if not page.get("nextToken"):
                return None
            query["nextToken"] = page["nextToken"]

    def outcomes(self, job: Any, shots: int, widths: Sequence[int]) -> Iterator[NDArray[np.bool_]]:
        """By ascending qubit. The provider would ignore the order that a result states."""
        tasks = job._tasks
        listed = tasks if isinstance(tasks, list) else [tasks]
        if tasks is listed:
            results = [task.result() for task in tasks]
        else:
            results = [program[0] for program in tasks.result() or ()]
        for result, width in zip_longest(results, widths):
            if np.shape(getattr(result, "measurements", ())) != (shots, width):
                states = [task.metadata() for task in listed if self._remote]
                if any(state["status"] in ("CREATED", "QUEUED", "RUNNING") for state in states):
                    raise TimeoutError("the client has stopped waiting for a task")
                told = next(filter(None, (state.get("failureReason") for state in states)), "")
                raise BadResultError(told or "the backend failed a circuit")
            yield result.measurements[:, np.argsort(result.measured_qubits)].astype(bool)

    def retrieve(self, job_id: str) -> Any:
        """The provider's own `retrieve_job` loses the AWS session, and misreads a program set."""
        if not self._remote:
            return None
        from braket.aws import AwsQuantumTask
        from qiskit_braket_provider import BraketQuantumTask

        task = AwsQuantumTask(job_id, aws_session=self.backend._device.aws_session)
        # This raises if the service has forgotten the task.
        is_set = task.metadata().get("actionMetadata", {}).get("actionType") == _PROGRAM_SET
        return BraketQuantumTask(job_id, self.backend, task if is_set else [task])


def refresh(backend: BackendV2) -> None:
    from qiskit_braket_provider.providers.target import aws_device_to_target

    device = backend._device
    device.refresh_metadata()
    backend._target = aws_device_to_target(device)
    if device.topology_graph:
        backend._qubit_labels = tuple(sorted(device.topology_graph.nodes))
