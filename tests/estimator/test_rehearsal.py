"""Rehearsals, from Python and from the command line."""

import json
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm2, transpile
from qiskit.circuit.library import real_amplitudes
from qiskit.quantum_info import SparsePauliOp

import quiesce as qs
from quiesce.cli import main
from quiesce.methods import NAMES
from tests.devices import line
from tests.workloads import ghz, tilted

SMALL = line(4, error=lambda edge: 0.02 * (1 + edge), readout=0.02)
QUICK = {"shots": 20_000, "devices": 2, "seed": 0, "lifelike": False}


@pytest.fixture(scope="module")
def ranking():
    return qs.rehearse((ghz(3), ["XXX", "ZZI"]), SMALL, **QUICK)


def test_every_method_is_ranked_or_refused_with_a_reason(ranking):
    errors = [trial.error for trial in ranking.trials]
    assert errors == sorted(errors)
    assert sorted([*(t.method for t in ranking.trials), *ranking.refused]) == sorted(NAMES)
    assert "ring" in ranking.refused["clp"]
    assert ranking["zne"].error < ranking["none"].error / 3
    assert not ranking.stand_in


def test_bias_spread_and_time_match_the_closed_form():
    device = qs.Simulator(line(2, error=lambda edge: 0.15), channel="depolarizing")
    options = {"shots": 10_000, "readout": False, "drift": 0, "devices": 30, "seed": 0}
    trial = qs.rehearse((ghz(2), "ZZ"), device, methods=["none"], lifelike=False, **options)["none"]
    assert trial.bias == pytest.approx(0.2, rel=0.02)  # 4/3 of the gate's error
    assert trial.spread == pytest.approx(np.sqrt((1 - 0.8**2) / 10_000), rel=0.15)
    assert trial.device_seconds == pytest.approx(3 + 10_000 * 253.4e-6, rel=0.01)


def test_by_default_the_copies_have_the_noise_of_waits_and_say_what_they_assume():
    circuit = QuantumCircuit(2)
    circuit.x(0)
    circuit.barrier()
    circuit.delay(100, 1, unit="us")
    circuit.cx(1, 0)
    pub, options = (circuit, "IZ"), {"methods": ["none"], "drift": 0, "seed": 0}
    device = line(2, error=lambda edge: 0.0)
    with pytest.warns(qs.QuiesceWarning, match=r"T1 \(200 µs\)"):
        ranking = qs.rehearse(pub, device, **options)
    assert "T1 (200 µs)" in ranking.warnings[0]
    assert ranking["none"].bias == pytest.approx(2 * (1 - np.exp(-1.5 * 100 / 200)), abs=0.02)
    assert qs.rehearse(pub, device, lifelike=False, **options)["none"].bias < 0.01


def test_it_sees_only_the_published_calibration():
    def on(device):
        return qs.rehearse((ghz(2), "ZZ"), device, methods=["none"], **QUICK).trials

    assert on(qs.Simulator(SMALL, scale=5, seed=1)) == on(SMALL)


@pytest.mark.parametrize("transpiled", [False, True])
def test_a_wide_circuit_gets_a_clifford_stand_in(torino, transpiled):
    circuit = real_amplitudes(14, reps=2)
    observable = SparsePauliOp.from_sparse_list([("Z", [q], 1 / 14) for q in range(14)], 14)
    if transpiled:
        circuit = transpile(circuit, torino, seed_transpiler=0)
        observable = observable.apply_layout(circuit.layout)
    pub = (circuit, observable, np.random.default_rng(0).normal(0, 0.4, (5, 42)))
    with pytest.warns(qs.QuiesceWarning, match="stand-in"):
        ranking = qs.rehearse(pub, torino, methods=["none", "zne"], **QUICK)
    assert ranking.stand_in
    assert ranking.best == "zne"
    assert 0.005 < ranking["none"].bias < 0.2


def test_methods_of_one_kind_can_be_compared():
    methods = [qs.ZNE(extrapolator=name) for name in ("linear", "richardson")]
    ranking = qs.rehearse((tilted(), "ZZ"), SMALL, methods=methods, **QUICK)
    assert ranking["zne"].spread < ranking["zne 2"].spread


def test_pools_and_a_dask_cluster_that_loses_a_worker_give_the_same_answer(ranking):
    distributed = pytest.importorskip("distributed")
    pub = (ghz(3), ["XXX", "ZZI"])
    with ThreadPoolExecutor(2) as threads:
        assert qs.rehearse(pub, SMALL, executor=threads, **QUICK) == ranking
    local = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1"}
    with (
        distributed.LocalCluster(dashboard_address=None, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        victims = [next(iter(cluster.workers.values())).process.process.pid]

        def kill_a_worker(*_):
            while victims:
                os.kill(victims.pop(), 9)

        executor = client.get_executor()
        assert (
            qs.rehearse(pub, SMALL, executor=executor, progress=kill_a_worker, **QUICK) == ranking
        )
    assert not victims


def test_it_shows_as_a_table_and_as_a_plot(ranking):
    assert "zne (auto)" in str(ranking)
    assert "<td>zne (auto)</td>" in ranking._repr_html_()
    bars = qs.plots.rehearsal(ranking).patches
    assert [bar.get_width() for bar in bars] == [trial.error for trial in ranking.trials]


@pytest.mark.parametrize(
    ("label", "options", "message"),
    [
        ("II", {}, "nothing to rehearse"),
        ("ZZ", {"methods": "zne"}, "must be a list"),
        ("ZZ", {"methods": ["zen"]}, "Did you mean 'zne'"),
        ("ZZ", {"methods": [qs.VNS(order=20)]}, "No method could be rehearsed.*overhead"),
        ("ZZ", {"drift": -1}, "drift must be"),
        ("ZZ", {"shots": 0}, "shots must be"),
        ("ZZ", {"executor": 4}, "executor must be"),
    ],
)
def test_bad_input_is_refused(label, options, message):
    with pytest.raises(qs.QuiesceError, match=message):
        qs.rehearse((ghz(2), label), SMALL, **options)


def test_the_command(tmp_path, capsys):
    qasm2.dump(ghz(3), tmp_path / "ghz.qasm")
    command = ["rehearse", str(tmp_path / "ghz.qasm"), "-o", "X0 X1 X2", "-b", "fake_manila"]
    command += ["--seed", "0", "-m", "none", "-m", "ZNE", "-m", "clp", "--no-lifelike"]
    assert main([*command, "--json"]) == 0
    document = json.loads(capsys.readouterr().out)
    assert [trial["method"] for trial in document["trials"]] == ["zne", "none"]
    assert document["best"] == document["auto"] == "zne"
    assert main([*command, "--plot", str(tmp_path / "ranking.png")]) == 0
    assert "Not tried, clp" in capsys.readouterr().out
    assert (tmp_path / "ranking.png").read_bytes().startswith(b"\x89PNG")
    assert main([*command, "--plot", str(tmp_path / "no" / "ranking.png")]) == 2
    assert not capsys.readouterr().out
