"""How much a plan magnifies shot noise, by the calibration alone. `Forecast` builds on this."""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array, diags_array

from quiesce.execution.measurements import MeasurementPlan
from quiesce.fitting.undoing import DEEPEST
from quiesce.methods import Method
from quiesce.methods.combining import combine
from quiesce.planning.data import Data, Floats
from quiesce.planning.plan import Plan, Problem
from quiesce.reduction.postselection import Postselection
from quiesce.reduction.sums import spared_terms
from quiesce.reduction.tree import parts

TYPICAL_MEAN = 0.5  # of a term, without noise


def gate_decay(plan: Plan, problem: Problem) -> Floats:
    """Each term's predicted −log(noisy value / ideal value), on the plan's raw variant."""
    if plan.gate_decay is not None:
        return plan.gate_decay
    raw = plan.variants[plan.raw_variant]
    return problem.gate_decay if raw.probe else raw.gate_decay(problem)  # a probe has other terms


def variance_per_shot(
    method: Method,
    plan: Plan,
    problem: Problem,
    measurements: MeasurementPlan,
    shares: Floats,
    decay: Floats,
    *,
    at_best: bool = False,
) -> Floats:
    """Each observable's variance, times the total shots, if they are shared as `shares`.

    The method combines made-up means that decay as the calibration says, and the variance is
    Σ (∂value/∂mean)²·Var(mean). Terms count as independent and as noisy as they can be, unless
    the state is roughly known. `at_best`, each is ±1 without noise, and has only the variance
    1 − mean² that the noise gives it.
    """
    if plan.share < 1 or plan.overhead:  # a first round cannot be combined yet
        overhead, sizes = plan.overhead or 1.0, abs(problem.coefficients)
        squares = sizes.power(2).sum(axis=1) if at_best else sizes.sum(axis=1) ** 2
        return overhead * squares
    if isinstance(plan.design, Postselection):
        # At best it discards just the shots that noise has spoilt.
        if at_best:
            return np.zeros(problem.coefficients.shape[0])
        return _selected(method, plan.design, problem, measurements, shares)
    means = _made_up_means(plan, problem, decay, 1.0 if at_best else TYPICAL_MEAN)
    share_of = np.empty(len(measurements.settings))
    for pack, members in enumerate(measurements.packs):
        share_of[list(members)] = max(shares[pack], 1e-9)
    readout = np.ones(len(measurements.signal))
    if problem.readout:
        factors = [problem.device.readout_factors(v.terms, v.layout) for v in plan.variants]
        readout = np.maximum(np.concatenate(factors), 1e-30)
    spreads = measurements.known("spreads", np.nan)
    if at_best:
        one_shot = np.maximum(readout**-2 - np.concatenate(means) ** 2, 0)
    else:
        one_shot = np.where(np.isnan(spreads), readout**-2, spreads**2)
    variances = one_shot / share_of[measurements.setting_of(measurements.signal)]
    # A fit trusts its data as far as their errors allow, so those must be of the right size.
    errors = np.split(
        np.sqrt(variances / problem.expected_shots), np.cumsum(measurements.sizes)[:-1]
    )
    data = replace(Data.independent(means, errors, problem.coefficients), hold_back=False)
    gradient = csr_array(combine(method, plan, data).gradient)
    variance = gradient.power(2) @ variances
    if np.isnan(spreads).all() and any(v.gain > 1 or v.weight < 0 for v in plan.variants):
        # A fit may give up on a faint signal, which is cheap but recovers nothing.
        least = np.exp(2 * np.minimum(decay, DEEPEST) * ~spared_terms(plan))
        floor = problem.coefficients.power(2) @ (least - at_best)
        variance = np.maximum(variance, floor / plan.copies)
    return variance


def _made_up_means(plan: Plan, problem: Problem, decay: Floats, size: float) -> list[Floats]:
    """Each variant's means, if terms have this `size` without noise."""
    means = []
    for part, _ in parts(plan, problem.coefficients):
        leaf = part.plan
        own = decay if part.gate_decay is None else part.gate_decay
        raw = leaf.variants[leaf.raw_variant]
        for variant in leaf.variants:
            level = max(variant.gain, variant.noise / raw.noise if raw.noise > 0 else 1)
            rates = np.full(len(variant.terms), own.mean()) if variant.probe else own
            ideal = size if variant.ideal is None else variant.ideal
            means.append(ideal * np.exp(-np.minimum(rates * level, DEEPEST)))
    return means


def _selected(
    method: Method,
    node: Postselection,
    problem: Problem,
    measurements: MeasurementPlan,
    shares: Floats,
) -> Floats:
    """For the ratio ⟨ΠOΠ⟩ / ⟨Π⟩, whose made-up means would contradict the claim that Π = 1.

    To first order its error is that of ΠOΠ − ⟨O⟩·Π. Those strings are strongly correlated, so
    unless the state is roughly known, O stands in, less the terms that vanish between projectors.
    A method that does not mitigate also loses the shots that noise takes out of Π.
    """
    (inner,) = node.branches
    assert inner.gate_decay is not None
    if np.isnan(measurements.known("spreads", np.nan)).any():
        survives = abs(node.numerators).sum(axis=1) > 0
        coefficients = csr_array(problem.coefficients @ diags_array(1.0 * survives) @ inner.reading)
    else:
        coefficients = node.weights.copy()
    coefficients.eliminate_zeros()
    coefficients.sort_indices()
    if not coefficients.nnz:
        return np.zeros(problem.coefficients.shape[0])
    measured = replace(problem, coefficients=coefficients)
    variance = variance_per_shot(
        method, inner.plan, measured, measurements, shares, inner.gate_decay
    )
    if method._mitigates:
        return variance
    # In an even mixture within Π = Σ w_s·s, the string s has the mean w_s / w_I.
    identities, weights = node.projectors[:, [0]].toarray()[:, 0], node.projectors[:, 1:]
    kept = identities + weights.power(2) @ np.exp(-inner.gate_decay) / identities
    return variance / float(kept.min())
