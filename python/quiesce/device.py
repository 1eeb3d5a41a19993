"""A device's published calibration, read from its `Target` into arrays.

An error rate that the `Target` leaves out is taken as the median of the same gate's live rates
elsewhere on the device, or as zero when there are none.
"""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from itertools import permutations
from math import nan
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike, NDArray
from qiskit.providers import BackendV2
from qiskit.transpiler import Target
from qiskit.utils import apply_prefix

from quiesce.errors import InputError

_HERTZ = {"Hz": 1.0, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9}
_EXTRAS: WeakKeyDictionary[Any, tuple[Target, Extras]] = WeakKeyDictionary()
_KEPT = 8  # devices
_READ: dict[tuple[int, str], tuple[object, Device]] = {}


@dataclass(frozen=True, eq=False)
class GateTable:
    """One instruction's calibration: a row for each place where the device offers it."""

    qubits: NDArray[np.intp]  # (places, 1 or 2); a two-way edge has two rows
    published: NDArray[np.float64]  # error rates, NaN where missing
    durations: NDArray[np.float64]  # seconds, NaN where missing

    @cached_property
    def errors(self) -> NDArray[np.float64]:
        """The error rates, with the missing ones filled in."""
        missing = np.isnan(self.published)
        if not missing.any():
            return self.published
        live = self.published[self.published < 1]
        return np.where(missing, np.median(live) if live.size else 0.0, self.published)

    @property
    def is_published(self) -> bool:
        """Whether any place has a rate. An error of 1 marks a dead place, and is no rate."""
        return bool((self.published < 1).any())

    @cached_property
    def rows(self) -> dict[tuple[int, ...], int]:
        """The row of each tuple of qubits."""
        return {tuple(qubits): row for row, qubits in enumerate(self.qubits.tolist())}


@dataclass(frozen=True, eq=False)
class Extras:
    """What IBM's backends publish outside their `Target`."""

    # For each qubit, the chance of misreading 1 minus that of misreading 0, over their sum.
    asymmetry: Mapping[int, float] = field(default_factory=dict)
    zz: Mapping[tuple[int, int], float] = field(default_factory=dict)  # by arc
    layer_factor: float = nan
    idle_factor: float = 1.0

    @classmethod
    def of(cls, backend: Any, device: Device) -> Extras:
        """Those of a backend whose `Target` reads as `device`. Simulators carry their own."""
        if isinstance(backend, Device):
            zz = dict(zip(map(tuple, device.arcs.tolist()), device.zz.tolist(), strict=True))
            return cls({}, zz, device.layer_factor, device.idle_factor)
        if isinstance(own := getattr(backend, "_extras", None), Extras):
            return own
        if not (isinstance(backend, BackendV2) and callable(getattr(backend, "properties", None))):
            return cls()
        # A fake backend parses its properties at each call. A new calibration brings a new Target.
        target, extras = _EXTRAS.get(backend, (None, cls()))
        if target is not device.target and hasattr(found := backend.properties(), "general"):
            extras = cls(_asymmetry(found), _zz(found, device), _layer_factor(found, device))
        _EXTRAS[backend] = device.target, extras
        return extras


