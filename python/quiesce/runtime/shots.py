"""Shots, counted as Runtime counts them: for each circuit, and not in all."""

from __future__ import annotations

import math
from dataclasses import dataclass

USUAL_TWIRLS = 32
_LEAST_SHOTS_PER_TWIRL = 64  # where Runtime chooses their number


@dataclass(frozen=True)
class ShotCounts:
    """The options that set the numbers of shots. None stands for one that is not set."""

    default: int  # for each circuit, unless a precision is given
    is_set: bool  # whether the user gave that number, and not a precision
    twirls: int | None  # of each circuit
    per_twirl: int | None
    calibration_twirls: int | None  # of the readout calibration
    per_calibration_twirl: int | None
    per_layer: int  # to learn the noise of one layer
    most_layers: float  # whose learning is paid for
    max_overhead: float  # the most by which PEC may multiply the shots

    def are_sized(self, precision: float | None) -> bool:
        """Whether the user has chosen a number of shots."""
        return bool(self.twirls and self.per_twirl) or (self.is_set and not precision)

    def asked(self, precision: float | None) -> int:
        """The shots of each circuit, before they are divided among twirls."""
        return math.ceil(1 / precision**2) if precision else self.default

    def per_circuit(self, precision: float | None) -> int:
        """The shots of each circuit: whole twirls, or the product if both counts are set."""
        shots = self.asked(precision)
        if self.twirls:
            return self.twirls * (self.per_twirl or math.ceil(shots / self.twirls))
        step = self.per_twirl or 1
        return step * math.ceil(shots / step)

    def twirls_for(self, precision: float | None) -> int:
        """The twirls of each circuit. Runtime's own choice is 32, or fewer of 64 shots each."""
        shots = self.per_circuit(precision)
        if self.twirls:
            return self.twirls
        per_twirl = self.per_twirl or max(_LEAST_SHOTS_PER_TWIRL, math.ceil(shots / USUAL_TWIRLS))
        return math.ceil(shots / per_twirl)

    def for_calibration(self, precision: float | None) -> int | None:
        """The shots of the readout calibration, or None if no option sets them."""
        if not (self.calibration_twirls or self.per_calibration_twirl):
            return None
        twirls = self.twirls_for(precision)
        per_twirl = self.per_calibration_twirl or math.ceil(self.per_circuit(precision) / twirls)
        return (self.calibration_twirls or twirls) * per_twirl
