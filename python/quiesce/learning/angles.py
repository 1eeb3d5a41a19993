"""The experiment that measures the errors in the angles of `rzz` gates.

A pair starts in |+⟩|0⟩ and takes n twirled gates rzz(θ). On the first qubit, ⟨X⟩ + i·⟨Y⟩ is then
A·exp(i·n·(θ + ε)). Noise and readout errors only shrink A, and so does the qubit's own phase, whose
sign the twirls draw. Static ZZ is part of ε. The phase gives ε up to a multiple of 2π/n, which a
shorter sequence settles (Kimmel, Low and Yoder, PRA 92, 062315).
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from math import ceil, pi

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit
from qiskit.circuit.library import HGate

from quiesce.circuits.layered import Kind, Layered, new_rows
from quiesce.circuits.placement import in_device_gates
from quiesce.device import Device
from quiesce.noise.angles import AngleErrors
from quiesce.planning.data import Floats
from quiesce.planning.plan import Variant
from quiesce.terms import X, Y

Spans = Mapping[tuple[int, int], tuple[float, float]]  # each coupler's least and greatest angle

_TERMS = np.array([[X, 0], [Y, 0]], dtype=np.uint8)
_LENGTHS = (16, 64)  # the bounds on the longest sequence
_FIRST_LENGTH = 8  # at most, so errors of up to π/8 are told apart
_RATIO = 4  # between lengths; a few dozen shots then settle the next one's phase
MARGIN = 0.1  # around the angles in use, so that those which will be sent lie inside
_SMALLEST = 0.02
_STRAIGHT = 0.3  # the widest span for which two angles will do
_CLEAR = 3.0  # standard errors, which A must pass
_PHASE_ERROR = 0.01  # radians, from the errors of preparing and measuring the pair
_NO_EVIDENCE = 1.0  # as a standard error


@dataclass(frozen=True, eq=False)
class AngleExperiment:
    """Sequences of each of `lengths`, for each row of `couplers` and `angles`."""

    couplers: NDArray[np.intp]
    angles: Floats
    lengths: tuple[int, ...]  # ascending

    @classmethod
    def of(cls, spans: Spans, depth: int) -> AngleExperiment:
        """For circuits with up to `depth` layers, whose shots should cost as much as these."""
        couplers, angles = [], []
        for coupler, (low, high) in sorted(spans.items()):
            ends = np.clip([low - MARGIN, high + MARGIN], _SMALLEST, pi / 2)
            own = np.linspace(ends[0], ends[1], 2 if high - low < _STRAIGHT else 3).tolist()
            couplers += [coupler] * len(own)
            angles += own
        lengths = [int(np.clip(ceil(depth / _LENGTHS[0]) * _LENGTHS[0], *_LENGTHS))]
        while lengths[0] > _FIRST_LENGTH:
            lengths.insert(0, lengths[0] // _RATIO)
        return cls(np.array(couplers, dtype=np.intp), np.array(angles), tuple(lengths))

    def variants(self, device: Device) -> list[Variant]:
        """By length, and then by row. The longest sequences say most, and get most shots."""
        opening = QuantumCircuit(2)
        for gate in in_device_gates([HGate()], device):
            opening.append(gate, [0])
        start = Layered.of(opening)

        @cache
        def sequence(angle: float, length: int) -> Layered:
            gates = new_rows(Kind.RZZ, 0, 1, np.full(length, angle))
            return start.with_rows(np.concatenate([start.rows, gates]))

        return [
            Variant(
                sequence(angle, length),
                layout=tuple(coupler),
                terms=_TERMS,
                weight=(length / self.lengths[-1]) ** 2,
                probe=True,
            )
            for length in self.lengths
            for coupler, angle in zip(self.couplers.tolist(), self.angles.tolist(), strict=True)
        ]

    def fit(self, means: Floats, variances: Floats) -> AngleErrors:
        """From the variants' stacked means, with no readout mitigation, and their variances."""
        shape = (len(self.lengths), len(self.angles), 2)
        each = zip(self.lengths, means.reshape(shape), variances.reshape(shape), strict=True)
        errors = np.zeros(len(self.angles))
        stds = np.full(len(self.angles), _NO_EVIDENCE)
        settled = np.ones(len(self.angles), dtype=bool)
        for length, parts, noise in each:
            signal = parts[:, 0] + 1j * parts[:, 1]
            size = np.maximum(np.abs(signal), 1e-9)
            # Each part's noise turns the phase in proportion to the other part.
            phase_std = np.sqrt((parts[:, ::-1] ** 2 * noise).sum(axis=1)) / size**2
            excess = np.angle(signal * np.exp(-1j * length * (self.angles + errors)))
            settled &= size > _CLEAR * np.sqrt(noise.max(axis=1)) + 1e-9
            errors = errors + settled * excess / length
            stds = np.where(settled, np.hypot(phase_std, _PHASE_ERROR) / length, stds)
        return AngleErrors(self.couplers, self.angles, errors, stds)
