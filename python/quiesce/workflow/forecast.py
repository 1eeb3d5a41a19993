"""The one forecast of a run: its signals, error bars, shots and seconds, before any shot.

Plans, the automatic choice, refusals and the sharing of shots all ask it, so they agree.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from math import ceil, sqrt
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from quiesce.circuits.clifford import is_clifford
from quiesce.errors import QuiesceError
from quiesce.execution.budget import prior_shares
from quiesce.execution.costs import pack_seconds
from quiesce.planning.data import Floats
from quiesce.planning.packing import LEVER
from quiesce.reduction.tree import importances
from quiesce.workflow.variance import TYPICAL_MEAN, gate_decay, variance_per_shot

if TYPE_CHECKING:
    from quiesce.workflow.rounds import PubRun

_PILOT_SHARE = 0.1  # of the forecast
_PILOT_SHOTS_PER_PACK = 100
_LEAST_PILOT = 1000
_POOLED_PILOT = 10  # shots of each pack for each set of an average
# The factors by which the shots spent may fall below and rise above their forecast.
_AROUND_A_TRIAL = (1.7, 2.35)  # a real device is noisier than its calibration more often than not
_AROUND_A_KNOWN_STATE = (1.6, 2.5)
_AROUND_THE_WORST_CASE = (2.5, 1.6)
_WIDEST_TRIED, _TRIAL_WORK = 10, 2e10
_CLIFFORD_WORK = 2e5  # rows times terms
_FAINT = 0.25  # of an observable's size, left by noise


class Range(NamedTuple):
    """Nineteen runs in twenty should stay between the ends."""

    low: float
    likely: float
    high: float


@dataclass
class _ForecastCache:
    decay: Floats | None = None
    # By the terms' importance, and the parameter sets that each pack serves.
    shares: dict[tuple[bytes, bytes], Floats] = field(default_factory=dict)
    variance_per_shot: dict[bool, Floats] = field(default_factory=dict)  # by `at_best`


class Forecast:
    """For a run's present plan. Counts of shots are for each parameter set.

    `trial` gives the shots that the run needs on a simulator. It is slow, so it is called only
    where a user is given a figure, or a run would be refused.
    """

    def __init__(self, run: PubRun, trial: Callable[[PubRun], int] | None) -> None:
        self._run, self._trial = run, trial

    @property
    def decay(self) -> Floats:
        """Each term's −log(noisy value / ideal value)."""
        run = self._run
        cache = run.caches.of(_ForecastCache)
        if cache.decay is None:
            cache.decay = gate_decay(run.plan, run.problem)
        return cache.decay

    @property
    def signals(self) -> Floats:
        """For each observable, the share of it that gate noise leaves: Σ|c|·exp(−decay) / Σ|c|."""
        sizes = abs(self._run.estimand.coefficients)
        return 1 - sizes @ -np.expm1(-self.decay) / np.maximum(sizes.sum(axis=1), 1e-300)

    @property
    def raw_bias(self) -> float:
        """The largest bias that gate noise gives an observable, if its terms are typical."""
        lost = -TYPICAL_MEAN * np.expm1(-self.decay)
        return float((abs(self._run.problem.coefficients) @ lost).max())

    @property
    def _effective_sets(self) -> float:
        """By how much an average lowers the variance: 1 / Σw², for its least even weights."""
        average = self._run.estimand.average
        return 1 / (average.patterns**2).sum(axis=1).max(initial=1e-300) if average else 1.0

    @property
    def extrapolated_variances(self) -> Floats:
        """`variances` of a typical extrapolation, whatever the plan."""
        decay = np.minimum(self.decay, 100)
        by_term = np.exp(2 * decay) * (1 + LEVER * decay) ** 2 / self._run.plan.copies
        return self._run.problem.coefficients.power(2) @ by_term / self._effective_sets

    @property
    def hopeless(self) -> NDArray[np.bool_]:
        """For each observable, whether any extrapolation gives an error bar beyond its range."""
        run = self._run
        squares = run.problem.coefficients.power(2)
        shots = (run.planned_shots or run.max_shots) + run.earlier_shots
        variance = self.extrapolated_variances / shots
        faint = squares @ np.exp(-2 * self.decay) < _FAINT**2 * squares.sum(axis=1)
        return faint & (variance > squares.sum(axis=1)) & (not run.exact)

    @cached_property
    def given_up(self) -> NDArray[np.bool_]:
        """The observables that a budget passes over. Raw values that were asked for are not."""
        run = self._run
        rows = np.zeros(len(run.estimand.constants), dtype=bool)
        if not run.method._mitigates:  # it was left raw, which no further shots can change
            rows[list(run.plan.summary.get("hopeless", ()))] = True
        if run.plan.variants and (run.method._mitigates or "reason" in run.plan.summary):
            rows |= self.hopeless
        return rows

    def shares(self) -> Floats:
        """(packs, parameter sets). A set spends little on observables it is not paired with."""
        run = self._run
        overall, estimand = run.problem.importance, run.estimand
        if len(estimand.rows(0)) == len(estimand.constants):
            return np.tile(self._shares_for(overall)[:, None], len(run.bindings))
        matrices = map(estimand.coefficients_for, range(len(run.bindings)))
        own = (np.sqrt(matrix.multiply(matrix).sum(axis=0)) for matrix in matrices)
        return np.transpose([self._shares_for(sizes + 1e-4 * overall) for sizes in own])

    def _shares_for(self, importance: Floats) -> Floats:
        run = self._run
        served = np.where(run.measurements.shared, run.estimand.fits, 1.0)
        served[list(run.served)] = list(run.served.values())
        known = run.caches.of(_ForecastCache).shares
        key = importance.tobytes(), served.tobytes()
        if key not in known:
            sizes, device = importances(run.plan, importance), run.problem.device
            known[key] = prior_shares(run.measurements, run.plan.variants, sizes, device, served)
        return known[key]

    def variances(self, *, at_best: bool = False) -> Floats:
        """Each observable's variance, times the shots for each parameter set."""
        run = self._run
        known = run.caches.of(_ForecastCache).variance_per_shot
        if at_best not in known:
            shares = self._shares_for(run.problem.importance)
            known[at_best] = variance_per_shot(
                run.method,
                run.plan,
                run.problem,
                run.measurements,
                shares,
                self.decay,
                at_best=at_best,
            )
        return known[at_best] / self._effective_sets

    @property
    def error_bar(self) -> float:
        """The widest one: the precision, or what the shots that are allowed can reach."""
        run = self._run
        if run.exact:
            return 0.0
        reached = sqrt(self.variances().max() / (run.planned_shots or run.max_shots))
        return max(reached, run.problem.precision or 0.0)

    @property
    def least_pilot(self) -> int:
        run = self._run
        packs = len(run.measurements.packs)
        in_all = max(_LEAST_PILOT, _PILOT_SHOTS_PER_PACK * packs)
        return min(max(in_all // run.estimand.pooled, _POOLED_PILOT * packs), run.max_shots)

    def _needed(self, *, at_best: bool = False) -> int:
        """The shots that the precision takes by the calibration, whatever `max_shots` allows."""
        precision = self._run.problem.precision
        assert precision
        return max(int(self.variances(at_best=at_best).max() / precision**2), self.least_pilot)

    @property
    def budget(self) -> int:
        """The shots that the first rounds are shares of. This takes no trial."""
        run = self._run
        if not run.plan.variants or not run.problem.precision:
            return run.shots if run.plan.variants else 0
        if run.warm_start:
            wanted = run.warm_start.wanted(run.measurements, len(run.bindings))
            return min(int(wanted[:, 0].sum()), run.max_shots)
        return min(self._needed(), run.max_shots)

    def pilot(self, left: int) -> int:
        """The shots that measure the variances, when so many of the budget are `left`."""
        if self._in_doubt:  # it may show that the rest is not worth taking
            left = min(left, self._needed(at_best=True))
        return max(int(_PILOT_SHARE * left), self.least_pilot)

    @property
    def _in_doubt(self) -> bool:
        """Whether the calibration alone puts the precision beyond `max_shots`."""
        run = self._run
        if not (run.plan.variants and run.problem.precision) or run.warm_start or run.capped:
            return False
        return self._needed() > run.max_shots

    @property
    def _out_of_reach(self) -> bool:
        return self._in_doubt and self._needed(at_best=True) > self._run.max_shots

    @property
    def is_refused(self) -> bool:
        """Whether the precision is surely beyond `max_shots`.

        The calibration does not tell a state's variance, so it is not enough that a typical state
        would take too many. The best state must, or a trial. Otherwise the pilot decides.
        """
        if not self._in_doubt:
            return False
        return self._out_of_reach or (self._tried or 0) > self._run.max_shots

    @property
    def can_be_tried(self) -> bool:
        """Whether a simulation of the whole run is quick."""
        run = self._run
        variants = run.plan.variants
        if not variants or run.plan.share < 1 or len(run.multibackend.devices) > 1:
            return False
        if run.estimand.average:  # a few of its sets do not speak for their mean
            return False
        rows, widest = sum(len(v.layered) for v in variants), max(len(v.layout) for v in variants)
        if widest <= _WIDEST_TRIED:
            return rows * 4**widest <= _TRIAL_WORK
        few = rows * len(run.estimand.terms) <= _CLIFFORD_WORK and run.options.twirling
        return few and not run.estimand.names and all(is_clifford(v.layered) for v in variants)

    @cached_property
    def _tried(self) -> int | None:
        if self._trial and self.can_be_tried and not (self._run.warm_start or self._out_of_reach):
            with suppress(QuiesceError):
                return self._trial(self._run)
        return None

    @cached_property
    def shots(self) -> Range:
        """Those that the run will take or, if it is refused, those that it would need."""
        run = self._run
        if not (run.plan.variants and run.problem.precision):
            return Range(self.budget, self.budget, self.budget)
        if self._tried is not None:
            likely, (below, above) = self._tried, _AROUND_A_TRIAL
        else:
            likely = self._needed() if self._in_doubt else self.budget
            known = run.warm_start or not np.isnan(run.measurements.known("spreads", np.nan)).all()
            below, above = _AROUND_A_KNOWN_STATE if known else _AROUND_THE_WORST_CASE
        low = max(ceil(likely / below), min(_LEAST_PILOT // 2 // run.estimand.pooled, likely))
        if self.is_refused:
            return Range(low, likely, int(likely * above))
        return Range(*(min(count, run.max_shots) for count in (low, likely, int(likely * above))))

    @property
    def may_stop_short(self) -> bool:
        """Whether the run would start, though the precision will likely prove too dear."""
        if self._run.capped or not self._run.problem.precision or self.is_refused:
            return False
        return self._in_doubt if self._tried is None else self._tried > self._run.max_shots


def running_seconds(run: PubRun, shots: float) -> Floats:
    """Each device's time for `shots` of each parameter set, without the overhead of jobs."""
    if not run.plan.variants:
        return np.zeros(len(run.multibackend.devices))
    each = pack_seconds(run.plan.variants, run.measurements, run.multibackend.device, run.caches)
    homes = run.multibackend.homes(run.measurements)
    seconds = shots * each * run.forecast.shares().sum(axis=1)
    return np.bincount(homes, seconds, len(run.multibackend.devices)).astype(float)


def usage(runs: Sequence[PubRun], shots: Sequence[float], rounds: int = 1) -> float:
    """IBM's formula for runs that share their jobs, with `shots` for each set of each run."""
    pairs = list(zip(runs, shots, strict=True))
    seconds = np.sum([running_seconds(*pair) for pair in pairs], axis=0)
    if not seconds.any():
        return 0.0
    total = sum(count * len(run.bindings) for run, count in pairs)
    shares = seconds[seconds > 0] / seconds.sum()
    jobs = sum(
        ceil(total * share / runs[0].multibackend.job_shots) + rounds - 1 for share in shares
    )
    return float(seconds.sum() + runs[0].multibackend.job_overhead * jobs)


def _with_angle_shots(run: PubRun) -> Range:
    """For each set. A budget holds the shots that measure angles, and a precision adds them."""
    added = run.angles.shots / len(run.bindings) if run.problem.precision else 0
    return Range(*(count + added for count in run.forecast.shots))


def device_seconds(runs: Sequence[PubRun]) -> Range:
    """For runs that share their jobs."""
    rounds = 1 + any(run.plan.share < 1 for run in runs)
    rounds += max((1 + run.angles.trip.repeated for run in runs if run.angles.trip), default=0)
    precise = [run for run in runs if run.problem.precision]
    pilots = any(not run.warm_start for run in precise)
    follow_ups = (0, 1, 3) if pilots else (0, 0, int(bool(precise)))
    shots = zip(*map(_with_angle_shots, runs), strict=True)
    return Range(
        *(usage(runs, own, rounds + more) for own, more in zip(shots, follow_ups, strict=True))
    )


def billed_circuits(run: PubRun) -> int:
    """The circuits that a run should send, twirls included, where the service bills each."""
    if not run.plan.variants or run.exact:
        return 0
    shots = int(run.forecast.shots.likely)
    rounds: list[int] = []
    if run.plan.share < 1:
        rounds.append(int(shots * run.plan.share))
    if run.problem.precision and not run.warm_start:
        rounds.append(min(run.forecast.pilot(run.forecast.budget), shots - sum(rounds)))
    rounds.append(shots - sum(rounds))
    packs, circuits = len(run.measurements.packs), 0
    injected = any(v.injection and v.injection.rates.any() for v in run.plan.variants)
    for round_shots in filter(None, rounds):
        unit = run.multibackend.unit(round_shots, packs, injected=injected)
        circuits += run.multibackend.billed_circuits(round_shots, unit)
    circuits *= len(run.bindings)
    if trip := run.angles.trip:
        circuits += run.multibackend.billed_circuits(run.angles.part, trip.unit)
    return circuits


def total_shots(runs: Sequence[PubRun]) -> tuple[int, int, int]:
    """Low, likely and high, over all the parameter sets of all the runs."""
    low, likely, high = (
        int(sum(_with_angle_shots(run)[end] * len(run.bindings) for run in runs))
        for end in range(3)
    )
    return low, likely, high
