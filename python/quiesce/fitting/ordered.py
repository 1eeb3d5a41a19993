"""A list of extrapolators that are tried in turn, as Qiskit Runtime's option of that name is.

Each term takes the first fit that succeeds: its standard error σ is at most the bound b on the true
value, and |value| + σ ≤ 2b. If none succeeds, the term takes the fit with the smallest σ.
For this test σ is the shot noise, times √(χ² per degree of freedom) if that is above 1.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from quiesce.fitting import fits
from quiesce.fitting.fits import Fit, Floats
from quiesce.fitting.two_decays import double_exponential

# The fewest noise factors that each needs.
POINTS = {
    "exponential": 2,
    "double_exponential": 4,
    "linear": 2,
    **{f"polynomial_degree_{degree}": degree + 1 for degree in range(1, 8)},
    "fallback": 1,
}


def first_that_succeeds(
    names: Sequence[str], levels: Floats, means: Floats, errors: Floats, bound: Floats | float
) -> Fit:
    """The fit of each term. `levels` has shape (points,), and the rest are as in `fits`."""
    found = [_fit(name, levels, means, errors) for name in names]
    choice = _choice(names, found, errors, bound)
    chosen = found[0]
    for number, fit in enumerate(found[1:], 1):
        chosen = fits.either(choice == number, fit, chosen)
    return replace(chosen, fallback=np.choose(choice, [fit.fallback for fit in found]))


def names_taken(
    names: Sequence[str], levels: Floats, means: Floats, errors: Floats, bound: Floats | float
) -> list[str]:
    """For each term, the name of the extrapolator that `first_that_succeeds` gives it."""
    found = [_fit(name, levels, means, errors) for name in names]
    choice = _choice(names, found, errors, bound)
    return ["linear" if found[k].fallback[term] else names[k] for term, k in enumerate(choice)]


def _choice(
    names: Sequence[str], found: Sequence[Fit], errors: Floats, bound: Floats | float
) -> np.ndarray:
    values = np.array([fit.values for fit in found])
    stds = np.array([_spread(*pair, errors) for pair in zip(names, found, strict=True)])
    converged = ~np.array([fit.fallback for fit in found])
    succeeds = converged & (stds <= bound) & (np.abs(values) + stds <= 2 * bound)
    return np.where(succeeds.any(axis=0), succeeds.argmax(axis=0), stds.argmin(axis=0))


def _spread(name: str, fit: Fit, errors: Floats) -> Floats:
    freedom = len(errors) - POINTS[name]
    if name == "fallback" or not freedom:
        return fit.errors(errors)
    misses = np.divide(fit.residuals, errors, out=np.zeros(errors.shape), where=errors > 0)
    return fit.errors(errors) * np.sqrt(np.maximum((misses**2).sum(axis=0) / freedom, 1))


def _fit(name: str, levels: Floats, means: Floats, errors: Floats) -> Fit:
    if name == "exponential":
        return fits.exponential(levels, means, errors)
    if name == "double_exponential":
        return double_exponential(levels, means, errors)
    if name == "fallback":
        return _lowest(levels, means)
    return fits.polynomial(levels, means, errors, POINTS[name] - 1)


def _lowest(levels: Floats, means: Floats) -> Fit:
    """No extrapolation: the mean at the lowest level."""
    lowest = int(np.argmin(levels))
    values, slopes = means[lowest], np.zeros(means.shape)
    slopes[lowest] = 1
    return Fit(
        values=values,
        slopes=slopes,
        residuals=means - values,
        predict=lambda at: np.tile(values, (len(at), 1)),
        fallback=np.zeros(len(values), dtype=bool),
    )
