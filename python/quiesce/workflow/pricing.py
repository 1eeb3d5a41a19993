"""What a round costs once it is dealt into jobs, and the most of it that a budget can pay for."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from math import inf
from typing import TYPE_CHECKING

from quiesce.execution.meter import Bill
from quiesce.planning.data import Floats
from quiesce.workflow import angles, calibrations

if TYPE_CHECKING:
    from quiesce.workflow.rounds import PubRun, ShotAllocation

_HALVINGS = 14
_UNIT_RATIOS = (2, 5, inf)  # to try, between the largest and the smallest unit that share jobs


def largest_share(fits: Callable[[float], bool]) -> float:
    """The largest number up to 1 that `fits`, by bisection. Zero is taken to fit."""
    if fits(1.0):
        return 1.0
    low, high = 0.0, 1.0
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        low, high = (middle, high) if fits(middle) else (low, middle)
    return low


def job_seconds(
    runs: Sequence[PubRun], allocations: Sequence[ShotAllocation | None]
) -> list[float]:
    """The estimate of each job that a round would be sent as."""
    multibackend = runs[0].multibackend
    orders = {index: runs[index]._order(own, 0) for index, own in enumerate(allocations) if own}
    calibrations.move(orders, calibrations.moves(calibrations.pool(runs), orders, multibackend))
    return angles.job_seconds(runs, list(orders.values()))


def in_few_jobs(
    runs: Sequence[PubRun], wanted: Sequence[Floats | None]
) -> list[ShotAllocation | None]:
    """A round's shots, in the units that take the fewest jobs, for each job has an overhead.

    A job has one unit, so a pub may take that of a smaller one. That gives it more twirls, which
    can also fill more jobs. A hopeless pub takes the smallest unit that is there anyway.
    """
    asked = {run: own for run, own in zip(runs, wanted, strict=True) if own is not None}
    units = {run: run.unit(own) for run, own in asked.items()}
    hopeful = [unit for run, unit in units.items() if not run.forecast.given_up.all()]

    def shared(run: PubRun, ratio: float) -> int:
        own = units[run]
        if run.options.twirls or run.multibackend.billed_circuits(own, own):
            return own  # the number of twirls was asked for, or is paid for
        return _shared_unit(own, hopeful or list(units.values()), ratio)

    rounds = []
    for choice in dict.fromkeys(tuple(shared(run, x) for run in asked) for x in _UNIT_RATIOS):
        chosen = dict(zip(asked, choice, strict=True))
        rounds.append([r.allocate(asked[r], chosen[r]) if r in asked else None for r in runs])
    return min(rounds, key=lambda allocations: len(job_seconds(runs, allocations)))


def _shared_unit(own: int, units: Sequence[int], ratio: float) -> int:
    """From the largest down, `units` fall into classes, and each class takes its smallest."""
    while True:
        smallest = min(unit for unit in units if unit * ratio >= max(units))
        units = [unit for unit in units if unit < smallest]
        if own >= smallest or not units:
            return smallest


def within_budget(
    runs: Sequence[PubRun], wanted: Sequence[Floats | None], bill: Bill
) -> list[ShotAllocation | None]:
    """A round's shots, cut to what is left of the run's `seconds`.

    The first round was sized to fit. A later one's circuits were not known then.
    """
    meter = bill.meter

    def allocations_for(share: float) -> list[ShotAllocation | None]:
        return in_few_jobs(runs, [None if own is None else own * share for own in wanted])

    def price(share: float) -> float:
        return meter.price(job_seconds(runs, allocations_for(share)))

    if all(own is None for own in wanted):
        return [None] * len(runs)
    meter.catch_up()
    if not any(run.round_shots for run in runs):
        meter.check_budget(bill.budget)
    room = min(bill.left, meter.left)
    share = largest_share(lambda share: price(share) <= room)
    allocations = allocations_for(share)
    # The fewest shots go even without the margin, or those of the probes would be lost.
    if (least := sum(job_seconds(runs, allocations)) * meter.price_ratio) > room + 1e-9:
        raise bill.refusal(least, "The run's next round")
    return allocations
