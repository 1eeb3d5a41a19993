"""The short trip that measures the couplers' angle errors, before the shots that it corrects.

One trip serves all pubs and parameter sets of a run, and each pub pays a part of its shots. No
design without it comes near: a value is far from linear in the errors of a deep circuit, so a
correction afterwards leaves a third of the error, however many shots measure the response.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import ceil, inf
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, eye_array

from quiesce.circuits.fractional import in_range
from quiesce.circuits.layered import Kind, Layered
from quiesce.codec import from_tree, to_tree
from quiesce.errors import NotApplicableError
from quiesce.execution.angles import Expressions
from quiesce.execution.budget import apportion
from quiesce.execution.caches import Caches
from quiesce.execution.control import Control
from quiesce.execution.measurements import MeasurementPlan
from quiesce.execution.orders import SampleSet, ShotOrder
from quiesce.execution.statistics import Measured, tally
from quiesce.learning.angles import MARGIN, AngleExperiment
from quiesce.noise.angles import ANGLE_ERROR, AngleErrors
from quiesce.planning.plan import Variant
from quiesce.planning.sweep import spread_out
from quiesce.reduction.tree import leaves
from quiesce.results.unamplified import Unamplified
from quiesce.storage.journal import Journal

if TYPE_CHECKING:
    from quiesce.workflow.rounds import PubRun

Spans = dict[tuple[int, int], tuple[float, float]]

_NEGLIGIBLE = 0.25  # of an error bar: such a bias adds 3% to the whole error
_WORTH_A_TRIP = 0.5  # of an error bar
_USUAL_SHARE, _MOST_SHARE = 0.05, 0.25  # of the shots; the second only to give each circuit a few
_LEAST_SHOTS = 32  # of a circuit
_CONTRAST = 0.6  # that noise should leave of the longest sequence
_FORECAST_SETS = 3


class _Need(NamedTuple):
    spans: Spans  # of the couplers that have not been measured at those angles
    tolerance: float  # the angle error that would move a value by its error bar


@dataclass(eq=False)
class GateAngles:
    """Where one pub stands with them."""

    errors: AngleErrors = field(default_factory=AngleErrors)  # as measured in this sitting
    earlier: AngleErrors = field(default_factory=AngleErrors)  # and in the one before
    paid: list[int] = field(default_factory=list)  # its shots in each trip, over all sets
    trip: AngleTrip | None = None  # that must come before its next round
    part: int = 0  # of that trip's shots
    needs: dict[int, _Need] = field(default_factory=dict)  # by the number of variants

    @property
    def correction(self) -> AngleErrors:
        return self.errors or self.earlier

    @property
    def shots(self) -> int:
        return sum(self.paid) + self.part

    def settle(self, errors: AngleErrors) -> None:
        """The trip has been made."""
        self.paid.append(self.part)
        self.errors, self.trip, self.part = errors, None, 0


@dataclass(frozen=True, eq=False)
class AngleTrip:
    experiment: AngleExperiment
    measurements: MeasurementPlan
    shots: NDArray[np.int64]  # of each pack
    unit: int
    exact: bool = False
    # Hardware may drift in the queue, so it takes the same shots again beside those it corrects.
    repeated: bool = False


class _Circuits(NamedTuple):
    key: object
    variants: Sequence[Variant]
    measurements: MeasurementPlan
    caches: Caches


@dataclass
class _CircuitCache:
    """Those of the latest experiment, for a budget's search and for a loop's next run."""

    latest: _Circuits | None = None


def plan(runs: Sequence[PubRun]) -> None:
    """Decide whether the next round needs a trip first, and tell each pub its part in it."""
    needs = {run: _need(run) for run in runs}
    payers = [run for run, need in needs.items() if need.spans]
    trip = _trip(payers, [needs[run] for run in payers]) if payers else None
    parts = np.zeros(len(runs), dtype=np.int64)
    if trip and not trip.exact:
        budgets = np.array([_budget(run) * (run in payers) for run in runs], dtype=float)
        shots = trip.shots.sum() * (1 + trip.repeated)
        parts = apportion(shots * budgets / budgets.sum(), parts, 1)
    for run, part in zip(runs, parts.tolist(), strict=True):
        run.angles.trip, run.angles.part = trip if run in payers else None, part


def _budget(run: PubRun) -> int:
    return run.forecast.budget * len(run.bindings)


def _need(run: PubRun) -> _Need:
    if run.last_rounds or not _may_measure(run):
        return _Need({}, inf)
    known, count = run.angles.needs, len(run.plan.variants)
    if count not in known:
        errors = run.angles.errors
        spans = {c: span for c, span in _spans(run).items() if not _covers(errors, c, span)}
        response = _response(run) if spans else 0.0
        known[count] = (
            _Need(spans, run.forecast.error_bar / response) if response else _Need({}, inf)
        )
    return known[count]


def _may_measure(run: PubRun) -> bool:
    """By default, not where each circuit has a price, nor on a simulator without any noise."""
    options, multibackend = run.options, run.multibackend
    device = multibackend.device
    if not (options.gate_angles and options.twirling and "rzz" in device.gates):
        return False
    if options.gate_angles is True or multibackend.offers_exact_values:
        return True
    is_ideal = not (device.idle_factor or device.gates["rzz"].published.any())
    return not (is_ideal or multibackend.billed_circuits(2 * _LEAST_SHOTS, _LEAST_SHOTS))


def _covers(errors: AngleErrors, coupler: tuple[int, int], span: tuple[float, float]) -> bool:
    angles = errors.angles[(errors.couplers == coupler).all(axis=1)]
    return (
        bool(len(angles)) and angles.min() - MARGIN <= span[0] <= span[1] <= angles.max() + MARGIN
    )


def _spans(run: PubRun) -> Spans:
    """The least and the greatest angle that each coupler is to turn by, in any variant and set."""
    spans: Spans = {}
    on_wires: dict[Layered, Spans] = {}
    for variant in run.plan.variants:
        if variant.layered not in on_wires:
            on_wires[variant.layered] = _spans_on_wires(variant.layered, run.bindings)
        for wires, span in on_wires[variant.layered].items():
            _widen(spans, [variant.layout[wire] for wire in wires], span)
    return spans


def _spans_on_wires(circuit: Layered, bindings: Sequence[Mapping[str, float]]) -> Spans:
    gates = np.unique(circuit.rows[circuit.where(Kind.RZZ)][["a", "b", "symbol", "angle"]])
    used, places = np.unique(np.append(0, abs(gates["symbol"])), return_inverse=True)
    expressions = Expressions([circuit.symbols[symbol - 1] for symbol in used[1:]])
    low, high = np.full(len(gates), inf), np.zeros(len(gates))
    for values in bindings if len(used) > 1 else bindings[:1]:
        symbolic = np.sign(gates["symbol"]) * expressions(values)[places[1:]]
        sizes = in_range(gates["angle"] + symbolic).sizes
        low, high = np.minimum(low, sizes), np.maximum(high, sizes)
    spans: Spans = {}
    for wires, *span in zip(gates[["a", "b"]].tolist(), low.tolist(), high.tolist(), strict=True):
        _widen(spans, wires, span)
    return spans


def _widen(spans: Spans, qubits: Sequence[int], span: Sequence[float]) -> None:
    coupler = min(qubits), max(qubits)
    low, high = spans.get(coupler, span)
    spans[coupler] = min(low, span[0]), max(high, span[1])


def _response(run: PubRun) -> float:
    """By how much a value may move for each radian of error, as the bias budget has it."""
    estimand, largest = run.estimand, 0.0
    for row in spread_out(estimand.values, _FORECAST_SETS).tolist():
        values = dict(zip(estimand.names, row, strict=True))
        for _, leaf in leaves(run.plan):
            sources = Unamplified(leaf, run.multibackend.device, values)
            largest = max(largest, sources.angle_response().max())
    return float(largest * abs(estimand.coefficients).sum(axis=1).max())


def _trip(runs: Sequence[PubRun], needs: Sequence[_Need]) -> AngleTrip | None:
    """With the shots that leave a negligible error, if the pubs can spare them."""
    tolerance = min(need.tolerance for need in needs)
    if runs[0].options.gate_angles == "auto" and _WORTH_A_TRIP * tolerance > ANGLE_ERROR:
        return None
    spans: Spans = {}
    for need in needs:
        for coupler, span in need.spans.items():
            _widen(spans, coupler, span)
    depth = max(variant.layered.layers[1] for run in runs for variant in run.plan.variants)
    experiment = AngleExperiment.of(spans, depth)
    circuits = _circuits(runs, experiment)
    measurements = circuits.measurements
    if not tolerance:
        ones = np.ones(len(measurements.packs), dtype=np.int64)
        return AngleTrip(experiment, measurements, ones, 1, exact=True)

    owners = (measurements.variant_of[pack] for pack in measurements.packs)
    weights = np.array([max(circuits.variants[k].weight for k in own) for own in owners])
    repeated = runs[0].multibackend.device.is_hardware
    budget = sum(map(_budget, runs)) / (1 + repeated)
    enough = (_NEGLIGIBLE * tolerance * _CONTRAST * experiment.lengths[-1]) ** -2
    wanted = weights * min(enough, _USUAL_SHARE * budget / weights.sum())
    wanted = np.maximum(wanted, _LEAST_SHOTS)
    if wanted.sum() > _MOST_SHARE * budget:
        return None
    unit = runs[0].multibackend.unit(ceil(wanted.sum()), len(wanted))
    shots = apportion(wanted, np.full(len(wanted), ceil(_LEAST_SHOTS / unit)), unit)
    if shots.sum() > 2 * _MOST_SHARE * budget:  # the service takes no fewer in a circuit
        return None
    trip = AngleTrip(experiment, measurements, shots, unit, repeated=repeated)
    return trip if _is_accepted(runs, trip) else None


def _is_accepted(runs: Sequence[PubRun], trip: AngleTrip) -> bool:
    """A service whose compiler may merge a sequence's gates is of no use here."""
    multibackend = runs[0].multibackend
    if not multibackend.offers_exact_values:
        try:
            multibackend.check(_order(runs, trip, 0))
        except NotApplicableError:
            return False
    return True


