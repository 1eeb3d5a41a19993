"""A method applied to a whole plan. Its own hooks see only the leaves of the plan's tree."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from quiesce.methods.base import Method
from quiesce.methods.none import Unmitigated
from quiesce.planning.data import Curve, Data, Estimate
from quiesce.planning.plan import Plan
from quiesce.reduction.devices import DeviceMean
from quiesce.reduction.learned import LearnedModel
from quiesce.reduction.tree import Branch, Reduction, chief_leaf, node_of


def can_combine(method: Method, plan: Plan) -> bool:
    """Whether the method can fit the circuits that the plan ran."""
    return method._can_combine(chief_leaf(plan).design)


def combine(method: Method, plan: Plan, data: Data) -> Estimate:
    """One parameter set's values: the method fits each leaf, and the estimates climb the tree."""
    node = _node_for(method, plan)
    if node is None:
        return method._combine(plan, data)

    def solve(branch: Branch, own: Data) -> Estimate:
        return combine(_method_for(method, branch), branch.plan, own)

    return node.combine(data, solve)


def chief_source(
    method: Method, plan: Plan, data: Data, row: int
) -> tuple[Method, Plan, Data, int]:
    """The method, plan, data and row of the branch that gives one observable the most.

    The descent stops at a mean over devices, which all give it something.
    """
    node = _node_for(method, plan)
    if node is None or isinstance(node, DeviceMean):
        return method, plan, data, row
    sources, sizes = [], []
    for branch in node.branches:
        own, rows = node.data_of(branch, data)
        if row in rows:
            place = int(np.searchsorted(rows, row))
            sources.append((_method_for(method, branch), branch.plan, own, place))
            sizes.append(abs(own.coefficients[[place]]).sum())
    if not sources:  # the observable is a constant
        return method, plan, data, row
    return chief_source(*sources[np.argmax(sizes)])


def curve_of(method: Method, plan: Plan, data: Data, row: int) -> Curve | None:
    """The fit to draw for what `chief_source` found, if there is just one."""
    if node_of(plan) or not data.coefficients[[row]].nnz:
        return None
    return method._curve(plan, data, row)


def reviewed(method: Method, plans: Sequence[Plan], data: Sequence[Sequence[Data]]) -> list[Plan]:
    """Several pubs' plans, once the method has seen together all their leaves on each device.

    `data` has each pub's parameter sets.
    """
    by_device = defaultdict(list)
    for pub, (plan, sets) in enumerate(zip(plans, data, strict=True)):
        for device, path, leaf, own in _leaves(plan, sets):
            by_device[device].append(((pub, *path), replace(leaf, summary=plan.summary), own))
    designs = {}
    for found in by_device.values():
        paths, leaves, below = zip(*found, strict=True)
        amended = method._review(leaves, below)
        designs.update({path: leaf.design for path, leaf in zip(paths, amended, strict=True)})
    return [_with_designs(plan, designs, (pub,)) for pub, plan in enumerate(plans)]


def _leaves(
    plan: Plan, data: Sequence[Data], device: int = 0, path: tuple[int, ...] = ()
) -> Iterator[tuple[int, tuple[int, ...], Plan, Sequence[Data]]]:
    """Each mitigated leaf's device, the branches that lead to it, its plan and its data."""
    node = node_of(plan)
    if node is None:
        yield device, path, plan, data
        return
    for place, branch in enumerate(node.branches):
        if not branch.spared:
            own = [node.data_of(branch, one)[0] for one in data]
            below = place if isinstance(node, DeviceMean) else device
            yield from _leaves(branch.plan, own, below, (*path, place))


def _with_designs(plan: Plan, designs: Mapping[tuple, object], path: tuple[int, ...]) -> Plan:
    node = node_of(plan)
    if node is None:
        return replace(plan, design=designs.get(path, plan.design))
    branches = [
        replace(branch, plan=_with_designs(branch.plan, designs, (*path, place)))
        for place, branch in enumerate(node.branches)
    ]
    return replace(plan, design=replace(node, branches=branches))


def _node_for(method: Method, plan: Plan) -> Reduction | None:
    """A method that does not mitigate makes no use of a learned model."""
    node = node_of(plan)
    if isinstance(node, LearnedModel) and not method._mitigates:
        return Reduction(node.branches)
    return node


def _method_for(method: Method, branch: Branch) -> Method:
    return Unmitigated() if branch.spared else method
