"""The noise that a gate's published error leaves out: waits, their echoes, and static ZZ.

The schedule has each gate take the median time of its kind, so that it holds on all layouts.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import astuple, dataclass

import numpy as np
from numpy.typing import NDArray

from quiesce.circuits.decoupling import decouple
from quiesce.circuits.layered import Indices, Kind, Layered
from quiesce.circuits.paulis import Floats
from quiesce.circuits.schedule import FEED_FORWARD, published_durations, schedule
from quiesce.device import Device
from quiesce.terms import X, Y, Z

DEPHASING, RELAXATION, ZZ, ECHO = "(dephasing)", "(relaxation)", "(zz)", "(echo)"
FLIP, OVER_ROTATION = "(flip)", "(over-rotation)"  # after a reset, and at a fractional gate
START = "(start)"  # before a qubit's first gate
IDLE = (DEPHASING, RELAXATION, ZZ)  # an echo's error is that of a gate
_PHASES, _ANY = 1 << X | 1 << Y, 1 << X | 1 << Y | 1 << Z
# For each kind of entry: the name of its site, and a bit for each letter that it damps.
KINDS = (
    (DEPHASING, _PHASES),
    (RELAXATION, 1 << Z),
    (RELAXATION, _ANY),
    (ECHO, _ANY),
    (ZZ, _PHASES),
    (FLIP, 1 << Z),
    (OVER_ROTATION, _PHASES),
    (OVER_ROTATION, 1 << Y | 1 << Z),
    (START, 1 << Z),
)
_ZZ_KIND, _FLIP_KIND, _RZZ_KIND, _RXX_KIND, _START_KIND = range(4, 9)

_SHORTEST = 1e-10  # seconds; the rest is round-off
_LEAST_ZZ = 1e-5  # of a term, lost in one gate's time
# Twirled, a phase θ damps by θ²/2. Echoes, in gates or between them, cancel about half of that.
_ZZ_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class Waits:
    """Entry k acts on `wires[k]`, just before row `rows[k]`."""

    kinds: Indices  # among `KINDS`
    rows: Indices
    wires: Indices
    partners: Indices  # the other wire of a ZZ; otherwise the same
    amounts: Floats  # seconds; for ZZ, their square; for echoes, pulses

    @classmethod
    def of(
        cls,
        layered: Layered,
        device: Device,
        layout: Sequence[int] = (),
        decoupling: str | None = None,
        *,
        twirling: bool = True,
        timed: NDArray[np.bool_] | bool = True,
    ) -> Waits:
        """With `decoupling`, there are as many echoes as it gives the circuit on `layout`.

        Only the rows that are `timed` take any time.
        """
        seconds = np.nan_to_num(typical_durations(layered, device))
        seconds[layered.where(Kind.OPEN)] = FEED_FORWARD * _stalls(layered)
        seconds *= timed
        rows, wires, lengths, delays = gaps(layered, seconds)
        idle = (lengths - delays) * device.idle_factor
        # After its last two-qubit gate, a wire waits in the basis that it is measured in.
        depths, count = layered.layers
        is_last = np.append(depths, count)[rows] == count
        midway = idle * ~is_last + delays
        echoed = np.where(is_last, delays, lengths)
        added = np.zeros(layered.width)
        if decoupling and echoed.any():
            sent, _ = decouple(layered, layout, device, decoupling, twirling=twirling, gain=1.0)
            added += _pulses(sent) - _pulses(layered)
        # A wire's added pulses are spread over its waits, in proportion to their lengths.
        totals = np.maximum(np.bincount(wires, echoed, layered.width), _SHORTEST)
        pulses = echoed * (added / totals)[wires]
        parts = []
        amounts = [midway, midway, idle * is_last, pulses]  # of the first four `KINDS`
        for kind, amount in enumerate(amounts):
            kept = amount > _SHORTEST
            kinds = np.full(kept.sum(), kind)
            parts.append((kinds, rows[kept], wires[kept], wires[kept], amount[kept]))
        gate = np.median(seconds[layered.pairs]) if layered.pairs.any() else 0.0
        if idle_rates(ZZ, device).max(initial=0) * gate**2 > _LEAST_ZZ:
            # A phase grows for as long as nothing turns it round.
            squares = echoed * (gate / 2 if decoupling else echoed) * (echoed > gate / 2)
            parts.append(_couplings(layered, seconds, rows, wires, squares))
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def with_faults(self, layered: Layered) -> Waits:
        """With entries at each wire's start, after each reset, and at each fractional gate."""
        wires = np.arange(layered.width)
        starts = np.full_like(wires, _START_KIND), 0 * wires, wires, wires, np.ones(len(wires))
        parts = [astuple(self), starts]
        for kind, gate, ends in (
            (_FLIP_KIND, Kind.RESET, "a"),
            (_RZZ_KIND, Kind.RZZ, "ab"),
            (_RXX_KIND, Kind.RXX, "ab"),
        ):
            rows = np.flatnonzero(layered.where(gate))
            for end in ends:
                wires = layered.rows[end][rows]
                parts.append((np.full(len(rows), kind), rows + 1, wires, wires, np.ones(len(rows))))
        return Waits(*map(np.concatenate, zip(*parts, strict=True)))

    def sites(self) -> tuple[Indices, list[tuple[str, tuple[int, ...]]]]:
        """A number for each entry's site, and the name and wires of each number."""
        names = list(dict.fromkeys(name for name, _ in KINDS))
        codes = np.array([names.index(name) for name, _ in KINDS])[self.kinds]
        low, high = np.sort([self.wires, self.partners], axis=0)
        width = high.max(initial=0) + 1
        shape = (len(names), width, width)
        flat = np.ravel_multi_index((codes, low, high), shape)
        keys, numbers = np.unique(flat, return_inverse=True)
        found = np.transpose(np.unravel_index(keys, shape)).tolist()
        return numbers, [(names[code], (a,) if a == b else (a, b)) for code, a, b in found]

    def tally(self) -> dict[tuple[str, tuple[int, ...]], float]:
        """Each site's amount, as it damps a term that is as likely to be X, Y or Z there."""
        numbers, sites = self.sites()
        shares = np.array([letters.bit_count() / 3 for _, letters in KINDS])[self.kinds]
        return dict(zip(sites, np.bincount(numbers, self.amounts * shares).tolist(), strict=True))


