"""A problem whose terms are sums of other terms, on other circuits."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from quiesce.codec import saved_as
from quiesce.planning.data import Estimate
from quiesce.planning.plan import Plan
from quiesce.reduction.tree import Branch, Reduction, end_to_end, node_of


@saved_as("sum")
@dataclass(frozen=True, eq=False)
class Sum(Reduction):
    """t = Σ_k R_k·t_k, where each branch k measures other terms t_k after another circuit.

    Absorbing the last gates V gives one branch, whose R expands each V†·P·V in Paulis. Splitting
    by light cone, and sparing the hopeless terms, give R_k that pick the terms of each branch.
    Commuting groups give R_k that hold each term's share in a group, with the sign that the
    group's Clifford gates give it. The branch with the most shots comes first.
    """

    correlation = 0.3  # the branches' biases share their causes, but not their signs

    @classmethod
    def plan(cls, branches: Sequence[Branch], shares: Sequence[float]) -> Plan:
        """One plan, in which each branch gets its share of the shots.

        A term's decay is the mean of those of its parts, weighted by |R|.
        """
        order = np.argsort(np.negative(shares), kind="stable")
        placed, variants = end_to_end([branches[k] for k in order], [shares[k] for k in order])
        sizes, decays = 0.0, 0.0
        for branch in branches:
            assert branch.reading is not None
            sizes += abs(branch.reading).sum(axis=1)
            decays += abs(branch.reading) @ branch.gate_decay
        warnings = [warning for branch in branches for warning in branch.plan.warnings]
        return Plan(
            variants,
            design=cls(placed),
            summary={**placed[0].plan.summary, "parts": len(placed)},
            warnings=list(dict.fromkeys(warnings)),
            gate_decay=decays / np.maximum(sizes, 1e-300),
        )

    def details(self, estimates: Sequence[Estimate]) -> dict[str, object]:
        each = [dict(estimate.details) for estimate in estimates]
        return {**each[0], "parts": each}


def spared_terms(plan: Plan) -> NDArray[np.bool_] | np.bool_:
    """Whether each of the plan's terms is left raw."""
    node = node_of(plan)
    for branch in node.branches if node else ():
        if branch.spared and branch.reading is not None:
            return abs(branch.reading).sum(axis=1) > 0
    return np.False_
