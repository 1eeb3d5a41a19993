"""Plans, caps and usage against the ways in which the vendors bill."""

import json
import time

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit_ibm_runtime import Batch, Sampler, Session
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import quiesce as qs
from quiesce.errors import CapError
from quiesce.execution.providers import ionq as ionq_provider
from tests.vendors.ibm_service import IBM
from tests.vendors.ionq_service import IonQ
from tests.vendors.support import echo, first
from tests.workloads import ghz

pytestmark = pytest.mark.filterwarnings("ignore:Transpiler default optimization_level")
BELL = ghz(2), "ZZ"


@pytest.fixture
def ibm():
    return IBM("manila")


@pytest.fixture
def ionq(monkeypatch):
    return IonQ(monkeypatch)


@pytest.fixture
def skip_ahead(monkeypatch):
    def skip(seconds):
        clock = time.time
        monkeypatch.setattr(time, "time", lambda: clock() + seconds)

    return skip


@pytest.mark.parametrize("wait", [0, 1e-6, 20e-6, 250e-6])
@pytest.mark.parametrize("gates", [1, 100])
@pytest.mark.parametrize("as_option", [False, True])
def test_a_plan_is_ibms_formula_on_qiskits_own_schedule(ibm, wait, gates, as_option):
    if not as_option:
        ibm.configuration["default_rep_delay"] = wait * 1e6
    backend, shots = ibm.backend(), 10**6
    circuit = transpile(echo(gates), backend, optimization_level=0)
    options = {"twirling": False, "readout": False, "rep_delay": wait if as_option else None}
    plan = qs.Estimator(backend, "none", shots=shots, **options).plan([(circuit, "IIIZZ")])
    circuit.measure_active()
    reset = backend.target["reset"][(0,)].duration
    shot = reset + circuit.estimate_duration(backend.target) + max(wait, 5e-6)
    assert plan.device_seconds == pytest.approx(3 + shots * shot, rel=0.1)


@pytest.mark.parametrize("cap", [4, 4.5, 5, 6, 7, 30])
def test_a_job_is_sent_only_with_a_limit_that_it_can_meet(ibm, cap):
    estimator = qs.Estimator(ibm.backend(), "none", shots=4000, max_seconds=cap, seed=0)
    needed = 1.25 * estimator.plan([BELL]).device_seconds
    if int(cap) < needed:
        with pytest.raises(CapError, match="margin"):
            estimator.run([BELL]).result()
        assert not ibm.received
    else:
        estimator.run([BELL]).result()
        assert needed <= ibm.received[0].request["max_execution_time"] <= cap


def test_a_samplers_own_limit_leaves_room_to_load_each_job(ibm):
    backend = ibm.backend()
    sampler = Sampler(backend, options={"max_execution_time": 6})
    first(backend, *BELL, shots=8000, sampler=sampler, twirling=False)
    assert all(1.25 * (3 + 260e-6 * job.shots) < 6 for job in ibm.received)
    with pytest.raises(qs.QuiesceError, match="max_execution_time=3"):
        qs.Estimator(backend, sampler=Sampler(backend, options={"max_execution_time": 3}))


@pytest.mark.parametrize("wait", [501e-6, 250])
def test_a_wait_outside_the_devices_range_is_refused(ibm, wait):
    backend = ibm.backend()
    for device in (backend, Batch(backend), FakeManilaV2()):
        with pytest.raises(qs.QuiesceError, match=r"from 0 to 0\.0005"):
            qs.Estimator(device, rep_delay=wait)
    sampler = Sampler(backend, options={"execution": {"rep_delay": wait}})
    with pytest.raises(qs.QuiesceError, match=r"from 0 to 0\.0005"):
        first(backend, *BELL, sampler=sampler)
    assert not ibm.received
    qs.Estimator(backend, rep_delay=500e-6)


def test_a_device_with_a_fixed_wait_takes_no_other(ibm):
    ibm.configuration["dynamic_reprate_enabled"] = False
    with pytest.raises(qs.QuiesceError, match="fixed wait"):
        qs.Estimator(ibm.backend(), rep_delay=1e-4)


@pytest.mark.parametrize(
    ("mode", "pause", "billed"), [(Session, 40, 40), (Session, 500, 60), (Batch, 40, 0)]
)
def test_a_session_bills_the_time_between_jobs(ibm, skip_ahead, mode, pause, billed):
    ibm.price = lambda job: 4
    with mode(ibm.backend()) as opened:
        estimator = qs.Estimator(opened, "none", shots=400, seed=0)
        skip_ahead(50)  # the bill starts with the first job
        estimator.run([BELL]).result()
        assert estimator.usage() == 4
        skip_ahead(pause)
        estimator.run([BELL]).result()
    assert 8 + billed <= estimator.usage() < 8 + billed + 15


def test_the_cap_counts_a_sessions_idle_time(ibm, skip_ahead):
    backend = ibm.backend()
    with Session(backend):
        estimator = qs.Estimator(backend, "none", shots=400, max_seconds=40, seed=0)
        estimator.run([BELL]).result()
        skip_ahead(35)
        with pytest.raises(CapError):
            estimator.run([BELL]).result()
    assert len(ibm.received) == 1


