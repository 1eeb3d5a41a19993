"""The plan, run, combine loop: which shots to take in each round, until the pub is answered."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import count
from math import ceil
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from quiesce.errors import InputError, LimitError
from quiesce.execution.budget import apportion
from quiesce.execution.caches import Caches
from quiesce.execution.control import Control
from quiesce.execution.measurements import MeasurementPlan
from quiesce.execution.multibackend import MultiBackend
from quiesce.execution.orders import Options, SampleSet, ShotOrder
from quiesce.execution.simulated import SimulatedBackend
from quiesce.methods import Method
from quiesce.noise import unpublished
from quiesce.noise.lifelike import Lifelike
from quiesce.planning.data import Data, Floats
from quiesce.planning.plan import Plan, Problem
from quiesce.planning.pubs import Estimand
from quiesce.planning.sharing import Sharing
from quiesce.planning.sweep import spread_out
from quiesce.planning.translation import Translation
from quiesce.reduction.postselection import Postselection, expanded
from quiesce.reduction.tree import importances
from quiesce.results.fits import Fits
from quiesce.results.records import (
    Record,
    estimand_to_tree,
    frozen,
    measurements_from_tree,
    measurements_to_tree,
    method_from_tree,
    method_to_tree,
    plan_from_tree,
    plan_to_tree,
    samples_from_tree,
)
from quiesce.simulation import Simulator
from quiesce.storage.journal import Journal
from quiesce.workflow import angles, calibrations
from quiesce.workflow.bases import sharings
from quiesce.workflow.follow_ups import follow_up
from quiesce.workflow.forecast import Forecast
from quiesce.workflow.pricing import within_budget
from quiesce.workflow.review import review_so_far
from quiesce.workflow.spending import affordable
from quiesce.workflow.variance import gate_decay
from quiesce.workflow.warm_start import WarmStart

LEAST_SHOTS = 2  # for each setting: one shot has no spread
_FOLLOW_UPS = 3
_TRIED_SETS = 3
MOST_SHOTS = 10**15  # for one pub; a float still counts them one by one
_MOST_SAMPLED = 10**10  # a sampler's shots are all kept


class ShotAllocation(NamedTuple):
    """The shots that one pub wants in a round."""

    # (packs, parameter sets), with a calibration's shots booked to the sets that pay for them.
    shots: NDArray[np.int64]
    unit: int


@dataclass(eq=False)
class Prepared:
    """A plan, with all that is worth keeping for the next pub that has the same problem."""

    problem: Problem
    method: Method
    plan: Plan
    measurements: MeasurementPlan = field(default_factory=MeasurementPlan)
    caches: Caches = field(default_factory=Caches)
    source: Problem | None = None  # before it was cut
    portions: Sequence[Problem] = ()  # those that the plan was made for, if not `problem`

    @classmethod
    def restore(cls, problem: Problem, tree: Mapping[str, Any], method: Method | None) -> Prepared:
        """From `PubRun.first_plan`. A user's own `method` keeps the options that are not saved."""
        if saved := tree.get("routed"):
            routed = Translation(**{name: frozen(value) for name, value in saved.items()})
            problem = replace(problem, translator=lambda circuit, device: routed)
        if method is None or method.name != tree["method"]["name"]:
            method = method_from_tree(tree["method"])
        return cls(problem, method, plan_from_tree(tree["plan"]))


@dataclass
class _WarmStartCache:
    latest: WarmStart | None = None


