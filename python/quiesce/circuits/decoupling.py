"""Dynamical decoupling: from the calibration to where echoes gain. Rust then places them.

A phase that builds up while a qubit waits grows with the square of the wait, so extrapolation
cannot remove it. It can remove an echo's own error, which folding multiplies like any gate's.
"""

from __future__ import annotations

from collections.abc import Sequence
from math import pi

import numpy as np
from numpy.typing import NDArray

from quiesce._core import dressing as kernel
from quiesce.circuits.delays import clock_step
from quiesce.circuits.layered import Kind, Layered
from quiesce.circuits.schedule import FEED_FORWARD, USUAL_SECONDS, published_durations
from quiesce.device import Device
from quiesce.errors import InputError

SEQUENCES = ("auto", "XY4", "XX", "XPXM")

DETUNING = 5e3  # Hz; no device publishes it
_LEAST_PULSE_ERROR = 1e-5  # no pulse is free, whatever is published
_USUAL_PULSE_ERROR = 3e-4
_COHERENT_WEIGHT = 10.0  # how much more a phase's error counts than a pulse's
_ZZ_PER_ECHO = 0.011  # turns; even if no stagger cancels it, its error is about that of a pulse
_LONGEST_ECHO = 4e-6  # seconds; real detunings wander
_NOTABLE_WAIT = 4  # layers
_NEVER = 2**60


def decouple(
    layered: Layered,
    layout: Sequence[int],
    device: Device,
    sequence: str,
    *,
    twirling: bool,
    gain: float,
    added_layers: Sequence[int] = (),
) -> tuple[Layered, list[str]]:
    """The circuit with every wait spelled out, and echoed where that gains; and any warnings."""
    if not len(layered) or (sequence == "auto" and not device.idle_factor):
        return layered, []
    seconds = _durations(layered, layout, device)
    x = _pulse_durations("x", layout, device)
    sx = _pulse_durations("sx", layout, device)
    obstacle = _obstacle(layered, device, seconds, x)
    if obstacle:
        if sequence != "auto":
            raise InputError(
                f"{device.name} cannot be scheduled for dynamical decoupling: {obstacle}. "
                "Pass decoupling=False."
            )
        is_notable = _longest_wait(layered) >= _NOTABLE_WAIT
        return layered, [_NOT_APPLIED.format(obstacle)] if is_notable else []
    target = device.target
    wires = np.full(device.num_qubits, -1)
    wires[list(layout)] = range(len(layout))
    ends = wires[device.arcs]
    coupled = ends[(ends >= 0).all(axis=1) & (ends[:, 0] < ends[:, 1])]
    # A named sequence goes once into every wait that it fits.
    shortest = np.zeros(len(layout))
    longest = np.full(len(layout), np.inf)
    in_step = np.zeros(len(layout), dtype=bool)
    warnings = []
    if sequence == "auto":
        gate = np.median(seconds[layered.pairs]) if layered.pairs.any() else 0.0
        shortest, longest, in_step = _gains(layout, device, ends, x, gate)
        if in_step.any() and np.isnan(device.zz).all() and _longest_wait(layered) >= _NOTABLE_WAIT:
            warnings = [_ASSUMED_ZZ.format(device.name, device.static_zz.max() / 1e3)]

    def ticks(times: NDArray | float) -> NDArray[np.int64]:
        whole = np.rint(np.nan_to_num(times / target.dt, posinf=_NEVER))
        return np.minimum(whole, _NEVER).astype(np.int64)

    grid = clock_step(target)
    timed = kernel.decouple(
        layered.words,
        ticks(seconds),
        np.column_stack([ticks(x), ticks(sx), ticks(shortest), ticks(longest), in_step]),
        np.ascontiguousarray(coupled, dtype=np.int64),
        sequence,
        twirling,
        max(gain, 1.0),
        (int(ticks(FEED_FORWARD)), grid, target.min_length),
        list(added_layers),
    )
    return (layered if timed is None else layered.with_rows(timed)), warnings


