"""Submitting a round's jobs and collecting them, so that no finished job is ever lost."""

from __future__ import annotations

import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qiskit.primitives.containers.sampler_pub import SamplerPub

from quiesce.errors import CapError, ExecutionError, QuiesceError
from quiesce.execution.orders import Control
from quiesce.execution.providers import Provider, has_failed, is_forgotten
from quiesce.storage.journal import Journal

_POLL = 1.0  # seconds
_IN_FLIGHT = 8  # a sampler holds a job's angles in memory until the job ends


@dataclass(frozen=True, eq=False)
class Submission:
    pubs: Sequence[SamplerPub]
    shots: int
    flips: Sequence[NDArray[np.bool_]]  # for each pub: (rows, bits)
    register: str
    seconds: float  # of device time, as estimated


@dataclass(frozen=True, eq=False)
class JobOutcome:
    job_id: str
    bits: Sequence[NDArray[np.uint8]]  # for each pub: (rows, shots, bytes), flips undone
    warnings: Sequence[str]


def run_jobs(
    provider: Provider,
    builders: Mapping[str, Callable[[], Submission]],
    journal: Journal,
    control: Control,
) -> list[JobOutcome]:
    """Run the jobs that `journal` does not hold yet. `builders` are by their keys in it."""
    return _Round(provider, builders, journal, control).run()


def is_paid(entry: Mapping[str, Any] | None) -> bool:
    """Whether a job's entry has shots, or the device may yet have them."""
    return entry is not None and ("bits" in entry or bool(entry.get("open")))


