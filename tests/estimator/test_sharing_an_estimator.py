"""One estimator under many circuits, threads and processes, on a disk that may fail."""

import copy
import itertools
import os
import re
import shutil
import sqlite3
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Clbit, Gate, Parameter
from qiskit.circuit.classical import expr
from qiskit.circuit.library import PermutationGate, StatePreparation
from qiskit.primitives import StatevectorSampler
from qiskit.quantum_info import SparsePauliOp

import quiesce as qs
from quiesce.circuits.digest import digest, is_repeatable
from quiesce.storage.journal import CheckpointFile
from tests.devices import Scripted, line
from tests.workloads import tilted

PUBS = [(tilted(), ["ZZ", "XX"])]


def estimator(sampler, **options):
    options = {"shots": 3000, "job_shots": 1100, "seed": 0, **options}
    return qs.Estimator(line(3, error=lambda edge: 0.01), "none", sampler=sampler, **options)


def values(estimator):
    return estimator.run(PUBS).result()[0].data.evs.tolist()


@pytest.fixture(scope="module")
def undisturbed():
    return values(estimator(Scripted()))


@pytest.fixture(autouse=True)
def rescues_go_to(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))


def holding(operation):
    circuit = QuantumCircuit(2)
    circuit.h(0)
    circuit.append(operation, range(operation.num_qubits))
    return circuit


def controlled_phase(phase, annotated=True):
    inner = QuantumCircuit(1, name="U", global_phase=phase)
    inner.z(0)
    return holding(inner.to_gate().control(1, annotated=annotated))


class Turn(Gate):
    """Its meaning is in an attribute, and shows only in its matrix."""

    def __init__(self, angle):
        super().__init__("turn", 1, [])
        self.angle = angle

    def __array__(self, dtype=None, copy=None):
        return np.diag([1, np.exp(1j * self.angle)])


class Tabled(Gate):
    def __init__(self, angle):
        super().__init__("tabled", 1, [np.eye(2)])
        self.definition = QuantumCircuit(1)
        self.definition.rz(angle, 0)

    def validate_parameter(self, parameter):
        return parameter


def conditioned(which, condition):
    bits = [Clbit(), Clbit()]
    circuit = QuantumCircuit(QuantumRegister(2), bits)
    circuit.add_register(register := ClassicalRegister(name="c", bits=bits[:: 1 - 2 * which]))
    circuit.measure([0, 1], bits)
    body = QuantumCircuit(circuit.qubits, bits)
    body.add_register(register)
    body.x(0)
    circuit.if_test(condition(bits[which], register), body, circuit.qubits, bits)
    return circuit


def turned(angle):
    circuit = QuantumCircuit(1)
    circuit.rz(Parameter("a") + angle, 0)
    return circuit


@pytest.mark.parametrize(
    "make",
    [
        lambda n: controlled_phase(2 * n),
        lambda n: controlled_phase(2 * n, annotated=False),
        lambda n: holding(Turn(n)),
        lambda n: holding(Tabled(n)),
        lambda n: holding(StatePreparation([0.6, 0.8], inverse=bool(n), label="same")),
        lambda n: holding(PermutationGate([n, 1 - n])),
        lambda n: conditioned(n, lambda bit, register: expr.logic_not(bit)),
        lambda n: conditioned(n, lambda bit, register: (register, 1)),
        lambda n: conditioned(n, lambda bit, register: expr.equal(register, 1)),
        lambda n: turned(1 + 1e-12 * n),
    ],
)
def test_a_digest_covers_all_that_a_circuit_means(make):
    assert digest(make(0)) == digest(make(0)) == digest(make(0).copy()) != digest(make(1))


def test_a_circuit_that_cannot_be_read_is_never_taken_for_another():
    gate = Gate("box of tricks", 1, [])
    gate.trick = object()
    assert digest(holding(gate)) != digest(holding(gate))
    assert not is_repeatable(digest(holding(gate)))


def test_a_phase_under_a_control_gets_its_own_plan():
    shared = qs.Estimator(qs.Simulator(line(2)), "none")
    for phase in (0, 2):
        result = shared.run([(controlled_phase(phase), "IX")], precision=0).result()[0]
        assert result.data.evs == pytest.approx(np.cos(phase))


