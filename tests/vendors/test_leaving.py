"""Runs that are left with a device, interrupted, listed, resumed and cleared."""

import json
import os
import pickle
import stat
import subprocess
import sys
import zipfile
from concurrent.futures import CancelledError
from contextlib import nullcontext
from dataclasses import replace
from io import BytesIO
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import quiesce as qs
from quiesce.checkpoints import tickets
from quiesce.cli import main
from quiesce.runtime import Estimator as RuntimeEstimator
from quiesce.storage import home as runs
from quiesce.storage.journal import CheckpointFile
from quiesce.storage.locks import exclusively
from quiesce.workflow.job import Job
from tests.estimator.interrupted import _ornate
from tests.estimator.test_sharing_an_estimator import Turn, controlled_phase, holding
from tests.vendors.ibm_service import IBM
from tests.vendors.support import first
from tests.warned import BIAS, HELD_BACK, NO_DECAY, RANGE, tolerates
from tests.workloads import ghz

PUBS = [(ghz(2), "YY")]


@pytest.fixture
def ibm():
    service = IBM("manila")
    yield service
    release(service)


def release(ibm):
    for job in ibm.received:
        if job.state["status"] == "Queued":
            job.state = {"status": "Completed"}


def estimator(ibm, method="none", **options):
    return qs.Estimator(ibm.backend(), method, **{"shots": 200, "seed": 0, **options})


def queued(ibm, own, pubs=PUBS):
    ibm.states = [{"status": "Queued"}] * 50
    job = own.run(pubs)
    job._ticket.wait_until_submitted()
    ibm.states = []
    return job


def stopped(ibm, own, pubs=PUBS, **options):
    """The id of a run whose first jobs the service has, and whose process has lost touch."""
    ibm.offline = True
    job = own.run(pubs, **options)
    with pytest.raises(qs.ExecutionError, match=f"quiesce.resume..{job.job_id()}"):
        job.result()
    job._ticket.idle.wait()
    ibm.offline = False
    return job.job_id()


def press_ctrl_c(job, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Job, "_wait", interrupt)
        with pytest.raises(KeyboardInterrupt):
            job.result()


SCRIPT = """
import atexit, pickle, sys
import quiesce as qs
from tests.vendors.ibm_service import IBM
from tests.workloads import ghz

manila, lima = IBM("manila"), IBM("lima")
manila.states, lima.states = ([{"status": "Queued"}] * 50 for _ in range(2))
one = qs.Estimator(manila.backend(), "none", shots=400, job_shots=40, twirls=10)
both = qs.Estimator([manila.backend(), lima.backend()], "none", shots=100)
for estimator, label in (one, "YY"), (one, "XX"), (both, "ZZ"):
    print(estimator.run([(ghz(2), label)]).job_id())

@atexit.register
def keep_the_service():
    jobs = [{k: (job.pubs, job.each) for k, job in ibm.jobs.items()} for ibm in (manila, lima)]
    with open(sys.argv[1], "wb") as file:
        pickle.dump(jobs, file)
"""


def test_a_script_that_ends_after_run_leaves_every_job_in_the_queue(tmp_path):

    command = [sys.executable, "-c", SCRIPT, tmp_path / "service"]
    script = subprocess.run(
        command, cwd=Path(__file__).parents[2], capture_output=True, text=True, timeout=120
    )
    ids = script.stdout.split()
    assert {run.id: run.stage for run in runs.runs()} == dict.fromkeys(ids, "submitted")
    assert all(f"quiesce.resume('{own}'" in script.stderr for own in ids)
    services = pickle.loads((tmp_path / "service").read_bytes())
    jobs = [job for service in services for job in service.values()]
    rounds = [CheckpointFile(run.journal).read(0, "round 0") for run in runs.runs()]
    ordered = sum(own["asks"][0]["shots"].sum() for own in rounds)
    assert sum(each * len(rows) for pubs, each in jobs for _, rows in pubs) == ordered > 800
    assert len(jobs) > 20


@pytest.mark.parametrize("named", [False, True])
def test_resume_needs_only_the_id_and_the_backend(ibm, tmp_path, named):
    circuit = QuantumCircuit(2)
    circuit.ry(Parameter("a"), 0)
    circuit.cx(0, 1)
    pubs = [(circuit, [["IZ"], ["XX"]], [0.4, 2.2]), (ghz(2), "II")]
    whole = estimator(IBM("manila"), copies=1).run(pubs, precision=0.03).result()
    own = estimator(ibm, copies=1, checkpoint=tmp_path / "run" if named else None)
    run_id = stopped(ibm, own, pubs, precision=0.03)
    for _ in range(2):
        resumed = qs.resume(run_id, ibm.backend()).result()
        assert [r.data.evs.tolist() for r in resumed] == [r.data.evs.tolist() for r in whole]
        assert [job.shots for job in ibm.received] == whole[0].metadata["rounds"]
    assert len(ibm.received) > 1


