"""Whether the rule of "auto" agrees with rehearsals, and how long it takes to decide."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import efficient_su2, excitation_preserving
from qiskit.synthesis import synth_qft_line
from qiskit_ibm_runtime import fake_provider

import quiesce as qs
from benches.figures import Page, seconds, times
from benches.timing import best_time

pytestmark = pytest.mark.filterwarnings("ignore::quiesce.QuiesceWarning")

METHODS = ("none", "zne", "vns", "guess", "ff", "balanced")
PAGE = Page(__file__, 'The choice of "auto"')
CHOICE = PAGE.table(
    "Against rehearsals",
    "Five circuits on Marrakesh and Brussels under lifelike noise, at 10³, 10⁵ and 10⁶ shots.",
    ["Its error, over that of", "Geometric mean", "Worst of 30", "Cases within 1.5"],
)
SPEED = PAGE.table("Planning", "On Fez.", ["Circuit", "Time", "Over a level-3 `transpile`"])


def bound(circuit, width, seed):
    angles = np.random.default_rng(seed).normal(0, width, circuit.num_parameters)
    return circuit.assign_parameters(angles)


def sites(width, axis="Z"):
    return [qs.models.magnetization(width, sites=[site], axis=axis) for site in range(width)]


def workloads():
    """None of these was used to shape the rule."""
    fourier, hopping = QuantumCircuit(5), QuantumCircuit(6)
    fourier.x([0, 3])
    hopping.x([0, 2, 4])
    hopping.compose(excitation_preserving(6, entanglement="linear", reps=2), inplace=True)
    return {
        "shallow ansatz": (bound(efficient_su2(4, reps=1), 0.7, 11), sites(4)),
        "deep ansatz": (bound(efficient_su2(7, reps=10), 0.15, 12), qs.models.ising(7)),
        "Fourier": (fourier.compose(synth_qft_line(5)), sites(5, "X")),
        "hopping": (bound(hopping, 0.8, 13), sites(6)),
        "long quench": (qs.trotter(qs.models.ising(6), 5.0, 40), qs.models.magnetization(6)),
    }


@pytest.fixture(scope="module")
def ratios():
    """The error of "auto" in each case, over the best method's and over that of "none"."""
    best, plain = [], []
    for device in (fake_provider.FakeMarrakesh(), fake_provider.FakeBrussels()):
        for name, pub in workloads().items():
            for shots in (10**3, 10**5, 10**6):
                ranking = qs.rehearse(pub, device, shots=shots, seed=7, methods=METHODS, devices=2)
                error = ranking[ranking.auto].error
                best.append(error / ranking.trials[0].error)
                plain.append(error / ranking["none"].error)
                print(
                    f"\n{device.name}, {name}, {shots:,} shots: auto is {ranking.auto}, "
                    f"{best[-1]:.2f}× the error of {ranking.best}, {plain[-1]:.2f}× that of none",
                    end="",
                )
    for label, ratios in (("the best method", best), ("none", plain)):
        near = sum(ratio <= 1.5 for ratio in ratios)
        CHOICE.add(label, np.exp(np.log(ratios).mean()), max(ratios), near)
    return np.array(best), np.array(plain)


def test_auto_is_near_the_best_on_average(ratios):
    assert np.exp(np.log(ratios[0]).mean()) <= 1.5


def test_auto_is_near_the_best_in_every_case(ratios):
    assert ratios[0].max() <= 1.5


def test_auto_is_never_clearly_worse_than_no_mitigation(ratios):
    assert ratios[1].max() <= 1.2  # a rehearsal's errors are uncertain by a fifth


def test_deciding_for_fifty_qubits():
    backend, circuit = fake_provider.FakeFez(), efficient_su2(50, reps=3, entanglement="linear")
    pub = (circuit, qs.models.ising(50), np.ones(circuit.num_parameters))
    ours = best_time(lambda: qs.Estimator(backend, shots=10**5).plan([pub]))
    peer = best_time(lambda: transpile(circuit, backend, optimization_level=3, seed_transpiler=0))
    SPEED.add("`efficient_su2` on 50 qubits", seconds(ours), times(ours / peer))
    assert ours <= 5 * peer
