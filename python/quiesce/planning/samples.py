"""What a back end is asked to measure, and what it hands back."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit

from quiesce.circuits.injection import Injection
from quiesce.noise.angles import AngleErrors
from quiesce.terms import Terms


@dataclass(frozen=True, eq=False)
class Shots:
    """Outcomes of measuring one group of terms, with any readout flips undone.

    Bit `k` of a row (byte `k // 8`, least significant first) is the outcome on the `k`-th qubit
    of the group's support, in that qubit's basis. A term's value is the parity of its bits.
    """

    outcomes: NDArray[np.uint8]  # (rows, bytes)
    counts: NDArray[np.int64] | None = None  # how often each row occurred; once if None
    # Runs of this many rows share a random twirl, so they are not independent of each other.
    cluster: int = 1

    @property
    def shots(self) -> int:
        return len(self.outcomes) if self.counts is None else int(self.counts.sum())


@dataclass(frozen=True, eq=False)
class Moments:
    """A group's means without the shots behind them: exact, or with Gaussian noise."""

    means: NDArray[np.float64]  # (terms,)
    # Of one shot: (terms, terms), or its diagonal alone. None for exact values.
    covariance: NDArray[np.float64] | None = None
    shots: int = 0


Sample: TypeAlias = Shots | Moments


@dataclass(frozen=True, eq=False)
class Experiment:
    """One bound circuit on one layout, for the simulator to measure."""

    circuit: QuantumCircuit  # on wires, in device gates, one-way gates already turned round
    layout: tuple[int, ...]  # the physical qubit under each wire
    groups: Sequence[Terms]  # on wires; the terms of a group commute qubit by qubit
    shots: Sequence[int]  # for each group; all zero asks for exact values
    twirling: bool  # average the noise of two-qubit gates over Pauli twirls
    flip_readout: bool  # average the readout over bit flips, which makes it symmetric
    seed: int
    gain: float = 1.0  # the noise amplification that the circuit's folds were meant to give
    injection: Injection | None = None  # the Paulis that are sampled at the circuit's barriers
    beside: Sequence[Sequence[int]] = ()  # the layouts of its copies that share its shots
    key: Hashable = None  # if given, equal for experiments that differ only in shots and seed
    correction: AngleErrors = field(default_factory=AngleErrors)  # for `rzz`, by wires


@dataclass(frozen=True, eq=False)
class Outcome:
    """The simulator's answer to an `Experiment`."""

    samples: Sequence[Sample]  # one for each group
    engine: str
    truncation_error: float = 0.0  # an estimate, for the worst term
    warnings: Sequence[str] = ()
