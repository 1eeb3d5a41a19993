"""Delays and their units. QPY, in which circuits are saved and sent to IBM, knows only `dt`."""

from collections.abc import Callable
from dataclasses import replace
from math import ceil, lcm

from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Delay, Instruction
from qiskit.circuit.classical import expr
from qiskit.transpiler import Target

from quiesce.circuits.layered import Kind, Layered, extend
from quiesce.circuits.nested import rewrite
from quiesce.device import Device

_PACKED = "quiesce_delay"


def clock_step(target: Target) -> int:
    """The shortest time, in `dt`, whose multiples meet all the device's rules of alignment."""
    return lcm(target.pulse_alignment, target.acquire_alignment, target.granularity)


def in_dt(layered: Layered, device: Device) -> Layered:
    """The circuit with each delay of known length as the nearest that the device's clock allows."""
    target = device.target
    if not getattr(target, "dt", None) or not layered.where(Kind.DELAY).any():
        return layered
    step = clock_step(target)
    shortest = ceil(target.min_length / step) * step

    def aligned(delay: Delay) -> Delay:
        length, unit = delay.duration, delay.unit
        if isinstance(length, expr.Value):
            length, unit = length.value.value(), length.value.unit()
        if not isinstance(length, int | float):
            return delay
        ticks = length if unit == "dt" else device.seconds(length, unit) / target.dt
        if 2 * ticks >= shortest:
            return Delay(max(round(ticks / step) * step, shortest))
        return Delay(0)

    extras = [e.replace(aligned(e.operation)) if e.name == "delay" else e for e in layered.extras]
    return replace(layered, extras=tuple(extras))


def packed(circuit: QuantumCircuit) -> QuantumCircuit:
    """For QPY: delays that it would garble become instructions that list their unit."""

    def pack(delay: Delay) -> Instruction:
        if delay.unit in ("dt", "expr") and not delay.is_parameterized():
            return delay
        return Instruction(_PACKED, 1, 0, [delay.duration, delay.unit])

    return _replaced(circuit, "delay", pack)


def unpacked(circuit: QuantumCircuit) -> QuantumCircuit:
    return _replaced(circuit, _PACKED, lambda operation: Delay(*operation.params))


def _replaced(circuit: QuantumCircuit, name: str, change: Callable) -> QuantumCircuit:
    """With `change` applied to the instructions of this name, in control flow too."""
    if name not in circuit.count_ops() and not circuit.has_control_flow_op():
        return circuit

    def write(changed: QuantumCircuit, item: CircuitInstruction) -> None:
        if item.name == name:
            item = item.replace(operation=change(item.operation))
        extend(changed, [item])

    return rewrite(circuit, write)
