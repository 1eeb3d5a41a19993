from qiskit import QuantumCircuit
from qiskit.quantum_info import Pauli, Statevector

import quiesce as qs

LABELS = ["IIZ", "IZI", "ZII", "XXI", "YIY", "ZYX"]


def first(backend, *pub, method="none", shots=400, **options):
    return qs.Estimator(backend, method, shots=shots, seed=0, **options).run([pub]).result()[0]


def lopsided():
    """A circuit whose values change if qubits are exchanged or a phase has the wrong sign."""
    circuit = QuantumCircuit(3)
    circuit.u(0.7, 0.4, 0, 0)
    circuit.u(1.9, -0.8, 0, 1)
    circuit.cx(0, 2)
    circuit.rzz(-2.1, 1, 2)
    circuit.rx(0.6, 2)
    return circuit


def ideal(circuit, labels=LABELS):
    return [Statevector(circuit).expectation_value(Pauli(label)).real for label in labels]


def echo(gates):
    """Even numbers of `cx` that a compiler would cancel."""
    circuit = QuantumCircuit(2)
    circuit.ry(0.5, 0)
    for _ in range(gates):
        circuit.cx(0, 1)
        circuit.barrier()
    return circuit
