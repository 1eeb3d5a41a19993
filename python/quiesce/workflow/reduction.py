"""The problems that answer a pub with the fewest gates and shots."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from quiesce.circuits.legality import wake
from quiesce.errors import InputError
from quiesce.planning import pieces
from quiesce.planning.data import Floats
from quiesce.planning.pieces import Piece
from quiesce.planning.plan import Problem
from quiesce.planning.translation import as_elementary, embeds, is_transpiled
from quiesce.terms import Terms, support


class Portion(NamedTuple):
    """`reading` turns the values of the problem's terms into those of the pub's."""

    problem: Problem
    reading: csr_array | None = None  # None if they are the same
    # Where the state is roughly known: the error bar from one shot, and the terms' values.
    spread: float | None = None
    means: Floats | None = None
    originals: Terms | None = None  # if added gates have turned the terms: what they were


class Reduction:
    """A problem's circuit cut to its light cone, shortened, and split. Each is made on demand."""

    def __init__(self, problem: Problem, *, cut: bool) -> None:
        self.whole, self._piece = problem, None
        circuit, device = problem.circuit, problem.device
        if not (cut and len(problem.terms) and device.target):
            return
        if circuit.num_qubits > device.num_qubits or is_transpiled(circuit, device):
            return
        if elementary := as_elementary(circuit, device):
            self._source, self._piece = elementary, Piece.whole(elementary, problem.terms)

    @cached_property
    def cut(self) -> Problem:
        """The same terms, without the gates that they cannot see."""
        if self._piece is None or self._piece.circuit is self._source:
            return self.whole
        return self._problem(self._piece)

    @property
    def whole_fits(self) -> bool:
        """Whether the whole circuit needs no routing, or has no light cone to take its place."""
        return self._piece is None or embeds(self._source.layered, self.whole.device)

    def _problem(self, piece: Piece) -> Problem:
        whole = self.whole
        circuit = wake(piece.circuit.layered, support(piece.terms), whole.device).circuit
        coefficients = csr_array(whole.coefficients @ piece.reading)
        coefficients.sort_indices()
        return replace(whole, circuit=circuit, terms=piece.terms, coefficients=coefficients)

    def portions(self, *, mitigated: bool) -> list[Portion]:
        """The cheapest way to measure the terms. Plans for extrapolation are `mitigated`."""
        if self._piece is None:
            return [Portion(self.whole)]
        whole = self.whole
        shots = whole.expected_shots if mitigated and whole.precision != 0 else None
        piece = pieces.absorbed(self._piece, whole.importance, whole.device, shots)
        same = piece is self._piece
        together = [Portion(self.cut) if same else Portion(self._problem(piece), piece.reading)]
        if len(groups := pieces.fitting(piece, whole.device)) == 1:
            return together
        apart = [Portion(self._problem(group), group.reading) for group in groups]
        try:
            cost = sum(spreads(together, mitigated=mitigated))
        except InputError:  # it cannot be routed
            return apart
        return apart if sum(spreads(apart, mitigated=mitigated)) < cost else together


def spreads(
    portions: Sequence[Portion], *, mitigated: bool, steepest: float = 100.0
) -> list[float]:
    """Each portion's error bar from one shot. The best shares of the shots follow these."""
    growth = 2 if mitigated else 1

    def guess(problem: Problem) -> float:
        sizes = problem.importance * np.exp(np.minimum(growth * problem.gate_decay, steepest))
        return pieces.spread(problem.terms, sizes)

    known = all(portion.spread for portion in portions)
    return [(known and portion.spread) or guess(portion.problem) for portion in portions]
