import csv
import io
import json
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.quantum_info import SparseObservable, SparsePauliOp

from quiesce.errors import InputError, LimitError, QuiesceError, QuiesceWarning
from quiesce.files import paulis, read_observables

ENERGY = SparsePauliOp(["IZZ", "XII", "III"], [0.5, -1.25, 2])
TERMS = {(): 2.0, ((0, "Z"), (1, "Z")): 0.5, ((2, "X"),): -1.25}
FORMS = [
    "0.5*Z0 Z1 - 1.25*X2 + 2",
    "0.5 z0*z1 +\n-1.25 x_2 +\n2 i",
    "Z1Z0 * 0.5\n− 1,25 X₂ # field\n+ 2*III;",
    "(0.5)*Z0 Z1 + (-1.25)*X2 + (2)",
    "0.5 IZZ\n-1.25 XII\n2.0 III\n",
    "+5D-1 * IZZ\n- 5/4 * XII\n+ 1 + 1\n",
    "QubitOperator:\n(0.5+0j) [Z0 Z1] +\n(-1.25-1e-17j) [X2] +\n2.0 []",
    "0.5+0j [Z0 Z1] + -1.25+0.j [X2] + 2 [] + 0j [Y1]",
    "IZZ 0.5\nXII -1.25\nIII 2",
    "Z0 Z1   0,5\nX2      -1,25\nI       2",
    "coefficient term\n0.5 Z0 Z1\n-1.25 X2\n2 I",
    "IZZ,0.5\nXII,-1.25\nIII,2",
    "0,5;Z0 Z1\n-1,25;X2\n2;I",
    "term,coefficient\nZ0 Z1,0.5\nX2,-1.25\n[],2\n",
    'Pauli,Coeff\n"IZZ","0,5"\n"XII","-1,25"\n"III",2\n',
    "sep=;\nH2, 0.7 A;;\n;;\nCOEFFICIENT (Ha);Pauli string;Note\n0,5;izz;a, b\n-1,250;xii\n2;iii;",
    ",label,real,imag\n0,IZZ,0.5,0\n1,XII,-1.25,0.0\n2,III,2,0",
    "term\tweight\nZ0 Z1\t0.5\nX2\t-1.25\nI\t2",
    '{"IZZ": 0.5,\n "X2": "-1,25", /* constant */ "": 2,}',
    '[["IZZ", 0.5],\n [-1.25, "X2"], ["I", {"real": 2, "imag": 0}]]',
    '[["ZZ", [0, 1], 0.5],\n ["X", [2], -1.25], ["", [], 2]]',
    '{"paulis": ["IZZ", "XII", "III"],\n "coeffs": [0.5, -1.25, 2]}',
    '[{"label": "IZZ", "coeff": 0.5},\n {"label": "X2", "coeff": -1.25}, ["I", 2]]',
    '{"H": "0.5 Z0 Z1 - 1.25 X2 + 2"}',
    "```csv\nIZZ,0.5\nXII,-1.25\nIII,2\n```",
    "IZZ\n(0.5+0j)\nXII\n(-1.25+0j)\nIII\n(2+0j)",
    "0.5\nZ0 Z1\n-1.25\nX2\n2\nI",
    "0,5 (z0 z1 + 4) - 5 x2 / 4",
    "IZZ,０．５\nXII,－1.25\nIII,2",
    "term,coefficient\n-,(Ha)\nIZZ,0.5\nXII,-1.25\nIII,2",
    '{"IZZ": ["0.5", "0"], "XII": ["-1.25", "0"], "III": ["2", "0"]}',
    # Empty columns
    "IZZ,,0.5\nXII,,-1.25\nIII,,2",
    "0,5;;Z0 Z1\n-1,25;;X2\n2;;I",
    "term,,coefficient,,\nIZZ,,0.5,,\nXII,,-1.25,,\nIII,,2,,",
    "name,term,error,coefficient\n,IZZ,,0.5\n,XII,,-1.25\n,III,,2",
    # Complex numbers in JSON, and Symmer's molecules
    '{"IZZ": [0.5, 0.0], "XII": [-1.25, 0.0], "III": [2, 0]}',
    '[["IZZ", [0.5, 0.0]], ["X", [2], [-1.25, 0.0]], {"term": "I", "coeff": [2, 0]}]',
    '{"paulis": ["IZZ", "XII", "III"], "coeffs": [[0.5, 0], [-1.25, 0], [2, 0]]}',
    '{"IZZ": {"re": 0.5, "im": 0}, "XII": {"re": -1.25, "im": 0},\n'
    '"III": {"__type__": "complex", "__value__": [2, 0]}}',
    '{"hamiltonian": {"IZZ": [0.5, 0.0], "XII": [-1.25, 0.0], "III": [2.0, 0.0]},\n'
    '"data": {"qubit_encoding": "jordan_wigner", "n_qubits": 3}}',
    # OpenFermion's `terms`
    str(TERMS),
    str(TERMS.items()),
    str(list(TERMS.items())),
    str({term: np.complex128(value) for term, value in TERMS.items()}),
    json.dumps(list(TERMS.items())),
    json.dumps({str(term): str(complex(value)) for term, value in TERMS.items()}),
    "\n".join(f'"{term}",{value}' for term, value in TERMS.items()),
    # Qiskit
    str(ENERGY),
    f"H = {ENERGY}",
    str(ENERGY.to_list()),
    str(ENERGY.to_sparse_list()),
    str(dict(ENERGY.to_list())),
    str(list(zip(ENERGY.paulis, ENERGY.coeffs, strict=True))),
    str(SparseObservable(ENERGY)),
    'SparsePauliOp.from_list([("IZZ", 0.5), ("XII", -1.25), ("III", 2)])',
    # PennyLane
    "(0.5 * Z(0)) @ Z(1) + -1.25 * X(2) + 2 * I(0)",
    "(\n    0.5 * (Z(0) @ Z(1))\n  + -1.25 * X(2)\n  + 2 * I([0, 1, 2])\n)",
    "(0.5+0j) * Z(0) @ Z(1)\n+ -1.25 * X(2)\n+ 2.0 * I",
    "(0.5 * (Z(1) + 3 * I())) @ Z(0) - 1.5 * Z(0) - 5 * (X(2) - 1.6) / 4",
    "0.5 * qml.PauliZ(wires=[0]) @ PauliZ(1) - 1.25 * qml.X(2) + 2 * Identity(wires=[0])",
    "  (0.5) [Z0 Z1]\n+ (-1.25) [X2]\n+ (2) [I0]",
    "term,coefficient\nZ(0) @ Z(1),0.5\nX(2),-1.25\nI(),2",
    # Cirq, and Tequila
    "0.500*Z(q(0))*Z(q(1))-1.250*X(q(2))+2.000*I",
    "((0.5+0j)*cirq.Z(cirq.LineQubit(0))*Z(q_1))-1.25*X(q(2))+2",
    "+0.5000Z(0)Z(1)-1.2500X(2)+2.0000",
    # pandas
    '{"term":{"0":"IZZ","1":"XII","2":"I"},"coefficient":{"0":0.5,"1":-1.25,"2":2}}',
    '{"0":{"term":"IZZ","coeff":0.5},"1":{"term":"XII","coeff":-1.25},"2":{"term":"I","coeff":2}}',
    '{"columns":["term","coeff"],"index":[0,1,2],"data":[["IZZ",0.5],["XII",-1.25],["I",2]]}',
    '{"columns":[0,1],"index":[0,1,2],"data":[["IZZ",0.5],["XII",-1.25],["I",2]]}',
    '{"columns":["coeff"],"index":["IZZ","XII","I"],"data":[[0.5],[-1.25],[2]]}',
    '{"name":null,"index":["IZZ","XII","I"],"data":[0.5,-1.25,2]}',
    '{"schema":{"primaryKey":["index"]},"data":[{"index":0,"term":"IZZ","coeff":0.5},'
    '{"index":1,"term":"XII","coeff":-1.25},{"index":2,"term":"I","coeff":2}]}',
    '{"term":"IZZ","coeff":0.5}\n{"term":"XII","coeff":-1.25}\n{"term":"I","coeff":2}\n',
    '{"IZZ":{"coefficient":0.5},"XII":{"coefficient":-1.25},"I":{"coefficient":2}}',
    ",0,1\n0,IZZ,0.5\n1,XII,-1.25\n2,III,2",
    "0,1\nIZZ,0.5\nXII,-1.25\nIII,2",
    "  term  coefficient\n0  IZZ         0.50\n1  XII        -1.25\n2  III  2.00",
]


