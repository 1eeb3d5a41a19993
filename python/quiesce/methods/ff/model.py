"""Each term's light-cone scores, the errors that they may have, and a fit to them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from quiesce.circuits.exposure import Exposure
from quiesce.methods.ff.rates import Rates
from quiesce.planning.data import Floats
from quiesce.terms import Terms

# How far a term's own slope strays from the common one: where exposures are exact, where they
# are estimates, and where feed-forward makes them upper bounds.
_EXACT_DOUBT, _ESTIMATE_DOUBT, _BOUND_DOUBT = 0.05, 0.4, 0.5


@dataclass(frozen=True, eq=False)
class Model:
    """All that the fit knows before it sees the data."""

    exposure: Exposure
    rates: Rates
    terms: Terms
    readout: bool  # whether readout errors were mitigated
    feeds_forward: bool = False

    @cached_property
    def scores(self) -> Floats:
        """(terms, layouts)."""
        return self.exposure.weights @ self.rates.gates.T

    @cached_property
    def readout_scores(self) -> Floats:
        return (self.terms != 0) @ self.rates.readout.T

    @cached_property
    def inexact(self) -> NDArray[np.bool_]:
        """Whether each term's exposures are estimates: a Clifford path gives whole numbers."""
        weights = self.exposure.weights[:, self.exposure.of_gates]
        return np.asarray((abs(weights - weights.round()) > 1e-6).any(axis=1) | self.feeds_forward)

    @cached_property
    def own_slopes(self) -> Floats:
        """(terms, layouts): the effect of a term's own slope on the logarithm of its mean."""
        estimated = _BOUND_DOUBT if self.feeds_forward else _ESTIMATE_DOUBT
        return np.where(self.inexact, estimated, _EXACT_DOUBT)[:, None] * self.scores

    @cached_property
    def covariance(self) -> Floats:
        """(terms, layouts, layouts): of the errors in the scores."""
        weights, chunk = self.exposure.weights, 256
        parts = (self.rates.by_place(weights[k : k + chunk]) for k in range(0, len(weights), chunk))
        drift = [part * self.rates.doubt**2 @ part.swapaxes(1, 2) for part in parts]
        devices = self.rates.device_doubts @ self.rates.device_doubts.T
        alike = sum(map(outer, [self.own_slopes, *self.rates.idle_errors(weights)]))
        return np.concatenate(drift) + alike + outer(self.scores) * devices

    @property
    def expected_slope(self) -> float:
        return 0.5 if self.feeds_forward else 1.0


@dataclass(frozen=True, eq=False)
class Fit:
    """Every term's fit at one slope. Arrays are (terms, layouts) unless they say otherwise."""

    slope: float
    decays: Floats
    shot_variance: Floats
    signals: Floats  # the size that errors in the scores act on
    model_covariance: Floats  # (terms, layouts, layouts)
    weights: Floats  # each value is their sum with its means
    rejector: Floats  # (terms, layouts, layouts): the inverse covariance, blind to the value
    values: Floats  # (terms,)


def outer(rows: Floats) -> Floats:
    return rows[:, :, None] * rows[:, None, :]
