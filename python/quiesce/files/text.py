"""A file's bytes and lines, within limits, however an editor saved them."""

import gzip
import io
import os
import re
import unicodedata
import zlib
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from bs4 import UnicodeDammit

from quiesce.errors import InputError, LimitError, warn

FilePath: TypeAlias = str | os.PathLike[str]

MIB = 2**20
MAX_TEXT_BYTES = 16 * MIB
MAX_NESTING = 32
MAX_BITS = 20_000  # and qubits, declared in OpenQASM

# A spreadsheet's #N/A or #DIV/0! is a cell gone wrong, and not a comment.
_COMMENT = re.compile(r'(?:^\s*")?#(?!N/A|[A-Z/0]+[!?])|//')
_CODE_FENCE = re.compile(r"^```\w*+ *+$", re.MULTILINE)  # comes along when code is pasted
_TYPESET = str.maketrans("−–×·⊗\xa0\u202f₀₁₂₃₄₅₆₇₈₉", "--***  0123456789")
_TYPESET |= str.maketrans(
    "０１２３４５６７８９．＋－", "0123456789.+-"
)  # as East Asian keyboards type


@dataclass(frozen=True, slots=True)
class Place:
    """Where a piece of input stands, for messages."""

    source: str
    line: int | None = None

    def __str__(self) -> str:
        return self.source if self.line is None else f"{self.source}, line {self.line}"

    def error(self, message: str) -> InputError:
        return InputError(f"{self}: {message}")

    def warn(self, message: str) -> None:
        warn(f"{self}: {message}")


class Line(NamedTuple):
    text: str
    place: Place


def quoted(value: object) -> str:
    """`value` for a message: escaped, and cut short if it is long."""
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:56]}...{text[-1]}"


def read_bytes(path: FilePath, limit: int) -> bytes:
    """The contents of `path`, unpacked if gzip packed them."""
    try:
        with open(path, "rb") as file:
            data = file.read(limit + 1)
        if data.startswith(b"\x1f\x8b") and len(data) <= limit:
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(limit + 1)
    except (OSError, EOFError, ValueError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {path}: {cause}. Check the path and the file.") from None
    if len(data) > limit:
        raise LimitError(f"{path} is past the limit of {limit // MIB} MiB. Use the Python API.")
    return data


def decode(data: bytes, source: str) -> str:
    """Text with Unix line ends, from UTF-8, UTF-16 or Windows' Western encoding."""
    if data.startswith(b"PK\x03\x04"):
        raise Place(source).error("this is a workbook or an archive. Save it as text or CSV.")
    if not data:
        return ""
    text = UnicodeDammit(data, user_encodings=["utf-8", "windows-1252"]).unicode_markup or ""
    if "\0" in text:
        raise Place(source).error("this is not text. Save it as UTF-8.")
    # Joined files have byte-order marks within, and DOS ended files with Ctrl-Z.
    text = re.sub(r"\r\n?", "\n", text).replace("\ufeff", "").removesuffix("\x1a")
    return _CODE_FENCE.sub("", text)


def place_at(text: str, position: int, source: str) -> Place:
    """The line of `text` that holds `position`."""
    return Place(source, text.count("\n", 0, position) + 1)


def check_nesting(text: str, source: str) -> None:
    """Refuse brackets deep enough to exhaust a recursive parser's stack."""
    depth = 0
    for bracket in re.finditer(r"[][(){}]", text):
        depth = depth + 1 if bracket[0] in "[({" else max(depth - 1, 0)
        if depth > MAX_NESTING:
            raise LimitError(
                f"{place_at(text, bracket.start(), source)}: brackets are nested past the limit "
                f"of {MAX_NESTING}. Close or flatten them."
            )


def read_text(path: FilePath) -> str:
    """The text of a file of observables or parameter values."""
    return decode(read_bytes(path, MAX_TEXT_BYTES), str(path))


def content_lines(text: str, source: str) -> list[Line]:
    """The lines that say something, without comments, and with typeset signs made plain."""
    lines = []
    text = unicodedata.normalize("NFC", text).translate(_TYPESET)
    for number, line in enumerate(text.split("\n"), 1):
        line = _COMMENT.split(line, maxsplit=1)[0]
        if line.strip(' \t,;|"'):
            lines.append(Line(line.strip(" "), Place(source, number)))
    return lines
