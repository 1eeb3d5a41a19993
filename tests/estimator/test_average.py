"""The mean over a pub's parameter sets: pooled, then fitted once."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.primitives import StatevectorEstimator
from qiskit.quantum_info import SparsePauliOp

import quiesce as qs
from quiesce.errors import ExecutionError, InputError, RecordError
from tests.devices import Scripted, line
from tests.vendors.ibm_service import IBM
from tests.warned import BIAS, GUESS_FALLBACK, HELD_BACK, NO_DECAY, RANGE, tolerates

pytestmark = tolerates(BIAS, RANGE, NO_DECAY, HELD_BACK, GUESS_FALLBACK)
DEVICE = line(4, error=lambda edge: 0.01 + 0.004 * edge, readout=0.02)
BITS = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [1, 0], [0, 0]])
SIGNS = 1 - 2 * BITS
Z0, Z1, ZZ = map(SparsePauliOp, ("IZ", "ZI", "ZZ"))


def circuit(steps=3, angle=0.15):
    """A basis state, and then steps that keep its parity."""
    built = QuantumCircuit(2)
    for qubit, flip in enumerate(ParameterVector("flip", 2)):
        built.rx(flip, qubit)
    for _ in range(steps):
        built.rxx(angle, 0, 1)
        built.rz(0.2, 0)
    return built


def estimator_for(method="zne", backend=None, **options):
    backend = backend or qs.Simulator(DEVICE)
    return qs.Estimator(backend, method, **{"copies": 1, "seed": 0, **options})


def ideal(pub):
    return StatevectorEstimator().run([pub]).result()[0].data.evs


ECHO = circuit(), [int(sign) * Z0 for sign in SIGNS[:, 0]], np.pi * BITS
OBSERVABLES = {
    "the same": Z0 + 0.5 * ZZ + SparsePauliOp("II", 2),
    "a sign": ECHO[1],
    "a sign for each term": [int(a) * Z0 + int(b) * Z1 for a, b in SIGNS],
    "a sign for each observable": [ECHO[1], [int(sign) * Z1 for sign in SIGNS[:, 1]]],
    "one term with and without": [ECHO[1], [Z0] * 6],
    "other sizes and constants": [k * Z0 + SparsePauliOp("II", k) for k in range(1, 7)],
    "other terms": ["IZ", "ZI", "ZZ", "XY", "II", "IZ"],
    "only constants": [SparsePauliOp("II", k) for k in range(1, 7)],
}


@pytest.mark.parametrize("name", OBSERVABLES)
@pytest.mark.parametrize("cut", [True, False])
def test_the_mean_is_that_of_the_sets(name, cut):
    pub = circuit(), OBSERVABLES[name], np.pi * BITS
    apart = estimator_for("none", cut=cut).run([pub], precision=0).result()[0].data
    raw = estimator_for("none", cut=cut).run([pub], precision=0, average=True).result()[0].data
    assert raw.evs == pytest.approx(apart.evs.mean(axis=-1), abs=1e-9)
    mean = estimator_for(cut=cut).run([pub], precision=0, average=True).result()[0].data
    assert mean.shape == apart.shape[:-1]
    assert mean.evs == pytest.approx(ideal(pub).mean(axis=-1), abs=0.004)


@pytest.mark.parametrize(
    ("observables", "sets", "axes"),
    [((), (6,), 0), ((2,), (6, 1), 0), ((2, 1, 1), (2, 3), (1, 2)), ((2,), (), ()), ((), (1,), 0)],
)
def test_the_axes_of_the_sets_leave_the_shape(observables, sets, axes):
    labels = np.resize(["IZ", "ZI"], observables).tolist()
    pub = circuit(), labels, np.random.default_rng(0).uniform(0, 2, (*sets, 2))
    perfect = estimator_for("none", qs.Simulator(DEVICE, scale=0), readout=False)
    data = perfect.run([pub], precision=0, average=True).result()[0].data
    assert data.shape == ideal(pub).mean(axis=axes).shape
    assert data.evs == pytest.approx(ideal(pub).mean(axis=axes))


@pytest.mark.parametrize("method", ["auto", "vns", "pec", "cdr", "ff", "balanced", "rescale"])
def test_every_method_fits_the_signed_mean(method):
    result = estimator_for(method, shots=30_000).run([ECHO], average=True).result()[0]
    data = result.data
    assert abs(data.evs - ideal(ECHO).mean()) < 3 * np.hypot(data.stds, data.biases) < 0.15
    assert (result.metadata["shots"], result.metadata["averaged_sets"]) == (30_000, 6)


@pytest.mark.parametrize("name", ["a sign", "a sign for each term", "a sign for each observable"])
def test_a_reference_is_weighted_as_the_circuit_is(name):
    pub = circuit(steps=1), OBSERVABLES[name], np.pi * BITS
    reference = circuit(steps=1, angle=0.1)
    exact = ideal((reference, *pub[1:])).mean(axis=-1)
    estimator = estimator_for(qs.Rescale(reference=reference, exact=exact))
    data = estimator.run([pub], precision=0, average=True).result()[0].data
    assert data.evs == pytest.approx(
        ideal(pub).mean(axis=-1), abs=0.1 * abs(data.evs - data.raw_evs).min()
    )


@pytest.mark.parametrize("name", ["a sign for each term", "one term with and without"])
def test_copies_are_averaged_alike(name):
    pub = circuit(), OBSERVABLES[name], np.pi * BITS
    estimator = estimator_for(backend=qs.Simulator(line(8, error=lambda _: 0.01)), copies=3)
    result = estimator.run([pub], precision=0.004, average=True).result()[0]
    assert result.metadata["copies"] == 3
    assert result.data.evs == pytest.approx(ideal(pub).mean(axis=-1), abs=0.016)


def test_postselection_is_not_weighted_by_signs():
    even = BITS[BITS.sum(axis=1) % 2 == 0]
    pub = circuit(), [int(1 - 2 * bit) * Z0 for bit in even[:, 0]], np.pi * even
    estimator = estimator_for(conserved=[("ZZ", 1)])
    data = estimator.run([pub], precision=0, average=True).result()[0].data
    assert data.evs == pytest.approx(ideal(pub).mean(), abs=0.003)


def test_a_shared_calibration_does_not_average_away():
    """With ideal gates on |0⟩, the value is the ratio of two equally noisy readings."""
    device = qs.Simulator(line(1, readout=0.1))
    still = QuantumCircuit(1)
    still.rz(ParameterVector("angle", 1)[0], 0)
    pub = still, "Z", np.linspace(0.1, 1, 20)[:, None]
    estimator = estimator_for("none", device, shots=2000, cut=False)
    result = estimator.run([pub], average=True).result()[0]
    signal = 20 * result.variants[0].shots
    variance = (1 - 0.8**2) / 0.8**2 * (1 / signal + 1 / (40_000 - signal))
    assert result.data.stds == pytest.approx(np.sqrt(variance), rel=0.1)
    assert 0.3 < signal / 40_000 < 0.8


def test_the_precision_and_the_forecast_are_the_means():
    estimator = estimator_for()
    apart, mean = (estimator.plan([ECHO], precision=0.004, average=x)[0] for x in (False, True))
    result = estimator.run([ECHO], precision=0.004, average=True).result()[0]
    assert 0.002 < result.data.stds <= 0.004
    assert result.data.evs == pytest.approx(ideal(ECHO).mean(), abs=0.016)
    alone = estimator.run([ECHO], precision=0.004).result()[0]
    assert result.metadata["shots"] < alone.metadata["shots"] / 3
    assert mean.shots < apart.shots
    assert mean.shots_range[0] / 4 < result.metadata["shots"] < mean.shots_range[1]


def test_it_is_saved_extended_and_shown(tmp_path):
    estimator = estimator_for()
    pub = circuit(), OBSERVABLES["one term with and without"], np.pi * BITS
    result = estimator.run([pub], seconds=10, average=True).result()[0]
    assert 9.9 < estimator.usage() <= 10
    result.save(tmp_path / "run")
    loaded = qs.load(tmp_path / "run")
    assert np.array_equal(loaded.data.evs, result.data.evs)
    pooled = estimator.extend(loaded, shots=3 * result.metadata["shots"]).result()[0]
    assert pooled.data.stds == pytest.approx(result.data.stds / 2, rel=0.3)
    assert pooled.data.evs == pytest.approx(ideal(pub).mean(axis=1), abs=0.04)
    assert estimator.extend(pooled, seconds=10).result()[0].data.stds[0] < pooled.data.stds[0]
    assert "weighted mean of Z0" in str(pooled)
    assert "flip" not in str(pooled)
    assert pooled.variants[0].means.shape[0] == 6
    assert np.diag(pooled.covariance) == pytest.approx(pooled.data.stds**2)
    pooled.report(tmp_path / "run.html")
    pooled.to_csv(tmp_path / "run.csv")
    assert len((tmp_path / "run.csv").read_text().splitlines()) == 3


def test_it_resumes_by_its_id_within_its_budget():
    ibm = IBM("manila")
    estimator = estimator_for("none", ibm.backend(), readout=False)
    ibm.offline = True
    job = estimator.run([ECHO], seconds=5, average=True)
    with pytest.raises(ExecutionError, match="resume"):
        job.result()
    job._ticket.idle.wait()
    ibm.offline = False
    data = qs.resume(job.job_id(), ibm.backend()).result()[0].data
    assert data.evs == pytest.approx(ideal(ECHO).mean(), abs=0.06)
    assert [sent.request["max_execution_time"] for sent in ibm.received] == [5]


def test_a_checkpoint_tells_averages_apart(tmp_path):
    def run(pub, average):
        options = {"sampler": Scripted(), "checkpoint": tmp_path / "run", "shots": 100}
        return estimator_for("none", DEVICE, **options).run([pub], average=average).result()[0]

    assert run(ECHO, True).data.evs == run(ECHO, True).data.evs
    for pub, average in [(ECHO, False), ((ECHO[0], [Z0] * 6, ECHO[2]), True)]:
        with pytest.raises(RecordError, match="another job"):
            run(pub, average)


def test_average_is_a_flag():
    with pytest.raises(InputError, match="average"):
        estimator_for().run([ECHO], average="yes")
