"""Which bases measure each variant's terms, once the state is roughly known."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from quiesce.execution.measurements import group_terms
from quiesce.planning import sharing
from quiesce.planning.plan import Plan, Problem
from quiesce.planning.sharing import Sharing
from quiesce.reduction.tree import Branch, parts
from quiesce.terms import Z


def sharings(plan: Plan, problem: Problem) -> list[Sharing | None]:
    """One for each variant."""
    found: list[Sharing | None] = []
    for part, coefficients in parts(plan, problem.coefficients):
        leaf, own = part.plan, _for_part(part, coefficients, problem)
        terms = leaf.variants[leaf.raw_variant].terms
        found += [
            own if not v.probe and np.array_equal(v.terms, terms) else None for v in leaf.variants
        ]
    return found


def _for_part(part: Branch, coefficients: csr_array, problem: Problem) -> Sharing | None:
    leaf = part.plan
    raw, sizes = leaf.variants[leaf.raw_variant], np.sqrt(coefficients.power(2).sum(axis=0))
    if problem.precision == 0 or raw.probe:
        return None
    if len(groups := group_terms(raw.terms, sizes)) < sharing.FEWEST_BASES:
        if part.state is None:
            return None
        norms = np.array([np.linalg.norm(sizes[group]) for group in groups])
        spreads = norms * part.state.spread / (norms.sum() or 1)
        weights = [np.ones(len(group)) for group in groups]
        return Sharing(groups, list(map(len, groups)), weights, spreads, part.state.means)
    wires = np.eye(len(raw.layout), dtype=np.uint8) * Z
    readout = (
        problem.device.readout_factors(wires, raw.layout)
        if problem.readout
        else np.ones(len(wires))
    )
    product_state = problem.sweep.product_state(raw.layered, readout)
    # The amplified circuits take most of the shots, and are noisier than the raw one.
    own = [v for v in leaf.variants if not v.probe]
    gain = np.average([v.gain for v in own], weights=[abs(v.weight) + 1e-12 for v in own])
    decay = gain * replace(raw, terms=wires).gate_decay(problem)
    return sharing.qubit_wise(raw.terms, coefficients, product_state.faded(decay))
