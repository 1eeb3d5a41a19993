"""A job with the methods and attributes of Runtime's."""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from datetime import datetime
from typing import Any

from qiskit.primitives import BasePrimitiveJob, PrimitiveResult

from quiesce.errors import ExecutionError, InputError
from quiesce.execution.providers import device_of
from quiesce.runtime.options import EstimatorOptions
from quiesce.workflow.job import Job

_POLL = 0.1  # seconds


class RuntimeJob(BasePrimitiveJob):
    """One run, which may be several of IBM's jobs. Its results' `job_ids` list them.

    Attributes:
        creation_date: When `run` was called, in local time.
        inputs: The `pubs` and the `options` of the run.
        instance: The IBM instance that pays, or None on a simulator.
        session_id: That of the `Session` or `Batch`, or None.
        tags: Those of `environment.job_tags`.
    """

    JOB_FINAL_STATES = ("DONE", "CANCELLED", "ERROR")
    ERROR = "ERROR"
    primitive_id = "estimator"

    def __init__(
        self,
        job: Job,
        mode: Any,
        pubs: Sequence[Any],
        options: EstimatorOptions,
        planned_seconds: Callable[[], float],
    ) -> None:
        super().__init__(job.job_id())
        self._job, self._backend = job, device_of(mode)
        self._planned_seconds: Callable[[], float] | None = planned_seconds
        self.creation_date = datetime.now().astimezone()
        self.inputs = {"pubs": list(pubs), "options": options.model_dump()}
        self.instance = getattr(self._backend, "_instance", None)
        self.session_id = getattr(mode, "session_id", None)
        self.tags = list(options.environment.job_tags)
        self.private = options.environment.private
        self.image = options.environment.image or ""

    def __getstate__(self) -> dict[str, Any]:
        """A copy holds the outcome, and no connection to the service."""
        return {**vars(self), "_backend": None, "_planned_seconds": None}

    def __repr__(self) -> str:
        return f"<RuntimeJob({self.job_id()!r}, {self.primitive_id!r})>"

    def result(
        self, timeout: float | None = None, decoder: None = None, poll_interval: float | None = None
    ) -> PrimitiveResult:
        """Wait for the results. A timeout, a failure or a cancellation raises Runtime's error."""
        if decoder is not None:
            raise InputError("quiesce builds the results itself, so it takes no decoder.")
        self.wait_for_final_state(timeout, poll_interval)
        try:
            return self._job.result()
        except ExecutionError as error:
            raise _runtime_error("RuntimeJobFailureError", error) from error.__cause__
        except CancelledError as error:
            raise _runtime_error("RuntimeInvalidStateError", error) from None

    def wait_for_final_state(
        self, timeout: float | None = None, poll_interval: float | None = None
    ) -> None:
        """Wait until the job has ended, in any way. A timeout leaves it running."""
        deadline = math.inf if timeout is None else time.monotonic() + timeout
        pause = 0.001  # a short run in a loop should not wait for a whole interval
        with self._job._ticket.awaited():
            while not self.in_final_state():
                if time.monotonic() >= deadline:
                    error = TimeoutError(f"The job is still running after {timeout} s. Wait again.")
                    raise _runtime_error("RuntimeJobTimeoutError", error)
                time.sleep(pause)
                pause = min(1.2 * pause, poll_interval or _POLL)

    def cancel(self) -> None:
        """Stop, and cancel the device's jobs. As in Runtime, a job that has ended raises."""
        if not self._job.cancel():
            error = InputError(f"The job cannot be cancelled, since its status is {self.status()}.")
            raise _runtime_error("RuntimeInvalidStateError", error)

    def status(self) -> str:
        """One of "QUEUED", "RUNNING", "DONE", "ERROR" and "CANCELLED"."""
        return self._job.status().name

    def done(self) -> bool:
        """Whether the job has ended with results."""
        return self.status() == "DONE"

    def running(self) -> bool:
        """Whether the job has started and not yet ended."""
        return self.status() == "RUNNING"

    def cancelled(self) -> bool:
        """Whether the job was cancelled."""
        return self.status() == "CANCELLED"

    def errored(self) -> bool:
        """Whether the job has failed."""
        return self.status() == "ERROR"

    def in_final_state(self) -> bool:
        """Whether the job has ended, in any way."""
        return self.status() in self.JOB_FINAL_STATES

    def error_message(self) -> str | None:
        """Why the job failed, or None if it has not."""
        if self.errored():
            try:
                self._job.result()
            except Exception as error:
                return str(error)
        return None

    def usage(self, partial: bool = False, resource_units: bool = False) -> float:
        """The seconds that were charged. Until the job ends this is zero, unless `partial`."""
        if resource_units:
            raise InputError("quiesce counts seconds. Ask the service for IBM's resource units.")
        return self._job.usage() if partial or self.in_final_state() else 0

    @property
    def usage_estimation(self) -> dict[str, float]:
        """The planned seconds of device time, as `quantum_seconds`."""
        seconds = self._planned_seconds() if self._planned_seconds else self.usage()
        return {"quantum_seconds": seconds}

    def metrics(self) -> dict[str, Any]:
        """The `usage` so far, under each of Runtime's names for it, and the `timestamps`."""
        names = "seconds", "quantum_seconds", "qpu_charge_time_seconds"
        usage = dict.fromkeys(names, self.usage(partial=True))
        status = "completed" if self.in_final_state() else "pending"
        timestamps = {"created": self.creation_date.isoformat()}
        return {"usage": {**usage, "status": status}, "timestamps": timestamps}

    def logs(self) -> str:
        """The run's warnings, or its error, once it has ended."""
        if not self.done():
            return self.error_message() or ""
        return "\n".join(text for pub in self.result() for text in pub.metadata["warnings"])

    def backend(self, timeout: float | None = None) -> Any:
        """The device that the job runs on."""
        return self._backend

    def properties(self, refresh: bool = False) -> Any:
        """The calibration under which IBM ran the job, or else the backend's present one."""
        if self.instance and self.done():
            return self._service_jobs()[0].properties(refresh)
        return self._backend.properties() if hasattr(self._backend, "properties") else None

    def update_tags(self, new_tags: list[str]) -> list[str]:
        """Replace the tags, on IBM's jobs too. On a real device, the run must have finished."""
        if self.instance:
            if not self.done():
                raise InputError("A run's tags can be changed once it has its result. Wait for it.")
            for job in self._service_jobs():
                ours = [tag for tag in job.tags or () if tag not in self.tags]  # to find it by
                job.update_tags([*new_tags, *ours])
        self.tags = list(new_tags)
        return self.tags

    def _service_jobs(self) -> list[Any]:
        ids = dict.fromkeys(name for pub in self.result() for name in pub.metadata["job_ids"])
        return [self._backend.service.job(name) for name in ids]


def _runtime_error(name: str, error: BaseException) -> BaseException:
    """Runtime's error of that name. A program that has not imported Runtime gets ours."""
    exceptions = sys.modules.get("qiskit_ibm_runtime.exceptions")
    return getattr(exceptions, name)(str(error)) if exceptions else error
