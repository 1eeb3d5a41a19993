"""Rates from the experiments' means: least squares with a prior, and no rate below zero.

The logarithm of a mean is linear in the rates. Terms of one circuit share errors, and the model
says how, so their covariance is known. The calibration's prior settles what no experiment can: how
a Pauli and its image under the gates share their decay. Readout mitigation divides out the errors
of preparation too, so those are fitted beside the layers, and mitigated with them.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.sparse import csr_array, diags_array

from quiesce.circuits.boxes import Boxer
from quiesce.circuits.injection import Generators
from quiesce.fitting.undoing import DEEPEST
from quiesce.learning import prior
from quiesce.learning.experiments import Experiment
from quiesce.planning.biases import PREPARATION_SHARE
from quiesce.planning.data import Floats

_VISIBLE = 3.0  # standard errors; a smaller mean only shows that the decay is at least so large
_EXACT = 1e-6  # the relative error given to exact values, since the model is not exact
_PULSE_STD = 0.5  # of the last pulses' published decay
# Two Paulis each meet 8 of a gate's rates, 4 of them the same. If each rate varies by its own size,
# their decays differ by this share.
_PAIR_DIFFERENCE = 8**0.5 / 8
_REWEIGHTINGS, _WIDENING = 2, 1.5
_PIVOTS = 40


class Reading(NamedTuple):
    experiment: Experiment
    means: Floats
    errors: Floats


class Fitted(NamedTuple):
    rates: Floats  # (layers, generators)
    covariances: Floats  # (layers, generators, generators)
    preparation: Floats  # (wires,): the rate of an X before the circuit
    preparation_errors: Floats
    misfit: float  # χ² over its expectation


def last_pulses(boxer: Boxer, terms: np.ndarray) -> Floats:
    """Each term's decay in the two pulses after the last layer, as the calibration has it."""
    return (terms > 0) @ (4 * prior.on_wires("sx", boxer))


def fit(readings: Sequence[Sequence[Reading]], boxer: Boxer) -> Fitted:
    """The rates λ ≥ 0 that best explain the `readings` of each layer.

    A Pauli's fidelity under a layer is exp(−2·Σₖ λₖ), over the generators k that anticommute with
    it. Even depths give a first fit of each layer. Odd depths then give the errors of preparation,
    and with those the final rates.
    """
    generators = Generators(len(boxer.layout), boxer.pairs)
    layers = [_Layer(own, boxer, generators) for own in readings]
    widths = PREPARATION_SHARE * prior.on_wires("measure", boxer) + 1e-5
    precision, pull = np.diag(widths**-2), np.zeros(len(widths))
    for layer in layers:
        for by_rate, by_preparation, decays in layer.odd_depths:
            precision += by_preparation.T @ by_preparation
            pull += by_preparation.T @ (decays - by_rate @ layer.rates)
    preparation = _non_negative(precision, pull)
    found = [layer.finish(preparation) for layer in layers]
    squares, count = np.sum([each[2:] for each in found], axis=0)
    misfit = float(squares / max(count, 1))
    return Fitted(
        np.array([each[0] for each in found]),
        np.array([each[1] * max(misfit, 1) for each in found], dtype=np.float32),
        preparation,
        np.sqrt(np.linalg.inv(precision).diagonal()),
        misfit,
    )


