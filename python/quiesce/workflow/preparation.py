"""From a pub to a plan, once for all the pubs that pose the same problem."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, TypeVar

from qiskit import QuantumCircuit

from quiesce.device import Device
from quiesce.errors import InputError, NotApplicableError
from quiesce.execution.fleet import Fleet
from quiesce.execution.orders import Options
from quiesce.methods import Method, parallel
from quiesce.methods.none import Unmitigated
from quiesce.noise import unpublished
from quiesce.planning.plan import Plan, Problem
from quiesce.planning.pubs import Pub
from quiesce.planning.translation import Translation, route
from quiesce.workflow import auto
from quiesce.workflow.forecast import delay_loss
from quiesce.workflow.rounds import Prepared, PubRun

DEFAULT_PRECISION = 0.01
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
            decoupling=self._options.decoupling,
            seed=self._seed,
            parameters=pub.question.values[0],
            translator=translator,
        )

    def prepare(self, pub: Pub, fleet: Fleet, shots: int | None) -> Prepared:
        key = (pub.problem_digest, fleet.device.fingerprint, shots)
        return self._once(key, lambda: self._noting_delays(self._prepare(pub, fleet, shots)))

    def _noting_delays(self, prepared: Prepared) -> Prepared:
        plan = prepared.plan
        if not plan.variants or (self._method and not self._method._mitigates):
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
            if len(parts) == 1 or (method._spans_devices and fleet.device.target):
                own = _assuming(method, problem)
                return Prepared(own, method, _plan(method, own))
            plans = [_plan(method, _assuming(method, part)) for part in parts]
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


def _assuming(method: Method, problem: Problem) -> Problem:
    """A method that measures the noise for itself may plan on a guess at unpublished rates."""
    device = problem.device
    if method._trusts_rates or not unpublished.has_unknown_gates(device):
        return problem
    assumed = unpublished.with_assumed_rates(problem.translation.layered, device)
    if assumed is device:
        return problem
    return replace(problem, device=assumed, translator=lambda c, _: problem.translator(c, device))


def _plan(method: Method, problem: Problem) -> Plan:
    """The method's plan, unless it would extrapolate along rates that are not known."""
    device, plan = problem.device, method._plan(problem)
    if not (method._trusts_rates and method._mitigates):
        return plan
    if not (unknown := unpublished.unknown_gates(problem.translation.layered, device)):
        return plan
    lack = f"{device.name} publishes no error for {', '.join(map(repr, unknown))}"
    advice = "Pass calibration=, or use 'zne', which needs no rates."
    if unpublished.joins(device, unknown[0]) and plan.share == 1:
        raise NotApplicableError(f"{lack}, so {method.name!r} cannot remove its noise. {advice}")
    warning = f"{lack}, so {method.name!r} may leave that noise in. {advice}"
    return replace(plan, warnings=[*plan.warnings, warning])
