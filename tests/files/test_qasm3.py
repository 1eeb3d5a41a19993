import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm3
from qiskit.circuit import Parameter
from qiskit.circuit.classical import expr
from qiskit.circuit.random import random_circuit
from qiskit.quantum_info import Operator
from qiskit.transpiler.passes import UnrollForLoops
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from scipy.linalg import block_diag, expm

import quiesce as qs
from quiesce.errors import InputError, QuiesceWarning
from quiesce.files import read_circuit

HEAD = 'OPENQASM 3; include "stdgates.inc"; qubit[3] q; bit[3] c;\n'
X, Y, Z = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


@pytest.fixture
def read(saved):
    return lambda text, head=HEAD: read_circuit(saved(head + text))


@pytest.mark.parametrize(
    ("text", "plain"),
    [
        ("const int n = 3; const float t = pi / n; rx(t) q[n - 1];", "rx(pi / 3) q[2];"),
        ("for int i in [0:1] { cx q[i], q[i + 1]; }", "cx q[0], q[1]; cx q[1], q[2];"),
        ("for int i in [2:-2:0] rx(i + 1) q[i];", "rx(3) q[2]; rx(1) q[0];"),
        ("for float t in {0.1, 0.2} rx(t) q[0];", "rx(0.3) q[0];"),
        ("for int i in [1:3] { t q[0]; }", "s q[0]; t q[0];"),
        ("for int i in [0:2] for int j in [0:i - 1] t q[j];", "s q[0]; t q[1];"),
        (
            "for uint i in [0:2] { if (i % 2 == 0) x q[i]; else h q[i / 2]; }",
            "x q[2]; x q[0]; h q[0];",
        ),
        ("int k = 0; while (k < 2) { h q[k]; k += 1; }", "h q[0]; h q[1];"),
        ("array[float, 2] a = {0.1, 0.2}; ry(a[1] * sizeof(a)) q[-1];", "ry(0.4) q[2];"),
        ("uint[3] a = 5; for int i in [0:2] if (bool(a[i])) x q[i];", "x q[0]; x q[2];"),
        ("rx(arccos(0.5) + 2 ** 2 + sqrt(4.0)) q[0];", "rx(pi / 3 + 6) q[0];"),
        ("angle a = 3 * pi; rx(a / 2) q[0];", "rx(pi / 2) q[0];"),
        ("let r = q[2] ++ q[0:1]; cx r[0], r[{1, 2}];", "cx q[2], q[0]; cx q[2], q[1];"),
        ("x q[-2:-1];", "x q[1]; x q[2];"),
        ("gate g(t, f) a { rx(t) a; rz(f) a; } g(1, 2) q[0];", "rx(1) q[0]; rz(2) q[0];"),
        ("gate g(t, f) a { rx(f) a; } g(1, 2) q[0];", "rx(2) q[0];"),
        ("def f(float t, qubit[2] r) { rx(t / 2) r[1]; } f(1, q[1:2]);", "rx(0.5) q[2];"),
        ("def f(int k) -> int { return k + 1; } x q[f(1)];", "x q[2];"),
        ("const int k = 2; switch (k) { case 1 { x q[0]; } default { h q[0]; } }", "h q[0];"),
        ("gate x a { h a; } ctrl @ x q[0], q[1];", "ch q[0], q[1];"),
        ("gate g a { x a; gphase(1); } ctrl @ g q[0], q[1];", "cx q[0], q[1]; p(1) q[0];"),
        ("ctrl(2) @ gphase(1) q[0], q[1];", "cp(1) q[0], q[1];"),
        ("negctrl @ ctrl @ x q[2], q[0], q[1];", "x q[2]; ccx q[2], q[0], q[1]; x q[2];"),
        ("pow(0.5) @ z q[0]; pow(-2) @ t q[1]; inv @ s q[2];", "s q[0]; sdg q[1]; sdg q[2];"),
        ("#pragma braket result expectation z(q[0])\nx q[0];", "x q[0];"),
    ],
)
def test_a_construct_means_what_qiskit_reads_in_its_plain_form(text, plain, read):
    assert Operator(UnrollForLoops()(read(text))) == Operator(qasm3.loads(HEAD + plain))


@pytest.mark.parametrize("seed", range(4))
def test_what_qiskit_writes_is_read_back(seed, read):
    circuit = random_circuit(4, 5, max_operands=3, seed=seed)
    assert Operator(read(qasm3.dumps(circuit), head="")).equiv(circuit)


def in_plane(angle):
    return np.cos(angle) * X + np.sin(angle) * Y


