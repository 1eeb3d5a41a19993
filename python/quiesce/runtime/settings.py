"""What Runtime's options mean here."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from quiesce.errors import InputError, check_choice, check_flag, check_integer, check_number
from quiesce.fitting.ordered import POINTS
from quiesce.learning.model import LearnedNoise
from quiesce.methods import Method
from quiesce.methods.none import Unmitigated
from quiesce.methods.pea import PEA
from quiesce.methods.pec import PEC
from quiesce.methods.zne import ZNE
from quiesce.runtime.options import EstimatorOptions
from quiesce.workflow.options import RunOptions

DEFAULT_PRECISION = 1 / 64
# Runtime's other defaults. A row is the shots of one twirl.
_USUAL_TWIRLS, _USUAL_ROW, _LEAST_ROW = 32, 128, 64
_USUAL_FACTORS = (1, 3, 5)
_USUAL_EXTRAPOLATORS = ("exponential", "linear")
# Options for which we have only these values.
_ONLY: dict[str, tuple[Any, ...]] = {
    "dynamical_decoupling.extra_slack_distribution": ("middle",),
    "dynamical_decoupling.scheduling_method": ("alap",),
    "dynamical_decoupling.skip_reset_qubits": (True, False),  # a qubit in |0⟩ never gets a pulse
    "twirling.strategy": ("active", "active-accum"),
    "twirling.group": ("pauli",),
    "execution.init_qubits": (True,),
    "execution.scheduler_timing": (False,),
    "execution.stretch_values": (False,),
    "environment.log_level": ("WARNING",),
    "environment.private": (False,),
    "experimental": ({},),
    "simulator.angle_decimals": (5,),
    "simulator.warn_absent": (True, False),
}


@dataclass(frozen=True)
class Settings:
    """Runtime's options as ours, with what is needed besides to count shots as Runtime does."""

    run: RunOptions
    shots: int  # for each circuit, unless a precision is given
    twirls: int | None  # of each circuit, if that was asked for and anything is twirled
    shots_per_twirl: int | None
    calibration_twirls: int | None  # for the readout calibration
    calibration_shots_per_twirl: int | None
    learning_shots: int  # for each learning circuit
    max_overhead: float
    max_seconds: float  # for each run
    extrapolators: tuple[ZNE, ...]  # those that fill `evs_extrapolated`
    points: tuple[float, ...]  # at which to evaluate them

    def shots_for(self, precision: float | None) -> int:
        """The shots of each circuit: whole twirls, or the product if both counts are set."""
        shots = math.ceil(1 / precision**2) if precision else self.shots
        if self.twirls:
            return self.twirls * (self.shots_per_twirl or math.ceil(shots / self.twirls))
        step = self.shots_per_twirl or 1
        return step * math.ceil(shots / step)

    def twirls_for(self, precision: float | None) -> int | None:
        """The twirls of each circuit, or None if that is left to us."""
        if self.shots_per_twirl:
            return self.shots_for(precision) // self.shots_per_twirl
        return self.twirls

    def calibration_shots(self, precision: float | None) -> int | None:
        """The shots of the readout calibration, or None if that is left to us."""
        if not (self.calibration_twirls or self.calibration_shots_per_twirl):
            return None
        shots = self.shots_for(precision)
        twirls = self.twirls_for(precision) or min(_USUAL_TWIRLS, math.ceil(shots / _LEAST_ROW))
        each = self.calibration_shots_per_twirl or math.ceil(shots / twirls)
        return (self.calibration_twirls or twirls) * each


class _Given:
    """The options that are set, by their dotted names. Each is struck off as it is read."""

    def __init__(self, options: EstimatorOptions) -> None:
        self.unread = dict(options._given())

    def take(self, name: str, otherwise: Any = None) -> Any:
        return self.unread.pop(name, otherwise)

    def flag(self, name: str, otherwise: bool) -> bool:
        return check_flag(name, self.take(name, otherwise))

    def count(self, name: str) -> int | None:
        value = self.take(name)
        return None if value is None else check_integer(name, value, minimum=1)

    def size(self, name: str, otherwise: float) -> float:
        return check_number(name, self.take(name, otherwise), above=0, maximum=math.inf)


def settings(options: EstimatorOptions) -> Settings:
    """Every option that is set is either used or refused by name."""
    given = _Given(options)
    level = given.take("resilience_level", 1)
    check_choice("resilience_level", str(level), "012")
    max_overhead = given.size("resilience.pec.max_overhead", math.inf)
    method, extrapolators, points = _method(given, level, max_overhead)
    run = _run_options(given, level, method)
    twirls = given.count("twirling.num_randomizations")
    shots_per_twirl = given.count("twirling.shots_per_randomization")
    if not (run.twirling or run.readout):
        twirls = shots_per_twirl = None
    precision = given.take("default_precision", DEFAULT_PRECISION)
    precision = check_number("default_precision", precision, above=0)
    readout, layers = "resilience.measure_noise_learning", "resilience.layer_noise_learning"
    learning_twirls = given.count(f"{layers}.num_randomizations") or _USUAL_TWIRLS
    learning_row = given.count(f"{layers}.shots_per_randomization") or _USUAL_ROW
    limit = given.size("environment.max_execution_time", math.inf)
    found = Settings(
        run=run,
        shots=given.count("default_shots") or math.ceil(1 / precision**2),
        twirls=twirls,
        shots_per_twirl=shots_per_twirl,
        calibration_twirls=given.count(f"{readout}.num_randomizations"),
        calibration_shots_per_twirl=given.count(f"{readout}.shots_per_randomization"),
        learning_shots=learning_twirls * learning_row,
        max_overhead=max_overhead,
        max_seconds=given.size("max_execution_time", limit),
        extrapolators=extrapolators,
        points=points,
    )
    for name, value in given.unread.items():
        if name not in _ONLY or value not in _ONLY[name]:
            raise _refusal(name, value, "Leave it unset.")
    return found


