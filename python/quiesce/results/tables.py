"""Small tables, as text for a terminal and as HTML for a notebook."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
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


def result_table(
    pubs: Sequence[Any], names: Sequence[Sequence[str]] | None = None, most: int = _MOST_ROWS
) -> Table:
    """A row for each of the first `most` values of each pub's result, with the warnings below."""
    estimands = [pub._record.estimand for pub in pubs]
    swept = any(len(pubs) * len(each.values) > 1 and each.given for each in estimands)
    headers = ["", "observable", *["parameters"] * swept, "value", "estimated bias", "raw"]
    rows = []
    for number, (pub, estimand) in enumerate(zip(pubs, estimands, strict=True)):
        name_of = names[number].__getitem__ if names else partial(observable_name, estimand)
        parameters, data = cache(partial(parameters_of, estimand)), pub.data
        for at in islice(np.ndindex(estimand.shape), most):
            place = [f"Pub {number}"] * (len(pubs) > 1) + [str(list(at))] * bool(at)
            row = [" ".join(place), name_of(int(estimand.observable_at[at]))]
            if swept:
                row.append(parameters(int(estimand.set_at[at])))
            row.append(with_error(data.evs[at], data.stds[at]))
            row.append(bias_text(data.biases[at]))
            row.append(with_error(data.raw_evs[at], data.raw_stds[at]))
            rows.append(row)
    notes = said_once([pub.metadata["warnings"] for pub in pubs])
    if left := sum(pub.data.evs.size for pub in pubs) - len(rows):
        notes.insert(0, f"{left:,} more rows are in data.evs.")
    methods = ", ".join(dict.fromkeys(pub.metadata["method"] for pub in pubs))
    shots = sum(total_shots(pub.metadata) for pub in pubs)
    return Table(
        f"{methods} on {pubs[0].metadata['backend']}, {shots:,} shots", headers, rows, notes
    )


def said_once(texts: Sequence[Iterable[str]]) -> list[str]:
    """The distinct texts of several pubs. One that is not about all says which it is about.

    Texts that differ only in their decimal figures count as one, and the last is shown.
    """
    wordings: dict[str, list[tuple[int, str]]] = defaultdict(list)
    for number, own in enumerate(texts):
        seen: Counter[str] = Counter()
        for text in dict.fromkeys(own):
            wording = re.sub(r"\d+\.\d+", "", text)
            seen[wording] += 1  # a pub's own texts all stay
            wordings[f"{seen[wording]} {wording}"].append((number, text))
    said = []
    for alike in wordings.values():
        owners, (last, text) = _pub_numbers([number for number, _ in alike]), alike[-1]
        if any(other != text for _, other in alike):
            said.append(f"{owners}, with the figures of pub {last}: {text}")
        else:
            said.append(text if len(alike) == len(texts) else f"{owners}: {text}")
    return said


def _pub_numbers(numbers: Sequence[int]) -> str:
    """As in "Pubs 0–3, 7"."""
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    listed = ", ".join(f"{run[0]}–{run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs)
    return f"Pubs {listed}" if len(numbers) > 1 else f"Pub {listed}"


def total_shots(metadata: Mapping[str, Any]) -> int:
    """All the shots of a parameter set. Under `quiesce.runtime`, "shots" are one circuit's."""
    return metadata.get("total_shots", metadata["shots"])


def two_qubit_depth(result: Any) -> int:
    """That of the least noisy circuit that ran."""
    plan = result._record.plan
    return plan.variants[plan.raw_variant].layered.layers[1] if plan.variants else 0


def bias_text(bias: float) -> str:
    return "unknown" if np.isnan(bias) else f"{bias:.2g}"


def with_error(value: float, error: float) -> str:
    """A value and its error bar, both rounded to the bar's second digit, at any scale."""
    if not (0 < error < math.inf and math.isfinite(value)):
        return f"{value:.10g} ± {error:.2g}"
    first_place = _exponent(max(abs(value), error), 1)
    last_place = _exponent(error, 1) - 1
    if first_place - last_place >= _MOST_DIGITS:
        return f"{value:.{_MOST_DIGITS}g} ± {error:.2g}"
    if -5 < first_place < 7:
        decimals = max(-last_place, 0)
        return f"{value:.{decimals}f} ± {error:.{decimals}f}"
    decimals = max(_exponent(value, _MOST_DIGITS) - last_place, 0) if value else 0
    return f"{value:.{decimals}e} ± {error:.1e}"


def _exponent(number: float, decimals: int) -> int:
    """The power of ten with which a number is written, once it is rounded."""
    return int(f"{number:.{decimals}e}".partition("e")[2])


def parameters_of(estimand: Estimand, index: int) -> str:
    """One set's values of the first few parameters that vary, or of any if there is one set."""
    varies = (np.ptp(estimand.values, axis=0) > 0) | (len(estimand.values) == 1)
    varying = np.flatnonzero(varies[: len(estimand.given)])  # derived parameters come last
    shown = [f"{estimand.names[k]}={estimand.values[index, k]:.4g}" for k in varying[:_MOST_TERMS]]
    if len(varying) > _MOST_TERMS:
        shown.append("…")
    return ", ".join(shown)


def observable_names(estimand: Estimand) -> list[str]:
    return [observable_name(estimand, index) for index in range(len(estimand.constants))]


def observable_name(estimand: Estimand, index: int) -> str:
    """An observable's first few terms, as the user wrote them."""
    if str(index) in estimand.as_written:
        return estimand.as_written[str(index)]
    row = estimand.coefficients[[index]]
    return describe_sum(estimand.terms[row.indices], row.data, estimand.constants[index])
