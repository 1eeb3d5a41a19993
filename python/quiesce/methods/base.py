"""The contract between a mitigation method and the runner."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from types import NoneType
from typing import Any, ClassVar, Literal, TypeAlias

from quiesce.planning.data import Curve, Data, Estimate
from quiesce.planning.plan import Plan, Problem, Variant

# Whether a method gets the user's whole circuit, in place of light cones and other reductions.
# "preferred" gives it the whole if that needs no routing, and else the light cone in one piece.
WholeCircuit: TypeAlias = Literal["no", "preferred", "required"]
CLASSES: dict[str, type[Method]] = {}  # by name, of the methods that have been imported


@dataclass(frozen=True, kw_only=True)
class Method(ABC):
    """A design and a fit: `_plan` says what to run, and `_combine` makes values of the means.

    A method is a frozen dataclass of its options, in the module of `methods/` that bears its
    `name`. What its fit needs to know goes in `Plan.design`, as a frozen dataclass of the class
    `_design`. Everything else here has a default that suits a method on one layout.

    Options that are JSON values or arrays are saved with a run. Others (callables, circuits) come
    back as their defaults, so `_combine` must find what it needs of them in the design. Hooks put
    warnings in the `Plan` or `Estimate` that they return; the job raises them for the user.
    """

    name: ClassVar[str]
    _design: ClassVar[type] = NoneType
    _mitigates: ClassVar[bool] = True  # if not, a bias is what was asked for
    # Its noise levels are those of layouts. So it needs published rates, and one plan may range
    # over several devices.
    _varies_layout: ClassVar[bool] = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # A name stays with its first class, though a notebook may define that class again.
        if "name" in vars(cls) and CLASSES.get(cls.name, cls).__qualname__ == cls.__qualname__:
            CLASSES[cls.name] = cls

    @property
    def _whole_circuit(self) -> WholeCircuit:
        """It is "required" if the options refer to the user's own circuit."""
        return "no"

    @property
    def _samples_paulis(self) -> bool:
        """Whether it needs Clifford gates that are twirled, and twirled readout."""
        return False

    @property
    def _most_probing_rounds(self) -> int:
        """If its first plan has a `share` below 1: how many such rounds there may be."""
        return 1

    @property
    def _fits_series(self) -> bool:
        """Whether `_review` needs each plan's summary to name the "series" that its pub is in."""
        return False

    def _compiled(self, problem: Problem) -> Problem:
        """The problem with another `translator`, if the usual translation does not suit."""
        return problem

    @abstractmethod
    def _plan(self, problem: Problem) -> Plan:
        """Choose the variants, or raise `NotApplicableError` naming a method that would work."""

    def _moved(
        self, problem: Problem, plan: Plan, layouts: Sequence[tuple[int, ...]]
    ) -> list[Sequence[Variant]]:
        """The plan's variants on each of `layouts`, for copies that share its shots."""
        return [[replace(v, layout=layout) for v in plan.variants] for layout in layouts]

    def _revise(self, problem: Problem, plan: Plan, data: Sequence[Data]) -> Plan:
        """Plan the next round, after one with `share` below 1, from each parameter set's data.

        The new plan starts with the old variants, in order. They keep their shots and get more
        by their new weights, which may be zero.
        """
        raise NotImplementedError(f"{self.name!r} plans a single round")

    def _review(self, plans: Sequence[Plan], data: Sequence[Sequence[Data]]) -> Sequence[Plan]:
        """See the leaves of all pubs together, and amend their designs before `_combine`.

        `data` has each one's parameter sets. Each leaf comes with the summary of its whole pub.
        """
        return plans

    def _can_combine(self, design: object) -> bool:
        """Whether it can fit the circuits of a plan with this design, whichever method made it."""
        return type(design) is self._design

    @abstractmethod
    def _combine(self, plan: Plan, data: Data) -> Estimate:
        """Turn one parameter set's means into values. Pure, and never NaN."""

    def _curve(self, plan: Plan, data: Data, observable: int) -> Curve | None:
        """The fit behind one row of `data.coefficients`, if there is one to draw."""
        return None


def trusts_rates(method: Method) -> bool:
    """Whether the method knows the noise only from the calibration, and does not measure it."""
    return method._varies_layout or not method._mitigates