def can_decouple(layered: Layered, layout: Sequence[int], device: Device) -> bool:
    seconds = _durations(layered, layout, device)
    return not _obstacle(layered, device, seconds, _pulse_durations("x", layout, device))


def _durations(layered: Layered, layout: Sequence[int], device: Device) -> NDArray[np.float64]:
    """Each row's seconds. A measurement, a reset and an `rz` need no published one."""
    seconds = published_durations(layered, layout, device)
    usual = np.isnan(seconds) & layered.where(Kind.MEASURE, Kind.RESET, Kind.RZ)
    seconds[usual] = np.where(layered.where(Kind.RZ)[usual], 0.0, USUAL_SECONDS["measure"])
    return seconds


def _pulse_durations(name: str, layout: Sequence[int], device: Device) -> NDArray[np.float64]:
    return np.array([device.duration(name, (int(qubit),)) for qubit in layout])


def _gains(
    layout: Sequence[int], device: Device, ends: NDArray[np.intp], x: NDArray, gate: float
) -> tuple[NDArray, NDArray, NDArray[np.bool_]]:
    """For each wire: the shortest wait to echo, the longest echo, and whether each layer gets one.

    A wait of t gathers the error (πΔt)² from a detuning Δ, and is echoed if that counts for more
    than two pulses. `ends` has the wires of each arc, `x` the seconds of each wire's pulse, and
    `gate` the usual seconds of a two-qubit gate.
    """
    own = ends[:, 0] >= 0
    squares = device.static_zz[own] ** 2
    tails = ends[own, 0]
    active = ends[own, 1] >= 0
    zz = np.sqrt(np.bincount(tails, squares * active, len(layout)))
    # A neighbour shifts a qubit by half their ZZ on average, and by half again either way.
    detuning = np.sqrt(DETUNING**2 + np.bincount(tails, squares, len(layout)) / 4 + zz**2 / 4)
    errors = (
        device.rates("x")[list(layout)] if device.gates["x"].is_published else _USUAL_PULSE_ERROR
    )
    echo_error = 2 * 1.5 * np.maximum(errors, _LEAST_PULSE_ERROR)  # two pulses, as a Pauli error
    shortest = np.sqrt(echo_error / _COHERENT_WEIGHT) / (pi * detuning)
    in_step = ((pi * zz * gate) ** 2 / 4 > echo_error) & (gate >= 4 * x)
    longest = np.minimum(_ZZ_PER_ECHO / np.maximum(zz, 1.0), _LONGEST_ECHO)
    return shortest, np.maximum(longest, np.maximum(8 * x, 1.1 * gate + 2 * x)), in_step


def _obstacle(layered: Layered, device: Device, seconds: NDArray, x: NDArray) -> str:
    """Why the circuit cannot be timed on this device, or "" if it can."""
    lacking = [name for name in ("delay", "x", "rz") if name not in device.gates]
    if lacking:
        return f"the device has no {lacking[0]!r}"
    if not getattr(device.target, "dt", None):
        return "the device publishes no dt"
    if np.isnan(seconds[layered.where(Kind.DELAY)]).any():
        return "a delay has no fixed length"
    if np.isnan(seconds).any() or np.isnan(x).any():
        return "the device publishes no duration for some of its gates"
    return ""


def _longest_wait(layered: Layered) -> int:
    """The most layers that a wire sits out between two of its two-qubit gates."""
    gates = layered.rows[layered.pairs]
    layers = layered.layers[0][layered.pairs]
    wires = np.append(gates["a"], gates["b"])
    layers = np.tile(layers.astype(int), 2)
    order = np.lexsort([layers, wires])
    return int(np.diff(layers[order])[np.diff(wires[order]) == 0].max(initial=1)) - 1


_NOT_APPLIED = (
    "Qubits wait in this circuit, but were not decoupled, since {}. Phases that they gather "
    "meanwhile stay in the values. Pass decoupling=False if that is as intended."
)
_ASSUMED_ZZ = (
    "{} publishes no static ZZ, so decoupling assumed {:.0f} kHz, as is usual for its gates. "
    'Pass decoupling="XX" or False for fewer pulses.'
)
