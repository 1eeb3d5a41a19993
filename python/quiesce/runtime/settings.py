"""What Runtime's options mean here."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

from quiesce.errors import InputError, check_choice, check_flag, check_integer, check_number
from quiesce.learning.model import LearnedNoise
from quiesce.methods import Method
from quiesce.methods.none import Unmitigated
from quiesce.methods.pea import PEA
from quiesce.methods.pec import PEC
from quiesce.methods.zne import ZNE

DEFAULT_PRECISION = 1 / 64
_USUAL_TWIRLS, _USUAL_ROW = 32, 128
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
    method: Method
    arguments: dict[str, Any]  # of `quiesce.Estimator`
    shots: int | None  # for each circuit
    precision: float
    extra_shots: int  # for the readout calibration
    learning_shots: int  # for each learning circuit
    max_overhead: float
    max_seconds: float | None  # for each run
    extrapolators: tuple[ZNE | None, ...]  # None for the values as measured
    points: tuple[float, ...]  # at which to evaluate them


def settings(options: Any) -> Settings:
    """Every option that is set is either used or refused by name."""
    given = dict(options._given())
    take = given.pop
    level = take("resilience_level", 1)
    check_choice("resilience_level", str(level), "012")

    def flag(name: str, otherwise: bool) -> bool:
        return check_flag(name, take(name, otherwise))

    def count(name: str, otherwise: Any = None) -> Any:
        return check_integer(name, take(name), minimum=1) if name in given else otherwise

    pec = flag("resilience.pec_mitigation", False)
    zne = flag("resilience.zne_mitigation", level == 2 and not pec)
    amplifier = take("resilience.zne.amplifier", "gate_folding")
    if zne and pec:
        raise InputError("resilience.zne_mitigation and pec_mitigation are both on. Choose one.")
    if amplifier not in ("gate_folding", "pea"):
        raise _refusal("resilience.zne.amplifier", amplifier, "Use 'gate_folding' or 'pea'.")
    learns = pec or (zne and amplifier == "pea")
    readout = flag("resilience.measure_mitigation", level > 0 or learns)
    if flag("twirling.enable_measure", readout) != readout:
        raise _refusal(
            "twirling.enable_measure", not readout, "Set it as resilience.measure_mitigation."
        )
    twirls, row = count("twirling.num_randomizations"), count("twirling.shots_per_randomization")
    shots = count("default_shots", twirls and row and twirls * row)
    precision = check_number(
        "default_precision", take("default_precision", DEFAULT_PRECISION), above=0
    )
    sequence = take("dynamical_decoupling.sequence_type", "XX")
    check_choice("dynamical_decoupling.sequence_type", sequence, ("XX", "XpXm", "XY4"))
    seed = take("simulator.seed_simulator", None)
    arguments = {
        "twirling": flag("twirling.enable_gates", level == 2) or learns,
        "readout": readout,
        "decoupling": flag("dynamical_decoupling.enable", False) and sequence,
        "twirls": twirls or (row and max(round((shots or precision**-2) / row), 1)),
        "job_tags": take("environment.job_tags", ()),
        "rep_delay": take("execution.rep_delay", None),
        "seed": take("seed_estimator", seed),
    }

    factors = tuple(
        take("resilience.zne.noise_factors", (1, 1.5, 2) if amplifier == "pea" else (1, 3, 5))
    )
    asked = take("resilience.zne.extrapolator", None)
    names = [asked] if isinstance(asked, str) else asked or ("exponential", "linear")
    fits = tuple(_extrapolator(name, factors) for name in names) if zne else ()
    chief = next(filter(None, fits), None) if asked else None
    fit: dict[str, Any] = {"factors": factors}
    fit |= {"extrapolator": chief.extrapolator, "degree": chief.degree} if chief else {}
    noise, gain = (
        _model(take("resilience.layer_noise_model", None)),
        take("resilience.pec.noise_gain", 0),
    )
    method: Method = Unmitigated()
    if pec:
        method = PEC(
            noise=noise,
            cancel=1 - check_number("resilience.pec.noise_gain", gain, minimum=0, below=1),
        )
    elif zne:
        method = PEA(noise=noise, **fit) if learns else ZNE(**fit)

    def sized(group: str, otherwise: int) -> int:
        rows, each = (
            count(f"resilience.{group}.{n}")
            for n in ("num_randomizations", "shots_per_randomization")
        )
        return (rows or _USUAL_TWIRLS) * (each or _USUAL_ROW) if rows or each else otherwise

    limit = take("environment.max_execution_time", None)
    found = Settings(
        method=method,
        arguments=arguments,
        shots=shots,
        precision=precision,
        extra_shots=sized("measure_noise_learning", 0),
        learning_shots=sized("layer_noise_learning", _USUAL_TWIRLS * _USUAL_ROW),
        max_overhead=check_number(
            "resilience.pec.max_overhead", take("resilience.pec.max_overhead", 100), above=0
        ),
        max_seconds=take("max_execution_time", limit),
        extrapolators=fits,
        points=tuple(take("resilience.zne.extrapolated_noise_factors", (0, *factors))),
    )
    for name, value in given.items():
        if name not in _ONLY or value not in _ONLY[name]:
            raise _refusal(name, value, "Leave it unset.")
    return found


def _refusal(name: str, value: Any, advice: str) -> InputError:
    return InputError(f"quiesce cannot honour the option {name}={repr(value)[:80]}. {advice}")


def _extrapolator(name: Any, factors: tuple[float, ...]) -> ZNE | None:
    if name in ("exponential", "linear"):
        return ZNE(factors=factors, extrapolator=name)
    if degree := re.fullmatch(r"polynomial_degree_([1-7])", str(name)):
        return ZNE(factors=factors, extrapolator="polynomial", degree=int(degree[1]))
    if name != "fallback":
        raise _refusal(
            "resilience.zne.extrapolator",
            name,
            "Leave it unset for a fit that allows for several decays.",
        )
    return None


def _model(given: Any) -> LearnedNoise | None:
    if isinstance(given, LearnedNoise | None):
        return given
    try:
        layers, maps = zip(*given, strict=True)
    except (TypeError, ValueError):
        advice = "Pass pairs of a box and its map, or a model from quiesce.learn_noise."
        raise _refusal("resilience.layer_noise_model", given, advice) from None
    return LearnedNoise.from_maps(layers, maps)
