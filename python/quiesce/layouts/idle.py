"""The decay of qubits while they wait for others."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit

from quiesce.circuits.layered import Kind, Layered
from quiesce.circuits.schedule import published_durations, schedule
from quiesce.device import Device
from quiesce.errors import InputError


def idle_costs(
    circuit: QuantumCircuit, qubits: tuple[int, ...], device: Device
) -> NDArray[np.float64]:
    """(wires, device qubits): −log of the average fidelity that survives each wire's waiting."""
    t1, t2 = _filled(device.t1), _filled(device.t2)
    if t1 is None or t2 is None:
        raise InputError(f"{device.name} publishes no T1 and T2. Search without idle=True.")
    waits = idle_times(circuit, device)[list(qubits), None]
    return -np.log(1 / 2 + np.exp(-waits / t1) / 6 + np.exp(-waits / np.minimum(t2, 2 * t1)) / 3)


def idle_times(circuit: QuantumCircuit, device: Device) -> NDArray[np.float64]:
    """The seconds that each qubit waits between its first gate and the circuit's end.

    Every gate runs as late as it can, and takes the median time of its kind on the device, so
    that the schedule is the same on all layouts.
    """
    medians = {
        name: float(np.median(known))
        for name, table in device.gates.items()
        if (known := table.durations[~np.isnan(table.durations)]).size
    }
    layered = Layered.of(circuit)
    rows, acts = layered.rows, layered.acts & ~layered.jumps
    seconds = np.array([medians.get(name, np.nan) for name in layered.names])[rows["name"]]
    if (unknown := rows["name"][acts & np.isnan(seconds)]).size:
        raise InputError(
            f"{device.name} publishes no duration for {layered.names[unknown[0]]!r}. "
            "Search without idle=True."
        )
    seconds[~acts] = 0.0
    delays = layered.with_rows(rows[is_delay := layered.where(Kind.DELAY)])
    seconds[is_delay] = published_durations(delays, range(layered.width), device)
    if np.isnan(seconds).any():
        raise InputError("The length of a delay is unknown. Fix it, or search without idle=True.")
    starts, total = schedule(layered, seconds)
    first, busy = np.full(layered.width + 1, total), np.zeros(layered.width + 1)
    for end in "ab":
        np.minimum.at(first, rows[end][acts], starts[acts])
        np.add.at(busy, rows[end][acts], seconds[acts])
    return np.maximum(total - first - busy, 0.0)[:-1]


def _filled(times: NDArray[np.float64]) -> NDArray[np.float64] | None:
    known = times > 0
    return np.where(known, times, np.median(times[known])) if known.any() else None
