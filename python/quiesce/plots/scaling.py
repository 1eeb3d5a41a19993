"""The pictures of virtual noise scaling, after Figs. 1 to 3 of arXiv:2601.22785."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np

from quiesce import vns
from quiesce.errors import InputError, check_integer, check_number
from quiesce.plots.canvas import axes
from quiesce.results.tables import with_error
from quiesce.vns.bounds import check_s_min, layer_orders
from quiesce.vns.functions import check_g
from quiesce.vns.planning import MAX_ORDER, schemes
from quiesce.vns.rules import LARGEST_G

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SMALLEST_INFIDELITY = 1e-3  # drawn, unless a target is smaller


def mitigation_function(
    order: int | Sequence[int] = (1, 2, 4, 7),
    *,
    s_min: Any = None,
    g: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw G(m, s): what mitigation of each `order` makes of a noise eigenvalue s.

    Args:
        order: One, or several.
        s_min: A number or a noise spectrum, to shade the eigenvalues before and after scaling.
        g: The scaling. By default it is `scaling_factor(s_min)`.
        ax: The axes to draw on; by default those of a new figure.
    """
    orders = layer_orders(order, None)
    spans = {}
    if s_min is not None:
        low = check_s_min(s_min)
        g = vns.scaling_factor(low) if g is None else check_g(g)
        spans = {"the noise": (low, 1, "0.5"), f"scaled by g = {g:.3g}": (g * low, g, "C2")}
    elif g is not None:
        raise InputError("g moves the noise's eigenvalues, so it needs them. Pass s_min= too.")
    ax = axes(ax)
    s = np.linspace(0, max(1.5, 1.05 * (g or 1)), 400)
    for each in orders:
        ax.plot(s, vns.mitigation_function(each, s), label=f"order {each}")
    for row, (label, (start, stop, colour)) in enumerate(spans.items()):
        heights = (row / 2, (row + 1) / 2)
        ax.axvspan(start, stop, *heights, color=colour, alpha=0.2, label=label)
    ax.axhline(1, color="0.4", linestyle=":")
    ax.set(xlim=(0, s[-1]), ylim=(0, 1.3), xlabel="Noise eigenvalue s", ylabel="Mitigated, G(m, s)")
    ax.legend(loc="lower center")
    return ax


def overhead(
    s_min: Any,
    *,
    infidelity: float | None = None,
    layers: int | Sequence[int] = (1, 2),
    ax: Axes | None = None,
) -> Axes:
    """Draw the runtime overhead against the infidelity, with a point for each order.

    Args:
        s_min: A number or a noise spectrum.
        infidelity: A target, to mark with the scheme that `qs.vns.plan` finds for it.
        layers: The layer counts to draw, each with Taylor's g = 1 and with the formula "eq".
        ax: The axes to draw on; by default those of a new figure.
    """
    low = check_s_min(s_min)
    counts = [check_integer("layers", n, minimum=1) for n in np.atleast_1d(layers).tolist()]
    best = None if infidelity is None else vns.plan(s_min, infidelity)
    smallest = min(_SMALLEST_INFIDELITY, (infidelity or 1) / 3, (1 - low) / 100 or 1)
    ax = axes(ax)
    for colour, count in enumerate(counts):
        for name, g, style in (("Taylor", 1.0, "o--"), ("VNS", "eq", "o-")):
            points = []
            for scheme in islice(schemes(s_min, count, g), MAX_ORDER + 1):
                points.append((scheme.infidelity or smallest, scheme.runtime))  # zero has no log
                if scheme.infidelity < smallest or scheme.runtime > 1e30:
                    break
            label = f"{name}, {count} layer" + "s" * (count > 1)
            ax.loglog(*np.transpose(points), style, color=f"C{colour}", markersize=3, label=label)
    if best and infidelity:
        ax.axvline(infidelity, color="0.4", linestyle=":")
        label = f"cheapest: order {best.order} in {best.layers} layer" + "s" * (best.layers > 1)
        ax.plot(best.infidelity, best.runtime, "*", color="C3", markersize=12, label=label)
    ax.set(xlabel="Worst-case infidelity", ylabel="Runtime overhead", xlim=(smallest, 1.2))
    ax.set_title(f"s_min = {low:.3g}")
    ax.legend()
    return ax