def test_each_thread_gets_its_own_value_and_a_rerun_in_any_order_replays(tmp_path):
    def ask(shared, scale):
        pub = (tilted(), SparsePauliOp("IZ", scale))
        shared.plan([pub])
        return float(shared.run([pub], precision=0).result()[0].data.evs)

    def fresh(**options):
        return qs.Estimator(qs.Simulator(line(2)), "none", checkpoint=tmp_path / "run", **options)

    scales, shared, interval = range(1, 37), fresh(), sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(6) as pool:
            found = list(pool.map(ask, [shared] * 36, scales))
    finally:
        sys.setswitchinterval(interval)
    assert found == pytest.approx(np.cos(0.9) * np.array(scales))
    stages = []
    later = fresh(progress=lambda *stage: stages.append(stage))
    assert [ask(later, scale) for scale in scales[::-5]] == found[::-5]
    assert not stages


@pytest.mark.parametrize("kept", [False, True])
def test_other_pubs_between_two_tries_lose_nothing(tmp_path, kept):
    sampler = Scripted({2: "refuse"})
    shared = estimator(sampler, checkpoint=tmp_path / "run" if kept else None)
    with pytest.raises(qs.ExecutionError, match=r"\(2,0\d\d shots so far\)"):
        values(shared)
    shared.run([(tilted(), "YY")]).result()
    values(shared)
    assert sampler.shots == 6000


@pytest.mark.parametrize("name", ["shots", "default_precision", "method", "checkpoint", "options"])
def test_an_option_cannot_be_set_afterward(name):
    with pytest.raises(qs.QuiesceError, match=f"Setting {name} .* Make another"):
        setattr(qs.Estimator(qs.Simulator(line(2))), name, 1000)


def test_an_estimator_can_be_copied():
    twin = copy.deepcopy(qs.Estimator(line(2), "none", sampler=StatevectorSampler(), shots=100))
    assert twin.run([(tilted(), "II")]).result()[0].data.evs == 1


def test_absurd_numbers_of_shots_are_refused_at_once():
    simulator = qs.Simulator(line(2))
    with pytest.raises(qs.QuiesceError, match="limit"):
        qs.Estimator(simulator, shots=10**19)
    with pytest.raises(qs.QuiesceError, match="limit"):
        qs.rehearse(PUBS[0], line(2), shots=10**19, methods=["none"])
    with pytest.raises(qs.QuiesceError, match="max_shots"):
        qs.Estimator(simulator, max_shots=10**30).run(PUBS, precision=1e-12).result()
    with pytest.raises(qs.QuiesceError, match="limit"):
        values(estimator(Scripted(), shots=10**13))
    assert values(estimator(Scripted(), job_shots=10**19))
    result = qs.Estimator(simulator, shots=10**15).run([(tilted(), "IZ")]).result()[0]
    assert result.data.evs == pytest.approx(np.cos(0.9), abs=1e-6)


def test_a_relative_checkpoint_stays_where_it_was_named(tmp_path, monkeypatch):
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path)
    sampler = Scripted()

    def wander(stage, done, total):
        if stage == "running jobs" and done:
            os.chdir(tmp_path / "elsewhere")

    first = values(estimator(sampler, checkpoint="run", progress=wander))
    assert values(estimator(sampler, checkpoint=tmp_path / "run")) == first
    assert sampler.shots == 3000
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["elsewhere", "run"]


SECOND = """
import sys, quiesce.storage.locks
from tests.estimator.test_sharing_an_estimator import Scripted, estimator, values
quiesce.storage.locks._PATIENCE = 0.1
values(estimator(Scripted(), checkpoint=sys.argv[1]))
"""


