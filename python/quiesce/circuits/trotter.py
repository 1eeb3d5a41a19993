"""Time evolution by a product formula, in shallow layers."""

from collections import defaultdict
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import rustworkx
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Gate, ParameterExpression
from qiskit.circuit.library import (
    PauliEvolutionGate,
    RXGate,
    RXXGate,
    RYGate,
    RYYGate,
    RZGate,
    RZZGate,
)
from qiskit.quantum_info import SparsePauliOp

from quiesce.circuits.layered import extend
from quiesce.circuits.operators import read_operator
from quiesce.errors import InputError, LimitError, check_choice, check_integer, check_number
from quiesce.terms import LETTERS

MAX_ROTATIONS = 10**7
_GATES = {"X": RXGate, "Y": RYGate, "Z": RZGate, "XX": RXXGate, "YY": RYYGate, "ZZ": RZZGate}


class _Term(NamedTuple):
    qubits: tuple[int, ...]
    letters: str  # one for each of `qubits`
    weight: float


def trotter(
    hamiltonian: Any,
    time: float | ParameterExpression,
    steps: int,
    *,
    order: int = 1,
    grouping: str = "bonds",
) -> QuantumCircuit:
    """A circuit for exp(−iHt), in `steps` steps of a product formula.

    For H = H₁ + … + Hₙ and τ = t / steps, a step of order 1 applies exp(−iHₖτ) for k = 1 … n.
    A step of order 2 applies exp(−iHₖτ/2) for k = 1 … n, and then for k = n … 1. The error falls
    as 1 / steps^order. The terms on single qubits come first, and then the interactions in layers
    of disjoint gates, such as the even and the odd bonds of a chain. `time` may be a `Parameter`.

    Args:
        hamiltonian: A `SparsePauliOp`, a `SparseObservable`, a label or a dict of labels.
        time: The total time.
        steps: The number of steps. With none, the circuit is empty.
        order: 1, or 2 for the symmetric formula, whose neighbouring half steps are merged.
        grouping: "bonds" keeps the terms on the same qubits together, so that a transpiler can
            merge them and XX + YY conserves the magnetisation. "paulis" sweeps all bonds for one
            kind of term before the next, as in arXiv:2603.13060.
    """
    codes, weights = read_operator(hamiltonian, "Hamiltonian")
    steps = check_integer("steps", steps, minimum=0)
    check_choice("grouping", grouping, ("bonds", "paulis"))
    if order not in (1, 2):
        raise InputError(f"order must be 1 or 2, not {order!r}.")
    if not isinstance(time, ParameterExpression):
        time = check_number("time", time, advice="Or give a Parameter.")
    if not steps and time != 0:
        raise InputError(f"No steps cannot cover the time {time}. Use at least one step.")
    if order * steps * len(codes) > MAX_ROTATIONS:
        raise LimitError(
            f"{steps:,} steps of {len(codes):,} terms pass the limit of {MAX_ROTATIONS:,} "
            "rotations. Use fewer steps."
        )

    terms = []
    circuit = QuantumCircuit(codes.shape[1], name="trotter")
    for code, weight in zip(codes, weights.tolist(), strict=True):
        qubits = tuple(np.flatnonzero(code).tolist())
        if qubits:
            terms.append(_Term(qubits, "".join(LETTERS[code[q]] for q in qubits), weight))
        elif weight:
            circuit.global_phase = -weight * time

    stages = _stages(_layers(terms, grouping))
    built: dict[tuple[int, float], list[CircuitInstruction]] = {}
    for stage, share in _schedule(len(stages), steps, order):
        if (stage, share) not in built:
            built[stage, share] = [
                CircuitInstruction(
                    _rotation(term, time * (share / steps)),
                    [circuit.qubits[qubit] for qubit in term.qubits],
                )
                for term in stages[stage]
            ]
        if isinstance(time, ParameterExpression):  # binding must not reach a shared gate
            for instruction in built[stage, share]:
                circuit.append(instruction)
        else:
            extend(circuit, built[stage, share])
    return circuit


def _rotation(term: _Term, time: float | ParameterExpression) -> Gate:
    if term.letters in _GATES:
        return _GATES[term.letters](2 * term.weight * time)
    return PauliEvolutionGate(SparsePauliOp(term.letters[::-1]), term.weight * time)


def _layers(terms: list[_Term], grouping: str) -> list[list[_Term]]:
    """The terms in the order of one step, as layers of terms on disjoint qubits."""
    sweeps: dict[tuple[bool, str], dict[tuple[int, ...], list[_Term]]] = {}
    for term in terms:
        kind = (len(term.qubits) > 1, term.letters if grouping == "paulis" else "")
        sweeps.setdefault(kind, {}).setdefault(term.qubits, []).append(term)
    layers = []
    for kind in sorted(sweeps, key=lambda kind: kind[0]):
        bonds = sorted(sweeps[kind])
        slots = defaultdict(list)
        for bond, colour in zip(bonds, _colours(bonds), strict=True):
            for position, term in enumerate(sweeps[kind][bond]):
                slots[colour, position].append(term)
        layers += [slots[slot] for slot in sorted(slots)]
    return layers


def _colours(bonds: list[tuple[int, ...]]) -> list[int]:
    """A layer for each bond, such that no two in a layer share a qubit."""
    taken: dict[int, set[int]] = defaultdict(set)
    greedy = []
    for bond in bonds:
        busy = set().union(*(taken[qubit] for qubit in bond))
        greedy.append(min(set(range(len(busy) + 1)) - busy))
        for qubit in bond:
            taken[qubit].add(greedy[-1])
    if any(len(bond) != 2 for bond in bonds):
        return greedy
    graph: rustworkx.PyGraph = rustworkx.PyGraph()
    graph.extend_from_edge_list([(a, b) for a, b in bonds])
    if rustworkx.is_bipartite(graph):
        found = rustworkx.graph_bipartite_edge_color(graph)  # the fewest possible
    else:
        found = rustworkx.graph_misra_gries_edge_color(graph)  # at most one more
    return min(greedy, [found[edge] for edge in range(len(bonds))], key=max)


def _stages(layers: list[list[_Term]]) -> list[list[_Term]]:
    """Join neighbouring layers that commute, which the second order need not split."""
    stages: list[list[_Term]] = []
    on_qubit: dict[int, list[_Term]] = defaultdict(list)
    for layer in layers:
        pairs = ((term, other) for term in layer for q in term.qubits for other in on_qubit[q])
        if not stages or not all(_commute(*pair) for pair in pairs):
            stages.append([])
            on_qubit.clear()
        stages[-1] += layer
        for term in layer:
            for qubit in term.qubits:
                on_qubit[qubit].append(term)
    return stages


def _commute(first: _Term, second: _Term) -> bool:
    letters = dict(zip(first.qubits, first.letters, strict=True))
    clashes = (letters.get(q, p) != p for q, p in zip(second.qubits, second.letters, strict=True))
    return sum(clashes) % 2 == 0


def _schedule(stages: int, steps: int, order: int) -> list[tuple[int, float]]:
    """Each stage in turn, with its duration in steps."""
    if order == 1 or stages == 1:
        return [(stage, 1.0) for stage in range(stages)] * steps
    halves = [*range(stages), *reversed(range(stages))] * steps
    return [(stage, len(list(run)) / 2) for stage, run in groupby(halves)]
