"""The one parser of Pauli sums, however a person or a program wrote them.

    sum     = product, then more products, each after a sign or on a new line
    product = factor, then more factors, each after * or /, or side by side
    factor  = any signs, then a number, a Pauli term or a sum in brackets

A Pauli term is a label ("IZX"), or letters with their qubits ("X0 Z1", "[X0 Z1]").
"""

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from quiesce.errors import LimitError
from quiesce.files.numbers import DECIMAL, Numbers, is_number
from quiesce.files.text import Line, Place, check_nesting, quoted

MAX_PRODUCTS = 10**5  # from multiplying one sum by another
FORMS = 'Write terms as in "Z0 Z1 - 0.5*X2", "0.5 [X0 Y1]" or "0.5*IZZ", joined by + or -.'

_FLAGS = re.IGNORECASE | re.ASCII
_FACTOR = r"[IXYZ]_?[0-9]{1,9}+(?![0-9])"
_FACTORS = rf"{_FACTOR}(?:[ \t*]*+{_FACTOR})*+"
_PAULI = re.compile(rf"\[\s*+(?:{_FACTORS}\s*+)?\]|{_FACTORS}|[IXYZ]++(?![\w(])", _FLAGS)
_IMAGINARY = rf"{DECIMAL}(?-i:[jJi])(?![a-z0-9])"  # a capital I is the identity
_COMPLEX = rf"-?{DECIMAL}[-+]{_IMAGINARY}"
_NUMBER = rf"\({_COMPLEX}\)|{_COMPLEX}|{_IMAGINARY}|(?:{DECIMAL} ?)?(?:pi|π)|{DECIMAL}"
_TOKEN = re.compile(
    rf"\s*+(?:(?P<number>{_NUMBER})|(?P<pauli>{_PAULI.pattern})|(?P<sign>[-+*/()]))", _FLAGS
)

# How PennyLane, Cirq and OpenFermion print a factor: Z(0), Z(q(0)) and (0, 'Z').
_MODULE = r"(?<![A-Za-z_.])(?:(?:qml|qp|cirq)\.)?"
_WIRE = r"(?:wires=)?\[?(?:(?:cirq\.LineQubit|q)\(([0-9]+)\)|(?:q_?)?([0-9]+))\]?"
_CALLED_FACTOR = re.compile(rf"(?:{_MODULE}|(?<=[0-9]\.))(?:Pauli)?([XYZ])\({_WIRE}\)")
_CALLED_IDENTITY = re.compile(rf"{_MODULE}I(?:dentity)?\((?:wires=)?(?:q\([0-9]+\)|[][0-9, ]*+)\)")
_PAIR = r"""\(([0-9]+), ?['"]([XYZ])['"]\)"""
_PAIRS = re.compile(rf"\((?:{_PAIR},? ?)*+\)")
_SPARSE_OBSERVABLE = re.compile(r"^\s*<SparseObservable with [\w ]+:|>\s*$")
_CIRQS_ROUNDING = re.compile(r"\.[0-9]{2}[1-9]\*[XYZ]\(q|\b0\.000\*[XYZ]\(q")

Factors = tuple[tuple[int, str], ...]  # qubits, ascending, with their letters


class Term(NamedTuple):
    pauli: str  # empty for a plain number
    coefficient: complex
    place: Place


class _Token(NamedTuple):
    kind: str  # "number", "pauli", "end", or the sign itself
    text: str
    place: Place
    opens_line: bool


def is_pauli(text: str) -> bool:
    """Whether `text` is one Pauli term, with no coefficient."""
    return bool(_PAULI.fullmatch(text) or _PAIRS.fullmatch(text))


def parse_pauli(text: str, num_qubits: int, place: Place) -> Factors:
    """The factors of one Pauli term, without its identities. An empty text is the identity."""
    pauli = _in_one_spelling(text).strip()
    if pauli and not _PAULI.fullmatch(pauli):
        raise place.error(
            f'{quoted(pauli)} is not a Pauli term. Write one such as "X0 Z2" or "ZIX".'
        )
    pauli = pauli.upper()
    if pauli.isalpha() and pauli != "I":
        factors = _of_label(pauli, num_qubits, place)
    else:
        factors = _of_numbered(pauli, num_qubits, place)
    return tuple((qubit, letter) for qubit, letter in factors if letter != "I")


