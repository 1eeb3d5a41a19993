"""The folds that a circuit shares with its twins."""

from __future__ import annotations

import numpy as np

from quiesce.circuits.amplification.base import foldable
from quiesce.circuits.amplification.folding import TWO_QUBIT, Folding, Folds
from quiesce.circuits.layered import Layered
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

    def gain(self, factor: float) -> float:
        """The amplification that the calibration predicts for `circuit(factor)`."""
        return self._folding.gain(self._choose(factor))

    def wire_noise(self) -> Floats:
        """The summed noise of the gates on each wire."""
        folding = self._folding
        weights = np.column_stack([folding.noise, folding.noise * (folding.kinds == TWO_QUBIT)])
        return np.bincount(folding.wires.ravel(), weights.ravel(), len(folding.layout)) * 1.0
