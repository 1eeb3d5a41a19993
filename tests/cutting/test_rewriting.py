"""Cutting, packing, synthesis and absorption keep every value."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Clifford, Operator, Pauli, Statevector
from qiskit.transpiler import CouplingMap

import quiesce as qs
from quiesce.circuits.commutation import Elementary
from quiesce.circuits.synthesis import costs, resynthesised
from quiesce.device import Device
from quiesce.planning.detours import with_detours
from quiesce.reduction import cones
from quiesce.terms import to_labels
from tests.devices import line
from tests.propagation.kicked import SITES, kicked_ising, lattice_ising

SEEDS = st.integers(0, 2**31)
FIXED = ["h", "s", "sx", "x", "cx", "cz", "swap", "ecr", "t"]
TURNING = ["rx", "ry", "rz", "rzz", "rzz", "rxx", "ryy", "rzx"]


def mixed(width, size, seed):
    """A circuit with Clifford, other and unbound angles, and values for the last."""
    rng, circuit, symbols = (
        np.random.default_rng(seed),
        QuantumCircuit(width),
        ParameterVector("a", 3),
    )
    for name in rng.choice(FIXED + TURNING, size):
        two = name in ("cx", "cz", "swap", "ecr") or len(name) == 3
        angles = [
            np.pi / 2,
            -np.pi / 2,
            np.pi,
            rng.normal(),
            symbols[0],
            -symbols[1],
            2 * symbols[2],
        ]
        angle = [angles[rng.integers(len(angles))]] * (name in TURNING)
        getattr(circuit, name)(*angle, *rng.permutation(width)[: 1 + two].tolist())
    return circuit, dict(zip(symbols, rng.normal(size=3), strict=True))


def bound(layered, values):
    return layered.circuit.assign_parameters(values, strict=False)


def values_of(layered, values, terms):
    state = Statevector(bound(layered, values))
    return np.array([state.expectation_value(Pauli(label)).real for label in to_labels(terms)])


def sparse_terms(width, seed):
    rng = np.random.default_rng(seed)
    terms = (rng.integers(4, size=(3, width)) * (rng.random((3, width)) < 0.3)).astype(np.uint8)
    terms[terms.max(axis=1) == 0, 0] = 3
    return terms


@given(st.integers(2, 6), st.integers(1, 30), SEEDS)
def test_a_cut_circuit_gives_the_same_values(width, size, seed):
    (circuit, values), terms = mixed(width, size, seed), sparse_terms(width, seed)
    whole = Elementary.of(circuit)
    expected = values_of(whole.layered, values, terms)
    assert values_of(whole.cut(terms).layered, values, terms) == pytest.approx(expected)


@given(st.integers(2, 5), st.integers(1, 30), SEEDS)
def test_packing_and_synthesis_keep_the_unitary(width, size, seed):
    circuit, values = mixed(width, size, seed)
    whole = Elementary.of(circuit)
    rewritten = resynthesised(whole.packed())
    assert Operator(bound(rewritten, values)).equiv(Operator(bound(whole.layered, values)))
    assert costs(rewritten).sum() <= costs(whole.layered).sum()


@given(st.integers(2, 5), st.integers(4, 30), SEEDS, st.sampled_from([None, 1e12]))
def test_absorbed_gates_live_on_in_the_terms(width, size, seed, shots):
    (circuit, values), terms = mixed(width, size, seed), sparse_terms(width, seed)
    whole, device = Elementary.of(circuit), Device.read(line(5, error=lambda edge: 0.05))
    piece = cones.absorbed(cones.LightCone.of(whole, terms), np.ones(3), device, shots)
    found = piece.reading @ values_of(piece.circuit.layered, values, piece.terms)
    assert found == pytest.approx(values_of(whole.layered, values, terms), abs=1e-9)


def hopping():
    """Five small steps make an iSWAP, which moves the excitation."""
    circuit = QuantumCircuit(2)
    circuit.x(0)
    for _ in range(5):
        circuit.rxx(np.pi / 10, 0, 1)
        circuit.ryy(np.pi / 10, 0, 1)
    return circuit


def controlled_flip():
    circuit = QuantumCircuit(2)
    circuit.h(0)
    circuit.crx(np.pi / 2, 0, 1)
    circuit.crx(np.pi / 2, 0, 1)
    return circuit


@pytest.mark.parametrize(
    ("circuit", "label", "value"), [(hopping(), "IZ", 1), (controlled_flip(), "IX", 0)]
)
def test_gates_that_are_clifford_only_together_stay_in_the_light_cone(circuit, label, value):
    estimator = qs.Estimator(qs.Simulator(line(2), scale=0), "none")
    result = estimator.run([(circuit, label)], precision=0).result()[0]
    assert result.data.evs == pytest.approx(value, abs=1e-9)


@pytest.mark.parametrize("steps", [2, 3, 5, 7])
@pytest.mark.parametrize("name", ["rxx", "ryy", "rzz", "rzx", "crx", "cry", "crz", "cp"])
def test_a_block_is_cut_just_where_it_commutes_with_the_term(name, steps):
    terms = np.array([(a, b) for a in range(4) for b in range(4)][1:], dtype=np.uint8)
    paulis = [Pauli(label).to_matrix() for label in to_labels(terms)]
    for quarters in (1, 2, 3):
        circuit = QuantumCircuit(2)
        for _ in range(steps):
            getattr(circuit, name)(quarters * np.pi / 2 / steps, 0, 1)
        matrix = Operator(circuit).data
        changes = [not np.allclose(matrix @ pauli, pauli @ matrix) for pauli in paulis]
        assert Elementary.of(circuit).cones(terms).any(axis=1).tolist() == changes


def test_commutation_gives_the_light_cone_that_kim_et_al_report():
    """One site after five steps sees 31 qubits, since the last layer commutes with it."""
    cut = Elementary.of(kicked_ising(5, 0.8)).cut(SITES[62:63]).layered
    assert len(np.unique(cut.rows["a"][cut.acts])) <= 31
    assert cut.pairs.sum() == 39


def test_a_lattice_takes_four_layers_a_step():
    assert Elementary.of(lattice_ising(5, 5, 3)).packed().layered.layers[1] == 12


def test_a_barrier_keeps_gates_in_their_order():
    circuit = QuantumCircuit(4)
    for first in range(3):
        circuit.rzz(0.3, first, first + 1)
        circuit.barrier()
    assert Elementary.of(circuit).packed().layered.layers[1] == 3


def test_a_qubit_goes_round_a_dead_coupler_and_back():

    backend = GenericBackendV2(6, coupling_map=CouplingMap.from_grid(2, 3), seed=0)
    device = Device.read(backend).with_rates({("cx", (0, 1)): 1.0, ("cx", (1, 0)): 1.0})
    circuit = QuantumCircuit(6)
    for a, b in sorted({tuple(sorted(edge)) for edge in backend.coupling_map}):
        circuit.rz(0.3 * a + b, a)
        circuit.sx(a)
        circuit.cx(a, b)
    routed, layout = with_detours(Elementary.of(circuit).layered, device)
    assert Operator(routed).equiv(Operator(QuantumCircuit(6).compose(circuit, layout)))
    assert routed.count_ops()["cx"] == 7 + 2 * 2 * 3
    assert all({routed.find_bit(q).index for q in item.qubits} != {0, 1} for item in routed.data)


@pytest.mark.parametrize("seed", range(6))
def test_a_detour_on_a_device_wider_than_the_circuit(seed):
    """The device's qubit numbers pass the circuit's width, and must still be told apart."""
    backend = GenericBackendV2(14, coupling_map=CouplingMap.from_grid(2, 7), seed=seed)
    rungs = [(q, q + 7) for q in range(7) if q % 3]
    dead = {("cx", way): 1.0 for rung in rungs for way in (rung, rung[::-1])}
    circuit = QuantumCircuit(6)
    for a, b in sorted({tuple(sorted(edge)) for edge in CouplingMap.from_grid(2, 3)}):
        circuit.sx(a)
        circuit.cx(a, b)
    device = Device.read(backend).with_rates(dead)
    routed, layout = with_detours(Elementary.of(circuit).layered, device)
    assert routed.count_ops()["cx"] > 7
    assert Clifford(routed) == Clifford(QuantumCircuit(14).compose(circuit, layout))
