"""What quiesce raises and warns, and the checks of plain arguments."""

import math
import os
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any, Self

# Control codes, halves of surrogate pairs, and the marks that reverse the direction of text.
_UNSAFE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\u202a-\u202e\u2066-\u2069]")


def printable(value: object, *, keep: str = "") -> str:
    """`value` as text that cannot steer a terminal.

    Control codes that are not in `keep` are spelled out, but a tab or a new line becomes a space.
    All other characters stay as they are.
    """

    def shown(found: re.Match[str]) -> str:
        character = found[0]
        if character in keep:
            return character
        return " " if character in "\t\n" else ascii(character)[1:-1]

    return _UNSAFE.sub(shown, str(value).replace("\r\n", "\n"))


class QuiesceError(ValueError):
    """The base of every error that quiesce raises. Its text names the cause and the next step.

    Attributes:
        cause: What went wrong. It also says what to do, unless the next two do.
        advice: What the user can change.
        methods: The names of other methods that may work instead.
        shots_factor: How many times more shots would do, if too few are the cause. Else None.
    """

    def __init__(
        self,
        cause: str,
        advice: str = "",
        *,
        methods: Iterable[str] = (),
        shots_factor: float | None = None,
    ) -> None:
        super().__init__(cause)
        self.cause, self.advice, self.methods = cause, advice, tuple(methods)
        self.shots_factor = shots_factor

    def suggesting(self, methods: Iterable[str]) -> Self:
        """The same error, with these methods as the alternatives."""
        return type(self)(self.cause, self.advice, methods=methods, shots_factor=self.shots_factor)

    def __str__(self) -> str:
        sentences = [self.cause, self.advice]
        if self.methods:
            choices = " or ".join(f"method={name!r}" for name in self.methods)
            sentences.append(f"{'Or use' if self.advice else 'Use'} {choices}.")
        return printable(" ".join(filter(None, sentences)), keep="\n")


class InputError(QuiesceError):
    """An argument or a file is not valid."""


class LimitError(QuiesceError):
    """The work would pass a stated limit on size, memory or shots."""


class CapError(LimitError):
    """The work would pass the cap on device time."""


class NotApplicableError(QuiesceError):
    """The method cannot mitigate this circuit on this device, though another may."""


class RecordError(QuiesceError):
    """A saved run or a checkpoint cannot be used."""


class ExecutionError(QuiesceError):
    """The device's jobs failed."""


class QuiesceWarning(UserWarning):
    """Work was skipped, cut short or replaced by a fallback."""


@contextmanager
def panics_as_errors() -> Iterator[None]:
    """Turn a panic in Qiskit's Rust, which `except Exception` would miss, into an `InputError`."""
    try:
        yield
    except BaseException as error:
        if type(error).__name__ != "PanicException":  # its module cannot be imported
            raise
        raise InputError(
            f"Qiskit failed internally on this circuit ({error!s:.200}). If it is transpiled, pass "
            "the original. Otherwise decompose its custom gates, or try another release of Qiskit."
        ) from error


def warn(message: str, *, stacklevel: int = 2) -> None:
    """Raise a `QuiesceWarning`, by default at the line that called our caller."""
    warnings.warn(printable(message, keep="\n"), QuiesceWarning, stacklevel=stacklevel + 1)


def check_choice(what: str, value: object, choices: Iterable[str]) -> None:
    """Refuse a `value` that is not among `choices`, and suggest the nearest."""
    choices = list(choices)
    if isinstance(value, str) and value in choices:
        return
    nearest = get_close_matches(str(value).lower(), choices, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise InputError(f"Unknown {what} {value!r}.{hint} Choose from: {', '.join(choices)}.")


def check_integer(what: str, value: object, *, minimum: int) -> int:
    """Return `value` as an int. Whole floats such as 1e5 pass."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(f"{what} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def check_number(
    what: str,
    value: Any,
    *,
    minimum: float | None = None,
    above: float | None = None,
    maximum: float | None = None,
    below: float | None = None,
    advice: str = "",
) -> float:
    """Return `value` as a float within the bounds. It must be finite, unless `maximum` is inf."""
    number = value[()] if getattr(value, "shape", None) == () else value
    try:
        real = isinstance(number, Real) and not isinstance(number, bool)
        number = float(number) if real else math.nan
    except OverflowError:
        number = math.nan
    bounds: dict[str, tuple[Any, Any]] = {
        "at least": (minimum, number.__ge__),
        "above": (above, number.__gt__),
        "at most": (maximum, number.__le__),
        "below": (below, number.__lt__),
    }
    given = {words: pair for words, pair in bounds.items() if pair[0] is not None}
    if (math.isfinite(number) or number == maximum) and all(f(b) for b, f in given.values()):
        return number
    limits = " and ".join(f"{words} {b:.4g}" for words, (b, _) in given.items() if b != math.inf)
    finite = "finite " * (maximum != math.inf)
    wanted = f"{finite}number that is {limits}" if limits else f"{finite}real number"
    raise InputError(f"{what} must be a {wanted}, not {value!r}. {advice}".rstrip())


def check_flag(what: str, value: object) -> bool:
    """Return `value` as a bool. NumPy's pass; numbers and strings do not."""
    from_numpy = getattr(value, "dtype", None) == "bool" and getattr(value, "size", 0) == 1
    if not (isinstance(value, bool) or from_numpy):
        raise InputError(f"{what} must be True or False, not {value!r}.")
    return bool(value)


def check_path(what: str, value: object) -> None:
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{what} must be the name of a file, not {value!r}.")
