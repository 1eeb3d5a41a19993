"""An Estimator that is set up as Runtime's is."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from qiskit.primitives import BaseEstimatorV2

from quiesce import estimator
from quiesce.checkpoints.identity import Request, listed
from quiesce.errors import InputError
from quiesce.execution.measurements import group_terms
from quiesce.execution.meter import Meter
from quiesce.execution.providers import device_of
from quiesce.learning.experiments import CIRCUITS
from quiesce.methods.injected import Learning
from quiesce.planning.pubs import Pub, read_pubs
from quiesce.results.records import Record
from quiesce.results.result import Results
from quiesce.runtime import options as trees
from quiesce.runtime.fields import runtime_fields
from quiesce.runtime.settings import Settings, settings
from quiesce.workflow.job import Job

_PLENTY = 10**12  # shots, for a plan that only serves to count circuits


class Estimator(BaseEstimatorV2):
    """Takes Runtime's `mode=` and `options=`, and gives results with its fields and ours.

    As in Runtime, `default_shots`, or 1 / precision², is for each basis at each noise factor. An
    option that cannot be honoured is refused by name. `max_execution_time` caps each run.

    Args:
        mode: A backend, a `Batch`, a `Session` or a `quiesce.Simulator`. By default the open one.
        options: A dictionary or an `EstimatorOptions`. They can also be assigned to `options`.
    """

    def __init__(self, mode: Any = None, options: Any = None) -> None:
        if mode is None:
            from qiskit_ibm_runtime.utils.default_session import get_cm_session

            if (mode := get_cm_session()) is None:
                raise InputError("Pass a backend as mode=, or make the estimator inside a Session.")
        self._mode, self._options = mode, trees.read(options)
        self._engine: _Engine | None = None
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

    def run(self, pubs: Iterable[Any], *, precision: float | None = None) -> Job:
        """Start a job with the options as they stand now, and return it at once.

        As in Runtime, a `precision` stands for 1 / precision² shots of each circuit.
        """
        now, pubs = settings(self.options), listed(pubs)
        # Runtime takes one precision for all the pubs of a job. The twirls may depend on it.
        common = read_pubs(pubs, precision)[0].precision if now.shots_per_twirl else None
        now = replace(now, run=replace(now.run, twirls=now.twirls_for(common)))
        if self._engine is None or self._engine._settings != now:
            self._engine = _Engine(self._mode, now)
        self._engine._meter = Meter(
            now.max_seconds, "max_execution_time", self._engine._connection.billing
        )
        return self._engine.run(pubs, precision=precision)


class _Engine(estimator.Estimator):
    """Our Estimator, with a budget of shots that is counted as Runtime counts it."""

    def __init__(self, mode: Any, own: Settings) -> None:
        self._set_up(mode, own.run)
        self._settings = own

    def _budgeted(self, pub: Pub) -> tuple[Pub, int | None]:
        own, precision = self._settings, pub.precision
        method, each = own.run.method, own.shots_for(precision)
        if precision == 0 or not len(pub.estimand.terms):
            return pub, each
        pub, factors = replace(pub, precision=None), getattr(method, "factors", None) or (1,)
        shots = each * len(group_terms(pub.estimand.terms, None)) * len(factors)
        if isinstance(method, Learning):
            multibackend = self._connection.multibackend(self._connection.devices())
            summary = self._starter.planner.prepare(pub, multibackend, _PLENTY).plan.summary
            shots = math.ceil(shots * min(summary.get("overhead", 1), own.max_overhead))
            shots += own.learning_shots * CIRCUITS * summary.get("distinct_layers", 0)
        if own.run.readout:
            shots += own.calibration_shots(precision) or max(each, shots // 8)
        return pub, shots

    def _results(self, finished: list[Record], request: Request) -> Results:
        results = super()._results(finished, request)
        for result, pub in zip(results, request.pubs, strict=True):
            result._extend(
                runtime_fields(result, self._settings),
                target_precision=self._settings.shots_for(pub.precision) ** -0.5,
                circuit_metadata=pub.circuit.metadata,
            )
        return results
