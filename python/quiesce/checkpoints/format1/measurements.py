"""How format 1 grouped terms, calibrated readout and packed circuits."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from quiesce.circuits.structure import is_dynamic
from quiesce.execution.measurements import CALIBRATION, Indices, MeasurementPlan, Setting
from quiesce.planning.data import Floats
from quiesce.planning.plan import Variant
from quiesce.terms import Terms, Z, support
from quiesce.workflow.rounds import PubRun


def extended(measurements: MeasurementPlan, run: PubRun) -> MeasurementPlan:
    """`measurements`, with the variants of the run's plan that it does not cover yet."""
    variants, part_of = run.plan.variants, run.multibackend.part_of
    new = variants[len(measurements.sizes) :]
    if not new:
        return measurements
    settings, signal, cursor = (
        list(measurements.settings),
        [measurements.signal],
        int(measurements.offsets[-1]),
    )
    for index, variant in enumerate(new, len(measurements.sizes)):
        groups = _groups(variant.terms, None if variant.probe else run.problem.importance)
        settings += [Setting(index, variant.layout, variant.terms[group]) for group in groups]
        signal.append(cursor + np.argsort(np.concatenate(groups)))
        cursor += len(variant.terms)
    sizes = [len(variant.terms) for variant in new]
    reference = np.full(sum(sizes), -1, dtype=np.intp)
    if run.options.readout:
        widest = (
            np.inf if run.multibackend.takes_any_width else max(len(v.layout) for v in variants)
        )
        calibrations, reference = _calibrations(new, part_of, widest)
        settings += calibrations
        reference += cursor
    fresh = range(len(measurements.settings), len(settings))
    packs = _packs(fresh, settings, run) if run.options.pack else [[index] for index in fresh]
    return MeasurementPlan(
        settings=settings,
        packs=[*measurements.packs, *packs],
        sizes=[*measurements.sizes, *sizes],
        signal=np.concatenate(signal),
        reference=np.concatenate([measurements.reference, reference]),
    )


def _groups(terms: Terms, importance: Floats | None) -> list[Indices]:
    weights = np.count_nonzero(terms, axis=1)
    orders = [np.argsort(-weights, kind="stable")]
    if importance is not None:
        orders.append(np.lexsort((-weights, -importance)))
    orders.append(np.lexsort((-weights, terms.max(axis=1))))
    squares = None if importance is None else importance**2
    labellings = [_first_fit(terms[order])[np.argsort(order)] for order in orders]
    labels = min(labellings, key=lambda label: np.sqrt(np.bincount(label, squares)).sum())
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])


def _first_fit(terms: Terms) -> Indices:
    bases, labels, count = np.zeros_like(terms), np.zeros(len(terms), dtype=np.intp), 0
    for row, term in enumerate(terms):
        qubits = np.flatnonzero(term)
        taken = bases[: count + 1, qubits]
        labels[row] = np.argmax(((taken == 0) | (taken == term[qubits])).all(axis=1))
        bases[labels[row], qubits] = term[qubits]
        count = max(count, labels[row] + 1)
    return labels


def _calibrations(
    variants: Sequence[Variant], part_of: Callable[[int], int], widest: float
) -> tuple[list[Setting], Indices]:
    measured = [frozenset(np.array(v.layout)[support(v.terms)].tolist()) for v in variants]
    hosts: list[frozenset[int]] = []
    for qubits in sorted(dict.fromkeys(measured), key=len, reverse=True):
        if not any(qubits <= host for host in hosts):
            hosts.append(qubits)
    if len(hosts) > 4:
        separate, hosts = hosts, []
        for host in separate:
            roomy = [
                (len(host - other), index)
                for index, other in enumerate(hosts)
                if part_of(min(other)) == part_of(min(host)) and len(host | other) <= widest
            ]
            if roomy:
                hosts[min(roomy)[1]] |= host
            else:
                hosts.append(host)
    host_of = [next(i for i, host in enumerate(hosts) if qubits <= host) for qubits in measured]
    places: dict[int, Indices] = {}
    settings, cursor = [], 0
    for number in sorted(set(host_of)):
        layout = sorted(hosts[number])
        guests = [index for index, host in enumerate(host_of) if host == number]
        masks = [np.zeros((len(variants[g].terms), len(layout)), dtype=bool) for g in guests]
        for mask, variant in zip(masks, (variants[g] for g in guests), strict=True):
            wires = support(variant.terms)
            columns = np.searchsorted(layout, np.array(variant.layout)[wires])
            mask[:, columns] = variant.terms[:, wires] > 0
        distinct, inverse = np.unique(np.concatenate(masks), axis=0, return_inverse=True)
        ends = np.cumsum([len(mask) for mask in masks])[:-1]
        places.update(zip(guests, np.split(cursor + inverse.ravel(), ends), strict=True))
        settings.append(Setting(CALIBRATION, tuple(layout), distinct * np.uint8(Z)))
        cursor += len(distinct)
    return settings, np.concatenate([places[index] for index in range(len(variants))])


def _packs(indices: Sequence[int], settings: Sequence[Setting], run: PubRun) -> list[list[int]]:
    variants = run.plan.variants
    packs: list[tuple[object, set[int], list[int]]] = []
    for index in sorted(indices, key=lambda i: -abs(variants[settings[i].variant].weight)):
        setting = settings[index]
        calibrates = setting.variant == CALIBRATION
        alone = not calibrates and is_dynamic(variants[setting.variant].circuit)
        kind = index if alone else (calibrates, run.multibackend.part_of(setting.layout[0]))
        home = next((p for p in packs if p[0] == kind and p[1].isdisjoint(setting.layout)), None)
        if home is None:
            packs.append(home := (kind, set(), []))
        home[1].update(setting.layout)
        home[2].append(index)
    return [members for _, _, members in packs]
