"""What follows from s_min, the smallest eigenvalue of the noise: choices of g, and worst cases."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from quiesce.errors import InputError, check_choice, check_integer, check_number
from quiesce.vns.functions import check_order, infidelity

FORMULAS = ("eq", "bar", "sqrt", "midpoint", "det")


def scaling_factor(s_min: Any, formula: str = "eq", *, order: int | None = None) -> float:
    """A scaling g that centres the noise's eigenvalues on 1, by moving [s, 1] to [g·s, g].

    Args:
        s_min: The smallest eigenvalue s, in (0, 1], or a noise spectrum.
        formula: "eq" is √(2/(1 + s²)). "bar" refines that for the order m, to
            √((1 + r)/(s² + r)) with r = s^(1/(m + 1)) (the paper's Eq. 61). "sqrt" is 1/√s, and
            "midpoint" is 2/(1 + s). "det" is one over the geometric mean of all eigenvalues, so
            it needs a full spectrum.
        order: The order m, which only "bar" uses.
    """
    check_choice("formula for g", formula, FORMULAS)
    s = check_s_min(s_min)
    if formula == "det":
        eigenvalues = np.abs(np.asarray(getattr(s_min, "eigenvalues", None), dtype=complex))
        if eigenvalues.size < 4 or np.log2(eigenvalues.size) % 2 or not (eigenvalues > 0).all():
            raise InputError("'det' needs all the noise's eigenvalues. Use 'eq' with s_min alone.")
        return float(np.exp(-np.log(eigenvalues).mean()))
    if formula == "bar":
        if order is None:
            raise InputError("'bar' depends on the order. Pass order=, or use 'eq'.")
        root = s ** (1 / (check_order(order) + 1))
        return float(((1 + root) / (s**2 + root)) ** 0.5)
    return {"eq": (2 / (1 + s**2)) ** 0.5, "sqrt": s**-0.5, "midpoint": 2 / (1 + s)}[formula]


def infidelity_bound(
    order: int | Sequence[int], s_min: Any, g: ArrayLike = 1.0, *, layers: int | None = None
) -> Any:
    """The largest error, in operator norm, that mitigation can leave (Eqs. 19 and 72).

    It is Πₗ (1 + Iₗ) − 1 over the layers l. The eigenvalues of a layer lie in [sₗ, 1], and the
    worst is at one end, so Iₗ = max(|1 − G(mₗ, g·sₗ)|, |1 − G(mₗ, g)|).

    Args:
        order: The order m for every layer, or a list with one for each.
        s_min: The smallest eigenvalue of the whole circuit's noise, so that each of L layers has
            sₗ = s_min^(1/L). Or a list with one for each layer.
        g: The scaling of each layer. An array gives an array of bounds.
        layers: The number of layers, if no list gives it. By default there is one.
    """
    orders = layer_orders(order, layers or (len(s_min) if np.ndim(s_min) else None))
    if not np.ndim(s_min):
        s_min = [check_s_min(s_min) ** (1 / len(orders))] * len(orders)
    if len(s_min) != len(orders):
        raise InputError(f"{len(orders)} layers need as many s_min, not {len(s_min)}.")
    logs = [
        np.log1p(np.maximum(infidelity(m, np.multiply(g, check_s_min(s))), infidelity(m, g)))
        for m, s in zip(orders, s_min, strict=True)
    ]
    with np.errstate(over="ignore"):
        return np.expm1(sum(logs))


def bias_bound(observable: Any, infidelity: float, *, purity: float = 1.0) -> float:
    """The largest bias in `observable` at an operator-norm `infidelity` (Eq. 9).

    It is infidelity × √tr(A²) × √purity, for the traceless part A of the observable and the purity
    of the initial state. It grows as 2^(qubits/2), so real biases are usually far smaller.
    """
    # Imported here, so that the mathematics loads without Qiskit.
    from quiesce.circuits.operators import read_operator

    infidelity = check_number("infidelity", infidelity, minimum=0, maximum=np.inf)
    purity = check_number("purity", purity, above=0, maximum=1)
    terms, weights = read_operator(observable, "observable")
    norm = np.linalg.norm(weights[terms.any(axis=1)]) * 2 ** (terms.shape[1] / 2)
    return float(infidelity * norm * purity**0.5)


def check_s_min(s_min: Any) -> float:
    """The number itself, or a noise spectrum's."""
    advice = (
        "It is the smallest eigenvalue of the noise, in (0, 1], and 1 means no noise; "
        "qs.spectrum.noise_spectrum finds it for a circuit."
    )
    return check_number("s_min", getattr(s_min, "s_min", s_min), above=0, maximum=1, advice=advice)


def layer_orders(order: Any, layers: int | None) -> tuple[int, ...]:
    """The order of each layer, from one order for all or a sequence."""
    if layers is not None:
        layers = check_integer("layers", layers, minimum=1)
    if not np.ndim(order):
        return (check_order(order),) * (layers or 1)
    if not len(order) or layers not in (None, len(order)):
        raise InputError(f"Give one order, or one for each layer, not {order!r}.")
    return tuple(map(check_order, order))
