"""`quiesce layouts`, and the picture of a device."""

import json
from pathlib import Path

import numpy as np
import pytest
from qiskit import qasm2
from qiskit.transpiler import CouplingMap, Target
from qiskit_ibm_runtime.fake_provider import FakeGuadalupeV2

import quiesce as qs
from quiesce.cli import main
from tests.layouts.shapes import chain, make_target, ring


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, circuit in ("chain", chain(4)), ("triangle", ring(3)), ("wide", chain(17)):
        qasm2.dump(circuit, f"{name}.qasm")


@pytest.fixture
def pyplot():
    module = pytest.importorskip("matplotlib.pyplot")
    yield module
    module.close("all")


def run(capsys, arguments):
    status = main(["layouts", "--backend", "fake_guadalupe", *arguments.split()])
    return status, *capsys.readouterr()


def test_the_table_and_the_json_hold_the_best_layouts(capsys):
    expected = qs.layouts.best(
        chain(4), FakeGuadalupeV2(), 3, idle=True, avoid_qubits=[7], avoid_edges=[(12, 13)]
    )
    arguments = "chain.qasm --top 3 --idle --avoid 7,13-12"
    document = json.loads(run(capsys, arguments + " --json")[1])
    assert document["layouts"] == expected.layouts.tolist()
    assert document["scores"] == pytest.approx(expected.scores)
    assert (document["qubits"], document["complete"], document["gap"]) == ([0, 1, 2, 3], True, 0)
    status, out, err = run(capsys, arguments)
    assert (status, err) == (0, "")
    assert f"{expected.scores[0]:.6f}   {' '.join(map(str, expected.layouts[0]))}" in out


def test_a_circuit_that_needs_routing(capsys):
    assert "--route" in run(capsys, "triangle.qasm")[1]
    document = json.loads(run(capsys, "triangle.qasm --route --json")[1])
    assert (len(document["layouts"]), sorted(document["qubits"])) == (5, [0, 1, 2])


def test_a_circuit_that_fits_is_not_routed(capsys):
    circuit = chain(5)
    for left in (0, 2, 1, 3, 0, 2):
        circuit.rzz(0.3, left, left + 1)
        circuit.swap(left, left + 1)
    qasm2.dump(circuit, "swaps.qasm")
    assert run(capsys, "swaps.qasm --route --json") == run(capsys, "swaps.qasm --json")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("absent.qasm", "absent.qasm"),
        ("wide.qasm", "only 16"),
        ("wide.qasm --route", "Cannot transpile"),
        ("chain.qasm -b fake_torina", "fake_torino"),
        ("chain.qasm --top 0", "positive"),
        ("chain.qasm --avoid 3:4", "Cannot read '3:4'"),
        ("chain.qasm --avoid 0-9", "not a coupler"),
        ("chain.qasm --time-limit nan", "positive"),
        ("chain.qasm --plot chain.qasm", "Cannot save a picture"),
        ("chain.qasm --plot absent/map.png", "Cannot save a picture"),
    ],
)
def test_bad_input(capsys, arguments, message):
    status, out, err = run(capsys, arguments)
    assert (status, out) == (2, "")
    assert message in err


def test_the_command_saves_a_picture(capsys, pyplot):
    assert run(capsys, "chain.qasm --top 8 --plot map.png")[::2] == (0, "")
    assert Path("map.png").read_bytes().startswith(b"\x89PNG")


def positions(ax):
    return np.array([text.get_position() for text in ax.texts])


@pytest.mark.parametrize("device", ["torino", "sherbrooke", "nighthawk"])
def test_a_lattice_is_drawn_on_its_grid_with_the_layout(device, request, pyplot):
    backend = request.getfixturevalue(device)
    found = qs.layouts.best(chain(6), backend)
    ax = qs.plots.device(backend, found)
    points, couplers = positions(ax), np.array(backend.coupling_map.get_edges())
    assert (np.abs(points[couplers[:, 0]] - points[couplers[:, 1]]).sum(axis=1) == 1).all()
    band, halos = ax.collections[:2]
    np.testing.assert_array_equal(halos.get_offsets(), points[found.layouts[0]])
    assert len(band.get_segments()) == 5


def test_any_other_device_is_drawn_without_overlaps(pyplot):
    bare = Target.from_configuration(["sx", "cz"], coupling_map=CouplingMap.from_ring(7))
    for target in bare, make_target(6, [(0, 1), (0, 2), (0, 3), (1, 2)]):
        ax = qs.plots.device(target, [0, 1])
        ax.figure.canvas.draw()
        apart = np.linalg.norm(positions(ax)[:, None] - positions(ax), axis=2)
        assert np.sort(apart, axis=1)[:, 1].min() > 0.6
    with pytest.warns(qs.QuiesceWarning, match="first 5 of 14"):
        qs.plots.device(bare, qs.layouts.search(chain(2), bare))
