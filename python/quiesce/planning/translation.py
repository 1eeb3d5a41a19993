"""Translating and routing a circuit, once, into the form that methods relabel."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit, transpile
from qiskit.exceptions import QiskitError
from qiskit.transpiler import InstructionProperties, Target

from quiesce.circuits import older
from quiesce.circuits.admission import admit
from quiesce.circuits.clifford import is_clifford
from quiesce.circuits.commutation import Elementary, with_arbitrary_angles
from quiesce.circuits.layered import Holder, Kind, Layered
from quiesce.circuits.legality import fits_target, wake, with_legal_rzz
from quiesce.circuits.loops import unrolled
from quiesce.circuits.structure import active_qubits, repeats_pair, restrict, restricted
from quiesce.circuits.synthesis import costs, lean
from quiesce.circuits.waits import IDLE, ZZ, Waits, crowding, idle_rates
from quiesce.device import Device
from quiesce.errors import InputError
from quiesce.layouts.pattern import Pattern
from quiesce.layouts.space import Space
from quiesce.planning.detours import with_detours
from quiesce.terms import Terms

# Mitigated readout errors cost shots but add no bias, so they count for less than a gate's.
MITIGATED_READOUT_WEIGHT = 0.2
SWAP_GATES = 3
_NOTABLE_ROUTING = 0.2  # of the circuit's own two-qubit gates
_ROUTING_SEEDS = range(4)  # fixed, so that translation is the same for every estimator
_FIT_WORK = 20_000_000
_BEST_WORK = 50_000_000
_SIMPLE = frozenset({"rxx", "ryy", "rzz", "rzx", "cx", "cz"})
_CLIFFORD_PAIRS = frozenset({"cz", "cx", "ecr"})
_NEARLY_CLIFFORD = 1e-3  # radians; wider than the tolerance of resynthesis
_MANY_GATES = 1000  # two-qubit ones; with fewer, a second translation costs little


@dataclass(frozen=True, eq=False)
class Translation(Holder):
    """A circuit on wires, in the device's gates, that fits the device without further routing.

    Every wire is active. One-way gates may point either way: `placement.orient` turns them.
    """

    start: tuple[int, ...]  # the wire on which each source qubit starts; -1 for an idle one
    end: tuple[int, ...]  # the wire on which it ends
    layout: tuple[int, ...]  # a transpiled circuit's own qubits; otherwise the best layout
    score: float  # of `layout`, without readout
    pinned: bool = False  # the source came transpiled
    warnings: tuple[str, ...] = ()  # about `layout`, for the methods that use it
    routing_gates: int = 0  # the two-qubit gates that routing has added

    def map_terms(self, terms: Terms) -> Terms:
        """Terms on the source's active qubits, moved to the wires where those qubits end."""
        end = np.array(self.end)
        mapped = np.zeros((len(terms), self.layered.width), dtype=np.uint8)
        mapped[:, end[end >= 0]] = terms[:, end >= 0]
        return mapped


def translate(circuit: QuantumCircuit, device: Device, *, optimize: bool = True) -> Translation:
    """Translate, route and lay out. Without `optimize`, no gate is merged or cancelled."""
    return settle(route(circuit, device, optimize=optimize), device, MITIGATED_READOUT_WEIGHT)


def is_transpiled(circuit: QuantumCircuit, device: Device) -> bool:
    """Whether the user has placed the circuit on the device's qubits."""
    placed = circuit.layout is not None or circuit.num_qubits == device.num_qubits
    return placed and circuit.num_qubits <= device.num_qubits and fits_target(circuit, device)


def opened(circuit: QuantumCircuit, device: Device) -> Elementary | None:
    """A user's circuit in gates on one and two qubits, if it is not dynamic."""
    return Elementary.of(admit(unrolled(circuit), device.target))


def embeds(circuit: Layered, device: Device, *, work_limit: int = _FIT_WORK) -> bool:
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
    if is_transpiled(circuit, device) or (elementary := opened(circuit, device)) is None:
        return None
    circuit = elementary.layered.circuit
    layered, blocks = elementary.layered, elementary.blocks + 1
    if not (np.bincount(blocks, costs(layered)) > 1).any():
        return False
    if "rzz" not in device.gates and _has_lone_gates(layered.circuit):
        return False
    names = set(device.target.operation_names)
    sizes = [
        _leanest(_forms(form, rewrite=True)[:1], device, _target(device, own, coupled=False), True)
        for form, own in (
            (with_arbitrary_angles(layered).circuit, names),
            (circuit, names - {"rzz"} if names & _CLIFFORD_PAIRS else names),
        )
    ]
    return bool(sizes[0].pairs.sum() < sizes[1].pairs.sum())


