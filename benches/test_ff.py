"""Folding-free extrapolation: accuracy, honesty under drift, QIC probes, size, and the demo."""

import subprocess
import sys
import time
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from qiskit_ibm_runtime import fake_provider

import quiesce as qs
from benches.figures import Page
from tests.ff.support import PAPER, error_sizes
from tests.signed.support import (
    chain,
    ideal,
    layered,
    local_terms,
    magnetization,
    pauli,
    rms,
    run,
    zero_angle_su2,
)

PAGE = Page(
    __file__,
    "Folding-free extrapolation",
    """Under gate noise. Raw is `"none"`. Drift is the σ of a hidden log-normal factor on each true
    rate. A value is covered if it lies within twice √(`stds`² + `biases`²) of the ideal one.""",
)
SU2 = PAGE.table(
    "Wide chains",
    "The mean error of the mean Z of zero-angle `efficient_su2` on 30 to 50 qubits of Torino.",
    ["Setting", "Raw", "Paper's recipe", "Cone", "Cone, worst of nine"],
)
LOCAL = PAGE.table(
    "Local terms",
    "The RMSE of every X, Z and neighbouring ZZ of eight 8-qubit circuits on Fez, at 10⁵ shots.",
    ["Circuit", "Drift", "Raw", "Paper's recipe", "Cone", "`biases`", "Within 2 `stds`", "Covered"],
    labels=2,
)
QIC = PAGE.table(
    "Probes",
    "The RMSE of each Z after a 16-qubit zero-angle `efficient_su2`, on six drifted copies of Fez.",
    ["Drift", "Shots", "Raw", "From the calibration", "From probes", "Covered"],
    labels=2,
)
UNLISTED = PAGE.table(
    "Layouts too many to list",
    "The mean Z of zero-angle `efficient_su2`, ideally 1, at 10⁵ shots.",
    ["Qubits", "Raw", "Cone", "`biases`", "Planning"],
)
SHOTS = 100_000
METHODS = {"raw": "none", "paper": PAPER, "cone": "ff"}
CIRCUITS = {
    "Random, 6 layers": lambda seed: layered(chain(8), 6, 500 + seed),
    "Ising, 6 steps": lambda seed: qs.trotter(qs.models.ising(8), 1 + seed / 10, 6),
    "Heisenberg, 4 steps": lambda seed: qs.trotter(qs.models.heisenberg(8), 0.5 + seed / 20, 4),
    "Ising, 24 steps": lambda seed: qs.trotter(qs.models.ising(8), 3 + seed / 10, 24),
}


@cache
def backend(name):
    return getattr(fake_provider, f"Fake{name}")()


@cache
def simulator(name, drift=0.0, seed=0, readout_noise=True):
    return qs.Simulator(backend(name), drift=drift, seed=seed, readout_noise=readout_noise)


@pytest.mark.parametrize(
    ("setting", "drift", "shots"),
    [
        ("Gate noise, exact values", 0.0, None),
        ("Full noise, 10⁵ shots", 0.0, SHOTS),
        ("Full noise, 10⁵ shots, drift 0.3", 0.3, SHOTS),
    ],
    ids=["exact", "shots", "drift"],
)
def test_ff_on_the_papers_benchmark(setting, drift, shots):
    """Mean error of raw, the paper's recipe and the cone recipe; the cone recipe's worst."""
    errors = {name: [] for name in METHODS}
    for seed, (size, reps) in enumerate(product((30, 40, 50), (1, 2, 3))):
        device = simulator("Torino", drift, seed, readout_noise=bool(shots))
        pub = zero_angle_su2(size, reps), magnetization(size)
        for name, method in METHODS.items():
            errors[name].append(abs(run(device, method, *pub, shots=shots).data.evs - 1))
    SU2.add(
        setting, *(f"{np.mean(each):.1%}" for each in errors.values()), f"{max(errors['cone']):.1%}"
    )
    assert np.mean(errors["cone"]) <= (0.05 if drift else 0.035)


