"""What a run would cost, without running it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from quiesce.circuits.commutation import Elementary
from quiesce.circuits.layered import Layered
from quiesce.execution.agenda import CALIBRATION
from quiesce.execution.costs import cost, pause
from quiesce.planning.data import Floats
from quiesce.planning.translation import SWAP_GATES
from quiesce.results.tables import Table
from quiesce.workflow.forecast import gate_decay
from quiesce.workflow.rounds import LEAST_SHOTS, PubRun


@dataclass(frozen=True)
class Preview:
    """One pub's plan. Under a `precision`, `shots` is a first guess that the pilot will correct."""

    method: str
    circuits: int  # distinct ones: each variant in each basis, and the readout calibrations
    shots: int  # for each parameter set
    total_shots: int
    device_seconds: float  # running the shots; queues and loading are not counted
    layouts: Sequence[tuple[int, ...]]
    reason: str  # for the method, if it was chosen automatically
    warnings: Sequence[str]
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
            rows=[[*(f"{cell:,}" for cell in cells), f"{self.device_seconds:,.1f} s"]],
            notes=[*self._circuit(), *self.warnings],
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


def preview(run: PubRun, check: PubRun | None = None) -> Preview:
    runs = [run, check] if check else [run]
    total = sum(each.forecast() * len(each.bindings) for each in runs)
    shots = -(-total // len(run.bindings))
    warnings = list(run.plan.warnings)
    if run.problem.precision and run.forecast() > run.max_shots:
        warnings.append(f"This passes max_shots ({run.max_shots:,}), so run() would refuse it.")
    if run.problem.shots and run.problem.shots < LEAST_SHOTS * len(run.agenda.packs):
        warnings.append("These shots cannot cover the circuits, so run() would refuse them.")
    if run.plan.share < 1:
        warnings.append("Only the first round's circuits are known before it has been measured.")
    return Preview(
        method=run.method.name,
        circuits=sum(len(each.agenda.packs) for each in runs),
        shots=shots,
        total_shots=total,
        device_seconds=sum(map(_seconds, runs)),
        layouts=list(dict.fromkeys(variant.layout for variant in run.plan.variants)),
        reason=run.plan.summary.get("reason", ""),
        warnings=warnings,
        overhead=run.plan.summary.get("overhead"),
        **_sizes(run),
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


def _seconds(run: PubRun) -> float:
    if not run.plan.variants:
        return 0.0
    device = run.fleet.device
    of_variant = [cost(v.layered, v.layout, device).seconds for v in run.plan.variants]
    of_setting = [
        pause(setting.layout, device)
        if setting.variant == CALIBRATION
        else of_variant[setting.variant]
        for setting in run.agenda.settings
    ]
    of_pack = [max(of_setting[setting] for setting in pack) for pack in run.agenda.packs]
    return float(np.sum(of_pack @ run.shares()) * run.forecast())
