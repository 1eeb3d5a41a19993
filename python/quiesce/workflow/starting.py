"""From a pub to its runs before their first shot, planned afresh or restored from a checkpoint."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from quiesce.errors import InputError
from quiesce.execution.multibackend import MultiBackend
from quiesce.methods.none import Unmitigated
from quiesce.planning.pubs import Pub
from quiesce.results.records import Record, device_from_tree, device_to_tree, estimand_from_tree
from quiesce.workflow import checks
from quiesce.workflow.connection import Connection
from quiesce.workflow.copying import copied
from quiesce.workflow.extension import ExtendedRun, check_alive, extending
from quiesce.workflow.options import RunOptions
from quiesce.workflow.preparation import Planner
from quiesce.workflow.rounds import LEAST_SHOTS, Prepared, PubRun
from quiesce.workflow.shapes import bound_again


class SizedPub(NamedTuple):
    """A pub as it is to run."""

    pub: Pub
    shots: int | None  # for each parameter set, unless the pub has a precision
    earlier: Record | None = None  # the finished run that these shots are added to


class Starter:
    """Starts runs on a connection under one set of options. `seed` is for the plans' choices."""

    def __init__(self, connection: Connection, options: RunOptions, seed: int) -> None:
        self._connection, self._options, self._seed = connection, options, seed
        self.planner = Planner(
            options.method, options, options.max_shots, seed, splits=not options.check
        )

    def __reduce__(self) -> tuple:
        return Starter, (self._connection, self._options, self._seed)  # a copy plans afresh

    def extending(self, record: Record) -> Starter:
        """A starter that measures as a finished run did."""
        options = extending(self._options, record)
        return Starter(self._connection.with_options(options), options, self._seed)

    def unmitigated(self) -> Starter:
        return Starter(self._connection, replace(self._options, method=Unmitigated()), self._seed)

    def multibackend(self, sized: Sequence[SizedPub] | None = None) -> MultiBackend:
        """The devices as they stand, or as a run saw them whose pulses are to be repeated."""
        earlier = [each.earlier for each in sized or () if each.earlier]
        present = self._connection.multibackend(self._connection.devices())
        for record in earlier:
            check_alive(record, present.device)
        if earlier and len(self._connection.names) == 1:
            return self.multibackend_as_saved([device_to_tree(earlier[0].device)])
        return present

    def multibackend_as_saved(self, trees: Sequence[Mapping[str, Any]]) -> MultiBackend:
        """The devices under the calibration by which a run's shots were shared out."""
        pairs = zip(trees, self._connection.devices(), strict=True)
        devices = [replace(device_from_tree(tree), target=now.target) for tree, now in pairs]
        return self._connection.multibackend(devices)

    def runs(
        self, sized: SizedPub, multibackend: MultiBackend, saved: Sequence[Any] = ()
    ) -> list[PubRun]:
        """The pub's run, and its check's if there is one. `saved` holds their `first_plan`s."""
        options, (pub, budget, earlier) = self._options, sized
        if earlier:
            problem = self.planner.problem(pub, multibackend.device, budget)
            return [ExtendedRun(earlier, problem, multibackend)]
        if saved:
            asked = estimand_from_tree(saved[0]["question"])
            if pub.estimand.names and not asked.names:  # it was planned by itself
                pub = bound_again(pub)
            pub = replace(pub, estimand=asked)
        checked = options.check and len(pub.estimand.terms)
        set_aside = int(checks.SHARE * budget) if checked and budget else 0
        shots = budget and budget - set_aside
        if saved:
            problem = self.planner.problem(pub, multibackend.device, shots)
            prepared = Prepared.restore(problem, saved[0], options.method)
        else:
            prepared = self.planner.prepare(pub, multibackend, shots)
        self._connection.avoided.check(prepared.plan.variants)
        run = PubRun(prepared, pub.estimand, multibackend, options, options.max_shots)
        if not checked:
            return [run]
        check_shots = prepared.problem.shots and set_aside * len(pub.estimand.values)
        return [run, self._check(prepared, check_shots, multibackend, saved[1] if saved else None)]

    def _check(
        self, main: Prepared, shots: int | None, multibackend: MultiBackend, saved: Any
    ) -> PubRun:
        options = self._options
        asked = estimand_from_tree(saved["question"]) if saved else None
        problem, estimand = checks.stand_in_for(main.problem, shots, asked)
        if saved:
            prepared = Prepared.restore(problem, saved, options.method)
        else:
            plan = copied(main.method, problem, main.plan.copies, main.method._plan)
            prepared = Prepared(problem, main.method, plan)
        run = PubRun(prepared, estimand, multibackend, options, options.max_shots)
        circuits = len(run.measurements.packs)
        if shots is not None and shots < LEAST_SHOTS * circuits:
            raise InputError(
                f"check=True gets a fifth of the shots, and {shots:,} cannot cover its "
                f"{circuits:,} circuits. Allow more shots, or run with check=False.",
                shots_factor=LEAST_SHOTS * circuits / max(shots, 1),
            )
        return run
