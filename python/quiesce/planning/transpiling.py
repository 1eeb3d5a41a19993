"""Choosing among the ways to write a circuit in a device's gates.

Each rewriting step can help or harm. Packing commuting gates may lengthen the slowest path. And
Qiskit drops a circuit's swaps by relabelling the later gates, after which it may no longer fit
the couplers. So the circuit as written is always a candidate, and if it fits the device, nothing
with more two-qubit gates or more layers of them takes its place.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit, generate_preset_pass_manager
from qiskit.circuit import Gate
from qiskit.circuit.library import Initialize
from qiskit.exceptions import QiskitError
from qiskit.transpiler import InstructionProperties, PassManager, Target
from qiskit.transpiler.preset_passmanagers import generate_embed_passmanager

from quiesce.circuits import jumps, workarounds
from quiesce.circuits.clifford import is_clifford
from quiesce.circuits.commutation import Elementary, with_arbitrary_angles
from quiesce.circuits.fractional import with_cz_for_right_angles
from quiesce.circuits.layered import Kind, Layered
from quiesce.circuits.legality import wake
from quiesce.circuits.nested import JUMPS, holds
from quiesce.circuits.rounding import MergeBlocksExactly, would_be_rounded
from quiesce.circuits.structure import active_qubits, repeats_pair, restricted
from quiesce.circuits.synthesis import resynthesised
from quiesce.device import Device
from quiesce.errors import InputError
from quiesce.layouts.pattern import Pattern
from quiesce.layouts.routing import LayOutControlFlow
from quiesce.layouts.space import Space
from quiesce.planning.detours import with_detours

FIT_WORK = 20_000_000  # placements tried, in the search for a layout that needs no routing
_IN_PLACE: dict[str, Any] = {"layout_method": "trivial", "routing_method": "none"}
_ROUTING_SEEDS = range(4)  # fixed, so that translation is the same for every estimator
_SIMPLE = frozenset({"rxx", "ryy", "rzz", "rzx", "cx", "cz"})
_CLIFFORD_PAIRS = frozenset({"cz", "cx", "ecr"})
# In Clifford gates, which win a tie: they are twirled in full, and have no angle to calibrate.
_RZZ_COST = 1.125
_NEARLY_CLIFFORD = 1e-3  # radians; wider than the tolerance of resynthesis
_MANY_GATES = 1000  # two-qubit ones; with fewer, a second translation costs little


@dataclass(frozen=True, eq=False)
class Candidate:
    """One way to write a circuit in the device's gates."""

    layered: Layered
    start: Sequence[int]  # the wire on which each of the circuit's qubits starts
    end: Sequence[int]  # the wire on which it ends
    layout: Sequence[int] = ()  # device qubits on which the wires fit, if any are known yet
    routing_gates: int = 0  # the two-qubit gates that routing has added

    @classmethod
    def of(cls, circuit: QuantumCircuit) -> Candidate:
        """From a circuit that may have been through the transpiler."""
        moves = circuit.layout
        if moves is None:
            wires = range(circuit.num_qubits)
            return cls(Layered.of(circuit), wires, wires)
        start = moves.initial_index_layout(filter_ancillas=True)
        return cls(Layered.of(circuit), start, moves.final_index_layout())

    @property
    def gates(self) -> int:
        """The number of two-qubit gates, those inside control flow included."""
        return int(self.layered.pairs.sum())

    @property
    def depth(self) -> int:
        """The number of layers of two-qubit gates."""
        return self.layered.layers[1]

    def is_no_worse_than(self, other: Candidate) -> bool:
        return self.gates <= other.gates and self.depth <= other.depth


