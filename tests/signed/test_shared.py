"""What both methods must do: honest errors, several devices, saved runs and plots."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import quiesce as qs
from quiesce import plots
from tests.signed.support import (
    chain,
    grid_device,
    ideal,
    layered,
    local_terms,
    magnetization,
    pauli,
    ring,
    ring_device,
    rms,
    run,
    zero_angle_su2,
)
from tests.warned import BIAS, RANGE, tolerates

pytestmark = pytest.mark.parametrize("method", ["clp", "balanced"])
GRID = grid_device(4, 4, seed=1)
CIRCUIT, TERMS = layered(chain(4), 2, seed=0), local_terms(4)
TRUTH = ideal(CIRCUIT, TERMS)


@tolerates(BIAS)
def test_error_bars_cover(method, torino):
    estimator = qs.Estimator(torino, method, shots=20_000, seed=0)
    results = estimator.run([(CIRCUIT, [*TERMS, sum(TERMS)])] * 25).result()
    truth = np.append(TRUTH, TRUTH.sum())
    pulls = np.array([(result.data.evs - truth) / result.data.stds for result in results])
    assert rms(pulls) == pytest.approx(1, abs=0.15)
    assert rms(pulls[:, -1]) == pytest.approx(1, abs=0.35)


@pytest.mark.parametrize("shots", [None, 200_000])
@tolerates(RANGE, BIAS)
def test_the_bias_estimate_follows_the_drift(method, shots):
    circuit, terms = zero_angle_su2(6, 3), [pauli(6, "Z", [qubit]) for qubit in range(6)]

    def study(drift, runs):
        simulators = (qs.Simulator(GRID, drift=drift, seed=seed) for seed in range(runs))
        results = [run(each, method, circuit, terms, shots=shots).data for each in simulators]
        return (np.array([data[key] for data in results]) for key in ("evs", "stds", "biases"))

    values, stds, biases = study(0.4, 10)
    assert rms(values - 1) > 2 * rms(stds)
    assert 0.6 < rms(values - 1) / rms(np.hypot(stds, biases)) < 1.6
    assert rms(list(study(0, 2))[2]) < rms(biases) / 5


def test_rings_of_equal_noise_on_each_device_serve_together(method):
    targets = [ring_device([0.003] * 4), ring_device([0.009] * 4)]
    circuit = layered(ring(4), 2, seed=0)
    truth = ideal(circuit, TERMS)
    result = run([qs.Simulator(target) for target in targets], method, circuit, TERMS)
    assert {layout[0] // 4 for layout in result.metadata["layouts"]} == {0, 1}
    if method == "clp":
        assert rms(result.data.evs - truth) < rms(result.data.raw_evs - truth) / 20
    # Nothing shows whether one device is noisier than it says, so the bias allows for it.
    off = [qs.Simulator(targets[0], scale=1.3), qs.Simulator(targets[1])]
    data = run(off, method, circuit, TERMS).data
    assert 0.4 < rms(data.evs - truth) / rms(data.biases) < 2


def test_a_circuit_in_pieces_stays_on_one_device(method):
    simulators = [qs.Simulator(grid_device(3, 3, seed, 0.003 * seed)) for seed in (1, 2)]
    circuit = layered([(0, 1), (2, 3)], 2, seed=0)
    result = run(simulators, method, circuit, TERMS)
    assert all(len({qubit // 9 for qubit in layout}) == 1 for layout in result.metadata["layouts"])
    assert result.data.evs == pytest.approx(ideal(circuit, TERMS), abs=1e-3)


def test_devices_with_different_gates_each_run_the_whole_method(method, torino, sherbrooke):
    result = run([torino, sherbrooke], method, CIRCUIT, TERMS)
    assert len(result.metadata["plans"]) == 2
    assert rms(result.data.evs - TRUTH) < rms(result.data.raw_evs - TRUTH) / 2


def test_a_saved_run_refits_linearly(method, tmp_path):
    result = run(qs.Simulator(GRID), method, CIRCUIT, TERMS[5], shots=20_000, seed=0)
    result.save(tmp_path / "run")
    kind = qs.Cyclic if method == "clp" else qs.Balanced
    refit = qs.load(tmp_path / "run").combine(method=kind(extrapolator="linear"))
    assert refit.data.evs == pytest.approx(sum(v.weight * v.means[0] for v in result.variants))
    assert refit.data.evs != result.data.evs


def test_the_plotted_line_joins_the_value_to_the_points(method):
    simulator, observable = qs.Simulator(GRID), magnetization(4) + pauli(4, "I", [0], 2)
    result = run(simulator, method, zero_angle_su2(4, 3), observable)
    ax = plots.fit(result, ax=Figure().subplots())
    x, y = next(line for line in ax.lines if line.get_label() == "fit").get_data()
    points_x, points_y = ax.containers[0].lines[0].get_data()
    assert (x[0], y[0]) == pytest.approx((0, float(result.data.evs)))
    assert len(points_x) == (2 if method == "clp" else len(result.variants))
    assert rms(np.interp(points_x, x, y) - points_y) < 0.1 * rms(3 - points_y)
