"""Rates, and how far to trust them, from several calibrations of one device."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from quiesce.methods.signed.sites import Sites
from quiesce.planning.data import Floats
from quiesce.planning.plan import Problem

_PRIOR_SNAPSHOTS = 2  # a few snapshots say little of one part, so the assumed drift joins them


def pool(problem: Problem, snapshots: Sequence[Any], drift: float) -> tuple[Sites, Floats]:
    """The sites under the mean of all calibrations, and the relative drift of each place.

    A place that was dead in a snapshot is left out of that snapshot's count.
    """
    circuit, device, waits = problem.translation.layered, problem.device, problem.waits
    sites = Sites.read(circuit, device, waits)
    history = [
        sites,
        *(Sites.read(circuit, device.with_rates(other), waits) for other in snapshots),
    ]
    counts = np.maximum(np.sum([past.allowed for past in history], axis=0), 1)
    channels = np.sum([past.channels for past in history], axis=0) / counts * sites.allowed
    mean = channels.sum(axis=0)
    squares = sum((past.rates - mean) ** 2 * past.allowed for past in history)
    relative = np.divide(squares, mean**2, out=np.zeros_like(mean), where=mean > 0)
    variances = (relative + _PRIOR_SNAPSHOTS * drift**2) / (counts - 1 + _PRIOR_SNAPSHOTS)
    worst = variances.max(axis=0, where=sites.allowed, initial=0)
    return replace(sites, channels=channels), np.sqrt(worst)
