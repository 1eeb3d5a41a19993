"""What a run would cost, without running it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from quiesce.circuits.clifford import is_clifford
from quiesce.circuits.commutation import Elementary
from quiesce.circuits.layered import Layered
from quiesce.errors import QuiesceError
from quiesce.execution.agenda import Agenda
from quiesce.execution.fleet import Fleet
from quiesce.execution.meter import Meter, duration
from quiesce.execution.orders import Control
from quiesce.execution.simulated import SimulatedBackend
from quiesce.noise.lifelike import Lifelike
from quiesce.planning.data import Floats
from quiesce.planning.translation import SWAP_GATES
from quiesce.results.tables import Table
from quiesce.simulation import Simulator
from quiesce.storage.journal import Journal
from quiesce.workflow.forecast import gate_decay
from quiesce.workflow.rounds import LEAST_SHOTS, PubRun, run_rounds
from quiesce.workflow.spending import LARGE_BILL, uncapped, usage

_WIDEST_TRIED, _TRIAL_WORK, _TRIED_SETS = 10, 2e10, 3
_FAINT = 0.6  # of the signal
_CLIFFORD_WORK = 2e5  # rows times terms
_AROUND_A_TRIAL = (2.2, 2.7)  # a real device is noisier than its calibration more often than not


@dataclass(frozen=True)
class Preview:
    """One pub's plan. Under a `precision`, `shots` is a forecast that the pilot will correct."""

    method: str
    circuits: int  # distinct ones: each variant in each basis, and the readout calibrations
    shots: int  # for each parameter set
    total_shots: int
    device_seconds: float  # by IBM's formula for usage; queues are not counted
    layouts: Sequence[tuple[int, ...]]
    reason: str  # for the method, if it was chosen automatically
    warnings: Sequence[str]
    shots_range: tuple[int, int] = (0, 0)  # for each parameter set; under `shots=`, twice the same
    device_seconds_range: tuple[float, float] = (0.0, 0.0)
    # Each of these is a pair: in the circuit as given, and in the largest unamplified one to run.
    two_qubit_gates: tuple[int, int] = (0, 0)
    depth: tuple[int, int] = (0, 0)  # in layers of two-qubit gates
    swaps: tuple[int, int] = (0, 0)  # the circuit's own, and those that routing adds
    overhead: float | None = None  # of "pec": the factor by which its signs multiply the shots
    # For each observable, the share of its value that gate noise should leave.
    signals: Floats = field(default_factory=lambda: np.empty(0), compare=False)

    def _table(self) -> Table:
        cells = (self.circuits, len(self.layouts), self.shots, self.total_shots)
        return Table(
            title=f"Plan for {self.method!r}" + f": {self.reason}" * bool(self.reason),
            headers=["circuits", "layouts", "shots per set", "shots in all", "device time"],
            rows=[[*(f"{cell:,}" for cell in cells), duration(self.device_seconds)]],
            notes=[
                *_range_notes(self.shots_range, self.device_seconds_range, " for each set"),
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
        return [
            f"{changes}, swaps added {self.swaps[1]:,}.",
            f"Gate noise should leave {' to '.join(ends)} of the signal.",
            *[f"Sampling overhead {self.overhead or 1:.3g}."] * (self.overhead is not None),
        ]

    def __str__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()


class Previews(list[Preview]):
    """Each pub's plan, and the totals for one run of them all, in which pubs share their jobs."""

    total_shots: int
    shots_range: tuple[int, int]
    device_seconds: float
    device_seconds_range: tuple[float, float]

    def __init__(self, groups: Sequence[Sequence[PubRun]], meter: Meter) -> None:
        runs = [run for group in groups for run in group]
        shots = {run: expected_shots(run) for run in runs}
        super().__init__(preview(*group, known=shots) for group in groups)
        low, self.total_shots, high = (
            sum(shots[r][k] * len(r.bindings) for r in runs) for k in range(3)
        )
        least, self.device_seconds, most = _seconds(runs, shots)
        self.shots_range, self.device_seconds_range = (low, high), (least, most)
        note = ""
        if not meter.fits(self.device_seconds):
            fate = "may end early" if meter.fits(least) else "would be refused"
            note = f"{meter.shortfall(self.device_seconds, 'The run')}, so it {fate}."
        elif not meter.capped and most > LARGE_BILL:
            note = uncapped(most)
        if note:
            self[:] = [replace(own, warnings=[*own.warnings, note]) for own in self]

    def __str__(self) -> str:
        total = (
            f"In all: {self.total_shots:,} shots, {duration(self.device_seconds)} of device time."
        )
        notes = _range_notes(self.shots_range, self.device_seconds_range, "")
        return "\n\n".join([*map(str, self), *[" ".join([total, *notes])] * (len(self) > 1)])


def _range_notes(shots: tuple[int, int], seconds: tuple[float, float], each: str) -> list[str]:
    times = " to ".join(map(duration, seconds))
    return [f"Expect {shots[0]:,} to {shots[1]:,} shots{each}, and {times}."] * (
        shots[0] < shots[1]
    )


def expected_shots(run: PubRun) -> tuple[int, int, int]:
    """Low, likely and high, for each parameter set. An easy circuit is tried on the simulator."""
    if run.problem.precision and not run.warm_start and _is_quick_to_simulate(run):
        with suppress(QuiesceError):
            shots = _tried(run)
            low, high = run.around(shots, *_AROUND_A_TRIAL)
            return low, shots, high
    low, high = run.shots_range()
    return low, run.forecast(), high


def _is_quick_to_simulate(run: PubRun) -> bool:
    variants = run.plan.variants
    if not variants or run.plan.share < 1 or len(run.fleet.devices) > 1:
        return False
    rows, widest = sum(len(v.layered) for v in variants), max(len(v.layout) for v in variants)
    if widest <= _WIDEST_TRIED:
        return rows * 4**widest <= _TRIAL_WORK
    few = rows * len(run.question.terms) <= _CLIFFORD_WORK and run.options.twirling
    return few and not run.question.names and all(is_clifford(v.layered) for v in variants)


def _tried(run: PubRun) -> int:
    """The shots that a few parameter sets take under the noise that the calibration suggests."""
    device, question = run.fleet.device, run.question
    if len(question.values) > _TRIED_SETS:
        values = question.values[:: -(-len(question.values) // _TRIED_SETS)]
        rows, sets = (len(question.constants),), (len(values), 1)
        question = replace(question, values=values, observables_shape=rows, values_shape=sets)
    lifelike = bool(device.idle_factor)
    likely = Simulator(Lifelike.read(lifelike).completed(device)[0], lifelike=lifelike, seed=0)
    fleet = Fleet([device], [SimulatedBackend(likely, device, run.options)])
    trial = PubRun(
        replace(run.prepared, memo={}, agenda=Agenda()), question, fleet, run.options, run.max_shots
    )
    run_rounds([trial], fleet, 0, Journal(), Control())
    return sum(trial.round_shots) // len(question.values)


def _seconds(runs: Sequence[PubRun], shots: Mapping[PubRun, Sequence[int]]) -> list[float]:
    """Low, likely and high."""
    rounds = 1 + any(run.plan.share < 1 for run in runs)
    pilots = any(run.problem.precision and not run.warm_start for run in runs)
    extra = [0, 1, 3] if pilots else [0, 0, any(run.problem.precision for run in runs)]
    return [usage(runs, [shots[run][k] for run in runs], rounds + extra[k]) for k in range(3)]


def preview(
    run: PubRun, check: PubRun | None = None, *, known: Mapping[PubRun, Sequence[int]] | None = None
) -> Preview:
    runs = [run, check] if check else [run]
    known = known or {each: expected_shots(each) for each in runs}
    totals = [sum(known[each][k] * len(each.bindings) for each in runs) for k in range(3)]
    (low, shots, high), seconds = (
        (-(-n // len(run.bindings)) for n in totals),
        _seconds(runs, known),
    )
    notes = list(run.plan.warnings)
    if run.problem.precision and run.forecast() > run.max_shots:
        notes.append(f"This passes max_shots ({run.max_shots:,}), so run() would refuse it.")
    if run.problem.shots and run.problem.shots < LEAST_SHOTS * len(run.agenda.packs):
        notes.append("These shots cannot cover the circuits, so run() would refuse them.")
    sizes = _sizes(run)
    if low < high and sizes["signals"].min() < _FAINT and not _is_quick_to_simulate(run):
        notes.append("Noise this strong is hard to foresee, so the run may need far more shots.")
    if run.plan.share < 1:
        notes.append("Only the first round's circuits are known before it has been measured.")
    return Preview(
        method=run.method.name,
        circuits=sum(len(each.agenda.packs) for each in runs),
        shots=shots,
        total_shots=totals[1],
        device_seconds=seconds[1],
        layouts=list(dict.fromkeys(variant.shown_layout for variant in run.plan.variants)),
        reason=run.plan.summary.get("reason", ""),
        warnings=notes,
        shots_range=(low, high),
        device_seconds_range=(seconds[0], seconds[2]),
        overhead=run.plan.summary.get("overhead"),
        **sizes,
    )


def _sizes(run: PubRun) -> dict[str, Any]:
    question, prepared = run.question, run.prepared
    if not run.plan.variants:
        return {"signals": np.ones(question.observables_shape)}
    source = (prepared.source or prepared.problem).circuit
    elementary = Elementary.of(source)
    given = elementary.layered if elementary else Layered.of(source)
    sent = [problem.translation for problem in prepared.portions or [prepared.problem]]
    sizes = abs(question.coefficients)
    lost = sizes @ -np.expm1(-gate_decay(run.plan, run.problem, run.memo))
    return {
        "two_qubit_gates": (int(given.pairs.sum()), max(int(t.layered.pairs.sum()) for t in sent)),
        "depth": (given.layers[1], max(t.layered.layers[1] for t in sent)),
        "swaps": (
            given.circuit.count_ops().get("swap", 0),
            max(-(-t.routing_gates // SWAP_GATES) for t in sent),
        ),
        "signals": 1
        - (lost / np.maximum(sizes.sum(axis=1), 1e-300)).reshape(question.observables_shape),
    }
