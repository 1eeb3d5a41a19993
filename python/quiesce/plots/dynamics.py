"""An observable against time, under several methods."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from qiskit.primitives import PubResult

from quiesce.errors import InputError, check_integer
from quiesce.planning.data import Floats
from quiesce.plots.canvas import axes, literal
from quiesce.results.series import Series

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def time_series(
    times: ArrayLike,
    results: Mapping[str, Any],
    *,
    ideal: ArrayLike | None = None,
    raw: bool = True,
    observable: int = 0,
    label: str = "Expectation value",
    ax: Axes | None = None,
) -> Axes:
    """Draw each method's values against time.

    The bars are `stds`, and the band is ± √(`stds`² + `biases`²), as in a report.

    Args:
        times: The time of each value.
        results: By name, a job's result with one pub for each time, or one pub's result whose
            last axis is time.
        ideal: The noiseless values, if they are known.
        raw: Whether to draw the first result's unmitigated values too.
        observable: Which one to draw, where a pub has several.
        label: For the vertical axis.
        ax: The axes to draw on; by default those of a new figure.
    """
    times = np.asarray(times, dtype=float).ravel()
    observable = check_integer("observable", observable, minimum=0)
    if not isinstance(results, Mapping) or not results or not times.size:
        raise InputError("Give at least one time, and results by name, as in {'GUESS': result}.")
    if ideal is not None and np.size(ideal) != len(times):
        raise InputError(f"There are {len(times)} times but {np.size(ideal)} ideal values.")
    curves = {name: _series(times, result, observable) for name, result in results.items()}
    first = next(iter(results.values()))
    if raw and any("raw_evs" not in pub.data for pub in _pubs(first)):
        raise InputError("The result has no raw_evs. Pass what job.result() returns, or raw=False.")

    ax = axes(ax)
    handles: list[Any] = []
    if ideal is not None:
        order = np.argsort(times, kind="stable")
        values = np.ravel(ideal)[order]
        handles += ax.plot(times[order], values, color="black", linewidth=1.2, label="Ideal")
    handles += draw_series(ax, curves, raw=raw)
    ax.set(xlabel="Time", ylabel=literal(label))
    ax.legend(handles=handles, frameon=False)
    return ax


def draw_series(ax: Axes, curves: Mapping[str, Series], *, raw: bool = True) -> list[Any]:
    """Draw these curves by name, and the first one's raw values. Returns the legend's handles."""

    def band(xs: Floats, ys: Floats, reach: Floats, colour: Any) -> None:
        ax.fill_between(xs, ys - reach, ys + reach, color=colour, alpha=0.25, linewidth=0)

    handles: list[Any] = []
    if raw:
        first = next(iter(curves.values()))
        handles += ax.plot(first.xs, first.raw_evs, ".:", color="0.5", label="Raw")
        band(first.xs, first.raw_evs, first.raw_stds, "0.5")
    for (name, curve), marker in zip(curves.items(), cycle("^so*Dv")):
        label = literal(str(name)) + f" (bias unknown at {curve.unknown})" * bool(curve.unknown)
        style: dict[str, Any] = {"fmt": marker, "markersize": 4.5, "capsize": 2, "elinewidth": 1}
        bars = ax.errorbar(curve.xs, curve.evs, curve.stds, label=label, **style)
        band(curve.xs, curve.evs, curve.reach, bars[0].get_color())
        handles.append(bars)
    return handles


def _pubs(result: Any) -> list[PubResult]:
    pubs = list(result) if isinstance(result, Iterable) else [result]
    if not all(isinstance(pub, PubResult) and {"evs", "stds"} <= set(pub.data) for pub in pubs):
        raise InputError("The result has no evs and stds. Pass what job.result() returns.")
    return pubs


def _series(times: Floats, result: Any, observable: int) -> Series:
    """One observable of a result, at each of the times."""
    pubs = _pubs(result)
    if isinstance(result, PubResult) or (len(pubs) == 1 and len(times) > 1):
        count = np.atleast_1d(pubs[0].data.evs).shape[-1]
        points = [(pubs[0], observable * count + step) for step in range(count)]
    else:
        points = [(pub, observable) for pub in pubs]
    if len(points) != len(times):
        raise InputError(f"There are {len(times)} times but a result has {len(points)} values.")
    if any(place >= np.size(pub.data.evs) for pub, place in points):
        raise InputError(f"There is no observable {observable}. Count them from zero.")
    return Series.of(times, points)
