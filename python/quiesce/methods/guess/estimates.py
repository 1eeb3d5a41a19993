"""Choosing a model for each term, and reporting what was chosen and how far to trust it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, diags_array

from quiesce.fitting.undoing import UNKNOWN_VALUE
from quiesce.methods.common.adaptive import judged
from quiesce.methods.common.series import Series
from quiesce.methods.guess import learning
from quiesce.methods.guess.design import GuessDesign, listed
from quiesce.methods.guess.learning import Candidate, Mask, measured_gains, with_prior
from quiesce.methods.guess.readings import Readings, read
from quiesce.planning.biases import Bias, joined
from quiesce.planning.data import Curve, Data, Estimate, Floats

# Of the correction, for each e-fold: a term that spreads meets other gates than its symmetry does.
_UNLIKE = 0.08
_CAUSES = {
    "lost": "the symmetry's signal is lost in shot noise, so the error bar spans the whole range. "
    "Use more shots or a shallower circuit",
    "flat": "the symmetry does not decay measurably from factor to factor. Use more shots or "
    "larger factors",
    "near zero": "the signal is too near zero for a logarithm",
    "non-physical": "the extrapolated value lay outside −1 to 1",
}


@dataclass(frozen=True, eq=False)
class Fit:
    """Each term's value under the first model that suits it."""

    measured: Readings
    readings: Readings  # those that were fitted
    models: NDArray[np.str_]
    causes: NDArray[np.str_]  # why the model that was asked for gave way; empty if it did not
    chosen: Candidate
    decays: Floats  # (terms, factors): −log of the share of each term's symmetry that is left

    def lost_variance(self, coefficients: csr_array) -> Floats:
        """What the terms whose symmetry is lost add to each observable's variance."""
        return (abs(coefficients) @ (UNKNOWN_VALUE * (self.causes == "lost"))) ** 2


def fit_terms(design: GuessDesign, data: Data, model: str, *, fallback: bool, prior: bool) -> Fit:
    """Try `model`, then the other, then the raw value; rescale if there is no line to follow."""
    own, gains = design.own, design.gains
    measured = read(design, data)
    readings = with_prior(measured, data, gains) if prior else measured
    log_levels = learning.learn(readings, own, gains, log=True)
    levels = learning.learn(readings, own, gains, log=False)
    if prior and design.many_modes:  # a Clifford circuit is its own twin
        log_levels = learning.or_nominal(log_levels, readings, own, gains)
        levels = learning.or_nominal(levels, readings, own, gains)
    candidates = {
        "exponential": learning.extrapolate(readings, log_levels, log=True),
        "linear": learning.extrapolate(readings, levels, log=False),
        "rescaled": learning.rescale(readings, own),
        "raw": learning.raw(readings),
    }
    usable = {name: candidate.usable for name, candidate in candidates.items()}
    flat = ~usable["exponential"] & ~usable["linear"]
    # Another operator's decay says how the noise grows, but not how large it is for this term.
    allowed = usable | {"rescaled": usable["rescaled"] & flat & ((own >= 0) | (len(gains) == 1))}
    if fallback:
        for name in ("exponential", "linear", "rescaled"):
            allowed[name] = allowed[name] & _is_physical(candidates[name], readings)
    other = "linear" if model == "exponential" else "exponential"
    models = _first(allowed, [model, other, "rescaled", "raw"])
    causes = np.select(
        [
            ~usable["rescaled"],
            (models == model) | ((models == "rescaled") & (len(gains) == 1)),
            usable[model] | (len(gains) == 1),
            flat | (model == "linear"),
        ],
        ["lost", "", "non-physical", "flat"],
        "near zero",
    )
    decays = np.where(log_levels.usable[:, None], log_levels.values, learning.losses(readings, own))
    return Fit(measured, readings, models, causes, _blend(candidates, models), decays)


def _first(allowed: dict[str, Mask], order: list[str]) -> NDArray[np.str_]:
    """For each term, the first model in `order` that is allowed. The last always is."""
    return np.select([allowed[name] for name in order[:-1]], order[:-1], order[-1])