def parse_sum(lines: Sequence[Line], numbers: Numbers) -> list[Term]:
    """The terms of a sum that may run over several lines, with its brackets multiplied out."""
    if not lines:
        return []
    whole = "\n".join(line.text for line in lines)
    check_nesting(whole, lines[0].place.source)
    if _CIRQS_ROUNDING.search(whole) and not re.search(r"\.[0-9]{4}", whole):
        lines[0].place.warn(
            "Cirq prints a sum's coefficients to three decimals only. For all their digits, save "
            "format(operator, '.17g')."
        )
    lines = _joined_if_alternating(list(map(_bare, lines)))
    _check_lone_numbers(lines)
    return _Parser(lines, numbers).whole_sum()


def _of_label(label: str, num_qubits: int, place: Place) -> list[tuple[int, str]]:
    if len(label) != num_qubits:
        raise place.error(
            f"the label {quoted(label)} has width {len(label)}, but the circuit has "
            f'{num_qubits} qubits. Pad it with I, or name the qubits as in "Z0 Z1".'
        )
    return list(enumerate(reversed(label)))


def _of_numbered(pauli: str, num_qubits: int, place: Place) -> list[tuple[int, str]]:
    factors = sorted((int(q), letter) for letter, q in re.findall(r"([IXYZ])_?(\d+)", pauli))
    if factors and factors[-1][0] >= num_qubits:
        raise place.error(
            f"{quoted(pauli)} acts on qubit {factors[-1][0]}, but the circuit has "
            f"{num_qubits} qubits. Number them from 0 to {num_qubits - 1}."
        )
    if len(dict(factors)) < len(factors):
        raise place.error(f"{quoted(pauli)} names a qubit twice. Is a + missing?")
    return factors


def _in_one_spelling(text: str) -> str:
    """`text` with other programs' factors written as Z0, and their products with *."""

    def of_pairs(found: re.Match[str]) -> str:
        factors = [letter + qubit for qubit, letter in re.findall(_PAIR, found[0])]
        return f" {' '.join(factors) or 'I'} "

    if "(" in text:
        text = _CALLED_FACTOR.sub(lambda found: f" {found[1]}{found[2] or found[3]} ", text)
        text = _CALLED_IDENTITY.sub(" I ", text)
        text = _PAIRS.sub(of_pairs, text)
    return text.replace("@", "*")


def _bare(line: Line) -> Line:
    """The line without the marks that only end it, or that enclose a `SparseObservable`."""
    text = _SPARSE_OBSERVABLE.sub("", line.text).strip().rstrip(";,\\ \t")
    return Line(text, line.place)


def _is_lone_number(text: str) -> bool:
    """Whether `text` could be a coefficient. A sign that stands apart makes it a constant term."""
    return is_number(text) and not re.match(r"[-+]\s", text)


def _joined_if_alternating(lines: Sequence[Line]) -> Sequence[Line]:
    """One line for each term, if the lines take turns at holding a term and its coefficient."""
    for pauli_lines, number_lines in (lines[::2], lines[1::2]), (lines[1::2], lines[::2]):
        if len(pauli_lines) != len(number_lines):
            break
        are_paulis = all(is_pauli(line.text) for line in pauli_lines)
        if not (are_paulis and all(_is_lone_number(line.text) for line in number_lines)):
            continue
        if len(lines) == 2 and lines[1].text.startswith(("+", "-")):
            break  # as likely a constant term
        return [
            Line(f"+ ({number.text}) * {pauli.text}", pauli.place)
            for pauli, number in zip(pauli_lines, number_lines, strict=True)
        ]
    return lines


def _check_lone_numbers(lines: Sequence[Line]) -> None:
    """Refuse a number on a line of its own, beside a term that has no coefficient."""
    for above, below in pairwise(lines):
        first, second = above.text, below.text
        follows_term = _is_lone_number(second) and is_pauli(
            _in_one_spelling(first).strip().lstrip("+- ")
        )
        if follows_term or (_is_lone_number(first) and is_pauli(second)):
            raise _lone_number(below.place)


def _lone_number(place: Place) -> Exception:
    return place.error(
        "is the number on a line of its own a coefficient or a constant term? Write each "
        "coefficient before its term, and a constant as in '+ 0.5' or '0.5*I'."
    )


def _tokens(line: Line) -> list[_Token]:
    text = _in_one_spelling(line.text).rstrip()
    tokens: list[_Token] = []
    position = 0
    while position < len(text):
        found = _TOKEN.match(text, position)
        if not found:
            raise _unreadable(text[position:].strip(), line.place)
        word, position = found[0].strip(), found.end()
        if found["number"] and word.startswith("-"):  # in -1+2j, the sign is the real part's
            tokens.append(_Token("+", "+", line.place, not tokens))
        kind = word if found["sign"] else str(found.lastgroup)
        tokens.append(_Token(kind, word, line.place, not tokens))
    return tokens


