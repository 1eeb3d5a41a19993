"""Which journal each of an estimator's runs writes in, and what to say when one stops."""

from __future__ import annotations

import os
import uuid
from collections import deque
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from itertools import count
from typing import Any

from quiesce.checkpoints.format1 import conversion as format1
from quiesce.checkpoints.identity import Request, settings
from quiesce.checkpoints.requests import Resumption
from quiesce.checkpoints.tickets import RunTicket, no_home
from quiesce.errors import CapError, ExecutionError, RecordError
from quiesce.execution.control import Control
from quiesce.execution.jobs import is_paid
from quiesce.execution.meter import ENTRY
from quiesce.storage import home
from quiesce.storage.journal import Checkpoint, CheckpointFile, Journal, Unwritable
from quiesce.storage.locks import ThreadLock
from quiesce.workflow.connection import Connection
from quiesce.workflow.options import RunOptions
from quiesce.workflow.spending import estimated_entry

_UNFINISHED = 16  # runs kept in memory for another try


@dataclass(frozen=True, eq=False)
class StoredRun:
    """One call to `run`, with the journal that it writes in."""

    ticket: RunTicket
    journal: Journal
    number: int  # its place among the estimator's runs, which seeds it
    options: RunOptions  # those that it began with


class CheckpointStore:
    """An estimator's runs, which are all in the file at `path` if there is one.

    Otherwise each run on a real device has a file in the home folder. Of other runs, only the
    unfinished ones are kept, in memory. `sizing` is whatever decides a run's shots besides the
    options, in plain values.
    """

    def __init__(
        self,
        path: str | os.PathLike | None,
        options: RunOptions,
        connection: Connection,
        sizing: Any = None,
    ) -> None:
        self.file = None if path is None else CheckpointFile(path)
        self._asked, self._connection, self._sizing = options, connection, sizing
        self._backends = [connection.names, connection.origins]
        self._options = options  # until a checkpoint says what it began with
        self._finished: set[int] = set()
        self._begun: set[int] = set()
        self._active: set[int] = set()
        self._unfinished: deque[tuple[Request, Journal, RunOptions]] = deque(maxlen=_UNFINISHED)
        self._home_files: dict[str, CheckpointFile] = {}  # by id; each may hold unwritten entries
        self._name, self._lock = uuid.uuid4().hex, ThreadLock()
        self._resumes: bool | None = None
        self._counted = False

    def request(self, pubs: Any, precision: float | None, **options: Any) -> Request:
        """Read the pubs, for any format that the file may be in."""
        if self._resumes is None:
            self._resumes = self.file is not None and os.path.exists(self.file.path)
        return (format1.Request if self._resumes else Request)(pubs, precision, **options)

    def ticket(
        self, request: Request, control: Control, listing: home.Listing | None = None
    ) -> RunTicket:
        """For a new run, unless it repeats an unfinished one or is to resume the `listing`."""
        paid = self._connection.is_paid
        if listing:
            key = listing.key
            checkpoint = listing.journal if listing.checkpoint else None
        else:
            checkpoint = self.file.path if self.file else None
            place = str(checkpoint) if checkpoint or paid else self._name
            key = request.key(self._asked, self._backends, place, self._sizing)
        ticket = RunTicket(request, control, key, self._name, checkpoint, is_paid=paid)
        ticket.take_over(listing)
        return ticket

    def list_run(self, run: StoredRun) -> None:
        if run.ticket.is_paid and not isinstance(run.ticket.request, Resumption):
            run.ticket.list_run(self._connection.names)

    def _usage(self) -> list[dict[str, Any]]:
        """What the runs in the checkpoint have been charged, whichever release made them."""
        found = []
        for number in self.file.runs() if self.file else ():
            assert self.file is not None
            if entry := self.file.read(number, ENTRY):
                found.append(entry)
            elif trees := self.file.read(number, "records"):
                found.append(estimated_entry(number, trees))
        return found

    def job(self, run: StoredRun) -> dict[str, Any]:
        """The entry by which a later estimator knows the run."""
        return run.ticket.request.to_tree(run.options, self._asked, self._backends)

    @contextmanager
    def open(self, ticket: RunTicket) -> Iterator[StoredRun]:
        """The earlier attempt at the request if there was one, with its charges on the ticket.

        A run that raises stays unfinished.
        """
        control = ticket.control
        self._wait_for_replaced(ticket)
        if not ticket.listing:  # otherwise there may be jobs to cancel
            control.check()
        file = self.file or self._own_file(ticket)
        with file.held() if file else nullcontext():
            run = self._begin(ticket, file)
            try:
                if not self._counted:
                    control.bill.meter.count(self._usage())
                    self._counted = True
                control.bill.resume(run.journal)
                control.check()
                self._convert(run, control)
                yield run
            except BaseException as error:
                explained = self._explained(run, error)
                self._end(run, finished=False)
                if explained is error:
                    raise
                raise explained from error.__cause__
            self._end(run, finished=True)

    def _wait_for_replaced(self, ticket: RunTicket) -> None:
        while ticket.replaced:
            other = ticket.replaced.pop()
            other.idle.wait()
            if other.owner == self._name and other.key == ticket.key and other.number is not None:
                self._finished.discard(other.number)  # its results were never read

    def _own_file(self, ticket: RunTicket) -> CheckpointFile | None:
        if not ticket.is_paid:
            return None
        if ticket.id not in self._home_files:
            try:
                path = ticket.checkpoint or home.create_journal(ticket.id)
            except OSError as error:
                raise no_home(error) from None
            self._home_files[ticket.id] = CheckpointFile(path)
        return self._home_files[ticket.id]

    def _begin(self, ticket: RunTicket, file: CheckpointFile | None) -> StoredRun:
        with self._lock:
            taken = self._finished | self._active
            number = next(n for n in count(len(self._finished)) if n not in taken)
            if self.file:
                run = self._in_file(self.file, ticket)
            elif file:
                journal = Checkpoint(file, ticket.listing.number if ticket.listing else 0)
                run = StoredRun(ticket, journal, number, self._options)
            else:
                run = self._in_memory(ticket, number)
            ticket.number = run.number
            self._active.add(run.number)
        return run

    def _end(self, run: StoredRun, *, finished: bool) -> None:
        ticket = run.ticket
        with self._lock:
            self._active.remove(run.number)
            self._begun.add(run.number)
            if finished:
                self._finished.add(run.number)
                self._home_files.pop(ticket.id, None)
            elif not isinstance(run.journal, Checkpoint) and _has_jobs(run.journal):
                self._unfinished.append((ticket.request, run.journal, run.options))
        if ticket.is_paid and not finished and not run.journal.keys():  # it was refused
            self._home_files.pop(ticket.id, None)
            if ticket.listing:
                home.unlist(ticket.listing)
                ticket.listing = None
            if not ticket.checkpoint:
                home.journal_path(ticket.id).unlink(missing_ok=True)

    def _convert(self, run: StoredRun, control: Control) -> None:
        if self.file and format1.is_old(run.journal.get("job")):
            request = run.ticket.request
            assert isinstance(request, format1.Request)
            format1.convert(self.file, run.number, request, run.options, self._connection, control)
            run.journal.put("job", self.job(run))

    def _in_memory(self, ticket: RunTicket, number: int) -> StoredRun:
        for place, (request, journal, options) in enumerate(self._unfinished):
            if ticket.request.repeats(request):
                del self._unfinished[place]
                return StoredRun(ticket, journal, number, options)
        return StoredRun(ticket, Journal(), number, self._options)

    def _in_file(self, file: CheckpointFile, ticket: RunTicket) -> StoredRun:
        """Threads may ask in another order than last time, so any run not yet replayed will do."""
        request, runs, taken = ticket.request, file.runs(), self._finished | self._active
        waiting = [number for number in runs if number not in taken]
        for number in waiting:
            job = file.read(number, "job")
            if job is None:
                continue
            if format1.is_old(job) and not isinstance(request, format1.Request):
                continue  # the file has turned up since the estimator's first run
            if began := request.recognise(job, self._asked, self._backends):
                if repr(settings(began)) != repr(settings(self._options)):
                    self._options = began
                return StoredRun(ticket, Checkpoint(file, number), number, self._options)
        if not self._begun.issuperset(waiting):
            raise RecordError(
                f"The checkpoint {file.path} was made for another job: its circuits, "
                "observables, parameter values, backend, simulator or options differ. "
                "It was left untouched. Give this job another path."
            )
        number = max([*runs, *taken], default=-1) + 1
        return StoredRun(ticket, Checkpoint(file, number), number, self._options)

    def _explained(self, run: StoredRun, error: BaseException) -> BaseException:
        """The error, with the way to go on if there is one. A cancelled run's jobs are ended."""
        if isinstance(error, CancelledError) and run.ticket.control.cancelled:
            answered = self._connection.cancel_jobs(run.journal)
            if answered and "records" not in run.journal.keys():  # noqa: SIM118
                run.ticket.reach(home.Stage.CANCELLED)
        if isinstance(error, ExecutionError | Unwritable):
            return self._stopped(run, error)
        if isinstance(error, CapError) and _has_jobs(run.journal):
            return self._stopped(run, error)
        return error

    def _stopped(self, run: StoredRun, error: Exception) -> Exception:
        journal, kind, cause = run.journal, type(error), str(error)
        try:
            journal.flush()
        except Unwritable as unwritable:
            error = unwritable
        entries = [journal.get(key) for key in journal.keys() if "/job " in key]  # noqa: SIM118
        shots = sum(len(b) * b.shape[1] for entry in entries for b in entry.get("bits", ()))
        again = "run the same pubs again on this estimator"
        if kind is CapError:
            again = "more time needs another estimator. Run the same pubs"
        if isinstance(error, Unwritable) and isinstance(journal, Checkpoint):
            kind, cause = RecordError, f"Cannot write the checkpoint {journal.path}: {error}."
            if not any(is_paid(entry) or entry.get("id") for entry in entries):
                return kind(f"{cause} Nothing was run. Make room, or give another path.")
            again = f"make room on the disk and {again}"
        elif run.ticket.listing:
            more = ", max_seconds=..." * (kind is CapError)
            again = f"go on with quiesce.resume({run.ticket.id!r}, backend{more})"
            return kind(f"{cause} No finished job was lost ({shots:,} shots so far): {again}.")
        if not self.file and not isinstance(run.ticket.request, Resumption):
            journal.put("job", self.job(run))
        try:
            copy = str(journal.rescue())
            again += ", or" * (kind is not CapError) + f" on a new one with checkpoint={copy!r}"
        except OSError:
            again += ". Keep this process alive, for there is no room for a copy"
        return kind(f"{cause} No finished job was lost ({shots:,} shots so far): {again}.")


def _has_jobs(journal: Journal) -> bool:
    return any("/job " in key for key in journal.keys())  # noqa: SIM118
