import errno
import json
import os
import re
import subprocess
import sys
from itertools import chain, repeat
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
import qiskit_ibm_runtime
from qiskit import QuantumCircuit, qasm3, qpy, transpile
from qiskit.circuit.library import GlobalPhaseGate
from qiskit.providers.exceptions import QiskitBackendNotFoundError
from qiskit_ibm_runtime.accounts import AccountNotFoundError
from qiskit_ibm_runtime.exceptions import IBMNotAuthorizedError
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import quiesce as qs
from quiesce import estimator
from quiesce.cli import main
from quiesce.cli.backends import load_backend
from quiesce.errors import ExecutionError

FILES = {
    "bell.qasm": 'OPENQASM 2.0; include "qelib1.inc"; qreg q[2]; h q[0]; cx q[0], q[1];',
    "wide.qasm": 'OPENQASM 2.0; include "qelib1.inc"; qreg q[6]; h q;',
    "full.qasm": "qreg q[5]; CX q[0], q[1]; CX q[1], q[2]; CX q[2], q[3]; CX q[3], q[4];",
    "turn.qasm": 'OPENQASM 3; include "stdgates.inc"; input float a; qubit q; ry(a) q;',
    "terms.csv": "name;term;coefficient\n[bold]\x1b[2J;XX;0,5\n",
    "placed.qasm": 'OPENQASM 3; include "stdgates.inc"; x $0; cz $0, $1;',
    "rates.csv": "Qubit,Readout assignment error,Operational\n"
    + "".join(f"{q},0.01,{'Yes' if q in (1, 2) else 'No'}\n" for q in range(5)),
    "angles.csv": "a\n0\n2\n",
}
BELL = "bell.qasm -b fake_manila -m none"


@pytest.fixture(autouse=True)
def service(tmp_path, monkeypatch):
    """Work in a folder of sample files, with a mock in place of IBM's cloud."""
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        Path(name).write_text(text)
    service = Mock(side_effect=AccountNotFoundError("none"))
    monkeypatch.setattr(qiskit_ibm_runtime, "QiskitRuntimeService", service)
    return service


@pytest.fixture
def run(capsys):
    def run(arguments, status=0):
        found = main(["run", *arguments.split()])
        captured = capsys.readouterr()
        assert found == status, captured.err
        return captured

    return run


def test_json_has_one_value_for_each_observable(run):
    command = f"{BELL} -o Z0Z1 -o 2*YY+3 --observable-file terms.csv --shots 1e5 --seed 1 --json"
    answer = json.loads(run(command).out)
    assert answer["observables"] == ["Z0Z1", "2*YY+3", "[bold]\x1b[2J"]
    assert answer["evs"] == pytest.approx([1, 1, 0.5], abs=0.06)
    assert len(answer["stds"]) == len(answer["raw_evs"]) == 3
    assert (answer["method"], answer["backend"], answer["shots"]) == ("none", "fake_manila", 10**5)
    assert json.loads(run(command).out) == answer


@pytest.mark.parametrize("values", ["-p a=0;2", "--parameter-file angles.csv"])
def test_a_sweep_has_a_value_for_each_observable_and_set(run, values):
    command = f"turn.qasm -b fake_manila -m none -o Z -o X {values} --precision 0"
    answer = json.loads(run(f"{command} --json").out)
    assert answer["parameters"] == {"a": [0, 2]}
    assert np.allclose(answer["evs"], [np.cos([0, 2]), np.sin([0, 2])], atol=0.01)
    rows = [line.split() for line in run(command).out.splitlines()[2:6]]
    assert [row[:2] for row in rows] == [["Z", "0"], ["Z", "2"], ["X", "0"], ["X", "2"]]
    assert [float(row[5]) for row in rows] == pytest.approx(np.ravel(answer["evs"]), rel=1e-5)