def transpiled(
    circuit: QuantumCircuit, device: Device, qubits: Sequence[int], *, optimize: bool
) -> Candidate:
    """The best candidate that fits the device, on wires that are all active.

    The circuit has no idle qubit. `qubits` are the numbers that the user gave to its qubits.
    """
    circuit = jumps.before_routing(circuit)
    names = _gate_names(device)
    native = circuit.count_ops().keys() <= (names & device.gates.keys()) | {"barrier"}
    forms = _forms(circuit, names, rewrite=not native) if optimize else [circuit]
    translator = _Transpiler(device, names, optimize, routes=False)
    if native:  # it keeps the user's gates, so that folds and echoes survive
        written = relabelled = _unless_worse([translator.candidate(form) for form in forms])
    else:
        written, relabelled = translator.translations(forms)
    fitting = _if_it_fits(relabelled, device, qubits)
    if fitting is not None:
        return fitting
    unrouted = [relabelled]
    if written is not relabelled:
        unrouted.append(written)
        fitting = _if_it_fits(written, device, qubits)
    # Routing a large circuit anew is slow, and seldom beats swaps that were placed by design.
    if fitting and (written.gates > _MANY_GATES or relabelled.gates == written.gates):
        return fitting
    router = _Transpiler(device, names, optimize, routes=True)
    try:
        routed = _routings(forms, unrouted, translator, router)
    except InputError:
        if fitting is None:
            raise
        return fitting
    if fitting:
        routed = [c for c in routed if c.gates < written.gates and c.depth <= written.depth]
        if not routed:
            return fitting
    best = _on_wires(_fewest_gates(routed), device)
    return replace(best, routing_gates=max(best.gates - written.gates, 0))


def transpiled_again(circuit: QuantumCircuit, device: Device) -> QuantumCircuit:
    """A transpiled circuit on the same qubits, with its blocks in the device's cheapest gates."""
    names = _gate_names(device)
    elementary = Elementary.of(circuit)
    merged = resynthesised(elementary, _rotation_cost(names)).circuit if elementary else circuit
    router = _Transpiler(device, names, optimize=True, routes=True)
    return router.run(merged, 2, **_IN_PLACE).layered.circuit


def binding_saves_gates(circuit: Layered, device: Device) -> bool:
    """Whether synthesis saves two-qubit gates once the parameters have arbitrary values."""
    if _has_lone_gates(circuit.circuit):
        return False
    names = _gate_names(device)
    translator = _Transpiler(device, names, optimize=True, routes=False)

    def gates(form: QuantumCircuit) -> int:
        return translator.leanest(_forms(form, names, rewrite=True)[0]).gates

    return gates(with_arbitrary_angles(circuit).circuit) < gates(circuit.circuit)


def _gate_names(device: Device) -> set[str]:
    """The device's instructions in which circuits may be written."""
    names = {name for name in device.target.operation_names if not _has_any_width(name, device)}
    has_rzz = "rzz" in device.gates and device.live_errors("rzz").size
    if names & _CLIFFORD_PAIRS and not has_rzz:
        names.discard("rzz")
    return names


def _has_any_width(name: str, device: Device) -> bool:
    """Whether this is a gate such as a simulator's `unitary`, which no layout or twirl can take."""
    operation = device.target.operation_from_name(name)
    return isinstance(operation, type) and issubclass(operation, Gate | Initialize)


def _forms(circuit: QuantumCircuit, names: set[str], *, rewrite: bool) -> list[QuantumCircuit]:
    """The circuit with its commuting gates packed, and then in its own order, if that differs."""
    elementary = Elementary.of(circuit)
    if elementary is None:
        return [circuit]
    forms = []
    for each in dict.fromkeys([elementary.packed(), elementary]):
        layered = resynthesised(each, _rotation_cost(names)) if rewrite else each.layered
        forms.append(circuit if layered is elementary.layered else layered.circuit)
    return forms


def _rotation_cost(names: set[str]) -> float:
    """The Clifford gates that a two-qubit rotation is worth, on a device with these gates."""
    if "rzz" not in names:
        return 2
    return _RZZ_COST if names & _CLIFFORD_PAIRS else 1


def _unless_worse(candidates: list[Candidate]) -> Candidate:
    """The first, which is packed, unless it is in any way worse than the last, which is not."""
    packed, unpacked = candidates[0], candidates[-1]
    return packed if packed is unpacked or packed.is_no_worse_than(unpacked) else unpacked


def _fewest_gates(candidates: list[Candidate]) -> Candidate:
    return min(candidates, key=lambda candidate: candidate.gates)


