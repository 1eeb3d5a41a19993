"""Fitting a round into jobs.

A *unit* is the smallest number of a circuit's shots that can be sent. Its *loads* are the shares of
a job that it fills, one for each limit on a job.
"""

from collections.abc import Sequence
from math import ceil
from typing import NamedTuple

import numpy as np

from quiesce.errors import LimitError

_ROUNDING = 1e-9
# The service's real limits, over the time and the instructions that we aim for.
_TIME_MARGIN = 1.5
_INSTRUCTION_MARGIN = 1.34


class Loads(NamedTuple):
    conditions: float
    time: float
    shots: float
    angles: float
    instructions: float


def job_count(units: Sequence[int], loads: Sequence[Loads]) -> int:
    """Enough jobs that none is overfull when each pack's `units` are dealt to them in turn."""
    total = int(sum(units))
    if not total:
        return 0
    count = ceil(np.dot(units, loads).max() - _ROUNDING)
    while count < total:
        fullest = np.dot(_dealt(units, count), loads).max()
        if fullest <= 1 + _ROUNDING:
            return count
        count += 1 + count // 20
    return total


def _dealt(units: Sequence[int], jobs: int) -> np.ndarray:
    """How many units of each pack each job gets, as (jobs, packs)."""
    bounds = np.cumsum([0, *units])
    turns = np.arange(jobs)[:, None]
    return np.diff((bounds + turns) // jobs)


def check_unit(shots: int, loads: Loads) -> None:
    """Refuse a circuit if a single unit of its shots overfills a job."""
    if loads.conditions > 1:
        raise LimitError(
            "The circuit's conditions need more memory than one of IBM's jobs has. That is about "
            "2,400 conditions on one fresh bit each, and half as many with readout=True. Use fewer."
        )
    if loads.time > _TIME_MARGIN:
        raise LimitError(
            f"{shots:,} shots of one circuit would outlast the time limit of a job. "
            "Lower job_shots, or shorten the circuit."
        )
    if loads.instructions > _INSTRUCTION_MARGIN:
        raise LimitError(
            "The circuit gives one qubit more than the 26.8 million control instructions that one "
            "of IBM's jobs may hold. Shorten it, or use a method that adds no gates."
        )