class _Layer:
    """The equations of one layer, each scaled to independent errors of one."""

    def __init__(self, readings: Sequence[Reading], boxer: Boxer, generators: Generators) -> None:
        self.boxer, self.generators = boxer, generators
        layer = readings[0].experiment.layer
        self.rates = mean = prior.expected(layer, boxer)
        self.even_depths = [self._equations(r) for r in readings if r.experiment.depth % 2 == 0]
        by_rate, _, decays = map(np.concatenate, zip(*self.even_depths, strict=True))
        precision, pull = by_rate.T @ by_rate, by_rate.T @ decays
        prior_covariance = prior.covariance(layer, generators, mean)
        # Real noise is lopsided, so a rate that the data push far up is held less firmly next time.
        for _ in range(_REWEIGHTINGS):
            excess = np.maximum(self.rates - mean, 0)
            prior_precision = _inverse(prior_covariance + np.diag((_WIDENING * excess) ** 2))
            self.precision, self.pull = precision + prior_precision, pull + prior_precision @ mean
            self.rates = _non_negative(self.precision, self.pull, self.rates > 0)
        self.odd_depths = [self._equations(r) for r in readings if r.experiment.depth % 2]

    def _add(self, equations: Sequence[tuple], preparation: Floats) -> None:
        if equations:
            by_rate, by_preparation, decays = map(np.concatenate, zip(*equations, strict=True))
            self.precision = self.precision + by_rate.T @ by_rate
            self.pull = self.pull + by_rate.T @ (decays - by_preparation @ preparation)
            self.rates = _non_negative(self.precision, self.pull, self.rates > 0)

    def finish(self, preparation: Floats) -> tuple[Floats, Floats, float, float]:
        """The rates, their covariance, and the sum and number of the squared residuals."""
        self._add(self.odd_depths, preparation)
        rests = [
            a @ self.rates + b @ preparation - c
            for a, b, c in (*self.even_depths, *self.odd_depths)
        ]
        rest = np.concatenate(rests)
        return self.rates, _inverse(self.precision), float(rest @ rest), len(rest)

    def _equations(self, reading: Reading) -> tuple[Floats, Floats, Floats]:
        """A, B and y of A·rates + B·preparation = y = −log(means), with the errors whitened."""
        experiment, means, errors = reading
        depth, before, after = experiment.depth, experiment.terms, experiment.images
        read = after if depth % 2 else before
        means = means * (experiment.signs if depth % 2 else 1)
        sizes = np.maximum(means, _VISIBLE * errors + 1e-12)
        pulses = last_pulses(self.boxer, read)
        turned = experiment.turned()
        mixed = sum(diags_array(w) @ self.generators.clashes(paulis) for w, paulis in turned)
        met = [(self.generators.clashes(before), (depth + 1) // 2), (csr_array(mixed), depth // 2)]
        by_rate = csr_array(2 * sum(count * clashes for clashes, count in met))
        unknown = _rzz_error([weights for weights, _ in turned], by_rate @ self.rates, depth)
        spreads = np.hypot(errors / sizes, _EXACT + _PULSE_STD * pulses + unknown)
        # The logarithm of a noisy mean is low by half its variance.
        decays = -np.log(sizes) - pulses - (means == sizes) * spreads**2 / 2
        # Where it shows nothing, the mean that the prior expects is as good as any smaller one.
        decays = np.where(means < sizes, np.maximum(decays, by_rate @ self.rates), decays)
        shared = sum((count * c @ diags_array(self.rates) @ c.T).toarray() for c, count in met)
        shared += ((read > 0) * prior.on_wires("measure", self.boxer)) @ (read > 0).T
        together = np.expm1(np.minimum(4 * shared, DEEPEST)) + 1e-9 * np.eye(len(read))
        scales = together.diagonal() ** -0.5
        correlation = 0.9 * together * np.outer(scales, scales) + 0.1 * np.eye(len(read))
        root = np.linalg.cholesky(correlation) * spreads[:, None]
        by_preparation = 2 * ((before > 0) * 1.0 - (read > 0))
        whiten = solve_triangular(root, np.eye(len(read)), lower=True)
        return whiten @ by_rate, whiten @ by_preparation, whiten @ decays


def _rzz_error(weights: Sequence[Floats], decays: Floats, depth: int) -> Floats:
    """The error of the equations for terms that `rzz` turns into other Paulis with these weights.

    Let the decays of two such Paulis differ by Δ. One layer is off by Δ if its noise follows the
    gate. At an even depth half of the layers mix the two, with the weights p and 1 − p, which
    raises the mean by p·(1 − p)·(Δ/2)² / 2.
    """
    difference = _PAIR_DIFFERENCE * decays
    if depth % 2:
        return (1 - weights[0]) * difference
    mixing = (1 - np.square(weights).sum(axis=0)) / 2
    return mixing * (difference / 2) ** 2 / 2


def _inverse(matrix: Floats) -> Floats:
    return cho_solve(
        cho_factor(matrix, check_finite=False), np.eye(len(matrix)), check_finite=False
    )


def _non_negative(precision: Floats, pull: Floats, free: np.ndarray | None = None) -> Floats:
    """The x ≥ 0 that minimises x·precision·x / 2 − pull·x, by block principal pivoting.

    SciPy's `nnls` frees one unknown at a time, which takes seconds for a wide layer.
    """
    free = np.ones(len(pull), dtype=bool) if free is None else free.copy()
    for step in range(_PIVOTS):
        x = np.zeros(len(pull))
        if free.any():
            x[free] = cho_solve(cho_factor(precision[np.ix_(free, free)]), pull[free])
        wrong = np.where(free, x < 0, precision @ x - pull < -1e-3 * np.sqrt(precision.diagonal()))
        if step > _PIVOTS // 2:  # exchanges may cycle, and fixing rates at zero cannot
            wrong &= free
        if not wrong.any():
            break
        free ^= wrong
    return np.maximum(x, 0)
