"""One budget of seconds is shared among pubs, is used up, and is never overspent."""

import re

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp

import quiesce as qs
from quiesce.errors import (
    CapError,
    ExecutionError,
    InputError,
    LimitError,
    NotApplicableError,
    RecordError,
)
from tests.devices import Scripted, line
from tests.vendors.ibm_service import IBM
from tests.warned import BIAS, HELD_BACK, NO_DECAY, RANGE, expects, tolerates

pytestmark = tolerates(BIAS, RANGE, NO_DECAY, HELD_BACK, "into the shot noise")
DEVICE = line(4, error=lambda edge: 0.01 + 0.004 * edge, readout=0.01)
HOPELESS = "too little of the observable"


def pub(depth, angle=0.6, size=1.0):
    """⟨X₀⟩ is sin(angle) at every depth."""
    circuit = QuantumCircuit(2)
    circuit.ry(Parameter("angle"), 0)
    for _ in range(2 * depth):
        circuit.cz(0, 1)
        circuit.barrier()
    return circuit, SparsePauliOp("IX", size), angle


def estimator_for(method="zne", backend=None, **options):
    backend = backend or qs.Simulator(DEVICE)
    return qs.Estimator(backend, method, **{"cut": False, "copies": 1, "seed": 0, **options})


def least(estimator, pubs):
    with pytest.raises(LimitError, match="least that would do") as refusal:
        estimator.run(pubs, seconds=0.5).result()
    assert estimator.usage() == 0
    return float(re.findall(r"seconds=([\d.]+\d|\d)", str(refusal.value))[-1])


METHODS = ["auto", "none", "vns", "pea", "pec", "ff", "rescale"]


@pytest.mark.parametrize("method", METHODS)
def test_the_budget_is_used_and_not_passed(method):
    estimator, pubs = estimator_for(method), [pub(1), pub(4, [0.2, 0.6])]
    planned = estimator.plan(pubs, seconds=60).device_seconds
    results = estimator.run(pubs, seconds=60).result()
    assert 55 < estimator.usage() <= 60
    assert planned == pytest.approx(estimator.usage(), rel=0.08)
    assert sum(r.metadata["device_seconds"] for r in results) == pytest.approx(estimator.usage())
    if method != "none":
        assert results[1].data.evs == pytest.approx(np.sin([0.2, 0.6]), abs=0.06)


@pytest.mark.parametrize("method", METHODS)
def test_the_least_that_a_refusal_names_will_do(method):
    estimator, pubs = estimator_for(method), [pub(1), pub(2, [0.2, 0.6])]
    seconds = least(estimator, pubs)
    with pytest.raises(LimitError, match="least that would do"):
        estimator.plan(pubs, seconds=0.9 * seconds)
    estimator.run(pubs, seconds=seconds).result()
    assert 0 < estimator.usage() <= seconds


def test_shots_follow_neyman():
    """Of two observables on one circuit, one five times as large gets five times the shots."""
    small, large = estimator_for("none").plan([pub(1), pub(1, size=5)], seconds=300)
    assert large.shots / small.shots == pytest.approx(5, rel=0.02)


def test_a_method_that_probes_gives_more_to_the_deeper_pub():
    shallow, deep = estimator_for("pea").plan([pub(1), pub(30)], seconds=300)
    assert deep.shots > 3 * shallow.shots


def test_sharing_beats_equal_seconds():
    pubs = [pub(depth) for depth in (1, 3, 10, 40)]
    shared = estimator_for().run(pubs, seconds=1003).result()
    equal = [estimator_for().run([each], seconds=253).result()[0] for each in pubs]
    shared_variance, equal_variance = (sum(r.data.stds**2 for r in own) for own in (shared, equal))
    assert shared_variance < 0.8 * equal_variance
    assert [len(r.metadata["rounds"]) for r in shared] == [1] * 4


