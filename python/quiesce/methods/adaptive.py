"""The default fit of "zne": the model of `decay` on a series, with its fallbacks and warnings."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from quiesce.fitting import decay, fits
from quiesce.fitting.fits import Floats, Mask
from quiesce.methods.series import FOREIGN_BOUND, LINEAR, SIGNIFICANT, Extrapolated, Series
from quiesce.planning.biases import Bias, Budget, joined

_CLEARLY = 4.0  # standard errors, for what is tested on every term
_NEGLIGIBLE = 1e-4  # a correction, for exact values
_COSTLY = 2.0  # an error bar this many times the raw one may make a correction not worth having
_MOSTLY = 0.25  # of an observable's squared coefficients
_BEYOND_THE_POINTS = 3.0  # a bend goes on, from the first two points down to zero noise
_TYPICAL = 0.5  # the size of a term of which nothing is known
# The relative error to expect for each e-fold that is undone, and for its square.
_NEAR, _FAR = 0.008, 0.025
# For another tool's data: of the amplification on hardware, and of what no factor amplifies.
_FOREIGN_GAIN, _FOREIGN_FLOOR = 0.14, 0.01
_FOREIGN_HIDDEN = 1.5  # standard errors by which a value without a clear decay may yet be low
_OVERSHOOT, _STEEP = 2.5, 2.0  # for values that grow this many times, in their relative variance
_LONGEST_OFFSET = 2.0  # of the noise after the folds, relative to the noise that is folded


def adaptive(series: Series) -> Extrapolated:
    """The fit of `decay`, with a plain exponential or a line for terms that it cannot follow."""
    terms, weights = series.coefficients.indices, series.coefficients.data
    means, errors = series.means, series.errors
    drop = np.abs(means[0]) - np.abs(means[1:])
    drops = (drop > SIGNIFICANT * np.hypot(errors[0], errors[1:]) + fits.ROUNDING).any(axis=0)
    erratic = fits.grows_or_crosses(series.gains, means, errors, _CLEARLY)
    if "rates" in series.details:
        resolved = drops & ~erratic
        model, offsets = _calibrated_decay(series)
        values, slopes, dropped = model.values, model.slopes, model.failed
        unit = np.ones(len(terms))
    else:  # with no calibration to fall back on, a term has to show its own decay
        resolved = drops & fits.decays(series.gains, means, errors)
        sizes = np.where(resolved, np.abs(means), 1.0)
        rates = np.log(sizes[0] / sizes[1]) / (series.gains[1] - series.gains[0])
        scale = sizes[0] * np.exp(np.clip(rates * series.gains[0], 0, np.log(FOREIGN_BOUND)))
        scaled = csr_array(series.coefficients.multiply(scale))
        model = decay.fit(series.gains, means / scale, errors / scale, rates, scaled, bound=2.0)
        unit, offsets = scale[terms], np.zeros(len(terms))
        values, slopes = model.values * unit, model.slopes / unit
        dropped = model.failed | ~resolved[terms]
    plain = fits.guarded(series.gains, means, errors, bound=series.bound)
    straight = dropped & plain.fallback[terms]
    shared = ~resolved[terms] & ~dropped
    warnings = [LINEAR] * bool(straight.any()) + [_LOST] * bool(model.lost.any())
    warnings += [_PLAIN] * bool((dropped & ~straight).any())
    borrowed = np.abs(series.sum_entries((values - means[0, terms]) * shared))
    odd = erratic[terms] & shared
    if (series.sum_entries(weights * (odd - _MOSTLY)) > 0).any() or (
        borrowed > SIGNIFICANT * series.total_errors[0] + _NEGLIGIBLE
    ).any():
        warnings.append(_SHARED)

    def predict(at: Floats) -> Floats:
        # At zero the curve also leaves out the noise that comes after the folds.
        levels = at[:, None] + offsets * np.minimum(at[:, None], 1)
        curved = model.predict(levels) * unit
        return series.sum_entries(np.where(dropped, plain.predict(at)[:, terms], curved))

    values = np.where(dropped, plain.values[terms], values)
    shape = np.hypot(model.spread, _bend(series, plain, dropped))
    if series.details.get("many_modes"):
        shape = np.hypot(shape, _against_free_curve(series, values, slopes, offsets, ~dropped))
    beyond = _beyond_the_data(series, values, straight, model.lost)
    result = Extrapolated(
        values=series.sum_entries(values),
        gradient=series.gradient(np.where(dropped, plain.slopes[:, terms] * weights, slopes)),
        details={
            "model": "adaptive",
            "misfit": model.misfit,
            **series.listing("shared", shared),
            **series.listing("linear", straight),
            **series.listing("exponential", dropped & ~straight),
        },
        warnings=warnings,
        predict=predict,
        biases=joined({Bias.EXTRAPOLATION: shape}, beyond),
    )
    return _held_back(series, result) if "rates" in series.details else _tempered(series, result)


def checked(series: Series, result: Extrapolated) -> Budget:
    """The bias of a `result` of some other model, judged by the adaptive one."""
    reference = adaptive(series)
    return joined(reference.biases, {Bias.EXTRAPOLATION: series.disagreement(result, reference)})


def _held_back(series: Series, result: Extrapolated) -> Extrapolated:
    """Less of the correction, where it is mostly magnified shot noise.

    The error bar stays that of the whole correction, since the truth is no better known.
    """
    noise = series.data.variance(result.gradient) - (_COSTLY * series.total_errors[0]) ** 2
    if not (noise > 0).any():
        return result
    correction = result.values - series.totals[0]
    signal = np.minimum(np.abs(correction), abs(series.coefficients).sum(axis=1) / 2) ** 2
    share = np.divide(noise, signal + noise, out=np.zeros(len(noise)), where=noise > 0)
    withheld = share * correction
    matters = (np.abs(withheld) > series.total_errors[0]) & (share > _MOSTLY)

    def predict(at: Floats, whole: Any = result.predict) -> Floats:
        return whole(at) - np.maximum(1 - at / series.gains[0], 0)[:, None] * withheld

    return replace(
        result,
        values=result.values - withheld,
        details={**result.details, "held_back": withheld},
        warnings=result.warnings + [_HELD_BACK] * bool(matters.any()),
        predict=predict,
        biases=joined(result.biases, {Bias.LOST_SIGNAL: withheld}),
    )


def _tempered(series: Series, result: Extrapolated) -> Extrapolated:
    """An exponential overshoots by more than it undershoots when its rate is uncertain."""
    first, variance = series.totals[0], series.data.variance(result.gradient)
    growth = np.divide(result.values, first, out=np.ones(len(first)), where=first != 0)
    doubt = variance / np.maximum(result.values**2, np.finfo(float).tiny)
    taken = np.where(growth > 1, np.minimum(_OVERSHOOT * doubt, np.log(np.maximum(growth, 1))), 0)
    withheld = result.values * -np.expm1(-taken * (growth > _STEEP))

    def predict(at: Floats, whole: Any = result.predict) -> Floats:
        return whole(at) - np.maximum(1 - at / series.gains[0], 0)[:, None] * withheld

    return replace(result, values=result.values - withheld, predict=predict)


def _calibrated_decay(series: Series) -> tuple[decay.Decay, Floats]:
    # Exact values that amplification does not move have no decay, whatever the calibration says.
    moves = np.ptp(series.means, axis=0) + series.errors.max(axis=0) > fits.ROUNDING
    rates = series.details["rates"] * moves
    offsets = np.minimum(series.details["turn_rates"] / np.maximum(rates, 1e-12), _LONGEST_OFFSET)
    levels = series.averaged("levels") + offsets
    doubt = series.averaged("level_errors")
    doubt = doubt[:, None] * np.minimum(rates, 1) * series.means

    def fit_at(at: Floats) -> decay.Decay:
        return decay.fit(at, series.means, series.errors, rates, series.coefficients, doubt=doubt)

    if series.details.get("many_modes"):
        model = decay.fit_bent(levels, series.details["rates"], series.coefficients, fit_at)
    else:
        model = fit_at(levels)
    return model, offsets[series.coefficients.indices]


def _beyond_the_data(series: Series, values: Floats, unseen: Mask, lost: Mask) -> Budget:
    """The error that grows with the distance extrapolated, and that of terms with nothing left.

    `values` are the entries' at zero noise. The fit says nothing of those that are `unseen`.
    """
    terms, weights = series.coefficients.indices, series.coefficients.data
    first, error = series.means[0, terms], series.errors[0, terms]
    folds = np.log(np.maximum(np.hypot(values, error) / np.hypot(first, error + fits.ROUNDING), 1))
    if "rates" not in series.details:
        slopes = np.hypot(_FOREIGN_GAIN * values * folds, _FOREIGN_FLOOR * values)
        slopes = np.hypot(slopes, unseen * np.hypot(_FOREIGN_HIDDEN * error, _FOREIGN_GAIN * first))
        return {Bias.AMPLIFICATION: series.sum_entries(np.copysign(slopes * (error > 0), values))}
    far = series.sum_entries(values * folds * np.hypot(_NEAR, _FAR * np.minimum(folds, 2)))
    growth = np.exp(np.minimum(series.details["rates"][terms] * series.gains[0], 50))
    hidden = np.maximum(np.minimum(np.hypot(first, error) * growth, _TYPICAL) - np.abs(values), 0)
    lost = lost | (_CLEARLY * error * growth > 1)
    together = series.sum_entries(np.sign(weights) * hidden * lost)
    apart = series.sum_entries(weights * (hidden * unseen * ~lost) ** 2)
    return {
        Bias.EXTRAPOLATION: far * bool(series.details.get("many_modes")),
        Bias.LOST_SIGNAL: np.sqrt(together**2 + apart),
    }


def _against_free_curve(
    series: Series, values: Floats, slopes: Floats, offsets: Floats, fitted: Mask
) -> Floats | float:
    """How far the fit clearly departs from a parabola in the logarithm, which has no priors."""
    if len(series) < 3:
        return 0.0
    terms, weights = series.coefficients.indices, series.coefficients.data
    means, errors = series.means[:, terms], series.errors[:, terms]
    clear = fitted & (means * np.sign(means[0]) > _CLEARLY * errors + fits.ROUNDING).all(axis=0)
    means = np.where(clear, means, 1.0)
    levels = fits.per_term(series.averaged("levels"), series.means)[:, terms] + offsets
    logs = fits.polynomial(levels, np.log(np.abs(means)), errors / np.abs(means), 2)
    free = np.sign(means[0]) * np.exp(np.minimum(logs.values, 0))
    gradient = series.gradient((logs.slopes * free / means * weights - slopes) * clear)
    return series.beyond_noise(series.sum_entries((free - values) * clear), gradient)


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
    sizes = np.where(plain.fallback, 1, _BEYOND_THE_POINTS)[terms] * dropped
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
_HELD_BACK = (
    "The shots cannot resolve the whole correction for some values, so part of it was held back "
    "and counts as bias. More shots would let it through."
)
_LOST = (
    "Noise has pushed some terms into the shot noise before any amplification, so their values "
    "cannot be recovered. Use a shallower circuit, better qubits or many more shots."
)