def turn(angle, generator):
    return expm(-0.5j * angle * generator)


PHASE, ROOT_X = np.exp(0.3j), np.array([[1 + 1j, 1 - 1j], [1 - 1j, 1 + 1j]]) / 2
BRAKET = {
    "i": np.eye(2),
    "si": np.diag([1, -1j]),
    "ti": np.diag([1, (-1j) ** 0.5]),
    "v": ROOT_X,
    "vi": ROOT_X.conj(),
    "phaseshift(0.3)": np.diag([1, PHASE]),
    "gpi(0.3)": in_plane(0.3),
    "gpi2(0.3)": turn(np.pi / 2, in_plane(0.3)),
    "prx(0.3, 0.7)": turn(0.3, in_plane(0.7)),
    "cnot": block_diag(np.eye(2), X),
    "cv": block_diag(np.eye(2), ROOT_X),
    "ccnot": block_diag(np.eye(6), X),
    "cphaseshift(0.3)": np.diag([1, 1, 1, PHASE]),
    "cphaseshift00(0.3)": np.diag([PHASE, 1, 1, 1]),
    "cphaseshift01(0.3)": np.diag([1, PHASE, 1, 1]),
    "cphaseshift10(0.3)": np.diag([1, 1, PHASE, 1]),
    "pswap(0.3)": block_diag(1, PHASE * X, 1),
    "iswap": block_diag(1, 1j * X, 1),
    "xy(0.3)": block_diag(1, turn(-0.3, X), 1),
    "xx(0.3)": turn(0.3, np.kron(X, X)),
    "yy(0.3)": turn(0.3, np.kron(Y, Y)),
    "zz(0.3)": turn(0.3, np.kron(Z, Z)),
    "ecr": (np.kron(X, np.eye(2)) - np.kron(Y, X)) / 2**0.5,
    "ms(0.3, 0.7, 1.1)": turn(1.1, np.kron(in_plane(0.3), in_plane(0.7))),
}


@pytest.mark.parametrize("gate", BRAKET)
def test_brakets_gates_need_no_include(gate, read):
    width = len(BRAKET[gate]).bit_length() - 1
    operands = ", ".join(f"q[{k}]" for k in range(width))
    circuit = read(f"OPENQASM 3.0; qubit[{width}] q; {gate} {operands};", head="")
    assert Operator(circuit.reverse_bits()) == Operator(BRAKET[gate])


def test_inputs_may_bear_a_gates_name_and_go_unused(read):
    circuit = read("input float t; input angle p; input array[float, 2] a; rx(2 * sin(t)) q[0];")
    assert [parameter.name for parameter in circuit.parameters] == ["a[0]", "a[1]", "p", "t"]
    assert circuit.assign_parameters([0, 0, 0, 1])[0].params == pytest.approx([2 * np.sin(1)])


def test_physical_qubits_keep_their_numbers(read):
    circuit = read("bit b;\n#pragma braket verbatim\nbox { x $3; } b = measure $1;", head="")
    assert circuit.layout.final_index_layout() == [0, 1, 2, 3]
    assert {circuit.find_bit(step.qubits[0]).index for step in circuit} == {1, 3}


def test_physical_qubits_from_qiskits_own_importer():
    circuit = qasm3.loads('OPENQASM 3; include "stdgates.inc"; x $0; cz $0, $1;')
    result = qs.Estimator(FakeManilaV2(), "none").run([(circuit, "IZ")], precision=0).result()
    assert result[0].data.evs == pytest.approx(-1, abs=0.03)


def test_delays_keep_their_units(read):
    circuit = read("const duration d = 1us + 500ns; delay[2 * d] q[0]; delay[16dt] q[1];")
    assert [(s.operation.duration, s.operation.unit) for s in circuit] == [(3, "us"), (16, "dt")]


@pytest.mark.parametrize(
    ("text", "flipped"),
    [
        ("if (c[0] == 1) x q[2];", True),
        ("if (c[0] != 1) x q[2];", False),
        ("if (!c[1]) x q[2];", True),
        ("if (c != 0) x q[2];", True),
        ("if (c == 2) id q[2]; else x q[2];", True),
        ('if (c[0:1] == "01") x q[2];', True),
        ("if (c[0] && c[1]) x q[2];", False),
        ("if (c[0] ^ c[1]) x q[2];", True),
        ("if (uint[3](c) < 2 || false) x q[2];", True),
        ("int k; k = c; switch (k) { case 0, 1 { x q[2]; } default { } }", True),
        ("while (c[0]) { x q[0]; x q[2]; c[0] = measure q[0]; }", True),
        ("for int i in [0:1] { x q[2]; if (c[0]) break; }", True),
        ("def m(qubit a) -> bit { return measure a; } bit b = m(q[0]); if (b) x q[2];", True),
    ],
)
def test_tests_of_measured_bits(text, flipped, read):
    circuit = read(f"x q[0]; c = measure q; {text} bit[1] last; last[0] = measure q[2];")
    (outcome,) = AerSimulator().run(circuit, shots=1).result().get_counts()
    assert outcome[0] == str(int(flipped))


