"""What one shot of a circuit costs the device."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from quiesce.circuits.layered import Kind, Layered
from quiesce.circuits.schedule import USUAL_SECONDS, durations, schedule
from quiesce.device import Device
from quiesce.execution.measurements import CALIBRATION, MeasurementPlan
from quiesce.planning.data import Floats
from quiesce.planning.plan import Variant

JOB_OVERHEAD = 2.0  # seconds that IBM charges for loading a job, by its formula for usage
REPETITION_DELAY = 250e-6  # seconds between shots where none are stated; IBM's usual

# Control instructions on each qubit, by IBM's job limits.
_INSTRUCTIONS = np.full(len(Kind), 2)
_INSTRUCTIONS[[Kind.RZ, Kind.DELAY, Kind.MEASURE, Kind.RESET]] = 1, 1, 10, 17
_PAIR_INSTRUCTIONS = 5
_START_AND_END_INSTRUCTIONS = 70


@dataclass(frozen=True)
class Cost:
    seconds: float  # of one shot, with readout and the wait for the next
    instructions: int  # for the busiest qubit


def cost(layered: Layered, layout: Sequence[int], device: Device) -> Cost:
    """An estimate from the longest path through the circuit. Every branch counts as taken."""
    rows = layered.rows
    each = np.where(layered.pairs, _PAIR_INSTRUCTIONS, _INSTRUCTIONS[rows["kind"]])
    counts = sum(np.bincount(rows[end] + 1, each, layered.width + 1)[1:] for end in "ab")
    seconds = schedule(layered, durations(layered, layout, device))[1]
    return Cost(seconds + pause(layout, device), int(np.max(counts)) + _START_AND_END_INSTRUCTIONS)


def pause(layout: Sequence[int], device: Device) -> float:
    """The seconds of the final readout, and of the wait for the next shot."""
    stated = device.repetition_delays[bisect_right(device.starts, layout[0]) - 1]
    readouts = [device.duration("measure", (qubit,)) for qubit in layout]
    readout = np.nan_to_num(readouts, nan=USUAL_SECONDS["measure"]).max()
    return float(readout) + (REPETITION_DELAY if stated is None else stated)


def pack_seconds(
    variants: Sequence[Variant], measurements: MeasurementPlan, device: Device, memo: dict
) -> Floats:
    """The seconds of one shot of each pack."""
    if (key := ("seconds", len(measurements.packs))) not in memo:
        own = [cost(variant.layered, variant.layout, device).seconds for variant in variants]
        each = [
            pause(s.layout, device) if s.variant == CALIBRATION else own[s.variant]
            for s in measurements.settings
        ]
        memo[key] = np.array(
            [max(each[setting] for setting in pack) for pack in measurements.packs]
        )
    return memo[key]
