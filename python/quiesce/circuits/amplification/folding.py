"""Gate folding: a stretch U of the circuit becomes U (U† U)ᵏ, and its noise acts 2k + 1 times."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import pairwise
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit
from qiskit.circuit import Clbit

from quiesce._core import dressing as kernel
from quiesce.circuits.amplification.inverses import Inverses
from quiesce.circuits.amplification.readouts import fed_forward, repeat_readouts
from quiesce.circuits.layered import Kind, Layered
from quiesce.device import Device

Folds: TypeAlias = NDArray[np.intp]  # how often each site is folded

STYLES = ("auto", "gate", "layer", "global", "front", "back")
READOUT, ONE_QUBIT, TWO_QUBIT = range(3)  # the kinds of site

_FRAME_CHANGES = frozenset({"rz", "p", "u1", "z", "s", "sdg", "t", "tdg"})
_TYPICAL_ERRORS = np.array([1e-2, 3e-4, 3e-3])  # by kind, for a device that publishes no rates
_WORST_ERROR = 0.75  # a dead gate scrambles its qubits, and can do no more
_SHUFFLE_REACH = 4  # keeps the choice from falling in step with a circuit's own period
_ENOUGH_LAYERS = 12  # with fewer, whole layers realise a fractional factor too coarsely


class Folding:
    """The places where a circuit's noise can be amplified, and the circuits that amplify it.

    A *site* is a noisy gate, or a bit that mid-circuit measurements feed forward. A two-qubit
    gate's site includes the nearest pulse on each side of it. Sites are numbered in circuit order,
    through the blocks of control flow. `choose` says how often to fold each one, `gain` what that
    realises, and `apply` builds the circuit. Barriers, delays and resets are never folded, and no
    fold spans a measurement, a reset or a branch.

    Args:
        circuit: on wires, in the device's gates. Its parameters stay unbound.
        layout: the physical qubit under each wire, for the error rates.
        style: fold each "gate", each "layer" of two-qubit gates, or the "global" circuit. "auto"
            takes layers if there are many, since only they stretch waits as much as gates.
            "front" and "back" fold gates, and give any extra fold to the first or the last ones.
        readouts: whether fed-forward bits are sites.
    """

    def __init__(
        self,
        circuit: QuantumCircuit | Layered,
        layout: Sequence[int],
        device: Device,
        *,
        style: str = "gate",
        readouts: bool = True,
    ) -> None:
        self.layered = Layered.of(circuit)
        self.layout = layout
        self.device = device
        layered, rows = self.layered, self.layered.rows
        if style == "auto":
            style = "layer" if layered.layers[1] >= _ENOUGH_LAYERS else "gate"
        self.style = style
        self._free = set(_FRAME_CHANGES & device.free_gates)
        self._manner = "whole" if style == "global" else "bare"
        self._owners = np.arange(len(rows))  # the row of the site that each row folds with
        if style != "global" and "rz" in self._free:
            self._manner = "escorted"
            self._owners = kernel.owners(layered.words, layered.width)
        costly = np.array([name not in self._free for name in layered.names])[rows["name"]]
        self._noisy = (rows["kind"] <= Kind.GATE) & (rows["a"] >= 0) & costly
        self._bit_rows: dict[Clbit, int] = {}
        if readouts and layered.where(Kind.MEASURE).any():
            fed = fed_forward(layered.circuit)
            for row, bit in _measurements(layered):
                if bit in fed and self._bit_rows.setdefault(bit, row) == row:
                    self._noisy[row] = True
        self._rows = np.flatnonzero(self._noisy & (self._owners == np.arange(len(rows))))

    def __len__(self) -> int:
        return len(self._rows)

    @cached_property
    def _inverses(self) -> Inverses:
        return Inverses.of(self.layered, self.device, self._free)

    @cached_property
    def wires(self) -> NDArray[np.intp]:
        """The first and the last wire of each site, as a (sites, 2) array."""
        a, b = (self.layered.rows[end][self._rows].astype(np.intp) for end in "ab")
        return np.column_stack([a, np.where(b < 0, a, b)])

    @cached_property
    def kinds(self) -> NDArray[np.intp]:
        """Whether each site is a `READOUT`, a `ONE_QUBIT` gate or a `TWO_QUBIT` gate."""
        return self._row_kinds[self._rows]

    @cached_property
    def _row_kinds(self) -> NDArray[np.intp]:
        return np.where(self.layered.where(Kind.MEASURE), READOUT, ONE_QUBIT + self.layered.pairs)

    @cached_property
    def units(self) -> NDArray[np.intp]:
        """For each site, the number of those that fold together with it, in the order of time."""
        if self.style == "layer":
            return self.layered.layers[0][self._rows].astype(np.intp)
        return np.arange(len(self))

    @cached_property
    def noise(self) -> NDArray[np.float64]:
        """Each site's −log(1 − error). Typical rates stand in if the device gives none of these."""
        numbers, places = self.layered.places
        errors = np.array([self._error(*place) for place in places])[numbers] * self._noisy
        if not errors.any():
            errors = _TYPICAL_ERRORS[self._row_kinds] * self._noisy
        rates = -np.log1p(-np.minimum(errors, _WORST_ERROR))
        return np.bincount(self._owners, rates).astype(float)[self._rows]

    def _error(self, name: str, wires: tuple[int, ...]) -> float:
        qubits = tuple(int(self.layout[wire]) for wire in wires)
        offered = (at for at in (qubits, qubits[::-1]) if self.device.offers(name, at))
        return next((self.device.error(name, at) for at in offered), 0.0)

    @cached_property
    def _growth(self) -> NDArray[np.float64]:
        """The noise that a fold adds to each site, over its own: 2, or more for a long inverse."""
        return 1 + self._inverses.gates[self._inverses.of_row[self._rows]]

    @property
    def stretch(self) -> float:
        """The noise that a fold of everything adds, over twice the circuit's."""
        return (self.gain(np.ones(len(self), dtype=np.intp)) - 1) / 2 if len(self) else 1.0

    def choose(self, factor: float, *, seed: int = 0, draw: float = 0.0) -> Folds:
        """The folds that come near to amplifying all noise by `factor`.

        An odd factor folds all sites alike. Otherwise some get one fold more, spread evenly over
        time and, in the style "gate", over each edge. The choice among two-qubit gates depends only
        on those gates and `seed`. The draws 0, 1/n, …, (n − 1)/n of the factor 1 + 2j/n give every
        site the extra fold exactly j times.
        """
        whole, share = divmod((factor - 1) / 2, 1)
        folds = np.full(len(self), int(whole), dtype=np.intp)
        if not share or not len(self):
            return folds
        if self.style == "global":  # the last stretch of the circuit, or an earlier one by `draw`
            middles = (np.cumsum(self.noise) - self.noise / 2) / self.noise.sum()
            return folds + ((middles + draw) % 1 >= 1 - share)
        if self.style == "layer":
            times = _shuffled(self.layered.layers[1] + 1, np.random.default_rng(seed))
            ranks = np.argsort(np.argsort(times))
            return folds + _every_so_often(ranks, share, draw)[self.units]
        for kind in np.unique(self.kinds):
            sites = np.flatnonzero(self.kinds == kind)
            if self.style in ("front", "back"):
                ranks = np.arange(len(sites))
                if self.style == "back":
                    ranks = ranks[::-1]
                folds[sites] += ((ranks + 0.5) / len(sites) + draw) % 1 < share
                continue
            edges = np.sort(self.wires[sites], axis=1)
            order = np.lexsort(edges.T)
            places = np.cumsum(np.diff(edges[order], axis=0, prepend=0).any(axis=1))
            times = _shuffled(len(sites), np.random.default_rng([seed, kind]))
            order = order[np.lexsort([times, places])]
            folds[sites[order]] += _every_so_often(np.arange(len(sites)), share, draw)
        return folds

    def gain(self, folds: Folds) -> float:
        """The amplification that `folds` realise: their mean, weighted by each site's noise."""
        added = folds * self._growth if folds.any() else folds
        if not len(self) or (added == added[0]).all():
            return 1.0 + float(added.max(initial=0))
        return 1.0 + float(self.noise @ added / self.noise.sum())

    def apply(self, folds: Folds) -> Layered:
        """The circuit with each site folded as often as `folds` says."""
        if len(folds) != len(self):
            raise ValueError(f"{len(folds)} folds were given for {len(self)} sites")
        if not folds.any():
            return self.layered
        counts = np.full(len(self.layered), -1 if self._manner == "whole" else 0)
        counts[self._rows] = folds * (self.kinds != READOUT)
        return self.repeat_readouts(self._folded(counts, self._manner), folds)

    def mirrored(self) -> Layered:
        """U† and then U, for a circuit U of gates alone."""
        folded = self._folded(np.ones(len(self.layered), dtype=np.intp), "whole")
        return folded.with_rows(folded.rows[len(self.layered) :])

    def _folded(self, counts: NDArray[np.intp], manner: str) -> Layered:
        inverses = self._inverses
        recipes = inverses.of_row, inverses.rows.view(np.int64), inverses.bounds
        rows, phase = kernel.fold(self.layered.words, self.layered.width, counts, recipes, manner)
        uses = np.bincount(inverses.of_row + 1, np.maximum(counts, 0))[1:]
        phase += sum(
            count * own for count, own in zip(uses.tolist(), inverses.phases, strict=False)
        )
        return inverses.layered.with_rows(rows, phase=phase)

    def added_layers(self, folds: Folds, folded: Layered) -> tuple[int, ...]:
        """The layers of `folded` that are copies, if whole layers were folded unevenly."""
        count = self.layered.layers[1]
        if self.style != "layer" or not len(self) or (folds == folds[0]).all():
            return ()
        lengths = np.ones(count + 1, dtype=np.intp)  # the last is of the gates after all layers
        lengths[self.units] += 2 * folds
        is_added = np.ones(lengths[:count].sum(), dtype=bool)
        is_added[(np.cumsum(lengths) - lengths)[:count]] = False
        # An inverse of several gates, or a repeated readout, takes other layers.
        return tuple(np.flatnonzero(is_added).tolist()) if len(is_added) == folded.layers[1] else ()

    def repeat_readouts(self, layered: Layered, folds: Folds) -> Layered:
        """Apply only the readouts' `folds`, to a circuit with the same bits as this one."""
        repeats = folds[np.searchsorted(self._rows, list(self._bit_rows.values()))].tolist()
        if not any(repeats):
            return layered
        by_bit = dict(zip(self._bit_rows, repeats, strict=True))
        return Layered.of(repeat_readouts(layered.circuit, by_bit))

    def split(self, sites: NDArray[np.intp]) -> list[Layered]:
        """The circuit cut before each of `sites`, or before the next gate outside control flow."""
        rows = self.layered.rows
        depths = np.cumsum((rows["kind"] == Kind.OPEN) * 1 - (rows["kind"] == Kind.CLOSE))
        outer = np.flatnonzero((depths[self._rows] == 0) & (self.kinds != READOUT))
        cuts = np.append(self._rows[outer], len(rows))[np.searchsorted(outer, sites)]
        phase = -self.layered.frame.global_phase
        return [
            self.layered.with_rows(rows[a:b], phase=phase) for a, b in pairwise([0, *cuts, None])
        ]


