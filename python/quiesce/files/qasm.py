"""OpenQASM 2 and 3, with limits checked first and errors that name the line."""

import math
import os
import re
from pathlib import Path

from qiskit import QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit.transpiler import PassManager
from qiskit.transpiler.passes import ApplyLayout, SetLayout

from quiesce.errors import InputError, LimitError
from quiesce.files.definitions import MAX_GATES, expand_definitions
from quiesce.files.dialects import LIBRARIES
from quiesce.files.qasm2 import load_qasm2
from quiesce.files.text import MAX_BITS, MIB, Place, check_nesting, decode, place_at, read_bytes

MAX_INCLUDES = 32
MAX_OPERATORS = 200  # in one expression
DECLARED_INPUTS = "openqasm_inputs"  # a key of the circuit's metadata

_COMMENT = re.compile(r'("[^"\n]*")|//[^\n]*|/\*.*?(?:\*/|\Z)', re.DOTALL)
_VERSION = re.compile(r"\s*(OPENQASM)\s+(\d+)", re.IGNORECASE)
_INCLUDE = re.compile(r'\binclude\s*"([^"\n]*)" *;')
_REGISTER = re.compile(
    r"\b(?:[qc]reg\s+(\w+)\s*\[([^][]*)\]|(?:qu)?bit\s*\[([^][]*)\]\s*(\w+))|\$(\d+)"
)
_PHYSICAL = re.compile(r"(?m)^[ \t]*+(?:#?pragma\b|@\w).*|\$([0-9]+)")
# Version 2 can only ask whether a register equals a number. Quantinuum's dialect asks more.
_EXTENDED_TEST = re.compile(r"\bif\s*+\((?!\s*+\w++\s*+==\s*+\d++\s*+\))")
_BITS_OR_POWER = re.compile(r"\bif\s*+\([^;]*?\)(?=\s*+\w)|=[^;]*+|\^")  # a test, an assignment, ^
_DEFINITION = re.compile(r"\bgate\s++(\w++)\s*+\(([^()]++)\)[^{};]*+\{([^{}]*+)\}")
_CALL = re.compile(r"\b(\w++)\(((?:[^();\n]++|\([^();\n]*+\))*+)\)")
_NOT_AN_ANGLE = re.compile(r"[0-9.]j\b|^[IXYZ]+$")
_LONG_EXPRESSION = re.compile(rf"(?:^|[;,])(?:[^-+*/^;,]*+[-+*/^]){{{MAX_OPERATORS + 1}}}")
# Qiskit's lexer panics on these, and prints a backtrace.
_HUGE_INTEGER = re.compile(r"(?:\[|OPENQASM\s[\s\d]*+\.?)\s*+\d{19}")


def parse_qasm(text: str, path: Path) -> QuantumCircuit:
    """The circuit in `text`, in standard gates. Included files are sought beside `path`."""
    code = _with_includes(_without_comments(text), path)
    if not code.strip():
        raise Place(str(path)).error("the file is empty. Give OpenQASM 2, OpenQASM 3 or QPY.")
    _check_limits(code, str(path))
    code = _without_idle_arguments(code)
    version = _version(code, str(path))
    if version == 3:
        return _parse_qasm3(code, path, version)
    if "hqslib1" in code and _EXTENDED_TEST.search(code):
        return _parse_qasm3(_with_powers_respelled(code), path, version)
    return expand_definitions(_parse_qasm2(code, path), Place(str(path)))


def _without_comments(text: str) -> str:
    text = text.replace("\xa0", " ")  # as pasted from a web page
    return _COMMENT.sub(lambda found: found[1] or " " + "\n" * found[0].count("\n"), text)


def _version(code: str, source: str) -> int:
    header = _VERSION.match(code)
    if not header:
        return 2 if re.search(r"\bqreg\b", code) and "stdgates.inc" not in code else 3
    place = place_at(code, header.start(1), source)
    if header[1] != "OPENQASM":
        raise place.error("OpenQASM is case-sensitive. Write OPENQASM in capitals.")
    if header[2] not in ("2", "3"):
        raise place.error(f"there is no OpenQASM {header[2][:9]}. Use version 2 or 3.")
    return int(header[2])


