"""Sharing terms and shots among measurement bases, by a rough model of the state.

The model is a product state with each qubit's Bloch vector. It only steers the shots and the
weights, which are fixed before any shot, so a poor model widens the error bar and biases nothing.
Splitting the coefficients so follows Yen, Ganeshram and Izmaylov, npj Quantum Information 9, 14.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import LinearOperator, cg

from quiesce._core import grouping as kernel
from quiesce._core.execution import group_qubit_wise
from quiesce.circuits.layered import Indices, Layered
from quiesce.circuits.structure import is_dynamic
from quiesce.noise.propagation import converged, ideal_blocks
from quiesce.planning.data import Floats
from quiesce.terms import Terms

FEWEST_BASES = 6  # with fewer, there is little to gain
MOST_SHARED = 2500  # terms; the work grows with their square
_LARGEST_GROUP = 1500
_MOST_OBSERVABLES = 64  # with more, the spreads leave out how terms vary together
_TOLERANCE, _WORK = 0.02, 1e8  # for the Bloch vectors
_PUREST = 0.9999
# Variance added to the product state's, for each term: to choose the weights, and the shots.
_RIDGE, _FLOOR = 0.03, 0.0005
_STEPS = 12
_RESIDUAL = 1e-3  # of the coefficients' norm; the variance is off by its square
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
        """⟨PQ⟩ − ⟨P⟩⟨Q⟩ for one shot of terms that commute, once the readout is divided out."""
        if len(terms) > _LARGEST_GROUP:
            return np.diag(1 - self.means(terms) ** 2)
        flat = kernel.product_covariance(terms, self.bloch, self.readout)
        return flat.reshape(len(terms), len(terms))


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
    order = largest_first(sizes)
    labels = group(terms[order])
    grouped, ends = order[np.argsort(labels, kind="stable")], np.cumsum(np.bincount(labels))
    return [grouped[start:end] for start, end in pairwise([0, *ends[:-1].tolist(), len(grouped)])]


def largest_first(sizes: Floats) -> Indices:
    """The order in which terms choose their bases."""
    return np.argsort(-sizes, kind="stable")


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
        order = largest_first(sizes)
        members = [np.append(g, kernel.guests(terms, g, order))[:_LARGEST_GROUP] for g in groups]
    covariances = [product_state.covariance(terms[each]) for each in members]
    own = [len(group) for group in groups]
    return shared(members, own, covariances, coefficients, product_state.means(terms))


def shared(
    members: Sequence[Indices],
    own: Sequence[int],
    covariances: Sequence[Floats],
    coefficients: csr_array,
    means: Floats,
) -> Sharing:
    """The best weights for given shots, and the best shots for given weights, in turn.

    Basis b measures the share w of each of its members' coefficients c, with the spread
    σ_b = √((cw)ᵀ K_b (cw)) for their covariance K_b. Shots in proportion to σ_b are best.
    """
    observables, count = coefficients.shape
    sizes = np.sqrt(coefficients.power(2).sum(axis=0))
    dense = coefficients.toarray() if observables <= _MOST_OBSERVABLES else None

    def spread(each: Indices, weights: Floats, covariance: Floats) -> float:
        if dense is None:
            return np.sqrt((sizes[each] * weights) ** 2 @ (covariance.diagonal() + _FLOOR))
        parts = dense[:, each] * weights
        return np.sqrt(np.vdot(parts @ covariance, parts) + _FLOOR * np.vdot(parts, parts))

    weights: list[Floats] = [
        (np.arange(len(each)) < n).astype(float) for each, n in zip(members, own, strict=True)
    ]
    spreads = np.array(list(map(spread, members, weights, covariances)))
    if sum(map(len, members)) > count:
        # One set of weights serves all observables, so only a single one can have errors cancel.
        if observables == 1 and sizes.all():
            weights_for = _least_variance(members, covariances, coefficients.toarray()[0])
        else:
            weights_for = _by_shots(members)
        for _ in range(_STEPS):
            weights = weights_for(np.maximum(spreads / spreads.mean(), _LEAST_SHARE))
            spreads = np.array(list(map(spread, members, weights, covariances)))
    return Sharing(members, own, weights, np.maximum(spreads, _LEAST_SHARE * spreads.mean()), means)


def _least_variance(
    members: Sequence[Indices], covariances: Sequence[Floats], coefficients: Floats
) -> Callable[[Floats], list[Floats]]:
    """The weights that minimise one observable's variance, as a function of the shots n_b.

    By Lagrange multipliers λ, basis b takes the part n_b K_b⁻¹ λ of the coefficients c, where
    (Σ_b n_b K_b⁻¹) λ = c. Conjugate gradients solve that, from the last λ. What they leave of c is
    shared by the shots, so each term's weights add up to 1 exactly.
    """
    count, lengths = len(coefficients), np.array([len(each) for each in members])
    flat, ends = np.concatenate(members), np.cumsum(np.append(0, lengths)).tolist()
    inverses = [np.linalg.inv(k + _RIDGE * np.eye(len(k))) for k in covariances]
    diagonal = np.concatenate([inverse.diagonal() for inverse in inverses])
    # A row for each member of each basis, and a column for each term.
    stacked = csr_array(
        (
            np.concatenate([inverse.ravel() for inverse in inverses]),
            np.concatenate([np.tile(each.astype(np.int32), len(each)) for each in members]),
            np.cumsum(np.append(0, lengths.repeat(lengths)), dtype=np.int32),
        ),
        shape=(len(flat), count),
    )
    multipliers = np.zeros(count)

    def weights_for(shots: Floats) -> list[Floats]:
        each = shots.repeat(lengths)

        def parts(vector: Floats) -> Floats:
            return each * (stacked @ vector)

        information = LinearOperator(
            (count, count), lambda vector: np.bincount(flat, parts(vector)), dtype=float
        )
        scales = diags_array(1 / np.bincount(flat, each * diagonal))
        multipliers[:] = cg(information, coefficients, multipliers, rtol=_RESIDUAL, M=scales)[0]
        weights = parts(multipliers) / coefficients[flat]
        missing = 1 - np.bincount(flat, weights)
        weights += each * (missing / np.bincount(flat, each))[flat]
        return [weights[start:end] for start, end in pairwise(ends)]

    return weights_for


def _by_shots(members: Sequence[Indices]) -> Callable[[Floats], list[Floats]]:
    """Weights that pool each term's shots from all its bases, as a function of the shots."""
    flat, lengths = np.concatenate(members), [len(each) for each in members]

    def weights_for(shots: Floats) -> list[Floats]:
        totals = np.bincount(flat, shots.repeat(lengths))
        return [n / totals[each] for each, n in zip(members, shots, strict=True)]

    return weights_for


def is_sure(means: Floats) -> NDArray[np.bool_]:
    """Whether each term is far from zero, so that more noise on it would bias the sum."""
    return abs(means) > 0.3
