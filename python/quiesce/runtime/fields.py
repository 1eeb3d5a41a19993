"""The fields that Runtime's results have besides ours."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from quiesce.fitting.ordered import names_taken
from quiesce.methods.combining import chief_source
from quiesce.methods.common.series import Series
from quiesce.methods.zne import ZNE
from quiesce.planning.data import Floats
from quiesce.reduction.learned import LearnedModel
from quiesce.results.result import Result
from quiesce.runtime.settings import Extrapolation, Settings

_NUDGE = 1e-3  # of a standard error


def runtime_fields(result: Result, settings: Settings) -> dict[str, Floats]:
    """The arrays to add to `result.data`. Those of ZNE have further axes after the pub's own."""
    estimand, extrapolation = result._record.estimand, settings.extrapolation
    axes: dict[str, tuple[int, ...]] = {"ensemble_standard_error": ()}
    if extrapolation:
        for name in ("evs_noise_factors", "stds_noise_factors", "ensemble_stds_noise_factors"):
            axes[name] = (len(extrapolation.factors),)
        for name in ("evs_extrapolated", "stds_extrapolated"):
            axes[name] = len(extrapolation.names), len(extrapolation.points)
    fields = {name: np.zeros((estimand.places.size, *own)) for name, own in axes.items()}
    for index, estimate in enumerate(result._estimates):
        shot_noise = result._measured[index].variance(estimate.gradient, twirls=False)
        found = {"ensemble_standard_error": np.sqrt(shot_noise)}
        if extrapolation:
            found |= _zne_fields(result, index, extrapolation)
        for name, values in found.items():
            fields[name][estimand.places[index]] = values
    constants = estimand.constants[estimand.observable_at].ravel()
    if extrapolation:
        fields["evs_noise_factors"] += constants[:, None]
        fields["evs_extrapolated"] += constants[:, None, None]
    return {name: array.reshape(estimand.shape + axes[name]) for name, array in fields.items()}


def _series(result: Result, parameter_set: int) -> Series:
    record = result._record
    _, plan, data, _ = chief_source(record.method, record.plan, result._data_for(parameter_set), 0)
    return Series.uniform(plan.design, data)


def _zne_fields(result: Result, index: int, extrapolation: Extrapolation) -> dict[str, Floats]:
    """The fields of one parameter set, with the observables along the first axis."""
    series, factors = _series(result, index), np.array(extrapolation.factors)
    # Each factor that was asked for gets the nearest that the circuit could realise.
    nearest = abs(series.gains - factors[:, None]).argmin(axis=1)
    width = result._estimates[index].gradient.shape[1]
    gradients = [_widened(series, point, width, result._record) for point in nearest]
    shot_noise = [result._measured[index].variance(each, twirls=False) for each in gradients]
    fits = [ZNE(factors=extrapolation.factors, extrapolator=[name]) for name in extrapolation.names]
    curves = [_evaluated(series, fit, np.array(extrapolation.points)) for fit in fits]
    values, stds = np.transpose(curves, (1, 3, 0, 2))  # each (observables, fits, points)
    return {
        "evs_noise_factors": series.totals[nearest].T,
        "stds_noise_factors": series.total_errors[nearest].T,
        "ensemble_stds_noise_factors": np.sqrt(shot_noise).T,
        "evs_extrapolated": values,
        "stds_extrapolated": stds,
    }


def extrapolators_taken(result: Result, settings: Settings) -> np.ndarray:
    """The name of each value's extrapolator, or "multiple" if its terms took different ones."""
    estimand = result._record.estimand
    asked = getattr(settings.run.method, "extrapolator", ())
    taken = np.full(estimand.places.size, "fallback", dtype=object)  # where nothing was fitted
    for index in range(len(result._estimates)):
        series = _series(result, index)
        if len(series) < 2:
            continue
        if isinstance(asked, str):
            taken[estimand.places[index]] = asked
            continue
        by_term = names_taken(asked, series.gains, series.means, series.errors, series.bound)
        for row, place in enumerate(estimand.places[index]):
            names = {by_term[term] for term in series.coefficients[[row]].indices}
            if names:
                taken[place] = names.pop() if len(names) == 1 else "multiple"
    return taken.astype(str).reshape(estimand.shape)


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
