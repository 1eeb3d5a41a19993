"""A pub answered in parts, each a plan of its own for other terms on another circuit.

A part's `reading` is an (asked terms, its terms) matrix. Summed over the parts, it turns their
terms' values into those that the pub asked for.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array, hstack

from quiesce.methods import Method, injected, method_class, parallel
from quiesce.methods.selected import selected
from quiesce.planning.biases import summed
from quiesce.planning.data import Data, Estimate, Floats
from quiesce.planning.plan import Plan, Problem, Variant

KIND = "parts"
_CORRELATION = 0.3  # between the biases of parts, which share their causes but not their signs


class Part(NamedTuple):
    plan: Plan
    reading: csr_array
    method: str  # the name of the one that planned it
    gate_decay: Floats  # of its own terms
    share: float = 1.0  # of the shots


def join(parts: Sequence[Part]) -> Plan:
    """One plan, whose summary is that of the part with the most shots."""
    variants: list[Variant] = []
    trees: list[dict[str, Any]] = []
    for plan, reading, method, decay, share in sorted(parts, key=lambda part: -part.share):
        scale = share / sum(abs(variant.weight) for variant in plan.variants)
        trees.append(
            {
                "kind": plan.kind,
                "details": plan.details,
                "summary": plan.summary,
                "span": [len(variants), len(variants) + len(plan.variants)],
                "reading": matrix_to_tree(reading),
                "method": method,
                "gate_decay": decay,
            }
        )
        variants += [replace(v, weight=v.weight * scale) for v in plan.variants]
    sizes = sum(abs(part.reading).sum(axis=1) for part in parts)
    decay = sum(abs(part.reading) @ part.gate_decay for part in parts) / np.maximum(sizes, 1e-300)
    warnings = list(dict.fromkeys(warning for part in parts for warning in part.plan.warnings))
    summary = {**trees[0]["summary"], "parts": len(parts)}
    return Plan(KIND, variants, {"parts": trees, "gate_decay": decay}, summary, warnings)


def matrix_to_tree(matrix: csr_array) -> dict[str, Any]:
    matrix = csr_array(matrix)
    return {"arrays": [matrix.data, matrix.indices, matrix.indptr], "shape": list(matrix.shape)}


def matrix_from_tree(tree: Mapping[str, Any]) -> csr_array:
    matrix = csr_array(tuple(tree["arrays"]), shape=tuple(tree["shape"]))
    matrix.check_format(full_check=True)
    return matrix


def split(plan: Plan) -> list[Part]:
    """The parts of a plan of this kind, the chief one first."""
    return [
        Part(
            Plan(p["kind"], plan.variants[slice(*p["span"])], p["details"], p["summary"]),
            matrix_from_tree(p["reading"]),
            p["method"],
            p["gate_decay"],
        )
        for p in plan.details["parts"]
    ]


def chief(plan: Plan) -> Plan:
    """The part with the most shots, or the plan itself if it has no parts."""
    return chief(split(plan)[0].plan) if plan.kind == KIND else plan


def leaves(plan: Plan, decay: Floats) -> Iterator[tuple[Plan, Floats]]:
    """The plans that have no parts, in the order of the variants, with their terms' decay."""
    if plan.kind != KIND:
        yield plan, decay
        return
    for part in split(plan):
        yield from leaves(part.plan, part.gate_decay)


def importances(plan: Plan, importance: Floats) -> list[Floats | None]:
    """For each variant, how much each of its terms matters. None for a probe."""
    if plan.kind != KIND:
        return [None if variant.probe else importance for variant in plan.variants]
    found = weighed(plan, csr_array(diags_array(importance)))
    return [s for leaf, own in found for s in importances(leaf, np.sqrt(own.power(2).sum(axis=0)))]


def weighed(plan: Plan, coefficients: csr_array) -> Iterator[tuple[Plan, csr_array]]:
    """The plans that have no parts, with the coefficients that the values' errors follow."""
    if plan.kind != KIND:
        yield plan, coefficients
        return
    for part in split(plan):
        yield from weighed(part.plan, _own(plan, coefficients @ part.reading))


def _own(plan: Plan, coefficients: csr_array) -> csr_array:
    selection = plan.details.get("selection")
    return matrix_from_tree(selection["weighing"]) if selection else csr_array(coefficients)


