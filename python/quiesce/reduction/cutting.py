"""The problems that answer a pub with the fewest gates and shots."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from quiesce.circuits.commutation import Elementary
from quiesce.circuits.legality import wake
from quiesce.errors import InputError
from quiesce.planning.plan import Problem
from quiesce.planning.translation import as_elementary, embeds, is_transpiled
from quiesce.reduction import cones
from quiesce.reduction.cones import LightCone
from quiesce.terms import support


class Cutter:
    """A problem's circuit cut to its light cone, shortened, and split. Each is made on demand."""

    def __init__(self, problem: Problem, *, cut: bool) -> None:
        self.whole = problem
        self._elementary = _elementary(problem) if cut else None
        self._cone = LightCone.of(self._elementary, problem.terms) if self._elementary else None

    @cached_property
    def cut(self) -> Problem:
        """The same terms, without the gates that they cannot see."""
        if self._cone is None or self._cone.circuit is self._elementary:
            return self.whole
        return replace(self._problem(self._cone), reading=None)

    @property
    def whole_fits(self) -> bool:
        """Whether the whole circuit needs no routing, or has no light cone to take its place."""
        return self._elementary is None or embeds(self._elementary.layered, self.whole.device)

    def cheapest(self, *, mitigated: bool) -> list[Problem]:
        """The problems that measure the terms with the fewest shots, `mitigated` or not."""
        whole = self.whole
        if self._cone is None:
            return [whole]
        shots = whole.expected_shots if mitigated and whole.precision != 0 else None
        cone = cones.absorbed(self._cone, whole.importance, whole.device, shots)
        together = [self.cut if cone is self._cone else self._problem(cone)]
        groups = cones.split(cone, whole.device)
        if len(groups) == 1:
            return together
        apart = [self._problem(group) for group in groups]
        try:
            cost = sum(spreads(together, mitigated=mitigated))
        except InputError:  # it cannot be routed
            return apart
        return apart if sum(spreads(apart, mitigated=mitigated)) < cost else together

    def _problem(self, cone: LightCone) -> Problem:
        circuit = wake(cone.circuit.layered, support(cone.terms), self.whole.device).circuit
        return self.whole.reduced(cone.reading, circuit=circuit, terms=cone.terms)


def _elementary(problem: Problem) -> Elementary | None:
    """The circuit in gates on one or two qubits, unless it must stay as the user wrote it."""
    circuit, device = problem.circuit, problem.device
    if not (len(problem.terms) and device.target):
        return None
    if circuit.num_qubits > device.num_qubits or is_transpiled(circuit, device):
        return None
    return as_elementary(circuit, device)


def spreads(
    problems: Sequence[Problem], *, mitigated: bool, steepest: float = 100.0
) -> list[float]:
    """Each problem's error bar from one shot. The best shares of the shots follow these.

    Unless the state is roughly known, a term that decays by d counts e^d times its coefficient,
    or e^2d times if it is `mitigated`. No term counts more than e^`steepest` times.
    """
    known = [problem.state.spread if problem.state else 0.0 for problem in problems]
    if all(known):
        return known
    growth = 2 if mitigated else 1
    found = []
    for problem in problems:
        sizes = problem.importance * np.exp(np.minimum(growth * problem.gate_decay, steepest))
        found.append(cones.spread(problem.terms, sizes))
    return found
