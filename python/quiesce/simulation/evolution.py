"""What an engine is given, and what it hands back."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from quiesce.noise.blocks import Blocks
from quiesce.noise.channels import Floats
from quiesce.noise.tape import Placement, Tape
from quiesce.planning.samples import Sample
from quiesce.terms import Terms, support

# Measures one group with a given number of shots.
Draw: TypeAlias = Callable[[int, np.random.Generator], Sample]


@dataclass(frozen=True, eq=False)
class Request:
    """What to measure at the end of a circuit."""

    placement: Placement
    groups: Sequence[Terms]
    exact: bool
    flip_readout: bool
    tolerance: float  # the error at which a truncating engine may stop
    max_bond: int

    @cached_property
    def terms(self) -> Terms:
        return np.concatenate(self.groups)

    @cached_property
    def measurement(self) -> Floats:
        """For each wire, the matrix that turns true Pauli values into measured ones."""
        model, layout = self.placement.model, self.placement.layout
        return np.array([model.measurement(qubit, flipped=self.flip_readout) for qubit in layout])

    def split(self, values: Floats) -> list[Floats]:
        """One value for each of `terms`, group by group."""
        return np.split(values, np.cumsum([len(group) for group in self.groups])[:-1])


@dataclass(frozen=True, eq=False)
class Evolution:
    """A request on a circuit without branches, cut to the light cone of its terms."""

    tape: Tape
    request: Request
    blocks: Blocks  # with the measurement at their end
    wires: list[int]  # the wire behind each qubit of `blocks`

    @classmethod
    def build(cls, tape: Tape, request: Request) -> Evolution:
        whole = tape.noisy(request.placement, request.measurement)
        return cls(tape, request, *whole.cone(support(request.terms)))

    @cached_property
    def terms(self) -> Terms:
        """The request's terms on the qubits of `blocks`."""
        return np.ascontiguousarray(self.request.terms[:, self.wires])

    @cached_property
    def cones(self) -> list[int]:
        """For each term, the qubits that can affect it, as a bit mask."""
        masks = [0] * len(self.terms)
        for row, qubit in np.argwhere(self.terms).tolist():
            masks[row] |= self.blocks.cones[qubit]
        return masks


@dataclass(frozen=True, eq=False)
class Solution:
    """The end state, reduced to what is needed to measure each group any number of times."""

    engine: str
    draws: Sequence[Draw]
    error: float = 0.0  # of the worst term
    cause: str = ""  # of `error`, to complete the sentence "The simulation ..."