def _circuits(runs: Sequence[PubRun], experiment: AngleExperiment) -> _Circuits:
    """Pairs run side by side, unless a sampler that simulates would get wider circuits by that."""
    multibackend, cache = runs[0].multibackend, runs[0].caches.of(_CircuitCache)
    key = experiment.couplers.tobytes(), experiment.angles.tobytes(), experiment.lengths
    circuits = cache.latest
    if circuits is None or circuits.key != key:
        variants = experiment.variants(multibackend.devices[0])
        widest = max(len(variant.layout) for run in runs for variant in run.plan.variants)
        pack = multibackend.takes_any_width or len(np.unique(experiment.couplers)) <= widest
        nothing = [None] * len(variants)
        measurements = MeasurementPlan().covering(
            variants,
            nothing,
            nothing,
            multibackend.part_of,
            readout=False,
            pack=pack,
            any_width=True,
        )
        circuits = cache.latest = _Circuits(key, variants, measurements, Caches())
    return circuits


def _planned(runs: Sequence[PubRun]) -> tuple[list[PubRun], AngleTrip | None]:
    """The pubs that pay for the next trip, and that trip."""
    payers = [run for run in runs if run.angles.trip]
    return payers, payers[0].angles.trip if payers else None


def _order(payers: Sequence[PubRun], trip: AngleTrip, seed: int) -> ShotOrder:
    circuits = _circuits(payers, trip.experiment)
    what = circuits.variants, trip.measurements, trip.shots[:, None], trip.unit
    return ShotOrder(*what, [{}], seed, trip.exact, circuits.caches)


