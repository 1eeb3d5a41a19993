"""A method's plan for a problem: cut, split, grouped and selected, on one device or several."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, eye_array

from quiesce.circuits.structure import is_dynamic
from quiesce.errors import InputError, NotApplicableError
from quiesce.execution.multibackend import MultiBackend
from quiesce.execution.orders import Options
from quiesce.methods import Method, automatic
from quiesce.methods.base import trusts_rates
from quiesce.methods.common.injected import Learning
from quiesce.methods.none import Unmitigated
from quiesce.noise import unpublished
from quiesce.planning.plan import Plan, Problem
from quiesce.reduction.cutting import Cutter, spreads
from quiesce.reduction.devices import DeviceMean
from quiesce.reduction.grouping import commuting_groups, regrouped
from quiesce.reduction.postselection import expanded
from quiesce.reduction.sums import Sum
from quiesce.reduction.tree import Branch
from quiesce.workflow.copying import copied
from quiesce.workflow.rounds import Prepared
from quiesce.workflow.variance import gate_decay

_STEEPEST = 3.0  # e-folds in an error bar, past which a part must not starve the others
_SPARED_SHARE = 0.02  # of the shots, for the terms that no method can recover


class Assembly:
    """Builds the tree of reductions for a problem, with any method's plans at its leaves.

    The work of cutting and grouping is shared by all methods. Unless it `splits`, a plan has one
    circuit. `proven` says whether the circuit is known to keep its conserved operators.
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
        self.source = problem
        self._multibackend = multibackend
        self._options = options
        self._splits = splits
        self._postselection = None
        if options.conserved:
            problem, self._postselection = expanded(problem, options.conserved, proven=proven)
        self._cutter = Cutter(problem, cut=options.cut)
        self._cheapest = cache(self._find_cheapest)
        self._commuting_groups = cache(commuting_groups)

    @property
    def can_spare(self) -> bool:
        """Whether some terms may be left out of the mitigation, by `sparing`."""
        return self._splits and self._postselection is None

    def prepared(self, method: Method) -> Prepared:
        """The method's plan for the first reduction that it accepts.

        If it accepts none, the refusal is that of the first problem with the pub's own terms.
        """
        subproblems = self._subproblems(method)
        if subproblems:
            with suppress(InputError, NotApplicableError):
                return self._postselected(self._summed(method, subproblems))
        refusals = []
        for problem in self._single_problems(method):
            try:
                return self._postselected(self._on_each_device(method, problem))
            except (InputError, NotApplicableError) as refusal:
                refusals.append(refusal)
        raise refusals[0]

    def of_terms(self, chosen: NDArray[np.bool_], coefficients: csr_array) -> Assembly:
        """The assembly for some of the terms alone."""
        own = replace(
            self.source, terms=self.source.terms[chosen], coefficients=coefficients[:, chosen]
        )
        return Assembly(own, self._multibackend, self._options, splits=True)

    def sparing(self, wanted: NDArray[np.bool_], chosen: Prepared) -> Prepared:
        """`chosen` for the `wanted` terms, and a few unmitigated shots for the others."""
        rest = self.of_terms(~wanted, self.source.coefficients).prepared(Unmitigated())
        identity = csr_array(eye_array(len(wanted)))
        branches = [
            _branch(chosen, identity[:, wanted]),
            replace(_branch(rest, identity[:, ~wanted]), spared=True),
        ]
        plan = Sum.plan(branches, [1 - _SPARED_SHARE, _SPARED_SHARE])
        portions = [*_planned_problems(chosen), *_planned_problems(rest)]
        return Prepared(self.source, chosen.method, plan, source=self.source, portions=portions)

    def _single_problems(self, method: Method) -> list[Problem]:
        """The light cone and the whole circuit, in the order in which the method prefers them."""
        cutter = self._cutter
        if method._whole_circuit == "required" or cutter.cut is cutter.whole:
            return [cutter.whole]
        if method._whole_circuit == "preferred" and cutter.whole_fits:
            return [cutter.whole, cutter.cut]
        return [cutter.cut, cutter.whole]

    def _subproblems(self, method: Method) -> list[Problem]:
        """The problems with other terms that cost less than the light cone, if there are any."""
        if method._whole_circuit != "no" or not self._splits:
            return []
        grouping = self._options.grouping
        if grouping == "auto" and method._varies_layout:
            grouping = None  # a method that moves the circuit would plan every group by itself
        found = self._cheapest(method._mitigates, grouping)
        return [] if found[0].reading is None else found

    def _find_cheapest(self, mitigated: bool, grouping: str | None) -> list[Problem]:
        found = self._cutter.cheapest(mitigated=mitigated)
        if not grouping or len(self._multibackend.devices) > 1 or is_dynamic(self.source.circuit):
            return found
        problems = []
        for problem in found:
            groups = self._commuting_groups(problem, grouping)
            problems += regrouped(problem, groups, mitigated=mitigated)
        return problems

    def _postselected(self, inner: Prepared) -> Prepared:
        """The plan for the source, from that for the strings which postselection needs."""
        if self._postselection is None:
            return replace(inner, source=self.source)
        method = inner.method
        if inner.plan.share < 1 and not isinstance(method, Learning):
            raise NotApplicableError(
                f"With these options {method.name!r} measures in rounds, and cannot take "
                "conserved operators.",
                "Leave its probes or repeats out.",
                methods=[automatic()[0].name],
            )
        plan = self._postselection.plan(inner.plan, gate_decay(inner.plan, inner.problem))
        portions = _planned_problems(inner)
        return Prepared(self.source, method, plan, source=self.source, portions=portions)

    def _summed(self, method: Method, problems: list[Problem]) -> Prepared:
        """The method's plan for each problem, with shots in proportion to its error bar."""
        shares = [1.0]
        if len(problems) > 1:
            sizes = spreads(problems, mitigated=method._mitigates, steepest=_STEEPEST)
            shares = np.divide(sizes, sum(sizes)).tolist()
        branches, portions = [], []
        for problem, share in zip(problems, shares, strict=True):
            if len(problems) > 1 and problem.shots:
                problem = replace(problem, shots=max(int(share * problem.shots), 1))
            own = self._on_each_device(method, problem)
            if own.plan.share < 1:
                raise NotApplicableError(
                    f"{method.name!r} measures in rounds, and needs one circuit."
                )
            branches.append(_branch(own, problem.reading))
            portions.append(own.problem)
        return Prepared(self._cutter.cut, method, Sum.plan(branches, shares), portions=portions)

    def _on_each_device(self, method: Method, problem: Problem) -> Prepared:
        """One plan for all the devices if the method can make one, and otherwise their mean."""
        multibackend = self._multibackend
        devices = multibackend.devices
        if len(devices) == 1 or (method._varies_layout and multibackend.device.target):
            own = _assuming(method, method._compiled(problem))
            return Prepared(own, method, self._copied(method, own))
        shots = problem.shots and max(problem.shots // len(devices), 1)
        each = [method._compiled(replace(problem, device=one, shots=shots)) for one in devices]
        plans = [self._copied(method, _assuming(method, own)) for own in each]
        mean = DeviceMean.plan(plans, multibackend.offsets)
        return Prepared(problem, method, mean, portions=each[:1])

    def _copied(self, method: Method, problem: Problem) -> Plan:
        copies = self._options.copies
        if copies == "auto" and not self._multibackend.takes_copies:
            copies = 1
        return copied(method, problem, copies, partial(_plan, method))


def _branch(prepared: Prepared, reading: csr_array | None) -> Branch:
    plan, problem = prepared.plan, prepared.problem
    return Branch(plan, reading, gate_decay(plan, problem), problem.state)


def _planned_problems(prepared: Prepared) -> Sequence[Problem]:
    return prepared.portions or [prepared.problem]


def _assuming(method: Method, problem: Problem) -> Problem:
    """A method that measures the noise for itself may plan on a guess at unpublished rates."""
    device = problem.device
    if trusts_rates(method) or not unpublished.has_unknown_gates(device):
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


def _plan(method: Method, problem: Problem) -> Plan:
    """The method's plan, unless it would extrapolate along rates that are not known."""
    device, plan = problem.device, method._plan(problem)
    if not method._varies_layout:
        return plan
    unknown = unpublished.unknown_gates(problem.translation.layered, device)
    if not unknown:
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
