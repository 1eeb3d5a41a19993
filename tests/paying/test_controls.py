"""Qubits to avoid, twirls, tags and the progress bar."""

import sys
from types import SimpleNamespace
from unittest.mock import ANY, Mock

import pytest
from qiskit import transpile

import quiesce as qs
from quiesce.circuits.structure import walk
from tests.devices import Scripted, line
from tests.vendors.ibm_service import IBM
from tests.vendors.support import first, lopsided
from tests.warned import BIAS, NO_DECAY, RANGE, tolerates

pytestmark = tolerates(BIAS, NO_DECAY, RANGE)


@pytest.mark.parametrize("method", ["none", "zne", "ff", "balanced", "guess", "pea"])
def test_no_circuit_touches_what_is_avoided(method, torino):
    pub = qs.trotter(qs.models.ising(4), 1.0, 2), qs.models.magnetization(4)
    best = qs.Estimator(torino, "none").plan([pub])[0].layouts[0]
    plan = qs.Estimator(torino, method, avoid=best[1:3], shots=10**5).plan([pub])[0]
    assert not set(best[1:3]) & {qubit for layout in plan.layouts for qubit in layout}


def test_an_avoided_coupler_carries_no_gate():
    device, sampler = line(5, error=lambda edge: 0.001 * (1 + edge)), Scripted()
    first(device, lopsided(), "ZYX", sampler=sampler, avoid=[(2, 1)], cut=False)
    pairs = {frozenset(q) for p in sampler.pubs for i, q in walk(p.circuit) if i.name == "cz"}
    assert pairs == {frozenset((2, 3)), frozenset((3, 4))}


def test_a_circuit_placed_on_an_avoided_qubit_is_refused(torino):
    placed = transpile(lopsided(), torino, initial_layout=[0, 2, 1], seed_transpiler=0)
    with pytest.raises(qs.QuiesceError, match="qubit 2, which avoid= rules out"):
        first(torino, placed, "I" * 132 + "Z", avoid=[2])


@pytest.mark.parametrize("avoid", [[9], [(0, 2)], "3", [1.5], 3, [(0, 1, 2)]])
def test_avoid_names_what_is_wrong(avoid):
    with pytest.raises(qs.QuiesceError, match="avoid"):
        first(qs.Simulator(line(5)), lopsided(), "ZYX", avoid=avoid)


@pytest.mark.parametrize("twirls", [4, 50])
def test_the_number_of_twirls(twirls):
    sampler = Scripted()
    first(line(3), lopsided(), "ZYX", sampler=sampler, twirls=twirls, readout=False, shots=2000)
    assert sum(pub.size for pub in sampler.pubs) == twirls


def test_tags_and_the_delay_between_shots_reach_ibm():
    ibm = IBM("manila")
    first(ibm.backend(), lopsided(), "ZYX", job_tags=["thesis"], rep_delay=4e-4)
    assert [job.request["job_tags"] for job in ibm.received] == [["thesis", ANY]]  # and our own
    with pytest.raises(qs.QuiesceError, match="job_tags must be a list"):
        qs.Estimator(ibm.backend(), job_tags="thesis")


def test_progress_goes_to_standard_error(capsys):
    first(line(3), lopsided(), "ZYX", sampler=Scripted(), progress=True)
    shown = capsys.readouterr()
    assert "running jobs: 1 of 1" in shown.err
    assert not shown.out


def test_progress_is_a_bar_in_a_notebook(monkeypatch):
    handle, shell = Mock(), SimpleNamespace(kernel=object())
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    display = SimpleNamespace(display=lambda *_, **__: handle)
    monkeypatch.setitem(sys.modules, "IPython.display", display)
    first(line(3), lopsided(), "ZYX", sampler=Scripted(), progress=True)
    assert any("<progress" in call.args[0]["text/html"] for call in handle.update.mock_calls)


def test_runtimes_arguments_point_to_the_runtime_estimator(torino):
    with pytest.raises(qs.QuiesceError, match=r"from quiesce\.runtime import Estimator"):
        qs.Estimator(mode=torino)
