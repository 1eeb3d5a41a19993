"""From errors under gate noise alone to their tables."""

from dataclasses import dataclass

import numpy as np
from scipy.stats import gmean, ttest_rel

from benches.figures import markdown, paragraph
from benches.scoreboard import cases
from benches.scoreboard.tools import FOLDING_AND_LAYOUTS as OURS
from benches.scoreboard.tools import PEERS

FAR_BEHIND, SIGNIFICANCE = 1.5, 0.01


@dataclass(frozen=True)
class Row:
    setting: cases.Setting
    shots: int
    squares: dict  # for each tool that ran, each repeat's mean squared error over the observables

    def rmse(self, tool):
        return float(np.sqrt(np.mean(self.squares[tool])))

    def best(self, tools):
        return min((tool for tool in tools if tool in self.squares), key=self.rmse)

    def auto_over(self, tool):
        return self.rmse("auto") / self.rmse(tool)

    @property
    def name(self):
        return f"{', '.join(self.setting)}, {_power(self.shots)}"


def read_rows(cache):
    rows = []
    for setting in cases.settings():
        entries = {tool: cache.get(tool, setting) for tool in (*OURS, *PEERS)}
        ran = {tool: entry["errors"] for tool, entry in entries.items() if "errors" in entry}
        for shots in cases.SHOTS:
            squares = {tool: np.square(ran[tool][str(shots)]).mean(axis=1) for tool in ran}
            rows.append(Row(setting, shots, squares))
    return rows


def mean_rmse(rows, tool):
    """The geometric mean of a tool's RMSE, over the rows that it ran."""
    return gmean([row.rmse(tool) for row in rows if tool in row.squares])


def auto_over(rows, tool):
    """The geometric mean of auto's RMSE over a tool's, on the rows that the tool ran."""
    return gmean([row.auto_over(tool) for row in rows if tool in row.squares])


def against_best_peer(rows):
    """The single peer that does best against auto, and auto's mean RMSE over that peer's."""
    best = max(PEERS, key=lambda peer: auto_over(rows, peer))
    return best, auto_over(rows, best)


def behind_our_best(rows):
    return [row for row in rows if row.auto_over(row.best(OURS)) > FAR_BEHIND]


def worse_than_none(rows):
    """The rows where a one-sided test on squared errors, paired by day, finds auto worse."""
    return [
        row
        for row in rows
        if row.auto_over("none") > 1
        and ttest_rel(row.squares["auto"], row.squares["none"], alternative="greater").pvalue
        < SIGNIFICANCE
    ]


def summary(rows):
    lines = []
    for tool in (*OURS, *PEERS):
        ran = [row for row in rows if tool in row.squares]
        parts = [part for _, part in _by_shots(ran)]
        parts += [[row for row in ran if row.setting.calibration == kind] for kind in cases.DRIFTS]
        means = [_milli(mean_rmse(part, tool)) if part else "–" for part in parts]
        ratio = f"{1 / auto_over(ran, tool):.2f}" if ran else "–"
        lines.append([f"`{tool}`" if tool in OURS else tool, len(ran), *means, ratio])
    columns = [*(label for label, _ in _by_shots(rows)), *map(str.capitalize, cases.DRIFTS)]
    return markdown(["Tool", "Rows", *columns, "Over `auto`"], lines)


def losses(rows):
    behind, worse = (
        {row.name for row in find(rows)} for find in (behind_our_best, worse_than_none)
    )
    lines = []
    for row in rows:
        peer, ours = row.best(PEERS), row.best(OURS)
        cells = [
            f"{row.auto_over(peer):.2f}× {peer}" if row.auto_over(peer) > 1 else "",
            f"{row.auto_over(ours):.2f}× `{ours}`" if row.name in behind else "",
            f"{row.auto_over('none'):.2f}×" if row.name in worse else "",
        ]
        if any(cells):
            lines.append([row.name, *cells])
    columns = ["Row", "Behind a peer", "Far behind a method of ours", "Worse than `none`"]
    return markdown(columns, lines) if lines else "There are none."


def workload_table(rows):
    lines = []
    for row in rows:
        cells = {tool: _milli(row.rmse(tool)) for tool in row.squares}
        best = row.best(row.squares)
        cells[best] = f"**{cells[best]}**"
        name = row.name.partition(", ")[2]
        lines.append([name, *(cells.get(tool, "–") for tool in (*OURS, *PEERS))])
    return markdown(["Row", *OURS, *PEERS], lines)


def page(rows):
    note = """The geometric mean of RMSE × 1000, over the rows that each tool runs. A tool that
        refuses some circuits has fewer rows, so compare it by the last column, which uses the same
        rows for `auto`."""
    parts = [
        *("## Gate noise only", paragraph(note), summary(rows), "### Losses"),
        "Every row in which `auto` loses, with its RMSE as a multiple of the winner's.",
        losses(rows),
    ]
    for name in cases.WORKLOADS:
        parts += [f"### {name}", workload_table([r for r in rows if r.setting.workload == name])]
    return "\n\n".join(parts)


def _by_shots(rows):
    return [(f"{_power(n)} shots", [row for row in rows if row.shots == n]) for n in cases.SHOTS]


def _power(shots):
    return "10" + "⁰¹²³⁴⁵⁶⁷⁸⁹"[round(np.log10(shots))]


def _milli(value):
    return f"{1000 * value:.{0 if value >= 0.1 else 1}f}"
