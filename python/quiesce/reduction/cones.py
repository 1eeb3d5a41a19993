"""Circuits and terms that stand for a pub's, and cost less to measure."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, eye_array

from quiesce.circuits.commutation import Elementary
from quiesce.circuits.exposure import exposures
from quiesce.circuits.layered import Layered
from quiesce.circuits.synthesis import costs
from quiesce.device import Device
from quiesce.noise.propagation import ideal_blocks, pulled_back
from quiesce.planning.data import Floats
from quiesce.planning.sharing import sorted_insertion
from quiesce.planning.translation import embeds
from quiesce.terms import Terms, distinct

_MOST_PARTS = 24
_MOST_CONES = 1000
_FIT_WORK = 300_000
_POOR, _POOR_ERROR = 15, 0.05  # a poor part has this many times the median error, and this much
_MOST_LAYERS = 4  # that are absorbed without being Clifford
_MOST_STRINGS = 256  # from one term
_MOST_TERMS = 5000  # once absorbed, unless there were more before
_MORE_BASES = 1.5  # times the shots, which Clifford gates may cost by being absorbed
_WORTHWHILE = 0.8  # of the forecast error
# Roughly, for an extrapolation: the bias left for each e-fold of decay, and the variance.
_LEFT, _OVERHEAD, _GROWTH = 0.02, 4.0, 4.0


@dataclass(frozen=True, eq=False)
class LightCone:
    """`reading` turns the values of `terms` after `circuit` into those of the pub's terms."""

    circuit: Elementary
    terms: Terms
    reading: csr_array

    @classmethod
    def of(cls, circuit: Elementary, terms: Terms) -> LightCone:
        return cls(circuit.cut(terms), terms, csr_array(eye_array(len(terms))))

    def of_terms(self, chosen: NDArray) -> LightCone:
        terms = self.terms[chosen]
        return LightCone(self.circuit.cut(terms), terms, self.reading[:, chosen])

    def importance(self, asked: Floats) -> Floats:
        return np.sqrt(asked**2 @ self.reading.power(2))


def spread(terms: Terms, sizes: Floats) -> float:
    """The error bar of one shot, shared at best among the bases, if terms have these sizes."""
    return float(sum(np.linalg.norm(sizes[group]) for group in sorted_insertion(terms, sizes)))


