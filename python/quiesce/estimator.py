"""The Estimator."""

from __future__ import annotations

import inspect
import math
import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from contextlib import nullcontext
from dataclasses import fields, replace
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2
from qiskit.quantum_info import SparsePauliOp

from quiesce.checkpoints.identity import Request
from quiesce.checkpoints.requests import Extension, Resumption, journal_of
from quiesce.checkpoints.run import Run
from quiesce.checkpoints.store import CheckpointStore, StoredRun
from quiesce.checkpoints.tickets import RunTicket
from quiesce.circuits.structure import active_qubits
from quiesce.errors import (
    ExecutionError,
    InputError,
    check_integer,
    check_path,
    panics_as_errors,
    warn,
)
from quiesce.execution.control import Control, Progress
from quiesce.execution.meter import Meter
from quiesce.execution.multibackend import MultiBackend
from quiesce.execution.pools import check_executor
from quiesce.execution.providers import device_of
from quiesce.learning.model import LearnedNoise
from quiesce.methods import Method
from quiesce.methods.common.injected import learned, misfit_warnings
from quiesce.planning.pubs import Pub
from quiesce.results import records
from quiesce.results.result import Result, Results
from quiesce.storage import home
from quiesce.storage.journal import CheckpointFile
from quiesce.storage.locks import ThreadLock
from quiesce.workflow import angles, calibrations, fractional, leaving
from quiesce.workflow.budgeting import share
from quiesce.workflow.connection import Connection
from quiesce.workflow.extension import check_extensible
from quiesce.workflow.job import Job, Queue
from quiesce.workflow.learning import OnlyLearning, every_coupler
from quiesce.workflow.options import RunOptions
from quiesce.workflow.preparation import DEFAULT_PRECISION
from quiesce.workflow.preview import Previews
from quiesce.workflow.progress import bar
from quiesce.workflow.starting import SizedPub, Starter

_Init = TypeVar("_Init", bound=Callable[..., None])


def _refusing_stray_arguments(init: _Init) -> _Init:
    """Say where the options of Runtime's Estimator or of `run` go, and keep the real signature."""

    @wraps(init)
    def checked(self: Any, *arguments: Any, **options: Any) -> None:
        if named := sorted(options.keys() & {"mode", "options"}):
            raise InputError(
                f"{named[0]}= is an argument of Runtime's Estimator. To keep such a script as it "
                "is, write: from quiesce.runtime import Estimator. Here the backend comes first."
            )
        if named := sorted(options.keys() & {"seconds", "average"}):
            raise InputError(
                f"{named[0]}= belongs to one run, so pass it there: "
                f"estimator.run(pubs, {named[0]}=...)."
            )
        init(self, *arguments, **options)

    return cast(_Init, checked)


