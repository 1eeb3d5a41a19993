"""From a pub to a plan, once for all the pubs that pose the same problem."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import cache
from typing import Any, TypeVar

import numpy as np
from qiskit import QuantumCircuit

from quiesce.circuits.digest import digest
from quiesce.circuits.layered import Layered
from quiesce.circuits.structure import is_dynamic
from quiesce.circuits.synthesis import has_clifford_angles
from quiesce.device import Device
from quiesce.errors import InputError, NotApplicableError, QuiesceError
from quiesce.execution.fleet import Fleet
from quiesce.execution.orders import Options
from quiesce.learning.model import LearnedNoise
from quiesce.methods import Method, parallel, parts
from quiesce.methods.injected import Learning, model_of
from quiesce.methods.none import Unmitigated
from quiesce.noise import unpublished
from quiesce.planning.plan import Plan, Problem
from quiesce.planning.pubs import Pub
from quiesce.planning.translation import Translation, binding_saves_gates, route
from quiesce.workflow import advice, auto
from quiesce.workflow.forecast import delay_loss, gate_decay
from quiesce.workflow.grouping import regrouped
from quiesce.workflow.reduction import Portion, Reduction, spreads
from quiesce.workflow.rounds import Prepared, PubRun
from quiesce.workflow.selection import expanded

DEFAULT_PRECISION = 0.01
_NOTABLE_LOSS = 0.01
_MODEL_AGE = 3600.0  # seconds for which a loop keeps the noise that it has learned
_KEPT = 64  # plans and translations

_T = TypeVar("_T")


class Planner:
    """`method` is None for the automatic choice. Unless it `splits`, a plan has one circuit."""

    def __init__(
        self,
        method: Method | None,
        options: Options,
        max_shots: int,
        seed: int,
        *,
        splits: bool = True,
    ) -> None:
        self._splits = splits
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
        """The pub's own terms, on as much of its circuit as they need."""
        return Reduction(self._whole(pub, device, shots), cut=self._options.cut).cut

    def _whole(self, pub: Pub, device: Device, shots: int | None) -> Problem:
        def translator(circuit: QuantumCircuit, target: Device) -> Translation:
            own = circuit is pub.circuit
            if not own and not self._options.cut:
                return route(circuit, target)
            # What is cut from a circuit that the user did not place may look as if it were placed.
            pin = own or circuit.layout is not None
            key = (pub.circuit_digest if own else digest(circuit), pin, target.fingerprint)
            return self._once(key, lambda: route(circuit, target, pin=pin))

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
            parameters=dict(zip(pub.question.names, pub.question.values[0].tolist(), strict=True)),
            translator=translator,
        )

    def prepare(self, pub: Pub, fleet: Fleet, shots: int | None) -> Prepared:
        choice = ("choice", pub.problem_digest, shots)
        pub = self._bound_where_that_pays(pub, fleet.device)
        method, model = self._method, self._kept.get(("noise", pub.circuit_digest))
        if isinstance(method, Learning) and model and model.age < min(_MODEL_AGE, method.max_age):
            method = replace(method, noise=model)
        key = (pub.problem_digest, fleet.device.fingerprint, shots, method is self._method or model)

        def made() -> Prepared:
            try:
                return self._prepare(method, pub, fleet, shots, choice)
            except QuiesceError:  # other observables may move a circuit off the model's qubits
                if method is self._method:
                    raise
                return self._prepare(self._method, pub, fleet, shots, choice)

        return self._once(key, lambda: self._noting_delays(made()))

    def remember(self, pub: Pub, run: PubRun) -> None:
        """Keep what a finished run has learned, for the next of a loop."""
        run.leave_warmth()
        if isinstance(run.method, Learning) and run.method.noise is None:
            model: LearnedNoise | None = model_of(parts.chief(run.plan))
            self._kept["noise", pub.circuit_digest] = model

    def _bound_where_that_pays(self, pub: Pub, device: Device) -> Pub:
        """A pub with one parameter set may need fewer gates once it is bound."""
        if self._method and (self._method._prefers_whole or self._method._needs_whole):
            return pub
        circuit, values = pub.circuit, pub.question.values
        if (
            not (self._options.cut and values.size and device.target)
            or np.ptp(values, axis=0).any()
        ):
            return pub
        layered, saves = self._once(
            ("binding", pub.circuit_digest, device.name),
            lambda: (Layered.of(circuit), binding_saves_gates(circuit, device)),
        )
        if saves is None:
            return pub
        given = dict(zip(pub.question.names, values[0].tolist(), strict=True))
        if saves or has_clifford_angles(layered, {p: given[p.name] for p in layered.parameters}):
            bound = circuit.assign_parameters({p: given[p.name] for p in circuit.parameters})
            return replace(pub, circuit=bound)
        return pub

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

    def _prepare(
        self, asked: Method | None, pub: Pub, fleet: Fleet, shots: int | None, choice: Hashable
    ) -> Prepared:
        problem = self._whole(pub, fleet.device, shots)
        if problem.precision == 0 and not fleet.offers_exact_values:
            raise InputError(
                "precision=0 asks for exact values, which only the simulator has. "
                "Ask for a positive precision, or pass quiesce.Simulator(backend) and no sampler."
            )
        if not len(problem.terms):
            return Prepared(problem, asked or Unmitigated(), Plan("constant", []))
        source, selection = problem, None
        if self._options.conserved:
            problem, selection = expanded(problem, self._options.conserved)
        reduction = Reduction(problem, cut=self._options.cut)

        @cache
        def portions(mitigated: bool, grouping: str | None) -> list[Portion]:
            found = reduction.portions(mitigated=mitigated)
            if not grouping or len(fleet.devices) > 1 or is_dynamic(problem.circuit):
                return found
            return [own for p in found for own in regrouped(p, grouping, mitigated=mitigated)]

        def finished(inner: Prepared) -> Prepared:
            if selection is None:
                return replace(inner, source=source)
            if inner.plan.share < 1 and not isinstance(inner.method, Learning):
                raise NotApplicableError(
                    f"With these options {inner.method.name!r} measures in rounds, and cannot take "
                    "conserved operators. Leave its probes or repeats out, or use method='zne'."
                )
            decay = gate_decay(inner.plan, inner.problem, {})
            plan = parts.with_selection(inner.plan, inner.method.name, decay, selection)
            return Prepared(
                source,
                inner.method,
                plan,
                source=source,
                portions=inner.portions or [inner.problem],
            )

        def prepared(method: Method) -> Prepared:
            ways = [[Portion(reduction.cut)], [Portion(problem)]][
                : 1 + (reduction.cut is not problem)
            ]
            if method._needs_whole:
                ways = ways[-1:]
            elif method._prefers_whole:
                ways = ways[:: -1 if reduction.whole_fits else 1]
            elif self._splits:
                # A method that moves the circuit would have to plan every group by itself.
                grouping = self._options.grouping
                grouping = None if grouping == "auto" and method._spans_devices else grouping
                if (best := portions(method._mitigates, grouping))[0].reading is not None:
                    ways.insert(0, best)
            refusals = []
            for way in ways:
                try:
                    return finished(_in_portions(method, way, reduction.cut, fleet))
                except (InputError, NotApplicableError) as refusal:
                    refusals += [refusal] * (way[0].reading is None)
            raise refusals[0]

        def start(method: Method) -> PubRun:
            return PubRun(prepared(method), pub.question, fleet, self._options, self._max_shots)

        if asked:
            try:
                return prepared(asked)
            except NotApplicableError as error:
                raise advice.workable(error, asked.name, prepared) from None
        # A loop keeps its method through a recalibration, or its energy would jump.
        chosen = auto.choose(start, earlier=self._kept.get(choice))
        self._kept.pop(choice, None)
        return self._once(choice, lambda: chosen)