@dataclass(frozen=True, eq=False)
class Device:
    """All that a method may know about the hardware."""

    name: str
    num_qubits: int
    gates: Mapping[str, GateTable]  # one- and two-qubit instructions, "measure" among them
    t1: NDArray[np.float64]  # seconds, NaN where missing
    t2: NDArray[np.float64]
    # The instruction set. Rates come from `gates` alone, which may be the user's own.
    target: Target = field(default=None, repr=False)
    # For several devices as one, the first qubit of each. No layout may span two.
    starts: tuple[int, ...] = (0,)
    # The seconds between shots, for each of `starts`; None where they are not stated.
    repetition_delays: tuple[float | None, ...] = (None,)
    # The qubits and pairs that the user has ruled out. Their error is 1, as if they were dead.
    avoided: frozenset[tuple[int, ...]] = frozenset()
    # For each of `arcs`, the hertz by which one qubit's frequency shifts when the other is
    # excited. NaN where unpublished.
    zz: NDArray[np.float64] = field(default_factory=lambda: np.empty(0), repr=False)
    # The error measured for gates that run together, over what their own errors predict.
    layer_factor: float = nan
    # The share of what T1 and T2 say that a wait costs. Only a simulator may state that it is zero.
    idle_factor: float = 1.0
    is_hardware: bool = False  # for certain; only then are errors of preparation assumed
    dt: float = nan  # seconds; the target's, kept here since a saved device has no target

    def __post_init__(self) -> None:
        if getattr(self.target, "dt", None):
            object.__setattr__(self, "dt", self.target.dt)
        if not len(self.zz):
            object.__setattr__(self, "zz", np.full(len(self.arcs), nan))

    @classmethod
    def read(cls, backend: Any) -> Device:
        """Read a backend or a `Target` as it stands now. A `Device` is returned as it is."""
        if isinstance(backend, Device):
            return backend
        target = backend if isinstance(backend, Target) else getattr(backend, "target", None)
        if not isinstance(target, Target) or not target.num_qubits:
            raise InputError(
                f"A {type(backend).__name__} does not describe a device. "
                "Pass a BackendV2, such as FakeTorino(), or a Target with qubits."
            )
        name = str(getattr(backend, "name", None) or target.description or "device")
        device = _read_target(target, name, getattr(backend, "default_rep_delay", None))
        return _with_extras(device, Extras.of(backend, device))

    def with_extras(self, extras: Extras) -> Device:
        if not extras.zz and np.isnan(extras.layer_factor) and np.isnan(self.zz).all():
            return self
        zz = np.array([extras.zz.get(arc, nan) for arc in map(tuple, self.arcs.tolist())])
        return replace(
            self, zz=zz, layer_factor=extras.layer_factor, idle_factor=extras.idle_factor
        )

    def with_rates(self, calibration: Any) -> Device:
        """This device under a user's own error rates.

        `calibration` is a mapping `{(gate, qubits): error}`, or a `Target` or backend to take
        rates from. Rates that it leaves out stay. A rate given for one direction of an edge
        serves both, unless the other is given too.
        """
        if isinstance(calibration, Mapping) and not isinstance(calibration, Target):
            rates = dict(self._checked_rate(key, error) for key, error in calibration.items())
        else:
            other = Device.read(calibration)
            if other.num_qubits != self.num_qubits:
                raise InputError(
                    f"The calibration has {other.num_qubits} qubits, but {self.name} has "
                    f"{self.num_qubits}. Pass a calibration of the same device."
                )
            rates = {
                (name, qubits): table.published[row]
                for name, table in other.gates.items()
                for qubits, row in table.rows.items()
                if not np.isnan(table.published[row])
            }
        gates = {}
        for name, table in self.gates.items():
            published = [
                rates.get((name, qubits), rates.get((name, qubits[::-1]), table.published[row]))
                for qubits, row in table.rows.items()
            ]
            gates[name] = replace(table, published=np.array(published, dtype=float))
        return replace(self, gates=gates)

    def _checked_rate(self, key: Any, error: Any) -> tuple[tuple[str, tuple[int, ...]], float]:
        try:
            name, qubits = key
            qubits, error = tuple(np.atleast_1d(qubits).tolist()), float(error)
        except (TypeError, ValueError):
            raise InputError(
                f"Cannot read the calibration entry {key!r}: {error!r}. "
                "Write entries as ('cz', (0, 1)): 0.004."
            ) from None
        if not (self.offers(name, qubits) or self.offers(name, qubits[::-1])):
            raise InputError(f"{self.name} has no {name!r} on {qubits}. Remove that rate.")
        if not 0 <= error <= 1:
            raise InputError(f"The error of {name!r} on {qubits} is {error}. Use 0 to 1.")
        return (name, qubits), error

    def offers(self, name: str, qubits: tuple[int, ...]) -> bool:
        """Whether the device has this instruction on these qubits, in this direction."""
        return name in self.gates and qubits in self.gates[name].rows

    def error(self, name: str, qubits: tuple[int, ...]) -> float:
        """The error rate of an instruction that the device offers."""
        table = self.gates[name]
        return float(table.errors[table.rows[qubits]])

    def duration(self, name: str, qubits: tuple[int, ...]) -> float:
        """The seconds that an instruction takes, or NaN if they are not published."""
        if not self.offers(name, qubits):
            return float("nan")
        table = self.gates[name]
        return float(table.durations[table.rows[qubits]])

    def seconds(self, duration: Any, unit: str) -> float:
        """A delay's length; NaN if it is not a number, or is in a `dt` that is not published."""
        if not isinstance(duration, int | float):
            return float("nan")
        if unit == "dt":
            return float(duration * self.dt)
        return float(apply_prefix(duration, unit))

    def readout_factors(self, terms: NDArray[np.uint8], layout: ArrayLike) -> NDArray[np.float64]:
        """The factor by which readout is expected to shrink each Pauli term on `layout`."""
        if "measure" not in self.gates:
            return np.ones(len(terms))
        errors = np.nan_to_num(self.rates("measure")[np.asarray(layout)])
        return np.exp((terms > 0) @ np.log(np.maximum(1 - 2 * errors, 1e-3)))

    @cached_property
    def static_zz(self) -> NDArray[np.float64]:
        """The size of each arc's ZZ. A missing one is the others' median, or the usual one."""
        sizes = np.abs(self.zz)
        if (known := sizes[~np.isnan(sizes)]).size:
            return np.nan_to_num(sizes, nan=np.median(known))
        return np.full(len(sizes), 60e3 if {"ecr", "cx"} & self.gates.keys() else 4e3)

    @cached_property
    def dead_qubits(self) -> NDArray[np.bool_]:
        """Whether each qubit has a one-qubit gate or a readout with error 1."""
        dead = np.zeros(self.num_qubits, dtype=bool)
        for table in self.gates.values():
            if table.qubits.shape[1] == 1:
                dead[table.qubits[table.published >= 1, 0]] = True
        return dead

    def live_errors(self, name: str) -> NDArray[np.float64]:
        """An instruction's errors where it can be used, for any statistic over the device.

        Dead places are left out, and so are the avoided ones, which are marked as dead.
        """
        table = self.gates[name]
        return table.errors[(table.errors < 1) & ~self.dead_qubits[table.qubits].any(axis=1)]

    def median_error(self, name: str) -> float:
        """The median of an instruction's live errors; zero if it has none."""
        live = self.live_errors(name) if name in self.gates else ()
        return float(np.median(live)) if len(live) else 0.0

    @cached_property
    def free_gates(self) -> frozenset[str]:
        """The instructions that have no error wherever they can be used."""
        return frozenset(name for name in self.gates if not self.live_errors(name).any())

    @cached_property
    def live_arcs(self) -> NDArray[np.bool_]:
        """Whether each of `arcs` has a live coupler between two live qubits."""
        return (self.coupler_errors < 1) & ~self.dead_qubits[self.arcs].any(axis=1)

    @cached_property
    def arcs(self) -> NDArray[np.intp]:
        """Both directions of every coupler, as ascending rows (tail, head)."""
        pairs = [table.qubits for table in self.gates.values() if table.qubits.shape[1] == 2]
        tails, heads = np.concatenate([np.empty((0, 2), dtype=np.intp), *pairs]).T
        keys = np.union1d(tails * self.num_qubits + heads, heads * self.num_qubits + tails)
        return np.column_stack(np.divmod(keys, self.num_qubits))

    def arc_index(self, tails: ArrayLike, heads: ArrayLike) -> NDArray[np.intp]:
        """The row of `arcs` for each pair of qubits, or -1 where they are not coupled."""
        return self._arc_rows[np.asarray(tails), np.asarray(heads)]

    @cached_property
    def _arc_rows(self) -> NDArray[np.intp]:
        rows = np.full((self.num_qubits, self.num_qubits), -1, dtype=np.intp)
        rows[self.arcs[:, 0], self.arcs[:, 1]] = np.arange(len(self.arcs))
        return rows

    def rates(self, name: str) -> NDArray[np.float64]:
        """An instruction's error on each qubit, or on each arc; NaN where it is not offered."""
        table = self.gates[name]
        if table.qubits.shape[1] == 1:
            size, places = self.num_qubits, table.qubits[:, 0]
        else:
            size, places = len(self.arcs), self.arc_index(*table.qubits.T)
        rates = np.full(size, np.nan)
        rates[places] = table.errors
        return rates

    @cached_property
    def coupler_errors(self) -> NDArray[np.float64]:
        """For each arc, the least error of any gate on its coupler, in either direction."""
        errors = np.ones(len(self.arcs))
        for table in self.gates.values():
            if table.qubits.shape[1] == 2:
                for ends in table.qubits.T, table.qubits.T[::-1]:
                    rows = self.arc_index(*ends)
                    errors[rows] = np.minimum(errors[rows], table.errors)
        return errors

    @cached_property
    def two_way(self) -> Device:
        """This device, as if each one-way gate ran both ways at the same error."""
        gates = dict(self.gates)
        for name in self.one_way_gates:
            table = gates[name]
            lone = [row for qubits, row in table.rows.items() if qubits[::-1] not in table.rows]
            gates[name] = GateTable(
                qubits=np.concatenate([table.qubits, table.qubits[lone, ::-1]]),
                published=np.concatenate([table.errors, table.errors[lone]]),
                durations=np.concatenate([table.durations, table.durations[lone]]),
            )
        return replace(self, gates=gates)

    @cached_property
    def one_way_gates(self) -> frozenset[str]:
        """The two-qubit gates that some edge offers in one direction only."""
        return frozenset(
            name
            for name, table in self.gates.items()
            if table.qubits.shape[1] == 2 and any(q[::-1] not in table.rows for q in table.rows)
        )

    @cached_property
    def uncoupled_target(self) -> Target:
        """The instruction set with no coupling map, to translate into without routing."""
        target = Target(num_qubits=None)
        for name in sorted(self.target.operation_names):
            operation = self.target.operation_from_name(name)
            if isinstance(operation, type) or name in self.gates:
                target.add_instruction(operation, name=name)
        return target

    @cached_property
    def fingerprint(self) -> bytes:
        """A digest that changes whenever the calibration does, for caches."""
        digest = hashlib.blake2b(self.t1.tobytes() + self.t2.tobytes(), digest_size=16)
        digest.update(np.append(self.zz, [self.layer_factor, self.idle_factor]).tobytes())
        for name, table in self.gates.items():
            digest.update(name.encode())
            for array in (table.qubits, table.published, table.durations):
                digest.update(array.tobytes())
        return digest.digest()