@pytest.mark.parametrize(
    ("circuit", "method", "options"),
    [
        (_ornate(), "none", {}),
        (holding(Turn(0.7)), "none", {}),
        (controlled_phase(2), "auto", {}),
        (ghz(2), "zne", {"check": True, "decoupling": "XX"}),
        (ghz(2), qs.FoldingFree(score="qic", probes=3), {}),
        (ghz(2), "none", {"conserved": [("ZZ", 1)]}),
    ],
)
@tolerates(BIAS, HELD_BACK, NO_DECAY, RANGE, "could not be checked")
def test_any_run_resumes_to_the_values_of_an_undisturbed_one(ibm, circuit, method, options):
    pubs = [(circuit, "X".rjust(circuit.num_qubits, "I"))]
    options = {"shots": 1000, "twirls": 2, **options}
    (whole,) = estimator(IBM("manila"), method, **options).run(pubs).result()
    run_id = stopped(ibm, estimator(ibm, method, **options), pubs)
    (resumed,) = qs.resume(run_id, ibm.backend()).result()
    np.testing.assert_array_equal(resumed.data.evs, whole.data.evs)
    np.testing.assert_array_equal(resumed.data.biases, whole.data.biases)
    assert sum(job.shots for job in ibm.received) == whole.metadata["shots"]


def test_a_resumed_run_keeps_its_cap_and_its_tags(ibm):
    own = estimator(ibm, max_seconds=100, job_tags=["thesis"])
    qs.resume(stopped(ibm, own, [(ghz(2), "IZ")], precision=0.01), ibm.backend()).result()
    assert ibm.received[1].request["job_tags"][0] == "thesis"
    assert ibm.received[1].request["max_execution_time"] < 100


@pytest.mark.parametrize("named", [False, True])
@pytest.mark.parametrize("same_estimator", [False, True])
@pytest.mark.parametrize("ends_meanwhile", [False, True])
def test_ctrl_c_and_a_second_run_pay_once(
    ibm, tmp_path, monkeypatch, named, same_estimator, ends_meanwhile
):
    options = {"checkpoint": tmp_path / "run" if named else None}
    job = queued(ibm, own := estimator(ibm, **options))
    press_ctrl_c(job, monkeypatch)
    if ends_meanwhile:
        release(ibm)
        job._ticket.idle.wait()
    again = (own if same_estimator else estimator(ibm, **options)).run(PUBS)
    release(ibm)
    assert again.result()[0].data.evs == -1
    assert again.job_id() == job.job_id()
    assert len(ibm.received) == 1


@pytest.mark.parametrize("named", [False, True])
@pytest.mark.parametrize("in_result", [False, True])
def test_ctrl_c_gives_up_all_the_runs_of_a_cell(ibm, tmp_path, monkeypatch, named, in_result):
    def cell():
        own = estimator(ibm, checkpoint=tmp_path / "run" if named else None)
        return [queued(ibm, own, [(ghz(2), label)]) for label in ("XX", "YY", "YY")]

    jobs = cell()
    if in_result:
        press_ctrl_c(jobs[0], monkeypatch)
    else:  # in a loop of the user's own, after which a notebook notes the error
        monkeypatch.setattr(sys, "last_value", KeyboardInterrupt(), raising=False)
    again = cell()
    assert len(ibm.received) == 3
    later = queued(ibm, estimator(ibm))  # the old Ctrl-C has no hold on the new runs
    release(ibm)
    assert [job.result()[0].data.evs for job in (*again, later)] == [1, -1, -1, -1]
    assert [job.job_id() for job in again] == [job.job_id() for job in jobs]
    assert len(ibm.received) == 4


def test_a_run_that_an_interrupted_notebook_still_holds_is_not_paid_for_again(ibm):
    listing = runs.find(stopped(ibm, estimator(ibm)))
    tickets._ABANDONED.clear()  # as in another process
    with exclusively(listing.journal), pytest.MonkeyPatch.context() as patch:
        patch.setattr("quiesce.storage.locks._PATIENCE", 0)
        with pytest.raises(qs.QuiesceError, match="Another estimator"):
            estimator(ibm).run(PUBS).result()
    assert estimator(ibm).run(PUBS).result()[0].metadata["job_ids"] == ["job-0"]


