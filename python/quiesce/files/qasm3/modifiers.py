"""The gate modifiers: controls and powers."""

import math
from collections.abc import Callable
from typing import Any

from qiskit import QuantumCircuit
from qiskit.circuit import Gate, library

_WIDEST_ROOT = 6  # qubits, since a fractional power is taken of the matrix


def holding(gate: Gate) -> QuantumCircuit:
    body = QuantumCircuit(gate.num_qubits)
    body.append(gate, body.qubits, copy=False)
    return body


def controlled(body: QuantumCircuit, count: int, state: int) -> QuantumCircuit:
    """`body` under `count` controls, which come first and must all be in `state`."""
    result = QuantumCircuit(count + body.num_qubits)
    controls, phase = list(range(count)), body.global_phase
    for each in body.data:
        if each.name == "global_phase":
            phase = phase + each.params[0]
        else:
            gate = each.operation.control(count, annotated=False)
            result.append(gate, controls + [count + body.find_bit(q).index for q in each.qubits])
    if phase != 0:
        turn = library.PhaseGate(phase)
        result.append(turn.control(count - 1, annotated=False) if count > 1 else turn, controls)
    flips = QuantumCircuit(result.num_qubits)
    if not state:
        flips.x(controls)
    return flips.compose(result).compose(flips)


def raised(body: QuantumCircuit, power: float, spend: Callable[[int], Any]) -> QuantumCircuit:
    """`body` to a power. `spend` is told first how many gates that makes."""
    if power.is_integer():
        spend(abs(int(power)) * (len(body) + 1))
        result, once = QuantumCircuit(body.num_qubits), body.inverse() if power < 0 else body
        for _ in range(abs(int(power))):
            result.compose(once, inplace=True)
        return result
    if body.num_qubits > _WIDEST_ROOT or not math.isfinite(power):
        raise ValueError(f"a fractional 'pow' must be finite, on at most {_WIDEST_ROOT} qubits")
    alone = len(body) == 1 and body.global_phase == 0 and list(body[0].qubits) == body.qubits
    return holding((body[0].operation if alone else body.to_gate()).power(power))
