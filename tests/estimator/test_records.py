"""Saved runs: whole, refittable, and readable by every later release."""

import io
import json
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit.circuit import Parameter

import quiesce as qs
from quiesce.results import records
from quiesce.storage import journal
from tests.devices import Scripted, line
from tests.estimator.saved import CHECKPOINTED, FOLDER, METHODS, checkpointed, summary
from tests.versions import need_qiskit
from tests.warned import BIAS, GUESS_FALLBACK, NO_DECAY, quietly, tolerates
from tests.workloads import ghz, tilted


@pytest.fixture(scope="module")
@quietly(BIAS, NO_DECAY)
def sampled():
    circuit = tilted()
    circuit.rx(Parameter("θ"), 0)
    target = line(3, error=lambda edge: 0.01)
    estimator = qs.Estimator(
        target, qs.ZNE(factors=(1, 3, 5)), shots=2000, sampler=Scripted(), seed=0
    )
    return estimator.run([(circuit, [["ZZ"], ["XI"]], [0.1, 0.2, 0.3])]).result()[0]


@pytest.fixture(scope="module")
def saved(sampled, tmp_path_factory):
    path = tmp_path_factory.mktemp("records") / "run.quiesce"
    sampled.save(path)
    return path


def assert_same(first, second):
    for name in first.data:
        np.testing.assert_allclose(first.data[name], second.data[name], rtol=1e-9)
    for key in first.metadata.keys() - {"fit", "sampling_overhead"}:  # these are computed again
        np.testing.assert_equal(first.metadata[key], second.metadata[key])
    for one, other in zip(first.variants, second.variants, strict=True):
        assert (one.circuit, one.terms, one.shots) == (other.circuit, other.terms, other.shots)
        np.testing.assert_array_equal(one.covariance, other.covariance)


def test_a_samplers_run_comes_back_whole(sampled, saved):
    assert_same(qs.load(saved), sampled)
    assert qs.load(saved).metadata["job_ids"] == ["job-0"]


@pytest.mark.parametrize("method", ["auto", *METHODS])
@tolerates(BIAS, GUESS_FALLBACK)
def test_every_method_comes_back_whole(torino, tmp_path, method):
    estimator = qs.Estimator(torino, method, shots=50_000, seed=0, check=method == "zne")
    result = estimator.run([(ghz(3), ["ZIZ", "XXX"])]).result()[0]
    result.save(tmp_path / "run")
    assert_same(qs.load(tmp_path / "run"), result)


@tolerates(NO_DECAY, BIAS)
def test_a_loaded_run_combines_again_with_another_fit(sampled, saved):
    loaded = qs.load(saved)
    means = np.array([variant.means for variant in loaded.variants])  # (factors, sets, terms)
    richardson = loaded.combine(method=qs.ZNE(extrapolator="richardson"))
    np.testing.assert_allclose(richardson.data.evs, means.T @ [15 / 8, -10 / 8, 3 / 8], atol=1e-9)
    np.testing.assert_allclose(loaded.combine(method="none").data.evs, sampled.data.raw_evs)
    assert loaded.combine(method="vns").metadata["shots"] == 2000
    with pytest.warns(qs.QuiesceWarning, match="factors that were run"):
        loaded.combine(method=qs.ZNE(factors=(1, 7, 9)))
    with pytest.raises(qs.QuiesceError, match="'clp' cannot combine"):
        loaded.combine(method="clp")


def test_there_is_a_sample_of_every_version():
    for version in range(1, records.VERSION + 1):
        assert list(FOLDER.glob(f"run-{version}-*.quiesce"))
    for version in range(1, journal.VERSION + 1):
        assert (FOLDER / f"checkpoint-{version}.sqlite").exists()


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.quiesce")), ids=lambda path: path.stem)
def test_a_run_saved_by_an_earlier_release_opens_whole(path):
    need_qiskit(2, 6)
    then, now = json.loads(path.with_suffix(".json").read_text()), summary(qs.load(path))
    # A fit may improve, but what was measured may not change.
    assert np.abs(np.subtract(now.pop("evs"), then.pop("evs"))).max() <= np.max(then["stds"])
    assert now.pop("stds") == pytest.approx(then.pop("stds"), rel=0.5)
    assert now.pop("means") == pytest.approx(then.pop("means"), abs=1e-12)
    assert now == then


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.sqlite")), ids=lambda path: path.stem)
def test_a_checkpoint_of_an_earlier_release_resumes(path, tmp_path):
    need_qiskit(2, 6)
    sampler = Scripted()
    estimator = checkpointed(sampler, shutil.copy(path, tmp_path))
    finished, interrupted = (estimator.run([pub]).result()[0] for pub in CHECKPOINTED)
    assert finished.metadata["shots"] == interrupted.metadata["shots"] == 3000
    assert len(sampler.submitted) == 1


def rewritten(path, change):
    packed = io.BytesIO()
    with zipfile.ZipFile(path) as source, zipfile.ZipFile(packed, "w") as copy:
        tree = json.loads(source.read("tree.json"))
        change(tree)
        for name in source.namelist():
            copy.writestr(name, json.dumps(tree) if name == "tree.json" else source.read(name))
    return packed.getvalue()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: b"", "damaged"),
        (lambda path: path.read_bytes()[:-40], "damaged"),
        (lambda path: b"OPENQASM 2.0;", "not a run saved by quiesce"),
        (lambda path: rewritten(path, lambda tree: tree.update(version=99)), "newer release"),
        (lambda path: rewritten(path, lambda tree: tree["run"].pop("plan")), "damaged"),
        (lambda path: rewritten(path, lambda t: t["run"]["plan"]["variants"].pop()), "damaged"),
        (
            lambda path: rewritten(path, lambda tree: tree["run"]["method"].update(name="new")),
            "newer release",
        ),
        (
            lambda path: rewritten(path, lambda t: t["run"]["method"]["options"].update(new=1)),
            "newer release",
        ),
    ],
)
def test_a_bad_file_gets_a_message_that_says_which(saved, tmp_path, spoil, message):
    (tmp_path / "bad").write_bytes(spoil(saved))
    with pytest.raises(qs.QuiesceError, match=message):
        qs.load(tmp_path / "bad")


@given(place=st.floats(0, 1, exclude_max=True), bit=st.integers(0, 7))
def test_a_flipped_bit_is_noticed_or_harmless(sampled, saved, place, bit):
    data = bytearray(saved.read_bytes())
    data[int(place * len(data))] ^= 1 << bit
    path = saved.with_name("flipped")
    path.write_bytes(data)
    try:
        loaded = qs.load(path)
    except qs.QuiesceError:
        return
    np.testing.assert_array_equal(loaded.data.evs, sampled.data.evs)


def test_a_failed_save_leaves_the_old_file_and_no_draft(sampled, tmp_path, monkeypatch):
    def full(handle):
        raise OSError(28, "No space left on device")

    path = tmp_path / "run"
    path.write_text("old")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(qs.QuiesceError, match="No space left"):
        sampled.save(path)
    assert [(item, item.read_text()) for item in Path(tmp_path).iterdir()] == [(path, "old")]
