"""Error rates from the table of calibrations that IBM's platform offers as CSV."""

import os
import re
import unicodedata
from collections.abc import Iterator
from typing import Any

from quiesce.device import Device
from quiesce.errors import InputError, check_path, warn
from quiesce.files.numbers import Numbers
from quiesce.files.tables import Row, body_under, split_rows
from quiesce.files.text import FilePath, Place, content_lines, quoted, read_text
from quiesce.learning.model import DAY, LearnedNoise

Rates = dict[tuple[str, tuple[int, ...]], float]

# What stands before "error" in a heading, where that is not the gate's name.
_GATES = {
    "readoutassignment": ("measure",),
    "readout": ("measure",),
    "paulix": ("x",),
    "singlequbitpaulix": ("x",),
    "singlequbitu2": ("sx", "x", "u2"),
    "cnot": ("cx",),
}
_MISSING = ("", "-", "nan", "n/a", "#n/a", "null", "none", "undefined")
_STATES = {"yes": True, "true": True, "1": True, "no": False, "false": False, "0": False}
# "0_1:0.003" and "cx0_1: 3e-3" name both qubits, and "1:0.003" only the row's neighbour.
_PLACE = r"[a-z]*(?:([0-9]{1,6})_)?([0-9]{1,6})\s*:"
_SEPARATOR = re.compile(rf";|,(?=\s*{_PLACE.replace('([', '(?:[')})")
_MOST_UNKNOWN = 0.1  # of the couplers: a backend leaves out those that are faulty


def read_calibration(path: FilePath, backend: Any) -> Rates:
    """The error rates in IBM's calibration CSV, for those instructions that `backend` has.

    The result is what `calibration=` takes. A qubit that is not operational has the error 1.
    """
    check_path("path", path)
    device, place = Device.read(backend), Place(str(path))
    header, rows = _table(path)
    rates: Rates = {}
    seen = set()
    for index, row in enumerate(rows):
        record = dict(zip(map(_spelling, header.cells), row.cells, strict=True))
        qubit = _qubit(record["qubit"] or "0" * (index == 0), row.place, device)
        if qubit in seen:
            raise row.place.error(f"qubit {qubit} has a second row. Keep one calibration a file.")
        seen.add(qubit)
        rates.update(_rates(record, qubit, row.place, device))
    rates = _offered(rates, device, place)
    if len(seen) < device.num_qubits:
        place.warn(
            f"it covers {len(seen)} of the {device.num_qubits} qubits of {device.name}. "
            "The others keep the backend's rates."
        )
    named = re.match(r"ibmq?_(\w+?)_calibrations", os.path.basename(path))
    if named and named[1] not in device.name.lower():
        place.warn(f"by its name it is for another device than {device.name}.")
    return rates


def as_rates(calibration: Any, backend: Any) -> Any:
    """A `calibration=` argument, with the file read if it is a path."""
    if isinstance(calibration, LearnedNoise):
        device = Device.read(backend)
        if calibration.backend not in ("", device.name):
            raise InputError(f"The noise model is of {calibration.backend}. Learn {device.name}'s.")
        if calibration.age > DAY:
            warn(f"The noise model is {calibration.age / 3600:.0f} hours old. Learn it again.")
        return calibration.gate_errors(device)
    is_path = isinstance(calibration, str | os.PathLike)
    return read_calibration(calibration, backend) if is_path else calibration


def _spelling(heading: str) -> str:
    """A heading in plain letters. In "√x (sx) error" the brackets hold the gate's name."""
    heading = unicodedata.normalize("NFKC", heading).lower()
    heading = re.sub(r".*\((\w+)\)\s*(?=error)", r"\1", heading)
    return re.sub(r"[^a-z0-9_]|\([^()]*\)|(?<![a-z])rate\b", "", heading)


