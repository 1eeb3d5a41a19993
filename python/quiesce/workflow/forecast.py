"""A first guess, before any shot, at how much a plan magnifies shot noise."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from quiesce.execution.agenda import Agenda
from quiesce.methods import Method, parts
from quiesce.planning.data import Data, Floats
from quiesce.planning.plan import Plan, Problem

TYPICAL_MEAN = 0.5  # of a term, without noise
_STEEPEST = 30  # e-folds; nothing is left to measure long before


def gate_decay(plan: Plan, problem: Problem, memo: dict[Any, Any]) -> Floats:
    """Each term's predicted −log(noisy value / ideal value), on the plan's raw variant."""
    if "gate decay" not in memo:
        known = plan.details.get("gate_decay")
        raw = plan.variants[plan.raw_variant]
        memo["gate decay"] = raw.gate_decay(problem) if known is None else known
    return memo["gate decay"]


def variance_per_shot(
    method: Method, plan: Plan, problem: Problem, agenda: Agenda, shares: Floats, decay: Floats
) -> float:
    """The worst observable's variance, times the total shots, if they are shared as `shares`.

    The method combines made-up means that decay as the calibration says. Terms count as
    independent and as noisy as they can be.
    """
    if plan.share < 1 or "overhead" in plan.details:  # a first round cannot be combined yet
        overhead = plan.details.get("overhead", 1.0)
        return overhead * float(abs(problem.coefficients).sum(axis=1).max()) ** 2
    share_of = np.empty(len(agenda.settings))
    for pack, members in enumerate(agenda.packs):
        share_of[list(members)] = max(shares[pack], 1e-9)
    variances = 1 / share_of[agenda.setting_of(agenda.signal)]
    spreads = agenda.known("spreads", np.nan)
    if problem.readout:
        factors = [problem.device.readout_factors(v.terms, v.layout) for v in plan.variants]
        variances /= np.maximum(np.concatenate(factors), 1e-30) ** 2
    variances = np.where(
        np.isnan(spreads), variances, spreads**2 / share_of[agenda.setting_of(agenda.signal)]
    )
    means = []
    for leaf, own in parts.leaves(plan, decay):
        raw = leaf.variants[leaf.raw_variant]
        for variant in leaf.variants:
            level = max(variant.gain, variant.noise / raw.noise if raw.noise > 0 else 1)
            rates = np.full(len(variant.terms), own.mean()) if variant.probe else own
            ideal = TYPICAL_MEAN if variant.ideal is None else variant.ideal
            means.append(ideal * np.exp(-np.minimum(rates * level, _STEEPEST)))
    # A fit trusts its data as far as their errors allow, so those must be of the right size.
    errors = np.split(np.sqrt(variances / problem.expected_shots), np.cumsum(agenda.sizes)[:-1])
    data = Data.independent(means, errors, problem.coefficients)
    gradient = csr_array(method._combine(plan, data).gradient)
    variance = gradient.power(2) @ variances
    if np.isnan(spreads).all() and any(v.gain > 1 or v.weight < 0 for v in plan.variants):
        # A fit may give up on a faint signal, which is cheap but recovers nothing.
        least = np.exp(2 * np.minimum(decay, _STEEPEST) * ~plan.details.get("spared", np.False_))
        variance = np.maximum(variance, problem.coefficients.power(2) @ least)
    return float(variance.max())
