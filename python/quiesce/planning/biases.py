"""The bias budget: the named errors that mitigation leaves, which add in quadrature.

Each entry is the root of the expected square of one error in each observable. NaN means that there
is no evidence of its size. A method lists in its `Estimate` the entries that its fit leaves, and
`results.budget` adds those that every method leaves.
"""

from collections.abc import Mapping, Sequence
from enum import StrEnum
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

Floats: TypeAlias = NDArray[np.float64]

# The growth of noise over its forecast, as a mean and a spread: on a device that runs circuits as
# they are written, and on one that compiles them. Then the odds of the second, before any data.
_AS_WRITTEN, _COMPILED, _COMPILING_ODDS = (1.0, 0.25), (0.0, 0.1), 0.05
# Of the noise that a calibration forecasts: more noise that it leaves out, such as crosstalk. That
# is alike on all layouts, so no comparison of layouts can show it.
UNPUBLISHED_SHARE = 0.05
PREPARATION_SHARE = 0.15  # of a published readout error: the part that may be of preparation


class Bias(StrEnum):
    """The entries of the budget. Their values are the keys of `metadata["bias_terms"]`."""

    GATE_NOISE = "gate_noise"  # that the method does not try to remove
    EXTRAPOLATION = "extrapolation"  # the true curve may have another shape than the fitted one
    LOST_SIGNAL = "lost_signal"  # terms that noise has pushed under the shot noise
    AMPLIFICATION = "amplification"  # the added noise is not quite that of the circuit
    MISSING_GROWTH = "missing_growth"  # the noise did not grow as forecast
    CALIBRATION = "calibration"  # published rates that the method relies on may be wrong
    IDLE = "idle"  # delays, and waits for measurements, resets and feed-forward
    RESET = "reset"
    FEED_FORWARD = "feed_forward"  # wrong outcomes of measurements that steer the circuit
    GATE_ANGLE = "gate_angle"  # the over-rotation of fractional gates, which no twirl removes
    UNTWIRLED = "untwirled"  # coherent errors, which no twirl has made a Pauli channel
    PREPARATION = "preparation"  # qubits that start in |1⟩
    READOUT = "readout"  # without readout mitigation, or where its calibration is too faint
    SELECTION = "selection"  # the shift by `conserved=`, if its claim could not be proven
    COPIES = "copies"  # their scatter beyond shot noise, as it is left in their mean
    DEVICES = "devices"  # their disagreement, beyond the other entries
    STAND_IN = "stand_in"  # the error that `check=True` measured, beyond the other entries


Budget: TypeAlias = Mapping[Bias, Floats | float]


def total(budget: Budget) -> Floats:
    """√(Σ entry²)."""
    return np.sqrt(sum((np.square(entry) for entry in budget.values()), np.zeros(())))


def joined(*budgets: Budget) -> dict[Bias, Floats]:
    """One budget from several of independent errors."""
    names = dict.fromkeys(name for budget in budgets for name in budget)
    return {name: np.sqrt(sum(np.square(b.get(name, 0.0)) for b in budgets)) for name in names}


def summed(budgets: Sequence[Budget], correlation: float) -> dict[Bias, Floats]:
    """The budget of a sum of values, whose errors of one name have this correlation ρ.

    Each entry is √(ρ·(Σ b)² + (1 − ρ)·Σ b²).
    """
    found = {}
    for name, apart in joined(*budgets).items():
        together = sum(np.abs(budget.get(name, 0.0)) for budget in budgets)
        found[name] = np.sqrt(correlation * together**2 + (1 - correlation) * apart**2)
    return found


def excess(measured: Floats, budget: Budget) -> Floats:
    """The entry that raises a budget's total to a `measured` error."""
    return np.sqrt(np.fmax(measured**2 - total(budget) ** 2, 0))


def missing_growth(growth: float, error: float) -> float:
    """The share of the forecast correction that is in doubt, if noise grew less than forecast.

    `growth` is the measured growth κ over the forecast, with its standard `error`. Either the
    device ran our circuits, and κ is about 1, or a compiler made them alike, and κ is about 0.
    Bayes' rule gives the chance P of the second. That would leave the share 1 − κ of the noise in
    the value, so the expected square of the share is P·(1 − κ)².
    """

    def log_likelihood(mean: float, spread: float) -> float:
        variance = spread**2 + error**2
        return -((growth - mean) ** 2 / variance + np.log(variance)) / 2

    evidence = log_likelihood(*_COMPILED) - log_likelihood(*_AS_WRITTEN)
    chance = expit(np.log(_COMPILING_ODDS) + evidence)
    return float(np.sqrt(chance) * np.clip(1 - growth, 0, 1))
