"""The folds that a circuit shares with its twins."""

from __future__ import annotations

import numpy as np

from quiesce.circuits.amplification.base import foldable
from quiesce.circuits.amplification.folding import TWO_QUBIT, Folding, Folds
from quiesce.circuits.injection import Injection
from quiesce.circuits.layered import Layered
from quiesce.learning.placed import Placed
from quiesce.planning.data import Floats
from quiesce.planning.plan import Problem


class Folder:
    """Folds chosen from the two-qubit gates and the seed, and so alike in a circuit's twins."""

    def __init__(self, circuit: Layered, layout: tuple[int, ...], problem: Problem) -> None:
        self._seed = problem.seed
        self._chosen: dict[float, Folds] = {}
        base = foldable(circuit, layout, problem.device, twirling=problem.twirling)
        self._folding = Folding(base, layout, problem.device, style="auto", readouts=False)

    def _choose(self, factor: float) -> Folds:
        if factor not in self._chosen:
            self._chosen[factor] = self._folding.choose(factor, seed=self._seed)
        return self._chosen[factor]

    def circuit(self, factor: float) -> Layered:
        """The circuit, folded to about `factor` times its noise."""
        return self._folding.apply(self._choose(factor))

    def injection(self, factor: float) -> None:
        return None

    def gain(self, factor: float) -> float:
        """The amplification that the calibration predicts for `circuit(factor)`."""
        return self._folding.gain(self._choose(factor))

    def wire_noise(self) -> Floats:
        """The summed noise of the gates on each wire."""
        folding = self._folding
        weights = np.column_stack([folding.noise, folding.noise * (folding.kinds == TWO_QUBIT)])
        return np.bincount(folding.wires.ravel(), weights.ravel(), len(folding.layout)).astype(
            float
        )


class Injector:
    """The same, by sampled Paulis at the rates of a learned model."""

    def __init__(self, placed: Placed) -> None:
        self._placed = placed

    def circuit(self, factor: float) -> Layered:
        return self._placed.boxed.layered

    def injection(self, factor: float) -> Injection:
        return self._placed.injection(factor - 1)

    def gain(self, factor: float) -> float:
        return factor

    def wire_noise(self) -> Floats:
        generators = self._placed.generators
        shares = self._placed.rates.sum(axis=0)[:, None] * (generators.letters > 0)
        return np.bincount(generators.wires.ravel(), shares.ravel(), generators.width).astype(float)
