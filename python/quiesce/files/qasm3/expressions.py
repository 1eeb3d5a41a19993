"""The values of expressions: numbers, parameters, qubits, bits and tests of bits."""

import math
import operator
from collections import ChainMap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from openqasm3 import ast
from qiskit import circuit
from qiskit.circuit import ClassicalRegister, Clbit, ParameterExpression, QuantumRegister
from qiskit.circuit.classical import expr, types

from quiesce.files.text import quoted

_CONSTANTS = {"pi": math.pi, "π": math.pi, "tau": math.tau, "τ": math.tau}
_CONSTANTS |= {"euler": math.e, "ℇ": math.e}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(math, name) for name in ("sin", "cos", "tan", "exp", "log", "sqrt", "floor")},
    **{f"arc{name}": getattr(math, f"a{name}") for name in ("sin", "cos", "tan")},
    "ln": math.log,  # in version 2
    "ceiling": math.ceil,
    "mod": operator.mod,
    "pow": math.pow,
    "abs": abs,
    "sign": lambda number: (number > 0) - (number < 0),
    "conjugate": lambda number: number,
}
# What Qiskit writes for functions of a parameter, though the language has no such names.
_QISKITS_NAMES = {"asin": "arcsin", "acos": "arccos", "atan": "arctan", "conj": "conjugate"}
# Each operator on numbers, and on measured bits.
_OPERATORS: dict[str, tuple[Any, Any]] = {
    "+": (operator.add, None),
    "-": (operator.sub, None),
    "*": (operator.mul, None),
    "/": (operator.truediv, None),
    "%": (operator.mod, None),
    "**": (operator.pow, None),
    "==": (operator.eq, expr.equal),
    "!=": (operator.ne, expr.not_equal),
    "<": (operator.lt, expr.less),
    "<=": (operator.le, expr.less_equal),
    ">": (operator.gt, expr.greater),
    ">=": (operator.ge, expr.greater_equal),
    "&&": (lambda a, b: bool(a and b), expr.logic_and),
    "||": (lambda a, b: bool(a or b), expr.logic_or),
    "&": (operator.and_, expr.bit_and),
    "|": (operator.or_, expr.bit_or),
    "^": (operator.xor, expr.bit_xor),
    "<<": (operator.lshift, expr.shift_left),
    ">>": (operator.rshift, expr.shift_right),
}
_STRETCH_OPERATORS = {"+": expr.add, "-": expr.sub, "*": expr.mul, "/": expr.div}
_MOST_BITS = 4096  # in an integer
_ROUNDED = (
    "OpenQASM 3 divides integers without a remainder, so {}/{} is {}. "
    "If you mean a fraction, here or later, write a decimal point, as in 3.0/2."
)
_NO_POWER = (
    "In OpenQASM 3, ^ is the exclusive or, so {}^{} is {}. "
    "If you mean a power, here or later, write **, as in 2**3."
)
_SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0}

Array = list | QuantumRegister | ClassicalRegister
Measured = Clbit | ClassicalRegister | expr.Expr


class Fault(Exception):
    """What is wrong with the statement that is being read."""


def unsupported(what: str) -> Fault:
    return Fault(f"{what} is not supported")


@dataclass(frozen=True)
class Duration:
    length: float
    unit: str


@dataclass(frozen=True)
class Stretched:
    """A duration that depends on a stretch, and so is left for the device to work out."""

    expression: expr.Expr


@dataclass(frozen=True)
class Measurement:
    """One that is yet to be given its bits."""

    qubits: Any
    name: str = "measure"


@dataclass
class Variable:
    value: Any
    type: Any = None  # None for what cannot be assigned to
    depth: int = 0  # how many of the device's branches and loops surround its declaration
    epoch: int = 0  # when it was assigned


