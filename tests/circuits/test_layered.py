import pickle
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Gate, Parameter
from qiskit.circuit.classical import expr
from qiskit.circuit.library import GlobalPhaseGate, RZGate, UnitaryGate
from qiskit.circuit.random import random_circuit
from qiskit.transpiler import PassManager
from qiskit.transpiler.passes import ALAPScheduleAnalysis, ASAPScheduleAnalysis

import quiesce
from quiesce.circuits import layered as module
from quiesce.circuits.digest import digest_of_rows
from quiesce.circuits.layered import Kind, Layered
from quiesce.circuits.schedule import durations, schedule
from quiesce.circuits.structure import active_qubits, restricted, tally
from quiesce.device import Device


def everything():
    theta = Parameter("theta")
    circuit = QuantumCircuit(4, 2, global_phase=0.3)
    flag = circuit.add_var("flag", False)
    circuit.rz(2 * theta, 0)
    circuit.u(theta, 0.1, 0.2, 1)
    circuit.append(RZGate(0.4, label="mine"), [2])
    circuit.append(Gate("x", 1, []), [3])
    circuit.append(UnitaryGate(np.eye(4)[[1, 0, 2, 3]]), [3, 1])
    circuit.append(GlobalPhaseGate(0.2))
    circuit.ccx(2, 0, 1)
    circuit.barrier(0, 2, label="here")
    circuit.delay(4, 0, unit="us")
    circuit.delay(4, 0)
    circuit.measure([0, 1], [1, 0])
    circuit.store(flag, expr.lift(circuit.clbits[0]))
    with circuit.if_test((circuit.clbits[1], 1)) as otherwise:
        circuit.rzz(theta, 3, 1)
        with circuit.while_loop(flag):
            circuit.reset(1)
            circuit.break_loop()
    with otherwise:
        circuit.sx(2)
    with circuit.switch(circuit.cregs[0]) as case:
        with case(0):
            pass
        with case(1, 2):
            circuit.x(0)
    return circuit


@pytest.mark.parametrize("private", [True, False])
@pytest.mark.parametrize("chunk", [3, 1000])
@pytest.mark.parametrize(
    "circuit", [everything(), QuantumCircuit(2), random_circuit(5, 12, measure=True, seed=1)]
)
def test_a_circuit_comes_back_as_it_was_read(monkeypatch, circuit, private, chunk):
    monkeypatch.setattr(module, "_PRIVATE", private)
    monkeypatch.setattr(module, "_CHUNK", chunk)
    again = pickle.loads(pickle.dumps(Layered.of(circuit))).circuit
    assert again == circuit
    assert [(i.name, i.label) for i in again.data] == [(i.name, i.label) for i in circuit.data]


def test_a_gate_is_not_known_by_its_name_alone():
    layered = Layered.of(everything())
    numbers, operations = layered.operations()
    (own,) = np.flatnonzero(layered.rows["name"] == Kind.X)[:1]
    assert layered.rows["kind"][own] == Kind.GATE
    assert type(operations[numbers[own]]) is Gate


@given(st.lists(st.permutations(range(5)), max_size=20), st.integers(0, 20))
def test_layers_are_as_late_as_can_be_and_keep_their_shape_when_one_is_repeated(orders, chosen):
    def layers_of(pairs):
        circuit = QuantumCircuit(5)
        for pair in pairs:
            circuit.cz(*pair)
        layers, count = Layered.of(circuit).layers
        assert count == circuit.depth()
        return layers.tolist()

    pairs = [order[:2] for order in orders]
    layers = layers_of(pairs)
    for index, pair in enumerate(pairs):
        later = [layers[k] for k in range(index + 1, len(pairs)) if set(pairs[k]) & set(pair)]
        assert layers[index] == min(later, default=max(layers) + 1) - 1
    copies = [(p, k) for p, k in zip(pairs, layers, strict=True) for _ in range(1 + (k == chosen))]
    found = layers_of([pair for pair, _ in copies])
    assert all(
        n == k + (k > chosen) for n, (_, k) in zip(found, copies, strict=True) if k != chosen
    )


