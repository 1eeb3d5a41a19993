"""Small tables, as text for a terminal and as HTML for a notebook."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from itertools import islice
from typing import Any

import numpy as np

from quiesce.planning.pubs import Question
from quiesce.terms import describe

_MOST_ROWS = 50
_MOST_TERMS = 3


@dataclass(frozen=True)
class Table:
    title: str
    headers: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()

    def text(self) -> str:
        lines = [self.headers, *self.rows]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        body = ["  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]
        return "\n".join([self.title, *body, *self.notes])

    def html(self) -> str:
        def row(cells: Sequence[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        rows = row(self.headers, "th") + "".join(row(cells, "td") for cells in self.rows)
        notes = "".join(f"<p>{escape(note)}</p>" for note in self.notes)
        return f"<table><caption>{escape(self.title)}</caption>{rows}</table>{notes}"


def result_table(question: Question, data: Any, metadata: Mapping[str, Any]) -> Table:
    rows = [
        [
            str(list(at)) if at else "",
            _observable(question, int(question.observable_at[at])),
            _with_error(data.evs[at], data.stds[at]),
            "unknown" if np.isnan(data.biases[at]) else f"{data.biases[at]:.2g}",
            _with_error(data.raw_evs[at], data.raw_stds[at]),
        ]
        for at in islice(np.ndindex(question.shape), _MOST_ROWS)
    ]
    hidden = data.evs.size - len(rows)
    return Table(
        title=f"{metadata['method']} on {metadata['backend']}, {metadata['shots']:,} shots",
        headers=["", "observable", "value", "estimated bias", "raw"],
        rows=rows,
        notes=[f"{hidden:,} more rows are in data.evs."] * (hidden > 0) + metadata["warnings"],
    )


def _with_error(value: float, error: float) -> str:
    """With digits enough that rounding stays inside the error bar, as a molecule's energy needs."""
    digits = np.log10(abs(value) / error) + 3 if value and error > 0 else 10
    return f"{value:.{int(np.clip(np.nan_to_num(digits), 5, 15))}g} ± {error:.2g}"


def _observable(question: Question, index: int) -> str:
    row = question.coefficients[[index]]
    shown = zip(row.indices[:_MOST_TERMS], row.data[:_MOST_TERMS], strict=True)
    parts = [
        f"{weight:.4g} " * int(weight != 1) + describe(question.terms[t]) for t, weight in shown
    ]
    if question.constants[index] or not parts:
        parts.insert(0, f"{question.constants[index]:.4g}")
    return " + ".join(parts + ["…"] * (row.nnz > _MOST_TERMS)).replace("+ -", "− ")
