"""Two ways to use the layout engine inside Qiskit's transpiler.

`LayoutPlugin` chooses the layout as a circuit is transpiled. `MoveToBestLayout` moves a circuit
that is transpiled already.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Unpack

from qiskit import QuantumCircuit
from qiskit.converters import circuit_to_dag, dag_to_circuit
from qiskit.dagcircuit import DAGCircuit
from qiskit.transpiler import PassManager, PassManagerConfig, PropertySet, TransformationPass
from qiskit.transpiler.preset_passmanagers.builtin_plugins import DefaultLayoutPassManager
from qiskit.transpiler.preset_passmanagers.plugin import PassManagerStagePlugin

from quiesce.circuits.placement import orient
from quiesce.device import Device
from quiesce.errors import InputError, warn
from quiesce.layouts.options import SearchOptions, check_options, check_seconds, read_space
from quiesce.layouts.plugin import ChooseLayout, move
from quiesce.layouts.stages import Stages

__all__ = ["LayoutPlugin", "MoveToBestLayout"]


class LayoutPlugin(PassManagerStagePlugin):
    """The stage behind `transpile(..., layout_method="quiesce")`.

    With an `initial_layout`, or a target that has no error rates, Qiskit chooses the layout.
    """

    def pass_manager(
        self, pass_manager_config: PassManagerConfig, optimization_level: int | None = None
    ) -> PassManager:
        """The passes of the layout stage. Qiskit calls this when it builds its pass manager."""
        config, level = pass_manager_config, 2 if optimization_level is None else optimization_level
        if config.initial_layout is not None or not _has_error_rates(config.target):
            if config.coupling_map is None:
                return DefaultLayoutPassManager().pass_manager(config, level)
            return PassManager(Stages(config, level).safe_layout("default"))
        return PassManager([ChooseLayout(config, level)])


def _has_error_rates(target: Any) -> bool:
    places = () if target is None or not target.num_qubits else target.values()
    return any(item and item.error for place in places for item in place.values())


class MoveToBestLayout(TransformationPass):
    """Move a routed circuit to its best layout, or leave it if none is better.

    Call it on a transpiled circuit, or put it in a pass manager between routing and scheduling.
    It takes the options of `quiesce.layouts.best`.
    """

    def __init__(
        self, backend: Any, *, time_limit: float | None = 10.0, **options: Unpack[SearchOptions]
    ) -> None:
        super().__init__()
        Device.read(backend)  # refuse what is not a device now, not in the middle of a run
        self.target = getattr(backend, "target", backend)
        self.time_limit = check_seconds(time_limit)
        # The pass may run many times, and an iterator would serve only the first.
        kept: Any = {k: list(v) if isinstance(v, Iterator) else v for k, v in options.items()}
        self.options = check_options(kept)

    def __call__(self, circuit: QuantumCircuit, property_set: Any = None) -> QuantumCircuit:
        # A pass manager would forget the layout that the circuit came with.
        if property_set is None:
            property_set = PropertySet()
            if circuit.layout is not None:
                if not hasattr(circuit.layout, "write_into_property_set"):
                    raise InputError(
                        "This release of Qiskit cannot hand a transpiled circuit's layout to a "
                        "pass. Upgrade Qiskit, or put the pass in the pass manager, after routing."
                    )
                circuit.layout.write_into_property_set(property_set)
        return super().__call__(circuit, property_set)

    def run(self, dag: DAGCircuit) -> DAGCircuit:
        """The circuit on the layout with the lowest score, 1 − Π(1 − error)."""
        device = Device.read(self.target)
        if dag.num_qubits() != device.num_qubits:
            raise InputError(
                f"The circuit has {dag.num_qubits()} qubits and the device {device.num_qubits}, so "
                "it is not laid out for it. Use transpile(..., layout_method='quiesce')."
            )
        circuit = dag_to_circuit(dag, copy_operations=False)
        space = read_space(circuit, device, self.options)
        here = space.pattern.qubits
        found = space.best(start=here, work_limit=None, time_limit=self.time_limit)
        if not found.complete:
            warn(f"{found.reason} Raise time_limit.")
        elif not len(found):
            warn(f"The circuit was not moved. {space.why_empty()}")
        if not len(found) or tuple(found.layouts[0]) == here:
            return dag
        places = dict(zip(here, found.layouts[0].tolist(), strict=True))
        dag = move(dag, self.property_set, places, device)
        if device.one_way_gates:
            moved = dag_to_circuit(dag, copy_operations=False)
            dag = circuit_to_dag(orient(moved, range(device.num_qubits), device))
        return dag
