"""Matching and scoring, with mapomatic's arguments and return types.

A layout here is a list with a place for every qubit of the circuit, idle or not.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from math import inf
from operator import itemgetter
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.providers import BackendV2
from qiskit.transpiler import CouplingMap, Target

from quiesce.circuits.validation import validate
from quiesce.device import Device, GateTable
from quiesce.errors import InputError, check_integer, warn
from quiesce.layouts.pattern import Pattern, Tally, holding, tally
from quiesce.layouts.selection import check_layouts, check_rows
from quiesce.layouts.space import Space
from quiesce.mapomatic.order import ROUNDING, in_search_order, with_its_rounding

__all__ = [
    "best_overall_layout",
    "default_cost",
    "evaluate_layouts",
    "matching_layouts",
    "unique_subsets",
]

Scored = list[tuple[list[int], float]]
CostFunction = Callable[[QuantumCircuit, list[list[int]], Any], Scored]

CALL_LIMIT = 30_000_000
_LIST_BYTES = 2**31
_TIES = (3, 50, 5000)  # how many of the best layouts to ask for, until one of them is worse
# How mapomatic prices these; None is free.
_PRICED_AS = {"reset": "measure", "id": None}


class CouplingMapError(InputError, TypeError):
    """A bad `cmap`, for which mapomatic's users catch `TypeError`."""


