"""The default fit of "zne", which also judges the bias of every other fit.

It is the model of `fitting.decay` on a series, with a plain exponential or a line for the terms
that the model cannot follow.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from quiesce.fitting import fits, observables
from quiesce.fitting.fits import Floats, Mask
from quiesce.fitting.observables import SumFit
from quiesce.fitting.undoing import UNKNOWN_VALUE, undone
from quiesce.methods.common.series import (
    FOREIGN_BOUND,
    LINEAR,
    SIGNIFICANT,
    Decays,
    Extrapolated,
    Series,
)
from quiesce.methods.common.shrinking import held_back
from quiesce.methods.common.together import refitted
from quiesce.planning.biases import Bias, Budget, joined
from quiesce.planning.data import Estimate

_CLEARLY = 4.0  # standard errors, for what is tested on every term
_NEGLIGIBLE = 1e-4  # a correction, for exact values
_MOSTLY = 0.25  # of an observable's squared coefficients
# For another tool's data, from published curves: the relative error of an amplification on
# hardware, and the share of a value that noise takes which no factor amplifies.
_FOREIGN_GAIN, _FOREIGN_FLOOR = 0.14, 0.01
_FOREIGN_HIDDEN = 1.5  # standard errors by which a value without a clear decay may yet be low
_OVERSHOOT, _STEEP = 2.5, 2.0  # for values that grow this many times, in their relative variance


def adaptive(series: Series, *, sites: bool = False) -> Extrapolated:
    """Each observable at zero noise, with the bias that the fit's own posterior allows."""
    terms, weights = series.coefficients.indices, series.coefficients.data
    means, errors = series.means, series.errors
    forecast = series.design.decays

    drop = np.abs(means[0]) - np.abs(means[1:])
    drops = (drop > SIGNIFICANT * np.hypot(errors[0], errors[1:]) + fits.ROUNDING).any(axis=0)
    erratic = fits.grows_or_crosses(series.gains, means, errors, _CLEARLY)
    if forecast:
        resolved = drops & ~erratic
        model = refitted(series, _with_forecast_rates(series, forecast), sites=sites)
    else:  # with no calibration to fall back on, a term has to show its own decay
        resolved = drops & fits.decays(series.gains, means, errors)
        model = _with_own_rates(series, resolved)

    plain = fits.guarded(series.gains, means, errors, bound=series.bound)
    dropped = model.failed
    straight = dropped & plain.fallback[terms]
    shared = ~resolved[terms] & ~dropped
    values = np.where(dropped, plain.values[terms], model.values)

    def predict(at: Floats) -> Floats:
        curved = model.predict(at[:, None] * np.ones(len(terms)))
        return series.sum_entries(np.where(dropped, plain.predict(at)[:, terms], curved))

    warnings = []
    if straight.any():
        warnings.append(LINEAR)
    if model.lost.any():
        warnings.append(_LOST)
    if (dropped & ~straight).any():
        warnings.append(_PLAIN)
    if _leans_on_shared_rates(series, values, shared, erratic[terms]):
        warnings.append(_SHARED)
    slopes = np.where(dropped, plain.slopes[:, terms] * weights, model.slopes)
    spread = np.hypot(model.spread, _scrambled(series, model))
    result = Extrapolated(
        values=series.sum_entries(values),
        gradient=series.gradient(slopes) + model.across,
        extra_variance=0.0 if model.borrowed is None else np.sum(model.borrowed**2, axis=1),
        borrowed=model.borrowed,
        details={
            "model": "adaptive",
            "misfit": model.misfit,
            "depths": model.depths,
            **series.listing("shared", shared),
            **series.listing("linear", straight),
            **series.listing("exponential", dropped & ~straight),
        },
        warnings=warnings,
        predict=predict,
        biases={Bias.EXTRAPOLATION: np.hypot(spread, _bend(series, plain, dropped))},
    )
    if not forecast:
        amplification = {Bias.AMPLIFICATION: _foreign_bias(series, values, straight)}
        return _tempered(series, replace(result, biases={**result.biases, **amplification}))
    unfitted = _unfitted_bias(series, values, dropped | model.lost)
    return _held_back(series, replace(result, biases=joined(result.biases, unfitted)))


