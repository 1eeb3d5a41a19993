"""Crosstalk from the copies of a circuit that run beside it.

Each copy has twirls of its own, so a qubit sees its neighbour in another copy as a random bit,
drawn anew in each layer. That only dephases it, and so each copy can be evolved by itself.
"""

from __future__ import annotations

from dataclasses import replace
from math import tau

import numpy as np

from quiesce.circuits.schedule import durations, schedule
from quiesce.noise import channels
from quiesce.noise.noisy import Noisy, Placement


def with_neighbours(noisy: Noisy, placement: Placement) -> Noisy:
    """With a dephasing of each border qubit at each two-qubit gate of its foreign neighbour.

    The gate spills its share `crosstalk` of its error, as it does within a copy. Their static ZZ
    shifts the qubit by ζ in half of the layers, which takes (2πζt)²/4 in each layer of t seconds.
    """
    model, layered = placement.model, noisy.layered
    device, lifelike = model.device, model.lifelike
    if not (placement.beside and layered.pairs.any() and (lifelike.zz or lifelike.crosstalk)):
        return noisy
    others = np.array(placement.beside)
    arcs = device.arc_index(np.array(placement.layout)[:, None, None], others)
    seconds = durations(layered, placement.layout, device)
    layer, length = np.median(seconds[layered.pairs]), schedule(layered, seconds)[1]
    first, second, row, _ = noisy.steps.T
    is_gate = (row >= 0) & (second >= 0)

    places, wires, decays = [], [], []
    for wire, copy, neighbour in np.argwhere(arcs >= 0).tolist():
        # Once the qubit's own last gate has turned it into the measured basis, it feels no phase.
        last = np.flatnonzero((row >= 0) & ((first == wire) | (second == wire))).max(initial=0)
        gates = np.flatnonzero(is_gate & ((first == neighbour) | (second == neighbour)))
        couplers = device.arc_index(others[copy, first[gates]], others[copy, second[gates]])
        spills = 2 * lifelike.crosstalk * model.scale * device.coupler_errors[couplers]
        shift = tau * lifelike.zz * np.nan_to_num(device.zz[arcs[wire, copy, neighbour]])
        static = shift**2 * layer * length / 4 / max(len(gates), 1)
        places += gates[gates < last].tolist()
        wires += [wire] * int((gates < last).sum())
        decays += (spills + static)[gates < last].tolist()
    if not places:
        return noisy
    added = channels.damping(np.ones(len(places)), np.exp(-np.array(decays)))
    steps = np.full((len(places), 4), -1)
    steps[:, 0], steps[:, 3] = wires, len(noisy.singles) + np.arange(len(places))
    return replace(
        noisy,
        steps=np.insert(noisy.steps, places, steps, axis=0),
        singles=np.concatenate([noisy.singles, added]),
    )