def matching_layouts(
    circ: QuantumCircuit,
    cmap: list | CouplingMap | BackendV2,
    strict_direction: bool = True,
    call_limit: int | None = CALL_LIMIT,
) -> list[list[int]]:
    """Every layout on which the circuit runs without routing, in mapomatic's order.

    Args:
        circ: A circuit of gates on one and two qubits. Deflate a transpiled one first.
        cmap: A list of coupled pairs, a `CouplingMap` or a backend.
        strict_direction: Whether each gate must point the way that its coupler does.
        call_limit: Bounds the search and the length of the list. Reaching it gives a warning.

    Returns:
        Lists in which entry k is the physical qubit for the circuit's qubit k.
    """
    circ = validate(circ, unrolls=False)
    device, work = _bare_device(cmap), _work(call_limit)
    if circ.num_qubits > device.num_qubits:
        return []
    links = Counter(("link", where) for _, where in tally(circ) if len(where) > 1)
    pattern = Pattern.from_tally(links, range(circ.num_qubits))
    space = Space.of(pattern, device if strict_direction else device.two_way, strict_direction=True)
    most = int(min(call_limit or inf, _LIST_BYTES // (10 * circ.num_qubits + 80)))
    size, exact = space.count(most=most, work_limit=work)
    if not size and exact:
        return []
    found = space.listing(most, work_limit=None) if exact and size <= most else None
    if found is None:
        found = space.head(most, work_limit=work)
        warn(
            f"Matching stopped at its limit, with {len(found):,} layouts found. "
            "best_overall_layout finds the best one without listing the others."
        )
    pairs = [where for _, where in links]
    return in_search_order(
        found.layouts, pairs, _arcs(device), device.num_qubits, directed=strict_direction
    ).tolist()


def evaluate_layouts(
    circ: QuantumCircuit, layouts: Any, backend: Any, cost_function: CostFunction | None = None
) -> Scored:
    """Pairs `(layout, cost)`, the cheapest first. Equal costs keep the order of `layouts`.

    Args:
        circ: A circuit in the backend's gates. With others, the answer is empty, with a warning.
        layouts: One layout, or a list of them.
        backend: A `BackendV2` or a `Target`.
        cost_function: Called as `cost_function(circ, layouts, backend)` to give the pairs. By
            default it is `default_cost`.
    """
    circ = validate(circ, unrolls=False)
    if not isinstance(layouts, Iterable):
        raise InputError(f"layouts must be a list of layouts, not {layouts!r}.")
    layouts = layouts.tolist() if isinstance(layouts, np.ndarray) else list(layouts)
    if not layouts or layouts == [[]]:
        return []
    if foreign := _foreign_gates(tally(circ), Device.read(backend)):
        warn(f"No layout was scored: {foreign}.")
        return []
    if not isinstance(layouts[0], Iterable):
        layouts = [layouts]
    rows = [row if isinstance(row, list) else np.asarray(row).tolist() for row in layouts]
    return sorted((cost_function or default_cost)(circ, rows, backend), key=itemgetter(1))


def default_cost(circ: QuantumCircuit, layouts: list[list[int]], backend: Any) -> Scored:
    """Each layout with its 1 − Π(1 − error), in the order given. One that cannot run scores 1."""
    circ = validate(circ, unrolls=False)
    device = Device.read(backend)
    rows = check_rows(layouts, device.num_qubits)
    if not len(rows):
        return []
    rows = check_layouts(rows[:, : circ.num_qubits], circ.num_qubits, device.num_qubits)
    space = Space.of(_priced(circ), device, readout=True, include_dead=True)
    scores = with_its_rounding(space.scores(rows), rows, circ, device, _PRICED_AS)
    return list(zip(layouts, scores.tolist(), strict=True))


def best_overall_layout(
    circ: QuantumCircuit,
    backends: Any,
    successors: bool = False,
    call_limit: int | None = CALL_LIMIT,
    cost_function: CostFunction | None = None,
) -> Any:
    """The best `(layout, backend name, cost)`, or with `successors` a list of each backend's.

    If no backend can take the circuit, it warns and returns an empty list.

    Args:
        circ: A deflated circuit in the backends' gates.
        backends: One backend, or a list of them. Simulators are skipped.
        successors: Return each backend's best, the cheapest first.
        call_limit: Bounds the search on each backend. Reaching it gives a warning.
        cost_function: As for `evaluate_layouts`. It needs every layout to be listed, whereas the
            default cost does not.
    """
    circ = validate(circ, unrolls=False)
    ranked, refusals = [], []
    for backend in backends if isinstance(backends, list | tuple) else [backends]:
        if _is_simulator(backend):
            refusals.append(f"{backend.name} is a simulator")
            continue
        device = Device.read(backend)
        if refusal := _refusal(circ, device):
            refusals.append(refusal)
            continue
        if cost_function in (None, default_cost):
            scored = _best_on(circ, device, call_limit)
        else:
            layouts = matching_layouts(circ, backend, call_limit=call_limit)
            scored = evaluate_layouts(circ, layouts, backend, cost_function)
        if scored:
            ranked.append((scored[0][0], device.name, scored[0][1]))
        else:
            refusals.append(f"none was found on {device.name} without routing")
    ranked.sort(key=itemgetter(2))
    if not ranked:
        warn(f"There is no layout: {'; '.join(refusals) or 'no backend was given'}.")
    elif cost_function in (None, default_cost) and ranked[0][2] == 1:
        warn("Even the best layout scores 1: it may use a dead qubit or coupler.")
    return ranked if successors or not ranked else ranked[0]


def unique_subsets(mappings: Iterable[Sequence[int]]) -> list[set[int]]:
    """The distinct sets of qubits that the layouts use, in order of first use."""
    return [set(qubits) for qubits in dict.fromkeys(map(frozenset, mappings))]


def _best_on(circ: QuantumCircuit, device: Device, call_limit: int | None) -> Scored:
    space = Space.of(_priced(circ), device, readout=True, include_dead=True, strict_direction=True)
    # An idle qubit costs nothing anywhere, but a dead place is its last resort.
    avoiding = space.with_costs(space.edge_costs, space.wire_costs + 1e-9 * device.dead_qubits)
    for count in _TIES:
        found = avoiding.best(count, work_limit=_work(call_limit))
        tied = found.layouts[found.costs <= found.costs.min(initial=inf) + ROUNDING]
        if len(tied) < count or not found.complete:
            break
    if not found.complete:
        warn(f"{found.reason} Raise call_limit.", stacklevel=3)
    if len(tied) > 1:
        pairs = [where for _, where in tally(circ) if len(where) > 1]
        tied = in_search_order(tied, pairs, _arcs(_bare_device(device.target)), device.num_qubits)
    return sorted(default_cost(circ, tied.tolist(), device), key=itemgetter(1))


def _is_simulator(backend: Any) -> bool:
    return hasattr(backend, "configuration") and getattr(
        backend.configuration(), "simulator", False
    )


def _refusal(circ: QuantumCircuit, device: Device) -> str:
    """Why a device is passed over, or "" if it is not."""
    if circ.num_qubits > device.num_qubits:
        return f"{device.name} has only {device.num_qubits} qubits (deflate the circuit first)"
    return _foreign_gates(tally(circ), device)


def _foreign_gates(counts: Tally, device: Device) -> str:
    names = sorted({name for name, _ in counts} - device.gates.keys() - {"reset"})
    return f"{device.name} has no {', '.join(names)} (transpile the circuit first)" if names else ""


def _priced(circ: QuantumCircuit) -> Pattern:
    counts, priced = tally(circ), Counter[Any]()
    for (name, where), count in counts.items():
        if like := _PRICED_AS.get(name, name):
            priced[like, where] += count
    return Pattern.from_tally(holding(priced, counts), range(circ.num_qubits))


def _bare_device(cmap: Any) -> Device:
    """A device with one faultless gate, on each arc of the coupling map."""
    size = 0
    if isinstance(target := getattr(cmap, "target", cmap), Target):
        size = target.num_qubits or 0
        cmap = target.build_coupling_map() or CouplingMap.from_full(size)
    if isinstance(cmap, CouplingMap):
        size, cmap = max(size, cmap.size()), list(cmap.get_edges())
    if not isinstance(cmap, list):
        raise CouplingMapError(
            f"cmap must be a list of pairs, a CouplingMap or a backend, not {type(cmap).__name__}."
        )
    arcs = check_layouts(cmap, 2, 2**14).astype(np.intp) if cmap else np.empty((0, 2), np.intp)
    size = max(size, int(arcs.max(initial=-1)) + 1)
    arcs = np.unique(arcs, axis=0)
    link = GateTable(arcs, *np.zeros((2, len(arcs))))
    return Device("the coupling map", size, {"link": link}, *np.full((2, size), np.nan))


def _arcs(bare: Device) -> list[tuple[int, ...]]:
    return list(bare.gates["link"].rows)


def _work(call_limit: int | None) -> int | None:
    """Placements to try. Ten of them take far less time than one of mapomatic's calls."""
    if call_limit in (None, inf):
        return None
    return min(max(10 * check_integer("call_limit", call_limit, minimum=1), 10**6), 2**62)
