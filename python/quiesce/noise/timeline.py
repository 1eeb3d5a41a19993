"""The noise of a circuit's schedule: decay, detuning, ZZ and crosstalk, averaged over its twirls.

`rust/core/src/liouville/timeline.rs` walks the schedule. Its steps become channels here.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import tau
from typing import Any

import numpy as np
from numpy.typing import NDArray

from quiesce._core import liouville
from quiesce.circuits.layered import Kind, Layered, Mark, new_rows
from quiesce.circuits.schedule import durations
from quiesce.noise import channels
from quiesce.noise.channels import Floats
from quiesce.noise.neighbours import with_neighbours
from quiesce.noise.noisy import PIECE, Noisy, Placement

_ROW, _TURN, _DECAY, _SPILL = range(4)
_STALLS = {Kind.OPEN: ("if_else", "switch_case", "while_loop"), Kind.CLOSE: ("while_loop",)}


def with_noise(layered: Layered, placement: Placement) -> Noisy:
    """A `runnable` circuit with all its noise but leakage."""
    if placement.model.lifelike.is_timed:
        return Timeline.of(layered, placement).noisy()
    return Noisy.plain(layered, placement)


@dataclass(frozen=True, eq=False)
class Timeline:
    """A scheduled circuit as steps in order of time.

    A step is a row of the circuit (`_ROW`), a phase from detuning or ZZ (`_TURN`), T1 and T2 during
    a wait (`_DECAY`), or the dephasing of a gate's neighbour (`_SPILL`). It is *random* if it falls
    under a twirl, which leaves only its average over Pauli frames.
    """

    layered: Layered
    placement: Placement
    labels: NDArray[np.int64]  # of each step: what, wire, second wire, row, whether it is random
    values: Floats  # (steps, 3): the angles about each wire's Z and about ZZ, or first the seconds
    trailing: Floats  # the seconds that each wire waits in the measured basis

    @classmethod
    def of(cls, layered: Layered, placement: Placement) -> Timeline:
        model = placement.model
        layout = np.array(placement.layout, dtype=np.intp)
        lifelike = model.lifelike
        device = model.device
        layered = _with_bits_in_order(layered)
        arcs = device.arc_index(layout[:, None], layout)
        couplers = np.argwhere(np.triu(arcs >= 0))
        shifts = tau * lifelike.zz * np.nan_to_num(device.zz[arcs[tuple(couplers.T)]])
        detunings = tau * np.array([model.detuning(q, placement.moment) for q in layout.tolist()])
        marks = layered.rows["mark"]
        has_twirl_marks = bool(((marks != Mark.NONE) & (marks != Mark.WAIT)).any())
        labels, values, trailing = liouville.timeline(
            layered.words,
            _seconds(layered, placement),
            (detunings, placement.decay_rates[:, 0] * lifelike.idle_decay),
            (np.ascontiguousarray(couplers), shifts),
            has_twirl_marks if placement.twirling else None,
        )
        labels = labels.reshape(-1, 5)
        values = values.reshape(-1, 3)
        what, row = labels[:, 0], labels[:, 3]
        if lifelike.idle_decay:  # a delay is then a wait like any other
            is_delay = np.append(layered.where(Kind.DELAY), False)[row]
            kept = ~(is_delay & (what == _ROW))
        else:
            kept = what != _DECAY
        if not lifelike.crosstalk:
            kept &= what != _SPILL
        return cls(layered, placement, labels[kept], values[kept], trailing * lifelike.idle_decay)

    @property
    def joint(self) -> NDArray[np.bool_]:
        """Whether each step is a ZZ phase on two wires."""
        return (self.labels[:, 0] == _TURN) & (self.labels[:, 2] >= 0)

    @property
    def coherent(self) -> NDArray[np.bool_]:
        """Whether each step is outside any twirl."""
        return self.labels[:, 4] == 0

    def lightest(self, budget: float) -> tuple[NDArray[np.bool_], float]:
        """The weakest twirled ZZ phases, for `apart`, and the most that any value then moves.

        Splitting a phase θ moves a value by at most θ², and these add up to at most `budget`.
        """
        pure = np.flatnonzero(self.joint & ~self.coherent & ~self.values[:, :2].any(axis=1))
        costs = self.values[pure, 2] ** 2
        order = np.argsort(costs, kind="stable")
        taken = order[np.cumsum(costs[order]) <= budget]
        chosen = np.zeros(len(self.labels), dtype=bool)
        chosen[pure[taken]] = True
        return chosen, float(costs[taken].sum())

    def apart(self, chosen: NDArray[np.bool_]) -> Timeline:
        """With the chosen ZZ phases as independent dephasing of their two wires."""
        labels = self.labels.repeat(1 + chosen, 0)
        values = self.values.repeat(1 + chosen, 0)
        firsts = np.flatnonzero(chosen) + np.arange(chosen.sum())
        angles = self.values[chosen]
        for end in 0, 1:
            at = firsts + end
            labels[at, 1] = self.labels[chosen, 1 + end]
            labels[at, 2] = -1
            labels[at, 4] = 1
            values[at] = np.hypot(angles[:, end], angles[:, 2])[:, None] * [1, 0, 0]
        return replace(self, labels=labels, values=values)

    def noisy(self) -> Noisy:
        """The circuit with a channel for each step."""
        what, wire, second, row, random = self.labels.T
        own = what == _ROW
        joint = self.joint
        random = random > 0
        gates = Noisy.of_rows(self.layered, self.placement, row[own])
        steps = np.column_stack([wire, second, np.full((len(row), 2), -1)])
        steps[own] = gates.steps
        # Under a random frame, a one-qubit channel is its own twirl.
        steps[own & random & (second < 0) & (steps[:, 3] >= 0), 3] += len(gates.singles)
        singles = [gates.singles, channels.twirled(gates.singles)]
        errors = np.zeros(len(self.layered))
        infidelities = channels.infidelity(gates.doubles)
        errors[row[own][gates.pairs]] = infidelities[gates.steps[gates.pairs, 3]]
        for kind in _TURN, _DECAY, _SPILL:
            chosen = (what == kind) & ~joint
            if kind == _TURN:
                added = channels.phases(self.values[chosen, :1], random[chosen])
            elif kind == _DECAY:
                seconds = self.values[chosen, 0] * self.placement.excess
                added = self.placement.waiting(wire[chosen], seconds)
                added[random[chosen], 3, 0] = 0
            else:
                chances = self.placement.model.lifelike.crosstalk * errors[row[chosen]]
                added = channels.damping(np.ones(len(chances)), np.maximum(1 - 2 * chances, 0))
            steps[chosen, 3] = sum(map(len, singles)) + np.arange(len(added))
            singles.append(added)
        steps[joint, 3] = len(gates.doubles) + np.arange(joint.sum())
        doubles = [gates.doubles, channels.phases(self.values[joint], random[joint])]
        tables = np.concatenate(singles), np.concatenate(doubles)
        return with_neighbours(Noisy(self.layered, steps, *tables, self.trailing), self.placement)


def _seconds(layered: Layered, placement: Placement) -> Floats:
    """Each row's duration. That of a row which waits for a classical value is the latency."""
    seconds = durations(layered, placement.layout, placement.model.device)

    def named(*names: str) -> NDArray[np.bool_]:
        return np.array([name in names for name in layered.names])[layered.rows["name"]]

    seconds[named(PIECE)] = 0.0
    for kind, names in _STALLS.items():
        seconds[layered.where(kind) & named(*names)] = placement.model.lifelike.latency
    return seconds


def _with_bits_in_order(layered: Layered) -> Layered:
    """The schedule does not follow classical bits, so barriers order the writes to each."""
    rows = layered.rows
    writers: dict[Any, int] = {}  # the wire that was last measured into each bit
    places, wires = [], []
    for row in np.flatnonzero(layered.where(Kind.MEASURE)).tolist():
        (bit,) = layered.extras[rows["extra"][row]].clbits
        wire = int(rows["a"][row])
        if writers.setdefault(bit, wire) != wire:
            places += [row, row]
            wires += [writers[bit], wire]
            writers[bit] = wire
    if not places:
        return layered
    barriers = new_rows(Kind.BARRIER, wires)
    barriers["joined"][1::2] = True
    return layered.with_rows(np.insert(rows, places, barriers))
