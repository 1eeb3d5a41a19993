"""Clifford versions of a circuit, whose ideal values can be computed at any width."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from math import pi
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Gate, ParameterExpression
from qiskit.circuit.library import RZGate, SXGate
from qiskit.quantum_info import Clifford

from quiesce._core import pauli as kernel
from quiesce._core.execution import group_qubit_wise
from quiesce.circuits.layered import Holder, Kind, Layered
from quiesce.circuits.loops import detached
from quiesce.circuits.paulis import Floats, Transfers, is_whole, unitary
from quiesce.circuits.placement import in_device_gates
from quiesce.circuits.structure import in_a_row, is_dynamic
from quiesce.circuits.validation import validate
from quiesce.device import Device
from quiesce.errors import InputError, NotApplicableError, check_integer
from quiesce.terms import IDENTITY, Terms

# Rounds angles to multiples of a step.
_Rounding: TypeAlias = Callable[[Floats, float], Floats]

# From |0⟩ to the +1 eigenstate of I, X, Y and Z.
_PREPARATIONS = [[], [SXGate(), RZGate(pi / 2)], [SXGate(), RZGate(pi)], []]


@dataclass(frozen=True, eq=False)
class StandIn(Holder):
    """A Clifford circuit with the gates of another, and the terms' ideal values after it."""

    values: NDArray[np.float64]  # +1, -1 or 0 for each term


def cliffordize(circuit: QuantumCircuit, *, seed: int | None = None) -> QuantumCircuit:
    """A copy of `circuit` with every angle rounded to the nearest that makes its gate Clifford.

    Unbound parameters take random multiples of π/2, drawn from `seed`. A gate with no such angle,
    such as `t` or `ccx`, is decomposed first. A transpiled circuit keeps its gates and its layout,
    and so its noise: transpile first, or gates that now cancel may be optimised away.
    """
    if not isinstance(circuit, QuantumCircuit):
        raise InputError(f"Cannot cliffordize a {type(circuit).__name__}. Pass a QuantumCircuit.")
    rng = np.random.default_rng(None if seed is None else check_integer("seed", seed, minimum=0))
    circuit = detached(validate(circuit, unrolls=False))
    bound = circuit.assign_parameters(rng.integers(4, size=circuit.num_parameters) * pi / 2)
    return _rounded(Layered.of(bound), lambda at, step: np.floor(at / step + 0.5) * step).circuit


def is_clifford(circuit: QuantumCircuit | Layered) -> bool:
    """Whether every gate is bound and Clifford. Measurements, resets and branches are allowed."""
    return not _non_clifford(Layered.of(circuit)).any()


def stand_ins(
    circuit: QuantumCircuit | Layered, terms: Terms, device: Device, *, seed: int = 0
) -> Iterator[StandIn]:
    """Clifford stand-ins for a translated circuit, until each term has had the value ±1 in one.

    Anticommuting terms cannot share a stand-in; earlier terms are served first. An angle is
    rounded up or down with the probability that its gate turns a Pauli, so that on average a term
    meets the noise that it meets in `circuit`. One `sx` on some wires then prepares a product
    state in which the terms are definite.
    """
    if is_dynamic(circuit):
        raise NotApplicableError(
            "A circuit that measures, resets or branches along the way has no Clifford stand-in. "
            "Simulate the circuit itself."
        )
    layered = Layered.of(circuit)
    rng = np.random.default_rng(seed)

    def at_random(angles: Floats, step: float) -> Floats:
        below, rest = np.divmod(angles / step, 1)
        return (below + (rng.random(len(angles)) < np.sin(rest * pi / 2) ** 2)) * step

    unserved = np.ones(len(terms), dtype=bool)
    while unserved.any():
        angles = rng.integers(4, size=len(layered.parameters)) * pi / 2
        bound = layered.bound(dict(zip(layered.parameters, angles.tolist(), strict=True)))
        rounded = _rounded(bound, at_random)
        transfers = Transfers.of(rounded)
        unknown = rounded.rows["name"][rounded.acts & (transfers.offsets < 0)]
        if unknown.size:
            name = rounded.names[unknown[0]]
            raise InputError(f"{name!r} is not a device's gate. Translate the circuit first.")
        flat, signs = kernel.origins(transfers, terms)
        origins = flat.reshape(terms.shape)
        ranked = origins[np.argsort(~unserved, kind="stable")]
        bases = ranked[group_qubit_wise(ranked) == 0].max(axis=0)
        values = signs * ((origins == bases) | (origins == IDENTITY)).all(axis=1)
        unserved &= values == 0
        yield StandIn(in_eigenstate(rounded, bases, device), values)


