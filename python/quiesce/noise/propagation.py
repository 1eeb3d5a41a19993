"""Pauli propagation: terms carried backward as sums of Pauli strings, the lightest dropped."""

from __future__ import annotations

from dataclasses import dataclass
from math import inf

import numpy as np
from qiskit import QuantumCircuit

from quiesce._core import liouville
from quiesce.circuits.layered import Indices, Layered
from quiesce.noise.blocks import Blocks
from quiesce.noise.channels import Floats
from quiesce.noise.noisy import Noisy, runnable
from quiesce.noise.sequence import ChannelSequence
from quiesce.terms import Terms

_FIRST_CUTOFF, _LEAST_CUTOFF, _STEP = 2.0**-8, 1e-13, 4.0
_LOST_NORM = 0.1  # the error that a term is suspected of once all its norm has been dropped
_MAX_BYTES = 2**29  # of one term's strings; the kernel's copies of them take three times as much


@dataclass(frozen=True, eq=False)
class Pass:
    """Each term after one pass through the circuit."""

    values: Floats  # NaN where the term passed a limit
    bounds: Floats  # on the error: the sum of the sizes of the dropped weights
    squares: Floats  # the sum of their squares
    spared: Floats  # the share of the squared norm that was not dropped, whatever noise took
    work: Floats  # in about a nanosecond of one core, counted so that it repeats exactly


def ideal_blocks(circuit: QuantumCircuit | Layered) -> Blocks:
    """A bound circuit that neither measures nor branches, without noise."""
    return ChannelSequence.of(Noisy.ideal(runnable(circuit))).noisy()


def carry(blocks: Blocks, terms: Terms, cutoffs: Floats | float, work: float = inf) -> Pass:
    """One pass, which drops the weights below each term's cutoff and gives up past `work`."""
    figures = liouville.propagate(
        blocks.start,
        blocks.pairs,
        blocks.matrices,
        terms,
        np.full(len(terms), cutoffs, dtype=float),
        (work, _MAX_BYTES // (blocks.width // 4 + 24)),
    )[0]
    return Pass(*figures.reshape(-1, 7).T[:5])


def converged(
    blocks: Blocks, terms: Terms, tolerance: float, work: float, *, first: float = _FIRST_CUTOFF
) -> tuple[Floats, Floats]:
    """The terms' values and estimated errors, from ever lower cutoffs while `work` lasts.

    The error is the change from pass to pass, unless the dropped weights bound it lower. Passes
    that lose most of the norm can agree and both be wrong, so that counts too.
    """
    values = np.zeros(len(terms))
    errors = np.ones(len(terms))
    changes, costs = np.ones((2, len(terms)))
    rows = np.arange(len(terms))
    cutoff = first
    while len(rows) and cutoff > _LEAST_CUTOFF:
        found = carry(blocks, terms[rows], cutoff, work / len(rows))
        work -= found.work.sum()
        done = ~np.isnan(found.values)
        rows = rows[done]
        new = found.values[done]
        change = abs(new - values[rows]) if cutoff < first else np.ones(len(rows))
        lost = 1 - found.spared[done]
        # A lost share of the norm may take as much of the value, or hide one that was never seen.
        estimate = np.maximum(change, changes[rows] / _STEP) + cutoff + lost * abs(new)
        estimate += _LOST_NORM * np.minimum(lost, found.squares[done]) ** 4
        values[rows], changes[rows] = new, change
        errors[rows] = np.minimum(np.minimum(estimate, found.bounds[done]), 1.0)
        growth = np.clip(found.work[done] / costs[rows], 1, _STEP**2)
        costs[rows] = found.work[done]
        going = errors[rows] > tolerance
        if (costs[rows] * growth)[going].sum() > work:
            break
        rows, cutoff = rows[going], cutoff / _STEP
    return values, errors


def pulled_back(blocks: Blocks, terms: Terms, most: int) -> tuple[Indices, Terms, Floats] | None:
    """The strings that the terms were before the blocks: each one's term, letters and weight.

    Nothing is dropped. None if a term has more than `most` strings.
    """
    # A block with a spare qubit stands for the gates of each qubit that has no other.
    lone = np.array(blocks.lone_qubits, dtype=np.int64)
    pairs = np.column_stack([lone, np.full(len(lone), blocks.width)])
    matrices = np.array([np.kron(np.eye(4), blocks.lone[qubit]) for qubit in lone])
    figures, letters, weights = liouville.propagate(
        None,
        np.concatenate([pairs, blocks.pairs]),
        np.concatenate([matrices.reshape(-1, 16, 16), blocks.matrices]),
        np.pad(terms, ((0, 0), (0, 1))),
        np.full(len(terms), _LEAST_CUTOFF),
        (inf, most),
    )
    figures = figures.reshape(-1, 7)
    if np.isnan(figures[:, 0]).any():
        return None
    owners = np.repeat(np.arange(len(terms)), figures[:, 6].astype(int))
    return owners, letters.reshape(len(weights), -1)[:, :-1], weights
