"""From shots to means, readout mitigation and variances."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, diags_array, hstack

from quiesce._core.execution import parity_squares, parity_sums
from quiesce.execution.measurements import CALIBRATION, MeasurementPlan, Setting
from quiesce.planning.data import Data, Floats
from quiesce.planning.samples import Moments, Sample, Shots

# A calibration is never trusted below this many standard errors, or this value.
_READOUT_SIGMAS = 3
_READOUT_FLOOR = 1e-6


@dataclass(frozen=True, eq=False)
class Tally:
    """All the samples of one setting for one parameter set, pooled."""

    setting: Setting
    samples: tuple[Sample, ...] = ()

    @cached_property
    def shots(self) -> int:
        return sum(sample.shots for sample in self.samples)

    @cached_property
    def means(self) -> Floats:
        if not self.shots:
            exact = [sample.means for sample in self.samples if isinstance(sample, Moments)]
            return exact[-1] if exact else np.zeros(len(self.setting.terms))
        sums = [
            parity_sums(sample.outcomes, sample.counts, self.setting.masks)
            if isinstance(sample, Shots)
            else sample.means * sample.shots
            for sample in self.samples
        ]
        return np.sum(sums, axis=0) / self.shots

    @cached_property
    def variances(self) -> Floats:
        """Of each mean, taking shots as independent."""
        if not self.shots:
            return np.full(len(self.means), 0.0 if self.samples else 1.0)
        spread = np.maximum(1 - self.means**2, 0) / max(self.shots - 1, 1)
        return np.maximum(spread, self._floor)

    @property
    def _floor(self) -> float:
        """Shots that all agree do not prove a value: allow for one dissenter not yet seen."""
        return 4 / (self.shots + 1) ** 2

    def spread(self, starts: NDArray, terms: NDArray, weights: Floats) -> Floats:
        """The variance of sparse combinations of the means: (by shot, by twirl) for each."""
        floor = np.add.reduceat(weights**2, starts[:-1])[:, None]
        if not self.shots:
            return np.tile(floor * (not self.samples), 2)
        centres = np.add.reduceat(weights * self.means[terms], starts[:-1])
        squares, clusters = np.zeros((len(centres), 2)), 0
        for sample in self.samples:
            if isinstance(sample, Shots):
                squares += parity_squares(
                    sample.outcomes,
                    sample.counts,
                    self.setting.masks,
                    sample.cluster,
                    starts,
                    terms,
                    weights,
                    centres,
                ).reshape(-1, 2)
                clusters += sample.shots // sample.cluster
            elif sample.covariance is not None:
                rows = csr_array((weights, terms, starts), shape=(len(centres), len(self.means)))
                if sample.covariance.ndim == 1:
                    one_shot = rows.multiply(rows) @ sample.covariance
                else:
                    one_shot = rows.multiply(rows @ sample.covariance).sum(axis=1)
                squares += sample.shots * np.reshape(one_shot, (-1, 1))
                clusters += sample.shots
        squares[:, 0] /= self.shots * max(self.shots - 1, 1)
        if clusters > 1:
            squares[:, 1] *= clusters / (clusters - 1) / self.shots**2
        else:
            squares[:, 1] = squares[:, 0]
        return np.maximum(squares, floor * self._floor)


def tally(
    measurements: MeasurementPlan, samples: Iterable[tuple[int, int, Sample]], parameter_sets: int
) -> list[list[Tally]]:
    """Each parameter set's tally of each setting. All sets share the calibrations' tallies."""
    pooled = defaultdict(list)
    for setting, parameter_set, sample in samples:
        pooled[setting, parameter_set].append(sample)
    first = [Tally(setting, tuple(pooled[i, 0])) for i, setting in enumerate(measurements.settings)]
    return [
        [
            shared
            if not index or shared.setting.shared
            else Tally(shared.setting, tuple(pooled[setting, index]))
            for setting, shared in enumerate(first)
        ]
        for index in range(parameter_sets)
    ]


class Measured:
    """One parameter set's means, with readout divided out, and the means' joint uncertainty."""

    def __init__(self, measurements: MeasurementPlan, tallies: Sequence[Tally]) -> None:
        self.measurements = measurements
        self.tallies = tallies
        raw = np.concatenate([each.means for each in tallies])
        variances = np.concatenate([each.variances for each in tallies])
        calibrated = np.flatnonzero(measurements.reference >= 0)
        reference = measurements.reference[calibrated]
        trusted = np.clip(_READOUT_SIGMAS * np.sqrt(variances[reference]), _READOUT_FLOOR, 1)
        factors = np.ones(len(measurements.signal))
        factors[calibrated] = np.maximum(raw[reference], trusted)
        self.unreadable_means = np.zeros(len(factors), dtype=bool)
        self.unreadable_means[calibrated] = raw[reference] < trusted
        self.means = measurements.mixing @ raw / factors
        slopes = -(self.means / factors)[calibrated]
        by_reference = csr_array((slopes, (calibrated, reference)), shape=measurements.mixing.shape)
        self._by_raw = csr_array(diags_array(1 / factors) @ measurements.mixing + by_reference)
        self.errors = np.sqrt(self._by_raw.power(2) @ variances)
        self._sources, self._offsets = tallies, measurements.offsets  # of the raw means

    def _spreads(self, gradient: csr_array) -> Iterator[tuple[int, NDArray, Floats]]:
        """For each setting that matters: the rows of `gradient` it touches, and their spread."""
        entries = (csr_array(gradient) @ self._by_raw).tocoo()
        settings = np.searchsorted(self._offsets, entries.col, side="right") - 1
        order = np.argsort(settings, kind="stable")
        rows, weights = entries.row[order], entries.data[order].astype(float)
        terms = (entries.col - self._offsets[settings])[order].astype(np.int64)
        bounds = np.searchsorted(settings[order], np.arange(len(self._sources) + 1))
        for setting in np.flatnonzero(np.diff(bounds)).tolist():
            span = slice(bounds[setting], bounds[setting + 1])
            touched, starts = np.unique(rows[span], return_index=True)
            starts = np.append(starts, span.stop - span.start).astype(np.int64)
            spread = self._sources[setting].spread(starts, terms[span], weights[span])
            yield setting % len(self.tallies), touched, spread

    def variance(self, gradient: csr_array, *, twirls: bool = True) -> Floats:
        """The variance of each row of `gradient @ means`.

        `twirls` that disagree widen it. With few twirls that estimate is rough, so it is never
        allowed below the variance of independent shots.
        """
        total = np.zeros((gradient.shape[0], 2))
        for _, rows, spread in self._spreads(gradient):
            total[rows] += spread
        return total.max(axis=1) if twirls else total[:, 0]

    def variance_by_pack(self, gradient: csr_array) -> Floats:
        """What each pack of settings adds to `variance`: (rows, packs)."""
        pack_of = {s: pack for pack, members in enumerate(self.measurements.packs) for s in members}
        parts = np.zeros((gradient.shape[0], len(self.measurements.packs), 2))
        for setting, rows, spread in self._spreads(gradient):
            parts[rows, pack_of[setting]] += spread
        return parts[np.arange(len(parts)), :, parts.sum(axis=1).argmax(axis=1)]

    def covariance(self, variant: int) -> Floats:
        """The covariance of one variant's means, taking shots as independent."""
        start = sum(self.measurements.sizes[:variant])
        by_raw = self._by_raw[start : start + self.measurements.sizes[variant]]
        covariance = np.zeros((by_raw.shape[0],) * 2)
        for setting in np.unique(self.measurements.setting_of(by_raw.indices)):
            block = by_raw[
                :, self.measurements.offsets[setting] : self.measurements.offsets[setting + 1]
            ]
            covariance += block @ (block @ _covariance(self.tallies[setting])).T
        return covariance

    def reset_losses(self) -> dict[int, float]:
        """For each qubit whose reset was tested: the share 2p of Z that it loses by flipping.

        That is 1 − ⟨Z⟩ after a reset / ⟨Z⟩ without one. Its square, less its variance, estimates
        the true square, so shot noise alone adds little.
        """
        tests = [self.tallies[k] for k in np.flatnonzero(self.measurements.tests_resets).tolist()]
        losses: dict[int, float] = {}
        for after, without in zip(tests[::2], tests[1::2], strict=True):
            scale = np.maximum(without.means, _READOUT_FLOOR)
            loss = np.maximum(1 - after.means / scale, 0)
            variance = (after.variances + without.variances) / scale**2
            clear = np.sqrt(np.maximum(loss**2 - variance, 0))
            losses.update(zip(after.setting.layout, clear.tolist(), strict=True))
        return losses

    def data(self, coefficients: csr_array, parameters: Floats) -> Data:
        repeats = len(self.means) // len(self.measurements.signal)  # an average's pools
        ends = np.cumsum(np.tile(self.measurements.sizes, repeats))[:-1]
        shots = np.zeros(len(self.measurements.sizes), dtype=int)
        for tally in self.tallies:
            if tally.setting.variant != CALIBRATION:
                shots[tally.setting.variant] += tally.shots
        return Data(
            means=np.split(self.means, ends),
            errors=np.split(self.errors, ends),
            shots=shots.tolist() * repeats,
            coefficients=coefficients,
            variance=self.variance,
            parameters=parameters,
        )


