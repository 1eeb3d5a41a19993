"""Folding-free zero-noise extrapolation (FF-ZNE): one circuit on layouts of unequal noise.

The paper gives each layout l the score s(l) = 1 − Π(1 − error) over the circuit's gates, runs on
three layouts with evenly spaced scores, and reads off the intercept of

    E(l) = E₀ + slope·s(l).

A total score says little about a local term. So by default each term t has the score of its own
light cone, s(t, l) = Σ exposure·rate, and all terms share the slope κ of

    E(t, l) = E₀(t)·exp(−κ·s(t, l)).

`candidates` finds layouts, `rates` scores them from the calibration or `qic` from probe circuits,
and `choice` picks those to run. The two fits are `line` and `decay`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from quiesce.circuits.dressing import with_twirl_pulses
from quiesce.circuits.exposure import Exposure, exposures
from quiesce.circuits.layered import Kind
from quiesce.circuits.waits import Waits
from quiesce.codec import saved_as
from quiesce.errors import InputError, NotApplicableError, check_choice, check_integer, check_number
from quiesce.layouts.found import Layouts
from quiesce.layouts.selection import has_three_levels
from quiesce.layouts.spread import choose_three
from quiesce.methods.base import Method
from quiesce.methods.ff import candidates, choice, qic
from quiesce.methods.ff.decay import Decay
from quiesce.methods.ff.line import Line
from quiesce.methods.ff.rates import ConeScores, Rates
from quiesce.planning.data import Curve, Data, Estimate, Floats
from quiesce.planning.plan import Plan, Problem

__all__ = ["FoldingFree"]


@saved_as("ff probes")
@dataclass(frozen=True, eq=False)
class ProbeDesign:
    """The first round under score="qic". Its variants are the probe on some of the layouts."""

    found: Layouts  # those to choose among afterward
    probed: NDArray[np.intp]  # the row of `found` under each variant


@saved_as("ff")
@dataclass(frozen=True, eq=False)
class FoldingFreeDesign:
    """The layouts that the circuit runs on. Their variants come after any probes."""

    scores: Floats  # (layouts,): the paper's, of the whole circuit
    score_errors: Floats  # from the shot noise of probes
    rates: Rates
    readout: bool  # whether readout errors are mitigated
    parameters: Sequence[str]  # the names that go with `Data.parameters`
    waits: Waits | None = None


@dataclass(frozen=True, kw_only=True)
class FoldingFree(Method):
    """Extrapolate to zero noise across layouts, with no added gate (FF-ZNE).

    Each term is fitted as E₀·exp(−κ·s), where s is the error in its light cone on each layout. The
    paper's recipe fits E₀ + slope·s against each layout's total error.

    Args:
        recipe: "cone" fits each term's decay against the score of its own light cone, on layouts
            chosen for the least error. "paper" fits a line through three evenly spaced layouts.
        score: "calibration" takes rates from the device. "qic" measures them with probe circuits.
        layouts: The most layouts that the cone recipe runs on.
        selection: How the paper's recipe picks layouts: "binary" is its Algorithm 2, which its
            experiments use, and "exhaustive" its Algorithm 1.
        tradeoff: Algorithm 1's `a`, from 0 (even spacing) to 1 (wide range).
        eta: Consider only layouts that share fewer than this many qubits with every better one
            that was kept.
        probes: The most layouts that QIC probes run on.
        probe_share: The share of the shots that QIC probes take.
    """

    recipe: str = "cone"
    score: str = "calibration"
    layouts: int = 8
    selection: str = "binary"
    tradeoff: float = 0.1
    eta: int | None = None
    probes: int = 8
    probe_share: float = 0.25

    name = "ff"
    _varies_layout = True
    _design = FoldingFreeDesign

    def __post_init__(self) -> None:
        check_choice("recipe", self.recipe, ("cone", "paper"))
        check_choice("score", self.score, ("calibration", "qic"))
        check_choice("selection", self.selection, ("binary", "exhaustive"))
        counts = {"layouts": choice.FEWEST_LEVELS, "probes": choice.FEWEST_LEVELS, "eta": 1}
        for option, minimum in counts.items():
            if option != "eta" or self.eta is not None:
                value = check_integer(option, getattr(self, option), minimum=minimum)
                object.__setattr__(self, option, value)
        if self.layouts > choice.MOST_LAYOUTS:
            raise InputError(f"layouts is {self.layouts}. Use at most {choice.MOST_LAYOUTS}.")
        check_number("tradeoff", self.tradeoff, minimum=0, maximum=1)
        check_number("probe_share", self.probe_share, above=0, below=1)

    def _plan(self, problem: Problem) -> Plan:
        """Find candidate layouts, and choose among them now or after a round of probes."""
        exposure = _planning_exposure(problem)
        if self.recipe == "paper":
            found = candidates.all_layouts(problem, self.eta)
        else:
            found = candidates.promising(problem, exposure, self.eta)
        if self.score == "qic":
            return self._plan_probes(problem, exposure, found)
        if self.recipe == "paper":
            return self._plan_line(problem, exposure, found, np.zeros(len(found)))
        rates = Rates.published(exposure.sites, found.layouts, problem.device)
        return self._plan_decay(problem, exposure, found, rates)

    def _plan_line(
        self, problem: Problem, exposure: Exposure, found: Layouts, errors: Floats
    ) -> Plan:
        """The paper's three layouts, by its Algorithm 1 or 2. `errors` are those of the scores."""
        if has_three_levels(found.scores[found.scores < 1]):
            three = choose_three(found, algorithm=self.selection, a=self.tradeoff)
            rows = np.array([_row_of(layout, found) for layout in three.layouts])
        elif self.score == "qic":  # the shots are spent, so it is too late to refuse
            rows = np.array([0, len(found) // 2, len(found) - 1])
            found = replace(
                found, complete=False, reason="The QIC probes scored all layouts alike."
            )
        else:
            raise NotApplicableError(
                "The circuit is so deep that nearly all layouts score 1, which leaves the paper's "
                "recipe nothing to extrapolate along. Use recipe='cone' or score='qic'."
            )
        rates = Rates.published(exposure.sites, found.layouts[rows], problem.device)
        shares = np.full(3, 1 / 3)
        return _final_plan(problem, found, rows, rates, shares, found.scores[rows], errors[rows])

    def _plan_decay(
        self, problem: Problem, exposure: Exposure, found: Layouts, rates: Rates
    ) -> Plan:
        """The layouts and shares of the shots that give the exponential fit its least error."""
        levels = candidates.levels(found)
        rows, shares = choice.choose(problem, exposure.weights, rates, levels, self.layouts)
        noise = rates.gates[rows] @ np.average(exposure.weights, 0, problem.importance)
        order = np.argsort(noise, kind="stable")
        rows, shares, noise = rows[order], shares[order], noise[order]
        return _final_plan(problem, found, rows, rates.take(rows), shares, noise, 0 * noise)

    def _plan_probes(self, problem: Problem, exposure: Exposure, found: Layouts) -> Plan:
        """A first round that runs the QIC probe on layouts that share few qubits."""
        rows = candidates.far_apart(found, self.probes, spanning=self.recipe == "paper")
        probed = found._take(rows)
        rates = Rates.published(exposure.sites, probed.layouts, problem.device)
        circuit, terms = qic.probe(exposure, rates, problem.device)
        if problem.twirling:  # or the couplers would be blamed for the twirls' own noise
            circuit = with_twirl_pulses(circuit, problem.device)
        probe = problem.variant(circuit=circuit, probe=True, label="QIC probe")
        variants = [
            replace(probe, layout=tuple(layout), terms=terms, noise=score)
            for layout, score in zip(probed.layouts.tolist(), probed.scores.tolist(), strict=True)
        ]
        if self.recipe == "paper":  # it chooses among the probed layouts alone
            found, rows = replace(probed, complete=False), np.arange(len(rows))
        return Plan(variants, ProbeDesign(replace(found, gap=0.0), rows), share=self.probe_share)

    def _revise(self, problem: Problem, plan: Plan, data: Sequence[Data]) -> Plan:
        """Score the layouts by what the probes measured, and choose among them."""
        exposure, probe = _planning_exposure(problem), plan.variants[0]
        found = plan.design.found
        means, errors = qic.pooled(data)
        if self.recipe == "paper":
            scores, errors = qic.scores(means, errors, probe.layered.width)
            order = np.argsort(scores, kind="stable")
            found = replace(found, costs=-np.log1p(-np.minimum(scores, 1 - 1e-9)))._take(order)
            final = self._plan_line(problem, exposure, found, errors[order])
        else:
            rates = Rates.published(exposure.sites, found.layouts, problem.device)
            seen = exposures(probe.layered, probe.terms, problem.waits_of(probe))
            probed = Rates.published(seen.sites, found.layouts, problem.device)
            model = ConeScores(seen, probed.take(plan.design.probed), probe.terms, problem.readout)
            rates = qic.measured_rates(rates, model, means, errors)
            final = self._plan_decay(problem, exposure, found, rates)
        spent = [replace(variant, weight=0.0) for variant in plan.variants]
        return replace(final, variants=[*spent, *final.variants])

    def _combine(self, plan: Plan, data: Data) -> Estimate:
        estimate = _decay(plan, data).estimate()
        return _line(plan, data).estimate(estimate) if self.recipe == "paper" else estimate

    def _curve(self, plan: Plan, data: Data, observable: int) -> Curve:
        fit = _line(plan, data) if self.recipe == "paper" else _decay(plan, data)
        return fit.curve(observable)


def _line(plan: Plan, data: Data) -> Line:
    first = sum(variant.probe for variant in plan.variants)
    return Line(plan.design.scores, plan.design.score_errors, data, first)


def _decay(plan: Plan, data: Data) -> Decay:
    """The exponential fit, with the light cones at this parameter set's angles."""
    design: FoldingFreeDesign = plan.design
    first = sum(variant.probe for variant in plan.variants)
    circuit, terms = plan.variants[first].layered, plan.variants[first].terms
    angles = dict(zip(design.parameters, data.parameters, strict=False))
    if all(parameter.name in angles for parameter in circuit.parameters):
        circuit = circuit.bound({p: float(angles[p.name]) for p in circuit.parameters})
    exposure = exposures(circuit, terms, design.waits)
    feeds_forward = bool(circuit.where(Kind.OPEN).any())
    cones = ConeScores(exposure, design.rates, terms, design.readout, feeds_forward)
    return Decay(cones, data, first, np.array([v.weight for v in plan.variants[first:]]))


def _planning_exposure(problem: Problem) -> Exposure:
    """Exposures averaged over unbound angles, since a plan serves every parameter set."""
    return exposures(problem.translation.layered, problem.wire_terms, problem.waits)


def _row_of(layout: NDArray[np.uint16], found: Layouts) -> int:
    rows = np.flatnonzero(found.layouts[:, 0] == layout[0])
    return int(rows[(found.layouts[rows] == layout).all(axis=1)][0])


def _final_plan(
    problem: Problem,
    found: Layouts,
    rows: NDArray[np.intp],
    rates: Rates,
    shares: Floats,
    noise: Floats,
    score_errors: Floats,
) -> Plan:
    """The plan that runs on `rows` of the layouts that were `found`."""
    choices = zip(found.layouts[rows], shares.tolist(), noise.tolist(), strict=True)
    variants = [problem.variant(layout=row, weight=share, noise=x) for row, share, x in choices]
    design = FoldingFreeDesign(
        scores=found.scores[rows],
        score_errors=score_errors,
        rates=rates,
        readout=problem.readout,
        parameters=list(problem.sweep.names),
        waits=problem.waits,
    )
    summary = {"all_layouts_considered": found.complete, "layouts_considered": len(found)}
    return Plan(variants, design, summary, [found.reason] if found.reason else [])
