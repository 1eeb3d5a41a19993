"""The ways in which services charge for work."""

from __future__ import annotations

import time
from collections.abc import Hashable
from dataclasses import dataclass

JOB_OVERHEAD = 3.0  # seconds that IBM charges for loading a job
# An allowance for what a session bills between jobs: fetching, fitting, building and sending.
SESSION_TURNAROUND = 5.0
_IDLE_TIMEOUT = 60.0  # seconds without a job, after which IBM suspends a session and its bill
_LIMIT_MARGIN = 1.25  # an estimate that is 20% too low must still fit


@dataclass(frozen=True)
class Billing:
    """What the services of one estimator do with the time that its jobs take."""

    is_paid: bool = False  # a real device takes the shots
    ends_jobs: bool = False  # a job that reaches the cap is ended, and its shots are lost
    by_wall_clock: bool = False  # as in a dedicated session

    @property
    def margin(self) -> float:
        """Work is submitted only if this many times its estimate fits under the cap."""
        return _LIMIT_MARGIN if self.ends_jobs else 1.0

    @property
    def planned_job_seconds(self) -> float:
        """What a plan counts for each job, besides its shots."""
        if self.by_wall_clock:
            return JOB_OVERHEAD + SESSION_TURNAROUND
        return JOB_OVERHEAD


class SessionClock:
    """The seconds that a session holds the device, beyond those of its jobs.

    The wait in the queue is free, so the clock starts when the first job ends. After a minute
    without a job the session gives the device up, and its next job queues again.
    """

    def __init__(self) -> None:
        self._counted_until: float | None = None  # None while the session waits in the queue
        self._in_flight: set[Hashable] = set()

    @property
    def idle_seconds(self) -> float:
        """Those since the last job ended, which the next job will be charged."""
        if self._counted_until is None or self._in_flight:
            return 0.0
        return self._uncounted_seconds(self._counted_until)

    def start(self, job: Hashable) -> float:
        """Note that a job is being sent. Returns the idle seconds before it."""
        idle = self.idle_seconds
        if idle:
            self._counted_until = time.time() if idle < _IDLE_TIMEOUT else None
        self._in_flight.add(job)
        return idle

    def end(self, job: Hashable, job_seconds: float) -> float:
        """Note that a job has ended. Returns the seconds that it took besides its own."""
        self.forget(job)
        if self._counted_until is None:
            self._counted_until = time.time()
            return 0.0
        expected_end = self._counted_until + job_seconds
        extra = self._uncounted_seconds(expected_end)
        # Jobs that are collected together ran one after another.
        self._counted_until = max(time.time(), expected_end) if self._in_flight else time.time()
        return extra

    def forget(self, job: Hashable) -> None:
        self._in_flight.discard(job)

    @staticmethod
    def _uncounted_seconds(since: float) -> float:
        return min(max(time.time() - since, 0.0), _IDLE_TIMEOUT)
