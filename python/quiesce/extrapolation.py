"""Zero-noise estimates from values that were measured with any tool."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array, eye_array
from scipy.special import chdtri

from quiesce.errors import InputError, check_choice, warn
from quiesce.fitting.bounded import within
from quiesce.methods.common.series import AmplifiedDesign
from quiesce.methods.vns import VNS
from quiesce.methods.zne import EXTRAPOLATORS, ZNE, check_factors
from quiesce.planning.data import Data, Floats
from quiesce.planning.plan import Plan

_LARGEST = 1e100  # variances must not overflow
_CHANCE = 1e-3  # that sound repeats are said to disagree
_EXACT = 1e-12  # of a series' size: errors below this are rounding
_OUTSIDE = (
    "The fit lies far outside the bounds, so its model is wrong, and the value is only held at the "
    "bound. Check the bounds, the factors and the errors."
)
_SCATTER = (
    "Values at the same noise factor differ by more than their errors allow, so those errors "
    "were widened to match. Check the errors, and whether the device drifted."
)


@dataclass(frozen=True, eq=False)
class Extrapolation:
    """What `extrapolate` found: numbers for one series of values, and arrays for several.

    Attributes:
        value: The estimate at zero noise.
        std: Its standard error: the errors that you gave, as the fit magnifies them.
        bias: An estimate of the error that the fit left. Quote `value` ± √(std² + bias²).
        fit: The model that was fitted, and any fallbacks.
        warnings: Reasons not to trust the value.
    """

    value: Any
    std: Any
    bias: Any
    fit: Mapping[str, Any]
    warnings: tuple[str, ...]
    _source: tuple[ZNE | VNS, Plan, Data] = field(repr=False)

    def _view(self, index: Any = 0) -> tuple[ZNE | VNS, Plan, Data, int]:
        """What lies behind one value, given by its flat position or by a tuple of indices."""
        places = np.arange(np.size(self.value))
        try:
            shaped = places.reshape(np.shape(self.value)) if isinstance(index, tuple) else places
            return *self._source, int(shaped[index])
        except (IndexError, TypeError):
            raise InputError(
                f"{index!r} does not pick one value from shape {np.shape(self.value)}."
            ) from None


def extrapolate(
    factors: ArrayLike,
    values: ArrayLike,
    errors: ArrayLike,
    *,
    method: str | ZNE | VNS = "zne",
    bounds: tuple[ArrayLike, ArrayLike] | None = None,
) -> Extrapolation:
    """Estimate the value at zero noise.

    Args:
        factors: the noise factor of each point. For layered VNS, a row of factors for each point.
            Points at the same factor are averaged, each weighted by its inverse variance.
        values: one for each point. Further axes hold separate observables. Subtract any constant
            part of an observable first, since noise does not shrink it.
        errors: the values' independent standard errors, or one for all; zero for exact values.
        method: "zne", "vns", the name of one of ZNE's extrapolators, or a `ZNE` or `VNS` with
            its options.
        bounds: the lowest and highest that the true value can be, such as (-1, 1) for a Pauli. The
            estimate is then the mean of what is plausible within them.
    """
    if not isinstance(method, ZNE | VNS):
        check_choice("method", method, ("zne", "vns", *EXTRAPOLATORS))
        method = (
            VNS() if method == "vns" else ZNE() if method == "zne" else ZNE(extrapolator=method)
        )
    levels, means, spreads = (
        check_factors(factors),
        _read("values", values),
        _read("errors", errors),
    )
    if not means.ndim or len(means) != len(levels) or not means.size:
        raise InputError(
            f"{len(levels)} factors need as many values along the first axis, not the shape "
            f"{means.shape}. Give one value for each factor."
        )
    if spreads.shape not in ((), means.shape[:1], means.shape) or (spreads < 0).any():
        raise InputError(
            "errors must be at least 0, with one for all values, for each factor or for each value."
        )
    shape, count = means.shape[1:], len(levels)
    means = means.reshape(count, -1)
    spreads = np.broadcast_to(spreads.reshape(count if spreads.ndim else 1, -1), means.shape)
    # Each series is fitted in units of its own size, so that the user's units do not matter.
    units = np.maximum(np.abs(means), spreads).max(axis=0)
    units[units == 0] = 1
    coefficients = eye_array(len(units), format="csr") * units
    levels, means, spreads, agree = _pooled(
        levels.reshape(count, -1), means / units, spreads / units
    )
    data = Data.independent(list(means), list(spreads), coefficients)
    plan = Plan([], AmplifiedDesign(factors=levels))
    estimate = method._combine(plan, data)
    warnings = (*estimate.warnings, *([] if agree else [_SCATTER]))
    std = np.sqrt(data.variance(estimate.gradient) + estimate.extra_variance)
    found: tuple[Any, ...] = (estimate.values, std, estimate.bias)
    details = estimate.details
    if bounds is not None:
        low, high = (each.ravel() for each in _read_bounds(bounds, shape))
        bounded = within(estimate.values, std, estimate.bias, low, high)
        found, outside = bounded[:3], bounded[3]
        details = {**details, "bounded": True, "unbounded": estimate.values}
        if outside.any():
            warnings = (*warnings, _OUTSIDE)
    for message in warnings:
        warn(message)
    value, std, bias = (
        np.broadcast_to(array, len(units)).reshape(shape).copy()
        if shape
        else np.ravel(array).item()
        for array in found
    )
    source = (method, plan, data)
    return Extrapolation(value, std, bias, details, warnings, source)


def _read_bounds(bounds: Any, shape: tuple[int, ...]) -> tuple[Floats, Floats]:
    try:
        low, high = (np.broadcast_to(np.asarray(each, dtype=float), shape) for each in bounds)
    except (TypeError, ValueError):
        low = high = np.zeros(1)
    if isinstance(bounds, str) or not (low < high).all():
        raise InputError(
            f"bounds must be a lowest and a higher value, such as (-1, 1), not {bounds!r}."
        )
    return low, high


def _pooled(levels: Floats, means: Floats, errors: Floats) -> tuple[Floats, Floats, Floats, bool]:
    """One point for each distinct row of `levels`, and whether its repeats agree.

    Where they do not, the errors grow by the Birge ratio, √(χ² / degrees of freedom).
    """
    distinct, point = np.unique(levels, axis=0, return_inverse=True)
    members = csr_array((np.ones(len(levels)), (point.ravel(), np.arange(len(levels)))))
    precisions = np.maximum(errors, _EXACT) ** -2
    weights = precisions / (members.T @ (members @ precisions))
    pooled = members @ (weights * means)
    scatter = (precisions * (means - members.T @ pooled) ** 2).sum(axis=0)
    freedom = len(levels) - len(distinct)
    pooled_errors = np.sqrt(members @ (weights * errors) ** 2)
    if not freedom:
        return distinct, pooled, pooled_errors, True
    disagree = scatter > chdtri(freedom, _CHANCE / len(scatter))
    widened = np.maximum(pooled_errors, _EXACT) * np.sqrt(scatter / freedom)
    return distinct, pooled, np.where(disagree, widened, pooled_errors), not disagree.any()


def _read(what: str, given: ArrayLike) -> Floats:
    try:
        array = np.asarray(given).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise InputError(
            f"{what} must be real numbers in a regular array, not {given!r}."
        ) from None
    if not np.isfinite(array).all():
        raise InputError(f"Some {what} are not finite. Leave those points out.")
    if (np.abs(array) > _LARGEST).any():
        raise InputError(f"Some {what} are past the limit of {_LARGEST:g}. Use another unit.")
    return array