def route(
    circuit: QuantumCircuit, device: Device, *, optimize: bool = True, pin: bool = True
) -> Translation:
    """The translation before `settle`: its layout, if it has one yet, is only one that fits.

    Without `pin`, the circuit is never taken for a transpiled one.
    """
    if circuit.num_qubits > device.num_qubits and circuit.layout is None:
        raise InputError(
            f"The circuit has {circuit.num_qubits} qubits, but {device.name} has only "
            f"{device.num_qubits}. Choose a larger device."
        )
    width, active = circuit.num_qubits, active_qubits(circuit)
    # Whatever gives way to nothing, such as a loop of no turns, must leave its qubits active.
    placed = pin and (circuit.layout is not None or width == device.num_qubits)
    if (written := admit(unrolled(circuit), device.target)) is not circuit:
        circuit = wake(written, active, device).circuit
    pinned = placed and width <= device.num_qubits and fits_target(circuit, device)
    layout, start, end = active, list(range(len(active))), list(range(len(active)))
    if pinned:
        compact, added = restricted(circuit, active), 0
    else:
        narrow = restrict(circuit, active)
        compact, layout, start, end, added = _transpiled(narrow, device, optimize)

    def by_source_qubit(wires: list[int]) -> tuple[int, ...]:
        known = dict(zip(active, wires, strict=True))
        return tuple(known.get(qubit, -1) for qubit in range(width))

    return Translation(
        layered=with_legal_rzz(compact, device),
        start=by_source_qubit(start),
        end=by_source_qubit(end),
        layout=tuple(layout),
        score=float("nan"),
        pinned=pinned,
        routing_gates=added,
    )


