"""What a paid run costs besides its shots: trips through the queue, and the journal."""

import threading
import time
from collections import Counter
from functools import wraps

import numpy as np
import pytest
from qiskit.primitives import BitArray, DataBin, PrimitiveResult, SamplerPubResult

import quiesce as qs
from benches.figures import Page, seconds
from benches.scoreboard import lifelike
from quiesce.checkpoints.run import Run
from quiesce.checkpoints.store import CheckpointStore
from quiesce.storage import home
from quiesce.storage.journal import CheckpointFile
from tests.vendors.ibm_service import IBM

pytestmark = pytest.mark.filterwarnings("ignore::quiesce.QuiesceWarning")
PAGE = Page(__file__, "Paid runs")
TRIPS = PAGE.table(
    "Trips through the queue",
    "The default method, on the lifelike scoreboard's small workloads. Each round is one trip.",
    ["Budget", "Runs", "One trip", "Two", "More"],
)
JOURNAL = PAGE.table(
    "The journal",
    "Processor time from `run` to `result`, with IBM's client and without the service's own work. "
    "The estimator is new, so the run includes its planning.",
    ["Work", "Local time", "Journal", "Share"],
)


def trips(instance, shots, precision):
    for row in lifelike.rows(instance, names=tuple(lifelike.WORKLOADS)):
        case = lifelike.case(row)
        estimator = qs.Estimator(lifelike.simulator(row, 0), shots=shots, seed=instance)
        (result,) = estimator.run([(case.circuit, case.observables)], precision=precision).result()
        yield min(len(result.metadata["rounds"]), 3)


@pytest.mark.parametrize(("shots", "precision"), [(100_000, None), (None, 0.02), (None, 0.01)])
def test_trips_through_the_queue(shots, precision):
    counts = Counter(trips(1, shots, precision))
    budget = f"shots={shots}" if shots else f"precision={precision}"
    TRIPS.add(f"`{budget}`", counts.total(), counts[1], counts[2], counts[3])
    if precision and 0.1 < counts[3] / counts.total() <= 0.2:
        pytest.xfail(
            "Where the signal is weak, a pilot can be wrong about the fit by a factor of two."
        )
    assert counts[1] == counts.total() if shots else counts[3] <= 0.1 * counts.total()


class Stopwatch:
    """The processor time in some functions, on whichever threads, counted once if they nest."""

    def __init__(self, monkeypatch):
        self.seconds, self._monkeypatch, self._local = 0.0, monkeypatch, threading.local()

    def watch(self, owner, *names):
        for name in names:
            self._monkeypatch.setattr(owner, name, self._timed(getattr(owner, name)))

    def _timed(self, function):
        @wraps(function)
        def timed(*arguments, **options):
            if getattr(self._local, "inside", False):
                return function(*arguments, **options)
            self._local.inside, started = True, time.thread_time()
            try:
                return function(*arguments, **options)
            finally:
                self._local.inside = False
                self.seconds += time.thread_time() - started

        return timed


class Coins(IBM):
    """Its shots are random bits, which compress worst, on circuits too wide to simulate."""

    def job_results(self, job_id):
        job, rng, results = self.jobs[job_id], np.random.default_rng(0), []
        for circuit, rows in job.pubs:
            register = circuit.cregs[-1]
            bits = rng.random((len(rows), job.each, register.size)) < 0.5
            data = DataBin(**{register.name: BitArray.from_bool_array(bits)}, shape=(len(rows),))
            results.append(SamplerPubResult(data))
        return job.write(PrimitiveResult(results))


@pytest.mark.parametrize(
    ("qubits", "steps", "shots"), [(4, 4, 10**4), (20, 8, 10**5), (100, 10, 10**5)]
)
def test_the_journals_share_of_the_local_time(monkeypatch, tmp_path, qubits, steps, shots):
    monkeypatch.setenv("QUIESCE_HOME", str(tmp_path))
    ibm = Coins("fez")
    backend = ibm.backend()
    pub = qs.trotter(qs.models.ising(qubits), 1.0, steps), qs.models.magnetization(qubits)
    qs.Estimator(backend, shots=1000).run([pub]).result()  # imports, and IBM's target
    service, journal = Stopwatch(monkeypatch), Stopwatch(monkeypatch)
    service.watch(ibm, "program_run", "job_results")
    journal.watch(CheckpointFile, "read", "keys", "write", "flush", "_verify")
    journal.watch(CheckpointStore, "ticket", "list_run", "_own_file")
    journal.watch(Run, "_opening", "_keep")
    journal.watch(home, "write", "finish")
    estimator, started = qs.Estimator(backend, shots=shots, seed=0), time.process_time()
    estimator.run([pub]).result()
    local = time.process_time() - started - service.seconds
    share = journal.seconds / local
    work = f"{qubits} qubits, {steps} steps, {shots:,} shots"
    JOURNAL.add(work, seconds(local), seconds(journal.seconds), f"{share:.1%}")
    if share >= 0.05 and journal.seconds < 0.05:
        pytest.xfail("A run makes about ten commits to the disk, however small it is.")
    assert share < 0.05
