"""The transpiler's layout stage.

A layout is judged by the gates that the later stages will leave, so each draft is first taken
through those stages on a copy. A circuit that needs routing gets several drafts.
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
from quiesce.errors import InputError, LimitError, warn
from quiesce.layouts.drafts import Draft, Stages, needs
from quiesce.layouts.found import Layouts
from quiesce.layouts.pattern import Pattern, holding
from quiesce.layouts.space import Space


@dataclass(frozen=True)
class _Effort:
    # For each search. A limit on work, unlike one on time, lets a seeded run repeat exactly.
    work: int
    # Each further draft is routed without the dead couplers and this share of the live ones.
    shunned: tuple[float, ...] = ()
    # A small circuit gets fewer, since Qiskit's searches would not have been slow for it.
    shunned_if_small: tuple[float, ...] = ()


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
        source, stages = Draft(dag, self.property_set), Stages.of(self.config, self.level)
        if self.property_set["layout"] or dag.num_qubits() > stages.device.num_qubits:
            return source.run(stages.layout("default")).dag
        try:
            chosen = _choose(source, stages)
        except (InputError, LimitError) as error:
            warn(f"Qiskit's default layout was used. {error}")
            chosen = source.run(stages.layout("default"))
        self.property_set.update(chosen.properties)
        for key in self.property_set.keys() - chosen.properties.keys():
            del self.property_set[key]
        return chosen.dag


def _choose(source: Draft, stages: Stages) -> Draft:
    device, size, needed = stages.device, source.dag.num_qubits(), needs(source.dag)
    shape = Space.of(Pattern.from_tally(needed), device)
    fit = shape.first(work_limit=_EFFORTS[stages.level].work)
    if len(fit):
        places = _filled(_places(fit), size, device)
        found = _best(stages.finished(source.dag, places), needed, fit.layouts[0].tolist(), stages)
        places = _filled(_places(found), size, device) if _reported(found) else places
        layout = source.properties["layout"] = Layout(
            dict(zip(source.dag.qubits, places, strict=True))
        )
        for register in source.dag.qregs.values():
            layout.add_register(register)
        return source.run(stages.embedding)
    # Where the search could not tell, Qiskit's own may yet find a layout that needs no swaps.
    drafts = _routed(source, stages, "sabre" if fit.complete else "default")
    draft, found = min(drafts, key=lambda item: min(item[1].costs, default=np.inf))
    if _reported(found):
        draft.dag = move(draft.dag, draft.properties, _places(found), device)
    return draft


def _routed(source: Draft, stages: Stages, method: str) -> Iterator[tuple[Draft, Layouts]]:
    """Routed circuits and their best layouts. The first circuit is the one Qiskit would make."""

    def judged(draft: Draft) -> tuple[Draft, Layouts]:
        return draft, _best(stages.finished(draft.dag), needs(draft.dag), None, stages)

    draft, found = judged(source.copy().run(stages.layout(method), stages.routing()))
    yield draft, found
    effort = _EFFORTS[stages.level]
    shares = effort.shunned if source.dag.num_qubits() >= _SMALL else effort.shunned_if_small
    # At any level, a draft that cannot keep off the dead parts is followed by one that does.
    for number, share in enumerate(shares if shares or len(found) else [0.0], start=1):
        try:
            steps = stages.layout("sabre", share, number), stages.routing(share, number)
            yield judged(source.copy().run(*steps))
        except TranspilerError:  # the couplers that are left have no room for it
            return


def _best(finished: Tally, needed: Tally, start: list[int] | None, stages: Stages) -> Layouts:
    """The best layout for the finished gates, among those that the draft fits."""
    pattern = Pattern.from_tally(holding(finished, needed))
    # The later stages turn one-way gates round, and merge away most of what that adds.
    space = Space.of(pattern, stages.device.two_way, readout=True)
    return space.best(start=start or pattern.qubits, work_limit=_EFFORTS[stages.level].work)


def _reported(found: Layouts) -> bool:
    """Whether there is a layout to go to."""
    if not len(found):
        warn("No layout was found that avoids the dead qubits and couplers (error 1).")
    elif not found.complete:
        warn(f"The layout may not be the best one. {found.reason} A higher level searches longer.")
    return bool(len(found))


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
