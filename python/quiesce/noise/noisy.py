"""A circuit with its noise written out, as steps that every engine and Aer can follow."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit
from qiskit.circuit.library import UnitaryGate
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator

from quiesce.circuits.injection import Injection
from quiesce.circuits.layered import Indices, Kind, Layered, Mark
from quiesce.circuits.loops import unrolled
from quiesce.circuits.paulis import Transfers
from quiesce.circuits.schedule import published_durations
from quiesce.circuits.structure import unwrapped
from quiesce.errors import InputError
from quiesce.noise import channels
from quiesce.noise.angles import AngleErrors
from quiesce.noise.channels import Floats
from quiesce.noise.model import NoiseModel

PIECE = ""  # the name of a noiseless, instant piece of a gate on three qubits or more
CLASSICAL = (Kind.MEASURE, Kind.OPEN, Kind.ELSE, Kind.CLOSE, Kind.OTHER)


@dataclass(frozen=True)
class Placement:
    """Where and how a circuit runs."""

    model: NoiseModel
    layout: Sequence[int]
    twirling: bool = False
    excess: float = 1.0
    moment: int = 0  # picks how far the detunings have wandered
    correction: AngleErrors = field(default_factory=AngleErrors)  # for `rzz`, by wires
    beside: Sequence[Sequence[int]] = ()  # the layouts on which it also runs, in the same shot

    def after(self, name: str, wires: Sequence[int]) -> Floats:
        """The channel that follows a gate, or that is a reset."""
        if name == PIECE:
            return np.eye(4 ** len(wires))
        qubits = tuple([self.layout[wire] for wire in wires])
        return self.model.after(name, qubits, twirling=self.twirling, excess=self.excess)

    def rzz_turn(self, wires: Sequence[int], wanted: Floats) -> Floats:
        """For each `rzz` on these wires: the channel from the wanted angle to the true one.

        That is for the angle that is sent, and leaves out the offset, which `after` holds.
        """
        qubits = tuple([self.layout[wire] for wire in wires])
        offset, slope = self.model.angle_offset("rzz", qubits), self.model.angle_slope(qubits)
        sent, chances, at_top = wanted, np.zeros(len(wanted)), np.zeros(len(wanted), dtype=bool)
        if self.correction:
            pairs = np.tile(wires, (len(wanted), 1))
            sent, chances, at_top = self.correction.corrected(pairs, wanted)
        true = sent + offset + slope * sent
        direct, mirrored = (
            channels.phases(np.outer(angles - wanted - offset, [0, 0, 1]), np.zeros(1, dtype=bool))
            for angles in (true, np.pi * at_top - true)
        )
        return direct + chances[:, None, None] * (mirrored - direct)

    @cached_property
    def decay_rates(self) -> Floats:
        """1/T1 and 1/T2 of each wire."""
        return np.array([self.model.decay_rates(qubit) for qubit in self.layout]).reshape(-1, 2)

    def waiting(self, wires: NDArray[np.integer], seconds: Floats) -> Floats:
        """The relaxation of each of `wires` over its time."""
        return channels.damping(*np.exp(-self.decay_rates[wires].T * seconds))


@dataclass(frozen=True, eq=False)
class Noisy:
    """Each step is a row of the circuit, a channel, or a row and then a channel."""

    layered: Layered
    # Rows of (wire, second wire, row of the circuit, channel), with −1 for none. A channel is
    # among `singles` or `doubles`, and is the whole of a delay or a reset.
    steps: NDArray[np.int64]
    singles: Floats
    doubles: Floats
    trailing: Floats | None = None  # the seconds that each wire waits in the measured basis

    @classmethod
    def plain(cls, layered: Layered, placement: Placement) -> Noisy:
        """Only gates, resets and the user's own delays are noisy."""
        rows = layered.rows
        skipped = rows["joined"] | layered.where(Kind.BARRIER) | (rows["mark"] == Mark.WAIT)
        skipped |= layered.where(Kind.GATE) & (rows["a"] < 0)
        return cls.of_rows(layered, placement, np.flatnonzero(~skipped))

    @classmethod
    def ideal(cls, layered: Layered) -> Noisy:
        """The gates and resets alone, without any noise."""
        rows = layered.rows
        resets = layered.where(Kind.RESET)
        chosen = np.flatnonzero(((rows["kind"] <= Kind.GATE) | resets) & (rows["a"] >= 0))
        steps = np.column_stack([rows["a"][chosen], rows["b"][chosen], chosen, resets[chosen]])
        kept = np.array([1.0, 0.0])
        return cls(layered, steps.astype(np.int64), channels.damping(kept, kept), np.eye(16)[None])

    @classmethod
    def of_rows(cls, layered: Layered, placement: Placement, chosen: Indices) -> Noisy:
        """The chosen rows, each with its own noise."""
        rows = layered.rows[chosen]
        (numbers, places) = layered.places
        numbers = numbers[chosen]
        delays = rows["kind"] == Kind.DELAY
        quantum = (rows["kind"] <= Kind.GATE) | (rows["kind"] == Kind.RESET)
        tables: dict[int, list[Floats]] = {1: [], 2: []}
        channel_of = np.full(len(places), -1)
        for number in np.unique(numbers[quantum]).tolist():
            table = tables[len(places[number][1])]
            channel_of[number] = len(table)
            table.append(placement.after(*places[number]))
        steps = np.column_stack([rows["a"], rows["b"], chosen, channel_of[numbers]])
        singles, doubles = (np.array(tables[n]).reshape(-1, 4**n, 4**n) for n in (1, 2))
        if placement.correction or placement.model.has_slopes:
            for number in np.unique(numbers[rows["kind"] == Kind.RZZ]).tolist():
                name, wires = places[number]
                if name != PIECE:
                    own = numbers == number
                    wanted, which = np.unique(rows["angle"][own], return_inverse=True)
                    turned = doubles[channel_of[number]] @ placement.rzz_turn(wires, wanted)
                    steps[own, 3] = len(doubles) + which
                    doubles = np.concatenate([doubles, turned])
        if delays.any():
            seconds = published_durations(layered, placement.layout, placement.model.device)
            waits = placement.waiting(rows["a"][delays], np.nan_to_num(seconds[chosen[delays]]))
            steps[delays, 3] = len(singles) + np.arange(len(waits))
            singles = np.concatenate([singles, waits])
        return cls(layered, steps, singles, doubles)

    def with_injection(self, injection: Injection) -> Noisy:
        """With the mean of the sampled Paulis, as channels at the circuit's barriers."""
        if not injection.rates.any():
            return self
        rows = self.layered.rows
        barriers = np.flatnonzero(self.layered.where(Kind.BARRIER) & ~rows["joined"])
        reached = np.maximum.accumulate(self.steps[:, 2])
        places = np.searchsorted(reached, barriers[: len(injection.rates)])
        singles, doubles = injection.fidelities()
        wires = np.column_stack([np.arange(self.layered.width), np.full(self.layered.width, -1)])
        steps, spots, tables = [], [], []
        for fidelities, ends, table in (
            (singles, wires, self.singles),
            (doubles, injection.pairs, self.doubles),
        ):
            site, which = np.nonzero((fidelities != 1).any(axis=2))
            numbers = len(table) + np.arange(len(site))
            steps.append(np.column_stack([ends[which], np.full(len(site), -1), numbers]))
            spots.append(places[site])
            added = fidelities[site, which][:, None] * np.eye(table.shape[1])
            tables.append(np.concatenate([table, added]))
        merged = np.insert(self.steps, np.concatenate(spots), np.concatenate(steps), axis=0)
        return Noisy(self.layered, merged, tables[0], tables[1], self.trailing)

    @cached_property
    def transfers(self) -> Transfers:
        return Transfers.of(self.layered)

    def where(self, *kinds: Kind) -> NDArray[np.bool_]:
        """Whether each step is a row of one of these kinds."""
        return np.append(self.layered.where(*kinds), False)[self.steps[:, 2]]

    @property
    def pairs(self) -> NDArray[np.bool_]:
        """Whether each step is one of the circuit's own two-qubit gates."""
        return (self.steps[:, 1] >= 0) & (self.steps[:, 2] >= 0)


