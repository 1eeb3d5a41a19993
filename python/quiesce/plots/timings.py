"""The times that `quiesce bench` took."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from quiesce.plots.canvas import axes, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from quiesce.bench.steps import Timing


def timings(rows: Sequence[Timing], title: str) -> Axes:
    """Each step's time against the circuit's size. A peer's is dashed, in the same colour."""
    ax = axes(None, size=(8.0, 4.6))
    steps = list(dict.fromkeys(row.step for row in rows))
    for step, tool in dict.fromkeys((row.step, row.tool) for row in rows if row.seconds):
        line = [row for row in rows if (row.step, row.tool) == (step, tool) and row.seconds]
        ax.semilogy(
            [row.qubits for row in line],
            [row.seconds for row in line],
            "o-" if tool == "quiesce" else "s--",
            color=f"C{steps.index(step)}",
            label=f"{step}, {tool}",
        )
    ax.set(xlabel="qubits", ylabel="seconds", title=literal(title))
    ax.locator_params(axis="x", integer=True)
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return ax
