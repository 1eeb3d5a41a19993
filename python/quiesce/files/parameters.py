"""Parameter values from text, CSV and JSON."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit

from quiesce.errors import LimitError
from quiesce.files.documents import Document, parse_document, without_index
from quiesce.files.numbers import Numbers, is_number
from quiesce.files.qasm import DECLARED_INPUTS
from quiesce.files.tables import (
    Row,
    find_delimiter,
    has_default_header,
    role_of,
    split_rows,
    table_under,
    without_default_header,
)
from quiesce.files.text import FilePath, Line, Place, content_lines, quoted, read_text

MAX_VALUES = 10**7  # parameter sets times parameters

_ASSIGNED_NAME = re.compile(r"(?<![^\s;,])([^\s=:;,]++)\s*+[=:]")
# Digits around a comma. A leading zero, or a long run of digits, shows the comma to be decimal.
_ONE_OR_TWO = re.compile(r"(?<![\w.,])[0-9]+,(?!0[0-9]|[0-9]{3})[0-9]+")
_DECIMAL_COMMA = re.compile(r"(?<![\w.,])[0-9]+,(?:0[0-9]|[0-9]{4})[0-9]*+(?!\.|,[0-9])")


def read_parameters(path: FilePath, circuit: QuantumCircuit) -> NDArray[np.float64]:
    """Read values for a circuit's parameters from a text, CSV or JSON file.

    Values may be given by name, or as bare numbers. Those follow the order in which an OpenQASM
    file declared its inputs, and otherwise the order of `circuit.parameters`.

    Returns:
        An array with a row for each parameter set, and a column for each of `circuit.parameters`.

    Raises:
        InputError: A parameter has no value, or the file has two readings.
    """
    text, columns = read_text(path), _Columns(circuit, str(path))
    if document := parse_document(text, str(path)):
        _add_document(columns, document)
    else:
        lines = content_lines(_reveal_header(columns, text), str(path))
        first = _ASSIGNED_NAME.match(lines[0].text.strip()) if lines else None
        if first and (columns.find(first[1]) or all("=" in line.text for line in lines)):
            _add_assignments(columns, lines)
        else:
            _add_table(columns, lines)
    return columns.array()


def parse_parameters(
    texts: Sequence[str], circuit: QuantumCircuit, source: str
) -> NDArray[np.float64]:
    """The values in a command's arguments, each of the form "name=value"."""
    columns = _Columns(circuit, source)
    lines = content_lines("\n".join(texts), source)
    _add_assignments(columns, [Line(line.text, Place(source)) for line in lines], strict=True)
    return columns.array()


def listed(names: Sequence[str]) -> str:
    """The first few of `names`, for a message."""
    return ", ".join(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "")


class _Columns:
    """Collects the values of each parameter."""

    def __init__(self, circuit: QuantumCircuit, source: str) -> None:
        self.source = source
        self.names = [parameter.name for parameter in circuit.parameters]
        # Unnamed values follow an OpenQASM file's declarations, and not Qiskit's sorting by name.
        declared = circuit.metadata.get(DECLARED_INPUTS, ())
        self.order = list(declared) if set(self.names) <= set(declared) else self.names
        self._values: dict[str, list[float]] = {}
        self._numbers = Numbers()
        self._spellings = defaultdict(list)
        for name in self.order:
            self._spellings[_spelling(name)].append(name)

    def find(self, name: str) -> str | None:
        """The parameter that `name` means, if it means just one."""
        alike = self._spellings.get(_spelling(name), [])
        return name if name in alike else alike[0] if len(alike) == 1 else None

    def add(self, name: str, values: Sequence[tuple[Any, Place]], place: Place) -> None:
        """Give a parameter its value in each set, or one value for all sets."""
        known = self.find(name)
        if known is None:
            raise place.error(
                f"the circuit has no parameter {quoted(name)}. "
                f"It has: {listed(self.names) or 'none'}."
            )
        if known in self._values or not values:
            fault = "is given twice" if values else "has no value"
            raise place.error(f"{quoted(name)} {fault}. Give it once, with its values.")
        self._values[known] = [self._numbers.read(value, where) for value, where in values]

    def add_sets(self, names: Sequence[str], sets: Sequence[tuple[Any, Place]], at: Place) -> None:
        """Add rows of values, each in the order of `names`."""
        for values, place in sets:
            if len(values) != len(names):
                raise place.error(
                    f"the number of values is {len(values)}, not {len(names)}. Give one for "
                    f"each of {listed(names)}, set apart by spaces or semicolons."
                )
        for column, name in enumerate(names):
            self.add(name, [(values[column], place) for values, place in sets], at)

    def array(self) -> NDArray[np.float64]:
        self._numbers.check_marks()
        place = Place(self.source)
        if missing := [name for name in self.names if name not in self._values]:
            raise place.error(f"there is no value for {listed(missing)}. Give one for each.")
        sets = max(map(len, self._values.values()), default=1)
        if sets * len(self.names) > MAX_VALUES:
            raise LimitError(
                f"{place} is past the limit of {MAX_VALUES:,} values. Split the sweep."
            )
        array = np.empty((sets, len(self.names)))
        for column, name in enumerate(self.names):
            if len(self._values[name]) not in (1, sets):
                raise place.error(
                    f"{quoted(name)} has {len(self._values[name])} values, but another parameter "
                    f"has {sets}. Give each one value, or one for every set."
                )
            array[:, column] = self._values[name]
        return array


