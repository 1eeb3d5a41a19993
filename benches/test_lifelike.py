"""Accuracy under lifelike noise against Runtime's Estimator, and the simulator's speed."""

import time
from functools import cache

import numpy as np
import pytest
from qiskit_aer import AerSimulator
from scipy.stats import gmean

import quiesce as qs
from benches.figures import Page, rms, seconds, times
from benches.scoreboard import cases, lifelike, lifelike_peers
from benches.timing import best_time
from quiesce.noise.noisy import Placement, runnable
from quiesce.noise.timeline import with_noise
from quiesce.simulation.aer_circuits import written
from tests.simulation.support import layered, measure, path, values_of, z_terms

# Single results may be in doubt, and say so. What counts here is how far off they are.
pytestmark = pytest.mark.filterwarnings("default::quiesce.QuiesceWarning")

ROWS = lifelike.rows(names=("brickwork", "cluster", "qaoa", "ghz"))
PAGE = Page(
    __file__,
    "Accuracy under lifelike noise",
    """Dense brickwork (7 qubits), a coupled-cluster ansatz (6), routed QAOA (6) and a GHZ state
    (24), at 2 × 10⁵ shots. Each is run four times on each of two simulated days, and every tool
    gets the same transpiled circuit. Boston and Pittsburgh are Herons; Sherbrooke is an Eagle.""",
)
DEFAULT = PAGE.table(
    "ZNE and Runtime",
    """The RMSE, and the stated width √(`stds`² + `biases`²). Runtime's Estimator is at resilience
    level 2 with its decoupling on.""",
    ["Workload", "Device", "ZNE", "Its stated width", "Runtime"],
    labels=2,
)
SUMMARY = PAGE.table("ZNE over all rows", "Ratios are geometric means.", ["Measure", "Value"])
METHODS = PAGE.table(
    "The other methods",
    """The RMSE as a share of that of `"none"`, in geometric mean over the rows that the method can
    run. The layout methods choose their own qubits. "Covered" is the share of values within twice
    the stated width.""",
    ["Method", "Rows", "Heron", "Eagle", "Covered"],
)
SPEED = PAGE.table(
    "The simulator's speed",
    "Eight qubits and 200 two-qubit gates, against Aer's density matrix with the same channels.",
    ["Device", "Untwirled", "Averaged over twirls", "Aer", "Ratio"],
)


@cache
def ours():
    return {row: lifelike.ours(row) for row in ROWS}


def test_zne_beats_runtime_with_decoupling():
    ratios = []
    for row, (errors, widths) in ours().items():
        theirs = rms(lifelike_peers.runtime(row))
        ratios.append(rms(errors) / theirs)
        DEFAULT.add(row.workload, row.device.title(), rms(errors), rms(widths), theirs)
    SUMMARY.add("RMSE over Runtime's", f"{gmean(ratios):.2f}")
    assert gmean(ratios) <= 0.7


@pytest.mark.xfail(reason="folding `ecr` amplifies another noise than a spreading term meets")
def test_the_worst_row_of_zne():
    assert max(rms(errors) for errors, _ in ours().values()) <= 0.06


def test_the_stated_width_covers_the_error():
    covered = np.mean([np.mean(abs(errors) <= 2 * widths) for errors, widths in ours().values()])
    SUMMARY.add("Values within twice the stated width", f"{covered:.0%}")
    assert covered >= 0.9


def test_the_stated_width_is_not_far_above_the_error():
    ratio = gmean([rms(widths) / rms(errors) for errors, widths in ours().values()])
    SUMMARY.add("Stated width over RMSE", f"{ratio:.2f}")
    assert ratio <= 2


@cache
def raw(row):
    return rms(lifelike.ours(row, "none", days=1)[0])


@pytest.mark.parametrize("method", ["zne", "vns", "guess", "ff", "balanced", "clp"])
def test_each_method_gains_on_heron(method):
    shares, covered = {"Heron": [], "Eagle": []}, []
    for row in ROWS:
        try:
            errors, widths = lifelike.ours(row, method, days=1)
        except qs.QuiesceError as refusal:
            print(f"\n{method} on {row}: {refusal}")
            continue
        shares["Eagle" if row.device == "sherbrooke" else "Heron"].append(rms(errors) / raw(row))
        covered.append(np.mean(abs(errors) <= 2 * widths))
    means = [f"{gmean(own):.2f}" if own else "–" for own in shares.values()]
    METHODS.add(f'`"{method}"`', len(covered), *means, f"{np.mean(covered):.0%}")
    assert gmean(shares["Heron"]) < 0.8


def test_the_mean_over_twirls_stands_in_well_for_runtimes_own():
    row = lifelike.Row("ghz", "sherbrooke", width=6)
    each, averaged = (lifelike_peers.runtime(row, days=1, averaged=flag) for flag in (False, True))
    print(f"\nTwirl by twirl {each.mean(axis=0)}, averaged {averaged.mean(axis=0)}")
    assert each.mean(axis=0) == pytest.approx(averaged.mean(axis=0), abs=0.03)


@pytest.mark.parametrize("device", ["boston", "sherbrooke"])
def test_lifelike_speed(device):
    """One circuit with coherent noise. Aer's time leaves out the writing of its channels."""
    backend = cases.backend(device)
    layout, terms = path(backend, 8), z_terms(8, pairs=True)
    circuit = layered(backend.target, layout, 57, seed=0)
    assert circuit.num_nonlocal_gates() == 200

    def simulator():
        return qs.Simulator(backend, lifelike=True, readout_noise=False, seed=1)

    def run(twirling=False):
        return measure(simulator(), circuit, layout, [terms], twirling=twirling).samples[0].means

    placement = Placement(simulator()._model, layout)
    noisy = written(with_noise(runnable(circuit), placement), placement, range(8))
    noisy.save_density_matrix()
    started = time.perf_counter()
    result = AerSimulator(method="density_matrix").run(noisy, shots=1).result()
    theirs, plain, twirled = (
        time.perf_counter() - started,
        best_time(run),
        best_time(lambda: run(True)),
    )
    gap = abs(values_of(result.data()["density_matrix"], terms) - run()).max()
    ratio = times(theirs / max(plain, twirled))
    SPEED.add(device.title(), *map(seconds, (plain, twirled, theirs)), ratio)
    assert gap < 1e-6
    assert theirs / max(plain, twirled) >= 10
