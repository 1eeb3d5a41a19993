"""A run as one HTML page, with no script and nothing to fetch."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from importlib.resources import files
from typing import Any

import numpy as np

from quiesce.execution.meter import duration
from quiesce.results import records, sketches
from quiesce.results.sketches import text
from quiesce.results.tables import parameters_of, with_error

_OPEN_ROWS, _MOST_ROWS = 20, 20_000
_OPEN_PANELS, _MOST_PANELS, _MOST_POINTS = 6, 200, 400
_MOST_FITS = 6
_POLICY = "default-src 'none'; style-src 'unsafe-inline'"
_KEY = (
    "Orange is the mitigated value with its standard error from shot noise, and the pale bar adds "
    "the estimated bias. Blue is what was measured."
)


def page(named: Sequence[tuple[Any, Sequence[str]]]) -> str:
    """`named` has each pub's result, and the names of its observables."""
    pubs = [pub for pub, _ in named]
    title = f"Expectation values from {text(pubs[0].metadata['backend'])}"
    shots = sum(int(r.rounds.sum()) for pub in pubs for r in (pub._record, pub._record.check) if r)
    seconds = sum(pub.metadata["device_seconds"] or 0 for pub in pubs)
    simulated = any(pub.metadata["engines"] for pub in pubs)
    lead = f"{shots:,} shots" + f", {duration(seconds)} of device time" * bool(seconds) + "."
    lead += " <strong>Simulated: no quantum computer ran these circuits.</strong>" * simulated
    sections = [_pub(*each, f"Pub {k}: " * (len(pubs) > 1)) for k, each in enumerate(named)]
    style = files(__package__).joinpath("report.css").read_text("utf-8")
    return (
        f'<!DOCTYPE html><html lang="en"><head><meta charset="utf-8"><title>{title}</title>'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<style>{style}</style></head><body><h1>{title}</h1><p>{lead}</p>{''.join(sections)}"
        "</body></html>\n"
    )


def _pub(result: Any, names: Sequence[str], prefix: str) -> str:
    metadata, layouts = result.metadata, result.metadata["layouts"]
    warnings = "".join(f'<p class="warning">{text(each)}</p>' for each in metadata["warnings"])
    reason = metadata.get("reason", "It was asked for by name.")
    why = f"<p><strong>{text(metadata['method'])}.</strong> {text(reason)}</p>"
    sections = {
        "Warnings": warnings,
        "Values": _pictures(result, names) + _values(result, names),
        "Method": why + _fits(result, names),
        "Layout": layouts
        and sketches.chip(result._record.device, layouts)
        + _note(
            "The first layout is filled in, and other qubits that ran are ringed. Dots are dead "
            "couplers."
        ),
        "Cost": _table(None, _cost(result)),
        "To repeat it": _table(None, _origin(result)),
    }
    return "".join(f"<h2>{prefix}{name}</h2>{body}" for name, body in sections.items() if body)


def _note(words: str) -> str:
    return f'<p class="note">{words}</p>'


def _table(headers: Sequence[str] | None, rows: Iterable[Sequence[Any]]) -> str:
    head = "".join(f"<th>{text(cell)}" for cell in headers or ())
    body = "".join("<tr>" + "".join(f"<td>{text(cell)}" for cell in row) for row in rows)
    return f"<table>{f'<tr>{head}' * bool(head)}{body}</table>"


def _folded(summary: str, body: str) -> str:
    return f"<details><summary>{summary}</summary>{body}</details>"


def _panels(figures: Sequence[str]) -> str:
    shown, rest = (
        f'<div class="panels">{"".join(own)}</div>'
        for own in (figures[:_OPEN_PANELS], figures[_OPEN_PANELS:])
    )
    more = len(figures) - _OPEN_PANELS
    return shown + _folded(f"{more} more", rest) * (more > 0)


def _fields(result: Any) -> list[Any]:
    return [
        np.ravel(result.data[name]) for name in ("evs", "stds", "biases", "raw_evs", "raw_stds")
    ]


def _unbroken(value: float, error: float) -> str:
    return with_error(value, error).replace(" ± ", "\u202f±\u202f")


