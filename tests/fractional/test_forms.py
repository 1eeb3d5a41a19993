"""The gates in which a two-qubit block is written on a device with `rzz`."""

from math import pi

import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import Operator
from qiskit.transpiler import InstructionProperties

from quiesce.device import Device
from quiesce.planning.translation import translate
from tests.devices import line
from tests.differential.reference import distance

FRACTIONAL = ("rz", "sx", "x", "rx", "cz", "rzz")
# Each block, with the `rzz` and the `cz` gates that it should take.
BLOCKS = {
    "ZZ": (lambda c, t: c.rzz(t, 0, 1), 1, 0),
    "YY": (lambda c, t: c.ryy(t, 0, 1), 1, 0),
    "controlled": (lambda c, t: c.crx(t, 1, 0), 1, 0),
    "spelled out": (lambda c, t: (c.cx(0, 1), c.rz(t, 1), c.cx(0, 1)), 1, 0),
    "twice": (lambda c, t: (c.rzz(t, 0, 1), c.rz(0.2, 0), c.rzz(2 * t, 1, 0)), 1, 0),
    "kicked": (lambda c, t: (c.rzz(t, 0, 1), c.rx(t, [0, 1]), c.rzz(t, 0, 1)), 2, 0),
    "right angle": (lambda c, t: (c.rzz(-pi / 2, 0, 1), c.rx(t, 0)), 0, 1),
    "XX + YY": (lambda c, t: (c.rxx(t, 0, 1), c.ryy(t, 0, 1)), 0, 2),
    "XX + YY + ZZ": (lambda c, t: (c.rxx(t, 0, 1), c.ryy(t, 0, 1), c.rzz(2 * t, 0, 1)), 0, 3),
}


def gates(translation):
    counts = translation.circuit.count_ops()
    return counts.get("rzz", 0), counts.get("cz", 0)


@pytest.mark.parametrize("angle", [-0.7, Parameter("t")], ids=["number", "parameter"])
@pytest.mark.parametrize("name", BLOCKS)
def test_a_block_takes_its_cheapest_form(name, angle):
    write, *expected = BLOCKS[name]
    circuit = QuantumCircuit(2)
    circuit.ry(0.3, [0, 1])
    write(circuit, angle)
    translation = translate(circuit, Device.read(line(3, FRACTIONAL)))
    assert gates(translation) == tuple(expected)
    ours, theirs = (
        Operator(each.assign_parameters({"t": 2.2}, strict=False))
        for each in (translation.circuit, circuit)
    )
    assert ours.equiv(theirs)


@pytest.mark.parametrize(
    ("dead", "angle", "expected"),
    [
        ({"rzz": [1]}, 0.4, (2, 2)),
        ({"rzz": [0, 1, 2]}, 0.4, (0, 6)),
        ({"cz": [1]}, 0.4, (3, 0)),
        ({"cz": [1]}, pi / 2, (1, 2)),
    ],
)
def test_a_coupler_with_one_dead_gate_uses_the_other(dead, angle, expected):
    target = line(4, FRACTIONAL, error=lambda edge: 0.01)
    for name, edges in dead.items():
        for edge in edges:
            for pair in (edge, edge + 1), (edge + 1, edge):
                target.update_instruction_properties(name, pair, InstructionProperties(4e-7, 1.0))
    circuit = QuantumCircuit(4)
    circuit.ry(0.3, range(4))
    circuit.rzz(angle, [0, 2, 1], [1, 3, 2])
    translation = translate(circuit, Device.read(target))
    assert gates(translation) == expected
    assert translation.score < 0.1
    assert distance(translation, circuit) < 1e-7
