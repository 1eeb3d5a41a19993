"""The error that each part of a circuit would suffer in each place on a device.

A *site* is a wire, or a pair of wires that gates join. A *place* is a qubit, or a coupler taken in
one direction. A *part* is a qubit or a coupler: the thing whose calibration can be wrong.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit

from quiesce.circuits.exposure import exposures
from quiesce.circuits.layered import Layered
from quiesce.circuits.placement import SYMMETRIC_GATES
from quiesce.circuits.structure import tally
from quiesce.circuits.waits import ECHO, IDLE, ZZ, Waits, crowding, idle_rates
from quiesce.device import Device
from quiesce.errors import LimitError, NotApplicableError
from quiesce.layouts.pattern import Pattern
from quiesce.layouts.space import Space
from quiesce.planning.data import Floats
from quiesce.terms import Terms

Indices = NDArray[np.intp]

CHANNELS = ("depolarizing", "damping", "dephasing")
MAX_SITES = 1000
_DAMPS = {1: 2.0, 2: 4 / 3}  # the decay of a term that meets an infidelity, by the site's width

_SAMPLED = 2000
_SAMPLE_WORK = 1 << 23
_SEARCH_WORK = 1 << 17


@dataclass(frozen=True, eq=False)
class Sites:
    """A circuit's sites on a device's places. Wires come before pairs, qubits before couplers."""

    device: Device
    wires: Indices  # (sites, 2); a lone wire is listed twice
    channels: Floats  # (channels, sites, places): the infidelity in `CHANNELS`, then any in `IDLE`
    allowed: NDArray[np.bool_]  # (sites, places): the gates exist there, and none is dead
    waits: Waits | None = None

    @classmethod
    def read(
        cls, circuit: QuantumCircuit | Layered, device: Device, waits: Waits | None = None
    ) -> Sites:
        """The sites of a circuit on wires, in the device's gates."""
        layered = Layered.of(circuit)
        gates = tally(layered)
        pairs = sorted({(min(where), max(where)) for _, where in gates if len(where) == 2})
        wires = [(wire, wire) for wire in range(layered.width)] + pairs
        if len(wires) > MAX_SITES:
            raise LimitError(
                f"The circuit has {len(wires)} qubits and coupled pairs, and layouts are weighted "
                f"for at most {MAX_SITES}.",
                methods=["zne"],
            )
        places = _places(device)
        rows = {pair: row for row, pair in enumerate(wires)}
        lone = np.array([a == b for a, b in wires])
        allowed = lone[:, None] == (places[:, 0] == places[:, 1])
        allowed &= ~device.dead_qubits[places].any(axis=1)
        idle = waits.tally() if waits else {}
        channel_count = len(CHANNELS) + len(IDLE) if idle else len(CHANNELS)
        channels = np.zeros((channel_count, *allowed.shape))
        tables: dict[tuple[str, bool], Floats] = {}
        for (name, where), count in gates.items():
            backward = where[0] > where[-1]
            if (name, backward) not in tables:
                ends = places[:, ::-1] if backward else places
                tables[name, backward] = _gate_channels(name, ends, device)
            table, row = tables[name, backward], rows[min(where), max(where)]
            allowed[row] &= np.isfinite(table[0])
            channels[: len(table), row] += count * crowding(device) * np.nan_to_num(table)
        echo = crowding(device) * np.nan_to_num(_gate_channels("x", places, device)) if idle else 0
        unit = {name: idle_rates(name, device) for name in IDLE}
        for (name, where), amount in idle.items():
            site = channels[:, rows[where[0], where[-1]]]
            if name == ECHO:
                site[: len(CHANNELS)] += amount * echo
            else:
                own = slice(device.num_qubits, None) if name == ZZ else slice(device.num_qubits)
                site[len(CHANNELS) + IDLE.index(name), own] += (
                    amount * unit[name] / _DAMPS[len(where)]
                )
        return cls(device, np.array(wires, dtype=np.intp), channels * allowed, allowed, waits)

    @cached_property
    def rates(self) -> Floats:
        """(sites, places): the infidelity from all channels together."""
        return self.channels.sum(axis=0)

    @cached_property
    def num_wires(self) -> int:
        return int(self.wires.max()) + 1

    @cached_property
    def places(self) -> Indices:
        """(places, 2); a lone qubit is listed twice."""
        return _places(self.device)

    @property
    def pairs(self) -> Indices:
        return self.wires[self.num_wires :]

    @cached_property
    def parts(self) -> Indices:
        """The part that each place belongs to."""
        return np.unique(np.sort(self.places), axis=0, return_inverse=True)[1].ravel()

    @cached_property
    def chips(self) -> NDArray[np.bool_]:
        """(devices, places): the places of each device, where several are taken as one."""
        starts = self.device.starts
        homes = np.searchsorted(starts, self.places[:, 0], side="right") - 1
        return homes == np.arange(len(starts))[:, None]

    @cached_property
    def _place_of(self) -> Indices:
        index = np.full((self.device.num_qubits,) * 2, -1, dtype=np.intp)
        index[tuple(self.places.T)] = np.arange(len(self.places))
        return index

    @cached_property
    def reversed_places(self) -> Indices:
        return self._place_of[tuple(self.places.T[::-1])]

    def locate(self, layouts: Indices) -> Indices:
        """(layouts, sites): the place under each site."""
        return self._place_of[layouts[:, self.wires[:, 0]], layouts[:, self.wires[:, 1]]]

    def gather(self, table: NDArray, layouts: Indices) -> NDArray:
        """(..., layouts, sites): the entries of a (..., sites, places) table that layouts meet."""
        return table[..., np.arange(len(self.wires)), self.locate(layouts)]

    def fits(self, layouts: Indices) -> NDArray[np.bool_]:
        """Whether each layout puts every site in a place where it can run, on one device."""
        runs = ((self.locate(layouts) >= 0) & self.gather(self.allowed, layouts)).all(axis=1)
        return runs & self.chips[:, layouts].all(axis=2).any(axis=0)

    def exposure(self, circuit: QuantumCircuit | Layered, terms: Terms) -> Floats:
        """(terms, sites): how fast each term is expected to decay with each site's rate."""
        found = exposures(circuit, terms, self.waits)
        rows = {tuple(pair): row for row, pair in enumerate(self.wires.tolist())}
        typical = {name: _typical_error(name, self.device) for name in self.device.gates}
        typical = {name: error * crowding(self.device) for name, error in typical.items()}
        typical[ECHO] = typical.get("x", 0.0)
        amounts = self.waits.tally() if self.waits else {}
        for name, wires in amounts:
            if name in IDLE:
                typical[name] = np.median(idle_rates(name, self.device)) / _DAMPS[len(wires)]
        shares = np.zeros((len(found.sites), len(rows)))
        for gate, (name, wires) in enumerate(found.sites):
            shares[gate, rows[min(wires), max(wires)]] = typical.get(name, 0)
        totals = np.array(list(map(amounts.get, found.sites, found.counts))) @ shares
        per_infidelity = np.where(self.wires[:, 0] == self.wires[:, 1], _DAMPS[1], _DAMPS[2])
        return found.weights @ shares * per_infidelity / np.where(totals > 0, totals, 1)


