"""Circuits in *boxed* layers, whose noise can be learned one layer at a time.

A layer is two `sx` pulses on every wire, a barrier, its two-qubit gates, and a barrier. One more
barrier opens the circuit, and two more pulses on every wire end it. So a layer is the same pulses
at the same times wherever it stands, and every wire is twirled with it, idle or not. Layers that
differ only in the angles of their `rzz` gates count as one.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from math import pi
from typing import TypeAlias

import numpy as np
import rustworkx as rx
from numpy.typing import NDArray
from qiskit import QuantumCircuit

from quiesce._core import dressing as kernel
from quiesce.circuits.delays import clock_step, in_dt
from quiesce.circuits.fractional import in_range
from quiesce.circuits.layered import ROW, Indices, Kind, Layered, Mark, Rows, new_rows
from quiesce.circuits.placement import oriented, surround, turn
from quiesce.circuits.structure import is_dynamic
from quiesce.device import Device
from quiesce.errors import NotApplicableError
from quiesce.terms import X, Y

# A layer's two-qubit gates, sorted: each is its `Kind` and its two wires.
Layer: TypeAlias = tuple[tuple[int, int, int], ...]

LAYER_GATES = (Kind.CZ, Kind.ECR, Kind.CX, Kind.RZZ)
SYMMETRIC = (Kind.CZ, Kind.RZZ)
_UNKNOWN_ANGLE = pi / 4  # for an `rzz` with a parameter: the middle of the range
_WORTH_AN_ECHO = 0.05  # radians of ZZ in one layer


@dataclass(frozen=True, eq=False)
class Boxed:
    """A circuit in boxed layers, and those layers."""

    layered: Layered
    layers: Sequence[Layer]  # in their order, with repeats

    @cached_property
    def distinct(self) -> list[Layer]:
        return list(dict.fromkeys(self.layers))

    @cached_property
    def angles(self) -> dict[Layer, tuple[float, ...]]:
        """For each distinct layer, the mean angle that each of its gates is sent with, or zero."""
        gates = self.layered.rows[self.layered.pairs]
        sizes = np.where(gates["symbol"] == 0, in_range(gates["angle"]).sizes, _UNKNOWN_ANGLE)
        ends = np.cumsum([len(layer) for layer in self.layers], dtype=int)
        uses: dict[Layer, list] = {layer: [] for layer in self.distinct}
        for layer, end in zip(self.layers, ends, strict=True):
            uses[layer].append(sizes[end - len(layer) : end])
        return {layer: tuple(np.mean(own, axis=0).tolist()) for layer, own in uses.items()}


@dataclass(frozen=True, eq=False)
class Boxer:
    """Writes layers for one layout. With `echoes`, idle wires with strong ZZ get two `x` pulses."""

    layout: Sequence[int]
    device: Device
    echoes: bool

    @cached_property
    def pairs(self) -> Indices:
        """The wires that are coupled."""
        qubits = np.array(self.layout)
        return np.argwhere(np.triu(self.device.arc_index(qubits[:, None], qubits) >= 0))

    def box(self, circuit: Layered) -> Boxed:
        """The same unitary, up to a phase, in boxed layers.

        A *stage* is the two pulses on every wire that come before a layer. A wire that needs more
        pulses between two of its gates also uses the earlier stages in which it is free. If those
        are too few, stages with empty layers are added.
        """
        layered = self._admitted(circuit)
        gaps = _one_qubit_gaps(layered)
        none = layered.rows[:0]
        layers: list[Rows] = []
        stages: list[dict[int, list[tuple]]] = []
        free_from = [0] * layered.width  # the first stage after each wire's latest two-qubit gate
        for depth, gates in enumerate([*_two_qubit_layers(layered), none]):
            chunks = {
                wire: _chunks(gaps[depth, wire], wire)
                for wire in range(layered.width)
                if (depth, wire) in gaps
            }
            needed = max((free_from[wire] + len(own) for wire, own in chunks.items()), default=0)
            for _ in range(max(needed - len(stages), 1)):
                stages.append({})
                layers.append(none)
            layers[-1] = gates
            for wire, parts in chunks.items():
                for stage, part in zip(stages[-len(parts) :], parts, strict=True):
                    stage[wire] = part
            for _, a, b in _layer(gates):
                free_from[a] = free_from[b] = len(stages)
        layers.pop()  # no layer follows the last stage
        written = [self._stage(stage) for stage in stages]
        return Boxed(layered.with_rows(self._rows(written, layers)), list(map(_layer, layers)))

    def repeated(
        self, layer: Layer, angles: Sequence[float], count: int, basis: NDArray[np.uint8]
    ) -> Layered:
        """The layer `count` times, on the product state in which each letter of `basis` is +1.

        Every second time its `angles` are reversed, so that each pair of layers does nothing.
        """
        kinds, a, b = np.array(layer, dtype=int).reshape(-1, 3).T
        turned = np.where(kinds == Kind.RZZ, np.outer([1, -1], angles), 0.0)
        both = [new_rows(kinds, a, b, own) for own in turned]
        first = {wire: _preparation(wire, letter) for wire, letter in enumerate(basis.tolist())}
        stages = [self._stage(first), *[self._stage({})] * count]
        return Layered(QuantumCircuit(len(basis)), self._rows(stages, (both * count)[:count]))

    def seconds(self, layer: Layer) -> float:
        """How long a layer's two-qubit gates take."""
        device, layout = self.device, self.layout
        times = [device.duration(Kind(k).name.lower(), (layout[a], layout[b])) for k, a, b in layer]
        return float(np.fmax.reduce([0.0, *times]))

    def echoed(self, layer: Layer) -> NDArray[np.bool_]:
        """Whether each wire is echoed while the layer's gates run."""
        device = self.device
        qubits = np.array(self.layout)
        wanted = np.zeros(len(qubits), dtype=bool)
        if self.echoes and device.idle_factor and {"x", "delay"} <= device.gates.keys():
            zz = device.static_zz[device.arc_index(*qubits[self.pairs].T)]
            wanted[self.pairs[2 * pi * zz * self.seconds(layer) > _WORTH_AN_ECHO]] = True
            wanted[[wire for _, *wires in layer for wire in wires]] = False
        return wanted & bool(getattr(device.target, "dt", None))

    def _admitted(self, circuit: Layered) -> Layered:
        """The circuit with its one-qubit gates merged, or an error if it cannot be boxed."""
        device = self.device
        if is_dynamic(circuit):
            raise NotApplicableError(
                "Noise is learned for layers of gates, and this circuit also measures, resets or "
                "branches along the way.",
                methods=["zne"],
            )
        layered = oriented(in_dt(circuit, device), self.layout, device)
        known = layered.where(
            Kind.RZ, Kind.RX, Kind.SX, Kind.X, Kind.ID, Kind.BARRIER, Kind.DELAY, *LAYER_GATES
        )
        strange = layered.rows["name"][~known & (layered.rows["a"] >= 0)]
        if len(strange) or not {"rz", "sx"} <= device.gates.keys():
            name = layered.names[strange[0]] if len(strange) else "rx"
            raise NotApplicableError(
                f"Noise is learned for circuits of rz, sx, x, rx, cz, cx, ecr and rzz, and this "
                f"one has {name!r} on {device.name}.",
                methods=["zne"],
            )
        rows = _without_rx(layered.rows[~layered.where(Kind.ID) & (layered.rows["a"] >= 0)])
        rows["mark"], rows["extra"] = Mark.ADDED, -1
        return layered.with_rows(kernel.merged(layered.with_rows(rows).words, layered.width))

    def _stage(self, pulses: dict[int, list[tuple]]) -> Rows:
        """The given pulses, and two that cancel on each other wire."""
        rows = []
        for wire in range(len(self.layout)):
            rows += pulses.get(wire) or _two_pulses([], wire)
        return np.array(rows, dtype=ROW)

    def _rows(self, stages: Sequence[Rows], layers: Sequence[Rows]) -> Rows:
        barrier = new_rows(Kind.BARRIER, np.arange(len(self.layout)))
        barrier["joined"][1:] = True
        echoes = cache(self._echoes)
        parts = [barrier]
        for stage, gates in zip(stages[:-1], layers, strict=True):
            parts += [stage, barrier, gates, echoes(_layer(gates)), barrier]
        # As plain words, since NumPy compares the fields of every pair of parts.
        return np.concatenate([part.view(np.int64) for part in (*parts, stages[-1])]).view(ROW)

    def _echoes(self, layer: Layer) -> Rows:
        """The echoes of a layer's idle wires."""
        parts = [np.empty(0, ROW)]
        echoed = self.echoed(layer)
        if echoed.any():
            graph = rx.PyGraph()
            graph.add_nodes_from(range(len(echoed)))
            graph.extend_from_edge_list(
                [(a, b) for a, b in self.pairs.tolist() if echoed[[a, b]].all()]
            )
            colours = rx.graph_greedy_color(graph)
            parts += [
                self._echo(w, self.seconds(layer), colours[w])
                for w in np.flatnonzero(echoed).tolist()
            ]
        return np.concatenate(parts)

    def _echo(self, wire: int, seconds: float, colour: int) -> Rows:
        """Two `x` pulses that flip a wire for half of `seconds`.

        That is the middle half for an even `colour`, and the second half for an odd one. Coupled
        wires differ in colour, so their ZZ cancels too.
        """
        target = self.device.target
        pulse = self.device.duration("x", (self.layout[wire],))
        grid = clock_step(target)
        quarter = np.nan_to_num((seconds - 2 * pulse) / target.dt / 4) // grid * grid
        if quarter < max(target.min_length, 1):
            return np.empty(0, ROW)
        kinds = [Kind.DELAY, Kind.X, Kind.DELAY, Kind.X]
        if colour % 2:
            return new_rows(kinds, wire, -1, quarter * np.array([2, 0, 2, 0]))
        return new_rows([*kinds, Kind.DELAY], wire, -1, quarter * np.array([1, 0, 2, 0, 1]))


