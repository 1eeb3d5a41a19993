"""The gates that a file may use without defining them."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import openqasm3
from qiskit import QuantumCircuit
from qiskit.circuit import Gate, library

# Other names for Qiskit's gates: the language's own, then Braket's.
_ALIASES = {"U": "u", "CX": "cx", "phase": "p", "cphase": "cp", "gphase": "global_phase"}
_ALIASES |= {"i": "id", "si": "sdg", "ti": "tdg", "v": "sx", "vi": "sxdg", "phaseshift": "p"}
_ALIASES |= {"cnot": "cx", "ccnot": "ccx", "cv": "csx", "cphaseshift": "cp", "prx": "r"}
_ALIASES |= {"xx": "rxx", "yy": "ryy", "zz": "rzz"}

# The rest of Braket's, whose angles are in radians.
_DEFINITIONS = {
    "xy": "gate xy(t) a, b { xx_plus_yy(-t, 0) a, b; }",
    "pswap": "gate pswap(t) a, b { swap a, b; rzz(t) a, b; gphase(t / 2); }",
    "cphaseshift00": "gate cphaseshift00(t) a, b { x a; x b; cp(t) a, b; x a; x b; }",
    "cphaseshift01": "gate cphaseshift01(t) a, b { x a; cp(t) a, b; x a; }",
    "cphaseshift10": "gate cphaseshift10(t) a, b { x b; cp(t) a, b; x b; }",
    "gpi": "gate gpi(f) a { r(pi, f) a; gphase(pi / 2); }",
    "gpi2": "gate gpi2(f) a { r(pi / 2, f) a; }",
    "ms": "gate ms(f, g, t) a, b { rz(-f) a; rz(-g) b; rxx(t) a, b; rz(f) a; rz(g) b; }",
}
_WIDEST_ROOT = 6  # qubits, since a fractional power is taken of the matrix


@cache
def standard() -> dict[str, Gate]:
    gates = library.get_standard_gate_name_mapping()
    known = {name: gate for name, gate in gates.items() if isinstance(gate, Gate)}
    return known | {alias: known[name] for alias, name in _ALIASES.items()}


@cache
def definition(name: str) -> Any:
    """The tree that defines one of Braket's gates, or None. It has no lines to name in messages."""
    if name not in _DEFINITIONS:
        return None
    node: Any = openqasm3.parse(_DEFINITIONS[name]).statements[0]
    for statement in node.body:
        statement.span = None
    return node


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
