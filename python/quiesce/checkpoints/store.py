"""Which journal each of an estimator's runs writes in, and what to say when one stops."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

from quiesce.checkpoints.format1 import conversion as format1
from quiesce.checkpoints.identity import Request, settings
from quiesce.errors import CapError, ExecutionError, RecordError
from quiesce.execution.meter import ENTRY
from quiesce.execution.orders import Control
from quiesce.storage.journal import Checkpoint, CheckpointFile, Journal, Unwritable
from quiesce.workflow.connection import Connection
from quiesce.workflow.options import RunOptions
from quiesce.workflow.spending import estimated_entry

_UNFINISHED = 16  # runs kept in memory for another try


@dataclass(frozen=True, eq=False)
class StoredRun:
    """One call to `run`, with the journal that it writes in."""

    request: Request
    journal: Journal
    number: int  # its place among the estimator's runs, which seeds it
    options: RunOptions  # those that it began with


class CheckpointStore:
    """An estimator's runs: all of them in the file at `path`, or the unfinished ones in memory."""

    def __init__(
        self, path: str | os.PathLike | None, options: RunOptions, connection: Connection
    ) -> None:
        self.file = None if path is None else CheckpointFile(path)
        self._asked, self._connection = options, connection
        self._backends = [connection.names, connection.origins]
        self._options = options  # until a checkpoint says what it began with
        self._finished: set[int] = set()
        self._begun: set[int] = set()
        self._unfinished: deque[StoredRun] = deque(maxlen=_UNFINISHED)
        self._resumes: bool | None = None
        self._counted = False

    def request(self, pubs: Any, precision: float | None) -> Request:
        """Read the pubs, for any format that the file may be in."""
        if self._resumes is None:
            self._resumes = self.file is not None and os.path.exists(self.file.path)
        return (format1.Request if self._resumes else Request)(pubs, precision)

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
        return run.request.to_tree(run.options, self._asked, self._backends)

    @contextmanager
    def open(self, request: Request, control: Control) -> Iterator[StoredRun]:
        """The earlier attempt at the request if there was one, with its charges on `control`.

        A run that raises stays unfinished.
        """
        with self.file.held() if self.file else nullcontext():
            run = self._in_file(self.file, request) if self.file else self._in_memory(request)
            try:
                if not self._counted:
                    control.bill.meter.count(self._usage())
                    self._counted = True
                control.bill.resume(run.journal)
                self._convert(run, control)
                yield run
            except (ExecutionError, Unwritable) as error:
                raise self._stopped(run, error) from error.__cause__
            except CapError as error:
                raise self._stopped(run, error) if _has_jobs(run.journal) else error from None
            finally:
                self._begun.add(run.number)
                self._unfinished.extend([run] * (not self.file and _has_jobs(run.journal)))
            self._finished.add(run.number)
            if run in self._unfinished:
                self._unfinished.remove(run)

    def _convert(self, run: StoredRun, control: Control) -> None:
        if self.file and format1.is_old(run.journal.get("job")):
            assert isinstance(run.request, format1.Request)
            format1.convert(
                self.file, run.number, run.request, run.options, self._connection, control
            )
            run.journal.put("job", self.job(run))

    def _in_memory(self, request: Request) -> StoredRun:
        for run in self._unfinished:
            if request.repeats(run.request):
                self._unfinished.remove(run)
                return StoredRun(request, run.journal, len(self._finished), run.options)
        return StoredRun(request, Journal(), len(self._finished), self._options)

    def _in_file(self, file: CheckpointFile, request: Request) -> StoredRun:
        """Threads may ask in another order than last time, so any run not yet replayed will do."""
        runs = file.runs()
        waiting = [number for number in runs if number not in self._finished]
        for number in waiting:
            job = file.read(number, "job")
            if job is None:
                continue
            if format1.is_old(job) and not isinstance(request, format1.Request):
                continue  # the file has turned up since the estimator's first run
            if began := request.recognise(job, self._asked, self._backends):
                if repr(settings(began)) != repr(settings(self._options)):
                    self._options = began
                return StoredRun(request, Checkpoint(file, number), number, self._options)
        if not self._begun.issuperset(waiting):
            raise RecordError(
                f"The checkpoint {file.path} was made for another job: its circuits, "
                "observables, parameter values, backend, simulator or options differ. "
                "It was left untouched. Give this job another path."
            )
        number = max([*runs, *self._finished], default=-1) + 1
        return StoredRun(request, Checkpoint(file, number), number, self._options)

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
        if isinstance(error, Unwritable) and self.file:
            kind, cause = RecordError, f"Cannot write the checkpoint {self.file.path}: {error}."
            if not entries:
                return kind(f"{cause} Nothing was run. Make room, or give another path.")
            again = f"make room on the disk and {again}"
        if not self.file:
            journal.put("job", self.job(run))
        try:
            copy = str(journal.rescue())
            again += ", or" * (kind is not CapError) + f" on a new one with checkpoint={copy!r}"
        except OSError:
            again += ". Keep this process alive, for there is no room for a copy"
        return kind(f"{cause} No finished job was lost ({shots:,} shots so far): {again}.")


def _has_jobs(journal: Journal) -> bool:
    return any("/job " in key for key in journal.keys())  # noqa: SIM118
