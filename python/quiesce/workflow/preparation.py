"""From a pub to a plan, once for all the pubs that pose the same problem."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from qiskit import QuantumCircuit

from quiesce.circuits.digest import digest
from quiesce.circuits.layered import Layered
from quiesce.circuits.synthesis import has_clifford_angles
from quiesce.device import Device
from quiesce.errors import InputError, NotApplicableError
from quiesce.execution.multibackend import MultiBackend
from quiesce.execution.orders import Options
from quiesce.methods import Method
from quiesce.methods.none import Unmitigated
from quiesce.planning.plan import Plan, Problem
from quiesce.planning.pubs import Pub
from quiesce.planning.sweep import Sweep
from quiesce.planning.symmetry import Conserved
from quiesce.planning.translation import Translation, as_elementary, binding_saves_gates, route
from quiesce.reduction.cutting import Cutter
from quiesce.workflow import advice, auto, claims, conserving
from quiesce.workflow.assembly import Assembly
from quiesce.workflow.rounds import Prepared, PubRun
from quiesce.workflow.shapes import sharing_circuits

DEFAULT_PRECISION = 0.01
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
        return Cutter(self._whole(pub, device, shots), cut=self._options.cut).cut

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
            terms=pub.estimand.terms,
            coefficients=pub.estimand.coefficients,
            constants=pub.estimand.constants,
            device=device,
            shots=shots * pub.estimand.pooled if shots and precision is None else None,
            precision=precision,
            twirling=self._options.twirling,
            readout=self._options.readout,
            decoupling=self._options.decoupling,
            seed=self._seed,
            sweep=Sweep(pub.estimand.names, pub.estimand.values),
            translator=translator,
        )

    def prepare(self, pub: Pub, multibackend: MultiBackend, shots: int | None) -> Prepared:
        """The plan of an earlier pub that differs only in its values, if that suits these too."""
        device, conserved = multibackend.device, self._options.conserved
        proven = not conserved or claims.check(pub, conserved, device)
        bound = self._bound_where_that_pays(pub, device)
        if bound is not pub:
            # At a special point a method may find too few gates left to work with.
            with suppress(NotApplicableError):
                return self._kept_or_new(bound, multibackend, shots, proven=proven)
        return self._kept_or_new(pub, multibackend, shots, proven=proven)

    def sharing_circuits(self, pubs: Sequence[Pub], device: Device, shots: int | None) -> list[Pub]:
        """Pubs of one shape on one circuit, unless their known angles let them run fewer gates."""
        if self._method and self._method._whole_circuit != "no":
            return list(pubs)

        def gates(pub: Pub) -> int:
            cutter = Cutter(self._whole(pub, device, shots), cut=self._options.cut)
            problems = cutter.cheapest(mitigated=not self._method or self._method._mitigates)
            return sum(int(each.translation.layered.pairs.sum()) for each in problems)

        def costs_gates(bound: Pub, unbound: Pub) -> bool:
            return not len(bound.estimand.terms) or gates(unbound) > gates(bound)

        return sharing_circuits(pubs, device, costs_gates)

    def _kept_or_new(
        self, pub: Pub, multibackend: MultiBackend, shots: int | None, *, proven: bool
    ) -> Prepared:
        device = multibackend.device
        key = (pub.problem_digest, device.fingerprint, shots, proven)
        if key in self._kept and not self._suits(self._kept[key].problem.sweep, pub, device):
            del self._kept[key]
        return self._once(key, lambda: self._prepare(pub, multibackend, shots, proven=proven))

    def _suits(self, planned: Sweep, pub: Pub, device: Device) -> bool:
        def circuit() -> Layered | None:
            key = ("opened", pub.circuit_digest, device.name)
            elementary = self._once(
                key, lambda: device.target and as_elementary(pub.circuit, device)
            )
            return elementary.layered if elementary else None

        return planned.suits(Sweep(pub.estimand.names, pub.estimand.values), circuit)

    def remember(self, pub: Pub, run: PubRun) -> None:
        """Keep the shots that a finished run needed, for the next of a loop."""
        run.leave_warm_start()

    def _bound_where_that_pays(self, pub: Pub, device: Device) -> Pub:
        """A pub with one parameter set may need fewer gates once it is bound."""
        if self._method and self._method._whole_circuit != "no":
            return pub
        circuit, values = pub.circuit, pub.estimand.values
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
        given = dict(zip(pub.estimand.names, values[0].tolist(), strict=True))
        if saves or has_clifford_angles(layered, {p: given[p.name] for p in layered.parameters}):
            bound = circuit.assign_parameters({p: given[p.name] for p in circuit.parameters})
            return replace(pub, circuit=bound)
        return pub

    def _prepare(
        self, pub: Pub, multibackend: MultiBackend, shots: int | None, *, proven: bool
    ) -> Prepared:
        asked, problem = self._method, self._whole(pub, multibackend.device, shots)
        if problem.precision == 0 and not multibackend.offers_exact_values:
            raise InputError(
                "precision=0 asks for exact values, which only the simulator has. "
                "Ask for a positive precision, or pass quiesce.Simulator(backend) and no sampler."
            )
        if not len(problem.terms):
            return Prepared(problem, asked or Unmitigated(), Plan([]))
        assembly = Assembly(
            problem, multibackend, self._options, splits=self._splits, proven=proven
        )
        if asked:
            try:
                return assembly.prepared(asked)
            except NotApplicableError as error:
                raise advice.workable(error, asked.name, assembly.prepared) from None

        def start(own: Assembly, method: Method) -> PubRun:
            source = own.source
            estimand = replace(pub.estimand, terms=source.terms, coefficients=source.coefficients)
            return PubRun(
                own.prepared(method), estimand, multibackend, self._options, self._max_shots
            )

        # A loop keeps its mitigation through a recalibration, or its energy would jump. The
        # finding that none is needed holds only for the calibration and the values that it saw.
        choice = ("choice", pub.problem_digest, shots)
        chosen = auto.choose_for_each(assembly, start, earlier=self._kept.pop(choice, None))
        if not chosen.method._mitigates:
            return chosen
        self._once(choice, lambda: chosen)
        if chosen.method._varies_layout or not self._splits:
            return chosen

        def selecting(conserved: Conserved) -> PubRun:
            options = replace(self._options, conserved=conserved)
            return start(
                Assembly(problem, multibackend, options, splits=True, proven=True), chosen.method
            )

        run = PubRun(chosen, pub.estimand, multibackend, self._options, self._max_shots)
        return conserving.where_favoured(run, selecting)
