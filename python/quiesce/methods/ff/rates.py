"""The noise that some layouts put under a circuit: each term's score, and how far it may be off.

A *place* is a qubit or a coupler. Layouts that share a place share its calibration error.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse import csr_array

from quiesce.circuits.exposure import Exposure, Site, site_rates
from quiesce.circuits.waits import DEPHASING, RELAXATION, ZZ
from quiesce.device import Device
from quiesce.fitting.decay import Prior
from quiesce.fitting.undoing import DEEPEST
from quiesce.planning.data import Floats
from quiesce.terms import Terms

# The standard deviations that the method assumes, relative to the calibration.
COMMON_STD = 0.7  # of a factor on all rates
PLACE_STD = 0.3  # of each place's own rate
_DEVICE_STD = 0.3  # of a factor on one device's rates, where there are several
_IDLE_STDS = ({DEPHASING: 0.7, RELAXATION: 0.7}, {ZZ: 1.0})  # of a factor on each kind
_CURVATURE = 0.1

# How far a term's own slope strays from the common one: where exposures are exact, where they
# are estimates, and where feed-forward makes them upper bounds.
_EXACT_STD, _ESTIMATE_STD, _BOUND_STD = 0.05, 0.4, 0.5
# Part of a term may dodge a bad gate altogether, so its modes differ more than under folding.
_MODE_STD, _HIDDEN = 0.4, 0.2


def misfit(scores: Floats) -> Floats:
    """How far, relatively, a decay of `scores` e-folds may be from exponential.

    Part of a term may dodge a bad gate altogether, so a deep decay counts for little.
    """
    return _CURVATURE * scores * np.expm1(np.minimum(scores, DEEPEST))


def coherence_limited(device: Device) -> Device:
    """The device, with no gate's error below what T1 and T2 alone cost in its duration.

    A calibration can contradict itself, and a search for the best layout finds just those places.
    """
    t1, t2 = (np.where(times > 0, times, np.inf) for times in (device.t1, device.t2))
    t2 = np.minimum(t2, 2 * t1)
    gates = dict(device.gates)
    for name, gate in device.gates.items():
        if not name.startswith(("measure", "reset")):
            seconds, size = np.nan_to_num(gate.durations)[:, None], 2 ** gate.qubits.shape[1]
            kept = 1 + np.exp(-seconds / t1[gate.qubits]) + 2 * np.exp(-seconds / t2[gate.qubits])
            limit = (1 - (kept / 4).prod(axis=1)) * size / (size + 1)
            raised = np.where(gate.published > 0, np.maximum(gate.published, limit), gate.published)
            gates[name] = replace(gate, published=raised)
    return replace(device, gates=gates)


def homes_of(qubits: ArrayLike, device: Device) -> NDArray[np.intp]:
    """Which of several devices each qubit is on."""
    return np.searchsorted(device.starts, np.asarray(qubits), side="right") - 1


@dataclass(frozen=True, eq=False)
class Rates:
    """Decay rates on some layouts, and their relative errors."""

    gates: Floats  # (layouts, sites): of one gate
    places: NDArray[np.intp]  # (layouts, sites): an index into `place_stds`
    readout: Floats  # (layouts, wires)
    place_stds: Floats  # (places,): the relative error of each place's rate
    sampling_stds: Floats  # (places,): the part of `place_stds` that is the shot noise of probes
    common_std: float = COMMON_STD
    homes: NDArray[np.intp] | None = None  # (layouts,): each one's device, if several
    # (kinds, sites): how far each kind of noise that is no gate's may be off, apart from the gates'
    idle_stds: Floats | None = None

    @classmethod
    def published(cls, sites: Sequence[Site], rows: ArrayLike, device: Device) -> Rates:
        """The rates that the calibration gives. Places depend only on the layouts and edges."""
        layouts = np.asarray(rows, dtype=np.intp)
        first, last = (layouts[:, [wires[end] for _, wires in sites]] for end in (0, -1))
        pairs = np.minimum(first, last) * device.num_qubits + np.maximum(first, last)
        used = np.union1d(pairs, layouts * (device.num_qubits + 1))
        readouts = [("measure", (wire,)) for wire in range(layouts.shape[1])]
        stds = np.array([[kind.get(name, 0.0) for name, _ in sites] for kind in _IDLE_STDS])
        return cls(
            gates=site_rates(sites, layouts, coherence_limited(device), crowded=True),
            places=np.searchsorted(used, pairs),
            readout=site_rates(readouts, layouts, device),
            place_stds=np.full(len(used), PLACE_STD),
            sampling_stds=np.zeros(len(used)),
            homes=homes_of(layouts[:, 0], device) if len(device.starts) > 1 else None,
            idle_stds=stds[stds.any(axis=1)],
        )

    def take(self, rows: Sequence[int] | NDArray[np.intp]) -> Rates:
        """The rates of some of the layouts."""
        return replace(
            self,
            gates=self.gates[rows],
            places=self.places[rows],
            readout=self.readout[rows],
            homes=None if self.homes is None else self.homes[rows],
        )

    @property
    def device_stds(self) -> Floats:
        """(layouts, devices): the relative error that each device's own factor adds to a score."""
        if self.homes is None:
            return np.zeros((len(self.gates), 0))
        return _DEVICE_STD * (self.homes[:, None] == np.unique(self.homes))

    def idle_errors(self, exposures: Floats) -> Floats:
        """(kinds, rows, layouts): what each of `idle_stds` does to the cone scores."""
        stds = np.zeros((0, exposures.shape[1])) if self.idle_stds is None else self.idle_stds
        return exposures @ (stds[:, :, None] * self.gates.T)

    def by_place(self, exposures: Floats) -> Floats:
        """Cone scores split by place: (rows, layouts, places), from (rows, sites) exposures."""
        (layouts, sites), places = self.gates.shape, len(self.place_stds)
        cells = self.places + places * np.arange(layouts)[:, None]
        scatter = csr_array(
            (self.gates.ravel(), (cells.ravel(), np.tile(np.arange(sites), layouts))),
            shape=(layouts * places, sites),
        )
        return (scatter @ exposures.T).T.reshape(len(exposures), layouts, places)


