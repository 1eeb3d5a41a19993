"""A method's plan for a problem: cut, split, grouped and selected, on one device or several."""

from __future__ import annotations

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, eye_array

from quiesce.circuits.structure import is_dynamic
from quiesce.errors import InputError, NotApplicableError
from quiesce.execution.multibackend import MultiBackend
from quiesce.execution.orders import Options
from quiesce.methods import Method, automatic, parallel, parts
from quiesce.methods.injected import Learning
from quiesce.methods.none import Unmitigated
from quiesce.noise import unpublished
from quiesce.planning.plan import Plan, Problem
from quiesce.workflow.grouping import regrouped
from quiesce.workflow.reduction import Portion, Reduction, spreads
from quiesce.workflow.rounds import Prepared
from quiesce.workflow.selection import expanded
from quiesce.workflow.variance import gate_decay

_STEEPEST = 3.0  # e-folds in an error bar, past which a part must not starve the others
_SPARED_SHARE = 0.02  # of the shots, for the terms that no method can recover


class Assembly:
    """Unless it `splits`, a plan has one circuit. The work on that is shared by all methods.

    `proven` says whether the circuit is known to keep its conserved operators.
    """

    def __init__(
        self,
        problem: Problem,
        multibackend: MultiBackend,
        options: Options,
        *,
        splits: bool,
        proven: bool = False,
    ) -> None:
        self.source, self._multibackend, self._options, self._splits = (
            problem,
            multibackend,
            options,
            splits,
        )
        self._selection = None
        if options.conserved:
            problem, self._selection = expanded(problem, options.conserved, proven=proven)
        self._reduction = Reduction(problem, cut=options.cut)
        self._portions = cache(self._best_portions)

    @property
    def can_spare(self) -> bool:
        return self._splits and self._selection is None

    def _best_portions(self, mitigated: bool, grouping: str | None) -> list[Portion]:
        found = self._reduction.portions(mitigated=mitigated)
        if not grouping or len(self._multibackend.devices) > 1 or is_dynamic(self.source.circuit):
            return found
        return [own for each in found for own in regrouped(each, grouping, mitigated=mitigated)]

    def prepared(self, method: Method) -> Prepared:
        """The first way that the method accepts, or its refusal of the plainest."""
        reduction = self._reduction
        ways = [[Portion(problem)] for problem in dict.fromkeys([reduction.cut, reduction.whole])]
        if method._needs_whole:
            ways = ways[-1:]
        elif method._prefers_whole:
            ways = ways[:: -1 if reduction.whole_fits else 1]
        elif self._splits:
            # A method that moves the circuit would have to plan every group by itself.
            grouping = self._options.grouping
            grouping = None if grouping == "auto" and method._spans_devices else grouping
            if (best := self._portions(method._mitigates, grouping))[0].reading is not None:
                ways.insert(0, best)
        refusals = []
        for way in ways:
            try:
                return self._selecting(_in_portions(method, way, reduction.cut, self._multibackend))
            except (InputError, NotApplicableError) as refusal:
                refusals += [refusal] * (way[0].reading is None)
        raise refusals[0]

    def _selecting(self, inner: Prepared) -> Prepared:
        if self._selection is None:
            return replace(inner, source=self.source)
        method, portions = inner.method, inner.portions or [inner.problem]
        if inner.plan.share < 1 and not isinstance(method, Learning):
            raise NotApplicableError(
                f"With these options {method.name!r} measures in rounds, and cannot take "
                "conserved operators.",
                "Leave its probes or repeats out.",
                methods=[automatic()[0].name],
            )
        decay = gate_decay(inner.plan, inner.problem)
        plan = parts.with_selection(inner.plan, method.name, decay, self._selection)
        return Prepared(self.source, method, plan, source=self.source, portions=portions)

    def of_terms(self, chosen: NDArray[np.bool_], coefficients: csr_array) -> Assembly:
        own = replace(
            self.source, terms=self.source.terms[chosen], coefficients=coefficients[:, chosen]
        )
        return Assembly(own, self._multibackend, self._options, splits=True)

    def sparing(self, wanted: NDArray[np.bool_], chosen: Prepared, warning: str) -> Prepared:
        """`chosen` for the `wanted` terms, and a few unmitigated shots for the others."""
        rest, every = (
            self.of_terms(~wanted, self.source.coefficients),
            csr_array(eye_array(len(wanted))),
        )
        both = [
            (chosen, wanted, 1 - _SPARED_SHARE),
            (rest.prepared(Unmitigated()), ~wanted, _SPARED_SHARE),
        ]
        plan = parts.join(
            [
                parts.Part(
                    own.plan,
                    every[:, terms],
                    own.method.name,
                    gate_decay(own.plan, own.problem),
                    share,
                )
                for own, terms, share in both
            ]
        )
        plan = replace(
            plan, details={**plan.details, "spared": ~wanted}, warnings=[*plan.warnings, warning]
        )
        portions = [p for own, _, _ in both for p in own.portions or [own.problem]]
        return Prepared(self.source, chosen.method, plan, source=self.source, portions=portions)