def settle(
    translation: Translation, device: Device, readout_weights: float | NDArray[np.float64]
) -> Translation:
    """Move to the best layout, counting each wire's final readout `readout_weights` times."""
    pattern = Pattern.of(translation.layered)
    layout, warnings = translation.layout, []
    if not translation.pinned:
        readouts = pattern.on_wires.get("measure", np.zeros(pattern.num_wires)) + readout_weights
        measured = replace(pattern, on_wires={**pattern.on_wires, "measure": readouts})
        space = Space.of(measured, device, readout=True)
        space = with_waits(space, Waits.of(translation.layered, device))
        found = space.best(start=layout, work_limit=_BEST_WORK)
        if len(found) or not layout:
            layout = tuple((found if len(found) else space.sample(1)).layouts[0].tolist())
        if not found.complete:
            warnings.append(f"The layout may not be the best one. {found.reason}")
    elif np.isinf(Space.of(pattern, device).costs(layout)[0]):
        warnings.append(
            f"The transpiled circuit uses a dead qubit or coupler of {device.name} (error 1), so "
            "its values are probably noise. Pass it untranspiled to have it placed elsewhere."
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


def with_waits(space: Space, waits: Waits) -> Space:
    """The same layouts, also charged for waits and ZZ, in proportion to what gates then cost."""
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


def _transpiled(
    circuit: QuantumCircuit, device: Device, optimize: bool
) -> tuple[Layered, list[int], list[int], list[int], int]:
    """The circuit on wires; a layout if it had to be routed; where its qubits start and end; and
    the two-qubit gates that routing added.
    """
    names = set(device.target.operation_names)
    if circuit.num_parameters and names & _CLIFFORD_PAIRS:
        names.discard("rzz")  # an unknown angle cannot be folded into the gate's range
    usable = (names & device.gates.keys()) | {"barrier"}
    native = circuit.count_ops().keys() <= usable
    forms = _forms(circuit, rewrite=not native) if optimize else [circuit]
    anywhere = _target(device, names, coupled=False)
    # A native circuit keeps the user's gates, so that folds and echoes survive.
    translated = Layered.of(forms[0]) if native else _leanest(forms[:1], device, anywhere, optimize)
    translated = wake(translated, range(circuit.num_qubits), device)
    wires = list(range(circuit.num_qubits))
    moves = translated.frame.layout
    ends = moves.final_index_layout() if moves else wires
    if Space.of(Pattern.of(translated), device).exists(work_limit=_FIT_WORK):
        return restricted(translated, wires), [], wires, ends, 0
    older.check_routable(circuit)
    candidates = []
    if detoured := with_detours(restricted(translated, wires), device):
        written = transpile(detoured[0], target=anywhere, optimization_level=int(optimize))
        candidates.append((Layered.of(written), detoured[1], [detoured[1][end] for end in ends]))
    try:
        routed = _leanest(forms, device, _target(device, names, coupled=True), optimize)
        start = routed.frame.layout.initial_index_layout(filter_ancillas=True)
        candidates.append((routed, start, routed.frame.layout.final_index_layout()))
    except InputError:
        if not candidates:
            raise
    routed, start, end = min(candidates, key=lambda candidate: candidate[0].pairs.sum())
    routed = wake(routed, [*start, *end], device)
    layout, added = active_qubits(routed), max(int(routed.pairs.sum() - translated.pairs.sum()), 0)
    start, end = [*map(layout.index, start)], [*map(layout.index, end)]
    return restricted(routed, layout), layout, start, end, added


def _forms(circuit: QuantumCircuit, *, rewrite: bool) -> list[QuantumCircuit]:
    """The circuit with commuting gates packed, and in its own order, which may route better."""
    if (elementary := Elementary.of(circuit)) is None:
        return [circuit]
    forms = []
    for each in dict.fromkeys([elementary.packed(), elementary]):
        layered = lean(each) if rewrite else each.layered
        forms.append(circuit if layered is elementary.layered else layered.circuit)
    return forms


def _leanest(
    forms: list[QuantumCircuit], device: Device, target: Target, optimize: bool
) -> Layered:
    """Level 1, unless resynthesis or another routing saves two-qubit gates."""
    routing = {"layout_method": "sabre"} if target.num_qubits else {}

    def at_level(level: int, seed: int = 0, form: QuantumCircuit = forms[0]) -> QuantumCircuit:
        try:
            return transpile(
                form, target=target, optimization_level=level, seed_transpiler=seed, **routing
            )
        except QiskitError as error:
            if routing:
                raise InputError(
                    f"The circuit's {form.num_qubits} qubits cannot be connected on "
                    f"{device.name} without dead qubits or couplers (error 1), which no method "
                    "can mitigate. Choose another device, or correct the rates with calibration=."
                ) from error
            raise InputError(
                f"The circuit cannot be written in the gates of {device.name}: "
                f"{error.message[:300]} Remove that instruction, or choose a device that has it."
            ) from error

    plain = Layered.of(at_level(int(optimize)))
    size = int(plain.pairs.sum())
    if not optimize or not size:
        return plain
    large, clifford = size > _MANY_GATES, is_clifford(plain)
    if routing and not large:
        # Resynthesis may leave a Clifford circuit with other angles, which are harder to simulate.
        trials = [(1, 0)] * clifford + [(3, seed) for seed in _ROUTING_SEEDS]
        others = [at_level(*trial, form) for trial in trials for form in forms]
    elif routing:
        others = [at_level(2, 0, form) for form in forms]
    elif (large or clifford) and _has_lone_gates(forms[0]):
        others = []
    else:
        others = [at_level(2)]
    best = min([plain.circuit, *others], key=QuantumCircuit.num_nonlocal_gates)
    return plain if best is plain.circuit else Layered.of(best)


def _has_lone_gates(circuit: QuantumCircuit) -> bool:
    """Whether all interactions are gates that resynthesis can neither merge nor shorten."""
    layered = Layered.of(circuit)
    joins = layered.rows[layered.pairs | layered.wide & ~layered.where(Kind.BARRIER)]
    if not _SIMPLE.issuperset(layered.names[name] for name in np.unique(joins["name"])):
        return False
    gates = layered.with_rows(joins).operations()[1]
    known = [gate.params[0] for gate in gates if gate.params and not gate.is_parameterized()]
    clifford = np.abs(np.sin(2 * np.array(known, dtype=float))) < 2 * _NEARLY_CLIFFORD
    return not (clifford.any() or repeats_pair(np.column_stack([joins["a"], joins["b"]])).any())


def _target(device: Device, names: set[str], *, coupled: bool) -> Target:
    """The device's gates: anywhere, or on its live parts and in both directions."""
    target = Target(num_qubits=device.num_qubits if coupled else None)
    for name in sorted(names):
        operation = device.target.operation_from_name(name)
        if isinstance(operation, type) or (name in device.gates and not coupled):
            target.add_instruction(operation, name=name)
        elif name in device.gates:
            table = device.gates[name]
            live = (table.errors < 1) & ~device.dead_qubits[table.qubits].any(axis=1)
            rows = [q for q, row in table.rows.items() if live[row] or len(q) == 1]
            # No error rates: with them, Qiskit would trade exactness for fewer gates.
            places = {place: InstructionProperties() for q in rows for place in (q, q[::-1])}
            target.add_instruction(operation, places, name=name)
    return target
