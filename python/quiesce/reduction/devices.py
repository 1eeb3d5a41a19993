"""A problem solved whole on each of several devices."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array, diags_array

from quiesce.codec import saved_as
from quiesce.errors import NotApplicableError
from quiesce.planning.biases import Bias, excess
from quiesce.planning.data import Data, Estimate
from quiesce.planning.plan import Plan
from quiesce.reduction.tree import Branch, Reduction, Solver, end_to_end, with_variants

_SIGNIFICANT = 2.0  # standard errors
_ROUNDING = 1e-12


@saved_as("device mean")
@dataclass(frozen=True, eq=False)
class DeviceMean(Reduction):
    """v = Σ_k w_k·v_k, over the devices k, with w_k ∝ 1 / (σ_k² + b_k²) for each observable.

    Here σ_k is a device's error bar and b_k its bias. A poor device then costs its shots, but
    cannot spoil the others' answer. By chance alone, v_k − v has the variance
    c_k = σ_k²·(1 − 2·w_k) + Σ_j w_j²·σ_j². The devices' disagreement beyond two such standard
    errors, √Σ_k w_k·((v_k − v)² − 4·c_k), is a floor under the bias.
    """

    @classmethod
    def plan(cls, plans: Sequence[Plan], offsets: Sequence[int]) -> Plan:
        """One plan, with equal shots for each device. `offsets` number their first qubits."""
        if any(plan.share < 1 for plan in plans):
            raise NotApplicableError(
                "A method that plans several rounds cannot be repeated on each device. "
                "Use one device, or turn off the option that measures again."
            )
        branches = []
        for plan, offset in zip(plans, offsets, strict=True):
            moved = [replace(v, layout=tuple(q + offset for q in v.layout)) for v in plan.variants]
            branches.append(Branch(with_variants(plan, moved)))
        placed, variants = end_to_end(branches, [1.0] * len(branches))
        return Plan(
            variants,
            design=cls(placed),
            summary={
                "plans": [plan.summary for plan in plans],
                "copies": max(plan.copies for plan in plans),
            },
            warnings=[warning for plan in plans for warning in plan.warnings],
        )

    def combine(self, data: Data, solve: Solver) -> Estimate:
        estimates, variances_of_each = [], []
        for branch in self.branches:
            own, _ = self.data_of(branch, data)
            estimate = solve(branch, own)
            estimates.append(estimate)
            variances_of_each.append(own.variance(estimate.gradient) + estimate.extra_variance)
        values = np.array([estimate.values for estimate in estimates])
        variances = np.array(variances_of_each)
        biases = np.array([np.broadcast_to(e.bias, values.shape[1]) for e in estimates])

        weights = 1 / (variances + np.nan_to_num(biases) ** 2 + _ROUNDING**2)
        weights /= weights.sum(axis=0)
        mean = self.climb(data, estimates, [csr_array(diags_array(own)) for own in weights])

        by_chance = variances * (1 - 2 * weights) + (weights**2 * variances).sum(axis=0)
        beyond_chance = (values - mean.values) ** 2 - _SIGNIFICANT**2 * by_chance
        disagreement = np.sqrt(np.maximum((weights * beyond_chance).sum(axis=0), 0))
        return replace(
            mean,
            biases={**mean.biases, Bias.DEVICES: excess(disagreement, mean.biases)},
            details={
                "devices": [estimate.details for estimate in estimates],
                "values": values,
                "weights": weights,
            },
        )