@pytest.mark.parametrize("method", ["auto", "zne"])
@expects(HOPELESS)
def test_a_hopeless_pub_is_flagged_and_takes_next_to_nothing(method):
    estimator = estimator_for(method)
    good, lost = estimator.run([pub(2), pub(300)], seconds=60).result()
    assert lost.metadata["hopeless"] == [0]
    assert "hopeless" not in good.metadata
    assert lost.metadata["device_seconds"] < 2
    assert good.metadata["device_seconds"] > 55


@expects(HOPELESS)
def test_a_budget_is_not_spent_on_hopeless_pubs_alone():
    estimator = estimator_for()
    estimator.run([pub(300)], seconds=300).result()
    assert estimator.usage() < 10


@expects("values are raw")
def test_a_pub_that_its_method_cannot_afford_does_not_refuse_the_series():
    good, lost = estimator_for("pec").run([pub(2), pub(200)], seconds=60).result()
    assert (good.metadata["method"], lost.metadata["method"]) == ("pec", "none")
    assert lost.metadata["hopeless"] == [0]


@expects("values are raw")
def test_only_a_hopeless_pub_is_left_raw_if_its_method_refuses_it(monkeypatch):
    plan = qs.ZNE._plan

    def refusing_deep_circuits(method, problem):
        if problem.circuit.depth() > 10:
            raise NotApplicableError("Too deep.")
        return plan(method, problem)

    monkeypatch.setattr(qs.ZNE, "_plan", refusing_deep_circuits)
    results = estimator_for().run([pub(1), pub(300)], seconds=10).result()
    assert [result.metadata["method"] for result in results] == ["zne", "none"]
    for pubs in ([pub(1), pub(10)], [pub(300)]):
        with pytest.raises(NotApplicableError, match="Too deep"):
            estimator_for().plan(pubs, seconds=10)


@pytest.mark.parametrize(
    "options",
    [{"check": True}, {"job_shots": 20_000}, {"shots": 10, "max_shots": 10}, {"pack": True}],
    ids=str,
)
def test_other_options_keep_to_the_budget(options):
    estimator, pubs = estimator_for(**options), [pub(1, np.pi / 2), pub(3, [0.2, 0.6])]
    seconds = least(estimator, pubs)
    estimator.plan(pubs, seconds=seconds)
    estimator.run(pubs, seconds=40).result()
    assert 36 < estimator.usage() <= 40


def test_several_devices_share_the_budget():
    estimator = estimator_for(backend=[qs.Simulator(DEVICE), qs.Simulator(DEVICE)])
    estimator.run([pub(1), pub(3)], seconds=30).result()
    assert 29 < estimator.usage() <= 30


def test_copies_narrow_the_error_bar_at_the_same_price():
    device, stds = qs.Simulator(line(8, error=lambda _: 0.01)), []
    for copies in (1, 3):
        estimator = estimator_for(backend=device, copies=copies)
        results = estimator.run([pub(2), pub(8)], seconds=20).result()
        stds.append(estimator.extend(results, seconds=10).result()[1].data.stds)
        assert 29.5 < estimator.usage() <= 30
    assert stds[1] / stds[0] == pytest.approx(3**-0.5, rel=0.25)


def test_constants_cost_nothing():
    circuit, _, angle = pub(1)
    estimator = estimator_for()
    assert estimator.run([(circuit, "II", angle)], seconds=1).result()[0].data.evs == 1
    estimator.run([(circuit, "II", angle), pub(1)], seconds=10).result()
    assert 9.9 < estimator.usage() <= 10


def test_a_series_is_one_job_that_ibm_cannot_overcharge():
    ibm = IBM("manila")
    ibm.price = lambda job: 1.2 * (2 + job.shots * 260e-6)
    estimator = estimator_for(backend=ibm.backend())
    estimator.run([pub(1), pub(4), pub(12)], seconds=10).result()
    (job,) = ibm.received
    assert job.request["max_execution_time"] == 10
    assert 6 < estimator.usage() <= 10


