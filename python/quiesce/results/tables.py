"""Small tables, as text for a terminal and as HTML for a notebook."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from itertools import islice
from typing import Any

import numpy as np
from rich.cells import cell_len, set_cell_size

from quiesce.errors import printable
from quiesce.planning.pubs import Estimand
from quiesce.terms import describe_sum

_MOST_ROWS = 50
_MOST_TERMS = 3
_MOST_DIGITS = 15


@dataclass(frozen=True)
class Table:
    title: str
    headers: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()

    def text(self) -> str:
        lines = [list(map(printable, cells)) for cells in (self.headers, *self.rows)]
        widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
        body = ["  ".join(map(set_cell_size, line, widths)).rstrip() for line in lines]
        return "\n".join(map(printable, [self.title, *body, *self.notes]))

    def html(self) -> str:
        def row(cells: Sequence[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{_html(cell)}</{tag}>" for cell in cells) + "</tr>"

        rows = row(self.headers, "th") + "".join(row(cells, "td") for cells in self.rows)
        notes = "".join(f"<p>{_html(note)}</p>" for note in self.notes)
        return f"<table><caption>{_html(self.title)}</caption>{rows}</table>{notes}"


def _html(text: str) -> str:
    # A notebook typesets what stands between dollar signs, unless they are in separate elements.
    return escape(printable(text)).replace("$", "<span>$</span>")


def result_table(estimand: Estimand, data: Any, metadata: Mapping[str, Any]) -> Table:
    swept = len(estimand.values) > 1 and bool(estimand.names)
    rows = [
        [
            str(list(at)) if at else "",
            observable_name(estimand, int(estimand.observable_at[at])),
            *[parameters_of(estimand, int(estimand.set_at[at]))] * swept,
            with_error(data.evs[at], data.stds[at]),
            "unknown" if np.isnan(data.biases[at]) else f"{data.biases[at]:.2g}",
            with_error(data.raw_evs[at], data.raw_stds[at]),
        ]
        for at in islice(np.ndindex(estimand.shape), _MOST_ROWS)
    ]
    hidden = data.evs.size - len(rows)
    return Table(
        title=f"{metadata['method']} on {metadata['backend']}, {metadata['shots']:,} shots",
        headers=["", "observable", *["parameters"] * swept, "value", "estimated bias", "raw"],
        rows=rows,
        notes=[f"{hidden:,} more rows are in data.evs."] * (hidden > 0) + metadata["warnings"],
    )


def with_error(value: float, error: float) -> str:
    """A value and its error bar, both rounded to the bar's second digit, at any scale."""
    if not (0 < error < math.inf and math.isfinite(value)):
        return f"{value:.10g} ± {error:.2g}"
    first, last = (int(f"{size:.1e}".partition("e")[2]) for size in (max(abs(value), error), error))
    last -= 1
    if first - last >= _MOST_DIGITS:
        return f"{value:.{_MOST_DIGITS}g} ± {error:.2g}"
    if -5 < first < 7:
        return f"{value:.{max(-last, 0)}f} ± {error:.{max(-last, 0)}f}"
    own = int(f"{value:.{_MOST_DIGITS}e}".partition("e")[2])
    return f"{value:.{max(own - last, 0) if value else 0}e} ± {error:.1e}"


def parameters_of(estimand: Estimand, index: int) -> str:
    """The first few that vary."""
    varying = np.flatnonzero(np.ptp(estimand.values, axis=0) + (len(estimand.values) == 1))
    varying = varying[varying < len(estimand.given)]  # derived parameters come last
    shown = [f"{estimand.names[k]}={estimand.values[index, k]:.4g}" for k in varying[:_MOST_TERMS]]
    return ", ".join(shown + ["…"] * (len(varying) > _MOST_TERMS))


def observable_name(estimand: Estimand, index: int) -> str:
    """An observable's first few terms, as the user wrote them."""
    if str(index) in estimand.as_written:
        return estimand.as_written[str(index)]
    row = estimand.coefficients[[index]]
    return describe_sum(estimand.terms[row.indices], row.data, estimand.constants[index])