@pytest.mark.parametrize("text", FORMS)
def test_every_form_gives_the_same_operator(text, saved, editor):
    if isinstance(contents := editor(text), bytes) and not text.isascii():
        contents = text.encode("utf-16")
    (operator,) = read_observables(saved(contents), 3).values()
    assert operator.equiv(ENERGY)


@pytest.mark.parametrize(
    "text",
    [
        "A = Z0\n  + Z1\nB: 2 X2",
        "name,term,coefficient\nA,Z0,1\nB,X2,2\nA,Z1,1",
        '{"A": "Z0 + Z1", "B": {"X2": 2}}',
    ],
)
def test_a_file_may_hold_several_observables(text, saved):
    assert read_observables(saved(text), 3) == {
        "A": SparsePauliOp(["IIZ", "IZI"]),
        "B": SparsePauliOp("XII", 2),
    }


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Z0 +\nZ3", "line 2: 'Z3' acts on qubit 3, but the circuit has 3"),
        ("1 ZZZ\n1 ZZ", "line 2: the label 'ZZ' has width 2"),
        ("Z0 X0", "line 1: .* names a qubit twice"),
        ("Z0\nZ1", "line 2: is 'Z1' a further term or another observable"),
        ("Z0; Z1", "line 1: cannot read"),
        ("Z0 -0.5", "line 1: is -0.5 a coefficient or a constant"),
        ("Z0 +\n", "line 1: the sum ends with a sign"),
        ("1 Z0\n1,234 Z1", "line 2: '1,234' could be 1.234 or 1234"),
        ("Z0;0,5\nZ1;1.234", "line 2: '1.234' could be"),
        ("(1+2j) Z0", "line 1: .*imaginary part 2"),
        ("0.5+0.1i", "line 1: .*imaginary part 0.1"),
        ("1e999 Z0", "line 1: .*not finite"),
        ("A =", "line 1: .*is empty"),
        ("1e-15j Z0 + 1e-15 Z1", "line 1: .*imaginary part 1e-15"),
        ("IZZ\n-0.5", "line 2: .*a coefficient or a constant"),
        ("IZZ\n(0.5+0j)\n+ XII\n(1+0j)", "line 2: .*a coefficient or a constant"),
        ("IZZ\n(0.5+0j)\nXII", "line 2: .*a coefficient or a constant"),
        ("Z(0)\n(0.5+0j)", "line 2: .*a coefficient or a constant"),
        ("Z(0)\nZ(1)", "line 2: is 'Z1' a further term or another observable"),
        ("0.5 Z0 (0.3) Z1", "line 1: a sign is missing"),
        ("Z0 * 0.5 Z1 * 0.3", "line 1: a sign is missing"),
        ("Z0 0.5 Z1", "line 1: '0.5' is out of place"),
        ("(Z0 + X1)\n0.5", "line 2: .*a coefficient or a constant"),
        ('{"ZZI": [0.5, 0.25]}', "imaginary part 0.25"),
        ("{((0, 1), (1, 0)): 0.5}", "is not a Pauli term"),
        ("2 * (Z(0) + X(1)", "line 1: the sum ends early"),
        ("Z('a') @ X('b')", "line 1: .*Number the qubits"),
        ("0.500*Z(q(0, 1))", "line 1: .*Number the qubits"),
        ("0.5 * H(0) @ Z(1)", "line 1: .*Only numbers and the Paulis"),
        ("Z(0) @ X(0)", "line 1: .*names a qubit twice"),
        (
            "SparsePauliOp(['IZZ', 'XII'],\n coeffs=[1.+0.j, ...])",
            "line 2: printing left entries out",
        ),
        ("SparsePauliOp(['IZZ', 'XII'], coeffs=[1.+0.j])", "differ in number"),
        ("SparsePauliOp(['IZZ'], coeffs=[1.+1.j])", "imaginary part 1"),
        ("[('IZZ', __import__('os').getpid())]", "cannot read this as Python prints it"),
        ("0.5 [0^ 1]", "line 1: cannot read"),
        ("A = Z0\nA = Z1", "line 2: two observables"),
        ("term,coefficient\nZ0,0,5", "line 2: 3 cells .* semicolons"),
        ("term,coefficient\nZ0,1\nZ1,", "line 3: '' is not a number"),
        ("term,coefficient\nZ0,1\n,1", "line 3: a term or its name is missing"),
        ("term,coefficient,phase\nZ0,1,2", "line 2: cannot tell what 'phase' is for"),
        ("term,coefficient\nZ0,(1.5)", "line 2: a spreadsheet means a negative number"),
        ("coefficient,term\n1,Z0\n#DIV/0!,Z1", "line 3: '#DIV/0!' is not a number"),
        ("name,term,value\nSpin,Z0,1\nSPIN,Z1,1", "line 3: is 'SPIN' the same observable"),
        ("term,real,imag\nZ0,1,2", "line 2: .*imaginary"),
        ("Z0,1\nterm,coefficient\nZ1,1", "line 2: "),
        ("Z0,n/a\nZ1,0.5", "line 1: 'n/a' is not a number"),
        ("1;Q0\n0,5;Z1", "line 1: 'Q0' is not a Pauli term"),
        ("My terms\nZ0,1\nZ1,0.5", "line 1: .* start it with #"),
        ('{"Z0": 1,\n"Q1": 2}', "line 2: 'Q1' is not a Pauli term"),
        ('{"Z0": 1,\n"Z1": NaN}', "line 2: nan is not finite"),
        ('{"Z0": 1,\n"Z1": true}', "line 2: True is not a number"),
        ('{"Z0": 1, "Z0": 2}', "line 1: the key 'Z0' is repeated"),
        ('{"Z0": 1\n"Z1": 2}', "line 2: this is not valid JSON"),
        ("# nothing\n", "no observable"),
        (b"\0\1\2", "not text"),
    ],
)
def test_doubtful_input_gets_a_message_with_its_line(text, message, saved):
    with pytest.raises(InputError, match=message):
        read_observables(saved(text), 3)


