"""The plans of formats 1 and 2, which kept their reductions among their details, as trees."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from quiesce.codec import TYPE
from quiesce.results.old_designs import leaf_design

Tree = Mapping[str, Any]


def nested_plan(plan: Tree) -> Tree:
    """A saved plan in today's form. One that has that form already stays as it is."""
    if "details" not in plan:
        return plan
    return _converted(plan, len(plan["variants"]))


def _converted(plan: Tree, size: int) -> Tree:
    """`size` is the number of its variants, which only the root holds."""
    details = plan["details"]
    if plan["kind"] == "parallel":
        branches = [_branch(part) for part in details["parts"]]
        return _node(plan, "device mean", branches=branches)
    if "selection" in details:
        return _postselection(plan)
    if plan["kind"] == "parts":
        branches = [_branch(part) for part in details["parts"]]
        branches[-1]["spared"] = "spared" in details
        return _node(plan, "sum", branches=branches)
    if "learned" in details:
        return _learned_model(plan, size)
    return _leaf(plan)


def _leaf(plan: Tree) -> Tree:
    return _with_design(plan, leaf_design(plan["kind"], plan["details"]))


def _node(plan: Tree, name: str, **fields: Any) -> Tree:
    return _with_design(plan, {TYPE: name, **fields})


def _with_design(plan: Tree, design: Tree | None) -> Tree:
    details = plan["details"]
    return {
        **{key: plan[key] for key in ("variants", "summary", "warnings", "share") if key in plan},
        "design": design,
        "gate_decay": details.get("gate_decay"),
        "overhead": details.get("overhead"),
    }


def _branch(part: Tree, share: float = 1.0) -> dict[str, Any]:
    start, stop = part["span"]
    details = dict(part["details"])
    state = details.pop("expected", None)
    plan = {
        "kind": part["kind"],
        "variants": [],
        "details": details,
        "summary": part.get("summary", {}),
        "share": share,
    }
    return {
        "plan": _converted(plan, stop - start),
        "reading": _matrix(part["reading"]) if "reading" in part else None,
        "gate_decay": part.get("gate_decay"),
        "state": state,
        "span": [start, stop],
    }


def _postselection(plan: Tree) -> Tree:
    (part,), selection = plan["details"]["parts"], plan["details"]["selection"]
    return _node(
        plan,
        "postselection",
        branches=[_branch(part, plan.get("share", 1.0))],
        table=_matrix(selection["table"]),
        projector_of=selection["kinds"],
        weights=_matrix(selection["weighing"]),
        proven=selection.get("proven", False),
    )


def _learned_model(plan: Tree, size: int) -> Tree:
    details = dict(plan["details"])
    learned = details.pop("learned")
    inner = _leaf({**plan, "variants": [], "details": details})
    return _node(
        plan,
        "learned model",
        branches=[{"plan": inner, "span": [learned["first"], size]}],
        model=learned["model"],
        scales=learned["scales"],
        decay=learned["decay"],
        decay_errors=learned["doubts"],
    )


def _matrix(tree: Tree) -> Tree:
    data, indices, indptr = tree["arrays"]
    return {"data": data, "indices": indices, "indptr": indptr, "shape": tree["shape"]}
