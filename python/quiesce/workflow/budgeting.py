"""One budget of device time, shared among pubs for the least total squared error.

Take a pub whose values have the variances V / n in all, after n shots for each parameter set that
cost c·n seconds. A value is known to its typical size S without any shot, so the squared error
is 1 / (n/V + 1/S²). The sum over pubs is least where a further second gains the same in each:

    n = L·√(V/c) − V/S²

This is Neyman's allocation, less the shots that only find out what was known. The level L is
raised until the jobs, as they would be sent, cost the whole budget.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from math import ceil, inf, log2
from typing import Any, NamedTuple

import numpy as np

from quiesce.errors import InputError, LimitError, QuiesceError, check_number
from quiesce.execution.billing import JOB_OVERHEAD
from quiesce.execution.costs import seconds_around_circuit
from quiesce.execution.meter import Meter
from quiesce.execution.multibackend import MultiBackend
from quiesce.planning.data import Floats
from quiesce.planning.pubs import Pub
from quiesce.workflow import angles, calibrations
from quiesce.workflow.forecast import running_seconds
from quiesce.workflow.pricing import in_few_jobs, job_seconds, largest_share
from quiesce.workflow.rounds import LEAST_SHOTS, PubRun
from quiesce.workflow.starting import SizedPub, Starter
from quiesce.workflow.variance import TYPICAL_MEAN

_TOKEN_SHARE = 0.02  # of an equal share: the least that a pub gets, for its raw values
_PLAN_HOLDS = 2.0  # a plan suits this many times more shots, or fewer, than it was made for
_MOST_TRIES = 30
_LONGEST = 1e6  # seconds; a method that needs more says so in its own words

Group = list[PubRun]  # a pub's run, and its check's if it has one


class Shared(NamedTuple):
    sized: list[SizedPub]  # with the shots that each was planned for
    groups: list[Group]  # with the shots that each is to take
    seconds: float  # what the service should charge


class _TooShortError(Exception):
    def __init__(self, least: float) -> None:
        self.least = least


def read_seconds(seconds: Any, pubs: Sequence[Pub]) -> float | None:
    if seconds is None:
        return None
    if any(pub.precision is not None for pub in pubs):
        raise InputError(
            "seconds= and a precision each decide the shots, so give only one. To reach a "
            "precision within a limit on the time, use Estimator(backend, max_seconds=...)."
        )
    return float(check_number("seconds", seconds, above=0))


def share(
    seconds: float,
    sized: Sequence[SizedPub],
    starter: Starter,
    multibackend: MultiBackend,
    meter: Meter,
    planned: Callable[[int], None] = lambda done: None,
) -> Shared:
    """The pubs' runs within `seconds`. Too few are refused, with a number that has been tried."""
    tried = seconds
    for _ in range(_MOST_TRIES):
        try:
            shared = _Budget(tried, starter, multibackend, meter).share(sized, planned)
        except _TooShortError as short:
            tried = ceil(10 * max(short.least, 1.01 * tried)) / 10
            continue
        if tried == seconds:
            return shared
        break
    raise LimitError(
        f"seconds={seconds:g} cannot pay for the jobs and the fewest shots of each circuit, so "
        f"nothing was run. The least that would do is seconds={tried:.10g}."
    )