@pytest.mark.parametrize(
    ("text", "terms"),
    [
        ("ZI\n(0.5+0j)", [("ZI", 0.5)]),
        ("ZI\n+ 0.5", [("ZI", 1), ("II", 0.5)]),
        ("Z0 - Z0", [("II", 0)]),
        ("0", [("II", 0)]),
        ("(-1+2j) * (1+2j) * Z0", [("IZ", -5)]),
        ("(1+1e-13j) Z0", [("IZ", 1)]),
        ("1e-15 Z0 + 1e-300 X1", [("IZ", 1e-15), ("XI", 1e-300)]),
        ("1e9 Z0 + 1e-6j X1", [("IZ", 1e9)]),
        (repr(SparsePauliOp("ZI", 0)), [("II", 0)]),
    ],
)
def test_exact_terms(text, terms, saved):
    assert read_observables(saved(text), 2)["input"].to_list() == terms


def test_cirqs_rounding_is_pointed_out(saved):
    with pytest.warns(QuiesceWarning, match="three decimals"):
        assert read_observables(saved("0.171*Z(q(0))"), 1)["input"] == SparsePauliOp("Z", 0.171)


def test_a_name_is_the_same_however_its_accent_is_encoded(saved):
    text = "name,term,value\n\u00e9,Z0,1\ne\u0301,Z1,1"
    assert read_observables(saved(text), 2) == {"é": SparsePauliOp(["IZ", "ZI"])}