_with_extras = lru_cache(_KEPT)(Device.with_extras)


def _read_target(target: Target, name: str, repetition_delay: float | None) -> Device:
    """The device that was read last time, with all that it has worked out, unless it changed."""
    qubits = target.qubit_properties or [None] * target.num_qubits
    t1 = [getattr(qubit, "t1", None) for qubit in qubits]
    t2 = [getattr(qubit, "t2", None) for qubit in qubits]
    rates = [
        (gate, list(places), [p and (p.error, p.duration) for p in places.values()])
        for gate, places in target.items()
    ]
    calibration = rates, t1, t2, target.num_qubits, target.dt, repetition_delay
    # A device holds its target, so no other can take the same id.
    earlier, device = _READ.get((id(target), name), (None, None))
    if device is not None and earlier == calibration:
        return device
    tables = {gate: _read_gate(target, gate) for gate in sorted(target.operation_names)}
    device = Device(
        name=name,
        num_qubits=target.num_qubits,
        gates={gate: table for gate, table in tables.items() if table is not None},
        t1=np.array(t1, dtype=float),
        t2=np.array(t2, dtype=float),
        target=target,
        repetition_delays=(repetition_delay,),
    )
    if len(_READ) >= _KEPT:
        _READ.clear()
    _READ[id(target), name] = calibration, device
    return device


