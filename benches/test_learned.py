"""PEA, PEC and CDR under lifelike noise, and what learning and sampling cost."""

from functools import cache
from unittest.mock import patch

import numpy as np
import pytest

import quiesce as qs
from benches.figures import Page, seconds, times
from benches.scoreboard import cases, lifelike
from benches.timing import best_time
from quiesce import estimator as front
from tests.devices import line
from tests.propagation.kicked import lattice_ising

pytestmark = pytest.mark.filterwarnings("default::quiesce.QuiesceWarning")

PAGE = Page(__file__, "Learned noise", "On the lifelike simulator, at 10⁶ shots with the learning.")
ACCURACY = PAGE.table(
    "Accuracy",
    """How many times smaller the RMSE is than that of `"none"`, over eight runs. Brickwork has few
    distinct layers, and routed QAOA has many.""",
    ["Workload", "Device", "Raw RMSE", "PEA", "PEC", "CDR"],
    labels=2,
)
OTHER = PAGE.table("Other figures", "", ["Measure", "Value"])
ROWS = [lifelike.Row(w, d) for w in ("brickwork", "qaoa") for d in ("boston", "sherbrooke")]
METHODS = "pea", "pec", "cdr"


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


@cache
def trial(row, method):
    return lifelike.ours(row, method, shots=10**6)


def gain(row, method):
    return rms(trial(row, "none")[0]) / rms(trial(row, method)[0])


@pytest.mark.parametrize("row", ROWS, ids=lambda row: f"{row.workload}-{row.device}")
def test_error_against_raw(row):
    gains = [gain(row, method) for method in METHODS]
    ACCURACY.add(row.workload, row.device.title(), rms(trial(row, "none")[0]), *map(times, gains))
    assert np.greater_equal(gains, (12, 8, 12)).all()


@pytest.mark.parametrize("method", METHODS)
def test_coverage(method):
    covered = np.mean([np.mean(abs(e) <= 2 * w) for e, w in (trial(r, method) for r in ROWS)])
    OTHER.add(f'`"{method}"`: values within twice √(`stds`² + `biases`²)', f"{covered:.0%}")
    assert covered >= 0.85


def test_shading():
    pub = qs.trotter(qs.models.ising(24), 1.0, 5), qs.models.magnetization(24, sites=[12])
    device = qs.Simulator(cases.backend("torino"), lifelike=True, seed=0)
    plans = [
        qs.Estimator(device, qs.PEC(shade=s), shots=10**14).plan([pub])[0] for s in (True, False)
    ]
    ratio = plans[1].overhead / plans[0].overhead
    OTHER.add("Overhead that shading saves: one site of 24, five Ising steps, Torino", times(ratio))
    assert ratio >= 30


def test_learning_a_hundred_qubits():
    """Under depolarizing noise of known size, a gate's fidelities have a closed form."""

    errors = np.random.default_rng(0).uniform(0.002, 0.01, 99)
    device = qs.Simulator(line(100, error=errors.__getitem__, readout=0.01), scale=1.5, seed=0)
    circuit, taken, fit = lattice_ising(1, 100, 0), [], front.learned
    circuit.cz(range(0, 100, 2), range(1, 100, 2))

    def timed(*arguments):
        taken.append(best_time(lambda: fit(*arguments), repeats=1, warm_up=False))
        return fit(*arguments)

    with patch.object(front, "learned", timed):
        model = qs.learn_noise(circuit, device, shots=100_000)
    pulls = []
    for _, (a, b) in model.layers[0]:
        for pauli in "ZZ", "XX", "XI":
            value, error = model.fidelity(0, pauli, (a, b))
            pulls.append((value - (1 - 1.5 * errors[a] * 4 / 3)) / error)
    OTHER.add("Fitting a layer of 100 qubits", seconds(taken[0]))
    OTHER.add("Its fidelities' errors, over those stated", f"{rms(pulls):.2f}")
    assert taken[0] < 2
    assert rms(pulls) < 1.2
