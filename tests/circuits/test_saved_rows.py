"""A journal's quick form of a circuit opens as the circuit that QPY would give."""

import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter

from quiesce.circuits.layered import Layered
from quiesce.storage import archive


def plain():
    a, b = Parameter("a"), Parameter("b")
    circuit = QuantumCircuit(3, 1, global_phase=0.3)
    for rotate in circuit.rz, circuit.rx, circuit.ry:
        rotate(0.1, 0)
        rotate(2 * a - b, 1)
    circuit.rzz(-a, 2, 0)
    circuit.rxx(0.7, 1, 2)
    circuit.barrier()
    for gate in circuit.sx, circuit.x, circuit.y, circuit.z, circuit.id:
        gate(2)
    for gate in circuit.cz, circuit.cx, circuit.ecr, circuit.iswap:
        gate(2, 1)
    circuit.barrier(2, 0)
    return circuit


@pytest.mark.parametrize(
    ("add", "as_rows"),
    [
        (lambda circuit: None, True),
        (lambda circuit: circuit.clear(), True),
        (lambda circuit: circuit.delay(4, 0, "us"), False),
        (lambda circuit: circuit.x(0, label="mine"), False),
        (lambda circuit: circuit.barrier(label="mine"), False),
        (lambda circuit: circuit.h(0), False),
        (lambda circuit: circuit.measure(1, 0), False),
    ],
)
def test_a_circuit_comes_back_whole(add, as_rows):
    add(circuit := plain())
    data = archive.dumps([Layered.of(circuit)] * 2, quickly=True)
    assert ("$rows" in archive.loads(data, shallow=True)[0]) == as_rows
    loaded, again = archive.loads(data)
    assert again is loaded
    assert loaded == circuit
    assert [item.label for item in loaded.data] == [item.label for item in circuit.data]
