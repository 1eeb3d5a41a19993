"""Fitting a round into jobs. A *load* is the share of a job that something fills, by one limit."""

from collections.abc import Sequence
from math import ceil

import numpy as np

from quiesce.errors import LimitError

_ROUNDING = 1e-9
_TIME_MARGIN = 1.5  # a job's real limit, over the time that we aim for


def job_count(units: Sequence[int], loads: Sequence[Sequence[float]]) -> int:
    """Enough jobs that none is overfull when each pack's `units` are dealt to them like cards."""
    if not (total := int(sum(units))):
        return 0
    bounds = np.cumsum([0, *units])
    count = ceil(np.dot(units, loads).max() - _ROUNDING)
    while count < total:
        held = np.diff((bounds + np.arange(count)[:, None]) // count)
        if np.dot(held, loads).max() <= 1 + _ROUNDING:
            return count
        count += 1 + count // 20
    return total


def check_unit(shots: int, conditions: float, time: float) -> None:
    """Refuse the smallest share of a circuit's shots, if even that overfills a job."""
    if conditions > 1:
        raise LimitError(
            "The circuit's conditions need more memory than one of IBM's jobs has. That is about "
            "2,400 conditions on one fresh bit each, and half as many with readout=True. Use fewer."
        )
    if time > _TIME_MARGIN:
        raise LimitError(
            f"{shots:,} shots of one circuit would outlast the time limit of a job. "
            "Lower job_shots, or shorten the circuit."
        )
