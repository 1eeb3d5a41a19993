from math import pi

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit, qasm2, transpile
from qiskit.circuit.library import PauliEvolutionGate, efficient_su2, qaoa_ansatz
from qiskit.circuit.random import random_circuit
from qiskit.quantum_info import Operator, Pauli, SparsePauliOp, Statevector
from qiskit.transpiler import Target

import quiesce as qs
from quiesce.device import Device
from quiesce.methods.guess.twins import derive_twins
from quiesce.terms import from_labels, to_labels

BASES = [
    ["rz", "sx", "x", "cz"],
    ["rz", "sx", "x", "ecr"],
    ["rz", "sx", "x", "cx"],
    ["rz", "rx", "sx", "x", "cz", "rzz"],
    ["rz", "ry", "rx", "rxx"],
]


def twins_of(circuit, terms, basis=BASES[0], level=1, limit=99):
    device = Device.read(Target.from_configuration(basis, circuit.num_qubits))
    circuit = transpile(circuit, basis_gates=basis, optimization_level=level, seed_transpiler=0)
    return circuit, derive_twins(circuit, terms, device, limit=limit)


def pairs(circuit):
    return [(item.name, item.qubits) for item in circuit.data if len(item.qubits) == 2]


def check(circuit, twins, terms):
    assert sorted(term for twin in twins for term in twin.terms) == list(range(len(terms)))
    for twin in twins:
        assert pairs(twin.circuit) == pairs(circuit)
        state = Statevector(twin.circuit)
        values = [state.expectation_value(Pauli(label)) for label in to_labels(terms[twin.terms])]
        assert np.abs(twin.values) == pytest.approx(1)
        assert values == pytest.approx(twin.values, abs=1e-6)


def all_z(count):
    return 3 * np.eye(count, dtype=np.uint8)


@given(st.integers(0, 10**6), st.sampled_from(BASES), st.integers(0, 2))
def test_any_circuit_gets_twins_with_the_stated_values(seed, basis, level):
    terms = np.random.default_rng(seed).integers(4, size=(6, 4), dtype=np.uint8)
    circuit, twins = twins_of(random_circuit(4, 4, seed=seed), terms, basis, level)
    check(circuit, twins, terms)
    assert {name for twin in twins for name in twin.circuit.count_ops()} <= set(basis)


def test_the_ising_twin_is_the_papers_impurity():
    hamiltonian = qs.models.ising(4)
    _, [twin] = twins_of(qs.trotter(hamiltonian, 0.4, 3), from_labels(["IIZI"]))
    impure = qs.trotter(hamiltonian - SparsePauliOp("IIXI", 0.75), 0.4, 3)
    assert Operator(twin.circuit).equiv(impure)


@pytest.mark.parametrize("level", [0, 1, 2])
@pytest.mark.parametrize("basis", BASES[:4])
@pytest.mark.parametrize("time", [0.4, 1.3])
@pytest.mark.parametrize("jy", [0, 0.8])
def test_all_sites_share_one_twin_that_does_not_entangle(jy, time, basis, level):
    source = qs.trotter(qs.models.heisenberg(4, jy=jy), time, 3)
    circuit, twins = twins_of(source, all_z(4), basis, level)
    check(circuit, twins, all_z(4))
    assert len(twins) == 1
    assert np.abs(Statevector(twins[0].circuit).data).max() == pytest.approx(1)


def test_a_twin_keeps_the_pulses_and_so_their_noise():
    circuit, [twin] = twins_of(qs.trotter(qs.models.ising(6), 1.0, 8), all_z(6))
    assert twin.circuit.count_ops()["sx"] == circuit.count_ops()["sx"]


def test_every_way_of_writing_rotations_is_understood():
    cost = qs.models.ising(3, field=0, periodic=True)
    evolution = QuantumCircuit(3)
    evolution.append(PauliEvolutionGate(SparsePauliOp(["XYZ", "IZX", "YII"]), 0.7), range(3))
    text = 'OPENQASM 2.0; include "qelib1.inc"; qreg q[3]; h q;'
    text += "cx q[0],q[1]; rz(1.1) q[1]; cx q[0],q[1]; rx(0.4) q; barrier q;" * 2
    ansatz = efficient_su2(3, reps=2)
    terms = from_labels(["ZZI", "IXI", "YIZ"])
    for source in (
        qaoa_ansatz(cost, reps=2).assign_parameters([0.4, pi / 8, 1.2, 0.9]),
        evolution,
        qasm2.loads(text),
        ansatz.assign_parameters(np.linspace(0, 9, ansatz.num_parameters)),
    ):
        check(*twins_of(source, terms), terms)


def test_terms_that_anticommute_get_separate_twins_up_to_the_limit():
    circuit = qs.trotter(qs.models.ising(2), 0.3, 2)
    terms = from_labels(["IZ", "IX", "ZI", "IY"])
    assert [twin.terms.tolist() for twin in twins_of(circuit, terms)[1]] == [[0, 2], [1], [3]]
    assert len(twins_of(circuit, terms, limit=2)[1]) == 2


def test_a_gate_that_lets_no_term_through_is_named():
    circuit = QuantumCircuit(2)
    circuit.csx(0, 1)
    with pytest.raises(qs.QuiesceError, match="'csx'"):
        twins_of(circuit, all_z(2), ["rz", "sx", "csx"], level=0)
