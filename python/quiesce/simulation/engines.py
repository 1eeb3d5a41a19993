"""Choosing the cheapest engine that can hold a circuit."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from math import inf
from typing import TypeAlias

from qiskit import QuantumCircuit

from quiesce.errors import LimitError
from quiesce.noise.tape import Tape, is_static
from quiesce.simulation import aer, branches, clifford, dense, flow, truncated
from quiesce.simulation.evolution import Evolution, Request, Solution
from quiesce.simulation.ring import Ring

Engine: TypeAlias = Callable[[Evolution], Solution]

_ALWAYS_DENSE = 9  # qubits: milliseconds at any usual depth
_SMALL_CONE = 11
_SHORT_REACH = 4
_CHEAP_RING = 2e10  # multiply-adds: about a second


class ReadCircuit:
    """A circuit, read once for all the layouts that it runs on."""

    def __init__(self, circuit: QuantumCircuit) -> None:
        self.circuit = circuit
        self.tape = Tape.of(circuit) if is_static(circuit) else None

    @cached_property
    def steps(self) -> list[flow.Step]:
        return flow.read(self.circuit)


def solve(read: ReadCircuit, request: Request) -> Solution:
    if read.tape is not None:
        evolution = Evolution.build(read.tape, request)
        return _choose(evolution, read.circuit)(evolution)
    try:
        return branches.solve(read.steps, request)
    except LimitError as limit:
        return aer.solve(read.circuit, request, instead_of=str(limit))


def check(read: ReadCircuit, request: Request) -> None:
    """Raise a `LimitError` if no engine can hold the circuit. Nothing is evolved."""
    if read.tape is not None:
        if read.tape.width > dense.MAX_WIDTH and not read.tape.is_clifford:
            _choose(Evolution.build(read.tape, request), read.circuit)
        return
    try:
        branches.check_width(read.circuit.num_qubits)
    except LimitError as limit:
        aer.check(read.circuit, request, instead_of=str(limit))


def _choose(evolution: Evolution, circuit: QuantumCircuit) -> Engine:
    width, blocks = evolution.blocks.width, len(evolution.blocks.pairs)
    if not blocks:
        return dense.solve_product
    if width <= _ALWAYS_DENSE:
        return dense.solve
    if evolution.tape.is_clifford:
        return partial(_clifford, circuit=circuit)
    return _choose_general(evolution, circuit)


def _choose_general(evolution: Evolution, circuit: QuantumCircuit) -> Engine:
    width, blocks = evolution.blocks.width, len(evolution.blocks.pairs)
    widest_cone = max(mask.bit_count() for mask in evolution.cones)
    exact: dict[Engine, float] = {}
    if width <= dense.MAX_WIDTH:
        exact[dense.solve] = dense.cost(width, blocks)
    if evolution.request.exact and widest_cone <= _SMALL_CONE:
        sizes = [mask.bit_count() for mask in dense.clusters(evolution)]
        exact[dense.solve_cones] = sum(dense.cost(n, blocks * n / width) for n in sizes)
    ring = Ring.plan(evolution)
    if ring is not None and (cost := ring.cost(evolution)) < (inf if exact else _CHEAP_RING):
        exact[ring.solve] = cost
    if exact:
        return min(exact, key=exact.__getitem__)
    if widest_cone <= _SMALL_CONE:
        return _forward_or_cones
    return _choose_approximate(evolution, circuit, widest_cone)


def _choose_approximate(evolution: Evolution, circuit: QuantumCircuit, widest_cone: int) -> Engine:
    reach, swaps = 1, 0
    for line, _ in truncated.lines(evolution):
        reach, swaps = max(reach, line.reach), swaps + truncated.swaps([line])
        if reach > truncated.MAX_REACH or swaps > truncated.MAX_SWAPS:
            break
    if reach > _SHORT_REACH and widest_cone <= dense.MAX_WIDTH:
        return dense.solve_cones
    if reach <= _SHORT_REACH and (
        swaps <= truncated.MAX_SWAPS or truncated.can_go_forward(evolution)
    ):
        return truncated.solve
    if reach > truncated.MAX_REACH:
        excess = f"a gate spans {reach} places, past the limit of {truncated.MAX_REACH}"
    elif swaps > truncated.MAX_SWAPS:
        excess = f"its terms need more swaps than the limit of {truncated.MAX_SWAPS:,}"
    elif aer.is_quick(circuit, evolution.request):
        excess = "it is far from a chain"
    else:
        return truncated.solve
    limits = (
        f"A term's light cone holds {widest_cone} qubits, past the dense engine's limit of "
        f"{dense.MAX_WIDTH}. The circuit is not Clifford, and as a matrix product {excess}."
    )
    aer.check(circuit, evolution.request, instead_of=limits)
    return lambda evolution: aer.solve(circuit, evolution.request, instead_of=limits)


def _clifford(evolution: Evolution, circuit: QuantumCircuit) -> Solution:
    """Strong noise that is not of Pauli type can defeat propagation, but not every engine."""
    solution = clifford.solve(evolution)
    if solution.error <= evolution.request.tolerance:
        return solution
    try:
        other = _choose_general(evolution, circuit)(evolution)
    except LimitError:
        return solution
    usable = other.error < solution.error and other.engine != aer.NAME
    return other if usable else solution


def _forward_or_cones(evolution: Evolution) -> Solution:
    """Light cones are exact, but only the whole state knows how terms vary together."""
    if evolution.blocks.reach <= 2:
        solution = truncated.solve_forward(evolution)
        if solution is not None and solution.error <= evolution.request.tolerance:
            return solution
    return dense.solve_cones(evolution)
