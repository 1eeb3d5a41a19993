"""The job that `Estimator.run` returns at once."""

from __future__ import annotations

import threading
import uuid
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextlib import AbstractContextManager

from qiskit.primitives import BasePrimitiveJob, PrimitiveResult
from qiskit.providers import JobStatus

from quiesce.errors import panics_as_errors
from quiesce.execution.orders import Control

_SIGNAL_POLL = 0.2  # seconds; a wait with no timeout ignores Ctrl-C on Windows


class Job(BasePrimitiveJob):
    """What `Estimator.run` returns. The run goes on in the background until you ask for `result`.

    A job starts once the estimator's previous one has ended.
    """

    def __init__(
        self,
        work: Callable[[], PrimitiveResult],
        control: Control,
        after: Job | None,
        held: AbstractContextManager,
    ) -> None:
        super().__init__(str(uuid.uuid4()))
        self._control, self._held = control, held  # `held` is left however the work ends
        self._status = JobStatus.QUEUED
        self._lock = threading.Lock()
        self._settled = threading.Event()  # the status is final
        self._idle = threading.Event()  # and the thread has let go of the estimator
        self._outcome: PrimitiveResult | BaseException = CancelledError("The job was cancelled.")
        self._warned = False
        turn = after and after._idle
        # A daemon, so that Ctrl-C ends the program even while a device keeps us waiting.
        threading.Thread(target=self._run, args=(work, turn), daemon=True).start()

    def __getstate__(self) -> tuple:
        """A copy waits for the job to end, as Qiskit's own jobs do, and then holds its outcome."""
        self._wait()
        return self.job_id(), self._status, self._outcome, self._control.bill.entry

    def __setstate__(self, state: tuple) -> None:
        job_id, self._status, self._outcome, entry = state
        super().__init__(job_id)
        self._control, self._warned = Control(), False
        self._control.bill.entry = entry
        self._lock, self._settled = threading.Lock(), threading.Event()
        self._settled.set()

    def _run(self, work: Callable[[], PrimitiveResult], turn: threading.Event | None) -> None:
        try:
            with self._held, panics_as_errors():
                if turn:
                    turn.wait()
                with self._lock:
                    self._control.check()
                    self._status = JobStatus.RUNNING
                outcome = work()
            self._settle(JobStatus.DONE, outcome)
        except BaseException as error:
            self._settle(JobStatus.ERROR, error)
        finally:
            self._idle.set()

    def _settle(self, status: JobStatus, outcome: PrimitiveResult | BaseException) -> None:
        with self._lock:
            if not self._control.cancelled:
                self._status, self._outcome = status, outcome
                self._settled.set()

    def result(self, timeout: float | None = None) -> PrimitiveResult:
        """Wait for the results, and raise their warnings. A timeout leaves the job running."""
        if timeout is not None and not self._settled.wait(timeout):
            raise TimeoutError(
                f"The job is still running after {timeout} s. Wait again, or cancel."
            )
        self._wait()
        if isinstance(self._outcome, BaseException):
            raise self._outcome
        if not self._warned:
            self._warned = True
            for result in self._outcome:
                result._warn(stacklevel=2)
        return self._outcome

    def _wait(self) -> None:
        while not self._settled.wait(_SIGNAL_POLL):
            pass

    def cancel(self) -> bool:
        """Stop, and cancel the device's jobs. False if the job had already ended."""
        with self._lock:
            if self._settled.is_set():
                return False
            self._control.cancelled, self._status = True, JobStatus.CANCELLED
        self._control.cancel()
        self._settled.set()
        return True

    def usage(self) -> float:
        """The seconds of device time so far: the service's figure if it has one, or else ours."""
        self._control.bill.meter.refresh()
        return self._control.bill.seconds

    def status(self) -> JobStatus:
        """QUEUED, RUNNING, DONE, ERROR or CANCELLED."""
        return self._status

    def done(self) -> bool:
        """Whether the job has ended with results."""
        return self._status is JobStatus.DONE

    def running(self) -> bool:
        """Whether the job has started and not yet ended."""
        return self._status is JobStatus.RUNNING

    def cancelled(self) -> bool:
        """Whether the job was cancelled."""
        return self._status is JobStatus.CANCELLED

    def in_final_state(self) -> bool:
        """Whether the job has ended, in any way."""
        return self._status in (JobStatus.DONE, JobStatus.ERROR, JobStatus.CANCELLED)


class Queue:
    """An estimator's jobs, which run one after another. A copy of it is empty."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self.last: Job | None = None

    def start(
        self, work: Callable[[], PrimitiveResult], control: Control, held: AbstractContextManager
    ) -> Job:
        with self._lock:
            self.last = Job(work, control, self.last, held)
            return self.last

    def __reduce__(self) -> tuple:
        return Queue, ()
