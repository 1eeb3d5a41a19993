"""How long a circuit's instructions take on a device, and when they run."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from quiesce._core import circuit as kernel
from quiesce.circuits.layered import Kind, Layered
from quiesce.device import Device

# Seconds, for a device that publishes none.
USUAL_SECONDS = {"measure": 2e-6, "reset": 2e-6, "rz": 0.0}
USUAL_GATE_SECONDS = (0.0, 50e-9, 500e-9)  # by width
FEED_FORWARD = 600e-9  # from a measurement to the branch that it decides


def published_durations(
    layered: Layered, layout: Sequence[int], device: Device
) -> NDArray[np.float64]:
    """Each row's seconds, either way round. NaN where the device or a delay does not say."""
    rows = layered.rows
    numbers, places = layered.places
    known = [
        np.fmax(device.duration(name, qubits), device.duration(name, qubits[::-1]))
        for name, qubits in ((n, tuple(int(layout[w]) for w in at)) for n, at in places)
    ]
    seconds = np.array(known, dtype=float)[numbers]
    seconds[layered.where(Kind.BARRIER, Kind.OPEN, Kind.ELSE, Kind.CLOSE, Kind.OTHER)] = 0.0
    seconds[rows["a"] < 0] = 0.0
    is_delay = layered.where(Kind.DELAY)
    delays = rows[is_delay]
    extras, inverse = np.unique(delays["extra"], return_inverse=True)
    given = [layered.extras[extra].operation if extra >= 0 else None for extra in extras.tolist()]
    units = [device.seconds(d.duration, d.unit) if d else device.seconds(1, "dt") for d in given]
    seconds[is_delay] = np.array(units)[inverse] * np.where(delays["extra"] < 0, delays["angle"], 1)
    return seconds


def durations(layered: Layered, layout: Sequence[int], device: Device) -> NDArray[np.float64]:
    """Each row's seconds, with usual ones where none are published. Such a delay takes none."""
    seconds = published_durations(layered, layout, device)
    missing = np.isnan(seconds)
    if missing.any():
        numbers, places = layered.places
        usual = [
            0.0 if name == "delay" else USUAL_SECONDS.get(name, USUAL_GATE_SECONDS[len(wires)])
            for name, wires in places
        ]
        seconds[missing] = np.array(usual)[numbers[missing]]
    return seconds


def schedule(
    layered: Layered, seconds: NDArray[np.float64], *, late: bool = True
) -> tuple[NDArray[np.float64], float]:
    """Each row's start, as late as possible or else as soon, and the circuit's length."""
    return kernel.schedule(layered.words, layered.width, seconds, late)