def test_a_budget_is_spent_on_an_average(run):
    pub = "turn.qasm -b fake_manila -m none -o Z -o X -p a=0;2 --seed 1 --average --seconds"
    answer = json.loads(run(f"{pub} 10 --json --save mean.qsr").out)
    assert answer["evs"] == pytest.approx([np.cos([0, 2]).mean(), np.sin(2) / 2], abs=0.04)
    assert 9.9 < answer["device_seconds"] <= 10
    assert "mean over 2 parameter sets" in run(f"{pub} 10").out
    assert 9.9 < json.loads(run(f"{pub} 10 --dry-run --json").out)["device_seconds"] <= 10
    assert "least that would do is seconds=3.1" in run(f"{pub} 1", status=2).err
    assert "only one" in run(f"{pub} 10 --shots 100", status=2).err


def test_the_default_method_improves_on_the_raw_value(run):
    Path("deep.qasm").write_text(FILES["bell.qasm"] + "barrier q; cx q[0], q[1];" * 20)
    answer = json.loads(run("deep.qasm -b fake_torino -o ZZ --shots 1e6 --seed 2 --json").out)
    assert abs(answer["evs"][0] - 1) < abs(answer["raw_evs"][0] - 1) / 2


def test_a_name_stays_text_in_the_table(run):
    assert "[bold]\\x1b[2J " in run(f"{BELL} --observable-file terms.csv").out


def test_flags_reach_the_saved_record(run):
    flags = "--no-twirling --no-readout --decoupling xx --precision 0.02 --check"
    answer = json.loads(run(f"{BELL} -o ZZ {flags} --save run.qsr --json").out)
    saved = qs.load("run.qsr")
    assert saved.data.evs.tolist() == answer["evs"]
    keys = ("twirling", "readout", "decoupling", "target_precision")
    assert [saved.metadata[key] for key in keys] == [False, False, "XX", 0.02]
    assert "check_error" in saved.metadata


def test_a_checkpoint_serves_its_own_job_only(run):
    command = f"{BELL} --checkpoint progress --json -o"
    assert run(f"{command} ZZ").out == run(f"{command} ZZ").out
    assert "another job" in run(f"{command} XX", status=2).err


