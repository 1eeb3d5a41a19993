"""A further sitting: more shots on the circuits of a finished run."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from quiesce.device import Device
from quiesce.errors import InputError
from quiesce.execution.avoidance import Avoided
from quiesce.execution.multibackend import MultiBackend
from quiesce.execution.orders import SampleSet
from quiesce.planning.data import Floats
from quiesce.planning.plan import Problem
from quiesce.results.records import Record
from quiesce.workflow.connection import Connection
from quiesce.workflow.options import RunOptions
from quiesce.workflow.rounds import Prepared, PubRun


class ExtendedRun(PubRun):
    """One round on the final plan of an `earlier` run, with a readout calibration of its own."""

    def __init__(self, earlier: Record, problem: Problem, multibackend: MultiBackend) -> None:
        prepared = Prepared(problem, earlier.method, earlier.plan, earlier.measurements)
        budget = int(problem.shots or 0) // earlier.estimand.pooled
        super().__init__(prepared, earlier.estimand, multibackend, earlier.options, budget)
        self._earlier = earlier
        self.angles.earlier = earlier.corrections[-1]
        self.earlier_shots = earlier.rounds.sum() / len(self.bindings)

    def wanted(self) -> Floats | None:
        wanted = super().wanted()
        if wanted is not None:
            self.spent[wanted == 0] = 1  # probes have served their purpose, and get no more shots
        return wanted

    def record(self) -> Record:
        earlier, pooled = self._earlier, SampleSet()
        if not self.round_shots:
            return earlier
        corrections = (*earlier.corrections, self.angles.correction)
        pooled.absorb(earlier.sample_set)
        pooled.absorb(self.sample_set)
        return replace(
            earlier,
            sample_set=pooled,
            rounds=np.append(earlier.rounds, self.rounds),
            angle_errors=corrections if any(corrections) else (),
            sittings=(*earlier.sittings, len(earlier.sample_set.samples)),
        )


def check_extensible(records: Sequence[Record], connection: Connection) -> None:
    """Refuse runs whose shots could not be pooled with those of this connection."""
    name, simulated = " + ".join(connection.names), connection.is_simulated
    for record in records:
        if record.device.name != name:
            raise InputError(
                f"The run was made on {record.device.name}, and this estimator is for {name}. "
                "Extend it with an estimator on the same backend."
            )
        if record.precision == 0:
            raise InputError("The run has exact values, so more shots would add nothing.")
        if record.plan.variants and simulated == bool(record.sample_set.job_ids):
            raise InputError(
                "Shots from quiesce's simulator cannot be pooled with those of a device or a "
                "sampler. Extend the run with an estimator like the one that made it."
            )
        if record.origin.get("real_device", connection.is_paid) != connection.is_paid:
            raise InputError(
                "Shots from a real device cannot be pooled with those of a simulator or a sampler "
                "that stands in for it. Extend the run with an estimator like the one that made it."
            )
        if _measuring(record) != _measuring(records[0]):
            raise InputError(
                "The runs were measured with different options. Extend each by itself."
            )


def check_alive(record: Record, device: Device) -> None:
    """Refuse a run whose qubits or couplers have died since, for its circuits cannot move."""
    qubits = np.flatnonzero(device.dead_qubits).tolist()
    couplers = np.sort(device.arcs[device.coupler_errors >= 1], axis=1).tolist()
    dead = Avoided(frozenset(qubits), frozenset(map(tuple, couplers)))
    if what := dead.used_by(record.plan.variants):
        raise InputError(
            f"The run used {what}, which is now dead (error 1) or ruled out by avoid=. Start a new "
            "run, which goes elsewhere. If that part does work, give its rate with calibration=."
        )


def extending(options: RunOptions, record: Record) -> RunOptions:
    """An estimator's options, with the way of measuring that a run had."""
    measuring = {**_measuring(record), "cut": False}  # its circuits are cut already
    return replace(options, method=None, check=False, **measuring)


def _measuring(record: Record) -> dict:
    return {**record.options.as_dict(), "conserved": ()}  # the plan holds what is conserved
