"""The shots that a precision still lacks, from the variances that the rounds so far have shown."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from quiesce.execution.budget import shots_for_precision
from quiesce.methods.combining import combine
from quiesce.planning.data import Floats

if TYPE_CHECKING:
    from quiesce.workflow.rounds import PubRun

_MARGIN = 1.15  # on the shots that a measured variance asks for, which is itself noisy
# On the shots that are still lacking. A pilot knows the fit's gradient only roughly, and falling
# short costs another trip through the queue. A larger reserve saves few more of them.
_RESERVE = 1.3
_CAUTION = 0.1  # share of further shots that follow the plan rather than the measured variances


class FollowUp(NamedTuple):
    wanted: Floats  # (packs, parameter sets)
    goals: Floats | None  # each pack's shots in all, for the next run of a loop to start from
    shortfall: int = 0  # the shots that `max_shots` forbids, over all sets
    warning: str = ""


def follow_up(run: PubRun, precision: float) -> FollowUp:
    """The further shots that would bring every error bar down to `precision`."""
    wanted, goals = _lacking(run, precision)
    # A calibration serves every set: take what the neediest asks, and share the cost.
    asking, shared = wanted.any(axis=0), run.measurements.shared
    wanted[shared] = wanted[shared].max(axis=1, keepdims=True) * asking / max(asking.sum(), 1)
    if run.estimand.average:  # the sets take equal parts, of at least a pair of shots
        sets = run.estimand.pooled
        wanted = np.repeat(2 * np.ceil(wanted / sets / 2), sets, axis=1)
        asking, goals = wanted.any(axis=0), None
    room = run.room(run.max_shots)
    totals = run.max_shots - room + wanted.sum(axis=0)
    wanted *= np.clip(room / np.maximum(wanted.sum(axis=0), 1), 1, _RESERVE)
    if run.capped:
        room[room < _CAUTION * run.max_shots] = 0  # not worth a round
        return FollowUp(wanted * np.minimum(room / np.maximum(wanted.sum(axis=0), 1), 1), goals)
    refused = asking & (totals > run.max_shots)
    if not refused.any():
        return FollowUp(wanted, goals)
    warning = (
        f"The shots so far show that a precision of {precision:g} needs about "
        f"{totals.max():,.0f} for a parameter set, and max_shots is {run.max_shots:,}, "
        "so no more were spent on it. Ask for less precision, or raise max_shots."
    )
    return FollowUp(wanted * ~refused, None, int(wanted[:, refused].sum()), warning)


def _lacking(run: PubRun, precision: float) -> tuple[Floats, Floats | None]:
    """What each pack lacks for each fit, and the most that it needs for any."""
    first = [pack[0] for pack in run.measurements.packs]
    # No error bar depends on the tests of resets, so they keep their planned share.
    caution = np.where(run.measurements.tests_resets[first], 1.0, _CAUTION)
    shares, fits = run.forecast.shares(), run.fits()
    wanted, goals = np.zeros((len(first), run.estimand.fits)), np.zeros(len(first))
    for index, measured in enumerate(fits.measured):
        estimate = combine(run.method, fits.plan, replace(fits.data(index), hold_back=False))
        parts = measured.variance_by_pack(estimate.gradient)
        linear = parts.sum(axis=1)
        variances = linear + estimate.extra_variance
        have = np.array([measured.tallies[setting].shots for setting in first])
        scale = np.divide(variances, linear, np.ones(len(linear)), where=linear > 0)
        goal = _MARGIN * shots_for_precision(parts * scale[:, None] * have, precision)
        goal = np.maximum(goal, goal.sum() * caution * shares[:, index])
        wanted[:, index] = np.maximum(goal - have, 0) * (variances.max() > precision**2)
        goals = np.maximum(goals, goal)
    return wanted, goals
