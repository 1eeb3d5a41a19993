"""From a user's circuit to one that the device can run, and the layout to run it on.

`route` writes the circuit in the device's gates and adds any swaps that it needs. That is done
once. `choose_layout` then finds the best layout, and methods may move the same circuit to others.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit

from quiesce.circuits.commutation import Elementary
from quiesce.circuits.layered import Holder, Layered
from quiesce.circuits.legality import fits_target, wake
from quiesce.circuits.loops import unrolled
from quiesce.circuits.structure import active_qubits, restrict, restricted
from quiesce.circuits.synthesis import costs
from quiesce.circuits.validation import validate
from quiesce.circuits.waits import IDLE, ZZ, Waits, crowding, idle_rates
from quiesce.device import Device
from quiesce.errors import InputError, panics_as_errors
from quiesce.layouts.pattern import Pattern
from quiesce.layouts.space import Space
from quiesce.planning import transpiling
from quiesce.terms import Terms

# Mitigated readout errors cost shots but add no bias, so they count for less than a gate's.
MITIGATED_READOUT_WEIGHT = 0.2
SWAP_GATES = 3
_NOTABLE_ROUTING = 0.2  # of the circuit's own two-qubit gates
_BEST_WORK = 50_000_000  # placements tried, in the search for the best layout


@dataclass(frozen=True, eq=False)
class Translation(Holder):
    """A circuit on wires, in the device's gates, that fits the device without further routing.

    Its wires are the active qubits, numbered from zero. One-way gates may point either way:
    `placement.orient` turns them.
    """

    start: tuple[int, ...]  # the wire on which each source qubit starts; -1 for an idle one
    end: tuple[int, ...]  # the wire on which it ends
    layout: tuple[int, ...]  # a pinned circuit's own qubits; otherwise the best layout
    score: float  # of `layout`, without readout
    pinned: bool = False  # the source came transpiled, and stays on its qubits
    warnings: tuple[str, ...] = ()  # about `layout`, for the methods that use it
    routing_gates: int = 0  # the two-qubit gates that routing has added
    displaced: bool = False  # the source came transpiled, but onto dead qubits or couplers

    def map_terms(self, terms: Terms) -> Terms:
        """Terms on the source's active qubits, moved to the wires where those qubits end."""
        end = np.array(self.end)
        mapped = np.zeros((len(terms), self.layered.width), dtype=np.uint8)
        mapped[:, end[end >= 0]] = terms[:, end >= 0]
        return mapped


def translate(circuit: QuantumCircuit, device: Device, *, optimize: bool = True) -> Translation:
    """Translate, route and lay out. Without `optimize`, no gate is merged or cancelled."""
    return choose_layout(
        route(circuit, device, optimize=optimize), device, MITIGATED_READOUT_WEIGHT
    )


def is_transpiled(circuit: QuantumCircuit, device: Device) -> bool:
    """Whether the user has placed the circuit on the device's qubits."""
    placed = circuit.layout is not None or circuit.num_qubits == device.num_qubits
    return placed and circuit.num_qubits <= device.num_qubits and fits_target(circuit, device)


def as_elementary(circuit: QuantumCircuit, device: Device) -> Elementary | None:
    """A user's circuit in gates on one and two qubits. None if it is a dynamic circuit."""
    return Elementary.of(validate(unrolled(circuit), device.target))


def embeds(circuit: Layered, device: Device, *, work_limit: int = transpiling.FIT_WORK) -> bool:
    """Whether the circuit's pairs are known to fit on live couplers, whatever its gates."""
    name = next((n for n, table in device.gates.items() if table.qubits.shape[1] == 2), None)
    pairs = np.unique(np.sort([circuit.rows[end][circuit.pairs] for end in "ab"], axis=0), axis=1)
    if name is None or not pairs.size:
        return not pairs.size
    pattern = Pattern.from_tally(Counter((name, tuple(pair)) for pair in pairs.T.tolist()))
    return bool(Space.of(pattern, device).exists(work_limit=work_limit))


def binding_saves_gates(circuit: QuantumCircuit, device: Device) -> bool | None:
    """Whether arbitrary parameter values would let synthesis save two-qubit gates.

    None if the circuit is not ours to rewrite.
    """
    elementary = None if is_transpiled(circuit, device) else as_elementary(circuit, device)
    if elementary is None:
        return None
    gates_in_block = np.bincount(elementary.blocks + 1, costs(elementary.layered))
    if not (gates_in_block > 1).any():
        return False
    return transpiling.binding_saves_gates(elementary.layered, device)


