"""Eigenvalues of a symmetric operator that is known only by its action, in three vectors."""

from collections.abc import Callable, Iterator
from itertools import islice
from math import sqrt
from typing import TypeAlias

import numpy as np
from scipy.linalg import eigh_tridiagonal
from scipy.linalg.blas import daxpy

from quiesce.errors import warn
from quiesce.noise.channels import Floats

Action: TypeAlias = Callable[[Floats], Floats]  # may overwrite its argument

_MAX_STEPS = 2_000
_STEPS_PER_CHECK = 16


def _steps(action: Action, size: int) -> Iterator[tuple[list[float], list[float]]]:
    """The growing tridiagonal matrix. SciPy's ARPACK would keep twenty vectors, and it fails on
    operators with few distinct eigenvalues, as weak or uniform noise gives."""
    vector = np.random.default_rng(0).standard_normal(size)
    vector /= np.linalg.norm(vector)
    earlier, coupling = np.zeros(size), 0.0
    diagonal, couplings = [], []
    while True:
        image = daxpy(earlier, action(vector.copy()), a=-coupling)
        diagonal.append(float(image.dot(vector)))
        image = daxpy(vector, image, a=-diagonal[-1])
        coupling = sqrt(image.dot(image))
        couplings.append(coupling)
        yield diagonal, couplings
        if not coupling > 1e-13 * abs(diagonal[0]):
            return
        earlier, vector = vector, image * (1 / coupling)


def largest(action: Action, size: int, tolerance: float) -> float:
    """The largest eigenvalue, to a relative `tolerance`. Infinite if the action overflows."""

    def estimate() -> tuple[float, float]:
        last = len(diagonal) - 1
        value, vector = eigh_tridiagonal(
            diagonal, couplings[:-1], select="i", select_range=(last, last), check_finite=False
        )
        return float(value[0]), abs(couplings[-1] * vector[-1, 0])

    with np.errstate(over="ignore", invalid="ignore"):
        for diagonal, couplings in islice(_steps(action, size), _MAX_STEPS):
            if not np.isfinite(couplings[-1]):
                return np.inf
            if len(diagonal) % _STEPS_PER_CHECK == 0:
                value, residual = estimate()
                if residual <= tolerance * value + 1e-28:
                    return value
    value, residual = estimate()
    if len(diagonal) == _MAX_STEPS:
        warn(f"The noise spectrum converged only to a relative {residual / value:.1g}.")
    return value


def ritz_values(action: Action, size: int, count: int) -> Floats:
    """At most `count` ascending values that span the spectrum from within."""
    *_, (diagonal, couplings) = islice(_steps(action, size), count)
    return eigh_tridiagonal(diagonal, couplings[:-1], eigvals_only=True)