class _Round:
    """A job's journal entry gains, in turn, its flips, its id and its bits."""

    def __init__(
        self,
        provider: Provider,
        builders: Mapping[str, Callable[[], Submission]],
        journal: Journal,
        control: Control,
    ) -> None:
        self.provider, self.journal, self.control = provider, journal, control
        self.keys, self.builders = list(builders), list(builders.values())
        self.entries = [journal.get(key) or {"warnings": []} for key in self.keys]
        self.held: tuple[int, Submission] | None = None  # built, and waiting for room under the cap
        self.lost: set[int] = set()  # fetched to no avail
        self.live: dict[int, Any] = {}
        self.ended: SimpleQueue[tuple[int, Any]] = SimpleQueue()
        self.failures: dict[int, BaseException] = {}

    def run(self) -> list[JobOutcome]:
        waiting = [number for number, entry in enumerate(self.entries) if "bits" not in entry]
        with self.control.on_cancel(self.cancel), ExitStack() as stack:
            stack.callback(self.release)
            while self.live or (waiting and not self.failures):
                self.report()
                if (
                    waiting
                    and not self.failures
                    and len(self.live) < _IN_FLIGHT
                    and self.ended.empty()
                ):
                    if not self.start(waiting[0]):  # near the cap, a job in flight must end first
                        with suppress(Empty):
                            self.collect(*self.ended.get(timeout=_POLL), waiting)
                    else:
                        waiting.pop(0)
                else:
                    self.collect(*self.ended.get(), waiting)
                if self.control.cancelled:
                    self.cancel()  # one may have been on its way in
                    self.control.check()
        if self.failures:
            raise self.failure() from next(iter(self.failures.values()))
        self.report()
        return [JobOutcome(e["id"], e["bits"], e["warnings"]) for e in self.entries]

    def release(self) -> None:
        """A job that was left behind keeps its charge, but holds no further room."""
        for entry in self.entries:
            self.control.bill.release(entry.get("charge", ""))

    def report(self) -> None:
        done = sum("bits" in entry for entry in self.entries)
        self.control.progress("running jobs", done, len(self.entries))

    def note(self, number: int, **changes: Any) -> None:
        self.entries[number] = {**self.entries[number], **changes}
        self.journal.put(self.keys[number], self.entries[number])

    def start(self, number: int) -> bool:
        """False if the job has to wait."""
        self.control.check()
        entry = self.entries[number]
        if self.held is None or self.held[0] != number:
            self.held = number, self.builders[number]()
        submission = self.held[1]
        try:
            job = number not in self.lost and entry.get("id") and self.fetch(number, submission)
            fetched = bool(job)
            if not fetched and (job := self.submit(number, submission)) is None:
                return False
        except Exception as error:
            if isinstance(error, QuiesceError) and not isinstance(error, CapError):
                raise
            self.failures[number] = error
            return True
        self.live[number], self.held = job, None
        shape = (submission.shots, submission.register, fetched)
        threading.Thread(target=self.wait, args=(number, job, *shape), daemon=True).start()
        return True

    def fetch(self, number: int, submission: Submission) -> Any:
        try:
            return self.provider.fetch(
                self.entries[number]["id"], submission.pubs, submission.shots
            )
        except Exception as error:
            if is_forgotten(error):
                return None
            raise

    def submit(self, number: int, submission: Submission) -> Any:
        self.journal.flush()  # while the disk is full, the jobs in flight end and none begins
        entry, bill = self.entries[number], self.control.bill
        charge = f"{self.keys[number]}/{len(bill.charges)}"  # every attempt is paid for
        allowed = bill.reserve(charge, submission.seconds, whole_seconds=self.provider.takes_limit)
        if allowed is None:
            return None
        warnings = list(entry["warnings"])
        if entry.get("open"):
            which = f"Job {entry['id']}" if entry.get("id") else "A job"
            warnings.append(
                f"{which} was under way when the run stopped and could not be fetched, so it was "
                "submitted again. Cancel the first if the device still has it."
            )
        # Shots of an earlier attempt are of use only if they were flipped in the same way.
        alike = all(map(np.array_equal, entry.get("flips") or [None], submission.flips))
        earlier = entry.get("id") if alike else None
        self.note(
            number, open=True, id=None, flips=submission.flips, warnings=warnings, charge=charge
        )
        try:
            with self.provider.limited(allowed):
                job = self.provider.resubmit(earlier or "", submission.pubs, submission.shots)
        except Exception:
            bill.refund(charge)
            self.note(number, open=False, id=earlier)
            raise
        self.note(number, id=str(job.job_id()))
        return job

    def wait(self, number: int, job: Any, shots: int, register: str, fetched: bool) -> None:
        result: Any = ()
        try:
            flips = self.entries[number]["flips"]
            results = zip(result := job.result(), flips, strict=True)
            ending: Any = [_unflip(item.data[register], flip, shots) for item, flip in results]
        except BaseException as error:
            gone = result is None or is_forgotten(error)
            ending = _Failure(error, final=has_failed(job), fetched=fetched, gone=gone)
        self.ended.put((number, ending))

    def collect(self, number: int, ending: Any, waiting: list[int]) -> None:
        if (job := self.live.pop(number, None)) is None:  # only a wake-up call
            return
        if (charge := self.entries[number].get("charge")) in self.control.bill.charges:
            report = partial(self.provider.usage, job) if self.provider.reports_usage(job) else None
            whole = not isinstance(ending, _Failure)
            self.control.bill.settle(charge, report() if report else None, report, whole)
        if not isinstance(ending, _Failure):
            self.note(number, bits=ending, flips=None, open=False)
        elif ending.fetched and (ending.final or ending.gone):
            self.note(number, open=not ending.final)
            self.lost.add(number)
            waiting.append(number)
        else:
            # A job whose result merely did not arrive keeps its id, to be fetched again.
            self.note(number, open=not ending.final)
            self.failures[number] = ending.error

    def cancel(self) -> None:
        for job in list(self.live.values()):
            with suppress(Exception):  # it may have ended meanwhile
                job.cancel()
        self.ended.put((-1, None))

    def failure(self) -> QuiesceError:
        if all(isinstance(error, CapError) for error in self.failures.values()):
            return CapError(str(next(iter(self.failures.values()))))
        failed = ", ".join(
            f"{self.entries[number].get('id') or 'not accepted'} ({self.provider.reason(error)})"
            for number, error in self.failures.items()
        )
        done = sum("bits" in entry for entry in self.entries)
        return ExecutionError(
            f"{len(self.failures)} of this round's {len(self.entries)} jobs failed: {failed}. "
            f"{done} finished."
        )


@dataclass(frozen=True)
class _Failure:
    error: BaseException
    final: bool
    fetched: bool
    gone: bool  # the service has forgotten the job, or erased its result


def _unflip(bits: Any, flips: NDArray[np.bool_], shots: int) -> NDArray[np.uint8]:
    """`flips` may have a last bit that was not measured: the row's sign."""
    if bits.array.shape[:-1] != (len(flips), shots) or flips.shape[1] - bits.num_bits not in (0, 1):
        raise ValueError(
            f"expected {len(flips)} rows of {shots} shots of {flips.shape[1]} bits, "
            f"but the sampler returned {bits!r}"
        )
    # A `BitArray` has its most significant byte first.
    packed = np.packbits(flips, axis=1, bitorder="little")[:, None, :]
    spare = ((0, 0), (0, 0), (0, packed.shape[2] - bits.array.shape[2]))
    return np.pad(bits.array[..., ::-1], spare) ^ packed
