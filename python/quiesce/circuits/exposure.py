"""How much each gate's error can damp each Pauli term.

Each term walks backward through the circuit as a distribution over I, X, Y, Z on every wire. A
gate's *exposure* is the probability that the term is not the identity on the gate's wires. For a
Clifford circuit under depolarizing noise this is exact: a term's value falls by exp(−cone score).
Otherwise it is an estimate that forgets correlations between wires, except inside a run of gates
on one pair.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterExpression

from quiesce._core import pauli as kernel
from quiesce.circuits.layered import Indices, Kind, Layered, new_rows, numbered
from quiesce.circuits.paulis import Floats, Transfers, unitary
from quiesce.circuits.structure import blocks
from quiesce.circuits.waits import ECHO, IDLE, KINDS, ZZ, Waits, crowding, idle_rates
from quiesce.device import Device
from quiesce.errors import InputError
from quiesce.terms import Terms

Site: TypeAlias = tuple[str, tuple[int, ...]]  # a gate's name and its wires

# These average a squared transfer matrix exactly, even over the 4π of a controlled rotation.
_ANGLES = np.arange(5) * 4 * np.pi / 5

# Row k is where letter k goes on the way back.
_TO_IDENTITY = np.eye(4)[[0, 0, 0, 0]]
_TO_Z = np.eye(4)[[3, 3, 3, 3]]
_COLLAPSE = np.eye(4)[[0, 3, 3, 3]]

# Turning a one-way gate round adds two sx a qubit, which 12 of the 15 two-qubit Paulis meet.
_TURN_EXPOSURE = 2 * 12 / 15
_DEAD = 1 - 1e-9  # keeps a dead gate's rate finite


@dataclass(frozen=True, eq=False)
class Exposure:
    """Each term's exposures, summed over the gates of each site."""

    sites: tuple[Site, ...]  # in order of first use
    counts: Floats  # the gates at each site, or the amounts of its `Waits`
    weights: Floats  # (terms, sites), from zero to `counts`

    @property
    def of_gates(self) -> NDArray[np.bool_]:
        """Whether each site is one of the circuit's own instructions."""
        return np.array([name not in (*IDLE, ECHO) for name, _ in self.sites], dtype=bool)

    def scores(self, layouts: ArrayLike, device: Device, *, crowded: bool = False) -> Floats:
        """The (layouts, terms) cone scores: the predicted −log(noisy value / ideal value)."""
        return site_rates(self.sites, layouts, device, crowded=crowded) @ self.weights.T


def exposures(
    circuit: QuantumCircuit | Layered, terms: Terms, waits: Waits | None = None
) -> Exposure:
    """The exposures of `terms`, measured after a circuit of one- and two-qubit gates.

    Unbound angles are averaged over. Dynamic circuits err towards too much: every branch counts
    as run, and every term depends on every measurement, whose readout is then a site too.
    """
    layered = Layered.of(circuit)
    feeds_forward = bool(layered.where(Kind.OPEN).any())
    if waits is not None:
        layered = _with_slots(layered, waits)
    layered, certain, origins = _unrolled(layered)
    transfers, coherent = _steps(layered, certain, feeds_forward)

    # Each row adds its amount to one site, and damps some of the letters I, X, Y and Z.
    site_of, sites = layered.places
    amounts = np.ones(len(layered))
    letters = np.tile([0.0, 1, 1, 1], (len(layered), 1))
    if waits is not None:
        is_wait, entries = _entries_of_slots(waits, origins)
        wait_site_of, wait_sites = waits.sites()
        site_of[is_wait] = len(sites) + wait_site_of[entries]
        sites = sites + wait_sites
        amounts[is_wait] = waits.amounts[entries]
        damped_bits = np.array([bits for _, bits in KINDS])[waits.kinds[entries], None]
        letters[is_wait] = amounts[is_wait, None] * (damped_bits >> np.arange(4) & 1)

    # The noisy sites get a column each, in order of first use.
    noisy = ~layered.where(Kind.RESET) & (feeds_forward | ~layered.where(Kind.MEASURE))
    used, firsts = np.unique(site_of[noisy], return_index=True)
    used = used[firsts.argsort()]
    columns = np.full(len(sites), -1)
    columns[used] = np.arange(len(used))

    counts = np.bincount(site_of, amounts)[used].astype(float)
    weights = kernel.exposures(transfers, coherent, columns[site_of], letters, terms, len(used))
    weights = weights.reshape(len(terms), len(used))
    readouts = np.isin(used, site_of[layered.where(Kind.MEASURE)])
    weights[:, readouts] = counts[readouts]
    return Exposure(tuple(sites[site] for site in used.tolist()), counts, weights)


