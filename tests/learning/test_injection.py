"""Boxed circuits and sampled Paulis, against state vectors and closed forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.quantum_info import Operator, Pauli, Statevector

from quiesce.circuits.boxes import Boxer
from quiesce.circuits.dressing import dress
from quiesce.circuits.injection import Generators, Injection
from quiesce.circuits.layered import Layered
from quiesce.device import Device
from quiesce.execution.twirling import Template
from quiesce.learning.reach import reaches
from quiesce.terms import to_labels
from tests.devices import line

SEEDS = st.integers(0, 2**31)
PAIRS = np.array([[0, 1], [1, 2]])


def boxed(gate, seed, size=14):
    rng, circuit, symbol = (
        np.random.default_rng(seed),
        QuantumCircuit(3),
        ParameterVector("a", 1)[0],
    )
    for name in rng.choice(["rz", "sx", "sx", "x", gate, *["rx"] * (gate == "rzz")], size):
        wire = int(rng.integers(3 - (name == gate)))
        angle = [symbol if rng.random() < 0.3 else 3 * rng.normal()] * name.startswith("r")
        getattr(circuit, name)(*angle, *range(wire, wire + 1 + (name == gate)))
    device = Device.read(line(3, ("rz", "sx", "x", gate), one_way=gate in ("cx", "ecr")))
    found = Boxer((0, 1, 2), device, False).box(Layered.of(circuit))
    return circuit.assign_parameters({symbol: 0.4}, strict=False), found, device


def bound(layered):
    return layered.bound(dict.fromkeys(layered.parameters, 0.4)).circuit


@given(st.sampled_from(["cz", "cx", "ecr", "rzz"]), SEEDS)
def test_boxing_keeps_the_unitary_and_gives_every_wire_two_pulses_a_layer(gate, seed):
    circuit, found, _ = boxed(gate, seed, 25)
    assert Operator(bound(found.layered)).equiv(Operator(circuit))
    assert bound(found.layered).count_ops()["sx"] == 6 * (len(found.layers) + 1)


@given(st.sampled_from(["cz", "cx", "ecr", "rzz"]), SEEDS, st.booleans())
def test_each_row_of_angles_is_the_circuit_with_its_paulis(gate, seed, flip):
    _, found, device = boxed(gate, seed)
    basis = np.full(3, 3, dtype=np.uint8)
    dressed = dress(
        found.layered, (0, 1, 2), device, twirling=True, basis=basis, flip=flip, boxed=True
    )
    template = Template.of(dressed.layered, basis, twirling=True, flip=flip, compiled={})
    injection = Injection(
        PAIRS, np.random.default_rng(seed).normal(0, 0.02, (2 * len(found.layers) + 1, 27))
    )
    rows, slots = np.empty((4, len(template))), ParameterVector("s", len(template))
    flips = template.draw(template.angles({"a[0]": 0.4}), seed, rows, injection)
    letters, negative = injection.sample(4, np.random.default_rng(seed))
    assert flips[:, 3].tolist() == negative.tolist()
    for angles, flipped, errors in zip(rows, flips, letters, strict=True):
        sent = template.filled(slots.params).circuit.assign_parameters(angles)
        expected, sites = QuantumCircuit(3), iter(to_labels(errors))
        for item in bound(found.layered).data:
            expected.append(
                *((Pauli(next(sites)), range(3)) if item.name == "barrier" else (item,))
            )
        undone = np.arange(8) ^ (flipped[:3] @ [1, 2, 4])
        assert Statevector(sent).probabilities()[undone] == pytest.approx(
            Statevector(expected).probabilities()
        )


def test_signed_draws_average_to_the_inverse_channel():
    injection = Injection(PAIRS, np.random.default_rng(1).normal(0, 0.02, (1, 27)))
    letters, negative = injection.sample(400_000, np.random.default_rng(0))
    term = np.array([[1, 2, 3]], dtype=np.uint8)
    clashes = ((letters[:, 0] > 0) & (letters[:, 0] != term)).sum(axis=1)
    expected = np.exp(-2 * Generators(3, PAIRS).clashes(term) @ injection.rates[0])[0]
    assert injection.gamma * np.mean((-1.0) ** (clashes + negative)) == pytest.approx(
        expected, abs=0.005
    )


def test_every_generator_strikes_as_often_as_expected():
    rates = np.zeros((1, 27))
    rates[0, 2] = 0.1
    struck = [
        Injection(PAIRS, rates).sample(1000, np.random.default_rng(k))[0].any(axis=2).sum()
        for k in range(9)
    ]
    assert set(struck) <= {90, 91}


@given(SEEDS)
def test_an_error_without_reach_changes_nothing(seed):
    _, found, _ = boxed("cz", seed)
    term, generators = np.array([[3, 0, 0]], dtype=np.uint8), Generators(3, PAIRS)
    ((_, reach),) = reaches(found.layered, term, generators)
    circuit = bound(found.layered)
    barriers = [k for k, item in enumerate(circuit.data) if item.name == "barrier"]
    for site, start in enumerate(barriers):
        rest = circuit.copy()
        rest.data = circuit.data[start:]
        evolved = Operator(rest).adjoint() @ Operator(Pauli("IIZ")) @ Operator(rest)
        for index in np.flatnonzero(reach[0, site] < 1e-12):
            letters = np.zeros((1, 3), dtype=np.uint8)
            np.bitwise_xor.at(letters[0], generators.wires[index], generators.letters[index])
            error = Operator(Pauli(to_labels(letters)[0]))
            assert error @ evolved == evolved @ error