def test_a_live_checkpoint_is_closed_to_other_estimators_and_processes(tmp_path, monkeypatch):
    monkeypatch.setattr("quiesce.storage.locks._PATIENCE", 0.1)
    sampler, path = Scripted({1: "stall"}), tmp_path / "run"
    job = estimator(sampler, checkpoint=path).run(PUBS)
    assert sampler.stalled.wait(30)
    (tmp_path / "link").symlink_to(path)
    second = estimator(sampler, checkpoint=tmp_path / "link")
    with pytest.raises(qs.QuiesceError, match="Another estimator is running"):
        values(second)
    command, root = [sys.executable, "-c", SECOND, path], Path(__file__).parents[2]
    other = subprocess.run(command, cwd=root, capture_output=True, text=True, timeout=120)
    assert "Another estimator is running" in other.stderr
    sampler.submitted[1].released.set()
    assert job.result()[0].data.evs.tolist() == values(second)
    assert sampler.shots == 3000


def test_a_checkpoint_in_a_missing_folder_is_refused_and_makes_none(tmp_path):
    with pytest.raises(qs.QuiesceError, match="a folder that exists"):
        values(estimator(Scripted(), checkpoint=tmp_path / "misspelt" / "run"))
    assert not any(tmp_path.iterdir())


def fill_the_disk(monkeypatch, path, *, after):
    """SQLite may add no page to `path` once it has been written `after` times."""
    connect, writes = sqlite3.connect, itertools.count()

    class Full(sqlite3.Connection):
        def executemany(self, statement, rows):
            if statement.startswith("INSERT") and next(writes) >= after:
                self.execute("PRAGMA max_page_count = 1")
                self.execute("INSERT INTO entries VALUES (-1, '', zeroblob(1000000))")
            return super().executemany(statement, rows)

    def limited(name, **options):
        return connect(name, factory=Full if name == path else sqlite3.Connection, **options)

    monkeypatch.setattr(sqlite3, "connect", limited)


@pytest.mark.parametrize("after", range(12))
def test_a_full_disk_costs_no_shot(tmp_path, monkeypatch, undisturbed, after):
    sampler, path = Scripted(), tmp_path / "run"
    sampler.job = None  # so whatever is dropped is lost
    shared = estimator(sampler, checkpoint=path)
    with monkeypatch.context() as patch:
        fill_the_disk(patch, path, after=after)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                assert values(shared) == undisturbed
            except qs.QuiesceError as error:
                message = str(error)
            else:  # every job had left by then
                assert re.search("lacks some of its 3,000 shots.* full", str(caught[-1].message))
                return
    assert "disk is full" in message
    assert (f"({sampler.shots:,} shots so far)" if sampler.shots else "Nothing was run") in message
    if spare := re.search(r"checkpoint='(.*)'", message):
        other = Scripted()
        values(estimator(other, checkpoint=spare[1]))
        assert sampler.shots + other.shots == 3000
    assert values(shared) == undisturbed == values(estimator(sampler, checkpoint=path))
    assert sampler.shots == 3000


def test_a_disk_with_no_room_for_the_shots_is_found_out_first(tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=1000))
    with pytest.raises(qs.QuiesceError, match=r"1,000 bytes free.* Nothing was run"):
        values(estimator(sampler := Scripted(), checkpoint=tmp_path / "run"))
    assert not sampler.submitted


def test_a_flipped_bit_in_a_checkpoint_is_noticed_or_harmless(tmp_path):
    def contents(path):
        file = CheckpointFile(path)
        with file.held():
            return repr(
                [[(k, file.read(run, k)) for k in sorted(file.keys(run))] for run in file.runs()]
            )

    with pytest.raises(qs.ExecutionError):
        values(estimator(Scripted({2: "refuse"}), checkpoint=tmp_path / "run"))
    data = (tmp_path / "run").read_bytes()
    whole = re.sub("0x[0-9a-f]+", "", contents(tmp_path / "run"))
    keys = [m.start() + k for m in re.finditer(rb"round 0|start|entries", data) for k in (-1, 2)]
    rng, noticed = np.random.default_rng(0), 0
    for place in [*range(100), *keys, *rng.choice(np.flatnonzero(list(data)), 150)]:
        flipped = bytearray(data)
        flipped[place] ^= 1 << rng.integers(8)
        (tmp_path / "flipped").write_bytes(flipped)
        noticed += 1
        with suppress(qs.QuiesceError):
            assert re.sub("0x[0-9a-f]+", "", contents(tmp_path / "flipped")) == whole
            noticed -= 1
    assert noticed > 100
