"""Circuits from OpenQASM 2, OpenQASM 3 and QPY files."""

from pathlib import Path

from qiskit import QuantumCircuit

from quiesce.files.qasm import parse_qasm
from quiesce.files.qpy import parse_qpy
from quiesce.files.text import MIB, FilePath, Place, decode, read_bytes

MAX_BYTES = 64 * MIB


def read_circuit(path: FilePath) -> QuantumCircuit:
    """Read the circuit in an OpenQASM 2, OpenQASM 3 or QPY file.

    The contents decide the format, and the file may be packed with gzip. Gates that an OpenQASM
    file defines are replaced by their definitions, and its inputs become parameters.

    Raises:
        InputError: The file cannot be read, or it has lost the unit of a delay.
        LimitError: The file, or the circuit that it expands to, is too large.
    """
    data, place = read_bytes(path, MAX_BYTES), Place(str(path))
    if data.startswith(b"QISKIT"):
        circuit = parse_qpy(data, place)
    else:
        circuit = parse_qasm(decode(data, place.source), Path(path))
        circuit.name = Path(path).stem
    if not circuit.num_qubits:
        raise place.error("the circuit has no qubits. Declare some, as in 'qreg q[2];'.")
    return circuit
