"""Parsing, with the statements that Qiskit and IBM write although the grammar has no such form."""

import re

import openqasm3
from openqasm3 import ast

# IBM's own instructions, such as measure_2, measure_reset and reset_2.
DEVICE_MEASUREMENT = re.compile(r"measure_(?:\d+|reset(?:_\d+)?)")
DEVICE_RESET = re.compile(r"reset_\d+")

_MEASUREMENT = rf"\b({DEVICE_MEASUREMENT.pattern})[ \t]++([\w$][^;=>]*?)"
_ASSIGNED_MEASUREMENT = re.compile(rf"(=\s*+){_MEASUREMENT};")
_ARROW_MEASUREMENT = re.compile(rf"{_MEASUREMENT}->([^;]*+);")
_GATE_ON_NO_QUBITS = re.compile(r"\bgate\s++(\w++)\s*+(?:\([^()]*+\)\s*+)?\{[^{}]*+\}")
_CALL_ON_NO_QUBITS = re.compile(r"(?<=[;{}])(\s*+)(\w++)(\([^;\n]*\))? *+;")
_VERSION_2 = re.compile(r"^(\s*+OPENQASM\s++)2(?:\.\d++)?")


def parse(code: str) -> ast.Program:
    """The tree of `code`, which has no comments. Every statement keeps its line."""
    code = _VERSION_2.sub(r"\g<1>3", code)
    # A device's measurement becomes a call: c[0] = measure_2(q[0]);
    code = _ASSIGNED_MEASUREMENT.sub(r"\1\2(\3);", code)
    code = _ARROW_MEASUREMENT.sub(r"\3 = \1(\2);", code)
    return openqasm3.parse(_with_gphase(code))


def _with_gphase(code: str) -> str:
    """Qiskit writes a `GlobalPhaseGate` as a gate on no qubits, with an empty body."""
    names = set(_GATE_ON_NO_QUBITS.findall(code))

    def as_gphase(call: re.Match[str]) -> str:
        indent, name, angle = call.groups()
        if name not in names:
            return call[0]
        return f"{indent}gphase{angle if angle and name.startswith('global_phase') else '(0)'};"

    code = _CALL_ON_NO_QUBITS.sub(as_gphase, code)
    return _GATE_ON_NO_QUBITS.sub(lambda found: "\n" * found[0].count("\n"), code)
