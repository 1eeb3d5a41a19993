import io
import json
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from qiskit import QuantumCircuit, qasm3
from qiskit.circuit import Parameter, ParameterVector

from quiesce.errors import InputError, LimitError, QuiesceError, QuiesceWarning
from quiesce.files import parameters, read_circuit, read_parameters


def circuit_with(symbols):
    circuit = QuantumCircuit(1)
    for symbol in symbols:
        circuit.rx(Parameter(symbol) if isinstance(symbol, str) else symbol, 0)
    return circuit


TWO = circuit_with(["gamma", "beta"])
ONE_SET = [
    "gamma = -1.25\nbeta = 0.5",
    "GAMMA=-1,25; Beta=1/2;",
    "gamma: -1.25, beta: 5e-1",
    "0.5 -1.25",
    "0.5, -1.25",
    "0,5;-1,25",
    "0.5\n-1.25\n",
    "name,value\ngamma,-1.25\nbeta,0.5",
    "Value,Parameter,Notes\n-1.25,gamma,fitted\n0.5,beta",
    "beta,Remarks,gamma\n0.5,fitted,-1.25",
    "gamma;-1,25\nbeta;0,5",
    "gamma,,-1.25\nbeta,,0.5",
    "name,,value,error\ngamma,,-1.25,\nbeta,,0.5,",
    "0.5,,-1.25",
    "gamma -1.25\nbeta 0.5",
    '{"gamma": -1.25,\n"beta": "0,5"}',
    "[0.5,\n-1.25]",
    "[ 0.5  -1.25]",
    "array([ 0.5 , -1.25])",
    "{'gamma': np.float64(-1.25), 'beta': 0.5}",
    "{Parameter(gamma): -1.25, Parameter(beta): 0.5}",
    ",0\n0,0.5\n1,-1.25",
    "0\n0.5\n-1.25",
    '{"1":-1.25,"0":0.5}',
    '{"name":{"0":"gamma","1":"beta"},"value":{"0":-1.25,"1":0.5}}',
]
SWEEPS = [
    "gamma = 2, 3\nbeta = 0.5",
    "gamma = [2.0,3.0]\nbeta = 0,5 0,5",
    "gamma,beta\n2,0.5\n3,0.5",
    "Scan of 3 May, run 2\n\nGamma;BETA;\n2;0,5;\n3;0,5;",
    ",gamma,beta\n0,2,0.5\n1,3,0.5",
    "# gamma beta\n2 0.5\n3 0.5",
    "0.5\t2\n0.5\t3",
    "gamma,beta\n[rad],[rad]\n2,0.5\n3,0.5",
    "gamma,,beta\n2,,0.5\n3,,0.5",
    "gamma,energy,beta\n2,,0.5\n3,,0.5",
    "0.5;;2\n0.5;;3",
    '{"gamma": [2, 3], "beta": 0.5}',
    '[{"gamma": 2, "beta": 0.5},\n{"beta": 0.5, "gamma": 3}]',
    "[[0.5, 2], [0.5, 3]]",
    "[[0.5 2. ]\n [0.5 3. ]]",
    "gamma = [2,3]\nbeta = 0.5",
    ",0,1\n0,0.5,2\n1,0.5,3",
    '{"gamma":{"0":2,"1":3},"beta":{"0":0.5,"1":0.5}}',
    '{"gamma":{"1":3,"0":2},"beta":{"0":0.5,"1":0.5}}',
    '{"0":{"gamma":2,"beta":0.5},"1":{"gamma":3,"beta":0.5}}',
    '{"columns":["gamma","beta"],"index":[0,1],"data":[[2,0.5],[3,0.5]]}',
    '{"columns":[0,1],"index":[0,1],"data":[[0.5,2],[0.5,3]]}',
    '{"schema":{},"data":[{"index":0,"gamma":2,"beta":0.5},{"index":1,"gamma":3,"beta":0.5}]}',
    '{"gamma":2,"beta":0.5}\n{"gamma":3,"beta":0.5}',
]


@pytest.mark.parametrize("text", ONE_SET)
def test_every_form_of_one_set(text, saved, editor):
    assert read_parameters(saved(editor(text)), TWO).tolist() == [[0.5, -1.25]]


@pytest.mark.parametrize("text", SWEEPS)
def test_every_form_of_a_sweep(text, saved, editor):
    assert read_parameters(saved(editor(text)), TWO).tolist() == [[0.5, 2], [0.5, 3]]


@pytest.mark.parametrize("text", ["t\n0,5\n1,5", "0,5\n1,5", "[0.5, 1.5]", "t = 0.5 1.5"])
def test_a_single_parameter_takes_a_column(text, saved):
    assert read_parameters(saved(text), circuit_with("t")).tolist() == [[0.5], [1.5]]


def test_a_first_zero_that_could_be_pandas_header_is_pointed_out(saved):
    with pytest.warns(QuiesceWarning, match="pandas"):
        assert read_parameters(saved("0\n0.1"), circuit_with("t"))[:, 0].tolist() == [0, 0.1]


@pytest.mark.parametrize("text", ["t=0,1", "0,1"])
def test_a_file_with_one_value_or_two_is_refused(text, saved):
    with pytest.raises(InputError, match="one value or two"):
        read_parameters(saved(text), circuit_with("t"))


