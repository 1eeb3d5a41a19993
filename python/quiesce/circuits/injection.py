"""Paulis that are sampled into a circuit, at the rates of a sparse Pauli-Lindblad model.

A generator P at the rate λ applies P with the chance (1 − exp(−2λ)) / 2, and so damps each Pauli
that anticommutes with it by exp(−2λ). The *generators* of a set of wires and pairs are X, Y and Z
on each wire, and then the nine products on each pair, whose first wire's letter changes fastest.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from quiesce.circuits.layered import Indices
from quiesce.circuits.paulis import Floats
from quiesce.terms import CLASH, Terms

_FIRSTS, _SECONDS = np.tile([1, 2, 3], 3), np.repeat([1, 2, 3], 3)


@dataclass(frozen=True, eq=False)
class Generators:
    width: int
    pairs: Indices  # (pairs, 2), each with its lower wire first

    def __len__(self) -> int:
        return 3 * self.width + 9 * len(self.pairs)

    @cached_property
    def wires(self) -> Indices:
        """(generators, 2). One on a single wire has it twice."""
        return np.concatenate(
            [np.arange(self.width).repeat(6).reshape(-1, 2), self.pairs.repeat(9, 0)]
        )

    @cached_property
    def letters(self) -> NDArray[np.uint8]:
        """(generators, 2). The second letter of one on a single wire is the identity."""
        singles = np.tile([[1, 0], [2, 0], [3, 0]], (self.width, 1))
        doubles = np.tile(np.column_stack([_FIRSTS, _SECONDS]), (len(self.pairs), 1))
        return np.concatenate([singles, doubles]).astype(np.uint8)

    def clashes(self, terms: Terms) -> csr_array:
        """(terms, generators): 1 where they anticommute."""
        first, second = (CLASH[terms[:, self.wires[:, k]], self.letters[:, k]] for k in (0, 1))
        return csr_array(first ^ second, dtype=float)

    def on_pair(self, pair: int) -> Indices:
        """The fifteen generators within a pair's two wires."""
        singles = 3 * self.pairs[pair][:, None] + np.arange(3)
        return np.append(singles, 3 * self.width + 9 * pair + np.arange(9))


@dataclass(frozen=True, eq=False)
class Injection:
    """A negative rate cancels noise: its Pauli is sampled too, and changes the outcome's sign."""

    pairs: Indices
    rates: Floats  # (the circuit's first barriers, generators)

    @cached_property
    def generators(self) -> Generators:
        return Generators((self.rates.shape[1] - 9 * len(self.pairs)) // 3, self.pairs)

    @cached_property
    def is_signed(self) -> bool:
        return bool((self.rates < 0).any())

    @property
    def gamma(self) -> float:
        """The factor by which the signs shrink every mean. Its square multiplies the shots."""
        return float(np.exp(min(-2 * self.rates[self.rates < 0].sum(), 300)))

    def sample(self, rows: int, rng: np.random.Generator) -> tuple[Terms, NDArray[np.bool_]]:
        """Each row's (barriers, wires) letters, and whether its sign is negative.

        Each generator strikes as near to its expected number of rows as it can, at random. That
        takes the first order out of the variance between rows, and leaves every mean as it is.
        """
        sites, which = np.nonzero(self.rates)
        rates = self.rates[sites, which]
        ends = np.cumsum(-np.expm1(-2 * abs(rates)) / 2 * rows)
        counts = np.diff(np.floor(ends + rng.random()).astype(np.int64), prepend=0)
        events = np.repeat(np.arange(len(rates)), counts.astype(np.intp))
        struck = rng.integers(rows, size=len(events))
        repeats = _repeats(events * rows + struck)
        while len(repeats):  # a generator strikes each row at most once
            struck[repeats] = rng.integers(rows, size=len(repeats))
            repeats = _repeats(events * rows + struck)
        generators = self.generators
        letters = np.zeros((rows, len(self.rates), generators.width), dtype=np.uint8)
        for end in 0, 1:  # in this coding, a product of Paulis is the XOR of their letters
            at = struck, sites[events], generators.wires[which[events], end]
            np.bitwise_xor.at(letters, at, generators.letters[which[events], end])
        return letters, np.bincount(struck[rates[events] < 0], minlength=rows) % 2 == 1

    def fidelities(self) -> tuple[Floats, Floats]:
        """The mean effect, signs and γ included: (barriers, wires, 4) and (barriers, pairs, 16)."""
        count = len(self.rates)
        width = self.generators.width
        singles = self.rates[:, : 3 * width].reshape(count, width, 3)
        doubles = self.rates[:, 3 * width :].reshape(count, len(self.pairs), 9)
        index = np.arange(16)
        clashes = CLASH[_FIRSTS][:, index & 3] ^ CLASH[_SECONDS][:, index >> 2]
        return np.exp(-2 * singles @ CLASH[1:]), np.exp(-2 * doubles @ clashes)


def _repeats(keys: NDArray[np.int64]) -> Indices:
    """The places of the keys that have come before."""
    order = np.argsort(keys, kind="stable")
    return order[1:][np.diff(keys[order]) == 0]
