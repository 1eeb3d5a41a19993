"""Work that is kept for as long as a plan and its measurements stay the same."""

from typing import Any, TypeVar

T = TypeVar("T")


class Caches:
    """One instance of each cache class. Only the module that defines a class fills it."""

    def __init__(self) -> None:
        self._by_class: dict[type, Any] = {}

    def of(self, kind: type[T]) -> T:
        """The cache of this class, which starts empty."""
        if kind not in self._by_class:
            self._by_class.setdefault(kind, kind())  # another thread may have been first
        return self._by_class[kind]