def test_one_clear_decimal_comma_settles_the_others(saved):
    assert read_parameters(saved("beta = 0,5\ngamma = 1,5708"), TWO).tolist() == [[0.5, 1.5708]]


@pytest.mark.parametrize("text", ["t=0,1", "t=-1,2", "t=0,1/2", "t=0,1, 2", "t = 0,1;"])
def test_an_argument_that_is_one_value_or_two_is_refused(text):
    with pytest.raises(InputError, match="one value or two"):
        parameters.parse_parameters([text], circuit_with("t"), "-p")


@pytest.mark.parametrize(
    ("text", "values"),
    [("0,1,2", [0, 1, 2]), ("[0,1]", [0, 1]), ("0, 1", [0, 1]), ("0,5 1,5", [0.5, 1.5])],
)
def test_commas_in_an_argument(text, values):
    found = parameters.parse_parameters([f"t={text}"], circuit_with("t"), "-p")
    assert found[:, 0].tolist() == values


def test_multiples_of_pi(saved):
    values = read_parameters(saved("t = pi -pi/2 3 * PI / 4 0,5π"), circuit_with("t"))
    assert values[:, 0] / np.pi == pytest.approx([1, -0.5, 0.75, 0.5])


def test_names_that_differ_only_in_case_stay_apart(saved):
    assert read_parameters(saved("a = 1\nA = 2"), circuit_with("aA")).tolist() == [[2, 1]]


@pytest.mark.parametrize(
    "text", [json.dumps(list(range(12))), "\n".join(f"θ[{k}] = {k}" for k in range(12))]
)
def test_a_vector_keeps_its_order_through_openqasm(text, saved):
    # Its elements come back as plain names, which Qiskit sorts 0, 10, 11, 1, ...
    circuit = read_circuit(saved(qasm3.dumps(circuit_with(ParameterVector("θ", 12))), "a.qasm"))
    bound = circuit.assign_parameters(read_parameters(saved(text), circuit)[0])
    assert [gate.params[0] for gate in bound.data] == list(range(12))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("beta = 1", "no value for gamma"),
        ("beta = 1\ngama = 2", "line 2: the circuit has no parameter 'gama'"),
        ("beta = 1\nbeta = 2", "line 2: 'beta' is given twice"),
        ("beta = 1\ngamma = nan", "line 2: 'nan' is not a number"),
        ("beta = 1\ngamma = 1/0", "line 2: '1/0' is not finite"),
        ("beta = 1\ngamma = 1,571", "line 2: '1,571' could be"),
        ("beta = 1 2\ngamma = 1 2 3", "'beta' has 2 values"),
        ("beta,gamma\n1,2\n3", "line 3: '' is not a number"),
        ("beta,gamma\n0,5,1,5", "line 2: 4 cells"),
        ("beta,gamma\n#N/A,2\n3,4", "line 2: '#N/A' is not a number"),
        ("beta,gamma\n(1.5),2", "line 2: a spreadsheet means a negative number"),
        ("beta,gamma\n(deg),(deg)\n90,45", "line 2: '.deg.' is not a number"),
        ("1 2\n1 2 3", "line 2: the number of values is 3, not 2"),
        ("0,5\n1,5", "line 1: is '0,5' one number or two"),
        ('{"beta": 1,\n"gamma": null}', "line 2: None is not a number"),
        ("0,1\n0.1,0.2", "line 1: is this pandas' default header"),
        ('{"0":{"0":0.1,"1":0.3},"1":{"0":0.2,"1":0.4}}', "parameters or sets"),
        ("[[1, 2], [3]]", "set 2: the number of values is 1"),
    ],
)
def test_doubtful_input_gets_a_message_with_its_line(text, message, saved):
    with pytest.raises(InputError, match=message):
        read_parameters(saved(text), TWO)


def test_a_sweep_past_the_limit_is_refused(saved, monkeypatch):
    monkeypatch.setattr(parameters, "MAX_VALUES", 5)
    with pytest.raises(LimitError, match="Split the sweep"):
        read_parameters(saved("beta = 1\ngamma = 1 2 3"), TWO)


@given(
    arrays(float, st.tuples(st.integers(1, 4), st.just(2)), elements=st.floats(-1e9, 1e9)),
    st.sampled_from(" ,;\t"),
    st.sampled_from(["", "# "]),
)
def test_what_numpy_writes_is_read_back_exactly(saved, values, delimiter, comments):
    text, header = io.StringIO(), f"gamma{delimiter}beta"
    np.savetxt(text, values[:, ::-1], delimiter=delimiter, header=header, comments=comments)
    assert (read_parameters(saved(text.getvalue()), TWO) == values).all()


PIECES = [*"+-*/,;.:=#()[]{}\"'\t\n |ej019٣", "null", "beta", "name", "pi", "1e308", ""]


@pytest.mark.filterwarnings("ignore:.*is read as")
@settings(max_examples=600)
@given(
    st.sampled_from(["", *ONE_SET, *SWEEPS]),
    st.lists(st.tuples(st.integers(0, 50), st.integers(0, 6), st.sampled_from(PIECES)), max_size=6),
)
def test_damaged_text_gives_finite_values_or_our_own_error(saved, text, edits):
    for start, length, piece in edits:
        text = text[:start] + piece + text[start + length :]
    with suppress(QuiesceError):
        values = read_parameters(saved(text), TWO)
        assert values.shape[1] == 2
        assert np.isfinite(values).all()
