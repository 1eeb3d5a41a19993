"""Choosing among scored layouts, as in FF-ZNE (arXiv:2603.13949, section 3.4)."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, NDArray

from quiesce._core import layouts as kernels
from quiesce.errors import InputError, check_integer, check_number


def select_exhaustive(scores: ArrayLike, a: float = 0.1) -> tuple[int, int, int]:
    """The indices `(0, i, j)` of three evenly spaced scores, by Algorithm 1 of arXiv:2603.13949.

    For m ascending `scores` s, the pair minimises a·(1 − j/(m − 1)) + (1 − a)·Δ. The first part
    favours a wide range. The second favours even spacing: Δ is |(sᵢ − s₀) − (sⱼ − sᵢ)|, scaled to
    span 0 to 1 over all pairs. Ties go to the lower Δ, then i, then j. The answer is exact, and
    takes linear time.
    """
    a = check_number("a", a, minimum=0, maximum=1, advice="Give a weight between 0 and 1.")
    return (0, *kernels.select_exhaustive(_ascending(scores), a))


def select_binary(
    scores: ArrayLike, tolerance: float = 0.0, end: int | None = None
) -> tuple[int, int, int]:
    """The indices `(0, i, end)` of three evenly spaced scores, by Algorithm 2 of arXiv:2603.13949.

    It bisects the ascending `scores` s for the i that minimises |(sᵢ − s₀) − (s[end] − sᵢ)|, and
    stops as soon as that is at most `tolerance`. By default, `end` is the last index.
    """
    values = _ascending(scores)
    tolerance = check_number("tolerance", tolerance, minimum=0, maximum=np.inf)
    end = len(values) - 1 if end is None else check_integer("end", end, minimum=2)
    if end >= len(values):
        raise InputError(f"end is {end}, but the last index of the scores is {len(values) - 1}.")
    _check_distinct(values[: end + 1])
    low = 1
    high = end - 1
    nearest = (np.inf, 1)
    while low <= high:
        middle = (low + high) // 2
        lean = (values[middle] - values[0]) - (values[end] - values[middle])
        if abs(lean) < nearest[0]:
            nearest = abs(lean), middle
        if abs(lean) <= tolerance:
            break
        low, high = (middle + 1, high) if lean < 0 else (low, middle - 1)
    return 0, nearest[1], end


def drop_outliers(scores: ArrayLike, *, sigmas: float = 3.0) -> NDArray[np.intp]:
    """The indices of the scores that are not outliers, in order, as in arXiv:2603.13949.

    It drops the scores of 1, and then those above mean + `sigmas` × standard deviation of the rest.
    """
    values = _finite(scores)
    sigmas = check_number("sigmas", sigmas, minimum=0)
    live = values[values < 1]
    if not live.size:
        return np.empty(0, dtype=np.intp)
    # Rounding can put the mean of equal scores below them all.
    highest = max(live.mean() + sigmas * live.std(), live.min())
    return np.flatnonzero((values < 1) & (values <= highest))


def truncate(layouts: ArrayLike, eta: int) -> NDArray[np.intp]:
    """The indices of layouts that overlap little, in order.

    A row is kept if it shares fewer than `eta` qubits with each row that was kept before it.
    """
    eta = check_integer("eta", eta, minimum=1)
    rows = check_rows(layouts, 2**16)
    if not rows.size:
        return np.arange(len(rows))
    kind = np.uint8 if rows.dtype == np.uint8 else np.uint16
    try:
        return kernels.truncate(np.ascontiguousarray(rows, kind), min(eta, rows.shape[1] + 1))
    except ValueError as error:
        raise InputError(f"Cannot truncate: {error}.") from None


def check_layouts(layouts: ArrayLike, width: int, num_qubits: int) -> NDArray[np.integer]:
    """As `check_rows`, where each row must have `width` different qubits."""
    rows = check_rows(layouts, num_qubits)
    if not len(rows):
        return np.empty((0, width), dtype=np.intp)
    if rows.shape[1] != width:
        raise InputError(f"Each row must name {width} qubits, but these name {rows.shape[1]}.")
    if (np.diff(np.sort(rows, axis=1), axis=1) == 0).any():
        raise InputError("A row names a qubit twice. Give each of the circuit's qubits its own.")
    return rows


def check_rows(layouts: ArrayLike, num_qubits: int) -> NDArray[np.integer]:
    """A user's layouts as an array, in which every entry is a qubit."""
    try:
        rows = np.asarray(layouts)
    except ValueError:
        raise InputError("The layouts differ in length. Give each one the same qubits.") from None
    if rows.shape == (0,):
        return np.empty((0, 0), dtype=np.intp)
    if rows.ndim != 2 or (rows.size and rows.dtype.kind not in "iu"):
        raise InputError("Layouts must be rows of whole numbers, such as found.layouts.")
    fits = rows.dtype.kind == "u" and np.iinfo(rows.dtype).max < num_qubits
    if rows.size and not fits and (rows.min() < 0 or rows.max() >= num_qubits):
        raise InputError(f"A layout names a qubit outside 0 to {num_qubits - 1}.")
    return rows


def _vector(scores: ArrayLike) -> NDArray[np.float64]:
    try:
        values = np.asarray(scores, dtype=float, order="C")
    except (TypeError, ValueError):
        values = None
    if values is None or values.ndim != 1:
        raise InputError("Scores must be a flat sequence of numbers, such as found.scores.")
    return values


def _finite(scores: ArrayLike) -> NDArray[np.float64]:
    values = _vector(scores)
    finite = np.isfinite(values)
    if not finite.all():
        first = int(np.argmin(finite))
        kind = "NaN" if np.isnan(values[first]) else "infinite"
        raise InputError(f"Score {first} is {kind}. Remove the layouts that have no finite score.")
    return values


def _ascending(scores: ArrayLike) -> NDArray[np.float64]:
    values = _finite(scores)
    if (values[1:] < values[:-1]).any():
        raise InputError("The scores must ascend. Sort them, and the layouts with them.")
    _check_distinct(values)
    return values


def has_three_levels(ascending: NDArray[np.float64]) -> bool:
    """Whether at least three of the values differ."""
    if not len(ascending):
        return False
    second = np.searchsorted(ascending, ascending[0], side="right")
    return bool(second < len(ascending) and ascending[second] < ascending[-1])


def _check_distinct(ascending: NDArray[np.float64]) -> None:
    if not has_three_levels(ascending):
        raise InputError(
            f"Choosing three layouts needs at least three distinct scores, and these "
            f"{len(ascending):,} have {len(np.unique(ascending))}. Use a device with more room "
            "or more varied error rates, or a method that needs one layout, such as 'zne'."
        )