def _unreadable(text: str, place: Place) -> Exception:
    if re.match(r"(?:Pauli|cirq\.)?[XYZ]\(", text):
        advice = "Number the qubits 0, 1, …, as the circuit does."
    else:
        advice = f"Only numbers and the Paulis I, X, Y and Z can be used. {FORMS}"
    return place.error(f"cannot read {quoted(text)}. {advice}")


class _Parser:
    """Recursive descent, with a method for each rule of the grammar."""

    def __init__(self, lines: Sequence[Line], numbers: Numbers) -> None:
        self._tokens = [token for line in lines for token in _tokens(line)]
        self._tokens.append(_Token("end", "", lines[-1].place, False))
        self._position = 0
        self._numbers = numbers

    def whole_sum(self) -> list[Term]:
        terms = self._sum()
        self._take("end")
        return terms

    @property
    def _next(self) -> _Token:
        return self._tokens[self._position]

    def _take(self, *kinds: str) -> _Token:
        token = self._next
        if token.kind in kinds:
            self._position += 1
            return token
        if token.kind != "end":
            fault = f"{quoted(token.text)} is out of place"
        elif self._tokens[self._position - 1].kind in ("+", "-"):
            fault = "the sum ends with a sign"
        else:
            fault = "the sum ends early"
        raise token.place.error(f"{fault}. Check the signs between terms, and the brackets.")

    def _has_number_since(self, start: int) -> bool:
        return any(token.kind == "number" for token in self._tokens[start : self._position])

    def _sum(self) -> list[Term]:
        start = self._position
        terms = self._product()
        while self._next.kind in ("+", "-") or self._opens_term():
            first, follows_number = self._next, self._has_number_since(start)
            start = self._position
            more = self._product()
            # With no sign between two lines, only their coefficients show them to be terms.
            if first.kind not in ("+", "-"):
                if not self._has_number_since(start):
                    raise first.place.error(
                        f"is {quoted(more[0].pauli)} a further term or another observable? "
                        "Put + before it, or a name as in 'B = Z0'."
                    )
                if not (follows_number or _has_pauli(more)):
                    raise _lone_number(first.place)
            terms += more
        if not _has_pauli(terms):  # such as (0.5 + 0j)
            return [terms[0]._replace(coefficient=sum(term.coefficient for term in terms))]
        return terms

    def _opens_term(self) -> bool:
        return self._next.opens_line and self._next.kind in ("number", "pauli", "(")

    def _product(self) -> list[Term]:
        terms = last = self._factor()
        while True:
            token = self._next
            if token.kind in ("*", "/"):
                self._take(token.kind)
                factor = self._factor()
            elif token.kind in ("pauli", "(") and not token.opens_line:
                factor = self._factor()
                # In "0.5 Z0 (0.3) Z1", it is a sign that is missing, and not a *.
                if _has_pauli(terms) and not (_has_pauli(last) and _has_pauli(factor)):
                    raise token.place.error(
                        f"a sign is missing before {quoted(token.text)}. Put +, - or * there."
                    )
            else:
                return terms
            combine = _divided if token.kind == "/" else _multiplied
            terms, last = combine(terms, factor, token.place), factor

    def _factor(self) -> list[Term]:
        sign = 1
        while self._next.kind in ("+", "-"):
            if self._take("+", "-").kind == "-":
                sign = -sign
        kind, text, place, _ = self._take("number", "pauli", "(")
        if kind == "number":
            return [Term("", sign * self._numbers.read_complex(text, place), place)]
        if kind == "pauli":
            return [Term(text.strip("[] ") or "I", sign, place)]
        terms = self._sum()
        self._take(")")
        return [term._replace(coefficient=sign * term.coefficient) for term in terms]


def _has_pauli(terms: list[Term]) -> bool:
    return any(term.pauli for term in terms)


def _multiplied(left: list[Term], right: list[Term], place: Place) -> list[Term]:
    if min(len(left), len(right)) > 1 and len(left) * len(right) > MAX_PRODUCTS:
        raise LimitError(
            f"{place}: the brackets expand past the limit of {MAX_PRODUCTS:,} terms. "
            "Simplify the operator first."
        )
    return [
        Term(_side_by_side(a.pauli, b.pauli), a.coefficient * b.coefficient, b.place)
        for a in left
        for b in right
    ]


def _divided(terms: list[Term], divisor: list[Term], place: Place) -> list[Term]:
    if _has_pauli(divisor) or not divisor[0].coefficient:
        raise place.error("only a number other than zero can divide. Correct it.")
    return [term._replace(coefficient=term.coefficient / divisor[0].coefficient) for term in terms]


def _side_by_side(first: str, second: str) -> str:
    parts = [part for part in (first, second) if part not in ("", "I")]
    return " ".join(parts) or first or second
