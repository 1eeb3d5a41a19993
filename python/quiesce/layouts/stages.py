"""Qiskit's layout and routing, on all of a device or on its good couplers alone."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
import rustworkx
from numpy.typing import NDArray
from qiskit.circuit.library import CXGate
from qiskit.passmanager import BaseController, FlowControllerLinear
from qiskit.transpiler import (
    Layout,
    PassManager,
    PassManagerConfig,
    PropertySet,
    Target,
    TranspilerError,
)
from qiskit.transpiler.passes import BarrierBeforeFinalMeasurements, SabreLayout
from qiskit.transpiler.preset_passmanagers import generate_embed_passmanager
from qiskit.transpiler.preset_passmanagers.plugin import PassManagerStagePluginManager

from quiesce.device import Device
from quiesce.layouts.expected import chain_pattern
from quiesce.layouts.routing import LayOutControlFlow, Trial, has_control_flow
from quiesce.layouts.space import Space

# A coupler is bad if its error is this many times the median: about what a detour would cost.
_BAD = 4.0
_CHAIN_WORK = 100_000
_BARRIER = "quiesce.routing"
_plugins = cache(PassManagerStagePluginManager)


class Effort(NamedTuple):
    """How hard Sabre tries, in the names of its options."""

    max_iterations: int
    layout_trials: int
    swap_trials: int


@dataclass(frozen=True)
class Stages:
    """The stages for one set of options. Each is built when it is needed."""

    config: PassManagerConfig
    level: int

    def safe_layout(self, method: str) -> LayOutControlFlow:
        """One of Qiskit's layout stages, made safe for control flow."""
        return LayOutControlFlow(self._stage("layout", method), self._embedding(), self._routing())

    def lay_out(self, trial: Trial, method: str) -> Trial:
        """Run one of Qiskit's layout stages. It may route the circuit too."""
        if has_control_flow(trial.dag):
            return trial.run(self.safe_layout(method))
        return trial.run(self._stage("layout", method))

    def embed(self, trial: Trial, places: Sequence[int]) -> Trial:
        """Put each qubit on its place, and widen the circuit to the device."""
        layout = Layout(dict(zip(trial.dag.qubits, places, strict=True)))
        for register in trial.dag.qregs.values():
            layout.add_register(register)
        trial.properties["layout"] = layout
        return trial.run(self._embedding())

    def route(self, trial: Trial, method: str) -> Trial:
        """Lay a circuit out and route it, just as Qiskit would with this layout method."""
        self.lay_out(trial, method)
        return trial if self._sabre_routes else trial.run(self._routing())

    def route_on_good_couplers(self, trial: Trial, device: Device, effort: Effort) -> Trial:
        """Lay a circuit out and route it without the bad couplers. Sabre knows no error rates."""
        size = trial.dag.num_qubits()
        if not device.live_arcs.any():
            raise TranspilerError("The device has no live coupler.")
        good = _good_arcs(device, size)
        if good is None:
            return self._route_on(trial, device.arcs[device.live_arcs], effort)
        if has_control_flow(trial.dag) or not self._sabre_routes:
            return self._route_on(trial, device.arcs[good], effort)
        # Sabre takes a layout to start from only on a connected device, so the region becomes one.
        region = np.unique(device.arcs[good])
        narrow = Trial(trial.dag, PropertySet())
        # Many circuits couple qubits whose numbers are close, and do best along a chain.
        narrow.properties["sabre_starting_layouts"] = [
            Layout(dict(zip(trial.dag.qubits, chain, strict=True)))
            for chain in region.searchsorted(_best_chain(device, good, size)).tolist()
        ]
        target = _bare_target(region.searchsorted(device.arcs[good]), len(region))
        narrow.run(
            BarrierBeforeFinalMeasurements(_BARRIER), self._sabre(target, effort, routes=True)
        )
        for barrier in narrow.dag.named_nodes("barrier"):
            if barrier.label == _BARRIER:
                narrow.dag.remove_op_node(barrier)
        return self._widened(narrow, trial, region.tolist())

    def _widened(self, narrow: Trial, trial: Trial, region: list[int]) -> Trial:
        """`trial` on the whole device, from its `narrow` routing on the qubits of `region`."""
        initial, final = narrow.properties["layout"], narrow.properties["final_layout"]
        places = [region[initial[qubit]] for qubit in trial.dag.qubits]
        trial.dag = trial.dag.copy_empty_like(vars_mode="drop")
        trial.dag.global_phase = 0
        qubits = self.embed(trial, places).dag.qubits
        trial.dag.compose(narrow.dag, [qubits[place] for place in region], trial.dag.clbits)
        ends = {place: region[final[q]] for place, q in zip(region, narrow.dag.qubits, strict=True)}
        swaps = Layout({qubit: ends.get(place, place) for place, qubit in enumerate(qubits)})
        earlier = trial.properties["final_layout"]
        trial.properties["final_layout"] = earlier.compose(swaps, qubits) if earlier else swaps
        return trial

    def _route_on(self, trial: Trial, arcs: NDArray[np.intp], effort: Effort) -> Trial:
        """Sabre's layout and then the user's routing stage, on these couplers alone."""
        config = copy(self.config)
        config.target = _bare_target(arcs, config.target.num_qubits)
        config.coupling_map = config.target.build_coupling_map()
        routing = Stages(config, self.level)._routing()
        sabre = self._sabre(config.target, effort, routes=False)
        layout = FlowControllerLinear([sabre, self._embedding()])
        return trial.run(LayOutControlFlow(layout, self._embedding(), routing), routing)

    def _sabre(self, target: Target, effort: Effort, *, routes: bool) -> SabreLayout:
        seed = self.config.seed_transpiler
        return SabreLayout(target, seed=seed, skip_routing=not routes, **effort._asdict())

    @property
    def _sabre_routes(self) -> bool:
        """Whether Sabre's layout stage also routes."""
        return self.config.routing_method in (None, "default", "sabre")

    def _embedding(self) -> BaseController:
        device = self.config.target or self.config.coupling_map
        return generate_embed_passmanager(device).to_flow_controller()

    def _routing(self) -> BaseController:
        return self._stage("routing", self.config.routing_method or "default")

    def _stage(self, stage: str, method: str) -> BaseController:
        built = _plugins().get_passmanager_stage(stage, method, self.config, self.level)
        return (built or PassManager()).to_flow_controller()


