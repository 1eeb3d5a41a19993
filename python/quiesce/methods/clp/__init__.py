"""Cyclic layout permutations (CLP-ZNE, arXiv:2511.02901).

To first order, a value on the layout l is E(l) = E₀ + Σₑ Eₑ·qₑ(l), where qₑ(l) is the error of the
coupler under the circuit's edge e (Eq. 6). Under the cyclic shifts round a ring, every edge meets
every coupler once. So the mean over the shifts depends only on the ring's total error in each
channel c:

    Ē(r) = E₀ + Σ_c Δ_c·e_c(r).

With one more ring than channels, least squares gives E₀ = Σᵣ wᵣ·Ē(r), where w is the first row of
the pseudoinverse of the design matrix [1, e] (Eq. 10).

`rings` makes the shifts, and `selection` chooses the rings and w. The fit is in `common.signed`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np

from quiesce.codec import saved_as
from quiesce.errors import InputError, check_choice, check_integer, check_number
from quiesce.methods.base import Method, WholeCircuit
from quiesce.methods.clp.rings import RingPositions
from quiesce.methods.clp.selection import Selector
from quiesce.methods.common.signed import combining
from quiesce.methods.common.signed.bias import WeightedDesign
from quiesce.methods.common.signed.risk import TYPICAL_DRIFT, Risk
from quiesce.methods.common.signed.sites import CHANNELS, Sites, check_room
from quiesce.methods.common.signed.weighting import EXTRAPOLATORS
from quiesce.planning.data import Curve, Data, Estimate
from quiesce.planning.plan import Plan, Problem


@saved_as("clp")
@dataclass(frozen=True, eq=False, kw_only=True)
class CyclicDesign(WeightedDesign):
    """The variants are all the shifts round each ring in turn."""

    ring_size: int


@dataclass(frozen=True, kw_only=True)
class Cyclic(Method):
    """Average a circuit over its shifts round each of several rings, and extrapolate across rings.

    A ring's mean is E₀ + Δ·e to first order, where e is its total error, and the result is the
    intercept E₀ of a fit over the rings (CLP-ZNE, arXiv:2511.02901). The circuit must be a ring or
    made of chains, unless the device couples all to all.

    Args:
        channels: What to extrapolate in: "total", or any of "depolarizing", "damping" and
            "dephasing". Each needs one more ring.
        one_qubit: Whether one-qubit errors are "merged" into the channels, are a "separate"
            channel, or are "ignored".
        rings: How many rings to fit, or the rings themselves as lists of qubits. By default the
            fewest that will do, chosen for the least variance.
        ring_size: The length of the rings for an open chain. By default the shortest that serves.
        extrapolator: "exponential", or "linear" as in the paper. Both use the same shots.
        max_overhead: Refuse a fit whose weights have a larger γ = Σ|w|.
    """

    name = "clp"
    _varies_layout = True
    _design = CyclicDesign

    channels: str | Sequence[str] = "total"
    one_qubit: str = "merged"
    rings: int | Sequence[Sequence[int]] | None = None
    ring_size: int | None = None
    extrapolator: str = "exponential"
    max_overhead: float = 20.0

    def __post_init__(self) -> None:
        channels = (
            tuple(self.channels) if isinstance(self.channels, list | tuple) else (self.channels,)
        )
        for channel in channels:
            check_choice("channel", channel, ("total", *CHANNELS))
        repeats = len(set(channels)) < len(channels)
        overlaps = "total" in channels and len(channels) > 1
        if not channels or repeats or overlaps:
            raise InputError(
                f"channels={self.channels!r} makes the fit singular. "
                f"Pass 'total' alone, or any of {', '.join(CHANNELS)} once each."
            )
        object.__setattr__(self, "channels", channels)
        check_choice("one_qubit", self.one_qubit, ("merged", "separate", "ignored"))
        check_choice("extrapolator", self.extrapolator, EXTRAPOLATORS)
        check_number("max_overhead", self.max_overhead, above=1)
        if self.ring_size is not None:
            object.__setattr__(
                self, "ring_size", check_integer("ring_size", self.ring_size, minimum=1)
            )
        if isinstance(self.rings, Real):
            object.__setattr__(self, "rings", check_integer("rings", self.rings, minimum=2))
        elif self.rings is not None:
            object.__setattr__(self, "rings", _checked_rings(self.rings, self.ring_size))

    @property
    def _whole_circuit(self) -> WholeCircuit:
        return "preferred"  # a light cone of a ring is no ring

    def _plan(self, problem: Problem) -> Plan:
        """Every shift round each chosen ring r, with the weight wᵣ / size."""
        sites = Sites.read(problem.translation.layered, problem.device, problem.waits)
        check_room(sites, problem.device)
        positions, risk = RingPositions.of(sites), Risk.of(problem, sites, TYPICAL_DRIFT)
        choice = Selector(
            positions=positions,
            risk=risk,
            device=problem.device,
            channels=self.channels,
            one_qubit=self.one_qubit,
            count=self.rings if isinstance(self.rings, int) else None,
            given=np.array(self.rings) if isinstance(self.rings, tuple) else None,
            size=self.ring_size,
            max_overhead=self.max_overhead,
        ).choose()
        count, size = choice.rings.shape
        layouts = np.concatenate([positions.shifts(ring) for ring in choice.rings])
        weights = np.repeat(choice.weights / size, size)
        return combining.weighted_plan(
            CyclicDesign.of(problem, risk, layouts, weights, ring_size=size),
            problem,
            risk,
            layouts,
            weights,
            labels=[
                f"ring {ring}, shift {shift}" for ring in range(count) for shift in range(size)
            ],
            summary={
                "rings": choice.rings.tolist(),
                "ring_errors": dict(zip(choice.names, choice.errors.T.tolist(), strict=True)),
                "ring_weights": choice.weights.tolist(),
            },
            warnings=choice.warnings,
        )

    def _combine(self, plan: Plan, data: Data) -> Estimate:
        return combining.combine(plan, data, self.extrapolator)

    def _curve(self, plan: Plan, data: Data, observable: int) -> Curve:
        return combining.curve(plan, data, observable, self.extrapolator, plan.design.ring_size)


def _checked_rings(rings: object, size: int | None) -> tuple[tuple[int, ...], ...]:
    try:
        checked = tuple(
            tuple(check_integer("A ring's qubit", qubit, minimum=0) for qubit in ring)
            for ring in rings  # type: ignore[attr-defined]
        )
    except TypeError:
        checked = ()
    lengths = {
        count for ring in checked for count in (len(ring), len(set(ring)), size or len(ring))
    }
    if len(checked) < 2 or len(lengths) > 1:
        raise InputError(
            f"rings={rings!r} is not valid. Pass a number, or at least two lists of distinct "
            "qubits, all of one length."
        )
    return checked
