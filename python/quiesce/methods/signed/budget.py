"""The shots that a plan can count on."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from quiesce.execution.measurements import group_terms
from quiesce.methods.signed.risk import Risk
from quiesce.methods.signed.sites import Indices
from quiesce.planning.plan import Problem

# Past this many shots nothing is left to buy, and exact values are planned as if they had them.
_PLENTY = 1e7
_TYPICAL_OVERHEAD = 2.0


@dataclass(frozen=True)
class Budget:
    effective: float  # as many shots of a single basis would give the same error bar
    per_basis: float

    @classmethod
    def of(cls, problem: Problem, risk: Risk, layouts: Indices) -> Budget:
        """A precision is turned into the shots that it will take on layouts like these."""
        groups = group_terms(problem.wire_terms, problem.importance)
        dilution = sum(np.sqrt(risk.shares[group].sum()) for group in groups) ** 2
        if problem.shots is not None:
            effective = problem.shots / dilution
        elif problem.precision:
            magnified = _TYPICAL_OVERHEAD * risk.noise(layouts).min() / problem.precision
            effective = problem.coefficients.power(2).sum(axis=1).max() * magnified**2
        else:
            effective = _PLENTY
        effective = float(np.clip(effective, 100, _PLENTY))
        return cls(effective, effective * dilution / len(groups))
