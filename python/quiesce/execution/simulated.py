"""The simulator as a back end."""

from __future__ import annotations

import math
import uuid
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from qiskit.circuit import CircuitError

from quiesce.circuits.dressing import Dressed
from quiesce.circuits.fractional import in_range
from quiesce.circuits.layered import Kind, Layered, new_rows
from quiesce.circuits.placement import rewritten
from quiesce.device import Device
from quiesce.errors import InputError
from quiesce.execution.angles import NOT_AN_ANGLE
from quiesce.execution.billing import JOB_OVERHEAD
from quiesce.execution.control import Control
from quiesce.execution.costs import pack_seconds
from quiesce.execution.measurements import CALIBRATION
from quiesce.execution.orders import Backend, Options, SampleSet, ShotOrder
from quiesce.execution.pools import map_on
from quiesce.execution.sampled import JOB_SHOTS
from quiesce.noise.noisy import PIECE
from quiesce.planning.samples import Experiment, Outcome
from quiesce.storage.journal import Journal

# One evolution: an order, the settings that share a circuit, a parameter set, and their shots.
_Task = tuple[int, list[int], int, list[int]]


@dataclass
class _VariantCache:
    checked: set[int] = field(default_factory=set)  # the variants that the simulator accepts
    dressed: dict[int, tuple[Dressed, int]] = field(default_factory=dict)