@pytest.mark.parametrize(("shots", "jobs"), [(100, 1), (200, 2)])
def test_runtimes_estimator_takes_over_after_ctrl_c_unless_its_shots_differ(
    ibm, monkeypatch, shots, jobs
):
    def start(shots):
        options = {"resilience_level": 0, "default_shots": shots}
        return RuntimeEstimator(ibm.backend(), options).run(PUBS)

    ibm.states = [{"status": "Queued"}]
    job = start(100)
    job._job._ticket.wait_until_submitted()
    monkeypatch.setattr(job, "in_final_state", Mock(side_effect=KeyboardInterrupt))
    with pytest.raises(KeyboardInterrupt):
        job.result()
    again = start(shots)
    release(ibm)
    assert again.result()[0].metadata["total_shots"] == shots
    assert len(ibm.received) == jobs
    if jobs == 2:
        assert job._job.result()[0].metadata["total_shots"] == 100


def test_a_job_that_is_cancelled_at_the_service_during_a_resume_is_not_sent_again(ibm):
    ibm.states = [{"status": "Queued"}]
    job = qs.resume(stopped(ibm, estimator(ibm)), ibm.backend())
    job._ticket.wait_until_submitted()
    ibm.job_cancel("job-0")
    with pytest.raises(qs.ExecutionError, match="job-0"):
        job.result()
    assert len(ibm.received) == 1
    assert qs.resume(job.job_id(), ibm.backend()).result()[0].data.evs == -1


def test_after_ctrl_c_the_same_job_can_be_waited_for_again(ibm, monkeypatch):
    job = queued(ibm, own := estimator(ibm))
    press_ctrl_c(job, monkeypatch)
    release(ibm)
    assert job.result()[0].data.evs == -1
    assert own.run(PUBS).result()[0].metadata["job_ids"] == ["job-1"]


@pytest.mark.parametrize(("named", "jobs"), [(False, 4), (True, 2)])
def test_a_finished_program_measures_afresh_unless_it_names_a_checkpoint(
    ibm, tmp_path, named, jobs
):
    for _ in range(2):
        own = estimator(ibm, checkpoint=tmp_path / "run" if named else None)
        both = [queued(ibm, own), queued(ibm, own)]  # the second does not wait for the first
        release(ibm)
        assert len({job.result()[0].metadata["job_ids"][0] for job in both}) == 2
    assert len(ibm.received) == jobs


@pytest.mark.parametrize("change", [{"seed": 1}, {"shots": 400}, {"twirling": False}])
def test_another_program_takes_over_no_run(ibm, change):
    run_id = stopped(ibm, estimator(ibm))
    job = estimator(ibm, **change).run(PUBS)
    assert job.result()[0].metadata["job_ids"] == ["job-1"]
    assert job.job_id() != run_id


@pytest.mark.parametrize("alive", [False, True])
def test_a_run_that_another_process_will_read_is_not_taken_over(ibm, home, alive):
    run_id = stopped(ibm, estimator(ibm))
    runs.write(replace(runs.find(run_id), process="another"))
    with exclusively(home / "processes" / "another") if alive else nullcontext():
        estimator(ibm).run(PUBS).result()
    assert len(ibm.received) == 1 + alive


def test_a_lost_reply_is_found_later_if_the_service_cannot_be_searched_at_once(ibm):
    accept = ibm.program_run

    def lose_the_reply(**request):
        accept(**request)
        raise RequestsApiError("Connection reset")

    ibm.program_run = lose_the_reply
    job = qs.resume(stopped(ibm, estimator(ibm)), ibm.backend())
    assert job.result()[0].data.evs == -1
    assert len(ibm.received) == 1
    assert job.usage() > 0


def test_an_unknown_id_or_the_wrong_backend_gets_the_list_of_runs(ibm):
    with pytest.raises(qs.QuiesceError, match="holds no runs"):
        qs.resume("../*", ibm.backend())
    run_id = stopped(ibm, estimator(ibm))
    listed = f"(?s).*{run_id} .ibm_manila, 1 pub, 1 value, submitted"
    with pytest.raises(qs.QuiesceError, match=listed) as unknown:
        qs.resume("job-0", ibm.backend())
    assert "There is no run 'job-0'" in str(unknown.value)
    for other in IBM("lima").backend(), FakeManilaV2(), qs.Simulator(ibm.backend()):
        with pytest.raises(qs.QuiesceError, match=listed):
            qs.resume(run_id, other)


def test_a_replaced_checkpoint_does_not_answer_for_an_earlier_run(ibm, tmp_path):
    run_id = stopped(ibm, estimator(ibm, checkpoint=tmp_path / "run"))
    (tmp_path / "run").unlink()
    first(ibm.backend(), ghz(2), "XX", checkpoint=tmp_path / "run")
    with pytest.raises(qs.QuiesceError, match="does not hold the run"):
        qs.resume(run_id, ibm.backend())


