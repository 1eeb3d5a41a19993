"""The folds that a circuit shares with its twins."""

from __future__ import annotations

import numpy as np
from qiskit import QuantumCircuit

from quiesce.circuits.amplification.folding import TWO_QUBIT, Folding, Folds
from quiesce.planning.data import Floats
from quiesce.planning.plan import Problem


class Folder:
    """Folds chosen from the two-qubit gates and the seed, and so alike in a circuit's twins.

    Twirling puts pulses between the copies of a gate, about as many as stand round it. Those
    amplify the one-qubit noise, so under twirling only wires with no other gate fold their own.
    """

    def __init__(self, circuit: QuantumCircuit, layout: tuple[int, ...], problem: Problem) -> None:
        self._problem = problem
        self._chosen: dict[float, Folds] = {}
        self._folding = folding = Folding(circuit, layout, problem.device, readouts=False)
        self._pairs = folding.kinds == TWO_QUBIT
        joined = np.isin(folding.wires[:, 0], folding.wires[self._pairs])
        self._folded = self._pairs | ~(joined & problem.twirling)

    def _choose(self, factor: float) -> Folds:
        if factor not in self._chosen:
            folds = self._folding.choose(factor, seed=self._problem.seed)
            self._chosen[factor] = folds * self._folded
        return self._chosen[factor]

    def circuit(self, factor: float) -> QuantumCircuit:
        """The circuit, folded to about `factor` times its noise."""
        return self._folding.apply(self._choose(factor))

    def gain(self, factor: float) -> float:
        """The amplification that the calibration predicts for `circuit(factor)`."""
        folding, device, folds = self._folding, self._problem.device, self._choose(factor)
        pulse, count = ("sx", 2) if "sx" in device.gates else ("rx", 1)
        if not (self._problem.twirling and pulse in device.gates and folds.any()):
            return folding.gain(folds)
        errors = np.nan_to_num(device.rates(pulse))[list(folding.layout)]
        twirls = count * errors[folding.wires].sum(axis=1) * self._pairs
        return 1 + 2 * float((folding.noise + twirls) @ folds / folding.noise.sum())

    def wire_noise(self) -> Floats:
        """The summed noise of the gates on each wire."""
        folding = self._folding
        weights = np.column_stack([folding.noise, folding.noise * self._pairs])
        return np.bincount(folding.wires.ravel(), weights.ravel(), len(folding.layout)).astype(
            float
        )