def _without_rx(rows: Rows) -> Rows:
    """rx(θ) is rz(π/2) sx rz(θ + π) sx rz(π/2), up to a phase."""
    is_rx = rows["kind"] == Kind.RX
    rows = rows.copy()
    rows["kind"][is_rx] = rows["name"][is_rx] = Kind.RZ
    rows["angle"][is_rx] += pi
    return surround(rows, is_rx, turn(0, pi / 2, 0.0)[:2], turn(0, 0.0, pi / 2)[1:])


def _two_qubit_layers(layered: Layered) -> list[Rows]:
    """Each layer's gates, in the order of a `Layer`."""
    depths, count = layered.layers
    gates, depths = layered.rows[layered.pairs], depths[layered.pairs]
    backward = np.isin(gates["kind"], SYMMETRIC) & (gates["a"] > gates["b"])
    gates["a"][backward], gates["b"][backward] = gates["b"][backward], gates["a"][backward]
    gates["mark"] = Mark.NONE
    gates = gates[np.lexsort((gates["a"], gates["kind"], depths))]
    return np.split(gates, np.cumsum(np.bincount(depths, minlength=count)))[:count]


def _layer(gates: Rows) -> Layer:
    return tuple(gates[["kind", "a", "b"]].tolist())


def _one_qubit_gaps(layered: Layered) -> dict[tuple[int, int], list[tuple]]:
    """The rows of the one-qubit gates, by the layer that they come before and by their wire."""
    depths, _ = layered.layers
    single = layered.acts & ~layered.pairs
    rows = layered.rows[single]
    gaps: dict[tuple[int, int], list[tuple]] = {}
    places = zip(depths[single].tolist(), rows["a"].tolist(), strict=True)
    for place, row in zip(places, rows.tolist(), strict=True):
        gaps.setdefault(place, []).append(row)
    return gaps


