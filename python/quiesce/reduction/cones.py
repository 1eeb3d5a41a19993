"""Light cones: a circuit without the gates that its terms cannot see, shortened and split.

These work on the circuit before it is routed, so many candidates can be tried cheaply.
"""

from __future__ import annotations

from collections.abc import Callable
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
    """A circuit cut to what its terms can see.

    If t' are the values of `terms` after `circuit`, then the pub's terms get `reading` @ t'.
    """

    circuit: Elementary
    terms: Terms
    reading: csr_array

    @classmethod
    def of(cls, circuit: Elementary, terms: Terms) -> LightCone:
        """The light cone of a pub's own terms."""
        return cls(circuit.cut(terms), terms, csr_array(eye_array(len(terms))))

    def of_terms(self, chosen: NDArray) -> LightCone:
        """The narrower cone of some of the terms."""
        terms = self.terms[chosen]
        return LightCone(self.circuit.cut(terms), terms, self.reading[:, chosen])

    def importance(self, asked: Floats) -> Floats:
        """√(Σ_t asked_t²·R_ts²) for each own term s, from the importance of the pub's terms t."""
        return np.sqrt(asked**2 @ self.reading.power(2))


def spread(terms: Terms, sizes: Floats) -> float:
    """The error bar of one shot, shared at best among the bases: Σ_bases √(Σ size²)."""
    return float(sum(np.linalg.norm(sizes[group]) for group in sorted_insertion(terms, sizes)))


def absorbed(cone: LightCone, importance: Floats, device: Device, shots: float | None) -> LightCone:
    """The cone with its last gates V taken into the terms, P → V†·P·V (operator backpropagation).

    Clifford gates always are, unless that takes many more bases. Others are if an extrapolation
    with so many `shots` should gain. A circuit that is all Clifford stays: it can only be a test.
    """
    circuit = cone.circuit
    if circuit.is_clifford[circuit.layered.acts].all():
        return cone
    cone = _without_last_cliffords(cone, importance)
    return cone if shots is None else _without_last_layers(cone, importance, device, shots)


def _without_last_cliffords(cone: LightCone, importance: Floats) -> LightCone:
    """All the Clifford gates at the end go, or else half of their layers, or a quarter, ..."""
    layered, depths = cone.circuit.layered, _depths(cone.circuit)
    tail = _tail(layered, cone.circuit.is_clifford)
    most_variance = _MORE_BASES * spread(cone.terms, importance) ** 2
    depth = int(depths[tail].max(initial=0))
    while depth:
        shorter = _without(cone, _tail(layered, tail & (depths <= depth)))
        if shorter and spread(shorter.terms, shorter.importance(importance)) ** 2 <= most_variance:
            return shorter
        depth //= 2
    return cone


def _without_last_layers(
    cone: LightCone, importance: Floats, device: Device, shots: float
) -> LightCone:
    """As many layers go as give the least forecast error. Gates with parameters cannot."""
    layered, depths = cone.circuit.layered, _depths(cone.circuit)
    # The last entry is for the rows that have no extra, whose index is -1.
    extra_has_parameters = np.array([*(e.is_parameterized() for e in layered.extras), False])
    has_parameters = (layered.rows["symbol"] != 0) | extra_has_parameters[layered.rows["extra"]]
    known = layered.acts & ~has_parameters
    best, least = cone, _WORTHWHILE * _error(cone, importance, device, shots)
    for depth in range(1, min(_MOST_LAYERS, depths.max(initial=0) // 2) + 1):
        shorter = _without(cone, _tail(layered, known & (depths <= depth)))
        if shorter is None:
            break
        error = _error(shorter, importance, device, shots)
        if error < least:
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
        if not tail[row]:
            free -= wires
        if not free:
            break
    return tail


def _without(cone: LightCone, tail: NDArray[np.bool_]) -> LightCone | None:
    """The cone with `tail` absorbed. None if that saves no two-qubit gate, or takes many terms."""
    layered = cone.circuit.layered
    if not layered.pairs[tail].any():
        return None
    last = Layered(layered.frame, layered.rows[tail], layered.names, layered.extras)
    found = pulled_back(ideal_blocks(last), cone.terms, _MOST_STRINGS)
    if found is None:
        return None
    owners, strings, weights = found
    terms, columns = distinct(strings)
    if len(terms) > max(_MOST_TERMS, len(cone.terms)):
        return None
    matrix = csr_array((weights, (owners, columns)), shape=(len(cone.terms), len(terms)))
    return LightCone(cone.circuit.keeping(~tail).cut(terms), terms, cone.reading @ matrix)


def _error(cone: LightCone, asked: Floats, device: Device, shots: float) -> float:
    """A rough forecast of an extrapolation's error, before the circuit is routed.

    Its square is the shot noise, which grows exponentially with each term's decay d, plus a bias
    in proportion to √Σ(size·d)².
    """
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
    seen_rows = cone.circuit.cones(cone.terms)
    if len(seen_rows) < len(cone.terms):
        return [cone]

    # A term's shape says which edges of the circuit's graph its light cone has gates on.
    pairs = layered.with_rows(layered.rows[layered.pairs])
    ends = np.sort([pairs.rows["a"], pairs.rows["b"]], axis=0)
    _, first_on_edge, edge_of = np.unique(ends, axis=1, return_index=True, return_inverse=True)
    on_edge = csr_array((np.ones(len(pairs)), (np.arange(len(pairs)), edge_of.ravel())))
    shapes, shape_of = distinct((seen_rows[:, layered.pairs] @ on_edge > 0).astype(np.uint8))
    if len(shapes) > _MOST_CONES:
        return [cone]

    def fits(shape: NDArray) -> bool:
        one_gate_each = pairs.with_rows(pairs.rows[first_on_edge[shape > 0]])
        return embeds(one_gate_each, device, work_limit=_FIT_WORK)

    groups = _packed(shapes, fits)
    return [cone.of_terms(np.flatnonzero(groups[shape_of] == k)) for k in np.unique(groups)]


def _packed(shapes: NDArray, fits: Callable[[NDArray], bool]) -> NDArray[np.intp]:
    """Each shape's group, such that a group's union `fits`. Those that are left over get -1.

    A group starts with the largest shape that is waiting, and takes next the one that adds least.
    """
    groups = np.full(len(shapes), -1)
    largest_first = np.argsort(-shapes.sum(axis=1), kind="stable").tolist()
    waiting = [k for k in largest_first if fits(shapes[k])]
    for number in range(_MOST_PARTS - 1):
        if not waiting:
            break
        union, refused = shapes[waiting[0]], []
        while waiting:
            added = (shapes[waiting] > union).sum(axis=1)
            shape = waiting.pop(int(added.argmin()))
            if not added.min() or fits(union | shapes[shape]):
                union = union | shapes[shape]
                groups[shape] = number
            else:
                refused.append(shape)
        waiting = refused
    return groups


def _sound_parts(device: Device) -> Device:
    """The device, as if the parts that would swamp a circuit's noise were dead."""
    gates = {}
    for name, table in device.gates.items():
        limit = max(_POOR * device.median_error(name), _POOR_ERROR)
        gates[name] = replace(table, published=np.where(table.errors > limit, 1.0, table.published))
    return replace(device, gates=gates)
