"""A rehearsal's ranking."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from quiesce.errors import InputError
from quiesce.plots.canvas import axes, literal
from quiesce.workflow.rehearsal import Rehearsal

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def rehearsal(ranking: Rehearsal, *, ax: Axes | None = None) -> Axes:
    """Draw each method's error, with its bias, its spread and its device time, the best on top.

    Args:
        ranking: What `qs.rehearse` returned.
        ax: The axes to draw on; by default those of a new figure.
    """
    if not isinstance(ranking, Rehearsal):
        raise InputError(
            f"Cannot plot a {type(ranking).__name__}. Pass what quiesce.rehearse returned."
        )
    trials = ranking.trials
    ax = axes(ax, size=(7.0, 1.6 + 0.42 * len(trials)))
    rows = np.arange(len(trials))
    ax.barh(rows, [t.error for t in trials], height=0.6, color="0.82", label="error")
    ax.plot([t.bias for t in trials], rows, "D", color="tab:red", label="bias", clip_on=False)
    ax.plot([t.spread for t in trials], rows, "o", color="tab:blue", label="spread")
    ax.set_yticks(rows, [t.method + " (auto)" * (t.method == ranking.auto) for t in trials])
    ax.set_ylim(len(trials) - 0.5, -0.5)
    ax.set_xlim(left=0)
    times = ax.secondary_yaxis("right")
    times.set_yticks(rows, [f"{t.device_seconds:,.1f} s" for t in trials])
    times.set_ylabel("device time")
    ax.set_xlabel("root mean square over observables" + ", on a stand-in" * ranking.stand_in)
    ax.set_title(literal(f"{ranking.backend}: {ranking.shots:,} shots, drift {ranking.drift:g}"))
    ax.legend(loc="upper right")
    return ax