def judged(series: Series, values: Floats, variances: Floats) -> Budget:
    """The bias of `values` that another fit made of the same data, with these shot `variances`.

    Given the data, the expected squared error of any value v is (v − m)² plus the posterior
    variance, with m the posterior mean, which is the adaptive fit. Up to two standard errors
    of that are put down to chance.
    """
    reference = adaptive(series)
    # The first point's own noise is in every estimate, and so in `variances` already.
    noise = np.maximum(series.data.variance(reference.gradient) - series.total_errors[0] ** 2, 0)
    beyond = (values - reference.values) ** 2 + noise - SIGNIFICANT**2 * variances
    return joined(reference.biases, {Bias.EXTRAPOLATION: np.sqrt(np.maximum(beyond, 0))})


def _with_forecast_rates(series: Series, forecast: Decays) -> SumFit:
    """The fit whose priors are centred on the forecast rates."""

    def fit_at(levels: Floats) -> SumFit:
        points = levels, series.means, series.errors
        return observables.fit(
            *points, series.rates, series.coefficients, level_errors=series.level_errors
        )

    if forecast.many_modes:
        model = observables.fit_bent(series.levels, forecast.rates, series.coefficients, fit_at)
        model = replace(model, spread=np.hypot(model.spread, _free_curve_gap(series, model)))
    else:
        model = fit_at(series.levels)
    # At zero the curve also leaves out the noise that comes after the folds.
    own = series.offsets[series.coefficients.indices]
    return replace(model, predict=lambda at: model.predict(at + own * np.minimum(at, 1)))


def _scrambled(series: Series, model: SumFit) -> Floats | float:
    """The error from modes that decay as a random Pauli does, at the rate ln g_det."""
    spectrum = series.design.spectrum
    if spectrum is None or not series.design.many_modes:
        return 0.0
    rates = np.log(spectrum.g_det) * (series.rates > 0)
    levels, coefficients = series.levels, series.coefficients
    return observables.scrambled_error(model, levels, rates, coefficients, spectrum.wires)


def _free_curve_gap(series: Series, model: SumFit) -> Floats | float:
    """How far the fit clearly departs from a parabola in the logarithm, which has no priors."""
    if len(series) < 3:
        return 0.0
    terms, weights = series.coefficients.indices, series.coefficients.data
    means, errors = series.means[:, terms], series.errors[:, terms]
    clear = (means * np.sign(means[0]) > _CLEARLY * errors + fits.ROUNDING).all(axis=0)
    clear &= ~model.failed
    means = np.where(clear, means, 1.0)
    levels = series.levels[:, terms]
    logs = fits.polynomial(levels, np.log(np.abs(means)), errors / np.abs(means), 2)
    free = np.sign(means[0]) * np.exp(np.minimum(logs.values, 0))
    gradient = series.gradient((logs.slopes * free / means * weights - model.slopes) * clear)
    return series.beyond_noise(series.sum_entries((free - model.values) * clear), gradient)


def _with_own_rates(series: Series, resolved: Mask) -> SumFit:
    """The first two points forecast each term's rate, and set the unit that it is fitted in."""
    gains, terms = series.gains, series.coefficients.indices
    sizes = np.where(resolved, np.abs(series.means), 1.0)
    rates = np.log(sizes[0] / sizes[1]) / (gains[1] - gains[0])
    units = sizes[0] * np.exp(np.clip(rates * gains[0], 0, np.log(FOREIGN_BOUND)))
    scaled = csr_array(series.coefficients.multiply(units))
    means, errors = series.means / units, series.errors / units
    model = observables.fit(gains, means, errors, rates, scaled, bound=2.0)
    return replace(
        model,
        values=model.values * units[terms],
        slopes=model.slopes / units[terms],
        predict=lambda at: model.predict(at) * units[terms],
        failed=model.failed | ~resolved[terms],
    )


def _leans_on_shared_rates(series: Series, values: Floats, shared: Mask, erratic: Mask) -> bool:
    """Whether entries with no clear decay of their own matter to any observable."""
    terms, weights = series.coefficients.indices, series.coefficients.data
    borrowed = np.abs(series.sum_entries((values - series.means[0, terms]) * shared))
    mostly_erratic = series.sum_entries(weights * ((erratic & shared) - _MOSTLY)) > 0
    visible = borrowed > SIGNIFICANT * series.total_errors[0] + _NEGLIGIBLE
    return bool((mostly_erratic | visible).any())