class _Budget:
    def __init__(
        self, seconds: float, starter: Starter, multibackend: MultiBackend, meter: Meter
    ) -> None:
        self._seconds, self._starter = seconds, starter
        self._multibackend, self._meter = multibackend, meter
        self._overhead = meter.price([JOB_OVERHEAD])

    def share(self, given: Sequence[SizedPub], planned: Callable[[int], None]) -> Shared:
        """A plan depends on its shots. So plan for equal seconds, share, and plan again."""
        sized = [each._replace(shots=self._equal_shots(each, len(given))) for each in given]
        groups = self._first_plans(sized, planned)
        self._fill(groups)
        better_sized, better = self._second_plans(list(sized), list(groups), planned)
        try:
            shared = Shared(better_sized, better, self._fill(better))
        except _TooShortError:  # they have more circuits
            shared = Shared(sized, groups, self._fill(groups))
        for run, *_ in shared.groups:
            run.flag_hopeless(np.flatnonzero(run.forecast.given_up).tolist())
        return shared

    def _second_plans(
        self, sized: list[SizedPub], groups: list[Group], planned: Callable[[int], None]
    ) -> tuple[list[SizedPub], list[Group]]:
        """For the pubs whose shots are far from those that they were planned for."""
        for index, (each, group) in enumerate(zip(sized, groups, strict=True)):
            run = group[0]
            if each.earlier or not run.plan.variants or run.forecast.given_up.all():
                continue
            if not 1 / _PLAN_HOLDS < run.shots / run.planned_shots < _PLAN_HOLDS:
                planned(index)
                shots = sum(own.shots * len(own.bindings) for own in group) / len(run.bindings)
                again = each._replace(shots=2 ** round(log2(shots)))  # so a loop reuses its plans
                with suppress(QuiesceError):  # then the first plan stands
                    groups[index] = self._starter.runs(again, self._multibackend)
                    sized[index] = again
        return sized, groups

    def _equal_shots(self, sized: SizedPub, pubs: int) -> int:
        """Roughly, since the circuit's own length is not known before it is planned."""
        running = (self._seconds - self._overhead) / self._meter.markup
        shot = seconds_around_circuit([0], self._multibackend.device)
        return max(int(running / pubs / len(sized.pub.estimand.values) / shot), 1)

    def _first_plans(self, sized: list[SizedPub], planned: Callable[[int], None]) -> list[Group]:
        """A pub that its method refuses as too dear or too noisy is left raw, unless all are."""
        groups: dict[int, Group] = {}
        refusals: dict[int, QuiesceError] = {}
        for index, each in enumerate(sized):
            planned(index)
            try:
                groups[index] = self._starter.runs(each, self._multibackend)
            except QuiesceError as error:
                if error.shots_factor is None and not self._is_hopeless(each):
                    raise
                refusals[index] = error
        if not groups:
            raise self._too_short(list(refusals.values()))
        for index, refusal in refusals.items():
            groups[index] = self._left_raw(sized[index], refusal)
        return [groups[index] for index in range(len(sized))]

    def _is_hopeless(self, sized: SizedPub) -> bool:
        with suppress(QuiesceError):
            run, *_ = self._starter.unmitigated().runs(sized, self._multibackend)
            return bool(run.plan.variants and run.forecast.hopeless.all())
        return False

    def _left_raw(self, sized: SizedPub, refusal: QuiesceError) -> Group:
        try:
            group = self._starter.unmitigated().runs(sized, self._multibackend)
        except QuiesceError as error:
            raise (self._too_short([error]) if error.shots_factor else error) from None
        warning = (
            f"The pub cannot be mitigated in this time, so its values are raw. {refusal.cause}"
        )
        run, places = group[0], list(range(len(sized.pub.estimand.constants)))
        summary = {**run.plan.summary, "hopeless": places}
        run.plan = replace(run.plan, summary=summary, warnings=[*run.plan.warnings, warning])
        return group

    def _too_short(self, refusals: Sequence[QuiesceError]) -> Exception:
        factor = min(error.shots_factor or inf for error in refusals)
        shot = seconds_around_circuit([0], self._multibackend.device)
        least = self._overhead + max(self._seconds - self._overhead, shot) * factor
        return _TooShortError(least) if least < _LONGEST else refusals[0]

    def _fill(self, groups: Sequence[Group]) -> float:
        """Give every run its shots, and return the seconds that they should be charged."""
        runs = [run for group in groups for run in group]
        calibrations.pool(runs)
        shots_at = _neyman(groups, self._seconds / self._meter.markup)

        def jobs_at(level: float) -> list[float]:
            for group, shots in zip(groups, shots_at(level), strict=True):
                for run in group:
                    run.shots = max(int(shots * _ratio(run, group)), _least_shots(run))
            return _all_jobs(runs)

        if (least := self._meter.price(jobs_at(0.0))) > self._seconds:
            raise _TooShortError(least)
        level = largest_share(lambda level: self._meter.price(jobs_at(level)) <= self._seconds)
        return sum(jobs_at(level)) * self._meter.price_ratio


def _least_shots(run: PubRun) -> int:
    return ceil(LEAST_SHOTS * len(run.measurements.packs) / run.plan.share)


def _ratio(run: PubRun, group: Group) -> float:
    """A run's shots for each of the pub's own."""
    return run.planned_shots / (group[0].planned_shots or 1)


def _neyman(groups: Sequence[Group], seconds: float) -> Callable[[float], Floats]:
    """Each pub's shots for a level from 0 to 1, at which they alone would take all `seconds`."""
    costs = np.array([_seconds_per_shot(group) for group in groups])
    variances, known = np.transpose([_demand(group[0]) for group in groups])
    slopes = np.sqrt(variances / costs)
    if slopes.any():
        slopes *= (seconds + costs @ known) / (costs @ slopes)
    tokens = _TOKEN_SHARE * seconds / len(groups) / costs
    return lambda level: np.maximum(level * slopes - known, level * tokens)


def _seconds_per_shot(group: Group) -> float:
    """Constants cost nothing and take no shots, so any number will do for them."""
    return sum(running_seconds(run, _ratio(run, group)).sum() for run in group) or 1.0


def _demand(run: PubRun) -> tuple[float, float]:
    """V, and the shots that add nothing new: V/S², and those of earlier sittings."""
    if not run.plan.variants:
        return 0.0, 0.0
    estimand = run.estimand
    weights = np.bincount(estimand.observable_at.ravel()) * ~run.forecast.given_up
    probes = run.plan.share < 1  # so the plan's fit is not known yet
    variance = weights @ (
        run.forecast.extrapolated_variances if probes else run.forecast.variances()
    )
    prior = weights @ (TYPICAL_MEAN * abs(estimand.coefficients).sum(axis=1)) ** 2
    return (float(variance), variance / prior + run.earlier_shots) if prior else (0.0, 0.0)


def _all_jobs(runs: Sequence[PubRun]) -> list[float]:
    """The first round's jobs as they would be sent, and a forecast of those after any probes."""
    angles.plan(runs)
    jobs = job_seconds(runs, in_few_jobs(runs, [run.wanted() for run in runs]))
    probing = [run for run in runs if run.plan.share < 1]
    if not probing:
        return jobs
    later = sum(running_seconds(run, run.shots * (1 - run.plan.share)).sum() for run in probing)
    count = len(jobs) * max(run.method._most_probing_rounds for run in probing)
    return [*jobs, *[JOB_OVERHEAD + later / count] * count]