def in_eigenstate(circuit: Layered, bases: NDArray[np.uint8], device: Device) -> Layered:
    """The circuit, started with each wire in the +1 eigenstate of its Pauli among `bases`."""
    preparations = [in_a_row(in_device_gates(gates, device)) for gates in _PREPARATIONS]
    return circuit.spliced(preparations, bases, 0, np.arange(circuit.width)[:, None])


def _non_clifford(layered: Layered) -> NDArray[np.bool_]:
    """Whether each row belongs to something that is not Clifford."""
    rows = layered.rows
    non_clifford = layered.acts & ~layered.jumps & ~layered.where(Kind.MEASURE, Kind.RESET)
    non_clifford &= ~Transfers.of(layered).is_clifford
    unusual = non_clifford & (layered.wide | layered.where(Kind.OTHER))
    clifford = [
        k for k in np.unique(rows["extra"][unusual]) if _has_clifford_definition(layered.extras[k])
    ]
    return non_clifford & ~np.isin(rows["extra"], clifford)


def _has_clifford_definition(item: CircuitInstruction) -> bool:
    operation = item.operation
    if isinstance(operation, Gate):
        return operation.definition is not None and is_clifford(operation.definition)
    return isinstance(operation, Clifford)


def _rounded(layered: Layered, rounding: _Rounding) -> Layered:
    """The circuit with Clifford angles. A gate that has none is decomposed, and rounded again."""
    non_clifford = _non_clifford(layered)
    rows = layered.rows.copy()
    turning = non_clifford & (rows["kind"] <= Kind.RXX) & (rows["symbol"] == 0)
    turning &= np.isfinite(rows["angle"])
    rows["angle"][turning] = rounding(rows["angle"][turning], pi / 2)
    rows["extra"][turning] = -1
    layered = layered.with_rows(rows)
    non_clifford = non_clifford & ~turning
    if not non_clifford.any():
        return layered
    heads = np.flatnonzero(non_clifford & ~rows["joined"])
    numbers: dict[Hashable, int] = {}
    pieces: list[QuantumCircuit] = []
    which = []
    for row in rows[heads]:
        operation = layered.operation(row)
        item = layered.extras[row["extra"]] if row["extra"] >= 0 else None
        angles = None if item is None else _clifford_angles(item, rounding)
        key = (operation.base_class, angles) if angles else int(row["extra"])
        if key not in numbers:
            numbers[key] = len(pieces)
            if angles:
                pieces.append(in_a_row([operation.base_class(*angles)], operation.num_qubits))
            else:
                pieces.append(_definition(operation, item))
        which.append(numbers[key])
    # The wires of a wide instruction are those of the rows that follow its first.
    reach = np.arange(max(2, *(piece.num_qubits for piece in pieces)))
    wires = rows["a"].take(heads[:, None] + reach, mode="clip")
    wires[:, 1] = np.where(rows["b"][heads] >= 0, rows["b"][heads], wires[:, 1])
    return _rounded(layered.spliced(pieces, which, heads, wires, non_clifford), rounding)


def _definition(operation: Any, item: CircuitInstruction | None) -> QuantumCircuit:
    """An instruction's definition, on its own classical bits."""
    definition = None if item is None else getattr(operation, "definition", None)
    if item is None or definition is None:
        raise InputError(
            f"Cannot cliffordize {operation.name!r}, which has no definition or has an "
            "angle that is not a number. Transpile the circuit to standard gates first."
        )
    return QuantumCircuit(definition.qubits, list(item.clbits)).compose(definition)


def _clifford_angles(gate: CircuitInstruction, rounding: _Rounding) -> tuple[float, ...] | None:
    numbers = not any(isinstance(angle, ParameterExpression) for angle in gate.params)
    if gate.is_standard_gate() and len(gate.qubits) < 3 and numbers:
        for step in (pi / 2, pi):  # a controlled rotation needs the coarser one
            angles = tuple(rounding(np.array(gate.params, dtype=float), step).tolist())
            if np.isfinite(angles).all() and _is_clifford_at(gate.operation.base_class, angles):
                return angles
    return None


@lru_cache(maxsize=1024)
def _is_clifford_at(gate: type, angles: tuple[float, ...]) -> bool:
    return bool(is_whole(unitary(gate(*angles).to_matrix())).all())
