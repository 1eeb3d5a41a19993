import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.random import random_circuit
from qiskit.quantum_info import Pauli, Statevector
from qiskit.synthesis import synth_qft_full

from quiesce.circuits.legality import fits_target
from quiesce.circuits.placement import place, spread
from quiesce.device import Device
from quiesce.planning.translation import translate
from quiesce.terms import to_labels


@pytest.mark.parametrize("name", ["torino", "sherbrooke", "washington"])
@pytest.mark.parametrize("seed", range(3))
def test_a_routed_circuit_keeps_its_values_and_fits_live_parts(request, name, seed):
    device, circuit = Device.read(request.getfixturevalue(name)), random_circuit(5, 5, seed=seed)
    translation = translate(circuit, device)
    assert fits_target(place(translation.circuit, translation.layout, device), device)
    assert translation.score < 1
    terms = np.random.default_rng(seed).integers(4, size=(20, 5), dtype=np.uint8)
    before, after = Statevector(circuit), Statevector(translation.circuit)
    labels = zip(to_labels(terms), to_labels(translation.map_terms(terms)), strict=True)
    for source, moved in labels:
        expected = before.expectation_value(Pauli(source))
        assert after.expectation_value(Pauli(moved)) == pytest.approx(expected, abs=1e-6)


def test_routing_is_as_lean_as_qiskits_highest_level(fez):
    circuit = synth_qft_full(8)
    theirs = transpile(circuit, fez, optimization_level=3, seed_transpiler=0)
    ours = translate(circuit, Device.read(fez)).circuit
    assert ours.count_ops()["cz"] <= 1.05 * theirs.count_ops()["cz"]


def test_unused_classical_bits_do_not_stop_a_placement():
    circuit = QuantumCircuit(2, 3)
    circuit.cz(0, 1)
    wide = spread(circuit, [4, 2], 5)
    assert [wide.find_bit(qubit).index for qubit in wide.data[0].qubits] == [4, 2]
