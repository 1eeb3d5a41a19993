"""Jobs that fail, stall, drift and are killed, and the checkpoint that outlives them."""

import io
import itertools
import logging
import re
import sqlite3
import subprocess
import sys
import warnings
import zipfile
from concurrent.futures import CancelledError
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from qiskit.providers import JobStatus
from qiskit_aer.noise import NoiseModel, depolarizing_error

import quiesce as qs
from quiesce.execution import sampled
from quiesce.storage.journal import Checkpoint
from tests.devices import Scripted, line
from tests.workloads import ghz, tilted

pytestmark = pytest.mark.filterwarnings("ignore:.*(off by more|possible range)")
PUBS = [(tilted(), ["ZZ", "XX"])]
FOLDED = qs.ZNE(factors=(1, 3), extrapolator="linear")


def estimator(sampler, **options):
    defaults = {"method": "none", "shots": 3000, "job_shots": 1100, "seed": 0}
    return qs.Estimator(
        line(3, error=lambda edge: 0.01), sampler=sampler, **{**defaults, **options}
    )


def values(estimator):
    return estimator.run(PUBS).result()[0].data.evs.tolist()


@pytest.fixture(scope="module")
def undisturbed():
    return values(estimator(Scripted()))


@pytest.fixture(autouse=True)
def rescues_go_to(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))


def test_every_job_holds_a_fair_share_of_every_circuit_within_the_limit():
    sampler = Scripted()
    result = estimator(sampler, method=FOLDED, shots=12_000, job_shots=4000).run(PUBS).result()[0]
    assert result.metadata["job_ids"] == list(sampler.jobs)
    assert len(sampler.submitted) in (3, 4)
    rows = []
    for job in sampler.submitted:
        assert len({pub.shots for pub in job.pubs}) == 1
        assert sum(pub.shots * pub.size for pub in job.pubs) <= 4000
        rows.append([pub.size for pub in sorted(job.pubs, key=lambda pub: id(pub.circuit))])
    assert np.ptp(rows, axis=0).max() <= 2


def test_long_circuits_are_split_to_fit_the_limit_on_control_instructions(monkeypatch):
    monkeypatch.setattr(sampled, "_JOB_INSTRUCTIONS", 3000)
    sampler = Scripted()
    values(estimator(sampler, job_shots=10**7))
    assert len(sampler.submitted) > 1
    assert sampler.shots == 3000


def test_drift_between_jobs_does_not_pass_for_amplified_noise():
    def noise(job):
        model = NoiseModel()
        model.add_all_qubit_quantum_error(depolarizing_error(0.03 * job, 2), "cz")
        return model

    drifting = estimator(
        Scripted(noise=noise),
        method=FOLDED,
        shots=60_000,
        job_shots=16_000,
        twirling=False,
        readout=False,
    )
    result = drifting.run([(ghz(2), "ZZ")]).result()[0]
    assert result.data.raw_evs == pytest.approx(1 - 0.045, abs=0.01)  # the mean over all four jobs
    assert result.data.evs == pytest.approx(1, abs=0.015)


def test_run_returns_while_the_device_stalls_and_cancel_reaches_the_device():
    sampler = Scripted({1: "stall"})
    shared = estimator(sampler)
    job = shared.run(PUBS)
    assert sampler.stalled.wait(30)
    with pytest.raises(TimeoutError):
        job.result(timeout=0.2)
    assert job.running()
    assert job.cancel()
    assert job.cancelled()
    with pytest.raises(CancelledError):
        job.result()
    assert shared.run([(ghz(2), "ZZ")]).result()[0].data.evs == 1
    assert sampler.submitted[1].status() is JobStatus.CANCELLED


@pytest.mark.parametrize(("fate", "submissions"), [("fail", 4), ("lose", 3), ("refuse", 3)])
def test_a_failed_job_loses_no_other_and_the_same_estimator_resumes(fate, submissions):
    sampler = Scripted({2: fate})
    shared = estimator(sampler)
    job = shared.run(PUBS)
    with pytest.raises(qs.QuiesceError, match=r"1 of this round's 3 jobs failed.* 2 finished"):
        job.result()
    assert job.status() is JobStatus.ERROR
    assert shared.run(PUBS).result()[0].metadata["shots"] == 3000
    assert len(sampler.submitted) == submissions


def test_a_failure_without_a_checkpoint_leaves_one(undisturbed, caplog):
    caplog.set_level(logging.DEBUG, logger="quiesce")
    sampler = Scripted({2: "refuse"})
    with pytest.raises(qs.QuiesceError) as failure:
        values(estimator(sampler))
    path = re.search(r"checkpoint='(.*)'", str(failure.value))[1]
    assert values(estimator(sampler, checkpoint=path, seed=None)) == undisturbed
    assert len(sampler.submitted) == 3
    assert "SECRET" not in str(failure.value) + caplog.text


def test_no_credential_reaches_a_checkpoint_or_a_record(tmp_path):
    sampler = Scripted({1: "fail"})
    sampler.token = "SECRET-TOKEN"
    with pytest.raises(qs.QuiesceError):
        values(estimator(sampler, checkpoint=tmp_path / "run"))
    with closing(sqlite3.connect(tmp_path / "run")) as database:
        blobs = [value for (value,) in database.execute("SELECT value FROM entries")]
    estimator(sampler, checkpoint=tmp_path / "run").run(PUBS).result()[0].save(tmp_path / "saved")
    for blob in [*blobs, (tmp_path / "saved").read_bytes()]:
        with zipfile.ZipFile(io.BytesIO(blob)) as archive:
            assert all(b"SECRET" not in archive.read(name) for name in archive.namelist())


