"""Finding a device's rings for a circuit, choosing among them, and the weights that extrapolate.

`errors` is (rings, channels): the design matrix of arXiv:2511.02901, Eq. 10, without its ones.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linprog

from quiesce.device import Device
from quiesce.errors import NotApplicableError
from quiesce.methods.clp.rings import RingAverage, RingPositions, distinct
from quiesce.methods.common.signed.risk import Risk
from quiesce.methods.common.signed.sites import CHANNELS, Indices, Placer
from quiesce.planning.data import Floats

_INSTEAD = ("balanced", "zne")
_SPARE_QUBITS = 12  # how much longer than an open chain its ring may be
_SIZES_COMPARED = 3
_GOOD_OVERHEAD = 3.0  # no longer ring is tried once this is met
# The variance alone would always take the worst ring of all, far outside the linear regime.
_NOISE_RATIOS = (3.0, 6.0, np.inf)

_RANK_TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False)
class Choice:
    """Rings, least noisy first, and the weights of their averages."""

    rings: Indices  # (rings, size)
    errors: Floats  # (rings, fitted errors)
    names: Sequence[str]  # of the fitted errors
    weights: Floats
    warnings: Sequence[str]

    @property
    def overhead(self) -> float:
        return float(np.abs(self.weights).sum())


@dataclass(frozen=True, eq=False, kw_only=True)
class Selector:
    """Chooses rings under the options of `Cyclic`."""

    positions: RingPositions
    risk: Risk
    device: Device
    channels: Sequence[str]
    one_qubit: str
    count: int | None
    given: Indices | None
    size: int | None
    max_overhead: float

    def choose(self) -> Choice:
        """The best fit on the shortest rings that give a good one."""
        choices, refusals = [], []
        for size in self._sizes():
            average = RingAverage(self.positions, size)
            rings = self._find(average)
            if not len(rings):
                continue
            try:
                choices.append(self._fit(average, rings))
            except NotApplicableError as refusal:
                refusals.append(refusal)
                continue
            if choices[-1].overhead <= _GOOD_OVERHEAD or len(choices) == _SIZES_COMPARED:
                break
        if not choices:
            raise refusals[0] if refusals else self._no_ring()
        return min(choices, key=lambda choice: choice.overhead)

    def _sizes(self) -> range:
        """The lengths of ring to try, shortest first."""
        positions, qubits = self.positions, self.device.num_qubits
        closed = positions.closed
        wires = len(positions.of_wires)
        size = self.size if self.given is None else self.given.shape[1]
        if size is None:
            spare = _SPARE_QUBITS if positions.chain and not closed else 0
            return range(wires, min(wires + spare, qubits) + 1)
        if not wires <= size <= (wires if closed else qubits):
            raise NotApplicableError(
                f"The circuit needs rings of {wires if closed else f'{wires} to {qubits}'} "
                f"qubits, not {size}. Leave out `rings` and `ring_size`, or change them."
            )
        return range(size, size + 1)

    def _find(self, average: RingAverage) -> Indices:
        """All usable rings; where they are many, a sample and the extremes of each error."""
        sites = average.sites
        if self.given is not None:
            for ring in self.given:
                if ring.max() >= self.device.num_qubits or not sites.fits(ring[None])[0]:
                    raise NotApplicableError(
                        f"The qubits {ring.tolist()} are not a ring of working couplers, in that "
                        "order. Correct it, or leave out `rings`."
                    )
            return self.given
        placer = Placer(sites)
        found = [placer.sample]
        if not placer.listed:
            for table in self._tables(average).values():
                found += [placer.cheapest(sign * table, 2, effort=4) for sign in (1, -1)]
        return distinct(np.concatenate(found))

    def _no_ring(self) -> NotApplicableError:
        name, sizes = self.device.name, self._sizes()
        if not self.positions.chain:
            return NotApplicableError(
                f"The circuit, as routed, is neither a ring nor made of chains, and {name} has no "
                f"ring of {sizes[0]} qubits with every chord that its shifts need.",
                methods=_INSTEAD,
            )
        span = f"{sizes[0]} to {sizes[-1]}" if len(sizes) > 1 else sizes[0]
        return NotApplicableError(
            f"No ring of {span} working qubits was found on {name}.", methods=_INSTEAD
        )

    def _tables(self, average: RingAverage) -> dict[str, Floats]:
        """Each error to extrapolate in, as a (sites, places) table to sum along a ring."""
        sites, chords = average.sites, average.chords
        lengths = np.unique(chords[chords > 0])
        by_name = {"total": sites.rates, **dict(zip(CHANNELS, sites.channels, strict=False))}
        if not lengths.size:
            return {channel: by_name[channel] for channel in self.channels}
        lone = (chords == 0)[:, None]
        merged = lone * (self.one_qubit == "merged") / len(lengths)
        tables = {}
        for channel in self.channels:
            for length in lengths:
                name = f"{channel}, chord {length}" if len(lengths) > 1 else channel
                tables[name] = by_name[channel] * ((chords == length)[:, None] + merged)
        if self.one_qubit == "separate":
            tables["one-qubit"] = sites.rates * lone
        return tables

    def _fit(self, average: RingAverage, rings: Indices) -> Choice:
        """The rings to measure among those of one size, with their weights."""
        sites, size = average.sites, average.size
        totals = sites.gather(sites.rates, rings).sum(axis=1)
        order = np.argsort(totals, kind="stable")
        rings, totals = rings[order], totals[order]
        tables = self._tables(average)
        errors = np.column_stack([sites.gather(t, rings).sum(axis=1) for t in tables.values()])
        present = errors.any(axis=0)
        names, absent = (np.array(list(tables))[mask].tolist() for mask in (present, ~present))
        if not names:
            raise NotApplicableError(
                f"The calibration shows no {' or '.join(absent)} error on any ring, so there is "
                "nothing to extrapolate along.",
                "Choose other channels.",
                methods=_INSTEAD,
            )
        errors = errors[:, present]
        count = self._count(len(names), len(rings), size)
        rows = (
            np.arange(len(rings))
            if self.given is not None
            else self._pick(rings, errors, totals, count)
        )
        weights = None if rows is None else intercept_weights(errors[rows])
        if rows is None or weights is None:
            flat = np.array(names)[np.ptp(errors, axis=0) <= 1e-9 * errors.max(axis=0)]
            cause = f"have equal noise ({', '.join(flat)})" if flat.size else "mix its errors alike"
            raise NotApplicableError(
                f"The fit is singular: all {len(rings)} rings of {size} qubits {cause}.",
                methods=["zne"],
            )
        warnings = [
            f"The calibration shows no {name} error on any ring, so the fit leaves it out."
            for name in absent
        ]
        choice = Choice(rings[rows], errors[rows], names, weights, warnings)
        if choice.overhead > self.max_overhead:
            raise NotApplicableError(
                f"The rings of {size} qubits have such nearly equal noise that the fit would "
                f"magnify errors {choice.overhead:.3g} times, past max_overhead="
                f"{self.max_overhead:g}.",
                methods=_INSTEAD,
            )
        return choice

    def _count(self, errors: int, available: int, size: int) -> int:
        """The number of rings to measure: by default one more than there are fitted errors."""
        count = self.count or errors + 1
        if count <= errors:
            raise NotApplicableError(
                f"A fit in {errors} errors needs {errors + 1} rings, not {count}. "
                "Leave out `rings`, or raise it."
            )
        if available < count:
            raise NotApplicableError(
                f"Too few usable rings of {size} qubits: the fit needs {count} and has "
                f"{available}.",
                methods=_INSTEAD,
            )
        return count

    def _pick(self, rings: Indices, errors: Floats, totals: Floats, count: int) -> Indices | None:
        """The rows of least variance, among the mildly noisy if they suffice. `totals` ascend."""
        readout = np.exp(self.risk.readout_loss[rings].mean(axis=1) * self.risk.mean_support)
        noise = np.minimum(readout / readout.min(), 1e6)
        limit = min(self.max_overhead, _GOOD_OVERHEAD * count)
        for ratio in _NOISE_RATIOS:
            mild = max(count, int(np.count_nonzero(totals / ratio <= totals[0])))
            rows = least_variance_rings(errors[:mild], noise[:mild], count)
            if rows is not None and magnification(errors[rows], np.ones(len(rows))) <= limit:
                break
        return None if rows is None else np.sort(rows)


def _design_matrix(errors: Floats) -> Floats:
    """A column of ones, and each error in units of its largest."""
    scales = errors.max(axis=0)
    return np.column_stack([np.ones(len(errors)), errors / np.where(scales > 0, scales, 1)])


def intercept_weights(errors: Floats) -> Floats | None:
    """The first row of the design matrix's pseudoinverse; None if no fit reaches zero noise."""
    design = _design_matrix(errors)
    weights = np.linalg.pinv(design, rtol=_RANK_TOLERANCE)[0]
    return weights if np.allclose(weights @ design, np.eye(design.shape[1])[0], atol=1e-6) else None


def magnification(errors: Floats, noise: Floats) -> float:
    """The error bar of the intercept over one of a single ring, with shots shared by weight.

    For two rings of equal `noise` it is (e₁ + e₂)/|e₁ − e₂|, which ranks pairs as Eq. B9 does.
    """
    weights = intercept_weights(errors)
    return np.inf if weights is None else float(np.abs(weights) @ noise)


def least_variance_rings(errors: Floats, noise: Floats, count: int) -> Indices | None:
    """The rows of `count` rings that give the least variance; None if every fit is singular.

    The best d + 1 solve a linear program (Elfving's theorem). Any more are added one at a time.
    """
    design = _design_matrix(errors).T
    result = linprog(
        np.tile(noise, 2),
        A_eq=np.hstack([design, -design]),
        b_eq=np.eye(len(design))[0],
        method="highs-ds",
    )
    if not result.success:
        return None
    chosen = list(np.flatnonzero(result.x.reshape(2, -1).sum(axis=0) > 1e-12))
    while len(chosen) < count:
        others = np.setdiff1d(np.arange(len(errors)), chosen)
        trials = [[*chosen, other] for other in others]
        chosen = min(trials, key=lambda rows: magnification(errors[rows], noise[rows]))
    return np.array(chosen)
