"""An estimate, once the true value is known to lie in a range."""

from __future__ import annotations

import numpy as np
from scipy.stats import norm, truncnorm

from quiesce.fitting.fits import Floats, Mask

_AT_AN_END = 0.1  # the prior chance of each end of the range, where eigenstates lie
_FAR = 4.0  # widths
_LEAST_WIDTH = 0.6  # of the unbounded one, since the fit's errors have longer tails than a Gaussian


def within(
    values: Floats, stds: Floats, biases: Floats | float, low: Floats, high: Floats
) -> tuple[Floats, Floats, Floats, Mask]:
    """The posterior means, their errors from shots and from bias, and whether each fit is far out.

    The prior is flat between the bounds, with some weight on the bounds themselves.
    """
    widths = np.maximum(
        np.hypot(stds, np.nan_to_num(biases)), 1e-12 * np.maximum(abs(values), 1e-100)
    )
    outside = (values < low - _FAR * widths) | (values > high + _FAR * widths)
    # A fit's errors grow with its value, so those of one that overshoots say too much.
    widths *= np.minimum(np.maximum(abs(low), abs(high)) / np.maximum(abs(values), 1e-300), 1) ** 2
    centres = np.clip(values, low - _FAR * widths, high + _FAR * widths)
    ends = np.clip([(low - centres) / widths, (high - centres) / widths], -40, 40)
    inner, spread = truncnorm.stats(*ends, moments="mv")
    density = np.nan_to_num((1 - 2 * _AT_AN_END) * widths / (high - low))
    odds = np.array([*(_AT_AN_END * norm.pdf(ends)), density * np.diff(norm.cdf(ends), axis=0)[0]])
    odds[2] += ~np.isfinite(high - low) + 1e-300  # a range that is open has no odds to compare
    odds /= odds.sum(axis=0)
    places = np.array([*ends, inner])
    mean = (odds * places).sum(axis=0)
    variance = (odds * (places - mean) ** 2).sum(axis=0) + odds[2] * spread
    shrink = np.clip(np.sqrt(variance), _LEAST_WIDTH, 1)
    return np.clip(centres + widths * mean, low, high), stds * shrink, biases * shrink, outside
