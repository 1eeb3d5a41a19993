"""Operators with brackets and products, as PennyLane, Cirq and `SparseObservable` print them."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from quiesce.errors import LimitError
from quiesce.files.numbers import Numbers
from quiesce.files.text import Line, Place, check_nesting, quoted

MAX_PRODUCTS = 10**5  # from multiplying one sum by another

_PREFIX = r"(?<![A-Za-z_.])(?:(?:qml|qp|cirq)\.)?"
_QUBIT = r"(?:wires=)?\[?(?:(?:cirq\.LineQubit|q)\(([0-9]+)\)|(?:q_?)?([0-9]+))\]?"
_FACTOR = re.compile(rf"(?:{_PREFIX}|(?<=[0-9]\.))(?:Pauli)?([XYZ])\({_QUBIT}\)")
_IDENTITY = re.compile(rf"{_PREFIX}I(?:dentity)?\((?:wires=)?(?:q\([0-9]+\)|[][0-9, ]*+)\)")
_SPARSE_OBSERVABLE = re.compile(r"^\s*<SparseObservable with [\w ]+:|>\s*$")
_SIGN_OF_NEED = re.compile(r"@|[IXYZy]\(|\([^()]*[IXYZ]|\(\)|<SparseObservable")
_TOKEN = re.compile(
    r"\s*+(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?j?)"
    r"|(?P<pauli>[IXYZ]_?[0-9]+|[IXYZ]+(?![\w(]))|(?P<sign>[-+*/@()]))"
)
_THREE_DECIMALS = re.compile(r"\.[0-9]{2}[1-9]\*[XYZ]\(q|\b0\.000\*[XYZ]\(q")


class Product(NamedTuple):
    pauli: str
    coefficient: complex
    place: Place


class _Token(NamedTuple):
    kind: str  # "number", "pauli", "end", or the sign itself
    text: str
    place: Place
    opens_line: bool


def is_needed(lines: Sequence[Line]) -> bool:
    return any(_SIGN_OF_NEED.search(line.text) for line in lines)


def plain(text: str) -> str:
    """`text` with factors such as Z(0) and Z(q(0)) written as Z0."""
    text = _FACTOR.sub(lambda found: f" {found[1]}{found[2] or found[3]} ", text)
    return _IDENTITY.sub(" I ", text).replace("@", "*")


def expand(lines: Sequence[Line], numbers: Numbers) -> list[Product]:
    """The terms of the sum, with all brackets multiplied out."""
    whole = "\n".join(line.text for line in lines)
    check_nesting(whole, lines[0].place.source)
    if _THREE_DECIMALS.search(whole) and not re.search(r"\.[0-9]{4}", whole):
        lines[0].place.warn(
            "Cirq prints a sum's coefficients to three decimals only. For all their digits, save "
            "format(operator, '.17g')."
        )
    tokens = [token for line in lines for token in _tokens(line)]
    tokens = [_Token("end", "", lines[-1].place, False), *reversed(tokens)]
    terms = _sum(tokens, numbers)
    _expect(tokens, "end")
    return terms


def _tokens(line: Line) -> list[_Token]:
    text = plain(_SPARSE_OBSERVABLE.sub("", line.text)).rstrip(";,\\ \t")
    tokens: list[_Token] = []
    position = 0
    while position < len(text):
        if not (found := _TOKEN.match(text, position)):
            rest = text[position:].strip()
            advice = (
                "Number the qubits 0, 1, …, as the circuit does."
                if re.match(r"(?:Pauli|cirq\.)?[XYZ]\(", rest)
                else "Only numbers and the Paulis I, X, Y and Z can be used."
            )
            raise line.place.error(f"cannot read {quoted(rest)}. {advice}")
        word, position = found[0].strip(), found.end()
        kind = word if found["sign"] else str(found.lastgroup)
        tokens.append(_Token(kind, word, line.place, not tokens))
    return tokens


def _expect(tokens: list[_Token], *kinds: str) -> _Token:
    if (token := tokens[-1]).kind not in kinds:
        fault = f"{quoted(token.text)} is out of place" if token.text else "the sum ends early"
        raise token.place.error(f"{fault}. Check the signs between terms, and the brackets.")
    return tokens.pop()


def _sum(tokens: list[_Token], numbers: Numbers) -> list[Product]:
    terms = _product(tokens, numbers)
    while True:
        first = tokens[-1]
        signed = first.kind in "+-"
        if not (signed or (first.opens_line and first.kind in ("number", "("))):
            break
        more = _product(tokens, numbers)
        # Only a whole term, on a line of its own, needs no sign.
        if not (signed or (terms[-1].pauli and more[0].pauli)):
            raise first.place.error(
                "is the number on a line of its own a coefficient or a constant term? Put * or + "
                "between the lines."
            )
        terms += more
    if not any(term.pauli for term in terms):  # such as (0.5+0j)
        return [terms[0]._replace(coefficient=sum(term.coefficient for term in terms))]
    return terms


def _product(tokens: list[_Token], numbers: Numbers) -> list[Product]:
    terms = _factor(tokens, numbers)
    while True:
        kind, _, place, opens_line = tokens[-1]
        if kind in ("*", "/"):
            tokens.pop()
        elif opens_line or kind not in ("pauli", "("):
            return terms
        other = _factor(tokens, numbers)
        if kind == "/":
            if other[0].pauli or len(other) > 1 or not other[0].coefficient:
                raise place.error("only a number other than zero can divide. Correct it.")
            other = [other[0]._replace(coefficient=1 / other[0].coefficient)]
        if min(len(terms), len(other)) > 1 and len(terms) * len(other) > MAX_PRODUCTS:
            raise LimitError(
                f"{place}: the brackets expand past the limit of {MAX_PRODUCTS:,} terms. "
                "Simplify the operator first."
            )
        terms = [
            Product(_joined(a.pauli, b.pauli), a.coefficient * b.coefficient, b.place)
            for a in terms
            for b in other
        ]


def _joined(first: str, second: str) -> str:
    return " ".join(part for part in (first, second) if part not in ("", "I")) or first or second


def _factor(tokens: list[_Token], numbers: Numbers) -> list[Product]:
    sign = 1
    while tokens[-1].kind in "+-":
        sign *= -1 if tokens.pop().kind == "-" else 1
    kind, text, place, _ = _expect(tokens, "number", "pauli", "(")
    if kind == "number":
        return [Product("", sign * numbers.read_complex(text, place), place)]
    if kind == "pauli":
        return [Product(text, sign, place)]
    terms = [Product("I", 1, place)] if tokens[-1].kind == ")" else _sum(tokens, numbers)
    _expect(tokens, ")")
    return [term._replace(coefficient=sign * term.coefficient) for term in terms]
