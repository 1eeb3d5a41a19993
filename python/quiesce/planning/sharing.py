"""Sharing terms and shots among measurement bases, by a rough model of the state.

The model is a product state with each qubit's Bloch vector. It only steers the shots and the
weights, which are fixed before any shot, so a poor model widens the error bar and biases nothing.
Splitting the coefficients so follows Yen, Ganeshram and Izmaylov, npj Quantum Information 9, 14.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse import csr_array

from quiesce._core.execution import group_qubit_wise
from quiesce.circuits.layered import Indices, Layered
from quiesce.circuits.structure import is_dynamic
from quiesce.noise.propagation import converged, ideal_blocks
from quiesce.planning.data import Floats
from quiesce.terms import PHASES, Terms, Z

FEWEST_BASES = 6  # with fewer, there is little to gain
MOST_SHARED = 2500  # terms; the work grows with their cube
_LARGEST_GROUP = 1500
_TOLERANCE, _WORK = 0.02, 1e8  # for the Bloch vectors
_PUREST = 0.9999
# Variance added to the product state's, for each term: to choose the weights, and the shots.
_RIDGE, _FLOOR = 0.03, 0.0005
_STEPS = 12
_LEAST_SHARE = 0.02  # of an even share


@dataclass(frozen=True, eq=False)
class ProductState:
    bloch: Floats  # (wires, 4): the value of I, X, Y and Z
    readout: Floats  # the factor by which reading shrinks each wire

    @classmethod
    def of(
        cls, circuit: Layered, bindings: Sequence[Mapping[str, float]], readout: Floats
    ) -> ProductState:
        """The mean over these parameter sets. What cannot be found quickly counts as mixed."""
        width = circuit.width
        bloch = np.zeros((width, 3))
        picked = [] if is_dynamic(circuit) else bindings
        terms = np.kron(np.eye(width, dtype=np.uint8), np.arange(1, 4, dtype=np.uint8)[:, None])
        for values in picked:
            bound = circuit.bound({p: values[p.name] for p in circuit.parameters})
            found, errors = converged(ideal_blocks(bound), terms, _TOLERANCE, _WORK)
            bloch += (found * (1 - np.minimum(errors, 1) * (errors > _TOLERANCE))).reshape(-1, 3)
        bloch /= max(len(picked), 1)
        bloch /= np.maximum(np.linalg.norm(bloch, axis=1, keepdims=True) / _PUREST, 1)
        return cls(np.column_stack([np.ones(width), bloch]), readout)

    def faded(self, decay: Floats | float) -> ProductState:
        """After so many e-folds of noise on each wire."""
        shrink = np.exp(-np.reshape(decay, (-1, 1)) * [0, 1, 1, 1])
        return ProductState(self.bloch * shrink, self.readout)

    def means(self, terms: Terms) -> Floats:
        return self.bloch[np.arange(len(self.bloch)), terms].prod(axis=-1)

    def covariance(self, terms: Terms) -> Floats:
        """Of one shot of terms that commute, once the readout is divided out."""
        if len(terms) > _LARGEST_GROUP:
            return np.diag(1 - self.means(terms) ** 2)
        moments, phases = np.ones((len(terms),) * 2), np.zeros((len(terms),) * 2, dtype=np.uint8)
        for wire in np.flatnonzero(terms.any(axis=0)):
            letters, index = terms[:, wire], np.arange(4)
            table = self.bloch[wire, index[:, None] ^ index]
            table[index[1:], index[1:]] = self.readout[wire] ** -2
            moments *= table[letters][:, letters]
            phases += PHASES[letters][:, letters]
        return moments * (1.0 - (phases & 2)) - np.outer(*[self.means(terms)] * 2)


@dataclass(frozen=True, eq=False)
class Sharing:
    """Each basis's terms. Every term is among the `own` first ones of exactly one."""

    members: Sequence[Indices]
    own: Sequence[int]
    weights: Sequence[Floats]  # each term's add up to 1
    spreads: Floats  # each basis's error from one shot, which is how the shots should be shared
    means: Floats  # of the terms, in the product state

    @property
    def is_own(self) -> NDArray[np.bool_]:
        """For all members, end to end."""
        return np.concatenate(
            [np.arange(len(m)) < n for m, n in zip(self.members, self.own, strict=True)]
        )

    def known(self, sizes: Floats | None) -> Floats:
        """For each term: its basis's spread over the norm of its own `sizes`, and its mean."""
        ratios = np.empty(len(self.means))
        for members, count, spread in zip(self.members, self.own, self.spreads, strict=True):
            own = members[:count]
            norm = 1.0 if sizes is None else np.linalg.norm(sizes[own])
            # Terms can cancel out of every observable. They then count as noisy as they can be.
            ratios[own] = spread / norm if norm else 1.0
        return np.array([ratios, self.means])


