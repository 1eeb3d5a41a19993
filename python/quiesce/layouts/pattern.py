"""What the layout engine needs to know about a circuit: how many of which gates act where."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit

from quiesce._core.layouts import Problem
from quiesce.circuits.layered import Layered
from quiesce.circuits.structure import Tally, tally
from quiesce.errors import InputError

_AUTOMORPHISM_WORK = 10**7
# The names of no instruction, which only keep a wire or an edge in a pattern.
_HELD_WIRE, _HELD_EDGE = _HELD = ("(wire)", "(edge)")


def holding(counts: Mapping[tuple[str, tuple[int, ...]], int], needed: Tally) -> Tally:
    """`counts`, with a place kept for every qubit and edge that `needed` names."""
    held = {(_HELD_EDGE if len(where) > 1 else _HELD_WIRE, where): 0 for _, where in needed}
    return Counter({**held, **counts})


def active(counts: Tally) -> list[int]:
    """The qubits that a tally names, in ascending order."""
    return sorted({qubit for _, where in counts for qubit in where})


@dataclass(frozen=True, eq=False)
class Pattern:
    """A circuit's interaction graph, with its gate counts. Its wires are the nodes."""

    qubits: tuple[int, ...]  # the circuit's qubit behind each wire
    edges: NDArray[np.intp]  # (edges, 2), ascending, each with its lower wire first
    on_wires: Mapping[str, NDArray[np.float64]]  # (wires,) counts of each one-qubit instruction
    on_edges: Mapping[str, NDArray[np.float64]]  # (edges, 2) counts: along the edge, and against

    @classmethod
    def of(cls, circuit: QuantumCircuit | Layered) -> Pattern:
        """The pattern of a circuit in which every qubit, idle or not, is a wire."""
        layered = Layered.of(circuit)
        return cls.from_tally(tally(layered), range(layered.width))

    @classmethod
    def from_tally(cls, counts: Tally, qubits: Iterable[int] | None = None) -> Pattern:
        """The pattern on `qubits`, by default the active ones. A count of zero keeps its edge."""
        qubits = active(counts) if qubits is None else qubits
        wires = {qubit: wire for wire, qubit in enumerate(qubits)}
        single: dict[str, list[float]] = {}
        double = []
        for (name, where), count in counts.items():
            if len(where) == 1:
                if name not in single:
                    single[name] = [0.0] * len(wires)
                single[name][wires[where[0]]] = count
            elif len(where) == 2:
                a, b = wires[where[0]], wires[where[1]]
                double.append((name, (min(a, b), max(a, b)), int(a > b), count))
            else:
                raise InputError(
                    f"A gate acts on {len(where)} qubits, {where}, and a layout places only one- "
                    "and two-qubit gates. Decompose it first."
                )
        names = sorted({name for name, _, _, _ in double})
        pairs = sorted({edge for _, edge, _, _ in double})
        edges = {edge: row for row, edge in enumerate(pairs)}
        on_edges = {name: np.zeros((len(edges), 2)) for name in names}
        for name, edge, against, count in double:
            on_edges[name][edges[edge], against] = count
        return cls(
            qubits=tuple(wires),
            edges=np.array(list(edges), dtype=np.intp).reshape(-1, 2),
            on_wires={
                name: np.array(single[name], dtype=float)
                for name in sorted(single)
                if name not in _HELD
            },
            on_edges={name: counts for name, counts in on_edges.items() if name not in _HELD},
        )

    @property
    def num_wires(self) -> int:
        return len(self.qubits)

    def automorphisms(self, limit: int = 64) -> NDArray[np.intp]:
        """Up to `limit` permutations of the wires that keep the graph, the identity first.

        `layout[permutation]` is a layout on the same qubits and couplers. Gate counts are not
        compared. Ask for one more than you need to learn whether you have them all.
        """
        size = self.num_wires
        identity = np.arange(size)[None]
        if size == 0:
            return identity
        arcs = np.concatenate([self.edges, self.edges[:, ::-1]])
        free = np.zeros((size, size)), np.zeros((len(self.edges), len(arcs)))
        found, _ = Problem(self.edges, arcs, *free).stream().take(limit, _AUTOMORPHISM_WORK)
        others = np.unique(found[(found != identity).any(axis=1)], axis=0)
        return np.concatenate([identity, others])[:limit]
