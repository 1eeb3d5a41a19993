"""The fit of a₁·exp(−b₁·level) + a₂·exp(−b₂·level), for many terms at once (Cai, npj QI 7, 80).

The amplitudes are solved for, so the search is over the two rates, which may not be negative. It
starts from the best pair on a grid, and goes on by damped Gauss-Newton steps.
"""

from __future__ import annotations

from itertools import combinations

import numpy as np

from quiesce.fitting.fits import STEEPEST, Fit, Floats, fit_weights

_GRID = (0.0, 0.1, 0.3, 0.6, 1.0, 2.0, 4.0, 8.0)  # e-folds from zero noise to the last point
_STEPS = 100
_SINGULAR = 1e-10  # of the largest singular value


def double_exponential(levels: Floats, means: Floats, errors: Floats) -> Fit:
    """`levels` has shape (points,), and `means` and `errors` (points, terms)."""
    reach = levels.max()
    scaled = levels / reach
    weights = np.sqrt(fit_weights(errors)).T[:, :, None]  # (terms, points, 1)
    targets = weights * means.T[:, :, None]

    def shapes(rates: Floats) -> Floats:
        return weights * np.exp(-scaled[:, None] * rates[:, None, :])

    def solved(rates: Floats) -> tuple[Floats, Floats]:
        """The best (terms, 2, 1) amplitudes for these rates, and the weighted residuals."""
        amplitudes = np.linalg.pinv(shapes(rates), _SINGULAR) @ targets
        return amplitudes, targets - shapes(rates) @ amplitudes

    def misfit(rates: Floats) -> Floats:
        return (solved(rates)[1] ** 2).sum(axis=(1, 2))

    def jacobian(rates: Floats, amplitudes: Floats) -> Floats:
        """(terms, points, 4): by the two amplitudes, and then by the two rates."""
        by_rate = -scaled[:, None] * shapes(rates) * amplitudes.transpose(0, 2, 1)
        return np.concatenate([shapes(rates), by_rate], axis=2)

    pairs = np.array(list(combinations(_GRID, 2)))
    misfits = [misfit(np.tile(pair, (len(weights), 1))) for pair in pairs]
    rates = pairs[np.argmin(misfits, axis=0)]
    damping = np.full(len(rates), 1e-6)
    for _ in range(_STEPS):
        amplitudes, residuals = solved(rates)
        slopes = jacobian(rates, amplitudes)
        curvature = slopes.transpose(0, 2, 1) @ slopes
        curvature[:, [2, 3], [2, 3]] += damping[:, None]
        step = np.linalg.pinv(curvature) @ slopes.transpose(0, 2, 1) @ residuals
        tried = np.clip(rates + step[:, 2:, 0], 0, STEEPEST)
        better = misfit(tried) < misfit(rates)
        rates = np.where(better[:, None], tried, rates)
        damping = np.where(better, damping / 10, damping * 10).clip(1e-15, 1.0)

    amplitudes = solved(rates)[0]
    # The value at zero noise is a₁ + a₂, and each parameter responds to the means by J⁺.
    response = np.linalg.pinv(jacobian(rates, amplitudes), _SINGULAR)

    def predict(at: Floats) -> Floats:
        decays = np.exp(-at[:, None] / reach * rates[:, None, :])
        return (decays @ amplitudes)[:, :, 0].T

    return Fit(
        values=amplitudes.sum(axis=(1, 2)),
        slopes=(response[:, :2].sum(axis=1) * weights[:, :, 0]).T,
        residuals=means - predict(levels),
        predict=predict,
        fallback=np.zeros(len(rates), dtype=bool),
    )
