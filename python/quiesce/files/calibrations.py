"""Error rates from the table of calibrations that IBM's platform offers as CSV."""

import os
import re
import unicodedata
from collections.abc import Iterator
from typing import Any

from quiesce.device import Device
from quiesce.errors import InputError, check_path, warn
from quiesce.files.numbers import Numbers
from quiesce.files.tables import Row, split_rows, table_under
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
_DURATIONS = ("gatelength", "gatetime")  # a column that marks the table as IBM's own
_STATES = {"yes": True, "true": True, "1": True, "no": False, "false": False, "0": False}
# "0_1:0.003" and "cx0_1: 3e-3" name both qubits, and "1:0.003" only the row's neighbour.
_PLACE = r"[a-z]*(?:([0-9]{1,6})_)?([0-9]{1,6})\s*:"
_SEPARATOR = re.compile(rf";|,(?=\s*{_PLACE.replace('([', '(?:[')})")
_MOST_UNKNOWN = 0.1  # of the couplers: a backend leaves out those that are faulty


def read_calibration(path: FilePath, backend: Any) -> Rates:
    """Read the error rates in the calibration CSV that IBM's platform offers for a device.

    A qubit that is not operational gets the error 1. So does a gate that IBM's file leaves out or
    blank, which is how the platform shows a failed calibration. A file that you wrote for a few
    qubits or gates changes only the rates that it gives.

    Args:
        path: The file.
        backend: The device. Only rates for its instructions are kept.

    Returns:
        The rates by instruction and qubits, as in `{("cz", (0, 1)): 0.003}`. `calibration=` takes
        them.

    Raises:
        InputError: The file cannot be read, or is another device's.
    """
    check_path("path", path)
    device, place = Device.read(backend), Place(str(path))
    headings, rows = _table(path)
    rates: Rates = {}
    seen, out_of_operation = set(), set()
    for index, row in enumerate(rows):
        record = dict(zip(map(_spelling, headings), row.cells, strict=True))
        qubit = _qubit(record.get("qubit") or "0" * (index == 0), row.place, device)
        if qubit in seen:
            raise row.place.error(f"qubit {qubit} has a second row. Keep one calibration a file.")
        seen.add(qubit)
        rates.update(_rates(record, qubit, row.place, device))
        if not _is_operational(record, row.place):
            out_of_operation.add(qubit)
    rates = _offered(rates, device, place)
    is_export = any(_spelling(heading).startswith(_DURATIONS) for heading in headings)
    left_out = _left_out(rates, seen, device, is_export=is_export)
    if left_out and not is_export:
        place.warn(
            f"it rates most of the device but not {quoted(list(left_out))}, so these count as "
            "dead, as in IBM's files. If they work, give them a rate."
        )
    out_of_operation |= _cut_off(left_out, device) - seen
    seen |= out_of_operation
    rates |= left_out | _dead_qubits(out_of_operation, device)
    if not rates:
        raise place.error(f"it has no rate for any instruction of {device.name}. Check the file.")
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


def _table(path: FilePath) -> tuple[list[str], list[Row]]:
    lines = content_lines(read_text(path), str(path))
    # Cells of couplers hold semicolons and commas, so only the header tells the delimiter.
    for start, line in enumerate(lines):
        delimiter = max(",;\t|", key=line.text.count)
        for header in split_rows([line], delimiter) if "error" in line.text.lower() else []:
            if "qubit" in (names := list(map(_spelling, header.cells))):
                if twice := [n for n in names if names.count(n) > 1 and n.endswith("error")]:
                    raise line.place.error(f"two columns are {quoted(twice[0])}. Keep one.")
                if "%" in line.text:
                    raise line.place.error("a column is in percent. Give its errors as fractions.")
                rows = split_rows(lines[start:], delimiter)
                headings, body = table_under(rows[0], rows)
                # A row with no digit gives units, or a remark.
                return headings, [row for row in body if re.search("[0-9]", "".join(row.cells))]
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


def _is_operational(record: dict[str, str], place: Place) -> bool:
    state = record.get("operational", "").lower()
    if state not in _STATES and state not in _MISSING:
        raise place.error(f"'Operational' is {quoted(state)}. Write Yes or No.")
    return _STATES.get(state, True)


def _left_out(rates: Rates, rows: set[int], device: Device, *, is_export: bool) -> Rates:
    """The error 1, for each gate whose rate is missing where IBM would have given it.

    Since 2025 the platform writes no error of 1: it leaves the cell blank, or the coupler out. A
    table without IBM's other columns is read so only for a gate that it rates on most of the
    device, with a row for every qubit. Otherwise a gap means that the user had nothing to say.
    """
    dead: Rates = {}
    for name in sorted({name for name, _ in rates}):
        # A coupler stands in the row of its first qubit.
        expected = [qubits for qubits in device.gates[name].rows if qubits[0] in rows]
        missing = [
            qubits
            for qubits in expected
            if (name, qubits) not in rates and (name, qubits[::-1]) not in rates
        ]
        is_whole = len(rows) == device.num_qubits and 2 * len(missing) < len(expected)
        if is_export or is_whole:
            dead |= {(name, qubits): 1.0 for qubits in missing}
    return dead


def _cut_off(left_out: Rates, device: Device) -> set[int]:
    """The qubits that have couplers, all of which were left out."""
    dead = {frozenset(qubits) for _, qubits in left_out}
    arcs = device.arcs.tolist()
    return {a for a, _ in arcs} - {a for a, b in arcs if frozenset((a, b)) not in dead}


def _dead_qubits(qubits: set[int], device: Device) -> Rates:
    names = ("measure", "sx", "x")
    return {
        (name, (q,)): 1.0 for q in sorted(qubits) for name in names if device.offers(name, (q,))
    }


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
    if unknown:
        place.warn(f"{device.name} lacks the couplers {quoted(unknown)}, so they are left out.")
    return kept
