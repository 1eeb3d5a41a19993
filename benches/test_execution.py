"""Our own time around the sampler: twirls, the first job and a variational loop."""

import json
import subprocess
import sys
import time
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from qiskit import transpile
from qiskit.circuit import ParameterVector
from qiskit.circuit.library import efficient_su2
from qiskit.primitives import BackendEstimatorV2
from qiskit.quantum_info import SparsePauliOp
from qiskit_ibm_runtime.fake_provider import FakeFez

import quiesce as qs
from benches.figures import Page, seconds, times
from benches.first_job import brickwork
from benches.instant import Instant, InstantBackend
from benches.timing import best_time
from quiesce.circuits.dressing import dress
from quiesce.circuits.layered import Layered
from quiesce.device import Device
from quiesce.execution.sampled import _JOB_ANGLES
from quiesce.execution.twirling import Template
from quiesce.terms import Z
from tests.devices import line

# Random bits fit no curve, and the run says so.
pytestmark = pytest.mark.filterwarnings("default::quiesce.QuiesceWarning")

PAGE = Page(__file__, "Time and memory around the sampler", "The sampler answers at once.")
SPEED = PAGE.table(
    "Against other tools",
    "An iteration is timed for each circuit sent, on a 10-qubit ansatz with a Heisenberg energy.",
    ["Work", "quiesce", "Peer", "Its time", "Ratio"],
)
FIRST_JOB = PAGE.table(
    "Until the first job",
    """A chain of 100 qubits and 10⁵ shots, in a fresh process, until IBM's client has encoded the
    first job. Time is processor time, and memory is the peak of the process.""",
    ["Estimator", "CZ gates", "Bases", "Time", "Memory"],
    labels=3,
)


@pytest.fixture(scope="module")
def fez():
    return FakeFez()


def our_twirls(circuit, device, count=1000):
    basis, wires = np.full(circuit.num_qubits, Z, dtype=np.uint8), range(circuit.num_qubits)
    dressed = dress(Layered.of(circuit), wires, device, twirling=True, basis=basis, flip=True)
    template = Template.of(dressed.layered, basis, twirling=True, flip=True, compiled={})
    slots = template.filled(ParameterVector("twirl", len(template)).params).circuit.num_parameters
    step = _JOB_ANGLES // slots  # in jobs, as the executor draws them
    for start in range(0, count, step):
        template.draw(template.angles({}), start, np.empty((min(step, count - start), slots)))


def test_a_thousand_twirls_against_samplomatic():
    from samplomatic import build
    from samplomatic.transpiler import generate_boxing_pass_manager

    def theirs():
        measured = circuit.measure_all(inplace=False)
        _, samplex = build(generate_boxing_pass_manager().run(measured))
        samplex.sample(samplex.inputs(), num_randomizations=1000)

    circuit, device = brickwork(100, 8000), Device.read(line(100))
    ours = best_time(lambda: our_twirls(circuit, device), repeats=2, warm_up=False)
    peer = best_time(theirs, repeats=1, warm_up=False)
    work = "1,000 twirls of 100 qubits with 8,000 CZ"
    SPEED.add(work, seconds(ours), "samplomatic", seconds(peer), times(peer / ours))
    assert peer >= 10 * ours


@cache
def first_job(method, gates, bases=1):
    command = [sys.executable, "-m", "benches.first_job", method, str(gates), str(bases)]
    found = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    name = "Runtime's, level 2" if method == "runtime" else f'`"{method}"`'
    memory = f"{found['megabytes']:,.0f} MB"
    FIRST_JOB.add(name, f"{gates:,}", bases, seconds(found["seconds"]), memory)
    return SimpleNamespace(**found)


def test_the_first_job_leaves_sooner_than_runtimes():
    assert first_job("zne", 8000).seconds <= first_job("runtime", 8000).seconds


_PARAMETERS = pytest.mark.xfail(reason="Qiskit and IBM's client take 3.7 kB for each twirl angle")


@_PARAMETERS
@pytest.mark.parametrize(("method", "gates", "most"), [("zne", 8000, 600), ("none", 120_000, 1500)])
def test_memory_until_the_first_job(method, gates, most):
    assert first_job(method, gates).megabytes <= most


def test_memory_does_not_grow_with_the_circuits_of_a_run():
    assert first_job("zne", 8000, 3).megabytes <= 1.25 * first_job("zne", 8000).megabytes


def heisenberg(width):
    terms = [(p * 2, [q, q + 1], 1.0) for p in "XYZ" for q in range(width - 1)]
    return SparsePauliOp.from_sparse_list(terms, width)


@pytest.mark.parametrize("method", ["none", "auto"])
def test_a_variational_iteration_against_backend_estimator(fez, method):
    ansatz = transpile(efficient_su2(10, reps=3), fez, seed_transpiler=0)
    pub = (ansatz, heisenberg(10).apply_layout(ansatz.layout), np.ones((1, ansatz.num_parameters)))
    sampler, backend, iterations = Instant(), InstantBackend(), 20

    def loop(estimator):
        estimator.run([pub]).result()
        sampler.circuits = backend.circuits = backend.seconds = 0
        started = time.process_time()
        for _ in range(iterations):
            estimator.run([pub]).result()
        return time.process_time() - started - backend.seconds

    # BackendEstimatorV2 takes 4,096 shots in each of the three bases.
    ours = loop(qs.Estimator(fez, method, shots=3 * 4096, sampler=sampler, seed=0))
    ours /= sampler.circuits
    peer = loop(BackendEstimatorV2(backend=backend)) / backend.circuits
    work = f'A variational iteration, `"{method}"`'
    SPEED.add(work, seconds(ours), "`BackendEstimatorV2`", seconds(peer), times(peer / ours))
    assert ours <= peer