def _in_portions(
    method: Method, portions: list[Portion], asked: Problem, multibackend: MultiBackend
) -> Prepared:
    if portions[0].reading is None:
        return _on_multibackend(method, portions[0].problem, multibackend)
    sizes = (
        spreads(portions, mitigated=method._mitigates, steepest=_STEEPEST)
        if len(portions) > 1
        else [1.0]
    )
    found, problems = [], []
    for (problem, reading, spread, means, originals), share in zip(
        portions, np.divide(sizes, sum(sizes)), strict=True
    ):
        if len(portions) > 1 and problem.shots:
            problem = replace(problem, shots=max(int(share * problem.shots), 1))
        own = _on_multibackend(method, problem, multibackend)
        if own.plan.share < 1:
            raise NotApplicableError(f"{method.name!r} measures in rounds, and needs one circuit.")
        decay = gate_decay(own.plan, own.problem)
        known: dict[str, Any] = {}
        if spread is not None:
            known["expected"] = {"spread": spread, "means": means}
        if originals is not None:
            known["terms"] = originals  # by which a fit's details name them
        plan = replace(own.plan, details={**own.plan.details, **known})
        found.append(parts.Part(plan, reading, method.name, decay, float(share)))
        problems.append(own.problem)
    return Prepared(asked, method, parts.join(found), portions=problems)


def _on_multibackend(method: Method, problem: Problem, multibackend: MultiBackend) -> Prepared:
    if len(multibackend.devices) == 1 or (method._spans_devices and multibackend.device.target):
        own = _assuming(method, problem)
        return Prepared(own, method, _plan(method, own))
    share = problem.shots and max(problem.shots // len(multibackend.devices), 1)
    each = [replace(problem, device=device, shots=share) for device in multibackend.devices]
    plans = [_plan(method, _assuming(method, own)) for own in each]
    return Prepared(problem, method, parallel.join(plans, multibackend.offsets), portions=each[:1])


def _assuming(method: Method, problem: Problem) -> Problem:
    """A method that measures the noise for itself may plan on a guess at unpublished rates."""
    if method._samples_paulis:
        problem = _without_fractional_gates(problem)
    device = problem.device
    if method._trusts_rates or not unpublished.has_unknown_gates(device):
        return problem
    assumed = unpublished.with_assumed_rates(problem.translation.layered, device)
    if assumed is device:
        return problem
    return replace(
        problem,
        device=assumed,
        rates_assumed=True,
        translator=lambda circuit, _: problem.translator(circuit, device),
    )


def _without_fractional_gates(problem: Problem) -> Problem:
    """A circuit that the user has placed keeps its gates, and is refused if they do not suit."""
    device = problem.device
    gates = {name: table for name, table in device.gates.items() if name not in ("rx", "rzz")}
    usable = "sx" in gates and gates.keys() & {"cz", "cx", "ecr"}
    if len(gates) == len(device.gates) or not usable or problem.translation.pinned:
        return problem
    plain = replace(device, gates=gates)
    return replace(problem, translator=lambda circuit, _: problem.translator(circuit, plain))


def _plan(method: Method, problem: Problem) -> Plan:
    """The method's plan, unless it would extrapolate along rates that are not known."""
    device, plan = problem.device, method._plan(problem)
    if not (method._trusts_rates and method._mitigates):
        return plan
    if not (unknown := unpublished.unknown_gates(problem.translation.layered, device)):
        return plan
    lack = f"{device.name} publishes no error for {', '.join(map(repr, unknown))}"
    advice = "Pass calibration=, or use 'zne', which needs no rates."
    if unpublished.joins(device, unknown[0]) and plan.share == 1:
        raise NotApplicableError(
            f"{lack}, so {method.name!r} cannot remove its noise.",
            "Pass calibration=.",
            methods=[automatic()[0].name],
        )
    warning = f"{lack}, so {method.name!r} may leave that noise in. {advice}"
    return replace(plan, warnings=[*plan.warnings, warning])