def _spelling(name: str) -> str:
    """What "θ[0]", "Θ0" and OpenQASM's "_θ_0_" have in common."""
    return " ".join(re.findall(r"[^\W\d_]+|\d+", name.casefold()))


def _reveal_header(columns: _Columns, text: str) -> str:
    """Uncomment a header that names the columns, as `numpy.savetxt` writes it."""

    def reveal(comment: re.Match[str]) -> str:
        words = re.findall(r"[^\s,;]+", comment[1])
        is_header = len(words) == len(columns.order) > 1 and all(map(columns.find, words))
        return comment[1] if is_header else comment[0]

    return text if "=" in text else re.sub(r"(?m)^#(.*)", reveal, text)


def _add_assignments(columns: _Columns, lines: list[Line], *, strict: bool = False) -> None:
    has_decimal_commas = any(_DECIMAL_COMMA.search(line.text) for line in lines)
    for text, place in lines:
        before, *parts = _ASSIGNED_NAME.split(text.strip())
        if before or not parts:
            raise place.error(f"cannot read {quoted(text)}. Write it as in theta=0.5.")
        for name, values in zip(parts[::2], parts[1::2], strict=True):
            words = _split_values(values)
            # Values set apart by spaces or semicolons show that a comma is a decimal one.
            stands_alone = len(words) == 1 and (strict or ";" not in text)
            if ", " in values.strip(" ,") or (stands_alone and not has_decimal_commas):
                _question_comma(words, place)
            columns.add(name, [(word, place) for word in words], place)


def _question_comma(words: list[str], place: Place) -> None:
    if word := next(filter(_ONE_OR_TWO.search, words), None):
        one, two = word.replace(",", "."), word.replace(",", " ")
        raise place.error(
            f"is {quoted(word)} one value or two? "
            f"Write {one} for one value, or {quoted(two)} for two."
        )


def _split_values(text: str) -> list[str]:
    """A lone comma between digits is a decimal comma, except in a list. Others separate values."""
    if re.fullmatch(r"\s*[\[(][^\s;]*[\])][\s;,]*", text) and "," in text.rstrip(" ;,"):
        return text.strip(" \t;,[]()").split(",")
    text = re.sub(r" ?([*/]) ?", r"\1", " ".join(text.strip(" \t;,[]").split()))
    values: list[str] = []
    for word in re.split(r"[;,]? |;", text):
        values += [word] if is_number(word) else word.split(",")
    return values if text else []


def _add_table(columns: _Columns, lines: list[Line]) -> None:
    rows = split_rows(lines, find_delimiter(lines))
    for row in rows:
        if all(map(is_number, row.cells)):
            break
        roles = _roles(columns, row.cells)
        if len(row.cells) > 1 and columns.find(row.cells[0]) and is_number(row.cells[1]):
            for cells, place in rows:
                columns.add(cells[0], [(cell, place) for cell in cells[1:]], place)
            return
        if {"name", "value"} <= set(roles) or _are_names(columns, row.cells, roles):
            _add_headed_table(columns, *table_under(row, rows), row.place)
            return
    if rows:
        _add_unnamed_rows(columns, _below_default_header(columns, rows))


def _roles(columns: _Columns, headings: list[str]) -> list[str | None]:
    """What each column is for. A parameter may be called "value" or "note"."""
    return [None if columns.find(heading) else role_of(heading) for heading in headings]


