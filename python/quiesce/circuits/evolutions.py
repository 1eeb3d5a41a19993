"""Which circuits are depths of one evolution.

A *motif* is a gate on its qubits, with the gates that lead up to it. Further steps of a periodic
evolution bring no new motif, whether they come at the end or, as in an echo, in the middle. Any
other evolution keeps the motifs that it had, as it grows. The first motifs hold the initial state.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from hashlib import blake2b
from zlib import crc32

import numpy as np
from numpy.typing import NDArray

from quiesce.circuits.layered import Layered

Hashes = NDArray[np.uint64]
_REACH = 4  # the gates before it that a motif looks back over
_DIGITS = 9  # of an angle: t / steps is not quite the same at each depth
_MIXER = np.uint64(0x9E3779B97F4A7C15)


def evolutions(circuits: Sequence[Layered]) -> list[str]:
    """A name for each circuit's evolution, which does not depend on their order."""
    names, motifs_of, lengths = [], {}, defaultdict(set)
    by_opening = defaultdict(set)
    for circuit in circuits:
        motifs, opening = _motifs(circuit)
        name = blake2b(motifs.tobytes(), digest_size=6).hexdigest()
        names.append(name)
        motifs_of[name] = set(motifs.tolist())
        lengths[name].add(int(circuit.acts.sum()))
        by_opening[opening.tobytes()].add(name)

    # A circuit that has no other depth with the same motifs follows the least that has them all.
    leads = {name: name for name in names}
    for alike in by_opening.values():
        ordered = sorted(alike, key=lambda name: (len(motifs_of[name]), name))
        for place, name in reversed(list(enumerate(ordered))):
            if len(lengths[name]) == 1:
                deeper = (o for o in ordered[place + 1 :] if motifs_of[name] <= motifs_of[o])
                leads[name] = leads[next(deeper, name)]
    return [leads[name] for name in names]


def _motifs(circuit: Layered) -> tuple[Hashes, Hashes]:
    """The distinct hashes of all the motifs, and of those that begin the circuit."""
    rows = circuit.rows[circuit.acts]
    extras = [_hash_of(item.name, *item.params) for item in circuit.extras]
    symbols = [_hash_of(symbol) for symbol in circuit.symbols]
    gates = _mixed(
        *(rows[field] for field in ("kind", "a", "b")),
        np.rint(rows["angle"] * 10**_DIGITS).astype(np.int64),
        np.array([*extras, 0])[rows["extra"]],
        np.array([0, *symbols])[np.abs(rows["symbol"])] * np.sign(rows["symbol"]),
    )

    # For each row and each of its two wires, the row before it there. -1 if there is none.
    wires = np.column_stack([rows["a"], rows["b"]]).ravel()
    order = np.argsort(wires, kind="stable")
    follows = (np.diff(wires[order]) == 0) & (wires[order[1:]] >= 0)
    before = np.full(len(wires), -1)
    before[order[1:][follows]] = order[:-1][follows] // 2
    first, second = before[::2], before[1::2]

    motifs = gates
    for _ in range(_REACH):
        known = np.append(motifs, np.uint64(0))
        motifs = _mixed(gates, known[first], known[second])
    return np.unique(motifs), np.unique(motifs[(first < 0) & (second < 0)])


def _mixed(*columns: NDArray[np.integer]) -> Hashes:
    """One hash for each row of the columns."""
    hashes = np.ones(len(columns[0]), dtype=np.uint64)
    for column in columns:
        hashes = (hashes ^ column.astype(np.uint64)) * _MIXER
        hashes ^= hashes >> np.uint64(29)
    return hashes


def _hash_of(*parts: object) -> int:
    numbers = float | complex | np.ndarray
    rounded = [np.round(p, _DIGITS).tolist() if isinstance(p, numbers) else str(p) for p in parts]
    return crc32(repr(rounded).encode())
