"""Placing a circuit's wires round a ring, and what its cyclic shifts ask of the device."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import rustworkx as rx

from quiesce.methods.common.signed.sites import Indices, Sites


@dataclass(frozen=True, eq=False)
class RingPositions:
    """The position of each wire on a ring."""

    sites: Sites
    of_wires: Indices
    closed: bool  # the circuit is itself a ring
    chain: bool  # its gates join only neighbours

    @classmethod
    def of(cls, sites: Sites) -> RingPositions:
        """Chains sit end to end, and a ring in its own order. Other wires keep their numbers."""
        count = sites.num_wires
        graph = rx.PyGraph()
        graph.add_nodes_from(range(count))
        graph.add_edges_from_no_data([(a, b) for a, b in sites.pairs.tolist()])
        degrees = [graph.degree(wire) for wire in range(count)]
        closed = set(degrees) == {2} and rx.is_connected(graph)
        if max(degrees) > 2 or (rx.cycle_basis(graph) and not closed):
            return cls(sites, np.arange(count), closed=False, chain=False)
        positions: dict[int, int] = {}
        for wire in sorted(range(count), key=lambda wire: degrees[wire] == 2):
            while wire not in positions:
                positions[wire] = len(positions)
                wire = min(set(graph.neighbors(wire)) - positions.keys(), default=wire)
        return cls(sites, np.array([positions[wire] for wire in range(count)]), closed, chain=True)

    def shifts(self, ring: Indices) -> Indices:
        """(shifts, wires): the circuit's layouts round one ring of qubits."""
        return ring[(self.of_wires + np.arange(len(ring))[:, None]) % len(ring)]


@dataclass(frozen=True, eq=False)
class RingAverage:
    """The average of a circuit's shifts round a ring of some size, as sites of that ring.

    A layout of `sites` is a ring of the device on which every shift can run.
    """

    positions: RingPositions
    size: int

    @cached_property
    def sites(self) -> Sites:
        """Each site gets 1/size of the rate of every gate that a shift puts there."""
        source, size = self.positions.sites, self.size
        ends = self.positions.of_wires[source.wires]
        steps = (ends[:, 1] - ends[:, 0]) % size
        used = set(steps.tolist()) | set((-steps % size).tolist())
        pairs = [(a, b) for a in range(size) for b in range(a + 1, size) if b - a in used]
        wires = np.array([(a, a) for a in range(size)] + pairs)
        backward = source.reversed_places
        channels, allowed = {}, {}
        for step in used:
            along, against = steps == step, (steps == -step % size) & (steps != 0)
            channels[step] = source.channels[:, along].sum(axis=1) / size
            channels[step] += source.channels[:, against].sum(axis=1)[:, backward] / size
            allowed[step] = source.allowed[along].all(axis=0)
            allowed[step] &= source.allowed[against].all(axis=0)[backward]
        spans = (wires[:, 1] - wires[:, 0]).tolist()
        return Sites(
            source.device,
            wires,
            np.stack([channels[span] for span in spans], axis=1),
            np.stack([allowed[span] for span in spans]),
        )

    @cached_property
    def chords(self) -> Indices:
        """How far round the ring each site reaches; zero for a wire."""
        spans = self.sites.wires[:, 1] - self.sites.wires[:, 0]
        return np.minimum(spans, self.size - spans)


def distinct(rings: Indices) -> Indices:
    """One of each set of rings that differ only in start and direction."""
    size = rings.shape[1]
    turned = np.take_along_axis(rings, (rings.argmin(axis=1)[:, None] + np.arange(size)) % size, 1)
    mirrored = np.roll(turned[:, ::-1], 1, axis=1)
    return np.unique(
        np.where(turned[:, [1 % size]] <= mirrored[:, [1 % size]], turned, mirrored), axis=0
    )
