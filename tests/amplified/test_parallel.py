import numpy as np
import pytest

import quiesce as qs
from tests.amplified.circuits import echo
from tests.amplified.support import line, run
from tests.warned import BIAS, RANGE, expects, tolerates

GOOD, POOR = line(2, error=lambda edge: 0.005), line(2, error=lambda edge: 0.05)


def test_each_device_finds_its_own_g():
    result = run([GOOD, POOR], qs.VNS(order=1), echo(), 0)
    found = [device["g"][0] for device in result.metadata["fit"]["devices"]]
    assert found == pytest.approx((1 - np.array([0.005, 0.05]) * 4 / 3) ** -10, rel=0.002)
    assert result.data.evs == pytest.approx(1, abs=1e-4)


@tolerates(BIAS)
def test_devices_with_different_gates_share_one_budget(torino, sherbrooke, quench, tmp_path):
    pub, ideal = quench
    result = run([torino, sherbrooke], "vns", pub, shots=10**6)
    assert result.metadata["shots"] <= 10**6
    assert {name for v in result.variants for name in v.circuit.count_ops()} >= {"cz", "ecr"}
    assert (np.abs(result.data.evs - ideal) < 0.03).all()
    result.save(tmp_path / "run")
    assert qs.load(tmp_path / "run").data.evs == pytest.approx(result.data.evs)


@tolerates(BIAS, RANGE)
@expects("g stopped at its limit")
def test_a_poor_device_cannot_spoil_a_good_one_and_the_error_bar_is_right():
    estimator = qs.Estimator([GOOD, POOR], qs.VNS(order=1), shots=40_000, seed=1)
    results = estimator.run([echo()] * 60).result()
    evs, stds = (np.array([result.data[key] for result in results]) for key in ("evs", "stds"))
    assert stds.mean() < 1.05 * run(GOOD, qs.VNS(order=1), echo(), shots=20_000).data.stds
    assert evs.std() == pytest.approx(stds.mean(), rel=0.3)
    assert evs.mean() == pytest.approx(1, abs=stds.mean() / 2)


@tolerates(RANGE)
@expects(BIAS)
def test_devices_that_disagree_raise_the_bias():
    overdone = qs.Simulator(GOOD, true_gain={3: 6})
    agreeing, differing = (run([GOOD, b], qs.VNS(order=1), echo()) for b in (GOOD, overdone))
    assert agreeing.data.biases < agreeing.data.stds
    assert differing.data.biases > abs(differing.data.evs - 1) > 3 * differing.data.stds
