"""Layouts that span the range of scores, in bounded memory, and FF-ZNE's three among them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from quiesce.layouts.found import Layouts
from quiesce.layouts.selection import (
    drop_outliers,
    has_three_levels,
    select_binary,
    select_exhaustive,
)
from quiesce.layouts.space import WORK_LIMIT, Space

MEMORY = 2**28
_SAMPLE = 4096


def rows_within(memory: float, space: Space, *, as_bytes: bool = False) -> int:
    """How many layouts can be listed and sorted in so many bytes."""
    wires = space.pattern.num_wires
    bytes_per_layout = wires + 35 if as_bytes else 2 * wires + 48
    return int(min(memory / bytes_per_layout, 2**32))


def candidates(space: Space, *, seed: int = 0, memory: float = MEMORY) -> Layouts:
    """Every layout if they fit in `memory` bytes; otherwise the best and a sample, incomplete."""
    most = rows_within(memory, space)
    # Counting first keeps a listing that would be thrown away from being sorted.
    size, exact = space.count(most=most, work_limit=WORK_LIMIT // 2)
    if exact and size <= most:
        found = space.listing(most, work_limit=None)
        if found is not None:
            return found
    best = space.best()
    sample = space.sample(_SAMPLE, seed)
    if not len(best) and best.complete:
        return best
    rows = np.unique(np.concatenate([best.layouts, sample.layouts]), axis=0)
    if len(rows) < 64:  # layouts too rare for a sample to find
        others = space.best(64).layouts, space.worst(64).layouts
        rows = np.unique(np.concatenate([rows, *others]), axis=0)
    if not len(rows):
        return best
    reason = (
        f"The layouts are too many to list, so the choice is among the best "
        f"{'one' if best.complete else 'one found'} and a sample of {len(rows) - 1:,}."
    )
    pool = replace(best, layouts=rows, costs=space.costs(rows), complete=False, reason=reason)
    return pool._take(np.argsort(pool.costs, kind="stable"))


def choose_three(pool: Layouts, *, algorithm: str = "exhaustive", a: float = 0.1) -> Layouts:
    """The paper's choice from a sorted pool: drop the outliers, then Algorithm 1 or 2.

    Raises `InputError` if the pool has fewer than three distinct scores.
    """
    kept = drop_outliers(pool.scores)
    if not has_three_levels(pool.scores[kept]):
        kept = np.flatnonzero(pool.scores < 1)

    def select(rows: np.ndarray) -> np.ndarray:
        scores = pool.scores[rows]
        chosen = select_binary(scores) if algorithm == "binary" else select_exhaustive(scores, a)
        return rows[list(chosen)]

    chosen = select(kept)
    if not has_three_levels(pool.scores[chosen]):
        # Three equal scores are evenly spaced too, but there is no line through them.
        chosen = select(kept[np.unique(pool.scores[kept], return_index=True)[1]])
    return pool._take(chosen)
