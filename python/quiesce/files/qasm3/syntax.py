"""Parsing, with the statements that Qiskit and IBM write although the grammar has no such form."""

import io
import re
from collections.abc import Iterator
from contextlib import redirect_stderr
from typing import Any

import openqasm3
from openqasm3 import ast

from quiesce.files.qasm3.native import parse_natively
from quiesce.files.text import Place

# IBM's own instructions, such as measure_2, measure_reset and reset_2.
DEVICE_MEASUREMENT = re.compile(r"measure_(?:\d+|reset(?:_\d+)?)")
DEVICE_RESET = re.compile(r"reset_\d+")

_MEASUREMENT = rf"\b({DEVICE_MEASUREMENT.pattern})[ \t]++([\w$][^;=>]*?)"
_ASSIGNED_MEASUREMENT = re.compile(rf"(=\s*+){_MEASUREMENT};")
_ARROW_MEASUREMENT = re.compile(rf"{_MEASUREMENT}->([^;]*+);")
_GATE_ON_NO_QUBITS = re.compile(r"\bgate\s++(\w++)\s*+(?:\([^()]*+\)\s*+)?\{[^{}]*+\}")
_CALL_ON_NO_QUBITS = re.compile(r"(?<=[;{}])(\s*+)(\w++)(\([^;\n]*\))? *+;")
_VERSION_2 = re.compile(r"^(\s*+OPENQASM\s++)2(?:\.\d++)?")
# The marks that can end a statement, after the text in which they do not.
_MARK = re.compile(
    r"""(?: [^;{}"'\#@p]++ | "[^"\n]*+" | '[^'\n]*+' | @\w[^\n]*+ | \Bp | p(?!ragma\b) )*+
        (?: (?P<pragma>\#?pragma\b[^\n]*+) | (?P<mark>.) (?P<goes_on>(?=\s*+else\b))? | \Z )""",
    re.VERBOSE,
)
_OPENS_A_SET = re.compile(r"(?:\bin|=)\s*+\Z")
_ENDS_A_BLOCK = re.compile(r"\s*+(?:[^\W\d]|\#|\Z)")


def parse(code: str, source: str, version: int) -> Iterator[Any]:
    """The statements of `code`, which has no comments, each with its line.

    The reference parser takes milliseconds for a statement, so it gets only the unusual ones.
    """
    code = _VERSION_2.sub(r"\g<1>3", code)
    if "measure_" in code:  # a device's measurement becomes a call: c[0] = measure_2(q[0]);
        code = _ASSIGNED_MEASUREMENT.sub(r"\1\2(\3);", code)
        code = _ARROW_MEASUREMENT.sub(r"\3 = \1(\2);", code)
    line, header = 1, ""
    for piece in _pieces(_with_gphase(code)):
        statements = parse_natively(piece, line)
        if statements is None:
            statements = _parse_slowly(header + piece, Place(source, line), version)
        yield from statements
        line += piece.count("\n")
        header = "OPENQASM 3;"  # so that a second one is a fault


def parts(node: Any, skip: Any = ()) -> Iterator[Any]:
    """All the nodes within `node`, but for those of the types in `skip`."""
    if isinstance(node, list | tuple):
        for item in node:
            yield from parts(item, skip)
    elif isinstance(node, ast.QASMNode) and not isinstance(node, skip):
        yield node
        yield from parts(list(vars(node).values()), skip)


def _pieces(code: str) -> Iterator[str]:
    """`code` cut after its outermost statements."""
    start = depth = 0
    is_set = False
    for found in _MARK.finditer(code):
        mark, end = found["mark"], found.end()
        if mark == "{":
            if not depth:
                is_set = bool(_OPENS_A_SET.search(code, start, end - 1))
            depth += 1
        elif mark == "}":
            depth = max(depth - 1, 0)
        if depth or found["goes_on"] is not None:
            continue
        ends_a_block = mark == "}" and not is_set and _ENDS_A_BLOCK.match(code, end)
        if mark == ";" or found["pragma"] or ends_a_block:
            yield code[start:end]
            start = end
    if code[start:].strip():
        yield code[start:]


def _parse_slowly(code: str, start: Place, version: int) -> list[Any]:
    shift = (start.line or 1) - 1
    try:
        with redirect_stderr(io.StringIO()):  # the lexer prints its errors as well
            statements = openqasm3.parse(code).statements
    except Exception as error:  # the parser lets its own failures through
        line, cause = _fault(error)
        place = Place(start.source, line and line + shift)
        raise place.error(
            f"{cause}. Correct the OpenQASM {version}, or save the circuit as QPY."
        ) from None
    for part in parts(statements):
        if part.span:
            line = part.span.start_line + shift
            part.span = ast.Span(line, 0, line, 0)
    return statements


def _fault(error: Exception) -> tuple[int | None, str]:
    """The line and the cause of the reference parser's error."""
    if found := re.match(r"L(\d+):C\d+: *(.*)", str(error), re.DOTALL):
        return int(found[1]), found[2][:200].rstrip(".")
    # Most have no text, but their cause holds the token at fault.
    details = error.__cause__.args if error.__cause__ else ()
    if token := getattr(details[0], "offendingToken", None) if details else None:
        return token.line, f"unexpected {token.text[:40]!r}"
    return None, str(error)[:200].rstrip(".") or type(error).__name__


def _with_gphase(code: str) -> str:
    """Qiskit writes a `GlobalPhaseGate` as a gate on no qubits, with an empty body."""
    names = set(_GATE_ON_NO_QUBITS.findall(code))
    if not names:
        return code

    def as_gphase(call: re.Match[str]) -> str:
        indent, name, angle = call.groups()
        if name not in names:
            return call[0]
        return f"{indent}gphase{angle if angle and name.startswith('global_phase') else '(0)'};"

    code = _CALL_ON_NO_QUBITS.sub(as_gphase, code)
    return _GATE_ON_NO_QUBITS.sub(lambda found: "\n" * found[0].count("\n"), code)
