"""Trying every method on the simulator, before paying for one."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from math import hypot
from typing import Any

import numpy as np

from quiesce.circuits.clifford import is_clifford
from quiesce.circuits.structure import is_dynamic
from quiesce.device import Device
from quiesce.errors import InputError, QuiesceError, check_flag, check_integer, warn
from quiesce.execution.control import Control, Progress
from quiesce.execution.multibackend import MultiBackend
from quiesce.execution.orders import Options
from quiesce.execution.pools import check_executor, map_on
from quiesce.execution.providers import device_of
from quiesce.execution.simulated import SimulatedBackend
from quiesce.files.calibrations import as_rates
from quiesce.methods import NAMES, Method, as_method
from quiesce.methods.none import Unmitigated
from quiesce.noise.lifelike import Lifelike
from quiesce.planning.data import Floats
from quiesce.planning.pubs import Pub, read_pub
from quiesce.results.result import Result
from quiesce.results.tables import Table
from quiesce.simulation import Simulator
from quiesce.storage.journal import Journal
from quiesce.workflow.checks import rehearsable
from quiesce.workflow.options import RunOptions
from quiesce.workflow.preparation import Planner
from quiesce.workflow.preview import preview
from quiesce.workflow.review import review
from quiesce.workflow.rounds import Prepared, PubRun, run_rounds

_WIDEST = 10  # qubits; beyond, hundreds of noisy simulations would take minutes
_PARAMETER_SETS = 3
_DRAWS = 8  # of shots on each device; they reuse its simulation


@dataclass(frozen=True)
class Trial:
    """How one method did in a rehearsal.

    Errors are root mean squares over the simulated devices and the observables.

    Attributes:
        method: The method's name.
        error: √(bias² + spread²).
        bias: The distance of the mean of repeated runs from the ideal value.
        spread: The standard deviation of repeated runs, which comes from shot noise.
        device_seconds: The device time for each parameter set.
        circuits: The number of distinct circuits that it runs.
    """

    method: str
    error: float
    bias: float
    spread: float
    device_seconds: float
    circuits: int


@dataclass(frozen=True)
class Rehearsal:
    """What `rehearse` found. Index it by a method's name to get that method's trial.

    Attributes:
        trials: One for each method that can run the pub, the most accurate first.
        refused: The other methods, each with the reason why it cannot.
        auto: The method that "auto" would choose.
        stand_in: Whether a Clifford stand-in was simulated in place of the circuit.
        backend: The device's name.
        shots: The shots for each parameter set.
        drift: The σ of the log-normal factor between the true and the published rates.
        warnings: What to keep in mind when you read the ranking.
    """

    trials: Sequence[Trial]
    refused: dict[str, str]
    auto: str
    stand_in: bool
    backend: str
    shots: int
    drift: float
    warnings: Sequence[str]

    @property
    def best(self) -> str:
        """The name of the method with the smallest error."""
        return self.trials[0].method

    def __getitem__(self, method: str) -> Trial:
        return {trial.method: trial for trial in self.trials}[method]

    def _table(self) -> Table:
        rows = [
            [
                f"{trial.method} (auto)" if trial.method == self.auto else trial.method,
                *(f"{size:.2g}" for size in (trial.error, trial.bias, trial.spread)),
                f"{trial.device_seconds:,.1f} s",
                f"{trial.circuits:,}",
            ]
            for trial in self.trials
        ]
        return Table(
            title=f"Rehearsal on {self.backend}: {self.shots:,} shots, drift {self.drift:g}",
            headers=["method", "error", "bias", "spread", "device time", "circuits"],
            rows=rows,
            notes=[*(f"{name}: {why}" for name, why in self.refused.items()), *self.warnings],
        )

    def __str__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()


def rehearse(
    pub: Any,
    backend: Any,
    *,
    shots: int = 100_000,
    methods: Sequence[str | Method] | None = None,
    drift: float = 0.3,
    lifelike: bool = True,
    devices: int = 4,
    stand_in: bool | None = None,
    calibration: Any = None,
    twirling: bool = True,
    readout: bool = True,
    copies: int | str = "auto",
    cut: bool = True,
    seed: int | None = None,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> Rehearsal:
    """Rank methods by the error that they leave on simulated versions of a device.

    Only the backend's published calibration is read. Nothing is sent to it.

    Args:
        pub: `(circuit, observables)`, with parameter values if it needs them. Of many parameter
            sets, three are tried.
        shots: The total for each parameter set, as for `Estimator`.
        methods: Names or instances; by default every method.
        drift: The σ of the log-normal factor by which each true rate differs from the calibration.
        lifelike: False leaves only the noise of gates and readout. See `Simulator`.
        devices: How many drifted versions to try.
        stand_in: Whether to try a Clifford stand-in in place of the circuit. By default, only
            above 10 qubits.

    The other options are those of `Estimator`.
    """
    checked = replace(read_pub(pub), precision=None)
    shots = check_integer("shots", shots, minimum=1)
    devices = check_integer("devices", devices, minimum=1)
    seed = None if seed is None else check_integer("seed", seed, minimum=0)
    check_executor(executor)
    chosen = _named(NAMES if methods is None else methods)
    if not len(checked.estimand.terms):
        raise InputError("The observables are constants here, so there is nothing to rehearse.")
    device = Device.read(device_of(backend))
    device = device if calibration is None else device.with_rates(as_rates(calibration, device))
    plan_seed, *seeds = np.random.default_rng(seed).integers(2**31, size=devices + 1).tolist()
    true, gaps = Lifelike.read(lifelike).completed(device)
    bed = _TestBed(
        device,
        [Simulator(true, lifelike=lifelike, drift=drift, seed=each) for each in seeds],
        RunOptions.read(twirling=twirling, readout=readout, copies=copies, cut=cut),
        shots,
        plan_seed,
    )
    checked = checked.synthesisable(device.target)
    automatic = bed.prepare(None, checked)
    circuit = automatic.problem.translation.circuit
    if stand_in is None:
        small = circuit.num_qubits <= _WIDEST or is_dynamic(circuit)
        stand_in = not small and not is_clifford(circuit)
    warnings = [_STAND_IN] if check_flag("stand_in", stand_in) else []
    tried = _few_sets(checked, 1 if stand_in else _PARAMETER_SETS)
    if stand_in:
        tried = rehearsable(automatic.problem, tried.estimand)
    ideal = bed.ideal(tried)

    trials, refused = [], {}
    work = partial(bed.attempt, checked if stand_in else None, tried, ideal.data.evs)
    for name, outcome in zip(chosen, map_on(executor, work, chosen.values()), strict=True):
        if isinstance(outcome, Trial):
            trials.append(replace(outcome, method=name))
        else:
            refused[name] = outcome
        if progress:
            progress("rehearsing", len(trials) + len(refused), len(chosen))
    if not trials:
        raise InputError(" ".join(["No method could be rehearsed.", *refused.values()]))
    warnings += ideal.metadata["warnings"]
    warnings += gaps.warnings() + gaps.warnings(automatic.problem.translation.layout)
    for message in warnings:
        warn(message)
    return Rehearsal(
        trials=sorted(trials, key=lambda trial: (trial.error, trial.device_seconds)),
        refused=refused,
        auto=automatic.method.name,
        stand_in=bool(stand_in),
        backend=device.name,
        shots=shots,
        drift=float(drift),
        warnings=warnings,
    )


def _named(methods: Sequence[str | Method]) -> dict[str, Method]:
    """The methods by their names. A second of one kind is "zne 2", and so on."""
    if isinstance(methods, str | Method) or not len(methods):
        raise InputError("methods must be a list of at least one method, such as ['zne', 'ff'].")
    named: dict[str, Method] = {}
    for method in map(as_method, methods):
        twins = sum(other.name == method.name for other in named.values())
        named[f"{method.name} {twins + 1}" if twins else method.name] = method
    return named


def _few_sets(pub: Pub, count: int) -> Pub:
    """The pub with every observable at a few parameter sets, spread over the given ones."""
    estimand = pub.estimand
    picked = np.unique(((np.arange(count) + 0.5) / count * len(estimand.values)).astype(int))
    few = replace(
        estimand,
        values=estimand.values[picked],
        observables_shape=(len(estimand.constants),),
        values_shape=(len(picked), 1),
    )
    return replace(pub, estimand=few)


@dataclass(frozen=True, eq=False)
class _TestBed:
    """All that the trials share. It travels to an executor's workers."""

    device: Device
    simulators: Sequence[Simulator]
    options: Options
    shots: int
    seed: int

    def _multibackend(self, simulator: Simulator) -> MultiBackend:
        return MultiBackend([self.device], [SimulatedBackend(simulator, self.device, self.options)])

    def prepare(self, method: Method | None, pub: Pub) -> Prepared:
        planner = Planner(method, self.options, self.shots, self.seed)
        return planner.prepare(pub, self._multibackend(self.simulators[0]), self.shots)

    def _start(self, prepared: Prepared, pub: Pub, simulator: Simulator) -> PubRun:
        return PubRun(
            prepared, pub.estimand, self._multibackend(simulator), self.options, self.shots
        )

    def _run(self, prepared: Prepared, pub: Pub, simulator: Simulator, seed: int) -> Result:
        run = self._start(prepared, pub, simulator)
        run_rounds([run], run.multibackend, seed, Journal(), Control())
        return Result(*review([run.record()]))

    def ideal(self, pub: Pub) -> Result:
        exact = replace(pub, precision=0.0)
        return self._run(
            self.prepare(Unmitigated(), exact), exact, Simulator(self.device, scale=0), 0
        )

    def attempt(self, source: Pub | None, pub: Pub, ideal: Floats, method: Method) -> Trial | str:
        """A method's trial on `pub`, or why it cannot run that, or the `source` it stands for."""
        seeds = np.random.default_rng(self.seed).integers(
            2**31, size=(len(self.simulators), _DRAWS)
        )
        try:
            real = source and self.prepare(method, source)
            prepared = self.prepare(method, pub)
            values = [
                [self._run(prepared, pub, simulator, seed).data.evs for seed in own.tolist()]
                for simulator, own in zip(self.simulators, seeds, strict=True)
            ]
        except QuiesceError as error:
            return str(error)
        errors = np.array(values) - ideal
        variance = errors.var(axis=1, ddof=1).mean()
        # The mean of a few draws is itself noisy, which would pass for bias.
        bias = float(np.sqrt(max((errors.mean(axis=1) ** 2).mean() - variance / _DRAWS, 0)))
        cost = preview(self._start(real or prepared, source or pub, self.simulators[0]))
        spread, sets = float(np.sqrt(variance)), cost.total_shots / cost.shots
        return Trial(
            method.name,
            hypot(bias, spread),
            bias,
            spread,
            cost.device_seconds / sets,
            cost.circuits,
        )


_STAND_IN = (
    "A Clifford stand-in with the same gates took the circuit's place. Its terms are ±1 or 0 and "
    "decay more simply than yours may, so trust the ranking more than the sizes."
)