def test_a_transpiled_circuit_says_where_its_qubits_went(run):
    circuit = QuantumCircuit(1)
    circuit.x(0)
    with open("isa.qpy", "wb") as file:
        qpy.dump(transpile(circuit, FakeManilaV2(), initial_layout=[3]), file)
    assert "end on [3]" in run("isa.qpy -b fake_manila -m none -o Z0").err
    placed = run("isa.qpy -b fake_manila -m none -o Z3 --precision 0 --json")
    assert json.loads(placed.out)["evs"] == pytest.approx([-1], abs=0.01)
    assert not placed.err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("absent.qasm -b fake_manila -o Z0", "Cannot read absent.qasm"),
        (". -b fake_manila -o Z0", "Cannot read ."),
        ("terms.csv -b fake_manila -o Z0", "terms.csv, line 2"),
        ("bell.qasm -b fake_torin -o Z0", "Did you mean 'fake_torino'?"),
        ("bell.qasm -o Z0", "Missing option '--backend'"),
        ("wide.qasm -b fake_manila -m none -o Z0", "has only 5"),
        ("full.qasm -b fake_manila -m ff -o Z0", "distinct"),
        ("turn.qasm -b fake_manila -o Z0", "unbound parameters: a."),
        ("turn.qasm -b fake_manila -o Z0 -p a=1 --parameter-file angles.csv", "not with both"),
        (BELL, "--observable"),
        (f"{BELL} -o ZZZ", "has width 3, but the circuit has 2"),
        (f"{BELL} -o Z2", "acts on qubit 2"),
        (f"{BELL} -o terms.csv", "--observable-file"),
        (f"{BELL} -o Z0 -p a=1", "no parameter 'a'"),
        (f"{BELL} -o Z0 -m vnz", "Did you mean 'vns'?"),
        (f"{BELL} -o Z0 --shots 0.5", "positive whole number"),
        (f"{BELL} -o Z0 --precision nan", "precision"),
        (f"{BELL} -o X0 --precision 1e-3 --max-shots 1e3", "max_shots"),
        (f"{BELL} -o Z0 --decoupling XZ", "decoupling"),
        (f"{BELL} -o Z0 --save nowhere/run.qsr", "Cannot save"),
        (f"{BELL} -o Z0 --save {'n' * 300}", "too long"),
        (f"{BELL} -o Z0 --save .", "not an ordinary file"),
        (f"{BELL} -o Z0 --save bell.qasm/run", "Cannot save"),
        (f"{BELL} -o Z0 --calibration terms.csv", "no header names 'Qubit'"),
        ("turn.qasm -b fake_manila -o Z0 -p a=0,1", "one value or two"),
        (f"{BELL} -o Z0 --save ./bell.qasm", "would overwrite"),
        (f"{BELL} -o Z0 --checkpoint nowhere/progress", "nowhere"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(run, arguments, message):
    captured = run(arguments, status=2)
    (line,) = captured.err.splitlines()
    assert line.startswith("Error: ")
    assert message in line
    assert not captured.out


def test_physical_qubits(run):
    answer = json.loads(run("placed.qasm -b fake_manila -m none -o Z0 --precision 0 --json").out)
    assert answer["evs"] == pytest.approx([-1], abs=0.03)


def test_files_from_other_programs_give_their_value(run):
    Path("ryy.qasm").write_text('OPENQASM 2.0; include "qelib1.inc"; qreg q[2]; ryy(1) q[0],q[1];')
    phased = QuantumCircuit(2)
    phased.append(GlobalPhaseGate(0.3), [])
    phased.ry(1, 0)
    Path("phase.qasm").write_text(qasm3.dumps(phased))
    Path("stretch.qasm").write_text("qubit[2] q; stretch s; ry(1) q[0]; delay[s] q[0];")
    Path("pairs.json").write_text('{"IZ": [1.0, 0.0]}')
    Path("terms.txt").write_text("{((0, 'Z'),): (1+0j)}")
    Path("gap.csv").write_text("IZ,,1")
    for files in (
        "ryy.qasm --observable-file pairs.json",
        "phase.qasm --observable-file terms.txt",
        "stretch.qasm --observable-file gap.csv",
    ):
        answer = json.loads(run(f"{files} -b fake_manila -m none --precision 0 --json").out)
        assert answer["evs"] == pytest.approx([np.cos(1)], abs=0.02)


def test_a_circuit_that_cannot_run_as_saved_is_refused_with_the_cause(capsys):
    waiting = QuantumCircuit(1)
    waiting.delay(40, 0, "us")
    with open("waiting.qpy", "wb") as file:
        qpy.dump(waiting, file)
    Path("second.qasm").write_text("qubit q; bit c; c = measure_2 q; if (c) x q;")
    for name, cause in ("waiting.qpy", "delay's unit"), ("second.qasm", "measure_2"):
        assert main(f"run {name} -b fake_manila -o Z0".split()) == 2
        assert cause in " ".join(capsys.readouterr().err.split())


def test_tiny_and_zero_observables_keep_their_values(run):
    table = run(f"{BELL} -o 1e-15*ZZ -o 0*Z0 -o (1+1e-13j)*ZZ --precision 0").out
    values = [float(line.split()[4]) for line in table.splitlines()[2:5]]
    assert values == pytest.approx([1e-15, 0, 1], rel=0.03, abs=0)


@pytest.mark.parametrize("command", ["run -o ZZ -m none", "layouts", "layouts --route"])
def test_a_calibration_file_steers_the_layout(command, capsys):
    assert main(f"{command} bell.qasm -b fake_manila --calibration rates.csv --json".split()) == 0
    assert sorted(json.loads(capsys.readouterr().out)["layouts"][0]) == [1, 2]


@pytest.mark.parametrize(
    ("command", "figure"),
    [
        ("plan", lambda a: 1 - a["s_min"]),
        ("rehearse -o ZZ -m none", lambda a: a["trials"][0]["bias"]),
    ],
)
def test_a_calibration_file_sets_the_noise(command, figure, capsys):
    rows = (f"{q},{q + 1}:0.2\n" for q in range(4))
    Path("noisy.csv").write_text("Qubit,CX error\n" + "".join(rows) + "4,")
    assert main(f"{command} bell.qasm -b fake_manila --calibration noisy.csv --json".split()) == 0
    assert figure(json.loads(capsys.readouterr().out)) > 0.1


def fill_disk(monkeypatch, full):
    """Let writing fail whenever `full()` holds."""

    def fsync(_):
        if full():
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", fsync)


def test_a_full_disk_is_found_before_any_shot(run, monkeypatch):
    fill_disk(monkeypatch, lambda: True)
    monkeypatch.setattr(estimator.Estimator, "run", Mock())
    assert "No space" in run(f"{BELL} -o Z0 --save run.qsr", status=2).err
    assert not estimator.Estimator.run.called
    assert set(os.listdir()) == set(FILES)


def test_a_run_that_cannot_be_saved_as_asked_is_kept_elsewhere(run, monkeypatch):
    fill_disk(monkeypatch, iter([False, True, False]).__next__)
    captured = run(f"{BELL} -o ZZ --shots 5000 --save run.qsr --json", status=1)
    (kept,) = Path().glob("run-*.quiesce")
    assert re.search(f"No space.* 5,000 shots were spent.*{kept}", captured.err)
    assert qs.load(kept).data.evs.tolist() == json.loads(captured.out)["evs"]


def test_with_no_room_anywhere_the_values_are_still_printed(run, monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))
    fill_disk(monkeypatch, chain([False], repeat(True)).__next__)
    captured = run(f"{BELL} -o ZZ --save run.qsr", status=1)
    assert "No other folder" in captured.err
    assert "Mitigated" in captured.out
    assert set(os.listdir()) == set(FILES)