def _measurements(layered: Layered) -> Iterator[tuple[int, Clbit]]:
    """Each measurement's row, and the bit of the whole circuit that it writes."""
    scopes = [{bit: bit for bit in layered.frame.clbits}]
    blocks: list[Iterator[QuantumCircuit]] = []
    chosen = layered.where(Kind.MEASURE, Kind.OPEN, Kind.ELSE, Kind.CLOSE) & ~layered.rows["joined"]
    for row in np.flatnonzero(chosen).tolist():
        kind = layered.rows["kind"][row]
        item = layered.extras[layered.rows["extra"][row]]
        if kind == Kind.MEASURE:
            yield row, scopes[-1][item.clbits[0]]
            continue
        if kind == Kind.OPEN:
            blocks.append(iter(item.operation.blocks))
        else:
            scopes.pop()
        if kind == Kind.CLOSE:
            blocks.pop()
        else:
            outer = [scopes[-1][bit] for bit in item.clbits]
            scopes.append(dict(zip(next(blocks[-1]).clbits, outer, strict=True)))


def _shuffled(count: int, rng: np.random.Generator) -> NDArray[np.float64]:
    return np.arange(count) + rng.uniform(0, _SHUFFLE_REACH, count)


def _every_so_often(ranks: NDArray[np.intp], share: float, draw: float) -> NDArray[np.bool_]:
    """Pick `share` of consecutive ranks, at even intervals."""
    start = 0.5 + draw + 1e-9
    return np.floor(start + share * (ranks + 1)) > np.floor(start + share * ranks)
