"""Braket's real SDK and Qiskit provider. `make braket` runs these, in an environment of its own."""

import re
import time

import numpy as np
import pytest
from qiskit import QuantumCircuit

import quiesce as qs
from quiesce.estimator import cancel_run
from tests.vendors.faults import KINDS, Faults, check_every_fault
from tests.vendors.support import LABELS, echo, first, ideal, lopsided
from tests.workloads import ghz

provider = pytest.importorskip("qiskit_braket_provider")
service = pytest.importorskip("tests.vendors.braket_service")

DEVICES = {
    "iqm": ("iqm", ["prx", "cz"]),
    "aria": ("ionq", ["GPI", "GPI2", "MS"]),
    "forte": ("ionq", ["GPI", "GPI2", "ZZ"]),
    "rigetti": ("rigetti", ["rx", "rz", "iswap"]),
}


@pytest.fixture
def braket(monkeypatch):
    return service.Braket(monkeypatch, *DEVICES["iqm"])


def test_the_local_backend():
    circuit = lopsided()
    result = first(provider.BraketLocalBackend(), circuit, LABELS, shots=20_000, twirling=False)
    assert result.data.evs == pytest.approx(ideal(circuit), abs=0.1)
    assert first(provider.BraketLocalBackend(), ghz(2), "YY", shots=100).data.evs == -1


@pytest.mark.parametrize("device", DEVICES)
def test_values_survive_the_wire_in_a_verbatim_box(monkeypatch, device):
    braket, circuit = service.Braket(monkeypatch, *DEVICES[device]), lopsided()
    result = first(braket.backend(), circuit, LABELS, shots=20_000, twirling=False)
    assert result.data.evs == pytest.approx(ideal(circuit), abs=0.1)
    for source, _ in braket.programs:
        box = re.search(r"#pragma braket verbatim\nbox\{\n(.*)\n\}", source, re.DOTALL)[1]
        assert set(re.findall(r"^\w+", box, re.MULTILINE)) <= {g.lower() for g in braket.gates}


@pytest.mark.filterwarnings("ignore:.*off by more")
@pytest.mark.parametrize("through_sampler", [False, True])
def test_folds_and_layouts_reach_the_device(braket, through_sampler):
    backend = braket.backend()
    options = {"sampler": provider.BraketSampler(backend)} if through_sampler else {}
    method = qs.ZNE(factors=(1, 3))
    result = first(backend, echo(2), "IZ", method=method, shots=1500, copies=1, **options)
    assert result.data.evs == pytest.approx(np.cos(0.5), abs=0.25)
    sources = [source for source, _ in braket.programs]
    assert {source.count("\ncz ") for source in sources} == {0, 2, 6}
    assert set(re.findall(r"\$\d", "".join(sources))) == {"$3", "$4"}  # the best coupler


def test_methods_are_refused_on_a_device_without_verbatim_circuits(monkeypatch):
    braket = service.Braket(monkeypatch, *DEVICES["iqm"], verbatim=False)
    with pytest.raises(qs.QuiesceError, match="no verbatim circuits"):
        first(braket.backend(), echo(2), "IZ", method="zne", shots=10_000)
    assert not braket.programs


@pytest.mark.parametrize(("shots", "twirling"), [(1020, True), (30_000, False), (200, True)])
def test_the_limits_on_programs_and_shots_are_kept(braket, shots, twirling):
    options = {"twirling": twirling, "readout": twirling}
    result = first(braket.backend(), ghz(2), ["XX", "YY", "ZZ"], shots=shots, **options)
    assert result.data.evs.tolist() == [1, -1, 1]
    assert sum(each for _, each in braket.programs) == shots
    assert (len(braket.tasks) > 1) == (shots > 200)


@pytest.mark.parametrize("sets", [False, True])
@pytest.mark.parametrize("forgotten", [False, True])
def test_an_interrupted_task_is_fetched_unless_it_is_forgotten(braket, tmp_path, sets, forgotten):
    braket.sets, braket.offline = sets, True
    pub, options = (ghz(2), "YY"), {"shots": 100, "checkpoint": tmp_path / "run"}
    with pytest.raises(qs.QuiesceError, match="quantum-task/"):
        first(braket.backend(), *pub, **options)
    braket.offline, paid = False, len(braket.programs)
    if forgotten:
        braket.tasks.clear()
        with pytest.warns(qs.QuiesceWarning, match="submitted again"):
            first(braket.backend(), *pub, **options)
    else:
        assert first(braket.backend(), *pub, **options).data.evs == -1
    assert len(braket.programs) == paid * (1 + forgotten)


