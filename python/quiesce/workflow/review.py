"""Which pubs of a job are one series, and what their method makes of them together."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING
from zlib import crc32

from quiesce.circuits.commutation import Elementary
from quiesce.circuits.evolutions import evolutions
from quiesce.circuits.layered import Layered
from quiesce.circuits.loops import unrolled
from quiesce.methods import Method
from quiesce.methods.combining import reviewed
from quiesce.methods.common.together import FEWEST_DEPTHS
from quiesce.planning.data import Data
from quiesce.results.fits import Fits
from quiesce.results.records import Record, method_to_tree

if TYPE_CHECKING:
    from quiesce.workflow.rounds import PubRun


def name_series(runs: Sequence[PubRun]) -> None:
    """Give the same "series" to the plans of pubs that are depths of one evolution."""
    runs = [run for run in runs if run.method._fits_series and run.plan.variants and not run.exact]
    if len({len(run.plan.variants[0].layered) for run in runs}) < FEWEST_DEPTHS:
        return
    circuits = {run: circuit for run in runs if (circuit := _as_written(run)) is not None}
    names = {}
    for run, evolution in zip(circuits, evolutions(list(circuits.values())), strict=True):
        values = run.estimand.values
        if run.estimand.average is not None:
            evolution += "-mean"
        elif len(values) > 1:  # sweeps are fitted set by set, so they must have the same sets
            evolution += f"-{crc32(values.tobytes()):x}"
        names[run] = evolution
    counts = Counter(names.values())
    for run, name in names.items():
        if counts[name] >= FEWEST_DEPTHS:
            run.plan = replace(run.plan, summary={**run.plan.summary, "series": name})


def _as_written(run: PubRun) -> Layered | None:
    """The pub's circuit before any cut or routing, which differ from depth to depth."""
    elementary = Elementary.of(unrolled((run.prepared.source or run.problem).circuit))
    if elementary is None:
        return None
    circuit = elementary.layered
    if len(run.bindings) > 1:
        return circuit
    return circuit.bound({each: run.bindings[0][each.name] for each in circuit.parameters})


def review(records: Sequence[Record]) -> list[Record]:
    """The records, once each method has seen all of its pubs together."""
    data = {place: _data(each) for place, each in enumerate(records) if _awaits_review(each)}
    peers = defaultdict(list)
    for place, sets in data.items():
        record = records[place]
        # A series finds a set by its parameters, and the pools of one mean all have the same.
        if not (record.method._fits_series and len(sets) > len(record.estimand.places)):
            peers[repr(method_to_tree(record.method))].append(place)
    found = list(records)
    for places in peers.values():
        method = records[places[0]].method
        plans = reviewed(method, [records[k].plan for k in places], [data[k] for k in places])
        for place, plan in zip(places, plans, strict=True):
            found[place] = replace(records[place], plan=plan)
    return found


def review_so_far(runs: Sequence[PubRun]) -> None:
    """Between rounds, so that a precision is judged by the fit that will give the result."""
    measured = [run for run in runs if "series" in run.plan.summary and run.last_rounds]
    if any(run.problem.precision for run in measured):
        for run, record in zip(measured, review([run.record() for run in measured]), strict=True):
            run.plan = record.plan


def _awaits_review(record: Record) -> bool:
    """A series is seen again when it is extended. Any other review stands."""
    if "series" in record.plan.summary:
        return record.method._fits_series
    method = record.method
    reviews = type(method)._review is not Method._review and not method._fits_series
    return reviews and bool(record.plan.variants) and not record.sittings


def _data(record: Record) -> list[Data]:
    samples = record.measurements, record.sample_set.samples, record.sittings
    return Fits.of(record.estimand, record.plan, *samples).of_each_set(len(record.plan.variants))
