"""What Runtime's options mean here. Each one is used, or warned about, or refused by name."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from quiesce.errors import InputError, check_choice, check_flag, check_integer, check_number
from quiesce.fitting.ordered import POINTS
from quiesce.learning.experiments import circuit_count
from quiesce.methods import Method
from quiesce.methods.common.injected import check_depths
from quiesce.methods.none import Unmitigated
from quiesce.methods.pea import PEA
from quiesce.methods.pec import PEC
from quiesce.methods.zne import ZNE
from quiesce.runtime.layers import read_model
from quiesce.runtime.options import EstimatorOptions, set_by_name
from quiesce.runtime.shots import USUAL_TWIRLS, ShotCounts
from quiesce.workflow.options import RunOptions

# Runtime's defaults.
DEFAULT_PRECISION = 1 / 64
_USUAL_LEARNING_SHOTS = 128  # of each twirl
_USUAL_FACTORS = (1, 3, 5)
_USUAL_EXTRAPOLATORS = ("exponential", "linear")

_FOLDINGS = {"gate_folding": "gate", "gate_folding_front": "front", "gate_folding_back": "back"}
_STRATEGIES = ("active", "active-accum", "active-circuit", "all")
_LOG_LEVELS = ("DEBUG", "INFO", "WARNING", "ERROR", "CRITICAL")
# These concern IBM's service alone, so they are handed to its Sampler.
_FOR_THE_SAMPLER = (
    "environment.log_level",
    "environment.private",
    "environment.image",
    "experimental",
)
# These change no value here, whatever they are set to.
_WITHOUT_EFFECT = ("simulator.angle_decimals", "simulator.warn_absent")
# These can only be False here, or True for the first.
_FIXED = {
    "execution.init_qubits": True,
    "execution.scheduler_timing": False,
    "execution.stretch_values": False,
}


@dataclass(frozen=True)
class Extrapolation:
    """The options of ZNE that shape the results."""

    factors: tuple[float, ...]
    names: tuple[str, ...]  # of the extrapolators that fill `evs_extrapolated`
    points: tuple[float, ...]  # the noise factors at which they are evaluated


@dataclass(frozen=True)
class Settings:
    """Runtime's options as ours."""

    run: RunOptions
    shots: ShotCounts
    extrapolation: Extrapolation | None
    for_the_sampler: dict[str, Any]  # by dotted name
    # Runs that differ only in the rest can share their plans.
    max_seconds: float = field(compare=False)  # for each run
    warnings: tuple[str, ...] = field(compare=False)  # where something else runs than was asked
    final: EstimatorOptions = field(compare=False)  # with the defaults filled in

    @property
    def is_twirled(self) -> bool:
        return self.run.twirling or self.run.flips


class _Reader:
    """Hands out the options by their dotted names, and notes the value that each ends up with."""

    def __init__(self, options: EstimatorOptions) -> None:
        self.unread = dict(options._given())
        self.final = EstimatorOptions()
        self.warnings: list[str] = []

    def take(self, name: str, default: Any = None) -> Any:
        return self.settle(name, self.unread.pop(name, default))

    def settle(self, name: str, value: Any) -> Any:
        set_by_name(self.final, name, value)
        return value

    def flag(self, name: str, default: bool) -> bool:
        return check_flag(name, self.take(name, default))

    def count(self, name: str, default: int | None = None) -> Any:
        value = self.take(name, default)
        return None if value is None else check_integer(name, value, minimum=1)

    def limit(self, name: str) -> float:
        value = self.take(name)
        return math.inf if value is None else check_number(name, value, above=0, maximum=math.inf)

    def choice(self, name: str, choices: Sequence[str], default: str) -> str:
        value = self.take(name, default)
        check_choice(name, value, choices)
        return value

    def required(self, name: str, default: bool, needed_by: str | None) -> bool:
        """A flag that some mitigation may need. Runtime then turns it on, with a warning."""
        if not needed_by:
            return self.flag(name, default)
        if not self.flag(name, True):
            self.warnings.append(f"{name}=False was overridden, because {needed_by} needs it on.")
        return self.settle(name, True)

    def only(self, name: str, choices: Sequence[str], ours: str, *, matters: bool) -> None:
        """An option of which we have one value. Any other gets a warning, if it `matters`."""
        asked = self.choice(name, choices, ours)
        if matters and asked != ours:
            self.warnings.append(f"quiesce runs {name}={ours!r} here, in place of {asked!r}.")
            self.settle(name, ours)


