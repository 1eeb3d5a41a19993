"""An Estimator that is set up as Runtime's is."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from qiskit.primitives import BaseEstimatorV2

from quiesce import estimator
from quiesce.checkpoints.identity import Request
from quiesce.errors import InputError, check_number
from quiesce.execution.agenda import group_terms
from quiesce.execution.meter import Meter
from quiesce.execution.seams import device_of
from quiesce.learning.experiments import CIRCUITS
from quiesce.planning.pubs import Pub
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
        self._mode, self.options = mode, options
        self._inner: tuple[Settings, _Engine] | None = None
        settings(self.options)

    @property
    def options(self) -> Any:
        return self._options

    @options.setter
    def options(self, options: Any) -> None:
        self._options = trees.read(options)

    @property
    def mode(self) -> Any:
        """The `Batch` or `Session`, or None."""
        return None if self._mode is self.backend() else self._mode

    def backend(self) -> Any:
        return device_of(self._mode)

    def run(self, pubs: Iterable[Any], *, precision: float | None = None) -> Job:
        """Start a job, with the options as they stand now."""
        now = settings(self.options)
        if self._inner is None or self._inner[0] != now:
            self._inner = now, _Engine(self._mode, now)
        engine, limit = self._inner[1], math.inf if now.max_seconds is None else now.max_seconds
        name = "max_execution_time"
        engine._meter = Meter(check_number(name, limit, above=0, maximum=math.inf), name)
        return engine.run(pubs, precision=precision)


class _Engine(estimator.Estimator):
    def __init__(self, mode: Any, own: Settings) -> None:
        super().__init__(mode, own.method, cut=False, grouping="qubit-wise", **own.arguments)
        self._settings = own

    def _each(self, precision: float | None) -> int:
        own = self._settings
        return math.ceil(precision**-2) if precision else own.shots or math.ceil(own.precision**-2)

    def _budgeted(self, pub: Pub) -> tuple[Pub, int | None]:
        own, each = self._settings, self._each(pub.precision)
        if pub.precision == 0 or not len(pub.question.terms):
            return pub, each
        pub, factors = replace(pub, precision=None), getattr(own.method, "factors", None) or (1,)
        shots = each * len(group_terms(pub.question.terms, None)) * len(factors)
        if hasattr(own.method, "noise"):
            fleet = self._connection.fleet(self._connection.devices())
            summary = self._starter.planner.prepare(pub, fleet, _PLENTY).plan.summary
            shots = int(shots * min(summary.get("overhead", 1), own.max_overhead))
            shots += own.learning_shots * CIRCUITS * summary.get("distinct_layers", 0)
        calibration = own.extra_shots or max(each, shots // 8)
        return pub, shots + calibration * own.arguments["readout"]

    def _results(self, finished: list[Record], request: Request) -> Results:
        results = super()._results(finished, request)
        for result, pub in zip(results, request.pubs, strict=True):
            result._extend(
                runtime_fields(result, self._settings),
                target_precision=self._each(pub.precision) ** -0.5,
                circuit_metadata=pub.circuit.metadata,
            )
        return results
