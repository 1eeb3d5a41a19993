"""The engine of last resort: Aer follows one noisy trajectory for each shot."""

from __future__ import annotations

from dataclasses import dataclass
from math import inf, pi

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit

from quiesce.circuits.layered import Kind
from quiesce.errors import ExecutionError, LimitError
from quiesce.noise.blocks import line_order
from quiesce.noise.noisy import Noisy
from quiesce.planning.samples import Shots
from quiesce.simulation import sampling
from quiesce.simulation.evolution import Draw, Request, Solution
from quiesce.terms import Terms, X, Z

NAME = "aer"

# Work is counted in amplitudes updated, of which one core does some 1e9 a second.
_MAX_WORK = 1e12
_QUICK_WORK = 6e10
_LEAST_WORK_PER_GATE = 2**13
_USUAL_SHOTS = 10_000
_FEWEST_SHOTS = 1_000


@dataclass(frozen=True)
class AerMethod:
    """How Aer would run a circuit."""

    name: str
    order: list[int]  # the wires in a line
    work: float  # of one shot

    @classmethod
    def choose(cls, noisy: Noisy) -> AerMethod:
        width = noisy.layered.width
        ends = noisy.steps[:, :2]
        gates = (~noisy.where(Kind.RZ, Kind.DELAY, Kind.OPEN, Kind.ELSE, Kind.CLOSE)).sum()
        pairs = ends[ends[:, 1] >= 0]
        order = line_order(pairs, range(width))
        lows, highs = np.sort(np.argsort(order)[pairs]).T
        crossings = np.cumsum(np.bincount(lows, None, width) - np.bincount(highs, None, width))
        # Each gate across a cut at most doubles the bond there.
        sizes = {"statevector": width + 2, "matrix_product_state": 3 * int(crossings.max()) + 6}
        name = min(sizes, key=sizes.__getitem__)
        each = max(2.0 ** sizes[name], _LEAST_WORK_PER_GATE) if sizes[name] < 64 else inf
        return cls(name, order, int(gates + width) * each)


def is_quick(noisy: Noisy, request: Request) -> bool:
    return not request.exact and AerMethod.choose(noisy).work * _USUAL_SHOTS <= _QUICK_WORK


def check(noisy: Noisy, request: Request, *, instead_of: str) -> AerMethod:
    """Refuse what Aer cannot do either. `instead_of` says why the other engines cannot."""
    if noisy.layered.frame.num_vars:
        raise LimitError(
            f"{instead_of} Aer cannot hold its classical variables. Use bits and registers."
        )
    method = AerMethod.choose(noisy)
    if method.work * _FEWEST_SHOTS > _MAX_WORK:
        raise LimitError(
            f"{instead_of} Aer would pass its limit of {_MAX_WORK:.0e} amplitude updates within "
            f"{_FEWEST_SHOTS:,} shots. Use a smaller circuit, or a Clifford stand-in from "
            "quiesce.cliffordize."
        )
    if request.exact:
        raise LimitError(
            f"{instead_of} Aer can only sample it, so there are no exact values. "
            "Ask for shots, or use a smaller circuit."
        )
    return method


def solve(noisy: Noisy, request: Request, *, instead_of: str) -> Solution:
    from quiesce.simulation.aer_circuits import written

    method = check(noisy, request, instead_of=instead_of)
    circuit = written(noisy, request.placement, np.argsort(method.order).tolist())
    return Solution(NAME, [_sampler(circuit, method, group, request) for group in request.groups])


def _sampler(noisy: QuantumCircuit, method: AerMethod, group: Terms, request: Request) -> Draw:
    wires, letters = sampling.basis_of(group)
    readings = request.measurement[wires, letters]
    most = int(_MAX_WORK / method.work)

    def draw(shots: int, rng: np.random.Generator) -> Shots:
        if shots > most:
            raise LimitError(
                f"Only Aer can hold this circuit, and {shots:,} shots pass its limit of "
                f"{most:,} at this size. Use fewer shots, or a smaller circuit."
            )
        circuit = noisy.copy()
        final = ClassicalRegister(len(wires), "quiesce_final")
        circuit.add_register(final)
        for wire, letter, bit in zip(wires, letters, final, strict=True):
            qubit = method.order.index(wire)
            if letter == X:
                circuit.rz(pi / 2, qubit)
            if letter != Z:
                circuit.sx(qubit)
            circuit.measure(qubit, bit)
        size = (len(wires) + 7) // 8
        memory = _run(circuit, method.name, shots, rng) if shots else []
        rows = b"".join((int(m, 16) >> noisy.num_clbits).to_bytes(size, "little") for m in memory)
        outcomes = np.frombuffer(rows, dtype=np.uint8).reshape(shots, size).copy()
        sampling.misread(outcomes, readings, rng)
        return Shots(outcomes)

    return draw


def _run(circuit: QuantumCircuit, method: str, shots: int, rng: np.random.Generator) -> list[str]:
    from qiskit_aer import AerSimulator

    aer = AerSimulator(method=method, seed_simulator=int(rng.integers(2**62)))
    result = aer.run(circuit, shots=shots, memory=True).result()
    if not result.success:
        raise ExecutionError(f"Aer could not run the circuit: {result.status}")
    return result.data()["memory"]
