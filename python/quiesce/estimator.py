"""The Estimator."""

from __future__ import annotations

import inspect
import math
import os
import threading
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
from quiesce.checkpoints.store import CheckpointStore, StoredRun
from quiesce.circuits.structure import active_qubits
from quiesce.errors import (
    InputError,
    check_path,
    panics_as_errors,
    warn,
)
from quiesce.execution.meter import ENTRY, Meter
from quiesce.execution.multibackend import MultiBackend
from quiesce.execution.orders import Control, Progress
from quiesce.execution.pools import check_executor
from quiesce.execution.providers import device_of
from quiesce.learning.model import LearnedNoise
from quiesce.methods import Method
from quiesce.methods.injected import learned, misfit_warnings
from quiesce.planning.pubs import Pub, read_pubs
from quiesce.results import records
from quiesce.results.result import Result, Results
from quiesce.storage.journal import Unwritable
from quiesce.workflow import calibrations
from quiesce.workflow.connection import Connection
from quiesce.workflow.forecast import running_seconds
from quiesce.workflow.job import Job, Queue
from quiesce.workflow.learning import OnlyLearning, every_coupler
from quiesce.workflow.options import RunOptions
from quiesce.workflow.preparation import DEFAULT_PRECISION
from quiesce.workflow.preview import Previews
from quiesce.workflow.progress import bar
from quiesce.workflow.rounds import PubRun, review, run_rounds
from quiesce.workflow.starting import Starter

_Init = TypeVar("_Init", bound=Callable[..., None])


