"""Every row of a template must act as the circuit does, and the rows together as a twirl."""

from collections import Counter
from math import pi

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import PTM, Operator, Pauli, Statevector, SuperOp

from quiesce.circuits.dressing import with_twirl_pulses
from quiesce.circuits.legality import fits_target
from quiesce.device import Device
from tests.devices import GATES, line
from tests.execution.sent import Sent

BASES = [
    ("rz", "sx", "x", "cz"),
    ("rz", "sx", "x", "cx"),
    ("rz", "sx", "x", "ecr"),
    ("rz", "sx", "x", "rx", "rzz", "cz"),
    ("rz", "rx", "ry", "cx"),
    ("u", "cx"),
    ("rz", "rx", "ry", "rxx"),
    ("r", "rxx"),
    ("rz", "sx", "h", "iswap", "cz"),
]


@st.composite
def circuits(draw):
    gates = draw(st.sampled_from(BASES))
    circuit, symbol = QuantumCircuit(3), Parameter("a")
    for name in draw(st.lists(st.sampled_from([*gates, "barrier"]), max_size=14)):
        if name == "barrier":
            circuit.barrier()
            continue
        first = draw(st.integers(0, 3 - GATES[name].num_qubits))
        qubits = draw(st.permutations(range(first, first + GATES[name].num_qubits)))
        angle = st.floats(-7, 7) | st.sampled_from([0.0, 2 * symbol + 0.1, -9 * symbol, -symbol])
        circuit.append(GATES[name].base_class(*(draw(angle) for _ in GATES[name].params)), qubits)
    return circuit, Device.read(line(3, gates))


@given(
    circuits(),
    st.lists(st.integers(0, 3), min_size=3, max_size=3).filter(any),
    st.booleans(),
    st.booleans(),
)
def test_every_row_measures_what_the_circuit_would(case, basis, twirling, flip):
    circuit, device = case
    template = Sent(circuit, device, basis, twirling=twirling, flip=flip)
    assert fits_target(template.circuit, device)
    state = Statevector(circuit.assign_parameters({"a": 0.3}, strict=False))
    wires = np.flatnonzero(basis)
    for row, flips in zip(*template.rows(4, {"a": 0.3}), strict=True):
        for chosen in [slice(None), *(slice(k, k + 1) for k in range(len(wires)))]:
            qubits = wires[chosen].tolist()
            pauli = Pauli("".join("IXYZ"[basis[q]] for q in reversed(qubits)))
            seen = Statevector(row).expectation_value(Pauli("Z" * len(qubits)), qubits)
            sign = (-1) ** flips[chosen].sum()
            assert sign * seen == pytest.approx(state.expectation_value(pauli, qubits), abs=1e-9)


@pytest.mark.parametrize("name", ["cz", "cx", "ecr", "iswap", "rzz", "rxx"])
def test_the_frames_at_successive_gates_are_uniform_and_independent(name):
    circuit = QuantumCircuit(2)
    gate = GATES[name].base_class(*[0.3] * len(GATES[name].params))
    circuit.append(gate, [0, 1])
    circuit.append(gate, [0, 1])
    device = Device.read(line(2, ("rz", "sx", "x", name)))
    template = Sent(circuit, device, [3, 3])
    paulis = np.array([Pauli(a + b).to_matrix() for a in "IXYZ" for b in "IXYZ"])
    frames = []
    for row in template.rows(600)[0]:
        actual, ideal, found = Operator(np.eye(4)), Operator(np.eye(4)), []
        for item in row.data:
            if item.name == name:
                frame = actual.data @ ideal.data.conj().T
                overlaps = np.abs(np.einsum("pij,ji->p", paulis, frame)) / 4
                assert overlaps.max() == pytest.approx(1)
                found.append(overlaps.argmax())
                ideal = ideal.compose(gate)
            actual = actual.compose(item.operation, [row.find_bit(q).index for q in item.qubits])
        frames.append(tuple(found))
    kinds = 8 if name in ("rzz", "rxx") else 16
    for counts in (Counter(f[0] for f in frames), Counter(f[1] for f in frames)):
        assert len(counts) == kinds
        assert min(counts.values()) > 0.5 * 600 / kinds
    assert len(set(frames)) > 0.8 * kinds**2


@pytest.mark.parametrize(("name", "axis"), [("cz", "ZZ"), ("cx", "XZ"), ("ecr", "XZ")])
def test_a_coherent_over_rotation_becomes_plain_decay(name, axis):
    excess, repeats = 0.15, 8
    error = Operator(
        np.cos(excess / 2) * np.eye(4) - 1j * np.sin(excess / 2) * Pauli(axis).to_matrix()
    )
    circuit = QuantumCircuit(2)
    for _ in range(repeats):
        circuit.append(GATES[name], [0, 1])
    device = Device.read(line(2, ("rz", "sx", "x", name)))

    def error_channel(twirling, count):
        template = Sent(circuit, device, [3, 3], twirling=twirling)
        total = 0
        for row in template.rows(count)[0]:
            noisy = row.copy_empty_like()
            for item in row.data:
                noisy.append(item)
                if item.name == name:
                    noisy.unitary(error, [0, 1])
            # The frame that is left at the end is a Z, which the measurement does not see.
            total += SuperOp(Operator(noisy).compose(Operator(row).adjoint())).data / count
        return PTM(SuperOp(total)).data.real

    twirled = error_channel(True, 300)
    assert np.abs(twirled - np.diag(np.diag(twirled))).max() < 0.08
    assert np.diag(twirled).min() == pytest.approx(np.cos(excess) ** repeats, abs=0.02)
    if name != "ecr":  # ecr echoes this error away by itself
        assert np.diag(error_channel(False, 1)).min() == pytest.approx(np.cos(repeats * excess))


def test_twirling_adds_no_pulse_where_a_qubit_has_an_sx():
    circuit = QuantumCircuit(2)
    for _ in range(3):
        circuit.sx([0, 1])
        circuit.rz(pi / 3, 0)
        circuit.cz(0, 1)
    circuit.sx([0, 1])
    assert Sent(circuit, Device.read(line(2)), [3, 3]).circuit.count_ops()["sx"] == 8


def test_readout_flips_come_in_opposite_pairs_and_follow_the_seed():
    template = Sent(QuantumCircuit(5), Device.read(line(5)), [3] * 5, twirling=False, flip=True)
    flips = template.rows(200, seed=7)[1]
    assert (flips[::2] != flips[1::2]).all()
    assert len(np.unique(flips, axis=0)) == 32
    assert (flips == template.rows(200, seed=7)[1]).all()
    assert (flips != template.rows(200, seed=8)[1]).any()


@given(circuits())
def test_a_plan_counts_the_pulses_that_are_sent(case):
    circuit, device = case
    padded = with_twirl_pulses(circuit, device)
    values = dict.fromkeys(circuit.parameters, 0.3)
    assert Operator(padded.circuit.assign_parameters(values)).equiv(
        circuit.assign_parameters(values)
    )
    if "sx" in device.gates:
        sent = [Sent(c, device, [0, 0, 0]).circuit.count_ops() for c in (circuit, padded)]
        for name in ("sx", "x", "rx"):
            assert sent[0].get(name) == sent[1].get(name) == padded.circuit.count_ops().get(name)