def _values(result: Any, names: Sequence[str]) -> str:
    question, (evs, stds, biases, raw, raw_stds) = result._record.question, _fields(result)
    sets = [parameters_of(question, k) for k in range(min(len(question.values), _MOST_ROWS))]
    observables, set_at, given = (
        question.observable_at.ravel(),
        question.set_at.ravel(),
        bool(question.names),
    )
    rows = [
        [
            names[observables[k]],
            *[sets[set_at[k]] if set_at[k] < len(sets) else ""] * given,
            _unbroken(evs[k], stds[k]),
            "unknown" if np.isnan(biases[k]) else f"{biases[k]:.2g}",
            _unbroken(raw[k], raw_stds[k]),
        ]
        for k in range(min(len(evs), _MOST_ROWS))
    ]
    headers = ["Observable", *["Parameters"] * given, "Value", "Estimated bias", "Raw"]
    table = _table(headers, rows)
    if len(rows) > _OPEN_ROWS:
        which = f"All {len(rows):,}" if len(rows) == len(evs) else f"The first {len(rows):,}"
        table = _folded(f"{which} values, as a table", table)
    return table + _note(
        "± is one standard error from shot noise. The bias is an estimate of the error that "
        "mitigation left besides, and not a bound."
    )


def _pictures(result: Any, names: Sequence[str]) -> str:
    question, fields = result._record.question, _fields(result)[:4]
    observables, sets = question.observable_at.ravel(), question.set_at.ravel()
    if len(sets) < 2:
        return ""
    varying = np.flatnonzero(np.ptp(question.values, axis=0))
    if len(sets) == len(names):
        own = slice(None, None, -(-len(sets) // _MOST_POINTS))
        places = np.arange(len(sets), dtype=float)[own]
        return _panels(
            [sketches.values("", "observable", places, *(f[own] for f in fields))]
        ) + _note(_KEY)
    label, xs = "parameter set", sets.astype(float)
    if len(varying) == 1:
        label, xs = question.names[varying[0]], question.values[sets, varying[0]]
    figures = []
    for number, name in enumerate(names[:_MOST_PANELS]):
        every = np.flatnonzero(observables == number)
        picks = every[:: -(-len(every) // _MOST_POINTS)]
        figures.append(sketches.values(name, label, xs[picks], *(f[picks] for f in fields)))
    return _panels(figures) + _note(_KEY)


def _fits(result: Any, names: Sequence[str]) -> str:
    """Those of the first values, and of the least certain."""
    question, (evs, stds, biases, *_) = result._record.question, _fields(result)
    doubts = np.argsort(-np.hypot(stds, np.nan_to_num(biases)), kind="stable").tolist()
    picks = list(dict.fromkeys([*range(min(len(evs), _MOST_FITS // 2)), *doubts[:_MOST_FITS]]))
    figures = []
    for index in picks[: _MOST_FITS * bool(result._record.plan.variants)]:
        method, plan, data, row = result._view(index)
        if data.coefficients[[row]].nnz and (curve := method._curve(plan, data, row)):
            constant, one = evs[index] - method._combine(plan, data).values[row], [index]
            about = (
                names[question.observable_at.flat[index]],
                parameters_of(question, question.set_at.flat[index]),
            )
            figures.append(
                sketches.fit(
                    ", ".join(filter(None, about)),
                    curve,
                    constant,
                    evs[one],
                    stds[one],
                    biases[one],
                )
            )
    if not figures:
        return ""
    return _panels(figures) + _note(
        "The fits of the first values, and of the least certain. " * (len(evs) > _MOST_FITS) + _KEY
    )


def _cost(result: Any) -> list[tuple[str, Any]]:
    record, metadata = result._record, result.metadata
    seconds, jobs = metadata["device_seconds"], metadata["job_ids"]
    return [
        ("Shots for each parameter set", f"{metadata['shots']:,}"),
        ("Shots in each round", ", ".join(f"{count:,}" for count in metadata["rounds"]) or "0"),
        ("Distinct circuits", f"{len(record.agenda.packs):,}"),
        ("Sampling overhead", f"{metadata['sampling_overhead']:.3g}"),
        ("Device time", "not recorded" if seconds is None else duration(seconds)),
        *[("Jobs", ", ".join(jobs))] * bool(jobs),
    ]


def _origin(result: Any) -> list[tuple[str, Any]]:
    record, origin = result._record, result._record.origin

    def listed(options: Any) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in options.items()) or "–"

    chosen = {**vars(record.options), "conserved": len(record.options.conserved)}
    versions = ", ".join(f"{name} {number}" for name, number in origin.get("versions", {}).items())
    seed = f"{origin['seed']}, in the estimator's run {origin['run']}" if origin else ""
    return [
        (
            "Precision asked for",
            "none: the shots were given" if record.precision is None else record.precision,
        ),
        ("Options", listed(chosen)),
        ("The method's options", listed(records.method_to_tree(record.method)["options"])),
        ("Seed", seed or "not recorded"),
        ("Versions", versions or "not recorded"),
    ]