class PubRun:
    """One pub on its way through the rounds."""

    earlier_shots = 0.0  # for each parameter set, in the run that this one extends

    def __init__(
        self,
        prepared: Prepared,
        estimand: Estimand,
        multibackend: MultiBackend,
        options: Options,
        max_shots: int,
    ) -> None:
        self.problem, self.estimand, self.multibackend, self.options = (
            prepared.problem,
            estimand,
            multibackend,
            options,
        )
        self.method, self.plan, self.max_shots = prepared.method, prepared.plan, max_shots
        self.prepared, self.caches = prepared, prepared.caches
        # For each parameter set. A budget of seconds changes `shots`.
        self.shots = self.planned_shots = (self.problem.shots or 0) // estimand.pooled
        self.bindings = [
            dict(zip(estimand.names, row, strict=True)) for row in estimand.values.tolist()
        ]
        self.measurements = prepared.measurements = self._covering(prepared.measurements)
        self.sample_set = SampleSet()
        self.angles = angles.GateAngles()
        self.warm_start = self.caches.of(_WarmStartCache).latest
        self._goals: Floats | None = None
        self.round_shots: list[int] = []
        self.spent = np.zeros((len(self.measurements.packs), len(self.bindings)), dtype=np.int64)
        self.measured_measurements = MeasurementPlan()  # as of the last round
        self.last_rounds = 0  # those taken since the plan became final
        self._probed = 1.0  # the share of the first forecast that probing rounds have left
        self._first_forecast: int | None = None
        self.served: dict[int, int] = {}  # parameter sets, for each pack that other pubs share
        # An automatic choice does what `max_shots` allows, where a named method would refuse.
        self.capped = "reason" in self.plan.summary and self.method._mitigates
        self._satisfied = not self.plan.variants
        self.exact = self.problem.precision == 0
        self.forecast = Forecast(self, _shots_on_a_simulator)
        self.shortfall = 0  # the shots that the precision lacks, over all sets, for `max_shots`

    def first_plan(self) -> dict[str, Any]:
        problem, revises = (self.prepared.portions or [self.problem])[0], self.plan.share < 1
        return {
            "question": estimand_to_tree(self.estimand),
            "method": method_to_tree(self.method),
            "plan": plan_to_tree(self.plan),
            # A later round's plan must fit the layouts that this one probes.
            "routed": revises and vars(problem.translator(problem.circuit, problem.device)),
        }

    def _covering(self, measurements: MeasurementPlan) -> MeasurementPlan:
        if len(measurements.sizes) == len(self.plan.variants):
            return measurements
        found: list[Sharing | None] = [None] * len(self.plan.variants)
        if self.options.grouping:  # checkpoints from before that option have none
            found = sharings(self.plan, self.problem)
        return measurements.covering(
            self.plan.variants,
            importances(self.plan, self.problem.importance),
            found,
            self.multibackend.part_of,
            readout=self.options.readout,
            pack=self.options.pack,
            any_width=self.multibackend.takes_any_width,
            resets=unpublished.has_unknown_resets(self.multibackend.device),
        )

    def stop(self, warning: str) -> None:
        """Take no further round after the present one."""
        self.sample_set.warnings.append(warning)
        self._satisfied = True

    def flag_hopeless(self, places: Sequence[int]) -> None:
        """Say in the plan that these observables cannot be recovered."""
        if len(places) > len(self.plan.summary.get("hopeless", ())):
            self.plan = self.plan.flagged(places, len(self.estimand.constants))

    def check(self) -> None:
        """Raise whatever would refuse this run before its first shot."""
        if (wanted := self.wanted()) is not None:
            self.multibackend.check(self._order(self.allocate(wanted), 0))

    def wanted(self) -> Floats | None:
        """The next round's shots, by pack and parameter set. None if the pub is answered."""
        if self._satisfied:
            return None
        precision = self.problem.precision
        if not self.round_shots and self.forecast.is_refused:
            raise LimitError(
                f"A precision of {precision:g} with {self.method.name!r} needs about "
                f"{self.forecast.shots.likely:,} shots for each parameter set, and max_shots is "
                f"{self.max_shots:,}. Nothing was run. Ask for less precision, or raise max_shots."
            )
        most = MOST_SHOTS if self.multibackend.offers_exact_values else _MOST_SAMPLED
        if not self.round_shots and (total := self.forecast.budget * len(self.bindings)) > most:
            raise LimitError(
                f"The pub would take {total:.3g} shots in all, and the limit here is {most:.0e}. "
                "Nothing was run. Ask for fewer shots, less precision or fewer parameter sets."
            )
        if self.plan.share < 1:
            wanted = self.forecast.shares() * int(self._left() * self.plan.share)
        elif not self.last_rounds and not precision:
            wanted = self.forecast.shares() * self.room(self.shots)
        elif not self.last_rounds and self.warm_start:
            wanted = self.warm_start.wanted(self.measurements, len(self.bindings))
            wanted += self.forecast.shares() * max(
                self.forecast.least_pilot - wanted[:, 0].sum(), 0
            )
            wanted *= min(self.room(self.max_shots).min() / wanted[:, 0].sum(), 1)
        elif not self.last_rounds:
            wanted = self.forecast.shares() * self.forecast.pilot(self._left())
        else:
            more = precision and self.last_rounds <= _FOLLOW_UPS
            wanted = self._still_needed(precision) if precision and more else np.zeros(0)
            if not wanted.any():
                self._satisfied = True
                return None
        return wanted

    def room(self, limit: int) -> Floats:
        """For each parameter set, the shots that are neither spent nor set aside, under a limit."""
        set_aside = ceil(self.angles.shots / len(self.bindings))
        return np.maximum(limit - set_aside - self.spent.sum(axis=0), 0)

    @property
    def rounds(self) -> list[int]:
        """The shots of each trip through the queue, over all parameter sets."""
        return [*self.angles.paid, *self.round_shots]

    def _left(self) -> int:
        return int((self._first_forecast or self.forecast.budget) * self._probed)

    def revise(self, journal: Journal, key: str) -> None:
        """After a probing round, let the method plan the next."""
        if self.plan.share == 1 or not self.round_shots:
            return
        if (saved := journal.get(key := f"{key}/plan {len(self.round_shots)}")) is None:
            saved = plan_to_tree(self._revised())
            journal.put(key, saved)
        hopeless = self.plan.summary.get("hopeless", ())
        self.plan = plan_from_tree(saved)
        self.flag_hopeless(hopeless)
        self.adopt(self._covering(self.measurements))

    def _revised(self) -> Plan:
        node = self.plan.design
        if not isinstance(node, Postselection):
            return self.method._revise(self.problem, self.plan, self.data())
        if self.prepared.portions:
            problem = self.prepared.portions[0]
        else:
            problem = expanded(self.problem, self.options.conserved, proven=node.proven)[0]
        plan = self.method._revise(problem, node.branches[0].plan, self.data())
        return node.plan(plan, gate_decay(plan, problem))

    def adopt(self, measurements: MeasurementPlan) -> None:
        """Go on with a measurement plan that begins with the one measured so far."""
        measured = self.spent[: len(self.measured_measurements.packs)]
        self.spent = np.pad(measured, ((0, len(measurements.packs) - len(measured)), (0, 0)))
        self.measurements, self.caches, self.served = measurements, Caches(), {}

    def unit(self, wanted: Floats) -> int:
        injected = any(v.injection and v.injection.rates.any() for v in self.plan.variants)
        shots = int(wanted.sum(axis=0).max() + 0.5)
        return self.multibackend.unit(shots, len(wanted), injected=injected)

    def allocate(self, wanted: Floats, unit: int | None = None) -> ShotAllocation:
        """In whole units, with some for each circuit that has had none.

        Too few shots for that are refused, unless the caller, who sets the `unit`, pays for more.
        """
        unmeasured = self.spent == 0
        if self.exact:
            return ShotAllocation(unmeasured.astype(np.int64), 1)
        totals, is_strict = wanted.sum(axis=0), unit is None and not self.round_shots
        unit = unit or self.unit(wanted)
        least = unmeasured * -(-LEAST_SHOTS // unit)
        needed = int(least.sum(axis=0).max()) * unit
        if needed > totals.max() + 0.5 and is_strict:
            raise InputError(
                f"{totals.max():,.0f} shots cannot cover the {len(wanted)} circuits that "
                f"{self.method.name!r} needs here. Allow at least "
                f"{int(needed / self.plan.share):,}, or use a method with fewer circuits."
            )
        shots = [apportion(*pair, unit) for pair in zip(wanted.T, least.T, strict=True)]
        return ShotAllocation(np.transpose(shots), unit)

    def _order(self, allocation: ShotAllocation, seed: int) -> ShotOrder:
        shots, shared = allocation.shots.copy(), self.measurements.shared
        shots[shared, 0] = shots[shared].sum(axis=1)
        shots[shared, 1:] = 0
        seed = int(np.random.default_rng([seed, len(self.round_shots) + 1]).integers(2**63))
        variants, bindings = self.plan.variants, self.bindings
        return ShotOrder(
            variants,
            self.measurements,
            shots,
            allocation.unit,
            bindings,
            seed,
            self.exact,
            self.caches,
        )

    def spend(self, allocation: ShotAllocation, seed: int) -> ShotOrder:
        """Book a round's shots, and give the order for them."""
        order = self._order(allocation, seed)
        self.multibackend.check(order)
        if self.plan.share < 1:
            self._first_forecast = self._first_forecast or self.forecast.budget
            self._probed *= 1 - self.plan.share
        else:
            self.last_rounds += 1
        self.spent += allocation.shots
        self.round_shots.append(0 if self.exact else int(allocation.shots.sum()))
        self.measured_measurements = self.measurements
        return order

    def fits(self) -> Fits:
        return Fits.of(self.estimand, self.plan, self.measurements, self.sample_set.samples)

    def data(self) -> list[Data]:
        """Each parameter set's data so far, for all observables."""
        return self.fits().of_each_set(len(self.plan.variants))

    def _still_needed(self, precision: float) -> Floats:
        wanted, self._goals, shortfall, warning = follow_up(self, precision)
        if warning:
            self.shortfall = shortfall
            self.sample_set.warnings.append(warning)
        return wanted

    def leave_warm_start(self) -> None:
        """For the next run of the same plan. A plan of several rounds starts afresh."""
        if self._goals is not None and self.caches is self.prepared.caches:
            self.caches.of(_WarmStartCache).latest = WarmStart(self._goals)

    def record(self) -> Record:
        return Record(
            estimand=self.estimand,
            method=self.method,
            plan=self.plan,
            measurements=self.measurements,
            device=self.multibackend.device,
            options=self.options,
            precision=self.problem.precision,
            sample_set=self.sample_set,
            rounds=np.array(self.rounds, dtype=np.int64),
            angle_errors=(self.angles.correction,) if self.angles.correction else (),
        )


def run_rounds(
    runs: Sequence[PubRun],
    multibackend: MultiBackend,
    seed: int,
    journal: Journal,
    control: Control,
    opening: Mapping[str, Any] | None = None,
) -> None:
    """Take all pubs through their rounds together, so that they share jobs.

    A round is written down before it is measured, and one that `journal` holds is taken as it
    stands. The `opening` entries go with the first, once every order has passed its checks.
    """
    seeds = np.random.default_rng(seed).integers(2**63, size=len(runs)).tolist()
    for number in count():
        control.check()
        for index, run in enumerate(runs):
            run.revise(journal, f"pub {index}")
        if tree := journal.get(key := f"round {number}"):
            allocations = _allocations_from_tree(runs, tree)
            angles.from_journal(runs, tree.get("angles"))
        else:
            review_so_far(runs)
            pools = calibrations.pool(runs)
            angles.plan(runs)
            wanted = [run.wanted() for run in runs]
            lacking = [own if r.last_rounds else None for r, own in zip(runs, wanted, strict=True)]
            calibrations.measure_once(pools, lacking)
            if control.bill.has_budget:
                allocations = within_budget(runs, wanted, control.bill)
            else:
                allocations = affordable(runs, wanted, control.bill.meter)
            if not any(allocations):
                return
        fresh = None if tree else round_to_tree(runs, allocations)
        orders = {
            i: runs[i].spend(allocation, seeds[i])
            for i, allocation in enumerate(allocations)
            if allocation
        }
        simulated = multibackend.offers_exact_values
        if fresh:
            moves = calibrations.moves(pools, orders, multibackend)
            tree = {**fresh, "pools": pools, "moves": moves, "angles": angles.to_journal(runs)}
            journal.flush(0 if simulated else sum(map(_bytes_for, orders.values())))
            journal.update({**(opening or {}), key: tree} if not number else {key: tree})
        journal.flush()
        for run, allocation in zip(runs, tree["asks"], strict=True):
            # An older checkpoint may have shared out its shots around an earlier run's calibration.
            run.sample_set.samples += samples_from_tree(
                allocation.get("carried", ()) if allocation else ()
            )
        calibrations.move(orders, tree.get("moves", ()))
        if control.bill.meter.capped or control.bill.has_budget:
            control.bill.expect(angles.job_seconds(runs, list(orders.values())))
        measured = angles.measure(runs, orders, seed + number, journal, key, control)
        sample_sets = dict(zip(orders, measured, strict=True))
        for index, sample_set in sample_sets.items():
            runs[index].sample_set.absorb(sample_set)
        calibrations.hand_round(tree.get("pools", ()), runs, sample_sets)


def _shots_on_a_simulator(run: PubRun) -> int:
    """What a parameter set needs, on average over a few, under the noise of the calibration."""
    device, estimand = run.multibackend.device, run.estimand
    if len(estimand.values) > _TRIED_SETS:
        values = spread_out(estimand.values, _TRIED_SETS)
        rows, sets = (len(estimand.constants),), (len(values), 1)
        estimand = replace(estimand, values=values, observables_shape=rows, values_shape=sets)
    lifelike = bool(device.idle_factor)
    likely = Simulator(Lifelike.read(lifelike).completed(device)[0], lifelike=lifelike, seed=0)
    multibackend = MultiBackend([device], [SimulatedBackend(likely, device, run.options)])
    prepared = replace(run.prepared, caches=Caches(), measurements=MeasurementPlan())
    trial = PubRun(prepared, estimand, multibackend, run.options, run.max_shots)
    trial.forecast = Forecast(trial, None)
    run_rounds([trial], multibackend, 0, Journal(), Control())
    return (sum(trial.round_shots) + trial.shortfall) // len(estimand.values)


def _bytes_for(order: ShotOrder) -> int:
    """Room for an order's shots, twice: as its jobs return them, and in the record."""
    settings = order.measurements.settings
    widths = [
        sum(len(settings[index].wires) for index in pack) for pack in order.measurements.packs
    ]
    return 2 * int(order.shots.sum(axis=1) @ -(-np.array(widths) // 8))


def round_to_tree(
    runs: Sequence[PubRun], allocations: Sequence[ShotAllocation | None]
) -> dict[str, Any]:
    def tree(run: PubRun, allocation: ShotAllocation) -> dict[str, Any]:
        grown = run.measurements is not run.measured_measurements
        measurements = measurements_to_tree(run.measurements) if grown else None
        return {**allocation._asdict(), "agenda": measurements}

    return {
        "asks": [
            allocation and tree(run, allocation)
            for run, allocation in zip(runs, allocations, strict=True)
        ]
    }


def _allocations_from_tree(
    runs: Sequence[PubRun], tree: Mapping[str, Any]
) -> list[ShotAllocation | None]:
    for run, allocation in zip(runs, tree["asks"], strict=True):
        run.sample_set.warnings += tree.get("warnings", [])
        if allocation and allocation["agenda"]:
            run.adopt(measurements_from_tree(allocation["agenda"]))
    return [
        allocation and ShotAllocation(allocation["shots"], allocation["unit"])
        for allocation in tree["asks"]
    ]
