"""The checks of plain arguments, and how numbers and users' text are shown."""

import math
import pickle
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import quiesce as qs
from quiesce.errors import InputError, NotApplicableError, check_flag, check_number, warn
from quiesce.results.tables import Table, with_error
from quiesce.workflow.advice import workable
from tests.warned import UNPUBLISHED, expects

HOSTILE = "a\x1b[2J\x9b\u202e\r<b>$x$"


@pytest.mark.parametrize("value", [0.5, np.float32(0.5), np.array(0.5), Fraction(1, 2)])
def test_any_real_number_passes_as_a_float(value):
    number = check_number("x", value, above=0, maximum=0.5)
    assert (type(number), number) == (float, 0.5)


@pytest.mark.parametrize(
    "value", [True, np.True_, "1", None, 1j, math.nan, math.inf, 10**400, [1], np.ones(2)], ids=type
)
def test_what_is_no_finite_real_number_is_refused(value):
    with pytest.raises(InputError, match="x must be a finite real number, not"):
        check_number("x", value)


def test_bounds_are_open_or_closed_as_named():
    assert check_number("x", 0, minimum=0, maximum=0) == 0
    assert check_number("x", math.inf, maximum=math.inf) == math.inf
    for value in (0, 1):
        with pytest.raises(InputError, match=r"above 0 and below 1, not \d\. Try 0\.5\.$"):
            check_number("x", value, above=0, below=1, advice="Try 0.5.")


@pytest.mark.parametrize("value", [1, "no", None, np.array([True, False])], ids=type)
def test_a_flag_is_true_or_false(value):
    assert check_flag("x", np.True_) is True
    with pytest.raises(InputError, match="True or False"):
        check_flag("x", value)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.123456, 0.00234, "0.1235 ± 0.0023"),
        (-1234.5, 56, "-1234 ± 56"),
        (0.5, 0, "0.5 ± 0"),
        (-107.6543219, 0.00016, "-107.65432 ± 0.00016"),
        (9.8765e-16, 1.2e-17, "9.88e-16 ± 1.2e-17"),
        (1.23456e20, 1e17, "1.2346e+20 ± 1.0e+17"),
        (1, 1e-20, "1 ± 1e-20"),
        (math.nan, 0.1, "nan ± 0.1"),
    ],
)
def test_a_value_is_rounded_like_its_error_bar(value, error, text):
    assert with_error(value, error) == text


@given(st.floats(-1e4, 1e4), st.floats(1e-6, 1e3), st.integers(-200, 200))
def test_rounding_stays_inside_the_error_bar_at_any_scale(value, error, power):
    value, error = value * 10.0**power, error * 10.0**power
    shown = [float(part) for part in with_error(value, error).split("±")]
    assert shown == pytest.approx([value, error], abs=0.06 * error, rel=0)


def test_an_error_keeps_its_cause_its_advice_and_other_methods_apart():
    error = NotApplicableError("It is 'zne' shaped.", "Use fewer qubits.", methods=["ff", "clp"])
    assert str(error) == "It is 'zne' shaped. Use fewer qubits. Or use method='ff' or method='clp'."
    assert str(pickle.loads(pickle.dumps(error))) == str(error)

    def only(*names):
        def attempt(method):
            if method.name not in names:
                raise NotApplicableError("No.")

        return workable(error, "vns", attempt)

    assert only("clp", "zne").methods == ("clp",)
    assert only("none", "zne").methods == ("zne",)
    assert str(only("vns")) == "It is 'zne' shaped. Use fewer qubits."
    assert type(only()) is NotApplicableError


def is_plain(text):
    return text.replace("\n", "").isprintable()


def test_tables_errors_and_warnings_spell_out_control_codes():
    table = Table(HOSTILE, [HOSTILE], [[HOSTILE + "\n"]], [HOSTILE])
    with pytest.warns(qs.QuiesceWarning) as caught:
        warn(HOSTILE)
    for text in (table.text(), table.html(), str(InputError(HOSTILE)), str(caught[0].message)):
        assert is_plain(text)
        assert r"a\x1b[2J\x9b\u202e\r" in text
    assert len(table.text().splitlines()) == 4
    assert "<b>" not in table.html()
    assert "$x$" not in table.html()


@expects(UNPUBLISHED)
def test_names_stay_text_in_results_previews_and_rehearsals():
    backend = FakeManilaV2()
    backend.name = HOSTILE
    circuit = QuantumCircuit(1, name=HOSTILE)
    circuit.ry(Parameter(HOSTILE), 0)
    estimator, pub = qs.Estimator(backend, "none", seed=1), (circuit, "Z", [0.3])
    result = estimator.run([pub]).result()[0]
    rehearsal = qs.rehearse(pub, backend, methods=["none"], devices=1, seed=1)
    for shown in (result, estimator.plan([pub])[0], rehearsal):
        assert all(map(is_plain, (str(shown), repr(shown), shown._repr_html_())))
    assert r"\x1b" in str(result)
    assert is_plain(repr(qs.Simulator(backend)))
    with pytest.raises(InputError) as refusal:
        estimator.run([(circuit, "Z")]).result()
    assert is_plain(str(refusal.value))
