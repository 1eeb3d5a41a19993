"""The plan, the estimate and the curve of a method that puts signed weights on layouts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from quiesce.fitting.undoing import UNKNOWN_VALUE
from quiesce.methods.common.adaptive import judged
from quiesce.methods.common.series import Series
from quiesce.methods.common.shrinking import no_worse_than
from quiesce.methods.common.signed.bias import Residuals, WeightedDesign
from quiesce.methods.common.signed.risk import Risk
from quiesce.methods.common.signed.sites import Indices
from quiesce.methods.common.signed.weighting import MAX_DAMPING, Weighted, weigh
from quiesce.planning.biases import Bias, joined
from quiesce.planning.data import Curve, Data, Estimate, Floats
from quiesce.planning.plan import Plan, Problem


def weighted_plan(
    design: WeightedDesign,
    problem: Problem,
    risk: Risk,
    layouts: Indices,
    weights: Floats,
    *,
    labels: Sequence[str],
    summary: Mapping[str, Any],
    warnings: Sequence[str],
) -> Plan:
    """A plan that `combine` can take."""
    if not problem.readout and np.ptp(risk.readout_loss[layouts], axis=0).max() > 1e-3:
        warnings = [
            *warnings,
            "Readout mitigation is off, and readout errors differ between the layouts. The weights "
            "do not cancel them, and may magnify them. Pass readout=True.",
        ]
    variants = [
        problem.variant(layout=layout, weight=float(weight), noise=float(noise), label=label)
        for layout, weight, noise, label in zip(
            layouts, weights, design.rates.sum(axis=1), labels, strict=True
        )
    ]
    return Plan(variants, design, {"gamma": float(np.abs(weights).sum()), **summary}, warnings)


def _weights(plan: Plan) -> Floats:
    """They sum to one, though a run on several devices rescales them to share its shots."""
    weights = np.array([variant.weight for variant in plan.variants])
    return weights / weights.sum()


def _weighted(plan: Plan, data: Data) -> Weighted:
    damping = plan.design.rates @ plan.design.exposure.T
    return weigh(_weights(plan), damping, np.array(data.means), np.array(data.errors))


def _two_points(plan: Plan, data: Data, fit: Weighted) -> Series:
    """The weighted means of the layouts with positive weights, and of those with negative ones.

    The weights draw a line through these two. Each layout is first moved to its group's damping.
    """
    weights, damping = _weights(plan), plan.design.rates @ plan.design.exposure.T
    groups = np.array([np.abs(weights) * side for side in (weights > 0, weights < 0) if side.any()])
    groups /= groups.sum(axis=1, keepdims=True)
    decays = groups @ damping
    moves = np.clip(fit.scale * (damping - decays[:, None]), -MAX_DAMPING, MAX_DAMPING)
    shares = groups[:, :, None] * np.exp(moves)
    means = (shares * data.means).sum(axis=1)
    errors = np.linalg.norm(shares * data.errors, axis=1)
    return Series.of_decays(decays, means, errors, data.coefficients, plan.design.many_modes)


def combine(plan: Plan, data: Data, extrapolator: str) -> Estimate:
    """The weighted sum, with the evidence of what it leaves."""
    weights, fit = _weights(plan), _weighted(plan, data)
    slopes = dict(enumerate(weights[:, None] * fit.gains))
    exponential = data.sum_terms(fit.values, data.jacobian(slopes))
    details: dict[str, Any] = {"extrapolator": extrapolator, "noise_scale": fit.scale}
    warnings = []
    if extrapolator == "linear":
        estimate = data.weighted(dict(enumerate(weights)))
    else:
        estimate = exponential
        details["logarithmic_terms"] = int(fit.logarithmic.sum())
        details["flattened_terms"] = int((~fit.logarithmic).sum())
        if fit.capped.any():
            warnings.append(
                f"Noise leaves less than {np.exp(-MAX_DAMPING):.0%} of {fit.capped.sum()} terms on "
                "some layouts, so their decay is only partly undone. Use a shallower circuit."
            )
    left = Residuals(plan.design, weights, data, fit)
    drift, ratio = left.drift(data.variance(exponential.gradient))
    details["drift_ratio"] = ratio**0.5
    device = {Bias.CALIBRATION: np.sqrt(drift + left.uncancelled()), **left.against_forecast()}
    shape = judged(_two_points(plan, data, fit), estimate.values, data.variance(estimate.gradient))
    biases = joined(shape, device)
    estimate = replace(estimate, biases=biases, details=details, warnings=warnings)
    if extrapolator == "linear":
        return estimate
    # Under strong noise the weights can err by more than a value that noise has wholly lost.
    lost = UNKNOWN_VALUE * abs(data.coefficients).sum(axis=1)
    raw = data.weighted({plan.raw_variant: 1.0}, biases={Bias.GATE_NOISE: lost})
    return no_worse_than(raw, estimate, data)


def curve(plan: Plan, data: Data, observable: int, extrapolator: str, together: int = 1) -> Curve:
    """Means of `together` variants each against their noise, and the decay from zero noise."""
    row, fit = data.coefficients[[observable]], _weighted(plan, data)
    groups = np.arange(len(plan.variants)).reshape(-1, together).tolist()
    averages = [data.weighted(dict.fromkeys(group, 1 / len(group))) for group in groups]
    label, noise = "Total gate error of the ring", plan.design.rates.sum(axis=1)
    if together == 1:  # a single layout's total says little about one light cone
        sizes = np.abs(row.toarray()[0]) * (np.abs(fit.values) + 1e-9)
        label = "Gate error that reaches the observable"
        noise = plan.design.rates @ (sizes @ plan.design.exposure) / sizes.sum()
    x = noise.reshape(-1, together).mean(axis=1)
    line_x = np.linspace(0, x.max(), 50)
    reach = line_x[:, None] / (noise.mean() or 1)
    means = np.array(data.means)
    if extrapolator == "linear":
        values = _weights(plan) @ means
        line = values + reach * (means.mean(axis=0) - values)
    else:
        line = fit.values * np.exp(-reach * np.log(fit.gains).mean(axis=0))
    return Curve(
        x_label=label,
        x=x,
        y=np.array([average.values[observable] for average in averages]),
        errors=np.sqrt([data.variance(a.gradient[[observable]])[0] for a in averages]),
        line_x=line_x,
        line_y=(row @ line.T)[0],
    )
