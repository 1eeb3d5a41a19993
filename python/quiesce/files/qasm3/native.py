"""The reference parser's tree for common statements, from Qiskit's far quicker Rust parser.

That parser lets some faults through, and ranks some operators otherwise than the language does.
So a tree is taken only if every token of it fits one of the shapes below.
"""

import re
from functools import lru_cache
from typing import Any

from openqasm3 import ast

from quiesce._core.qasm3 import Parser

Tree = tuple[Any, ...]

_PARSER = Parser()
_INTEGER = re.compile(r"[0-9]{1,18}")
_FLOAT = re.compile(r"(?:[0-9]+\.[0-9]*|\.[0-9]+|[0-9]+(?=[eE]))(?:[eE][+-]?[0-9]+)?")
# Words that the Rust parser takes for names.
_RESERVED = {"default", "dim", "durationof", "im", "mutable", "nop", "pragma", "readonly"}
_RESERVED |= {"sizeof", "void", "OPENQASM"}
_COMPARISONS = {"==", "!=", "<", "<=", ">", ">="}
_ARITHMETIC = {"+", "-", "*", "/", "%", "<<", ">>"}
_OPERATORS = _COMPARISONS | _ARITHMETIC | {"&&", "||", "&", "|", "^"}
_TYPES = {"float": ast.FloatType, "angle": ast.AngleType, "int": ast.IntType, "uint": ast.UintType}

# Forms that the Rust parser lacks, with others that mean the same.
_RESPELLINGS = [
    (re.compile(r"\bmeasure +([\w$][^;\n>]*)-> *([^;\n]*);"), r"\2 = measure \1;"),
    (re.compile(r"\b(if *\([^();{}]*\))(\s*+(?!if\b)\w[^;{}]*;)(?!\s*else\b)"), r"\1 {\2}"),
    (re.compile(r"\bbox(?=\s*\{)"), "if (true)"),
]


class _Unfamiliar(Exception):
    """The code is left to the reference parser."""


def parse_natively(code: str, line: int) -> list[Any] | None:
    """The statements of `code`, which starts on `line`, or None if any is not a common one."""
    tree = _PARSER.tree(code, line)
    if tree is None:
        for form, plainer in _RESPELLINGS:
            code = form.sub(plainer, code)
        tree = _PARSER.tree(code, line)
    try:
        return None if tree is None else _statements(tree[1:], _global_statement)
    except _Unfamiliar:
        return None


def _statements(children: Tree, convert: Any) -> list[Any]:
    statements = []
    for k in range(0, len(children), 2):
        line = children[k]
        if not isinstance(line, int):  # a stray semicolon
            raise _Unfamiliar
        statement = convert(children[k + 1])
        statement.span = ast.Span(line, 0, line, 0)
        statements.append(statement)
    return statements


def _block(tree: Tree, convert: Any) -> list[Any]:
    if tree[0] != "BLOCK_EXPR":
        raise _Unfamiliar
    return _statements(tree[2:-1], convert)


def _global_statement(tree: Tree) -> Any:
    match tree:
        case "GATE", _, ("NAME", name), *angles, ("PARAM_LIST", _, *_) as qubits, body:
            arguments = _listed(angles[0][2:-1], _parameter) if angles else []
            operands = _listed(qubits[1:], _parameter)
            return ast.QuantumGateDefinition(_name(name), arguments, operands, _block(body, _gate))
        case "I_O_DECLARATION_STATEMENT", "input", kind, ("NAME", name), ";":
            return ast.IODeclaration(ast.IOKeyword.input, _type(kind), _name(name))
    return _statement(tree)


def _statement(tree: Tree) -> Any:
    match tree:
        case "EXPR_STMT", ("MEASURE_EXPRESSION", _, qubit), ";":
            return ast.QuantumMeasurementStatement(ast.QuantumMeasurement(_operand(qubit)), None)
        case "ASSIGNMENT_STMT", bit, "=", ("MEASURE_EXPRESSION", _, qubit), ";":
            measurement = ast.QuantumMeasurement(_operand(qubit))
            return ast.QuantumMeasurementStatement(measurement, _operand(bit))
        case "ASSIGNMENT_STMT", target, "=", ("CALL_EXPR", *_) as call, ";":
            sign = ast.AssignmentOperator["="]
            return ast.ClassicalAssignment(_operand(target), sign, _expression(call))
        case "RESET", _, qubit, ";":
            return ast.QuantumReset(_operand(qubit))
        case "IF_STMT", _, "(", test, ")", body:
            return ast.BranchingStatement(_expression(test), _block(body, _statement), [])
        case "IF_STMT", _, "(", test, ")", body, "else", otherwise:
            blocks = _block(body, _statement), _block(otherwise, _statement)
            return ast.BranchingStatement(_expression(test), *blocks)
        case "FOR_STMT", _, kind, ("NAME", name), "in", (_, ("RANGE_EXPR", "[", *ends, "]")), body:
            return ast.ForInLoop(_type(kind), _name(name), _range(ends), _block(body, _statement))
    return _gate(tree)


