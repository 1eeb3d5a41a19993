"""Conserved operators, and the projector onto their eigenvalues as a sum of Pauli terms.

Post-selection is the ratio ⟨ΠOΠ⟩ / ⟨Π⟩. Written in Pauli terms, both are ordinary observables,
which any method and readout mitigation can correct (Bonet-Monroig et al., Physical Review A 98,
062339). Terms of Z alone get the whole projector. The others get that of the parities which it
implies.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy.sparse import csr_array

from quiesce.circuits.operators import read_operator
from quiesce.errors import InputError, LimitError, check_number
from quiesce.planning.data import Floats
from quiesce.terms import (
    CLASH,
    PHASES,
    Terms,
    Z,
    describe,
    distinct,
    from_labels,
    support,
    to_labels,
)

# As plain values: each operator's labels and coefficients, and its eigenvalue.
Conserved: TypeAlias = tuple[tuple[tuple[str, ...], tuple[float, ...], float], ...]

WIDEST_PROJECTOR = 14  # qubits
MOST_PARITIES = 6
_CLOSE = 1e-6
_CONTRADICTION = (
    "The conserved operators contradict each other: no state has all their eigenvalues."
)


class Claim(NamedTuple):
    """A sum of terms, none of them the identity, has this value."""

    terms: Terms
    weights: Floats
    value: float


@dataclass(frozen=True, eq=False)
class Projector:
    """Π = Σ weight·term."""

    terms: Terms  # the identity first
    weights: Floats

    def around(self, terms: Terms) -> tuple[Terms, csr_array]:
        """Π·term·Π for each term: all their strings, and a (terms, strings) matrix.

        A term either commutes with every string of the projector, or vanishes between two.
        """
        products = terms[:, None] ^ self.terms
        phases = PHASES[terms[:, None], self.terms].sum(axis=2)
        kept = (phases % 2 == 0).all(axis=1, keepdims=True)
        strings, columns = distinct(products.reshape(-1, terms.shape[1]))
        entries = (self.weights * (1.0 - (phases & 2)) * kept).ravel()
        rows = np.arange(len(terms)).repeat(len(self.terms))
        return strings, csr_array((entries, (rows, columns)), shape=(len(terms), len(strings)))


def read_conserved(given: Any) -> Conserved:
    """The Estimator's argument, checked as far as it can be without a circuit."""
    pairs = [] if given is None else given
    if not isinstance(pairs, list | tuple) or not all(map(_is_pair, pairs)):
        raise InputError('conserved must be a list of (operator, eigenvalue), as in [("ZZZZ", 1)].')
    found = []
    for operator, value in pairs:
        terms, weights = read_operator(operator, "conserved operator")
        eigenvalue = check_number("An eigenvalue", value)
        found.append((tuple(to_labels(terms)), tuple(weights.tolist()), eigenvalue))
    widths = {len(labels[0]) for labels, _, _ in found if labels}
    if len(widths) > 1:
        raise InputError(f"The conserved operators have different widths: {sorted(widths)}.")
    width = max(widths, default=1)
    projectors(claims(tuple(found), width, range(width)))  # to refuse what no state can satisfy
    return tuple(found)


def _is_pair(item: Any) -> bool:
    return isinstance(item, list | tuple) and len(item) == 2


def claims(conserved: Conserved, width: int, active: Sequence[int]) -> list[Claim]:
    """What is left to claim of the active qubits, since the others stay in |0⟩."""
    found, idle = [], ~np.isin(np.arange(width), active)
    for labels, coefficients, value in conserved:
        terms = from_labels(labels) if labels else np.zeros((0, width), dtype=np.uint8)
        if terms.shape[1] != width:
            raise InputError(
                f"A conserved operator is on {terms.shape[1]} qubits, but the circuit has {width}. "
                "For a transpiled circuit, use operator.apply_layout(circuit.layout)."
            )
        if (terms[:, idle] % Z).any():
            raise InputError(
                "A conserved operator has X or Y on a qubit that stays in |0>. Remove it."
            )
        terms, columns = distinct(terms * ~idle)
        weights, acts = np.bincount(columns, coefficients, len(terms)), terms.any(axis=1)
        value -= weights[~acts].sum()
        acts &= abs(weights) > 0
        if acts.any():
            found.append(Claim(terms[acts], weights[acts].astype(float), value))
        elif abs(value) > _CLOSE:
            raise InputError(
                "A conserved operator is a constant here, and its eigenvalue is another."
            )
    return found


def projectors(claimed: Sequence[Claim]) -> tuple[Projector | None, Projector | None]:
    """The projector for terms of Z alone, if it says more, and that of the parities."""
    if not claimed:
        return None, None
    for claim in claimed:
        _check(claim)
    parities = list(filter(None, map(_parity, [*claimed, *_combined(claimed)])))
    diagonal = [claim for claim in claimed if not (claim.terms % Z).any()]
    whole = None
    if diagonal:
        qubits = support(np.concatenate([claim.terms for claim in diagonal]))
        if len(qubits) <= WIDEST_PROJECTOR:
            whole = _enumerated(diagonal, qubits)
    group = _group(parities, claimed[0].terms.shape[1]) if parities else None
    if whole is None and group is None:
        raise InputError(
            f"On over {WIDEST_PROJECTOR} qubits, a conserved sum must have terms on one qubit "
            "each, all of one size, as a particle number has. Give its parity in its place."
        )
    if whole and group and len(whole.terms) <= len(group.terms):
        return None, group
    return whole, group