def test_a_result_that_cannot_be_printed_is_saved(run, monkeypatch):
    full = Mock(encoding="utf-8", flush=Mock(side_effect=OSError(errno.ENOSPC, "No space")))
    monkeypatch.setattr(sys, "stdout", full)
    assert "Cannot print" in run(f"{BELL} -o ZZ --json", status=1).err
    (kept,) = Path().glob("run-*.quiesce")
    assert qs.load(kept).data.evs == pytest.approx([1], abs=0.06)


def test_a_picture_is_tried_first_and_never_left_in_part(monkeypatch, capsys):
    command = ["plan", "--s-min", "0.5", "--plot"]
    assert main([*command, "n" * 300 + ".png"]) == 2
    assert not capsys.readouterr().out
    fill_disk(monkeypatch, iter([False, True]).__next__)
    assert main([*command, "plan.svg"]) == 1
    assert "Only the picture is missing" in capsys.readouterr().err
    assert set(os.listdir()) == set(FILES)


def test_a_failed_device_gives_status_1(run, monkeypatch):
    monkeypatch.setattr(estimator.Estimator, "run", Mock(side_effect=ExecutionError("It failed.")))
    assert run(f"{BELL} -o Z0", status=1).err == "Error: It failed.\n"


def test_ctrl_c_leaves_the_jobs_to_be_fetched(run, monkeypatch):
    job = Mock(result=Mock(side_effect=KeyboardInterrupt), job_id=lambda: "an-id")
    monkeypatch.setattr(estimator.Estimator, "run", Mock(return_value=job))
    monkeypatch.setattr("quiesce.workflow.connection.Connection.is_paid", True)
    assert "quiesce fetch an-id" in run(f"{BELL} -o Z0", status=130).err
    assert not job.cancel.called


@pytest.mark.parametrize("name", ["fake_manila", "FakeManilaV2", "FAKE-MANILA"])
def test_spellings_of_a_backend(name):
    assert isinstance(load_backend(name), FakeManilaV2)


def test_a_real_backend_comes_from_the_saved_account(run, service):
    service.side_effect = None
    service().backend.return_value = FakeManilaV2()
    answer = json.loads(run("bell.qasm -b IBM_Home -m none -o ZZ --seed 1 --json").out)
    service().backend.assert_called_once_with("ibm_home", use_fractional_gates=False)
    assert answer["evs"] == pytest.approx([1], abs=0.06)