def _gate(tree: Tree) -> Any:
    """A statement that may stand in a gate's body."""
    match tree:
        case "EXPR_STMT", ("GATE_CALL_EXPR", *_) as call, ";":
            return _call(call, [])
        case "EXPR_STMT", ("MODIFIED_GATE_CALL_EXPR", *modifiers, call), ";":
            return _call(call, list(map(_modifier, modifiers)))
        case "EXPR_STMT", ("G_PHASE_CALL_EXPR", _, ("PAREN_EXPR", "(", angle, ")")), ";":
            return ast.QuantumPhase([], _expression(angle), [])
        case "BARRIER", _, ";":
            return ast.QuantumBarrier([])
        case "BARRIER", _, qubits, ";":
            return ast.QuantumBarrier(_operands(qubits))
        case "DELAY_STMT", _, ("DESIGNATOR", "[", length, "]"), qubits, ";":
            return ast.DelayInstruction(_expression(length), _operands(qubits))
    raise _Unfamiliar


def _call(tree: Tree, modifiers: list[Any]) -> ast.QuantumGate:
    match tree:
        case "GATE_CALL_EXPR", ("IDENTIFIER", name), qubits:
            return ast.QuantumGate(modifiers, _name(name), [], _operands(qubits))
        case "GATE_CALL_EXPR", ("IDENTIFIER", name), (_, (_, "(", *angles, ")")), qubits:
            arguments = _listed(angles, _expression)
            return ast.QuantumGate(modifiers, _name(name), arguments, _operands(qubits))
    raise _Unfamiliar


def _modifier(tree: Tree) -> ast.QuantumGateModifier:
    match tree:
        case _, word, "@":
            return ast.QuantumGateModifier(ast.GateModifierName[word], None)
        case _, word, argument, "@":
            return ast.QuantumGateModifier(ast.GateModifierName[word], _expression(argument))
    raise _Unfamiliar


def _listed(children: Any, convert: Any) -> list[Any]:
    """One or more things with commas between them."""
    if len(children) == 1:
        return [convert(children[0])]
    if len(children) % 2 == 0 or children[1::2].count(",") != len(children) // 2:
        raise _Unfamiliar
    return list(map(convert, children[::2]))


@lru_cache(maxsize=4096)
def _operands(tree: Tree) -> list[Any]:
    return _listed(tree[1:], _operand)


@lru_cache(maxsize=4096)
def _operand(tree: Tree) -> Any:
    match tree:
        case "IDENTIFIER", name:
            return _name(name)
        case "HARDWARE_QUBIT", name if _INTEGER.fullmatch(name[1:]):
            return ast.Identifier(name)
        case "INDEXED_IDENTIFIER", ("IDENTIFIER", name), index:
            return ast.IndexedIdentifier(_name(name), [_index(index)])
    raise _Unfamiliar


def _index(tree: Tree) -> list[Any]:
    match tree:
        case _, "[", ("EXPRESSION_LIST", ("RANGE_EXPR", *ends)), "]":
            return [_range(ends)]
        case _, "[", ("EXPRESSION_LIST", index), "]":
            return [_expression(index)]
    raise _Unfamiliar


def _range(children: list[Any]) -> ast.RangeDefinition:
    match children:
        case start, ":", end:
            return ast.RangeDefinition(_expression(start), _expression(end), None)
        case start, ":", step, ":", end:
            return ast.RangeDefinition(_expression(start), _expression(end), _expression(step))
    raise _Unfamiliar


def _expression(tree: Tree) -> Any:
    match tree:
        case "LITERAL", text:
            return _literal(text)
        case "IDENTIFIER" | "HARDWARE_QUBIT", _:
            return _operand(tree)
        case "BIN_EXPR", left, sign, right if sign in _OPERATORS:
            # The Rust parser reads a & b == c as (a & b) == c, and the language the other way.
            inner = {side[2] for side in (left, right) if side[0] == "BIN_EXPR"}
            if sign not in _COMPARISONS or inner <= _ARITHMETIC:
                sides = _expression(left), _expression(right)
                return ast.BinaryExpression(ast.BinaryOperator[sign], *sides)
        case "PREFIX_EXPR", sign, operand:
            return ast.UnaryExpression(ast.UnaryOperator[sign], _expression(operand))
        case "PAREN_EXPR", "(", inside, ")":
            return _expression(inside)
        case "INDEXED_IDENTIFIER", ("IDENTIFIER", name), index:
            return ast.IndexExpression(_name(name), _index(index))
        case "CALL_EXPR", ("IDENTIFIER", name), (_, (_, "(", *arguments, ")")):
            return ast.FunctionCall(_name(name), _listed(arguments, _expression))
        case "TIMING_LITERAL", length, (_, "dt" | "ns" | "us" | "ms" | "s" as unit):
            if length[1] not in ("true", "false"):
                return ast.DurationLiteral(float(_literal(length[1]).value), ast.TimeUnit[unit])
    raise _Unfamiliar


def _literal(text: str) -> Any:
    if _FLOAT.fullmatch(text):
        return ast.FloatLiteral(float(text))
    if _INTEGER.fullmatch(text):
        return ast.IntegerLiteral(int(text))
    if text in ("true", "false"):
        return ast.BooleanLiteral(text == "true")
    raise _Unfamiliar


def _type(tree: Tree) -> Any:
    match tree:
        case "SCALAR_TYPE", word:
            return _TYPES[word](None)
        case "SCALAR_TYPE", word, (_, "[", ("LITERAL", size), "]") if _INTEGER.fullmatch(size):
            if int(size):
                return _TYPES[word](_literal(size))
    raise _Unfamiliar


def _parameter(tree: Tree) -> ast.Identifier:
    return _name(tree[1])


@lru_cache(maxsize=4096)
def _name(text: str) -> ast.Identifier:
    if text in _RESERVED or not re.sub("[0-9_]", "a", text).isalpha():
        raise _Unfamiliar
    return ast.Identifier(text)
