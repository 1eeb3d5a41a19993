"""Balanced layouts: signed weights that cancel the first-order error of every gate at once.

With qₛ(l) the error rate that the layout l puts under the circuit's site s, and n(l) the factor by
which it magnifies shot noise, the weights solve the linear program

    minimise Σₗ |wₗ|·n(l)   subject to   Σₗ wₗ = 1,   Σₗ wₗ·qₛ(l) = 0 for every s,   Σₗ |wₗ| ≤ γ.

If the published rates may have drifted, a quadratic program goes on from there. It minimises the
expected squared error from shots, uncancelled rates and drift together.

`masters` solves these programs on a pool of layouts, and `columns` grows the pool by column
generation. The fit is in `common.signed`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from quiesce.codec import saved_as
from quiesce.errors import InputError, NotApplicableError, check_choice, check_integer, check_number
from quiesce.methods.balanced.columns import Columns, Mixture, thin
from quiesce.methods.balanced.masters import HedgedMaster, LinearMaster, Master
from quiesce.methods.base import Method
from quiesce.methods.common.signed import combining
from quiesce.methods.common.signed.bias import WeightedDesign
from quiesce.methods.common.signed.risk import TYPICAL_DRIFT, Risk, ShotBudget
from quiesce.methods.common.signed.sites import Sites, check_room
from quiesce.methods.common.signed.weighting import EXTRAPOLATORS
from quiesce.planning.data import Curve, Data, Estimate, Floats
from quiesce.planning.plan import Plan, Problem

_LINEAR_ROUNDS = 40
_WARM_UP_ROUNDS = 4  # of the linear program, when hedging will carry on from it
_HEDGED_ROUNDS = 20
_LEAST_SHOTS = 50  # for a layout in each basis; fewer give no reliable error bar
_USELESS = 0.95  # shares of the first-order error that are left
_PARTIAL = 0.2

_PRIOR_SNAPSHOTS = 2  # a few snapshots say little of one part, so the assumed drift joins them


@saved_as("balanced")
class BalancedDesign(WeightedDesign):
    """The variants are the layouts, by falling weight."""


@dataclass(frozen=True, kw_only=True)
class Balanced(Method):
    """Run on many layouts, under weights that sum to one and cancel the error rate of every gate.

    The weights have Σₗ wₗ = 1 and Σₗ wₗ·q(l) = 0 for the error rate q of each gate, so Σₗ wₗ·E(l)
    has no error of first order. It adds no gate, and takes any circuit that leaves room to move on
    the device.

    Args:
        max_overhead: The limit on γ = Σ|w|, by which the weights widen an error bar.
        max_layouts: The limit on the number of layouts. A small budget uses fewer.
        drift: The relative error expected in each published rate. The weights spread out to
            hedge against it. Zero takes the least γ that cancels the published rates.
        snapshots: Other recent calibrations of the device, each as the estimator's `calibration`
            takes it. Rates are averaged over all, and parts that vary are trusted less.
        extrapolator: "exponential", or "linear" for the plain weighted sum.
    """

    name = "balanced"
    _varies_layout = True
    _design = BalancedDesign

    max_overhead: float = 3.0
    max_layouts: int = 100
    drift: float = TYPICAL_DRIFT
    snapshots: Sequence[Any] = field(default=(), repr=False, hash=False)
    extrapolator: str = "exponential"

    def __post_init__(self) -> None:
        check_number("max_overhead", self.max_overhead, above=1)
        check_number("drift", self.drift, minimum=0)
        check_choice("extrapolator", self.extrapolator, EXTRAPOLATORS)
        if not isinstance(self.snapshots, list | tuple):
            raise InputError("snapshots must be a list of calibrations. Put a single one in [ ].")
        object.__setattr__(self, "snapshots", tuple(self.snapshots))
        most = check_integer("max_layouts", self.max_layouts, minimum=2)
        object.__setattr__(self, "max_layouts", most)

    @property
    def _limit(self) -> float:
        """Just under `max_overhead`, so that rounding never carries γ past it."""
        return 1 + (self.max_overhead - 1) * (1 - 1e-6)

    def _plan(self, problem: Problem) -> Plan:
        """Start from the quietest layout, solve the linear program, then hedge and thin out."""
        device = problem.device
        sites, drift = _pooled_sites(problem, self.snapshots, self.drift or TYPICAL_DRIFT)
        check_room(sites, device)
        risk = Risk.of(problem, sites, drift)
        columns = Columns(risk, np.array(problem.translation.layout))
        mixture = columns.start()
        raw = risk.uncancelled(mixture.layouts, mixture.weights)
        warnings, left = [], 0.0
        if raw > 0:
            rounds = _WARM_UP_ROUNDS if self.drift else _LINEAR_ROUNDS
            mixture = columns.improve(LinearMaster(risk, self._limit), mixture, rounds)
            if risk.uncancelled(mixture.layouts, mixture.weights) > _USELESS * raw:
                raise NotApplicableError(
                    f"The circuit's layouts on {device.name} have equal or nearly equal noise: "
                    f"no weights within max_overhead={self.max_overhead:g} cancel even "
                    f"{1 - _USELESS:.0%} of it.",
                    methods=["zne"],
                )
            mixture = self._fit_to_budget(problem, columns, mixture)
            left = risk.uncancelled(mixture.layouts, mixture.weights) / raw
            if left > _PARTIAL:
                warnings.append(self._describe_partial(mixture, left))
        order = np.argsort(-mixture.weights, kind="stable")
        layouts, weights = mixture.layouts[order], mixture.weights[order]
        return combining.weighted_plan(
            BalancedDesign.of(problem, risk, layouts, weights),
            problem,
            risk,
            layouts,
            weights,
            labels=[f"layout {index}" for index in range(len(order))],
            summary={"uncancelled": left, "pricing_rounds": columns.rounds},
            warnings=warnings,
        )

    def _fit_to_budget(self, problem: Problem, columns: Columns, mixture: Mixture) -> Mixture:
        """Hedge the weights against drift, and drop the layouts that would get too few shots."""
        budget = ShotBudget.of(problem, columns.risk, mixture.layouts)
        master: Master = LinearMaster(columns.risk, self._limit)
        if self.drift:
            master = HedgedMaster(columns.risk, budget.effective, self._limit)
            mixture = columns.improve(master, mixture, _HEDGED_ROUNDS)
        return thin(master, mixture, self.max_layouts, _LEAST_SHOTS / budget.per_basis)

    def _describe_partial(self, mixture: Mixture, left: float) -> str:
        if np.abs(mixture.weights).sum() > 0.99 * self.max_overhead:
            cause = "Raise max_overhead"
        elif len(mixture.weights) >= self.max_layouts:
            cause = "Raise max_layouts"
        else:
            cause = "The shots, or the device's layouts, allow no more. Spend more shots"
        return (
            f"The balanced layouts leave {left:.0%} of the first-order gate error. "
            f"{cause}, or use method='zne'."
        )

    def _combine(self, plan: Plan, data: Data) -> Estimate:
        return combining.combine(plan, data, self.extrapolator)

    def _curve(self, plan: Plan, data: Data, observable: int) -> Curve:
        return combining.curve(plan, data, observable, self.extrapolator)


def _pooled_sites(problem: Problem, snapshots: Sequence[Any], drift: float) -> tuple[Sites, Floats]:
    """The sites under the mean of all calibrations, and the relative drift of each place.

    A place that was dead in a snapshot is left out of that snapshot's count.
    """
    circuit, device, waits = problem.translation.layered, problem.device, problem.waits
    sites = Sites.read(circuit, device, waits)
    history = [
        sites,
        *(Sites.read(circuit, device.with_rates(other), waits) for other in snapshots),
    ]
    counts = np.maximum(np.sum([past.allowed for past in history], axis=0), 1)
    channels = np.sum([past.channels for past in history], axis=0) / counts * sites.allowed
    mean = channels.sum(axis=0)
    squares = sum((past.rates - mean) ** 2 * past.allowed for past in history)
    relative = np.divide(squares, mean**2, out=np.zeros_like(mean), where=mean > 0)
    variances = (relative + _PRIOR_SNAPSHOTS * drift**2) / (counts - 1 + _PRIOR_SNAPSHOTS)
    worst = variances.max(axis=0, where=sites.allowed, initial=0)
    return replace(sites, channels=channels), np.sqrt(worst)
