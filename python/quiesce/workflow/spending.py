"""Which of a run's rounds the cap on device time can pay for."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from quiesce.errors import warn
from quiesce.execution.billing import JOB_OVERHEAD
from quiesce.execution.meter import Meter, duration
from quiesce.planning.data import Floats
from quiesce.workflow.forecast import device_seconds, usage

if TYPE_CHECKING:
    from quiesce.workflow.rounds import PubRun, ShotAllocation

_WORTHWHILE = 0.25  # of the shots that a precision lacks: they halve what is missed at worst
_TRIMS = 6
LARGE_BILL = 600.0  # seconds
_USUAL_SHOT = 350e-6  # seconds, by IBM's quick formula


def uncapped(seconds: float) -> str:
    return (
        f"The run may take {duration(seconds)} of device time, and nothing caps that: shots and "
        "max_shots are for each parameter set. Set max_seconds to limit the bill."
    )


def _warn_of_large_bill(runs: Sequence[PubRun], meter: Meter) -> None:
    """At once, and not with the result, so that the user can still cancel."""
    if meter.capped or runs[0].multibackend.offers_exact_values:
        return
    if usage(runs, [run.forecast.budget for run in runs]) > LARGE_BILL:  # worth a closer look
        seconds = device_seconds(runs).high
        if seconds > LARGE_BILL:
            warn(uncapped(seconds))


def affordable(
    runs: Sequence[PubRun], wanted: Sequence[Floats | None], meter: Meter
) -> list[ShotAllocation | None]:
    """A round's asks. Shots that only sharpen an answer are cut to the cap; others are refused."""

    def allocations_for(share: float) -> list[ShotAllocation | None]:
        return [
            None
            if own is None or (run.last_rounds and not share)
            else run.allocate(own * share if run.last_rounds else own)
            for run, own in zip(runs, wanted, strict=True)
        ]

    def quote(allocations: Sequence[ShotAllocation | None]) -> float:
        orders = [
            run._order(allocation, 0)
            for run, allocation in zip(runs, allocations, strict=True)
            if allocation
        ]
        return runs[0].multibackend.seconds(orders)

    allocations = allocations_for(1.0)
    if any(allocations) and not any(run.round_shots for run in runs):
        _warn_of_large_bill(runs, meter)
    if not (meter.capped and any(allocations)):
        return allocations
    meter.catch_up(whole := quote(allocations))
    if not any(run.round_shots for run in runs):
        seconds = device_seconds(runs)
        if not meter.fits(max(seconds.low, whole)):
            meter.check(max(seconds.likely, whole), "The run")
    if meter.fits(whole):
        return allocations
    meter.check(needed := quote(allocations_for(0.0)), "The run's next round")
    share, cost, room = 1.0, whole, meter.left / meter.markup - 1  # jobs take whole seconds
    for _ in range(_TRIMS):
        fixed = needed or JOB_OVERHEAD
        share *= 0.99 * (room - fixed) / max(cost - fixed, 1e-9)
        if (
            not _WORTHWHILE <= share < 1
            or (cost := quote(allocations := allocations_for(share))) <= room
        ):
            break
    if cost > room:
        allocations, share = allocations_for(0.0), 0.0
    taken = f"only {share:.0%} of its shots were taken" if share else "it was not submitted"
    for run, own in zip(runs, wanted, strict=True):
        if own is not None and run.last_rounds:
            run.stop(
                f"{meter.shortfall(whole, 'The next round')}, so {taken}. The values come from "
                f"what was measured, with wider error bars. Raise {meter.name} for narrower ones."
            )
    return allocations


def estimated_entry(number: int, records: Sequence[Any]) -> dict[str, Any]:
    """The usage of a finished run that an earlier release left in a checkpoint without one."""
    runs = [own for tree in records for own in (tree, tree["check"]) if own]
    jobs = {job for run in runs for job in run["job_ids"]}
    seconds = _USUAL_SHOT * sum(int(run["rounds"].sum()) for run in runs) + JOB_OVERHEAD * len(jobs)
    charge = {"seconds": seconds, "estimate": seconds, "reported": False, "whole": True}
    return {"id": f"run {number}", "charges": {"all": charge}}