def _blend(candidates: dict[str, Candidate], names: NDArray[np.str_]) -> Candidate:
    """Each term from the candidate that `names` gives it."""
    parts = [(names == name, candidates[name]) for name in np.unique(names)]
    return Candidate(
        values=np.sum([mask * part.values for mask, part in parts], axis=0),
        jacobian=csr_array(sum(diags_array(mask * 1.0) @ part.jacobian for mask, part in parts)),
        usable=np.ones(len(names), dtype=bool),
        coefficients=np.sum([mask[:, None] * part.coefficients for mask, part in parts], axis=0),
    )


def _is_physical(candidate: Candidate, readings: Readings) -> Mask:
    """Whether a value is within ±1, give or take shot noise and a tenth of its correction.

    A strict test would reject half of all good estimates of a term whose ideal value is 1.
    """
    errors = np.sqrt(candidate.jacobian.power(2) @ readings.errors.ravel() ** 2)
    correction = np.abs(candidate.values - readings.means[: readings.terms, 0])
    return np.abs(candidate.values) <= 1 + np.minimum(3 * errors + correction / 10, 0.5)


def estimate(design: GuessDesign, data: Data, fit: Fit) -> Estimate:
    """The observables' values, with the evidence of their bias and a report on every term."""
    readings, names = fit.readings, design.terms
    jacobian = fit.chosen.jacobian @ readings.jacobian
    details: dict[str, Any] = {
        "terms": list(names),
        "values": fit.chosen.values,
        "models": fit.models.tolist(),
        "causes": fit.causes.tolist(),
        "coefficients": fit.chosen.coefficients,
        "gains": design.gains,
        "measured_gains": measured_gains(fit.measured),
        "symmetries": list(design.symmetries),
        "symmetry_values": fit.measured.means[readings.terms :],
        "symmetry_errors": readings.errors[readings.terms :],
    }
    warnings = []
    for cause, explanation in _CAUSES.items():
        for model in np.unique(fit.models):
            affected = (fit.causes == cause) & (fit.models == model)
            if affected.any():
                terms = listed(names, affected)
                warnings.append(f"GUESS used the {model} value for {terms}: {explanation}.")
    found = data.sum_terms(fit.chosen.values, jacobian, details=details, warnings=warnings)
    lost = fit.lost_variance(data.coefficients)
    means, errors = (each[: readings.terms].T for each in (readings.means, readings.errors))
    many_modes = design.many_modes
    series = Series.of_decays(fit.decays.T, means, errors, data.coefficients, many_modes)
    biases = judged(series, found.values, data.variance(found.gradient) + lost)
    depths = np.clip(fit.decays[:, 0], 0, 1)
    correction = data.coefficients @ ((fit.chosen.values - means[0]) * depths)
    unlike = {Bias.AMPLIFICATION: _UNLIKE * many_modes * correction}
    return replace(found, extra_variance=lost, biases=joined(biases, unlike))


def curve(design: GuessDesign, data: Data, fit: Fit, observable: int, model: str) -> Curve | None:
    """An observable against the mean loss of its terms' symmetries."""
    readings, own = fit.measured, design.own
    weights = data.coefficients[[observable]].toarray()[0]
    means, signals = np.split(readings.means, [readings.terms])
    if not weights.any():
        return None
    guides = np.where(own[:, None] >= 0, signals[own], signals.mean(axis=0))
    signal = np.average(guides, axis=0, weights=np.abs(weights))
    log = model == "exponential" and (signal > 0).all()
    x = -np.log(signal) if log else 1 - signal
    if x @ readings.weights <= 0:
        return None
    rows = np.kron(np.append(weights, np.zeros(len(signals))), np.eye(len(x)))
    errors = np.sqrt(data.variance(csr_array(rows) @ readings.jacobian))

    # Each term's line runs from its value at zero through the middle of its points.
    line_x = np.linspace(0, x.max(), 50)
    reach = (line_x / (x @ readings.weights))[:, None]
    values, exponential = fit.chosen.values, fit.models == "exponential"
    lines: Floats = values + (means @ readings.weights - values) * reach
    ratios = np.abs(means[exponential] / values[exponential, None])
    lines[:, exponential] = values[exponential] * np.exp(np.log(ratios) @ readings.weights * reach)
    label = "Loss of symmetry, −log S" if log else "Loss of symmetry, 1 − S"
    return Curve(label, x, weights @ means, errors, line_x, lines @ weights)
