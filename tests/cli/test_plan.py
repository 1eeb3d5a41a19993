import json

import pytest
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import quiesce as qs
from quiesce.cli import main

CIRCUIT = (
    'OPENQASM 3; include "stdgates.inc"; input float a; qubit[2] q; ry(a) q[0]; cx q[0], q[1];'
)


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "pair.qasm").write_text(CIRCUIT)


def plan(arguments):
    return main(["plan", *arguments.split()])


def test_the_papers_example(capsys):
    assert plan("--s-min 0.4 --infidelity 0.024 --layers 2 --g EQ") == 0
    text = capsys.readouterr().out
    assert "4.51e+04" in text
    assert "3.63e+08" in text
    assert "qs.VNS(order=3, layers=2, g=1.1952" in text


def test_a_circuit_is_planned_from_its_spectrum(capsys):
    assert plan("pair.qasm -b fake_manila -p a=0.3 --infidelity 1e-4 --json") == 0
    found = json.loads(capsys.readouterr().out)
    circuit = qs.files.read_circuit("pair.qasm").assign_parameters([0.3])
    assert found["s_min"] == pytest.approx(
        qs.spectrum.noise_spectrum(circuit, FakeManilaV2()).s_min
    )
    assert found["infidelity"] <= 1e-4
    assert found["runtime"] <= found["taylor"]["runtime"]


def test_a_scheme_too_large_to_run_says_so(capsys):
    assert plan("--s-min 0.01") == 0
    assert "runs at most" in capsys.readouterr().out


@pytest.mark.parametrize("s_min", [0.4, 1])
def test_the_plots(tmp_path, s_min):
    pytest.importorskip("matplotlib")
    assert plan(f"--s-min {s_min} --plot plan.svg") == 0
    assert "Runtime overhead" in (tmp_path / "plan.svg").read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "either --s-min"),
        ("pair.qasm", "--backend"),
        ("pair.qasm -b fake_manila --s-min 0.5", "either"),
        ("pair.qasm -b fake_manila", "unbound"),
        ("pair.qasm -b fake_manila -p a=1 --infidelity 1e-9 --g 1.41", "say what you will measure"),
        ("--s-min 1.5", "(0, 1]"),
        ("--s-min nan", "(0, 1]"),
        ("--s-min 0.5 --infidelity 0", "infidelity"),
        ("--s-min 0.5 --g eqq", "'eq'"),
        ("--s-min 0.5 --plot plan.txt", ".png"),
    ],
)
def test_bad_input(capsys, arguments, message):
    assert plan(arguments) == 2
    assert message in capsys.readouterr().err
