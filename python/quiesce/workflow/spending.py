"""Which of a run's rounds can be paid for: under the cap on device time, or the default one."""

from __future__ import annotations

from collections.abc import Sequence
from math import ceil
from operator import add
from typing import TYPE_CHECKING, Any

from quiesce.errors import LimitError, warn
from quiesce.execution.billing import JOB_OVERHEAD
from quiesce.execution.meter import Meter, duration
from quiesce.planning.data import Floats
from quiesce.workflow.forecast import device_seconds, usage
from quiesce.workflow.pricing import job_seconds

if TYPE_CHECKING:
    from quiesce.workflow.rounds import PubRun, ShotAllocation

_WORTHWHILE = 0.25  # of the shots that a precision lacks: they halve what is missed at worst
_TRIMS = 6
LARGE_BILL = 600.0  # seconds
_QUICK_LOOK = 0.25  # of a large bill: the calibration alone seldom falls further below a trial
_LEAST_SHARE = 0.01  # of the shots that are lacking; fewer are not worth a trip through the queue
_USUAL_SHOT = 350e-6  # seconds, by IBM's quick formula


def uncapped(seconds: float) -> str:
    return (
        f"The run may take {duration(seconds)} of device time, and nothing caps that: shots and "
        "max_shots are for each parameter set. Set max_seconds to limit the bill."
    )


def _unsized(runs: Sequence[PubRun], meter: Meter) -> list[PubRun]:
    """The runs that cost money, and whose cost the user has set no bound to."""
    if meter.capped or not meter.billing.is_paid:
        return []
    return [run for run in runs if run.problem.precision or not meter.shots_are_sized]


def unsized_refusal(runs: Sequence[PubRun], meter: Meter) -> str:
    """The reason for refusing work that nobody has sized and that is forecast to be large."""
    unsized = _unsized(runs, meter)
    if not (unsized and _may_be_large(unsized)) or device_seconds(unsized).likely <= LARGE_BILL:
        return ""
    _, likely, high = device_seconds(runs)
    allowance = ceil(high * meter.markup)
    if meter.shots_are_sized:
        remedy = (
            f"Estimator(backend, max_seconds={allowance}), or --max-seconds {allowance} on the "
            "command line. Or ask for less precision, or give seconds= or shots= in its place."
        )
    else:
        remedy = f"estimator.options.{meter.name} = {allowance}. Or set default_shots."
    return (
        f"The run is forecast to take {duration(likely)} of device time. More than "
        f"{LARGE_BILL / 60:.0f} minutes are spent only if you size the run. To allow it, write "
        f"{remedy}"
    )


def _may_be_large(runs: Sequence[PubRun]) -> bool:
    """A quick look, since the whole forecast may take a simulation."""
    return usage(runs, [run.forecast.budget for run in runs]) > LARGE_BILL * _QUICK_LOOK


def _check_size(runs: Sequence[PubRun], meter: Meter) -> None:
    """A warning comes at once, and not with the result, so that the user can still cancel."""
    if meter.capped or runs[0].multibackend.offers_exact_values:
        return
    if refusal := unsized_refusal(runs, meter):
        raise LimitError(f"Nothing was run. {refusal}")
    if len(_unsized(runs, meter)) < len(runs) and _may_be_large(runs):
        seconds = device_seconds(runs).high
        if seconds > LARGE_BILL:
            warn(uncapped(seconds))


def _within_default_cap(
    runs: Sequence[PubRun], wanted: Sequence[Floats | None], meter: Meter
) -> list[Floats | None]:
    """Unsized runs also stop at `LARGE_BILL` if their pilots show that the forecast was low."""
    unsized, more = _unsized(runs, meter), dict(zip(runs, wanted, strict=True))
    further = {r: own for r in unsized if r.last_rounds and (own := more[r]) is not None}
    if not further:
        return list(wanted)
    rounds = max(len(run.round_shots) for run in unsized) + 1
    so_far = [sum(run.round_shots) / len(run.bindings) for run in unsized]
    added = [further[run].sum(axis=0).mean() if run in further else 0.0 for run in unsized]
    spent = usage(unsized, so_far, rounds)
    whole = usage(unsized, list(map(add, so_far, added)), rounds)
    if whole <= LARGE_BILL:
        return list(wanted)
    share = (LARGE_BILL - spent) / max(whole - spent, 1e-9)
    for run, own in further.items():
        more[run] = own * share if share >= _LEAST_SHARE else None
        run.stop(
            f"The precision needs about {duration(whole)} of device time, which is more than was "
            f"forecast. Without max_seconds a run ends at {LARGE_BILL / 60:.0f} minutes, so the "
            "error bars are wider. Add shots with estimator.extend(results, shots=...)."
        )
    return list(more.values())


def affordable(
    runs: Sequence[PubRun], wanted: Sequence[Floats | None], meter: Meter
) -> list[ShotAllocation | None]:
    """A round's asks. Shots that only sharpen an answer are cut to the cap; others are refused."""
    wanted = _within_default_cap(runs, wanted, meter)

    def allocations_for(share: float) -> list[ShotAllocation | None]:
        return [
            None
            if own is None or (run.last_rounds and not share)
            else run.allocate(own * share if run.last_rounds else own)
            for run, own in zip(runs, wanted, strict=True)
        ]

    def quote(allocations: Sequence[ShotAllocation | None]) -> float:
        return sum(job_seconds(runs, allocations))

    allocations = allocations_for(1.0)
    if any(allocations) and not any(run.round_shots for run in runs):
        _check_size(runs, meter)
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