def test_a_plan_in_a_session_allows_for_the_time_between_rounds(ibm):
    backend = ibm.backend()
    alone, batch, session = (
        qs.Estimator(mode, "none").plan([BELL]).device_seconds
        for mode in (backend, Batch(backend), Session(backend))
    )
    assert alone == batch == pytest.approx(session - 2 * 5)


@pytest.mark.parametrize("mode", [Batch, Session])
def test_a_session_on_a_fake_backend_runs_on_the_simulator(mode):
    backend = FakeManilaV2()
    with mode(backend) as opened:
        result = first(opened, *BELL)
    assert result.metadata["engines"]
    assert result.data.evs == first(backend, *BELL).data.evs


def circuits_sent(ionq):
    return sum(len(job["input"]["circuits"]) for job in ionq.received)


@pytest.mark.parametrize(
    ("options", "most"),
    [
        ({"shots": 4000}, 8),
        ({"shots": 4000, "twirling": False, "readout": False}, 1),
        ({"shots": 200_000}, 20),
        ({"shots": 4000, "twirls": 20}, 40),
        ({"shots": 6000, "method": qs.ZNE(factors=(1, 3))}, 12),
    ],
)
@pytest.mark.filterwarnings("ignore::quiesce.QuiesceWarning")
def test_ionq_gets_few_circuits_and_the_plan_counts_them(ionq, options, most):
    backend = ionq.backend(gateset="native")
    estimator = qs.Estimator(backend, **{"method": "none", "seed": 0, **options})
    plan = estimator.plan([BELL])
    assert estimator.run([BELL]).result()[0].data.evs == pytest.approx(1, abs=0.01)
    assert plan.billed_circuits == circuits_sent(ionq) <= most
    assert f"about {plan.billed_circuits} circuits" in str(plan)


@pytest.mark.filterwarnings("ignore::quiesce.QuiesceWarning")
def test_the_defaults_send_ionq_few_circuits(ionq):
    estimator = qs.Estimator(ionq.backend(gateset="native"), seed=0)
    planned = estimator.plan([(echo(1), "IZ")]).billed_circuits
    estimator.run([(echo(1), "IZ")]).result()
    assert planned / 2 <= circuits_sent(ionq) <= 1.5 * planned <= 60


def test_error_bars_from_few_twirls_are_never_below_the_shot_noise(ionq):
    circuit = QuantumCircuit(1)
    circuit.ry(1, 0)
    estimator = qs.Estimator(ionq.backend(gateset="native"), "none", shots=2000, seed=0)
    for _ in range(8):
        result = estimator.run([(circuit, "Z")]).result()[0]
        assert result.data.stds > 0.9 * np.sin(1) / np.sqrt(result.variants[0].shots)


@pytest.mark.parametrize(
    ("name", "gateset"), [("forte-1", "native"), ("aria-1", "native"), ("forte-1", "qis")]
)
@pytest.mark.parametrize(
    ("limit", "value"), [("MOST_CIRCUITS", 5), ("MOST_GATES", 200), ("MOST_BYTES", 12_000)]
)
def test_a_large_round_is_split_by_ionqs_limits(ionq, monkeypatch, name, gateset, limit, value):
    monkeypatch.setattr(ionq_provider, limit, value)
    backend = ionq.backend(f"qpu.{name}", gateset)
    result = first(backend, echo(4), "IZ", shots=3000, twirls=30, readout=False, cut=False)
    assert result.data.evs == pytest.approx(np.cos(0.5), abs=0.04)
    assert len(ionq.received) > 1
    for job in ionq.received:
        circuits = job["input"]["circuits"]
        sizes = {
            "MOST_CIRCUITS": len(circuits),
            "MOST_GATES": sum(len(each["circuit"]) for each in circuits),
            "MOST_BYTES": len(json.dumps(job)),
        }
        assert sizes[limit] <= value


def test_ionq_debiases_only_when_asked(ionq):
    backend = ionq.backend()
    first(backend, *BELL, shots=2000, readout=False)
    backend.set_options(job_settings={"error_mitigation": {"debiasing": True}})
    first(backend, *BELL, shots=2000, readout=False, twirls=40)
    plain, debiased = ionq.received
    assert plain["settings"]["error_mitigation"] == {"debiasing": False}
    assert debiased["settings"]["error_mitigation"] == {"debiasing": True}
    assert debiased["shots"] >= 500


@pytest.mark.parametrize(
    "options",
    [
        {"debiasing": True},
        {"symmetry_verification": True},
        {"job_settings": {"error_mitigation": {"debias": True}}},
        {"job_settings": {"error_mitigation": {"symmetry_verification": True}}},
    ],
)
def test_folds_are_refused_under_any_of_ionqs_own_mitigation(ionq, options):
    backend = ionq.backend(gateset="native")
    backend.options.update_options(**options)
    with pytest.raises(qs.QuiesceError, match="Turn it off"):
        first(backend, echo(4), "IZ", method="zne", shots=10_000)
    assert not ionq.received
