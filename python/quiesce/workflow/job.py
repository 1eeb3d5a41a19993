"""The job that `Estimator.run` returns at once."""

from __future__ import annotations

import sys
import threading
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import AbstractContextManager, contextmanager

from qiskit.primitives import BasePrimitiveJob, PrimitiveResult
from qiskit.providers import JobStatus

from quiesce.errors import panics_as_errors
from quiesce.execution.control import Control

_SIGNAL_POLL = 0.2  # seconds; a wait with no timeout ignores Ctrl-C on Windows
_TURN_POLL = 0.02  # seconds


class Ticket:
    """What a job and the store of its run know of each other."""

    _interrupted_waits = 0  # for any job of this process

    def __init__(self, control: Control, *, is_paid: bool = False) -> None:
        self.id = str(uuid.uuid4())
        self.control, self.is_paid = control, is_paid
        self.idle = threading.Event()  # the job's thread has let go of the estimator
        self.abandoned = False  # the user has stopped waiting for the job
        self._before = Ticket._interrupted_waits, _uncaught_interrupt()

    @property
    def interrupted(self) -> bool:
        """Whether Ctrl-C has stopped the program since the job began, wherever it stood."""
        waits, interrupt = self._before
        return waits != Ticket._interrupted_waits or _uncaught_interrupt() not in (None, interrupt)

    @contextmanager
    def awaited(self) -> Iterator[None]:
        """The user waits for the job, and may press Ctrl-C."""
        try:
            yield
        except KeyboardInterrupt:
            Ticket._interrupted_waits += 1
            self.abandon()
            raise

    def abandon(self) -> None:
        self.abandoned = True

    def deliver(self) -> None:
        """The user has the results."""

    def wait_until_submitted(self) -> None:
        """Or until the job has ended."""
        while not self.idle.wait(_TURN_POLL):
            if self.control.resting.is_set() and not self.control.cancelled:
                return


def _uncaught_interrupt() -> KeyboardInterrupt | None:
    """Python and notebooks both keep the last error that reached the user."""
    error = getattr(sys, "last_value", None)
    return error if isinstance(error, KeyboardInterrupt) else None


class Job(BasePrimitiveJob):
    """What `Estimator.run` returns. The run goes on in the background until you ask for `result`.

    A job starts once the estimator's previous one has ended or, on a real device, has joined the
    device's queue.
    """

    def __init__(
        self,
        work: Callable[[], PrimitiveResult],
        ticket: Ticket,
        after: Job | None,
        held: AbstractContextManager,
    ) -> None:
        super().__init__(ticket.id)
        self._ticket, self._control = ticket, ticket.control
        self._held = held  # it is left however the work ends
        self._status = JobStatus.QUEUED
        self._lock = threading.Lock()
        self._settled = threading.Event()  # the status is final
        self._outcome: PrimitiveResult | BaseException = CancelledError("The job was cancelled.")
        self._read = False
        previous = after and after._ticket
        # A daemon, so that the program can end while a device keeps us waiting.
        threading.Thread(target=self._run, args=(work, previous), daemon=True).start()

    def __getstate__(self) -> tuple:
        """A copy waits for the job to end, as Qiskit's own jobs do, and then holds its outcome."""
        self._wait()
        if self.done():
            self._ticket.deliver()
        return self.job_id(), self._status, self._outcome, self._control.bill.entry

    def __setstate__(self, state: tuple) -> None:
        job_id, self._status, self._outcome, entry = state
        super().__init__(job_id)
        self._control, self._read = Control(), False
        self._ticket = Ticket(self._control)
        self._control.bill.entry = entry
        self._lock, self._settled = threading.Lock(), threading.Event()
        self._settled.set()

    def _run(self, work: Callable[[], PrimitiveResult], previous: Ticket | None) -> None:
        try:
            with self._held, panics_as_errors():
                if previous and previous.is_paid:
                    previous.wait_until_submitted()
                elif previous:
                    previous.idle.wait()
                with self._lock:
                    if not self._control.cancelled:
                        self._status = JobStatus.RUNNING
                outcome = work()
            self._settle(JobStatus.DONE, outcome)
        except BaseException as error:
            self._settle(JobStatus.ERROR, error)
        finally:
            self._ticket.idle.set()

    def _settle(self, status: JobStatus, outcome: PrimitiveResult | BaseException) -> None:
        with self._lock:
            if not self._control.cancelled:
                if status is JobStatus.ERROR:
                    self._ticket.abandon()
                self._status, self._outcome = status, outcome
                self._settled.set()

    def result(self, timeout: float | None = None) -> PrimitiveResult:
        """Wait for the results, and raise their warnings.

        A timeout or Ctrl-C leaves the job running. After Ctrl-C you can wait again, or run the same
        pubs again, which takes over the device's jobs.
        """
        with self._ticket.awaited():
            if timeout is not None and not self._settled.wait(timeout):
                raise TimeoutError(
                    f"The job is still running after {timeout} s. Wait again, or cancel."
                )
            self._wait()
        first_time, self._read = not self._read, True
        if isinstance(self._outcome, BaseException):
            raise self._outcome
        if first_time:
            self._ticket.deliver()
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
        self._ticket.abandon()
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
    """An estimator's jobs, which start one after another. A copy of it is empty."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self.last: Job | None = None

    def start(
        self, work: Callable[[], PrimitiveResult], ticket: Ticket, held: AbstractContextManager
    ) -> Job:
        with self._lock:
            self.last = Job(work, ticket, self.last, held)
            return self.last

    def __reduce__(self) -> tuple:
        return Queue, ()
