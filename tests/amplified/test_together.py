"""Pubs that are depths of one evolution, found and fitted together."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import quiesce as qs
from quiesce.circuits.evolutions import evolutions
from quiesce.circuits.layered import Layered
from quiesce.fitting import joint
from quiesce.methods.combining import combine
from quiesce.results.result import Result
from quiesce.workflow.review import review

pytestmark = pytest.mark.filterwarnings("ignore::quiesce.QuiesceWarning")
APART = qs.ZNE(together=False)
SITES = [SparsePauliOp(label) for label in ("IIZ", "IZI", "ZII")]


def kicked(steps, *, kick=0.3, flipped=(), width=3):
    circuit = QuantumCircuit(width)
    for qubit in flipped:
        circuit.x(qubit)
    for _ in range(steps):
        circuit.rx(kick, range(width))
        for start in (0, 1):
            for qubit in range(start, width - 1, 2):
                circuit.rzz(1.1, qubit, qubit + 1)
    return circuit


def echo(steps):
    circuit = kicked(steps)
    circuit.rx(0.2, 1)
    return circuit.compose(kicked(steps).inverse())


def annealing(steps):
    circuit = QuantumCircuit(3)
    for step in range(steps):
        circuit.compose(kicked(1, kick=1 / (1 + step)), inplace=True)
    return circuit


def shuffled(seed):
    circuit, rng = QuantumCircuit(3), np.random.default_rng(seed)
    for _ in range(40):
        getattr(circuit, rng.choice(["h", "t", "s"]))(int(rng.integers(3)))
        circuit.cz(1, int(rng.choice([0, 2])))
    return circuit


def names_of(circuits):
    return evolutions([Layered.of(circuit) for circuit in circuits])


@pytest.mark.parametrize(
    "build",
    [
        kicked,
        annealing,
        lambda steps: echo(steps + 2),
        lambda steps: qs.trotter(qs.models.heisenberg(4), 0.1 * steps, steps),
        lambda steps: transpile(kicked(steps + 1), FakeManilaV2(), seed_transpiler=1),
    ],
)
def test_the_depths_of_an_evolution_are_found_in_any_order(build):
    circuits = [build(steps) for steps in (3, 1, 7, 2, 12)]
    assert len(set(names_of(circuits)) | set(names_of(circuits[::-1]))) == 1


@pytest.mark.parametrize(
    "other",
    [
        kicked(5, kick=0.31),
        kicked(5, flipped=[2]),
        kicked(9).compose(shuffled(0)),
        echo(4),
        annealing(5),
    ],
)
def test_another_circuit_is_no_part_of_a_series(other):
    *series, last = names_of([kicked(3), kicked(4), kicked(6), other])
    assert len(set(series)) == 1
    assert last not in series


def test_the_same_gates_in_another_order_are_no_series():
    assert len(set(names_of(map(shuffled, range(5))))) == 5


def made_up(rng, rates, error=0.004):
    """Exact exponentials with shot noise, and their values. The first depth is the deepest."""
    forecast = np.linspace(1.4, 0.2, len(rates))[:, None] * np.ones((3, 1, 3))
    values = rng.uniform(0.3, 0.9, (3, len(rates), 1))
    levels = np.array([1, 1.5, 2]) * np.ones(forecast.shape)
    means = values * np.exp(-np.array(rates)[:, None] * forecast * levels)
    means += error * rng.normal(size=means.shape)
    errors = np.full(means.shape, error)
    return joint.Curves(levels, means, errors, 0 * errors, levels, forecast), values[:, 0, 0]


def fitted(curves):
    depths = curves.means.shape[1]
    return joint.fit(curves, np.ones((depths, depths)), bent=False, fewest=4)


def test_the_error_bar_is_the_scatter_between_runs():
    rng, scores = np.random.default_rng(0), []
    for _ in range(30):
        curves, values = made_up(rng, [1.3] * 6)
        found = fitted(curves)
        slopes = found.sums(np.eye(3))[0]
        stds = np.sqrt((slopes**2 * found.curves.variances).sum(axis=(1, 2, 3)))
        scores.append((found.values - values) / stds)
    assert 0.75 < np.sqrt(np.mean(np.square(scores))) < 1.3


def test_a_depth_that_decays_otherwise_is_left_out():
    curves, values = made_up(np.random.default_rng(1), [1, 1, 1, 1, 2.5, 1, 1, 1], error=0.001)
    found = fitted(curves)
    assert found.kept.tolist() == [0, 1, 2, 3, 5, 6, 7]
    assert found.values == pytest.approx(values, abs=0.04)
    assert fitted(curves.at(np.roll(np.arange(8), -4))) is None


def test_an_unmeasured_curve_counts_for_nothing():
    curves, _ = made_up(np.random.default_rng(2), [1] * 6)
    measured = np.ones(curves.means.shape, dtype=bool)
    measured[1, 3] = False
    spoiled = replace(curves, means=np.where(measured, curves.means, 0.9))
    assert fitted(spoiled.only(measured)).values == pytest.approx(fitted(curves).values, abs=0.01)


def estimator(method="zne", seed=0, **options):
    simulator = qs.Simulator(FakeManilaV2(), seed=seed)
    return qs.Estimator(simulator, method, copies=1, seed=seed, **{"shots": 20_000, **options})


def exact(circuit, observables):
    return [Statevector(circuit).expectation_value(each).real for each in observables]


def field(results, name):
    return np.array([result.data[name] for result in results])


def depths(results):
    return [result.metadata["fit"]["depths"] for result in results]


PUBS = [(kicked(steps), SITES) for steps in (12, 4, 20, 8, 24, 16, 28, 32)]


@cache
def series():
    return estimator("auto").run([*PUBS, (shuffled(1), SITES)]).result()


def test_a_series_is_nearer_the_truth_than_separate_fits():
    results, apart = series(), series().combine(method=APART)
    assert depths(results) == [8] * 8 + [1]
    assert depths(apart) == [1] * 9
    assert "series" not in results[-1].metadata
    assert np.array_equal(results[-1].data.evs, apart[-1].data.evs)
    truth = [exact(*pub) for pub in PUBS]
    errors, before = (field(each, "evs")[:-1] - truth for each in (results, apart))
    assert np.linalg.norm(errors) < 0.8 * np.linalg.norm(before)
    widths = np.hypot(field(results, "stds"), field(results, "biases"))[:-1]
    assert (np.abs(errors) < 3 * widths).all()


def test_one_result_of_a_series_is_saved_and_combined_by_itself(tmp_path):
    result = series()[2]
    result.save(tmp_path / "one.quiesce")
    for again in (
        qs.load(tmp_path / "one.quiesce"),
        result.combine(),
        result.combine(method="zne"),
    ):
        for name in ("evs", "stds", "biases"):
            assert again.data[name] == pytest.approx(result.data[name], abs=1e-9)


def test_extending_keeps_the_series_in_any_order_and_any_part():
    before = list(series())[:8]
    after = estimator().extend(before[::-1], shots=60_000).result()
    alone = estimator().extend(before[6], shots=60_000).result()
    assert depths([*after, *alone]) == [8] * 9
    assert field(after, "stds").mean() < 0.75 * field(before, "stds").mean()
    old, new, kept = (
        result._record.plan.design.companions.curves.errors.mean()
        for result in (before[6], after[1], alone[0])
    )
    assert kept == old
    assert new == pytest.approx(old / 2, rel=0.1)
    assert (alone[0].data.stds < before[6].data.stds).all()
    widths = np.hypot(field(before, "stds"), field(before, "biases"))
    assert (np.abs(field(after, "evs")[::-1] - field(before, "evs")) < 3 * widths).all()


def test_the_order_of_the_pubs_does_not_matter():
    records = [result._record for result in series()]
    for record, result in zip(review(records[::-1])[::-1], series(), strict=True):
        assert np.array_equal(Result(record).data.evs, result.data.evs)


def test_depths_that_are_cut_to_different_light_cones_are_one_series():
    pubs = [(kicked(steps, width=5), SparsePauliOp("IIIIZ")) for steps in (2, 3, 4, 8, 12)]
    results = estimator().run(pubs).result()
    assert len({len(result.metadata["layouts"][0]) for result in results}) > 1
    assert depths(results) == [5] * 5
    truth = [exact(circuit, [observable])[0] for circuit, observable in pubs]
    assert field(results, "evs") == pytest.approx(truth, abs=0.06)


def test_sweeps_are_fitted_set_by_set():
    kicks = [[[0.2]], [[0.5]]]
    pubs = [(kicked(steps, kick=Parameter("h")), SITES, kicks) for steps in (3, 6, 9, 12)]
    deepest = estimator().run(pubs).result()[-1]
    assert [fit["depths"] for fit in deepest.metadata["fit"]] == [4, 4]
    truth = [exact(kicked(12, kick=kick), SITES) for kick in (0.2, 0.5)]
    widths = np.hypot(deepest.data.stds, deepest.data.biases)
    assert (np.abs(deepest.data.evs - truth) < 3 * widths).all()


def test_a_series_reaches_its_precision():
    results = estimator(shots=None).run(PUBS[:6], precision=0.02).result()
    assert depths(results) == [6] * 6
    assert field(results, "stds").max() <= 0.02


def test_means_over_starting_states_are_a_series():
    flip, pubs = Parameter("flip"), []
    for steps in (3, 4, 6, 8):
        circuit = QuantumCircuit(3)
        circuit.rx(flip, 0)
        pubs.append((circuit.compose(echo(steps)), [SITES[0], -SITES[0]], [[0], [np.pi]]))
    results = estimator().run(pubs, average=True).result()
    assert depths(results) == [4] * 4
    up, down = (exact(pubs[-1][0].assign_parameters([a]), SITES[:1])[0] for a in (0, np.pi))
    deepest = results[-1].data
    assert abs(deepest.evs - (up - down) / 2) < 3 * np.hypot(deepest.stds, deepest.biases)


def test_the_covariance_of_sites_holds_the_noise_that_they_borrow():
    observables = [*SITES, sum(SITES)]
    pubs = [(circuit, observables) for circuit, _ in PUBS[:5]]
    deepest = estimator().run(pubs).result()[-1]
    borrowed = deepest._estimates[0].borrowed
    shared = borrowed[:3] @ borrowed[3]
    own = deepest._measured[0].joint(deepest._estimates[0].gradient)[:3, 3]
    assert (shared > 1e-3 * own).all()
    assert deepest.covariance[:3, 3] == pytest.approx(own + shared)
    assert deepest.covariance[:3, :3].sum() == pytest.approx(deepest.data.stds[3] ** 2, rel=0.3)


FIVE_SITES = [SparsePauliOp.from_sparse_list([("Z", [site], 1)], 5) for site in range(5)]


def test_the_sites_of_one_pub_steady_each_other_within_half_an_error_bar():
    circuit = kicked(12, width=5)
    runs = (estimator(seed=seed, shots=4000).run([(circuit, FIVE_SITES)]) for seed in range(6))
    results = [run.result()[0] for run in runs]
    apart = [result.combine(method=APART) for result in results]
    errors, before = (field(each, "evs") - exact(circuit, FIVE_SITES) for each in (results, apart))
    widths, own = (
        np.hypot(field(each, "stds"), field(each, "biases")) for each in (results, apart)
    )
    assert np.linalg.norm(errors) < 0.95 * np.linalg.norm(before)
    assert (np.abs(errors) < 3 * widths).all()
    assert (np.abs(errors - before) < 0.6 * own).all()


@pytest.mark.parametrize(
    "pub",
    [
        (kicked(8, width=5), FIVE_SITES[:3]),
        (kicked(8, width=5), sum(FIVE_SITES)),
    ],
    ids=["few sites", "their sum"],
)
def test_what_is_not_asked_site_by_site_is_fitted_alone(pub):
    result = estimator().run([pub]).result()[0]
    assert np.array_equal(result.data.evs, result.combine(method=APART).data.evs)


def test_sites_that_contradict_a_common_decay_are_fitted_alone():
    result = estimator(shots=10**6).run([(kicked(8, width=5), FIVE_SITES)]).result()[0]
    plan, data = result._fits.plan, result._data_for(0)
    steep = np.array([1, 1, 1, 1, 0.6])
    odd = data.scaled([steep ** (variant.gain - 1) for variant in plan.variants])
    for means, is_alone in ((data, False), (odd, True)):
        joined, alone = (combine(method, plan, means).values for method in (qs.ZNE(), APART))
        assert np.array_equal(joined, alone) == is_alone
