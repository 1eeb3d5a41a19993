"""A method run whole on each of several devices, and a weighted mean of its estimates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import diags_array, hstack

from quiesce.errors import NotApplicableError
from quiesce.methods import Method
from quiesce.planning.biases import Bias, excess, summed
from quiesce.planning.data import Data, Estimate
from quiesce.planning.plan import Plan, Problem, Variant

KIND = "parallel"
_SIGNIFICANT = 2.0  # standard errors
_ROUNDING = 1e-12


def join(plans: Sequence[Plan], offsets: Sequence[int]) -> Plan:
    """One plan from each device's, with an equal share of the shots for each."""
    if any(plan.share < 1 for plan in plans):
        raise NotApplicableError(
            "A method that plans several rounds cannot be repeated on each device. "
            "Use one device, or turn off the option that measures again."
        )
    variants: list[Variant] = []
    parts = []
    for plan, offset in zip(plans, offsets, strict=True):
        total = sum(abs(variant.weight) for variant in plan.variants)
        span = [len(variants), len(variants) + len(plan.variants)]
        parts.append({"kind": plan.kind, "details": plan.details, "span": span})
        variants += [
            replace(v, layout=tuple(q + offset for q in v.layout), weight=v.weight / total)
            for v in plan.variants
        ]
    return Plan(
        KIND,
        variants,
        details={"parts": parts},
        summary={"plans": [plan.summary for plan in plans]},
        warnings=[warning for plan in plans for warning in plan.warnings],
    )


def split(plan: Plan) -> list[Plan]:
    """Each device's plan. A plan for one device is its own only part."""
    if plan.kind != KIND:
        return [plan]
    parts = plan.details["parts"]
    return [Plan(p["kind"], plan.variants[slice(*p["span"])], p["details"]) for p in parts]


def with_data(plan: Plan, data: Data) -> list[tuple[Plan, Data]]:
    """Each device's plan with its data."""
    if plan.kind != KIND:
        return [(plan, data)]
    spans = [part["span"] for part in plan.details["parts"]]
    return [(own, data.of_variants(*span)) for own, span in zip(split(plan), spans, strict=True)]


def for_plan(method: Method, plan: Plan) -> Method:
    """The method whose hooks understand `plan`."""
    return _Parallel(inner=method) if plan.kind == KIND else method


@dataclass(frozen=True, kw_only=True)
class _Parallel(Method):
    inner: Method

    def _plan(self, problem: Problem) -> Plan:
        return join([self.inner._plan(problem)], [0])

    def _review(self, plans: Sequence[Plan], data: Sequence[Sequence[Data]]) -> Sequence[Plan]:
        parts = [[dict(part) for part in plan.details["parts"]] for plan in plans]
        for device in range(len(parts[0])):
            reviewed = self.inner._review(
                [split(plan)[device] for plan in plans],
                [
                    [d.of_variants(*own[device]["span"]) for d in sets]
                    for sets, own in zip(data, parts, strict=True)
                ],
            )
            for own, plan in zip(parts, reviewed, strict=True):
                own[device].update(details=plan.details, warnings=list(plan.warnings))
        return [
            replace(
                plan,
                details={"parts": own},
                warnings=[*plan.warnings, *(w for p in own for w in p.pop("warnings"))],
            )
            for plan, own in zip(plans, parts, strict=True)
        ]

    def _combine(self, plan: Plan, data: Data) -> Estimate:
        pairs = with_data(plan, data)
        estimates = [self.inner._combine(*pair) for pair in pairs]
        values = np.array([estimate.values for estimate in estimates])
        extras, biases = (
            np.array([np.broadcast_to(getattr(e, name), values.shape[1]) for e in estimates])
            for name in ("extra_variance", "bias")
        )
        variances = extras + [
            own.variance(e.gradient) for (_, own), e in zip(pairs, estimates, strict=True)
        ]
        # A poor device then costs its shots, but cannot spoil the others' answer.
        weights = 1 / (variances + np.nan_to_num(biases) ** 2 + _ROUNDING**2)
        weights /= weights.sum(axis=0)
        mean = (weights * values).sum(axis=0)
        by_chance = variances * (1 - 2 * weights) + (weights**2 * variances).sum(axis=0)
        scatter = (weights * ((values - mean) ** 2 - _SIGNIFICANT**2 * by_chance)).sum(axis=0)
        blocks = [diags_array(w) @ e.gradient for w, e in zip(weights, estimates, strict=True)]
        shares = zip(weights, estimates, strict=True)
        budget = summed([{name: w * b for name, b in e.biases.items()} for w, e in shares], 1.0)
        budget[Bias.DEVICES] = excess(np.sqrt(np.maximum(scatter, 0)), budget)
        return Estimate(
            values=mean,
            gradient=hstack(blocks, format="csr"),
            extra_variance=(weights**2 * extras).sum(axis=0),
            biases=budget,
            details={
                "devices": [estimate.details for estimate in estimates],
                "values": values,
                "weights": weights,
            },
            warnings=[warning for estimate in estimates for warning in estimate.warnings],
        )
