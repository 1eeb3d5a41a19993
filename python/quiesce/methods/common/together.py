"""Fitting together the depths of one evolution, or the sites of one circuit.

`introduced` gives each plan the curves that the other depths measured, as a part of its design. So
a result that is saved, combined again or extended by itself still has them. `refitted` then puts
the fit of `fitting.joint` in place of the plan's own. Sites are a series of one depth.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from quiesce.fitting import joint
from quiesce.fitting.decay import CAUTION
from quiesce.fitting.fits import ROUNDING, Floats
from quiesce.fitting.joint import Curves
from quiesce.fitting.observables import SumFit
from quiesce.methods.common.series import Companions, Series
from quiesce.planning.data import Data
from quiesce.planning.plan import Plan

FEWEST_DEPTHS = 4  # with fewer, the data cannot show whether the decay is smooth
_FEWEST_SITES = 4
_FARTHEST = 0.5  # of its own error bar, that other sites may move a site's value
_MOST_COMPANIONS = 15  # of a longer series, evenly spread
_MOST_TERMS, _MOST_WEIGHTS = 1000, 200_000  # the second counts observables times terms
_MOST_IN_GRADIENT = 4096  # of those weights: for each, the variance takes a pass over the shots


@dataclass(frozen=True, eq=False)
class _Member:
    """One plan of a series, with the data of each parameter set."""

    plan: Plan
    data: Sequence[Data]

    @cached_property
    def places(self) -> dict[bytes, int]:
        return {term.tobytes(): place for place, term in enumerate(self.plan.design.terms)}

    @cached_property
    def _series(self) -> list[Series]:
        return [Series.uniform(self.plan.design, one) for one in self.data]

    @cached_property
    def curves(self) -> Curves:
        """(sets, terms, 1, points)."""
        return Curves.of(np.stack, [series.curves for series in self._series])

    @cached_property
    def inflations(self) -> Floats:
        return np.array([_inflation(series) for series in self._series])

    @cached_property
    def rank(self) -> tuple[float, bytes]:
        """An order by depth, which owes nothing to that of the pubs."""
        return float(self.curves.rates.mean()), self.curves.means.tobytes()

    def curves_for(self, other: _Member) -> Curves:
        """For the terms of another member. Those that this one lacks are not measured."""
        rows = np.array([self.places.get(term, -1) for term in other.places])
        return self.curves.changed(lambda array: array[:, rows]).only((rows >= 0)[:, None, None])


def introduced(plans: Sequence[Plan], data: Sequence[Sequence[Data]]) -> list[Plan]:
    """The plans, each with the curves of the others in its series that share terms with it."""
    members = list(map(_Member, plans, data))
    by_series = defaultdict(list)
    for member in filter(_can_join, members):
        by_series[member.plan.summary["series"]].append(member)
    found = {}
    for series in by_series.values():
        series.sort(key=lambda member: member.rank)
        for member in series:
            terms = member.places.keys()
            others = [m for m in series if m is not member and not terms.isdisjoint(m.places)]
            found[member] = _with_companions(member, others)
    return [found.get(member, member.plan) for member in members]


def _can_join(member: _Member) -> bool:
    design = member.plan.design
    if "series" not in member.plan.summary or not design.amplified or design.terms is None:
        return False
    has_shots = all(all(one.shots) for one in member.data)
    return has_shots and len(design.terms) <= _MOST_TERMS and member.curves.means.shape[-1] > 1


def _with_companions(member: _Member, others: Sequence[_Member]) -> Plan:
    """A plan that is extended with only a part of its series keeps the curves that it had."""
    plan, count = member.plan, min(len(others), _MOST_COMPANIONS)
    had = plan.design.companions
    if count < (len(had.overlaps) if had else FEWEST_DEPTHS) - 1:
        return plan
    others = [others[k] for k in np.linspace(0, len(others) - 1, count).round().astype(int)]
    qubits = [set(each.plan.variants[0].layout) for each in (member, *others)]
    companions = Companions(
        curves=Curves.side_by_side([other.curves_for(member) for other in others]),
        inflations=np.transpose([other.inflations for other in others]),
        overlaps=np.array(
            [[len(a & b) / np.sqrt(len(a) * len(b)) for a in qubits] for b in qubits]
        ),
        parameters=np.array([one.parameters for one in member.data]),
    )
    return replace(plan, design=replace(plan.design, companions=companions))


def _inflation(series: Series) -> float:
    """How many times the variance of the terms' sum exceeds that of independent terms."""
    weights = csr_array(np.copysign(1.0, series.means[:1]))
    first = series.weighted_gradient(np.eye(len(series), 1), weights)
    independent = np.sum(series.errors[0] ** 2)
    return max(series.data.variance(first)[0] / independent, 1.0) if independent else 1.0