def _if_it_fits(candidate: Candidate, device: Device, qubits: Sequence[int]) -> Candidate | None:
    """The candidate on wires, if some layout puts all its gates on live couplers."""
    wires = range(len(qubits))
    layered = restricted(wake(candidate.layered, wires, device), wires)
    space = Space.of(Pattern.of(layered), device)
    exists = space.exists(work_limit=FIT_WORK)
    if exists:
        return replace(candidate, layered=layered)
    # Where the search cannot tell, the user's own numbering may be a layout.
    if exists is None and max(qubits) < device.num_qubits and np.isfinite(space.costs(qubits)[0]):
        return replace(candidate, layered=layered, layout=qubits)
    return None


def _routings(
    forms: list[QuantumCircuit],
    unrouted: list[Candidate],
    translator: _Transpiler,
    router: _Transpiler,
) -> list[Candidate]:
    """Routed candidates, at the device's width: round dead couplers, and by Qiskit's router."""
    workarounds.check_routable(forms[0])
    if holds(forms[0], *JUMPS):  # Qiskit 2.1 may leave a Toffoli beside a jump for after routing
        forms = [unrouted[-1].layered.circuit]
    found = []
    for candidate in unrouted:
        wires = range(len(candidate.start))
        layered = restricted(wake(candidate.layered, wires, router.device), wires)
        detoured = with_detours(layered, router.device)
        if detoured:
            wide, layout = detoured
            written = router.in_live_gates(translator.run(wide, int(translator.optimize)).layered)
            found.append(Candidate(written, layout, [layout[wire] for wire in candidate.end]))
    try:
        found += router.routings(forms)
        if len(unrouted) > 1:  # the circuit's own swaps may do most of the routing
            found.append(router.run(unrouted[-1].layered.circuit, 1))
    except InputError:
        if not found:
            raise
    return found


def _on_wires(routed: Candidate, device: Device) -> Candidate:
    """A candidate at the device's width, narrowed to the qubits that it uses."""
    layered = wake(routed.layered, [*routed.start, *routed.end], device)
    layout = active_qubits(layered)
    start = [layout.index(qubit) for qubit in routed.start]
    end = [layout.index(qubit) for qubit in routed.end]
    return Candidate(restricted(layered, layout), start, end, layout)