def settings(options: EstimatorOptions) -> Settings:
    """Translate the options, or raise an error that names one which cannot be honoured."""
    reader = _Reader(options)
    level = reader.take("resilience_level", 1)
    check_choice("resilience_level", str(level), "012")
    max_overhead = reader.limit("resilience.pec.max_overhead")
    method, extrapolation = _method(reader, level, max_overhead)
    run = _run_options(reader, level, method)
    shots = _shot_counts(reader, run, max_overhead)
    for_the_sampler = {n: reader.unread[n] for n in _FOR_THE_SAMPLER if reader.unread.get(n)}
    max_seconds = min(map(reader.limit, ["max_execution_time", "environment.max_execution_time"]))
    _check_the_rest(reader)
    return Settings(
        run=run,
        shots=shots,
        extrapolation=extrapolation,
        for_the_sampler=for_the_sampler,
        max_seconds=max_seconds,
        warnings=tuple(reader.warnings),
        final=reader.final,
    )


def _check_the_rest(reader: _Reader) -> None:
    reader.choice("environment.log_level", _LOG_LEVELS, "WARNING")
    reader.flag("environment.private", False)
    for name in ("environment.image", "experimental", *_WITHOUT_EFFECT):
        reader.take(name)
    for name, value in _FIXED.items():
        if reader.flag(name, value) != value:
            raise _refusal(name, not value, "Leave it unset.")
    for name, value in reader.unread.items():
        if name.startswith("simulator."):
            raise _refusal(name, value, "Pass a quiesce.Simulator or an AerSimulator as mode=.")
        raise _refusal(name, value, "Leave it unset.")


def _run_options(reader: _Reader, level: int, method: Method) -> RunOptions:
    learner = method.name.upper() if method._samples_paulis else None
    readout = reader.required("resilience.measure_mitigation", level > 0, learner)
    needs_flips = "measure_mitigation" if readout else None
    flips = reader.required("twirling.enable_measure", level > 0, needs_flips)
    twirling = reader.required("twirling.enable_gates", level == 2, learner)
    # Learned noise is sampled on every active qubit, and other twirls surround the gates alone.
    strategy = "active-circuit" if learner else "active"
    reader.only("twirling.strategy", _STRATEGIES, strategy, matters=twirling)
    # A gate that is not Clifford always gets the Paulis that commute with it.
    group = "local_pauli" if reader.unread.get("twirling.group") == "local_pauli" else "pauli"
    groups = ("pauli", "balanced_pauli", "local_c1", "local_pauli")
    reader.only("twirling.group", groups, group, matters=twirling)
    simulator_seed = reader.take("simulator.seed_simulator")
    return RunOptions.read(
        method=method,
        twirling=twirling,
        readout=readout,
        readout_twirling=flips and not readout,
        decoupling=_decoupling(reader, learner),
        copies=1,
        cut=False,
        grouping="qubit-wise",
        job_tags=reader.take("environment.job_tags", []),
        rep_delay=reader.take("execution.rep_delay"),
        seed=reader.take("seed_estimator", simulator_seed),
    )


def _decoupling(reader: _Reader, learner: str | None) -> str | bool:
    """The sequence of echoes, or False."""
    group = "dynamical_decoupling"
    enabled = reader.flag(f"{group}.enable", False)
    sequences = ("XX", "XpXm", "XY4")
    sequence = reader.choice(f"{group}.sequence_type", sequences, "XX")
    if enabled and learner and sequence == "XY4":
        reader.warnings.append(
            f"Under {learner}, quiesce echoes a qubit that waits through a layer with two X "
            f"pulses, in place of {group}.sequence_type={sequence!r}."
        )
    reader.only(f"{group}.extra_slack_distribution", ("middle", "edges"), "middle", matters=enabled)
    reader.only(f"{group}.scheduling_method", ("alap", "asap"), "alap", matters=enabled)
    reader.flag(f"{group}.skip_reset_qubits", True)  # a qubit in |0⟩ has no phase to echo
    return sequence if enabled else False


