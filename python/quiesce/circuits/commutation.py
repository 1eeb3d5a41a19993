"""What commutation allows: leaving out the gates that a term cannot see, and packing the rest."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import rustworkx as rx
from numpy.typing import NDArray
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.exceptions import QiskitError

from quiesce._core import pauli as kernel
from quiesce.circuits.layered import Indices, Kind, Layered
from quiesce.circuits.paulis import Transfers
from quiesce.circuits.structure import is_dynamic
from quiesce.terms import Terms

_WORK = 5e7  # terms times rows; past it, one cone serves all terms
_NARROW = [name for name, gate in get_standard_gate_name_mapping().items() if gate.num_qubits <= 2]
_BASIS = "cx cz swap rxx ryy rzz rzx rx ry rz h s sdg sx sxdg x y z t tdg p u id delay".split()  # noqa: SIM905


@dataclass(frozen=True, eq=False)
class Elementary:
    """A circuit of one- and two-qubit gates whose matrices are known, barriers and delays."""

    layered: Layered
    generic: Transfers  # at arbitrary parameter values, so that what commutes does so for all

    @classmethod
    def of(cls, circuit: QuantumCircuit | Layered) -> Elementary | None:
        """None for a dynamic circuit, or one with a gate that only the device knows."""
        if is_dynamic(circuit):
            return None
        layered = Layered.of(circuit)
        try:
            if not all(_is_narrow(item.name, len(item.qubits)) for item in layered.extras):
                opened = transpile(
                    layered.circuit,
                    basis_gates=_BASIS,
                    optimization_level=0,
                    qubits_initially_zero=False,
                )
                layered = Layered.of(opened)
        except QiskitError:
            return None
        generic = Transfers.of(with_arbitrary_angles(layered))
        return None if (generic.offsets[layered.acts] < 0).any() else cls(layered, generic)

    def keeping(self, rows: NDArray) -> Elementary:
        """With these rows only, given by a mask or in a new order."""
        layered = self.layered.with_rows(self.layered.rows[rows])
        offsets = self.generic.offsets[rows]
        return Elementary(layered, Transfers(layered.words, offsets, self.generic.entries))

    @cached_property
    def is_clifford(self) -> NDArray[np.bool_]:
        """Whether each row is a Clifford gate."""
        return Transfers.of(self.layered).is_clifford

    def cones(self, terms: Terms) -> NDArray[np.bool_]:
        """(terms, rows): the gates that each term needs. If terms are very many, a row for all."""
        sets = np.left_shift(1, terms, dtype=np.uint8)
        if len(terms) * len(self.layered) > _WORK:
            sets = np.bitwise_or.reduce(sets, keepdims=True)
        blocks, needed = kernel.commuting_cones(self.generic, sets)
        return np.pad(needed.reshape(len(sets), -1), ((0, 0), (0, 1)))[:, blocks]

    def cut(self, terms: Terms) -> Elementary:
        """Without the gates that cannot change any of `terms`."""
        kept = self.cones(terms).any(axis=0) | ~self.layered.acts
        return self if kept.all() else self.keeping(kept)

    @cached_property
    def _stages(self) -> tuple[Indices, Indices]:
        return kernel.commuting_stages(self.generic, self.layered.width)

    @property
    def blocks(self) -> Indices:
        """A number for each run of gates on one pair, and for each other gate; -1 for the rest."""
        return self._stages[0]

    @property
    def stages(self) -> Indices:
        """A number for each row. Sorting the rows by it, stably, keeps the circuit's meaning."""
        return self._stages[1]

    def packed(self) -> Elementary:
        """With gates that commute in as few layers as an edge colouring finds."""
        blocks = self.blocks
        stages = self.stages
        layered = self.layered
        numbers, firsts = np.unique(blocks[layered.pairs], return_index=True)
        heads = np.flatnonzero(layered.pairs)[firsts]
        ends = np.sort(np.column_stack([layered.rows[end][heads] for end in "ab"]))
        order = np.lexsort((*ends.T, stages[heads]))
        colours = np.zeros(blocks.max(initial=0) + 2, dtype=np.intp)
        colour = cache(_colours)
        for own in np.split(order, np.flatnonzero(np.diff(stages[heads][order])) + 1):
            if len(own) > 2:
                colours[numbers[own]] = colour(tuple(map(tuple, ends[own].tolist())))
        packed = self.keeping(np.lexsort((colours[blocks], stages)))
        return packed if packed.layered.layers[1] < layered.layers[1] else self


def with_arbitrary_angles(layered: Layered) -> Layered:
    """The circuit with an unrelated value for each unbound angle.

    Binding the parameters instead could give special angles, such as two that cancel.
    """
    rng = np.random.default_rng(0)
    rows = layered.rows.copy()
    extras = list(layered.extras)
    rows["angle"] += (rows["symbol"] != 0) * rng.uniform(0.2, 1.3, len(rows))
    rows["extra"][rows["symbol"] != 0] = -1
    rows["symbol"] = 0
    for index, item in enumerate(extras):
        if item.is_standard_gate() and item.is_parameterized():
            angles = rng.uniform(0.2, 1.3, len(item.params)).tolist()
            extras[index] = item.replace(operation=item.operation.base_class(*angles))
    return Layered(QuantumCircuit(layered.width), rows, layered.names, tuple(extras))


def _is_narrow(name: str, width: int) -> bool:
    return (
        name in _NARROW
        or name.startswith(Kind.BARRIER.name.lower())
        or (name == "unitary" and width <= 2)
    )


def _colours(edges: tuple[tuple[int, int], ...]) -> list[int]:
    graph = rx.PyGraph()
    graph.extend_from_edge_list(list(edges))
    if rx.is_bipartite(graph):
        colours = rx.graph_bipartite_edge_color(graph)
    elif graph.has_parallel_edges():
        colours = rx.graph_greedy_edge_color(graph)
    else:
        both = rx.graph_greedy_edge_color(graph), rx.graph_misra_gries_edge_color(graph)
        colours = min(both, key=lambda found: max(found.values()))
    return [colours[edge] for edge in range(len(edges))]
