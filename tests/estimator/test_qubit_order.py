"""A result shows qubits and terms in the order of the user's circuit, whatever ran."""

from itertools import combinations

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import Pauli, SparsePauliOp, Statevector

import quiesce as qs
from tests.devices import line
from tests.warned import BIAS, GUESS_FALLBACK, NO_DECAY, ROUTING, UNBALANCED, tolerates

pytestmark = tolerates(BIAS, GUESS_FALLBACK, NO_DECAY, ROUTING, UNBALANCED, "fell back", "twin")
CLEAN, NOISY = line(8), line(8, error=lambda edge: 1e-4 * (1 + edge))


def routed(qubits, width, flipped):
    """A basis state, after gates that a line cannot run as they are."""
    circuit = QuantumCircuit(width)
    circuit.x(flipped)
    for a, b in combinations(qubits, 2):
        circuit.rzz(0.3, a, b)
    return circuit


def run(circuit, observable, method="none", target=CLEAN, **options):
    options = {"shots": 2000, "cut": False, "seed": 0, **options}
    return (
        qs.Estimator(qs.Simulator(target), method, **options)
        .run([(circuit, observable)])
        .result()[0]
    )


def commonest(variant):
    counts = {label: bits.get_counts() for label, bits in variant.bitstrings().items()}
    return {label: max(own, key=own.get) for label, own in counts.items()}


@pytest.mark.parametrize("cut", [False, True])
def test_bits_follow_the_qubits_through_routing_and_a_file(cut, tmp_path):
    result = run(routed(range(6), 6, [0, 1]), "ZZZZZZ", cut=cut)
    result.save(tmp_path / "run")
    for own in result, qs.load(tmp_path / "run"):
        assert commonest(own.variants[0]) == {"ZZZZZZ": "000011"}


def test_idle_qubits_keep_their_letters_and_layouts_follow_the_qubits():
    result = run(routed([0, 2, 3, 5, 6], 7, [2, 6]), ["ZIZIIII", "IIIIZII", "IZIIIIZ"])
    (variant,) = result.variants
    assert dict(zip(variant.terms, variant.means, strict=True)) == pytest.approx(
        {"ZIIIIII": -1, "IIIIZII": -1, "IZIIIIZ": 1}
    )
    assert commonest(variant) == {"ZZIIZIZ": "1010"}
    state = Statevector(variant.circuit)
    ones = [
        qubit for qubit, place in variant.qubits.items() if state.probabilities([place])[1] > 0.5
    ]
    assert ones == [2, 6]
    assert (
        list(variant.layout[:5]) == result.metadata["layouts"][0][:5] == [*variant.qubits.values()]
    )


def test_tables_name_an_observable_on_idle_qubits_as_it_was_written(tmp_path):
    observables = ["IZI", "IXZ", "ZZI", {"III": 2, "ZZZ": -0.5}, "ZIZ"]
    run(routed([0, 2], 3, [2]), observables).save(tmp_path / "run")
    table = qs.load(tmp_path / "run").to_dataframe()
    assert list(table["observable"]) == ["Z1", "Z0 X1", "Z1 Z2", "2 − 0.5 Z0 Z1 Z2", "Z0 Z2"]
    assert list(table["evs"]) == pytest.approx([1, 0, -1, 2.5, -1])


def test_a_transpiled_circuit_is_shown_on_the_devices_qubits():
    placed = transpile(routed(range(3), 3, [0]), target=CLEAN, initial_layout=[5, 3, 4])
    observables = [SparsePauliOp(label).apply_layout(placed.layout) for label in ("IIZ", "ZZI")]
    (variant,) = run(placed, observables).variants
    assert variant.terms == [each.paulis[0].to_label() for each in observables]
    assert all(qubit == place for qubit, place in variant.qubits.items())


@pytest.mark.parametrize(
    "method", ["zne", "vns", "guess", "pec", "cdr", qs.FoldingFree(score="qic"), "balanced"]
)
def test_every_method_labels_its_terms_as_the_user_does(method):
    labels = ["IIIIZ", "IZIII", "ZIIZI"]
    circuit = routed([0, 1, 3, 4], 5, [0, 4])
    result = run(circuit, labels, method, NOISY, shots=40_000)
    assert {len(label) for variant in result.variants for label in variant.terms} == {5}
    own = [v for v in result.variants if v.terms == labels and v.shots > 100]
    assert commonest(own[0])["ZZIZZ"][-4:] == "1001"


def test_parts_are_shown_on_the_users_qubits():
    circuit, pairs = QuantumCircuit(6), [(5, 0), (3, 1), (4, 2), (0, 3), (1, 4), (2, 5), (0, 1)]
    for step, (a, b) in enumerate(pairs):
        circuit.ry(0.2 + 0.3 * step, a)
        circuit.rxx(0.5, a, b)
    labels = ["I" * (5 - k) + "Z" + "I" * k for k in range(6)]
    for variant in run(circuit, labels, cut=True, shots=10**6).variants:
        state = Statevector(variant.circuit)
        for label, mean in zip(variant.terms, variant.means, strict=True):
            qubits = [k for k in range(6) if label[5 - k] != "I"]
            term = Pauli(label.replace("I", ""))
            exact = state.expectation_value(term, [variant.qubits[k] for k in qubits])
            assert mean == pytest.approx(exact.real, abs=0.02)


def test_commuting_groups_name_the_users_qubits():
    circuit = QuantumCircuit(7)
    circuit.compose(routed(range(4), 4, [0]), [2, 3, 5, 6], inplace=True)
    circuit.ry(np.pi / 2 + 1e-3, 6)
    observable = SparsePauliOp(["IIIXXII", "IIIYYII", "IIIZZII", "ZIIIIII"])
    result = run(circuit, observable, "zne", NOISY, grouping="commuting", shots=20_000)
    assert {len(label) for variant in result.variants for label in variant.terms} == {7}
    named = {name for part in result.metadata["fit"]["parts"] for name in part["shared_terms"]}
    assert "Z6" in named
    assert named <= {"X2 X3", "Y2 Y3", "Z2 Z3", "Z6"}
