"""Submitting a round's jobs and collecting them, so that no finished job is ever lost."""

from __future__ import annotations

import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qiskit.primitives.containers.sampler_pub import SamplerPub

from quiesce.errors import CapError, ExecutionError, QuiesceError
from quiesce.execution.control import Control
from quiesce.execution.providers import Provider, has_failed, is_forgotten
from quiesce.execution.providers.receipts import Receipts, is_refusal, patiently
from quiesce.storage.journal import Journal

_POLL = 1.0  # seconds
# The jobs that are polled at once. A local sampler gets no more: it keeps their angles.
_WATCHED = 8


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
    builders: Mapping[int, Callable[[], Submission]],
    journal: Journal,
    key: str,
    control: Control,
) -> list[JobOutcome]:
    """Run those of a device's jobs, by number, that `journal` does not hold yet under `key`."""
    return _Round(provider, builders, journal, key, control).run()


def cancel_jobs(provider: Provider, journal: Journal, device: int) -> bool:
    """Cancel the jobs that a device may still have, whichever process sent them.

    False if the service left a request unanswered. It may refuse to cancel a job that has ended.
    """
    keys, errors = journal.keys(), []
    for own in (each for each in keys if f"/device {device}/job " in each):
        entry = journal.get(own)
        if not entry.get("open"):
            continue
        prefix = _receipts_key(own, entry)
        parts = sum(each.startswith(f"{prefix} ") for each in keys)
        try:
            ids = Receipts(journal, prefix, Control(), provider.search).ids(parts)
        except Exception as error:
            errors.append(error)
            continue
        for job_id in filter(None, ids):
            try:
                provider.cancel(job_id)
            except Exception as error:
                errors.append(error)
    return all(is_refusal(error) or is_forgotten(error) for error in errors)


def _receipts_key(job_key: str, entry: Mapping[str, Any]) -> str:
    return f"{job_key.replace('/job ', '/receipts ')}/draw {entry.get('draw', 0)}/part"


def is_paid(entry: Mapping[str, Any] | None) -> bool:
    """Whether a job's entry has shots, or the device may yet have them."""
    return entry is not None and ("bits" in entry or bool(entry.get("open")))


