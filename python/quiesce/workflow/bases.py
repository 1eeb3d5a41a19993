"""Which bases measure each variant's terms, once the state is roughly known."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from quiesce.execution.measurements import group_terms
from quiesce.planning import sharing
from quiesce.planning.plan import Plan, Problem
from quiesce.planning.sharing import ProductState, Sharing
from quiesce.reduction.tree import Branch, parts
from quiesce.terms import Z


def sharings(plan: Plan, problem: Problem) -> list[Sharing | None]:
    """For each variant, how its terms are shared among bases. None leaves that to their sizes."""
    found: list[Sharing | None] = []
    for part, coefficients in parts(plan, problem.coefficients):
        variants = part.plan.variants
        terms = variants[part.plan.raw_variant].terms
        own = _for_part(part, coefficients, problem)
        for variant in variants:
            same_terms = not variant.probe and np.array_equal(variant.terms, terms)
            found.append(own if same_terms else None)
    return found


def _for_part(part: Branch, coefficients: csr_array, problem: Problem) -> Sharing | None:
    raw = part.plan.variants[part.plan.raw_variant]
    if problem.precision == 0 or raw.probe:
        return None
    sizes = np.sqrt(coefficients.power(2).sum(axis=0))
    groups = group_terms(raw.terms, sizes)
    if len(groups) >= sharing.FEWEST_BASES:
        return sharing.qubit_wise(raw.terms, coefficients, _noisy_state(part.plan, problem))
    if part.state is None:
        return None
    # Each term stays in one basis, and the bases divide the forecast error bar by their sizes.
    norms = np.array([np.linalg.norm(sizes[group]) for group in groups])
    spreads = norms * part.state.spread / (norms.sum() or 1)
    weights = [np.ones(len(group)) for group in groups]
    return Sharing(groups, list(map(len, groups)), weights, spreads, part.state.means)


def _noisy_state(plan: Plan, problem: Problem) -> ProductState:
    """The rough state at the plan's mean gain, since its amplified circuits take most shots."""
    raw = plan.variants[plan.raw_variant]
    wires = np.eye(len(raw.layout), dtype=np.uint8) * Z
    readout = np.ones(len(wires))
    if problem.readout:
        readout = problem.device.readout_factors(wires, raw.layout)
    own = [v for v in plan.variants if not v.probe]
    gain = np.average([v.gain for v in own], weights=[abs(v.weight) + 1e-12 for v in own])
    decay = gain * replace(raw, terms=wires).gate_decay(problem)
    return problem.sweep.product_state(raw.layered, readout).faded(decay)
