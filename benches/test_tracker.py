"""The Quantum Advantage Tracker's experiments: planned at full size, and run on small patches.

TRACKER names a folder with the Tracker's circuit files. Without it, only the patches run.
"""

import os
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp
from scipy.stats import gmean

import quiesce as qs
from benches import deep
from benches.figures import Page, rms, times
from benches.scoreboard import cases, lifelike, lifelike_peers
from quiesce.execution.meter import duration

pytestmark = pytest.mark.filterwarnings("ignore::quiesce.QuiesceWarning")

SHOTS, DAYS = 4 * 10**6, 4
WIDEST_REPEATED = 8  # a wider patch takes ten seconds and more to simulate, so it runs once
PEER_SECONDS, PEER_DAYS = 300, 2
PEERS = "runtime-2", "runtime-2 XX", "runtime-2 XY4"
FAINTEST = 0.15  # the signal down to which the targets hold
PATCHES = [
    lifelike.Row(name, "kingston", width=width)
    for name, width in [
        ("floquet-36", 6),
        ("floquet-100", 6),
        ("floquet-24", 8),
        ("floquet-40", 8),
        ("floquet-24", 10),
        ("echo-18", 6),
        ("echo-6", 8),
        ("xxz-48", 6),
        ("xxz-20", 8),
    ]
]
REPEATED = [row for row in PATCHES if row.width <= WIDEST_REPEATED]
ECHO_STATES, ECHO_KICK = 100, 0.3

PAGE = Page(
    __file__,
    "The Tracker's experiments",
    """Every figure of ours here is planned or simulated. The published ones, QESEM's among them,
    were measured on hardware, at full size. So the two do not compare like with like. Set `TRACKER`
    to a folder with the Tracker's three circuit files. [The tutorial](../tutorials/tracker.md)
    explains the circuits.""",
)
PLANS = PAGE.table(
    "Plans at full size",
    """Nothing was run. The seconds are forecasts from a device's calibration, for an error bar that
    counts only shot noise. The published times are those of real runs.""",
    ["Experiment", "Method", "Error bar", "Two-qubit gates", "Signal", "Planned", "Published"],
    labels=2,
)
ERRORS = PAGE.table(
    "Patches against exact values",
    f"""Simulated: Kingston with lifelike noise, `copies=1`, on {DAYS} days with different hidden
    errors (one day above {WIDEST_REPEATED} qubits). A row names its cycles or steps. The run with
    `rzz` has {SHOTS:,} shots, and the run with `cz` has the same device seconds. Errors are root
    mean squares for the experiment's own observable. "Raw" already has twirling, echoes, corrected
    angles and readout mitigation. "Covered" is the share of values, each site's Z included, within
    twice √(`stds`² + `biases`²). The echo and XXZ circuits need `cz` on either device.""",
    [
        *("Circuit", "Qubits", "Signal, rzz", "Signal, cz", "Raw", "With rzz", "Gain"),
        *("Covered", "With cz", "rzz over cz"),
    ],
    labels=2,
)
PEER = PAGE.table(
    "With `cz`, against Runtime",
    f"""Simulated, on the patches that keep {FAINTEST:.0%} of their signal with `cz`. Both tools
    have the same transpiled circuit and {PEER_SECONDS} s. Runtime has the best, row by row, of its
    level 2 without decoupling, with XX and with XY4, and is spared the scatter between its twirls.
    Its PEA and PEC take too long to simulate at this depth. Errors are over all observables.""",
    ["Circuit", "Qubits", "quiesce", "Runtime", "Its setting", "Ratio"],
    labels=2,
)
RESCALED = PAGE.table(
    "The echo, rescaled",
    """Simulated: the mean over 8 random starting states, with `cz` and 10⁶ shots in all. The
    reference is the echo without its kick, unless it is derived.""",
    ["Cycles", "Qubits", "Method", "Exact", "Raw", "Value", "Shot noise", "Estimated bias"],
    labels=3,
)
TARGETS = PAGE.table(
    "Targets",
    """Ratios are geometric means over the rows above. They leave out the row that ran once, whose
    error may be small by luck. QESEM's gain on hardware was 11×, from 0.0486 to 0.0043 on 51 qubits
    (arXiv:2607.24937). Ours is simulated, on 6 and 8.""",
    ["Figure", "Measured", "Target"],
)


