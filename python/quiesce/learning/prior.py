"""What the calibration says about a layer's rates, before any is measured."""

from __future__ import annotations

from math import pi

import numpy as np

from quiesce.circuits.boxes import Boxer, Layer
from quiesce.circuits.injection import Generators
from quiesce.circuits.layered import Kind
from quiesce.circuits.waits import crowding
from quiesce.device import Device
from quiesce.planning.data import Floats

_USUAL_ERROR = 0.005  # of a two-qubit gate for which none is published
# Widths, relative to a rate: its own, that which a gate's rates share, and that which all share.
_OWN, _GATE, _ALL = 1.0, 0.7, 0.5
_UNFORESEEN = 0.25  # any rate may also be off by this much of a gate's typical one
_ECHOED_ZZ = 0.1  # what an echo leaves of the rate


def on_wires(name: str, boxer: Boxer) -> Floats:
    """A one-qubit instruction's published error on each wire."""
    device = boxer.device
    known = device.rates(name) if name in device.gates else np.zeros(device.num_qubits)
    return np.minimum(np.nan_to_num(known[list(boxer.layout)]), 0.4)


def gate_places(layer: Layer, generators: Generators) -> list[np.ndarray]:
    """The fifteen generators of each gate."""
    pairs = {pair: row for row, pair in enumerate(map(tuple, generators.pairs.tolist()))}
    return [generators.on_pair(pairs[min(a, b), max(a, b)]) for _, a, b in layer]


def expected(layer: Layer, boxer: Boxer) -> Floats:
    """Each generator's rate: from gates, pulses, T1 and T2, and twirled ZZ."""
    device, layout = boxer.device, list(boxer.layout)
    generators, echoed = Generators(len(layout), boxer.pairs), boxer.echoed(layer)
    rates = np.zeros(len(generators))
    singles, zz = rates[: 3 * len(layout)].reshape(-1, 3), rates[3 * len(layout) + 8 :: 9]
    singles += crowding(device) * (on_wires("sx", boxer) * (1 + echoed))[:, None]
    idle = np.full(len(layout), boxer.seconds(layer))
    for (kind, a, b), places in zip(layer, gate_places(layer, generators), strict=True):
        name, qubits = Kind(kind).name.lower(), (layout[a], layout[b])
        rates[places] += crowding(device) * 1.25 * _error(device, name, qubits) / 15
        idle[[a, b]] -= np.nan_to_num(device.duration(name, qubits))
    idle *= device.idle_factor
    by_t1, by_t2 = (np.nan_to_num(idle / t[layout], posinf=0) for t in (device.t1, device.t2))
    singles += np.column_stack([by_t1 / 4, by_t1 / 4, np.maximum(by_t2 / 2 - by_t1 / 4, 0)])
    turned = _twirled_zz(layer, boxer)
    zz += turned
    singles[:, 2] += np.bincount(boxer.pairs.ravel(), turned.repeat(2), len(layout))
    return rates


def _twirled_zz(layer: Layer, boxer: Boxer) -> Floats:
    device = boxer.device
    hertz = device.static_zz[device.arc_index(*np.array(boxer.layout)[boxer.pairs].T)]
    turned = (pi * hertz * boxer.seconds(layer) * device.idle_factor / 2) ** 2
    return turned * np.where(boxer.echoed(layer)[boxer.pairs].any(axis=1), _ECHOED_ZZ, 0.5)


def beyond_the_model(layer: Layer, boxer: Boxer) -> Floats:
    """The rates of ZZ between a gate and its neighbours, as errors on single wires.

    The gates spread it over three or four wires, and the model has no such generators.
    """
    width, gate_of = len(boxer.layout), np.full(len(boxer.layout), -1)
    for number, (_, *wires) in enumerate(layer):
        gate_of[wires] = number
    first, second = gate_of[boxer.pairs].T
    turned = _twirled_zz(layer, boxer) * (first != second)
    rates = np.zeros(len(Generators(width, boxer.pairs)))
    rates[: 3 * width] = np.bincount(boxer.pairs.ravel(), turned.repeat(2), width).repeat(3) / 3
    return rates


def _error(device: Device, name: str, qubits: tuple[int, int]) -> float:
    known = device.gates[name].is_published
    return min(device.error(name, qubits), 0.5) if known else _USUAL_ERROR


def covariance(layer: Layer, generators: Generators, rates: Floats) -> Floats:
    """Of the prior: each rate may be off by itself, with its gate, and with all others."""
    gates = gate_places(layer, generators)
    typical = max(np.median(rates[np.concatenate(gates)]) if gates else 0, _USUAL_ERROR / 30)
    matrix = np.diag((_OWN * rates) ** 2 + (_UNFORESEEN * typical) ** 2)
    matrix += _ALL**2 * np.outer(rates, rates)
    for places in gates:
        sizes = np.maximum(rates[places], typical)
        matrix[np.ix_(places, places)] += _GATE**2 * np.outer(sizes, sizes) + np.diag(sizes**2) / 4
    return matrix