def with_selection(plan: Plan, method: str, decay: Floats, selection: Mapping[str, Any]) -> Plan:
    """A plan for the terms of `workflow.selection`, as one that answers the asked terms."""
    reading = matrix_from_tree(selection["table"])[: len(selection["kinds"]), 1:]
    joined = join([Part(plan, reading, method, decay)])
    overhead = {key: plan.details[key] for key in plan.details.keys() & {"overhead"}}
    return replace(
        joined,
        details={**joined.details, **overhead, "selection": selection},
        summary=plan.summary,
        share=plan.share,
        variants=plan.variants,
    )


def raw(plan: Plan, data: Data) -> Estimate:
    """The values on the least noisy variants."""
    if plan.kind != KIND:
        return data.weighted({plan.raw_variant: 1.0})
    found = [(raw(part.plan, own), rows) for part, own, rows in with_data(plan, data)]
    return _summed(found, data.coefficients.shape[0])


def with_data(plan: Plan, data: Data) -> Iterator[tuple[Part, Data, Any]]:
    """Each part, its data for the observables that have terms in it, and which those are."""
    for part, tree in zip(split(plan), plan.details["parts"], strict=True):
        coefficients = csr_array(data.coefficients @ part.reading)
        coefficients.sort_indices()
        rows = np.flatnonzero(np.diff(coefficients.indptr))
        rows = rows if len(rows) else np.zeros(1, dtype=np.intp)
        own = data.of_variants(*tree["span"])
        yield part, replace(own, coefficients=coefficients[rows]), rows


def behind(method: Method, plan: Plan, data: Data, row: int) -> tuple[Method, Plan, Data, int]:
    """The method, plan, data and row of the part that gives an observable the most."""
    if "learned" in plan.details and method._mitigates:
        return method, *injected.unwrapped(plan, data), row
    if plan.kind != KIND:
        return for_plan(method, plan), plan, data, row
    part, own, rows = max(
        with_data(plan, data), key=lambda each: abs(each[1].coefficients).sum(1) @ (each[2] == row)
    )
    if row not in rows:  # a constant
        return method, plan, data, row
    return behind(_method_of(part, method), part.plan, own, int(np.searchsorted(rows, row)))


def for_plan(method: Method, plan: Plan) -> Method:
    """The method whose hooks understand `plan`."""
    if "learned" in plan.details and method._mitigates:
        return injected.WithModel(inner=method)
    return _Parts(inner=method) if plan.kind == KIND else parallel.for_plan(method, plan)


def can_combine(method: Method, plan: Plan) -> bool:
    kinds = {own.kind for own in parallel.split(chief(plan))}
    return not method._kinds or kinds <= set(method._kinds)


def _method_of(part: Part, method: Method) -> Method:
    return method if can_combine(method, part.plan) else method_class(part.method)()


@dataclass(frozen=True, kw_only=True)
class _Parts(Method):
    inner: Method

    def _plan(self, problem: Problem) -> Plan:
        raise NotImplementedError("parts are planned one by one, and joined")

    def _combine(self, plan: Plan, data: Data) -> Estimate:
        if selection := plan.details.get("selection"):
            inner = split(plan)[0].plan
            table, method = matrix_from_tree(selection["table"]), for_plan(self.inner, inner)
            combine = partial(method._combine, inner)
            kinds, proven = selection["kinds"], selection.get("proven", False)
            return selected(table, kinds, data, combine, partial(raw, inner), proven=proven)
        found = [
            (for_plan(_method_of(part, self.inner), part.plan)._combine(part.plan, own), rows)
            for part, own, rows in with_data(plan, data)
        ]
        details = [dict(estimate.details) for estimate, _ in found]
        return replace(
            _summed(found, data.coefficients.shape[0]),
            details={**details[0], "parts": details},
            warnings=[warning for estimate, _ in found for warning in estimate.warnings],
        )


def _summed(found: Sequence[tuple[Estimate, Any]], count: int) -> Estimate:
    values, extra = np.zeros((2, count))
    blocks, budgets = [], []
    for estimate, rows in found:
        values[rows] += estimate.values
        extra[rows] += estimate.extra_variance
        widen = csr_array(eye_array(count))[:, rows]
        blocks.append(widen @ estimate.gradient)
        budgets.append(
            {name: widen @ np.broadcast_to(b, len(rows)) for name, b in estimate.biases.items()}
        )
    return Estimate(values, hstack(blocks, format="csr"), extra, summed(budgets, _CORRELATION))