class Estimator(BaseEstimatorV2):
    """Error-mitigated expectation values, as a Qiskit Estimator.

    Args:
        backend: A `BackendV2`, a `Batch`, a `Session` or a `Simulator`; or a list of them, to
            spread each run over several devices. IBM's fake backends are simulated locally.
        method: A method's name, or an instance with options.
        shots: The total for each parameter set: bases, variants, probes and calibration together.
            An explicit precision overrides it. With neither, the precision is 0.01.
        max_shots: The most that a precision may cost, for each parameter set.
        max_seconds: The most device time that this estimator may use, over all its runs.
        calibration: Error rates in place of the backend's: `{(gate, qubits): error}`, a `Target`,
            a backend, the path of IBM's calibration CSV, or a model from `learn_noise`.
        sampler: What to run on. `backend` then gives only the gates and the calibration.
        twirling: Pauli-twirl the two-qubit gates.
        readout: Mitigate readout errors, by twirled readout.
        decoupling: Echo waiting qubits: `"auto"` where the calibration says that it gains, with
            `"XY4"` (or True) or `"XX"` in every wait, or not at all if False.
        copies: How many copies of the circuit share each shot, on disjoint qubits. `"auto"` takes
            as many as lower the forecast error, and leaves a transpiled circuit where it is.
        gate_angles: Measure the error in each coupler's `rzz` angle and correct it, which takes a
            short first trip through the queue. `"auto"` does so where the error could matter.
        cut: Leave out the gates that the observables cannot see, and take the last gates into the
            observables where that pays. False runs every gate. A transpiled circuit is never cut.
        grouping: Measure terms together that commute `"qubit-wise"`, or all that are
            `"commuting"`, after a few more gates. `"auto"` weighs those gates against the shots.
        conserved: Pairs of an operator and its eigenvalue in the ideal state, such as a parity or
            a particle number. Values are then taken among the shots that keep them.
        avoid: Qubits, and pairs of qubits, that no circuit may use.
        twirls: The random twirls of each circuit, on average. By default they grow with the shots.
        job_tags: For IBM's jobs.
        rep_delay: The seconds between shots, on IBM's devices.
        seed: Makes every random choice repeat, and on the simulator the shots too.
        checkpoint: A file that holds all the estimator's runs, so that the same program replays
            or resumes them. Without it, runs on real devices are journalled in your data folder.
        check: Spend a fifth of the shots on a Clifford stand-in, to measure the bias that is left.
        pack: Run disjoint layouts side by side in one circuit.
        job_shots: The most shots in one job.
        executor: A `concurrent.futures.Executor` for simulations.
        progress: Called as `progress(stage, done, total)`, from the job's thread. True shows
            a bar in a terminal or a notebook.
    """

    @_refusing_stray_arguments
    def __init__(
        self,
        backend: Any,
        method: str | Method = "auto",
        *,
        shots: int | None = RunOptions.shots,
        max_shots: int = RunOptions.max_shots,
        max_seconds: float | None = RunOptions.max_seconds,
        calibration: Any = None,
        sampler: BaseSamplerV2 | Sequence[BaseSamplerV2] | None = None,
        twirling: bool = RunOptions.twirling,
        readout: bool = RunOptions.readout,
        decoupling: bool | str = "auto",
        avoid: Sequence[Any] = RunOptions.avoid,
        twirls: int | None = RunOptions.twirls,
        job_tags: Sequence[str] = RunOptions.job_tags,
        rep_delay: float | None = RunOptions.rep_delay,
        copies: int | str = RunOptions.copies,
        gate_angles: bool | str | None = RunOptions.gate_angles,
        cut: bool = RunOptions.cut,
        grouping: str = "auto",
        conserved: Sequence[tuple[Any, float]] | None = None,
        seed: int | None = RunOptions.seed,
        checkpoint: str | os.PathLike | None = None,
        check: bool = RunOptions.check,
        pack: bool = RunOptions.pack,
        job_shots: int = RunOptions.job_shots,
        executor: Executor | None = None,
        progress: Progress | bool | None = None,
    ) -> None:
        given = {name: value for name, value in locals().items() if name in _RUN_OPTIONS}
        options = RunOptions.read(**given)
        if options.check and isinstance(backend, list | tuple) and len(backend) > 1:
            raise InputError("check=True needs a single backend. Check each device by itself.")
        check_executor(executor)
        if checkpoint is not None:
            check_path("checkpoint", checkpoint)
        _check_progress(progress)
        self._set_up(backend, options, sampler, calibration, executor, checkpoint, progress)

    def _set_up(
        self,
        backend: Any,
        options: RunOptions,
        sampler: Any = None,
        calibration: Any = None,
        executor: Executor | None = None,
        checkpoint: str | os.PathLike | None = None,
        progress: Progress | bool | None = None,
        sizing: Any = None,
    ) -> None:
        if options.seed is None:  # a seeded simulator repeats by itself
            options = replace(options, seed=getattr(device_of(backend), "_seed", None))
        self._connection = Connection(backend, sampler, calibration, options, executor)
        self._meter = Meter(options.max_seconds or math.inf, billing=self._connection.billing)
        self._store = CheckpointStore(checkpoint, options, self._connection, sizing)
        self._progress, self._queue, self._planning = progress, Queue(), ThreadLock()
        self._owner: tuple[int, int] | None = None
        self._follow(options)

    @property
    def default_precision(self) -> float | None:
        """The precision of a pub that asks for none. None if `shots` decides."""
        return None if self._run_options.shots else DEFAULT_PRECISION

    def usage(self) -> float:
        """The seconds of device time over all runs, those of a resumed checkpoint included."""
        self._meter.refresh()
        return self._meter.seconds

    def __setattr__(self, name: str, value: Any) -> None:
        # A subclass may keep attributes of its own under these names.
        if type(self) is Estimator and name in _FIXED:
            raise InputError(
                f"Setting {name} on an Estimator would change nothing: its options are fixed when "
                "it is made. Make another, as in Estimator(backend, shots=1000), or pass "
                "precision= to run()."
            )
        super().__setattr__(name, value)

    def _follow(self, options: RunOptions) -> None:
        """Go by these options: the estimator's own, until it resumes a checkpoint."""
        self._run_options = options
        self._connection.use(options)
        self._starter = Starter(self._connection, options, self._draw_seed())

    def _draw_seed(self, *path: int) -> int:
        # Without a seed, a copy or a forked process must not repeat the original's draws.
        owner = os.getpid(), id(self)
        if self._owner != owner:
            self._owner, self._entropy = (
                owner,
                np.random.SeedSequence(self._run_options.seed).entropy,
            )
        sequence = np.random.SeedSequence(self._entropy, spawn_key=path)
        return int(sequence.generate_state(1)[0] >> 1)

    def run(
        self,
        pubs: Iterable[Any],
        *,
        precision: float | None = None,
        seconds: float | None = None,
        average: bool = False,
    ) -> Job:
        """Start a job, and return it at once.

        `precision` is each observable's standard error after mitigation, for the pubs that give
        none of their own. Zero asks the simulator for exact noisy values.

        `seconds` is one budget of device time for all the pubs, in place of a precision or `shots`.
        It is shared for the least total squared error, and is never overspent.

        With `average`, each pub gives the mean over its parameter sets, whose axes leave its shape.
        The sets' shots are pooled before the fit, and the precision is that of the mean.

        If the program ends first, a real device is still given the jobs, and `resume` fetches them.
        """
        return self._start(self._store.request(pubs, precision, seconds=seconds, average=average))

    def extend(
        self,
        results: Result | Iterable[Result],
        *,
        shots: int | None = None,
        seconds: float | None = None,
    ) -> Job:
        """Start a job that adds shots to finished or loaded results, and gives the pooled ones.

        Give the further `shots` for each parameter set, or the further `seconds` for all the
        results. The shots go to the same circuits, and to a fresh readout calibration. If they
        disagree with the earlier shots, the error bars widen.
        """
        given = [results] if isinstance(results, Result) else results
        given = list(given) if isinstance(given, Iterable) else []
        if not (given and all(isinstance(result, Result) for result in given)):
            raise InputError("Pass what job.result() or quiesce.load returned, as the results.")
        earlier = [result._record for result in given]
        check_extensible(earlier, self._connection)
        if (shots is None) == (seconds is None):
            raise InputError("Say how much to add, with either shots= or seconds=.")
        if shots is not None:
            shots = check_integer("shots", shots, minimum=1)
        return self._start(Extension(earlier, shots, seconds))

    def _start(self, request: Request, listing: home.Listing | None = None) -> Job:
        control = Control(None, self._meter)
        held = self._connection.hold()
        ticket = self._store.ticket(request, control, listing)
        shown = bar() if self._progress is True else nullcontext(self._progress or control.progress)

        def work() -> Results:
            with shown as control.progress:
                return self._work(ticket)

        job = self._queue.start(work, ticket, held)
        if ticket.is_paid:
            leaving.submit_before_exit(job)
        return job

    def plan(
        self,
        pubs: Iterable[Any],
        *,
        precision: float | None = None,
        seconds: float | None = None,
        average: bool = False,
    ) -> Previews:
        """Each pub's circuits, shots and estimated device time. Nothing is run."""
        request = Request(pubs, precision, seconds, average)
        checked, seconds, quote = request.pubs, request.seconds, None
        with panics_as_errors():
            with self._planning:
                multibackend = self._connection.multibackend(self._connection.devices())
                sized = self._sized(checked, multibackend)
                if seconds:
                    _, groups, quote = share(
                        seconds, sized, self._starter, multibackend, self._meter
                    )
                else:
                    groups = [self._starter.runs(each, multibackend) for each in sized]
            runs = [run for group in groups for run in group]
            calibrations.pool(runs)
            angles.plan(runs)
            previews = Previews(groups, self._meter, quote)
            own = [group[0] for group in groups]
            fractional.advise(previews, own, self._connection, self._run_options)
            return previews

    def _work(self, ticket: RunTicket) -> Results:
        with self._store.open(ticket) as stored:
            return self._results(self._run(stored).collect(), ticket.request)

    def _run(self, stored: StoredRun) -> Run:
        with self._planning:
            if stored.options is not self._run_options:
                self._follow(stored.options)
            starter, seed = self._starter, self._draw_seed(stored.number)
        sized = stored.ticket.request.sized
        if sized and (earlier := sized[0].earlier):
            # A seeded estimator must not repeat the draws of the run that it extends.
            seed = self._draw_seed(stored.number, len(earlier.rounds))
            starter = starter.extending(earlier)
        origin: dict[str, Any] = {
            "seed": str(self._entropy),
            "run": stored.number,
            "versions": records.versions(),
        }
        origin["real_device"] = self._connection.is_paid
        return Run(stored, self._store, starter, self._sized, self._planning, seed, origin)

    def _results(self, finished: list[records.Record], request: Request) -> Results:
        return Results(map(Result, finished), metadata={"version": 2})

    def _budgeted(self, pub: Pub) -> tuple[Pub, int | None]:
        """The pub as it is to run, and its shots for each parameter set if it has no precision."""
        return pub, self._run_options.shots

    def _sized(self, pubs: Sequence[Pub], multibackend: MultiBackend) -> list[SizedPub]:
        target, shots = multibackend.devices[0].target, self._run_options.shots
        pubs = [pub.synthesisable(target) for pub in pubs]
        pubs = self._starter.planner.sharing_circuits(pubs, multibackend.device, shots)
        return [SizedPub(*self._budgeted(pub)) for pub in pubs]