def test_a_dynamic_circuit_comes_back_as_qiskit_wrote_it(read):
    circuit = QuantumCircuit(2, 2)
    circuit.measure([0, 1], [0, 1])
    for test in (circuit.clbits[0], True), (circuit.cregs[0], 2), expr.logic_or(*circuit.clbits):
        with circuit.if_test(test):
            circuit.reset(1)
    assert read(qasm3.dumps(circuit), head="") == circuit


def test_a_parameter_reaches_the_files_own_gates(read):
    circuit = QuantumCircuit(2)
    circuit.rzz(2 * Parameter("t"), 0, 1)
    assert read(qasm3.dumps(circuit), head="").assign_parameters([1]) == circuit.assign_parameters(
        [1]
    )


@pytest.mark.parametrize(
    "text",
    [
        "rx(3/2*pi) q[0];",
        "const float t = 3/2; rx(t*pi) q[0];",
        "for int i in {3} rx(i/2*pi) q[0];",
    ],
)
def test_integer_division_is_pointed_out(text, read):
    with pytest.warns(QuiesceWarning, match="line 2: .*3/2 is 1"):
        assert read(text)[0].params == [np.pi]


@pytest.mark.parametrize("text", ["rx(pi/(2^3)) q[0];", "float t = 2^3; rx(pi/t) q[0];"])
def test_an_exclusive_or_in_an_angle_is_pointed_out(text, read):
    with pytest.warns(QuiesceWarning, match=r"line 2: .*2\^3 is 1"):
        assert read(text)[0].params == [np.pi]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "text",
    [
        "x q[2^3];",
        "int k = 2^3; x q[k];",
        "if ((2^3) == 1) x q[1];",
        "switch (2^3) { case 1 { x q[1]; } }",
    ],
)
def test_an_exclusive_or_elsewhere_is_taken_as_meant(text, read):
    assert read(text) == read("x q[1];")


def test_an_unknown_pragma_is_ignored_aloud(read):
    with pytest.warns(QuiesceWarning, match="line 2: pragmas such as 'vendor fast'"):
        assert len(read("#pragma vendor fast\nx q[0];")) == 1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("#pragma braket unitary([[0, 1], [1, 0]]) q[0]", "'#pragma braket unitary'"),
        ("#pragma braket noise bit_flip(0.1) q[0]", "'#pragma braket noise'"),
        ("extern f(int) -> int;", "'extern' is not supported"),
        ("defcal x $0 {}", "mixture|'defcal'"),
        ("stretch s; delay[s * s] q[0];", "two durations"),
        ("rx(pi/2^3) q[0];", "a power is written"),
        ("stretch s; rx(s) q[0];", "an angle must be"),
        ("c[0] = measure_2 q;", "one bit for each qubit"),
        ("end;", "'end' is not supported"),
        ("input int n;", "an input of type 'int'"),
        ('include "absent.inc";', "'absent.inc' is not beside"),
        ("int k = 0; if (c[0]) k = 1;", "changing a variable in a branch"),
        ("bool b = c[0]; c = measure q; if (b) x q[0];", "a copy of bits"),
        ("c[0] = 1;", "setting a bit"),
        ('bit[2] d = "01";', "setting a bit"),
        ("x q[int(c)];", "depends on"),
        ("for int i in [0:3] x q[i];", "index 3 is out of range"),
        ("int k; x q[k];", "no value yet"),
        ("const int k = 1; k = 2;", "cannot be changed"),
        ("rx(2 ** 2 ** 2 ** 2 ** 2 ** 2) q[0];", "too large"),
        ("gate g a { g a; } g q[0];", "gate 'g' is not defined"),
        ("cx q[0];", "acts on 2 qubits"),
        ("rx q[0];", "takes 1 angles"),
    ],
)
def test_what_cannot_be_read_is_named(text, message, read):
    with pytest.raises(InputError, match=f"line [12]: .*({message})"):
        read(text)