class Averaged(Measured):
    """The means Σₛ wₛ·mₛ over parameter sets s, once for each pool, end to end.

    In pool p, stacked mean k has the weights `patterns[choices[p, k]]`. The sets' own shots are
    independent. They share their calibrations, whose error does not average away.
    """

    def __init__(
        self, sets: Sequence[Measured], patterns: Floats, choices: NDArray[np.intp]
    ) -> None:
        self.measurements = measurements = sets[0].measurements
        self.tallies = list(map(merged, zip(*(own.tallies for own in sets), strict=True)))
        self._sources = [tally for own in sets for tally in own.tallies]
        self._offsets = np.cumsum([0, *(len(tally.setting.terms) for tally in self._sources)])
        stacked = np.tile(np.arange(choices.shape[1]), len(choices))
        self.means = np.zeros(len(stacked))
        self.unreadable_means = np.zeros(len(stacked), dtype=bool)
        blocks = []
        for own, weights in zip(sets, patterns.T, strict=True):
            each = weights[choices.ravel()]
            self.means += each * own.means[stacked]
            self.unreadable_means |= own.unreadable_means[stacked]
            blocks.append(diags_array(each) @ own._by_raw[stacked])
        entries = hstack(blocks, format="coo")
        # A calibration's raw means stand once, among those of the first set.
        raw = entries.col % measurements.offsets[-1]
        shared = np.array([setting.shared for setting in measurements.settings])
        columns = np.where(shared[measurements.setting_of(raw)], raw, entries.col)
        self._by_raw = csr_array((entries.data, (entries.row, columns)), shape=entries.shape)
        variances = np.concatenate([tally.variances for tally in self._sources])
        self.errors = np.sqrt(self._by_raw.power(2) @ variances)


def merged(tallies: Sequence[Tally]) -> Tally:
    """One setting's tallies as one. A calibration's counts once, however many sets share it."""
    distinct = dict.fromkeys(tallies)
    return Tally(tallies[0].setting, tuple(sample for own in distinct for sample in own.samples))


def _covariance(tally: Tally) -> Floats:
    """A product of two terms is the parity under both masks at once."""
    masks, count = tally.setting.masks, len(tally.means)
    total = np.zeros((count, count))
    for sample in tally.samples:
        if isinstance(sample, Shots):
            products = (masks[:, None] ^ masks).reshape(count * count, -1)
            total += parity_sums(sample.outcomes, sample.counts, products).reshape(count, count)
            total -= sample.shots * np.outer(tally.means, tally.means)
        elif sample.covariance is not None:
            one_shot = sample.covariance
            total += sample.shots * (np.diag(one_shot) if one_shot.ndim == 1 else one_shot)
    return total / max(tally.shots * (tally.shots - 1), 1)
