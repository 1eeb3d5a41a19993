"""Observables from text, CSV and JSON."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from qiskit.quantum_info import SparsePauliOp

from quiesce.errors import check_integer
from quiesce.files.documents import Document, parse_document, without_index
from quiesce.files.numbers import complex_parts, is_number
from quiesce.files.pauli_parser import is_pauli
from quiesce.files.paulis import Sums
from quiesce.files.tables import (
    SPACES,
    Row,
    find_delimiter,
    has_default_header,
    role_of,
    split_rows,
    table_under,
    without_default_header,
)
from quiesce.files.text import FilePath, Line, Place, content_lines, quoted, read_text

_NAMED = re.compile(r"(?!<SparseObservable)([^=:]+)(?<!wires)[=:](.*)")


def read_observables(path: FilePath, num_qubits: int) -> dict[str, SparsePauliOp]:
    """Read the observables in a text, CSV or JSON file.

    Terms may name their qubits, as in "Z0 Z1", or be labels in Qiskit's order, with qubit 0 last.
    Like terms are added.

    Args:
        path: The file. Its contents decide the format.
        num_qubits: The width of the circuit that the observables are for.

    Returns:
        The observables by name. An unnamed one takes the file's name, without its extension.

    Raises:
        InputError: The file cannot be read, or has two readings. The message names the line.
    """
    check_integer("num_qubits", num_qubits, minimum=1)
    text, source, name = read_text(path), str(path), Path(path).stem
    sums = Sums(int(num_qubits))
    if document := parse_document(text, source):
        _add_document(sums, name, document)
    else:
        lines = content_lines(text, source)
        if not _add_table(sums, name, lines):
            _add_sums(sums, name, lines)
    if not sums.places:
        raise Place(source).error('there is no observable in it. Write one such as "Z0 Z1".')
    return sums.operators()


def parse_observables(text: str, num_qubits: int, source: str) -> dict[str, SparsePauliOp]:
    """The observables in a command's argument, by name. An unnamed one is named by its text."""
    sums = Sums(num_qubits)
    name = " ".join(text.split())
    if document := parse_document(text, source):
        _add_document(sums, name, document)
    else:
        lines = [Line(line.text, Place(source)) for line in content_lines(text, source)]
        _add_sums(sums, name, lines or [Line("", Place(source))])
    return sums.operators()


def _add_sums(sums: Sums, name: str, lines: list[Line]) -> None:
    """Add sums written out. A line that starts "H =" or "H:" begins another."""
    blocks: dict[str, list[Line]] = {}
    for line in lines:
        named = _NAMED.match(line.text)
        if named:
            name, line = named[1].strip(), Line(named[2], line.place)
        if named or not blocks:
            sums.begin(name, line.place)
            blocks[name] = []
        if line.text.strip():
            blocks[name].append(line)
    for name, block in blocks.items():
        sums.add_lines(name, block)


def _are_headings(words: Iterable[str]) -> bool:
    return {"term", "value"} <= set(map(role_of, words))


def _add_table(sums: Sums, name: str, lines: list[Line]) -> bool:
    """Add the lines as a table of terms, if they are one."""
    delimiter = find_delimiter(lines)
    # A very long line is a sum written out, and too long for the csv module.
    if not lines or len(lines[0].text) > 100_000:
        return False
    rows = split_rows(lines, delimiter)
    if rows and has_default_header(rows) and len(rows[0].cells) > 1:
        rows = without_default_header(rows)
    if delimiter == SPACES:
        rows = [Row(_rejoin_terms(row.cells), row.place) for row in rows]
    for header in rows:
        if _are_headings(header.cells):
            numbered = [row.cells[0] for row in rows[1:] if len(row.cells) > len(header.cells)]
            if delimiter == SPACES and numbered == list(map(str, range(len(rows) - 1))):
                rows[1:] = [Row(row.cells[1:], row.place) for row in rows[1:]]  # pandas prints so
            headings, body = table_under(header, rows)
            for row in body:
                _add_record(sums, name, list(zip(headings, row.cells, strict=True)), row.place)
            return True
        if any(map(is_pauli, header.cells)) and any(map(is_number, header.cells)):
            break
    return _add_bare_table(sums, name, rows, delimiter)


def _add_bare_table(sums: Sums, name: str, rows: list[Row], delimiter: str) -> bool:
    """Add the rows as two columns with no header, if they are that."""
    spaced = delimiter in (SPACES, "\t")  # then "0.5 Z0" is a sum's term, and not a row
    orders = [slice(None)] if spaced else [slice(None), slice(None, None, -1)]
    # Where cells are clearly set apart, a later row may show that the first is a faulty one.
    pairs = [row.cells for row in (rows[:1] if spaced else rows) if len(row.cells) == 2]
    fitting = (
        o for pair in pairs for o in orders if is_pauli(pair[o][0]) and is_number(pair[o][1])
    )
    if (order := next(fitting, None)) is None:
        return False
    if delimiter == SPACES and len(rows) == 1 and pairs[0][1][0] in "+-":
        raise rows[0].place.error(
            f"is {pairs[0][1]} a coefficient or a constant term? "
            "Write the coefficient first, or put a space after the sign."
        )
    for cells, place in rows:
        if len(cells) != 2:
            raise place.error(
                "a row needs two cells, a term and its coefficient. "
                "Correct it, or start it with # if it is a title."
            )
        term, coefficient = cells[order]
        _add_record(sums, name, [("term", term), ("coefficient", coefficient)], place)
    return True


