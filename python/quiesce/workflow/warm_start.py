"""What one run of a loop leaves for the next: the shots that it needed, in place of a pilot.

Nothing that was measured enters a later run's values. A device drifts between runs, and a check
that could rule out a drift as small as the error bar costs as much as a new calibration.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from quiesce.execution.measurements import MeasurementPlan
from quiesce.planning.data import Floats

_MARGIN = 1.1  # the state moves from one iteration to the next


@dataclass(frozen=True, eq=False)
class WarmStart:
    needed: Floats  # the shots of each pack that reached the precision, for one parameter set

    def wanted(self, measurements: MeasurementPlan, sets: int) -> Floats:
        """The first round's shots, by pack and parameter set. The sets share the calibrations."""
        each = _MARGIN * self.needed / np.where(measurements.shared, sets, 1)
        return np.tile(each[:, None], sets)
