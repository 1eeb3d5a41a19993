"""Runtime's sum of two exponentials, and its folds from either end."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from scipy.optimize import curve_fit

from quiesce.circuits.amplification.folding import Folding
from quiesce.device import Device
from quiesce.fitting import ordered
from quiesce.fitting.two_decays import double_exponential
from tests.devices import line

LEVELS = np.array([1.0, 2, 3, 5, 7, 9])


def curve(level, first, first_rate, second, second_rate):
    return first * np.exp(-first_rate * level) + second * np.exp(-second_rate * level)


def test_two_decays_are_recovered():
    truths = np.array([[0.5, 0.05, 0.4, 0.6], [-0.9, 0.1, 0.3, 0.45], [0.8, 0.2, 0, 0]])
    means = curve(LEVELS[:, None], *truths.T)
    fit = double_exponential(LEVELS, means, np.full(means.shape, 1e-4))
    assert fit.values == pytest.approx([0.9, -0.6, 0.8], abs=1e-4)
    assert fit.predict(np.array([4.0]))[0] == pytest.approx(curve(4, *truths.T), abs=1e-5)


def test_the_value_and_its_error_are_scipys():
    truth, errors = [0.5, 0.05, 0.4, 0.6], np.linspace(1e-3, 2e-3, 6)
    means = np.random.default_rng(0).normal(curve(LEVELS, *truth), errors)
    best, covariance = curve_fit(curve, LEVELS, means, truth, errors, absolute_sigma=True)
    fit = double_exponential(LEVELS, means[:, None], errors[:, None])
    assert fit.values == pytest.approx(best[0] + best[2], abs=1e-4)
    assert fit.errors(errors[:, None]) == pytest.approx(covariance[::2, ::2].sum() ** 0.5, rel=0.01)


def test_each_terms_extrapolator_is_named():
    means = np.array([[0.8, 0.9], [0.64, 0.2], [0.5, 0.05]])
    names = ordered.names_taken(["exponential", "fallback"], LEVELS[:3], means, 0 * means + 0.01, 1)
    assert names == ["exponential", "fallback"]


@pytest.mark.parametrize(("style", "folds"), [("front", [2, 1, 1, 1]), ("back", [1, 1, 1, 2])])
def test_the_extra_fold_goes_to_one_end(style, folds):
    circuit = QuantumCircuit(2)
    for _ in range(4):
        circuit.cz(0, 1)
    folding = Folding(circuit, (0, 1), Device.read(line(2)), style=style)
    assert folding.choose(3.5).tolist() == folds