def _check_limits(code: str, source: str) -> None:
    check_nesting(code, source)
    if long := _LONG_EXPRESSION.search(code):
        raise LimitError(
            f"{place_at(code, long.end(), source)}: an expression is past the limit of "
            f"{MAX_OPERATORS} operators. Write its value."
        )
    sizes: dict[str, int] = {}
    bits = 0
    for found in _REGISTER.finditer(code):
        name, size = found[1] or found[4] or "$", _upper_bound(found[2] or found[3] or found[5])
        bits += max(size - sizes.get(name, 0), 0)
        sizes[name] = max(size, sizes.get(name, 0))
        if bits > MAX_BITS:
            raise LimitError(
                f"{place_at(code, found.start(), source)}: the registers are past the limit of "
                f"{MAX_BITS:,} qubits and bits. Declare only those in use."
            )
    if huge := _HUGE_INTEGER.search(code):
        raise place_at(code, huge.end(), source).error("a number is too long. Correct it.")
    # A gate on a whole register stands for a gate on each of its qubits.
    if sum(sizes.get(name, 0) for name in re.findall(r"\b(\w++)\s*+[,;]", code)) > MAX_GATES:
        raise LimitError(f"{source} is past the limit of {MAX_GATES:,} gates. Shorten the circuit.")


def _upper_bound(size: str | None) -> int:
    """At least the value of a register's size, which OpenQASM 3 lets be arithmetic."""
    factors = []
    for literal in re.findall(r"\d\w*", size or ""):
        try:
            factors.append(int(literal) if literal.isdecimal() else int(literal, 0))
        except ValueError:
            factors.append(MAX_BITS + 1 if len(literal) > 9 else 1)
    return max(sum(factors), math.prod(max(factor, 1) for factor in factors))


def _with_includes(code: str, path: Path) -> str:
    """`code` with each included file written into the line that includes it."""
    count = 0

    def included(statement: re.Match[str]) -> str:
        nonlocal count
        file = path.parent / statement[1]
        if statement[1] in LIBRARIES or not os.path.isfile(file):
            return statement[0]
        if (count := count + 1) > MAX_INCLUDES:
            raise LimitError(
                f"{path} is past the limit of {MAX_INCLUDES} includes. "
                "Check that no file includes itself."
            )
        text = _without_comments(decode(read_bytes(file, MIB), str(file)))
        return _INCLUDE.sub(included, text).replace("\n", " ")

    return _INCLUDE.sub(included, code)


def _without_idle_arguments(code: str) -> str:
    """Qiskit writes pauli(XZ) and diagonal(1j, 1), and defines them without using the arguments."""
    constant_gates = {
        name
        for name, arguments, body in _DEFINITION.findall(code)
        if set(re.findall(r"\w+", arguments)).isdisjoint(re.findall(r"\w+", body))
    }

    def with_zeros(call: re.Match[str]) -> str:
        name, arguments = call.groups()
        if name not in constant_gates or not _NOT_AN_ANGLE.search(arguments):
            return call[0]
        return f"{name}({','.join('0' for _ in arguments.split(','))})"

    return _CALL.sub(with_zeros, code) if constant_gates else code


def _with_powers_respelled(code: str) -> str:
    """Version 2 writes a power as ^, which in version 3, and on bits, is the exclusive or."""
    return _BITS_OR_POWER.sub(lambda found: "**" if found[0] == "^" else found[0], code)


def _parse_qasm2(code: str, path: Path) -> QuantumCircuit:
    try:
        return load_qasm2(code)
    except (KeyboardInterrupt, SystemExit):
        raise
    except InputError as error:
        raise Place(str(path)).error(str(error)) from None
    except BaseException as error:  # a panic in Qiskit's Rust is not an Exception
        raise _syntax_error(error, path) from None


def _parse_qasm3(code: str, path: Path, version: int) -> QuantumCircuit:
    """The grammar of version 3 also covers Quantinuum's extensions to version 2."""
    from quiesce.files.qasm3.statements import Builder
    from quiesce.files.qasm3.syntax import parse

    numbers = filter(None, _PHYSICAL.findall(code)) if "$" in code else ()
    physical = max(map(int, numbers), default=-1) + 1
    builder = Builder(str(path), physical, version, len(code))
    circuit = builder.build(parse(code, str(path), version))
    if builder.inputs:
        circuit.metadata[DECLARED_INPUTS] = [parameter.name for parameter in builder.inputs]
    circuit = expand_definitions(circuit, Place(str(path)))
    return _on_device(circuit) if physical else circuit


def _on_device(circuit: QuantumCircuit) -> QuantumCircuit:
    """`circuit` with a layout, which says that its qubits are the device's."""
    return PassManager([SetLayout(list(range(circuit.num_qubits))), ApplyLayout()]).run(circuit)


def _syntax_error(error: BaseException, path: Path) -> InputError:
    message = error.message if isinstance(error, QiskitError) else str(error)
    place = Place(str(path))
    if found := re.match(r"(?:<input>:)?(\d+),\d+: *(.*)", message, re.DOTALL):
        place, message = Place(place.source, int(found[1])), found[2]
    cause = message[:200].rstrip(".") or type(error).__name__
    return place.error(f"{cause}. Correct the OpenQASM 2, or save the circuit as QPY.")
