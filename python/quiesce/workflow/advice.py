"""Advice in a refusal that works when it is followed."""

from collections.abc import Callable

from quiesce.errors import QuiesceError
from quiesce.methods import Method, automatic, method_class
from quiesce.methods.none import Unmitigated


def workable(
    error: QuiesceError, refused: str, attempt: Callable[[Method], object]
) -> QuiesceError:
    """The error, suggesting only methods that `attempt` accepts.

    If none of its own suggestions is left, the first usual method that works takes their place.
    """

    def works(name: str) -> bool:
        try:
            attempt(method_class(name)())
        except QuiesceError:
            return False
        return True

    if not error.methods:
        return error
    working = [name for name in error.methods if name != refused and works(name)]
    if working:
        return error.suggesting(working)
    for name in [*(kind.name for kind in automatic()), Unmitigated.name]:
        if name not in (refused, *error.methods) and works(name):
            return error.suggesting([name])
    return error.suggesting([])
