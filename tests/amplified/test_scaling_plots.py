import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp

import quiesce as qs
from tests.amplified.circuits import echo
from tests.amplified.support import line, run
from tests.warned import BIAS, tolerates

pyplot = pytest.importorskip("matplotlib.pyplot")
PAIR = line(2, error=lambda edge: 0.015)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def lines(ax):
    return {each.get_label(): each.get_xydata().T for each in ax.lines}


def test_the_mitigation_function():
    s, mitigated = lines(qs.plots.mitigation_function([1, 4], s_min=0.4))["order 1"]
    assert mitigated == pytest.approx((3 * s - s**3) / 2)


def test_the_overhead_passes_through_the_papers_point():
    drawn = lines(qs.plots.overhead(0.4, infidelity=0.024))
    assert drawn["Taylor, 1 layer"][:, 14] == pytest.approx([0.0233, 3.63e8], rel=0.01)
    assert drawn["VNS, 2 layers"][:, 3] == pytest.approx([0.0229, 4.51e4], rel=0.01)


@pytest.mark.parametrize(("backend", "prefix"), [(PAIR, ""), ([PAIR, PAIR], "device 1, ")])
def test_the_value_against_g_keeps_the_constant(backend, prefix):
    pub = (echo()[0], ["IZ", SparsePauliOp(["ZZ", "II"], [1, 5])])
    result = run(backend, qs.VNS(order=2), pub, 0)
    g, value = lines(qs.plots.value_against_g(result, 1, ideal=6))[f"{prefix}order 2"]
    assert value == pytest.approx(5 + qs.vns.mitigation_function(2, g * 0.98**10))


def test_the_value_against_g_for_outside_data():
    found = qs.extrapolate([1, 3], [8.0, 5.0], 0.1, method="vns")
    g, value = lines(qs.plots.value_against_g(found))["order 1"]
    assert value == pytest.approx(12 * g - 2.5 * g**3)


@pytest.mark.parametrize("method", [qs.ZNE(), qs.VNS(order=2), qs.VNS(order=1, layers=2)], ids=repr)
def test_the_fitted_curve_ends_at_the_value_and_meets_the_raw_point(simulator, quench, method):
    result = run(simulator, method, quench[0], 0)
    x, y = lines(qs.plots.fit(result))["fit"]
    expected = [result.data.evs[0], result.data.raw_evs[0]]
    assert np.interp([0, 1], x, y) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: qs.plots.mitigation_function(-1), "order"),
        (lambda: qs.plots.mitigation_function(g=1.2), "s_min"),
        (lambda: qs.plots.overhead(2), "s_min"),
        (lambda: qs.plots.overhead(0.5, layers=0), "layers"),
        (lambda: qs.plots.value_against_g([1, 2]), "one pub"),
        (lambda: qs.plots.value_against_g(run(PAIR, "zne", echo())), "Only 'vns'"),
        (lambda: qs.plots.value_against_g(run(PAIR, "vns", echo()), 3), "one value"),
    ],
)
@tolerates(BIAS)
def test_bad_input(draw, message):
    with pytest.raises(qs.QuiesceError, match=message):
        draw()
