import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit.circuit.random import random_circuit
from qiskit.quantum_info import Operator, Pauli, SparsePauliOp, Statevector

import quiesce as qs
from quiesce.noise.propagation import converged, ideal_blocks, pulled_back
from quiesce.terms import to_labels
from tests.propagation.kicked import SITES, WEIGHT_10, kicked_ising, lattice_ising

SEEDS = st.integers(0, 2**31)


def case(width, depth, seed):
    terms = np.random.default_rng(seed).integers(4, size=(3, width), dtype=np.uint8)
    return random_circuit(width, depth, max_operands=2, seed=seed), terms


@given(st.integers(2, 7), st.integers(1, 6), SEEDS)
def test_values_equal_those_of_a_state_vector(width, depth, seed):
    circuit, terms = case(width, depth, seed)
    values, errors = converged(ideal_blocks(circuit), terms, 1e-9, 1e10)
    expected = [Statevector(circuit).expectation_value(Pauli(p)).real for p in to_labels(terms)]
    assert values == pytest.approx(expected, abs=1e-8)
    assert errors.max() <= 1e-9


@given(st.integers(2, 4), st.integers(1, 3), SEEDS)
def test_a_term_pulled_back_is_the_conjugated_operator(width, depth, seed):
    circuit, terms = case(width, depth, seed)
    owners, strings, weights = pulled_back(ideal_blocks(circuit), terms, 10**4)
    matrix = Operator(circuit).data
    for row, label in enumerate(to_labels(terms)):
        found = SparsePauliOp(to_labels(strings[owners == row]), weights[owners == row])
        assert np.allclose(found.to_matrix(), matrix.conj().T @ Pauli(label).to_matrix() @ matrix)


def test_too_many_strings_are_refused():
    assert pulled_back(ideal_blocks(kicked_ising(4, 0.7)), SITES[62:63], 20) is None


def test_the_weight_ten_operator_of_kim_et_al():
    """Their exact value at an angle of 1 is 0.107633."""
    values, errors = converged(ideal_blocks(kicked_ising(5, 1.0)), WEIGHT_10, 1e-3, 1e10)
    assert abs(values[0] - 0.107633) <= errors[0] <= 1e-3


def test_a_lattice_under_noise_agrees_with_the_dense_engine(miami, monkeypatch):
    pub = lattice_ising(3, 3, 3), ["IIIIZIIII", "IIIXXIIII"]

    def run():
        estimator = qs.Estimator(qs.Simulator(miami, tolerance=1e-5), "none", cut=False)
        return estimator.run([pub], precision=0).result()[0]

    dense = run()
    monkeypatch.setattr(
        "quiesce.simulation.engines._choose", lambda _: qs.simulation.propagation.solve
    )
    sparse = run()
    assert (dense.metadata["engines"], sparse.metadata["engines"]) == (
        ["dense"],
        ["pauli propagation"],
    )
    assert sparse.data.evs == pytest.approx(dense.data.evs, abs=2e-5)


def test_a_simulation_that_cannot_converge_says_how_far_off_it_may_be(miami):
    """Near the true value of 0.66, a truncated run is low by about 0.15."""
    pub = kicked_ising(20, 0.6), to_labels(SITES[62:63])
    values, errors = converged(ideal_blocks(pub[0]), SITES[62:63], 1e-3, 2e8)
    assert 0.05 < abs(values[0] - 0.665) < 2 * errors[0]
    pub = lattice_ising(5, 5, 12), "I" * 12 + "Z" + "I" * 12
    simulator = qs.Simulator(miami, scale=0, max_bond=16)
    with pytest.warns(qs.QuiesceWarning, match="dropped the lightest Pauli strings"):
        result = qs.Estimator(simulator, "none").run([pub], precision=0).result()[0]
    assert result.metadata["truncation_error"] > 1e-3