class _Round:
    """A job's journal entry gains, in turn, its flips, its id and its bits."""

    def __init__(
        self,
        provider: Provider,
        builders: Mapping[int, Callable[[], Submission]],
        journal: Journal,
        key: str,
        control: Control,
    ) -> None:
        self.provider, self.journal, self.key, self.control = provider, journal, key, control
        self.keys = [f"{key}/job {number}" for number in builders]
        self.builders = list(builders.values())
        self.entries = [journal.get(key) or {"warnings": []} for key in self.keys]
        self.held: tuple[int, Submission] | None = None  # built, and waiting for room under the cap
        self.lost: set[int] = set()  # fetched to no avail
        self.failed_before: set[int] = set()  # they had failed when they were fetched
        self.live: dict[int, Any] = {}
        self.watched = threading.Semaphore(_WATCHED)
        self.ended: SimpleQueue[tuple[int, Any]] = SimpleQueue()
        self.failures: dict[int, BaseException] = {}

    def run(self) -> list[JobOutcome]:
        waiting = [number for number, entry in enumerate(self.entries) if "bits" not in entry]
        with self.control.on_stop(self.stop), ExitStack() as stack:
            stack.callback(self.release)
            stack.callback(self.stop)  # a job may have been on its way in
            while self.live or (waiting and not self.failures):
                self.control.check()
                self.report()
                has_room = self.provider.is_paid or len(self.live) < _WATCHED
                if not self.ended.empty():
                    self.collect(*self.ended.get(), waiting)
                elif self.failures or not (waiting and has_room):
                    self.control.sent(self.key, waiting=True)
                    self.collect(*self.ended.get(), waiting)
                elif self.start(waiting[0]):
                    waiting.pop(0)
                else:  # near the cap, a job in flight must end first
                    self.control.sent(self.key, waiting=True)
                    with suppress(Empty):
                        self.collect(*self.ended.get(timeout=_POLL), waiting)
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

    def receipts(self, number: int) -> Receipts:
        entry = self.entries[number]
        key = _receipts_key(self.keys[number], entry)
        return Receipts(self.journal, key, self.control, self.provider.search, entry.get("id"))

    def start(self, number: int) -> bool:
        """False if the job has to wait."""
        if self.held is None or self.held[0] != number:
            self.held = number, self.builders[number]()
        submission, receipts = self.held[1], self.receipts(number)
        try:
            job = self.fetch(number, submission, receipts)
            fetched = job is not None
            # A job that fails while we wait may have been cancelled at the service, by the user.
            seen_to_fail = not self.entries[number].get("open")
            if fetched and (seen_to_fail or has_failed(job)):
                self.failed_before.add(number)
            if not fetched:
                job = self.submit(number, submission, in_doubt=receipts.in_doubt)
        except CancelledError:
            raise
        except Exception as error:
            if isinstance(error, QuiesceError) and not isinstance(error, CapError):
                raise
            self.failures[number] = error
            return True
        if job is None:
            return False
        self.live[number], self.held = job, None
        shape = (submission.shots, submission.register, fetched)
        threading.Thread(target=self.wait, args=(number, job, *shape), daemon=True).start()
        return True

    def fetch(self, number: int, submission: Submission, receipts: Receipts) -> Any:
        """The job of an earlier attempt, if the service has all of it."""
        entry = self.entries[number]
        if number in self.lost or "flips" not in entry:
            return None
        ids = receipts.ids(self.provider.part_count(submission.pubs, submission.shots))
        if None in ids:
            return None
        ask = partial(self.provider.fetch, ids, submission.pubs, submission.shots)
        try:
            job = patiently(ask, self.control, lambda e: is_forgotten(e) or is_refusal(e))
        except Exception as error:
            if is_forgotten(error):
                return None
            raise
        if job is not None and not entry.get("id"):  # the run stopped before it had noted this
            self.control.bill.owe(entry["charge"], submission.seconds)
            self.accept(number, job)
        return job

    def submit(self, number: int, submission: Submission, *, in_doubt: bool) -> Any:
        """The job, or None if it has to wait."""
        self.journal.flush()  # while the disk is full, the jobs in flight end and none begins
        entry, bill = self.entries[number], self.control.bill
        # An entry from before receipts were kept does not tell what became of an open request.
        unfetched = in_doubt or bool(entry.get("open") and (entry.get("id") or "draw" not in entry))
        # Every attempt that reached the device is paid for. One that was cut short goes on.
        attempt = entry.get("attempts", 0) + in_doubt
        charge = f"{self.keys[number]}/attempt {attempt}"
        if charge in bill.charges:
            bill.refund(charge)
        allowed = bill.reserve(charge, submission.seconds, whole_seconds=self.provider.takes_limit)
        if allowed is None:
            return None
        warnings = list(entry["warnings"])
        if unfetched:
            which = f"Job {entry['id']}" if entry.get("id") else "A job"
            warnings.append(
                f"{which} was under way when the run stopped and could not be fetched, so it was "
                "submitted again. Cancel the first if the device still has it."
            )
        # Parts of an earlier attempt are of use only if they were flipped in the same way.
        alike = all(map(np.array_equal, entry.get("flips") or submission.flips, submission.flips))
        self.note(
            number,
            open=True,
            id=None,
            flips=submission.flips,
            draw=entry.get("draw", 0) + (not alike),
            attempts=attempt,
            charge=charge,
            warnings=warnings,
        )
        receipts = self.receipts(number)
        try:
            with self.provider.limited(allowed):
                job = self.provider.submit(submission.pubs, submission.shots, receipts)
        except Exception:
            if not receipts.accepted:
                bill.refund(charge)
            self.note(number, open=receipts.outstanding)
            raise
        self.accept(number, job)
        return job

    def accept(self, number: int, job: Any) -> None:
        attempts = self.entries[number].get("attempts", 0) + 1
        self.note(number, open=True, id=str(job.job_id()), attempts=attempts)
        self.control.on_submitted()

    def wait(self, number: int, job: Any, shots: int, register: str, fetched: bool) -> None:
        try:
            ending = self.outcome(number, job, shots, register, fetched)
        except BaseException as error:  # the round must hear of it, or it would wait for ever
            ending = _Failure(error, final=False, fetched=False, gone=False)
        self.ended.put((number, ending))

    def outcome(self, number: int, job: Any, shots: int, register: str, fetched: bool) -> Any:
        """Each pub's bits, or a `_Failure`."""

        def hopeless(error: Exception) -> bool:
            return has_failed(job) or is_forgotten(error) or is_refusal(error)

        result: Any = ()
        try:
            with self.watched:
                self.control.check()
                result = patiently(job.result, self.control, hopeless)
            results = zip(result, self.entries[number]["flips"], strict=True)
            return [_unflip(item.data[register], flip, shots) for item, flip in results]
        except Exception as error:
            gone = result is None or is_forgotten(error)
            return _Failure(error, final=has_failed(job), fetched=fetched, gone=gone)

    def collect(self, number: int, ending: Any, waiting: list[int]) -> None:
        if (job := self.live.pop(number, None)) is None:  # only a wake-up call
            return
        if (charge := self.entries[number].get("charge")) in self.control.bill.charges:
            report = partial(self.provider.usage, job) if self.provider.reports_usage(job) else None
            whole = not isinstance(ending, _Failure)
            self.control.bill.settle(charge, report() if report else None, report, whole)
        if not isinstance(ending, _Failure):
            self.note(number, bits=ending, flips=None, open=False)
        elif ending.fetched and (number in self.failed_before if ending.final else ending.gone):
            self.note(number, open=not ending.final)
            self.lost.add(number)
            waiting.append(number)
        else:
            # A job whose result merely did not arrive keeps its id, to be fetched again.
            self.note(number, open=not ending.final)
            self.failures[number] = ending.error

    def stop(self) -> None:
        if self.control.cancelled:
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
