"""A few gates on coupled wires, after which commuting terms commute qubit by qubit.

A wire is *settled* once all terms have one letter on it, or none. Any Pauli that commutes with the
terms, gathered onto one wire by `cx` gates, settles that wire (Murairi and Cervia, Physical Review
A 108, 062414). Each step takes the Pauli that is cheapest to gather along the couplers.
"""

from __future__ import annotations

from itertools import combinations, product

import numpy as np
import rustworkx as rx
from numpy.typing import NDArray
from qiskit import QuantumCircuit
from scipy.sparse.csgraph import minimum_spanning_tree

from quiesce.circuits.layered import Indices
from quiesce.terms import CLASH, Terms, X, Y, Z, distinct

_CANDIDATES = 12
_TO_Z = {X: ("h", [0, Z, Y, X]), Y: ("sx", [0, X, Z, Y])}  # and what each letter becomes


class Diagonaliser:
    def __init__(self, width: int, couplers: Indices) -> None:
        self._graph, self._couplers = rx.PyGraph(), couplers
        self._graph.add_nodes_from(range(width))
        self._graph.extend_from_edge_list(list(map(tuple, couplers.tolist())))
        self._distances = rx.distance_matrix(self._graph, null_value=np.inf)
        np.fill_diagonal(self._distances, 0)

    def circuit(self, terms: Terms) -> QuantumCircuit | None:
        """None if that would take gates between wires that no couplers join."""
        circuit, rows = QuantumCircuit(terms.shape[1]), _independent(terms)
        while (unsettled := _unsettled(rows)).any():
            if (chosen := self._cheapest(rows * unsettled, unsettled)) is None:
                return None
            rows = np.vstack([rows, chosen])
            self._gather(circuit, rows, unsettled)
            rows = rows[:-1]
        return circuit

    def _cheapest(self, rows: Terms, unsettled: NDArray[np.bool_]) -> Terms | None:
        for a, b in self._couplers[unsettled[self._couplers].all(axis=1)].tolist():
            for first, second in product((X, Y, Z), repeat=2):
                if (CLASH[rows[:, a], first] == CLASH[rows[:, b], second]).all():
                    return np.bincount([a, b], [first, second], len(unsettled)).astype(np.uint8)
        products = [first ^ second for first, second in combinations(rows, 2)]
        options = distinct(np.vstack([rows, *products]))[0]
        options = options[options.any(axis=1)]
        options = options[np.argsort((options > 0).sum(axis=1), kind="stable")[:_CANDIDATES]]
        costs = [self._cost(np.flatnonzero(option)) for option in options]
        return options[int(np.argmin(costs))] if np.isfinite(min(costs)) else None

    def _cost(self, wires: Indices) -> float:
        gates = 2 * self._distances[np.ix_(wires, wires)] - 1
        return (
            minimum_spanning_tree(np.maximum(gates, 0)).sum()
            if np.isfinite(gates).all()
            else np.inf
        )

    def _gather(self, circuit: QuantumCircuit, rows: Terms, unsettled: NDArray[np.bool_]) -> None:
        """Bring the last row onto one wire, from the outside in."""
        unsettled = unsettled.copy()
        wires = np.flatnonzero(rows[-1])
        centre = int(self._distances[:, wires].max(axis=1).argmin())
        while len(wires := np.flatnonzero(rows[-1] * unsettled)) > 1:
            far = int(wires[self._distances[centre, wires].argmax()])
            steps = [
                w
                for w in self._graph.neighbors(far)
                if self._distances[centre, w] < self._distances[centre, far]
            ]
            near = max(steps, key=lambda wire: (bool(rows[-1, wire] and unsettled[wire]), -wire))
            _turn(circuit, rows, far, rows[-1, far])
            if not unsettled[near]:  # the two wires trade places, and that one stays settled
                _turn(circuit, rows, near, rows[:, near].max())
                gates, unsettled[[far, near]] = [(far, near), (near, far)], (False, True)
            elif rows[-1, near]:
                _turn(circuit, rows, near, rows[-1, near])
                gates = [(far, near)]
            else:
                gates = [(near, far), (far, near)]
            for control, target in gates:
                circuit.cx(control, target)
                has_x, has_z = np.isin(rows[:, control], (X, Y)), np.isin(rows[:, target], (Y, Z))
                rows[:, target] ^= np.uint8(X) * has_x
                rows[:, control] ^= np.uint8(Z) * has_z


def _turn(circuit: QuantumCircuit, rows: Terms, wire: int, letter: int) -> None:
    if letter in _TO_Z:
        name, images = _TO_Z[letter]
        getattr(circuit, name)(wire)
        rows[:, wire] = np.array(images, dtype=np.uint8)[rows[:, wire]]


def _unsettled(rows: Terms) -> NDArray[np.bool_]:
    return ((rows > 0) & (rows != rows.max(axis=0, initial=0))).any(axis=0)


def _independent(terms: Terms) -> Terms:
    """Some of the terms, whose products give them all."""
    bits, kept = np.hstack([terms & 1, terms >> 1]).astype(bool), []
    for row in range(len(bits)):
        if bits[row].any():
            kept.append(row)
            bits[row + 1 :][bits[row + 1 :, bits[row].argmax()]] ^= bits[row]
    return terms[kept]