def _read_gate(target: Target, name: str) -> GateTable | None:
    operation = target.operation_from_name(name)
    if isinstance(operation, type) or operation.num_qubits not in (1, 2):
        return None
    places = target[name]
    if None in places:  # offered everywhere
        everywhere = permutations(range(target.num_qubits), operation.num_qubits)
        places = dict.fromkeys(everywhere, places[None])
    if not places:
        return None
    qubits = np.array(list(places), dtype=np.intp)
    published = np.array([p and p.error for p in places.values()], dtype=float)
    if (published < 0).any():
        where = tuple(qubits[np.argmax(published < 0)].tolist())
        raise InputError(f"The error of {name!r} on {where} is negative. Correct the Target.")
    return GateTable(
        qubits=qubits,
        published=np.minimum(published, 1.0),
        durations=np.array([p and p.duration for p in places.values()], dtype=float),
    )


def _asymmetry(properties: Any) -> dict[int, float]:
    asymmetry = {}
    for qubit, entries in enumerate(properties.qubits):
        values = {entry.name: entry.value for entry in entries}
        zero, one = values.get("prob_meas1_prep0"), values.get("prob_meas0_prep1")
        if zero is not None and one is not None and zero + one > 0:
            asymmetry[qubit] = (one - zero) / (one + zero)
    return asymmetry


def _zz(properties: Any, device: Device) -> dict[tuple[int, int], float]:
    """Entries run two qubits' numbers together, as in `zz_717`. A zero was never measured."""
    hertz = {entry.name: entry.value * _HERTZ.get(entry.unit, nan) for entry in properties.general}
    found = {}
    for a, b in device.arcs.tolist():
        value = hertz.get(f"zz_{min(a, b)}{max(a, b)}", hertz.get(f"zz_{max(a, b)}{min(a, b)}"))
        if value and np.isfinite(value):
            found[a, b] = value
    return found


def _layer_factor(properties: Any, device: Device) -> float:
    """From the longest chain whose layer fidelity is published. Dead gates count as the rest."""
    values = {entry.name: entry.value for entry in properties.general}
    chains = [
        (len(chain["qubits"]), chain["name"], chain["qubits"])
        for chain in getattr(properties, "general_qlists", None) or ()
        if chain["name"].startswith("lf_") and 0 < values.get(chain["name"], 0) < 1
    ]
    size, name, qubits = max(chains, default=(0, "", []))
    if size < 2 or max(qubits) >= device.num_qubits:
        return nan
    errors = np.append(device.coupler_errors, 1.0)[device.arc_index(qubits[:-1], qubits[1:])]
    live = 1.25 * errors[errors < 0.8]  # as process errors, which a layer fidelity counts
    if not live.any():
        return nan
    return float((1 - values[name] ** (1 / (size - 1))) / -np.expm1(np.log1p(-live).mean()))
