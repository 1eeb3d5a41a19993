"""What a round costs once it is dealt into jobs, and the most of it that a budget can pay for."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from quiesce.execution.meter import Bill
from quiesce.planning.data import Floats
from quiesce.workflow import angles, calibrations

if TYPE_CHECKING:
    from quiesce.workflow.rounds import PubRun, ShotAllocation

_HALVINGS = 14
_MOST_EXTRA_TWIRLS = 8  # times its own, for a pub that shares jobs with a smaller one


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
    first = multibackend.job_seconds(angles.orders(runs))
    return first + multibackend.job_seconds(list(orders.values()))


def in_few_jobs(
    runs: Sequence[PubRun], wanted: Sequence[Floats | None]
) -> list[ShotAllocation | None]:
    """A round's shots, in as few different units as will do.

    A job has one unit, and each job has an overhead. So a pub takes the unit of a smaller one,
    which gives it more twirls. A hopeless pub takes the smallest unit that is there anyway.
    """
    asked = {run: own for run, own in zip(runs, wanted, strict=True) if own is not None}
    units = {run: run.unit(own) for run, own in asked.items()}
    hopeful = [unit for run, unit in units.items() if not run.forecast.given_up.all()]
    for run, unit in units.items():
        if not (run.options.twirls or run.multibackend.billed_circuits(unit, unit)):
            units[run] = _shared_unit(unit, hopeful or [unit])
    return [run.allocate(asked[run], units[run]) if run in asked else None for run in runs]


def _shared_unit(own: int, units: Sequence[int]) -> int:
    """From the largest down, `units` fall into classes, and each class takes its smallest."""
    while True:
        smallest = min(unit for unit in units if unit * _MOST_EXTRA_TWIRLS >= max(units))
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
    if not share and price(0.0) > room:
        raise bill.refusal(price(0.0), "The run's next round")
    return allocations_for(share)
