"""What a sampler is sent for a circuit, on wires."""

import numpy as np
from qiskit.circuit import ParameterVector

from quiesce.circuits.dressing import dress
from quiesce.circuits.layered import Layered
from quiesce.circuits.placement import rewritten
from quiesce.execution.twirling import Template


class Sent:
    def __init__(
        self, circuit, device, basis, *, twirling=True, flip=False, layout=None, **options
    ):
        layered, basis = Layered.of(circuit), np.array(basis, dtype=np.uint8)
        layout = range(layered.width) if layout is None else layout
        self.dressed, self.warnings = dress(
            layered, layout, device, twirling=twirling, basis=basis, flip=flip, **options
        )
        self.template = Template.of(self.dressed, basis, twirling=twirling, flip=flip, compiled={})
        slots = ParameterVector("slot", len(self.template)).params
        self.circuit = rewritten(self.template.filled(slots), device).circuit

    def rows(self, count, values=None, seed=1):
        """Bound circuits without their measurements, and the flips of each."""
        rows = np.empty((count, len(self.template)))
        flips = self.template.draw(self.template.angles(values or {}), seed, rows)
        return [self.circuit.assign_parameters(row) for row in rows], flips
