import numpy as np
import pytest
from matplotlib import pyplot
from qiskit.quantum_info import SparsePauliOp

import quiesce as qs
from tests.ff.support import PAPER, chain_device
from tests.signed.support import magnetization, run, zero_angle_su2
from tests.warned import BIAS, quietly

OBSERVABLES = [[magnetization(4), SparsePauliOp(["IIII", "IZZI"], [5, -2]), SparsePauliOp("IIII")]]


@quietly(BIAS)
def result_of(method):
    return run(chain_device(24), method, zero_angle_su2(4, 3), OBSERVABLES, shots=200_000, seed=0)


@pytest.fixture(autouse=True)
def no_figure_left_open():
    yield
    pyplot.close("all")


@pytest.mark.parametrize("method", ["ff", PAPER, qs.FoldingFree(score="qic"), "zne", "balanced"])
@pytest.mark.parametrize("index", [1, (0, 1)])
def test_the_curve_leads_from_the_points_to_the_value_with_its_error(method, index):
    result = result_of(method)
    value, error = result.data.evs[0, 1], result.data.stds[0, 1]
    ax = qs.plots.fit(result, index, ideal=3)
    drawn = {each.get_label().split()[0]: each for each in [*ax.lines, *ax.containers]}
    assert drawn["fit"].get_xydata()[0] == pytest.approx([0, value], abs=error)
    bar = drawn["mitigated"].lines[2][0].get_segments()[0]
    assert bar == pytest.approx(np.array([[0, value - error], [0, value + error]]))
    points = drawn["measured"].lines[0].get_ydata().astype(float)
    assert np.isclose(points, result.data.raw_evs[0, 1]).any()
    assert drawn["ideal"].get_ydata()[0] == 3


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("none", {}, "made no fit"),
        ("ff", {"index": 2}, "not constant"),
        ("ff", {"index": 3}, "does not pick one value"),
        ("ff", {"ideal": [1, 2]}, "real number"),
    ],
)
def test_what_cannot_be_drawn_is_refused(method, options, message):
    with pytest.raises(qs.QuiesceError, match=message):
        qs.plots.fit(result_of(method), **options)


def test_a_whole_job_is_refused():
    with pytest.raises(qs.QuiesceError, match=r"result\(\)\[0\]"):
        qs.plots.fit([result_of("ff")])
