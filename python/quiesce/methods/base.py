"""The contract between a mitigation method and the runner."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from quiesce.planning.data import Curve, Data, Estimate
from quiesce.planning.plan import Plan, Problem


@dataclass(frozen=True, kw_only=True)
class Method(ABC):
    """A method is a frozen dataclass of its options, in the file that bears its name.

    Options that are JSON values or arrays are saved with a run. Others (callables, circuits) come
    back as their defaults, so `_combine` must find what it needs of them in the plan. Hooks put
    warnings in the `Plan` or `Estimate` that they return; the job raises them for the user.
    """

    name: ClassVar[str]
    _kinds: ClassVar[tuple[str, ...]]  # the kinds of plan that it can combine; empty for any
    _mitigates: ClassVar[bool] = True  # if not, a bias is what was asked for
    _spans_devices: ClassVar[bool] = False  # one plan ranges over all devices, not one for each
    _trusts_rates: ClassVar[bool] = False  # its noise levels and its bias are the calibration's
    # It takes the whole circuit if that needs no routing, and else its light cone in one piece.
    _prefers_whole: ClassVar[bool] = False
    # Its place among the methods that "auto" tries, from 1, and what its reason calls the method.
    _automatic: ClassVar[tuple[int, str] | None] = None

    @property
    def _needs_whole(self) -> bool:
        """Whether its options refer to the user's own circuit."""
        return False

    @property
    def _samples_paulis(self) -> bool:
        """Whether it needs Clifford gates that are twirled, and twirled readout."""
        return False

    @abstractmethod
    def _plan(self, problem: Problem) -> Plan:
        """Choose the variants, or raise `NotApplicableError` naming a method that would work."""

    def _revise(self, problem: Problem, plan: Plan, data: Sequence[Data]) -> Plan:
        """Plan the next round, after one with `share` below 1, from each parameter set's data.

        The new plan starts with the old variants, in order. They keep their shots and get more
        by their new weights, which may be zero.
        """
        raise NotImplementedError(f"{self.name!r} plans a single round")

    def _review(self, plans: Sequence[Plan], data: Sequence[Sequence[Data]]) -> Sequence[Plan]:
        """See all pubs of a run together, and amend their plans' details before `_combine`."""
        return plans

    @abstractmethod
    def _combine(self, plan: Plan, data: Data) -> Estimate:
        """Turn one parameter set's means into values. Pure, and never NaN."""

    def _curve(self, plan: Plan, data: Data, observable: int) -> Curve | None:
        """The fit behind one row of `data.coefficients`, if there is one to draw."""
        return None
