"""The decay of qubits while they wait for others."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit

from quiesce.circuits.layered import Layered
from quiesce.circuits.waits import filled, gaps, typical_durations
from quiesce.device import Device
from quiesce.errors import InputError


def idle_costs(
    circuit: QuantumCircuit, qubits: tuple[int, ...], device: Device
) -> NDArray[np.float64]:
    """(wires, device qubits): −log F for each wire's total wait t.

    F = 1/2 + exp(−t/T1)/6 + exp(−t/T2)/3 is the average fidelity of that wait.
    """
    t1 = filled(device.t1)
    t2 = filled(device.t2)
    if np.isnan([t1, t2]).any():
        raise InputError(f"{device.name} publishes no T1 and T2. Search without idle=True.")
    waits = idle_times(circuit, device)[list(qubits), None]
    return -np.log(1 / 2 + np.exp(-waits / t1) / 6 + np.exp(-waits / np.minimum(t2, 2 * t1)) / 3)


def idle_times(circuit: QuantumCircuit, device: Device) -> NDArray[np.float64]:
    """The seconds that each qubit waits between its first gate and the circuit's end.

    Every gate runs as late as it can, and takes the median time of its kind on the device, so
    that the schedule is the same on all layouts.
    """
    layered = Layered.of(circuit)
    seconds = typical_durations(layered, device)
    unknown = layered.rows["name"][layered.acts & np.isnan(seconds)]
    if unknown.size:
        raise InputError(
            f"{device.name} publishes no duration for {layered.names[unknown[0]]!r}. "
            "Search without idle=True."
        )
    if np.isnan(seconds).any():
        raise InputError("The length of a delay is unknown. Fix it, or search without idle=True.")
    _, wires, lengths, _ = gaps(layered, seconds)
    return np.bincount(wires, lengths, layered.width).astype(float)
