"""Any circuit without branches, at any width, by Pauli propagation."""

from quiesce.noise.propagation import converged
from quiesce.simulation import sampling
from quiesce.simulation.evolution import USUAL_BOND, Evolution, Solution

NAME = "pauli propagation"
CAUSE = "dropped the lightest Pauli strings"

_WORK = 1.2e10  # about as many nanoseconds of one core


def solve(evolution: Evolution) -> Solution:
    """The work that it may take grows with `max_bond` as that of a matrix product does."""
    request, blocks = evolution.request, evolution.blocks
    work = _WORK * (request.max_bond / USUAL_BOND) ** 3
    work += 1e3 * len(evolution.terms) * len(blocks.pairs)
    values, errors = converged(blocks, evolution.terms, request.tolerance, work)
    engine, draws = sampling.from_values(request, values, NAME)
    return Solution(engine, draws, float(errors.max()), CAUSE)
