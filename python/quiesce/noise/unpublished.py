"""Gates whose error a device does not publish anywhere. Unknown is not zero."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from quiesce.circuits.layered import Layered
from quiesce.circuits.structure import tally
from quiesce.device import Device
from quiesce.noise.lifelike import USUAL_T1, USUAL_T2

# Changes of frame have no error, and devices publish none for waits and resets.
_RATELESS = frozenset({"rz", "p", "u1", "z", "s", "sdg", "t", "tdg", "id", "delay", "reset"})
_ASSUMED_DECAY = 0.5  # of a whole circuit: a plan for it copes with none, and with much more
_WORST_RATE = 0.05


def is_unknown(device: Device, name: str) -> bool:
    """Whether the device has this gate, and publishes its error on no qubit."""
    if name in _RATELESS or name not in device.gates:
        return False
    table = device.gates[name]
    return bool(np.isnan(table.published).any()) and not table.is_published


def joins(device: Device, name: str) -> bool:
    """Whether this gate of the device acts on two qubits."""
    return device.gates[name].qubits.shape[1] == 2


def has_unknown_gates(device: Device) -> bool:
    return any(is_unknown(device, n) and not n.startswith("measure") for n in device.gates)


def _gates(circuit: Layered, device: Device) -> Counter[str]:
    counts = Counter[str]()
    for (name, _), count in tally(circuit).items():
        if name in device.gates and not name.startswith("measure"):
            counts[name] += count
    return counts


def unknown_gates(circuit: Layered, device: Device) -> list[str]:
    """The circuit's gates of unknown error, those on two qubits first."""
    if not has_unknown_gates(device):
        return []
    names = [name for name in _gates(circuit, device) if is_unknown(device, name)]
    return sorted(names, key=lambda name: (not joins(device, name), name))


def chief_unknown_gates(circuit: Layered, device: Device) -> list[str]:
    """The gates of unknown error that may cause most of the circuit's noise."""
    names = unknown_gates(circuit, device)
    if not names:
        return []
    if joins(device, names[0]):
        return [name for name in names if joins(device, name)]
    pairs = [name for name in _gates(circuit, device) if joins(device, name)]
    return names if device.free_gates.issuperset(pairs) else []


def with_assumed_rates(circuit: Layered, device: Device) -> Device:
    """The device with an assumed error on the `chief_unknown_gates`, for planning.

    At an error of zero, a plan would fold too far or not at all.
    """
    names = chief_unknown_gates(circuit, device)
    if not names:
        return device
    counts = _gates(circuit, device)
    rate = min(_ASSUMED_DECAY / sum(counts[name] for name in names), _WORST_RATE)
    tables = {name: device.gates[name] for name in names}
    gates = {
        n: replace(t, published=np.nan_to_num(t.published, nan=rate)) for n, t in tables.items()
    }
    return replace(device, gates={**device.gates, **gates})


def has_unknown_resets(device: Device) -> bool:
    return "reset" not in device.gates or bool(np.isnan(device.gates["reset"].published).all())


def with_usual_lifetimes(device: Device) -> Device:
    """With the usual T1 or T2 if none is published, unless waits are known to be free."""
    usual = {"t1": USUAL_T1, "t2": USUAL_T2}
    lacking = [name for name in usual if not (getattr(device, name) > 0).any()]
    if not (lacking and device.idle_factor):
        return device
    times: dict[str, Any] = {name: np.full(device.num_qubits, usual[name]) for name in lacking}
    return replace(device, **times)
