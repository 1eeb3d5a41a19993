"""What a method is given to fit: each parameter set's means, or those of all the sets pooled.

Under `average=True` the means are pooled before the fit, which would be noisy and biased on one
set's few shots. A *pool* weights each stacked mean over the sets by one pattern. Nearly always one
pool serves all the terms. If two patterns need the same mean, as for ±Z and Z, there are several:
the plan is then fitted on each, as the branches of one node, and the values add up.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, eye_array, hstack

from quiesce.execution.measurements import MeasurementPlan
from quiesce.execution.sittings import measured_by_set
from quiesce.execution.statistics import Averaged, Measured
from quiesce.planning.data import Data, Floats
from quiesce.planning.plan import Plan
from quiesce.planning.pubs import Estimand
from quiesce.planning.samples import Sample
from quiesce.planning.sweep import spread_out
from quiesce.reduction.postselection import Postselection
from quiesce.reduction.tree import Branch, Reduction, chief_leaf, node_of, parts

_EVEN = -1  # the pattern of a mean that no observable weights, such as a probe's


@dataclass(frozen=True, eq=False)
class Fits:
    """A pub's measured means, with one entry for each row of `estimand.places`."""

    estimand: Estimand
    plan: Plan  # that the data are for
    measured: Sequence[Measured]
    pooled_coefficients: csr_array | None = None

    @classmethod
    def of(
        cls,
        estimand: Estimand,
        plan: Plan,
        measurements: MeasurementPlan,
        samples: Sequence[tuple[int, int, Sample]],
        sittings: Sequence[int] = (),
    ) -> Fits:
        if not plan.variants:
            return cls(estimand, plan, [])
        measure = partial(measured_by_set, measurements, samples, sittings, len(estimand.values))
        if estimand.average is None:
            return cls(estimand, plan, measure())
        patterns, pools = _pools(estimand, plan)
        choices = np.array([pool.choices for pool in pools])
        measured = measure(lambda sets: [Averaged(sets, patterns, choices)])
        coefficients = hstack([pool.coefficients for pool in pools], format="csr")
        return cls(estimand, _side_by_side(plan, pools), measured, coefficients)

    def data(self, index: int) -> Data:
        estimand = self.estimand
        if self.pooled_coefficients is None:
            coefficients, values = estimand.coefficients_for(index), estimand.values[index]
        else:
            coefficients, values = self.pooled_coefficients, spread_out(estimand.values, 1)[0]
        return self.measured[index].data(coefficients, values)

    def of_each_set(self, variants: int) -> list[Data]:
        """Data for all the observables and the plan's own `variants`. A pool counts as a set."""
        found = []
        for index in range(len(self.measured)):
            data = replace(self.data(index), coefficients=self.estimand.coefficients)
            if len(data.means) == variants:
                found.append(data)
            else:
                starts = range(0, len(data.means), variants)
                found += [data.of_variants(start, start + variants) for start in starts]
        return found


class _Pool(NamedTuple):
    coefficients: csr_array  # its part of the observables
    choices: NDArray[np.intp]  # the pattern of each stacked mean


def _pools(estimand: Estimand, plan: Plan) -> tuple[Floats, list[_Pool]]:
    """The patterns, the last of them even, and a few pools that keep observables whole."""
    assert estimand.average is not None
    patterns, pattern_of = estimand.average.patterns, estimand.average.pattern_of

    def pieces(pattern_of: csr_array) -> dict[int, csr_array]:
        return {
            number - 1: csr_array(estimand.coefficients.multiply(pattern_of == number))
            for number in np.unique(pattern_of.data[pattern_of.data > 0]).tolist()
        }

    def pools_for(pattern_of: csr_array) -> list[_Pool]:
        return _first_fit(
            _Pool(piece, np.where(_means_needed(plan, piece), number, _EVEN))
            for number, piece in pieces(pattern_of).items()
        )

    if _takes_a_ratio(plan):
        means = sum(len(variant.terms) for variant in plan.variants)
        return _pools_of_like_sets(patterns, list(pieces(pattern_of).values()), means)
    pools = pools_for(pattern_of)
    if len(pools) > 1:
        rows = np.arange(pattern_of.shape[0])[:, None]
        each = (csr_array(pattern_of.multiply(rows == row)) for row in rows.flat)
        pools = _first_fit(pool for own in each for pool in pools_for(own))
    return np.vstack([patterns, np.full(estimand.pooled, 1 / estimand.pooled)]), pools


def _first_fit(given: Iterable[_Pool]) -> list[_Pool]:
    """Join the pools that do not need one mean under two patterns."""
    pools: list[_Pool] = []
    for new in given:
        for index, old in enumerate(pools):
            both = (old.choices != _EVEN) & (new.choices != _EVEN)
            if np.array_equal(old.choices[both], new.choices[both]):
                choices = np.maximum(old.choices, new.choices)
                pools[index] = _Pool(old.coefficients + new.coefficients, choices)
                break
        else:
            pools.append(new)
    return pools


def _takes_a_ratio(plan: Plan) -> bool:
    """Postselection's denominators would cancel under weights of both signs."""
    node = node_of(plan)
    below = [branch.plan for branch in node.branches] if node else []
    return isinstance(node, Postselection) or any(map(_takes_a_ratio, below))


def _pools_of_like_sets(
    patterns: Floats, pieces: Sequence[csr_array], means: int
) -> tuple[Floats, list[_Pool]]:
    """One pool, with even weights, for all the sets that have the same observables."""
    kinds, kind_of, counts = np.unique(patterns, axis=1, return_inverse=True, return_counts=True)
    members = kind_of.ravel() == np.arange(len(counts))[:, None]
    pools = []
    for kind, weights in enumerate(kinds.T * counts[:, None]):
        coefficients = sum(weight * piece for weight, piece in zip(weights, pieces, strict=True))
        pools.append(_Pool(csr_array(coefficients), np.full(means, kind)))
        pools[-1].coefficients.eliminate_zeros()
    return members / counts[:, None], pools


def _means_needed(plan: Plan, coefficients: csr_array) -> NDArray[np.bool_]:
    """Which of the stacked means these observables are made of."""
    needed = []
    probes_too = getattr(chief_leaf(plan).design, "probes_observables", False)
    for part, weights in parts(plan, abs(coefficients)):
        used = abs(weights).sum(axis=0) > 0
        for variant in part.plan.variants:
            is_weighted = probes_too or not variant.probe
            needed.append(used if is_weighted else np.zeros(len(variant.terms), dtype=bool))
    return np.concatenate(needed)


def _side_by_side(plan: Plan, pools: Sequence[_Pool]) -> Plan:
    """The plan once for each pool, over the pools' terms and means end to end."""
    if len(pools) == 1:
        return plan
    terms, variants = pools[0].coefficients.shape[1], len(plan.variants)
    branches = [
        Branch(
            plan,
            reading=csr_array(eye_array(len(pools) * terms, terms, k=-index * terms)),
            span=(index * variants, (index + 1) * variants),
        )
        for index in range(len(pools))
    ]
    return replace(plan, variants=list(plan.variants) * len(pools), design=Reduction(branches))
