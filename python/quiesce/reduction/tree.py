"""A plan as a tree of smaller plans, and the linear map by which their values climb it.

The design of an inner node is a `Reduction`, and the design of a leaf is a method's own. Every plan
holds all the variants below it, end to end, so the code that measures them sees no tree.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, diags_array, eye_array, hstack

from quiesce.planning.biases import summed
from quiesce.planning.data import Data, Estimate, Floats
from quiesce.planning.plan import Plan, StateForecast, Variant


@dataclass(frozen=True, eq=False)
class Branch:
    """The plan for one smaller problem, and how its terms stand to those of the node above."""

    plan: Plan
    # R, of shape (the node's terms, the branch's terms). None if they are the same terms.
    reading: csr_array | None = None
    gate_decay: Floats | None = None  # of its terms, if they are not the same
    state: StateForecast | None = None
    spared: bool = False  # no method could recover its terms, so their values stay raw
    span: tuple[int, int] = (0, 0)  # its first variant among the node's, and one past its last


Solver = Callable[[Branch, Data], Estimate]


@dataclass(frozen=True, eq=False)
class Reduction:
    """A node of the tree. Its terms have the values t = Σ_k R_k·t_k, over its branches k.

    Observables C·t go down to branch k as C·R_k, so that a method fits whole observables there.
    The branches' estimates come back up through `climb`. A subclass changes either step.
    """

    branches: Sequence[Branch]
    correlation: ClassVar[float] = 1.0  # between the branches' biases of one name
    repeats_circuits: ClassVar[bool] = False  # all its variants are its one leaf's, on any layout

    @property
    def keeps_terms(self) -> bool:
        """Whether every branch measures the node's own terms."""
        return all(branch.reading is None for branch in self.branches)

    def weights_of(self, branch: Branch, coefficients: csr_array) -> csr_array:
        """The weights with which the errors of a branch's terms enter the observables."""
        return coefficients if branch.reading is None else csr_array(coefficients @ branch.reading)

    def data_of(self, branch: Branch, data: Data) -> tuple[Data, NDArray[np.intp]]:
        """A branch's data, for the observables that have terms in it, and which those are."""
        own = data.of_variants(*branch.span)
        if branch.reading is None:
            return own, np.arange(data.coefficients.shape[0])
        coefficients = csr_array(data.coefficients @ branch.reading)
        coefficients.sort_indices()
        rows = np.flatnonzero(np.diff(coefficients.indptr))
        if not len(rows):  # a fit needs at least one observable
            rows = np.zeros(1, dtype=np.intp)
        return replace(own, coefficients=coefficients[rows]), rows

    def combine(self, data: Data, solve: Solver) -> Estimate:
        """The node's estimate, given a function that makes each branch's."""
        identity = csr_array(eye_array(data.coefficients.shape[0]))
        estimates, maps = [], []
        for branch in self.branches:
            own, rows = self.data_of(branch, data)
            estimates.append(solve(branch, own))
            maps.append(identity[:, rows])
        return self.climb(data, estimates, maps)

    def climb(
        self, data: Data, estimates: Sequence[Estimate], maps: Sequence[csr_array]
    ) -> Estimate:
        """The estimate of Σ_k M_k·v_k, from each branch's values v_k and its map M_k.

        The gradient by branch k's means is M_k·G_k, from which all covariance follows. Extra
        variances e_k are independent, and give Σ_k M_k²·e_k. Each entry b_k of a bias budget
        becomes |M_k|·|b_k|, and those of different branches add with the node's `correlation`.
        """
        count = maps[0].shape[0]
        values, extra_variance = np.zeros(count), np.zeros(count)
        # Variants before the first branch only served to plan it.
        blocks = [csr_array((count, data.offsets[self.branches[0].span[0]]))]
        budgets, borrowed = [], []
        for estimate, matrix in zip(estimates, maps, strict=True):
            ones, sizes = np.ones(matrix.shape[1]), abs(matrix)
            values += matrix @ estimate.values
            blocks.append(csr_array(matrix @ estimate.gradient))
            extra_variance += matrix.power(2) @ (ones * estimate.extra_variance)
            if estimate.borrowed is not None:
                borrowed.append(matrix @ estimate.borrowed)
            budgets.append({name: sizes @ abs(ones * b) for name, b in estimate.biases.items()})
        return Estimate(
            values=values,
            gradient=hstack(blocks, format="csr"),
            extra_variance=extra_variance,
            biases=summed(budgets, self.correlation),
            details=self.details(estimates),
            warnings=[warning for estimate in estimates for warning in estimate.warnings],
            borrowed=np.hstack(borrowed) if borrowed else None,
        )

    def raw(self, plan: Plan, data: Data) -> Estimate:
        """See the function `raw`. The `plan` is the node's own."""
        if self.keeps_terms:
            return data.weighted({plan.raw_variant: 1.0})
        return Reduction(self.branches).combine(data, lambda branch, own: raw(branch.plan, own))

    def details(self, estimates: Sequence[Estimate]) -> dict[str, object]:
        """What the result's `metadata["fit"]` shows of the branches' fits."""
        return dict(estimates[0].details)