def resume(
    job_id: str,
    backend: Any,
    *,
    sampler: BaseSamplerV2 | Sequence[BaseSamplerV2] | None = None,
    max_seconds: float | None = None,
    progress: Progress | bool | None = None,
) -> Job:
    """Go on with a run on a real device, in any later process, and return its job at once.

    The device's jobs are fetched, and any rounds that are left are run. A run that has finished
    gives its results again. The circuits and options come from the run's journal.

    Args:
        job_id: From `job.job_id()`, or from `quiesce jobs`.
        backend: The device of the run, or the list of them. It brings your credentials.
        sampler: As for `Estimator`, if the run had one.
        max_seconds: A new cap on the whole run's device time, in place of the one that it had.
        progress: As for `Estimator`.
    """
    _check_progress(progress)
    cap = RunOptions.read(max_seconds=max_seconds).max_seconds
    job_id = str(job_id).strip()  # it may come from a file
    if live := leaving.unread_job(job_id):
        return live
    listing = home.find(job_id)
    request = Resumption(listing)
    options = replace(request.options, max_seconds=cap or request.options.max_seconds)
    if cap and request.seconds:
        request.seconds = cap
    _connection_for(listing, backend, sampler)  # first: another backend may refuse the options
    if listing.stage == home.Stage.CANCELLED and cap is None:
        raise InputError(
            f"The run {listing.id} was cancelled, so you may have to pay for new jobs. To go on "
            "all the same, give max_seconds=, or --max-seconds. Shots already taken are kept."
        )
    estimator = Estimator.__new__(Estimator)
    estimator._set_up(backend, options, sampler, progress=progress)
    return estimator._start(request, listing)


