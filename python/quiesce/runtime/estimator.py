"""An Estimator that is set up as Runtime's is."""

from __future__ import annotations

import math
import sys
from collections.abc import Iterable, Sequence
from dataclasses import astuple, replace
from typing import Any

from qiskit.circuit import CircuitInstruction
from qiskit.primitives import BaseEstimatorV2

from quiesce import estimator
from quiesce.checkpoints.identity import Request, listed
from quiesce.errors import InputError, check_choice, check_flag, warn
from quiesce.execution.measurements import group_terms
from quiesce.execution.meter import Meter
from quiesce.execution.providers import device_of
from quiesce.execution.providers.ibm import is_runtime
from quiesce.methods.pea import PEA
from quiesce.methods.pec import PEC
from quiesce.planning.plan import Problem
from quiesce.planning.pubs import Pub, read_pubs
from quiesce.results.records import Record
from quiesce.results.result import Results
from quiesce.runtime import options as trees
from quiesce.runtime.fields import runtime_fields
from quiesce.runtime.job import RuntimeJob
from quiesce.runtime.layers import unique_boxes
from quiesce.runtime.metadata import job_metadata, pub_metadata
from quiesce.runtime.settings import Settings, settings
from quiesce.simulation import Simulator

_PLENTY = 10**12  # shots, for a plan that only serves to count circuits
_CALIBRATION_SHARE = 1 / 8  # of the other shots, at least


class Estimator(BaseEstimatorV2):
    """Takes Runtime's `mode=` and `options=`, and gives results with its fields and ours.

    As in Runtime, `default_shots`, or 1 / precision², is for each basis at each noise factor.
    Where quiesce runs something else than an option asks for, `run` warns. An option that it cannot
    honour is refused by name. `max_execution_time` caps each run.

    Args:
        mode: A backend, a `Batch`, a `Session` or a `quiesce.Simulator`. By default the open one.
        options: A dictionary or an `EstimatorOptions`. They can also be assigned to `options`.
    """

    def __init__(self, mode: Any = None, options: Any = None) -> None:
        self._mode = _chosen_mode(mode)
        self._options = trees.read(options)
        self._engines: dict[bool, _Engine] = {}  # the last for dry runs, and the last for real ones
        settings(self.options)

    @property
    def options(self) -> trees.EstimatorOptions:
        """The options of the next run. Change them in place, or assign new ones."""
        return self._options

    @options.setter
    def options(self, options: Any) -> None:
        self._options = trees.read(options)

    @property
    def mode(self) -> Any:
        """The `Batch` or `Session`, or None."""
        return None if self._mode is self.backend() else self._mode

    def backend(self) -> Any:
        """The device that the jobs run on."""
        return device_of(self._mode)

    def finalize_options(self) -> trees.EstimatorOptions:
        """A copy of the options as a run would use them, with the level's defaults filled in."""
        return settings(self.options).final

    def find_unique_layers(
        self, pubs: Iterable[Any], types: str = "gates"
    ) -> list[CircuitInstruction]:
        """The distinct layers of these pubs, as boxes for `NoiseLearnerV3`.

        With `types="all"`, the boxes of the final measurements are among them.
        """
        check_choice("types", types, ("gates", "all"))
        engine = self._engine(settings(self.options), dry_run=False)
        problems = [engine.problem(pub) for pub in read_pubs(listed(pubs), None)]
        return unique_boxes(problems, readouts=types == "all")

    def run(
        self, pubs: Iterable[Any], *, precision: float | None = None, dry_run: bool = False
    ) -> RuntimeJob:
        """Start a job with the options as they stand now.

        As in Runtime, a `precision` stands for 1 / precision² shots of each circuit. A `dry_run`
        costs nothing: it runs on a simulator of the device, and its `usage` is the estimate.
        """
        pubs = listed(pubs)
        # Runtime takes one precision for all the pubs of a job, and the twirls depend on it.
        common = next((pub.precision for pub in read_pubs(pubs, precision)), None)
        now = _with_twirls(settings(self.options), common)
        for message in (*now.warnings, *_precision_warnings(now, common)):
            warn(message)
        engine = self._engine(now, dry_run=check_flag("dry_run", dry_run))
        engine._meter = Meter(now.max_seconds, "max_execution_time", engine._connection.billing)
        engine._meter.shots_are_sized = now.shots.are_sized(common)
        return RuntimeJob(
            engine.run(pubs, precision=precision),
            engine.mode,
            pubs,
            now.final,
            planned_seconds=lambda: engine.plan(pubs, precision=precision).device_seconds,
        )

    def _engine(self, now: Settings, *, dry_run: bool) -> _Engine:
        """The last engine, and with it its plans, unless the options have changed."""
        if dry_run not in self._engines or self._engines[dry_run]._settings != now:
            mode = self._mode
            if dry_run and not isinstance(self.backend(), Simulator):
                mode = Simulator(self.backend())
            self._engines[dry_run] = _Engine(mode, now)
        return self._engines[dry_run]


