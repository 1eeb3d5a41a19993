"""Circuits from OpenQASM 2, OpenQASM 3 and QPY files."""

import io
from pathlib import Path

from qiskit import QuantumCircuit, qpy

from quiesce.files.qasm import parse_qasm
from quiesce.files.text import MIB, FilePath, Place, decode, read_bytes

MAX_BYTES = 64 * MIB


def read_circuit(path: FilePath) -> QuantumCircuit:
    """Read OpenQASM 2, OpenQASM 3 or QPY. The contents decide which, not the file's name."""
    data, place = read_bytes(path, MAX_BYTES), Place(str(path))
    if data.startswith(b"QISKIT"):
        circuit = _parse_qpy(data, place)
    else:
        circuit = parse_qasm(decode(data, place.source), Path(path))
        circuit.name = Path(path).stem
    if not circuit.num_qubits:
        raise place.error("the circuit has no qubits. Declare some, as in 'qreg q[2];'.")
    return circuit


def _parse_qpy(data: bytes, place: Place) -> QuantumCircuit:
    try:
        circuits = qpy.load(io.BytesIO(data))
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in Qiskit's Rust is not an Exception
        raise place.error(
            f"this QPY file is damaged, or from a newer Qiskit ({str(error)[:200]}). "
            "Save it again, upgrade Qiskit, or use OpenQASM 3, which also keeps delays' units."
        ) from None
    if len(circuits) != 1:
        raise place.error(f"it holds {len(circuits)} circuits. Save one to a file.")
    return circuits[0]
