"""Small circuits that several tests use."""

from qiskit import QuantumCircuit


def ghz(size):
    circuit = QuantumCircuit(size)
    circuit.h(0)
    for qubit in range(size - 1):
        circuit.cx(qubit, qubit + 1)
    return circuit


def tilted():
    """Two entangled qubits, on which no Pauli is certain."""
    circuit = QuantumCircuit(2)
    circuit.ry(0.9, 0)
    circuit.cx(0, 1)
    circuit.ry(0.7, 1)
    return circuit


def bell_by_feed_forward():
    circuit = QuantumCircuit(3, 1)
    circuit.h([0, 2])
    circuit.cx([0, 2], 1)
    circuit.measure(1, 0)
    with circuit.if_test((0, 1)):
        circuit.x(2)
    return circuit
