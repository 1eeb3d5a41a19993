import gzip
import io
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit, qasm2, qasm3, qpy, transpile
from qiskit.circuit import Duration, Parameter
from qiskit.circuit.classical import expr
from qiskit.quantum_info import Operator
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from quiesce.errors import InputError, LimitError, QuiesceError
from quiesce.files import read_circuit

HEAD2 = 'OPENQASM 2.0;\ninclude "qelib1.inc";\nqreg q[2];\n'
HEAD3 = 'OPENQASM 3;\ninclude "stdgates.inc";\nqubit[2] q;\n'

SAMPLE = QuantumCircuit(2)
SAMPLE.sx(0)
SAMPLE.rzz(0.3, 0, 1)
SAMPLE.ecr(1, 0)
SAMPLE.sxdg(1)


def test_text_is_utf_8_wherever_it_can_be(saved):
    text = HEAD3 + "input float é; rx(é) q[0];"
    for encoding in "utf-8", "utf-8-sig", "utf-16", "cp1252":
        assert read_circuit(saved(text.encode(encoding))).parameters[0].name == "é"


def as_qpy(circuits):
    file = io.BytesIO()
    qpy.dump(circuits, file)
    return file.getvalue()


@pytest.mark.parametrize("dumps", [qasm2.dumps, qasm3.dumps])
def test_openqasm_gives_back_the_same_gates(dumps, saved, editor):
    assert read_circuit(saved(editor(dumps(SAMPLE)))) == SAMPLE


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_qpy_gives_back_the_same_gates(pack, saved):
    assert read_circuit(saved(pack(as_qpy(SAMPLE)))) == SAMPLE


@pytest.mark.parametrize("head", [HEAD2, HEAD3])
def test_the_version_line_may_be_missing(head, saved):
    assert read_circuit(saved(head.partition("\n")[2] + "h q;")).count_ops() == {"h": 2}


@pytest.mark.parametrize("head", [HEAD2, HEAD3])
def test_a_files_own_gate_does_not_pass_for_its_namesake(head, saved):
    text = head + "gate rzz(t) a, b { rx(t) b; }\ngate outer a, b { rzz(0.3) b, a; }\n"
    expected = QuantumCircuit(2)
    expected.rx(0.3, 0)
    assert read_circuit(saved(text + "outer q[0], q[1];")) == expected


def test_gates_are_expanded_inside_conditions(saved):
    text = HEAD2 + "creg c[1]; gate ecr a, b { x b; } if (c == 1) ecr q[0], q[1];"
    assert read_circuit(saved(text)).data[0].operation.blocks[0].count_ops() == {"x": 1}


def test_modifiers_on_a_files_own_gate(saved):
    text = HEAD3 + "gate g a { s a; }\nctrl @ inv @ g q[1], q[0];"
    expected = QuantumCircuit(2)
    expected.csdg(1, 0)
    assert Operator(read_circuit(saved(text))).equiv(expected)


def waiting(length, unit=None, inside=None):
    circuit = QuantumCircuit(1, 1)
    circuit.delay(length, 0, unit)
    outer = circuit.copy_empty_like()
    if inside == "branch":
        outer.if_test((0, 1), circuit, [0], [0])
    elif inside == "instruction":
        outer.append(circuit.to_instruction(), [0], [0])
    return outer if inside else circuit


def written_by(release, data):
    return data[:7] + bytes(release) + data[10:]


def transpiled(circuit):
    return transpile(circuit, FakeManilaV2(), optimization_level=0)


@pytest.mark.parametrize("inside", [None, "branch", "instruction"])
@pytest.mark.parametrize(("length", "unit"), [(40, "us"), (0.5, "ms"), (Parameter("t"), "ns")])
def test_a_delay_whose_unit_qpy_lost_is_refused(length, unit, inside, saved):
    with pytest.raises(InputError, match="does not store a delay's unit"):
        read_circuit(saved(as_qpy(waiting(length, unit, inside))))


def test_a_delay_added_after_transpiling_has_lost_its_unit_too(saved):
    circuit = transpiled(waiting(40, "us"))
    circuit.delay(40.0, 0, "us")
    with pytest.raises(InputError, match="does not store a delay's unit"):
        read_circuit(saved(as_qpy(circuit)))


def test_a_whole_length_is_in_dt_only_from_qiskit_2_6(saved):
    data = as_qpy(waiting(40))
    assert read_circuit(saved(written_by((2, 6, 0), data))) == waiting(40)
    with pytest.raises(InputError, match="does not store a delay's unit"):
        read_circuit(saved(written_by((2, 5, 0), data)))


def test_delays_that_qpy_leaves_in_no_doubt_are_read(saved):
    for circuit in transpiled(waiting(40, "us")), waiting(expr.lift(Duration.us(3))), waiting(0):
        assert read_circuit(saved(written_by((2, 1, 0), as_qpy(circuit)))) == circuit