def test_a_failed_task_gives_its_reason(braket):
    braket.sets, braket.failing = False, {f"arn:aws:braket:{braket.region}:0:quantum-task/2"}
    with pytest.raises(qs.QuiesceError, match="The fridge is warm"):
        first(braket.backend(), ghz(2), "YY", shots=100)


def test_a_loop_follows_a_recalibration(braket, monkeypatch):
    estimator = qs.Estimator(braket.backend(), "none", shots=100)
    assert set(estimator.plan([(ghz(2), "ZZ")])[0].layouts[0]) == {2, 3}
    braket.fidelities["3-4"] = 0.5
    monkeypatch.setattr(time, "time", lambda clock=time.time: clock() + 601)
    assert set(estimator.plan([(ghz(2), "ZZ")])[0].layouts[0]) == {1, 2}


def test_a_measurement_along_the_way_is_refused():
    circuit = QuantumCircuit(1, 1)
    circuit.h(0)
    circuit.measure(0, 0)
    circuit.h(0)
    with pytest.raises(qs.QuiesceError, match="along the way"):
        first(provider.BraketLocalBackend(), circuit, "Z")


def test_few_twirls_are_sent_where_each_is_a_task(monkeypatch):
    braket = service.Braket(monkeypatch, *DEVICES["iqm"], sets=False)
    estimator = qs.Estimator(braket.backend(), "none", shots=4000, seed=0)
    plan = estimator.plan([(ghz(2), "ZZ")])
    assert estimator.run([(ghz(2), "ZZ")]).result()[0].data.evs == 1
    assert plan.billed_circuits == len(braket.tasks) == 8


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("sets", [False, True])
@pytest.mark.filterwarnings("ignore:The run is whole")
def test_no_fault_loses_a_shot_or_pays_for_one_twice(braket, monkeypatch, sets, kind):
    braket.sets, faults = sets, Faults(monkeypatch)
    backend = braket.backend()
    calls = "create_quantum_task", "get_quantum_task", "retrieve_s3_object_body"
    faults.watch(braket, ConnectionError(), *calls)
    # Two program sets, or a task for each of the two bases.
    options = {"shots": 240, "job_shots": 120} if sets else {"shots": 40, "readout": False}

    def start():
        braket.programs, braket.tasks = [], {}
        return (
            backend,
            {"twirls": 1 + sets, **options},
            lambda: [each for _, each in braket.programs],
        )

    check_every_fault(faults, start, "create_quantum_task", kind)


def test_the_tasks_before_a_refused_one_are_kept(braket):
    braket.sets, create = False, braket.create_quantum_task

    def up_to_the_quota(**task):
        if len(braket.tasks) == 49:
            raise service.refusal("ServiceQuotaExceededException", 402, "CreateQuantumTask")
        return create(**task)

    braket.create_quantum_task = up_to_the_quota
    estimator = qs.Estimator(braket.backend(), "none", shots=600, twirls=60, readout=False, seed=0)
    job = estimator.run([(ghz(2), "YY")])
    with pytest.raises(qs.ExecutionError, match=f"resume..{job.job_id()}"):
        job.result()
    braket.create_quantum_task, braket.search_quantum_tasks = create, None
    assert qs.resume(job.job_id(), braket.backend()).result()[0].data.evs == -1
    assert len(braket.tasks) == 60


@pytest.mark.parametrize("sets", [False, True])
def test_cancel_ends_every_task_that_is_still_queued(braket, sets):
    braket.sets, braket.first_state = sets, "QUEUED"
    options = {"shots": 240, "job_shots": 120, "twirls": 2}
    job = qs.Estimator(braket.backend(), "none", **options).run([(ghz(2), "YY")])
    job._ticket.wait_until_submitted()
    done, *queued = braket.tasks
    braket.states[done] = "COMPLETED"
    assert job.cancel()
    assert {braket.states[arn] for arn in queued} == {"CANCELLED"}
    job._ticket.idle.wait()
    braket.states[queued[0]] = "QUEUED"
    cancel_run(job.job_id(), braket.backend())  # as a later process would
    assert braket.states[queued[0]] == "CANCELLED"
