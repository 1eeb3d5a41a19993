"""Misleading names, numbers that are not numbers, and circuits that blow up, at every door."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm2, transpile
from qiskit.circuit import (
    AnnotatedOperation,
    ControlModifier,
    Duration,
    ForLoopOp,
    Gate,
    Instruction,
    InverseModifier,
    Parameter,
    PowerModifier,
)
from qiskit.circuit import library as gates
from qiskit.circuit.classical import expr, types
from qiskit.quantum_info import Operator, Pauli, SparsePauliOp, Statevector, random_clifford
from qiskit.synthesis import LieTrotter
from qiskit.transpiler import InstructionProperties

import quiesce as qs
from quiesce.circuits import workarounds
from quiesce.circuits.loops import unrolled
from quiesce.circuits.validation import validate
from tests.devices import Scripted, line
from tests.versions import need_qiskit
from tests.warned import ROUTING, tolerates
from tests.workloads import ghz

NAMES = [
    *("swap", "h", "cz", "ry", "rz", "x", "id", "cx", "rzz", "global_phase", "unitary"),
    *("reset", "delay", "barrier", "measure", "measure_x", "reset_2", "stored", "initialize"),
    *("if_else", "for_loop", "while_loop", "box", "break_loop", "switch_case", "contraction"),
    *("clifford", "permutation", "qft", "mcx", "annotated", "PauliEvolution", "linear_function"),
]
LABELS = ["IIZ", "IZX", "XYZ", "ZIY", "IXI"]
DEVICE = qs.Simulator(line(3))


def named(name, width=2, angle=0.9):
    inner = QuantumCircuit(width, name=name, global_phase=0.4)
    inner.ry(angle, 0)
    if width == 2:
        inner.crx(0.7, 0, 1)
    return inner.to_gate()


def around(*steps):
    circuit = QuantumCircuit(3)
    circuit.ry(0.3, [0, 1, 2])
    for operation in steps:
        circuit.append(operation, range(operation.num_qubits))
    return circuit


def wrapped(operation):
    return around(operation).to_instruction()


def exact(circuit, labels=LABELS):
    return [Statevector(circuit).expectation_value(Pauli(label)).real for label in labels]


def values(circuit, labels=LABELS, *parameters, device=DEVICE):
    estimator = qs.Estimator(qs.Simulator(device), "none")
    return estimator.run([(circuit, labels, *parameters)], precision=0).result()[0].data.evs


def sampled(circuit, label):
    estimator = qs.Estimator(line(3), "none", sampler=Scripted(), shots=2000, seed=0)
    return estimator.run([(circuit, label)]).result()[0].data.evs


@pytest.mark.parametrize("name", NAMES)
def test_a_gate_means_its_definition_whatever_its_name(name):
    def build(name):
        one, two = named(name, 1), named(name)
        modified = AnnotatedOperation(two, [InverseModifier(), ControlModifier(), PowerModifier(2)])
        return around(two, one, wrapped(wrapped(two)), modified, one.control(2, annotated=True))

    assert values(build(name)) == pytest.approx(exact(build("plain")))
    alone = QuantumCircuit(3)
    alone.append(named(name), [0, 1])
    assert values(alone, "IIZ") == pytest.approx(np.cos(0.9))


@pytest.mark.parametrize("name", ["x", "reset", "delay", "if_else", "break_loop", "unitary"])
def test_names_mislead_no_more_inside_control_flow(name):
    circuit = QuantumCircuit(3, 1)
    circuit.x(2)
    circuit.measure(2, 0)
    with circuit.if_test((0, 1)), circuit.for_loop(range(2)), circuit.box():
        circuit.append(named(name, 1), [0])
    assert values(circuit, "IIZ") == pytest.approx(np.cos(1.8))
    assert sampled(circuit, "IIZ") == pytest.approx(np.cos(1.8), abs=0.08)


def test_a_misnamed_gate_keeps_its_parameter():
    circuit = around(named("rz", 1, 2 * Parameter("a")))
    assert values(circuit, LABELS, [0.2]) == pytest.approx(exact(around(named("plain", 1, 0.4))))


def test_a_parameter_that_only_a_definition_knows_is_refused():
    gate = Gate("own", 1, [])
    gate.definition = named("plain", 1, Parameter("a")).definition
    with pytest.raises(qs.QuiesceError, match="does not list"):
        values(around(gate))


@pytest.mark.parametrize("length", [1, 6, 13])
def test_a_loop_is_its_body_repeated(length):
    body, circuit = around(named("plain")), QuantumCircuit(3)
    body.global_phase = 0.2
    circuit.for_loop(range(length), None, body, [0, 1, 2], [])
    assert Operator(unrolled(circuit)) == Operator(body).power(length)


def test_one_of_qiskits_gates_may_be_misnamed_too():
    gate = gates.QFTGate(2)
    gate.name = "swap"
    assert values(around(gate)) == pytest.approx(exact(around(gates.QFTGate(2))))


def test_a_gate_may_be_given_by_its_matrix_alone():
    class Own(Gate):
        def __array__(self, dtype=None, copy=None):
            return gates.RYGate(0.9).to_matrix()

    circuit = around(Own("h", 1, []), Own("own", 1, []))
    assert values(circuit) == pytest.approx(exact(circuit))


def test_a_control_that_qiskit_built_by_name_is_pointed_out():
    circuit = around(named("x", 1).control(1, annotated=False))
    with pytest.warns(qs.QuiesceWarning, match="Rename your gate"):
        assert values(circuit) == pytest.approx(exact(circuit))


@pytest.mark.parametrize(
    "opaque", [Gate("h", 1, []), Gate("measure_x", 1, []), Instruction("reset", 1, 0, [])]
)
def test_a_known_name_without_a_definition_is_refused(opaque):
    with pytest.raises(qs.QuiesceError, match="no definition"):
        values(around(opaque))


def test_a_devices_own_name_is_trusted_only_for_the_devices_own_gate():
    device = line(3)
    device.add_instruction(named("kick", 1, 0.2), {(q,): InstructionProperties() for q in range(3)})
    genuine, other = around(named("kick", 1, 0.2)), around(named("kick", 1, 1.1))
    assert validate(genuine, device) is genuine
    assert values(other, device=device) == pytest.approx(exact(other))


def test_a_files_own_definitions_of_standard_gates_stay_those_gates():
    device = line(3, ("rz", "sx", "x", "ecr"), one_way=True)
    placed = transpile(ghz(3), target=device, seed_transpiler=0)
    own = 'qelib1.inc"; gate sx a { sdg a; h a; sdg a; }'
    loaded = qasm2.loads(qasm2.dumps(placed).replace('qelib1.inc";', own))
    admitted = validate(loaded)
    assert admitted.count_ops() == placed.count_ops()
    assert all(item.is_standard_gate() for item in admitted.data)
    assert Operator(admitted) == Operator(loaded)


def test_ordinary_circuits_pass_untouched():
    circuit = around(named("qft"), named("layer").control(1, annotated=False), random_clifford(2))
    circuit.append(gates.PauliEvolutionGate(SparsePauliOp("XY"), Parameter("t")), [0, 1])
    circuit.cx(0, 1, ctrl_state=0)
    circuit.initialize([0.6, 0.8j], 2)
    circuit.delay(5, 0)
    circuit.reset(0)
    circuit.measure_all()
    with circuit.for_loop(range(3)) as index, circuit.if_test((0, 1)):
        circuit.rx(index, 0)
        circuit.break_loop()
    assert validate(circuit) is circuit


def test_a_root_of_a_square_is_not_the_gate():
    gate = AnnotatedOperation(gates.RYGate(4.0), [PowerModifier(2), PowerModifier(0.5)])
    circuit = around(gate, gate.control(1))
    assert values(circuit) == pytest.approx(exact(circuit))


def test_the_other_doors_see_through_names(torino):
    def build(name):
        circuit = ghz(2)
        circuit.append(named(name), [0, 1])
        return circuit

    plain = build("plain")
    for name in ("cz", "barrier"):
        circuit = build(name)
        found, expected = (qs.layouts.best(each, torino).scores for each in (circuit, plain))
        assert found == pytest.approx(expected)
        assert Operator(qs.cliffordize(circuit)).equiv(qs.cliffordize(plain))
        found, expected = (qs.spectrum.noise_spectrum(c, torino).s_min for c in (circuit, plain))
        assert found == pytest.approx(expected)
    waiting = QuantumCircuit(3, 1)
    waiting.append(named("delay", 1, np.pi), [1])
    assert qs.mapomatic.deflate_circuit(waiting).num_qubits == 1
    waiting.measure(1, 0)
    device = line(3, ("rz", "ry", "cz"))
    assert qs.Simulator(device).run(waiting, shots=10).result().get_counts() == {"1": 10}


@pytest.mark.parametrize(
    ("gate", "message"), [(named("sx", 1), "'ry'"), (gates.RZGate(np.nan), "finite")]
)
def test_an_amplifiers_output_is_admitted(gate, message):
    def amplifier(circuit, factor):
        circuit.append(gate, [1])
        return circuit

    with pytest.raises(qs.QuiesceError, match=message):
        qs.Estimator(DEVICE, qs.ZNE(amplifier=amplifier)).plan([(ghz(3), "ZZZ")])


def _with_phase(phase):
    return QuantumCircuit(1, global_phase=phase).to_gate()


def _in_a_branch(gate):
    circuit = QuantumCircuit(3, 1)
    circuit.if_test((0, 0), around(gate), range(3), [])
    return circuit


def _waiting(duration):
    circuit = around()
    circuit.delay(duration, 0, unit="us" if isinstance(duration, float) else None)
    return circuit


_A = Parameter("a")
_NOT_NUMBERS = {
    "nan": around(gates.RZGate(np.nan)),
    "inf": around(gates.UGate(0, np.inf, 0)),
    "huge integer": around(gates.RXGate(10**400)),
    "no digits left": around(gates.RXGate(1e17)),
    "complex": around(gates.RZGate((1j * _A).bind({_A: 1}))),
    "defined": around(wrapped(named("plain", 1, np.nan))),
    "annotated": around(gates.RZGate(np.nan).control(2, annotated=True)),
    "open control": around(gates.CRXGate(np.nan, ctrl_state=0)),
    "power": around(AnnotatedOperation(gates.XGate(), PowerModifier(np.nan))),
    "branch": _in_a_branch(gates.RZGate(np.nan)),
    "phase": QuantumCircuit(3, global_phase=np.nan),
    "controlled phase": around(_with_phase(np.nan).control(1, annotated=True)),
    "matrix": around(gates.UnitaryGate(np.full((2, 2), np.nan), check_input=False)),
    "not unitary": around(gates.UnitaryGate([[1, 1], [0, 1]], check_input=False)),
    "multiplexed": around(gates.UCRYGate([1.0, np.nan])),
    "time": around(gates.PauliEvolutionGate(SparsePauliOp("XX"), np.inf)),
    "delay": _waiting(np.nan),
    "duration": _waiting(expr.lift(Duration.us(np.nan))),
    "strength": around(gates.PauliEvolutionGate(SparsePauliOp("XX", 1e17), 1.0)),
    "endless delay": _waiting(np.inf),
}


def _looped(*lengths):
    body = QuantumCircuit(3)
    body.cz(0, 1)
    for length in lengths:
        body, inner = QuantumCircuit(3), body
        body.append(ForLoopOp(range(length), None, inner), range(3))
    return body


def _doubled(times):
    gate = named("plain")
    for _ in range(times):
        body = QuantumCircuit(2)
        for _ in range(2):
            body.append(gate, [0, 1], copy=False)
        gate = Gate("twice", 2, [])
        gate.definition = body
    return gate


_TOO_LARGE = {
    "loop": lambda: _looped(10**8),
    "nested loops": lambda: _looped(1000, 1000, 1000),
    "power": lambda: around(named("plain").power(10**9, annotated=True)),
    "negative power": lambda: around(named("plain").power(-1e9, annotated=True)),
    "repeats": lambda: around(named("plain").repeat(300).repeat(300).repeat(300)),
    "definitions": lambda: around(_doubled(60)),
    "depth": lambda: around(_doubled(400)),
    "steps": lambda: around(
        gates.PauliEvolutionGate(SparsePauliOp("XX"), synthesis=LieTrotter(reps=10**9))
    ),
}
_DOORS = {
    "estimator": lambda circuit: qs.Estimator(DEVICE).run([(circuit, "ZZZ")]),
    "rehearse": lambda circuit: qs.rehearse((circuit, "ZZZ"), DEVICE, shots=100),
    "spectrum": lambda circuit: qs.spectrum.noise_spectrum(circuit, DEVICE),
    "simulator": lambda circuit: qs.Simulator(DEVICE).run(circuit),
    "twin": lambda circuit: qs.Estimator(DEVICE, qs.GUESS(twin=circuit)).plan([(ghz(3), "ZZZ")]),
}


@pytest.mark.parametrize("case", _NOT_NUMBERS)
def test_what_is_no_number_is_refused_at_every_door(case):
    for door in (*_DOORS.values(), qs.cliffordize, lambda c: qs.layouts.best(c, DEVICE)):
        with pytest.raises(qs.QuiesceError, match=r"finite|NaN|not unitary|radians"):
            door(_NOT_NUMBERS[case])


@pytest.mark.parametrize("case", _TOO_LARGE)
def test_what_blows_up_is_refused_at_every_door(case):
    circuit = _TOO_LARGE[case]()
    for door in _DOORS.values():
        with pytest.raises(qs.QuiesceError, match="the limit of"):
            door(circuit)


def test_a_layout_only_counts_a_loop():
    assert len(qs.layouts.best(_looped(10**8), DEVICE)) == 1


@pytest.mark.parametrize(
    ("circuit", "given"),
    [
        (around(gates.RXGate(_A * 1e308)), [[0.0], [0.0], [10.0], [0.0]]),
        (around(gates.RXGate(_A * 1j)), [1.0]),
        (around(gates.RXGate(_A.arcsin())), [[0.0], [0.5], [2.0]]),
        (around(gates.RXGate(_A)), [1e17]),
        (around(gates.RXGate(_A)), np.array([1 + 1j])),
        (around(gates.RXGate(_A)), {_A: np.array([1j])}),
        (around(gates.RXGate(_A)), np.ma.array([1.0], mask=True)),
        (around(named("plain", 1, 1 / _A)), [0.0]),
        (_in_a_branch(gates.RXGate(_A.log())), [-1.0]),
        (QuantumCircuit(3, global_phase=1 / _A), [0.0]),
    ],
)
def test_values_that_make_no_angle_are_refused_by_run(circuit, given):
    with pytest.raises(qs.QuiesceError, match=r"complex|NaN|radians"):
        qs.Estimator(DEVICE).run([(circuit, "ZZZ", given)])


def test_a_large_value_in_small_units_is_an_angle():
    circuit = around(gates.RXGate(_A * 1e-13))
    assert values(circuit, LABELS, [1e13]) == pytest.approx(exact(around(gates.RXGate(1))))


def test_an_index_that_makes_no_angle_is_refused():
    circuit = QuantumCircuit(3)
    with circuit.for_loop(range(3)) as index:
        circuit.rx(1 / index, 0)
    with pytest.raises(qs.QuiesceError, match="index 0"):
        values(circuit)


@pytest.mark.parametrize("loop_outside", [True, False])
def test_an_index_inside_a_branch_reaches_a_sampler(loop_outside):
    circuit = QuantumCircuit(3, 1)
    circuit.x(1)
    circuit.measure(1, 0)
    if loop_outside:
        with circuit.for_loop(range(3)) as index, circuit.if_test((0, 1)):
            circuit.rx(0.4 * index, 0)
    else:
        with circuit.if_test((0, 1)), circuit.for_loop(range(3)) as index:
            circuit.rx(0.4 * index, 0)
    assert values(circuit, "IIZ") == pytest.approx(np.cos(1.2))
    assert sampled(circuit, "IIZ") == pytest.approx(np.cos(1.2), abs=0.08)


@pytest.mark.parametrize(("jump", "angle"), [("break_loop", 0.5), ("continue_loop", 1.1)])
def test_a_loop_that_jumps_loses_its_index(jump, angle):
    circuit = QuantumCircuit(3, 1)
    with circuit.for_loop(range(1, 4)) as index:
        circuit.rx(0.1 * index, 0)
        circuit.measure(1, 0)
        circuit.x(1)
        with circuit.if_test((0, 1)):
            getattr(circuit, jump)()
        circuit.rx(0.2 + 0.05 * (index - 1), 0)
    flat = unrolled(circuit)
    assert all(item.operation.params[1] is None for item in flat.data)
    counts = []
    for each in (circuit, flat):
        each.rx(-angle, 0)
        each.measure(0, 0)
        counts.append(qs.Simulator(line(3, ("rx", "x", "cz"))).run(each).result().get_counts())
    assert counts == [{"0": 1024}] * 2


def test_a_loop_with_an_index_may_have_both_jumps():
    circuit = QuantumCircuit(3, 1)
    with circuit.for_loop(range(3)) as index:
        circuit.rx(index, 0)
        with circuit.if_test((0, 1)):
            circuit.break_loop()
        circuit.continue_loop()
        circuit.x(0)
    flat = unrolled(circuit)
    flat.rx(-3, 0)
    flat.measure(0, 0)
    simulator = qs.Simulator(line(3, ("rx", "x", "cz")))
    assert simulator.run(flat).result().get_counts() == {"0": 1024}


def test_a_measurement_that_resets_does_both():
    circuit = QuantumCircuit(3, 1)
    circuit.x(0)
    circuit.append(Instruction("measure_reset", 1, 1, []), [0], [0])
    with circuit.if_test((0, 1)):
        circuit.x(1)
    assert values(circuit, ["IIZ", "IZI"]) == pytest.approx([1, -1])


def test_too_many_values_are_refused():
    pub = around(gates.RXGate(_A)), [["ZZZ"]] * 2000, np.zeros((10**5, 1))
    with pytest.raises(qs.QuiesceError, match="200,000,000 values"):
        qs.Estimator(DEVICE).run([pub])


def test_a_loop_may_count_in_a_variable():
    need_qiskit(2, 6)
    circuit = QuantumCircuit(1)
    index = expr.Var.new("i", types.Uint(8))
    with circuit.for_loop(range(4), index), circuit.if_test(expr.less(index, 3)):
        circuit.rx(0.3, 0)
    counts = unrolled(circuit).count_ops()
    assert (counts["store"], counts["if_else"]) == (4, 4)


def test_each_turn_binds_a_definition_of_its_own():
    circuit = QuantumCircuit(3, 1)
    with circuit.for_loop(range(1, 4)) as index, circuit.if_test((0, 0)):
        circuit.append(named("plain", 1, 0.1 * index), [0])
    assert [values(circuit, "IIZ"), values(circuit, "IIZ")] == pytest.approx([np.cos(0.6)] * 2)


@pytest.mark.parametrize("method", ["none", "guess"])
def test_a_loop_of_no_turns_does_nothing(torino, method):
    circuit = QuantumCircuit(3)
    circuit.compose(ghz(2), inplace=True)
    with circuit.for_loop(range(0)):
        circuit.x(2)
    result = qs.Estimator(torino, method).run([(circuit, ["XXX", "ZII"])], precision=0).result()
    assert result[0].data.evs == pytest.approx([0, 1])


@tolerates(ROUTING)
def test_a_store_keeps_its_place_through_routing_or_is_refused():
    circuit = QuantumCircuit(3, 2)
    circuit.x(0)
    circuit.cx([0, 1, 2], [1, 2, 0])  # a triangle, which leaves |110>
    circuit.measure(1, 0)
    circuit.store(circuit.clbits[1], expr.logic_not(circuit.clbits[0]))
    with circuit.if_test((circuit.clbits[1], 1)):
        circuit.x(2)
    job = qs.Estimator(qs.Simulator(line(3), scale=0), "none").run([(circuit, "ZII")], precision=0)
    if workarounds._routing_moves_stores():
        with pytest.raises(qs.QuiesceError, match="Upgrade Qiskit"):
            job.result()
    else:
        assert job.result()[0].data.evs == pytest.approx(-1)
