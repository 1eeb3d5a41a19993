"""The layout stage behind `transpile(..., layout_method="quiesce")`.

A circuit that fits the couplers goes on its best layout. Any other is routed, and then moved to the
best layout of the routed circuit. There are two ways to route it:

- As Qiskit would, with the same seed. Only the search for the best layout then differs.
- Round the bad couplers. This is for a circuit too large to be moved off them afterwards.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from operator import attrgetter

import numpy as np
from qiskit.dagcircuit import DAGCircuit
from qiskit.transpiler import (
    Layout,
    PassManagerConfig,
    PropertySet,
    TransformationPass,
    TranspilerError,
)
from qiskit.transpiler.passes import ApplyLayout

from quiesce.device import Device
from quiesce.errors import InputError, LimitError, panics_as_errors, warn
from quiesce.layouts.expected import expected_pattern, typical_cost, with_expected_gates
from quiesce.layouts.found import Layouts
from quiesce.layouts.pattern import Pattern
from quiesce.layouts.routing import Trial
from quiesce.layouts.space import Space
from quiesce.layouts.stages import Effort, Stages


@dataclass(frozen=True)
class _Level:
    """How hard one optimization level tries."""

    # Placements that a search may try for each qubit. Unlike a limit on time, they let a seeded run
    # repeat exactly. A hundred thousand take about a millisecond.
    work: int
    line_work: int  # more, for the sweep of the chip that proves a chain or a ring best
    # Routing gets a second chance if its best layout costs this many times what typical qubits do.
    poor: float
    # For routing round the bad couplers: as the first attempt, and as the second chance. For the
    # same time, more iterations save more swaps than more trials do.
    first: Effort
    second: Effort


_LEVELS = (
    _Level(1_500, 0, 1.6, Effort(1, 1, 1), Effort(1, 1, 1)),
    _Level(1_500, 0, 1.6, Effort(2, 1, 2), Effort(2, 1, 2)),
    _Level(6_000, 20_000_000, 0.85, Effort(5, 8, 2), Effort(3, 2, 2)),
    _Level(40_000, 20_000_000, 0.85, Effort(7, 8, 2), Effort(4, 3, 2)),
)
# A routed circuit also gets the time that Qiskit's own search would have taken after routing.
_ROUTED_WORK = 300_000
# So many qubits without a two-qubit gate would take all the time of a search.
_MANY_UNCOUPLED = 8
# From this many qubits, a routed circuit can seldom be moved off all the bad couplers.
_WIDE = 40
# Costs are −Σ log(1 − error). At this one, 95% of shots have an error, so that a luckier routing
# would hardly lower that share. Routing adds about half to a circuit's cost, or more.
_HIGH_COST = 3.0
_ROUTING_FACTOR = 1.5


class ChooseLayout(TransformationPass):
    """Lay a circuit out, route it if it needs that, and move it to its best qubits."""

    def __init__(self, config: PassManagerConfig, level: int) -> None:
        super().__init__()
        self.stages = Stages(config, level)

    def run(self, dag: DAGCircuit) -> DAGCircuit:
        source, stages = Trial(dag, self.property_set), self.stages
        device = with_expected_gates(Device.read(stages.config.target))
        if self.property_set["layout"] or dag.num_qubits() > device.num_qubits:
            return stages.lay_out(source, "default").dag
        try:
            with panics_as_errors():
                chosen = _Chooser(stages, device, _LEVELS[stages.level]).choose(source)
        except (InputError, LimitError) as error:
            warn(f"Qiskit's default layout was used. {error}")
            chosen = stages.lay_out(source, "default")
        self.property_set.update(chosen.properties)
        for key in self.property_set.keys() - chosen.properties.keys():
            del self.property_set[key]
        return chosen.dag


@dataclass(frozen=True)
class _Routed:
    """A routed circuit, and its best layout if it has any."""

    trial: Trial
    pattern: Pattern
    found: Layouts

    @property
    def cost(self) -> float:
        return float(self.found.costs.min(initial=np.inf))


@dataclass(frozen=True)
class _Chooser:
    stages: Stages
    device: Device
    level: _Level

    def choose(self, source: Trial) -> Trial:
        """The circuit on the device's qubits, routed only if no layout fits it as it is."""
        pattern = self._pattern(source.dag)
        if _has_too_many_neighbours(pattern, self.device):
            return self._routed(source, pattern, proven=True)
        found = self._best(pattern, self.level.line_work if _is_line(pattern) else 0)
        if not len(found):
            return self._routed(source, pattern, proven=found.complete)
        if not found.complete:
            advice = " A higher level searches longer." * (self.stages.level < 3)
            warn(f"The layout may not be the best one. {found.reason}{advice}")
        places = _filled(_places(found), source.dag.num_qubits(), self.device)
        return self.stages.embed(source, places)

    def _routed(self, source: Trial, pattern: Pattern, *, proven: bool) -> Trial:
        """Route it in the way that is likely to do better, and in the other too if that fails.

        Unless it is `proven` that swaps are needed, Qiskit's own search for a layout has its turn.
        """
        if proven and self._is_large(pattern):
            tried = self._round_bad_couplers(source, self.level.first)
            if not any(_HIGH_COST <= routed.cost < np.inf for routed in tried):
                tried.append(self._as_qiskit(source, "sabre"))
        else:
            tried = [self._as_qiskit(source, "sabre" if proven else "default")]
            typical = typical_cost(tried[0].pattern, self.device)
            if tried[0].cost > self.level.poor * typical:
                tried += self._round_bad_couplers(source, self.level.second)
        best = min(tried, key=attrgetter("cost"))
        trial = best.trial
        if not len(best.found):
            warn("No layout was found that avoids the dead qubits and couplers (error 1).")
        else:
            trial.dag = move(trial.dag, trial.properties, _places(best.found), self.device)
        return trial

    def _is_large(self, pattern: Pattern) -> bool:
        """Whether routing round the bad couplers is likely to be both better and quicker."""
        is_deep = _ROUTING_FACTOR * typical_cost(pattern, self.device) >= _HIGH_COST
        if pattern.num_wires < _WIDE:
            return is_deep and self.stages.level >= 2  # below that, Qiskit's routing is as quick
        return is_deep or len(pattern.edges) > pattern.num_wires

    def _as_qiskit(self, source: Trial, method: str) -> _Routed:
        return self._searched(self.stages.route(source.copy(), method))

    def _round_bad_couplers(self, source: Trial, effort: Effort) -> list[_Routed]:
        try:
            trial = self.stages.route_on_good_couplers(source.copy(), self.device, effort)
        except TranspilerError:  # the live couplers have no room for it
            return []
        return [self._searched(trial)]

    def _searched(self, trial: Trial) -> _Routed:
        pattern = self._pattern(trial.dag)
        return _Routed(trial, pattern, self._best(pattern, _ROUTED_WORK))

    def _best(self, pattern: Pattern, more_work: int) -> Layouts:
        """The best layout that this level finds. The pattern's own qubits are the one to beat."""
        work = self.level.work * pattern.num_wires + more_work
        space = Space.of(pattern, self.device, readout=True)
        if pattern.num_wires - len(np.unique(pattern.edges)) >= _MANY_UNCOUPLED:
            return _best_in_two_steps(space, work)
        return space.best(start=pattern.qubits, work_limit=work)

    def _pattern(self, dag: DAGCircuit) -> Pattern:
        return expected_pattern(dag, self.device, merges_pairs=self.stages.level >= 2)