def _rejoin_terms(cells: list[str]) -> list[str]:
    """Undo the splitting of "X0 Y1" at its space."""
    groups: list[list[str]] = []
    for cell in cells:
        if groups and is_pauli(cell.rstrip("]")) and is_pauli(groups[-1][-1].lstrip("[")):
            groups[-1].append(cell)
        else:
            groups.append([cell])
    return [" ".join(group) for group in groups]


def _add_record(sums: Sums, name: str, fields: list[tuple[str, Any]], place: Place) -> None:
    """Add one term, from a table's row or a JSON object."""
    record: dict[str, Any] = {}
    for heading, value in fields:
        role = role_of(heading)
        if role is None or (role in record and role != "ignored"):
            raise place.error(
                f"cannot tell what {quoted(heading)} is for. "
                "Use 'term', 'coefficient' and, if you like, 'name' and 'note'."
            )
        record[role] = value
    term, name = _term_text(record.get("term")), record.get("name", name)
    if not (term and isinstance(term, str) and name and isinstance(name, str)):
        raise place.error("a term or its name is missing. Write I for the constant term.")
    coefficient = _coefficient(sums, record.get("value", ""), place)
    coefficient += 1j * sums.numbers.read(record.get("imaginary") or 0.0, place)
    sums.add_term(name, term, coefficient, place)


def _add_document(sums: Sums, name: str, document: Document) -> None:
    root = without_index(document.root, _are_headings)
    match root:
        case {"hamiltonian": dict(terms), "data": {"qubit_encoding": _}}:  # a molecule of Symmer's
            root = {"hamiltonian": terms}
    if isinstance(root, list) and all(isinstance(item, str) for item in root):
        named = [(item, item) for item in root]
    elif isinstance(root, dict) and not _is_one_observable(root):
        named = list(root.items())
    else:
        _add_json(sums, name, root, document)
        return
    for name, value in named:
        sums.begin(name, document.place(name))
        _add_json(sums, name, value, document)


def _is_one_observable(mapping: dict[str, Any]) -> bool:
    """Whether `mapping` holds terms, and not named observables."""
    return _are_headings(mapping) or any(map(_is_coefficient, mapping.values()))


def _is_coefficient(value: Any) -> bool:
    match value:
        case float() | complex():
            return True
        case [float() | str() as real, float() | str() as imaginary]:
            return _is_coefficient(real) and _is_coefficient(imaginary)
        case str():
            return is_number(value)
        case dict():
            has_value = any(role_of(key) == "value" for key in value)
            return bool(complex_parts(value)) or (has_value and not _are_headings(value))
    return False


def _coefficient(sums: Sums, value: Any, place: Place) -> complex:
    """A number. JSON has no complex ones, so programs write them as [real, imaginary]."""
    match value:
        case [real, imaginary]:
            value = {"real": real, "imag": imaginary}
    return sums.numbers.read_complex(value, place)


def _term_text(term: Any) -> Any:
    """OpenFermion's [(0, 'X'), (1, 'Y')] as "X0 Y1". Anything else is returned as it is."""
    if not isinstance(term, list):
        return term
    factors = []
    for factor in term:
        match factor:
            case [float(qubit), "X" | "Y" | "Z" as letter] if qubit.is_integer():
                factors.append(f"{letter}{qubit:.0f}")
            case _:
                return term
    return " ".join(factors) or "I"


def _add_json(sums: Sums, name: str, value: Any, document: Document) -> None:
    """Add the terms of one observable."""
    if isinstance(value, str):
        lines = content_lines(value, document.source)
        sums.add_lines(name, [Line(line.text, document.place(value)) for line in lines])
        return
    if isinstance(value := without_index(value, _are_headings), dict):
        value = _entries(value, Place(document.source))
    for entry in value if isinstance(value, list) else [value]:
        if isinstance(entry, dict):
            terms = (item for key, item in entry.items() if role_of(key) == "term")
            _add_record(sums, name, list(entry.items()), document.place(str(next(terms, ""))))
        else:
            _add_listed_term(sums, name, entry, document)


def _add_listed_term(sums: Sums, name: str, entry: Any, document: Document) -> None:
    """Add a term and its coefficient in either order, or an entry of Qiskit's sparse list."""
    match list(map(_term_text, entry)) if isinstance(entry, list) and len(entry) == 2 else entry:
        case [str(term), coefficient] if not is_number(term):
            place = document.place(term)
        case [coefficient, str(term)]:
            place = document.place(term)
        case [str(letters), list(qubits), coefficient] if _are_indices(qubits, len(letters)):
            term = " ".join(f"{p}{q:.0f}" for p, q in zip(letters, qubits, strict=True))
            place = document.place(letters)
        case _:
            raise document.place(name).error(
                f'{quoted(entry)} is not a term. Write terms as in ["Z0 Z1", 0.5].'
            )
    sums.add_term(name, term, _coefficient(sums, coefficient, place), place)


def _entries(mapping: dict[str, Any], place: Place) -> list[Any]:
    """The terms in a map of terms to coefficients, in a pair of columns, or in one record."""
    if not _are_headings(mapping):
        # pandas puts a coefficient under the name of its column.
        return [
            (term, *value.values())
            if isinstance(value, dict) and len(value) == 1
            else (term, value)
            for term, value in mapping.items()
        ]
    if not all(isinstance(column, list) for column in mapping.values()):
        return [mapping]
    if len(set(map(len, mapping.values()))) > 1:
        raise place.error("the lists differ in length. Give one coefficient for each term.")
    return [dict(zip(mapping, row, strict=True)) for row in zip(*mapping.values(), strict=True)]


def _are_indices(qubits: list[Any], count: int) -> bool:
    return len(qubits) == count and all(isinstance(q, float) and q.is_integer() for q in qubits)
