"""Pauli terms as arrays: one row a term, one column a qubit, coded 0 = I, 1 = X, 2 = Y, 3 = Z."""

from collections.abc import Iterable, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Terms: TypeAlias = NDArray[np.uint8]

LETTERS = "IXYZ"
IDENTITY, X, Y, Z = range(4)
# The product of two letters is their XOR, times i to this power.
PHASES = np.array([[0, 0, 0, 0], [0, 0, 1, 3], [0, 3, 0, 1], [0, 1, 3, 0]], dtype=np.uint8)
CLASH = PHASES > 0  # whether they anticommute
_NAMED_TERMS = 3


def from_labels(labels: Iterable[str]) -> Terms:
    """Terms from Qiskit's labels, in which qubit 0 is the rightmost letter."""
    return np.array([[LETTERS.index(letter) for letter in label[::-1]] for label in labels], "u1")


def to_labels(terms: Terms) -> list[str]:
    """Qiskit's labels for `terms`."""
    letters = np.frombuffer(LETTERS.encode(), dtype=np.uint8)[terms[:, ::-1]]
    return [row.tobytes().decode() for row in letters]


def describe(term: NDArray[np.uint8]) -> str:
    """One term as people write it, such as "Z0 X3"."""
    return " ".join(f"{LETTERS[term[qubit]]}{qubit}" for qubit in np.flatnonzero(term)) or "I"


def describe_sum(terms: Terms, weights: NDArray[np.float64], constant: float) -> str:
    """A sum by its constant and its first few terms, such as "1 + 0.5 Z0 − 2 X3"."""
    parts = [f"{constant:.4g}"] if constant or not len(terms) else []
    for term, weight in zip(terms[:_NAMED_TERMS], weights, strict=False):
        parts.append(describe(term) if weight == 1 else f"{weight:.4g} {describe(term)}")
    if len(terms) > _NAMED_TERMS:
        parts.append("…")
    return " + ".join(parts).replace("+ -", "− ")


def support(terms: Terms) -> NDArray[np.intp]:
    """The qubits on which any of `terms` acts, in ascending order."""
    return np.flatnonzero(terms.any(axis=0))


def on_qubits(terms: Terms, wires: Sequence[int]) -> Terms:
    """Terms on wires, moved so that column k is wire `wires[k]`. A wire of -1 gives I."""
    return np.pad(terms, ((0, 0), (0, 1)))[:, list(wires)]


def distinct(terms: Terms) -> tuple[Terms, NDArray[np.intp]]:
    """The distinct rows in the order in which they first come, and each row's place among them."""
    keys = np.ascontiguousarray(terms).view(f"V{terms.shape[1]}").ravel()
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return terms[first[order]], np.argsort(order)[inverse]