def _entries_of_slots(waits: Waits, origins: Indices) -> tuple[NDArray[np.bool_], Indices]:
    """Which of the unrolled rows `_with_slots` added, and the entry of `waits` behind each."""
    order = np.argsort(waits.rows, kind="stable")
    slots = waits.rows[order] + np.arange(len(order))
    is_slot = np.isin(origins, slots)
    return is_slot, order[np.searchsorted(slots, origins[is_slot])]


def _with_slots(layered: Layered, waits: Waits) -> Layered:
    """The circuit with an identity gate, a *slot*, at the place of each entry of `waits`."""
    return layered.with_rows(np.insert(layered.rows, waits.rows, new_rows(Kind.ID, waits.wires)))


def site_rates(
    sites: Sequence[Site], layouts: ArrayLike, device: Device, *, crowded: bool = False
) -> Floats:
    """The (layouts, sites) decay rates of one gate: −log(1 − its depolarizing strength).

    A one-way gate that a layout must turn round pays for the turn. A gate that the device does
    not calibrate is free. If `crowded`, gates have the errors expected when they run side by side.
    """
    placed = np.atleast_2d(np.asarray(layouts, dtype=np.intp))
    tables = {name: _rate_table(name, device) for name in {name for name, _ in sites}}
    found = np.zeros((len(placed), len(sites)))
    factor = crowding(device)
    for column, (name, wires) in enumerate(sites):
        table = tables[name]
        if table is not None:
            scale = factor if crowded and name not in (*IDLE, "measure") else 1.0
            found[:, column] = scale * table[tuple(placed[:, wire] for wire in wires)]
    return found


def _rate_table(name: str, device: Device) -> Floats | None:
    """A gate's rate on each qubit or pair of qubits. An uncoupled pair counts as dead."""
    if name == ZZ:
        table = np.zeros((device.num_qubits,) * 2)
        table[tuple(device.arcs.T)] = idle_rates(ZZ, device)
        return table
    if name in IDLE:
        return idle_rates(name, device)
    if name == ECHO:
        name = "x"
    if name not in device.gates:
        return None
    gate = device.gates[name]
    width = gate.qubits.shape[1]
    rates = -np.log1p(-np.minimum(gate.errors * 2**width / (2**width - 1), _DEAD))
    table = np.full((device.num_qubits,) * width, -np.log1p(-_DEAD))
    if width == 2:
        sx = _rate_table("sx", device) if name in ("cx", "ecr") else None
        turn = 0.0 if sx is None else _TURN_EXPOSURE * sx[gate.qubits].sum(axis=1)
        table[tuple(gate.qubits.T[::-1])] = rates + turn
    table[tuple(gate.qubits.T)] = rates
    return table


def _unrolled(layered: Layered) -> tuple[Layered, NDArray[np.bool_], Indices]:
    """The circuit's active rows, with each loop written out.

    Also returns whether each of those rows is sure to run, and its index in `layered`.
    """
    rows = layered.rows
    order = np.flatnonzero(layered.acts & ~layered.jumps)
    certain = np.ones(len(rows), dtype=bool)
    for inside, turns, runs in blocks(layered):
        certain[inside] &= runs
        if turns != 1:
            before = order < inside.start
            after = order >= inside.stop
            body = order[~before & ~after]
            order = np.concatenate([order[before], np.tile(body, turns), order[after]])
    wide = order[layered.wide[order]]
    if wide.size:
        gate = layered.extras[rows["extra"][wide[0]]]
        raise InputError(
            f"{gate.name!r} acts on {len(gate.qubits)} qubits. Translate the circuit first."
        )
    return layered.with_rows(rows.take(order)), certain[order], order


def _steps(
    layered: Layered, certain: NDArray[np.bool_], feeds_forward: bool
) -> tuple[Transfers, NDArray[np.bool_]]:
    """A matrix for every row, and whether that matrix holds amplitudes.

    A bound gate that is sure to run keeps its transfer matrix of amplitudes. Every other row gets
    the probabilities with which it takes one Pauli to another. One that may not run counts as
    running half the time.
    """
    known = Transfers.of(layered)
    coherent = certain & (known.offsets >= 0)
    rows = layered.rows[~coherent]
    offsets = known.offsets[~coherent]
    sure = certain[~coherent]
    extras = np.where(rows["kind"] == Kind.GATE, rows["extra"], -1)
    keys = np.column_stack([rows["kind"], extras, offsets, sure])
    numbers, firsts = numbered(map(tuple, keys.tolist()))
    added = []
    for row, offset, runs in zip(rows[firsts], offsets[firsts], sure[firsts], strict=True):
        size = 16 if row["b"] >= 0 else 4
        if offset >= 0:
            chances = known.entries[offset : offset + size**2].reshape(size, size) ** 2
        else:
            chances = _chances(layered, row, size, feeds_forward)
        if not runs:
            chances = (chances + np.eye(size)) / 2
        added.append(chances.ravel())
    starts = np.cumsum([len(known.entries), *map(len, added)])
    known.offsets[~coherent] = starts[numbers]
    return replace(known, entries=np.concatenate([known.entries, *added])), coherent


