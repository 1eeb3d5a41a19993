"""The Rust parser against the reference parser, which is the judge of every statement."""

import random
import re

import openqasm3
import pytest
from openqasm3 import ast
from qiskit import QuantumCircuit, qasm3
from qiskit.circuit import ParameterVector
from qiskit.circuit.random import random_circuit
from qiskit.quantum_info import Operator

from quiesce.errors import InputError
from quiesce.files import read_circuit
from quiesce.files.qasm3 import statements, syntax
from quiesce.files.qasm3.native import parse_natively

HEAD = 'OPENQASM 3; include "stdgates.inc"; qubit[3] q; bit[3] c;\n'
COMMON = [
    "rz(-3*pi/8) q[1];",
    "U(1e-3, 0.5 - 1 - 2, 3/2/5 % 2) $2;",
    "rx(sin(a[1]) * -(θ + 1)) q[i + 1];",
    "cx q[0:1], r[4:-2:0];",
    "c[0] = measure q[1];",
    "measure q[1] -> c[0];",
    "measure q;",
    "c = f(q[0], 2);",
    "barrier;",
    "barrier a, b[1];",
    "reset q;",
    "delay[1.5us + 10dt] q, r;",
    "input float[64] _θ_0_;",
    "inv @ ctrl(2) @ negctrl @ pow(2) @ rx(1) a, b;",
    "gphase(1);",
    "gate g(a, b) c, d {\n x c;\n rx(a) d;\n}",
    "if (c[0] == 1 && !d || e < 1 << 2) {\n x q; }\nelse {\n y q; }",
    "if (a | b ^ c & d) { reset q; }",
    "if (c == 2)\n x q[0];",
    "for uint i in [0:2:5] { x q[i]; }",
]
UNUSUAL = [
    "rx(-2**2) q;",
    "rx(0x10 + 1_0 + 2. + .5) q;",
    "if (a & b == c) { x q; }",
    "if (a == b < c) { x q; }",
    "if (a) x q; else y q;",
    "if (a) if (b) x q; else y q;",
    "if (a) { x q; } else if (b) { y q; }",
    "for int i in {1, 2} x q[{i, 0}];",
    "array[int, 2] a = {1, 2};",
    "switch (c) { case 0 { x q; } default { } }",
    "#pragma a; { b",
    "@note a; }\nx q;",
    "ctrl @ gphase(1) q;",
    "{ x q; }",
    "def f(qubit a) -> bit { return measure a; }",
]
WORDS = [*"+-*/%^&|~!<>=,;:.@$()[]{}\n 1q", "**", "->", "0.5", "im", "else", "measure", "gate", ""]


def lines(tree):
    return [part.span.start_line for part in syntax.parts(tree) if isinstance(part, ast.Statement)]


def damaged(code, rng):
    tokens = re.findall(r"[\w.]+|.", code, re.DOTALL)
    start = rng.randrange(len(tokens))
    tokens[start : start + rng.randrange(3)] = [rng.choice(WORDS + tokens)]
    return "".join(tokens)


@pytest.mark.parametrize("code", COMMON)
def test_a_common_statement_gets_the_reference_parsers_tree(code):
    tree, expected = parse_natively(code, 1), openqasm3.parse(code).statements
    assert tree == expected
    assert lines(tree) == lines(expected)


def test_a_program_is_cut_only_between_statements():
    codes = COMMON + UNUSUAL * 2
    random.Random(0).shuffle(codes)
    program = "\n".join(codes)
    tree, expected = list(syntax.parse(program, "", 3)), openqasm3.parse(program).statements
    assert tree == expected
    assert lines(tree) == lines(expected)


def test_damaged_statements_are_read_alike_or_left_alone(capfd):
    rng, taken = random.Random(0), 0
    for _ in range(3000):
        code = damaged(rng.choice(COMMON + UNUSUAL), rng)
        if tree := parse_natively(code, 1):
            assert tree == openqasm3.parse(code).statements, code
            taken += 1
    assert taken > 100
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("part", ["!", "a = ", "for int i in a ", "if (a) {} else ", "("])
def test_deep_recursion_is_kept_from_the_rust_parser(part):
    assert parse_natively(part * 50_000 + "a;", 1) is None


def test_only_the_header_of_qiskits_files_needs_the_reference_parser(saved, monkeypatch):
    circuit = random_circuit(4, 12, seed=1, measure=True, reset=True, conditional=True)
    for angle in ParameterVector("θ", 3):
        circuit.rzz(2 * angle, 0, 1)
    seen, parse = [], openqasm3.parse
    monkeypatch.setattr(openqasm3, "parse", lambda code: seen.append(code) or parse(code))
    read_circuit(saved(qasm3.dumps(circuit) + "\n#pragma braket verbatim\nbox { x q[0]; }"))
    assert len(seen) == 5  # the version, the include, two registers and the pragma


@pytest.mark.parametrize(
    "fault",
    ["cx q[0] q[1];", "x q[0];;", "x q[3];", "cx q[0], q[0];", "OPENQASM 3;", "}", "x q[0] ?;"],
)
def test_a_late_fault_names_its_line(fault, saved):
    with pytest.raises(InputError, match="line 6: "):
        read_circuit(saved(HEAD + "gate g a {\n x a;\n}\ng q[0];\n" + fault + "\nx q[0];"))


@pytest.mark.parametrize(
    ("definition", "angle"),
    [
        ("gate rx(t) a { U(abs(t), -pi/2, pi/2) a; }", 1),
        ("gate g(t) a { U(t % 2, -pi/2, pi/2) a; } gate rx(t) a { g(t) a; }", 1),
        ("gate rx(t) a { U(2 * t, -pi/2, pi/2) a; }", -2),
        ("gate rx(t) a { U(t, -pi/2, pi/2) a; }", -1),
    ],
)
def test_a_namesake_is_the_standard_gate_only_if_it_is_so_at_every_angle(definition, angle, saved):
    expected = QuantumCircuit(3)
    expected.rx(angle, 0)
    circuit = read_circuit(saved(f"{HEAD}{definition} rx(0) q[1]; rx(-1) q[0];"))
    assert Operator(circuit).equiv(expected)


def test_an_instruction_and_its_operation_have_the_same_angle(saved):
    circuit = read_circuit(saved(HEAD + "rz(0.5) q[0]; if (c[0]) { rz(0.25) q[0]; }"))
    assert circuit[0].operation.params == [0.5]
    assert circuit[1].operation.blocks[0][0].operation.params == [0.25]


def test_a_long_file_is_not_mistaken_for_a_long_loop(saved, monkeypatch):
    monkeypatch.setattr(statements, "MAX_STEPS", 10)
    assert len(read_circuit(saved(HEAD + "x q[0];" * 100 + " " * 2**21))) == 100
