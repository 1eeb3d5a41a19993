"""What one shot of a circuit costs the device.

By IBM's formula for usage, a job takes JOB_OVERHEAD + shots × (reset + circuit + readout + wait).
The wait is the device's `rep_delay`, and at least 5 µs.
"""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from quiesce.circuits.layered import Kind, Layered
from quiesce.circuits.schedule import USUAL_SECONDS, durations, schedule
from quiesce.device import Device
from quiesce.execution.caches import Caches
from quiesce.execution.measurements import CALIBRATION, MeasurementPlan
from quiesce.planning.data import Floats
from quiesce.planning.plan import Variant

_USUAL_WAIT = 250e-6  # seconds between shots, for a device that states none
_SHORTEST_WAIT = 5e-6

# The control instructions that an operation gives each of its qubits, by IBM's job limits.
_GATE_INSTRUCTIONS = 2
_PAIR_INSTRUCTIONS = 5
_OTHER_INSTRUCTIONS = {Kind.RZ: 1, Kind.DELAY: 1, Kind.MEASURE: 10, Kind.RESET: 17}
_START_AND_END_INSTRUCTIONS = 70


@dataclass(frozen=True)
class Cost:
    seconds: float  # of one shot, until the next begins
    instructions: int  # for the busiest qubit


def cost(layered: Layered, layout: Sequence[int], device: Device) -> Cost:
    """An estimate from the longest path through the circuit. Every branch counts as taken."""
    _, length = schedule(layered, durations(layered, layout, device))
    return Cost(length + seconds_around_circuit(layout, device), _instructions(layered))


def _instructions(layered: Layered) -> int:
    """The control instructions of the busiest qubit."""
    by_row = np.full(len(layered), _GATE_INSTRUCTIONS)
    for kind, count in _OTHER_INSTRUCTIONS.items():
        by_row[layered.where(kind)] = count
    by_row[layered.pairs] = _PAIR_INSTRUCTIONS
    by_wire = np.zeros(layered.width)
    for wires in (layered.rows["a"], layered.rows["b"]):
        used = wires >= 0
        by_wire += np.bincount(wires[used], by_row[used], layered.width)
    return int(by_wire.max()) + _START_AND_END_INSTRUCTIONS


def seconds_around_circuit(layout: Sequence[int], device: Device) -> float:
    """The seconds of a shot's opening reset, its readout, and the wait for the next shot."""
    stated = device.repetition_delays[bisect_right(device.starts, layout[0]) - 1]
    wait = _USUAL_WAIT if stated is None else max(stated, _SHORTEST_WAIT)
    return _slowest("reset", layout, device) + _slowest("measure", layout, device) + wait


def _slowest(name: str, layout: Sequence[int], device: Device) -> float:
    seconds = [device.duration(name, (qubit,)) for qubit in layout]
    return float(np.nan_to_num(seconds, nan=USUAL_SECONDS[name]).max())


@dataclass
class _SecondsCache:
    by_pack_count: dict[int, Floats] = field(default_factory=dict)


def pack_seconds(
    variants: Sequence[Variant], measurements: MeasurementPlan, device: Device, caches: Caches
) -> Floats:
    """The seconds of one shot of each pack, which are those of its slowest circuit."""
    known, count = caches.of(_SecondsCache).by_pack_count, len(measurements.packs)
    if count not in known:
        by_variant = [cost(variant.layered, variant.layout, device).seconds for variant in variants]
        by_setting = [
            seconds_around_circuit(setting.layout, device)
            if setting.variant == CALIBRATION
            else by_variant[setting.variant]
            for setting in measurements.settings
        ]
        known[count] = np.array([max(by_setting[k] for k in pack) for pack in measurements.packs])
    return known[count]
