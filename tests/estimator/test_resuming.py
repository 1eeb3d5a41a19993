"""Checkpoints resume across releases, with the options they began with and no shot paid twice."""

import inspect
import json
import shutil
import zipfile
from dataclasses import replace

import numpy as np
import pytest

import quiesce as qs
from quiesce.checkpoints.format1 import shares
from quiesce.circuits import digest
from quiesce.execution import measurements, sampled
from quiesce.workflow import forecast
from quiesce.workflow.options import RunOptions
from tests.devices import Scripted
from tests.estimator import interrupted
from tests.estimator.interrupted import FOLDER, Service
from tests.estimator.saved import CHECKPOINTED, checkpointed
from tests.versions import need_qiskit
from tests.warned import BIAS, GUESS_FALLBACK, HELD_BACK, NO_DECAY, RANGE, UNBALANCED, tolerates

pytestmark = tolerates(BIAS, RANGE, NO_DECAY, HELD_BACK, GUESS_FALLBACK, UNBALANCED)
STOPPED = [
    pytest.param(archive, member.stem, id=f"{member.stem}-{archive.stem}")
    for archive in sorted(FOLDER.glob("stopped-*.zip"))
    for member in zipfile.Path(archive).iterdir()
    if member.suffix == ".json"
]


def unpack(archive, name, folder):
    need_qiskit(2, 6)
    with zipfile.ZipFile(archive) as source:
        return source.extract(f"{name}.sqlite", folder), json.loads(source.read(f"{name}.json"))


def assert_resumes(name, path, then, **changes):
    services = [Service(then["flying"], seed=2), Service(seed=3)]
    results = interrupted.run(name, path, services, **changes)
    used = sum(sum(r.metadata["rounds"]) for r in results)
    used += sum(r._record.check.rounds.sum() for r in results if r._record.check)
    assert then["paid"] + sum(service.shots for service in services) == used
    assert not [
        w for r in results for w in r.metadata["warnings"] if "checkpoint" in w or "fetch" in w
    ]
    for result, evs, stds in zip(results, then["evs"], then["stds"], strict=True):
        assert (np.abs(result.data.evs - evs) <= 4 * np.hypot(stds, result.data.stds)).all()
        if not result.metadata["target_precision"]:
            assert used == pytest.approx(then["whole"], rel=0.02)
    return results


def become_a_later_release(monkeypatch):
    """Other groups, shares, steps, job limits and digests."""
    monkeypatch.setattr(
        measurements, "group_terms", lambda terms, _: np.arange(len(terms))[::-1, None]
    )
    monkeypatch.setattr(sampled, "_JOB_INSTRUCTIONS", 2000)
    monkeypatch.setattr(sampled, "_TWIRLS_PER_PACK", 17)
    monkeypatch.setattr(forecast, "_PILOT_SHOTS_PER_PACK", 333)
    prior = forecast.prior_shares
    monkeypatch.setattr(forecast, "prior_shares", lambda *a: (s := prior(*a) ** 0.5) / s.sum())
    monkeypatch.setattr(digest, "SCHEME", "later")
    monkeypatch.setattr(digest, "_COUNTED_NAME", digest.re.compile("."))


@pytest.mark.parametrize(("archive", "name"), STOPPED)
@tolerates("could not be checked")
def test_a_stopped_run_resumes_whatever_has_changed(archive, name, tmp_path, monkeypatch):
    become_a_later_release(monkeypatch)
    path, then = unpack(archive, name, tmp_path)
    results = assert_resumes(name, path, then)
    idle = [Service(), Service()]
    for first, second in zip(results, interrupted.run(name, path, idle), strict=True):
        np.testing.assert_array_equal(first.data.evs, second.data.evs)
    assert not any(service.submitted for service in idle)
    if name == "checked":
        assert results[0].metadata["check_error"][0] < 0.3  # a wrong sign would give 2


@pytest.mark.parametrize("name", ["checked", "probing", "sweep", "copied", "angles"])
@tolerates("could not be checked")
def test_todays_checkpoint_resumes_in_a_later_release(name, tmp_path, monkeypatch):
    then = interrupted._stop(name, tmp_path / "run")
    become_a_later_release(monkeypatch)
    assert_resumes(name, tmp_path / "run", then)


