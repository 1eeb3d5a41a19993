"""From a pub to a plan, once for all the pubs that pose the same problem."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, TypeVar

from qiskit import QuantumCircuit

from quiesce.device import Device
from quiesce.errors import InputError
from quiesce.execution.fleet import Fleet
from quiesce.execution.orders import Options
from quiesce.methods import Method, parallel
from quiesce.methods.none import Unmitigated
from quiesce.planning.plan import Plan, Problem
from quiesce.planning.pubs import Pub
from quiesce.planning.translation import Translation, route
from quiesce.workflow import auto
from quiesce.workflow.forecast import delay_loss
from quiesce.workflow.rounds import Prepared, PubRun

DEFAULT_PRECISION = 0.01
_LAYOUT_METHODS = frozenset({"ff", "clp", "balanced"})  # these range over all devices at once
_NOTABLE_LOSS = 0.01
_KEPT = 64  # plans and translations

_T = TypeVar("_T")


class Planner:
    """`method` is None for the automatic choice."""

    def __init__(self, method: Method | None, options: Options, max_shots: int, seed: int) -> None:
        self._method, self._options, self._max_shots, self._seed = method, options, max_shots, seed
        self._kept: OrderedDict[Hashable, Any] = OrderedDict()

    def _once(self, key: Hashable, make: Callable[[], _T]) -> _T:
        if key not in self._kept:
            self._kept[key] = make()
        self._kept.move_to_end(key)
        if len(self._kept) > _KEPT:
            self._kept.popitem(last=False)
        return self._kept[key]

    def problem(self, pub: Pub, device: Device, shots: int | None) -> Problem:
        def translator(circuit: QuantumCircuit, target: Device) -> Translation:
            if circuit is not pub.circuit:
                return route(circuit, target)
            key = (pub.circuit_digest, target.fingerprint)
            return self._once(key, lambda: route(circuit, target))

        precision = pub.precision
        if precision is None and shots is None:
            precision = DEFAULT_PRECISION
        return Problem(
            circuit=pub.circuit,
            terms=pub.question.terms,
            coefficients=pub.question.coefficients,
            device=device,
            shots=shots if precision is None else None,
            precision=precision,
            twirling=self._options.twirling,
            readout=self._options.readout,
            seed=self._seed,
            parameters=pub.question.values[0],
            translator=translator,
        )

    def prepare(self, pub: Pub, fleet: Fleet, shots: int | None) -> Prepared:
        key = (pub.problem_digest, fleet.device.fingerprint, shots)
        return self._once(key, lambda: self._noting_delays(self._prepare(pub, fleet, shots)))

    def _noting_delays(self, prepared: Prepared) -> Prepared:
        plan = prepared.plan
        if not plan.variants or isinstance(self._method, Unmitigated):
            return prepared
        loss = delay_loss(plan.variants[plan.raw_variant], prepared.problem.device)
        if loss < _NOTABLE_LOSS:
            return prepared
        warning = (
            f"Decay during the circuit's delays may shrink terms by up to {loss:.0%}. "
            "Folding does not remove that, and data.biases leaves it out."
        )
        return replace(prepared, plan=replace(plan, warnings=[*plan.warnings, warning]))

    def _prepare(self, pub: Pub, fleet: Fleet, shots: int | None) -> Prepared:
        problem = self.problem(pub, fleet.device, shots)
        if problem.precision == 0 and not fleet.offers_exact_values:
            raise InputError(
                "precision=0 asks for exact values, which only the simulator has. "
                "Ask for a positive precision, or pass quiesce.Simulator(backend) and no sampler."
            )
        if not len(problem.terms):
            return Prepared(problem, self._method or Unmitigated(), Plan("constant", []))
        share = problem.shots and max(problem.shots // len(fleet.devices), 1)
        parts = [replace(problem, device=device, shots=share) for device in fleet.devices]

        def prepared(method: Method) -> Prepared:
            if len(parts) == 1 or (method.name in _LAYOUT_METHODS and fleet.device.target):
                return Prepared(problem, method, method._plan(problem))
            plans = [method._plan(part) for part in parts]
            return Prepared(problem, method, parallel.join(plans, fleet.offsets))

        def start(method: Method) -> PubRun:
            return PubRun(prepared(method), pub.question, fleet, self._options, self._max_shots)

        if self._method:
            return prepared(self._method)
        # A loop keeps its method through a recalibration, or its energy would jump.
        choice = ("choice", pub.problem_digest, shots)
        chosen = auto.choose(start, earlier=self._kept.get(choice))
        self._kept.pop(choice, None)
        return self._once(choice, lambda: chosen)