def absorbed(cone: LightCone, importance: Floats, device: Device, shots: float | None) -> LightCone:
    """With its last gates taken into the terms (operator backpropagation).

    Clifford gates always are, unless that takes many more bases. Others are if an extrapolation
    with so many `shots` should gain. A circuit that is all Clifford stays: it can only be a test.
    """
    circuit, layered = cone.circuit, cone.circuit.layered
    if circuit.is_clifford[layered.acts].all():
        return cone
    tail = _tail(layered, circuit.is_clifford)
    depths, most = _depths(circuit), _MORE_BASES * spread(cone.terms, importance) ** 2
    depth = int(depths[tail].max(initial=0))
    while depth:
        shorter = _without(cone, _tail(layered, tail & (depths <= depth)))
        if shorter and spread(shorter.terms, shorter.importance(importance)) ** 2 <= most:
            cone = shorter
            break
        depth //= 2
    if shots is None:
        return cone
    layered, depths = cone.circuit.layered, _depths(cone.circuit)
    known = layered.acts & (layered.rows["symbol"] == 0)
    known &= ~np.array([*(e.is_parameterized() for e in layered.extras), False])[
        layered.rows["extra"]
    ]
    best, least = cone, _WORTHWHILE * _error(cone, importance, device, shots)
    for depth in range(1, min(_MOST_LAYERS, depths.max(initial=0) // 2) + 1):
        if not (shorter := _without(cone, _tail(layered, known & (depths <= depth)))):
            break
        if (error := _error(shorter, importance, device, shots)) < least:
            best, least = shorter, error
    return best


def _depths(circuit: Elementary) -> NDArray[np.intp]:
    """The layers of two-qubit blocks from each row to the end, its own included."""
    layered, blocks = circuit.layered, circuit.blocks
    reached, of_block = [0] * (layered.width + 1), {}
    rows = zip(layered.rows[["a", "b"]].tolist(), blocks.tolist(), strict=True)
    depths = []
    for (a, b), block in reversed(list(rows)):
        if b >= 0 and block not in of_block:
            of_block[block] = reached[a] = reached[b] = max(reached[a], reached[b]) + 1
        depths.append(reached[a])
    return np.array(depths[::-1], dtype=np.intp)


def _tail(layered: Layered, allowed: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """The allowed gates after which nothing else comes on their wires."""
    tail, free = np.zeros(len(layered), dtype=bool), set(range(layered.width))
    rows = layered.rows[["a", "b"]].tolist()
    for row in reversed(range(len(rows))):
        wires = set(rows[row]) - {-1}
        tail[row] = allowed[row] and bool(wires) and wires <= free
        if not tail[row] and not (free := free - wires):
            break
    return tail


def _without(cone: LightCone, tail: NDArray[np.bool_]) -> LightCone | None:
    """None if no two-qubit gate is saved, or the terms become too many."""
    layered = cone.circuit.layered
    if not layered.pairs[tail].any():
        return None
    last = Layered(layered.frame, layered.rows[tail], layered.names, layered.extras)
    if (found := pulled_back(ideal_blocks(last), cone.terms, _MOST_STRINGS)) is None:
        return None
    owners, strings, weights = found
    terms, columns = distinct(strings)
    if len(terms) > max(_MOST_TERMS, len(cone.terms)):
        return None
    matrix = csr_array((weights, (owners, columns)), shape=(len(cone.terms), len(terms)))
    return LightCone(cone.circuit.keeping(~tail).cut(terms), terms, cone.reading @ matrix)


def _error(cone: LightCone, asked: Floats, device: Device, shots: float) -> float:
    """A rough forecast of an extrapolation's error, before the circuit is routed."""
    layered, sizes = cone.circuit.layered, cone.importance(asked)
    live = device.coupler_errors[device.live_arcs]
    # A gate damps by 4/3 of its error, and its pulses and waits by about half as much again.
    rate = 2 * (np.median(live) if live.size else 0) * costs(layered).sum()
    exposure = exposures(layered, cone.terms)
    joins = np.array([len(wires) == 2 for _, wires in exposure.sites], dtype=bool)
    decay = exposure.weights[:, joins].sum(axis=1) * rate / max(layered.pairs.sum(), 1)
    misread = device.median_error("measure")
    growth = _GROWTH * decay + 4 * misread * (cone.terms > 0).sum(axis=1)
    variance = _OVERHEAD * spread(cone.terms, sizes * np.exp(np.minimum(growth, 200) / 2)) ** 2
    return float(np.sqrt(variance / shots + _LEFT**2 * np.sum((sizes * decay) ** 2)))


def split(cone: LightCone, device: Device) -> list[LightCone]:
    """Groups of terms whose light cones fit the device together, and one of all the rest."""
    layered, device = cone.circuit.layered, _sound_parts(device)
    if len(cone.terms) == 1 or embeds(layered, device):
        return [cone]
    if len(cones := cone.circuit.cones(cone.terms)) < len(cone.terms):
        return [cone]
    joins = layered.with_rows(layered.rows[layered.pairs])
    ends = np.sort([joins.rows["a"], joins.rows["b"]], axis=0)
    _, firsts, edge_of = np.unique(ends, axis=1, return_index=True, return_inverse=True)
    members = csr_array((np.ones(len(joins)), (np.arange(len(joins)), edge_of.ravel())))
    shapes, shape_of = distinct((cones[:, layered.pairs] @ members > 0).astype(np.uint8))
    if len(shapes) > _MOST_CONES:
        return [cone]

    def fits(edges: NDArray) -> bool:
        return embeds(joins.with_rows(joins.rows[firsts[edges > 0]]), device, work_limit=_FIT_WORK)

    groups = np.full(len(shapes), -1)
    waiting = [
        k for k in np.argsort(-shapes.sum(axis=1), kind="stable").tolist() if fits(shapes[k])
    ]
    while waiting and groups.max() < _MOST_PARTS - 2:
        union, number, left = shapes[waiting[0]], groups.max() + 1, []
        while waiting:  # the cone that adds least comes next
            added = (shapes[waiting] > union).sum(axis=1)
            shape = waiting.pop(int(added.argmin()))
            if not added.min() or fits(union | shapes[shape]):
                union, groups[shape] = union | shapes[shape], number
            else:
                left.append(shape)
        waiting = left
    return [cone.of_terms(np.flatnonzero(groups[shape_of] == k)) for k in np.unique(groups)]


def _sound_parts(device: Device) -> Device:
    """The device, as if the parts that would swamp a circuit's noise were dead."""
    gates = {}
    for name, table in device.gates.items():
        limit = max(_POOR * device.median_error(name), _POOR_ERROR)
        gates[name] = replace(table, published=np.where(table.errors > limit, 1.0, table.published))
    return replace(device, gates=gates)