@pytest.mark.parametrize("drift", [0.0, 0.3, 0.6])
@pytest.mark.parametrize("name", CIRCUITS)
def test_ff_on_local_terms(name, drift):
    """Each method's RMS error; the bias estimate; the cover without it and with it."""
    observables, errors, results, sizes = local_terms(8), {key: [] for key in METHODS}, [], []
    for seed in range(8):
        circuit, device = CIRCUITS[name](seed), simulator("Fez", drift, seed)
        truth = ideal(circuit, observables)
        for key, method in METHODS.items():
            result = run(device, method, circuit, observables, shots=SHOTS)
            errors[key].append(result.data.evs - truth)
        results.append((result.data.stds, result.data.biases))
        sizes.append(error_sizes(result, truth))
    stds, biases = np.swapaxes(results, 0, 1)
    covers = np.mean(np.abs(errors["cone"]) < 2 * stds), np.mean(np.less(sizes, 2))
    figures = (f"{rms(each):.3f}" for each in [*errors.values(), biases])
    LOCAL.add(name, drift, *figures, *(f"{cover:.0%}" for cover in covers))
    assert rms(errors["cone"]) < rms(errors["raw"])
    assert covers[1] > (0.9 if drift < 0.5 else 0.8)


@pytest.mark.parametrize("shots", [10**4, 10**5, 10**6])
@pytest.mark.parametrize("drift", [0.0, 0.3, 0.6, 1.0])
def test_ff_with_qic_probes(drift, shots):
    """RMS error of each Z: raw, with scores from the calibration, and with scores from probes."""
    circuit, observables = zero_angle_su2(16, 3), [pauli(16, "Z", [qubit]) for qubit in range(16)]
    methods, devices = ("none", "ff", qs.FoldingFree(score="qic")), range(6)
    results = [
        [
            run(simulator("Fez", drift, seed), method, circuit, observables, shots=shots)
            for seed in devices
        ]
        for method in methods
    ]
    raw, published, probed = (rms([result.data.evs - 1 for result in each]) for each in results)
    cover = np.mean([error_sizes(result, 1) < 2 for result in results[-1]])
    QIC.add(
        drift, f"{shots:,}", *(f"{error:.3f}" for error in (raw, published, probed)), f"{cover:.0%}"
    )
    assert probed < raw
    assert probed < published or drift < 0.6 or shots < 10**5


@pytest.mark.parametrize(("name", "size"), [("Fez", 100), ("Nighthawk", 30)])
def test_ff_where_layouts_cannot_be_listed(name, size):
    """The raw and mitigated mean Z, the bias estimate, and the time to plan."""
    pub = zero_angle_su2(size, 2), magnetization(size)
    estimator = qs.Estimator(simulator(name), "ff", shots=SHOTS)
    started = time.perf_counter()
    estimator.plan([pub])
    seconds = time.perf_counter() - started
    raw, data = (run(simulator(name), method, *pub, shots=SHOTS).data for method in ("none", "ff"))
    values = (f"{each.evs:.3f} ± {each.stds:.3f}" for each in (raw, data))
    UNLISTED.add(f"{size} on {name}", *values, f"{data.biases:.3f}", f"{seconds:.1f} s")
    assert abs(data.evs - 1) < (1 - raw.evs) / 4


def test_ff_demo():
    """The demo's time as it stands, and its gain on forty other seeds."""
    command = [sys.executable, Path(__file__).parents[1] / "examples" / "demo.py"]
    started = time.perf_counter()
    subprocess.run(command, check=True, capture_output=True)
    seconds = time.perf_counter() - started
    seeds = [str(seed) for seed in range(100, 140)]
    lines = subprocess.check_output([*command, "--seeds", *seeds], encoding="utf-8").splitlines()
    *gains, mean = (float(line.split()[-1][:-1]) for line in lines if line.endswith("×"))
    print(f"\nThe demo takes {seconds:.1f} s. Gain: {mean}×, from {min(gains)}× to {max(gains)}×.")
    assert len(gains) == len(seeds)
    assert min(gains) > 1
    assert seconds < 30
