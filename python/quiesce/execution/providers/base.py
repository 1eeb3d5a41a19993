"""What all ways to a device have in common."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2, StatevectorSampler
from qiskit.primitives.containers.sampler_pub import SamplerPub

from quiesce.device import Device
from quiesce.errors import InputError, NotApplicableError
from quiesce.execution.providers.receipts import Receipts, Search

_WIDEST_STATE = 30  # qubits: 16 GiB


def is_from(item: Any, package: str, *names: str) -> bool:
    """An instance check that does not pay for importing a package that the user has not."""
    module = sys.modules.get(package)
    return module is not None and isinstance(item, tuple(getattr(module, n) for n in names))


def descends_from(item: Any, *packages: str) -> bool:
    return any(kind.__module__.startswith(packages) for kind in type(item).__mro__)


class Provider:
    """A sampler, with its service's limits and a way to find its jobs again if it has one."""

    is_hardware = False  # for certain: other samplers may be simulators
    is_paid = False  # a real device or a billed service, as far as we can tell
    is_backend = False  # the backend itself takes the shots, and not a sampler in its place
    takes_limit = False  # the service can end a job after so many whole seconds
    bills_circuits = False  # each circuit has a fee or a minimum price, so each twirl has too
    least_shots = 1  # of a circuit
    most_shots: int | None = None
    job_seconds = 2 * 3600.0  # IBM ends a job after three hours, and our estimate may be low
    rewriting = ""  # if a compiler may cancel gates or move qubits: which, and how to prevent it
    staleness = ""  # a warning, while the calibration cannot be renewed

    def __init__(self, sampler: BaseSamplerV2) -> None:
        self.sampler = sampler

    @property
    def takes_copies(self) -> bool:
        """A simulator could not hold them, and a compiler might move them."""
        return self.is_paid and not self.rewriting

    def read(self, backend: Any) -> Device:
        """The gates in which circuits are to reach this provider, and their calibration."""
        return Device.read(backend)

    def admit(self, circuit: QuantumCircuit) -> float:
        """Refuse what the service would. Returns the share of a job that one row fills, if any."""
        return 0.0

    def check_variants(self, count: int) -> None:
        if self.rewriting and count > 1:
            raise NotApplicableError(
                "The method compares circuits that differ only in their noise, so they must run "
                "as written.",
                f"{self.rewriting} Or use the method 'none'.",
            )

    def cautions(self, *, readout: bool) -> list[str]:
        moved = f"Readout may have been calibrated on other qubits than ran. {self.rewriting}"
        warnings = [moved] if readout and self.rewriting else []
        if self.staleness:
            warnings.append(self.staleness)
        return warnings

    def hold(self) -> AbstractContextManager:
        """Keep the way open from now until the returned context ends."""
        return nullcontext()

    def limited(self, seconds: float) -> AbstractContextManager:
        """Have the service end the jobs submitted meanwhile after so much device time."""
        return nullcontext()

    def configure(self, job_tags: Sequence[str], rep_delay: float | None) -> None:
        """Set Runtime's options of these names on the sampler."""
        for group, name, value in (
            ("environment", "job_tags", list(job_tags)),
            ("execution", "rep_delay", rep_delay),
        ):
            if value in (None, []):
                continue
            options: Any = getattr(getattr(self.sampler, "options", None), group, None)
            if not hasattr(options, name):
                raise InputError(
                    f"{name} is an option of IBM's Sampler, and this one has none. Leave it out."
                )
            setattr(options, name, value)

    def reports_usage(self, job: Any) -> bool:
        return callable(getattr(job, "usage", None))

    def usage(self, job: Any) -> float | None:
        """The seconds that the service has charged for a job, if it says so yet."""
        try:
            seconds = float(job.usage())
        except Exception:
            return None
        return seconds if 0 < seconds < np.inf else None  # IBM says zero until it knows

    @property
    def search(self) -> Search | None:
        """The way to find a job by its tag, if the service has one."""
        return None

    def part_count(self, pubs: Sequence[SamplerPub], shots: int) -> int:
        """The number of the service's jobs that one of ours becomes."""
        return 1

    def submit(self, pubs: Sequence[SamplerPub], shots: int, receipts: Receipts) -> Any:
        """Send a job, or those of its parts for which there is no good receipt."""
        return receipts.send(0, partial(self._run_sampler, pubs, shots), self.retrieve)

    def _run_sampler(self, pubs: Sequence[SamplerPub], shots: int, tag: str) -> Any:
        return self.sampler.run(pubs, shots=shots)

    def fetch(self, ids: Sequence[Any], pubs: Sequence[SamplerPub], shots: int) -> Any:
        """The job whose parts have these ids, or None if it cannot be found again."""
        return self.retrieve(ids[0])

    def retrieve(self, job_id: str) -> Any:
        """One of the service's jobs, or None if it cannot be found again."""
        for owner in (self.sampler, getattr(self.sampler, "_service", None)):
            if callable(find := getattr(owner, "job", None)):
                return find(job_id)
        return None

    def cancel(self, job_id: str) -> None:
        if (job := self.retrieve(job_id)) is not None:
            job.cancel()

    def reason(self, error: BaseException) -> str:
        """Why a job failed. Only the type, since a client's messages can hold its credentials."""
        return str(error) if isinstance(error, BadResultError) else type(error).__name__


class BadResultError(Exception):
    """A job ended without the shots that it was asked for. The text is safe to show."""


def is_forgotten(error: BaseException) -> bool:
    """Whether a service said that it has no such job, as opposed to not answering."""
    response = getattr(error, "response", None)
    code = response.get("Error", {}).get("Code", "") if isinstance(response, dict) else ""  # AWS
    return (
        isinstance(error, KeyError)
        or 404 in (getattr(error, "status_code", None), getattr(response, "status_code", None))
        or ("NotFound" in type(error).__name__ + code and not isinstance(error, OSError))
    )


def has_failed(job: Any) -> bool:
    try:
        status = job.status()
    except Exception:
        return False
    return getattr(status, "name", status) in ("ERROR", "CANCELLED")


class StatevectorProvider(Provider):
    """Qiskit's reference sampler, which would start every row of angles from its one seed."""

    def __init__(self, sampler: StatevectorSampler, device: Any) -> None:
        super().__init__(sampler)
        if device.num_qubits > _WIDEST_STATE:
            raise InputError(
                f"StatevectorSampler would simulate all {device.num_qubits} qubits of the device, "
                "idle or not. Use Aer's SamplerV2, quiesce.Simulator or a smaller device."
            )
        self._seeds = np.random.default_rng(sampler.seed)

    def _run_sampler(self, pubs: Sequence[SamplerPub], shots: int, tag: str) -> Any:
        stream = np.random.default_rng(self._seeds.integers(2**63))
        return StatevectorSampler(seed=stream).run(pubs, shots=shots)
