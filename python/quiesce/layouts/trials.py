"""Running Qiskit's own transpiler stages on copies of a circuit.

A *trial* is one such copy, with the properties that the passes have recorded for it. Building a
stage takes longer than running it, so the stages of the last few calibrations are cached.
"""

from __future__ import annotations

import threading
from collections import Counter
from collections.abc import Sequence, Set
from copy import copy
from dataclasses import dataclass, field
from functools import cache, cached_property
from operator import attrgetter
from typing import Any

import numpy as np
from qiskit.circuit import CONTROL_FLOW_OP_NAMES, Qubit
from qiskit.converters import dag_to_circuit
from qiskit.dagcircuit import DAGCircuit
from qiskit.passmanager import BaseController, PassManagerState, WorkflowStatus
from qiskit.transpiler import CouplingMap, PassManager, PassManagerConfig, PropertySet, Target
from qiskit.transpiler.preset_passmanagers import generate_embed_passmanager
from qiskit.transpiler.preset_passmanagers.plugin import PassManagerStagePluginManager

from quiesce.circuits.structure import PASSIVE, Tally, tally
from quiesce.device import Device
from quiesce.layouts.pattern import holding

_KEPT_DEVICES, _KEPT_STAGES = 4, 64
# What a stage may depend on, beside the target and the seed.
_SETTINGS = attrgetter(
    *(f"{name}_method" for name in ("layout", "routing", "translation", "optimization")),
    "approximation_degree",
    "qubits_initially_zero",
    "unitary_synthesis_method",
)
_kept = threading.local()  # a pass holds the state of its run, so threads cannot share one
_plugins = cache(PassManagerStagePluginManager)


@dataclass
class Trial:
    """A circuit part way through the transpiler."""

    dag: DAGCircuit
    properties: PropertySet

    def copy(self) -> Trial:
        copies = {key: copy(value) for key, value in self.properties.items()}
        return Trial(copy(self.dag), PropertySet(copies))

    def run(self, *stages: BaseController) -> Trial:
        """Take this trial, and not a copy, through `stages`."""
        for stage in stages:
            state = PassManagerState(WorkflowStatus(), self.properties)
            self.dag, _ = stage.execute(self.dag, state)
        return self


