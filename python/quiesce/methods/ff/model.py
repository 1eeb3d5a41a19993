"""Each term's light-cone scores, and the errors that they may have."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from quiesce.circuits.exposure import Exposure
from quiesce.fitting.decay import Prior
from quiesce.methods.ff.rates import Rates
from quiesce.planning.data import Floats
from quiesce.terms import Terms

# How far a term's own slope strays from the common one: where exposures are exact, where they
# are estimates, and where feed-forward makes them upper bounds.
_EXACT_DOUBT, _ESTIMATE_DOUBT, _BOUND_DOUBT = 0.05, 0.4, 0.5
# Part of a term may dodge a bad gate altogether, so its modes differ more than under folding.
_MODE_STD, _HIDDEN = 0.4, 0.2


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
    def prior(self) -> Prior:
        """Each place's rate may be off, and so may each kind of idle noise and each device."""
        weights, chunk = self.exposure.weights, 256
        parts = (self.rates.by_place(weights[k : k + chunk]) for k in range(0, len(weights), chunk))
        drift = [part * self.rates.doubt**2 @ part.swapaxes(1, 2) for part in parts]
        devices = self.rates.device_doubts @ self.rates.device_doubts.T
        alike = [*self.rates.idle_errors(weights), *[self.readout_scores] * (not self.readout)]
        covariance = np.concatenate(drift) + sum(map(outer, alike)) + outer(self.scores) * devices
        estimated = _BOUND_DOUBT if self.feeds_forward else _ESTIMATE_DOUBT
        return Prior(
            kappa=0.5 if self.feeds_forward else 1.0,
            kappa_std=self.rates.common_doubt,
            own_std=np.where(self.inexact, estimated, _EXACT_DOUBT),
            mode_std=_MODE_STD,
            hidden=np.where(self.inexact, _HIDDEN, 0.0),
            level_covariance=covariance,
        )


def outer(rows: Floats) -> Floats:
    return rows[:, :, None] * rows[:, None, :]
