"""Circuits named for the shape that their two-qubit gates make."""

from __future__ import annotations

from itertools import pairwise
from math import isqrt

from qiskit import QuantumCircuit

from quiesce.errors import check_choice, check_integer


def shaped(shape: str, size: int) -> QuantumCircuit:
    """An `sx` on each qubit, a `cz` on each edge, and a measurement of each qubit.

    A patch fills the rows of a square in turn, so only its last row may be short.
    """
    check_choice("shape", shape, ("chain", "ring", "patch"))
    check_integer(f"The size of a {shape}", size, minimum=3 if shape == "ring" else 2)
    if shape == "patch":
        side = isqrt(size - 1) + 1
        edges = [(qubit - 1, qubit) for qubit in range(size) if qubit % side]
        edges += [(qubit - side, qubit) for qubit in range(side, size)]
    else:
        edges = list(pairwise([*range(size), 0] if shape == "ring" else range(size)))
    circuit = QuantumCircuit(size)
    circuit.sx(range(size))
    circuit.cz(*zip(*edges, strict=True))
    circuit.measure_all()
    return circuit
