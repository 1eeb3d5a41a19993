"""Collecting Pauli terms into named observables."""

import unicodedata
from collections import defaultdict
from collections.abc import Sequence

from qiskit.quantum_info import SparsePauliOp

from quiesce.errors import LimitError
from quiesce.files.numbers import Numbers, check_real
from quiesce.files.pauli_parser import FORMS, Factors, parse_pauli, parse_sum
from quiesce.files.text import Line, Place, quoted

MAX_LETTERS = 10**8  # terms times qubits, in one source


class Sums:
    """Collects the named observables of one source."""

    def __init__(self, num_qubits: int) -> None:
        self.num_qubits = num_qubits
        self.numbers = Numbers()
        self.places: dict[str, Place] = {}
        self._terms: dict[str, dict[Factors, float]] = defaultdict(lambda: defaultdict(float))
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
        factors = parse_pauli(pauli, self.num_qubits, place)
        self._count += 1
        if self._count * self.num_qubits > MAX_LETTERS:
            raise LimitError(
                f"{place}: terms times qubits is past the limit of {MAX_LETTERS:,}. "
                "Split the observables between runs."
            )
        if name not in self.places:
            self._begin_unannounced(name, place)
        self._terms[name][factors] += coefficient.real
        self._sizes[name] = max(self._sizes[name], abs(coefficient.real))
        if abs(coefficient.imag) > abs(self._imaginary.get(name, (0, place))[0]):
            self._imaginary[name] = coefficient.imag, place

    def add_lines(self, name: str, lines: Sequence[Line]) -> None:
        """Add a sum that may run over several lines."""
        for pauli, coefficient, place in parse_sum(lines, self.numbers):
            self.add_term(name, pauli, coefficient, place)

    def operators(self) -> dict[str, SparsePauliOp]:
        """The observables, with like terms merged."""
        self.numbers.check_marks()
        operators = {}
        for name, place in self.places.items():
            if not self._terms[name]:
                raise place.error(f"the observable {quoted(name)} is empty. {FORMS}")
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
