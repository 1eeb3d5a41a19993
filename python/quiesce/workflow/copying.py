"""Which plans run as several copies in each shot."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from quiesce.circuits.layered import Kind
from quiesce.circuits.structure import is_dynamic
from quiesce.errors import NotApplicableError
from quiesce.methods import Method
from quiesce.planning.packing import pack
from quiesce.planning.plan import Plan, Problem
from quiesce.reduction.copies import Copies


def copied(
    method: Method, problem: Problem, copies: int | str, plan_for: Callable[[Problem], Plan]
) -> Plan:
    """The method's plan on so many `copies`. "auto" takes one where more cannot run."""
    automatic = copies == "auto"
    if copies == 1 or (automatic and not _may_gain(problem)):
        return plan_for(problem)
    obstacle = _obstacle(method, problem)
    packing = None if obstacle else pack(problem, copies, mitigated=method._mitigates)
    if packing:
        # The method chooses its noise factors for all the samples that its fit will see.
        shots = problem.shots and round(problem.shots * packing.worth)
        pooled = replace(problem, shots=shots) if shots else problem
        plan = plan_for(pooled)
        obstacle = _obstacle_in(method, plan, problem)
        if not obstacle:
            moved = method._moved(pooled, plan, list(map(tuple, packing.layouts.tolist())))
            return Copies.plan(plan, moved, packing)
    if obstacle and not automatic:
        raise NotApplicableError(f"{obstacle}, so it cannot run in copies. Leave out copies=.")
    return plan_for(problem)


def _may_gain(problem: Problem) -> bool:
    """Whether more shots on poorer qubits can help, and the user has left the qubits to us.

    They cannot where noise stays in the values: that of delays, or of readout without mitigation.
    Where all qubits are coupled, as in a trap, gates run in turn.
    """
    count = problem.device.num_qubits
    if problem.precision == 0 or not problem.readout:
        return False
    if len(problem.device.arcs) == count * (count - 1):
        return False
    translation = problem.translation
    return not (translation.pinned or translation.layered.where(Kind.DELAY).any())


def _obstacle(method: Method, problem: Problem) -> str:
    if method._varies_layout:
        return f"{method.name!r} chooses layouts of its own, which pack=True runs side by side"
    if method._samples_paulis:
        return f"{method.name!r} uses the noise that was learned on one layout"
    if is_dynamic(problem.translation.layered):
        return "The circuit measures, resets or branches along the way, which stalls the whole chip"
    return ""


def _obstacle_in(method: Method, plan: Plan, problem: Problem) -> str:
    if plan.share < 1:
        return f"With these options {method.name!r} measures in rounds"
    if any(v.layout != problem.translation.layout or is_dynamic(v.layered) for v in plan.variants):
        return f"With these options {method.name!r} adds qubits or measurements to the circuit"
    return ""
