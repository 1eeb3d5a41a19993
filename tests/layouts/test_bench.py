"""`quiesce bench`."""

import json
from importlib.util import find_spec

import pytest
from qiskit import QuantumCircuit, qasm2

import quiesce as qs
from quiesce.bench import peers, steps
from quiesce.bench.shapes import shaped
from quiesce.cli import main
from tests.layouts.shapes import chain, grid_target


def run(capsys, arguments):
    return main(["bench", *arguments.split()]), *capsys.readouterr()


@pytest.fixture
def in_process(monkeypatch):
    """Peers without the seconds that a new process takes to start."""

    def capped(peer, cases, _):
        return [peers.Outcome(peer(*case), 1.0) for case in cases]

    monkeypatch.setattr(peers, "capped", capped)


pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:mapomatic")


@pytest.mark.usefixtures("in_process")
def test_the_papers_counts_and_every_tool_agree(capsys, tmp_path):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    status, out, _ = run(capsys, f"--size 10 --size 3 --eta 8 --json --plot {tmp_path}/times.svg")
    pyplot.close("all")
    document = json.loads(out)
    assert (status, document["backend"], document["agree"]) == (0, "fake_torino", True)
    rows = {(t["step"], t["tool"]): t for t in document["timings"] if t["qubits"] == 10}
    assert [step for step, tool in rows if tool == "quiesce"] == list(steps.STEPS)
    assert rows["count", "rustworkx"]["answer"] == rows["list", "quiesce"]["answer"] == 2770
    others = [row for (_, tool), row in rows.items() if tool != "quiesce"]
    assert [row["agrees"] for row in others] == [True] * (4 if find_spec("mapomatic") else 2)
    assert all(row["seconds"] > 0 for row in rows.values())
    assert "best, VF2PostLayout" in (tmp_path / "times.svg").read_text()


@pytest.mark.usefixtures("in_process")
def test_a_file_on_a_device_with_one_way_gates(capsys, tmp_path):
    circuit = QuantumCircuit(5)
    circuit.h(0)
    circuit.cx([0, 1, 1], [1, 3, 4])
    qasm2.dump(circuit, tmp_path / "star.qasm")
    status, out, _ = run(capsys, f"{tmp_path}/star.qasm --backend fake_brisbane")
    assert status == 0
    assert "star.qasm on fake_brisbane" in out
    assert [line.split()[0] for line in out.splitlines() if "VF2PostLayout" in line] == ["4"]


@pytest.mark.usefixtures("in_process")
def test_a_wrong_answer_is_reported(capsys, monkeypatch):
    monkeypatch.setattr(qs.layouts, "count", lambda *_, **__: 7)
    status, out, err = run(capsys, "--backend fake_manila --size 3")
    assert status == 1
    assert " NO " in out
    assert "rustworkx's count at 3 qubits" in err


def test_a_step_past_a_limit_says_so_and_has_no_time(monkeypatch):
    monkeypatch.setattr(
        peers, "capped", lambda _, cases, __: [peers.Outcome(note="-")] * len(cases)
    )
    timings = steps.measure([chain(30)], grid_target(8, 8), eta=10, seconds=0.05)
    notes = {t.step: t.note for t in timings if t.tool == "quiesce" and t.seconds is None}
    assert "Counting stopped" in notes["count"]
    assert notes["truncate"] == "needs the list"


def test_a_slow_peer_is_cut_short():
    cases = [
        (size, [(a, a + 1) for a in range(size - 1)], grid_target(8, 8)) for size in (2, 30, 31)
    ]
    quick, slow, later = peers.capped(peers.rustworkx_count, cases, 0.5)
    assert quick.answer == 4 * 8 * 7
    assert slow == (None, None, "over 0.5 s")
    assert "not tried" in later.note


def test_shapes_have_their_edges():
    sizes = [("chain", 5), ("ring", 5), ("patch", 9), ("patch", 7)]
    assert [shaped(*size).count_ops()["cz"] for size in sizes] == [4, 5, 12, 8]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--shape blob --size 3", "chain"),
        ("--shape ring", "--size"),
        ("--shape ring --size 4", "does not fit"),
        ("--size 99999999999", "from 2 to 5"),
        ("--size 0", "--size"),
        ("x.qasm --size 3", "own shape"),
        ("--time-limit nan", "--time-limit"),
        ("--plot times.txt", "picture"),
    ],
)
def test_bad_input(capsys, arguments, message):
    status, out, err = run(capsys, f"--backend fake_manila {arguments}")
    assert (status, out) == (2, "")
    assert message in err
