"""Device time is forecast, counted and capped."""

import copy
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit_ibm_runtime.fake_provider import FakeLimaV2, FakeManilaV2

import quiesce as qs
from quiesce.errors import CapError
from tests.devices import Scripted, line
from tests.vendors.ibm_service import IBM
from tests.warned import RANGE, tolerates

pytestmark = tolerates(RANGE)
DEVICE = line(2, error=lambda edge: 0.02, readout=0.02)


def pub(angle=0.9):
    circuit = QuantumCircuit(2)
    circuit.ry(Parameter("angle"), 0)
    circuit.rzz(0.4, 0, 1)
    return circuit, "IX", angle


def by_formula(job):
    """IBM's: two seconds a job, and for each shot its length and 250 µs between shots."""
    return 2 + job.shots * 260e-6


@pytest.fixture
def ibm():
    service = IBM("manila")
    service.price = by_formula
    return service


def until_refused(estimator):
    with pytest.raises(CapError, match="max_seconds"):  # noqa: PT012
        for step in range(50):
            estimator.run([pub(0.1 * step)]).result()
    return step


def test_the_forecast_is_ibms_formula(ibm):
    estimator = qs.Estimator(ibm.backend(), "none", shots=20_000, seed=0)
    plans = estimator.plan([pub(), pub([0.1, 0.2])])
    job = estimator.run([pub(), pub([0.1, 0.2])])
    results = job.result()
    spent = sum(map(by_formula, ibm.received))
    assert plans.total_shots == 60_000
    assert plans[1].shots_range == (20_000, 20_000)
    assert plans.device_seconds == pytest.approx(spent, rel=0.15)
    assert job.usage() == estimator.usage() == pytest.approx(spent)
    assert sum(r.metadata["device_seconds"] for r in results) == pytest.approx(spent)


@pytest.mark.parametrize("method", ["none", "zne"])
def test_the_shots_spent_lie_in_the_range(method):
    estimator = qs.Estimator(qs.Simulator(DEVICE), method, cut=False, seed=1)
    low, high = estimator.plan([pub()], precision=0.004)[0].shots_range
    assert low <= estimator.run([pub()], precision=0.004).result()[0].metadata["shots"] <= high
    assert high <= 6 * low


def test_work_past_the_cap_is_not_submitted(ibm):
    estimator = qs.Estimator(ibm.backend(), "none", shots=10**6, max_seconds=60)
    assert "would be refused" in str(estimator.plan([pub()]))
    with pytest.raises(CapError, match=r"needs about .* max_seconds=60 is left"):
        estimator.run([pub()]).result()
    assert not ibm.received


@pytest.mark.parametrize("markup", [1, 1.6])
def test_the_cap_covers_a_loop_by_the_services_own_prices(ibm, markup):
    ibm.price = lambda job: markup * by_formula(job)
    estimator = qs.Estimator(ibm.backend(), "none", shots=2000, max_seconds=15, seed=0)
    assert until_refused(estimator) >= 3
    assert estimator.usage() == pytest.approx(sum(map(ibm.price, ibm.received)))
    assert 9 < estimator.usage() <= 15
    assert all(0 < job.request["max_execution_time"] <= 15 for job in ibm.received)


def test_threads_and_copies_share_the_cap():
    estimator = qs.Estimator(qs.Simulator(DEVICE), "none", shots=2000, max_seconds=20, seed=0)

    def attempt(own):
        with suppress(CapError):
            return own.run([pub()]).result()[0].metadata["device_seconds"]

    with ThreadPoolExecutor(4) as pool:
        spent = list(pool.map(attempt, [estimator, copy.deepcopy(estimator)] * 8))
    assert None in spent
    assert 15 < sum(filter(None, spent)) == pytest.approx(estimator.usage())
    assert estimator.usage() <= 20


def test_a_run_under_way_holds_its_room():
    """The second run starts while the first is being simulated, and only one fits."""
    refusals = []

    def interrupt(stage, done, total):
        if stage == "simulating" and not refusals:
            refusals.append(None)
            with pytest.raises(CapError) as refusals[0]:
                other.run([pub()]).result()

    options = {"shots": 2000, "max_seconds": 4, "seed": 0, "progress": interrupt}
    estimator = qs.Estimator(qs.Simulator(DEVICE), "none", **options)
    other = copy.deepcopy(estimator)
    estimator.run([pub()]).result()
    assert "max_seconds=4" in str(refusals[0].value)
    assert 2 < estimator.usage() <= 4


def test_a_resumed_loop_does_not_get_the_cap_again(ibm, tmp_path):
    def estimator():
        options = {"shots": 2000, "max_seconds": 12, "checkpoint": tmp_path / "run", "seed": 0}
        return qs.Estimator(ibm.backend(), "none", **options)

    steps, jobs = until_refused(estimator()), len(ibm.received)
    assert until_refused(again := estimator()) == steps
    assert len(ibm.received) == jobs
    assert again.usage() == pytest.approx(sum(map(by_formula, ibm.received)))


def test_several_devices_count_together():
    samplers = [Scripted(), Scripted()]
    options = {"sampler": samplers, "shots": 2000, "max_seconds": 12, "seed": 0}
    until_refused(qs.Estimator([FakeManilaV2(), FakeLimaV2()], "none", **options))
    jobs = [len(sampler.submitted) for sampler in samplers]
    assert min(jobs) > 0
    assert 2 * sum(jobs) + 250e-6 * sum(sampler.shots for sampler in samplers) <= 12


@tolerates("missed the precision")
def test_a_precision_that_the_cap_cuts_short_keeps_its_values():
    def run(**options):
        estimator = qs.Estimator(qs.Simulator(DEVICE), "none", seed=0, **options)
        return estimator, estimator.run([pub()], precision=0.001).result()[0]

    whole = run()[0].usage()
    with pytest.warns(qs.QuiesceWarning, match="what was measured"):
        estimator, result = run(max_seconds=0.65 * whole)
    assert estimator.usage() <= 0.65 * whole
    assert 0.001 < result.data.stds < 0.002
    assert result.data.evs == pytest.approx(np.sin(0.9) * np.cos(0.4), abs=0.05)


@pytest.mark.parametrize("cap", [0, -1, float("nan"), "60", True])
def test_a_cap_that_is_no_time_is_refused(cap):
    with pytest.raises(qs.QuiesceError, match="max_seconds"):
        qs.Estimator(qs.Simulator(DEVICE), max_seconds=cap)


@pytest.mark.parametrize(
    ("options", "values"), [({"shots": 10**9}, 0.9), ({"max_shots": 10**5}, np.linspace(0, 1, 200))]
)
def test_a_large_bill_is_pointed_out(options, values):
    assert "max_seconds" in str(qs.Estimator(FakeManilaV2(), "none", **options).plan([pub(values)]))


def test_a_large_bill_is_pointed_out_before_it_is_run_up(ibm):
    with pytest.raises(qs.QuiesceWarning, match=r"3\.\d days"):  # warnings are errors here
        qs.Estimator(ibm.backend(), "none", shots=10**9).run([pub()]).result()
    assert not ibm.received
