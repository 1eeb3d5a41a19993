"""What a run's HTML page says. `templates/report.html` lays it out, with nothing to fetch."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import fields
from functools import cache
from math import ceil
from typing import TYPE_CHECKING, Any

import numpy as np

from quiesce.errors import printable
from quiesce.execution.meter import duration
from quiesce.execution.orders import Options
from quiesce.methods.combining import curve_of
from quiesce.results import records, sketches
from quiesce.results.tables import bias_text, parameters_of, total_shots, with_error

if TYPE_CHECKING:
    from jinja2 import Template

_OPEN_ROWS, _MOST_ROWS = 20, 20_000
_OPEN_PANELS, _MOST_PANELS, _MOST_POINTS = 6, 200, 400
_MOST_FITS = 6


def page(named: Sequence[tuple[Any, Sequence[str]]]) -> str:
    """The page for these pairs of a pub's result and the names of its observables."""
    pubs = [pub for pub, _ in named]
    runs = [run for pub in pubs for run in (pub._record, pub._record.check) if run]
    shots = sum(int(run.rounds.sum()) for run in runs)
    seconds = sum(pub.metadata["device_seconds"] or 0 for pub in pubs)
    return _template().render(
        backend=pubs[0].metadata["backend"],
        shots=f"{shots:,}",
        device_time=duration(seconds) if seconds else "",
        simulated=any(pub.metadata["engines"] for pub in pubs),
        pubs=[_pub(result, names) for result, names in named],
        open_rows=_OPEN_ROWS,
        open_panels=_OPEN_PANELS,
        most_fits=_MOST_FITS,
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


def _pub(result: Any, names: Sequence[str]) -> dict[str, Any]:
    record, metadata = result._record, result.metadata
    layouts = metadata["layouts"]
    return {
        "warnings": metadata["warnings"],
        "size": result.data.evs.size,
        "has_parameters": bool(record.estimand.names),
        "pictures": _pictures(result, names),
        "rows": _rows(result, names),
        "method": metadata["method"],
        "reason": metadata.get("reason", "It was asked for by name."),
        "fits": _fits(result, names),
        "chip": sketches.chip(record.device, layouts) if layouts else "",
        "cost": _cost(result),
        "origin": _origin(record),
    }


def _fields(result: Any) -> list[Any]:
    names = "evs", "stds", "biases", "raw_evs", "raw_stds"
    return [np.ravel(result.data[name]) for name in names]


def _rows(result: Any, names: Sequence[str]) -> list[dict[str, str]]:
    estimand = result._record.estimand
    evs, stds, biases, raw, raw_stds = _fields(result)
    observables = estimand.observable_at.ravel()
    sets = estimand.set_at.ravel()[:_MOST_ROWS].tolist()
    parameters = {index: parameters_of(estimand, index) for index in set(sets)}
    return [
        {
            "observable": names[observables[k]],
            "parameters": parameters[index],
            "value": with_error(evs[k], stds[k]),
            "bias": bias_text(biases[k]),
            "raw": with_error(raw[k], raw_stds[k]),
        }
        for k, index in enumerate(sets)
    ]


def _pictures(result: Any, names: Sequence[str]) -> list[str]:
    """One picture of all the observables or, in a sweep, one of each against the parameter."""
    estimand, arrays = result._record.estimand, _fields(result)[:4]
    observables, sets = estimand.observable_at.ravel(), estimand.set_at.ravel()

    def picture(title: str, label: str, xs: Any, places: Any) -> str:
        shown = places[:: ceil(len(places) / _MOST_POINTS)]
        return sketches.values(title, label, xs[shown], *(array[shown] for array in arrays))

    if len(sets) < 2:
        return []
    if len(sets) == len(names):
        places = np.arange(len(sets))
        return [picture("", "observable", places.astype(float), places)]
    label, xs = "parameter set", sets.astype(float)
    varying = [name for name, values in estimand.given.items() if np.ptp(values)]
    if len(varying) == 1:
        label, xs = varying[0], estimand.given[varying[0]][sets]
    return [
        picture(name, label, xs, np.flatnonzero(observables == number))
        for number, name in enumerate(names[:_MOST_PANELS])
    ]


def _fits(result: Any, names: Sequence[str]) -> list[str]:
    """Pictures of the fits behind the first values, and behind the least certain."""
    estimand = result._record.estimand
    if not result._record.plan.variants:
        return []
    evs, stds, biases, *_ = _fields(result)
    first = range(min(len(evs), _MOST_FITS // 2))
    least_certain = np.argsort(-np.hypot(stds, np.nan_to_num(biases)), kind="stable")[:_MOST_FITS]
    figures = []
    for index in list(dict.fromkeys([*first, *least_certain.tolist()]))[:_MOST_FITS]:
        method, plan, data, row = result._view(index)
        curve = curve_of(method, plan, data, row)
        if curve is None:
            continue
        constant = evs[index] - method._combine(plan, data).values[row]
        name = names[estimand.observable_at.flat[index]]
        parameters = parameters_of(estimand, estimand.set_at.flat[index])
        title = f"{name}, {parameters}" if parameters else name
        one = [index]
        figures.append(sketches.fit(title, curve, constant, evs[one], stds[one], biases[one]))
    return figures


def _cost(result: Any) -> dict[str, str]:
    record, metadata = result._record, result.metadata
    seconds = metadata["device_seconds"]
    facts = {
        "Shots for each parameter set": f"{total_shots(metadata):,}",
        "Shots in each round": "; ".join(f"{count:,}" for count in metadata["rounds"]) or "0",
        "Distinct circuits": f"{len(record.measurements.packs):,}",
        "Sampling overhead": f"{metadata['sampling_overhead']:.3g}",
        "Device time": "not recorded" if seconds is None else duration(seconds),
    }
    if metadata["job_ids"]:
        facts["Jobs"] = ", ".join(metadata["job_ids"])
    return facts


def _origin(record: records.Record) -> dict[str, Any]:
    def listed(options: Mapping[str, Any]) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in options.items()) or "–"

    origin, precision = record.origin, record.precision
    options = {field.name: getattr(record.options, field.name) for field in fields(Options)}
    versions = ", ".join(f"{name} {number}" for name, number in origin.get("versions", {}).items())
    seed = f"{origin['seed']}, in the estimator's run {origin['run']}" if origin else ""
    return {
        "Precision asked for": "none: the shots were given" if precision is None else precision,
        "Options": listed({**options, "conserved": len(record.options.conserved)}),
        "The method's options": listed(records.method_to_tree(record.method)["options"]),
        "Seed": seed or "not recorded",
        "Versions": versions or "not recorded",
    }
