"""The Estimator."""

from __future__ import annotations

import inspect
import math
import os
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from contextlib import nullcontext
from dataclasses import replace
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2
from qiskit.quantum_info import SparsePauliOp

from quiesce.circuits.decoupling import SEQUENCES
from quiesce.circuits.structure import active_qubits
from quiesce.errors import (
    InputError,
    LimitError,
    check_choice,
    check_flag,
    check_integer,
    check_number,
    check_path,
    warn,
)
from quiesce.execution.fleet import Fleet
from quiesce.execution.meter import ENTRY, Meter
from quiesce.execution.orders import Control, Options, Progress
from quiesce.execution.pools import check_executor
from quiesce.execution.sampled import JOB_SHOTS
from quiesce.learning.model import LearnedNoise
from quiesce.methods import NAMES, Method, as_method
from quiesce.methods.injected import learned, misfit_warnings
from quiesce.planning.pubs import Pub, read_pubs
from quiesce.planning.symmetry import read_conserved
from quiesce.results import records
from quiesce.results.result import Result, Results
from quiesce.storage.journal import Unwritable
from quiesce.workflow import calibrations, checks
from quiesce.workflow.connection import Connection
from quiesce.workflow.format1 import checks as format1_checks
from quiesce.workflow.format1.delays import flag_lost_units
from quiesce.workflow.format1.jobs import Recall
from quiesce.workflow.grouping import GROUPINGS
from quiesce.workflow.identity import Recipe, Request
from quiesce.workflow.job import Job, Queue
from quiesce.workflow.learning import OnlyLearning, every_coupler
from quiesce.workflow.ledger import Ledger, Page
from quiesce.workflow.preparation import DEFAULT_PRECISION, Planner
from quiesce.workflow.preview import Previews
from quiesce.workflow.progress import bar
from quiesce.workflow.rounds import LEAST_SHOTS, MOST_SHOTS, Prepared, PubRun, review, run_rounds
from quiesce.workflow.spending import running_seconds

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
        shots: int | None = None,
        max_shots: int = 10**7,
        max_seconds: float | None = None,
        calibration: Any = None,
        sampler: BaseSamplerV2 | Sequence[BaseSamplerV2] | None = None,
        twirling: bool = True,
        readout: bool = True,
        decoupling: bool | str = "auto",
        avoid: Sequence[Any] = (),
        twirls: int | None = None,
        job_tags: Sequence[str] = (),
        rep_delay: float | None = None,
        cut: bool = True,
        grouping: str = "auto",
        conserved: Sequence[tuple[Any, float]] | None = None,
        seed: int | None = None,
        checkpoint: str | os.PathLike | None = None,
        check: bool = False,
        pack: bool = False,
        job_shots: int = JOB_SHOTS,
        executor: Executor | None = None,
        progress: Progress | bool | None = None,
    ) -> None:
        given = {name: value for name, value in locals().items() if name in _DEFAULTS}
        recipe = _recipe(method, **given)
        self._max_shots = min(check_integer("max_shots", max_shots, minimum=1), MOST_SHOTS)
        if seed is None:
            seed = getattr(backend, "_seed", None)  # a seeded simulator repeats by itself
        self._seed = None if seed is None else check_integer("seed", seed, minimum=0)
        if check and isinstance(backend, list | tuple) and len(backend) > 1:
            raise InputError("check=True needs a single backend. Check each device by itself.")
        check_executor(executor)
        if checkpoint is not None:
            check_path("checkpoint", checkpoint)
        if isinstance(job_tags, str) or not all(isinstance(tag, str) for tag in job_tags or ()):
            raise InputError(f"job_tags must be a list of strings, not {job_tags!r}.")
        limit = math.inf if max_seconds is None else max_seconds
        self._meter = Meter(check_number("max_seconds", limit, above=0, maximum=math.inf))
        if not (callable(progress) or isinstance(progress, bool | None)):
            raise InputError(
                f"progress must be True or a function of (stage, done, total), not {progress!r}."
            )
        self._connection = Connection(
            backend,
            sampler,
            calibration,
            recipe.options,
            job_shots=recipe.job_shots,
            executor=executor,
            seed=self._seed,
            avoid=() if avoid is None else avoid,
            job_tags=job_tags or (),
            rep_delay=rep_delay and check_number("rep_delay", rep_delay, minimum=0),
        )
        self._entropy, self._owner = np.random.SeedSequence(self._seed).entropy, self._identity
        self._follow(recipe)
        chosen = recipe.departures(_recipe("auto", **_DEFAULTS))
        backends = [self._connection.names, self._connection.origins]
        self._ledger = Ledger(checkpoint, recipe, chosen, backends)
        self._progress, self._counted = progress, False
        self._queue, self._planning = Queue(), _Lock()

    @property
    def default_precision(self) -> float | None:
        """The precision of a pub that asks for none. None if `shots` decides."""
        return None if self._recipe.shots else DEFAULT_PRECISION

    def usage(self) -> float:
        """The seconds of device time over all runs, those of a resumed checkpoint included."""
        self._meter.refresh()
        return self._meter.seconds

    def __getstate__(self) -> dict[str, Any]:
        """A copy makes its plans afresh."""
        return {**vars(self), "_planner": self._new_planner()}

    def __setattr__(self, name: str, value: Any) -> None:
        # A subclass may keep attributes of its own under these names.
        if type(self) is Estimator and name in (*_DEFAULTS, *_OTHER_OPTIONS):
            raise InputError(
                f"Setting {name} on an Estimator would change nothing: its options are fixed when "
                "it is made. Make another, as in Estimator(backend, shots=1000), or pass "
                "precision= to run()."
            )
        super().__setattr__(name, value)

    def _follow(self, recipe: Recipe) -> None:
        """From now on, which is the estimator's own recipe until it resumes a checkpoint."""
        self._recipe = recipe
        self._connection.use(recipe.options)
        self._planner = self._new_planner()

    def _new_planner(self) -> Planner:
        recipe = self._recipe
        seed = self._draw_seed()
        return Planner(
            recipe.method, recipe.options, self._max_shots, seed, splits=not recipe.check
        )

    @property
    def _identity(self) -> tuple[int, int]:
        return os.getpid(), id(self)

    def _draw_seed(self, *path: int) -> int:
        if self._owner != self._identity:  # without a seed, copies must not repeat each other
            self._entropy, self._owner = np.random.SeedSequence(self._seed).entropy, self._identity
        sequence = np.random.SeedSequence(self._entropy, spawn_key=path)
        return int(sequence.generate_state(1)[0] >> 1)

    def run(self, pubs: Iterable[Any], *, precision: float | None = None) -> Job:
        """Start a job, and return it at once. An estimator's jobs run one after another.

        `precision` is each observable's standard error after mitigation, for the pubs that give
        none of their own. Zero asks the simulator for exact noisy values.
        """
        request, control = self._ledger.request(pubs, precision), Control(None, self._meter)
        held = self._connection.hold()
        shown = bar() if self._progress is True else nullcontext(self._progress or control.progress)

        def work() -> Results:
            with shown as control.progress:
                return self._work(request, control)

        return self._queue.start(work, control, held)

    def plan(self, pubs: Iterable[Any], *, precision: float | None = None) -> Previews:
        """Each pub's circuits, shots and estimated device time. Nothing is run."""
        checked = read_pubs(pubs, precision)
        with self._planning:
            fleet = self._connection.fleet(self._connection.devices())
            groups = [self._runs_for(pub, fleet) for pub in checked]
        calibrations.pool([run for group in groups for run in group])
        return Previews(groups, self._meter)

    def _work(self, request: Request, control: Control) -> Results:
        with self._ledger.open(request) as page:
            if not self._counted:
                self._meter.count(self._ledger.usage())
                self._counted = True
            control.bill.resume(page.journal)
            if page.recipe is not self._recipe:
                with self._planning:
                    self._follow(page.recipe)
            if (saved := page.journal.get("records")) is not None:
                finished = [records.record_from_tree(tree) for tree in saved]
            else:
                finished = self._measure(page, control)
                self._keep(page, finished, control)
            return self._results(finished, request)

    def _results(self, finished: list[records.Record], request: Request) -> Results:
        return Results(map(Result, finished), metadata={"version": 2})

    def _budgeted(self, pub: Pub) -> tuple[Pub, int | None]:
        """The pub as it is to run, and its shots for each parameter set if it has no precision."""
        return pub, self._recipe.shots

    def _keep(self, page: Page, finished: list[records.Record], control: Control) -> None:
        if file := self._ledger.file:
            trees = [records.record_to_tree(record) for record in finished]
            page.journal.finish(
                {"job": self._ledger.job(page), "records": trees, ENTRY: control.bill.entry}
            )
            try:
                file.flush()
            except Unwritable as error:
                shots = sum(int(r.rounds.sum()) for own in finished for r in (own, own.check) if r)
                finished[0].harvest.warnings.append(
                    f"The run is whole, but the checkpoint {file.path} lacks some of its "
                    f"{shots:,} shots: {error}. Keep them with result.save(), on a disk with room."
                )

    def _measure(self, page: Page, control: Control) -> list[records.Record]:
        with self._planning:
            groups, start, opening = self._start(page, control)
        runs = [run for group in groups for run in group]
        old = isinstance(page.journal.get("job"), str)
        recall = Recall(page.journal, page.recipe.job_shots) if old else None
        run_rounds(runs, runs[0].fleet, start["seed"], page.journal, control, opening, recall)
        review([group[0] for group in groups])
        with self._planning:
            for pub, group in zip(page.request.pubs, groups, strict=True):
                self._planner.remember(pub, group[0])
        shares = np.array(
            [
                sum(running_seconds(r, sum(r.round_shots) / len(r.bindings)).sum() for r in g)
                for g in groups
            ]
        )
        seconds = control.bill.seconds * shares / (shares.sum() or 1)
        origin = {"seed": str(self._entropy), "run": page.number, "versions": records.versions()}
        return [
            replace(
                run.record(),
                check=check[0].record() if check else None,
                origin={**origin, "seconds": own},
            )
            for (run, *check), own in zip(groups, seconds.tolist(), strict=True)
        ]

    def _start(self, page: Page, control: Control) -> tuple[list[list[PubRun]], dict, dict]:
        """Each pub's runs, how they started, and the entries to write before the first shot."""
        journal, request = page.journal, page.request
        devices, opening = self._connection.devices(), {}
        if (start := journal.get("start")) is None:
            start = opening["start"] = {
                "seed": self._draw_seed(page.number),
                "devices": [records.device_to_tree(device) for device in devices],
            }
            if self._ledger.file:
                opening["job"] = self._ledger.job(page)
        else:  # the calibration may have moved on, but the shots were shared out by the old one
            pairs = zip(start["devices"], devices, strict=True)
            devices = [replace(records.device_from_tree(t), target=d.target) for t, d in pairs]
        fleet, pubs = self._connection.fleet(devices), request.pubs
        if isinstance(journal.get("job"), str):
            earlier = request.format1_questions
            pubs = [replace(pub, question=own) for pub, own in zip(pubs, earlier, strict=True)]
            for pub, saved in zip(pubs, start.get("plans") or (), strict=False):
                flag_lost_units(pub.circuit, saved[0]["plan"])
        groups: list[list[PubRun]] = []
        for pub, saved in zip(pubs, start.get("plans") or [()] * len(pubs), strict=True):
            control.check()
            control.progress("planning", len(groups), len(pubs))
            groups.append(self._runs_for(pub, fleet, saved))
        start["plans"] = [[run.first_plan() for run in group] for group in groups]
        return groups, start, opening

    def _runs_for(self, pub: Pub, fleet: Fleet, saved: Sequence[Any] = ()) -> list[PubRun]:
        """The pub's run, and its check's if there is one. `saved` holds their earlier plans."""
        recipe = self._recipe
        asked = [records.question_from_tree(s["question"]) for s in saved if "question" in s]
        pub = replace(pub, question=asked[0]) if asked else pub
        checked, (pub, budget) = recipe.check and len(pub.question.terms), self._budgeted(pub)
        set_aside = int(checks.SHARE * budget) if checked and budget else 0
        shots = budget and budget - set_aside
        if saved:
            problem = self._planner.problem(pub, fleet.device, shots)
            prepared = Prepared.restore(problem, saved[0], recipe.method)
        else:
            prepared = self._planner.prepare(pub, fleet, shots)
        self._connection.avoided.check(prepared.plan.variants)
        runs = [PubRun(prepared, pub.question, fleet, recipe.options, self._max_shots)]
        if checked:
            check_shots = prepared.problem.shots and set_aside * len(pub.question.values)
            if saved and not asked:
                plan = records.plan_from_tree(saved[1]["plan"])
                asked = [format1_checks.question(prepared.problem, prepared.plan, plan)]
            problem, question = checks.stand_in_for(prepared.problem, check_shots, *asked[-1:])
            if saved:
                prepared = Prepared.restore(problem, saved[1], recipe.method)
            else:
                prepared = Prepared(problem, prepared.method, prepared.method._plan(problem))
            runs.append(PubRun(prepared, question, fleet, recipe.options, self._max_shots))
            circuits = len(runs[1].agenda.packs)
            if check_shots is not None and check_shots < LEAST_SHOTS * circuits:
                raise InputError(
                    f"check=True gets a fifth of the shots, and {check_shots:,} cannot cover its "
                    f"{circuits:,} circuits. Allow more shots, or run with check=False."
                )
        return runs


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


