"""What a run's HTML page says. `templates/report.html` lays it out, with nothing to fetch."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from datetime import datetime
from functools import cache
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np

from quiesce.errors import printable
from quiesce.execution.meter import duration
from quiesce.methods.combining import curve_of
from quiesce.results import records, sketches
from quiesce.results.series import Named, Series, series_of, whole_error
from quiesce.results.tables import Table, result_table, said_once, total_shots, two_qubit_depth

if TYPE_CHECKING:
    from jinja2 import Template

_OPEN_ROWS, _MOST_ROWS = 20, 20_000
_OPEN_CURVES, _MOST_CURVES = 4, 200
_OPEN_WARNINGS = 4
_MOST_FITS = 6


def page(pubs: Sequence[Named], x: Mapping[str, Any] | None) -> str:
    """The curves; then the date, device and cost; and the details of all the pubs together."""
    results = [pub.result for pub in pubs]
    first = results[0]
    curves = list(islice(series_of(pubs, x), _MOST_CURVES))
    layouts = [layout for result in results for layout in result.metadata["layouts"]]
    return _template().render(
        backend=first.metadata["backend"],
        simulated=any(result.metadata["engines"] for result in results),
        curves=[sketches.series(curve, large=len(curves) == 1) for curve in curves],
        unknown_biases=sum(curve.unknown for curve in curves),
        summary=_summary(results),
        warnings=said_once([result.metadata["warnings"] for result in results]),
        values=_values(pubs, x),
        size=sum(result.data.evs.size for result in results),
        methods=said_once([[_method(result)] for result in results]),
        fits=_fits(pubs),
        chip=sketches.chip(first._record.device, layouts) if layouts else "",
        costs=_costs(results),
        origin=_origin([result._record for result in results]),
        open_rows=_OPEN_ROWS,
        open_curves=_OPEN_CURVES,
        open_warnings=_OPEN_WARNINGS,
        most_curves=_MOST_CURVES,
    )


@cache
def _template() -> Template:
    import jinja2  # here, so that a run with no report does not wait for it

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("quiesce.results"),
        autoescape=True,
        finalize=lambda value: value if hasattr(value, "__html__") else printable(value, keep="\n"),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template("report.html")


def _summary(results: Sequence[Any]) -> dict[str, list[str]]:
    own = [result._record for result in results]
    shots = sum(int(run.rounds.sum()) for record in own for run in (record, record.check) if run)
    seconds = sum(result.metadata["device_seconds"] or 0 for result in results)
    starts = {datetime.fromisoformat(d) for record in own for d in record.origin.get("dates", ())}
    dates = dict.fromkeys(f"{start:%Y-%m-%d %H:%M %Z}" for start in sorted(starts))
    return {
        "Date": list(dates) or ["not recorded"],
        "Device": said_once([[result.metadata["backend"]] for result in results]),
        "Cost": [f"{shots:,} shots" + f", {duration(seconds)} of device time" * bool(seconds)],
    }


def _values(pubs: Sequence[Named], x: Mapping[str, Any] | None) -> Table:
    results, most = [pub.result for pub in pubs], max(_MOST_ROWS // len(pubs), 1)
    table = result_table(results, [pub.names for pub in pubs], most)
    if x is None or len(pubs) == 1:
        return table
    [(label, xs)] = x.items()
    column = np.repeat(np.asarray(xs, dtype=float), len(table.rows) // len(pubs))
    rows = [[row[0], f"{at:.6g}", *row[1:]] for at, row in zip(column, table.rows, strict=True)]
    return Table("", ["", str(label), *table.headers[1:]], rows)


def _method(result: Any) -> str:
    reason = result.metadata.get("reason", "It was asked for by name.")
    return f"{result.metadata['method']}. {reason}"


def _fits(pubs: Sequence[Named]) -> list[str]:
    """Pictures of the fits behind the first values, and behind the least certain."""
    numbers = [number for number, pub in enumerate(pubs) if pub.result._record.plan.variants]
    if not numbers:
        return []
    data = [pubs[number].result.data for number in numbers]
    errors = np.concatenate([np.ravel(whole_error(own.stds, own.biases)) for own in data])
    starts = np.cumsum([0, *(own.evs.size for own in data)])
    first = range(min(len(errors), _MOST_FITS // 2))
    least_certain = np.argsort(-errors, kind="stable")[:_MOST_FITS].tolist()
    figures = []
    for index in sorted(list(dict.fromkeys([*first, *least_certain]))[:_MOST_FITS]):
        owner = np.searchsorted(starts, index, side="right") - 1
        prefix = f"Pub {numbers[owner]}: " * (len(pubs) > 1)
        figures.append(_fit(pubs[numbers[owner]], int(index - starts[owner]), prefix))
    return list(filter(None, figures))


def _fit(pub: Named, place: int, prefix: str) -> str | None:
    method, plan, data, row = pub.result._view(place)
    curve = curve_of(method, plan, data, row)
    if curve is None:
        return None
    point = Series.of(np.zeros(1), [(pub.result, place)], title=prefix + pub.title(place))
    constant = point.evs[0] - method._combine(plan, data).values[row]
    return sketches.fit(curve, constant, point)


def _costs(results: Sequence[Any]) -> Table:
    rows = []
    for number, result in enumerate(results):
        metadata = result.metadata
        seconds = metadata["device_seconds"]
        row = {
            "Pub": str(number),
            "Two-qubit depth": f"{two_qubit_depth(result):,}",
            "Copies": str(metadata.get("copies", 1)),
            "Shots for each set": f"{total_shots(metadata):,}",
            "Shots in each round": "; ".join(f"{count:,}" for count in metadata["rounds"]) or "0",
            "Distinct circuits": f"{len(result._record.measurements.packs):,}",
            "Sampling overhead": f"{metadata['sampling_overhead']:.3g}",
            "Device time": "not recorded" if seconds is None else duration(seconds),
        }
        rows.append(list(row.values()))
    return Table("", list(row), rows)


def _origin(own: Sequence[records.Record]) -> dict[str, list[str]]:
    each = list(map(_origin_of, own))
    facts = {name: said_once([[one[name]] for one in each]) for name in each[0]}
    jobs = dict.fromkeys(job for record in own for job in record.sample_set.job_ids)
    return {**facts, "Jobs": [", ".join(jobs)]} if jobs else facts


def _origin_of(record: records.Record) -> dict[str, str]:
    def listed(options: Mapping[str, Any]) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in options.items()) or "–"

    origin, precision = record.origin, record.precision
    versions = ", ".join(f"{name} {number}" for name, number in origin.get("versions", {}).items())
    seed = f"{origin['seed']}, in the estimator's run {origin['run']}" if origin else ""
    return {
        "Precision asked for": "not given" if precision is None else str(precision),
        "Options": listed({**record.options.as_dict(), "conserved": len(record.options.conserved)}),
        "The method's options": listed(records.method_to_tree(record.method)["options"]),
        "Seed": seed or "not recorded",
        "Versions": versions or "not recorded",
    }
