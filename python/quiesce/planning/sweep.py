"""A pub's parameter sets, as far as a plan may depend on them.

A plan serves every set, and later runs too. So it sees the values only through a `Sweep`, which
favours no set for coming first, and which can tell whether the plan suits other values.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from quiesce.circuits.layered import Layered
from quiesce.planning.data import Floats
from quiesce.planning.sharing import ProductState

_AVERAGED_SETS = 3  # for the product state
_COMPARED_SETS = 16  # for the least special one
_MOVED = 0.15  # in any Bloch vector, after which a plan is for another state


def spread_out(values: Floats, count: int) -> Floats:
    """At most `count` parameter sets: the middles of equal stretches of the sorted ones."""
    ordered = np.unique(values, axis=0)
    middles = (np.arange(count) + 0.5) * len(ordered) / count
    return ordered[np.unique(middles.astype(int))]


class Sweep:
    """The parameter sets, with a note of what planning has asked about them.

    `values` has a row for each set, and a column for each of `names`.
    """

    def __init__(self, names: Sequence[str] = (), values: Floats | None = None) -> None:
        self.names = tuple(names)
        self._values = np.empty((1, 0)) if values is None else np.unique(values, axis=0)
        self._gave_product_state = self._gave_circuit = False
        self._bloch: Floats | None = None

    def _sample(self, count: int) -> list[dict[str, float]]:
        rows = spread_out(self._values, count).tolist()
        return [dict(zip(self.names, row, strict=True)) for row in rows]

    def product_state(self, circuit: Layered, readout: Floats) -> ProductState:
        """The rough state after `circuit`, averaged over the sets."""
        self._gave_product_state = True
        return ProductState.of(circuit, self._sample(_AVERAGED_SETS), readout)

    def typical(self, circuit: Layered) -> Layered:
        """`circuit` at the least special set: that with the largest Σ sin²(2·angle).

        At zero, or at another Clifford angle, a circuit meets noise as it does nowhere else.
        """
        self._gave_circuit = True
        bound = (
            circuit.bound({p: values[p.name] for p in circuit.parameters})
            for values in self._sample(_COMPARED_SETS)
        )
        return max(bound, key=lambda each: np.sum(np.sin(2 * each.rows["angle"]) ** 2))

    def suits(self, other: Sweep, read: Callable[[], Layered | None]) -> bool:
        """Whether what was planned with this sweep holds for the `other`.

        `read` gives the pub's circuit, or None if that is dynamic, and so has no product state.
        """
        if np.array_equal(self._values, other._values):
            return True
        if self._gave_circuit:
            return False
        circuit = read() if self._gave_product_state else None
        if circuit is None:
            return True
        readout = np.ones(circuit.width)
        if self._bloch is None:
            self._bloch = self.product_state(circuit, readout).bloch
        moved = ProductState.of(circuit, other._sample(_AVERAGED_SETS), readout).bloch - self._bloch
        return bool(abs(moved).max() < _MOVED)
