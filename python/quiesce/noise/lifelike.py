"""The noise that a calibration of single gates leaves out, and stand-ins for missing figures."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from quiesce.circuits.schedule import USUAL_GATE_SECONDS, USUAL_SECONDS
from quiesce.device import Device
from quiesce.errors import check_flag, check_number
from quiesce.noise.channels import Floats

# What True means for each part, and the most that it may be.
_PARTS = {
    "detuning": (3e3, 1e7),
    "wander": (1e3, 1e7),
    "zz": (1.0, 1e3),
    "crosstalk": (0.1, 10.0),
    "pauli_spread": (0.7, 10.0),
    "rotation_spread": (0.02, np.pi),
    "leakage": (1e-4, 0.5),
}
_ONLY_IF_ASKED = ("wander", "leakage")
USUAL_T1, USUAL_T2, _USUAL_LAYER_FACTOR = 200e-6, 130e-6, 1.5
_FIXED_ZZ, _TUNABLE_ZZ = -60e3, 4e3


@dataclass(frozen=True)
class Lifelike:
    """See `Simulator` for each meaning. The defaults add nothing."""

    idle_decay: bool = False
    detuning: float = 0.0
    wander: float = 0.0
    zz: float = 0.0
    crosstalk: float = 0.0
    pauli_spread: float = 0.0
    rotation_spread: float = 0.0
    leakage: float = 0.0
    layer_factor: float | None = 1.0  # None for the published one
    latency: float = 600e-9

    @classmethod
    def read(cls, lifelike: Any, *, latency: Any = latency, **given: Any) -> Lifelike:
        """From a user's options. One that is None follows `lifelike`."""
        lifelike = check_flag("lifelike", lifelike)
        parts: dict[str, Any] = {}
        for name in ("idle_decay", "layer_factor", *_PARTS):
            value = given.get(name)
            if value is None:
                value = lifelike and name not in _ONLY_IF_ASKED
            usual, most = _PARTS.get(name, (None, 100.0))
            if name == "idle_decay":
                parts[name] = check_flag(name, value)
            elif isinstance(value, bool | np.bool_):
                parts[name] = usual if value else getattr(cls, name)
            else:
                parts[name] = check_number(name, value, minimum=0, maximum=most)
        seconds = check_number("latency", latency, minimum=0, maximum=1, advice="It is in seconds.")
        return cls(**parts, latency=seconds)

    @property
    def is_timed(self) -> bool:
        """Whether the noise depends on the circuit's schedule or on its neighbours."""
        return any((self.idle_decay, self.detuning, self.wander, self.zz, self.crosstalk))

    def published(self, device: Device) -> Device:
        """The device with the ZZ, the layer factor and the waits that its simulator publishes."""
        factor = device.layer_factor if self.layer_factor is None else self.layer_factor
        zz = device.zz * self.zz if self.zz else np.zeros(len(device.zz))
        return replace(device, zz=zz, layer_factor=factor, idle_factor=float(self.is_timed))

    def completed(self, device: Device) -> tuple[Device, Gaps]:
        """The device with a stand-in for each figure that this noise needs and it lacks."""
        gaps = Gaps(device.name)
        if self == Lifelike():
            return device, gaps
        gates = dict(device.gates)
        changes: dict[str, Any] = {}
        qubits = np.arange(device.num_qubits)[:, None]
        for name, table in device.gates.items() if self.is_timed else ():
            usual = USUAL_SECONDS.get(name, USUAL_GATE_SECONDS[table.qubits.shape[1]])
            if usual and name != "delay":
                what = f"duration of {name!r}"
                filled = gaps.fill(what, table.durations, table.qubits, usual, (1e-9, " ns"))
                gates[name] = replace(table, durations=filled)
        if self.idle_decay:
            for name, usual in ("t1", USUAL_T1), ("t2", USUAL_T2):
                times = np.where(getattr(device, name) > 0, getattr(device, name), np.nan)
                changes[name] = gaps.fill(name.upper(), times, qubits, usual, (1e-6, " µs"))
        if self.zz:
            usual = _FIXED_ZZ if gates.keys() & {"cx", "ecr"} else _TUNABLE_ZZ
            changes["zz"] = gaps.fill("ZZ", device.zz, device.arcs, usual, (1e3, " kHz"))
        if self.layer_factor is None:
            factor = np.array([device.layer_factor])
            unit = (1.0, " times the published errors")
            filled = gaps.fill("layer fidelity", factor, qubits, _USUAL_LAYER_FACTOR, unit)
            changes["layer_factor"] = float(filled[0])
        return replace(device, gates=gates, **changes), gaps


@dataclass(frozen=True, eq=False)
class Gaps:
    """The figures that a device lacks, each described with its stand-in."""

    name: str = ""
    everywhere: list[str] = field(default_factory=list)
    in_places: list[tuple[str, NDArray[np.intp]]] = field(default_factory=list)  # and qubits

    def fill(
        self,
        what: str,
        values: Floats,
        places: NDArray[np.intp],
        usual: float,
        unit: tuple[float, str],
    ) -> Floats:
        """`values`, with the median of the rest for each NaN, or else `usual`."""
        missing = np.isnan(values)
        if not missing.any():
            return values
        guess = usual if missing.all() else float(np.median(values[~missing]))
        described = f"{what} ({guess / unit[0]:.4g}{unit[1]})"
        if missing.all():
            self.everywhere.append(described)
        else:
            self.in_places.append((described, places[missing]))
        return np.where(missing, guess, values)

    def warnings(self, layout: Iterable[int] | None = None) -> list[str]:
        """For what is missing everywhere, or else for what is missing just on these qubits."""
        found, where = self.everywhere, ""
        if layout is not None:
            qubits = list(layout)
            where = " for some qubits in use"
            found = [what for what, at in self.in_places if np.isin(at, qubits).all(axis=1).any()]
        message = (
            f"{self.name} does not publish these figures{where}, so the simulator takes those in "
            f"brackets: {', '.join(found)}. Pass a backend that has them, or lifelike=False."
        )
        return [message] if found else []
