"""Shallow circuits on a chain or a ring, as an exact matrix product.

Each block is split into a sum of products of one-qubit maps, and adds that sum's index to the
bond under it. Nothing is truncated, and no large matrix is factorised.
"""

from __future__ import annotations

from dataclasses import dataclass
from math import inf, prod

import numpy as np

from quiesce.noise import channels
from quiesce.noise.channels import Floats
from quiesce.simulation.evolution import Evolution, Solution
from quiesce.simulation.matrix_product import MatrixProduct
from quiesce.simulation.sampling import MAX_TABULATED

_MAX_NUMBERS = 2**25  # over all sites: 256 MiB
_MAX_BLOCKS_PER_EDGE = 5
_RANK_TOLERANCE = 1e-14


@dataclass(frozen=True, eq=False)
class Ring:
    """A circuit's blocks, split and dealt out to the sites of a line."""

    order: list[int]
    start: Floats
    # For each site: (whether the bond is on its right, its share of a block) in time order.
    factors: list[list[tuple[bool, Floats]]]

    @classmethod
    def plan(cls, evolution: Evolution) -> Ring | None:
        """None unless the blocks lie on a shallow chain or ring."""
        blocks = evolution.blocks
        if len(blocks.pairs) > _MAX_BLOCKS_PER_EDGE * blocks.width:
            return None
        order = _line(blocks.pairs.tolist(), blocks.width)
        if order is None:
            return None
        blocks = blocks.renumbered(order)
        start, matrices = _with_start_absorbed(blocks.start, blocks.pairs.tolist(), blocks.matrices)
        by_qubit = matrices.reshape(-1, 4, 4, 4, 4).transpose(0, 2, 4, 1, 3).reshape(-1, 16, 16)
        firsts, weights, seconds = np.linalg.svd(by_qubit)
        ranks = (weights > _RANK_TOLERANCE * weights[:, :1]).sum(axis=1)
        factors: list[list[tuple[bool, Floats]]] = [[] for _ in order]
        for k, (first, second) in enumerate(blocks.pairs.tolist()):
            rank = ranks[k]
            rightward = second - first == 1 or first - second > 1
            share = (firsts[k, :, :rank] * weights[k, :rank]).T
            factors[first].append((rightward, share.reshape(-1, 4, 4)))
            factors[second].append((not rightward, seconds[k, :rank].reshape(-1, 4, 4)))
        return cls(order, start, factors)

    def cost(self, evolution: Evolution) -> float:
        """Roughly the multiply-adds that `solve` takes."""
        bonds = [prod(len(f) for rightward, f in site if rightward) for site in self.factors]
        numbers = 4 * sum(bonds[k - 1] * bond for k, bond in enumerate(bonds))
        if numbers > _MAX_NUMBERS:
            return inf
        request = evolution.request
        width = len(bonds)
        products = 3.0 * width
        for group in request.groups:
            bits = int(group.any(axis=0).sum())
            if request.exact:
                products += min(len(group) * max(bits / 8, 1), 2.0 ** min(bits, 60))
            else:
                products += 4 * 2 ** (bits / 2) if bits <= MAX_TABULATED else len(group) * width
        return 30.0 * numbers + products * bonds[-1] * numbers / (4 * width)

    def solve(self, evolution: Evolution) -> Solution:
        sites = [
            _site(state, shares) for state, shares in zip(self.start, self.factors, strict=True)
        ]
        wires = [evolution.wires[qubit] for qubit in self.order]
        return MatrixProduct(sites, wires).solve(evolution.request, "exact matrix product")


def _line(pairs: list[list[int]], width: int) -> list[int] | None:
    """The qubits in order, if `pairs` form one ring or any number of chains."""
    neighbours: list[set[int]] = [set() for _ in range(width)]
    for first, second in pairs:
        neighbours[first].add(second)
        neighbours[second].add(first)
    if max(map(len, neighbours)) > 2:
        return None
    order: dict[int, None] = {}
    ends = [qubit for qubit, near in enumerate(neighbours) if len(near) < 2]
    for end in ends or [0]:
        ahead = [end] if end not in order else []
        while ahead:
            order[ahead[0]] = None
            ahead = sorted(q for q in neighbours[ahead[0]] if q not in order)
    return list(order) if len(order) == width else None


def _with_start_absorbed(
    start: Floats, pairs: list[list[int]], matrices: Floats
) -> tuple[Floats, Floats]:
    """Feed each qubit's first block its known input, which lowers that block's rank to 4."""
    start = start.copy()
    matrices = matrices.copy()
    unit = np.eye(4)
    fresh = set(range(len(start)))
    for k, pair in enumerate(pairs):
        if fresh.isdisjoint(pair):
            continue
        inputs = [np.outer(start[q], unit[0]) if q in fresh else unit for q in pair]
        matrices[k] = matrices[k] @ channels.on_each(inputs)
        start[[q for q in pair if q in fresh]] = unit[0]
        fresh.difference_update(pair)
    return start, matrices


def _site(state: Floats, shares: list[tuple[bool, Floats]]) -> Floats:
    site = state.reshape(4, 1, 1)
    for rightward, share in shares:
        _, left, right = site.shape
        # Each new index is the highest digit of its bond, which keeps the copies contiguous.
        grown = (share.reshape(-1, 4) @ site.reshape(4, -1)).reshape(-1, 4, left, right)
        if rightward:
            site = grown.transpose(1, 2, 0, 3).reshape(4, left, -1)
        else:
            site = grown.transpose(1, 0, 2, 3).reshape(4, -1, right)
    return site