@panics_as_errors()
def route(
    circuit: QuantumCircuit, device: Device, *, optimize: bool = True, pin: bool = True
) -> Translation:
    """Translate the circuit, and route it if it does not fit the device.

    Until `choose_layout`, the layout is empty, or merely one that fits. A transpiled circuit is
    *pinned*: it keeps its gates and its qubits, unless it uses a dead part of the device. Without
    `pin`, no circuit is taken for a transpiled one.
    """
    if circuit.num_qubits > device.num_qubits and circuit.layout is None:
        raise InputError(
            f"The circuit has {circuit.num_qubits} qubits, but {device.name} has only "
            f"{device.num_qubits}. Choose a larger device."
        )
    width, active = circuit.num_qubits, active_qubits(circuit)
    placed = pin and (circuit.layout is not None or width == device.num_qubits)
    written = validate(unrolled(circuit), device.target)
    if written is not circuit:
        # A loop of no turns, say, is gone now, but its qubits must stay active.
        circuit = wake(written, active, device).circuit
    transpiled = placed and width <= device.num_qubits and fits_target(circuit, device)
    chosen, displaced = _as_placed(circuit, active, device) if transpiled else (None, False)
    if chosen is None:
        narrow = restrict(circuit, active)
        chosen = transpiling.transpiled(narrow, device, active, optimize=optimize)

    def by_source_qubit(wires: Sequence[int]) -> tuple[int, ...]:
        known = dict(zip(active, wires, strict=True))
        return tuple(known.get(qubit, -1) for qubit in range(width))

    return Translation(
        layered=chosen.layered,
        start=by_source_qubit(chosen.start),
        end=by_source_qubit(chosen.end),
        layout=tuple(chosen.layout),
        score=float("nan"),
        pinned=transpiled and not displaced,
        routing_gates=chosen.routing_gates,
        displaced=displaced,
    )


def _as_placed(
    circuit: QuantumCircuit, active: list[int], device: Device
) -> tuple[transpiling.Candidate | None, bool]:
    """A transpiled circuit with its own gates, and whether it has to leave its qubits.

    It has to if any of them or of its couplers is dead, since no method could then recover its
    values. The candidate is None if it needs routing to fit elsewhere.
    """
    wires = range(len(active))
    own = transpiling.Candidate(restricted(circuit, active), wires, wires, layout=active)
    pattern = Pattern.of(own.layered)
    space = Space.of(pattern, device)
    if np.isfinite(space.costs(active)[0]):
        return own, False
    pairs = [(active[a], active[b]) for a, b in pattern.edges.tolist()]
    places = [*((qubit,) for qubit in active), *pairs, *(pair[::-1] for pair in pairs)]
    if not device.avoided.isdisjoint(places):  # the user asks for two things, and is told so later
        return own, False
    fits_elsewhere = space.exists(work_limit=transpiling.FIT_WORK)
    return replace(own, layout=()) if fits_elsewhere else None, True


def choose_layout(
    translation: Translation, device: Device, readout_weights: float | NDArray[np.float64]
) -> Translation:
    """Move to the best layout, counting each wire's final readout `readout_weights` times."""
    pattern = Pattern.of(translation.layered)
    layout, warnings = translation.layout, []
    if not translation.pinned:
        space = priced(translation.layered, device, readout_weights)
        found = space.best(start=layout, work_limit=_BEST_WORK)
        if len(found) or not layout:
            layout = tuple((found if len(found) else space.sample(1)).layouts[0].tolist())
        if not found.complete:
            warnings.append(f"The layout may not be the best one. {found.reason}")
    if translation.displaced:
        warnings.append(
            f"The transpiled circuit uses a dead qubit or coupler of {device.name} (error 1), so "
            "it was moved to live ones. If that part does work, give its rate with calibration=."
        )
    added, total = translation.routing_gates, int(translation.layered.pairs.sum())
    if added > max(_NOTABLE_ROUTING * (total - added), SWAP_GATES):
        warnings.append(
            f"Routing on {device.name} adds {added:,} two-qubit gates to the circuit's "
            f"{total - added:,}, with their noise. A circuit that follows the device's live "
            "couplers would need none."
        )
    score = float(Space.of(pattern, device, include_dead=True).scores(layout)[0])
    return replace(translation, layout=layout, score=score, warnings=tuple(warnings))


def priced(circuit: Layered, device: Device, readout_weights: float | NDArray[np.float64]) -> Space:
    """The circuit's layouts, with the costs of its gates, its waits and its final readouts."""
    pattern = Pattern.of(circuit)
    readouts = pattern.on_wires.get("measure", np.zeros(pattern.num_wires)) + readout_weights
    measured = replace(pattern, on_wires={**pattern.on_wires, "measure": readouts})
    return with_waits(Space.of(measured, device, readout=True), Waits.of(circuit, device))


def with_waits(space: Space, waits: Waits) -> Space:
    """The same layouts, with idle time and static ZZ added to their costs, on the gates' scale."""
    on_edges, on_wires = space.edge_costs.copy(), space.wire_costs.copy()
    edges = {tuple(edge): row for row, edge in enumerate(space.pattern.edges.tolist())}
    # One qubit's error damps a term by twice its size.
    costs = {name: idle_rates(name, space.device) / 2 / crowding(space.device) for name in IDLE}
    for (name, wires), amount in waits.tally().items():
        if name == ZZ:
            on_edges[edges[wires]] += amount * costs[name]
        elif name in IDLE:
            on_wires[wires[0]] += amount * costs[name]
    return space.with_costs(on_edges, on_wires)
