"""A run of noisy gates, as tables of channels that fuse into blocks."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from quiesce._core import liouville
from quiesce.circuits.layered import Kind
from quiesce.circuits.paulis import is_whole
from quiesce.errors import InputError
from quiesce.noise.blocks import Blocks
from quiesce.noise.channels import Floats
from quiesce.noise.noisy import Noisy


@dataclass(frozen=True, eq=False)
class GateSet:
    """The distinct gates of one width: each is an ideal channel, and then noise."""

    wires: NDArray[np.int64]
    ideal: Floats
    noise: Floats


@dataclass(frozen=True, eq=False)
class ChannelSequence:
    """Gates, resets and noise in order."""

    width: int
    gates: NDArray[np.int64]  # rows of (wire, second wire or −1, row of `singles` or `doubles`)
    singles: GateSet
    doubles: GateSet

    @classmethod
    def of(cls, noisy: Noisy, part: slice = slice(None)) -> ChannelSequence:
        """Some steps of a circuit, none of which measures or branches."""
        layered = noisy.layered
        steps = noisy.steps[part]
        rows = steps[:, 2]
        offsets = np.where(rows < 0, -1, noisy.transfers.offsets[rows])
        without_matrix = layered.rows[rows[(rows >= 0) & (offsets < 0)]]
        unbound = without_matrix["name"][without_matrix["kind"] <= Kind.GATE]
        if len(unbound):
            name = layered.names[unbound[0]]
            raise InputError(f"A parameter of {name!r} has no value. Bind it first.")
        gates = steps[:, :3].copy()
        tables = []
        radix = layered.width + 1
        for width, noise in (1, noisy.singles), (2, noisy.doubles):
            chosen = np.flatnonzero((steps[:, 1] >= 0) == (width == 2))
            first, second, _, channel = steps[chosen].T
            # Steps with the same matrix, noise and wires share one row of the table.
            keys = ((offsets[chosen] * len(noise) + channel) * radix + first) * radix + second
            _, examples, numbers = np.unique(keys, return_index=True, return_inverse=True)
            gates[chosen, 2] = numbers
            ideal = _matrices(noisy.transfers.entries, offsets[chosen[examples]], 4**width)
            wires = steps[chosen[examples], :width]
            tables.append(GateSet(wires, ideal, noise[channel[examples]]))
        return cls(layered.width, gates, *tables)

    @cached_property
    def is_clifford(self) -> bool:
        return bool(is_whole(self.singles.ideal).all() and is_whole(self.doubles.ideal).all())

    def noisy(self, last: Floats | None = None) -> Blocks:
        """The fused noisy circuit, followed by the channel `last[w]` on each wire w."""
        singles, doubles = (table.noise @ table.ideal for table in (self.singles, self.doubles))
        return self.fuse(singles, doubles, last)

    def fuse(self, singles: Floats, doubles: Floats, last: Floats | None = None) -> Blocks:
        """The fused circuit with these channels in place of the rows of its tables."""
        gates = self.gates
        if last is not None:
            wires = np.arange(self.width)
            closing = np.column_stack([wires, np.full(self.width, -1), wires + len(singles)])
            gates = np.concatenate([gates, closing])
            singles = np.concatenate([singles, last])
        pairs, matrices, lone = liouville.fuse(self.width, gates, singles, doubles)
        return Blocks(pairs.reshape(-1, 2), matrices.reshape(-1, 16, 16), lone.reshape(-1, 4, 4))


def _matrices(entries: Floats, starts: NDArray[np.int64], size: int) -> Floats:
    """The matrices that start at `starts` among `entries`. A start of −1 gives the identity."""
    flat = np.tile(np.eye(size).ravel(), (len(starts), 1))
    flat[starts >= 0] = entries[starts[starts >= 0, None] + np.arange(size**2)]
    if not np.isfinite(flat).all():
        raise InputError("A gate's angle is not finite. Correct the circuit's parameters.")
    return flat.reshape(-1, size, size)