class Evaluator:
    """Works out all that is known before the circuit runs."""

    def __init__(self, version: int) -> None:
        self.version = version  # of OpenQASM
        self.names = ChainMap({}, {name: Variable(value) for name, value in _CONSTANTS.items()})
        # Operators on integers that may not do what was meant, each with its warning.
        self.surprises: list[tuple[str, str]] = []
        self.epoch = 0  # moves on whenever bits may change

    def call(self, name: str, arguments: list[Any]) -> Any:
        name = _QISKITS_NAMES.get(name, name)
        if name not in _FUNCTIONS:
            raise Fault(f"the function {quoted(name)} is not defined")
        if isinstance(first := arguments[0], ParameterExpression):
            if name != "sqrt" and not hasattr(first, name):
                raise unsupported(f"'{name}' of an input")
            return first**0.5 if name == "sqrt" else getattr(first, name)()
        return _FUNCTIONS[name](*arguments)

    def variable(self, name: str) -> Variable:
        for scope in self.names.maps:
            if name in scope:
                return scope[name]
        raise Fault(f"{quoted(name)} is not defined")

    def value(self, node: Any) -> Any:
        match node:
            case (
                ast.IntegerLiteral()
                | ast.FloatLiteral()
                | ast.BooleanLiteral()
                | ast.BitstringLiteral()
            ):
                return node.value
            case ast.DurationLiteral():
                return Duration(node.value, node.unit.name)
            case ast.Identifier():
                variable = self.variable(node.name)
                if variable.value is None:
                    raise Fault(f"{quoted(node.name)} has no value yet")
                is_copy = variable.type is not None and isinstance(variable.value, Measured)
                if is_copy and variable.epoch != self.epoch:
                    raise unsupported("keeping a copy of bits while others are measured")
                return variable.value
            case ast.IndexedIdentifier():
                return self._indexed(self.value(node.name), node.indices)
            case ast.IndexExpression():
                return self._indexed(self.value(node.collection), [node.index])
            case ast.ArrayLiteral() | ast.DiscreteSet():
                return [self.value(item) for item in node.values]
            case ast.Concatenation():
                return [*listed(self.value(node.lhs)), *listed(self.value(node.rhs))]
            case ast.UnaryExpression():
                return _unary(node.op.name, self.value(node.expression))
            case ast.BinaryExpression():
                return self._binary(node.op.name, self.value(node.lhs), self.value(node.rhs))
            case ast.Cast():
                return self.cast(node.type, self.value(node.argument))
            case ast.FunctionCall():
                return self.call(node.name.name, [self.value(item) for item in node.arguments])
            case ast.SizeOf(index=None):
                return len(self.value(node.target))
            case ast.QuantumMeasurement():
                return Measurement(self.value(node.qubit))
        raise unsupported(named(node))

    def integer(self, node: Any) -> int:
        """An index or a size, where rounding a quotient down is what is meant."""
        count = len(self.surprises)
        value = self.value(node)
        del self.surprises[count:]
        if isinstance(value, ParameterExpression | Measured):
            raise unsupported(
                "an index or a size that depends on an input, on a measurement, or on a loop that "
                "is very long or has 'break' or 'continue'"
            )
        if not isinstance(value, int):
            raise Fault(f"an index or a size must be an integer, not {quoted(value)}")
        return value

    def angle(self, node: Any) -> Any:
        if not isinstance(value := self.value(node), int | float | ParameterExpression):
            raise Fault(f"an angle must be a real number or an input, not {quoted(value)}")
        return value if isinstance(value, ParameterExpression) else float(value)

    def span(self, node: Any, size: int | None = None) -> Sequence[Any]:
        """The members of a range or a set. A range into an array of `size` may leave ends out."""
        if not isinstance(node, ast.RangeDefinition):
            return self.value(node)
        step = 1 if node.step is None else self.integer(node.step)
        if size is None:
            if node.start is None or node.end is None:
                raise Fault("a loop's range needs both ends")
            start, end = self.integer(node.start), self.integer(node.end)
        else:
            ends = zip((node.start, node.end), (0, -1) if step > 0 else (-1, 0), strict=True)
            start, end = (_within(own if e is None else self.integer(e), size) for e, own in ends)
        return range(start, end + (1 if step > 0 else -1), step)

    def cast(self, kind: Any, value: Any) -> Any:
        size = None if getattr(kind, "size", None) is None else self.integer(kind.size)
        match kind, value:
            case ast.ArrayType(), list():
                inner = (kind if isinstance(item, list) else kind.base_type for item in value)
                return list(map(self.cast, inner, value))
            case ast.DurationType() | ast.StretchType(), Duration() | Stretched():
                return value
            case ast.FloatType() | ast.AngleType(), ParameterExpression():
                return value
            case ast.BoolType(), _:
                return as_test(value)
            case ast.IntType() | ast.UintType(), Clbit() | ClassicalRegister() | expr.Expr():
                # As int[n], n bits would be negative from the top one on.
                if isinstance(kind, ast.UintType) or not size or size > len(listed(value)):
                    return value
            case ast.IntType() | ast.UintType(), int() | float():
                signed, bits = isinstance(kind, ast.IntType), min(size or 64, _MOST_BITS)
                if not -signed * 2 ** (bits - 1) <= int(value) < 2 ** (bits - signed):
                    raise Fault(f"{quoted(value)} does not fit its integer type")
                return int(value)
            case ast.FloatType(), int() | float():
                return float(value)
            case ast.AngleType(), int() | float():
                step = math.tau / 2 ** min(size or 64, 64)
                return round(value / step) * step % math.tau
        raise unsupported(f"{named(kind)} with the value {quoted(value)}")

    def _indexed(self, value: Any, indices: list[Any]) -> Any:
        for group in indices:
            for index in group if isinstance(group, list) else [group]:
                if isinstance(value, int):
                    value = value >> self.integer(index) & 1
                elif not isinstance(value, Array):
                    raise Fault("only registers, arrays and integers take an index")
                elif isinstance(index, ast.RangeDefinition | ast.DiscreteSet):
                    if isinstance(group, list) and len(group) > 1:
                        raise unsupported("a slice in several dimensions")
                    value = [value[_within(k, len(value))] for k in self.span(index, len(value))]
                else:
                    value = value[_within(self.integer(index), len(value))]
        return value

    def _binary(self, sign: str, left: Any, right: Any) -> Any:
        on_numbers, on_bits = _OPERATORS[sign]
        left, right = _joined(left), _joined(right)
        if isinstance(left, Measured) or isinstance(right, Measured):
            if on_bits is None:
                raise unsupported(f"'{sign}' on measured bits")
            if sign in ("&&", "||"):
                return on_bits(as_test(left), as_test(right))
            return on_bits(_like(left, right), _like(right, left))
        if isinstance(left, Stretched) or isinstance(right, Stretched):
            return _of_stretches(sign, left, right)
        if isinstance(left, Duration) or isinstance(right, Duration):
            return _of_durations(sign, left, right)
        if sign == "^" and not (isinstance(left, int) and isinstance(right, int)):
            raise Fault("'^' is the exclusive or of integers, and a power is written '**'")
        known = int | float if on_bits or sign == "%" else int | float | ParameterExpression
        if not (isinstance(left, known) and isinstance(right, known)):
            raise unsupported(f"'{sign}' on anything but numbers known before the circuit runs")
        if isinstance(left, int) and isinstance(right, int):
            if sign == "/" and self.version == 3:
                if left % right:
                    self.surprises.append((sign, _ROUNDED.format(left, right, left // right)))
                return left // right
            if sign == "^" and not isinstance(left, bool):
                self.surprises.append((sign, _NO_POWER.format(left, right, left ^ right)))
            growth = {"**": left.bit_length() * right, "<<": right, "*": left.bit_length()}
            if growth.get(sign, 0) > _MOST_BITS:
                raise Fault("an integer is too large")
        return on_numbers(left, right)


def named(node: Any) -> str:
    """A construct, by its keyword."""
    keywords = {
        "CalibrationDefinition": "defcal",
        "CalibrationGrammarDeclaration": "defcalgrammar",
        "CalibrationStatement": "cal",
        "ImaginaryLiteral": "im",
    }
    name = type(node).__name__
    for suffix in ("Type", "Statement", "Declaration"):
        name = keywords.get(name, name).removesuffix(suffix)
    return repr(name.lower())


def listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, Array) else [value]


def as_test(value: Any) -> Any:
    """`value` as true or false: now if it is a number, and otherwise when the circuit runs."""
    if isinstance(value := _joined(value), int | float):
        return bool(value)
    if not isinstance(value, Measured):
        raise unsupported(f"a condition on {quoted(value)}")
    return value if _is_boolean(value) else expr.not_equal(value, 0)


def _joined(value: Any) -> Any:
    if isinstance(value, list) and value and all(isinstance(bit, Clbit) for bit in value):
        return value[0] if len(value) == 1 else ClassicalRegister(bits=value)
    return value


def _is_boolean(value: Any) -> bool:
    return isinstance(value, Measured) and expr.lift(value).type == types.Bool()


def _like(value: Any, other: Any) -> Any:
    """Qiskit compares a single bit with true and false only."""
    return (
        bool(value) if isinstance(value, int) and value in (0, 1) and _is_boolean(other) else value
    )


def _unary(sign: str, value: Any) -> Any:
    if sign == "-" and isinstance(value, Stretched):
        return _of_stretches("*", -1, value)
    if sign == "-" and isinstance(value, Duration):
        return _of_durations("*", -1, value)
    if sign == "-":
        return -value
    if sign == "!" or isinstance(value, bool) or _is_boolean(value):
        return not test if isinstance(test := as_test(value), bool) else expr.logic_not(test)
    if not isinstance(value := _joined(value), Measured):
        raise unsupported("'~' on a number")
    return expr.bit_not(value)


def _within(index: int, size: int) -> int:
    if not -size <= index < size:
        raise Fault(f"the index {index} is out of range for a size of {size}")
    return index % size


def _of_durations(sign: str, left: Any, right: Any) -> Duration:
    match sign, left, right:
        case "*", int() | float(), Duration():
            return Duration(left * right.length, right.unit)
        case "*" | "/", Duration(), int() | float():
            return Duration(_OPERATORS[sign][0](left.length, right), left.unit)
        case "+" | "-", Duration(), Duration() if (left.unit == "dt") == (right.unit == "dt"):
            ratio = _SECONDS.get(right.unit, 1) / _SECONDS.get(left.unit, 1)
            return Duration(_OPERATORS[sign][0](left.length, ratio * right.length), left.unit)
    raise unsupported(f"'{sign}' on these durations")


def _of_stretches(sign: str, left: Any, right: Any) -> Stretched:
    if sign not in _STRETCH_OPERATORS:
        raise unsupported(f"'{sign}' on a stretch")
    return Stretched(_STRETCH_OPERATORS[sign](_as_expression(left), _as_expression(right)))


def _as_expression(value: Any) -> expr.Expr:
    match value:
        case Stretched(expression):
            return expression
        case Duration(length, "dt") if float(length).is_integer():
            return expr.lift(circuit.Duration.dt(int(length)))
        case Duration(length, unit) if unit != "dt":
            return expr.lift(getattr(circuit.Duration, unit)(length))
        case int() | float():
            return expr.lift(
                value if value >= 0 else float(value)
            )  # Qiskit's integers are unsigned
    raise unsupported(f"arithmetic on a stretch and {quoted(value)}")
