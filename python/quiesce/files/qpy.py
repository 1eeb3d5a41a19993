"""Circuits from QPY, Qiskit's binary format."""

import io
import re

from qiskit import QuantumCircuit, qpy

from quiesce.errors import InputError
from quiesce.files.text import Place

# A delay's record, at any depth: its name and label, its qubit, and then its length's type, size
# and first bytes. No version of QPY stores the unit, and Qiskit loads every length as dt.
_DELAY = re.compile(rb"Delay[^\0]{0,200}?q\0...([ifpev])\0{4}....(.{8})", re.DOTALL)
_INTEGER = b"i"
_ZERO = bytes(8)
# From this release on, Qiskit writes a length as an integer only if it is in dt.
_INTEGERS_ARE_DT = (2, 6)


def parse_qpy(data: bytes, place: Place) -> QuantumCircuit:
    """The one circuit in `data`, unless the unit of one of its delays is in doubt."""
    length_types = {kind for kind, length in _DELAY.findall(data) if length != _ZERO}
    if length_types - {_INTEGER}:
        raise _lost_unit(place)
    circuit = _load(data, place)
    written_by = tuple(data[7:9])  # after "QISKIT" and the format's version
    is_transpiled = circuit.layout is not None  # which turns delays into dt
    if length_types and written_by < _INTEGERS_ARE_DT and not is_transpiled:
        raise _lost_unit(place)
    return circuit


def _load(data: bytes, place: Place) -> QuantumCircuit:
    try:
        circuits = qpy.load(io.BytesIO(data))
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in Qiskit's Rust is not an Exception
        raise place.error(
            f"this QPY file is damaged, or from a newer Qiskit ({str(error)[:200]}). "
            "Save it again, upgrade Qiskit, or use OpenQASM 3."
        ) from None
    if len(circuits) != 1:
        raise place.error(f"it holds {len(circuits)} circuits. Save one to a file.")
    return circuits[0]


def _lost_unit(place: Place) -> InputError:
    return place.error(
        "QPY does not store a delay's unit, so the length of this circuit's delays is ambiguous: "
        "40 us would be read as 40 dt. Save the circuit with qiskit.qasm3.dump, or transpile it "
        "for the device first, which turns delays into dt."
    )