@pytest.mark.parametrize("late", [True, False])
def test_the_schedule_is_qiskits(sherbrooke, late):
    source = random_circuit(4, 5, max_operands=2, seed=2)
    source.barrier(0, 1)
    source.delay(320, 1)
    circuit = transpile(source, sherbrooke, seed_transpiler=0, optimization_level=1)
    analysis = (ALAPScheduleAnalysis if late else ASAPScheduleAnalysis)(target=sherbrooke.target)
    timed = PassManager([analysis]).run(circuit)
    layered = Layered.of(timed)
    seconds = durations(layered, range(127), Device.read(sherbrooke))
    starts, _ = schedule(layered, seconds, late=late)
    ours = starts[~layered.rows["joined"]] / sherbrooke.dt
    assert ours == pytest.approx(timed.op_start_times, abs=1e-3)


def test_no_other_file_uses_qiskits_private_names():
    private = re.compile(r"\._(data|append|standard_gate)\b|from_standard")
    files = Path(quiesce.__file__).parent.rglob("*.py")
    assert [path.name for path in files if private.search(path.read_text("utf-8"))] == [
        "layered.py"
    ]


def test_pieces_are_spliced_in_on_their_wires():
    circuit, one, two, expected = (QuantumCircuit(width) for width in (3, 1, 2, 3))
    circuit.x(range(3))
    one.h(0)
    one.global_phase = 0.1
    two.crz(theta := Parameter("theta"), 1, 0)
    two.rz(theta, 0)
    wires, dropped = np.array([[2, 0], [1, -1], [0, -1]]), np.array([False, True, False])
    spliced = Layered.of(circuit).spliced([one, two], [1, 0, 0], [1, 3, 0], wires, dropped)
    expected.compose(one, [0], inplace=True)
    expected.x(0)
    expected.compose(two, [2, 0], inplace=True)
    expected.x(2)
    assert spliced.circuit == expected.compose(one, [1])


@pytest.mark.parametrize("unusual", [False, True])
def test_binding_is_qiskits(unusual):
    a, b = Parameter("a"), Parameter("b")
    circuit = QuantumCircuit(2, global_phase=b)
    circuit.rz(2 * a + 1, 0)
    circuit.rzz(a.sin(), 0, 1)
    if unusual:
        circuit.u(a, 0, b, 1)
    layered, values = Layered.of(circuit), {a: 0.3, b: 0.4}
    assert layered.parameters == [a, b]
    assert layered.bound({**values, Parameter("c"): 1}).circuit == circuit.assign_parameters(values)


def test_idle_wires_leave_barriers_and_blocks():
    def built(width, a, b):
        circuit, body = QuantumCircuit(width, 1), QuantumCircuit(width, 1)
        body.barrier()
        body.cx(b, a)
        circuit.measure(a, 0)
        circuit.barrier()
        circuit.if_test((0, 1), body, range(width), [0])
        return circuit

    wide = built(4, 1, 3)
    wide.delay(16, 0)
    assert active_qubits(wide) == [1, 3]
    assert restricted(wide, [1, 3]).circuit == built(2, 0, 1)


def test_a_tally_counts_every_turn_and_no_jump():
    circuit = QuantumCircuit(3)
    with circuit.for_loop(range(3)):
        circuit.ccx(2, 0, 1)
        with circuit.for_loop(range(2)):
            circuit.cz(1, 0)
        circuit.continue_loop()
    circuit.barrier()
    assert tally(circuit) == {("ccx", (2, 0, 1)): 3, ("cz", (1, 0)): 6}


def test_a_circuit_and_its_rows_have_the_same_tally():
    circuit = random_circuit(5, 8, max_operands=3, measure=True, reset=True, seed=0)
    circuit.barrier()
    circuit.delay(16, 0)
    circuit.append(GlobalPhaseGate(0.3), [])
    assert tally(circuit) == tally(Layered.of(circuit))


def test_the_digest_of_rows_tells_circuits_apart():
    def digest(angle=0.1, wire=0, width=2, gate="rz"):
        circuit = QuantumCircuit(width)
        getattr(circuit, gate)(angle, wire)
        return digest_of_rows(Layered.of(circuit))

    changes = [{}, {"angle": 0.2}, {"wire": 1}, {"width": 3}, {"gate": "rx"}, {"gate": "p"}]
    changes += [{"gate": "p", "angle": 0.2}]
    assert len({digest(**change) for change in changes * 2}) == len(changes)
