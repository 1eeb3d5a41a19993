"""Pooling the shots that one plan was given at different times."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.special import chdtri

from quiesce.execution.measurements import MeasurementPlan
from quiesce.execution.statistics import Measured, merged, tally
from quiesce.planning.data import Floats
from quiesce.planning.samples import Sample

_FALSE_ALARMS = 0.05  # the share of sittings that agree, and still get a wider error bar


def measured_by_set(
    measurements: MeasurementPlan,
    samples: Sequence[tuple[int, int, Sample]],
    starts: Sequence[int],
    parameter_sets: int,
    average: Callable[[list[Measured]], list[Measured]] = list,
) -> list[Measured]:
    """Each parameter set's means, or what `average` makes of those of a sitting.

    `starts` are the first samples of the later sittings.
    """
    sittings = []
    for start, end in pairwise([0, *starts, len(samples)]):
        tallies = tally(measurements, samples[start:end], parameter_sets)
        sittings.append(average([Measured(measurements, own) for own in tallies]))
    return [Pooled(each) for each in zip(*sittings, strict=True)] if starts else sittings[0]


class Pooled(Measured):
    """The means m = Σ wₛ·mₛ of sittings s, each corrected by its own readout calibration.

    The weights wₛ are the sittings' shares of each mean's shots. They do not depend on the
    outcomes, so pooling adds no bias.
    """

    def __init__(self, sittings: Sequence[Measured]) -> None:
        self.measurements = measurements = sittings[0].measurements
        self._sittings = sittings
        self.tallies = list(map(merged, zip(*(each.tallies for each in sittings), strict=True)))
        by_setting = np.array([[each.shots for each in sitting.tallies] for sitting in sittings])
        # An average may hold each mean several times.
        settings = np.resize(measurements.setting_of(measurements.signal), len(sittings[0].means))
        shots = by_setting[:, settings].astype(float)
        self._weights = shots / shots.sum(axis=0)
        self._shares = shots.sum(axis=1) / shots.sum()
        self.means = (self._weights * [sitting.means for sitting in sittings]).sum(axis=0)
        self.errors = np.linalg.norm(self._weights * [each.errors for each in sittings], axis=0)
        unreadable = np.array([sitting.unreadable_means for sitting in sittings])
        self.unreadable_means = (unreadable & (shots > 0)).any(axis=0)

    def variance(self, gradient: csr_array, *, twirls: bool = True) -> Floats:
        """That of the shots, plus τ²·ΣWₛ² for a drift τ between the sittings' values.

        Wₛ is a sitting's share of all shots, vₛ the variance of its value, and dₛ that value's
        distance from the pooled one. Then Q = ΣWₛ·dₛ² has the mean ΣWₛ(1 − Wₛ)(vₛ + τ²). Only the
        part of Q beyond what shot noise gives nineteen times in twenty is put down to drift.
        """
        gradient = csr_array(gradient)
        of_shots, scatter, expected = np.zeros((3, gradient.shape[0]))
        each = zip(self._sittings, self._weights, self._shares, strict=True)
        for sitting, weights, share in each:
            own = gradient @ diags_array(weights)
            variance = sitting.variance(own, twirls=twirls)
            of_shots += variance
            if share:
                scatter += (own @ (sitting.means - self.means)) ** 2 / share
                expected += (1 - share) * variance / share
        freedom = len(self._sittings) - 1
        allowed = expected * chdtri(freedom, _FALSE_ALARMS) / freedom
        concentration = np.sum(self._shares**2)
        drift = np.maximum(scatter - allowed, 0) / (1 - concentration)
        return of_shots + drift * concentration

    def joint(self, gradient: csr_array, *, twirls: bool = True) -> Floats:
        """That of the shots. Any drift is correlated as the sittings' values are seen to be."""
        gradient = csr_array(gradient)
        of_shots, scatter = np.zeros((2, gradient.shape[0], gradient.shape[0]))
        drift = self.variance(gradient, twirls=twirls)
        each = zip(self._sittings, self._weights, self._shares, strict=True)
        for sitting, weights, share in each:
            own = gradient @ diags_array(weights)
            of_shots += sitting.joint(own, twirls=twirls)
            drift -= sitting.variance(own, twirls=twirls)
            if share:
                distances = own @ (sitting.means - self.means)
                scatter += np.outer(distances, distances) / share
        seen = scatter.diagonal()
        scales = np.sqrt(np.maximum(drift, 0) / np.where(seen > 0, seen, np.inf))
        return of_shots + scatter * np.outer(scales, scales)