def _has_sites(series: Series) -> bool:
    """Whether shots were taken of one product of Paulis in several places, each asked by itself.

    In a Clifford circuit each term is a single exponential, and is best fitted alone.
    """
    matrix, terms = series.coefficients, series.design.terms
    if terms is None or len(terms) > _MOST_TERMS:
        return False
    if not series.design.many_modes or not all(series.data.shots):
        return False
    is_single = np.diff(matrix.indptr) == 1
    singles = terms[np.unique(matrix.indices[matrix.indptr[:-1][is_single]])]
    counts = Counter(term[term > 0].tobytes() for term in singles)
    return max(counts.values(), default=0) >= _FEWEST_SITES


def refitted(series: Series, alone: SumFit, *, sites: bool) -> SumFit:
    """The mean of the fit with the other depths and the one made `alone`, by their precisions.

    A depth that resolves its own curve thus keeps most of its own fit, and all of it if it does not
    follow the others. The errors of the two fits are taken to be fully correlated. With no other
    depths, `sites` lets the observables of one circuit share their decay in the same way.
    """
    size = series.coefficients.shape[0] * series.coefficients.shape[1]
    if size > _MOST_WEIGHTS:
        return alone
    if companions := series.design.companions:
        own_set = np.argmax((companions.parameters == series.data.parameters).all(axis=1))
        others = companions.curves.changed(lambda array: array[own_set])
        curves, overlaps = Curves.side_by_side([series.curves, others]), companions.overlaps
        inflations, fewest = companions.inflations[own_set], FEWEST_DEPTHS
    elif sites and _has_sites(series) and not (alone.failed | alone.lost).any():
        curves, overlaps, inflations, fewest = series.curves, np.ones((1, 1)), np.empty(0), 1
    else:
        return alone
    found = joint.fit(curves, overlaps, bent=series.design.many_modes, fewest=fewest)
    if found is None:
        return alone

    weights, (rows, terms) = series.coefficients.toarray(), series.coefficients.tocoo().coords
    slopes, variances = found.sums(weights)
    by_shots = slopes * np.sqrt(found.curves.variances)  # (observables, terms, depths, points)
    shot_noise = np.sum(by_shots**2, axis=(1, 2, 3))
    spread = CAUTION * np.sqrt(np.maximum(variances - shot_noise, 0))
    odds = len(found.kept) / fewest  # the more depths taught its priors, the surer they are
    share, spread = _weighed(series, alone, found.values[terms], shot_noise, spread, odds)

    def mean(joined: Floats, own: Floats) -> Floats:
        return share[rows] * joined + (1 - share[rows]) * own

    # The gradient holds the pub's own means, or in a wide pub only each observable's own.
    in_gradient = (weights != 0) | (size <= _MOST_IN_GRADIENT)
    lacking = in_gradient & (weights == 0)
    own_slopes = slopes[:, :, 0, : len(series)]
    across = series.gradient((share[:, None, None] * own_slopes)[lacking].T, csr_array(lacking))
    by_shots[:, :, 0][in_gradient] = 0
    inflations = np.append(_inflation(series), inflations)[found.kept]
    borrowed = share[:, None] * (by_shots * np.sqrt(inflations)[:, None]).reshape(len(share), -1)
    values = mean(found.values[terms], alone.values)

    def predict(at: Floats) -> Floats:
        return alone.predict(at) + (values - alone.values) * np.maximum(1 - at / series.gains[0], 0)

    return replace(
        alone,
        values=values,
        slopes=mean(own_slopes[rows, terms].T, alone.slopes),
        predict=predict,
        failed=np.zeros(len(terms), dtype=bool),
        spread=spread,
        depths=len(found.kept),
        across=across,
        borrowed=np.transpose(np.linalg.qr(borrowed.T, mode="r")),
    )


def _weighed(
    series: Series, alone: SumFit, joined: Floats, shot_noise: Floats, spread: Floats, odds: float
) -> tuple[Floats, Floats]:
    """The share s of the joint fit in each observable, and the spread of the mean.

    The terms of a sum have already taught each other their rate, so their number divides the odds.
    Either fit may be the right one, so their gap g, beyond shot noise, adds the variance s(1−s)·g².
    """
    rows, terms = series.coefficients.tocoo().coords
    by_entry = ((alone.slopes * series.errors[:, terms]) ** 2).sum(axis=0)
    own_noise = np.bincount(rows, by_entry, len(spread))
    sizes = abs(series.coefficients)
    counts = np.maximum(sizes.sum(axis=1) ** 2 / (sizes.power(2).sum(axis=1) + 1e-300), 1)
    own = odds / counts * (own_noise + alone.spread**2)
    has_failed = np.bincount(rows, alone.failed, len(spread)) > 0
    share = np.where(has_failed, 1.0, own / (own + shot_noise + spread**2 + ROUNDING**2))
    squared_gaps = series.sum_entries(joined - alone.values) ** 2
    if series.design.companions is None:  # asking for more observables must move a value little
        gaps_in_bars = np.sqrt(squared_gaps / (own_noise + alone.spread**2 + ROUNDING**2))
        share = np.minimum(share, _FARTHEST / np.maximum(gaps_in_bars, ROUNDING))
    gaps = np.maximum(squared_gaps - own_noise, 0)
    correlated = (1 - share) * alone.spread + share * spread
    return share, np.sqrt(correlated**2 + share * (1 - share) * gaps)