def cancel_run(job_id: str, backend: Any) -> None:
    """Cancel a journalled run's jobs, with no risk of sending any that it had yet to send."""
    listing = home.find(job_id)
    connection, file = _connection_for(listing, backend, None), CheckpointFile(listing.journal)
    with file.held():
        if not connection.cancel_jobs(journal_of(listing)):
            raise ExecutionError(
                f"The service did not answer, so jobs of {listing.id} may still run. Try again."
            )
        if listing.stage in (home.Stage.PLANNED, home.Stage.SUBMITTED):
            home.write(replace(listing, stage=home.Stage.CANCELLED))


def _connection_for(listing: home.Listing, backend: Any, sampler: Any) -> Connection:
    connection = Connection(backend, sampler, None, RunOptions(), None)
    if connection.names != listing.backends or not connection.is_paid:
        given = " + ".join(connection.names) + ("" if connection.is_paid else ", simulated")
        raise InputError(
            f"The run {listing.id} is on {' + '.join(listing.backends)}, not on {given}. "
            f"Pass its own backend. {home.summary()}"
        )
    return connection


def _check_progress(progress: Any) -> None:
    if not (callable(progress) or isinstance(progress, bool | None)):
        raise InputError(
            f"progress must be True or a function of (stage, done, total), not {progress!r}."
        )


def learn_noise(
    circuit: QuantumCircuit | None, backend: Any, *, shots: int = 200_000, **options: Any
) -> LearnedNoise:
    """Measure the noise of each distinct layer of a circuit, on the qubits where it would run.

    Args:
        circuit: Transpiled or not, and with or without parameters. None stands for one gate on
            every live coupler, whose model can be an Estimator's `calibration`.
        backend: As for `Estimator`, and so are the other options, such as `sampler` and `seed`.
        shots: The total for all layers.
    """
    if isinstance(backend, list | tuple):
        raise InputError("A noise model is of one device. Learn each by itself.")
    estimator = Estimator(backend, OnlyLearning(), shots=shots, cut=False, **options)
    if circuit is None:
        circuit = every_coupler(estimator._connection.devices()[0])
    if not isinstance(circuit, QuantumCircuit) or not (active := active_qubits(circuit)):
        raise InputError("Pass a QuantumCircuit that has gates, or None for the whole device.")
    sites = SparsePauliOp.from_sparse_list([("Z", [q], 1) for q in active], circuit.num_qubits)
    pubs = [(circuit, sites, np.random.default_rng(0).uniform(0.1, 0.9, circuit.num_parameters))]
    result = estimator.run(pubs).result()[0]
    record = result._record
    model, misfit = learned(
        record.plan, record.device, record.options.decoupling, result._data_for(0)
    )
    for message in misfit_warnings(misfit):
        warn(message)
    return model


_RUN_OPTIONS = [field.name for field in fields(RunOptions)]
# Names that a user may try to assign: ours, and those of other estimators.
_FIXED = {
    *inspect.signature(Estimator).parameters,
    *("precision", "default_precision", "default_shots", "options", "resilience_level"),
}