def test_the_least_will_do_though_ibm_charges_more_for_the_probes():
    ibm = IBM("manila")
    ibm.price = lambda job: 3.7
    estimator = estimator_for("pea", ibm.backend())
    seconds = least(estimator, [pub(1)])
    estimator.run([pub(1)], seconds=seconds).result()
    assert len(ibm.received) == 2
    assert estimator.usage() <= seconds


def test_a_failed_job_counts_against_the_budget():
    ibm = IBM("manila")
    ibm.price = lambda job: 4
    ibm.states = [{"status": "Failed", "reason": "Too warm"}]
    job = estimator_for("none", ibm.backend()).run([pub(1)], seconds=5)
    with pytest.raises(ExecutionError, match="Too warm"):
        job.result()
    with pytest.raises(CapError, match="of seconds=5 is left"):
        qs.resume(job.job_id(), ibm.backend()).result()
    assert len(ibm.received) == 1
    qs.resume(job.job_id(), ibm.backend(), max_seconds=100).result()
    assert ibm.received[1].shots == ibm.received[0].shots


def test_seconds_size_a_run_of_over_ten_minutes():
    plans = estimator_for(backend=IBM("manila").backend()).plan([pub(1)], seconds=1000)
    assert plans.device_seconds == pytest.approx(800, rel=0.01)
    assert not plans[0].warnings


def test_extending_goes_where_the_errors_are_largest():
    estimator = estimator_for()
    first = estimator.run([pub(1), pub(30)], seconds=10).result()
    first = [estimator.extend(first[0], shots=10**6).result()[0], first[1]]
    before = estimator.usage()
    precise, rough = estimator.extend(first, seconds=30).result()
    assert 29.5 < estimator.usage() - before <= 30
    assert precise.metadata["rounds"][-1] < 0.02 * rough.metadata["rounds"][-1]
    assert rough.data.stds < 0.6 * first[1].data.stds


def test_a_resumed_run_keeps_its_budget(tmp_path):
    def run(sampler):
        options = {"sampler": sampler, "checkpoint": tmp_path / "run"}
        estimator = estimator_for("pea", DEVICE, **options)
        results = estimator.run([pub(1)], seconds=8).result()
        return estimator.usage(), results

    with pytest.raises(qs.ExecutionError):
        run(Scripted(dict.fromkeys(range(1, 9), "refuse")))
    usage, results = run(Scripted())
    assert 7.5 < usage <= 8
    assert len(results[0].metadata["rounds"]) == 2
    with pytest.raises(RecordError, match="another job"):
        estimator_for("pea", DEVICE, sampler=Scripted(), checkpoint=tmp_path / "run").run(
            [pub(1)], seconds=9
        ).result()


def test_the_budget_must_lie_within_the_cap():
    estimator = estimator_for(max_seconds=20)
    for _ in range(2):
        estimator.run([pub(1)], seconds=10).result()
    with pytest.raises(CapError, match="left of max_seconds=20"):
        estimator.run([pub(1)], seconds=10).result()


@pytest.mark.parametrize("seconds", [0, -1, np.nan, np.inf, "10", True])
def test_a_bad_budget_is_refused(seconds):
    with pytest.raises(InputError, match="seconds"):
        estimator_for().run([pub(1)], seconds=seconds)


def test_seconds_go_with_neither_a_precision_nor_further_shots():
    estimator = estimator_for()
    with pytest.raises(InputError, match="only one"):
        estimator.run([pub(1)], seconds=10, precision=0.1)
    with pytest.raises(InputError, match="only one"):
        estimator.plan([(*pub(1), 0.1)], seconds=10)
    results = estimator.run([pub(1)], seconds=4).result()
    for sizing in ({}, {"shots": 100, "seconds": 10}):
        with pytest.raises(InputError, match="either"):
            estimator.extend(results, **sizing)