@pytest.mark.parametrize("name", ["pilot", "precise", "sweep"])
def test_format_1_is_read_even_if_the_fits_now_ask_for_other_shots(name, tmp_path, monkeypatch):
    wanted = shares.wanted
    monkeypatch.setattr(shares, "wanted", lambda *arguments: 1.1 * wanted(*arguments))
    assert_resumes(name, *unpack(FOLDER / "stopped-1.zip", name, tmp_path))


def test_a_job_that_cannot_be_made_out_is_taken_again_with_a_warning(tmp_path, monkeypatch):
    monkeypatch.setattr("quiesce.checkpoints.format1.jobs._digest", lambda job: "")
    monkeypatch.setattr("quiesce.checkpoints.format1.jobs._TRIES", 4)
    path, _ = unpack(FOLDER / "stopped-1.zip", "bare", tmp_path)
    with pytest.warns(qs.QuiesceWarning, match="taken again: job-0, job-1"):
        (result,) = interrupted.run("bare", path, [service := Service()])
    assert service.shots == sum(result.metadata["rounds"])


def test_format_1_is_converted_once(tmp_path, monkeypatch):
    path, then = unpack(FOLDER / "stopped-1.zip", "precise", tmp_path)

    def stop(*_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), monkeypatch.context() as patch:  # noqa: PT012
        patch.setattr("quiesce.checkpoints.run.run_rounds", stop)
        interrupted.run("precise", path, [service := Service(then["flying"])])
    assert not service.submitted
    monkeypatch.delattr("quiesce.checkpoints.format1.conversion.convert")
    monkeypatch.delattr("quiesce.checkpoints.format1.digests.recognise")
    assert_resumes("precise", path, then)


def test_a_resumed_run_can_be_stopped_again(tmp_path, monkeypatch):
    become_a_later_release(monkeypatch)
    path, then = unpack(FOLDER / "stopped-1.zip", "pubs", tmp_path)
    with pytest.raises(qs.QuiesceError, match="failed"):
        interrupted.run("pubs", path, [service := Service(then["flying"], fates={1: "refuse"})])
    assert_resumes("pubs", path, then | {"paid": then["paid"] + service.shots})


@pytest.fixture(params=["format 1", "today"])
def stopped(request, tmp_path):
    """A loop of two runs, stopped in the second, whose program names no decoupling or folding."""
    if request.param == "format 1":
        need_qiskit(2, 6)
        return shutil.copy(FOLDER / "checkpoint-1.sqlite", tmp_path)
    estimator = checkpointed(Scripted({5: "refuse"}), tmp_path / "run")
    estimator.run(CHECKPOINTED[:1]).result()
    with pytest.raises(qs.QuiesceError):
        estimator.run(CHECKPOINTED[1:]).result()
    return tmp_path / "run"


def test_a_new_default_does_not_reach_a_loop_that_has_begun(stopped, monkeypatch):
    for init in inspect.unwrap(qs.Estimator.__init__), RunOptions.__init__:
        monkeypatch.setitem(init.__kwdefaults__, "decoupling", "XX")
    monkeypatch.setitem(qs.ZNE.__init__.__kwdefaults__, "folding", "global")
    estimator = checkpointed(sampler := Scripted(), stopped)
    results = [estimator.run([pub]).result()[0] for pub in CHECKPOINTED]
    assert sampler.shots <= 1100
    for result in [*results, *estimator.run(CHECKPOINTED[:1]).result()]:
        assert result.metadata["decoupling"] == results[0].metadata["decoupling"] != "XX"
        assert result._record.method.folding != "global"


@pytest.mark.parametrize(
    "change", [{"decoupling": "XX"}, {"twirling": False}, {"folding": "global"}, {"factors": None}]
)
def test_a_changed_option_makes_another_job(stopped, change):
    same = checkpointed(Scripted(), stopped)
    options = {"shots": 3000, "job_shots": 1100, "sampler": Scripted(), "checkpoint": stopped}
    method = same._run_options.method
    if change.keys() <= vars(method).keys():
        method, change = replace(method, **change), {}
    other = qs.Estimator(same._connection._backends[0], method, **options, **change)
    with pytest.raises(qs.QuiesceError, match="another job"):
        other.run(CHECKPOINTED[:1]).result()
