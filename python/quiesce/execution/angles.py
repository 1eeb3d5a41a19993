"""A circuit's angles as a function of the pub's parameters, quick to evaluate many times."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qiskit.circuit import ParameterExpression

from quiesce.circuits.workarounds import evaluate
from quiesce.errors import InputError

NOT_AN_ANGLE = (
    "These parameter values make an angle infinite or complex, as 1/0 or log(-1) would. "
    "Leave that parameter set out."
)


class Expressions:
    """A circuit's symbols. Nearly all are affine, and evaluate as arrays."""

    def __init__(self, expressions: Sequence[Any]) -> None:
        self.expressions = expressions
        self._constants = np.zeros(len(expressions) + 1)
        self._columns: dict[str, int] = {}
        self._others: list[tuple[int, ParameterExpression]] = []
        entries = []
        for place, expression in enumerate(expressions, 1):
            if (slopes := _slopes(expression)) is None:
                self._others.append((place, expression))
                continue
            self._constants[place] = evaluate(expression, dict.fromkeys(slopes, 0.0))
            for parameter, slope in slopes.items():
                column = self._columns.setdefault(parameter.name, len(self._columns))
                entries.append((place, column, slope))
        places, columns, self._slopes = np.array(entries, dtype=float).reshape(-1, 3).T
        self._entries = places.astype(np.intp), columns.astype(np.intp)

    def __call__(self, values: Mapping[str, float]) -> NDArray[np.float64]:
        """Zero, and then each expression, for parameter values by name."""
        places, columns = self._entries
        given = np.array([values[name] for name in self._columns], dtype=float)
        moved = np.bincount(places, self._slopes * given[columns], len(self._constants))
        found = self._constants + moved
        for place, expression in self._others:
            angle = evaluate(expression, {p: values[p.name] for p in expression.parameters})
            if np.imag(angle) or not np.isfinite(angle):
                raise InputError(NOT_AN_ANGLE)
            found[place] = np.real(angle)
        return found


def _slopes(expression: ParameterExpression) -> dict[Any, float] | None:
    """The expression's slope by each parameter, or None if it is not affine."""
    try:
        slopes = {parameter: expression.gradient(parameter) for parameter in expression.parameters}
    except (RuntimeError, TypeError):  # `sign` has no derivative
        return None
    return slopes if all(isinstance(slope, int | float) for slope in slopes.values()) else None
