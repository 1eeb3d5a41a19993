"""What a run would cost, without running it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from math import ceil
from typing import Any

import numpy as np

from quiesce.circuits.commutation import Elementary
from quiesce.circuits.layered import Layered
from quiesce.execution.meter import Meter, duration
from quiesce.planning.data import Floats
from quiesce.planning.translation import SWAP_GATES
from quiesce.results.tables import Table
from quiesce.workflow.forecast import billed_circuits, device_seconds, total_shots
from quiesce.workflow.rounds import LEAST_SHOTS, PubRun
from quiesce.workflow.spending import LARGE_BILL, uncapped, unsized_refusal

_FAINT = 0.6  # of the signal


@dataclass(frozen=True)
class Preview:
    """What one pub would run and cost, from `Estimator.plan`.

    Under a `precision`, the shots are a forecast, which the run's first round will correct.

    Attributes:
        method: The name of the method that would run.
        circuits: The number of distinct circuits: each variant in each basis, and the readout
            calibrations.
        shots: The shots for each parameter set.
        total_shots: The shots for all parameter sets.
        device_seconds: The device time that the shots should take. Queues are not counted.
        layouts: The physical qubits of each layout that would be used.
        reason: Why that method, if it was chosen automatically.
        warnings: What the run would warn of, and whether it would be refused.
        shots_range: The fewest and the most shots to expect for each parameter set. Under
            `shots=`, the two are equal.
        device_seconds_range: The least and the most device time to expect.
        two_qubit_gates: Their number in the circuit as given, and in the largest unamplified
            circuit that would run.
        depth: The layers of two-qubit gates in those two circuits.
        swaps: The circuit's own swaps, and those that routing adds.
        overhead: For "pec", the factor γ² by which its signs multiply the shots. Otherwise None.
        copies: The copies of the circuit that share each shot.
        trips: The rounds to expect, each of which waits in the device's queue.
        billed_circuits: The circuits sent, twirls included, if the service bills each circuit.
        signals: For each observable, the share of its value that gate noise should leave.
    """

    method: str
    circuits: int
    shots: int
    total_shots: int
    device_seconds: float
    layouts: Sequence[tuple[int, ...]]
    reason: str
    warnings: Sequence[str]
    shots_range: tuple[int, int] = (0, 0)
    device_seconds_range: tuple[float, float] = (0.0, 0.0)
    two_qubit_gates: tuple[int, int] = (0, 0)
    depth: tuple[int, int] = (0, 0)
    swaps: tuple[int, int] = (0, 0)
    overhead: float | None = None
    copies: int = 1
    trips: int = 1
    billed_circuits: int = 0
    signals: Floats = field(default_factory=lambda: np.empty(0), compare=False)

    def _table(self) -> Table:
        cells = (self.circuits, len(self.layouts), self.shots, self.total_shots)
        title = f"Plan for {self.method!r}"
        return Table(
            title=f"{title}: {self.reason}" if self.reason else title,
            headers=["circuits", "layouts", "shots per set", "shots in all", "device time"],
            rows=[[*(f"{cell:,}" for cell in cells), duration(self.device_seconds)]],
            notes=[
                *_range_notes(self.shots_range, self.device_seconds_range, " for each set"),
                *_trip_notes(self.trips),
                *_billing_notes(self.billed_circuits),
                *self._circuit(),
                *self.warnings,
            ],
        )

    def _circuit(self) -> list[str]:
        if not self.layouts:
            return []
        sizes = {"Two-qubit gates": self.two_qubit_gates, "their depth": self.depth}
        changes = ", ".join(f"{name} {old:,} → {new:,}" for name, (old, new) in sizes.items())
        ends = dict.fromkeys(f"{end:.0%}" for end in (self.signals.min(), self.signals.max()))
        notes = [
            f"{changes}, swaps added {self.swaps[1]:,}.",
            f"Gate noise should leave {' to '.join(ends)} of the signal.",
        ]
        if self.copies > 1:
            notes.append(f"Each shot runs {self.copies} copies of the circuit, on disjoint qubits.")
        if self.overhead is not None:
            notes.append(f"Sampling overhead {self.overhead:.3g}.")
        return notes

    def __str__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()


class Previews(list[Preview]):
    """A list with each pub's plan, and the totals for running all the pubs together.

    Pubs that run together share their jobs, so a total can be less than the sum of the parts.

    Attributes:
        total_shots: The shots for all pubs and parameter sets.
        shots_range: The fewest and the most shots to expect in all.
        device_seconds: The device time for all pubs.
        device_seconds_range: The least and the most device time to expect in all.
        billed_circuits: The circuits sent for all pubs, if the service bills each circuit.
        fractional_seconds: The device time for the same error bars on fractional gates, if the
            backend was loaded without them and they would save a third. Otherwise None.
    """

    total_shots: int
    shots_range: tuple[int, int]
    device_seconds: float
    device_seconds_range: tuple[float, float]
    billed_circuits: int
    fractional_seconds: float | None = None

    def __init__(
        self, groups: Sequence[Sequence[PubRun]], meter: Meter, quote: float | None = None
    ) -> None:
        """`quote` is what the jobs should cost, if they have been fitted to a budget."""
        runs = [run for group in groups for run in group]
        super().__init__(preview(*group) for group in groups)
        low, self.total_shots, high = total_shots(runs)
        least, self.device_seconds, most = device_seconds(runs)
        if quote is not None:
            least = self.device_seconds = most = quote
            for index, own in enumerate(self):
                seconds = quote if len(self) == 1 else min(own.device_seconds, quote)
                self[index] = replace(
                    own, device_seconds=seconds, device_seconds_range=(seconds, seconds)
                )
        self.shots_range, self.device_seconds_range = (low, high), (least, most)
        self.billed_circuits = sum(own.billed_circuits for own in self)
        note = ""
        if not meter.fits(self.device_seconds):
            fate = "may end early" if meter.fits(least) else "would be refused"
            note = f"{meter.shortfall(self.device_seconds, 'The run')}, so it {fate}."
        elif refusal := unsized_refusal(runs, meter):
            note = f"run() would refuse this. {refusal}"
        elif quote is None and not meter.capped and most > LARGE_BILL:
            note = uncapped(most)
        if note:
            self._warn(note)

    def _warn(self, note: str) -> None:
        """Add a warning about the whole run to each pub's plan."""
        self[:] = [replace(own, warnings=[*own.warnings, note]) for own in self]

    def __str__(self) -> str:
        if len(self) == 1:
            return str(self[0])
        total = (
            f"In all: {self.total_shots:,} shots, {duration(self.device_seconds)} of device time."
        )
        notes = _range_notes(self.shots_range, self.device_seconds_range, "")
        notes += _billing_notes(self.billed_circuits)
        return "\n\n".join([*map(str, self), " ".join([total, *notes])])


