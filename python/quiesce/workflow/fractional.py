"""Whether a plan would be cheaper on the fractional gates that its backend was loaded without.

IBM's client drops them from a backend's configuration and `Target`, but leaves their calibration in
its properties. So the same pubs can be planned on them with no further request.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from quiesce.circuits.commutation import Elementary
from quiesce.circuits.synthesis import costs
from quiesce.device import Device
from quiesce.errors import QuiesceError
from quiesce.execution.meter import duration
from quiesce.execution.providers.ibm import is_fake, is_runtime
from quiesce.noise.published import listed_fractional_gates, with_fractional_gates
from quiesce.planning.pubs import Pub
from quiesce.planning.translation import is_transpiled
from quiesce.planning.transpiling import transpiled_again
from quiesce.workflow import angles, calibrations
from quiesce.workflow.connection import Connection
from quiesce.workflow.forecast import device_seconds, running_seconds
from quiesce.workflow.options import RunOptions
from quiesce.workflow.preview import Previews
from quiesce.workflow.rounds import PubRun
from quiesce.workflow.starting import SizedPub, Starter

_WORTH_SWITCHING = 2 / 3  # of the present cost


def advise(
    previews: Previews, runs: Sequence[PubRun], connection: Connection, options: RunOptions
) -> None:
    """Add both costs and the line to change to `previews`, if fractional gates save a third."""
    backend, gates = connection.only_backend, runs[0].multibackend.device.gates
    is_ibms = is_fake(backend) or is_runtime(backend, "IBMBackend")
    if not is_ibms or "rzz" in gates or not any(map(_may_gain, runs)):
        return
    listed = listed_fractional_gates(backend)
    if not any(name == "rzz" and rates.error < 1 for (name, _), rates in listed.items()):
        return
    try:
        seconds = _seconds_with_them(runs, backend, connection, options)
    except QuiesceError:  # such as a noise model that was learned on cz
        return
    seconds *= previews.device_seconds / device_seconds(runs).likely  # with checks and quotes
    if seconds > _WORTH_SWITCHING * previews.device_seconds:
        return
    line = f'service.backend("{backend.name}", use_fractional_gates=True)'
    if is_fake(backend):
        line = f"quiesce.Simulator({type(backend).__name__}(), fractional_gates=True)"
    previews.fractional_seconds = seconds
    previews._warn(
        f"{backend.name} has fractional gates, but was loaded without them. With them, the same "
        f"error bars should take {duration(seconds)} of device time in place of "
        f"{duration(previews.device_seconds)}. Use {line}, before any transpiling, or add "
        "--fractional-gates to the command."
    )


def _may_gain(run: PubRun) -> bool:
    """Only a block that takes two Clifford gates or more can be shorter in `rzz`."""
    if not run.plan.variants or run.exact:
        return False
    elementary = Elementary.of(_circuit_of(run))
    if elementary is None:
        return False
    return bool((np.bincount(elementary.blocks + 1, costs(elementary.layered)) > 1).any())


def _circuit_of(run: PubRun) -> QuantumCircuit:
    return (run.prepared.source or run.problem).circuit


def _seconds_with_them(
    runs: Sequence[PubRun], backend: Any, connection: Connection, options: RunOptions
) -> float:
    """The device time in which the same pubs would reach the same error bars."""
    present = runs[0].multibackend.device
    most = max(options.max_shots, *(int(run.forecast.shots.likely) for run in runs))
    options = replace(options, check=False, max_shots=most)
    target = with_fractional_gates(present.target, backend, stand_ins=is_fake(backend))
    gates = {**Device.read(target).gates, **present.gates}
    device = connection.avoided.marked(replace(present, target=target, gates=gates), 0)
    connection = connection.with_options(options)
    starter = Starter(connection, options, runs[0].problem.seed)
    multibackend = connection.multibackend([device])
    others = []
    for run in runs:
        circuit, precision = _circuit_of(run), run.problem.precision
        if precision and not run.forecast.is_refused:  # `max_shots` may end it sooner
            precision = run.forecast.error_bar
        if is_transpiled(circuit, present):
            circuit = transpiled_again(circuit, device)
        sized = SizedPub(Pub(circuit, run.estimand, precision), None if precision else run.shots)
        others += starter.runs(sized, multibackend)
    calibrations.pool(others)
    angles.plan(others)
    seconds = device_seconds(others).likely
    for run, other in zip(runs, others, strict=True):
        if run.plan.variants and not other.problem.precision:  # fewer shots would do
            share = other.forecast.variances().max() / run.forecast.variances().max()
            seconds -= (1 - share) * running_seconds(other, other.shots).sum()
    return seconds
