"""Rows of cells, from CSV with any usual delimiter or from columns set apart by spaces."""

import csv
import re
from typing import NamedTuple

from quiesce.files.numbers import is_number
from quiesce.files.text import Line, Place

SPACES = " "

# Units that change no number. Angles in degrees must not pass for radians.
_UNIT = re.compile(r"-?|[(\[](?:rad|radians?|Ha|Eh|hartrees?|eV|a\.u\.)[)\]]", re.IGNORECASE)
_HEADINGS = {
    "term": ("term", "pauli", "paulistring", "pauliterm", "label", "operator", "string"),
    "value": ("coefficient", "coeff", "coef", "weight", "value", "real"),
    "imaginary": ("imag", "imaginary"),
    "name": ("name", "observable", "parameter", "param"),
    "ignored": ("", "index", "id", "note", "comment", "remark", "description"),
}
_ROLES = {heading: role for role, headings in _HEADINGS.items() for heading in headings}


class Row(NamedTuple):
    cells: list[str]
    place: Place


def role_of(heading: str) -> str | None:
    """What a column is for, whatever its heading's case, plural or unit in brackets."""
    word = re.sub(r"[\s_-]|\([^()]*\)", "", heading.lower())
    return _ROLES.get(word, _ROLES.get(word.removesuffix("s")))


def find_delimiter(lines: list[Line]) -> str:
    """The delimiter that the lines use, or `SPACES`."""
    unquoted = [re.sub(r'"[^"]*"', "text", line.text) for line in lines]
    for delimiter in ";\t|":
        if 2 * sum(delimiter in text.strip(delimiter) for text in unquoted) > len(lines):
            return delimiter
    words = (word.rstrip(";") for text in unquoted for word in text.split())
    return "," if any("," in word and not is_number(word) for word in words) else SPACES


def split_rows(lines: list[Line], delimiter: str) -> list[Row]:
    """Each line's cells, without the columns that are empty from top to bottom."""
    rows = [_split(line, delimiter) for line in lines if not re.match(r"\"?sep=", line.text)]
    rows = [row for row in rows if row.cells]
    filled = {column for row in rows for column, cell in enumerate(row.cells) if cell}
    return [_with_columns(row, filled) for row in rows]


def _with_columns(row: Row, columns: set[int]) -> Row:
    return Row([cell for column, cell in enumerate(row.cells) if column in columns], row.place)


def _split(line: Line, delimiter: str) -> Row:
    text = line.text.replace("\t", " ").rstrip("; ") if delimiter == SPACES else line.text
    try:
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error as error:
        raise line.place.error(f"{error}. Write one term or one parameter set a line.") from None
    cells = [cell.strip().strip("'").strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return Row(cells, line.place)


def table_under(header: Row, rows: list[Row]) -> tuple[list[str], list[Row]]:
    """The headings, and the rows below them, each with a cell for every heading.

    A column with no cell filled is left out. So is a row of units. Rows above the header must be
    mere titles.
    """
    start = rows.index(header)
    for row in rows[:start]:
        if len(row.cells) == len(header.cells) and is_number(row.cells[-1]):
            raise row.place.error(
                f"this looks like data, but the header is on line {header.place.line}. "
                "Move it below the header, or start it with #."
            )
    body = [row for row in rows[start + 1 :] if row.cells != header.cells]
    if body and all(map(_UNIT.fullmatch, body[0].cells)):
        del body[0]
    if not body:
        raise header.place.error("no rows follow the header. Add some.")
    for row in body:
        if len(row.cells) > len(header.cells):
            raise row.place.error(
                f"{len(row.cells)} cells stand under a header of {len(header.cells)}. "
                "If numbers have decimal commas, separate the cells with semicolons."
            )
    body = [Row(row.cells + [""] * (len(header.cells) - len(row.cells)), row.place) for row in body]
    filled = {column for row in body for column, cell in enumerate(row.cells) if cell}
    return _with_columns(header, filled).cells, [_with_columns(row, filled) for row in body]


def has_default_header(rows: list[Row]) -> bool:
    """Whether the first of several rows could be 0, 1, …, as pandas heads columns with no names."""
    cells = rows[0].cells[1:] if rows[0].cells[0] == "" else rows[0].cells
    return len(rows) > 1 and cells == list(map(str, range(len(cells))))


def without_default_header(rows: list[Row]) -> list[Row]:
    """The rows below it, without the index that an empty first heading stands over."""
    start = int(rows[0].cells[0] == "")
    return [Row(row.cells[start:], row.place) for row in rows[1:] if row.cells[start:]]
