"""Questions about a circuit's shape, and the shortcuts that translation takes with them."""

from math import pi

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.quantum_info import Operator

import quiesce as qs
from quiesce.circuits.layered import numbered
from quiesce.circuits.structure import active_qubits, repeats_pair, restrict
from quiesce.device import Device
from quiesce.planning.translation import route


@given(st.lists(st.integers(0, 5)))
def test_keys_are_numbered_in_order_of_appearance(keys):
    distinct = list(dict.fromkeys(keys))
    numbers, firsts = numbered(keys)
    assert numbers.tolist() == [distinct.index(key) for key in keys]
    assert firsts.tolist() == [keys.index(key) for key in distinct]


@given(st.lists(st.lists(st.integers(0, 3), min_size=2, max_size=2, unique=True)))
def test_repeated_pairs(pairs):
    expected = [
        [set(other) for other in pairs[:place] if set(other) & set(pair)][-1:] == [set(pair)]
        for place, pair in enumerate(pairs)
    ]
    assert repeats_pair(np.array(pairs, dtype=int).reshape(-1, 2)).tolist() == expected


def test_restricting_to_every_qubit_keeps_the_phase_and_leaves_the_source_unbound():
    circuit = QuantumCircuit(2, global_phase=0.3)
    circuit.rzz(Parameter("θ"), 1, 0)
    narrow = restrict(circuit, active_qubits(circuit))
    narrow.assign_parameters([0.7], inplace=True)
    assert Operator(narrow) == Operator(circuit.assign_parameters([0.7]))


@pytest.mark.parametrize(
    ("hamiltonian", "step"),
    [
        pytest.param(qs.models.ising(8), 0.1, id="nothing to save"),
        pytest.param(qs.models.ising(8), pi / 4, id="Clifford interactions"),
        pytest.param(qs.models.heisenberg(8), 0.1, id="rotations that merge"),
    ],
)
def test_a_large_circuit_gets_as_few_gates_as_resynthesis_gives(fez, hamiltonian, step):
    circuit = qs.trotter(hamiltonian, 150 * step, 150)
    best = transpile(circuit, basis_gates=["cz", "rz", "sx", "x"], optimization_level=2)
    assert route(circuit, Device.read(fez)).circuit.count_ops()["cz"] == best.count_ops()["cz"]