def _shot_counts(reader: _Reader, run: RunOptions, max_overhead: float) -> ShotCounts:
    precision = reader.take("default_precision", DEFAULT_PRECISION)
    precision = check_number("default_precision", precision, above=0)
    twirls = reader.count("twirling.num_randomizations")
    per_twirl = reader.count("twirling.shots_per_randomization")
    is_twirled = run.twirling or run.flips
    readout, layers = "resilience.measure_noise_learning", "resilience.layer_noise_learning"
    learning_twirls = reader.count(f"{layers}.num_randomizations", USUAL_TWIRLS)
    learning_shots = reader.count(f"{layers}.shots_per_randomization", _USUAL_LEARNING_SHOTS)
    learning_circuits = circuit_count(getattr(run.method, "pair_depths", None))
    default_shots = reader.count("default_shots")
    return ShotCounts(
        default=default_shots or math.ceil(1 / precision**2),
        is_set=bool(default_shots),
        twirls=twirls if is_twirled else None,
        per_twirl=per_twirl if is_twirled else None,
        calibration_twirls=reader.count(f"{readout}.num_randomizations"),
        per_calibration_twirl=reader.count(f"{readout}.shots_per_randomization"),
        per_layer=learning_circuits * learning_twirls * learning_shots,
        most_layers=_most_layers(reader),
        max_overhead=max_overhead,
    )


def _most_layers(reader: _Reader) -> float:
    most = reader.count("resilience.layer_noise_learning.max_layers_to_learn")
    return math.inf if most is None else most


def _pair_depths(reader: _Reader) -> tuple[int, ...] | None:
    name = "resilience.layer_noise_learning.layer_pair_depths"
    depths = reader.take(name)
    return None if depths is None else check_depths(name, depths)


def learns_noise(method: Method | None) -> bool:
    """Whether a run of this method begins by learning the noise of its layers."""
    return isinstance(method, PEA | PEC) and method.noise is None


def _method(
    reader: _Reader, level: int, max_overhead: float
) -> tuple[Method, Extrapolation | None]:
    pec = reader.flag("resilience.pec_mitigation", False)
    zne = reader.flag("resilience.zne_mitigation", level == 2 and not pec)
    if zne and pec:
        raise InputError("resilience.zne_mitigation and pec_mitigation are both on. Choose one.")
    amplifier = reader.take("resilience.zne.amplifier")
    if amplifier is not None:
        check_choice("resilience.zne.amplifier", amplifier, (*_FOLDINGS, "pea"))
    is_named = "resilience.zne.extrapolator" in reader.unread
    extrapolation = _extrapolation(reader)
    gain = reader.take("resilience.pec.noise_gain")
    learning: dict[str, Any] = {
        "noise": read_model(reader.take("resilience.layer_noise_model")),
        "pair_depths": _pair_depths(reader),
    }
    if pec:
        return _cancelling(learning, gain, max_overhead), None
    if not zne:
        return Unmitigated(), None
    factors = extrapolation.factors
    extrapolator = extrapolation.names if is_named else "adaptive"
    if amplifier == "pea":
        return PEA(**learning, factors=factors, extrapolator=extrapolator), extrapolation
    folding = _FOLDINGS.get(amplifier, "auto")
    return ZNE(folding=folding, factors=factors, extrapolator=extrapolator), extrapolation


def _extrapolation(reader: _Reader) -> Extrapolation:
    factors = _numbers(reader, "resilience.zne.noise_factors", _USUAL_FACTORS)
    points = _numbers(reader, "resilience.zne.extrapolated_noise_factors", (0, *factors))
    asked = reader.take("resilience.zne.extrapolator", _USUAL_EXTRAPOLATORS)
    names = tuple(asked) if isinstance(asked, list | tuple) and asked else (asked,)
    for name in names:
        check_choice("resilience.zne.extrapolator", name, POINTS)
    return Extrapolation(factors, names, points)


def _numbers(reader: _Reader, name: str, default: Sequence[float]) -> tuple[float, ...]:
    given = reader.take(name, default)
    if not hasattr(given, "__len__"):
        raise InputError(f"{name} must be a list of numbers, such as [1, 3, 5], not {given!r}.")
    return tuple(float(check_number(name, number, minimum=0)) for number in given)


def _cancelling(learning: dict[str, Any], gain: Any, max_overhead: float) -> Method:
    """PEC that scales the learned noise by `gain`. None cancels what `max_overhead` allows."""
    if gain is None:
        limit = max_overhead if math.isfinite(max_overhead) else None
        return PEC(**learning, max_overhead=limit, extrapolate=False)
    gain = check_number("resilience.pec.noise_gain", gain, minimum=0)
    if gain < 1:
        return PEC(**learning, cancel=1 - gain, extrapolate=False)
    # Nothing is cancelled: this is PEA's value at one factor. The second only shows the bias.
    return PEA(**learning, factors=(gain, gain + 1), extrapolator=["fallback"])


def _refusal(name: str, value: Any, advice: str) -> InputError:
    return InputError(f"quiesce cannot honour the option {name}={repr(value)[:80]}.", advice)