def between_layers(boxed: Layered) -> NDArray[np.bool_]:
    """Whether each row of a boxed circuit is outside the layers, whose noise is learned."""
    return np.cumsum(boxed.where(Kind.BARRIER) & ~boxed.rows["joined"]) % 2 == 1


def _row(kind: Kind, wire: int, angle: float = 0.0) -> tuple:
    return kind, False, 0, kind, wire, -1, 0, -1, angle


def _chunks(gap: list[tuple], wire: int) -> list[list[tuple]]:
    """A wire's one-qubit gates, in runs of exactly two pulses."""
    runs: list[list[tuple]] = [[]]
    pulses = 0
    for row in gap:
        parts = [_row(Kind.SX, wire)] * 2 if row[0] == Kind.X else [row]
        for part in parts:
            if part[0] == Kind.SX:
                if pulses == 2:
                    runs.append([])
                    pulses = 0
                pulses += 1
            runs[-1].append(part)
    return [_two_pulses(run, wire) for run in runs]


def _two_pulses(run: list[tuple], wire: int) -> list[tuple]:
    """A run of at most two `sx` pulses, rewritten as the same gate with exactly two."""
    places = [index for index, row in enumerate(run) if row[0] == Kind.SX]
    sx = _row(Kind.SX, wire)
    half = _row(Kind.RZ, wire, pi / 2)
    if not places:
        return [*run, sx, _row(Kind.RZ, wire, pi), sx, _row(Kind.RZ, wire, pi)]
    if len(places) == 1:
        split = [half, sx, _row(Kind.RZ, wire, -pi / 2), sx, half]
        return [*run[: places[0]], *split, *run[places[0] + 1 :]]
    return run


def _preparation(wire: int, letter: int) -> list[tuple]:
    """Two pulses that take |0⟩ to the +1 eigenstate of a letter."""
    if letter not in (X, Y):
        return _two_pulses([], wire)
    return _two_pulses([_row(Kind.SX, wire), _row(Kind.RZ, wire, letter * pi / 2)], wire)


def with_sites(boxed: Layered, last: NDArray[np.uint16]) -> Layered:
    """With the marks of its twirls and its barriers. `last` is the mark that ends each wire."""
    rows = boxed.rows.copy()
    barriers = boxed.where(Kind.BARRIER)
    numbers = np.cumsum(barriers & ~rows["joined"])
    rows["mark"][barriers] = np.where(numbers[barriers] % 2, Mark.SITE, Mark.OPENING)
    pulses = np.flatnonzero(boxed.where(Kind.SX))
    pulses = pulses[np.argsort(rows["a"][pulses], kind="stable")]
    staged = pulses[numbers[pulses] < numbers.max()]
    handles = staged[1::2]
    rzz = boxed.where(Kind.RZZ)
    is_paired = np.zeros((numbers.max() + 1, boxed.width), dtype=bool)
    for end in "ab":
        is_paired[numbers[rzz] - 1, rows[end][rzz]] = True
    paired = is_paired[numbers[handles], rows["a"][handles]]
    rows["mark"][handles] = np.where(paired, Mark.PAIRED, Mark.RANDOM)
    finals = pulses[np.diff(rows["a"][pulses], append=-1) != 0]
    rows["mark"][finals[last == Mark.CLEAR]] = Mark.CLEAR
    return boxed.with_rows(rows)
