import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit.library import PauliEvolutionGate
from qiskit.circuit.random import random_circuit, random_clifford_circuit
from qiskit.quantum_info import Pauli, SparsePauliOp, Statevector

import quiesce as qs
from quiesce.circuits.operators import read_operator
from quiesce.methods.guess.symmetries import find_symmetries, follow
from quiesce.terms import describe, to_labels


@given(st.integers(0, 10**6))
def test_following_an_operator_gives_its_ideal_value(seed):
    rng = np.random.default_rng(seed)
    circuit = random_circuit(3, 4, seed=seed)
    operators = [(rng.integers(4, size=(k, 3), dtype="u1"), rng.normal(size=k)) for k in (1, 3)]
    state = Statevector(circuit)
    expected = [state.expectation_value(SparsePauliOp(to_labels(t), w)) for t, w in operators]
    assert [v.value for v in follow(circuit, operators)] == pytest.approx(expected, abs=1e-7)


def test_a_conserved_sum_is_verified_on_many_qubits_and_a_broken_one_names_its_gate():
    circuit = QuantumCircuit(60)
    circuit.x(range(15))
    circuit.compose(qs.trotter(qs.models.heisenberg(60, jx=1, jy=1, field=0), 1, 3), inplace=True)
    total = [read_operator(qs.models.magnetization(60), "symmetry")]
    [verdict] = follow(circuit, total)
    assert (verdict.value, verdict.fault) == (pytest.approx(0.5), None)
    circuit.ry(0.2, 7)
    assert follow(circuit, total)[0].fault.startswith("'ry' on qubits [7]")


@given(st.integers(0, 10**6))
def test_each_rotation_costs_at_most_one_symmetry(seed):
    circuit = random_clifford_circuit(5, 12, seed=seed)
    circuit.rzx(0.3, 0, 1)
    circuit.t(2)
    circuit.compose(random_clifford_circuit(5, 12, seed=seed + 1), inplace=True)
    circuit.z(range(5))
    terms = find_symmetries(circuit)
    assert len({*to_labels(terms)} - {"IIIII"}) >= 3
    values = [Statevector(circuit).expectation_value(Pauli(label)) for label in to_labels(terms)]
    assert np.abs(values) == pytest.approx(1)


def test_the_ising_parity_is_found_when_the_state_has_one():
    circuit = QuantumCircuit(4)
    circuit.append(PauliEvolutionGate(qs.models.ising(4), 0.3), range(4))
    circuit.compose(circuit.copy(), inplace=True)
    assert len(find_symmetries(circuit)) == 0
    prepared = QuantumCircuit(4)
    prepared.h(range(4))
    assert [describe(t) for t in find_symmetries(prepared.compose(circuit))] == ["X0 X1 X2 X3"]