def _in_portions(method: Method, portions: list[Portion], asked: Problem, fleet: Fleet) -> Prepared:
    if portions[0].reading is None:
        return _on_fleet(method, portions[0].problem, fleet)
    sizes = spreads(portions, mitigated=method._mitigates) if len(portions) > 1 else [1.0]
    found, problems = [], []
    for (problem, reading, spread, means), share in zip(
        portions, np.divide(sizes, sum(sizes)), strict=True
    ):
        if len(portions) > 1 and problem.shots:
            problem = replace(problem, shots=max(int(share * problem.shots), 1))
        own = _on_fleet(method, problem, fleet)
        if own.plan.share < 1:
            raise NotApplicableError(f"{method.name!r} measures in rounds, and needs one circuit.")
        decay = gate_decay(own.plan, own.problem, {})
        known = {} if spread is None else {"expected": {"spread": spread, "means": means}}
        plan = replace(own.plan, details={**own.plan.details, **known})
        found.append(parts.Part(plan, reading, method.name, decay, float(share)))
        problems.append(own.problem)
    return Prepared(asked, method, parts.join(found), portions=problems)


def _on_fleet(method: Method, problem: Problem, fleet: Fleet) -> Prepared:
    if len(fleet.devices) == 1 or (method._spans_devices and fleet.device.target):
        own = _assuming(method, problem)
        return Prepared(own, method, _plan(method, own))
    share = problem.shots and max(problem.shots // len(fleet.devices), 1)
    each = [replace(problem, device=device, shots=share) for device in fleet.devices]
    plans = [_plan(method, _assuming(method, own)) for own in each]
    return Prepared(problem, method, parallel.join(plans, fleet.offsets), portions=each[:1])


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
