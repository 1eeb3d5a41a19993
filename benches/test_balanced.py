"""Balanced layouts: accuracy on the simulator, honesty under drift, and the cost of planning."""

import subprocess
import sys
from functools import cache
from itertools import product

import numpy as np
import pytest
import rustworkx as rx
from qiskit_ibm_runtime.fake_provider import FakeFez, FakeTorino

import quiesce as qs
from benches.figures import Page
from benches.timing import best_time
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
    "Balanced layouts",
    """On Torino under gate noise, with exact values unless shots are given. Raw is `"none"`. A
    drift of 0.3 puts a log-normal factor with that σ on each true rate.""",
)
_COLUMNS = ["Setting", "Raw", "Balanced", "Largest γ", "Layouts"]
WIDE = PAGE.table(
    "Wide chains",
    "The mean error, in per cent, of the mean Z of zero-angle `efficient_su2` on 40 and 50 qubits.",
    _COLUMNS,
)
LOCAL = PAGE.table(
    "Local terms", "The RMSE of X, Z and ZZ on five random 8-qubit chains.", _COLUMNS
)
PARTS = PAGE.table("What each part gains", "", ["Error", "Without", "With"])
COVERAGE = PAGE.table(
    "Error bars",
    "Each Z of a 20-qubit `efficient_su2`, over 20 seeds at 10⁵ shots.",
    ["Method", "Drift", "RMSE", "`stds`", "`biases`", "Within 2 `stds`", "Within twice both"],
    labels=2,
)
SHOTS = 100_000
TORINO = FakeTorino()
UNHEDGED = qs.Balanced(drift=0)
# Each row's noise model, drift and shots, and how many seeds it takes.
SETTINGS = {
    "CZ noise": (False, 0.0, None, 1),
    "CZ noise, drift 0.3": (False, 0.3, None, 4),
    "CZ noise, 10⁵ shots": (False, 0.0, SHOTS, 1),
    "full noise": (True, 0.0, None, 1),
    "full noise, 10⁵ shots": (True, 0.0, SHOTS, 1),
    "full noise, drift 0.3, 10⁵ shots": (True, 0.3, SHOTS, 2),
}


@cache
def torino(full=False, drift=0.0, seed=0):
    return qs.Simulator(TORINO, one_qubit_noise=full, readout_noise=full, drift=drift, seed=seed)


@cache
def chain_case(seed):
    circuit, terms = layered(chain(8), 3, seed), local_terms(8)
    return circuit, terms, ideal(circuit, terms)


def compare(table, cases, setting, size):
    """Add a row of errors, each summed up by `size`. Every case draws its own drift."""
    full, drift, shots, seeds = SETTINGS[setting]
    errors, gammas, layouts = {"none": [], "balanced": []}, [], []
    for seed, (circuit, observables, truth) in enumerate(cases * seeds):
        for method, found in errors.items():
            result = run(torino(full, drift, seed), method, circuit, observables, shots=shots)
            found.append(result.data.evs - truth)
        gammas.append(result.metadata["gamma"])
        layouts.append(len(result.variants))
    sizes = {method: size(found) for method, found in errors.items()}
    table.add(setting, *sizes.values(), max(gammas), f"{min(layouts)} to {max(layouts)}")
    return sizes, max(gammas)


@pytest.mark.parametrize("setting", SETTINGS)
def test_wide_circuits(setting):
    """Mean error in per cent: raw, then balanced."""
    shapes = product((40, 50), (1, 2, 3))
    cases = [(zero_angle_su2(size, reps), magnetization(size), 1) for size, reps in shapes]
    errors, gamma = compare(WIDE, cases, setting, lambda found: 100 * np.abs(found).mean())
    assert gamma <= 3
    assert errors["balanced"] <= (4 if "drift" in setting or "shots" in setting else 1)


@pytest.mark.parametrize("setting", SETTINGS)
def test_local_terms(setting):
    """RMS error: raw, then balanced."""
    errors, _ = compare(LOCAL, [chain_case(seed) for seed in range(5)], setting, rms)
    assert (
        errors["balanced"] * (1 if "drift" in setting or "shots" in setting else 20)
        <= errors["none"]
    )