def _typical_error(name: str, device: Device) -> float:
    """Not quite zero for a gate that takes time: it relaxes, whatever error is published."""
    live = device.live_errors(name)
    return (live.mean() if live.size else 0.0) + 1e-12 * np.any(device.gates[name].durations > 0)


def _places(device: Device) -> Indices:
    qubits = np.arange(device.num_qubits).repeat(2).reshape(-1, 2)
    return np.concatenate([qubits, device.arcs])


def _gate_channels(name: str, ends: Indices, device: Device) -> Floats:
    """(channels, places): one gate's infidelities, NaN where it cannot run."""
    if name not in device.gates:  # it has no calibration
        return np.zeros((len(CHANNELS), len(ends)))
    width = device.gates[name].qubits.shape[1]
    channels = _offered_channels(name, ends[:, :width], device)
    if name not in device.one_way_gates:
        return channels
    turned = _offered_channels(name, ends[:, ::-1], device)
    if name not in SYMMETRIC_GATES and "sx" in device.gates:
        turned += 2 * sum(_offered_channels("sx", ends[:, [k]], device) for k in (0, 1))
    return np.where(np.isnan(channels), turned, channels)


def _offered_channels(name: str, qubits: Indices, device: Device) -> Floats:
    """Relaxation during the gate comes first; depolarization makes up the published error."""
    table = device.gates[name]
    rows = np.array([table.rows.get(tuple(where), -1) for where in qubits.tolist()])
    errors = table.errors[rows]
    durations = np.nan_to_num(table.durations[rows]) * (not name.startswith(("measure", "reset")))
    decay, decoherence = (1 / np.where(time > 0, time, np.inf) for time in (device.t1, device.t2))
    dimension = 2 ** qubits.shape[1]
    scale = durations * dimension / (dimension + 1) / 2
    damping = scale * decay[qubits].sum(axis=1)
    dephasing = scale * np.maximum(decoherence - decay / 2, 0)[qubits].sum(axis=1)
    channels = np.array([np.maximum(errors - damping - dephasing, 0), damping, dephasing])
    # Rates that add up from gate to gate are logarithms.
    strength = np.clip(channels.sum(axis=0) * dimension / (dimension - 1), 1e-300, 0.999)
    channels *= -np.log1p(-strength) / strength
    return np.where((rows >= 0) & (errors < 1), channels, np.nan)