def node_of(plan: Plan) -> Reduction | None:
    """None for a leaf."""
    return plan.design if isinstance(plan.design, Reduction) else None


def with_variants(plan: Plan, variants: Sequence[Variant]) -> Plan:
    """The plan with other variants in place of its own, all the way down."""
    node = node_of(plan)
    if node is None:
        return replace(plan, variants=variants)
    branches = [
        replace(branch, plan=with_variants(branch.plan, variants[slice(*branch.span)]))
        for branch in node.branches
    ]
    return replace(plan, variants=variants, design=replace(node, branches=branches))


def end_to_end(
    branches: Sequence[Branch], shares: Sequence[float]
) -> tuple[list[Branch], list[Variant]]:
    """The branches, and all their variants, weighted so that each branch has its share of shots."""
    placed: list[Branch] = []
    variants: list[Variant] = []
    for branch, share in zip(branches, shares, strict=True):
        scale = share / sum(abs(variant.weight) for variant in branch.plan.variants)
        own = [replace(variant, weight=variant.weight * scale) for variant in branch.plan.variants]
        span = (len(variants), len(variants) + len(own))
        placed.append(replace(branch, plan=with_variants(branch.plan, own), span=span))
        variants += own
    return placed, variants


def leaves(plan: Plan, first: int = 0) -> Iterator[tuple[int, Plan]]:
    """The methods' own plans with any copies, each after the place of its first variant."""
    node = node_of(plan)
    if node is None or node.repeats_circuits:
        yield first, plan
        return
    for branch in node.branches:
        yield from leaves(branch.plan, first + branch.span[0])


def chief_leaf(plan: Plan) -> Plan:
    """The method's plan on the branch with the most shots."""
    node = node_of(plan)
    return chief_leaf(node.branches[0].plan) if node else plan


def parts(plan: Plan, coefficients: csr_array) -> Iterator[tuple[Branch, csr_array]]:
    """The largest subtrees that each measure one set of terms, in the order of the variants.

    With each come the weights by which its terms' errors enter the observables `coefficients`.
    """

    def below(top: Branch, weights: csr_array) -> Iterator[tuple[Branch, csr_array]]:
        node = node_of(top.plan)
        if node is None or node.keeps_terms:
            yield top, weights
            return
        for branch in node.branches:
            yield from below(branch, node.weights_of(branch, weights))

    return below(Branch(plan), coefficients)


def importances(plan: Plan, importance: Floats) -> list[Floats | None]:
    """For each variant, how much each of its terms matters. None for a probe."""
    found: list[Floats | None] = []
    for part, weights in parts(plan, csr_array(diags_array(importance))):
        sizes = np.sqrt(weights.power(2).sum(axis=0))
        found += [None if variant.probe else sizes for variant in part.plan.variants]
    return found


def raw(plan: Plan, data: Data) -> Estimate:
    """The values on the least noisy variants, with nothing fitted, rescaled or selected."""
    node = node_of(plan)
    return node.raw(plan, data) if node else data.weighted({plan.raw_variant: 1.0})
