"""Measuring a state that is a product of matrices, one for each qubit's Pauli letter."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from quiesce.noise.channels import Floats
from quiesce.simulation import sampling
from quiesce.simulation.evolution import Draw, Request, Solution
from quiesce.terms import Terms

_MAX_NUMBERS = 2**25  # in one stack of partial products: 256 MiB
_MAX_CORRELATED_TERMS = 200


@dataclass(frozen=True, eq=False)
class MatrixProduct:
    """A term's value is the trace of the product of `sites[k][letter]`, up to a common factor."""

    sites: list[Floats]  # (4, left bond, right bond); the outer bonds are 1 unless it is a ring
    wires: list[int]  # the wire at each site

    @classmethod
    def from_flat(cls, flat: list[Floats], wires: Iterable[int]) -> MatrixProduct:
        """An open chain, from the kernel's sites."""
        sites, bond = [], 1
        for numbers in flat:
            sites.append(np.ascontiguousarray(numbers.reshape(bond, 4, -1).transpose(1, 0, 2)))
            bond = sites[-1].shape[2]
        return cls(sites, list(wires))

    @cached_property
    def _tails(self) -> list[Floats]:
        """For each site, the product of the identity's matrices from there on."""
        tails = [np.eye(self.sites[0].shape[1])]
        for site in reversed(self.sites):
            tails.append(site[0] @ tails[-1])
        return tails[::-1]

    @cached_property
    def _stack_height(self) -> int:
        widest = max(site.shape[2] for site in self.sites)
        return max(_MAX_NUMBERS // (self.sites[0].shape[1] * widest), 1)

    def values(self, terms: Terms) -> Floats:
        """The values of terms on wires."""
        terms = terms[:, self.wires]
        step = self._stack_height
        parts = [self._traces(terms[first : first + step]) for first in range(0, len(terms), step)]
        return np.concatenate(parts) / self._tails[0].trace()

    def _traces(self, terms: Terms) -> Floats:
        """Sweep once from the left. Terms that have agreed so far share one partial product."""
        ends = terms.shape[1] - 1 - np.argmax(terms[:, ::-1] > 0, axis=1)
        traces = np.empty(len(terms))
        heads = np.eye(self.sites[0].shape[1])[None]
        rows = np.arange(len(terms))
        head_of = np.zeros(len(terms), dtype=np.intp)
        for k, site in enumerate(self.sites):
            letters = terms[rows, k]
            ending = ends[rows] == k
            for letter in np.unique(letters[ending]):
                chosen = ending & (letters == letter)
                closing = (site[letter] @ self._tails[k + 1]).T.ravel()
                traces[rows[chosen]] = (heads.reshape(len(heads), -1) @ closing)[head_of[chosen]]
            rows = rows[~ending]
            if not len(rows):
                break
            codes = (letters.astype(np.intp) * len(heads) + head_of)[~ending]
            codes, head_of = np.unique(codes, return_inverse=True)
            letters, parents = np.divmod(codes, len(heads))
            grown = [_times(heads[parents[letters == p]], site[p]) for p in np.unique(letters)]
            heads = grown[0] if len(grown) == 1 else np.concatenate(grown)
        return traces

    def parities(self, group: Terms) -> Floats:
        """The value of each subset of a group's letters, indexed by bit mask in wire order."""
        letters = group.max(axis=0)[self.wires]
        measured = np.flatnonzero(letters)
        middle = measured[len(measured) // 2] if len(measured) else 0
        left = right = np.eye(self.sites[0].shape[1])[None]
        for k in range(middle):
            left = _both(left, self.sites[k], letters[k])
        for k in range(len(self.sites) - 1, middle - 1, -1):
            right = _both(right, self.sites[k].transpose(0, 2, 1), letters[k])
        table = left.reshape(len(left), -1) @ right.reshape(len(right), -1).T
        axes = np.concatenate([measured[measured < middle][::-1], measured[measured >= middle]])
        highest_first = np.argsort(-np.array(self.wires)[axes])
        return table.reshape((2,) * len(axes)).transpose(highest_first).ravel() / table[0, 0]

    def solve(self, request: Request, engine: str, error: float = 0.0, cause: str = "") -> Solution:
        """Measure each group, with true shots wherever its outcomes can be tabulated."""
        if request.exact:
            draws = [sampling.exact(part) for part in request.split(self.values(request.terms))]
            return Solution(engine, draws, error, cause)
        most = min(sampling.MAX_TABULATED, 2 * (self._stack_height.bit_length() - 1))
        draws, approximation = [], ""
        for group in request.groups:
            if group.any(axis=0).sum() <= most:
                draws.append(sampling.tabulated(self.parities(group)))
            elif len(group) <= _MAX_CORRELATED_TERMS:
                draws.append(self._correlated(group))
                approximation = approximation or sampling.GAUSSIAN
            else:
                draws.append(sampling.gaussian(self.values(group)))
                approximation = sampling.INDEPENDENT
        return Solution(engine + approximation, draws, error, cause)

    def _correlated(self, group: Terms) -> Draw:
        first, second = np.triu_indices(len(group), 1)
        # Letters that two terms share cancel, since each outcome is ±1.
        values = self.values(np.concatenate([group, group[first] ^ group[second]]))
        means = values[: len(group)]
        products = np.eye(len(group))
        products[first, second] = products[second, first] = values[len(group) :]
        return sampling.gaussian(means, products - np.outer(means, means))


def _times(stack: Floats, matrix: Floats) -> Floats:
    return (stack.reshape(-1, len(matrix)) @ matrix).reshape(*stack.shape[:2], -1)


def _both(stack: Floats, site: Floats, letter: int) -> Floats:
    """The stack carried over a site, without its letter and then with it."""
    if not letter:
        return _times(stack, site[0])
    return (stack.reshape(-1, site.shape[1]) @ site[[0, letter]]).reshape(
        2 * len(stack), stack.shape[1], -1
    )
