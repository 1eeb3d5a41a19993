"""The lifelike scoreboard: running its rows, and its tables."""

from dataclasses import dataclass

import numpy as np
from scipy.stats import gmean

import quiesce as qs
from benches.figures import markdown, paragraph
from benches.scoreboard import cases, lifelike, lifelike_peers
from benches.scoreboard.tools import ONE_COPY, Refusal
from benches.scoreboard.tools import OURS as METHODS

DEFAULTS = ("auto", ONE_COPY)  # these start from the circuit as it was written
OURS = tuple(dict.fromkeys(DEFAULTS + METHODS))
PEERS = tuple(lifelike_peers.PEERS)
LEARNING = ("pea", "pec", "cdr")  # each repeat simulates circuits of its own, so they get fewer
NARROW = ("brickwork", "cluster", "qaoa")
WIDE_METHODS = (*DEFAULTS, "none", "zne", "vns", "guess")


def settings():
    return [cases.Setting(row.workload, row.device, cases.LIFELIKE) for row in lifelike.rows()]


def measure(tool, setting):
    """Each repeat's errors and, for our methods, the stated widths."""
    row = lifelike.Row(setting.workload, setting.device)
    try:
        if tool in PEERS:
            return {"errors": lifelike_peers.runtime(row, tool, seconds=lifelike.SECONDS).tolist()}
        if row.workload not in NARROW and tool not in WIDE_METHODS:
            raise lifelike_peers.TooSlow("Not run: it takes minutes to simulate.")
        repeats = lifelike.REPEATS_A_DAY // (2 if tool in LEARNING else 1)
        errors, widths = lifelike.ours(
            row,
            "auto" if tool in DEFAULTS else tool,
            repeats=repeats * (3 if tool in DEFAULTS else 1),
            seconds=lifelike.SECONDS,
            transpiled=tool not in DEFAULTS,
            copies="auto" if tool == "auto" else 1,
        )
    except (lifelike_peers.TooSlow, qs.QuiesceError) as error:
        raise Refusal(error) from None
    return {"errors": errors.tolist(), "widths": widths.tolist()}


@dataclass(frozen=True)
class Row:
    setting: cases.Setting
    entries: dict  # of the tools that ran

    def rmse(self, tool):
        return float(np.sqrt(np.mean(np.square(self.entries[tool]["errors"]))))

    def covered(self, tool):
        entry = self.entries[tool]
        return float(np.mean(np.abs(entry["errors"]) <= 2 * np.array(entry["widths"])))

    def over_our_best(self):
        return self.rmse("auto") / min(self.rmse(tool) for tool in OURS if tool in self.entries)


def read_rows(cache):
    found = ((s, {tool: cache.get(tool, s) or {} for tool in (*OURS, *PEERS)}) for s in settings())
    return [Row(s, {tool: e for tool, e in own.items() if "errors" in e}) for s, own in found]


def over_auto(rows, tool):
    """The geometric mean of a tool's RMSE over auto's, on the rows that it ran."""
    return gmean([row.rmse(tool) / row.rmse("auto") for row in rows if tool in row.entries])


def coverage(rows, tool):
    return float(np.mean([row.covered(tool) for row in rows if tool in row.entries]))


def page(rows):
    summary = [
        [
            f"`{tool}`" if tool in OURS else tool,
            sum(tool in row.entries for row in rows),
            f"{over_auto(rows, tool):.2f}",
            f"{coverage(rows, tool):.0%}" if tool in OURS and tool != "none" else "–",
        ]
        for tool in (*OURS, *PEERS)
        if any(tool in row.entries for row in rows)
    ]

    def table(tools):
        lines = [
            [
                f"{row.setting.workload}, {row.setting.device}",
                f"{row.covered('auto'):.0%}",
                *(f"{1000 * row.rmse(t):.1f}" if t in row.entries else "–" for t in tools),
            ]
            for row in rows
        ]
        return markdown(["Row", "`auto` covered", *tools], lines)

    note = f"""Every tool has {lifelike.SECONDS} s of device time. Its RMSE is given over that
        of `auto`, in geometric mean over the rows that it ran. `copies=1` is `auto` on one layout.
        "Covered" is the share of values within twice √(`stds`² + `biases`²)."""
    return "\n\n".join(
        [
            "## Lifelike noise",
            paragraph(note),
            markdown(["Tool", "Rows", "RMSE over `auto`'s", "Covered"], summary),
            "### Against the peers",
            "RMSE × 1000. A dash is a refusal, or a run that is too slow to simulate.",
            table((*DEFAULTS, *PEERS)),
            "### Our methods",
            table(OURS),
        ]
    )
