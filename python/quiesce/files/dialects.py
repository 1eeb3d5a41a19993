"""The gates that other programs write into OpenQASM without defining them."""

from collections.abc import Callable
from functools import cache, partial
from math import pi
from typing import Any, NamedTuple

from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Gate, library

# Included files whose gates are known, so that the files need not be there.
LIBRARIES = ("qelib1.inc", "stdgates.inc", "hqslib1.inc", "hqslib1_dev.inc")

# A step is one of Qiskit's standard gates: its name, its angles and its qubits.
Step = tuple[str, list[Any], list[int]]


class KnownGate(NamedTuple):
    num_angles: int
    num_qubits: int
    build: Callable[..., Gate]  # from the angles


_STANDARD = {
    name: KnownGate(len(gate.params), gate.num_qubits, gate.base_class)
    for name, gate in library.get_standard_gate_name_mapping().items()
    if isinstance(gate, Gate)
}


def _composite(num_angles: int, num_qubits: int, steps: Callable[..., list[Step]]) -> KnownGate:
    """The gate that is `steps(*angles)`. Braket's are exact, and the others up to a phase."""

    def build(*angles: Any) -> Gate:
        body = QuantumCircuit(num_qubits)
        for name, arguments, qubits in steps(*angles):
            if name == "global_phase":
                body.global_phase += arguments[0]
            else:
                body.append(_STANDARD[name].build(*arguments), qubits)
        gate = Gate("composite", num_qubits, list(angles))
        gate.definition = body
        return gate

    return KnownGate(num_angles, num_qubits, build)


def _aliases(**names: str) -> dict[str, KnownGate]:
    return {alias: _STANDARD[name] for alias, name in names.items()}


def _phase_of_state(flipped: list[int], angle: Any) -> list[Step]:
    """A phase on the state in which the `flipped` qubits are 0, and the other is 1."""
    flips: list[Step] = [("x", [], [qubit]) for qubit in flipped]
    return [*flips, ("cp", [angle], [0, 1]), *flips]


def _phased_swap(angle: Any) -> list[Step]:
    return [("swap", [], [0, 1]), ("rzz", [angle], [0, 1]), ("global_phase", [angle / 2], [])]


def _gpi(axis: Any) -> list[Step]:
    return [("r", [pi, axis], [0]), ("global_phase", [pi / 2], [])]


def _molmer_sorensen(first_axis: Any, second_axis: Any, angle: Any) -> list[Step]:
    return [
        ("rz", [-first_axis], [0]),
        ("rz", [-second_axis], [1]),
        ("rxx", [angle], [0, 1]),
        ("rz", [first_axis], [0]),
        ("rz", [second_axis], [1]),
    ]


def _canonical(xx: Any, yy: Any, zz: Any) -> list[Step]:
    """exp(−i (xx XX + yy YY + zz ZZ) / 2)."""
    return [("rxx", [xx], [0, 1]), ("ryy", [yy], [0, 1]), ("rzz", [zz], [0, 1])]


def _fsim(theta: Any, phi: Any) -> list[Step]:
    return [("xx_plus_yy", [2 * theta, 0], [0, 1]), ("cp", [-phi], [0, 1])]


def _phased_xz(x: Any, z: Any, axis: Any) -> list[Step]:
    """Its angles are in half turns, as in Cirq."""
    return [("r", [pi * x, pi * axis], [0]), ("rz", [pi * z], [0])]


def _doubly_controlled_phase(angle: Any) -> list[Step]:
    return [
        ("cp", [angle / 2], [1, 2]),
        ("cx", [], [0, 1]),
        ("cp", [-angle / 2], [1, 2]),
        ("cx", [], [0, 1]),
        ("cp", [angle / 2], [0, 2]),
    ]


def _two_qubit_diagonal(on_01: Any, on_10: Any, on_11: Any) -> list[Step]:
    return [("p", [on_10], [0]), ("p", [on_01], [1]), ("cp", [on_11 - on_01 - on_10], [0, 1])]


_LANGUAGE = _aliases(U="u", CX="cx", phase="p", cphase="cp", gphase="global_phase")
_QELIB1 = {
    **_aliases(rc3x="rcccx", c3sqrtx="c3sx"),
    "c3x": KnownGate(0, 4, library.C3XGate),
    "c4x": KnownGate(0, 5, library.C4XGate),
}
_BRAKET = {
    **_aliases(i="id", si="sdg", ti="tdg", v="sx", vi="sxdg", phaseshift="p", prx="r"),
    **_aliases(cnot="cx", ccnot="ccx", cv="csx", cphaseshift="cp", xx="rxx", yy="ryy", zz="rzz"),
    "xy": _composite(1, 2, lambda angle: [("xx_plus_yy", [-angle, 0], [0, 1])]),
    "pswap": _composite(1, 2, _phased_swap),
    "cphaseshift00": _composite(1, 2, partial(_phase_of_state, [0, 1])),
    "cphaseshift01": _composite(1, 2, partial(_phase_of_state, [0])),
    "cphaseshift10": _composite(1, 2, partial(_phase_of_state, [1])),
    "gpi": _composite(1, 1, _gpi),
    "gpi2": _composite(1, 1, lambda axis: [("r", [pi / 2, axis], [0])]),
    "ms": _composite(3, 2, _molmer_sorensen),
}
_QUANTINUUM = {
    **_aliases(U1q="r", Rz="rz", RZZ="rzz"),
    "ZZ": _composite(0, 2, lambda: [("rzz", [pi / 2], [0, 1])]),
    "Rxxyyzz": _composite(3, 2, _canonical),
}
_BQSKIT = {
    **_aliases(u1q="r", v="sx", cv="csx"),
    "b": _composite(0, 2, partial(_canonical, -pi / 2, -pi / 4, 0)),
    "ccp": _composite(1, 3, _doubly_controlled_phase),
    "ct": _composite(0, 2, lambda: [("cp", [pi / 4], [0, 1])]),
    "cu2": _composite(2, 2, lambda phi, lam: [("cu3", [pi / 2, phi, lam], [0, 1])]),
    "diag": _composite(3, 2, _two_qubit_diagonal),
    "fsim": _composite(2, 2, _fsim),
    "iccx": _composite(0, 3, lambda: [("ccx", [], [0, 1, 2]), ("cs", [], [0, 1])]),
    "pxz": _composite(3, 1, _phased_xz),
    "sqisw": _composite(0, 2, partial(_fsim, -pi / 4, 0)),
    "st": _composite(0, 1, lambda: [("p", [pi / 8], [0])]),
    "syc": _composite(0, 2, partial(_fsim, pi / 2, pi / 6)),
}


@cache
def known_gates(version: int) -> dict[str, KnownGate]:
    """The gates that a file in this version of OpenQASM may use without defining them.

    Braket writes only version 3. In version 2 its `gpi` or `ms` could be IonQ's, whose angles are
    in turns and not in radians.
    """
    vendors = _QUANTINUUM | _BQSKIT if version == 2 else _BRAKET
    return _STANDARD | _LANGUAGE | _QELIB1 | vendors


@cache
def standard_gates(version: int) -> dict[str, Gate]:
    """Those of the known gates that Qiskit holds without a Python object, at angles of zero."""
    gates = {
        name: build(*[0.0] * num_angles)
        for name, (num_angles, num_qubits, build) in known_gates(version).items()
        if isinstance(build, type) and num_qubits
    }
    return {
        name: gate for name, gate in gates.items() if CircuitInstruction(gate).is_standard_gate()
    }