def test_limits(saved, monkeypatch):
    with pytest.raises(LimitError, match="nested"):
        read_observables(saved("[" * 100_000), 3)
    with pytest.raises(LimitError, match="16 MiB"):
        read_observables(saved(" " * (2**24 + 1)), 3)
    with pytest.raises(LimitError, match="brackets expand"):
        read_observables(saved("@".join(["(Z(0) + X(1))"] * 40)), 3)
    monkeypatch.setattr(paulis, "MAX_LETTERS", 5)
    with pytest.raises(LimitError, match="line 2: terms times qubits"):
        read_observables(saved("Z0\n+ Z1"), 3)


@pytest.mark.parametrize("term", ["0.5*Z0*Z1", "0.5 * (Z(0) @ Z(1))"])
def test_a_sum_may_be_one_very_long_line(term, saved):
    (operator,) = read_observables(saved("+".join([term] * 20_000)), 2).values()
    assert operator == SparsePauliOp("ZZ", 10_000)


def indexed(label):
    return " ".join(f"{letter}{q}" for q, letter in enumerate(label[::-1]) if letter != "I")


def as_csv(terms, delimiter):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows([("term", "coefficient"), *terms.items()])
    return text.getvalue()


WRITERS = [
    json.dumps,
    lambda terms: str([(p, complex(c)) for p, c in terms.items()]),
    lambda terms: as_csv(terms, ","),
    lambda terms: as_csv({p: f"{c:.17e}".replace(".", ",") for p, c in terms.items()}, ";"),
    lambda terms: " +\n".join(f"{complex(c)} [{indexed(p)}]" for p, c in terms.items()),
    lambda terms: "".join(f"{c:+}*{p.lower()}" for p, c in terms.items()),
]


