"""The measured errors in the angles of `rzz` gates, and the angles to send in spite of them.

Sent the angle θ, a coupler turns by θ + ε(θ). The error ε commutes with every twirl of the gate,
and a fold's inverse undoes it, so no method can see it. It is measured and subtracted.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from math import pi
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from quiesce.noise.channels import Floats

Pairs = NDArray[np.integer]  # (gates, 2) qubits, in either order

ANGLE_ERROR = 0.02  # radians: the size of an error that has not been measured
# What is expected of a, b and c in ε = a + b·θ + c·θ², before a measurement.
_PRIOR = ANGLE_ERROR * np.array([1.0, 1.0, 0.5])
_STEPS = 8  # each shrinks what is left of the error by the slope


class Corrected(NamedTuple):
    """What to send for gates that should turn by angles from 0 to π/2.

    An error may put the angles next to 0 or π/2 out of reach. The end of the range is then sent,
    and by some chance the gate is *mirrored* about that end, which takes only Paulis. On average
    it then turns by the right angle, and the rest is a little dephasing.
    """

    angles: Floats
    chances: Floats  # of the mirror image, up to 1/2
    at_top: NDArray[np.bool_]  # whether the image of φ is π − φ, and not −φ

    def draw_mirrors(self, rng: np.random.Generator) -> NDArray[np.bool_]:
        """For each gate: whether to reverse it, and whether to add π."""
        mirrored = rng.random(len(self.chances)) < self.chances
        return np.column_stack([mirrored, mirrored & self.at_top])


@dataclass(frozen=True, eq=False)
class AngleErrors:
    """Measurements of ε, a few for each coupler. A parabola with priors joins them."""

    couplers: NDArray[np.intp] = field(default_factory=lambda: np.empty((0, 2), dtype=np.intp))
    angles: Floats = field(default_factory=lambda: np.empty(0))  # as sent
    errors: Floats = field(default_factory=lambda: np.empty(0))
    stds: Floats = field(default_factory=lambda: np.empty(0))
    drifts: Floats = field(default_factory=lambda: np.empty(0))  # by the time of use, if known

    def __post_init__(self) -> None:
        if not len(self.drifts):
            object.__setattr__(self, "drifts", np.zeros(len(self)))

    def __len__(self) -> int:
        return len(self.angles)

    def __add__(self, other: AngleErrors) -> AngleErrors:
        names = (each.name for each in fields(self))
        return AngleErrors(*(np.concatenate([getattr(self, n), getattr(other, n)]) for n in names))

    def checked_by(self, later: AngleErrors) -> AngleErrors:
        """With the drift to a `later` measurement, less what their shots explain."""
        squares = (later.errors - self.errors) ** 2 - self.stds**2 - later.stds**2
        return replace(self, drifts=np.sqrt(np.maximum(squares, 0)))

    def on_wires(self, layout: Sequence[int]) -> AngleErrors:
        """Those of the couplers within a layout, named by their wires."""
        if not self:
            return self
        matches = self.couplers[:, :, None] == np.array(layout)
        within = matches.any(axis=2).all(axis=1)
        wires = matches[within].argmax(axis=2)
        return AngleErrors(wires, self.angles[within], self.errors[within], self.stds[within])

    @cached_property
    def _fits(self) -> tuple[dict[tuple[int, ...], int], Floats, Floats]:
        """Each coupler's number, coefficients and their covariance. Zeros follow, for all others.

        With the rows A = (1, θ, θ²) / σ, the covariance is C = (AᵀA + prior⁻²)⁻¹, and the
        coefficients are C·Aᵀ·ε / σ.
        """
        couplers, owners = np.unique(np.sort(self.couplers), axis=0, return_inverse=True)
        rows = np.vander(self.angles, 3, increasing=True) / self.stds[:, None]
        information = np.tile(np.diag(_PRIOR**-2), (len(couplers), 1, 1))
        np.add.at(information, owners.ravel(), rows[:, :, None] * rows[:, None, :])
        evidence = np.zeros((len(couplers), 3))
        np.add.at(evidence, owners.ravel(), rows * (self.errors / self.stds)[:, None])
        covariances = np.linalg.inv(information)
        coefficients = np.einsum("cij,cj->ci", covariances, evidence)
        numbers = {tuple(coupler): number for number, coupler in enumerate(couplers.tolist())}
        return (
            numbers,
            np.concatenate([coefficients, np.zeros((1, 3))]),
            np.concatenate([covariances, np.zeros((1, 3, 3))]),
        )

    def _numbers(self, pairs: Pairs) -> NDArray[np.intp]:
        """Each gate's coupler among the fits, or −1."""
        couplers, owners = np.unique(np.sort(pairs), axis=0, return_inverse=True)
        numbers = [self._fits[0].get(tuple(coupler), -1) for coupler in couplers.tolist()]
        return np.array(numbers, dtype=np.intp)[owners.ravel()]

    def uncertainty(self, pairs: Pairs, angles: Floats) -> Floats:
        """The error of ε for each gate, drift included; NaN if its coupler was not measured."""
        numbers, powers = self._numbers(pairs), np.vander(angles, 3, increasing=True)
        variances = np.einsum("gi,gij,gj->g", powers, self._fits[2][numbers], powers)
        owners = self._numbers(self.couplers)
        drifts = np.bincount(owners, self.drifts**2) / np.bincount(owners)
        return np.sqrt(variances + np.append(drifts, np.nan)[numbers])

    def corrected(self, pairs: Pairs, wanted: Floats) -> Corrected:
        """The θ within the range for which θ + ε(θ) is nearest to `wanted`."""
        offset, slope, bend = self._fits[1][self._numbers(pairs)].T
        sent = wanted
        for _ in range(_STEPS):
            error = offset + slope * sent + bend * sent**2
            sent = np.clip(wanted - error, 0, pi / 2)
        reached = sent + error
        at_top = wanted > pi / 4
        to_image = pi * at_top - 2 * reached
        short = sent != wanted - error
        chances = np.divide(wanted - reached, to_image, out=np.zeros(len(sent)), where=short)
        return Corrected(sent, np.clip(chances, 0, 0.5), at_top)
