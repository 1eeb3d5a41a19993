"""GUESS against exponential ZNE, on the paper's 100-qubit run, and the cost of planning it."""

import numpy as np
import pytest
from qiskit import transpile
from qiskit.quantum_info import Statevector
from qiskit_ibm_runtime.fake_provider import FakeBoston, FakeFez

import quiesce as qs
from benches.figures import Page, seconds, times
from benches.timing import best_time

pytestmark = pytest.mark.filterwarnings("ignore::quiesce.QuiesceWarning")

PAGE = Page(__file__, "GUESS", "Under gate noise, with the paper's models, steps and factors.")
EIGHT = PAGE.table(
    "Eight qubits",
    """On Fez: every fourth step, 20 runs, and 10⁵ shots in all for each step. The RMSE is that of
    one site's Z and that of their mean. Covered is within twice √(`stds`² + `biases`²).""",
    ["Model", "True factors", "Method", "A site", "The mean", "Covered"],
    labels=3,
)
HUNDRED = PAGE.table(
    "A hundred qubits",
    "Twenty sites of the Ising chain on Boston, at 6 × 10⁵ shots, against the exact solution.",
    ["Step", "Observable", "Ideal", "Raw", "GUESS", "`stds`", "`biases`"],
    labels=2,
)
PLANNING = PAGE.table(
    "Planning", "Step 40, for all 100 sites.", ["Factors", "Time", "Over a level-1 `transpile`"]
)
FACTORS = (1, 1.2, 1.5)
SITES = range(2, 100, 5)
RUNS, SEED = 20, 100
# The paper's time step, and its last step.
MODELS = {"ising": (5 / 44, 44), "heisenberg": (3.75 / 24, 24)}


def evolution(model, num_qubits, steps):
    hamiltonian = getattr(qs.models, model)(num_qubits)
    return qs.trotter(hamiltonian, MODELS[model][0] * steps, steps, grouping="paulis")


def exact_ising(num_qubits, steps):
    """Each ⟨Z⟩ and neighbouring ⟨ZZ⟩, from the covariance of the chain's Majorana operators.

    An uncoupled spin before the chain makes ⟨Z⟩ a correlator with it, and so a Pfaffian.
    """
    size, step = 2 * num_qubits + 1, MODELS["ising"][0]

    def rotation(first, angle):
        matrix, rows = np.eye(size), np.arange(first, size - 1, 2)
        matrix[rows, rows] = matrix[rows + 1, rows + 1] = np.cos(angle)
        matrix[rows, rows + 1], matrix[rows + 1, rows] = np.sin(angle), -np.sin(angle)
        return matrix

    bonds = np.diag(np.arange(1, size) % 2, 1)
    motion = np.linalg.matrix_power(rotation(2, 2 * step) @ rotation(1, 1.5 * step), steps)
    covariance = motion @ (bonds - bonds.T) @ motion.T
    sites = [np.linalg.det(covariance[:end, :end]) ** 0.5 for end in range(2, size, 2)]
    return np.array(sites), np.diag(covariance, 1)[2::2]


def test_the_exact_solution_agrees_with_a_state_vector():
    state = Statevector(evolution("ising", 10, 24))
    sites, bonds = exact_ising(10, 24)
    assert sites.mean() == pytest.approx(state.expectation_value(qs.models.magnetization(10)))
    assert bonds.mean() == pytest.approx(state.expectation_value(qs.models.correlator(10)))


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    ("true_gain", "target"), [({1.2: 1.4, 1.5: 2.0}, 0.5), (None, 1.3)], ids=["wrong", "exact"]
)
def test_against_exponential_zne(model, true_gain, target):
    """The RMSE over every fourth step and every site, at 10⁵ shots in all for each step."""
    simulator = qs.Simulator(FakeFez(), true_gain=true_gain, seed=SEED)
    observables = [qs.models.magnetization(8, sites=[site]) for site in range(8)]
    observables.append(qs.models.magnetization(8))
    circuits = [evolution(model, 8, steps) for steps in range(4, MODELS[model][1] + 1, 4)]
    states = [Statevector(circuit) for circuit in circuits]
    ideal = np.array([[state.expectation_value(o).real for o in observables] for state in states])
    pubs = [(circuit, observables) for circuit in circuits]

    def run(method, runs=RUNS):
        estimator = qs.Estimator(simulator, method=method, shots=10**5, copies=1, seed=SEED)
        return [result for _ in range(runs) for result in estimator.run(pubs).result()]

    guided = run(qs.GUESS(factors=FACTORS))
    results = {
        "raw": run("none", 1),
        "ZNE": run(qs.ZNE(factors=FACTORS, extrapolator="exponential")),
        "GUESS": guided,
        "no prior": [result.combine(method=qs.GUESS(gain_prior=False)) for result in guided],
        "linear": [result.combine(method=qs.GUESS(model="linear")) for result in guided],
    }
    errors = {}
    for name, found in results.items():
        evs, stds, biases = (
            np.reshape([result.data[field] for result in found], (-1, *ideal.shape))
            for field in ("evs", "stds", "biases")
        )
        misses = np.abs(evs - ideal)
        errors[name] = np.sqrt([np.mean(misses[..., :8] ** 2), np.mean(misses[..., 8] ** 2)])
        covered = f"{np.mean(misses <= 2 * np.hypot(stds, biases)):.0%}"
        EIGHT.add(model, "1, 1.4, 2" if true_gain else "as asked", name, *errors[name], covered)
    ratios = errors["GUESS"] / errors["ZNE"]
    assert (ratios <= target).all()


@pytest.mark.parametrize("steps", [8, 24, 40])
def test_a_hundred_qubits(steps):
    observables = [
        qs.models.magnetization(100, sites=SITES),
        qs.models.correlator(100, sites=SITES),
    ]
    ideal = np.array([values[SITES].mean() for values in exact_ising(100, steps)])
    simulator = qs.Simulator(FakeBoston(), seed=SEED)
    method = qs.GUESS(factors=FACTORS)
    estimator = qs.Estimator(simulator, method=method, shots=6 * 10**5, copies=1, seed=SEED)
    result = estimator.run([(evolution("ising", 100, steps), observables)]).result()[0]
    data = result.data
    for row, name in enumerate(("Z", "ZZ")):
        cells = (data[field][row] for field in ("raw_evs", "evs", "stds", "biases"))
        HUNDRED.add(steps, name, ideal[row], *cells)
    assert data.evs[0] == pytest.approx(ideal[0], rel=0.1)


@pytest.mark.xfail(reason="`plan()` also forecasts the signal and the device time of each fold")
@pytest.mark.parametrize("factors", [FACTORS, None])
def test_planning_a_hundred_sites(factors):
    backend, circuit = FakeBoston(), evolution("ising", 100, 40)
    pubs = [(circuit, qs.models.magnetization(100))]
    method = qs.GUESS(factors=factors)
    calls = (
        lambda: transpile(circuit, backend, optimization_level=1, seed_transpiler=0),
        lambda: qs.Estimator(backend, method=method, shots=6 * 10**5, copies=1).plan(pubs),
    )
    # In turns, so that a change in the machine's pace affects both alike.
    taken = [[best_time(call, repeats=1, warm_up=False) for call in calls] for _ in range(7)]
    peer, ours = np.median(taken, axis=0)
    PLANNING.add(factors or "default", seconds(ours), times(ours / peer))
    assert ours <= 3 * peer