def value_against_g(
    result: Any,
    index: int | tuple[int, ...] = 0,
    *,
    ideal: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the mitigated value as a function of g, for each order that the data allow.

    The highest order gets its error band, and a marker at the g that was chosen.

    Args:
        result: One pub's result from "vns", or what `qs.extrapolate` returned for it.
        index: Which value to draw: its flat position, or a tuple of indices.
        ideal: The noiseless value, if it is known, to draw for comparison.
        ax: The axes to draw on; by default those of a new figure.
    """
    # Imported here, so that the other two plots load without Qiskit.
    from quiesce.methods.combining import chief_source, combine
    from quiesce.methods.vns import VNS
    from quiesce.reduction.tree import chief_leaf, leaves, node_of

    if not hasattr(result, "_view"):
        raise InputError(
            f"Cannot draw a {type(result).__name__}. Pass one pub's result: job.result()[0]."
        )
    ideal = None if ideal is None else check_number("ideal", ideal)
    method, plan, data, row = result._view(index)
    node, parts = node_of(plan), [(plan, data)]
    if node:  # a mean over devices, each of which has a g of its own
        parts = [(branch.plan, node.data_of(branch, data)[0]) for branch in node.branches]
    amplified = all(chief_leaf(leaf).design.amplified for _, leaf in leaves(plan))
    if not (isinstance(method, VNS) and amplified):
        raise InputError(
            "Only 'vns' has a g, and only for a circuit with noisy gates. Run that method, or "
            "refit a run at the factors 1, 3, 5 with result.combine(method='vns')."
        )
    values = np.asarray(result.data.evs if hasattr(result, "data") else result.value)
    value = values[index] if isinstance(index, tuple) else values.flat[index]
    constant = value - combine(method, plan, data).values[row]

    ax = axes(ax)
    reach = []
    for device, part in enumerate(parts):
        prefix = f"device {device}, " * (len(parts) > 1)
        estimate = combine(method, *part)
        g, chosen = estimate.details["g"][row], estimate.values[row] + constant
        grid = np.linspace(min(1, g), max(1.5, min(1.2 * g, LARGEST_G), g), 201)
        _, leaf, means, place = chief_source(method, *part, row)
        curves = method._against_g(leaf, means, place, grid)
        for order, (curve, _) in curves.items():
            (line,) = ax.plot(grid, curve + constant, label=f"{prefix}order {order}")
        curve, error = curves[order]
        band = (curve + constant - error, curve + constant + error)
        ax.fill_between(grid, *band, color=line.get_color(), alpha=0.2, linewidth=0)
        std = np.sqrt(part[1].variance(estimate.gradient) + estimate.extra_variance)[row]
        label = f"{prefix}g = {g:.3f}: {with_error(chosen, std)}"
        ax.errorbar(g, chosen, std, fmt="D", color="k", capsize=3, label=label)
        # Far from the plateau the curves run off, and would flatten all that matters.
        starts = [curve[0] + constant for curve, _ in curves.values()]
        span = 1.3 * max(3 * std, *np.abs(np.subtract(starts, chosen)), 1e-9)
        reach += [chosen - span, chosen + span]
    if ideal is not None:
        ax.axhline(ideal, color="0.4", linestyle=":", label=f"ideal {ideal:.4g}")
        reach += [ideal - span / 10, ideal + span / 10]
    ax.set(xlabel="Virtual noise scaling g", ylabel="Mitigated value")
    ax.set_ylim(min(reach), max(reach))
    ax.legend()
    return ax
