"""OpenQASM 2, through Qiskit's parser, with the gates that other programs take for granted."""

import re
from functools import partial

from qiskit import QuantumCircuit, qasm2
from qiskit.circuit import Delay, Instruction

from quiesce.errors import InputError
from quiesce.files.dialects import known_gates

# The first word of a statement, with what leads up to it.
_STATEMENT = re.compile(r"(?P<lead>[;{}]\s*+(?:if\s*+\([^()]*+\)\s*+)?)(?P<word>\w++)")
_QUANTINUUM_INCLUDE = re.compile(r'\binclude\s*"hqslib1(?:_dev)?\.inc"\s*;')
_GLOBAL_PHASE = re.compile(r"(?<=[;{}])(\s*+)gphase\s*\([^;\n]*;")  # as PennyLane writes it


def load_qasm2(code: str) -> QuantumCircuit:
    """The circuit in `code`, which has no comments. Qiskit's own errors are let through."""
    code = _QUANTINUUM_INCLUDE.sub('include "qelib1.inc";', code)
    defined = set(re.findall(r"\bgate\s+(\w+)", code))
    opaque = set(re.findall(r"\bopaque\s+(\w+)", code))
    if "gphase" not in defined:
        code = _GLOBAL_PHASE.sub(r"\1", code)

    # Only the gates in use are supplied, since a register may have the name of another.
    called = {found["word"] for found in _STATEMENT.finditer(code)} - defined - {"delay"}
    qiskits = [gate for gate in qasm2.LEGACY_CUSTOM_INSTRUCTIONS if gate.name in called]
    undeclared = called - opaque - {gate.name for gate in qiskits} - {"U", "CX"}
    others = {name: gate for name, gate in known_gates(2).items() if name in undeclared}

    def renamed(found: re.Match[str]) -> str:
        return found["lead"] + _legal(found["word"]) if found["word"] in others else found[0]

    return qasm2.loads(
        _STATEMENT.sub(renamed, code) if others else code,
        include_path=(),
        custom_instructions=[
            *qiskits,
            *(
                qasm2.CustomInstruction(_legal(n), *gate, builtin=True)
                for n, gate in others.items()
            ),
            *_opaque_instructions(opaque),
        ],
        custom_classical=qasm2.LEGACY_CUSTOM_CLASSICAL,
    )


def _legal(name: str) -> str:
    """Qiskit's parser allows no name to start with a capital, as Quantinuum's do."""
    return name if name[0].islower() else f"quantinuum_{name}"


def _opaque_instructions(names: set[str]) -> list[qasm2.CustomInstruction]:
    """The delays and IBM's own resets, which Qiskit writes as opaque gates."""
    instructions = []
    for name in names:
        if re.fullmatch(r"delay(_\d+)?", name):  # a new name for each length
            instructions.append(qasm2.CustomInstruction(name, 1, 1, _delay))
        elif re.fullmatch(r"reset_\d", name):
            reset = partial(Instruction, name, 1, 0, [])
            instructions.append(qasm2.CustomInstruction(name, 0, 1, reset))
    return instructions


def _delay(length: float) -> Delay:
    if length:
        raise InputError(
            f"the delay of {length:g} has lost its unit, which OpenQASM 2 does not store. "
            "Save the circuit with qiskit.qasm3.dump, which keeps it."
        )
    return Delay(0)
