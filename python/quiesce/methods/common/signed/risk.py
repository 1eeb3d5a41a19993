"""How far a weighted sum of layouts may miss, as far as the calibration can tell.

To first order a layout damps term `t` by exp(−Σₛ exposure[t, s]·rateₛ). Risks are squared errors,
in units of the variance of one shot.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from quiesce.circuits.clifford import is_clifford
from quiesce.execution.measurements import group_terms
from quiesce.methods.common.signed.sites import Indices, Sites
from quiesce.planning.data import Floats
from quiesce.planning.plan import Problem

TYPICAL_DRIFT = 0.3
_TERMS_SAMPLED = 64
_TYPICAL_VALUE = 0.5  # of a term, unless the circuit is Clifford
_ALIGNMENT = 0.5  # how far the biases of an observable's terms add up rather than cancel
EXPOSURE_STD = 0.5  # the relative error of a predicted exposure

# Past this many shots nothing is left to buy, and exact values are planned as if they had them.
_PLENTY = 1e7
_TYPICAL_OVERHEAD = 2.0


@dataclass(frozen=True, eq=False)
class Risk:
    """The error model for one problem's observables."""

    sites: Sites
    exposure: Floats  # (terms, sites)
    coefficients: csr_array  # (observables, terms)
    measured: Floats  # (terms, wires): 1 where a term is read out
    readout_loss: Floats  # (qubits,): −log of the signal that a readout keeps
    drift: Floats  # (places,): the relative error of the calibration
    signal: float  # the size of a typical term, with which its bias grows

    @classmethod
    def of(cls, problem: Problem, sites: Sites, drift: Floats | float) -> Risk:
        """`drift` is the relative error of the published rates: one for all, or each place's."""
        device, terms = problem.device, problem.wire_terms
        loss = np.zeros(device.num_qubits)
        if "measure" in device.gates:
            readout = device.gates["measure"]
            loss[readout.qubits[:, 0]] = -np.log(np.maximum(1 - 2 * readout.errors, 1e-3))
        return cls(
            sites=sites,
            exposure=sites.exposure(problem.translation.layered, terms),
            coefficients=problem.coefficients,
            measured=(terms != 0).astype(float),
            readout_loss=loss,
            drift=np.broadcast_to(drift, len(sites.places)),
            signal=1.0 if is_clifford(problem.translation.layered) else _TYPICAL_VALUE,
        )

    @cached_property
    def shares(self) -> Floats:
        """Each term's share of the shot noise."""
        squares = np.ravel(self.coefficients.multiply(self.coefficients).sum(axis=0))
        return squares / squares.sum()

    @cached_property
    def mean_exposure(self) -> Floats:
        """(sites,): the terms' exposures, averaged with their `shares`."""
        return self.shares @ self.exposure

    @cached_property
    def mean_support(self) -> float:
        """How many qubits a typical term reads."""
        return float(self.shares @ self.measured.sum(axis=1))

    @cached_property
    def gram(self) -> Floats:
        """(sites, sites): rates `r` left uncancelled carry the risk `r @ gram @ r`."""
        summed = abs(self.coefficients) @ self.exposure * _ALIGNMENT
        gram = self.exposure.T @ (self.shares[:, None] * self.exposure)
        gram += summed.T @ summed / np.sum(self.coefficients.data**2)
        # Faint exposures are the least certain, so their error falls off more slowly than they do.
        gram += np.diag(EXPOSURE_STD**2 * np.maximum(np.diag(gram), self.mean_exposure))
        return self.signal**2 * gram

    @cached_property
    def _sampled_terms(self) -> Indices:
        quantiles = (np.arange(_TERMS_SAMPLED) + 0.5) / _TERMS_SAMPLED
        return np.searchsorted(np.cumsum(self.shares), quantiles)

    def noise(self, layouts: Indices) -> Floats:
        """How much undoing each layout's damping and readout error magnifies its shot noise."""
        terms = self._sampled_terms
        loss = self.sites.gather(self.sites.rates, layouts) @ self.exposure[terms].T
        loss += self.readout_loss[layouts] @ self.measured[terms].T
        return np.sqrt(np.exp(2 * np.minimum(loss, 20)).mean(axis=1))

    @cached_property
    def log_noise_table(self) -> Floats:
        """(sites, places): what each choice adds to the log of `noise`, to first order."""
        sites = self.sites
        table = self.mean_exposure[:, None] * sites.rates
        readout = np.outer(self.shares @ self.measured, self.readout_loss)
        table[: sites.num_wires, : sites.device.num_qubits] += readout
        return table

    def uncancelled(self, layouts: Indices, weights: Floats) -> float:
        """The root of the risk from the published rates that `weights` leave."""
        left = weights @ self.sites.gather(self.sites.rates, layouts)
        return float(np.sqrt(max(left @ self.gram @ left, 0)))

    @cached_property
    def device_stds(self) -> Floats:
        """(devices, sites, places): how far all the rates of one device may be off together.

        With a single device there is none, for weights that cancel rates cancel any multiple.
        """
        chips = self.sites.chips
        if len(chips) == 1:
            chips = chips[:0]
        return TYPICAL_DRIFT * self.sites.rates * chips[:, None]

    def drift_kernel(self, first: Indices, second: Indices) -> Floats:
        """(first, second): weights `w` carry the risk `w @ kernel @ w` from wrong calibration.

        Every part is taken to be off by its own, independent factor, and so is every device.
        """
        sites = self.sites
        stds = sites.rates * self.drift
        everywhere = np.arange(len(sites.wires))
        parts, sizes = sites.parts[sites.locate(second)], sites.gather(stds, second)
        kernel = np.empty((len(first), len(second)))
        for row, places in enumerate(sites.locate(first)):
            site_on = np.zeros(len(sites.places), dtype=np.intp)
            size_on = np.zeros(len(sites.places))
            site_on[sites.parts[places]] = everywhere
            size_on[sites.parts[places]] = stds[everywhere, places]
            shared = self.gram[everywhere, site_on[parts]] * size_on[parts]
            kernel[row] = np.einsum("ls,ls->l", shared, sizes)
        for table in self.device_stds:
            kernel += sites.gather(table, first) @ self.gram @ sites.gather(table, second).T
        return kernel

    def drift_load(self, layouts: Indices, weights: Floats) -> Floats:
        """(sites, parts): the rate left at each site when one part is off by its drift."""
        sites = self.sites
        load = np.zeros(sites.rates.shape)
        where = np.arange(len(sites.wires)), sites.parts[sites.locate(layouts)]
        np.add.at(load, where, weights[:, None] * sites.gather(sites.rates * self.drift, layouts))
        return load

    def drift_slopes(self, layouts: Indices, weights: Floats) -> Floats:
        """(sites, places): summed along any layout, its row of `drift_kernel` times `weights`."""
        sites = self.sites
        pull = self.gram @ self.drift_load(layouts, weights)
        common = weights @ sites.gather(self.device_stds, layouts) @ self.gram
        by_device = np.einsum("ds,dsp->sp", common, self.device_stds)
        return by_device + sites.rates * self.drift * pull[:, sites.parts]


@dataclass(frozen=True)
class ShotBudget:
    """The shots that a plan can count on."""

    effective: float  # as many shots of a single basis would give the same error bar
    per_basis: float

    @classmethod
    def of(cls, problem: Problem, risk: Risk, layouts: Indices) -> ShotBudget:
        """A precision is turned into the shots that it will take on layouts like these."""
        groups = group_terms(problem.wire_terms, problem.importance)
        dilution = sum(np.sqrt(risk.shares[group].sum()) for group in groups) ** 2
        if problem.shots is not None:
            effective = problem.shots / dilution
        elif problem.precision:
            magnified = _TYPICAL_OVERHEAD * risk.noise(layouts).min() / problem.precision
            effective = problem.coefficients.power(2).sum(axis=1).max() * magnified**2
        else:
            effective = _PLENTY
        effective = float(np.clip(effective, 100, _PLENTY))
        return cls(effective, effective * dilution / len(groups))
