"""Which journal each of an estimator's runs writes in, and what to say when one stops."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

from quiesce.errors import CapError, ExecutionError, RecordError
from quiesce.execution.meter import ENTRY
from quiesce.storage.journal import Checkpoint, CheckpointFile, Journal, Unwritable
from quiesce.workflow.identity import Recipe, Request
from quiesce.workflow.spending import estimated_entry

_UNFINISHED = 16  # runs kept in memory for another try


@dataclass(frozen=True, eq=False)
class Page:
    """One run's place in the ledger."""

    request: Request
    journal: Journal
    number: int  # seeds the run
    recipe: Recipe


class Ledger:
    """`chosen` names the settings of `recipe` that are not defaults."""

    def __init__(
        self, path: str | os.PathLike | None, recipe: Recipe, chosen: list[str], backends: list
    ) -> None:
        self.file = None if path is None else CheckpointFile(path)
        self._asked, self._chosen, self._backends = recipe, chosen, backends
        self._recipe = recipe  # until a checkpoint says what it began with
        self._finished: set[int] = set()
        self._begun: set[int] = set()
        self._unfinished: deque[Page] = deque(maxlen=_UNFINISHED)
        self._resumes: bool | None = None

    def request(self, pubs: Any, precision: float | None) -> Request:
        if self._resumes is None:
            self._resumes = self.file is not None and os.path.exists(self.file.path)
        return Request(pubs, precision, may_resume=self._resumes)

    def usage(self) -> list[dict[str, Any]]:
        """What the runs in the checkpoint have been charged, whichever release made them."""
        found = []
        for number in self.file.runs() if self.file else ():
            assert self.file is not None
            if entry := self.file.read(number, ENTRY):
                found.append(entry)
            elif trees := self.file.read(number, "records"):
                found.append(estimated_entry(number, trees))
        return found

    def job(self, page: Page) -> dict[str, Any]:
        """The entry by which a later estimator knows the run."""
        return page.request.to_tree(page.recipe, self._chosen, self._backends)

    @contextmanager
    def open(self, request: Request) -> Iterator[Page]:
        """An earlier attempt's page if there was one. A run that raises stays unfinished."""
        with self.file.held() if self.file else nullcontext():
            page = self._in_file(self.file, request) if self.file else self._in_memory(request)
            try:
                yield page
            except (ExecutionError, Unwritable) as error:
                raise self._stopped(page, error) from error.__cause__
            except CapError as error:
                raise self._stopped(page, error) if _has_jobs(page.journal) else error from None
            finally:
                self._begun.add(page.number)
                self._unfinished.extend([page] * (not self.file and _has_jobs(page.journal)))
            self._finished.add(page.number)
            if page in self._unfinished:
                self._unfinished.remove(page)

    def _in_memory(self, request: Request) -> Page:
        for page in self._unfinished:
            if request.repeats(page.request):
                self._unfinished.remove(page)
                return Page(request, page.journal, len(self._finished), page.recipe)
        return Page(request, Journal(), len(self._finished), self._recipe)

    def _in_file(self, file: CheckpointFile, request: Request) -> Page:
        """Threads may ask in another order than last time, so any run not yet replayed will do."""
        runs = file.runs()
        waiting = [number for number in runs if number not in self._finished]
        for number in waiting:
            if (job := file.read(number, "job")) is None:
                continue
            if began := request.recognise(job, self._asked, self._chosen, self._backends):
                if repr(began.settings) != repr(self._recipe.settings):
                    self._recipe = began
                return Page(request, Checkpoint(file, number), number, self._recipe)
        if not self._begun.issuperset(waiting):
            raise RecordError(
                f"The checkpoint {file.path} was made for another job: its circuits, "
                "observables, parameter values, backend, simulator or options differ. "
                "It was left untouched. Give this job another path."
            )
        number = max([*runs, *self._finished], default=-1) + 1
        return Page(request, Checkpoint(file, number), number, self._recipe)

    def _stopped(self, page: Page, error: Exception) -> Exception:
        journal, kind, cause = page.journal, type(error), str(error)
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
            journal.put("job", self.job(page))
        try:
            copy = str(journal.rescue())
            again += ", or" * (kind is not CapError) + f" on a new one with checkpoint={copy!r}"
        except OSError:
            again += ". Keep this process alive, for there is no room for a copy"
        return kind(f"{cause} No finished job was lost ({shots:,} shots so far): {again}.")


def _has_jobs(journal: Journal) -> bool:
    return any("/job " in key for key in journal.keys())  # noqa: SIM118