def test_account_troubles_say_what_to_do(run, service):
    command = "bell.qasm -b ibm_fes -o ZZ"
    assert "save_account(" in run(command, status=2).err

    service.side_effect = IBMNotAuthorizedError("refused apikey=SECRET")
    message = run(command, status=2).err
    assert "save the account again" in message
    assert "SECRET" not in message

    service.side_effect = None
    service().backend.side_effect = QiskitBackendNotFoundError()
    service().backends.return_value = [type("Backend", (), {"name": "ibm_fez"})]
    assert "Did you mean 'ibm_fez'?" in run(command, status=2).err


@pytest.mark.parametrize("arguments", [["--help"], ["run", "--help"], ["--version"]])
def test_help_imports_neither_qiskit_nor_numpy(arguments):
    command = [sys.executable, "-X", "importtime", "-m", "quiesce", *arguments]
    root = Path(qs.__file__).parents[1]
    done = subprocess.run(command, cwd=root, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "quiesce" in done.stdout
    assert "typer" in imported
    assert not imported & {"qiskit", "numpy"}


def test_a_dry_run_shows_the_cost_and_runs_nothing(run, monkeypatch):
    monkeypatch.setattr(estimator.Estimator, "run", Mock(side_effect=AssertionError))
    assert "device time" in run(f"{BELL} -o ZZ --dry-run").out
    plan = json.loads(run(f"{BELL} -o ZZ --shots 4000 --dry-run --json").out)
    assert plan["shots_range"] == [4000, 4000]
    assert plan["device_seconds"] == pytest.approx(4, abs=0.2)


def test_the_cap_and_the_controls_have_flags(run):
    assert "max_seconds=5" in run(f"{BELL} -o ZZ --shots 1e6 --max-seconds 5", 2).err
    flags = "--avoid 0 --avoid 3-4 --avoid 1-2 --twirls 8 --no-cut --conserved ZZ=1"
    answer = json.loads(run(f"{BELL} -o XX --shots 4000 --json {flags}").out)
    assert sorted(answer["layouts"][0]) == [2, 3]


def test_a_saved_run_is_shown_refitted_and_reported(run, capsys):
    files = "--save run.quiesce --report run.html --plot run.png --csv run.csv"
    command = f"bell.qasm -b fake_manila -m zne -o XX --no-cut --shots 1e5 --seed 1 --json {files}"
    first = json.loads(run(command).out)
    assert Path("run.png").read_bytes().startswith(b"\x89PNG")
    assert "XX" in Path("run.html").read_text("utf-8")
    assert repr(first["evs"][0]) in Path("run.csv").read_text("utf-8")
    assert main(["show", "run.quiesce", "--json"]) == 0
    assert np.ravel(json.loads(capsys.readouterr().out)["evs"]).tolist() == first["evs"]
    assert main(["show", "run.quiesce", "-m", "none", "--json", "--report", "raw.html"]) == 0
    assert np.ravel(json.loads(capsys.readouterr().out)["evs"])[0] < first["evs"][0]
    assert Path("raw.html").exists()


@pytest.mark.parametrize("flag", ["--report", "--plot", "--csv"])
def test_an_output_that_cannot_be_written_is_refused_before_any_shot(run, flag, monkeypatch):
    monkeypatch.setattr(estimator.Estimator, "run", Mock(side_effect=AssertionError))
    assert "nowhere" in run(f"{BELL} -o ZZ {flag} nowhere/run.png", 2).err


def test_planning_an_observable_is_the_dry_run(run, capsys):
    given = "bell.qasm -b fake_manila -o ZZ"
    expected = json.loads(run(f"{given} --dry-run --json").out)
    arguments = ["plan", *given.split()]
    assert main([*arguments, "--json"]) == 0
    planned = json.loads(capsys.readouterr().out)
    for key in "method", "layouts", "two_qubit_gates", "depth":
        assert planned[key] == expected[key]
    assert main([*arguments, "--infidelity", "0.1"]) == 2
    assert "Leave out either" in capsys.readouterr().err
