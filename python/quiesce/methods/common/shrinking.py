"""Holding back a correction that is mostly magnified shot noise, or otherwise in doubt."""

from __future__ import annotations

from dataclasses import replace
from typing import TypeVar

import numpy as np
from scipy.sparse import csr_array, diags_array

from quiesce.fitting.undoing import UNKNOWN_VALUE
from quiesce.planning.biases import Bias, joined, total
from quiesce.planning.data import Data, Estimate, Floats

_Fitted = TypeVar("_Fitted", bound=Estimate)
_COSTLY = 2.0  # an error bar this many times the raw one may make a correction not worth having
_NOTABLE = 0.25  # of the correction
_HELD_BACK = (
    "The shots cannot resolve the whole correction for some values, so part of it was held back "
    "and counts as bias. More shots would let it through."
)


def held_back(estimate: _Fitted, raw: Estimate, data: Data, decays: Floats) -> _Fitted:
    """The estimate, moved towards the `raw` one as far as that lowers its expected error.

    A correction of size S, measured with the added noise N, is best shrunk by the share
    s = N² / (S² + N²), which is Wiener's filter. The error bar shrinks with it. The truth is no
    better known, so the share s of the correction's likely size, √(S² + N² + B²), becomes bias,
    where B is the fit's own. That size is at most what twice the terms' forecast `decays` could
    take.
    """
    raw_variance = data.variance(raw.gradient)
    noise = np.maximum(data.variance(estimate.gradient) - _COSTLY**2 * raw_variance, 0)
    noise *= data.hold_back
    correction, reach = estimate.values - raw.values, abs(data.coefficients).sum(axis=1)
    signal = np.minimum(np.abs(correction), reach / 2) ** 2
    share = np.divide(noise, signal + noise, out=np.zeros(len(noise)), where=noise > 0)
    moved = _moved_towards(raw, estimate, share)

    most = UNKNOWN_VALUE * abs(data.coefficients) @ -np.expm1(-2 * decays)
    likely = np.sqrt(correction**2 + noise + np.nan_to_num(estimate.bias) ** 2)
    hidden = share * np.minimum(likely, most)
    biases = joined(moved.biases, {Bias.LOST_SIGNAL: hidden})
    # The error of a value that says nothing.
    ignorance = np.hypot(moved.values, UNKNOWN_VALUE * reach)
    scale = ignorance / np.maximum(total(biases), ignorance + 1e-300)

    notable = ((share * correction) ** 2 > raw_variance) & (share > _NOTABLE)
    warnings = [*estimate.warnings, _HELD_BACK] if notable.any() else estimate.warnings
    biases = {name: entry * scale for name, entry in biases.items()}
    return replace(moved, biases=biases, warnings=warnings)


def no_worse_than(raw: Estimate, estimate: Estimate, data: Data) -> Estimate:
    """The estimate, moved towards the `raw` one where it is the less certain of the two.

    With their whole uncertainties U and R, the raw value gets the share max(1 − R²/U², 0).
    """
    own, other = (e.bias**2 + data.variance(e.gradient) for e in (estimate, raw))
    share = np.divide(own - other, own, out=np.zeros(len(own)), where=own > other)
    moved = _moved_towards(raw, estimate, share)
    if not share.any():
        return moved
    taken = {name: share * entry for name, entry in raw.biases.items()}
    return replace(moved, biases=joined(moved.biases, taken))


def _moved_towards(raw: Estimate, estimate: _Fitted, share: Floats) -> _Fitted:
    """(1 − share)·estimate + share·raw, with what is left of the estimate's own biases."""
    withheld = share * (estimate.values - raw.values)
    gradient = diags_array(1 - share) @ estimate.gradient + diags_array(share) @ raw.gradient
    return replace(
        estimate,
        values=estimate.values - withheld,
        gradient=csr_array(gradient),
        biases={name: (1 - share) * entry for name, entry in estimate.biases.items()},
        details={**estimate.details, "held_back": withheld},
    )


def expected_error(error_bar: float, correction: float, raw_error_bar: float) -> float:
    """The error after `held_back`, of a fit that would have this `error_bar` without it.

    The added noise N and the correction S leave 1 / √(1/N² + 1/S²) between them.
    """
    kept = min(error_bar, _COSTLY * raw_error_bar)
    added = error_bar**2 - kept**2
    return float(np.sqrt(kept**2 + added / (1 + added / correction**2)))