def _best_in_two_steps(space: Space, work: int) -> Layouts:
    """The best layout of the wires that have an edge. The others then take the best qubits left."""
    pattern = space.pattern
    coupled, edges = np.unique(pattern.edges, return_inverse=True)
    core = Pattern(tuple(pattern.qubits[wire] for wire in coupled), edges.reshape(-1, 2), {}, {})
    core_space = replace(space, pattern=core, wire_costs=space.wire_costs[coupled])
    found = core_space.best(start=core.qubits, work_limit=work)
    if not len(found):
        return found
    layouts = np.zeros((1, pattern.num_wires), dtype=np.uint16)
    layouts[:, coupled] = found.layouts
    free = np.setdiff1d(np.arange(space.device.num_qubits), found.layouts).tolist()
    others = np.setdiff1d(np.arange(pattern.num_wires), coupled)
    for wire in others[np.argsort(-space.wire_costs[others].min(axis=1), kind="stable")]:
        layouts[0, wire] = free.pop(space.wire_costs[wire, free].argmin())
    whole = replace(found, layouts=layouts, costs=space.costs(layouts), qubits=pattern.qubits)
    return whole._take(np.isfinite(whole.costs))


def _is_line(pattern: Pattern) -> bool:
    """Whether the pattern is a chain or a ring, as far as its numbers of neighbours tell."""
    neighbours = np.bincount(pattern.edges.ravel())
    return len(pattern.edges) >= pattern.num_wires - 1 and neighbours.max(initial=0) <= 2


def _has_too_many_neighbours(pattern: Pattern, device: Device) -> bool:
    """Whether, for some k, more wires than qubits have k or more neighbours. Then nothing fits."""
    needed = np.bincount(pattern.edges.ravel(), minlength=device.num_qubits)
    offered = np.bincount(device.arcs[device.live_arcs, 0], minlength=device.num_qubits)
    return bool((np.sort(needed) > np.sort(offered)).any())


def _places(found: Layouts) -> dict[int, int]:
    return dict(zip(found.qubits, found.layouts[0].tolist(), strict=True))


def move(
    dag: DAGCircuit, properties: PropertySet, places: Mapping[int, int], device: Device
) -> DAGCircuit:
    """Relabel a device-wide circuit, and its layout in `properties`, with `places[old] = new`."""
    if properties["layout"] is None:
        properties["layout"] = Layout.generate_trivial_layout(*dag.qubits)
        properties["original_qubit_indices"] = {q: index for index, q in enumerate(dag.qubits)}
    # A user's idle qubit may yet be measured for an observable, so it chooses before ancillas.
    inputs = properties["original_qubit_indices"] or {}
    at = properties["layout"].get_physical_bits()
    order = sorted(at, key=lambda qubit: inputs.get(at[qubit], len(at)))
    rank = {qubit: position for position, qubit in enumerate(order)}
    new = _filled({rank[old]: place for old, place in places.items()}, len(order), device)
    properties["post_layout"] = Layout({dag.qubits[old]: new[rank[old]] for old in order})
    relabel = ApplyLayout()
    relabel.property_set = properties
    return relabel.run(dag)


def _filled(places: Mapping[int, int], size: int, device: Device) -> list[int]:
    """A place for each of `size` qubits. Those without one take the best readouts left."""
    readout = device.rates("measure") if "measure" in device.gates else np.zeros(device.num_qubits)
    taken = set(places.values())
    spare = (q for q in np.lexsort((readout, device.dead_qubits)).tolist() if q not in taken)
    return [places[qubit] if qubit in places else next(spare) for qubit in range(size)]