@pytest.mark.parametrize("options", [{}, {"shots": None, "job_shots": 6000}])
def test_a_run_stopped_at_any_write_resumes_to_the_same_values(tmp_path, monkeypatch, options):
    class Stopped(BaseException):
        pass

    reference = Scripted()
    expected = values(estimator(reference, **options))
    update = Checkpoint.update
    for last in itertools.count(1):
        writes = itertools.count(1)

        def stop_after(self, entries, writes=writes, last=last):
            update(self, entries)
            if next(writes) == last:
                raise Stopped

        sampler, path = Scripted(), tmp_path / str(last)
        with monkeypatch.context() as patch:
            patch.setattr(Checkpoint, "update", stop_after)
            try:
                values(estimator(sampler, checkpoint=path, **options))
                break
            except Stopped:
                pass
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*under way")
            assert values(estimator(sampler, checkpoint=path, **options)) == expected
        assert sampler.shots == reference.shots
    assert last > 3 * len(reference.submitted)


KILLED = """
import os, sys
from tests.estimator.test_jobs import PUBS, Scripted, estimator

def die_late(stage, done, total):
    if stage == "running jobs" and done == 2:
        os._exit(9)

estimator(Scripted({2: "stall"}), checkpoint=sys.argv[1], progress=die_late).run(PUBS).result()
"""


def test_another_process_resumes_a_killed_one(tmp_path):
    root = Path(__file__).parents[2]
    killed = subprocess.run([sys.executable, "-c", KILLED, tmp_path / "run"], cwd=root, timeout=120)
    assert killed.returncode == 9
    sampler = Scripted()
    sampler.job = None  # this provider cannot find its jobs again
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*under way")
        assert (
            estimator(sampler, checkpoint=tmp_path / "run").run(PUBS).result()[0].metadata["shots"]
            == 3000
        )
    assert len(sampler.submitted) == 1


def test_a_job_that_cannot_be_fetched_is_submitted_again_with_a_warning(tmp_path):
    with pytest.raises(qs.QuiesceError):
        values(estimator(Scripted({0: "lose"}), checkpoint=tmp_path / "run"))
    sampler = Scripted()
    sampler.job = None
    with pytest.warns(qs.QuiesceWarning, match="Job job-0 .* submitted again"):
        values(estimator(sampler, checkpoint=tmp_path / "run"))


def test_a_checkpoint_replays_a_whole_loop_and_outlives_a_recalibration(tmp_path):
    loop = [PUBS, [(ghz(2), "XX")]]
    sampler = Scripted({5: "fail"})
    earlier = estimator(sampler, checkpoint=tmp_path / "loop")
    expected = values(earlier)
    with pytest.raises(qs.QuiesceError):
        earlier.run(loop[1]).result()
    spent, (begun,) = sampler.shots, earlier.plan(loop[1])
    later = estimator(
        sampler,
        checkpoint=tmp_path / "loop",
        calibration={("cz", (1, 2)): 0.5, ("cz", (0, 1)): 0.001},
    )
    assert values(later) == expected
    assert later.run(loop[1]).result()[0].metadata["layouts"] == [list(begun.layouts[0])]
    assert later.plan(loop[1])[0].layouts != begun.layouts
    assert sampler.shots - spent <= 1100


@pytest.mark.parametrize(
    ("pubs", "options"),
    [
        ([(tilted(), ["ZZ", "YY"])], {}),
        ([(ghz(2), ["ZZ", "XX"])], {}),
        (PUBS, {"shots": 2000}),
        (PUBS, {"method": FOLDED}),
    ],
)
def test_another_jobs_checkpoint_is_refused_and_left_untouched(tmp_path, pubs, options):
    path = tmp_path / "run"
    values(estimator(Scripted(), checkpoint=path))
    before, sampler = path.read_bytes(), Scripted()
    with pytest.raises(qs.QuiesceError, match="another job"):
        estimator(sampler, checkpoint=path, **options).run(pubs).result()
    assert path.read_bytes() == before
    assert not sampler.submitted


def test_a_bad_checkpoint_path_is_refused_before_any_shot(tmp_path):
    (tmp_path / "thesis.tex").write_text("Chapter 1")
    values(estimator(Scripted(), checkpoint=tmp_path / "whole"))
    whole = (tmp_path / "whole").read_bytes()
    (tmp_path / "cut").write_bytes(whole[: len(whole) // 2])
    with closing(sqlite3.connect(tmp_path / "whole")) as database:
        database.execute("PRAGMA user_version = 99")
    sampler = Scripted()
    messages = {
        "thesis.tex": "not a quiesce checkpoint",
        "no/folder": "Cannot use",
        "cut": "damaged",
        "whole": "newer release",
    }
    for name, message in messages.items():
        with pytest.raises(qs.QuiesceError, match=message):
            values(estimator(sampler, checkpoint=tmp_path / name))
    assert (tmp_path / "thesis.tex").read_text() == "Chapter 1"
    assert not sampler.submitted