class Placer:
    """Layouts of a circuit's sites: a sample, or the cheapest under any table of costs.

    `sample` holds distinct layouts, and `listed` says whether they are all that exist. Searches are
    bounded by work, not time, so a plan is the same on every run.
    """

    def __init__(self, sites: Sites) -> None:
        self.sites = sites
        self._pattern = Pattern(tuple(range(sites.num_wires)), sites.pairs, {}, {})
        samples = [
            space.sample(_SAMPLED, work_limit=_SAMPLE_WORK) for space in self._spaces(sites.rates)
        ]
        self.sample = np.concatenate([found.layouts for found in samples]).astype(np.intp)
        self.listed = all(found.complete and len(found) < _SAMPLED for found in samples)

    def _spaces(self, table: Floats) -> Iterator[Space]:
        """One for each device, so that a circuit in several pieces stays on one."""
        sites = self.sites
        wires, qubits = sites.num_wires, sites.device.num_qubits
        for chip in sites.chips:
            costs = np.where(sites.allowed & chip, table, np.inf)
            yield Space(self._pattern, sites.device, costs[:wires, :qubits], costs[wires:, qubits:])

    def cheapest(self, table: Floats, count: int, *, effort: int = 1) -> Indices:
        """Up to `count` cheap layouts on each device.

        The runners-up of one search are near copies of its winner. So each layout comes from a
        search of its own, in which the places of the earlier ones cost more.
        """
        sites, found = self.sites, [self.sample[:0]]
        table = table / (np.abs(table).max() * len(table) or 1)  # totals within ±1
        surcharge = 0.25 * np.std(table, axis=1, where=sites.allowed)
        for _ in range(count):
            bests = [space.best(work_limit=effort * _SEARCH_WORK) for space in self._spaces(table)]
            layouts = np.concatenate([best.layouts for best in bests]).astype(np.intp)
            if not len(layouts):
                break
            found.append(layouts)
            table[np.arange(len(table)), sites.locate(layouts)] += surcharge
        return np.concatenate(found)


def check_room(sites: Sites, device: Device) -> None:
    """Refuse a circuit that no change of layout could make more or less noisy."""
    if not sites.allowed.any(axis=1).all():
        raise NotApplicableError(
            f"{device.name} has no working place for some of the circuit's gates.",
            "Use another device, or pass calibration= with its true error rates.",
            methods=["zne"],
        )
    if not sites.channels[: len(CHANNELS)].any():
        raise NotApplicableError(
            f"{device.name} publishes no error for the circuit's gates, so there is no noise to "
            "extrapolate along.",
            "Pass calibration=.",
            methods=["zne"],
        )
    if len(set(sites.parts[sites.allowed.any(axis=0)])) <= len(sites.wires):
        raise NotApplicableError(
            f"The circuit fills {device.name}, so every layout uses the same qubits and couplers.",
            methods=["zne"],
        )
