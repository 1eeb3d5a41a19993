"""On a real device, work that nobody has sized takes ten minutes at most."""

import re

import numpy as np
import pytest

import quiesce as qs
from quiesce import runtime
from quiesce.workflow import forecast
from tests.vendors.ibm_service import IBM
from tests.warned import expects, tolerates
from tests.workloads import ghz

PUBS = [(ghz(2), "IZ")]


@pytest.fixture
def ibm():
    service = IBM("manila")
    service.configuration["default_rep_delay"] = 100_000  # µs, so that few shots take minutes
    return service


@pytest.mark.parametrize(("shots", "precision"), [(None, None), (None, 0.008), (100, 0.008)])
def test_a_large_run_is_refused_with_its_cost_and_the_line_that_allows_it(ibm, shots, precision):
    estimator = qs.Estimator(ibm.backend(), "none", shots=shots, copies=1, seed=0)
    (plan,) = estimator.plan(PUBS, precision=precision)
    assert "would refuse" in plan.warnings[-1]
    with pytest.raises(
        qs.QuiesceError, match=f"forecast to take {plan.device_seconds:,.0f} s"
    ) as caught:
        estimator.run(PUBS, precision=precision).result()
    assert not ibm.received
    allowance = int(re.search(r"max_seconds=(\d+)", str(caught.value))[1])
    allowed = qs.Estimator(ibm.backend(), "none", max_seconds=allowance, copies=1, seed=0)
    assert allowed.run(PUBS, precision=precision).result()[0].data.stds <= (precision or 0.01)


@pytest.mark.parametrize(("default_shots", "precision"), [(None, None), (100, 0.008)])
def test_so_is_one_through_runtimes_interface(ibm, default_shots, precision):
    estimator = runtime.Estimator(ibm.backend(), {"default_shots": default_shots})
    with pytest.raises(Exception, match="Nothing was run") as caught:
        estimator.run(PUBS, precision=precision).result()
    assert not ibm.received
    allowance = re.search(r"options.max_execution_time = (\d+)", str(caught.value))[1]
    estimator.options.max_execution_time = int(allowance)
    assert estimator.run(PUBS, precision=precision).result()


@expects("nothing caps that")
def test_runtimes_default_shots_size_a_run(ibm):
    assert runtime.Estimator(ibm.backend(), {"default_shots": 4096}).run(PUBS).result()


def test_small_and_simulated_runs_need_no_size(ibm):
    assert qs.Estimator(ibm.backend(), "none").run(PUBS, precision=0.05).result()
    simulated = qs.Estimator(qs.Simulator(ibm.backend()), "none", copies=1)
    assert simulated.run(PUBS).result()[0].metadata["device_seconds"] > 600


@expects("more than was forecast")
@tolerates("precision")
def test_a_run_whose_forecast_was_low_ends_at_ten_minutes(ibm, monkeypatch):
    monkeypatch.setattr(forecast, "variance_per_shot", lambda *_, **__: np.array([0.01]))
    job = qs.Estimator(ibm.backend(), "none", seed=0).run(PUBS, precision=0.005)
    assert job.result()[0].metadata["precision_missed"]
    assert 500 < job.usage() <= 600


def test_the_plan_tells_of_a_second_trip_through_the_queue():
    ibm = IBM("manila")
    estimator = qs.Estimator(ibm.backend(), shots=2000, seed=0)
    (sized,), (precise,) = estimator.plan(PUBS), estimator.plan(PUBS, precision=0.02)
    assert (sized.trips, precise.trips) == (1, 2)
    assert ("trips" in str(sized), "2 trips" in str(precise)) == (False, True)
    probing = qs.Estimator(ibm.backend(), qs.FoldingFree(score="qic", probes=3), shots=2000)
    assert probing.plan(PUBS)[0].trips == 2
