"""A series of twelve depths, fitted together and separately from the same shots."""

from functools import cache

import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp, Statevector
from scipy.stats import gmean

import quiesce as qs
from benches import deep
from benches.figures import Page, rms
from benches.scoreboard import cases

# Single results may be in doubt, and say so. What counts here is how far off they are.
pytestmark = pytest.mark.filterwarnings("ignore::quiesce.QuiesceWarning")

# The circuit, its qubits, the device, and the cycles or steps from one depth to the next.
ROWS = [
    ("floquet", 6, "kingston", 3),
    ("floquet", 8, "marrakesh", 2),
    ("echo", 6, "kingston", 2),
    ("echo", 8, "fez", 1),
    ("xxz", 6, "kingston", 3),
    ("xxz", 8, "fez", 1),
]
DAYS = 2
PAGE = Page(
    __file__,
    "A series fitted together",
    f"""Twelve depths of each circuit of `benches/deep.py`, under lifelike noise, with `cz` gates
    and `copies=1`. Each series is run on {DAYS} simulated days. The same shots are then fitted
    again with `ZNE(together=False)`.""",
)
NOTE = """"Signal" is what noise should leave of the deepest circuit. The RMS errors are
    over all depths. "Mean" is the circuit's own observable, and "sites" is Z on each qubit. Covered
    is within twice √(`stds`² + `biases`²), over both."""
COLUMNS = ["Mean", "Over separate", "Sites", "Over separate", "Covered", "Covered, separately"]
EACH = PAGE.table("Each series", NOTE, ["Shots", "Circuit", "Device", "Signal", *COLUMNS], labels=3)
SUMMARY = PAGE.table(
    "All series",
    "The RMS error over that of separate fits, in geometric mean over the rows above.",
    ["Shots for each depth", "Mean", "Sites", "Covered", "Covered, separately"],
)


@cache
def series(kind, width, stride):
    """The pubs, and their exact values as (depths, observables)."""
    sites = [SparsePauliOp.from_sparse_list([("Z", [q], 1)], width) for q in range(width)]
    pubs, exact = [], []
    for depth in range(1, 13):
        circuit, mean = getattr(deep, kind)(width, stride * depth)
        pubs.append((circuit, [mean] if kind == "echo" else [mean, *sites]))
        state = Statevector(circuit)
        exact.append([state.expectation_value(each).real for each in pubs[-1][1]])
    return pubs, np.array(exact)


def judged(days, exact):
    """The errors, and whether each is covered, as (days, depths, observables)."""
    evs, stds, biases = (
        np.array([[result.data[name] for result in results] for results in days])
        for name in ("evs", "stds", "biases")
    )
    return evs - exact, np.abs(evs - exact) <= 2 * np.hypot(stds, biases)


@cache
def measured(shots):
    means, sites, covered = [], [], []
    for kind, width, device, stride in ROWS:
        pubs, exact = series(kind, width, stride)
        days = []
        for day in range(100, 100 + DAYS):
            simulator = qs.Simulator(cases.backend(device), lifelike=True, seed=day)
            estimator = qs.Estimator(simulator, "zne", shots=shots, copies=1, seed=day)
            days.append(estimator.run(pubs).result())
        errors, inside = judged(days, exact)
        apart, before = judged(
            [each.combine(method=qs.ZNE(together=False)) for each in days], exact
        )
        means.append(rms(errors[..., 0]) / rms(apart[..., 0]))
        covered.append((inside.mean(), before.mean()))
        by_site = ["–", "–"]
        if kind != "echo":
            sites.append(rms(errors[..., 1:]) / rms(apart[..., 1:]))
            by_site = [rms(errors[..., 1:]), f"{sites[-1]:.2f}"]
        signal = estimator.plan(pubs[-1:])[0].signals[0]
        label = [f"{shots:,}", f"{kind}, {width} qubits", device.title(), f"{signal:.0%}"]
        shares = [f"{share:.0%}" for share in covered[-1]]
        EACH.add(*label, rms(errors[..., 0]), f"{means[-1]:.2f}", *by_site, *shares)
    gains, shares = [gmean(means), gmean(sites)], np.mean(covered, axis=0)
    SUMMARY.add(f"{shots:,}", *(f"{g:.2f}" for g in gains), *(f"{s:.0%}" for s in shares))
    return gains, shares[0]


@pytest.mark.parametrize("shots", [30_000, 300_000, 3_000_000])
def test_a_series_gains_and_is_covered(shots):
    gains, covered = measured(shots)
    assert max(gains) < 1
    assert covered >= 0.9


@pytest.mark.xfail(reason="a mean over sites is limited by a bias that is not smooth in depth")
def test_the_error_is_at_most_six_tenths():
    assert max(measured(300_000)[0]) <= 0.6
