"""IonQ's service, through qiskit-ionq."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from qiskit import QuantumCircuit
from qiskit.providers import BackendV2

from quiesce.execution.providers.vendors import StaticProvider


class IonQProvider(StaticProvider):
    def __init__(self, backend: BackendV2, seed: int | None, options: Mapping[str, Any]) -> None:
        from qiskit_ionq import ErrorMitigation

        super().__init__(backend, seed, options)
        self.options["sampler_seed"] = None  # it would give every circuit the same draws
        if not backend._simulator:
            self.is_hardware, self.most_shots = True, backend._max_shots
        chosen = {**vars(backend.options), **options}
        in_settings = (chosen["job_settings"] or {}).get("error_mitigation", {}).get("debiasing")
        if not self.native:
            self.rewriting = (
                "IonQ's compiler may cancel the gates of its 'qis' set, and move their qubits. "
                "Use provider.get_backend(name, gateset='native')."
            )
        elif in_settings or chosen["error_mitigation"] is ErrorMitigation.DEBIASING:
            self.rewriting = "IonQ's debiasing rewrites circuits and moves qubits. Turn it off."
        else:  # the service turns it on by default
            self.options["error_mitigation"] = ErrorMitigation.NO_DEBIASING

    def run(self, circuits: list[QuantumCircuit], shots: int) -> Any:
        # Counts will do, and each circuit's list of shots would be a request of its own.
        return self.backend.run(circuits, **{**self.options, "shots": shots, "memory": False})

    def retrieve(self, job_id: str, circuits: int) -> Any:
        from qiskit_ionq.exceptions import IonQJobFailureError

        try:
            return self.backend.retrieve_job(job_id)
        except IonQJobFailureError:
            return None

    def reason(self, error: BaseException) -> str:
        told = type(error).__name__ in ("IonQJobFailureError", "IonQAPIError")
        return super().reason(error) + (f": {vars(error)['message']}" if told else "")
