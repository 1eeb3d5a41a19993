"""Ways to draw one group's sample. Each function returns a `Draw`."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, reduce

import numpy as np
from numpy.typing import NDArray

from quiesce.errors import LimitError
from quiesce.noise.channels import Floats
from quiesce.planning.samples import Moments, Shots
from quiesce.simulation.evolution import Draw, Request
from quiesce.terms import Terms, support

# A group on this many qubits is drawn from the table of all its outcomes.
MAX_TABULATED = 16
MAX_SHOT_BYTES = 2**30
# The terms of a larger group get no covariance estimated from shots.
MAX_CORRELATED = 500

# What an engine's name ends in when its shots are not the true ones.
GAUSSIAN = ", Gaussian shots"
INDEPENDENT = ", Gaussian shots without covariance"


def exact(values: Floats) -> Draw:
    return lambda shots, rng: Moments(values.copy())


def from_values(request: Request, values: Floats, engine: str) -> tuple[str, list[Draw]]:
    """The full name and the draws of an engine that knows the terms' values and no more."""
    parts = request.split(values)
    if request.exact:
        return engine, [exact(part) for part in parts]
    shared = any(len(part) > 1 for part in parts)
    return engine + (INDEPENDENT if shared else GAUSSIAN), [gaussian(part) for part in parts]


def basis_of(group: Terms) -> tuple[NDArray[np.intp], NDArray[np.int64]]:
    """The qubits that a group measures, and the letter on each."""
    letters = group.max(axis=0, initial=0)
    qubits = np.flatnonzero(letters)
    return qubits, letters[qubits].astype(np.int64)


def term_bits(shots: Shots, group: Terms) -> NDArray[np.float32]:
    """(outcomes, terms): 1 where a term of the group came out as −1, and otherwise 0."""
    members = (group[:, support(group)] > 0).astype(np.float32)
    bits = np.unpackbits(shots.outcomes, axis=1, count=members.shape[1], bitorder="little")
    return ((bits @ members.T).astype(np.int32) & 1).astype(np.float32)


@cache
def _hadamard(bits: int) -> Floats:
    if not bits:
        return np.ones((1, 1))
    return np.kron(_hadamard(bits - 1), [[0.5, 0.5], [0.5, -0.5]]).astype(float)


def tabulated(parities: Floats) -> Draw:
    """Shots, from the mean parity of each subset of the measured qubits, indexed by bit mask."""
    bits = len(parities).bit_length() - 1
    low = bits // 2
    chances = _hadamard(bits - low) @ parities.reshape(-1, 2**low) @ _hadamard(low)
    chances = np.maximum(chances.ravel(), 0)
    chances /= chances.sum()

    def draw(shots: int, rng: np.random.Generator) -> Shots:
        counts = rng.multinomial(shots, chances)
        seen = np.flatnonzero(counts)
        outcomes = seen.astype("<u4").view(np.uint8).reshape(-1, 4)[:, : (bits + 7) // 8]
        return Shots(np.ascontiguousarray(outcomes), counts[seen])

    return draw


def independent(means: Floats) -> Draw:
    """Shots on uncorrelated qubits, each with its own mean."""
    if len(means) <= 8:
        return tabulated(reduce(lambda low, mean: np.append(low, low * mean), means, np.ones(1)))

    def draw(shots: int, rng: np.random.Generator) -> Shots:
        check_shot_memory(shots, len(means))
        outcomes = np.tile(np.packbits(means < 0, bitorder="little"), (shots, 1))
        for bit, mean in enumerate(means):
            outcomes[_rare_rows(shots, (1 - abs(mean)) / 2, rng), bit // 8] ^= 1 << bit % 8
        return Shots(outcomes)

    return draw


def misread(outcomes: NDArray[np.uint8], readings: Floats, rng: np.random.Generator) -> None:
    """Add readout errors to perfect outcomes. Each bit has its row of a measurement matrix."""
    for bit, (offset, *letters) in enumerate(readings.tolist()):
        column = outcomes[:, bit // 8]
        mask = 1 << bit % 8
        # Both outcomes flip alike, and then the likelier mistake is topped up.
        even = (1 - sum(letters) / max(1 - abs(offset), 1e-15)) / 2
        column[_rare_rows(len(column), even, rng)] ^= mask
        if offset > 0:
            column[_rare_rows(len(column), offset, rng)] &= 255 ^ mask
        elif offset < 0:
            column[_rare_rows(len(column), -offset, rng)] |= mask


def _rare_rows(shots: int, chance: float, rng: np.random.Generator) -> NDArray[np.int64]:
    """The shots on which something with this chance happens."""
    count = rng.binomial(shots, min(max(chance, 0.0), 1.0))
    return rng.choice(shots, count, replace=False, shuffle=False)


def check_shot_memory(shots: int, bits: int) -> None:
    if shots * ((bits + 7) // 8) > MAX_SHOT_BYTES:
        raise LimitError(
            f"{shots:,} shots of {bits} qubits pass the simulator's limit of 1 GiB for one "
            "circuit. Use fewer shots, or precision=0 for exact values."
        )


def gaussian(means: Floats, covariance: Floats | None = None) -> Draw:
    """Normally distributed means. Without the `covariance` of one shot, terms are independent."""
    if covariance is None:
        variances = np.maximum(1 - means**2, 0)
        return _normal(means, variances, lambda normal: np.sqrt(variances) * normal)
    weights, axes = np.linalg.eigh(covariance)
    root = axes * np.sqrt(np.maximum(weights, 0)) @ axes.T
    return _normal(means, root @ root, lambda normal: root @ normal)


def _normal(means: Floats, covariance: Floats, colour: Callable[[Floats], Floats]) -> Draw:
    def draw(shots: int, rng: np.random.Generator) -> Moments:
        noise = colour(rng.standard_normal(len(means))) / np.sqrt(max(shots, 1))
        return Moments(means + noise, covariance, shots)

    return draw
