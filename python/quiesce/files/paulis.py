"""Sums of Pauli terms, as in "Z0 Z1 - 0.5*X2", "0.5 [X0 Y1]" and "2 * IZZ"."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence

from qiskit.quantum_info import SparsePauliOp

from quiesce.errors import LimitError
from quiesce.files import algebra
from quiesce.files.numbers import COEFFICIENT, Numbers, check_real
from quiesce.files.text import Line, Place, quoted

MAX_LETTERS = 10**8  # terms times qubits, in one source

_FACTOR = r"[IXYZ]_?[0-9]{1,9}+(?![0-9])"
_PRODUCT = rf"{_FACTOR}(?:[\s*]*+{_FACTOR})*+"
_PAULI = rf"(?:\[\s*+(?:{_PRODUCT}\s*+)?\]|{_PRODUCT}|[IXYZ]++)"
_TERM = re.compile(
    rf"(?P<signs>(?:[-+]\s*+)*+)(?P<before>{COEFFICIENT})?"
    rf"(?:(?(before)\s*+(?:\*\s*+)?)(?P<pauli>{_PAULI})(?:\s*+\*\s*+(?P<after>-?{COEFFICIENT}))?)?"
    r"\s*+",
    re.IGNORECASE | re.ASCII,
)
_WHOLE_PAULI = re.compile(_PAULI, re.IGNORECASE | re.ASCII)
_LONE_NUMBER = re.compile(rf"[-+]?{COEFFICIENT}")
_FORMS = 'Write terms as in "Z0 Z1 - 0.5*X2", "0.5 [X0 Y1]" or "0.5*IZZ", joined by + or -.'

Term = tuple[tuple[int, str], ...]  # qubits, ascending, with their letters


def is_pauli(text: str) -> bool:
    """Whether `text` is one product of Paulis, with no coefficient."""
    return bool(_WHOLE_PAULI.fullmatch(text))


class Sums:
    """Collects the named observables of one source."""

    def __init__(self, num_qubits: int) -> None:
        self.num_qubits = num_qubits
        self.numbers = Numbers()
        self.places: dict[str, Place] = {}
        self._terms: dict[str, dict[Term, float]] = defaultdict(lambda: defaultdict(float))
        self._spellings: dict[str, str] = {}
        self._count = 0
        self._sizes: dict[str, float] = defaultdict(float)  # of the largest coefficient
        self._imaginary: dict[str, tuple[float, Place]] = {}  # the largest such part

    def begin(self, name: str, place: Place) -> None:
        """Start an observable, whose name must be new."""
        if name in self.places:
            raise place.error(f"two observables are called {quoted(name)}. Rename or remove one.")
        self.places[name] = place

    def add_term(self, name: str, pauli: str, coefficient: complex, place: Place) -> None:
        """Add one product of Paulis. An empty one is the identity."""
        pauli = pauli.strip()
        if not is_pauli(pauli):
            pauli = algebra.plain(pauli).strip()
        if pauli and not is_pauli(pauli):
            raise place.error(
                f'{quoted(pauli)} is not a Pauli term. Write one such as "X0 Z2" or "ZIX".'
            )
        self._count += 1
        if self._count * self.num_qubits > MAX_LETTERS:
            raise LimitError(
                f"{place}: terms times qubits is past the limit of {MAX_LETTERS:,}. "
                "Split the observables between runs."
            )
        if name not in self.places:
            self._begin_unannounced(name, place)
        self._terms[name][self._term(pauli.upper(), place)] += coefficient.real
        self._sizes[name] = max(self._sizes[name], abs(coefficient.real))
        if abs(coefficient.imag) > abs(self._imaginary.get(name, (0, place))[0]):
            self._imaginary[name] = coefficient.imag, place

    def add_lines(self, name: str, lines: Sequence[Line]) -> None:
        """Add a sum that may run over several lines."""
        if algebra.is_needed(lines):
            for pauli, coefficient, place in algebra.expand(lines, self.numbers):
                self.add_term(name, pauli, coefficient, place)
        elif not self._add_alternating(name, lines):
            self._add_plain(name, lines)

    def _add_alternating(self, name: str, lines: Sequence[Line]) -> bool:
        """Add the lines if they take turns at holding a term and its coefficient."""
        texts = [line.text.strip().rstrip(";,") for line in lines]
        kinds = "".join(
            "P" if is_pauli(text) else "C" if _LONE_NUMBER.fullmatch(text) else "-"
            for text in texts
        )
        if re.fullmatch("(?:PC)++|(?:CP)++", kinds) and (kinds != "PC" or texts[1][0] not in "+-"):
            first = kinds.index("P")
            for k in range(0, len(lines), 2):
                text, place = texts[k + 1 - first].strip("()"), lines[k + 1 - first].place
                coefficient = self.numbers.read_complex(text, place)
                self.add_term(name, texts[k + first], coefficient, lines[k + first].place)
            return True
        bare = "".join(
            "P" if is_pauli(t.lstrip("+- ")) else k for t, k in zip(texts, kinds, strict=True)
        )
        if doubt := re.search("PC", bare) or re.search("CP", kinds):
            raise lines[doubt.start() + 1].place.error(
                "is the number on a line of its own a coefficient or a constant term? Write each "
                "coefficient before its term, and a constant as in '+ 0.5' or '0.5*I'."
            )
        return False

    def _add_plain(self, name: str, lines: Sequence[Line]) -> None:
        pending: Line | None = None  # a sign that ends a line belongs to the next one's term
        for number, (text, place) in enumerate(lines):
            text = ((pending.text if pending else "") + text).strip().rstrip(";,\\ ")
            position, pending = 0, None
            while position < len(text):
                found = _TERM.match(text, position)
                assert found  # every part is optional
                signs, before, pauli, after = found.group("signs", "before", "pauli", "after")
                if not (before or pauli) and found.end() == len(text) and len(signs) < 9:
                    pending = Line(signs, place)
                    break
                if not (before or pauli) or (position and not signs):
                    raise place.error(f"cannot read {quoted(text[position:])}. {_FORMS}")
                if number and not (position or signs or before or after):
                    raise place.error(
                        f"is {quoted(pauli)} a further term or another observable? "
                        "Put + before it, or a name as in 'B = Z0'."
                    )
                # A sign covers the real part of "-1+0j" only, but the rest must be zero anyway.
                coefficient: complex = (-1.0) ** signs.count("-")
                for factor in filter(None, (before, after)):
                    coefficient *= self.numbers.read_complex(factor.strip("()"), place)
                self.add_term(name, pauli or "", coefficient, place)
                position = found.end()
        if pending:
            raise pending.place.error("the sum ends with a sign. Is the rest of it missing?")

    def operators(self) -> dict[str, SparsePauliOp]:
        """The observables, with like terms merged."""
        self.numbers.check_marks()
        operators = {}
        for name, place in self.places.items():
            if not self._terms[name]:
                raise place.error(f"the observable {quoted(name)} is empty. {_FORMS}")
            check_real(self._sizes[name], *self._imaginary.get(name, (0, place)))
            terms = [
                ("".join(letter for _, letter in term), [qubit for qubit, _ in term], coefficient)
                for term, coefficient in self._terms[name].items()
                if self.numbers.read(coefficient, place)
            ]
            operators[name] = SparsePauliOp.from_sparse_list(
                terms or [("", [], 0)], self.num_qubits
            )
        return operators

    def _begin_unannounced(self, name: str, place: Place) -> None:
        """A table repeats a name on each row, where a slip would split an observable in two."""
        spelling = unicodedata.normalize("NFKC", name).casefold().strip(".")
        if (other := self._spellings.setdefault(spelling, name)) != name:
            raise place.error(
                f"is {quoted(name)} the same observable as {quoted(other)}? "
                "Spell them alike, or rename one."
            )
        self.begin(name, place)

    def _term(self, pauli: str, place: Place) -> Term:
        if pauli.isalpha() and pauli != "I":
            if len(pauli) != self.num_qubits:
                raise place.error(
                    f"the label {quoted(pauli)} has width {len(pauli)}, but the circuit has "
                    f'{self.num_qubits} qubits. Pad it with I, or name the qubits as in "Z0 Z1".'
                )
            return tuple(factor for factor in enumerate(pauli[::-1]) if factor[1] != "I")
        factors = sorted((int(q), letter) for letter, q in re.findall(r"([IXYZ])_?(\d+)", pauli))
        if factors and factors[-1][0] >= self.num_qubits:
            raise place.error(
                f"{quoted(pauli)} acts on qubit {factors[-1][0]}, but the circuit has "
                f"{self.num_qubits} qubits. Number them from 0 to {self.num_qubits - 1}."
            )
        if len(dict(factors)) < len(factors):
            raise place.error(f"{quoted(pauli)} names a qubit twice. Is a + missing?")
        return tuple(factor for factor in factors if factor[1] != "I")