def _unfitted_bias(series: Series, values: Floats, unfitted: Mask) -> Budget:
    """For entries that no curve describes: the distance from their first point, undone.

    Terms that noise has erased are often alike, as the sites of a chain are, so their errors add.
    """
    terms, weights = series.coefficients.indices, series.coefficients.data
    decays = series.first_decays
    likely, spread = undone(series.means[0], series.errors[0], decays, series.design.many_modes)
    distances = np.hypot(likely[terms] - values, spread[terms]) * unfitted
    return {
        Bias.LOST_SIGNAL: series.sum_entries(
            np.sign(weights) * np.minimum(distances, UNKNOWN_VALUE)
        )
    }


def _held_back(series: Series, result: Extrapolated) -> Extrapolated:
    """The result, without the part of its correction that is mostly shot noise."""
    first = series.weighted_gradient(np.eye(len(series), 1) * np.ones(len(result.values)))
    decays = series.first_decays
    held = held_back(result, Estimate(series.totals[0], first), series.data, decays)
    return _ending_at(series, held, held.details["held_back"])


def _tempered(series: Series, result: Extrapolated) -> Extrapolated:
    """An exponential overshoots by more than it undershoots when its rate is uncertain."""
    first, variance = series.totals[0], series.data.variance(result.gradient)
    growth = np.divide(result.values, first, out=np.ones(len(first)), where=first != 0)
    relative = variance / np.maximum(result.values**2, np.finfo(float).tiny)
    taken = np.minimum(_OVERSHOOT * relative, np.log(np.maximum(growth, 1))) * (growth > _STEEP)
    withheld = result.values * -np.expm1(-taken)
    return _ending_at(series, replace(result, values=result.values - withheld), withheld)


def _ending_at(series: Series, result: Extrapolated, withheld: Floats) -> Extrapolated:
    """With a curve that loses what was `withheld`, between the first point and zero."""

    def predict(at: Floats, whole: Any = result.predict) -> Floats:
        return whole(at) - np.maximum(1 - at / series.gains[0], 0)[:, None] * withheld

    return replace(result, predict=predict)


def _foreign_bias(series: Series, values: Floats, unseen: Mask) -> Floats:
    """A relative error ε in the gains moves a value v by ε·v for each e-fold that is undone."""
    terms = series.coefficients.indices
    first, error = series.means[0, terms], series.errors[0, terms]
    folds = np.log(np.maximum(np.hypot(values, error) / np.hypot(first, error + fits.ROUNDING), 1))
    sizes = np.hypot(_FOREIGN_GAIN * values * folds, _FOREIGN_FLOOR * values)
    sizes = np.hypot(sizes, unseen * np.hypot(_FOREIGN_HIDDEN * error, _FOREIGN_GAIN * first))
    return np.abs(series.sum_entries(np.copysign(sizes * (error > 0), values)))


def _bend(series: Series, plain: fits.Fit, dropped: Mask) -> Floats | float:
    """How far the curve of the entries that took the plain fit clearly departs from it.

    A line is judged by a parabola, and an exponential by the one through its first two points.
    """
    if not dropped.any():
        return 0.0
    gains, means, errors = series.gains, series.means, series.errors
    parabola = fits.polynomial(gains, means, errors, min(2, len(series) - 1))
    near = fits.guarded(gains[:2], means[:2], errors[:2], bound=series.bound)
    near_slopes = np.pad(near.slopes, ((0, len(series) - 2), (0, 0)))
    values = np.where(plain.fallback, parabola.values, near.values) - plain.values
    slopes = np.where(plain.fallback, parabola.slopes, near_slopes) - plain.slopes
    terms = series.coefficients.indices
    # A bend goes on, from the first two points down to zero noise.
    sizes = np.where(plain.fallback, 1, 3)[terms] * dropped
    gradient = series.gradient(slopes[:, terms] * sizes * series.coefficients.data)
    return series.beyond_noise(series.sum_entries(values[terms] * sizes), gradient)


_PLAIN = (
    "Some terms decay along a curve that the adaptive fit cannot follow, so their fit fell back to "
    "a plain exponential. metadata['fit'] counts them."
)
_SHARED = (
    "Terms that carry much of an observable show no clear decay of their own (they are flat, near "
    "zero, growing or changing sign), so their rate comes from the other terms and the "
    "calibration. metadata['fit'] names them."
)
_LOST = (
    "Noise has pushed some terms into the shot noise before any amplification, so their values "
    "cannot be recovered. Use a shallower circuit, better qubits or many more shots."
)
