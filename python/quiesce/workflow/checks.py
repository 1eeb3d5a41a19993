"""Problems posed on a Clifford stand-in, whose true values are known at any width."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array, diags_array

from quiesce.circuits.clifford import StandIn, stand_ins
from quiesce.circuits.layered import Layered
from quiesce.circuits.placement import place
from quiesce.circuits.structure import is_dynamic
from quiesce.errors import NotApplicableError
from quiesce.planning.data import Floats
from quiesce.planning.plan import Problem
from quiesce.planning.pubs import Estimand, Pub
from quiesce.planning.sweep import Sweep
from quiesce.terms import Terms

SHARE = 0.2  # of a budget of shots


def stand_in_for(
    problem: Problem, shots: int | None, estimand: Estimand | None = None
) -> tuple[Problem, Estimand]:
    """A problem with the same gates, in which each observable's true value is zero.

    Each is a weighted mean of terms that are +1 on the stand-in, less one, so what is measured
    is a relative error. An observable whose terms all vanish there has no terms and no constant.
    A resumed run gives the `estimand` that it began with.
    """
    translation = problem.translation
    if is_dynamic(translation.layered):
        raise NotApplicableError(
            "check=True needs a Clifford stand-in, and a circuit that measures, resets or branches "
            "along the way has none. Run it with check=False."
        )
    stand_in = _stand_in(problem, translation.layered)
    known = np.flatnonzero(stand_in.values)
    sizes = abs(problem.coefficients[:, known])
    terms = problem.wire_terms[known]
    estimand = estimand or estimand_for(problem, known, terms, stand_in.values[known] * 1.0)
    wires = tuple(range(translation.layered.width))
    own = replace(translation, layered=stand_in.layered, start=wires, end=wires)
    return replace(
        problem,
        circuit=stand_in.circuit,
        terms=estimand.terms,
        coefficients=estimand.coefficients,
        constants=None,
        shots=shots,
        precision=problem.precision and problem.precision * _per_unit(sizes),
        sweep=Sweep(),
        translator=lambda circuit, device: own,
    ), estimand


def estimand_for(problem: Problem, known: ArrayLike, terms: Terms, signs: Floats) -> Estimand:
    """`terms` are the problem's `known` ones, on wires, and have these values on the stand-in."""
    sizes = abs(problem.coefficients[:, known])
    scales = _scales(sizes)
    coefficients = csr_array(diags_array(scales) @ sizes @ diags_array(signs))
    constants = -(scales > 0).astype(float)
    return Estimand(terms, coefficients, constants, (), np.empty((1, 0)), (len(scales),), ())


def _scales(sizes: csr_array) -> Floats:
    totals = sizes.sum(axis=1)
    return np.divide(1, totals, np.zeros(len(totals)), where=totals > 0)


def _per_unit(sizes: csr_array) -> float:
    """From the observables' units to a relative error's, so that both cost about as many shots."""
    norms = np.sqrt(sizes.power(2).sum(axis=1))
    return float((norms * _scales(sizes)).max() / norms.max()) if norms.any() else 1.0


def rehearsable(problem: Problem, estimand: Estimand) -> Pub:
    """A stand-in for the least special parameter set, with all the terms and their sizes.

    The signs are set so that the terms' errors add up, as they do in a low energy.
    """
    translation = problem.translation
    stand_in = _stand_in(problem, problem.sweep.typical(translation.layered))
    circuit, terms = stand_in.circuit, problem.wire_terms
    if translation.pinned:
        circuit = place(circuit, translation.layout, problem.device)
        terms = np.zeros((len(terms), circuit.num_qubits), dtype=terms.dtype)
        terms[:, list(translation.layout)] = problem.wire_terms
    signs = diags_array(np.where(stand_in.values < 0, -1.0, 1.0))
    coefficients = csr_array(abs(problem.coefficients) @ signs)
    own = replace(
        estimand, terms=terms, coefficients=coefficients, names=(), values=np.empty((1, 0))
    )
    return Pub(circuit, own, None)


def _stand_in(problem: Problem, circuit: Layered) -> StandIn:
    """The one in which the most important terms are definite."""
    order = np.argsort(-problem.importance, kind="stable")
    first = next(stand_ins(circuit, problem.wire_terms[order], problem.device, seed=problem.seed))
    return replace(first, values=first.values[np.argsort(order)])