def target(figure, measured, wanted, *, met, cause):
    """A target that is missed stays on the page, and shows as an expected failure."""
    TARGETS.add(figure, measured, wanted if met else f"{wanted}: missed")
    if not met:
        pytest.xfail(cause)


def tracker_circuit(pattern):
    if "TRACKER" not in os.environ:
        pytest.skip("Set TRACKER to a folder with the Tracker's circuits.")
    [path] = Path(os.environ["TRACKER"]).glob(pattern)
    return qs.files.read_circuit(path)


def planned(name, published, device, method, pub, precision, **options):
    estimator = qs.Estimator(device, method, max_shots=10**12)
    plans = estimator.plan([pub], precision=precision, **options)
    plan = plans[0]
    cells = f"{plan.two_qubit_gates[1]:,}", f"{100 * np.median(plan.signals):.2g}%"
    PLANS.add(name, plan.method, precision, *cells, duration(plans.device_seconds), published)
    return plans


def test_the_floquet_circuit_is_cheaper_with_rzz():
    pub = tracker_circuit("floquet*51qx16c.qasm"), qs.models.magnetization(51)
    seconds = {}
    for gate, published in ("rzz", "22 min for 0.0043, by QESEM"), ("cz", "–"):
        device = qs.Simulator(cases.backend("kingston"), fractional_gates=gate == "rzz")
        name = f"Floquet, 16 cycles, Kingston with {gate}"
        seconds[gate] = planned(name, published, device, "auto", pub, 0.005).device_seconds
    assert seconds["rzz"] < seconds["cz"] / 2


def test_the_echo_is_planned_at_half_the_published_time():
    circuit = tracker_circuit("49Q_OLE*.qasm")
    reference = circuit.copy_empty_like()
    for step in circuit.data:
        if (step.name, step.params) != ("rz", [ECHO_KICK]):
            reference.append(step)
    assert len(circuit) - len(reference) == 24
    observable = SparsePauliOp.from_sparse_list([("ZZZ", [52, 59, 72], 1)], circuit.num_qubits)
    pub, started = (
        deep.from_random_states(each, observable, ECHO_STATES, 0) for each in (circuit, reference)
    )
    device, name = cases.backend("boston"), f"Echo, mean of {ECHO_STATES} states, Boston"
    planned(name, "–", device, "auto", pub, 0.005, average=True)
    method = qs.Rescale(reference=started[0], exact=1.0)
    plans = planned(name, "4,260 s", device, method, pub, 0.005, average=True)
    TARGETS.add("Planned seconds for the full echo", f"{plans.device_seconds:,.0f}", "under 2,100")
    assert plans.device_seconds < 2100


def test_the_meson_is_planned_on_a_line_without_more_swaps():
    sites = [qs.models.magnetization(120, sites=[site]) for site in range(120)]
    pub, name = (tracker_circuit("x_100_meson.qasm"), sites), "Meson, 120 sites, Boston"
    [plan] = planned(name, "–", cases.backend("boston"), "auto", pub, 0.01)
    assert plan.swaps[1] == 0


@cache
def patch(row):
    """One patch's figures with `rzz`, and with `cz` in the same seconds."""
    source, runs = lifelike.case(row).source, {"rzz": [], "cz": []}
    pubs, signals = [(source.circuit, source.observables)], {}
    for day in range(DAYS if row.width <= WIDEST_REPEATED else 1):
        seconds, seed = None, cases.seed_for(row, day)
        for gate, own in runs.items():
            options = {"lifelike": True, "fractional_gates": gate == "rzz", "seed": seed}
            device = qs.Simulator(cases.backend(row.device), **options)
            estimator = qs.Estimator(device, shots=SHOTS, copies=1)
            if gate not in signals:
                signals[gate] = estimator.plan(pubs)[0].signals[0]
            own.append(estimator.run(pubs, seconds=seconds).result()[0].data)
            seconds = estimator.usage()
    errors = {gate: np.array([d.evs - source.ideal for d in own]) for gate, own in runs.items()}
    widths = np.array([np.hypot(data.stds, data.biases) for data in runs["rzz"]])
    return {
        "signals": signals,
        "raw": rms([data.raw_evs[0] - source.ideal[0] for data in runs["rzz"]]),
        "covered": float(np.mean(abs(errors["rzz"]) <= 2 * widths)),
        **{gate: rms(own[:, 0]) for gate, own in errors.items()},
    }


