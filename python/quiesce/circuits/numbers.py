"""Refusing the numbers in a circuit that no device could be given."""

from collections.abc import Iterable, Sequence
from numbers import Number
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit
from qiskit.circuit import ControlledGate, Delay, Instruction, Parameter, ParameterExpression
from qiskit.circuit.classical import expr
from qiskit.circuit.library import PauliEvolutionGate, UnitaryGate

from quiesce.circuits.workarounds import evaluate
from quiesce.errors import InputError, LimitError

Values: TypeAlias = NDArray[np.float64]  # (parameter sets, the circuit's parameters)

MAX_ANGLE = 1e12  # radians; past this, adding π/2 to an angle is wrong by over 1e-4
_ROTATIONS = frozenset({"rx", "ry", "rz", "r", "p", "u", "rxx", "ryy", "rzz", "rzx"})
_LARGEST = float(np.finfo(float).max)
_NOT_UNITARY = 1e-4  # wider than Qiskit's own check, which a user may switch off


def are_plain_angles(angles: list[Any]) -> bool:
    """A quick test that passes for most large circuits."""
    return set(map(type, angles)) <= {float} and bool((np.abs(angles) <= MAX_ANGLE).all())


def check(what: str, values: Iterable[Any], *, angles: bool = False) -> set[ParameterExpression]:
    """Refuse what is not finite and real. Returns the expressions, which must wait for values."""
    expressions = set()
    for value in values:
        if isinstance(value, ParameterExpression):
            if isinstance(value, Parameter) or value.parameters:
                expressions.add(value)
                continue
            value = evaluate(value, {})
        if not (abs(value) <= _LARGEST and not value.imag):
            raise InputError(f"{what} is {value!s:.30}. Make it a finite, real number.")
        if angles and abs(value) > MAX_ANGLE:
            raise LimitError(
                f"{what} is {value:.3g}, past the limit of {MAX_ANGLE:.0e} radians, where rounding "
                "leaves little of it. Check its units, or reduce it modulo 4π."
            )
    return expressions


def check_operation(operation: Instruction) -> set[ParameterExpression]:
    """The same for any instruction but a standard gate. Amplitudes and matrices may be complex."""
    name, params = operation.name, operation.params
    if not params:
        return set()
    arrays = [p for p in params if isinstance(p, np.ndarray) and p.dtype.kind in "fc"]
    if isinstance(operation, PauliEvolutionGate):
        parts = operation.operator if isinstance(operation.operator, list) else [operation.operator]
        arrays += [np.asarray(part.coeffs, dtype=complex) for part in parts]
        if not operation.is_parameterized():
            largest = max(np.abs(array).max(initial=0) for array in arrays)
            check(f"An angle of {name!r}", [largest * operation.time], angles=True)
    arrays.append(np.array([p for p in params if isinstance(p, complex)]))
    if not all(np.isfinite(array).all() for array in arrays):
        raise InputError(f"The numbers that define {name!r} include NaN or infinity. Correct them.")
    if isinstance(operation, UnitaryGate):
        check_unitary(name, params[0])
    if isinstance(operation, Delay):
        length = params[0].value.value() if isinstance(params[0], expr.Value) else params[0]
        if isinstance(length, float | int) and not 0 <= length < np.inf:
            raise InputError(f"A delay lasts {length}. Make it a finite number, zero or more.")
    scalars = (p for p in params if isinstance(p, Number | ParameterExpression))
    reals = [p for p in scalars if not isinstance(p, complex)]
    turns = (
        isinstance(operation, ControlledGate)
        and getattr(operation.base_gate, "name", "") in _ROTATIONS
    )
    return check(f"A parameter of {name!r}", reals, angles=turns)


def check_unitary(name: str, matrix: NDArray[np.complex128]) -> None:
    """A matrix keeps the length of a generic vector only if it is unitary, and that is quick."""
    probes = np.exp(1j * np.sqrt(np.arange(2, 2 + 2 * len(matrix)) ** 3.0)).reshape(-1, 2)
    if not np.abs(matrix.conj().T @ (matrix @ probes) - probes).max() < _NOT_UNITARY:
        raise InputError(f"The matrix of {name!r} is not unitary. Correct it.")


def check_bound(
    angles: set[ParameterExpression],
    others: set[ParameterExpression],
    circuit: QuantumCircuit,
    values: Values,
) -> None:
    """Refuse parameter sets that make an expression infinite or complex, or an angle too large."""
    if not (angles or others):
        return
    columns = {parameter: column for column, parameter in enumerate(circuit.parameters)}
    for expressions, limit in ((angles, MAX_ANGLE), (others, _LARGEST)):
        bare = [columns[e] for e in expressions if isinstance(e, Parameter) and e in columns]
        sizes = [np.abs(values[:, bare]).max(initial=0)]
        for expression in expressions:
            # The index of a loop, which has no column, is checked as the loop is written out.
            if not isinstance(expression, Parameter) and expression.parameters <= columns.keys():
                own = list(expression.parameters)
                sizes.append(_largest(expression, own, values[:, [columns[p] for p in own]]))
        if max(sizes) > limit:
            raise LimitError(
                f"These parameter values make an angle {max(sizes):.3g}, past the limit of "
                f"{MAX_ANGLE:.0e} radians, where rounding leaves little of it. Check their units."
            )


def _largest(expression: ParameterExpression, own: Sequence[Parameter], rows: Values) -> float:
    slopes = _slopes(expression, own) if len(rows) > 2 else None
    if slopes is not None:
        with np.errstate(all="ignore"):
            heights = rows @ slopes
        rows = rows[[heights.argmin(), heights.argmax()]]
    largest = 0.0
    for row in rows.tolist():
        value = evaluate(expression, dict(zip(own, row, strict=True)))
        if value.imag or not abs(value) <= _LARGEST:
            given = ", ".join(f"{p.name} = {v:g}" for p, v in zip(own, row, strict=True))
            raise InputError(
                f"These parameter values ({given:.200}) make an angle infinite or complex, as 1/0 "
                "or log(-1) would. Leave that parameter set out."
            )
        largest = max(largest, abs(value))
    return largest


def _slopes(expression: ParameterExpression, own: Sequence[Parameter]) -> list[float] | None:
    """The slope by each parameter, if the expression is affine and real."""
    try:
        slopes = [expression.gradient(parameter) for parameter in own]
    except (RuntimeError, TypeError):  # `sign` has no derivative
        return None
    return slopes if all(isinstance(slope, int | float) for slope in slopes) else None