def runnable(circuit: QuantumCircuit | Layered) -> Layered:
    """The same circuit, in which every gate has a matrix on one or two wires."""
    layered = Layered.of(circuit)
    if {"box", "for_loop"}.intersection(layered.names) and not layered.rows["mark"].any():
        layered = Layered.of(unrolled(unwrapped(layered.circuit)))
    rows = layered.rows
    extras = list(layered.extras)
    for extra in np.unique(rows["extra"][layered.where(Kind.DELAY) & (rows["extra"] >= 0)]):
        if not isinstance(extras[extra].params[0], int | float):
            raise InputError("The simulator needs each delay's length. Give it a number.")
    others = layered.where(Kind.GATE) & (rows["a"] >= 0)
    for extra in np.unique(rows["extra"][others & ~layered.wide]).tolist():
        item = extras[extra]
        if not (item.is_standard_gate() or item.is_parameterized()):
            try:
                extras[extra] = item.replace(
                    UnitaryGate(Operator(item.operation), check_input=False)
                )
            except QiskitError:
                raise unknown(item.name) from None
    if not others.any():
        return layered
    layered = replace(layered, extras=tuple(extras))
    parts = []
    done = 0
    for first in np.flatnonzero(others & layered.wide & ~rows["joined"]).tolist():
        gate = extras[rows["extra"][first]].operation
        if gate.definition is None:
            raise unknown(gate.name)
        inner = runnable(gate.definition)
        inner = replace(inner, names=(PIECE,) * len(inner.names))
        layered, pieces = layered.adopt(inner, rows["a"][first : first + gate.num_qubits])
        parts += [rows[done:first], pieces]
        done = first + gate.num_qubits
    return layered.with_rows(np.concatenate([*parts, rows[done:]]))


def unknown(name: str) -> InputError:
    return InputError(
        f"The simulator cannot run {name!r}. Use gates, resets, measurements and delays."
    )
