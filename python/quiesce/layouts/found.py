"""The result of a layout search."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from quiesce._core import layouts as kernels


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Layouts:
    """Layouts of one circuit on one device, best first.

    Attributes:
        layouts: A row for each layout, with the device qubit of each of `qubits`. They are
            `uint16`, or `uint8` if there are a million or more on a device of up to 256 qubits.
        costs: Each layout's −Σ log(1 − error).
        qubits: The circuit's active qubits, one for each column.
        edges: The pairs of columns that a two-qubit gate joins.
        complete: Whether the answer is exact. An empty, complete result proves that no layout
            exists; an empty, incomplete one proves nothing.
        reason: Why the result is empty or incomplete; otherwise "".
        gap: No layout's score is more than this below the first one's. It is 0 once the first
            is proven best, and infinite if nothing is known.
    """

    layouts: NDArray[np.uint16]
    costs: NDArray[np.float64]
    qubits: tuple[int, ...]
    edges: tuple[tuple[int, int], ...] = ()
    complete: bool = True
    reason: str = ""
    gap: float = 0.0

    @cached_property
    def scores(self) -> NDArray[np.float64]:
        """Each layout's 1 − Π(1 − error) = 1 − exp(−cost). Lower is better."""
        return to_scores(self.costs)

    def __len__(self) -> int:
        return len(self.costs)

    def __repr__(self) -> str:
        best = f", best score {self.scores[0]:.4g}" if len(self) else ""
        reason = f": {self.reason}" if self.reason else ""
        size = f"{len(self):,} of {len(self.qubits)} qubits"
        return f"<Layouts: {size}{best}, complete={self.complete}{reason}>"

    def _take(self, rows: Any, **changes: Any) -> Layouts:
        return replace(self, layouts=self.layouts[rows], costs=self.costs[rows], **changes)


def to_scores(costs: Any) -> NDArray[np.float64]:
    """1 − Π(1 − error), from −Σ log(1 − error)."""
    flat = np.ascontiguousarray(costs, dtype=float).ravel()
    return kernels.to_scores(flat).reshape(np.shape(costs))