def idle_rates(name: str, device: Device) -> Floats:
    """The decay of a term by one unit of an `IDLE` site, on each qubit or, for ZZ, each arc."""
    if name == ZZ:
        published = device.static_zz * np.isfinite(device.zz).any()
        return _ZZ_SHARE * (np.pi * published) ** 2
    t1, t2 = (np.nan_to_num(1 / filled(times)) for times in (device.t1, device.t2))
    return t1 if name == RELAXATION else np.maximum(t2, t1 / 2)


def crowding(device: Device) -> float:
    """The factor expected on published errors when gates run side by side.

    It is halfway to the published layer factor, which also holds waits and ZZ, and is of one long
    chain at another time.
    """
    return float(np.clip(np.nan_to_num(device.layer_factor, nan=1.0), 0.5, 4.0) ** 0.5)


def filled(times: Floats) -> Floats:
    """Lifetimes, with the median of the rest for any that is missing. All NaN if all are."""
    known = times > 0
    return np.where(known, times, np.median(times[known]) if known.any() else np.nan)


def typical_durations(layered: Layered, device: Device) -> Floats:
    """Each row's seconds on the device at large. NaN where it publishes none."""
    medians = {}
    for name, table in device.gates.items():
        known = table.durations[~np.isnan(table.durations)]
        if known.size:
            medians[name] = np.median(known)
    rows = layered.rows
    is_delay = layered.where(Kind.DELAY)
    seconds = np.array([medians.get(name, np.nan) for name in layered.names])[rows["name"]]
    seconds[~layered.acts | layered.jumps] = 0.0
    delays = layered.with_rows(rows[is_delay])
    seconds[is_delay] = published_durations(delays, range(layered.width), device)
    return seconds


def gaps(layered: Layered, seconds: Floats) -> tuple[Indices, Indices, Floats, Floats]:
    """Each wait after a wire's first gate, as four arrays.

    They hold the row that ends the wait, its wire, its seconds, and the part of those that is the
    circuit's own delays. A wire's last wait ends just past the last row.
    """
    count = len(layered)
    width = layered.width
    starts, total = schedule(layered, seconds)
    second = np.flatnonzero(layered.pairs)
    is_delay = layered.where(Kind.DELAY)
    first = np.flatnonzero(layered.acts & ~layered.jumps | is_delay)
    rows = np.concatenate([first, second, np.full(width, count)])
    wires = np.concatenate([layered.rows["a"][first], layered.rows["b"][second], np.arange(width)])
    order = np.argsort(wires * (count + 1) + rows)
    rows, wires = rows[order], wires[order]
    starts = np.append(starts, total)[rows]
    seconds = np.append(seconds, 0)[rows]
    is_delay = np.append(is_delay, False)[rows]
    delays = np.cumsum(seconds * is_delay)[~is_delay]
    rows, wires, starts, seconds = (each[~is_delay] for each in (rows, wires, starts, seconds))
    lengths = starts[1:] - starts[:-1] - seconds[:-1]
    kept = (np.diff(wires) == 0) & (lengths > _SHORTEST)
    return rows[1:][kept], wires[1:][kept], lengths[kept], np.diff(delays)[kept]


def _stalls(layered: Layered) -> Indices:
    """For each row that opens control flow: how many feed-forwards its wire waits for.

    All wires wait for every branch of a layer. Straight after another such layer, they may wait as
    long again, for the echo that `decouple` adds.
    """
    opens, heads = layered.where(Kind.OPEN), ~layered.rows["joined"]
    if not opens.any():
        return np.zeros(0, dtype=np.intp)
    is_outer = np.cumsum(heads * (opens * 1 - layered.where(Kind.CLOSE))) == 1
    layers, count = layered.layers
    branches = np.bincount(layers[opens & heads & is_outer], minlength=count)
    stalls = branches * (1 + (np.append(0, branches[:-1]) > 0))
    return np.where(is_outer[opens], stalls[layers[opens]], 1)


def _pulses(layered: Layered) -> NDArray[np.intp]:
    return np.bincount(layered.rows["a"][layered.where(Kind.X, Kind.SX)], minlength=layered.width)


def _couplings(
    layered: Layered, seconds: Floats, rows: Indices, wires: Indices, squares: Floats
) -> tuple[Indices, Indices, Indices, Indices, Floats]:
    """A wire's ZZ with each neighbour, while it waits and while it has a gate with another."""
    gates = np.flatnonzero(layered.pairs)
    a = layered.rows["a"][gates]
    b = layered.rows["b"][gates]
    coupled = np.zeros((layered.width,) * 2, dtype=bool)
    coupled[a, b] = coupled[b, a] = True
    rows = np.concatenate([gates, gates, rows])
    wires = np.concatenate([a, b, wires])
    busy_with = np.concatenate([b, a, np.full(len(squares), -1)])
    squares = np.concatenate([np.tile(seconds[gates] ** 2, 2), squares])
    at, partners = np.nonzero(coupled[wires] & (squares > 0)[:, None])
    at, partners = (each[partners != busy_with[at]] for each in (at, partners))
    return np.full(len(at), _ZZ_KIND), rows[at], wires[at], partners, squares[at]
