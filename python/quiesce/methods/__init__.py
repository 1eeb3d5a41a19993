"""The mitigation methods. Each module or folder here is one, and bears its name.

The exceptions are `base`, which says what a method is, `combining`, which applies one to a plan,
and `common/`, which has the steps that several methods take.
"""

from importlib import import_module
from pkgutil import iter_modules

from quiesce.errors import InputError, check_choice
from quiesce.methods.base import CLASSES, Method

_NO_METHODS = {"base", "combining", "common"}
_FOUND = {module.name for module in iter_modules(__path__)} - _NO_METHODS
# Lists of methods show these first, and then any others by the alphabet.
_FIRST = ("none", "ff", "clp", "balanced", "zne", "vns", "guess", "pea", "pec", "cdr", "rescale")
NAMES = (*_FIRST, *sorted(_FOUND.difference(_FIRST)))
# The methods that "auto" tries, in its order, and what its reason calls each.
AUTOMATIC = {
    "zne": "Gate folding",
    "balanced": "Extrapolating over layouts",
    "ff": "Extrapolating over layouts",
}


def method_class(name: str) -> type[Method]:
    """The class of the method called `name`: one of `NAMES`, or one defined elsewhere."""
    if name not in CLASSES:
        check_choice("method", name, NAMES)
        import_module(f"{__name__}.{name}")
    return CLASSES[name]


def automatic() -> list[type[Method]]:
    """The methods that "auto" tries, in its order."""
    return [method_class(name) for name in AUTOMATIC]


def as_method(method: object) -> Method:
    """A method from its name, with default options, or from an instance."""
    if isinstance(method, Method):
        return method
    if isinstance(method, type) and issubclass(method, Method):
        raise InputError(f"Pass an instance, {method.__name__}(), or its name, {method.name!r}.")
    return method_class(str(method))()