def _are_names(columns: _Columns, cells: list[str], roles: list[str | None]) -> bool:
    """Whether at least half of the cells that matter name parameters."""
    names = [cell for cell, role in zip(cells, roles, strict=True) if role != "ignored"]
    known = [name for name in names if columns.find(name)]
    return bool(known) and 2 * len(known) >= len(names)


def _add_headed_table(
    columns: _Columns, headings: list[str], body: list[Row], header: Place
) -> None:
    """Add a table with a column for each parameter, or with the columns "name" and "value"."""
    roles = _roles(columns, headings)
    if sorted(role or "" for role in roles if role != "ignored") == ["name", "value"]:
        for cells, place in body:
            name, value = cells[roles.index("name")], cells[roles.index("value")]
            columns.add(name, [(value, place)], place)
        return
    used = [column for column, role in enumerate(roles) if role != "ignored"]
    sets = [([cells[column] for column in used], place) for cells, place in body]
    columns.add_sets([headings[column] for column in used], sets, header)


def _below_default_header(columns: _Columns, rows: list[Row]) -> list[Row]:
    """pandas heads unnamed columns 0, 1, …, which could as well be the first set."""
    (first, place), count = rows[0], len(columns.order)
    if not has_default_header(rows):
        return rows
    if not first[0] or (len(first) == 1 < count == len(rows) - 1):
        return without_default_header(rows) or rows
    if len(first) == count > 1:
        raise place.error(
            "is this pandas' default header, or the first set of values? Put the parameters' "
            "names in place of a header, or write the values as 0.0, 1.0."
        )
    if len(first) == count and all("." in row.cells[0] for row in rows[1:]):
        place.warn("0 is read as a value. If it is pandas' header, remove it; if not, write 0.0.")
    return rows


def _add_unnamed_rows(columns: _Columns, rows: list[Row]) -> None:
    if words := [cell for cell in rows[0].cells if not is_number(cell)]:
        raise rows[0].place.error(
            f"{quoted(words[0])} is neither a number nor a parameter. "
            f"The circuit has: {listed(columns.names) or 'none'}."
        )
    if len(rows) != len(columns.order) or any(len(row.cells) > 1 for row in rows):
        columns.add_sets(columns.order, rows, rows[0].place)
        return
    if len(rows) == 2 and all("," in row.cells[0] for row in rows):
        raise rows[0].place.error(
            f"is {quoted(rows[0].cells[0])} one number or two? Put the names above the columns."
        )
    if len(rows) == 1:
        _question_comma(rows[0].cells, rows[0].place)
    for name, (cells, place) in zip(columns.order, rows, strict=True):
        columns.add(name, [(cells[0], place)], place)


def _add_document(columns: _Columns, document: Document) -> None:
    def are_headings(keys: Iterable[str]) -> bool:
        return any(columns.find(key) or role_of(key) == "name" for key in keys)

    root, place = without_index(document.root, are_headings), Place(document.source)
    if isinstance(root, list) and root and all(isinstance(item, dict) for item in root):
        if any(item.keys() != root[0].keys() for item in root):
            raise place.error("the sets name different parameters. Give all of them in each.")
        root = {name: [item[name] for item in root] for name in root[0]}
    if isinstance(root, dict):
        roles = {None if columns.find(key) else role_of(key): key for key in root}
        pairs = [(name, value) for name, value in root.items() if name != roles.get("ignored")]
        if roles.keys() - {"ignored"} == {"name", "value"}:
            names, values = root[roles["name"]], root[roles["value"]]
            if isinstance(names, list) and isinstance(values, list) and len(names) == len(values):
                pairs = list(zip(map(str, names), values, strict=True))
        for name, value in pairs:
            if name.isdecimal() and not columns.find(name):
                raise place.error(
                    "are the outer numbers parameters or sets? Name the columns after the "
                    "parameters, or save with orient='values'."
                )
            where = document.place(name)
            values = value if isinstance(value, list) else [value]
            columns.add(name, [(item, where) for item in values], where)
    elif not isinstance(root, list) or not root:
        raise place.error('there are no values in it. Write them as in {"theta": 0.5}.')
    elif all(isinstance(item, list) for item in root):
        sets = [(item, Place(f"{place}, set {number}")) for number, item in enumerate(root, 1)]
        columns.add_sets(columns.order, sets, place)
    else:
        flat = [[item] for item in root] if len(columns.order) == 1 else [root]
        columns.add_sets(columns.order, [(values, place) for values in flat], place)