def test_a_delay_in_openqasm_2_has_lost_its_unit(saved):
    assert read_circuit(saved(qasm2.dumps(waiting(0)))) == waiting(0)
    for circuit in waiting(40, "us"), waiting(0.5, "us"), waiting(160):
        with pytest.raises(InputError, match="lost its unit"):
            read_circuit(saved(qasm2.dumps(circuit)))


def test_includes_are_found_beside_the_file(saved):
    saved("gate flip a { U(pi, 0, pi) a; }", "mine.inc")
    assert read_circuit(saved(HEAD2 + 'include "mine.inc"; flip q[1];')).count_ops() == {"u": 1}


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        (HEAD2 + "/* a\nb */ H q[0];", "line 5: .*capital letters"),
        (HEAD2 + "h q[2];", "line 4: index 2"),
        (HEAD2 + "rx(0,5) q[0];", "line 4: .*takes 1 parameter"),
        (HEAD3 + "h q[0]\nh q[1];", "line 5: unexpected 'h'"),
        (HEAD3 + "\nfoo q[0];", "line 5: gate 'foo' is not defined"),
        (HEAD3 + "h q[0]; `", "line 4: "),
        ("\nopenqasm 2.0;", "line 2: OpenQASM is case-sensitive"),
        (HEAD2 + f"h q[{10**30}];", "line 4: a number is too long"),
        (f"OPENQASM 2.{10**30};", "line 1: a number is too long"),
        ("OPENQASM 4;", "no OpenQASM 4"),
        (HEAD2 + "opaque magic a; magic q[0];", "'magic' is opaque"),
        (HEAD2 + "rx(1e999) q[0];", "not finite"),
        (HEAD2 + "gate g(t) a { rx(1/t) a; } g(0) q[0];", "cannot be evaluated"),
        ("OPENQASM 2.0;", "no qubits"),
        ("// nothing", "empty"),
        (b"\x89PNG\0\0", "not text"),
        (as_qpy(SAMPLE)[:60], "damaged"),
        (as_qpy([SAMPLE, SAMPLE]), "holds 2 circuits"),
        (gzip.compress(HEAD2.encode())[:20], "Cannot read"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_a_faulty_file_gets_one_message(contents, message, saved, capfd):
    with pytest.raises(InputError, match=message):
        read_circuit(saved(contents))
    assert capfd.readouterr().err == ""


def nested_gates(depth, calls):
    gates = [f"gate g{k + 1} a {{ {f'g{k} a; ' * calls}}}\n" for k in range(depth)]
    return f"gate g0 a {{ x a; }}\n{''.join(gates)}g{depth} q[0];"


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        (HEAD2 + "qreg r[4000000000];", "line 4: the registers"),
        (HEAD3 + "qubit[1000 * 0xFFFF] r;", "line 4: the registers"),
        (HEAD3 + "x $999999999;", "line 4: the registers"),
        (HEAD2 + f"rx({'(' * 9999}1{')' * 9999}) q[0];", "line 4: brackets"),
        (HEAD2 + f"rx({'-' * 9999}1) q[0];", "line 4: an expression"),
        (HEAD2 + "qreg r[10000];" + "h r;" * 1000, "5,000,000 gates"),
        (HEAD2 + nested_gates(20, 3), "5,000,000 gates"),
        (HEAD3 + "for int i in [0:100000000] { x q[0]; }", "5,000,000 gates"),
        (HEAD2 + nested_gates(40, 1), "gates are nested"),
        (HEAD3 + nested_gates(40, 1), "gates are nested"),
        (HEAD3 + nested_gates(20, 3), "'g20' expands past"),
        (HEAD3 + "pow(1000000000) @ x q[0];", "1,000,000 statements"),
        (HEAD3 + "const int n = 200; qubit[n * n] r;", "line 4: the registers"),
        (HEAD3 + "while (true) {}", "100,000 turns"),
        (HEAD2 + 'include "input.txt";', "includes itself"),
    ],
    ids=lambda value: value if "\n" not in value else "",
)
def test_limits(contents, message, saved):
    with pytest.raises(LimitError, match=message):
        read_circuit(saved(contents))


PIECES = [*'+-*/^,;.$()[]{}"\n 09q', "/*", "//", "gate ", "qreg ", "if", "OPENQASM ", "é", ""]


@pytest.mark.filterwarnings("ignore:.*divides integers")
@settings(max_examples=300)
@given(
    st.sampled_from([qasm2.dumps(SAMPLE), qasm3.dumps(SAMPLE)]),
    st.lists(
        st.tuples(st.integers(0, 300), st.integers(0, 3), st.sampled_from(PIECES)), max_size=2
    ),
)
def test_damaged_text_gives_a_circuit_or_our_own_error(saved, text, edits):
    for start, length, piece in edits:
        text = text[:start] + piece + text[start + length :]
    with suppress(QuiesceError):
        assert read_circuit(saved(text)).num_qubits
