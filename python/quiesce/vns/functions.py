"""The coefficients and mitigation functions. Those of `s` or `g` take a number or any array."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from quiesce._core import mitigation as kernel
from quiesce.errors import InputError, LimitError, check_integer, check_number


def coefficients(order: int, g: float = 1.0) -> NDArray[np.float64]:
    """The weights aₖ g²ᵏ⁺¹ of the values at the noise factors 1, 3, …, 2·order + 1.

    With g = 1 they are Taylor's, which are Richardson's at those factors. The best share of the
    shots for each factor is its weight's size over `gamma`.
    """
    weights = kernel.coefficients(check_order(order), check_g(g))
    if not np.isfinite(weights).all():
        raise LimitError(f"The coefficients of order {order} overflow at g = {g}. Lower either.")
    return weights


def mitigation_function(order: int, s: ArrayLike) -> Any:
    """G(order, s) = Σ aₖ s²ᵏ⁺¹: what mitigation makes of the noise eigenvalue `s`."""
    return _evaluate(kernel.mitigation_function, order, "s", s)


def infidelity(order: int, s: ArrayLike) -> Any:
    """|1 − G(order, s)|, to full relative accuracy however small it is."""
    return _evaluate(kernel.infidelity, order, "s", s)


def gamma(order: int, g: ArrayLike = 1.0) -> Any:
    """γ, the sum of the coefficients' sizes. Mitigation multiplies the shots needed by γ²."""
    return _evaluate(kernel.gamma, order, "g", g)


def mean_depth(order: int, g: ArrayLike = 1.0) -> Any:
    """The mean noise factor of a shot, and so its relative depth, under the best allocation."""
    return _evaluate(kernel.mean_depth, order, "g", g)


def runtime_overhead(order: int, g: ArrayLike = 1.0, *, layers: int = 1) -> Any:
    """γ^(2·layers) times the mean depth: the device time, relative to no mitigation."""
    layers = check_integer("layers", layers, minimum=1)
    return _evaluate(kernel.runtime_overhead, order, "g", g, layers)


def check_order(order: object) -> int:
    checked = check_integer("The order", order, minimum=0)
    if checked > kernel.MAX_ORDER:
        raise LimitError(f"The order {order} is past the limit of {kernel.MAX_ORDER}. Lower it.")
    return checked


def check_g(g: object) -> float:
    return check_number("g", g, above=0, advice="Use a positive one; 1 means no scaling.")


def _evaluate(
    function: Callable[..., None], order: int, what: str, given: ArrayLike, *rest: int
) -> Any:
    order = check_order(order)
    try:
        points = np.require(
            np.asarray(given).astype(float, casting="same_kind", copy=False), None, ["C", "A"]
        )
        out = np.empty(points.shape)
        function(order, points.reshape(-1), out.reshape(-1), *rest)
    except (TypeError, ValueError):
        raise InputError(f"Each {what} must be a finite real number of at least 0.") from None
    return out if out.ndim else float(out)