@pytest.mark.skipif(os.name != "posix", reason="Windows has no such modes")
def test_only_the_owner_can_read_the_journal_and_it_holds_no_credentials(ibm, home):
    own = estimator(ibm)
    own._connection._backends[0].service._token = "SECRET"
    stopped(ibm, own)  # the errors hold a password too
    assert not [p for p in [home, *home.rglob("*")] if stat.S_IMODE(p.stat().st_mode) & 0o077]
    (path,) = home.glob("journals/*")
    for blob in CheckpointFile(path)._select("SELECT value FROM entries"):
        with zipfile.ZipFile(BytesIO(blob)) as archive:
            assert all(b"SECRET" not in archive.read(name) for name in archive.namelist())
    assert all(b"SECRET" not in listing.read_bytes() for listing in home.glob("*/*.json"))


def test_a_real_devices_shots_are_not_pooled_with_a_stand_ins(ibm, tmp_path):
    real, trial = estimator(ibm), estimator(ibm, sampler=AerSampler())
    for one, other in (real, trial), (trial, real):
        one.run(PUBS).result().save(tmp_path / "run")
        with pytest.raises(qs.QuiesceError, match="cannot be pooled"):
            other.extend(qs.load(tmp_path / "run"), shots=200)
        assert one.extend(qs.load(tmp_path / "run"), shots=200).result()[0].data.evs == -1


def test_simulated_and_refused_runs_leave_nothing(ibm, home):
    first(FakeManilaV2(), ghz(2), "ZZ")
    assert not home.exists()
    with pytest.raises(qs.QuiesceError, match="cannot cover"):
        first(ibm.backend(), ghz(2), ["XX", "YY", "ZZ"], shots=3)
    assert not list(home.glob("[fju]*/*"))


def test_a_home_that_cannot_be_written_stops_the_run_before_any_shot(ibm, home, tmp_path):
    home.write_text("a file")
    with pytest.raises(qs.QuiesceError, match="Set QUIESCE_HOME"):
        first(ibm.backend(), ghz(2), "ZZ")
    assert not ibm.received
    assert first(ibm.backend(), ghz(2), "ZZ", checkpoint=tmp_path / "run").data.evs == 1


def test_a_resumed_job_can_be_cancelled_at_once(ibm):
    ibm.states = [{"status": "Queued"}]
    job = qs.resume(stopped(ibm, estimator(ibm)), ibm.backend())
    assert job.cancel()
    with pytest.raises(CancelledError):
        job.result()
    job._ticket.idle.wait()
    assert [job.state["status"] for job in ibm.received] == ["Cancelled"]
    with pytest.raises(qs.QuiesceError, match="was cancelled"):
        qs.resume(job.job_id(), ibm.backend())
    again = estimator(ibm).run(PUBS)
    assert (again.result()[0].data.evs, again.job_id()) == (-1, job.job_id())


def test_the_commands_list_fetch_cancel_and_clear(ibm, home, tmp_path, monkeypatch, capsys):
    def command(*words, status=0):
        assert main(list(map(str, words))) == status
        return "".join(capsys.readouterr())

    monkeypatch.setattr("quiesce.cli.backends._real_backend", lambda _, gates: ibm.backend(gates))
    fetched = stopped(ibm, estimator(ibm), [*PUBS, (ghz(2), "XX")])
    ibm.states = [{"status": "Queued"}]
    cancelled = stopped(ibm, estimator(ibm))
    assert fetched in command("fetch", "mistyped", status=2)
    pubs = json.loads(command("fetch", fetched, "--json", "--save", tmp_path / "saved"))["pubs"]
    assert (
        [pub["evs"] for pub in pubs] == [r.data.evs for r in qs.load(tmp_path / "saved")] == [-1, 1]
    )
    assert "Y0 Y1" in command("fetch", fetched, "--csv", tmp_path / "table.csv")
    with monkeypatch.context() as patch:
        patch.setattr(ibm, "job_cancel", Mock(side_effect=RequestsApiError("Connection reset")))
        assert "may still run" in command("cancel", cancelled, status=1)
    command("cancel", cancelled)
    assert [job.state["status"] for job in ibm.received] == ["Completed", "Cancelled"]
    stages = [(run["id"], run["stage"]) for run in json.loads(command("jobs", "--json"))["runs"]]
    assert stages == [(fetched, "combined"), (cancelled, "cancelled")]
    assert "was cancelled" in command("fetch", cancelled, status=2)
    command("clear", status=2)
    command("clear", "--finished")
    listed = command("jobs")
    assert (fetched in listed, cancelled in listed) == (False, True)
    command("fetch", cancelled, "--max-seconds", 60)
    command("clear", cancelled)
    assert not list(home.glob("[fju]*/*"))