def _range_notes(shots: tuple[int, int], seconds: tuple[float, float], each: str) -> list[str]:
    if shots[0] >= shots[1]:
        return []
    times = " to ".join(map(duration, seconds))
    return [f"Expect {shots[0]:,} to {shots[1]:,} shots{each}, and {times}."]


def _trips(run: PubRun) -> int:
    if not run.plan.variants:
        return 0
    probes = run.plan.share < 1
    pilots = bool(run.problem.precision) and not run.warm_start
    return 1 + probes + pilots + bool(run.angles.trip)


def _trip_notes(trips: int) -> list[str]:
    if trips < 2:
        return []
    return [f"Expect {trips} trips through the queue, since later shots depend on earlier ones."]


def _billing_notes(circuits: int) -> list[str]:
    if not circuits:
        return []
    return [
        f"The service bills circuits and shots, not time. Expect about {circuits:,} circuits, "
        "each with its own minimum price or fee."
    ]


def preview(run: PubRun, check: PubRun | None = None) -> Preview:
    """The forecast for a pub's run, with that of its stand-in if it has a `check`."""
    runs = [run, check] if check else [run]
    totals, seconds = total_shots(runs), device_seconds(runs)
    low, shots, high = (ceil(total / len(run.bindings)) for total in totals)
    notes = list(run.plan.warnings)
    if run.forecast.is_refused:
        notes.append(f"This passes max_shots ({run.max_shots:,}), so run() would refuse it.")
    elif run.forecast.may_stop_short:
        notes.append(
            f"The precision may need more than max_shots ({run.max_shots:,}). If the pilot shows "
            "that, the run ends there."
        )
    if 0 < run.shots < LEAST_SHOTS * len(run.measurements.packs):
        notes.append("These shots cannot cover the circuits, so run() would refuse them.")
    if run.angles.trip:
        notes.append(
            f"A first trip of {run.angles.part:,} shots measures the errors in the rzz angles, "
            "so that the rest can correct them. gate_angles=False leaves it out, and them in."
        )
    sizes = _sizes(run)
    if low < high and sizes["signals"].min() < _FAINT and not run.forecast.can_be_tried:
        notes.append("Noise this strong is hard to foresee, so the run may need far more shots.")
    if run.plan.share < 1:
        notes.append("Only the first round's circuits are known before it has been measured.")
    return Preview(
        method=run.method.name,
        circuits=sum(len(each.measurements.packs) for each in runs),
        shots=shots,
        total_shots=totals[1],
        device_seconds=seconds.likely,
        layouts=list(dict.fromkeys(variant.shown_layout for variant in run.plan.variants)),
        reason=run.plan.summary.get("reason", ""),
        warnings=notes,
        shots_range=(low, high),
        device_seconds_range=(seconds.low, seconds.high),
        trips=max(map(_trips, runs)),
        billed_circuits=sum(map(billed_circuits, runs)),
        copies=run.plan.copies,
        overhead=run.plan.summary.get("overhead"),
        **sizes,
    )


def _sizes(run: PubRun) -> dict[str, Any]:
    """The fields of a `Preview` that describe the circuit, as given and as it would run."""
    estimand, prepared = run.estimand, run.prepared
    if not run.plan.variants:
        return {"signals": np.ones(estimand.observables_shape)}
    source = (prepared.source or prepared.problem).circuit
    elementary = Elementary.of(source)
    given = elementary.layered if elementary else Layered.of(source)
    sent = [problem.translation for problem in prepared.portions or [prepared.problem]]
    return {
        "two_qubit_gates": (int(given.pairs.sum()), max(int(t.layered.pairs.sum()) for t in sent)),
        "depth": (given.layers[1], max(t.layered.layers[1] for t in sent)),
        "swaps": (
            given.circuit.count_ops().get("swap", 0),
            max(ceil(t.routing_gates / SWAP_GATES) for t in sent),
        ),
        "signals": run.forecast.signals.reshape(estimand.observables_shape),
    }