def _chosen_mode(mode: Any) -> Any:
    """As in Runtime, an open `Session` or `Batch` takes the jobs of its backend."""
    sessions = sys.modules.get("qiskit_ibm_runtime.utils.default_session")
    opened = sessions.get_cm_session() if sessions else None
    if mode is None and opened is None:
        raise InputError("Pass a backend as mode=, or make the estimator inside a Session.")
    if mode is None or (is_runtime(mode, "IBMBackend") and mode == device_of(opened)):
        return opened
    return mode


def _with_twirls(now: Settings, precision: float | None) -> Settings:
    """The settings with Runtime's number of twirls for each circuit.

    Each twirl is also a draw of any sampled Paulis. PEC needs more draws as its overhead grows, and
    so does PEA unless their number is set, so there quiesce chooses it.
    """
    method, is_set = now.run.method, now.shots.twirls or now.shots.per_twirl
    if not now.is_twirled or isinstance(method, PEC) or (isinstance(method, PEA) and not is_set):
        return now
    return replace(now, run=replace(now.run, twirls=now.shots.twirls_for(precision)))


def _precision_warnings(now: Settings, precision: float | None) -> list[str]:
    shots, needed = now.shots.per_circuit(precision), now.shots.asked(precision)
    if not precision or shots >= needed:
        return []
    return [
        f"A precision of {precision:g} stands for {needed:,} shots, but the twirling options allow "
        f"only {shots:,}. Raise num_randomizations or shots_per_randomization, or unset one."
    ]


class _Engine(estimator.Estimator):
    """Our Estimator, with shots that are counted and reported as Runtime does."""

    def __init__(self, mode: Any, own: Settings) -> None:
        self.mode, self._settings = mode, own
        self._set_up(mode, own.run, sizing=astuple(own.shots))
        for provider in self._connection._providers:
            if provider and provider.is_hardware and is_runtime(provider.sampler, "Sampler"):
                for name, value in own.for_the_sampler.items():
                    trees.set_by_name(provider.sampler.options, name, value)

    def problem(self, pub: Pub) -> Problem:
        """The pub with the device, and with its circuit as it would run there."""
        multibackend = self._connection.multibackend(self._connection.devices())
        return self._starter.planner.problem(pub, multibackend.device, _PLENTY)

    def _budgeted(self, pub: Pub) -> tuple[Pub, int | None]:
        """The total for each parameter set: every circuit's shots, and the calibrations'."""
        own, precision = self._settings, pub.precision
        each = own.shots.per_circuit(precision)
        if precision == 0 or not len(pub.estimand.terms):
            return pub, each
        pub = replace(pub, precision=None)
        bases = len(group_terms(pub.estimand.terms, None))
        factors: Sequence[float] = getattr(own.run.method, "factors", None) or (1,)
        shots = each * bases * len(factors)
        if own.run.method and own.run.method._samples_paulis:
            shots = self._with_learning(pub, shots)
        if own.run.readout:
            usual = max(each, int(shots * _CALIBRATION_SHARE))
            shots += own.shots.for_calibration(precision) or usual
        return pub, shots

    def _with_learning(self, pub: Pub, shots: int) -> int:
        """With PEC's overhead, and with the learning, which all parameter sets share."""
        counts = self._settings.shots
        multibackend = self._connection.multibackend(self._connection.devices())
        summary = self._starter.planner.prepare(pub, multibackend, _PLENTY).plan.summary
        overhead = min(summary.get("overhead", 1), counts.max_overhead)
        layers = min(summary.get("distinct_layers", 0), counts.most_layers)
        learning = counts.per_layer * layers / len(pub.estimand.values)
        return math.ceil(shots * overhead + learning)

    def _results(self, finished: list[Record], request: Request) -> Results:
        results, own = super()._results(finished, request), self._settings
        for result, pub in zip(results, request.pubs, strict=True):
            result._extend(runtime_fields(result, own), **pub_metadata(result, pub, own))
        precision = next((pub.precision for pub in request.pubs), None)
        results.metadata.update(job_metadata(list(results), precision, own))
        return results
