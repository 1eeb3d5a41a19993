"""A program that ends after `run` leaves its jobs in the device's queue.

Jobs run on daemon threads, which die with the program. So its end is put off until every run on
a real device has nothing left to do but wait.
"""

from __future__ import annotations

import concurrent.futures.thread  # noqa: F401 (see the last lines)
import logging
import os
import threading
from contextlib import suppress

from quiesce.workflow.job import Job

_LOG = logging.getLogger("quiesce")
_UNREAD: list[Job] = []
_LOCK = threading.Lock()


def submit_before_exit(job: Job) -> None:
    with _LOCK:
        _UNREAD[:] = [each for each in _UNREAD if not _needs_no_word(each)]
        _UNREAD.append(job)


def unread_job(job_id: str) -> Job | None:
    """The job of this process that has this id and is still at work, if there is one."""
    with _LOCK:
        for job in _UNREAD:
            if job.job_id() == job_id and not (job._ticket.abandoned or job.in_final_state()):
                return job
    return None


def _needs_no_word(job: Job) -> bool:
    return job._ticket.idle.is_set() and _is_settled(job)


def _is_settled(job: Job) -> bool:
    """Whether the user has seen how it ended, has cancelled it, or has run it again."""
    return job._read or job._control.stopped


def _leave() -> None:
    for job in list(_UNREAD):
        # After Ctrl-C nothing more is sent, but a cancellation still has to reach the device.
        if job.cancelled() or not (job._ticket.interrupted or job._ticket.abandoned):
            job._ticket.wait_until_submitted()
        if _is_settled(job):
            continue
        if job.in_final_state() and not job.done():
            _LOG.warning("The run %s has stopped. %s", job.job_id(), job._outcome)
        elif job.done() or job._control.resting.is_set():
            _LOG.warning("To get the results later: quiesce.resume(%r, backend)", job.job_id())


if hasattr(os, "register_at_fork"):  # the threads of these jobs stay with the parent
    os.register_at_fork(after_in_child=_UNREAD.clear)

# `atexit` would come too late: by then Python starts no threads and has closed its thread pools,
# which vendors' clients use. These hooks run latest first, so ours precedes that of the pools.
with suppress(RuntimeError):  # the main thread has ended already
    threading._register_atexit(_leave)  # type: ignore[attr-defined]