def _refusing_runtime_arguments(init: _Init) -> _Init:
    """Tell the writer of `mode=` or `options=` what to import, and keep the real signature."""

    @wraps(init)
    def checked(self: Any, *arguments: Any, **options: Any) -> None:
        if named := sorted(options.keys() & {"mode", "options"}):
            raise InputError(
                f"{named[0]}= is an argument of Runtime's Estimator. To keep such a script as it "
                "is, write: from quiesce.runtime import Estimator. Here the backend comes first."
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
        checkpoint: A file that holds each job as it ends. The same program resumes from it.
        check: Spend a fifth of the shots on a Clifford stand-in, to measure the bias that is left.
        pack: Run disjoint layouts side by side in one circuit.
        job_shots: The most shots in one job.
        executor: A `concurrent.futures.Executor` for simulations.
        progress: Called as `progress(stage, done, total)`, from the job's thread. True shows
            a bar in a terminal or a notebook.
    """

    @_refusing_runtime_arguments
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
        if not (callable(progress) or isinstance(progress, bool | None)):
            raise InputError(
                f"progress must be True or a function of (stage, done, total), not {progress!r}."
            )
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
    ) -> None:
        if options.seed is None:  # a seeded simulator repeats by itself
            options = replace(options, seed=getattr(device_of(backend), "_seed", None))
        self._connection = Connection(backend, sampler, calibration, options, executor)
        self._meter = Meter(options.max_seconds or math.inf, billing=self._connection.billing)
        self._store = CheckpointStore(checkpoint, options, self._connection)
        self._progress, self._queue, self._planning = progress, Queue(), _Lock()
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

    def run(self, pubs: Iterable[Any], *, precision: float | None = None) -> Job:
        """Start a job, and return it at once. An estimator's jobs run one after another.

        `precision` is each observable's standard error after mitigation, for the pubs that give
        none of their own. Zero asks the simulator for exact noisy values.
        """
        request, control = self._store.request(pubs, precision), Control(None, self._meter)
        held = self._connection.hold()
        shown = bar() if self._progress is True else nullcontext(self._progress or control.progress)

        def work() -> Results:
            with shown as control.progress:
                return self._work(request, control)

        return self._queue.start(work, control, held)

    def plan(self, pubs: Iterable[Any], *, precision: float | None = None) -> Previews:
        """Each pub's circuits, shots and estimated device time. Nothing is run."""
        checked = read_pubs(pubs, precision)
        with panics_as_errors():
            with self._planning:
                multibackend = self._connection.multibackend(self._connection.devices())
                groups = [self._runs_for(pub, multibackend) for pub in checked]
            calibrations.pool([run for group in groups for run in group])
            return Previews(groups, self._meter)

    def _work(self, request: Request, control: Control) -> Results:
        with self._store.open(request, control) as stored:
            if stored.options is not self._run_options:
                with self._planning:
                    self._follow(stored.options)
            if (saved := stored.journal.get("records")) is not None:
                finished = [records.record_from_tree(tree) for tree in saved]
            else:
                finished = self._measure(stored, control)
                self._keep(stored, finished, control)
            return self._results(finished, request)

    def _results(self, finished: list[records.Record], request: Request) -> Results:
        return Results(map(Result, finished), metadata={"version": 2})

    def _budgeted(self, pub: Pub) -> tuple[Pub, int | None]:
        """The pub as it is to run, and its shots for each parameter set if it has no precision."""
        return pub, self._run_options.shots

    def _keep(self, stored: StoredRun, finished: list[records.Record], control: Control) -> None:
        if file := self._store.file:
            trees = [records.record_to_tree(record) for record in finished]
            stored.journal.finish(
                {"job": self._store.job(stored), "records": trees, ENTRY: control.bill.entry}
            )
            try:
                file.flush()
            except Unwritable as error:
                shots = sum(int(r.rounds.sum()) for own in finished for r in (own, own.check) if r)
                finished[0].sample_set.warnings.append(
                    f"The run is whole, but the checkpoint {file.path} lacks some of its "
                    f"{shots:,} shots: {error}. Keep them with result.save(), on a disk with room."
                )

    def _measure(self, stored: StoredRun, control: Control) -> list[records.Record]:
        with self._planning:
            groups, start, opening = self._start(stored, control)
        runs = [run for group in groups for run in group]
        run_rounds(runs, runs[0].multibackend, start["seed"], stored.journal, control, opening)
        review([group[0] for group in groups])
        with self._planning:
            for pub, group in zip(stored.request.pubs, groups, strict=True):
                self._starter.planner.remember(pub, group[0])
        shares = np.array(
            [
                sum(running_seconds(r, sum(r.round_shots) / len(r.bindings)).sum() for r in g)
                for g in groups
            ]
        )
        seconds = control.bill.seconds * shares / (shares.sum() or 1)
        origin = {"seed": str(self._entropy), "run": stored.number, "versions": records.versions()}
        return [
            replace(
                run.record(),
                check=check[0].record() if check else None,
                origin={**origin, "seconds": own},
            )
            for (run, *check), own in zip(groups, seconds.tolist(), strict=True)
        ]

    def _start(self, stored: StoredRun, control: Control) -> tuple[list[list[PubRun]], dict, dict]:
        """Each pub's runs, how they started, and the entries to write before the first shot."""
        pubs, start, opening = stored.request.pubs, stored.journal.get("start"), {}
        if start is None:
            devices = self._connection.devices()
            multibackend = self._connection.multibackend(devices)
            start = opening["start"] = {
                "seed": self._draw_seed(stored.number),
                "devices": [records.device_to_tree(device) for device in devices],
            }
            if self._store.file:
                opening["job"] = self._store.job(stored)
        else:
            multibackend = self._starter.multibackend_as_saved(start["devices"])
        groups: list[list[PubRun]] = []
        for pub, saved in zip(pubs, start.get("plans", [()] * len(pubs)), strict=True):
            control.check()
            control.progress("planning", len(groups), len(pubs))
            groups.append(self._runs_for(pub, multibackend, saved))
        start["plans"] = [[run.first_plan() for run in group] for group in groups]
        return groups, start, opening

    def _runs_for(
        self, pub: Pub, multibackend: MultiBackend, saved: Sequence[Any] = ()
    ) -> list[PubRun]:
        pub = pub.synthesisable(multibackend.devices[0].target)
        return self._starter.runs(*self._budgeted(pub), multibackend, saved)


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


class _Lock:
    """A lock whose copy is a fresh one, so that an estimator can be copied or pickled."""

    def __init__(self) -> None:
        self._lock = threading.RLock()

    def __enter__(self) -> None:
        self._lock.acquire()

    def __exit__(self, *_: object) -> None:
        self._lock.release()

    def __reduce__(self) -> tuple:
        return _Lock, ()


_RUN_OPTIONS = [field.name for field in fields(RunOptions)]
# Names that a user may try to assign: ours, and those of other estimators.
_FIXED = {
    *inspect.signature(Estimator).parameters,
    *("precision", "default_precision", "default_shots", "options", "resilience_level"),
}