_OTHER_OPTIONS = (
    *("backend", "method", "precision", "default_precision", "default_shots"),
    *("options", "resilience_level"),
)
_DEFAULTS = inspect.unwrap(Estimator.__init__).__kwdefaults__


def _recipe(method: str | Method, **given: Any) -> Recipe:
    """From the Estimator's arguments, checked."""
    if isinstance(method, str):
        check_choice("method", method, ("auto", *NAMES))
    check_choice("grouping", given["grouping"], GROUPINGS)
    if given["conserved"] and given["check"]:
        raise InputError("The stand-in of check=True conserves nothing. Leave one of the two out.")
    shots = given["shots"]
    if shots is not None and check_integer("shots", shots, minimum=1) > MOST_SHOTS:
        raise LimitError(f"shots is past the limit of {MOST_SHOTS:.0e}. Ask for fewer.")
    chosen = None if isinstance(method, str) and method == "auto" else as_method(method)
    off = [name for name in ("twirling", "readout") if not check_flag(name, given[name])]
    if off and chosen and chosen._samples_paulis:
        warn(
            f"{chosen.name!r} samples Paulis within the twirls of gates and readout, so "
            f"{' and '.join(off)} will stay on. Use method='zne' to run without."
        )
        off = []
    return Recipe(
        method=chosen,
        options=Options(
            twirling="twirling" not in off,
            readout="readout" not in off,
            decoupling=_sequence(given["decoupling"]),
            pack=check_flag("pack", given["pack"]),
            cut=check_flag("cut", given["cut"]),
            twirls=None
            if given["twirls"] is None
            else check_integer("twirls", given["twirls"], minimum=1),
            grouping=given["grouping"],
            conserved=read_conserved(given["conserved"]),
        ),
        shots=shots and int(shots),
        check=check_flag("check", given["check"]),
        job_shots=check_integer("job_shots", given["job_shots"], minimum=2),
    )


def _sequence(decoupling: bool | str) -> str | None:
    if not isinstance(decoupling, str):
        return "XY4" if check_flag("decoupling", decoupling) else None
    sequence = "auto" if decoupling.lower() == "auto" else decoupling.upper()
    check_choice("decoupling sequence", sequence, SEQUENCES)
    return sequence