@settings(max_examples=200)
@given(
    st.dictionaries(
        st.text("IXYZ", min_size=4, max_size=4),
        st.floats(-1e30, 1e30).filter(bool),
        min_size=1,
        max_size=5,
    ),
    st.sampled_from(WRITERS),
)
def test_what_is_written_is_read_back_exactly(saved, terms, write):
    (operator,) = read_observables(saved(write(terms)), 4).values()
    assert dict(operator.to_list()) == terms


PIECES = [*"+-*/,;.:=#()[]{}\"'\t\n |eijIXZ019٣İ", "null", "term", "name", "Z0", "1e308", "\\", "@"]


@pytest.mark.filterwarnings("ignore:.*three decimals")
@settings(max_examples=600)
@given(
    st.sampled_from(["", *FORMS]),
    st.lists(st.tuples(st.integers(0, 99), st.integers(0, 6), st.sampled_from(PIECES)), max_size=6),
)
def test_damaged_text_gives_a_usable_operator_or_our_own_error(saved, text, edits):
    for start, length, piece in edits:
        text = text[:start] + piece + text[start + length :]
    with suppress(QuiesceError):
        for operator in read_observables(saved(text), 3).values():
            assert operator.num_qubits == 3
            assert all(abs(c.real) < float("inf") and not c.imag for c in operator.coeffs)


JSON_VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.floats()
    | st.integers(-1, 4)
    | st.sampled_from(["Z0", "X", "1"]),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["term", "coeff", "real", "imag", "name", "Z1"]), inner)
    ),
    max_leaves=8,
)


@settings(max_examples=300)
@given(JSON_VALUES.map(json.dumps) | st.binary(max_size=30), st.sampled_from(["a.json", "a.csv"]))
def test_any_json_or_bytes_give_operators_or_our_own_error(saved, contents, name):
    with suppress(QuiesceError):
        assert read_observables(saved(contents, name), 3)
