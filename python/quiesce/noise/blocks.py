"""A noisy circuit as a list of two-qubit channels, and its light cones."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from quiesce._core import liouville
from quiesce.circuits.paulis import light_cone
from quiesce.noise.channels import GROUND, Floats


@dataclass(frozen=True, eq=False)
class Blocks:
    """One channel on each qubit, then two-qubit channels in order."""

    pairs: NDArray[np.int64]  # (blocks, 2); the first qubit is the lower digit of the matrix
    matrices: Floats  # (blocks, 16, 16)
    lone: Floats  # (qubits, 4, 4)

    @property
    def width(self) -> int:
        return len(self.lone)

    @property
    def start(self) -> Floats:
        """Each qubit's state before the first block."""
        return self.lone @ GROUND

    @property
    def reach(self) -> int:
        """How far apart the two qubits of a block lie, at most."""
        return int(abs(np.diff(self.pairs)).max(initial=1))

    @cached_property
    def cones(self) -> list[int]:
        """For each qubit, the set of qubits that can affect its end state, as a bit mask."""
        masks = [1 << qubit for qubit in range(self.width)]
        for first, second in self.pairs.tolist():
            masks[first] = masks[second] = masks[first] | masks[second]
        return masks

    def cone(self, qubits: Iterable[int]) -> tuple[Blocks, list[int]]:
        """The part that can affect `qubits`, with its qubits in a line, and those qubits."""
        reached = {int(qubit) for qubit in qubits}
        kept = light_cone(self.pairs, reached)
        order = line_order(self.pairs[kept], reached)
        return Blocks(self.pairs[kept], self.matrices[kept], self.lone).renumbered(order), order

    def renumbered(self, order: Sequence[int]) -> Blocks:
        """The same blocks with qubit `order[k]` as qubit k. No block may touch any other."""
        position = np.zeros(self.width, dtype=np.int64)
        position[order] = np.arange(len(order))
        return Blocks(position[self.pairs], self.matrices, self.lone[order])

    def transposed(self) -> Blocks:
        """The adjoint. Here and in `inverted`, no block may touch a qubit with a lone channel."""
        return self._reversed(lambda stack: stack.swapaxes(1, 2))

    def inverted(self) -> Blocks:
        return self._reversed(lambda stack: np.linalg.inv(stack).astype(float))

    def squared(self) -> Blocks:
        """These blocks, and then their adjoint."""
        back = self.transposed()
        pairs = np.concatenate([self.pairs, back.pairs])
        return Blocks(pairs, np.concatenate([self.matrices, back.matrices]), back.lone @ self.lone)

    def _reversed(self, change: Callable[[Floats], Floats]) -> Blocks:
        matrices = change(self.matrices[::-1])
        lone = change(self.lone)
        return Blocks(self.pairs[::-1].copy(), matrices.copy(), lone.copy())

    @cached_property
    def lone_qubits(self) -> list[int]:
        """The qubits whose one-qubit channel is not the identity."""
        return np.flatnonzero((self.lone != np.eye(4)).any(axis=(1, 2))).tolist()

    def values(self, indices: NDArray[np.int64]) -> Floats:
        """Some of the 4ⁿ Pauli expectation values at the end, from |0…0⟩."""
        wanted, places = np.unique(indices, return_inverse=True)
        return liouville.evolve(self.start, self.pairs, self.matrices, wanted)[places]

    def apply(self, states: Floats) -> Floats:
        """The image of each row of `states`, which is overwritten."""
        for qubit in self.lone_qubits:
            states = on_qubit(self.lone[qubit], states, qubit)
        liouville.apply(states, self.width, self.pairs, self.matrices)
        return states


def on_qubit(channel: Floats, states: Floats, qubit: int) -> Floats:
    """A one-qubit channel applied to dense states."""
    if qubit == 0:
        return (states.reshape(-1, 4) @ channel.T).reshape(states.shape)
    return (channel @ states.reshape(-1, 4, 4**qubit)).reshape(states.shape)


def line_order(pairs: NDArray[np.int64], others: Iterable[int]) -> list[int]:
    """The qubits of `pairs` and `others`, with each pair close. A ring is folded in half.

    This is Cuthill and McKee's order. SciPy's takes longer to set up than a small circuit to run.
    """
    neighbours: dict[int, set[int]] = {qubit: set() for qubit in others}
    for first, second in set(map(tuple, pairs.tolist())):
        neighbours.setdefault(first, set()).add(second)
        neighbours.setdefault(second, set()).add(first)

    def by_degree(qubits: Iterable[int]) -> list[int]:
        return sorted(qubits, key=lambda qubit: (len(neighbours[qubit]), qubit))

    def outward(root: int) -> list[int]:
        queue, seen = [root], {root}
        for qubit in queue:
            queue += by_degree(neighbours[qubit] - seen)
            seen |= neighbours[qubit]
        return queue

    order: dict[int, None] = {}
    for qubit in by_degree(neighbours):
        if qubit not in order:
            order.update(dict.fromkeys(outward(outward(qubit)[-1])))
    return list(order)