@dataclass(frozen=True, eq=False)
class ConeScores:
    """All that the fit knows before it sees the data."""

    exposure: Exposure
    rates: Rates
    terms: Terms
    readout: bool  # whether readout errors were mitigated
    feeds_forward: bool = False

    @cached_property
    def scores(self) -> Floats:
        """(terms, layouts): Σₛ exposure[t, s]·rate[l, s], over the circuit's sites s."""
        return self.exposure.weights @ self.rates.gates.T

    @cached_property
    def readout_scores(self) -> Floats:
        """(terms, layouts): the same for the readout of the term's qubits."""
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
        drift = [part * self.rates.place_stds**2 @ part.swapaxes(1, 2) for part in parts]
        devices = self.rates.device_stds @ self.rates.device_stds.T
        shared = list(self.rates.idle_errors(weights))  # by all layouts
        if not self.readout:
            shared.append(self.readout_scores)
        by_device = outer(self.scores) * devices
        covariance = np.concatenate(drift) + sum(map(outer, shared)) + by_device
        estimated = _BOUND_STD if self.feeds_forward else _ESTIMATE_STD
        return Prior(
            kappa=0.5 if self.feeds_forward else 1.0,
            kappa_std=self.rates.common_std,
            own_std=np.where(self.inexact, estimated, _EXACT_STD),
            mode_std=_MODE_STD,
            hidden=np.where(self.inexact, _HIDDEN, 0.0),
            level_covariance=covariance,
        )


def outer(rows: Floats) -> Floats:
    """Each row's outer product with itself."""
    return rows[:, :, None] * rows[:, None, :]
