"""Amazon Braket, through qiskit-braket-provider."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from itertools import zip_longest
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit
from qiskit.providers import BackendV2
from qiskit.transpiler.passes import RemoveBarriers

from quiesce.execution.providers.base import BadResultError, is_from
from quiesce.execution.providers.vendors import StaticProvider

PROVIDER = "qiskit_braket_provider"


class BraketProvider(StaticProvider):
    def __init__(self, backend: BackendV2, seed: int | None, options: Mapping[str, Any]) -> None:
        super().__init__(backend, seed, options)
        properties = backend._device.properties
        least, self.most_shots = properties.service.shotsRange
        self.least_shots = max(least, 1)
        self._remote = is_from(backend, PROVIDER, "BraketAwsBackend")
        self._sets = self._remote and properties.action.get("braket.ir.openqasm.program_set")
        self.is_hardware = self._remote and backend._device.type == "QPU"
        self.bills_circuits = self.is_hardware and not self._sets  # each is then a task
        program = properties.action.get("braket.ir.openqasm.program")
        self.options["verbatim"] = "verbatim" in (getattr(program, "supportedPragmas", None) or ())
        if self.is_hardware and not self.options["verbatim"]:
            self.rewriting = (
                f"{backend.name} takes no verbatim circuits, so its compiler may cancel gates and "
                "move qubits. Choose a device that does."
            )

    def most_circuits(self, shots: int) -> int | None:
        if not self._sets:
            return None
        return max(min(self._sets.maximumExecutables, self._sets.maximumTotalShots // shots), 1)

    def columns(self, circuit: QuantumCircuit) -> Sequence[int]:
        measured = {i.clbits[0]: i.qubits[0] for i in circuit.data if i.name == "measure"}
        qubits = [circuit.find_bit(measured[bit]).index for bit in circuit.clbits]
        return np.argsort(np.argsort(qubits)).tolist()

    def run(self, circuits: list[QuantumCircuit], shots: int) -> Any:
        if "barrier" not in self.backend.target:
            circuits = [*map(RemoveBarriers(), circuits)]
        return self.backend.run(circuits, shots=shots, **self.options)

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
                states = (task.metadata() for task in listed if self._remote)
                told = next(filter(None, (state.get("failureReason") for state in states)), "")
                raise BadResultError(told or "the backend failed a circuit")
            yield result.measurements[:, np.argsort(result.measured_qubits)].astype(bool)

    def retrieve(self, job_id: str, circuits: int) -> Any:
        """The provider's own `retrieve_job` loses the AWS session, and misreads a program set."""
        if not self._remote:
            return None
        from braket.aws import AwsQuantumTask
        from qiskit_braket_provider import BraketQuantumTask

        session = self.backend._device.aws_session
        tasks = [AwsQuantumTask(arn, aws_session=session) for arn in job_id.split(";")]
        for task in tasks:
            task.state()  # raises if the service has forgotten it
        is_set = self._sets and circuits > 1
        return BraketQuantumTask(job_id, self.backend, tasks[0] if is_set else tasks)


def refresh(backend: BackendV2) -> None:
    from qiskit_braket_provider.providers.target import aws_device_to_target

    device = backend._device
    device.refresh_metadata()
    backend._target = aws_device_to_target(device)
    if device.topology_graph:
        backend._qubit_labels = tuple(sorted(device.topology_graph.nodes))