class _Transpiler:
    """Qiskit's transpiler for a device's gates. Unless it `routes`, all pairs are coupled."""

    def __init__(self, device: Device, names: set[str], optimize: bool, *, routes: bool) -> None:
        self.device, self.optimize, self.routes = device, optimize, routes
        self.target = _target(device, names, coupled=routes)
        # By a circuit's id. Each entry holds its circuit, so the id stays its own.
        self._rounded: dict[int, tuple[QuantumCircuit, bool]] = {}

    def translations(self, forms: list[QuantumCircuit]) -> tuple[Candidate, Candidate]:
        """The leanest translation on the circuit's own pairs, and the leanest on any.

        They are one object unless Qiskit has dropped swaps.
        """
        own, free = [], []
        for form in forms:
            plain, *others = self._trials(form)
            free.append(_fewest_gates([plain, *others]))
            if free[-1] is plain or _keeps_places(free[-1], plain):
                own.append(free[-1])
            else:
                own.append(_fewest_gates([plain, self.run(form, 2, routing_method="none")]))
        written = _unless_worse(own)
        relabelled = _unless_worse(free)
        return written, relabelled if relabelled.is_no_worse_than(written) else written

    def leanest(self, form: QuantumCircuit) -> Candidate:
        return _fewest_gates(list(self._trials(form)))

    def _trials(self, form: QuantumCircuit) -> Iterator[Candidate]:
        """Level 1, and then level 2 if its resynthesis may save two-qubit gates."""
        plain = self.run(form, int(self.optimize))
        yield plain
        if not self.optimize or not plain.gates:
            return
        # Resynthesis is slow on a large circuit, and may give a Clifford one other angles.
        costly = plain.gates > _MANY_GATES or is_clifford(plain.layered)
        if not (costly and _has_lone_gates(form)):
            yield self.run(form, 2)

    def routings(self, forms: list[QuantumCircuit]) -> list[Candidate]:
        """Level 1 comes first, to win ties. A small circuit gets more trials than a large one."""
        plain = self.run(forms[0], int(self.optimize))
        if not self.optimize or not plain.gates:
            return [plain]
        if plain.gates > _MANY_GATES:
            trials = [(2, 0)]
        else:
            trials = [(3, seed) for seed in _ROUTING_SEEDS]
            if is_clifford(plain.layered):  # level 1 keeps Clifford angles, which simulate fast
                trials.insert(0, (1, 0))
        return [plain, *(self.run(form, level, seed) for level, seed in trials for form in forms)]

    def run(self, circuit: QuantumCircuit, level: int, seed: int = 0, **options: Any) -> Candidate:
        """At that level, or at level 1 with merged blocks if it would round too many angles."""
        if self.routes:
            options.setdefault("layout_method", "sabre")
        try:
            exactly = level > 1 and self._would_be_rounded(circuit)
            manager = generate_preset_pass_manager(
                1 if exactly else level, target=self.target, seed_transpiler=seed, **options
            )
            if exactly:
                manager.pre_translation = PassManager(MergeBlocksExactly())
            if self.routes and circuit.has_control_flow_op():
                stages = manager.layout, generate_embed_passmanager(self.target), manager.routing
                manager.layout = PassManager(
                    LayOutControlFlow(*(stage.to_flow_controller() for stage in stages))
                )
            return self._with_all_blocks_translated(self.candidate(manager.run(circuit)))
        except QiskitError as error:
            raise InputError(self._refusal(circuit, error)) from error

    def candidate(self, circuit: QuantumCircuit) -> Candidate:
        """From a circuit in the device's gates. A `cz` is cheaper than an `rzz` that it equals."""
        found = Candidate.of(circuit)
        if not (self.optimize and "cz" in self.target and "rzz" in self.target):
            return found
        has_cz = self._is_live(found.layered, "cz") if self.routes else True
        return replace(found, layered=with_cz_for_right_angles(found.layered, has_cz))

    def in_live_gates(self, placed: Layered) -> Layered:
        """A circuit on live couplers, rewritten where one of a coupler's gates is dead."""
        rows = placed.rows
        for name in np.unique(rows["name"][placed.pairs]):
            if not self._is_live(placed, placed.names[name])[rows["name"] == name].all():
                return self.run(placed.circuit, int(self.optimize), **_IN_PLACE).layered
        return placed

    def _is_live(self, placed: Layered, name: str) -> NDArray[np.bool_]:
        """Whether this two-qubit gate works on the qubits of each row."""
        errors = np.append(self.device.two_way.rates(name), 1.0)
        return errors[self.device.arc_index(placed.rows["a"], placed.rows["b"])] < 1

    def _with_all_blocks_translated(self, candidate: Candidate) -> Candidate:
        """Qiskit 2.1 may leave a block that holds another one as it was."""
        layered = candidate.layered
        used = np.unique(layered.rows["name"][layered.rows["kind"] <= Kind.GATE])
        left = {layered.names[name] for name in used} - {*self.target.operation_names}
        if not (left and layered.where(Kind.OPEN).any()):
            return candidate
        target = _target(self.device, set(self.target.operation_names), coupled=False)
        written = workarounds.translated_by_block(layered.circuit, target)
        return replace(candidate, layered=Layered.of(written))

    def _would_be_rounded(self, circuit: QuantumCircuit) -> bool:
        if id(circuit) not in self._rounded:
            self._rounded[id(circuit)] = circuit, would_be_rounded(circuit)
        return self._rounded[id(circuit)][1]

    def _refusal(self, circuit: QuantumCircuit, error: QiskitError) -> str:
        if self.routes:
            return (
                f"The circuit's {circuit.num_qubits} qubits cannot be connected on "
                f"{self.device.name} without dead qubits or couplers (error 1), which no method "
                "can mitigate. Choose another device, or correct the rates with calibration=."
            )
        return (
            f"The circuit cannot be written in the gates of {self.device.name}: "
            f"{error.message[:300]} Remove that instruction, or choose a device that has it."
        )


def _keeps_places(candidate: Candidate, plain: Candidate) -> bool:
    """Whether each qubit ends where it starts, and no pair is joined that `plain` does not join."""

    def pairs(layered: Layered) -> set[frozenset[int]]:
        return set(map(frozenset, layered.rows[layered.pairs][["a", "b"]].tolist()))

    stays = list(candidate.start) == list(candidate.end)
    return stays and pairs(candidate.layered) <= pairs(plain.layered)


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
