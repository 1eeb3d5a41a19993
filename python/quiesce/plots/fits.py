"""The fit behind one mitigated value."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from quiesce.errors import InputError, check_number
from quiesce.methods.combining import curve_of
from quiesce.plots.canvas import axes, literal
from quiesce.results.result import Result
from quiesce.results.tables import with_error

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def fit(
    result: Result,
    index: int | tuple[int, ...] = 0,
    *,
    ideal: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the measured points, the fitted curve, and the zero-noise value with its error.

    Args:
        result: One pub's result, from any method that extrapolates.
        index: Which value to draw: its flat position, or a tuple of indices into `data.evs`.
        ideal: The noiseless value, if it is known, to draw for comparison.
        ax: The axes to draw on; by default those of a new figure.
    """
    if not isinstance(result, Result):
        raise InputError(
            f"Cannot draw a {type(result).__name__}. Pass one pub's result: job.result()[0]."
        )
    ideal = None if ideal is None else check_number("ideal", ideal)
    method, plan, data, row = result._view(index)
    name = result.metadata["method"]
    curve = curve_of(method, plan, data, row)
    if curve is None:
        raise InputError(
            f"{name!r} made no fit for this value, so there is nothing to draw. "
            "Use a method that extrapolates, such as 'ff', and an observable that is not constant."
        )
    value, error, bias = (_pick(result.data[key], index) for key in ("evs", "stds", "biases"))
    constant = value - method._combine(plan, data).values[row]

    ax = axes(ax)
    if ideal is not None:
        ax.axhline(ideal, color="0.4", linestyle=":", label=f"ideal {ideal:.4g}")
    ax.plot(curve.line_x, curve.line_y + constant, color="C0", label="fit")
    bars: dict[str, Any] = {"linestyle": "none", "capsize": 3}
    ax.errorbar(
        curve.x, curve.y + constant, curve.errors, fmt="o", color="C0", label="measured", **bars
    )
    if bias > error:
        reach = np.hypot(error, bias)
        ax.errorbar(
            0, value, reach, color="C1", alpha=0.35, lw=6, ls="none", label="with estimated bias"
        )
    label = f"mitigated {with_error(value, error)}"
    ax.errorbar(0, value, error, fmt="D", color="C1", label=label, **bars)
    ax.set_xlabel(literal(curve.x_label))
    ax.set_ylabel("Expectation value")
    ax.set_title(literal(f"{name} on {result.metadata['backend']}"))
    ax.legend()
    return ax


def _pick(array: Any, index: int | tuple[int, ...]) -> float:
    return float(array[index] if isinstance(index, tuple) else array.flat[index])
