"""A run, from wherever its journal says that it stands: planned, submitted, collected, combined.

Starting, resuming and extending all go through `Run.collect`. They differ only in what the journal
and the request hold already.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from itertools import chain
from typing import Any

import numpy as np

from quiesce.checkpoints import requests
from quiesce.checkpoints.store import CheckpointStore, StoredRun
from quiesce.execution.control import Control
from quiesce.execution.meter import ENTRY
from quiesce.execution.multibackend import MultiBackend
from quiesce.planning.pubs import Pub
from quiesce.results import records
from quiesce.results.records import Record
from quiesce.storage.home import Stage
from quiesce.storage.journal import Checkpoint, Unwritable
from quiesce.storage.locks import ThreadLock
from quiesce.workflow.budgeting import share
from quiesce.workflow.forecast import running_seconds
from quiesce.workflow.review import name_series, review
from quiesce.workflow.rounds import PubRun, run_rounds
from quiesce.workflow.starting import SizedPub, Starter

Groups = list[list[PubRun]]  # for each pub: its run, and its check's if it has one


@dataclass(frozen=True, eq=False)
class Run:
    stored: StoredRun
    store: CheckpointStore
    starter: Starter
    size: Callable[[Sequence[Pub], MultiBackend], list[SizedPub]]  # gives pubs their budgets
    planning: ThreadLock  # the starter's plans are shared between threads
    seed: int  # unless the journal has one
    origin: dict[str, Any]  # for the records

    @property
    def _control(self) -> Control:
        return self.stored.ticket.control

    def collect(self) -> list[Record]:
        """Take whatever steps are left until every pub has its shots."""
        journal, ticket = self.stored.journal, self.stored.ticket
        if (saved := journal.get("records")) is not None:
            self.store.list_run(self.stored)
            finished = [records.record_from_tree(tree) for tree in saved]
        else:
            with self.planning:
                sized, groups, seed, opening = self._plan()
            self.store.list_run(self.stored)
            if ticket.listing and ticket.listing.stage == Stage.CANCELLED:
                ticket.reach(Stage.SUBMITTED)
            self._control.on_submitted = lambda: ticket.reach(Stage.SUBMITTED)
            runs = [run for group in groups for run in group]
            pairs = zip(sized, groups, strict=True)
            name_series([group[0] for own, group in pairs if not own.earlier])
            run_rounds(runs, runs[0].multibackend, seed, journal, self._control, opening)
            finished = self._records(sized, groups)
            self._keep(finished)
        ticket.reach(Stage.COLLECTED)
        return finished

    def _plan(self) -> tuple[Sequence[SizedPub], Groups, int, dict[str, Any]]:
        """Also gives the rounds' seed, and the entries to write before the first shot."""
        request, control = self.stored.ticket.request, self._control
        start = self.stored.journal.get("start")
        if start is None:
            multibackend = self.starter.multibackend(request.sized)
        else:
            multibackend = self.starter.multibackend_as_saved(start["devices"])
        sized: Sequence[SizedPub] = request.sized or self.size(request.pubs, multibackend)
        control.bill.budget = request.seconds or math.inf

        def planning(done: int) -> None:
            control.check()
            control.progress("planning", done, len(sized))

        if request.seconds and start is None:
            meter = control.bill.meter
            sized, groups, _ = share(
                request.seconds, sized, self.starter, multibackend, meter, planning
            )
        else:
            sized, groups = self._runs(sized, multibackend, start or {}, planning)
        if start is not None:
            self._complete(sized)
            return sized, groups, start["seed"], {}
        return sized, groups, self.seed, self._opening(sized, groups, multibackend)

    def _runs(
        self,
        sized: Sequence[SizedPub],
        multibackend: MultiBackend,
        start: Mapping[str, Any],
        planning: Callable[[int], None],
    ) -> tuple[Sequence[SizedPub], Groups]:
        """Each pub by itself: planned afresh, or as the journal's `start` has it."""
        budget = start.get("budget")
        if budget:
            pairs = zip(sized, budget["planned"], strict=True)
            sized = [each._replace(shots=shots) for each, shots in pairs]
        groups: Groups = []
        for each, saved in zip(sized, start.get("plans", [()] * len(sized)), strict=True):
            planning(len(groups))
            groups.append(self.starter.runs(each, multibackend, saved))
        if budget:
            for run, shots in zip(chain(*groups), budget["shots"], strict=True):
                run.shots = shots
        return sized, groups

    def _opening(
        self, sized: Sequence[SizedPub], groups: Groups, multibackend: MultiBackend
    ) -> dict[str, Any]:
        plans = [
            [] if each.earlier else [run.first_plan() for run in group]
            for each, group in zip(sized, groups, strict=True)
        ]
        devices = [records.device_to_tree(device) for device in multibackend.devices]
        entries: dict[str, Any] = {"start": {"seed": self.seed, "devices": devices, "plans": plans}}
        if seconds := self.stored.ticket.request.seconds:
            entries["start"]["budget"] = {
                "seconds": seconds,
                "planned": [each.shots for each in sized],
                "shots": [run.shots for run in chain(*groups)],
            }
        if self.store.file:
            entries["job"] = self.store.job(self.stored)
        if self.stored.ticket.is_paid:
            entries |= self._for_other_processes(sized)
        return entries

    def _complete(self, sized: Sequence[SizedPub]) -> None:
        """A checkpoint of an older format lacks what `resume` needs."""
        journal = self.stored.journal
        if self.stored.ticket.is_paid and requests.ENTRY not in journal.keys():  # noqa: SIM118
            journal.update(self._for_other_processes(sized))

    def _for_other_processes(self, sized: Sequence[SizedPub]) -> dict[str, Any]:
        bill = self._control.bill
        cap = bill.meter.left + bill.seconds if bill.meter.capped else None
        tree = requests.request_to_tree(sized, self.stored.options, cap)
        return {requests.ENTRY: tree, ENTRY: bill.entry}

    def _records(self, sized: Sequence[SizedPub], groups: Groups) -> list[Record]:
        pairs = zip(sized, groups, strict=True)
        fresh = [(own.pub, group[0]) for own, group in pairs if not own.earlier]
        with self.planning:
            for pub, run in fresh:
                self.starter.planner.remember(pub, run)
        shares = np.array([sum(map(_running_seconds, group)) for group in groups])
        seconds = self._control.bill.seconds * shares / (shares.sum() or 1)
        listing = self.stored.ticket.listing  # a real device's run may be fetched days later
        date = listing.started if listing else datetime.now(UTC).astimezone().isoformat()
        finished = []
        for (run, *check), own in zip(groups, seconds.tolist(), strict=True):
            record = replace(run.record(), check=check[0].record()) if check else run.record()
            total = own + (record.origin.get("seconds") or 0.0)  # with that of earlier sittings
            dates = [*record.origin.get("dates", ()), date]
            origin = {**self.origin, **record.origin, "seconds": total, "dates": dates}
            finished.append(replace(record, origin=origin))
        return review(finished)

    def _keep(self, finished: list[Record]) -> None:
        journal = self.stored.journal
        if not isinstance(journal, Checkpoint):
            return
        trees = [records.record_to_tree(record) for record in finished]
        entries = {"records": trees, ENTRY: self._control.bill.entry}
        if job := journal.get("job") or (self.store.file and self.store.job(self.stored)):
            entries["job"] = job
        journal.finish(entries)
        try:
            journal.flush()
        except Unwritable as error:
            shots = sum(int(r.rounds.sum()) for own in finished for r in (own, own.check) if r)
            finished[0].sample_set.warnings.append(
                f"The run is whole, but the checkpoint {journal.path} lacks some of its "
                f"{shots:,} shots: {error}. Keep them with result.save(), on a disk with room."
            )


def _running_seconds(run: PubRun) -> float:
    return float(running_seconds(run, sum(run.round_shots) / len(run.bindings)).sum())