def _chances(layered: Layered, row: np.void, size: int, feeds_forward: bool) -> Floats:
    """Where a row without a transfer matrix takes each Pauli."""
    if row["kind"] == Kind.MEASURE:
        return _TO_Z if feeds_forward else _COLLAPSE
    if row["kind"] == Kind.RESET:
        return _TO_IDENTITY
    if row["kind"] < Kind.GATE or layered.extras[row["extra"]].is_standard_gate():
        gate = layered.operation(row)
        angles = (None if isinstance(p, ParameterExpression) else p for p in gate.params)
        return _averaged(gate.base_class, *angles)
    chances = np.pad(np.full((size - 1, size - 1), 1 / (size - 1)), (1, 0))
    chances[0, 0] = 1  # it is opaque, so it may do anything to what it meets
    return chances


@lru_cache(maxsize=256)
def _averaged(gate: type, *angles: float | None) -> Floats:
    """A gate's squared transfer matrix, averaged over each angle that is None."""
    choices = product(*(_ANGLES if angle is None else [angle] for angle in angles))
    return np.mean([unitary(gate(*choice).to_matrix()) ** 2 for choice in choices], axis=0)


def letter_chances(layered: Layered, terms: Terms, rows: Indices) -> Floats:
    """(terms, rows, wires, 3): the chance of X, Y and Z on each wire, before each of `rows`."""
    width = layered.width
    wires = np.tile(np.arange(width).repeat(3), len(rows))
    columns = np.arange(len(wires))
    letters = np.eye(4)[columns % 3 + 1]
    found = _read(layered, terms, rows.repeat(3 * width), wires, letters, columns, len(columns))
    return found.reshape(len(terms), len(rows), width, 3)


def site_durations(sites: Sequence[Site], layout: Sequence[int], device: Device) -> Floats:
    """The seconds that each site's gate takes, in either direction. Zero if none is published."""
    placed = [(name, tuple(layout[wire] for wire in wires)) for name, wires in sites]
    both_ways = [
        (device.duration(name, at), device.duration(name, at[::-1])) for name, at in placed
    ]
    return np.fmax.reduce(np.reshape(both_ways, (-1, 2)), axis=1, initial=0.0)


def relaxation_rates(layout: Sequence[int], device: Device) -> Floats:
    """(wires, 4): the decay of I, X, Y and Z in a second, which is 0, 1/T2, 1/T2 and 1/T1."""
    times = np.column_stack([np.zeros(device.num_qubits), device.t2, device.t2, device.t1])
    return np.divide(1, times, out=np.zeros(times.shape), where=times > 0)[list(layout)]


def relaxation_gaps(
    layered: Layered, terms: Terms, layout: Sequence[int], device: Device
) -> Floats:
    """(terms, wires): how much more a term relaxes as it enters gates than as it leaves them."""
    site_of, sites = layered.places
    durations, rates = site_durations(sites, layout, device), relaxation_rates(layout, device)
    gates = np.flatnonzero((layered.rows["kind"] <= Kind.GATE) & (durations[site_of] > 0))
    ends = np.column_stack([layered.rows[end][gates] for end in "abab"])
    touched = ends[ends >= 0]
    places = np.column_stack([gates, gates, gates + 1, gates + 1])[ends >= 0]
    times = (durations[site_of[gates], None] * [1, 1, -1, -1])[ends >= 0]
    letters = times[:, None] * rates[touched]
    return _read(layered, terms, places, touched, letters, touched, len(layout))


def _read(
    layered: Layered,
    terms: Terms,
    places: Indices,
    wires: Indices,
    letters: Floats,
    columns: Indices,
    count: int,
) -> Floats:
    """(terms, count): sums of the chances of I, X, Y and Z, weighted by `letters`.

    Each reading is of one of `wires`, before the row at one of the rising `places`, and is added to
    one of `columns`.
    """
    marked = layered.with_rows(np.insert(layered.rows, places, new_rows(Kind.ID, wires)))
    slots = places + np.arange(len(places))
    column_of, letters_of = np.full(len(marked), -1), np.zeros((len(marked), 4))
    column_of[slots], letters_of[slots] = columns, letters
    marked, certain, origins = _unrolled(marked)
    transfers, coherent = _steps(marked, certain, bool(layered.where(Kind.OPEN).any()))
    weighted = column_of[origins], letters_of[origins]
    found = kernel.exposures(transfers, coherent, *weighted, terms, count)
    return found.reshape(len(terms), count)
