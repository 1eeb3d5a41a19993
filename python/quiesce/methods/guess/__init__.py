"""GUESS: extrapolation guided by the decay of symmetries (arXiv:2603.13060).

A symmetry S has a known value, here scaled to 1. It is measured at the same noise factors k as the
observable O, and gives the coefficients of least norm with

    Σₖ xₖ = 1   and   Σₖ xₖ·Sₖ = 1.

The same coefficients then mitigate the observable: O = Σₖ xₖ·Oₖ. The exponential model does both
steps on logarithms. The paper asks for ‖x‖₁ = 1, under which nothing can be extrapolated, so the
first condition takes its place. Where the circuit does not conserve O, a *twin* with a few
impurities does, and O in the twin is the symmetry.

To plan: `symmetries` and `twins` supply the `guides`, and `design` folds their circuits.
To fit: `readings` sorts the means, `learning` finds and applies x, `estimates` picks each term's
model, and `outliers` does the paper's post-selection.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from quiesce.circuits.loops import unrolled
from quiesce.errors import InputError, LimitError, check_choice, check_flag, check_integer
from quiesce.learning.model import LearnedNoise
from quiesce.methods.base import Method, WholeCircuit
from quiesce.methods.guess import estimates, guides, outliers
from quiesce.methods.guess.design import GuessDesign, first_pass
from quiesce.methods.guess.symmetries import refuse_dynamic
from quiesce.planning.data import Curve, Data, Estimate
from quiesce.planning.plan import Plan, Problem

__all__ = ["GUESS"]

MAX_FACTOR = 101


@dataclass(frozen=True, kw_only=True)
class GUESS(Method):
    """Fold gates, and learn the extrapolation from quantities whose ideal values are known.

    Coefficients xₖ with Σ xₖ = 1 are chosen so that Σ xₖ·Sₖ restores a symmetry S from its values
    at the noise factors k. An observable is then Σ xₖ·Oₖ (GUESS, arXiv:2603.13060). The exponential
    model does the same with logarithms.

    By default each measured term is its own guide, in a *twin* of the circuit that conserves it.
    The result does not need the folds to amplify the noise by the factors asked for.

    Args:
        factors: The noise factors, starting at 1. By default they suit the circuit's depth. With
            1 alone, each term is divided by its symmetry.
        model: "exponential" or "linear".
        fallback: Whether a value outside ±1 gives way to the other model, then to the raw value.
        gain_prior: Whether to lean on the factors as far as the symmetries agree with them, which
            takes out much of the symmetries' shot noise.
        twin: Your own twin, or a function that makes it from a pub's circuit.
        symmetries: Conserved operators to learn from in place of the terms, in the circuit itself
            unless there is a `twin`: an operator, an (operator, value) pair, a list of either, or
            "auto" to find the conserved Pauli terms.
        check: Whether to verify the values given with `symmetries`.
        max_twins: The most twins to derive. Terms that are left over learn from all the others.
        postselect: Also report averages without the terms whose symmetry is an outlier in any pub
            of the run. A number keeps only that many of the best terms of each weight.
        remeasure: How often to measure again while any symmetry is an outlier.
        amplifier: A model from `learn_noise`, whose Paulis are sampled in place of folding.
    """

    name = "guess"
    _design = GuessDesign

    factors: Sequence[float] | None = None
    model: str = "exponential"
    fallback: bool = True
    gain_prior: bool = True
    twin: QuantumCircuit | Callable[[QuantumCircuit], QuantumCircuit] | None = None
    symmetries: Any = None
    check: bool = True
    max_twins: int = 16
    postselect: bool | int = False
    remeasure: int = 0
    amplifier: LearnedNoise | None = None

    def __post_init__(self) -> None:
        check_choice("model", self.model, ("exponential", "linear"))
        checked: dict[str, Any] = {
            "max_twins": check_integer("max_twins", self.max_twins, minimum=1)
        }
        for option in ("fallback", "gain_prior", "check"):
            checked[option] = check_flag(option, getattr(self, option))
        if self.factors is not None:
            checked["factors"] = _read_factors(self.factors)
        for option, minimum in (("postselect", 1), ("remeasure", 0)):
            if not isinstance(getattr(self, option), bool):
                checked[option] = check_integer(option, getattr(self, option), minimum=minimum)
        for option, value in checked.items():
            object.__setattr__(self, option, value)
        if not (self.twin is None or isinstance(self.twin, QuantumCircuit) or callable(self.twin)):
            raise InputError("twin must be a QuantumCircuit, or a function that returns one.")
        if not isinstance(self.amplifier, LearnedNoise | None):
            raise InputError("The amplifier of GUESS must be a model from learn_noise.")
        if self.symmetries is None:
            return
        if self.postselect or self.remeasure:
            raise InputError(
                "postselect and remeasure judge each term by its own twin. Leave out symmetries."
            )
        if not guides.is_auto(self.symmetries):
            guides.read_claims(self.symmetries)

    @property
    def _samples_paulis(self) -> bool:
        return self.amplifier is not None

    @property
    def _whole_circuit(self) -> WholeCircuit:
        return "preferred" if self.twin is None and self.symmetries is None else "required"

    @property
    def _most_probing_rounds(self) -> int:
        return self.remeasure

    def _plan(self, problem: Problem) -> Plan:
        """Find the symmetries, and measure them beside the circuit at every noise factor."""
        flat = unrolled(problem.circuit)
        if flat is not problem.circuit:
            problem = replace(problem, circuit=flat)
        refuse_dynamic(problem.circuit)
        if self.twin is None and self.symmetries is None:
            found = guides.derived(problem, self.max_twins)
        else:
            found = guides.supplied(problem, self.twin, self.symmetries, check=self.check)
        plan = first_pass(problem, found, self.factors, self.amplifier)
        exact = problem.expected_shots == float("inf")
        return plan if exact else replace(plan, share=1 / (1 + self.remeasure))

    def _revise(self, problem: Problem, plan: Plan, data: Sequence[Data]) -> Plan:
        """Measure a new pass if any symmetry is an outlier, and else add shots to the last."""
        design: GuessDesign = plan.design
        passes = design.passes
        last = plan.variants[-len(plan.variants) // passes :]
        earlier = [replace(variant, weight=0.0) for variant in plan.variants]
        suspects = np.flatnonzero(np.any([outliers.suspects(design, one) for one in data], axis=0))
        if not suspects.size:
            return replace(plan, variants=[*earlier[: -len(last)], *last], share=1.0)
        remeasured = sorted({*design.remeasured, *suspects.tolist()})
        return replace(
            plan,
            variants=[*earlier, *last],
            design=replace(design, passes=passes + 1, remeasured=remeasured),
            share=1 / (1 + self.remeasure - passes),
        )

    def _review(self, plans: Sequence[Plan], data: Sequence[Sequence[Data]]) -> Sequence[Plan]:
        if not self.postselect:
            return plans
        return outliers.postselect(
            plans, data, None if self.postselect is True else self.postselect
        )

    def _fit(self, plan: Plan, data: Data) -> estimates.Fit:
        return estimates.fit_terms(
            plan.design, data, self.model, fallback=self.fallback, prior=self.gain_prior
        )

    def _combine(self, plan: Plan, data: Data) -> Estimate:
        """Σₖ xₖ·Oₖ for each term, with reports on the outliers if those were asked for."""
        fit = self._fit(plan, data)
        estimate = estimates.estimate(plan.design, data, fit)
        if self.remeasure:
            estimate = outliers.with_remeasurement(plan.design, data, fit, estimate)
        if self.postselect:
            if plan.design.dropped is None:  # one pub, combined again on its own
                [plan] = self._review([plan], [[data]])
            estimate = outliers.with_selection(plan.design, data, fit, estimate)
        return estimate

    def _curve(self, plan: Plan, data: Data, observable: int) -> Curve | None:
        fit = self._fit(plan, data)
        return estimates.curve(plan.design, data, fit, observable, self.model)


def _read_factors(factors: Any) -> tuple[float, ...]:
    try:
        values = tuple(sorted(float(factor) for factor in np.ravel(factors)))
    except (TypeError, ValueError):
        values = ()
    if values[:1] != (1,) or len(set(values)) < len(values) or not np.isfinite(values).all():
        raise InputError(
            f"factors must be distinct numbers of which 1 is the least, such as (1, 1.2, 1.5), "
            f"not {factors!r}."
        )
    if values[-1] > MAX_FACTOR:
        raise LimitError(f"The factor {values[-1]:g} is past the limit. Use at most {MAX_FACTOR}.")
    return values
