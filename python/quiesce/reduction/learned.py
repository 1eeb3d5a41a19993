"""A problem solved under a learned noise model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, diags_array

from quiesce.codec import saved_as
from quiesce.fitting.undoing import UNKNOWN_VALUE
from quiesce.learning.model import LearnedNoise
from quiesce.planning.biases import Bias, joined
from quiesce.planning.data import Data, Estimate, Floats
from quiesce.planning.plan import Plan, Variant
from quiesce.reduction.tree import Branch, Reduction, Solver, node_of

_DEEPEST = 50  # e-folds


@saved_as("learned model")
@dataclass(frozen=True, eq=False)
class LearnedModel(Reduction):
    """v = f(s·m): its one branch fits the means m, each multiplied by a known factor s.

    The factors undo the errors of preparation, and hold the γ of cancelled noise. The variants
    that learned the model, if any, come before the branch's.

    The model's own error joins the error bar. If its independent error j shifts the decay of term
    t by D_tj, and the term has the value x_t, then an observable with the coefficients c gains the
    variance Σ_j (Σ_t c_t·x_t·D_tj)².

    A term that is a sum of `many_modes` can be small because they cancel. Each mode meets another
    part of the error, so such a term also has a bias of up to √(1 − x_t²)·|D_t|.
    """

    model: LearnedNoise
    scales: Sequence[Floats]  # s, for each of the branch's variants
    decay: Floats  # of each term, by the model
    decay_errors: Floats  # D
    many_modes: bool = False

    def plan(self, inner: Plan, probes: Sequence[Variant] = ()) -> Plan:
        """The `inner` plan, after the `probes` that learned the model."""
        variants = [*probes, *inner.variants]
        branch = Branch(inner, span=(len(probes), len(variants)))
        return Plan(
            variants,
            design=replace(self, branches=[branch]),
            summary=inner.summary,
            warnings=inner.warnings,
            gate_decay=inner.gate_decay,
            overhead=inner.overhead,
        )

    def data_of(self, branch: Branch, data: Data) -> tuple[Data, NDArray[np.intp]]:
        own, rows = super().data_of(branch, data)
        return own.scaled(self.scales), rows

    def combine(self, data: Data, solve: Solver) -> Estimate:
        (branch,) = self.branches
        first = branch.span[0]
        estimate = super().combine(data, solve)
        scales = np.concatenate([np.ones(data.offsets[first]), *self.scales])

        raw_means = data.means[first + branch.plan.raw_variant]
        terms = np.clip(raw_means * np.exp(np.minimum(self.decay, _DEEPEST)), -1, 1)
        shifts = data.coefficients @ (terms[:, None] * self.decay_errors)
        hidden = (1 - terms**2) * (self.decay_errors**2).sum(axis=1) * self.many_modes
        bias = UNKNOWN_VALUE * np.sqrt(data.coefficients.power(2) @ hidden)
        return replace(
            estimate,
            biases=joined(estimate.biases, {Bias.AMPLIFICATION: bias}),
            gradient=csr_array(estimate.gradient @ diags_array(scales)),
            extra_variance=estimate.extra_variance + (shifts**2).sum(axis=1),
            details={**estimate.details, "model_error": np.linalg.norm(shifts, axis=1)},
        )


def model_of(plan: Plan) -> LearnedNoise | None:
    """The noise model of the plan's chief branch, if it has one."""
    node = node_of(plan)
    if node is None:
        return None
    return node.model if isinstance(node, LearnedModel) else model_of(node.branches[0].plan)
