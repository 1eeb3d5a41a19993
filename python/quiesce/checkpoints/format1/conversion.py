"""Rewriting a run of format 1 as the entries that it would have had today."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any

from quiesce.checkpoints import identity
from quiesce.checkpoints.format1 import checks, digests
from quiesce.checkpoints.format1.delays import flag_lost_units
from quiesce.checkpoints.format1.jobs import Recall
from quiesce.execution.control import Control
from quiesce.planning.pubs import Pub
from quiesce.results.records import estimand_to_tree, plan_from_tree
from quiesce.storage.journal import Checkpoint, CheckpointFile
from quiesce.workflow.connection import Connection
from quiesce.workflow.options import RunOptions
from quiesce.workflow.rounds import PubRun, run_rounds
from quiesce.workflow.starting import SizedPub, Starter


def is_old(job: Any) -> bool:
    """Whether a run's "job" entry is of format 1, which held one digest there."""
    return isinstance(job, str)


class Request(identity.Request):
    """Pubs that are also read as format 1 did, at once: copies would not read the same."""

    def __init__(self, pubs: Any, precision: float | None, **options: Any) -> None:
        given = identity.listed(pubs)
        super().__init__(given, precision, **options)
        self._is_newer = any(options.values())  # format 1 had no budgets and no averages
        if self._is_newer:
            return
        sources = zip(self.pubs, map(identity.as_given, given), strict=True)
        self._digest, self.estimands = digests.read([(pub, *own) for pub, own in sources])

    def recognise(self, job: Any, asked: RunOptions, backends: list) -> RunOptions | None:
        if not is_old(job):
            return super().recognise(job, asked, backends)
        if self._is_newer:
            return None
        chosen = identity.departures(asked)
        saved = digests.recognise(job, self._digest, identity.settings(asked), chosen, backends)
        return None if saved is None else identity.resuming(asked, saved, chosen)


def convert(
    file: CheckpointFile,
    number: int,
    request: Request,
    options: RunOptions,
    connection: Connection,
    control: Control,
) -> None:
    """Add to a run's entries what format 1 left out. The caller then replaces the "job" entry.

    That comes last, so a conversion that is cut short is simply done again.
    """
    journal = Checkpoint(file, number)
    start = journal.get("start")
    if start is None:  # the run has finished, or has not begun
        return
    connection.use(options)
    starter = Starter(connection, options, start["seed"])
    multibackend = starter.multibackend_as_saved(start["devices"])
    pubs = [
        replace(pub, estimand=estimand)
        for pub, estimand in zip(request.pubs, request.estimands, strict=True)
    ]
    groups = []
    for pub, saved in zip(pubs, start.get("plans") or [()] * len(pubs), strict=True):
        if saved:
            _complete(saved, pub, starter.planner.problem(pub, multibackend.device, None))
        groups.append(starter.runs(SizedPub(pub, options.shots), multibackend, saved))
    plans = [[run.first_plan() for run in group] for group in groups]
    journal.put("start", {**start, "plans": plans})
    runs = [run for group in groups for run in group]
    with suppress(_Replayed):
        run_rounds(runs, multibackend, start["seed"], _Replay(file, number, runs, options), control)


def _complete(saved: list[dict[str, Any]], pub: Pub, problem: Any) -> None:
    """Give the first plans of a pub and of its check the questions that they answer."""
    flag_lost_units(pub.circuit, saved[0]["plan"])
    saved[0]["question"] = estimand_to_tree(pub.estimand)
    if len(saved) > 1:
        estimand = checks.estimand(problem, *(plan_from_tree(own["plan"]) for own in saved))
        saved[1]["question"] = estimand_to_tree(estimand)


class _Replayed(Exception):
    """The last round of format 1 is written down."""


class _Replay(Checkpoint):
    """Works out each round when it is asked for, since that takes the shots of the earlier ones.

    It stops before the last round is measured, so what is still in flight is left to the run.
    """

    def __init__(
        self, file: CheckpointFile, number: int, runs: list[PubRun], options: RunOptions
    ) -> None:
        super().__init__(file, number)
        self._runs = runs
        self._recall = Recall(Checkpoint(file, number), options.job_shots)

    def get(self, key: str) -> Any:
        word, _, number = key.partition(" ")
        if word == "round" and number.isdigit():
            self._recall(int(number), self._runs)
            if not any(self._recall.jobs(int(number) + 1, self._runs)):
                raise _Replayed
        return super().get(key)
