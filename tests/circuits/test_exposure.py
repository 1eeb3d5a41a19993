from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import Clifford, DensityMatrix, Operator, Pauli, Statevector, pauli_basis
from qiskit_aer.noise import depolarizing_error

from quiesce._core import pauli as kernel
from quiesce.circuits.exposure import exposures, site_rates
from quiesce.circuits.layered import Layered
from quiesce.circuits.paulis import Transfers
from quiesce.device import Device
from quiesce.errors import InputError
from quiesce.terms import from_labels

PAIR_PAULIS = np.array([pauli.to_matrix() for pauli in pauli_basis(2)])


def by_site(circuit, label):
    found = exposures(circuit, from_labels([label]))
    return dict(zip(found.sites, found.weights[0], strict=True))


def slow_exposures(circuit, term):
    """The walk, with each run of gates on a pair redone from its unitary at every gate."""
    state = [np.eye(4)[letter] for letter in term]
    runs, waiting, totals = {}, {wire: [] for wire in range(len(term))}, {}

    def cross(run, gate, wires):
        pair, start, unitary = run

        def joint():
            moved = unitary.data.conj().T @ PAIR_PAULIS @ unitary.data
            chances = (np.einsum("pij,qji->pq", PAIR_PAULIS, moved).real / 4) ** 2
            return (chances @ start).reshape(4, 4).T

        here = joint()
        spared = here[0, 0] if len(wires) == 2 else here.sum(axis=1 - pair.index(wires[0]))[0]
        totals[gate.name, wires] = totals.get((gate.name, wires), 0) + 1 - spared
        run[2] = unitary = unitary.dot(Operator(gate), [pair.index(wire) for wire in wires])
        state[pair[0]], state[pair[1]] = joint().sum(axis=1), joint().sum(axis=0)

    for item in reversed(circuit.data):
        wires = tuple(circuit.find_bit(qubit).index for qubit in item.qubits)
        if len(wires) == 1:
            waiting[wires[0]].append(item.operation)
            continue
        a, b = wires
        if a not in runs or runs[a] is not runs.get(b):
            runs[a] = runs[b] = [wires, np.kron(state[b], state[a]), Operator(np.eye(4))]
        for wire in wires:
            while waiting[wire]:
                cross(runs[a], waiting[wire].pop(0), (wire,))
        cross(runs[a], item.operation, wires)
    for wire, gates in waiting.items():
        for gate in gates:
            totals[gate.name, (wire,)] = totals.get((gate.name, (wire,)), 0) + 1 - state[wire][0]
    return totals


@st.composite
def circuits(draw):
    circuit = QuantumCircuit(4)
    for _ in range(draw(st.integers(0, 14))):
        name = draw(st.sampled_from(["sx", "rz", "ry", "cz", "cx", "ecr", "rzx"]))
        wires = draw(st.permutations(range(4)))[: 1 if name in ("sx", "rz", "ry") else 2]
        angles = [draw(st.floats(-3, 3))] if name.startswith("r") else []
        getattr(circuit, name)(*angles, *wires)
    return circuit


@given(circuits(), st.text("IXYZ", min_size=4, max_size=4))
def test_the_kernel_matches_its_twin(circuit, label):
    expected = slow_exposures(circuit, from_labels([label])[0])
    assert by_site(circuit, label) == pytest.approx(expected, abs=1e-9)


def test_a_clifford_term_decays_by_its_cone_score(torino):
    rng, device, layout = np.random.default_rng(1), Device.read(torino), [0, 1, 2, 3]
    circuit, state = QuantumCircuit(4), DensityMatrix.from_label("0000")
    for _ in range(30):
        wire = int(rng.integers(3))
        circuit.sx(int(rng.integers(4)))
        circuit.rz(np.pi / 2, int(rng.integers(4)))
        circuit.cz(wire, wire + 1)
    for item in circuit.data:
        wires = tuple(circuit.find_bit(qubit).index for qubit in item.qubits)
        strength = device.error(item.name, wires) / (1 - 0.5 ** len(wires))
        noise = depolarizing_error(strength, len(wires)).to_quantumchannel()
        state = state.evolve(item.operation, list(wires)).evolve(noise, list(wires))
    term = Pauli("IIZI").evolve(Clifford(circuit), frame="s")
    scores = exposures(circuit, from_labels([term.to_label().lstrip("-")])).scores(layout, device)
    assert Statevector(circuit).expectation_value(term) == pytest.approx(1)
    assert scores[0, 0] > 0.05
    assert state.expectation_value(term) == pytest.approx(np.exp(-scores[0, 0]))


@pytest.mark.parametrize(("angle", "spread"), [(0.2, np.sin(0.2) ** 2), (Parameter("t"), 0.5)])
def test_a_rotation_spelt_with_two_cx_spreads_like_the_rotation(angle, spread):
    circuit = QuantumCircuit(2)
    circuit.x(1)
    circuit.cx(0, 1)
    circuit.rz(angle, 1)
    circuit.cx(0, 1)
    found = by_site(circuit, "IX")
    assert found["x", (1,)] == pytest.approx(spread)
    assert found["cx", (0, 1)] == pytest.approx(2)


def test_a_deep_circuit_keeps_its_probabilities():
    circuit = QuantumCircuit(3)
    for _ in range(400):
        circuit.ry(0.7, range(3))
        circuit.cz([0, 1], [1, 2])
    found = exposures(circuit, from_labels(["IIZ"]))
    assert (found.weights <= found.counts + 1e-9).all()
    assert (found.weights > 0.7 * found.counts).all()


def test_a_reset_ends_the_cone_and_feed_forward_extends_it():
    circuit = QuantumCircuit(2, 1)
    circuit.sx([0, 1])
    circuit.measure(0, 0)
    circuit.reset(1)
    circuit.barrier()
    assert by_site(circuit, "ZI") == {("sx", (0,)): 0, ("sx", (1,)): 0}
    with circuit.if_test((0, 1)):
        circuit.x(1)
    expected = {("sx", (0,)): 1, ("sx", (1,)): 0, ("measure", (0,)): 1, ("x", (1,)): 1}
    assert by_site(circuit, "ZI") == expected


def test_a_loop_counts_every_turn():
    circuit = QuantumCircuit(1)
    with circuit.for_loop(range(3)):
        circuit.x(0)
    assert by_site(circuit, "Z") == {("x", (0,)): 3}


def test_turning_a_one_way_gate_costs_its_extra_gates(sherbrooke):
    device = Device.read(sherbrooke)
    edge = device.gates["ecr"].qubits[0]
    native, turned = site_rates([("ecr", (0, 1))], [edge, edge[::-1]], device)[:, 0]
    assert native == pytest.approx(-np.log(1 - device.error("ecr", tuple(edge)) * 4 / 3))
    assert native < turned < 2 * native


def test_wide_gates_and_bad_rows_are_refused():
    circuit = QuantumCircuit(3)
    circuit.ccx(0, 1, 2)
    with pytest.raises(InputError, match="Translate"):
        by_site(circuit, "ZZZ")
    circuit = QuantumCircuit(2)
    circuit.cz(0, 1)
    good, coherent = Transfers.of(Layered.of(circuit)), np.ones(1, dtype=bool)
    short = replace(good, entries=good.entries[:16])
    for transfers, site, label in ((good, 7, "ZZ"), (short, 0, "ZZ"), (good, 0, "Z")):
        with pytest.raises(ValueError, match=r"gate's|wires"):
            kernel.exposures(
                transfers, coherent, np.array([site]), np.ones((1, 4)), from_labels([label]), 1
            )
