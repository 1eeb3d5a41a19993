"""A device, its error rates and chosen layouts."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from quiesce.device import Device
from quiesce.errors import warn
from quiesce.layouts.drawing import positions
from quiesce.layouts.found import Layouts
from quiesce.layouts.selection import check_rows
from quiesce.plots.canvas import axes, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_HALOS = ("#2ca02c", "#f2c300", "#d957c9", "#17becf", "#8c6d4f")
MOST_LAYOUTS = len(_HALOS)


def device(
    backend: Any, layouts: Layouts | ArrayLike | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw a device's coupler and readout errors, with a coloured band round each layout.

    Args:
        backend: A backend or a `Target`.
        layouts: A search's result, or one or more rows of qubits. The first five are drawn.
        ax: The axes to draw on; by default those of a new figure.
    """
    return drawn(Device.read(backend), layouts, ax)


def drawn(
    chip: Device,
    layouts: Layouts | ArrayLike | None,
    ax: Axes | None,
    labels: tuple[str, str] = ("Two-qubit gate error", "Readout error"),
) -> Axes:
    """`labels` name the errors on the couplers, and those that the device has for "measure"."""
    bands = _bands(layouts, chip)
    once = chip.arcs[:, 0] < chip.arcs[:, 1]
    couplers = chip.arcs[once]
    points = positions(chip.num_qubits, couplers)
    span = np.ptp(points, axis=0) + 1.4
    width, height = np.clip(0.52 * span, (5.3, 2.8), 16.0)
    columns = int(width // 2.6)  # of the legend
    ax = axes(ax, size=(width + 2.2, height + 0.8 + 0.25 * len(bands) / columns))
    low = points.min(axis=0) - 0.7
    ax.set(xlim=(low[0], low[0] + span[0]), ylim=(low[1] + span[1], low[1]), aspect="equal")
    ax.set_axis_off()
    ax.set_title(literal(chip.name))
    # Markers are sized in points, so they need the length of a coupler in points.
    room = (
        np.multiply(ax.get_position(original=True).size, ax.figure.bbox.size) * 72 / ax.figure.dpi
    )
    unit = float(min(*(room / span), 36.0))

    from matplotlib.collections import LineCollection

    for rank, (label, qubits, pairs) in enumerate(bands):
        # The best layout's band is the innermost, and lies on top.
        extra = 0.4 * unit * (rank + 1) / max(len(bands), 2)
        style: dict[str, Any] = {"color": _HALOS[rank], "zorder": 1 - rank / 10}
        ax.add_collection(
            LineCollection(list(points[pairs]), linewidths=0.16 * unit + extra, **style)
        )
        size = (0.6 * unit + extra) ** 2
        ax.scatter(points[qubits, 0], points[qubits, 1], s=size, linewidths=0, **style)
        ax.plot([], [], linewidth=6, color=_HALOS[rank], label=label)

    errors = chip.coupler_errors[once]
    live = errors < 1
    lines = LineCollection(list(points[couplers[live]]), linewidths=0.16 * unit, zorder=2)
    _colour(ax, lines, errors[live], "Blues", labels[0])
    ax.add_collection(lines)
    dead = LineCollection(list(points[couplers[~live]]), colors="black", linestyles=":", zorder=2)
    ax.add_collection(dead)

    readout = chip.rates("measure") if "measure" in chip.gates else np.zeros(chip.num_qubits)
    disc: dict[str, Any] = {"s": (0.6 * unit) ** 2, "edgecolors": "0.3", "linewidths": 0.5}
    discs = ax.scatter(*points[~chip.dead_qubits].T, zorder=3, **disc)
    _colour(ax, discs, readout[~chip.dead_qubits], "Oranges", labels[1])
    ax.scatter(*points[chip.dead_qubits].T, color="black", zorder=3, **disc)
    for qubit, (x, y) in enumerate(points):
        ink = "white" if chip.dead_qubits[qubit] else "black"
        ax.text(x, y, str(qubit), color=ink, size=0.24 * unit, ha="center", va="center_baseline")
    if chip.dead_qubits.any() or not live.all():
        ax.plot([], [], ":o", color="black", label="Dead")
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=columns, frameon=False)
    return ax


def _bands(
    layouts: Layouts | ArrayLike | None, chip: Device
) -> list[tuple[str, NDArray[np.integer], NDArray[np.integer]]]:
    """Each layout's label, its qubits and its couplers."""
    if layouts is None:
        return []
    given: Any = layouts.layouts if isinstance(layouts, Layouts) else layouts
    if hasattr(given, "__len__") and len(given) and np.ndim(given[0]) == 0:
        given = [given]
    rows = check_rows(given, chip.num_qubits)
    if len(rows) > MOST_LAYOUTS:
        warn(f"Only the first {MOST_LAYOUTS} of {len(rows):,} layouts are drawn.", stacklevel=3)
    bands = []
    for rank, row in enumerate(rows[:MOST_LAYOUTS]):
        label = f"Layout {rank + 1}"
        if isinstance(layouts, Layouts):
            label += f", score {layouts.scores[rank]:.4g}"
            pairs = row[np.array(layouts.edges, dtype=np.intp).reshape(-1, 2)]
        else:
            pairs = chip.arcs[np.isin(chip.arcs, row).all(axis=1)]
        bands.append((label, row, pairs))
    return bands


def _colour(ax: Axes, artist: Any, errors: NDArray[np.float64], palette: str, label: str) -> None:
    """Colour by error, on a log scale that a few outliers do not flatten."""
    from matplotlib import colormaps, colors, ticker

    shades = colors.ListedColormap(colormaps[palette](np.linspace(0.15, 0.85, 128)))
    known = errors[errors > 0]
    if not known.size:
        artist.set_color(shades(0))
        return
    low, high = known.min(), max(np.quantile(known, 0.95), 1.5 * known.min())
    artist.set(array=np.fmax(errors, low), cmap=shades, norm=colors.LogNorm(low, high))
    bar = ax.figure.colorbar(
        artist, ax=ax, label=label, shrink=0.7, fraction=0.04, pad=0.03, aspect=30, extend="max"
    )
    bar.set_ticks(np.geomspace(low, high, 5).tolist())
    bar.formatter = ticker.FuncFormatter(lambda error, _: f"{100 * error:.2g}%")
    bar.minorticks_off()
