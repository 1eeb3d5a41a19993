"""Commuting groups, their circuits, and terms that several bases share."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.quantum_info import (
    Clifford,
    Pauli,
    PauliList,
    SparsePauliOp,
    Statevector,
    random_clifford,
)

import quiesce as qs
from quiesce._core.execution import group_commuting, group_qubit_wise
from quiesce.circuits.diagonal import diagonalising_circuits
from quiesce.planning import sharing
from quiesce.planning.sharing import ProductState, Sharing
from quiesce.terms import from_labels, to_labels
from tests.chemistry.hydrogen import ENERGY, near_hartree_fock
from tests.devices import Misreading, line
from tests.warned import BIAS, HELD_BACK, NO_DECAY, tolerates

SEEDS = st.integers(0, 2**31)


@given(st.sampled_from([1, 3, 6, 70]), st.booleans(), SEEDS)
def test_groups_are_those_of_first_fit(width, qubit_wise, seed):
    rng = np.random.default_rng(seed)
    terms = (rng.integers(4, size=(30, width)) * (rng.random((30, width)) < 4 / width)).astype("u1")
    paulis, groups, expected = PauliList(to_labels(terms)), [], []

    def fits(a, b):
        if qubit_wise:
            return ((terms[a] == terms[b]) | (terms[a] * terms[b] == 0)).all()
        return paulis[a].commutes(paulis[b])

    for row in range(len(terms)):
        found = next((k for k, g in enumerate(groups) if all(fits(row, m) for m in g)), len(groups))
        groups += [[] for _ in range(found == len(groups))]
        groups[found].append(row)
        expected.append(found)
    assert (group_qubit_wise if qubit_wise else group_commuting)(terms).tolist() == expected


def commuting(width, seed):
    rng = np.random.default_rng(seed)
    diagonal = PauliList(
        to_labels(3 * rng.integers(2, size=(rng.integers(1, 9), width), dtype="u1"))
    )
    return from_labels(
        label.lstrip("-") for label in diagonal.evolve(random_clifford(width, seed)).to_labels()
    )


@given(st.integers(2, 7), SEEDS)
def test_a_group_commutes_qubit_by_qubit_after_its_gates(width, seed):
    terms, rng = commuting(width, seed), np.random.default_rng(seed)
    tree = np.array([(rng.integers(wire), wire) for wire in range(1, width)])
    circuit = diagonalising_circuits([terms], width, tree)[0].circuit
    after = PauliList(to_labels(terms)).evolve(Clifford(circuit), frame="s")
    assert len(after.group_qubit_wise_commuting()) == 1
    used = {
        tuple(sorted(circuit.find_bit(q).index for q in i.qubits))
        for i in circuit.data
        if i.name == "cx"
    }
    assert used <= set(map(tuple, tree.tolist()))


def test_wires_that_no_coupler_joins_get_no_gate():
    assert diagonalising_circuits([from_labels(["XX", "ZZ"])], 2, np.empty((0, 2), int)) == [None]


@given(st.integers(1, 4), SEEDS)
def test_the_covariance_is_that_of_the_product_state(width, seed):
    circuit, terms = QuantumCircuit(width), commuting(width, seed)
    for wire, angles in enumerate(np.random.default_rng(seed).normal(size=(width, 3))):
        circuit.u(*angles, wire)
    state, paulis = Statevector(circuit), PauliList(to_labels(terms))
    bloch = np.real(
        [[state.expectation_value(Pauli(p), [w]) for p in "IXYZ"] for w in range(width)]
    )
    found = ProductState(bloch, np.ones(width)).covariance(terms)
    for a, b in combinations(range(len(terms)), 2):
        both = state.expectation_value(SparsePauliOp(paulis[a].dot(paulis[b])))
        apart = state.expectation_value(paulis[a]) * state.expectation_value(paulis[b])
        assert found[a, b] == pytest.approx((both - apart).real, abs=1e-12)


def estimates(grouping, repeats=150, **options):
    estimator = qs.Estimator(
        qs.Simulator(line(6), seed=0), "none", shots=20_000, grouping=grouping, **options
    )
    results = estimator.run([(near_hartree_fock(), ENERGY)] * repeats).result()
    return np.array([(r.data.evs, r.data.stds) for r in results]).T


@pytest.mark.parametrize("grouping", ["qubit-wise", "commuting"])
def test_the_estimate_is_unbiased_and_its_error_bar_is_right(grouping):
    values, stds = estimates(grouping, readout=False)
    ideal = Statevector(near_hartree_fock()).expectation_value(ENERGY).real
    assert abs(values.mean() - ideal) < 3.5 * values.std() / np.sqrt(len(values))
    assert values.std() == pytest.approx(np.sqrt(np.mean(stds**2)), rel=0.2)


def test_shots_go_further_than_with_sorted_insertion_and_exact_variances():
    state, ranked = Statevector(near_hartree_fock()), ENERGY[np.argsort(-abs(ENERGY.coeffs))]
    labels = group_qubit_wise(from_labels(ranked.paulis.to_labels()))
    parts = [ranked[labels == label] for label in set(labels)]
    spreads = [
        (state.expectation_value(p @ p) - state.expectation_value(p) ** 2).real ** 0.5
        for p in parts
    ]
    errors = {name: estimates(name, 4)[1].mean() for name in ("qubit-wise", "commuting")}
    assert errors["commuting"] < errors["qubit-wise"] < sum(spreads) / np.sqrt(20_000)


@pytest.mark.parametrize("method", ["none", "zne"])
@tolerates(BIAS, NO_DECAY, HELD_BACK)
def test_commuting_groups_run_on_a_sampler_with_readout_errors(method, tmp_path):
    circuit, bell = (
        QuantumCircuit(3),
        SparsePauliOp(["IXX", "IYY", "IZZ", "ZXX"], [1, 0.5, -2, 0.3]),
    )
    circuit.ry(0.8, range(3))
    circuit.cz([0, 1], [1, 2])
    circuit.rx(0.4, range(3))
    options = {
        "sampler": Misreading([0.02, 0.1]),
        "grouping": "commuting",
        "decoupling": False,
        "shots": 60_000,
    }
    result = (
        qs.Estimator(line(3, error=lambda e: 0.01), method, seed=0, **options)
        .run([(circuit, bell)])
        .result()[0]
    )
    assert (
        abs(result.data.evs - Statevector(circuit).expectation_value(bell).real)
        < 4 * result.data.stds
    )
    assert len(result.variants[0].bitstrings()) == 1
    result.save(tmp_path / "run")
    assert qs.load(tmp_path / "run").data.evs == result.data.evs


@pytest.mark.parametrize(("error", "adds_gates"), [(1e-5, True), (0.1, False)])
def test_auto_adds_gates_only_where_they_are_quiet(error, adds_gates):
    device = qs.Simulator(line(6, error=lambda edge: error))
    gates = [
        qs.Estimator(device, "none", shots=10**5, grouping=g)
        .plan([(near_hartree_fock(), ENERGY)])[0]
        .two_qubit_gates[1]
        for g in ("auto", "qubit-wise")
    ]
    assert (gates[0] > gates[1]) == adds_gates


def test_a_basis_whose_own_terms_weigh_nothing_has_a_finite_forecast():
    members, weights = [np.array([0]), np.array([1, 0])], [np.ones(1) / 2, np.array([1, 0.5])]
    sharing = Sharing(members, [1, 1], weights, np.array([0.3, 0.2]), np.zeros(2))
    assert sharing.known(np.array([0.5, 0.0]))[0].tolist() == [0.6, 1.0]


def test_shared_weights_add_up_to_one_and_give_the_least_variance():
    rng, count = np.random.default_rng(0), 40
    coefficients = rng.normal(size=count) * 10.0 ** rng.uniform(-4, 0, count)
    members = [rng.permutation(count)[:15] for _ in range(8)] + [np.arange(count)]
    roots = [rng.normal(size=(len(each), 3)) for each in members]
    covariances = [root @ root.T for root in roots]
    shots = rng.uniform(0.5, 2, len(members))
    weights = sharing._least_variance(members, covariances, coefficients)(shots)
    assert np.bincount(np.concatenate(members), np.concatenate(weights)) == pytest.approx(1)
    variance, information = 0.0, np.zeros((count, count))
    for each, own, covariance, n in zip(members, weights, covariances, shots, strict=True):
        ridged = covariance + sharing._RIDGE * np.eye(len(each))
        variance += (coefficients[each] * own) @ ridged @ (coefficients[each] * own) / n
        information[np.ix_(each, each)] += n * np.linalg.inv(ridged)
    least = coefficients @ np.linalg.solve(information, coefficients)
    assert variance == pytest.approx(least, rel=1e-3)