@dataclass
class Stages:
    """Qiskit's stages for one calibration, one level and one set of options."""

    config: PassManagerConfig
    level: int
    device: Device
    _built: dict[Any, BaseController] = field(default_factory=dict)

    @classmethod
    def of(cls, config: PassManagerConfig, level: int) -> Stages:
        """The cached stages for these options, unless the target's error rates have changed."""
        if config.hls_config or config.unitary_synthesis_plugin_config:  # these may change
            return cls(config, level, Device.read(config.target))
        kept = vars(_kept).setdefault("stages", {})
        # An entry holds its target, so no other can take the same id.
        key = (id(config.target), level, _SETTINGS(config))
        rates = _rates(config.target)
        earlier_rates, stages = kept.pop(key, (None, None))
        if earlier_rates != rates:
            stages = cls(config, level, Device.read(config.target))
        stages.config = config
        kept[key] = (rates, stages)
        if len(kept) > _KEPT_DEVICES:
            del kept[next(iter(kept))]
        return stages

    def layout(self, method: str, excluded: float | None = None, trial: int = 0) -> BaseController:
        """A layout stage, with a seed of its own for each numbered `trial`.

        Given `excluded`, it uses no dead coupler, nor that share of the worst live ones.
        """
        return self._stage("layout", method, excluded, self._seed(trial))

    def routing(self, excluded: float | None = None, trial: int = 0) -> BaseController:
        """The routing stage that goes with `layout`."""
        return self._stage("routing", self.config.routing_method, excluded, self._seed(trial))

    @cached_property
    def embedding(self) -> BaseController:
        """The passes that widen a circuit to the device, once it has a layout."""
        return generate_embed_passmanager(self.config.target).to_flow_controller()

    def final_gates(self, dag: DAGCircuit, places: Sequence[int] | None = None) -> Tally:
        """Count the gates that translation and optimization leave, except the error-free ones.

        A circuit that is not laid out yet is tried on `places`, and counted on its own qubits.
        """
        if places is None:
            wide = copy(dag)
            names = dag.qubits
        else:
            wide = dag.copy_empty_like(vars_mode="drop")
            wide.add_qubits(self._ancillas[dag.num_qubits() :])
            qubits = wide.qubits
            names = [qubits[place] for place in places]
            wide.compose(dag, names, dag.clbits)
        config = self.config
        trial = Trial(wide, PropertySet()).run(
            self._stage("translation", config.translation_method),
            self._stage("optimization", config.optimization_method),
        )
        return _count(trial.dag, names, self.device.free_gates)

    def _good_couplers(self, excluded: float) -> CouplingMap:
        device, errors = self.device, self.device.coupler_errors
        live = device.live_arcs.copy()
        if live.any():
            live &= errors <= np.quantile(errors[live], 1 - excluded)
        couplers = CouplingMap()
        couplers.graph.add_nodes_from(range(device.num_qubits))
        couplers.graph.add_edges_from_no_data([(a, b) for a, b in device.arcs[live].tolist()])
        return couplers

    @cached_property
    def _ancillas(self) -> list[Qubit]:
        return [Qubit() for _ in range(self.device.num_qubits)]

    def _seed(self, trial: int) -> int | None:
        seed = self.config.seed_transpiler
        return None if seed is None else seed + trial

    def _stage(
        self, stage: str, method: str | None, excluded: float | None = None, seed: int | None = 0
    ) -> BaseController:
        key = stage, method, excluded, seed
        if key not in self._built:
            config = copy(self.config)
            config.seed_transpiler = seed
            if excluded is not None:
                config.target = None
                config.coupling_map = self._good_couplers(excluded)
            built = _plugins().get_passmanager_stage(stage, method or "default", config, self.level)
            if len(self._built) >= _KEPT_STAGES:
                self._built.clear()
            self._built[key] = (built or PassManager()).to_flow_controller()
        return self._built[key]


def required_places(dag: DAGCircuit) -> Tally:
    """The qubits and edges that must have a place, whatever the later stages make of them."""
    counts = dag.count_ops(recurse=False)
    if counts.keys() & CONTROL_FLOW_OP_NAMES:
        return holding({}, _count(dag, dag.qubits))
    index = {qubit: position for position, qubit in enumerate(dag.qubits)}
    wires = index.keys() - set(dag.idle_wires(ignore=list(PASSIVE)))
    joined = {node.qargs for node in (*dag.two_qubit_ops(), *dag.multi_qubit_ops())}
    places = [tuple(index[qubit] for qubit in where) for where in joined]
    places += [(index[qubit],) for qubit in wires]
    return holding({}, Counter(("", where) for where in places))


def _count(dag: DAGCircuit, qubits: Sequence[Qubit], without: Set[str] = frozenset()) -> Tally:
    """The tally of the gates on `qubits`, which are numbered in that order."""
    index = {qubit: position for position, qubit in enumerate(qubits)}
    names = dag.count_ops(recurse=False).keys() - PASSIVE - without
    if names & CONTROL_FLOW_OP_NAMES:
        numbers = [index.get(qubit) for qubit in dag.qubits]
        items = tally(dag_to_circuit(dag, copy_operations=False)).items()
        renamed = [(name, tuple(numbers[q] for q in where), n) for (name, where), n in items]
    else:
        renamed = [
            (name, tuple(map(index.__getitem__, where)), number)
            for name in names
            for where, number in Counter(map(attrgetter("qargs"), dag.named_nodes(name))).items()
        ]
    counts: Any = {(name, where): n for name, where, n in renamed if where and None not in where}
    return Counter(counts)


def _rates(target: Target) -> list[Any]:
    """All the error rates. Comparing these is quicker than reading the calibration again."""
    return [
        (name, list(places), [item and item.error for item in places.values()])
        for name, places in target.items()
    ]
