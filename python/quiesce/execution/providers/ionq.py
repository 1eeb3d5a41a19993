"""IonQ's service, through qiskit-ionq."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from typing import Any

from qiskit import QuantumCircuit
from qiskit.providers import BackendV2

from quiesce.errors import LimitError
from quiesce.execution.providers.vendors import StaticProvider

# IonQ's limits on one job.
MOST_CIRCUITS = 5000
MOST_GATES = 150_000
MOST_BYTES = 10_000_000
# The most that a request spends on each gate, and on each circuit's name and header.
_GATE_BYTES, _CIRCUIT_BYTES = 96, 400
_GATES_FOR_AN_MS = 5  # with the pulses that turn it into ZZ
_LEAST_DEBIASED_SHOTS = 500


class IonQProvider(StaticProvider):
    def __init__(self, backend: BackendV2, seed: int | None, options: Mapping[str, Any]) -> None:
        super().__init__(backend, seed, options)
        self.options["sampler_seed"] = None  # it would give every circuit the same draws
        if not backend._simulator:
            self.is_hardware = self.bills_circuits = True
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