def sorted_insertion(
    terms: Terms, sizes: Floats, group: Callable[[Terms], NDArray] = group_qubit_wise
) -> list[Indices]:
    """Groups in which the largest terms choose first (Crawford et al., Quantum 5, 385)."""
    order = np.argsort(-sizes, kind="stable")
    labels = group(terms[order])
    return np.split(order[np.argsort(labels, kind="stable")], np.cumsum(np.bincount(labels))[:-1])


def guests(terms: Terms, group: Indices, sizes: Floats) -> Indices:
    """The other terms that a group's basis can measure, once its free wires have taken letters."""
    basis, left = terms[group].max(axis=0), np.argsort(-sizes, kind="stable")
    left = left[~np.isin(left, group)]
    while True:
        left = left[((terms[left] == basis) | (terms[left] == 0) | (basis == 0)).all(axis=1)]
        widening = left[((terms[left] > 0) & (basis == 0)).any(axis=1)]
        if not len(widening):
            return left
        # A term with X or Y has few bases to choose from, and one of Z alone has many.
        rare = (terms[widening] % Z > 0).any(axis=1)
        basis = np.maximum(basis, terms[widening[rare.argmax()]])


def qubit_wise(
    terms: Terms, coefficients: csr_array, product_state: ProductState
) -> Sharing | None:
    """None if there are too few bases to gain, or a basis is too large."""
    sizes = np.sqrt(coefficients.power(2).sum(axis=0))
    groups = sorted_insertion(terms, sizes)
    if len(groups) < FEWEST_BASES or max(map(len, groups)) > _LARGEST_GROUP:
        return None
    members = groups
    if len(terms) <= MOST_SHARED:
        members = [np.append(g, guests(terms, g, sizes))[:_LARGEST_GROUP] for g in groups]
    covariances = (product_state.covariance(terms[own]) for own in members)
    return shared(
        members, list(map(len, groups)), list(covariances), coefficients, product_state.means(terms)
    )


def shared(
    members: Sequence[Indices],
    own: Sequence[int],
    covariances: Sequence[Floats],
    coefficients: csr_array,
    means: Floats,
) -> Sharing:
    """The best weights for given shots, and the best shots for given weights, in turn."""
    count, flat = coefficients.shape[1], np.concatenate(members)
    columns = (
        [coefficients[:, each].toarray() for each in members]
        if coefficients.shape[0] <= 64
        else None
    )
    sizes = np.sqrt(coefficients.power(2).sum(axis=0))

    def spreads_for(weights: Sequence[Floats]) -> Floats:
        if columns is None:
            triples = zip(members, weights, covariances, strict=True)
            return np.sqrt([(sizes[m] * w) ** 2 @ (k.diagonal() + _FLOOR) for m, w, k in triples])
        parts = [c * w for c, w in zip(columns, weights, strict=True)]
        pairs = zip(parts, covariances, strict=True)
        return np.sqrt([np.sum(x @ k * x) + _FLOOR * np.sum(x**2) for x, k in pairs])

    weights: list[Floats] = [
        (np.arange(len(m)) < n).astype(float) for m, n in zip(members, own, strict=True)
    ]
    spreads = spreads_for(weights)
    # One set of weights serves all observables, so only a single one can have its errors cancel.
    alone = columns is not None and coefficients.shape[0] == 1 and bool(sizes.all())
    inverses = [
        np.linalg.inv(k + _RIDGE * np.eye(len(k)))
        for k in covariances
        if alone and len(flat) > count
    ]
    for _ in range(_STEPS * (len(flat) > count)):
        shots = np.maximum(spreads / spreads.mean(), _LEAST_SHARE)
        if alone:
            information, wanted = np.zeros((count, count)), coefficients.toarray()[0]
            for each, inverse, n in zip(members, inverses, shots, strict=True):
                information[np.ix_(each, each)] += n * inverse
            prices = cho_solve(cho_factor(information, check_finite=False), wanted)
            trials = zip(members, inverses, shots, strict=True)
            weights = [n * (inverse @ prices[m]) / wanted[m] for m, inverse, n in trials]
        else:
            totals = np.bincount(flat, shots.repeat(list(map(len, members))), count)
            weights = [n / totals[each] for each, n in zip(members, shots, strict=True)]
        spreads = spreads_for(weights)
    return Sharing(members, own, weights, np.maximum(spreads, _LEAST_SHARE * spreads.mean()), means)


def is_sure(means: Floats) -> NDArray[np.bool_]:
    """Whether each term is far from zero, so that more noise on it would bias the sum."""
    return abs(means) > 0.3