def _check(claim: Claim) -> None:
    """Refuse a claim that needs several bases, or whose value is no eigenvalue."""
    terms = claim.terms
    if ((terms > 0) & (terms != terms.max(axis=0))).any():
        raise InputError(
            "A conserved operator's terms must share one measurement basis, and those of S² do "
            "not. Give S_z, the particle number or a parity."
        )
    possible = abs(claim.value) <= abs(claim.weights).sum() + _CLOSE
    qubits, flips = support(terms), _flips(claim)
    if len(qubits) <= WIDEST_PROJECTOR:
        possible = _matches(claim, qubits).any()
    elif flips is not None:
        possible &= abs(flips - round(flips)) < _CLOSE
    if not possible:
        raise InputError(
            f"The conserved operator with the term {describe(terms[0])} cannot have the eigenvalue "
            "given for it. Check that value, and the operator's constant."
        )


def _flips(claim: Claim) -> float | None:
    """How many terms are against their weights, if all are of one size and share no qubit."""
    sizes = abs(claim.weights)
    if np.ptp(sizes) > _CLOSE * sizes[0] or (claim.terms > 0).sum(axis=0).max() > 1:
        return None
    return (len(sizes) - claim.value / sizes[0]) / 2


def _parity(claim: Claim) -> tuple[Terms, float] | None:
    """The product of the claim's terms and its value, ±1, if the claim fixes that."""
    flips = _flips(claim)
    if flips is None:
        return None
    if abs(flips - round(flips)) > _CLOSE:
        raise InputError(_CONTRADICTION)
    return claim.terms.max(axis=0), (-1) ** round(flips) * np.sign(claim.weights).prod()


def _combined(claimed: Sequence[Claim]) -> list[Claim]:
    """Sums of two: the number and S_z together fix the number of each spin."""
    found = []
    for first, second in combinations([c for c in claimed if len(c.terms) > 1], 2):
        terms, columns = distinct(np.concatenate([first.terms, second.terms]))
        ratio = abs(first.weights[0] / second.weights[0])
        weights = np.bincount(columns, np.append(first.weights, ratio * second.weights))
        value, kept = first.value + ratio * second.value, abs(weights) > _CLOSE
        if kept.any():
            found.append(Claim(terms[kept], weights[kept].astype(float), value))
    return found


def _group(parities: Sequence[tuple[Terms, float]], width: int) -> Projector:
    """The product of (1 + sign·term) / 2 over the parities: the mean of the group they generate."""
    terms, signs = np.zeros((1, width), dtype=np.uint8), np.ones(1)
    for term, sign in parities:
        known = (terms == term).all(axis=1)
        if (CLASH[terms, term].sum(axis=1) % 2).any() or (signs[known] != sign).any():
            raise InputError(_CONTRADICTION)
        if not known.any():
            phases = PHASES[terms, term].sum(axis=1)
            terms = np.vstack([terms, terms ^ term])
            signs = np.append(signs, signs * sign * (1.0 - (phases & 2)))
        if len(terms) > 2**MOST_PARITIES:
            raise LimitError(
                f"Over {MOST_PARITIES} parities are conserved, and each doubles the terms. Give "
                f"fewer."
            )
    return Projector(terms, signs / len(signs))


def _walsh(values: Floats) -> Floats:
    """The Walsh-Hadamard transform: Σ_x (−1)^(x·y)·values[x], for each bit string y."""
    for bit in range(len(values).bit_length() - 1):
        low, high = values.reshape(-1, 2, 2**bit).transpose(1, 0, 2)
        values = np.stack([low + high, low - high], axis=1).ravel()
    return values


def _matches(claim: Claim, qubits: np.ndarray) -> np.ndarray:
    """Whether each outcome on `qubits` has the claimed value."""
    masks = (claim.terms[:, qubits] > 0) @ (1 << np.arange(len(qubits)))
    values = _walsh(np.bincount(masks, claim.weights, 2 ** len(qubits)).astype(float))
    return abs(values - claim.value) < _CLOSE * abs(claim.weights).max()


def _enumerated(diagonal: Sequence[Claim], qubits: np.ndarray) -> Projector:
    """The projector on the outcomes that meet every claim, as a sum of strings of Z."""
    allowed = np.all([_matches(claim, qubits) for claim in diagonal], axis=0)
    if not allowed.any():
        raise InputError(_CONTRADICTION)
    weights = _walsh(allowed / len(allowed))
    masks = np.flatnonzero(abs(weights) > 1e-12)
    terms = np.zeros((len(masks), diagonal[0].terms.shape[1]), dtype=np.uint8)
    terms[:, qubits] = Z * (masks[:, None] >> np.arange(len(qubits)) & 1)
    return Projector(terms, weights[masks])
