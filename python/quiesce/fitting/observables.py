"""The fit of `decay` for sums of terms, with one factor κ for each sum.

Arrays have a row for each stored *entry* of the (observables, terms) coefficients, so that an
observable's value does not depend on which others were measured with it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from quiesce.fitting import decay, fits
from quiesce.fitting.decay import CAUTION, SLOWEST, Points, Prior
from quiesce.fitting.fits import Floats, Mask

# The variance of the modes' rates over the rate squared, and how likely each is before any data.
_BENDS, _BEND_ODDS = (0.01, 0.05, 0.25), (0.3, 0.62, 0.08)
# A term's scrambled part: its size over a random operator's, its correlation with another term's,
# and the width below which it grows no further. From simulated Floquet, Ising and XXZ circuits.
_SCRAMBLED, _ALIKE, _FEWEST_WIRES = 2.0, 0.5, 5
_CHANCE_MISFIT = 4.0  # shot noise alone passes this less than once in two hundred fits


@dataclass(frozen=True, eq=False)
class SumFit:
    values: Floats  # (entries,): each term at zero noise
    slopes: Floats  # (points, entries): of the entry's observable, by the entry's own means
    predict: Callable[[Floats], Floats]  # from (levels, entries) levels to the terms there
    failed: Mask  # (entries,): no stable and physical curve was found; the slopes leave these out
    lost: Mask  # (entries,): even a term of full size would have decayed into the shot noise
    misfit: Floats  # (observables,): χ² over its expectation
    spread: Floats  # (observables,): the error to expect besides shot noise
    chi_square: Floats  # (observables,)
    # If several depths were fitted together: their number, the gradient by the means of the terms
    # that an observable lacks, and the `Estimate.borrowed` noise of all other shots.
    depths: int = 1
    across: csr_array | int = 0
    borrowed: Floats | None = None


def fit(
    levels: ArrayLike,
    means: Floats,
    errors: Floats,
    rates: Floats,
    coefficients: csr_array,
    *,
    bound: float = 1.0,
    level_errors: Floats | float = 0.0,
) -> SumFit:
    """Fit (points, terms) `means`, least noisy first, given each term's forecast decay rate.

    No true value is larger than `bound`. `level_errors` is the error in each mean that comes from
    not knowing its level exactly. The `spread` is the posterior variance less its part from shots,
    scaled by how much worse the curves fit than the priors expect.
    """
    terms, count = coefficients.indices, coefficients.shape[0]
    rows = _rows(coefficients)

    def by_observable(array: Floats) -> Floats:
        return np.bincount(rows, array, minlength=count).astype(float)

    x, y, sigma = (array.T[terms] for array in (fits.per_term(levels, means), means, errors))
    points = Points(x, y, np.hypot(errors, level_errors).T[terms])
    # A term that is still near its bound cannot have decayed much.
    room = np.log(bound / np.maximum(np.abs(y[:, 0]), points.floor)) / x[:, 0]
    forecast = np.clip(np.minimum(rates[terms], 1.5 * room), SLOWEST, points.fastest(bound))
    found = decay.fit(points, forecast, rows, Prior(), bound=bound)

    weights = coefficients.data * ~found.failed
    leverage = by_observable(weights * found.leverage)[rows]
    slopes = weights[:, None] * found.weights + leverage[:, None] * found.kappa_weights
    by_kappa = leverage * found.kappa_variances[rows] * weights * found.leverage
    posterior = by_observable(weights**2 * found.variances + by_kappa)
    shot_noise = by_observable(((slopes * sigma) ** 2).sum(axis=1))
    # The priors' scale counts as one more degree of freedom, so a lucky fit cannot prove them zero.
    squares = by_observable(weights**2 * (1 + found.chi_square))
    misfit = squares / np.maximum(by_observable(weights**2) * x.shape[1], np.finfo(float).tiny)
    from_priors = CAUTION**2 * np.maximum(posterior - shot_noise, 0) * misfit
    growth = np.exp(found.rates * x[:, 0])
    return SumFit(
        values=found.values,
        slopes=slopes.T,
        predict=lambda at: found.predict(at.T).T,
        failed=found.failed,
        lost=(growth > 2) & (5 * points.floor * growth > bound),
        misfit=misfit,
        spread=np.sqrt(from_priors + shot_noise * np.maximum(misfit - _CHANCE_MISFIT, 0)),
        chi_square=by_observable(found.chi_square),
    )


def fit_bent(
    levels: Floats, rates: Floats, coefficients: csr_array, fit_at: Callable[[Floats], SumFit]
) -> SumFit:
    """The mean of the fits along several bends, each weighed by how well it follows the data.

    Outside Clifford circuits a term is a sum of modes, and the fast ones die first, so its decay
    slows down. How much is not known, and the scatter between the fits joins the expected error.
    """
    rows = _rows(coefficients)
    models = [fit_at(_straightened(levels, rates, bend)) for bend in _BENDS]
    squares = np.array([model.chi_square for model in models])
    # Terms share the reasons for a misfit, so many do not make the evidence as many times stronger.
    counts = np.sqrt(np.maximum(np.diff(coefficients.indptr), 1))
    weights = np.array(_BEND_ODDS)[:, None] * np.exp((squares.min(axis=0) - squares) / (2 * counts))
    weights /= weights.sum(axis=0)

    failed = np.array([model.failed for model in models])
    shares = weights[:, rows] * (~failed | failed.all(axis=0)) + 1e-300 * ~failed
    shares /= shares.sum(axis=0)
    values = np.where(shares > 0, [model.values for model in models], 0)
    mean = (shares * values).sum(axis=0)
    departures = coefficients.data * (values - mean) * ~failed
    gaps = np.array([np.bincount(rows, each, len(counts)) for each in departures])
    spreads = np.array([model.spread for model in models])

    def predict(at: Floats) -> Floats:
        own = rates[coefficients.indices]
        pairs = zip(models, _BENDS, strict=True)
        curves = np.array([model.predict(_straightened(at, own, bend)) for model, bend in pairs])
        return np.where(shares[:, None] > 0, shares[:, None] * curves, 0).sum(axis=0)

    return SumFit(
        values=mean,
        slopes=(shares[:, None] * np.array([model.slopes for model in models])).sum(axis=0),
        predict=predict,
        failed=np.logical_and.reduce(failed),
        lost=(shares * [model.lost for model in models]).sum(axis=0) > 0.5,
        misfit=(weights * [model.misfit for model in models]).sum(axis=0),
        spread=np.sqrt((weights * (spreads**2 + gaps**2)).sum(axis=0)),
        chi_square=(weights * squares).sum(axis=0),
    )


def scrambled_error(
    model: SumFit, levels: Floats, rates: Floats, coefficients: csr_array, wires: int
) -> Floats:
    """The error to expect from the part of each term that has spread over all the `wires`.

    That part meets all the noise, so it decays at `rates` ν that may be several times the term's
    own, and is mostly gone at the first point. The fit, with its slopes sᵢ, gets a mode of size c
    wrong by c·(Σ sᵢ·exp(−ν·xᵢ) − 1). A scrambled operator has a value of about 2^(−wires/2). A term
    near ±1 has hardly spread, so c has the factor (1 − |value|)² too.
    """
    terms, rows, count = coefficients.indices, _rows(coefficients), coefficients.shape[0]
    recovered = (model.slopes * np.exp(-rates * levels)[:, terms]).sum(axis=0)
    typical = _SCRAMBLED * 2 ** (-max(wires, _FEWEST_WIRES) / 2)
    sizes = typical * np.maximum(1 - np.abs(model.values), 0) ** 2
    errors = np.where(model.failed, 0, sizes * (recovered - coefficients.data))
    together, apart = np.bincount(rows, errors, count) ** 2, np.bincount(rows, errors**2, count)
    return np.sqrt(_ALIKE * together + (1 - _ALIKE) * apart)


def _straightened(levels: Floats, rates: Floats, bend: float) -> Floats:
    """Modes whose rates have a gamma distribution sum to (1 + bμx)^(−1/b), for the bend b.

    That is exp(−μx′) along the level x′ = ln(1 + bμx) / bμ, which this returns.
    """
    scale = bend * np.maximum(rates, SLOWEST)
    return np.log1p(scale * levels) / scale


def _rows(coefficients: csr_array) -> np.ndarray:
    return np.repeat(np.arange(coefficients.shape[0]), np.diff(coefficients.indptr))