def _run_options(given: _Given, level: int, method: Method) -> RunOptions:
    learns = method._samples_paulis
    readout = given.flag("resilience.measure_mitigation", level > 0 or learns)
    if given.flag("twirling.enable_measure", readout) != readout:
        advice = "Set it as resilience.measure_mitigation."
        raise _refusal("twirling.enable_measure", not readout, advice)
    sequence = given.take("dynamical_decoupling.sequence_type", "XX")
    check_choice("dynamical_decoupling.sequence_type", sequence, ("XX", "XpXm", "XY4"))
    return RunOptions.read(
        method=method,
        twirling=given.flag("twirling.enable_gates", level == 2) or learns,
        readout=readout,
        decoupling=given.flag("dynamical_decoupling.enable", False) and sequence,
        cut=False,
        grouping="qubit-wise",
        job_tags=given.take("environment.job_tags"),
        rep_delay=given.take("execution.rep_delay"),
        seed=given.take("seed_estimator", given.take("simulator.seed_simulator")),
    )


def _method(
    given: _Given, level: int, max_overhead: float
) -> tuple[Method, tuple[ZNE, ...], tuple[float, ...]]:
    """The method and, under ZNE, each extrapolator by itself with the points to evaluate."""
    pec = given.flag("resilience.pec_mitigation", False)
    zne = given.flag("resilience.zne_mitigation", level == 2 and not pec)
    if zne and pec:
        raise InputError("resilience.zne_mitigation and pec_mitigation are both on. Choose one.")
    amplifier = given.take("resilience.zne.amplifier")
    if amplifier not in (None, "gate_folding", "pea"):
        raise _refusal("resilience.zne.amplifier", amplifier, "Use 'gate_folding' or 'pea'.")
    factors = given.take("resilience.zne.noise_factors", _USUAL_FACTORS)
    asked = given.take("resilience.zne.extrapolator")
    points = given.take("resilience.zne.extrapolated_noise_factors")
    gain = given.take("resilience.pec.noise_gain")
    noise = _model(given.take("resilience.layer_noise_model"))
    if pec:
        return _cancelling(noise, gain, max_overhead), (), ()
    if not zne:
        return Unmitigated(), (), ()
    names = _USUAL_EXTRAPOLATORS if asked is None else _extrapolators(asked)
    apart = tuple(ZNE(factors=factors, extrapolator=[name]) for name in names)
    fit: dict[str, Any] = {
        "factors": factors,
        "extrapolator": "adaptive" if asked is None else names,
    }
    if amplifier == "pea":
        method: Method = PEA(noise=noise, **fit)
    else:
        method = ZNE(folding="gate" if amplifier else "auto", **fit)
    return method, apart, (0, *factors) if points is None else tuple(points)


def _cancelling(noise: LearnedNoise | None, gain: Any, max_overhead: float) -> PEC:
    """`gain` is the share of the noise to leave in. None leaves what `max_overhead` demands."""
    if gain is None:
        limit = max_overhead if math.isfinite(max_overhead) else None
        return PEC(noise=noise, max_overhead=limit, extrapolate=False)
    gain = check_number("resilience.pec.noise_gain", gain, minimum=0, below=1)
    return PEC(noise=noise, cancel=1 - gain, extrapolate=False)


def _refusal(name: str, value: Any, advice: str) -> InputError:
    return InputError(f"quiesce cannot honour the option {name}={repr(value)[:80]}.", advice)


def _extrapolators(asked: Any) -> tuple[str, ...]:
    names = tuple(asked) if isinstance(asked, list | tuple) else (asked,)
    if not names or not all(isinstance(name, str) and name in POINTS for name in names):
        advice = "Leave it unset for a fit that allows for several decays."
        raise _refusal("resilience.zne.extrapolator", asked, advice)
    return names


def _model(given: Any) -> LearnedNoise | None:
    if isinstance(given, LearnedNoise | None):
        return given
    try:
        layers, maps = zip(*given, strict=True)
    except (TypeError, ValueError):
        advice = "Pass pairs of a box and its map, or a model from quiesce.learn_noise."
        raise _refusal("resilience.layer_noise_model", given, advice) from None
    return LearnedNoise.from_maps(layers, maps)
