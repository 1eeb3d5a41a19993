"""The cheapest mitigation that is sure to reach a target infidelity."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np
from scipy.optimize import brentq

from quiesce.errors import LimitError, check_integer, check_number
from quiesce.vns import functions
from quiesce.vns.bounds import check_s_min, infidelity_bound, scaling_factor

MAX_ORDER = 200
MAX_LAYERS = 16


@dataclass(frozen=True)
class Scheme:
    """A way to mitigate, with its worst-case error and its cost.

    Attributes:
        order: The order of mitigation in each layer.
        layers: The number of layers that are mitigated separately.
        g: The scaling of each layer.
        infidelity: The error that it can leave at worst, from `infidelity_bound`.
        sampling_overhead: γ^(2·layers): the shots, relative to an unmitigated run with the same
            error bar.
        depth: The mean depth of a shot, relative to the circuit's own.
        runtime: `sampling_overhead` × `depth`: the device time, relative to that run's.
    """

    order: int
    layers: int
    g: float
    infidelity: float
    sampling_overhead: float
    depth: float
    runtime: float

    @property
    def circuits(self) -> int:
        """(order + 1)^layers: the number of amplified circuits that it runs."""
        return int((self.order + 1) ** self.layers)


def plan(
    s_min: Any, infidelity: float, *, layers: int | None = None, g: float | str | None = None
) -> Scheme:
    """The cheapest `Scheme` that is sure to reach `infidelity`.

    It minimises `runtime_overhead` over the order, the number of layers and g, while keeping
    `infidelity_bound` at or below the target.

    Args:
        s_min: the smallest eigenvalue of the circuit's noise, or its noise spectrum.
        infidelity: the operator-norm error to allow, above 0 and below 1.
        layers: fix the number of layers, which otherwise goes up to 16.
        g: fix the scaling, to a number (1 is Taylor mitigation) or to a formula of
            `scaling_factor`. By default it is the smallest, and so the cheapest, that suffices.
    """
    infidelity = check_number("The target infidelity", infidelity, above=0, below=1)
    if layers is not None and check_integer("layers", layers, minimum=1) > MAX_LAYERS:
        raise LimitError(f"{layers} layers are past the limit of {MAX_LAYERS}. Use fewer.")
    best: Scheme | None = None
    for parts in range(1, MAX_LAYERS + 1) if layers is None else [int(layers)]:
        for scheme in schemes(s_min, parts, g, target=infidelity):
            ceiling = best.runtime if best else np.inf
            if scheme.infidelity <= infidelity and scheme.runtime < ceiling * (1 - 1e-9):
                best = scheme
            floor = functions.runtime_overhead(scheme.order + 1, layers=parts)
            if floor >= ceiling or scheme.order == MAX_ORDER:
                break
    if best is None:
        raise LimitError(
            f"No order up to {MAX_ORDER} reaches an infidelity of {infidelity:g} from s_min = "
            f"{check_s_min(s_min):g}. Allow a larger infidelity, or leave layers and g free."
        )
    return best


def schemes(
    s_min: Any, layers: int, g: float | str | None, target: float = 0.0
) -> Iterator[Scheme]:
    """The schemes of order 0, 1, 2, … If `g` is None, it is the least that reaches `target`."""
    total = check_s_min(s_min)
    layer = total ** (1 / layers)
    for order in count():
        if g is None:
            scale = _least_g(order, layer, np.expm1(np.log1p(target) / layers))
        elif g == "det":
            scale = scaling_factor(s_min, "det") ** (1 / layers)
        elif isinstance(g, str):
            scale = scaling_factor(layer, g, order=order)
        else:
            scale = functions.check_g(g)
        depth = functions.mean_depth(order, scale)
        runtime = functions.runtime_overhead(order, scale, layers=layers)
        reached = float(infidelity_bound(order, total, scale, layers=layers))
        yield Scheme(order, layers, scale, reached, runtime / depth, depth, runtime)


def _least_g(order: int, s_min: float, allowed: float) -> float:
    """The least g that lifts s_min close enough to 1. It may push the eigenvalue 1 too far."""

    def excess(s: float) -> float:
        return float(functions.infidelity(order, s) - allowed * (1 - 1e-9))

    if excess(s_min) <= 0:
        return 1.0
    lifted = brentq(excess, s_min, 1, xtol=1e-15, maxiter=500, disp=False)
    return min(float(lifted + 4e-15) / s_min, 2.0)  # beyond 2 no order has an infidelity below 1
