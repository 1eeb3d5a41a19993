"""An estimator's options, checked once. Every front door makes one of these."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

from quiesce.circuits.decoupling import SEQUENCES
from quiesce.errors import (
    InputError,
    LimitError,
    check_choice,
    check_flag,
    check_integer,
    check_number,
    warn,
)
from quiesce.execution.orders import Options
from quiesce.execution.sampled import JOB_SHOTS
from quiesce.methods import NAMES, Method, as_method
from quiesce.planning.symmetry import read_conserved
from quiesce.reduction.grouping import GROUPINGS
from quiesce.workflow.rounds import MOST_SHOTS


@dataclass(frozen=True, kw_only=True)
class RunOptions(Options):
    """The options that `Estimator` describes, with their defaults.

    The base class has those that say how circuits are measured. Back ends see only those, and a
    record saves them.
    """

    method: Method | None = None  # None for the automatic choice
    shots: int | None = None
    max_shots: int = 10**7
    max_seconds: float | None = None
    twirling: bool = True
    readout: bool = True
    decoupling: str | None = "auto"
    copies: int | str = "auto"
    gate_angles: bool | str = "auto"
    cut: bool = True
    grouping: str | None = "auto"
    avoid: Any = ()
    job_tags: tuple[str, ...] = ()
    rep_delay: float | None = None
    seed: int | None = None
    check: bool = False
    job_shots: int = JOB_SHOTS

    @classmethod
    def read(cls, **given: Any) -> RunOptions:
        """From the values that a user gave, which are refused by name if they are not valid."""
        options = cls(**{name: _READERS[name](name, value) for name, value in given.items()})
        if options.conserved and options.check:
            raise InputError(
                "The stand-in of check=True conserves nothing. Leave one of the two out."
            )
        if options.gate_angles is True and not options.twirling:
            raise InputError(
                "gate_angles=True measures and corrects the angles within the twirls. "
                "Leave it or twirling=False out."
            )
        off = [name for name in ("twirling", "readout") if not getattr(options, name)]
        if off and options.method and options.method._samples_paulis:
            warn(
                f"{options.method.name!r} samples Paulis within the twirls of gates and readout, "
                f"so {' and '.join(off)} will stay on. Use method='zne' to run without."
            )
            return replace(options, twirling=True, readout=True)
        return options


def _method(name: str, method: Any) -> Method | None:
    if isinstance(method, str):
        check_choice(name, method, ("auto", *NAMES))
        if method == "auto":
            return None
    return as_method(method)


def _count(name: str, count: Any) -> int | None:
    return None if count is None else check_integer(name, count, minimum=1)


def _gate_angles(name: str, given: Any) -> bool | str:
    if given is None:  # neither flag, on the command line
        return "auto"
    if isinstance(given, str):
        if given == "auto":
            return given
        raise InputError(f'{name} must be "auto", True or False, not {given!r}.')
    return check_flag(name, given)


def _copies(name: str, copies: Any) -> int | str:
    if isinstance(copies, str):
        if copies == "auto":
            return copies
        raise InputError(f'{name} must be "auto" or a whole number, such as 1, not {copies!r}.')
    return check_integer(name, copies, minimum=1)


def _shots(name: str, shots: Any) -> int | None:
    shots = _count(name, shots)
    if shots and shots > MOST_SHOTS:
        raise LimitError(f"shots is past the limit of {MOST_SHOTS:.0e}. Ask for fewer.")
    return shots


def _seconds(name: str, seconds: Any) -> float | None:
    return None if seconds is None else check_number(name, seconds, above=0, maximum=math.inf)


def _sequence(name: str, decoupling: Any) -> str | None:
    if not isinstance(decoupling, str):
        return "XY4" if check_flag(name, decoupling) else None
    sequence = "auto" if decoupling.lower() == "auto" else decoupling.upper()
    check_choice("decoupling sequence", sequence, SEQUENCES)
    return sequence


def _grouping(name: str, grouping: Any) -> str:
    check_choice(name, grouping, GROUPINGS)
    return grouping


def _tags(name: str, tags: Any) -> tuple[str, ...]:
    if isinstance(tags, str) or not all(isinstance(tag, str) for tag in tags or ()):
        raise InputError(f"{name} must be a list of strings, not {tags!r}.")
    return tuple(tags or ())


_READERS: dict[str, Any] = {
    **dict.fromkeys(
        ["twirling", "readout", "readout_twirling", "cut", "check", "pack"], check_flag
    ),
    "method": _method,
    "shots": _shots,
    "copies": _copies,
    "gate_angles": _gate_angles,
    "max_shots": lambda name, most: min(check_integer(name, most, minimum=1), MOST_SHOTS),
    "max_seconds": _seconds,
    "decoupling": _sequence,
    "grouping": _grouping,
    "conserved": lambda _, pairs: read_conserved(pairs),
    "avoid": lambda _, places: () if places is None else places,  # checked against the device
    "twirls": _count,
    "job_tags": _tags,
    "rep_delay": lambda name, delay: delay and check_number(name, delay, minimum=0),
    "seed": lambda name, seed: None if seed is None else check_integer(name, seed, minimum=0),
    "job_shots": lambda name, most: check_integer(name, most, minimum=2),
}
