"""What the pubs of a job have in common: which are one series, and what their method makes of it."""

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
from quiesce.execution.sittings import measured_by_set
from quiesce.methods import Method
from quiesce.methods.combining import reviewed
from quiesce.methods.common.together import FEWEST_DEPTHS
from quiesce.planning.data import Data
from quiesce.results.records import Record, method_to_tree

if TYPE_CHECKING:
    from quiesce.workflow.rounds import PubRun


def name_series(runs: Sequence[PubRun]) -> None:
    """Give the same "series" to the plans of pubs that are depths of one evolution."""
    runs = [run for run in runs if run.method._fits_series and run.plan.variants and not run.exact]
    if len(runs) < FEWEST_DEPTHS:
        return
    circuits = {run: circuit for run in runs if (circuit := _as_written(run)) is not None}
    names = {}
    for run, evolution in zip(circuits, evolutions(list(circuits.values())), strict=True):
        values = run.estimand.values
        # Sweeps are fitted set by set, so they must have the same sets.
        names[run] = f"{evolution}-{crc32(values.tobytes()):x}" if len(values) > 1 else evolution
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
    peers = defaultdict(list)
    for place, record in enumerate(records):
        if _awaits_review(record):
            peers[repr(method_to_tree(record.method))].append(place)
    found = list(records)
    for places in peers.values():
        own = [records[place] for place in places]
        plans = reviewed(own[0].method, [each.plan for each in own], list(map(_data, own)))
        for place, plan in zip(places, plans, strict=True):
            found[place] = replace(records[place], plan=plan)
    return found


def _awaits_review(record: Record) -> bool:
    """A series is seen again when it is extended. Any other review stands."""
    if "series" in record.plan.summary:
        return True
    method = record.method
    reviews = type(method)._review is not Method._review and not method._fits_series
    return reviews and bool(record.plan.variants) and not record.sittings


def _data(record: Record) -> list[Data]:
    estimand, samples = record.estimand, record.sample_set.samples
    sets = measured_by_set(record.measurements, samples, record.sittings, len(estimand.values))
    return [
        measured.data(estimand.coefficients, values)
        for measured, values in zip(sets, estimand.values, strict=True)
    ]
