"""Transfer matrices and Rust's walks on them, each against a slow twin."""

from itertools import product
from math import pi

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import Gate, Parameter
from qiskit.circuit.random import random_circuit, random_clifford_circuit
from qiskit.quantum_info import PTM, Operator, Pauli, SparsePauliOp, Statevector

from quiesce._core import pauli as kernel
from quiesce.circuits.layered import Layered
from quiesce.circuits.paulis import Transfers, light_cone
from quiesce.methods.guess.symmetries import find_symmetries, follow
from quiesce.methods.guess.twins import CLIFFORDS
from quiesce.terms import from_labels, to_labels

seeds = st.integers(0, 10**6)


def test_each_row_gets_qiskits_matrix_or_none():
    circuit = random_circuit(4, 20, max_operands=2, seed=1)
    for name in ("rz", "rx", "ry"):
        getattr(circuit, name)(0.3, 0)
    circuit.rzz(0.4, 1, 0)
    circuit.rxx(pi / 2, 1, 0)
    known = len(circuit.data)
    circuit.rz(Parameter("a"), 0)
    circuit.u(Parameter("b"), 0, 0, 0)
    circuit.append(Gate("opaque", 1, []), [0])
    circuit.ccx(0, 1, 2)
    circuit.reset(0)
    found = Transfers.of(Layered.of(circuit))
    assert (found.offsets[known:] < 0).all()
    assert not found.is_clifford[known:].any()
    for row, item in enumerate(circuit.data[:known]):
        matrix = PTM(Operator(item.operation)).data.real.ravel()
        assert found.entries[found.offsets[row] :][: matrix.size] == pytest.approx(matrix)
        assert found.is_clifford[row] == np.allclose(matrix, matrix.round())


@given(st.lists(st.permutations(range(6))), st.sets(st.integers(0, 6)))
def test_the_light_cone(orders, observed):
    pairs = [(a, b if c % 2 else -1) for a, b, c, *_ in orders]
    reached, kept = set(observed), []
    for row, pair in reversed(list(enumerate(pairs))):
        if reached & set(pair):
            reached |= set(pair) - {-1}
            kept.insert(0, row)
    assert light_cone(np.array(pairs, dtype=int).reshape(-1, 2), observed).tolist() == kept


@given(seeds, st.text("IXYZ", min_size=4, max_size=4))
def test_a_term_walks_back_through_clifford_gates(seed, label):
    circuit = random_clifford_circuit(4, 20, seed=seed)
    origin, [sign] = kernel.origins(Transfers.of(Layered.of(circuit)), from_labels([label]))
    assert int(sign) * Pauli(to_labels(origin[None])[0]) == Pauli(label).evolve(circuit)


def nearly_clifford(seed, width=3, gates=10):
    rng, circuit = np.random.default_rng(seed), QuantumCircuit(width)
    for name in rng.choice(["sx", "rz", "rx", "cz", "cx", "rzz"], gates):
        wires = rng.permutation(width)[: 1 if name in ("sx", "rz", "rx") else 2].tolist()
        angles = [rng.choice([pi / 2, rng.uniform(-3, 3)])] * name.startswith("r")
        getattr(circuit, name)(*angles, *wires)
    return circuit


@given(seeds)
def test_a_sum_of_terms_is_followed_to_its_value(seed):
    circuit, labels, weights = nearly_clifford(seed), ["IZZ", "XIY", "ZZZ"], [0.5, -1.0, 2.0]
    [verdict] = follow(circuit, [(from_labels(labels), np.array(weights))])
    exact = Statevector(circuit).expectation_value(SparsePauliOp(labels, weights))
    assert verdict.value == pytest.approx(exact.real, abs=1e-7)


@given(seeds)
def test_the_symmetries_found_generate_all_that_stay_single_terms(seed):
    circuit = nearly_clifford(seed, gates=6)
    circuit.rz(0, range(3))
    survivors = [SparsePauliOp("".join(letters)) for letters in product("IZ", repeat=3)]
    for item in circuit.data:
        step = Operator(circuit.copy_empty_like().compose(item.operation, item.qubits)).data
        moved = (
            SparsePauliOp.from_operator(step @ s.to_matrix() @ step.conj().T, 1e-9, 1e-9)
            for s in survivors
        )
        survivors = [each for each in moved if len(each) == 1]
    group = np.zeros((1, 3), dtype=np.uint8)
    for generator in find_symmetries(circuit):
        group = np.vstack([group, group ^ generator])
    assert sorted(to_labels(group)) == sorted(s.paulis[0].to_label() for s in survivors)


@given(st.lists(st.floats(-3, 3), min_size=6, max_size=6), st.booleans())
def test_an_interaction_gets_the_nearest_rounding_that_does_not_entangle(angles, turned):
    runs = [QuantumCircuit(1), QuantumCircuit(1)]
    runs[0].u(*angles[:3], 0)
    runs[1].u(*angles[3:], 0)
    gates = [QuantumCircuit(2), QuantumCircuit(2)]
    gates[0].cx(0, 1)
    gates[1].cx(*[(0, 1), (1, 0)][turned])
    circuit = gates[0].compose(runs[0], [0]).compose(runs[1], [1]).compose(gates[1])
    real, pairs = Transfers.of(Layered.of(circuit)), Transfers.of(Layered.of(circuit))
    pairs.offsets[1:3] = -1
    steps, chosen, *_ = kernel.twins(real, pairs, CLIFFORDS.ravel(), from_labels(["ZZ"]), 1)

    first, second = (PTM(Operator(gate)).data.real for gate in gates)
    overlaps = [
        (CLIFFORDS * PTM(Operator(run)).data.real).sum(axis=(1, 2)).round(9) for run in runs
    ]
    options = [np.argsort(-row, kind="stable")[: 1 if row.max() >= 4 else 8] for row in overlaps]

    def rank(low, high):
        whole = second @ np.kron(CLIFFORDS[high], CLIFFORDS[low]) @ first
        images = abs(whole[[1, 2, 3, 4, 8, 12]]).argmax(axis=1)
        return not (images % 4 * (images // 4)).any(), overlaps[0][low] + overlaps[1][high]

    assert rank(*chosen[steps[1:3]]) == pytest.approx(max(rank(*o) for o in product(*options)))
