"""The mitigation methods, one to a file."""

from importlib import import_module

from quiesce.errors import InputError, check_choice
from quiesce.methods.base import Method

NAMES = ("none", "ff", "clp", "balanced", "zne", "vns", "guess", "pea", "pec", "cdr")


def method_class(name: str) -> type[Method]:
    """The class of the method called `name`."""
    check_choice("method", name, NAMES)
    members = vars(import_module(f"{__name__}.{name}")).values()
    classes = (item for item in members if isinstance(item, type) and issubclass(item, Method))
    return next(item for item in classes if getattr(item, "name", None) == name)


def automatic() -> list[type[Method]]:
    """The methods that "auto" tries, in its order."""
    kinds = (kind for kind in map(method_class, NAMES) if kind._automatic)
    return sorted(kinds, key=lambda kind: kind._automatic or ())


def as_method(method: object) -> Method:
    """A method from its name, with default options, or from an instance."""
    if isinstance(method, Method):
        return method
    if isinstance(method, type) and issubclass(method, Method):
        raise InputError(f"Pass an instance, {method.__name__}(), or its name, {method.name!r}.")
    return method_class(str(method))()