class SimulatedBackend(Backend):
    """`offset` is the number that the device's first qubit has in layouts, which are on `whole`."""

    offers_exact_values = takes_any_width = takes_copies = True

    def __init__(
        self,
        simulator: Any,
        device: Device,
        options: Options,
        *,
        offset: int = 0,
        executor: Executor | None = None,
        job_shots: int = JOB_SHOTS,
        whole: Device | None = None,
    ) -> None:
        self._job_shots, self._whole = job_shots, whole or device
        self._simulator, self._device, self._options = simulator, device, options
        self._offset, self._executor = offset, executor

    def unit(self, shots: int, packs: int, *, injected: bool = False) -> int:
        return 1

    def job_seconds(self, orders: Sequence[ShotOrder]) -> list[float]:
        """What the device would charge, so that a dry run shows the cost and meets the cap."""
        taken = [order for order in orders if not order.exact and order.shots.any()]
        running = (
            pack_seconds(o.variants, o.measurements, self._whole, o.caches) @ o.shots.sum(axis=1)
            for o in taken
        )
        jobs = -(-sum(int(order.shots.sum()) for order in taken) // self._job_shots)
        return [JOB_OVERHEAD + float(sum(running)) / jobs] * jobs if jobs else []

    def check(self, order: ShotOrder) -> None:
        checked = order.caches.of(_VariantCache).checked
        for _, settings, parameter_set, shots in _tasks(0, order):
            variant = order.measurements.settings[settings[0]].variant
            if variant != CALIBRATION and variant not in checked:
                trial = self._experiment(order, settings, parameter_set, shots)
                terms = order.variants[variant].terms
                self._simulator._check(trial.circuit, trial.layout, terms, trial.twirling)
                checked.add(variant)

    def measure(
        self, orders: Sequence[ShotOrder], journal: Journal, key: str, control: Control
    ) -> list[SampleSet]:
        """Simulated shots cost nothing and repeat exactly, so they are not journalled."""
        with control.bill.booked(key, math.fsum(self.job_seconds(orders))):
            return self._sample_sets(orders, control)

    def _sample_sets(self, orders: Sequence[ShotOrder], control: Control) -> list[SampleSet]:
        sample_sets = [SampleSet() for _ in orders]
        tasks = [task for index, order in enumerate(orders) for task in _tasks(index, order)]
        experiments = (self._experiment(orders[task[0]], *task[1:]) for task in tasks)
        outcomes = map_on(self._executor, partial(_simulate, self._simulator), experiments)
        control.progress("simulating", 0, len(tasks))
        for done, (task, outcome) in enumerate(zip(tasks, outcomes, strict=True), 1):
            control.check()
            index, settings, parameter_set, _ = task
            samples = [
                (s, parameter_set, x) for s, x in zip(settings, outcome.samples, strict=True)
            ]
            variant = orders[index].measurements.settings[settings[0]].variant
            engines, warnings = [], list(outcome.warnings)
            if variant != CALIBRATION:
                engines.append(outcome.engine)
                warnings += self._dressed(orders[index], variant)[0].warnings
            sample_sets[index].absorb(
                SampleSet(samples, [], engines, warnings, outcome.truncation_error)
            )
            control.progress("simulating", done, len(tasks))
        return sample_sets

    def _experiment(
        self, order: ShotOrder, settings: list[int], parameter_set: int, shots: list[int]
    ) -> Experiment:
        first = order.measurements.settings[settings[0]]
        layout = tuple(qubit - self._offset for qubit in first.layout)
        injection = (
            None if first.variant == CALIBRATION else order.variants[first.variant].injection
        )
        if first.variant == CALIBRATION:
            circuit, gain, token = rewritten(first.calibration_circuit, self._device), 1.0, None
        else:
            dressed, token = self._dressed(order, first.variant)
            circuit, gain = dressed.layered, order.variants[first.variant].gain
        values = {p: order.bindings[parameter_set][p.name] for p in circuit.parameters}
        correction = order.correction.on_wires(first.layout)
        return Experiment(
            circuit=as_sent(_bound(circuit, values)),
            layout=layout,
            groups=[order.measurements.settings[setting].terms for setting in settings],
            shots=[0] * len(shots) if order.exact else shots,
            twirling=self._options.twirling,
            flip_readout=self._options.flips,
            seed=order.seed_for(settings[0], parameter_set),
            gain=gain if injection is None else 1.0,
            injection=injection,
            key=token
            and (token, tuple(settings), tuple(values.values()), correction.errors.tobytes()),
            correction=correction,
            beside=self._copies_beside(order, settings[0]),
        )

    def _copies_beside(self, order: ShotOrder, setting: int) -> list[tuple[int, ...]]:
        """The layouts of the other copies of a setting's variant."""
        own = order.measurements.settings[setting].variant
        if own == CALIBRATION:
            return []
        first = own - order.variants[own].beside
        return [
            tuple(qubit - self._offset for qubit in variant.layout)
            for index, variant in enumerate(order.variants)
            if index - variant.beside == first and index != own
        ]

    def _dressed(self, order: ShotOrder, index: int) -> tuple[Dressed, int]:
        """What a sampler is sent for a variant, up to the readout, and a token that names it."""
        known = order.caches.of(_VariantCache).dressed
        if index not in known:
            variant = order.variants[index]
            layout = [qubit - self._offset for qubit in variant.layout]
            layered, warnings = self._options.dress(variant, layout, self._device)
            dressed = Dressed(rewritten(layered, self._device), warnings)
            known[index] = dressed, uuid.uuid4().int
        return known[index]


def _simulate(simulator: Any, experiment: Experiment) -> Outcome:
    return simulator._measure(experiment)


def _tasks(index: int, order: ShotOrder) -> list[_Task]:
    tasks: dict[tuple[int, int], _Task] = {}
    for pack, parameter_set in np.argwhere(order.shots).tolist():
        for setting in order.measurements.packs[pack]:
            variant = order.measurements.settings[setting].variant
            owner = variant if variant != CALIBRATION else -1 - setting
            task = tasks.setdefault((owner, parameter_set), (index, [], parameter_set, []))
            task[1].append(setting)
            task[3].append(int(order.shots[pack, parameter_set]))
    return list(tasks.values())


def _bound(layered: Layered, values: dict) -> Layered:
    try:
        return layered.bound(values)
    except (ArithmeticError, CircuitError) as error:
        raise InputError(NOT_AN_ANGLE) from error


def as_sent(bound: Layered) -> Layered:
    """With each `rzz` in range. The Paulis that a device gets through its frame are noiseless."""
    at = np.flatnonzero(bound.where(Kind.RZZ))
    if not len(at):
        return bound
    rows = bound.rows.copy()
    rzz = in_range(rows["angle"][at])
    rows["angle"][at], rows["extra"][at] = rzz.sizes, -1
    back, odd = at[rzz.is_reversed], at[rzz.is_odd]
    flips = new_rows(Kind.X, rows["a"][back])
    phases = new_rows(Kind.Z, [rows["a"][odd], rows["b"][odd]])
    paulis = np.concatenate([flips, flips, phases])
    paulis["name"] = len(bound.names)
    rows = np.insert(rows, np.concatenate([back + 1, back, odd, odd]), paulis)
    return replace(bound, rows=rows, names=(*bound.names, PIECE))