def job_seconds(runs: Sequence[PubRun], orders: Sequence[ShotOrder]) -> list[float]:
    """The estimate of each job of a round with these `orders`, and of the trip before it."""
    multibackend = runs[0].multibackend
    payers, trip = _planned(runs)
    if trip is None:
        return multibackend.job_seconds(orders)
    own = [_order(payers, trip, 0)]
    return multibackend.job_seconds(own) + multibackend.job_seconds([*orders, *own * trip.repeated])


def to_journal(runs: Sequence[PubRun]) -> dict[str, Any] | None:
    _, trip = _planned(runs)
    parts = [run.angles.part if run.angles.trip else None for run in runs]
    return {"trip": to_tree(trip, AngleTrip), "parts": parts} if trip else None


def from_journal(runs: Sequence[PubRun], tree: Mapping[str, Any] | None) -> None:
    trip = from_tree(tree["trip"], AngleTrip) if tree else None
    for run, part in zip(runs, tree["parts"] if tree else [None] * len(runs), strict=True):
        run.angles.trip, run.angles.part = None if part is None else trip, part or 0


def measure(
    runs: Sequence[PubRun],
    orders: Mapping[int, ShotOrder],
    seed: int,
    journal: Journal,
    key: str,
    control: Control,
) -> list[SampleSet]:
    """Measure the runs' `orders` with corrected angles, after the trip that is planned, if any."""
    multibackend = runs[0].multibackend

    def with_corrections(more: Sequence[ShotOrder]) -> list[SampleSet]:
        own = [replace(o, correction=runs[index].angles.correction) for index, o in orders.items()]
        return multibackend.measure([*own, *more], journal, key, control)

    payers, trip = _planned(runs)
    if trip is None:
        return with_corrections([])
    first, second = (_order(payers, trip, 2 * seed + number) for number in range(2))
    taken = multibackend.measure([first], journal, f"{key}/angles", control)
    errors, before = _fit(trip, taken[0]), [run.angles.errors for run in payers]
    for run, known in zip(payers, before, strict=True):
        run.angles.errors = known + errors
    sample_sets = with_corrections([second] * trip.repeated)
    if trip.repeated:
        taken.append(sample_sets.pop())
        errors = errors.checked_by(_fit(trip, taken[1]))
    for run, known in zip(payers, before, strict=True):
        run.angles.settle(known + errors)
        for own in taken:
            run.sample_set.absorb(SampleSet(job_ids=own.job_ids, warnings=own.warnings))
    return sample_sets


def _fit(trip: AngleTrip, taken: SampleSet) -> AngleErrors:
    (tallies,) = tally(trip.measurements, taken.samples, 1)
    measured = Measured(trip.measurements, tallies)
    variances = measured.variance(csr_array(eye_array(len(measured.means))))
    return trip.experiment.fit(measured.means, variances)
