"""The fields that Runtime's results have besides ours."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from quiesce.methods.combining import chief_source
from quiesce.methods.series import Series
from quiesce.methods.zne import ZNE
from quiesce.planning.data import Floats
from quiesce.reduction.learned import LearnedModel
from quiesce.results.result import Result
from quiesce.runtime.settings import Settings

_NUDGE = 1e-3  # of a standard error


def runtime_fields(result: Result, settings: Settings) -> dict[str, Any]:
    record, estimand = result._record, result._record.estimand
    factors = np.array(getattr(settings.run.method, "factors", None) or ())
    count, points = len(factors), np.array(settings.points, dtype=float)
    tails: dict[str, tuple[int, ...]] = {"ensemble_standard_error": ()}
    if settings.extrapolators:
        tails |= dict.fromkeys(
            ["evs_noise_factors", "stds_noise_factors", "ensemble_stds_noise_factors"], (count,)
        )
        tails |= dict.fromkeys(
            ["evs_extrapolated", "stds_extrapolated"], (len(settings.extrapolators), len(points))
        )
    found = {name: np.zeros((estimand.places.size, *tail)) for name, tail in tails.items()}
    for index, estimate in enumerate(result._estimates):
        places, measured = estimand.places[index], result._measured[index]
        found["ensemble_standard_error"][places] = np.sqrt(
            measured.variance(estimate.gradient, twirls=False)
        )
        if not settings.extrapolators:
            continue
        _, plan, data, _ = chief_source(record.method, record.plan, result._data_for(index), 0)
        series = Series.uniform(plan, data)
        # Each factor that was asked for gets the nearest that the circuit could realise.
        own = abs(series.gains - factors[:, None]).argmin(axis=1)
        shots = [
            measured.variance(_widened(series, k, estimate.gradient.shape[1], record), twirls=False)
            for k in own
        ]
        found["evs_noise_factors"][places] = series.totals[own].T
        found["stds_noise_factors"][places] = series.total_errors[own].T
        found["ensemble_stds_noise_factors"][places] = np.sqrt(shots).T
        for number, fit in enumerate(settings.extrapolators):
            values, stds = _evaluated(series, fit, points)
            found["evs_extrapolated"][places, number] = values.T
            found["stds_extrapolated"][places, number] = stds.T
    for name in found.keys() & {"evs_noise_factors", "evs_extrapolated"}:
        found[name].T[...] += estimand.constants[estimand.observable_at].ravel()
    return {name: array.reshape(estimand.shape + tails[name]) for name, array in found.items()}


def _widened(series: Series, point: int, width: int, record: Any) -> csr_array:
    """One point's gradient, by all of the run's means. Those that learned the noise come first."""
    pick = np.eye(len(series))[point][:, None] * np.ones(series.coefficients.shape[0])
    own = series.weighted_gradient(pick).tocoo()
    node, entries = record.plan.design, own.data
    if isinstance(node, LearnedModel):
        entries = entries * np.concatenate(node.scales)[own.col]
    return csr_array(
        (entries, (own.row, own.col + width - own.shape[1])), shape=(own.shape[0], width)
    )


def _evaluated(series: Series, fit: ZNE, points: Floats) -> tuple[Floats, Floats]:
    """The fit at each point, and its standard error there: (points, observables)."""
    totals, errors = series.totals, series.total_errors
    if len(series) < 2:
        return np.tile(totals[0], (len(points), 1)), np.tile(errors[0], (len(points), 1))
    whole = fit._extrapolate(series)
    assert whole.predict is not None

    # Away from zero, the error is that of the same fit to each observable's sums.
    def through(sums: Floats) -> Callable[[Floats], Floats]:
        return fit._fit(series.gains, sums, errors, np.inf).predict

    nudged = [through(totals + _NUDGE * errors * k[:, None])(points) for k in np.eye(len(series))]
    stds = np.linalg.norm(np.array(nudged) - through(totals)(points), axis=0) / _NUDGE
    stds[points == 0] = np.sqrt(series.data.variance(whole.gradient))
    return whole.predict(points), stds