def _bare_target(arcs: NDArray[np.intp], size: int) -> Target:
    target = Target(num_qubits=size)
    target.add_instruction(CXGate(), dict.fromkeys(map(tuple, arcs.tolist())))
    return target


def _good_arcs(device: Device, size: int) -> NDArray[np.bool_] | None:
    """Whether each arc is in a connected region of good couplers with `size` qubits or more.

    Worse ones are let in until there is such a region, and None says that there is none.
    """
    errors, live = device.coupler_errors, device.live_arcs
    limit = _BAD * np.median(errors[live])
    while True:
        good = live & (errors <= limit)
        graph = rustworkx.PyGraph()
        graph.add_nodes_from(range(device.num_qubits))
        graph.add_edges_from_no_data([(a, b) for a, b in device.arcs[good].tolist()])
        region = max(rustworkx.connected_components(graph), key=len)
        if len(region) >= size:
            return good & np.isin(device.arcs[:, 0], list(region))
        if (good == live).all():
            return None
        limit = 1.5 * errors[live & ~good].min()


def _best_chain(device: Device, arcs: NDArray[np.bool_], size: int) -> NDArray[np.uint16]:
    """One row with a good chain of `size` qubits on `arcs`, or none if none is found quickly."""
    space = Space.of(chain_pattern(size), device)
    space = space.with_costs(np.where(arcs, space.edge_costs, np.inf), space.wire_costs)
    return space.best(work_limit=_CHAIN_WORK).layouts
