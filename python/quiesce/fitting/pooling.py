"""One curve from those of several copies of a circuit, each on its own qubits.

Copy k measures term t at the noise factor x as

    yₖₜ(x) = Yₜ(x) · exp(−δₖₜx),   δₖₜ = (dₖₜ − d̄ₜ) + sₖ·dₖₜ + εₖₜ.

All copies have the same value at x = 0. They differ by δ in their rates: as the calibration
forecasts (d), by a factor of the whole copy (s), and term by term (ε). Layouts and folds are fitted
together for s and ε, which have Gaussian priors. The pooled curve is Σₖ wₖ·yₖₜ(x)·exp(δₖₜx), with
Σₖ wₖ·δₖₜ = 0.

A plain mean of decays at different rates would bend, and the extrapolation would be biased. An
error in δ only tilts a copy's curve about x = 0, so to first order it does not move the value.

Arrays are (copies, noise factors, terms), or lack one of those axes.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array

from quiesce.fitting.decay import SLOWEST
from quiesce.fitting.fits import ROUNDING, Floats
from quiesce.fitting.undoing import DEEPEST, UNKNOWN_VALUE

_COPY_STD, _TERM_STD = 1.0, 0.3  # of s, and of ε over the copy's rate
_SHAPE_STD = 0.02  # by which two copies' curves differ in shape, for each e-fold
_STEPS = 8
_CHANCE_MISFIT = 3.0  # χ² for each degree of freedom
# Mitigation leaves the share a·d + b·d² of a value wrong after d e-folds, for these (a, b), or more
# where gates turn the noise around them. Both were measured on simulated spin chains.
_LEFT, _TURNING = (0.01, 0.03), 4.0
_CORRELATION, _RAW_CORRELATION = 0.5, 0.9  # between the copies' biases


class Pool(NamedTuple):
    weights: Floats  # (copies,): w
    tilts: Floats  # (copies, terms): δ


@dataclass(frozen=True)
class BiasPrior:
    """What is believed of a copy's error besides shot noise."""

    mitigated: bool
    turning: bool  # its two-qubit gates are not diagonal

    def after(self, decays: Floats) -> Floats:
        """The bias b in a term of typical size, after so many e-folds."""
        if not self.mitigated:
            return UNKNOWN_VALUE * -np.expm1(-decays)
        linear, quadratic = _LEFT
        return UNKNOWN_VALUE * _TURNING**self.turning * (linear * decays + quadratic * decays**2)

    def best_weights(self, variances: Floats, biases: Floats) -> tuple[Floats, float]:
        """The weights wₖ whose mean has the least squared error, and that error.

        It is Σ wₖ²·(σₖ² + (1 − ρ)·bₖ²) + ρ·(Σ wₖ·bₖ)², since the copies share the part ρ of their
        biases. As the shot noise σ falls, the weight moves to the best copies, and that of the
        worst turns negative: the shared bias is extrapolated away across layouts, as in FF-ZNE.
        Values that are to stay raw get no negative weights.
        """
        shared = _CORRELATION if self.mitigated else _RAW_CORRELATION
        own = variances + (1 - shared) * biases**2 + ROUNDING**2
        precisions = 1 / own
        while True:
            pull = shared * (precisions @ biases) / (1 + shared * precisions @ biases**2)
            weights = precisions * (1 - pull * biases)
            if self.mitigated or not (weights < 0).any():
                break
            precisions = precisions * (weights > 0)
        weights /= weights.sum()
        return weights, float(weights**2 @ own + shared * (weights @ biases) ** 2)


def fit(
    levels: Floats,
    means: Floats,
    errors: Floats,
    decays: Floats,
    coefficients: csr_array,
    prior: BiasPrior,
) -> Pool:
    """By Gauss-Newton, from the forecast `decays` d.

    A copy's weight follows from the rate that it is found to have, not the one that was published.
    It falls further if the copy's points miss the others' curve.

    A single level shows only the rates' differences, and a broken gate may leave a value too large.
    There the median copy is taken to be as forecast, and none to be better. One is taken to be
    worse by what exceeds its shot noise.
    """
    x, decays = levels[:, None], np.maximum(decays, SLOWEST)
    ranges = np.maximum(abs(coefficients).sum(axis=1), 1e-300)
    sizes = diags_array(1 / ranges) @ abs(coefficients)  # so that no observable's unit matters
    squares = sizes.power(2).sum(axis=0)

    def weights_at(rates: Floats, misfits: Floats | float) -> Floats:
        variances = _intercept_variances(x, errors, rates * prior.mitigated) @ squares
        biases = np.linalg.norm(sizes @ prior.after(rates).T, axis=0)
        scale = np.sqrt(np.maximum(misfits / _CHANCE_MISFIT, 1))
        return prior.best_weights(variances * scale**2, biases * scale)[0]

    weights = weights_at(decays, 0.0)
    rates = decays  # of each copy: d̄ + δ
    for _ in range(_STEPS):
        mean_rates = weights @ rates
        growth = np.exp(np.clip((rates - mean_rates)[:, None] * x, -DEEPEST, DEEPEST))
        curve = np.tensordot(weights, means * growth, 1)
        gaps = curve - means * growth
        shapes = _SHAPE_STD * np.minimum(rates[:, None] * x, 1)
        precisions = 1 / ((errors * growth) ** 2 + shapes**2 + ROUNDING**2)

        slopes = curve * x
        information = (slopes**2 * precisions).sum(axis=1)
        evidence = (slopes * gaps * precisions).sum(axis=1) + information * (rates - decays)
        term_variances = (_TERM_STD * np.maximum(rates, decays)) ** 2
        damping = 1 / (1 + information * term_variances)
        scale_variances = 1 / ((decays**2 * information * damping).sum(axis=1) + _COPY_STD**-2)
        scales = (decays * evidence * damping).sum(axis=1) * scale_variances
        by_copy = scales[:, None] * decays
        by_term = term_variances * damping * (evidence - information * by_copy)

        # Short steps keep the linearisation true.
        step = np.clip(decays + by_copy + by_term - rates, -1 / x.max(), 1 / x.min())
        left = gaps - slopes * step[:, None]
        if np.ptp(x):
            rates = believed = np.maximum(rates + step, SLOWEST)
        else:
            rates = rates + step
            rates -= np.quantile(rates - decays, 0.5, axis=0, method="lower")
            left += slopes * np.minimum(rates, 0)[:, None]  # no copy is better than noiseless
            rates = np.maximum(rates, SLOWEST)
            believed = np.maximum(rates - np.sqrt(scale_variances)[:, None] * decays, decays)
        weights = weights_at(believed, (left**2 * precisions).mean(axis=(1, 2)))
    return Pool(weights, rates - weights @ rates)


def _intercept_variances(x: Floats, errors: Floats, rates: Floats) -> Floats:
    """(copies, terms): of the value at zero by an exponential, or of the mean at a single level.

    One line is fitted for all copies, so a copy is charged for every point that the line uses, also
    for those that a fit of its own would pass over.
    """
    growth = np.exp(np.minimum(rates[:, None] * x, DEEPEST))
    variances = (errors * growth) ** 2 + ROUNDING**2
    precisions = (1 / variances).sum(axis=0)
    shares = precisions / precisions.sum(axis=0)
    if np.ptp(x):
        centre = (shares * x).sum(axis=0)
        spread = np.maximum((shares * (x - centre) ** 2).sum(axis=0), 1e-300)
        shares = shares * (1 - centre * (x - centre) / spread)
    return (shares**2 * variances).sum(axis=1)
