"""The layout stage behind `transpile(..., layout_method="quiesce")`.

A layout's score depends on the gates that the later stages will leave. So those stages first run
on a copy of the circuit, and the search scores the gates that come out. A circuit that needs swaps
is routed several times, and the trial whose best layout scores lowest is kept.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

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

from quiesce.circuits.structure import Tally
from quiesce.device import Device
from quiesce.errors import InputError, LimitError, panics_as_errors, warn
from quiesce.layouts.found import Layouts
from quiesce.layouts.pattern import Pattern, holding
from quiesce.layouts.routing import LayOutControlFlow
from quiesce.layouts.space import Space
from quiesce.layouts.trials import Stages, Trial, required_places


@dataclass(frozen=True)
class _Effort:
    """How hard one optimization level tries."""

    # Placements tried in each search. Unlike a limit on time, it lets a seeded run repeat exactly.
    work: int
    # Each further trial is routed without the dead couplers and this share of the worst live ones.
    excluded: tuple[float, ...] = ()
    # A small circuit gets fewer trials, since Qiskit's own search is quick for it.
    excluded_if_small: tuple[float, ...] = ()


_SMALL = 8  # qubits
# By optimization level.
_EFFORTS = (
    _Effort(500_000),
    _Effort(500_000),
    _Effort(12_000_000, (0.0, 0.1)),
    _Effort(200_000_000, (0.0, 0.05, 0.1, 0.2), (0.0, 0.1)),
)


class ChooseLayout(TransformationPass):
    """Lay a circuit out, route it if it needs that, and move it to its best qubits."""

    def __init__(self, config: PassManagerConfig, level: int) -> None:
        super().__init__()
        self.config, self.level = config, level

    def run(self, dag: DAGCircuit) -> DAGCircuit:
        source = Trial(dag, self.property_set)
        stages = Stages.of(self.config, self.level)
        if self.property_set["layout"] or dag.num_qubits() > stages.device.num_qubits:
            return source.run(_layout_stage(stages, "default")).dag
        try:
            with panics_as_errors():
                chosen = _choose(source, stages)
        except (InputError, LimitError) as error:
            warn(f"Qiskit's default layout was used. {error}")
            chosen = source.run(_layout_stage(stages, "default"))
        self.property_set.update(chosen.properties)
        for key in self.property_set.keys() - chosen.properties.keys():
            del self.property_set[key]
        return chosen.dag


def _choose(source: Trial, stages: Stages) -> Trial:
    """The circuit on the device's qubits, routed only if no layout fits it as it is."""
    required = required_places(source.dag)
    space = Space.of(Pattern.from_tally(required), stages.device)
    fit = space.first(work_limit=_EFFORTS[stages.level].work)
    qubits = space.pattern.qubits
    if len(fit):
        return _placed(source, stages, required, _places(fit))
    # Where the search cannot tell, the circuit's own numbering may be a layout.
    if not fit.complete and np.isfinite(space.costs(qubits)[0]):
        return _placed(source, stages, required, dict(zip(qubits, qubits, strict=True)))
    # Or Qiskit's default stage may find one that needs no swaps.
    trials = _routed(source, stages, "sabre" if fit.complete else "default")
    trial, found = min(trials, key=lambda item: min(item[1].costs, default=np.inf))
    _warn_of_shortfall(found)
    if len(found):
        trial.dag = move(trial.dag, trial.properties, _places(found), stages.device)
    return trial


def _placed(source: Trial, stages: Stages, required: Tally, fitting: dict[int, int]) -> Trial:
    """A circuit that needs no swaps, on its best layout. `fitting` is any layout that fits."""
    size = source.dag.num_qubits()
    places = _filled(fitting, size, stages.device)
    found = _best(stages.final_gates(source.dag, places), required, [*fitting.values()], stages)
    _warn_of_shortfall(found)
    if len(found):
        places = _filled(_places(found), size, stages.device)
    layout = Layout(dict(zip(source.dag.qubits, places, strict=True)))
    for register in source.dag.qregs.values():
        layout.add_register(register)
    source.properties["layout"] = layout
    return source.run(stages.embedding)


def _routed(source: Trial, stages: Stages, method: str) -> Iterator[tuple[Trial, Layouts]]:
    """Routed trials, each with its best layout. The first may use any coupler, as Qiskit would."""

    def scored(trial: Trial) -> tuple[Trial, Layouts]:
        return trial, _best(stages.final_gates(trial.dag), required_places(trial.dag), None, stages)

    trial, found = scored(source.copy().run(_layout_stage(stages, method), stages.routing()))
    yield trial, found
    effort = _EFFORTS[stages.level]
    shares = effort.excluded if source.dag.num_qubits() >= _SMALL else effort.excluded_if_small
    if not shares and not len(found):  # at any level, try once to keep off the dead parts
        shares = (0.0,)
    for number, share in enumerate(shares, start=1):
        try:
            steps = _layout_stage(stages, "sabre", share, number), stages.routing(share, number)
            yield scored(source.copy().run(*steps))
        except TranspilerError:  # the couplers that are left have no room for it
            return


def _layout_stage(
    stages: Stages, method: str, excluded: float | None = None, trial: int = 0
) -> LayOutControlFlow:
    """One of Qiskit's layout stages, made safe for control flow."""
    layout = stages.layout(method, excluded, trial)
    return LayOutControlFlow(layout, stages.embedding, stages.routing(excluded, trial))


def _best(gates: Tally, required: Tally, start: list[int] | None, stages: Stages) -> Layouts:
    """The best layout for the final `gates`, among those that have the `required` places."""
    pattern = Pattern.from_tally(holding(gates, required))
    # The later stages turn one-way gates round, and merge away most of what that adds.
    space = Space.of(pattern, stages.device.two_way, readout=True)
    return space.best(start=start or pattern.qubits, work_limit=_EFFORTS[stages.level].work)


def _warn_of_shortfall(found: Layouts) -> None:
    if not len(found):
        warn("No layout was found that avoids the dead qubits and couplers (error 1).")
    elif not found.complete:
        warn(f"The layout may not be the best one. {found.reason} A higher level searches longer.")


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
