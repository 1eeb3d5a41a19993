"""Frozen dataclasses as trees that an archive can hold, and back.

A tree is made of JSON values, NumPy arrays and circuits. A dataclass becomes a dictionary of its
fields, whose annotations say what to make of them again: a tuple, an array, a sparse matrix or
another dataclass. Where the annotation does not name the class, as for a plan's design, the
dictionary holds the name that `saved_as` gave it. So a file can never name code to import.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, is_dataclass
from functools import cache
from itertools import repeat
from types import NoneType, UnionType
from typing import Any, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np
from scipy.sparse import csr_array

from quiesce.circuits.layered import Holder, Layered
from quiesce.errors import RecordError

T = TypeVar("T")
TYPE = "$type"  # the key of a dataclass's name
_SCALARS = (bool, int, float, str, NoneType)
_CLASSES: dict[str, type] = {}
_NAMES: dict[type, str] = {}


def saved_as(name: str) -> Callable[[type[T]], type[T]]:
    """Give a dataclass the name by which files know it. The name must never change."""

    def register(kind: type[T]) -> type[T]:
        holder = _CLASSES.get(name, kind)
        if holder.__qualname__ != kind.__qualname__:  # a module that is reloaded keeps its names
            raise TypeError(f"{holder.__qualname__} is saved as {name!r} already.")
        _CLASSES[name], _NAMES[kind] = kind, name
        return kind

    return register


def to_tree(value: Any, annotation: Any = Any) -> Any:
    """The tree from which `from_tree`, given the same annotation, makes the value again."""
    if isinstance(value, _SCALARS):
        return value
    annotation = _without_none(annotation)
    if isinstance(value, csr_array):
        parts = {"data": value.data, "indices": value.indices, "indptr": value.indptr}
        return {**parts, "shape": list(value.shape)}
    if isinstance(value, Mapping):
        inner = _value_annotation(annotation)
        return {key: to_tree(item, inner) for key, item in value.items()}
    if isinstance(value, tuple | list):
        if _holds_scalars(annotation):
            return list(value)
        return list(map(to_tree, value, _item_annotations(annotation)))
    if is_dataclass(value) and not isinstance(value, Layered):  # an archive holds circuits
        return _dataclass_to_tree(value, annotation)
    return value


def from_tree(tree: Any, annotation: Any = Any) -> Any:
    """The value that `to_tree` was given. Tuples that no annotation describes become lists."""
    if isinstance(tree, _SCALARS):
        return tree
    annotation = _without_none(annotation)
    kind = get_origin(annotation) or annotation
    if isinstance(tree, Mapping) and TYPE in tree:
        return _dataclass_from_tree(tree, _class_named(tree[TYPE]))
    if kind is Layered:
        return Holder(tree).layered  # read once, however many variants share it
    if is_dataclass(kind):
        return _dataclass_from_tree(tree, annotation)
    if kind is csr_array:
        parts = tree["data"], tree["indices"], tree["indptr"]
        matrix = csr_array(parts, shape=tuple(tree["shape"]))
        matrix.check_format(full_check=True)
        return matrix
    if kind is np.ndarray:
        return np.asarray(tree)
    if isinstance(tree, Mapping):
        inner = _value_annotation(annotation)
        return {key: from_tree(item, inner) for key, item in tree.items()}
    if isinstance(tree, tuple | list):
        plain = _holds_scalars(annotation)
        items = tree if plain else map(from_tree, tree, _item_annotations(annotation))
        return tuple(items) if kind is tuple else list(items)
    return tree


def _dataclass_to_tree(value: Any, annotation: Any) -> dict[str, Any]:
    kind: Any = type(value)
    tree = {name: to_tree(getattr(value, name), own) for name, own in _annotations(kind).items()}
    if kind is annotation:
        return tree
    if kind not in _NAMES:
        raise TypeError(f"To save a {kind.__qualname__} here, give its class a name: @saved_as.")
    return {TYPE: _NAMES[kind], **tree}


def _dataclass_from_tree(tree: Mapping[str, Any], kind: Any) -> Any:
    """A field that the tree lacks gets its default, so a new field needs no migration."""
    annotations = _annotations(kind)
    names = (name for name in tree if name != TYPE)
    return kind(**{name: from_tree(tree[name], annotations.get(name, Any)) for name in names})


def _class_named(name: str) -> type:
    if name not in _CLASSES:
        raise RecordError(
            f"The run holds a {name!r}, which only a newer release of quiesce knows. "
            "Upgrade quiesce, or import the module that defines the run's method."
        )
    return _CLASSES[name]


@cache
def _annotations(kind: Any) -> dict[str, Any]:
    hints = get_type_hints(kind)
    return {each.name: hints[each.name] for each in fields(kind) if each.init}


@cache
def _without_none(annotation: Any) -> Any:
    """`X` for `X | None`."""
    annotation = getattr(annotation, "__value__", annotation)  # what a type alias stands for
    if get_origin(annotation) not in (Union, UnionType):
        return annotation
    members = [member for member in get_args(annotation) if member is not NoneType]
    return _without_none(members[0]) if len(members) == 1 else Any


def _value_annotation(annotation: Any) -> Any:
    return get_args(annotation)[1] if get_origin(annotation) in (dict, Mapping) else Any


@cache
def _holds_scalars(annotation: Any) -> bool:
    """Whether a sequence needs no look at its items. A plan may have thousands of layouts."""
    arguments = set(get_args(annotation)) - {Ellipsis}
    return bool(arguments) and arguments.issubset(_SCALARS)


def _item_annotations(annotation: Any) -> Any:
    """The annotation of each item of a list or tuple."""
    kind, arguments = get_origin(annotation), get_args(annotation)
    if kind is tuple and arguments[-1] is not Ellipsis:
        return arguments
    return repeat(arguments[0] if kind in (tuple, list, Sequence) else Any)
