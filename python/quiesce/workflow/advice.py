"""Advice in a refusal that works when it is followed."""

import re
from collections.abc import Callable

from quiesce.errors import QuiesceError
from quiesce.methods import NAMES, Method, automatic, method_class
from quiesce.methods.none import Unmitigated

_SENTENCES = re.compile(r"(?<=\.) (?=[A-Z'])")
_ADVICE = re.compile(r"\b(use|try|choose)\b", re.IGNORECASE)


def _advised(sentence: str, refused: str) -> list[str]:
    named = [name for name in NAMES if f"'{name}'" in sentence and name != refused]
    return named if _ADVICE.search(sentence) else []


def without_methods(message: str, refused: str) -> str:
    """The message without its sentences that advise another method."""
    sentences = _SENTENCES.split(message)
    return " ".join([s for s in sentences if not _advised(s, refused)] or sentences)


def workable(
    error: QuiesceError, refused: str, attempt: Callable[[Method], object]
) -> QuiesceError:
    """The error, or one that names another method if `attempt` refuses those that it advises."""

    def works(name: str) -> bool:
        try:
            attempt(method_class(name)())
        except QuiesceError:
            return False
        return True

    advised = [name for s in _SENTENCES.split(str(error)) for name in _advised(s, refused)]
    failing = [name for name in advised if not works(name)]
    if not failing:
        return error
    usual = [*(kind.name for kind in automatic()), Unmitigated.name]
    others = (name for name in (*advised, *usual) if name not in (*failing, refused))
    advice = next((f" Use method={name!r}." for name in others if works(name)), "")
    return type(error)(without_methods(str(error), refused) + advice)