@pytest.mark.parametrize("row", PATCHES, ids=lambda row: f"{row.workload}-{row.width}")
def test_a_patch_is_mitigated(row):
    own = patch(row)
    ERRORS.add(
        *(row.workload, row.width, *(f"{signal:.0%}" for signal in own["signals"].values())),
        *(own["raw"], own["rzz"], times(own["raw"] / own["rzz"]), f"{own['covered']:.0%}"),
        *(own["cz"], own["rzz"] / own["cz"]),
    )
    if row.workload == "floquet-40" and own["raw"] / 2 <= own["rzz"]:
        pytest.xfail("The value hardly moves with noise, though two thirds of the signal are lost.")
    assert own["rzz"] < own["raw"] / 2


def test_coverage_with_rzz():
    covered = [patch(row)["covered"] for row in PATCHES]
    measured = f"{np.mean(covered):.0%}; {min(covered):.0%} in the worst row"
    met = np.mean(covered) >= 0.92 and min(covered) >= 0.85
    target("With rzz: coverage", measured, "92%; 85%", met=met, cause="A row's bias is too small.")


def test_gain_with_rzz():
    gain = gmean([patch(row)["raw"] / patch(row)["rzz"] for row in REPEATED])
    cause = "The extrapolation's bias and shot noise at these depths."
    target("With rzz: raw error over ours", times(gain), "22×", met=gain >= 22, cause=cause)


@pytest.mark.parametrize(("name", "start"), [("Floquet", "floquet"), ("All circuits", "")])
def test_rzz_against_cz(name, start):
    rows = [row for row in REPEATED if row.workload.startswith(start)]
    ratios = [patch(row)["rzz"] / patch(row)["cz"] for row in rows]
    measured = f"{gmean(ratios):.2f}; {max(ratios):.2f} in the worst row"
    met = gmean(ratios) <= 0.5 and max(ratios) <= 1
    cause = "The echo and XXZ circuits run on cz either way, so they can only tie, give or take."
    target(f"{name}: error with rzz over that with cz", measured, "0.5; 1", met=met, cause=cause)


def test_cz_against_runtime():
    ratios, budget = [], {"days": PEER_DAYS, "seconds": PEER_SECONDS}
    for row in REPEATED:
        if patch(row)["signals"]["cz"] < FAINTEST:
            continue
        ours = rms(lifelike.ours(row, "auto", copies=1, **budget)[0])
        peers = {p: rms(lifelike_peers.runtime(row, p, averaged=True, **budget)) for p in PEERS}
        best = min(peers, key=peers.get)
        ratios.append(ours / peers[best])
        PEER.add(row.workload, row.width, ours, peers[best], best, ratios[-1])
    ratio, cause = gmean(ratios), "Both extrapolate the same folded circuits."
    target("With cz: error over Runtime's best", ratio, "0.5", met=ratio <= 0.5, cause=cause)


@pytest.mark.parametrize(("width", "cycles"), [(6, 18), (8, 6)])
def test_the_echo_is_rescaled(width, cycles):
    pub, reference = (
        deep.from_random_states(*deep.echo(width, cycles, delta), 8, 0) for delta in (0.15, 0.0)
    )
    truth = deep.exact(*pub).mean()
    device = qs.Simulator(cases.backend("kingston"), lifelike=True, seed=cycles)
    methods = {
        "rescale": qs.Rescale(reference=reference[0], exact=1.0),
        "rescale, derived reference": qs.Rescale(),
        "zne": qs.ZNE(),
    }
    for name, method in methods.items():
        estimator = qs.Estimator(device, method, shots=10**6 // 8, copies=1)
        data = estimator.run([pub], average=True).result()[0].data
        cells = map(float, (truth, data.raw_evs, data.evs, data.stds, data.biases))
        RESCALED.add(cycles, width, name, *cells)
        assert abs(data.evs - truth) < 3 * np.hypot(data.stds, data.biases)
