"""The coefficients and mitigation functions. Those of `s` or `g` take a number or any array."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from quiesce._core import mitigation as kernel
from quiesce.errors import InputError, LimitError, check_integer, check_number


def coefficients(order: int, g: float = 1.0) -> NDArray[np.float64]:
    """The weights aₖ g²ᵏ⁺¹ of the values measured at the noise factors 2k + 1, for k = 0 … m.

    For the order m, aₖ = (−1)ᵏ (2m + 1)!! / (2ᵐ (2k + 1) k! (m − k)!). These are the paper's Taylor
    coefficients, and equal Richardson's at those factors. The mitigated value is the weighted sum
    of the measured ones. Its variance is least if factor k gets the share |aₖ| g²ᵏ⁺¹ / γ of the
    shots, with γ from `gamma`.
    """
    weights = kernel.coefficients(check_order(order), check_g(g))
    if not np.isfinite(weights).all():
        raise LimitError(f"The coefficients of order {order} overflow at g = {g}. Lower either.")
    return weights


def mitigation_function(order: int, s: ArrayLike) -> Any:
    """G(m, s) = Σₖ aₖ s²ᵏ⁺¹: the value to which mitigation of order m takes a noise eigenvalue s.

    The aₖ are the `coefficients`, and perfect mitigation would give 1. Under a scaling g, the
    eigenvalue goes to G(m, g·s). `s` is a number or an array.
    """
    return _evaluate(kernel.mitigation_function, order, "s", s)


def infidelity(order: int, s: ArrayLike) -> Any:
    """|1 − G(m, s)|: the error that order m leaves in a noise eigenvalue s.

    G is the `mitigation_function`. The result keeps its relative accuracy however small it is.
    """
    return _evaluate(kernel.infidelity, order, "s", s)


def gamma(order: int, g: ArrayLike = 1.0) -> Any:
    """γ = Σₖ |aₖ| g²ᵏ⁺¹, for the `coefficients` aₖ.

    To reach the same error bar, mitigation needs γ² times the shots of an unmitigated run.
    """
    return _evaluate(kernel.gamma, order, "g", g)


def mean_depth(order: int, g: ArrayLike = 1.0) -> Any:
    """Σₖ (2k + 1) |aₖ| g²ᵏ⁺¹ / γ: the mean depth of a shot, relative to the circuit's own.

    This assumes that the shots are shared in proportion to the sizes of the `coefficients`.
    """
    return _evaluate(kernel.mean_depth, order, "g", g)


def runtime_overhead(order: int, g: ArrayLike = 1.0, *, layers: int = 1) -> Any:
    """γ^(2·layers) × `mean_depth`: the device time, relative to an unmitigated run.

    Both runs reach the same error bar. Each of the `layers` is mitigated at this `order` and `g`.
    """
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
