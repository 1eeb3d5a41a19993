"""Choosing layouts, and their shares of the shots, by the error that the fit would have.

The model is the fit's own (see `decay`), for each observable as if it were one term. Shots are
dealt out in equal portions, each to the layout that most sharpens the zero-noise values; then
each portion in turn is taken back and dealt again.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from quiesce.methods.ff.rates import Rates, misfit
from quiesce.planning.data import Floats
from quiesce.planning.plan import Problem

FEWEST_LEVELS = 3  # two fix the fit, and the third tests it
MOST_LAYOUTS = 64
_PORTIONS = 16
_SWEEPS = 3
_MOST_GOALS = 12  # more observables than this are averaged with their neighbours
_MOST_TERMS = 256  # those that the shot noise is worked out from
_TYPICAL_VALUE = 0.4  # of a term, which is not known before it is measured
_MOST_SHOTS = 1e7  # past this the choice no longer changes, and the algebra needs some noise


@dataclass(frozen=True, eq=False)
class _Goals:
    """The errors in the logarithm of each observable's value on each layout."""

    shared: Floats  # (goals, causes, layouts): the effect of each independent cause
    shot_variance: Floats  # (goals, layouts): with all shots on that layout
    misfit: Floats  # (goals, layouts): a variance that no other layout shares

    def precision_with(self, chosen: list[int], covariances: Floats, portions: int) -> Floats:
        """Each goal's precision at zero noise, were each layout to get one more portion.

        `covariances` holds every layout's with the `chosen` ones: (goals, layouts, chosen).
        """
        noise = self.shot_variance * portions
        known = covariances[:, chosen] + noise[:, chosen, None] * np.eye(len(chosen))
        inverse = np.linalg.inv(known)
        gains = covariances @ inverse
        surprise = self.own_variance - np.einsum("glc,glc->gl", gains, covariances)
        added = (1 - gains.sum(axis=2)) ** 2 / (np.maximum(surprise, 0) + noise)
        return inverse.sum(axis=(1, 2))[:, None] + added

    @cached_property
    def own_variance(self) -> Floats:
        return np.einsum("gcl,gcl->gl", self.shared, self.shared) + self.misfit

    def covariance_with(self, layout: int) -> Floats:
        """(goals, layouts): every layout's covariance with one."""
        causes = self.shared[:, self.shared[..., layout].any(axis=0)]
        covariance = np.einsum("gcl,gc->gl", causes, causes[..., layout])
        covariance[:, layout] += self.misfit[:, layout]
        return covariance


def choose(
    problem: Problem, exposures: Floats, rates: Rates, levels: NDArray[np.intp], most: int
) -> tuple[NDArray[np.intp], Floats]:
    """At most `most` rows of `rates`, on at least three of the noise `levels`, and their shares."""
    goals = _goals(problem, exposures, rates)
    portions = max(_PORTIONS, most)
    chosen: list[int] = []
    covariances = np.empty((*goals.shot_variance.shape, 0))
    for _ in range(_SWEEPS * portions):
        if len(chosen) == portions:
            chosen, covariances = chosen[1:], covariances[..., 1:]
        merit = np.log(goals.precision_with(chosen, covariances, portions)).sum(axis=0)
        if len(set(levels[chosen])) < FEWEST_LEVELS:
            merit[np.isin(levels, levels[chosen])] = -np.inf
        elif len(set(chosen)) == most:
            merit[~np.isin(np.arange(len(merit)), chosen)] = -np.inf
        chosen.append(int(merit.argmax()))
        covariances = np.dstack([covariances, goals.covariance_with(chosen[-1])])
    rows, counts = np.unique(chosen, return_counts=True)
    return rows, counts / portions


def _goals(problem: Problem, exposures: Floats, rates: Rates) -> _Goals:
    """The causes of error that the fit assumes, and the shot noise, on every layout."""
    terms = problem.wire_terms
    sizes, squares = term_shares(problem.coefficients)
    by_place = rates.by_place(sizes @ exposures)
    scores = by_place.sum(axis=2, keepdims=True)
    causes = [by_place * rates.place_stds, scores * rates.common_std, scores * rates.device_stds]
    causes.append(np.moveaxis(rates.idle_errors(sizes @ exposures), 0, 2))
    if not problem.readout:
        causes.append((sizes @ (terms != 0) @ rates.readout.T)[..., None])

    # Evenly spaced terms of each goal stand for the rest.
    bases = max(len(set(column) - {0}) for column in terms.T.tolist())
    shots = min(problem.expected_shots, _MOST_SHOTS) / bases
    variances = []
    for square in squares:
        used = np.flatnonzero(square)
        used = used[:: -(-len(used) // _MOST_TERMS)]
        decay = rates.gates @ exposures[used].T + rates.readout @ (terms[used] != 0).T
        gain = np.average(np.exp(2 * np.minimum(decay, 20)), axis=1, weights=square[used])
        variances.append(gain * square.sum() / shots / _TYPICAL_VALUE**2)
    shared = np.concatenate([cause.swapaxes(1, 2) for cause in causes], axis=1)
    return _Goals(np.ascontiguousarray(shared), np.array(variances), misfit(scores[..., 0]) ** 2)


def term_shares(coefficients: csr_array) -> tuple[Floats, Floats]:
    """Each term's share of each goal, and the mean of its squared share: both (goals, terms)."""
    sizes = abs(coefficients)
    totals = sizes.sum(axis=1)
    rows = np.flatnonzero(totals)
    groups = np.array_split(rows, min(len(rows), _MOST_GOALS))
    shares = [csr_array(sizes[group].multiply(1 / totals[group, None])) for group in groups]
    return (
        np.array([share.mean(axis=0) for share in shares]),
        np.array([share.power(2).mean(axis=0) for share in shares]),
    )
