"""What one shot of a circuit costs the device."""

from bisect import bisect_right
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Delay
from qiskit.exceptions import QiskitError

from quiesce.circuits.placement import spread
from quiesce.circuits.structure import walk
from quiesce.device import Device

REPETITION_DELAY = 250e-6  # seconds between shots where none are stated; IBM's usual
_USUAL_SECONDS = {"measure": 2e-6, "reset": 2e-6, "rz": 0.0, "barrier": 0.0}
_USUAL_GATE_SECONDS = (0.0, 50e-9, 500e-9)  # by width, where the device publishes no duration
# Control instructions on each qubit, by IBM's job limits; a two-qubit gate's include its twirl.
_INSTRUCTIONS = {"rz": 1, "delay": 1, "measure": 10, "reset": 17}
_GATE_INSTRUCTIONS = (0, 2, 12)
_START_AND_END_INSTRUCTIONS = 70
_LARGE = 5000  # instructions


@dataclass(frozen=True)
class Cost:
    seconds: float  # of one shot, with readout and the wait for the next
    instructions: int  # for the busiest qubit


def cost(circuit: QuantumCircuit, layout: Sequence[int], device: Device) -> Cost:
    """An estimate from the longest path through the circuit. Every branch counts as taken."""
    clock = dict.fromkeys(layout, 0.0)
    instructions = dict.fromkeys(layout, _START_AND_END_INSTRUCTIONS)
    known: dict[tuple, float] = {}
    for instruction, qubits in walk(circuit, layout):
        name, width = instruction.name, min(len(qubits), 2)
        if name == "delay":
            seconds = delay_seconds(instruction.operation, device)
        elif (seconds := known.get((name, qubits), -1.0)) < 0:
            seconds = known[name, qubits] = _seconds(name, qubits, device)
        end = max([clock[qubit] for qubit in qubits], default=0.0) + seconds
        for qubit in qubits:
            clock[qubit] = end
            instructions[qubit] += _INSTRUCTIONS.get(name, _GATE_INSTRUCTIONS[width])
    return Cost(max(clock.values()) + _pause(layout, device), max(instructions.values()))


def shot_seconds(
    placed: Iterable[tuple[QuantumCircuit, Sequence[int]]], device: Device
) -> list[float]:
    """The seconds of `cost` for each circuit on its layout, found sooner for large circuits.

    Of those, only the first on a layout is timed. The others, its folded forms as a rule, take
    as much longer as their gates do in sum.
    """
    seconds = []
    paces: dict[tuple[int, ...], float] = {}
    for circuit, layout in placed:
        if len(circuit.data) < _LARGE or not (work := _summed_seconds(circuit, device)):
            seconds.append(cost(circuit, layout, device).seconds)
            continue
        pause = _pause(layout, device)
        if tuple(layout) not in paces:
            try:
                path = spread(circuit, layout, device.num_qubits).estimate_duration(device.target)
            except QiskitError:  # a gate points the wrong way, or has no duration there
                path = cost(circuit, layout, device).seconds - pause
            paces[tuple(layout)] = path / work
        seconds.append(paces[tuple(layout)] * work + pause)
    return seconds


def _summed_seconds(circuit: QuantumCircuit, device: Device) -> float:
    """The gates' usual durations, on each of their qubits; zero if any instruction has none."""
    counts = circuit.count_ops()
    counts.pop("barrier", None)
    if device.target is None or "delay" in counts or not counts.keys() <= device.gates.keys():
        return 0.0
    tables = [(device.gates[name], count) for name, count in counts.items()]
    return float(
        np.nan_to_num(sum(n * t.qubits.shape[1] * np.median(t.durations) for t, n in tables))
    )


def _pause(layout: Sequence[int], device: Device) -> float:
    stated = device.repetition_delays[bisect_right(device.starts, layout[0]) - 1]
    readout = max(_seconds("measure", (qubit,), device) for qubit in layout)
    return readout + (REPETITION_DELAY if stated is None else stated)


def _seconds(name: str, qubits: tuple[int, ...], device: Device) -> float:
    published = np.fmax(device.duration(name, qubits), device.duration(name, qubits[::-1]))
    usual = _USUAL_SECONDS.get(name, _USUAL_GATE_SECONDS[min(len(qubits), 2)])
    return usual if np.isnan(published) else float(published)


def delay_seconds(delay: Delay, device: Device) -> float:
    """A delay of unknown length counts as none."""
    return float(np.nan_to_num(device.seconds(delay.duration, delay.unit)))
