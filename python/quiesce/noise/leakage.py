"""Qubits that leave their two levels for the rest of a shot.

Each two-qubit gate outside control flow may leak either of its qubits. From then on, that gate and
every other on the leaked qubit leaves both its qubits fully mixed, and the leaked one reads 1.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np
from numpy.typing import NDArray

from quiesce.circuits.layered import Indices, Kind
from quiesce.circuits.paulis import paulis, unitary
from quiesce.noise.channels import EXCITED, GROUND, Floats
from quiesce.noise.noisy import Noisy

_EXCITE = np.outer(EXCITED, np.eye(4)[0])


def _sources(noisy: Noisy) -> Indices:
    """The steps that may leak."""
    inside: np.ndarray = np.cumsum(noisy.where(Kind.OPEN)) - np.cumsum(noisy.where(Kind.CLOSE))
    return np.flatnonzero(noisy.pairs & (inside == 0))


def any_leak(noisy: Noisy, chance: float) -> float:
    """The share of shots in which something leaks: 1 − (1 − chance)²ⁿ, for n two-qubit gates."""
    return 1 - (1 - chance) ** (2 * len(_sources(noisy)))


def histories(
    noisy: Noisy, chance: float, count: int, rng: np.random.Generator
) -> Iterator[tuple[Noisy, NDArray[np.bool_]]]:
    """`count` equally likely shots that have a leak, each as a circuit and its leaked wires.

    The first leaks are a stratified sample of their geometric distribution, which spreads them
    evenly over the circuit. Later leaks are drawn independently.
    """
    sources = _sources(noisy).repeat(2)
    wires = noisy.steps[sources[::2], :2].ravel()
    shares = (np.arange(count) + rng.random(count)) / count * any_leak(noisy, chance)
    firsts = np.minimum(np.log1p(-shares) // np.log1p(-chance), len(sources) - 1).astype(int)
    singles = np.concatenate([noisy.singles, [_EXCITE]])
    doubles = np.concatenate([noisy.doubles, [np.diag(np.eye(16)[0])]])
    for first in firsts:
        leaks = rng.random(len(sources)) < chance
        leaks[:first], leaks[first] = False, True
        since = np.full(noisy.layered.width + 1, np.inf)
        np.minimum.at(since, wires[leaks], sources[leaks])
        steps = noisy.steps.copy()
        struck = since[steps[:, :2]].min(axis=1) <= np.arange(len(steps))
        steps[struck & noisy.pairs, 3] = len(noisy.doubles)
        reads = np.flatnonzero(struck & noisy.where(Kind.MEASURE))
        steps = np.insert(steps, reads, _steps(steps[reads, 0], -1, len(noisy.singles)), axis=0)
        yield replace(noisy, steps=steps, singles=singles, doubles=doubles), since[:-1] < np.inf


def flagged(noisy: Noisy, chance: float) -> Noisy:
    """All histories at once: wire `width + w` is 1 once wire w has leaked."""
    width = noisy.layered.width
    # The numbers of the three channels that are added to the tables below.
    leak = len(noisy.singles)
    mix_if_leaked = len(noisy.doubles)
    excite_if_leaked = mix_if_leaked + 1
    sources = _sources(noisy)
    gates = np.flatnonzero(noisy.pairs)
    reads = np.flatnonzero(noisy.where(Kind.MEASURE))
    ends = noisy.steps[:, :2].T
    added = [(sources + 1, _steps(end[sources] + width, -1, leak)) for end in ends]
    for leaked, struck in product(ends, repeat=2):
        added.append((gates + 1, _steps(leaked[gates] + width, struck[gates], mix_if_leaked)))
    added.append((reads, _steps(ends[0, reads] + width, ends[0, reads], excite_if_leaked)))
    places, steps = (np.concatenate(each) for each in zip(*added, strict=True))
    mix = np.mean([unitary(pauli) for pauli in paulis(1)], axis=0)
    return replace(
        noisy,
        steps=np.insert(noisy.steps, places, steps, axis=0),
        singles=np.concatenate([noisy.singles, [(1 - chance) * np.eye(4) + chance * _EXCITE]]),
        doubles=np.concatenate([noisy.doubles, [_if_flagged(mix), _if_flagged(_EXCITE)]]),
    )


def _if_flagged(channel: Floats) -> Floats:
    """`channel` on the second wire, if the first is found to be 1."""
    down, up = (np.outer(state, state) / 2 for state in (GROUND, EXCITED))
    return np.kron(np.eye(4), down) + np.kron(channel, up)


def _steps(first: NDArray[np.int64], second: NDArray[np.int64] | int, channel: int) -> NDArray:
    return np.column_stack(np.broadcast_arrays(first, second, -1, channel))
