"""What one run of a loop leaves for the next: the shots that it needed, and its calibrations."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from quiesce.execution.agenda import Agenda
from quiesce.planning.data import Floats
from quiesce.planning.samples import Sample

MAX_AGE = 900.0  # seconds; readout drifts within the hour
_MARGIN = 1.1  # the state moves from one iteration to the next
_WORTH_KEEPING = 50  # shots

Samples = Sequence[tuple[int, int, Sample]]


@dataclass(frozen=True, eq=False)
class Warmth:
    goals: Floats  # the shots that each pack needed for the precision, in one parameter set
    calibrations: Samples
    born: float  # when the oldest of them was measured

    @classmethod
    def after(
        cls, goals: Floats, agenda: Agenda, samples: Samples, earlier: Warmth | None
    ) -> Warmth:
        kept = [s for s in samples if agenda.settings[s[0]].shared and s[2].shots >= _WORTH_KEEPING]
        born = earlier.born if earlier and earlier.calibrations else time.time()
        return cls(_MARGIN * goals, kept, born)

    def now(self) -> Warmth:
        """Without the calibrations, if they are too old."""
        return self if time.time() - self.born < MAX_AGE else Warmth(self.goals, (), self.born)

    def wanted(self, agenda: Agenda, sets: int) -> Floats:
        """(packs, parameter sets). The sets share what a calibration still lacks."""
        have = np.zeros(len(agenda.settings))
        for setting, _, sample in self.calibrations:
            have[setting] += sample.shots
        lacking = np.maximum(self.goals - have[[pack[0] for pack in agenda.packs]], 0)
        return np.tile((lacking / np.where(agenda.shared, sets, 1))[:, None], sets)
