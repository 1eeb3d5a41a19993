"""Deep, wide circuits that are nearly one-dimensional, as truncated matrix products.

Either the state is carried forward, or each term backward. The bond grows until two runs in a row
agree, and their difference is the error estimate.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from quiesce._core import liouville
from quiesce.errors import LimitError
from quiesce.noise.blocks import Blocks
from quiesce.noise.channels import Floats
from quiesce.simulation import sampling
from quiesce.simulation.evolution import USUAL_BOND, Evolution, Solution
from quiesce.simulation.matrix_product import MatrixProduct
from quiesce.terms import Terms

# The farthest apart that the two qubits of a gate may lie, once all are put in a line.
MAX_REACH = 12
# Distant qubits are swapped together. This many swaps at a bond of 32 take a few minutes.
MAX_SWAPS = 250_000
_SWAP_BOND = 32
_FIRST_BOND = 16
_NOTHING_DROPPED = 1e-10
# A state that has lost this share of its norm is not worth finishing while terms can go backward.
_HOPELESS = 0.02


def _truncations(max_bond: int, cutoff: float) -> Iterator[tuple[int, float]]:
    """Ever finer pairs of a bond and a cutoff: at least two, and none close to the next."""
    bond = min(_FIRST_BOND, max_bond // 2)
    while 4 * bond <= 3 * max_bond:
        yield bond, cutoff
        bond = 2 * bond if bond < 32 else 3 * bond // 2
        cutoff = max(cutoff / 8, 1e-14)
    yield max_bond, cutoff


def _error(change: Floats | float, dropped: Floats | float) -> Floats:
    """The estimated error: the `change` since the last run, or the weight `dropped` if larger.

    Two runs that have both lost much of their norm can agree, and both be wrong. A run that
    dropped next to nothing needs no second run.
    """
    estimate = np.minimum(np.maximum(change, dropped), 1.0)
    return np.where(dropped < _NOTHING_DROPPED, np.sqrt(dropped), estimate)


def swaps(parts: Iterable[Blocks]) -> int:
    """The swaps that a chain or a folded ring would not need."""
    return sum(2 * int(np.maximum(abs(np.diff(part.pairs)) - 2, 0).sum()) for part in parts)


def _largest_bond(evolution: Evolution, swap_count: int) -> int:
    """Less than `max_bond` where swaps would take hours. Raising `max_bond` raises it too."""
    asked = evolution.request.max_bond
    affordable = _SWAP_BOND * (MAX_SWAPS / max(swap_count, 1)) ** (1 / 3)
    return min(asked, max(int(affordable * max(asked / USUAL_BOND, 1)), _SWAP_BOND))


def _cause(evolution: Evolution, bond: int) -> str:
    limit = f"max_bond={evolution.request.max_bond}"
    if bond < evolution.request.max_bond:
        limit = f"a bond of {bond}, all that {limit} allows for a circuit so far from a chain"
    return f"was truncated at {limit}"


def can_go_forward(evolution: Evolution) -> bool:
    return evolution.blocks.reach <= MAX_REACH and swaps([evolution.blocks]) <= MAX_SWAPS


def solve_forward(evolution: Evolution) -> Solution | None:
    """Evolve the state once for all terms. None if that is hopeless."""
    request, blocks = evolution.request, evolution.blocks
    best = None
    earlier = np.full(len(request.terms), np.inf)
    largest = _largest_bond(evolution, swaps([blocks]))
    for bond, cutoff in _truncations(largest, 1e-12):
        evolved = liouville.evolve_chain(
            blocks.start, blocks.pairs, blocks.matrices, bond, cutoff, _HOPELESS
        )
        if evolved is None:
            if bond > _FIRST_BOND:
                break
            continue
        sites, dropped = evolved
        state = MatrixProduct.from_flat(sites, evolution.wires)
        values = state.values(request.terms)
        error = float(_error(abs(values - earlier).max(), dropped))
        best = state, error
        earlier = values
        if error <= request.tolerance:
            break
    if best is None:
        return None
    state, error = best
    return state.solve(request, "matrix-product state", error, _cause(evolution, largest))


def solve_backward(evolution: Evolution) -> Solution | None:
    """Evolve each term by itself, within its light cone. None if that takes too many swaps."""
    swap_count = swaps(blocks for blocks, _ in lines(evolution))
    if swap_count > MAX_SWAPS:
        return None
    largest = _largest_bond(evolution, swap_count)
    tolerance = evolution.request.tolerance
    parts = [_pull_back(blocks, terms, largest, tolerance) for blocks, terms in lines(evolution)]
    values, errors = np.concatenate(parts, axis=1)
    engine, draws = sampling.from_values(evolution.request, values, "matrix-product operator")
    return Solution(engine, draws, float(errors.max()), _cause(evolution, largest))


def lines(evolution: Evolution) -> Iterator[tuple[Blocks, Terms]]:
    """The terms in order, each with the blocks to carry it through."""
    if evolution.blocks.reach == 1:
        yield evolution.blocks, evolution.terms
        return
    for term in evolution.terms:  # one term's cone may be a chain where the whole is not
        cone, qubits = evolution.blocks.cone(np.flatnonzero(term) if term.any() else [0])
        yield cone, term[qubits][None]


def _pull_back(blocks: Blocks, terms: Terms, max_bond: int, tolerance: float) -> Floats:
    values, errors = np.full((2, len(terms)), np.inf)
    rows = np.arange(len(terms))
    for bond, cutoff in _truncations(max_bond, tolerance**2 / 4):
        new, dropped = liouville.pull_back_chain(
            blocks.start, blocks.pairs, blocks.matrices, terms[rows], bond, cutoff
        )
        errors[rows] = _error(abs(new - values[rows]), dropped)
        values[rows] = new
        rows = rows[errors[rows] > tolerance]
        if not len(rows):
            break
    return np.array([values, errors])


def solve(evolution: Evolution) -> Solution:
    """The direction that is likely to be cheaper, then the other if that did not converge."""
    cones = sum(mask.bit_count() for mask in evolution.cones)
    many = cones > 4 * evolution.blocks.width or evolution.terms.astype(bool).sum(axis=1).max() > 4
    directions = [solve_forward, solve_backward] if many else [solve_backward, solve_forward]
    if not can_go_forward(evolution):
        directions.remove(solve_forward)
    found = []
    for direction in directions:
        solution = direction(evolution)
        if solution is not None:
            found.append(solution)
            if solution.error <= evolution.request.tolerance:
                break
    if not found:
        raise LimitError(
            "The state is too entangled for the matrix-product engine, and carrying each term "
            f"backward would pass its limit of {MAX_SWAPS:,} swaps. Ask for fewer terms, or use "
            "a shallower circuit."
        )
    return min(found, key=lambda solution: solution.error)