@pytest.mark.parametrize("shots", [None, SHOTS])
def test_hedging(shots):
    errors = []
    for method in (UNHEDGED, "balanced"):
        found = []
        for seed in range(10):
            circuit, terms, truth = chain_case(seed)
            result = run(torino(drift=0.3, seed=seed), method, circuit, terms, shots=shots)
            found.append(result.data.evs - truth)
        errors.append(rms(found))
    PARTS.add("Allowing for a drift of 0.3" + ", 10⁵ shots" * bool(shots), *errors)
    assert errors[1] < errors[0] * (1.15 if shots else 0.6)


def test_light_cones():
    """One term's error bar when the plan serves it alone, and when it serves every Z."""
    circuit = layered(chain(40), 2, seed=0)
    terms = [pauli(40, "Z", [qubit]) for qubit in range(40)]
    alone, among = (run(torino(), UNHEDGED, circuit, o, shots=SHOTS) for o in (terms[20], terms))
    PARTS.add("Light cones, one Z of 40", float(among.data.stds[20]), float(alone.data.stds))
    assert alone.data.stds < among.data.stds[20]


def test_snapshots():
    """Each calibration misreads every coupler by its own log-normal factor, with σ = 0.3."""
    rng = np.random.default_rng(0)
    couplers = {pair: gate.error for pair, gate in TORINO.target["cz"].items() if pair[0] < pair[1]}

    def calibration():
        live = ((pair, error) for pair, error in couplers.items() if error < 1)
        return {("cz", pair): min(error * rng.lognormal(0, 0.3), 0.7) for pair, error in live}

    errors = {}
    for count in (0, 3, 9):
        found = []
        for circuit, terms, truth in map(chain_case, range(10)):
            method = qs.Balanced(snapshots=[calibration() for _ in range(count)])
            result = run(torino(), method, circuit, terms, calibration=calibration())
            found.append(result.data.evs - truth)
        errors[count] = rms(found)
    PARTS.add("Nine snapshots, each misreading the rates by 30%", errors[0], errors[9])
    assert errors[9] < errors[0] / 2


@pytest.mark.parametrize("drift", [0.0, 0.3])
@pytest.mark.parametrize("method", ["clp", "balanced"])
def test_coverage(method, drift):
    """How often twice the error bar holds the truth, alone and with the estimated bias."""
    circuit, terms = zero_angle_su2(20, 2), [pauli(20, "Z", [qubit]) for qubit in range(20)]
    runs = [
        run(torino(True, drift, seed), method, circuit, terms, shots=SHOTS) for seed in range(20)
    ]
    values, stds, biases = (
        np.array([r.data[key] for r in runs]) for key in ("evs", "stds", "biases")
    )
    alone, both = (np.mean(abs(values - 1) <= 2 * bar) for bar in (stds, np.hypot(stds, biases)))
    sizes = map(rms, (values - 1, stds, biases))
    COVERAGE.add(method, drift, *sizes, f"{alone:.0%}", f"{both:.0%}")
    assert both >= 0.9


def plan_on_fez(fez):
    return qs.Estimator(fez, "balanced").plan([(zero_angle_su2(50, 3), magnetization(50))])


def test_planning_time():
    device = TORINO.coupling_map.graph.to_undirected(multigraph=False)
    path, fez = rx.generators.path_graph(40), FakeFez()

    def list_layouts():
        mappings = rx.vf2_mapping(device, path, subgraph=True, induced=False, id_order=False)
        assert sum(1 for _ in mappings) == 1_615_432

    ours = best_time(lambda: plan_on_fez(fez))
    theirs = best_time(list_layouts, repeats=1, warm_up=False)
    print(f"\nplanning {ours:.2f} s, rustworkx {theirs:.2f} s")
    assert ours <= theirs


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_planning_memory():
    script = (
        "from benches.test_balanced import FakeFez, plan_on_fez; plan_on_fez(FakeFez());"
        "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    megabytes = int(subprocess.check_output([sys.executable, "-c", script])) * 1024 / 1e6
    print(f"\npeak memory of the whole process {megabytes:.0f} MB")
    assert megabytes < 500
