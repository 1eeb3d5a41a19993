"""From shots to means, readout mitigation and variances."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_array, csr_array, diags_array, eye_array, hstack

from quiesce._core.execution import parity_squares, parity_sums
from quiesce.execution.measurements import CALIBRATION, MeasurementPlan, Setting
from quiesce.planning.data import Data, Floats
from quiesce.planning.samples import Moments, Sample, Shots

# A calibration is never trusted below this many standard errors, or this value.
_READOUT_SIGMAS = 3
_READOUT_FLOOR = 1e-6
_SIGNS_AT_ONCE = 1 << 22  # shots × terms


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
            return np.full(len(self.means), self.floor)
        spread = np.maximum(1 - self.means**2, 0) / max(self.shots - 1, 1)
        return np.maximum(spread, self.floor)

    @cached_property
    def floor(self) -> float:
        """Shots that all agree do not prove a value: allow for one dissenter not yet seen."""
        if not self.shots:
            return 0.0 if self.samples else 1.0  # exact, or not measured
        return 4 / (self.shots + 1) ** 2

    def spread(self, starts: NDArray, terms: NDArray, weights: Floats) -> Floats:
        """The variance of sparse combinations of the means: (by shot, by twirl) for each."""
        centres = np.add.reduceat(weights * self.means[terms], starts[:-1])
        squares = np.zeros((len(centres), 2))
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
            elif sample.covariance is not None:
                if sample.covariance.ndim == 1:
                    one_shot = np.add.reduceat(weights**2 * sample.covariance[terms], starts[:-1])
                else:
                    rows = csr_array((weights, terms, starts), (len(centres), len(self.means)))
                    one_shot = rows.multiply(rows @ sample.covariance).sum(axis=1)
                squares += sample.shots * np.reshape(one_shot, (-1, 1))
        return squares @ self._scales

    def products(self, rows: csr_array) -> Floats:
        """The covariance of these combinations of the means: (by shot, by twirl) matrices."""
        products = np.zeros((2, rows.shape[0], rows.shape[0]))
        for sample in self.samples:
            if isinstance(sample, Shots):
                products += _products(sample, self.setting.masks, rows, rows @ self.means)
            elif sample.covariance is not None and sample.covariance.ndim == 1:
                products += sample.shots * (rows.multiply(sample.covariance) @ rows.T).toarray()
            elif sample.covariance is not None:
                products += sample.shots * (rows @ (rows @ sample.covariance).T)
        at_floor = np.where(self.variances <= self.floor, self.floor, 0.0)
        unseen = (rows.multiply(at_floor) @ rows.T).toarray()
        return np.tensordot(self._scales.T, products, 1) + unseen

    @cached_property
    def _scales(self) -> Floats:
        """From sums of squares, by shot and by twirl, to variances of the mean."""
        if not self.shots:
            return np.zeros((2, 2))
        by_shot = 1 / (self.shots * max(self.shots - 1, 1))
        clusters = sum(
            sample.shots // sample.cluster if isinstance(sample, Shots) else sample.shots
            for sample in self.samples
        )
        if clusters <= 1:
            return np.array([[by_shot, by_shot], [0, 0]])
        return np.diag([by_shot, clusters / (clusters - 1) / self.shots**2])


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

    def _spreads(self, gradient: csr_array) -> tuple[NDArray, NDArray, Floats]:
        """For each setting and each row of `gradient` that it touches: those, and the spread."""
        entries = csr_array(gradient) @ self._by_raw
        if not entries.nnz:
            return np.empty(0, int), np.empty(0, int), np.empty((0, 2))
        settings = np.searchsorted(self._offsets, entries.indices, side="right") - 1
        order = np.argsort(settings, kind="stable")
        rows = np.arange(entries.shape[0]).repeat(np.diff(entries.indptr))[order]
        settings, weights = settings[order], entries.data[order].astype(float)
        terms = (entries.indices[order] - self._offsets[settings]).astype(np.int64)
        is_first = np.diff(settings * entries.shape[0] + rows, prepend=-1, append=-1) != 0
        starts = np.flatnonzero(is_first).astype(np.int64)
        settings, rows = settings[starts[:-1]], rows[starts[:-1]]
        spreads, floors = np.empty((len(rows), 2)), np.empty(len(rows))
        bounds = np.flatnonzero(np.diff(settings, prepend=-1, append=-1)).tolist()
        for first, last in pairwise(bounds):
            source, span = self._sources[settings[first]], slice(starts[first], starts[last])
            own = starts[first : last + 1] - span.start
            spreads[first:last] = source.spread(own, terms[span], weights[span])
            floors[first:last] = source.floor
        floors *= np.add.reduceat(weights**2, starts[:-1])
        return settings % len(self.tallies), rows, np.maximum(spreads, floors[:, None])

    def variance(self, gradient: csr_array, *, twirls: bool = True) -> Floats:
        """The variance of each row of `gradient @ means`.

        `twirls` that disagree widen it. With few twirls that estimate is rough, so it is never
        allowed below the variance of independent shots.
        """
        total = np.zeros((gradient.shape[0], 2))
        _, rows, spreads = self._spreads(gradient)
        np.add.at(total, rows, spreads)
        return total.max(axis=1) if twirls else total[:, 0]

    def variance_by_pack(self, gradient: csr_array) -> Floats:
        """What each pack of settings adds to `variance`: (rows, packs)."""
        pack_of = {s: pack for pack, members in enumerate(self.measurements.packs) for s in members}
        parts = np.zeros((gradient.shape[0], len(self.measurements.packs), 2))
        settings, rows, spreads = self._spreads(gradient)
        packs = np.array([pack_of[setting] for setting in settings.tolist()], dtype=int)
        np.add.at(parts, (rows, packs), spreads)
        return parts[np.arange(len(parts)), :, parts.sum(axis=1).argmax(axis=1)]

    def joint(self, gradient: csr_array, *, twirls: bool = True) -> Floats:
        """The covariance of the rows of `gradient @ means`.

        As in `variance`, the sum of two rows has the larger of its variances by shot and by twirl.
        Then 2·Cov(a, b) = Var(a + b) − Var(a) − Var(b), in units in which neither swamps the other.
        """
        by_raw = csc_array(csr_array(gradient) @ self._by_raw)
        both = np.zeros((2, by_raw.shape[0], by_raw.shape[0]))
        for source, (start, end) in zip(self._sources, pairwise(self._offsets), strict=True):
            touched = np.unique(by_raw.indices[by_raw.indptr[start] : by_raw.indptr[end]])
            if len(touched):
                rows = csr_array(by_raw[:, start:end])[touched]
                both[:, touched[:, None], touched] += source.products(rows)
        if not twirls:
            return both[0]
        variances = both.diagonal(axis1=1, axis2=2)
        largest = variances.max(axis=0)
        scales = np.sqrt(np.where(largest > 0, largest, 1))
        units, own = np.outer(scales, scales), variances / scales**2
        sums = (own[:, :, None] + own[:, None, :] + 2 * both / units).max(axis=0)
        return np.clip(sums / 2 - 1, -1, 1) * np.sqrt(np.outer(largest, largest))

    def covariance(self, variant: int) -> Floats:
        """The covariance of one variant's means, taking shots as independent."""
        start, size = sum(self.measurements.sizes[:variant]), self.measurements.sizes[variant]
        return self.joint(csr_array(eye_array(size, len(self.means), k=start)), twirls=False)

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


def _products(sample: Shots, masks: NDArray[np.uint8], rows: csr_array, centres: Floats) -> Floats:
    """Σ d·dᵀ over the shots and over the twirls, for their deviations d in each of `rows`."""
    used = np.unique(rows.indices)
    rows, bits = rows[:, used], csr_array(np.unpackbits(masks[used], axis=1))
    products = np.zeros((2, len(centres), len(centres)))
    step = max(_SIGNS_AT_ONCE // (max(rows.shape) * sample.cluster), 1) * sample.cluster
    for start in range(0, len(sample.outcomes), step):
        outcomes = np.unpackbits(sample.outcomes[start : start + step], axis=1)
        deviations = rows @ (1.0 - 2 * (bits @ outcomes.T & 1)) - centres[:, None]
        if sample.counts is not None:
            deviations *= np.sqrt(sample.counts[start : start + step])
        by_shot = deviations @ deviations.T
        products[0] += by_shot
        if sample.cluster == 1:
            products[1] += by_shot
        else:
            sums = np.add.reduceat(deviations, np.arange(0, len(outcomes), sample.cluster), axis=1)
            products[1] += sums @ sums.T
    return products