def _table(path: FilePath) -> tuple[Row, list[Row]]:
    lines = content_lines(read_text(path), str(path))
    # Cells of couplers hold semicolons and commas, so only the header tells the delimiter.
    for start, line in enumerate(lines):
        delimiter = max(",;\t|", key=line.text.count)
        for header in split_rows([line], delimiter) if "error" in line.text.lower() else []:
            if "qubit" in (names := list(map(_spelling, header.cells))):
                if twice := [n for n in names if names.count(n) > 1 and n.endswith("error")]:
                    raise line.place.error(f"two columns are {quoted(twice[0])}. Keep one.")
                rows = split_rows(lines[start:], delimiter)
                body = body_under(rows[0], rows)  # a row with no digit gives units, or a remark
                return rows[0], [row for row in body if re.search("[0-9]", "".join(row.cells))]
    raise Place(str(path)).error(
        "no header names 'Qubit' and errors, such as 'CZ error'. Download the calibrations as CSV "
        "from the device's page on IBM's platform."
    )


def _qubit(text: str, place: Place, device: Device) -> int:
    if not (found := re.fullmatch(r"[Qq]? ?([0-9]{1,6})(?:[.,]0+)?", text)):
        raise place.error(f"{quoted(text)} is not a qubit. Write its number.")
    if int(found[1]) >= device.num_qubits:
        raise place.error(
            f"{device.name} has no qubit {found[1]}. Use a calibration of the same device."
        )
    return int(found[1])


def _rates(
    record: dict[str, str], qubit: int, place: Place, device: Device
) -> Iterator[tuple[tuple[str, tuple[int, ...]], float]]:
    """One row's rates. Of two for one instruction, the later holds."""
    record = {heading: cell for heading, cell in record.items() if cell.lower() not in _MISSING}
    flips = [record.get(f"probmeas{k}prep{1 - k}") for k in (0, 1)]
    if all(flips):
        yield ("measure", (qubit,)), sum(_rate(str(cell), place) for cell in flips) / 2
    for heading in sorted(record, key=lambda heading: heading.startswith("readout")):
        if not heading.endswith("error"):
            continue
        word = heading.removesuffix("error").strip("_")
        for name in _GATES.get(word.replace("_", ""), (word,)):
            table = device.gates.get(name)
            if ":" in record[heading] or (table is not None and table.qubits.shape[1] == 2):
                yield from (((name, pair), r) for pair, r in _pairs(record[heading], qubit, place))
            elif table is not None:
                yield (name, (qubit,)), _rate(record[heading], place)
    if (state := record.get("operational", "yes").lower()) not in _STATES:
        raise place.error(f"'Operational' is {quoted(state)}. Write Yes or No.")
    if not _STATES[state]:
        yield from (((name, (qubit,)), 1.0) for name in ("measure", "sx", "x"))


def _pairs(cell: str, qubit: int, place: Place) -> Iterator[tuple[tuple[int, int], float]]:
    for entry in filter(str.strip, _SEPARATOR.split(cell.lower())):
        found = re.fullmatch(rf"\s*{_PLACE}\s*(.*?)\s*", entry)
        if not found:
            raise place.error(
                f"{quoted(entry)} names no coupler. Write 0_1:0.003, or download the file again "
                "if a spreadsheet has changed it."
            )
        if found[3] not in _MISSING:
            yield (int(found[1] or qubit), int(found[2])), _rate(found[3], place)


def _rate(text: str, place: Place) -> float:
    rate = Numbers().read(text.removesuffix("%"), place) / (100 if text.endswith("%") else 1)
    if not 0 <= rate <= 1:
        raise place.error(f"the error {quoted(text)} is not from 0 to 1. Correct it.")
    return rate


def _offered(rates: Rates, device: Device, place: Place) -> Rates:
    """The rates that the device has a use for, unless they show the file to be another's."""
    kept = {
        (name, qubits): rate
        for (name, qubits), rate in rates.items()
        if device.offers(name, qubits) or device.offers(name, qubits[::-1])
    }
    listed, known = ({frozenset(q) for _, q in some if len(q) == 2} for some in (rates, kept))
    unknown = sorted(sorted(pair) for pair in listed - known)
    if len(unknown) > _MOST_UNKNOWN * len(listed):
        gates = sorted({name for name, qubits in rates if sorted(qubits) == unknown[0]})
        raise place.error(
            f"{device.name} has no {' or '.join(gates)} on {unknown[0]}, and lacks {len(unknown)} "
            f"of the {len(listed)} couplers in all. Use a calibration of the same device."
        )
    if not kept:
        raise place.error(f"it has no rate for any instruction of {device.name}. Check the file.")
    if unknown:
        place.warn(f"{device.name} lacks the couplers {quoted(unknown)}, so they are left out.")
    return kept
