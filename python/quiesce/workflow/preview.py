"""What a run would cost, without running it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from quiesce.execution.agenda import CALIBRATION
from quiesce.execution.costs import cost, pause
from quiesce.results.tables import Table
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

    def _table(self) -> Table:
        cells = (self.circuits, len(self.layouts), self.shots, self.total_shots)
        return Table(
            title=f"Plan for {self.method!r}" + f": {self.reason}" * bool(self.reason),
            headers=["circuits", "layouts", "shots per set", "shots in all", "device time"],
            rows=[[*(f"{cell:,}" for cell in cells), f"{self.device_seconds:,.1f} s"]],
            notes=self.warnings,
        )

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
    )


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
