"""Matplotlib, which is an optional dependency, behind one door."""

from __future__ import annotations

from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

from quiesce.errors import InputError, printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def axes(ax: Axes | None, *, size: tuple[float, float] = (6.4, 4.2)) -> Axes:
    """The caller's axes, or those of a new figure."""
    if ax is not None:
        return ax
    return pyplot().subplots(figsize=size, layout="constrained")[1]


def pyplot() -> ModuleType:
    try:
        return import_module("matplotlib.pyplot")
    except ImportError:
        raise InputError("Plots need Matplotlib. Install it with: pip install matplotlib") from None


def literal(text: str) -> str:
    """A user's text, safe from Matplotlib's math parser."""
    return printable(text, keep="\n").replace("$", r"\$")
