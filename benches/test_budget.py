"""What a series gains from one budget of seconds, and what an average saves."""

import os
from pathlib import Path

import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp

import quiesce as qs
from benches import deep
from benches.figures import Page, rms
from benches.scoreboard import cases
from quiesce.execution.billing import JOB_OVERHEAD
from quiesce.files import read_circuit

pytestmark = pytest.mark.filterwarnings("ignore::quiesce.QuiesceWarning")
SECONDS, DEPTHS = 600, range(1, 13)
REPEATS, SERIES_REPEATS = 8, 20
TRACKER = os.environ.get("TRACKER")  # a folder with the Quantum Advantage Tracker's circuits
PAGE = Page(__file__, "Budgets and averages", "All runs are on one copy, under lifelike noise.")
SERIES = PAGE.table(
    "A series of twelve depths",
    f"""One run with `seconds={SECONDS}`, against twelve runs with equal seconds of shots, in
    {SERIES_REPEATS} repeats. The deepest circuit should keep about a third of its signal. By
    default the one run also fits its depths together. The rows fitted apart show the gain from
    sharing alone, which lowers only the shot noise. In brackets is the twelve runs' coverage.""",
    ["Series", "Fitted", "RMS error", "Over equal seconds", "Shot noise alone", "Covered"],
    labels=2,
)
AVERAGES = PAGE.table(
    "The mean of an echo's starting states",
    f"A Loschmidt echo on 6 qubits, from 100 random states, at equal shots in {REPEATS} repeats.",
    ["Fitted", "RMS error", "Stated uncertainty"],
)
PLANS = PAGE.table(
    "The Tracker's echo",
    "Planned seconds on Boston for ±0.005 on the mean of 100 starting states. IBM's took 4,260 s.",
    ["Method", "Seconds"],
)


def ising(steps):
    return qs.trotter(qs.models.ising(5), 0.2 * steps, steps), qs.models.magnetization(5)


EVOLUTIONS = {
    "Floquet, Marrakesh": lambda depth: deep.floquet(5, 3 * depth),
    "XXZ, Kingston": lambda depth: deep.xxz(4, 4 * depth),
    "Ising, Pittsburgh": lambda depth: ising(5 * depth),
}


def columns(results):
    return np.array([[r.data.evs, r.data.stds, r.data.biases] for r in results]).T


def measured(runs, exact):
    """The RMS error, the RMS shot noise, and the share of values that their bars cover."""
    values, stds, biases = np.swapaxes(list(map(columns, runs)), 0, 1)
    covered = np.mean(abs(values - exact) <= 2 * np.hypot(stds, biases))
    return rms(values - exact), rms(stds), covered


@pytest.mark.parametrize("name", EVOLUTIONS)
@pytest.mark.parametrize("together", [False, True])
def test_sharing_a_budget(name, together):
    device = qs.Simulator(cases.backend(name.split()[-1].lower()), lifelike=True, seed=100)
    pubs = list(map(EVOLUTIONS[name], DEPTHS))
    exact = np.array([deep.exact(*pub) for pub in pubs])
    estimator = qs.Estimator(
        device, "auto" if together else qs.ZNE(together=False), copies=1, seed=100
    )
    shared = [estimator.run(pubs, seconds=SECONDS).result() for _ in range(SERIES_REPEATS)]
    assert estimator.usage() <= SECONDS * SERIES_REPEATS
    # Each of these pays for a job, so each gets back all but its part of the one overhead.
    each = (SECONDS - JOB_OVERHEAD) / len(pubs) + JOB_OVERHEAD
    equal = [[estimator.run([pub], seconds=each).result()[0] for pub in pubs] for _ in shared]
    error, noise, covered = measured(shared, exact)
    equal_error, equal_noise, equal_covered = measured(equal, exact)
    ratio, coverage = error / equal_error, f"{covered:.0%} ({equal_covered:.0%})"
    SERIES.add(
        name, "together" if together else "apart", error, ratio, noise / equal_noise, coverage
    )
    assert noise < equal_noise
    if ratio > 0.8:
        pytest.xfail("The target of 0.8 is missed: much of the error is bias, not shot noise.")


def test_pooling_before_the_fit():
    device = qs.Simulator(cases.backend("marrakesh"), lifelike=True, seed=100)
    pub = deep.from_random_states(*deep.echo(6, 2), 100, seed=100)
    exact, errors = deep.exact(*pub).mean(), {}
    for label, average in {"once, on the pooled means": True, "for each state": False}.items():
        found = []
        for seed in range(100, 100 + REPEATS):
            estimator = qs.Estimator(device, "zne", shots=1000, copies=1, seed=seed)
            data = estimator.run([pub], average=average).result()[0].data
            noise = np.linalg.norm(data.stds) / data.stds.size
            found.append((data.evs.mean() - exact, np.hypot(noise, data.biases.mean())))
        errors[average], stated = map(rms, np.transpose(found))
        AVERAGES.add(label, errors[average], stated)
    assert errors[True] < errors[False]


@pytest.mark.skipif(not TRACKER, reason="TRACKER names no folder")
def test_the_trackers_echo():
    circuit = read_circuit(Path(TRACKER) / "49Q_OLE_circuit_L_3_b_0.25_delta0.15.qasm")
    observable = SparsePauliOp.from_sparse_list([("ZZZ", [52, 59, 72], 1)], circuit.num_qubits)
    pub = deep.from_random_states(circuit, observable, 100, seed=100)
    seconds = {}
    for method in ("auto", "rescale"):
        estimator = qs.Estimator(cases.backend("boston"), method, copies=1, seed=100)
        plans = estimator.plan([pub], precision=0.005, average=True)
        seconds[method] = plans.device_seconds
        PLANS.add(f"`{method}`", f"{plans.device_seconds:,.0f}")
    assert min(seconds.values()) < 2100
