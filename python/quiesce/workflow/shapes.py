"""Bound circuits that differ only in their angles, as one circuit at several parameter sets.

They then share one translation and one plan, as the sets of a single pub do.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter

from quiesce.circuits.digest import shape_and_angles
from quiesce.circuits.late_binding import DERIVED, opened
from quiesce.circuits.layered import extend, instructions, numbered, standard_instruction
from quiesce.device import Device
from quiesce.planning.data import Floats
from quiesce.planning.pubs import Pub
from quiesce.planning.translation import is_transpiled

_FEWEST = 8  # circuits of one shape; fewer are planned as soon one by one


def sharing_circuits(
    pubs: Sequence[Pub], device: Device, costs_gates: Callable[[Pub, Pub], bool]
) -> list[Pub]:
    """The same pubs, with one circuit for each common shape.

    `costs_gates(bound, unbound)` says whether a pub would run more gates with unknown angles. The
    first, middle and last pub of a shape are asked, and if any would, all keep their own circuits.
    """
    found = list(pubs)
    bound = [k for k, pub in enumerate(pubs) if not pub.estimand.names]
    if len(bound) < _FEWEST:
        return found
    by_shape: dict[bytes, dict[int, list[float]]] = defaultdict(dict)
    flat = {place: _flat(pubs[place].circuit, device) for place in bound}
    for place in bound:
        shape, row = shape_and_angles(flat[place])
        by_shape[shape][place] = row
    for members in by_shape.values():
        own, angles = [pubs[place] for place in members], np.array(list(members.values()))
        if len(own) < _FEWEST or not np.ptp(angles, axis=0).any():
            continue
        unbound = _unbound(own, flat[next(iter(members))], angles)
        if not any(costs_gates(own[k], unbound[k]) for k in (0, len(own) // 2, -1)):
            for place, pub in zip(members, unbound, strict=True):
                found[place] = pub
    return found


def bound_again(pub: Pub) -> Pub:
    """The inverse of `sharing_circuits`, for one pub."""
    values = dict(zip(pub.estimand.names, pub.estimand.values[0].tolist(), strict=True))
    return replace(pub, circuit=pub.circuit.assign_parameters(values))


def _flat(circuit: QuantumCircuit, device: Device) -> QuantumCircuit:
    """With the angles of its subcircuits laid open, unless it would then pass for transpiled."""
    flat = opened(circuit, device.target)
    return circuit if flat is circuit or is_transpiled(flat, device) else flat


def _unbound(pubs: Sequence[Pub], first: QuantumCircuit, angles: Floats) -> list[Pub]:
    """Angles that are equal in all the circuits stay, and those that vary alike share a name."""
    varying = np.flatnonzero(np.ptp(angles, axis=0))
    numbers, firsts = numbered(column.tobytes() for column in angles.T[varying])
    # Padded, so that the names sort as the columns do.
    names = tuple(f"{DERIVED}{k:0{len(str(len(firsts)))}}" for k in range(len(firsts)))
    parameters = list(map(Parameter, names))
    given = angles[0].tolist()
    for column, number in zip(varying, numbers, strict=True):
        given[column] = parameters[number]
    circuit = _with_angles(first, given)
    unbound = []
    for pub, row in zip(pubs, angles[:, varying[firsts]], strict=True):
        values = np.tile(row, (len(pub.estimand.values), 1))
        estimand = replace(pub.estimand, names=names, values=values)
        unbound.append(replace(pub, circuit=circuit, estimand=estimand))
        vars(unbound[-1])["circuit_digest"] = unbound[0].circuit_digest
    return unbound


def _with_angles(circuit: QuantumCircuit, angles: list[float | Parameter]) -> QuantumCircuit:
    items, remaining = instructions(circuit), iter(angles)
    for place, item in enumerate(items):
        own = [next(remaining) for _ in item.params] if item.is_standard_gate() else []
        if any(isinstance(angle, Parameter) for angle in own):
            items[place] = standard_instruction(item.operation, item.qubits, own)
    return extend(circuit.copy_empty_like(), items)
