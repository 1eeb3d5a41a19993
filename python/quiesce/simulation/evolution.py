"""What an engine is given, and what it hands back."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from quiesce.circuits.injection import Injection
from quiesce.noise.blocks import Blocks
from quiesce.noise.channels import Floats
from quiesce.noise.noisy import Noisy, Placement
from quiesce.noise.sequence import ChannelSequence
from quiesce.planning.samples import Sample
from quiesce.terms import Terms, support

USUAL_BOND = 128  # the `max_bond` for which the engines' limits on work are set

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
    injection: Injection | None = None
    waits: Floats | None = None  # the seconds of each wire between its change of basis and readout
    leaked: NDArray[np.bool_] | None = None  # the wires that read 1, whatever was done to them

    @cached_property
    def terms(self) -> Terms:
        return np.concatenate(self.groups)

    @cached_property
    def measurement(self) -> Floats:
        """For each wire, the matrix that turns true Pauli values into measured ones."""
        model, layout = self.placement.model, self.placement.layout
        waits = [0.0] * len(layout) if self.waits is None else self.waits.tolist()
        flipped = self.flip_readout
        places = zip(layout, waits, strict=True)
        matrices = np.array([model.measurement(q, flipped=flipped, wait=t) for q, t in places])
        if self.leaked is None:
            return matrices
        for wire in np.flatnonzero(self.leaked):
            matrices[wire, 1:] = 0
            matrices[wire, 1:, 0] = 0 if flipped else 2 * model.misreading(layout[int(wire)])[1] - 1
        return matrices

    def split(self, values: Floats) -> list[Floats]:
        """One value for each of `terms`, group by group."""
        return np.split(values, np.cumsum([len(group) for group in self.groups])[:-1])


@dataclass(frozen=True, eq=False)
class Evolution:
    """A request on a circuit without branches, cut to the light cone of its terms."""

    noisy: Noisy
    sequence: ChannelSequence
    request: Request
    blocks: Blocks  # with the measurement at their end
    wires: list[int]  # the wire behind each qubit of `blocks`

    @classmethod
    def build(cls, noisy: Noisy, request: Request) -> Evolution:
        sequence = ChannelSequence.of(noisy)
        whole = sequence.noisy(request.measurement)
        return cls(noisy, sequence, request, *whole.cone(support(request.terms)))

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
    advice: str = "Raise the Simulator's max_bond, or use a shallower circuit."
    warnings: Sequence[str] = ()
