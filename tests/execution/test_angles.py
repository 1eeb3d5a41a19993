import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit.circuit import Parameter

from quiesce.execution.angles import Expressions

A, B = Parameter("a"), Parameter("b")
EXPRESSIONS = [
    A,
    2 - A / 3,
    A + 0.5 * B - A,
    A * B,
    A.sin() + B,
    abs(A),
    A.sign(),
    A**2,
    A / (B + 9),
]


@given(st.floats(-7, 7), st.floats(-7, 7))
def test_angles_equal_qiskits_own_binding(a, b):
    expected = [
        float(expression.bind({A: a, B: b}, allow_unknown_parameters=True))
        for expression in EXPRESSIONS
    ]
    assert Expressions(EXPRESSIONS)({"a": a, "b": b}) == pytest.approx([0, *expected], abs=1e-12)
