"""The circuits behind a result, shown in the order of the user's qubits."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BitArray

from quiesce.circuits.placement import place
from quiesce.errors import InputError, check_integer
from quiesce.execution.measurements import Setting
from quiesce.planning.data import Data, Floats
from quiesce.planning.plan import ends_first
from quiesce.planning.samples import Sample, Shots
from quiesce.terms import on_qubits, support, to_labels


class MeasuredVariant:
    """One circuit that a method ran on one layout, with what was measured on it.

    Arrays have the parameter values' shape, and then an axis for the terms. Under
    `average=True` they have one axis for all the parameter sets.

    Attributes:
        layout: The physical qubits that it used: those on which your qubits end, in your order,
            and then any that routing added. Qubits that are idle or were cut have no place in it.
        qubits: The physical qubit on which each of your qubits ends, as a dictionary.
        label: What the method calls it, such as "×3".
        noise: Its noise level, on the method's own scale.
        gain: The factor by which its noise was amplified.
        weight: Its share of the shots was in proportion to the size of this number.
    """

    def __init__(self, result: Any, index: int) -> None:
        self._result, self._index = result, index
        self._variant = variant = result._record.plan.variants[index]
        width = result._record.estimand.terms.shape[1]
        ends = range(len(variant.layout)) if variant.ends is None else variant.ends[:width]
        self._wires = ends_first(ends, support(variant.terms).tolist())  # under each letter
        self.layout, self.label = variant.shown_layout, variant.label
        self.qubits = {qubit: variant.layout[wire] for qubit, wire in enumerate(ends) if wire >= 0}
        self.noise, self.gain, self.weight = variant.noise, variant.gain, variant.weight

    @cached_property
    def circuit(self) -> QuantumCircuit:
        """The circuit on the device's qubits, before twirling and measurement."""
        record, circuit = self._result._record, self._variant.circuit
        if not record.estimand.given:  # a bound circuit may have shared its shape with others
            values = zip(record.estimand.names, record.estimand.values[0].tolist(), strict=True)
            circuit = circuit.assign_parameters(dict(values), strict=False)
        return place(circuit, self._variant.layout, record.device)

    @property
    def terms(self) -> list[str]:
        """The Pauli terms that were measured after `circuit`, as Qiskit labels on your qubits.

        They differ from the observables' own terms where gates were taken off the end of the
        circuit, or added to it. If they reach qubits that routing added, those come on the left.
        """
        return to_labels(on_qubits(self._variant.terms, self._wires))

    @property
    def shots(self) -> int:
        """The shots for each parameter set, on average."""
        return round(self._gather(lambda data: data.shots[self._index]).mean())

    @property
    def means(self) -> Floats:
        """The measured value of each of `terms`: the mean of its ±1 outcomes over the shots.

        With readout mitigation, that mean is divided by the factor by which readout shrinks it.
        """
        return self._gather(lambda data: data.means[self._index])

    @property
    def covariance(self) -> Floats:
        """The covariance of `means`, with the uncertainty of readout mitigation."""
        return self._shaped([each.covariance(self._index) for each in self._result._sets])

    def bitstrings(self, parameter_set: int = 0) -> dict[str, BitArray]:
        """The shots in each basis, with the readout flips undone. A key is a label as in `terms`.

        There is a bit for each X, Y or Z of the label, in the same order: the rightmost is the
        lowest qubit. Under "pec" one more bit, on the left, marks the shots that count negatively.
        """
        measured = self._result._sets
        if check_integer("parameter_set", parameter_set, minimum=0) >= len(measured):
            raise InputError(f"The pub has {len(measured)} parameter sets. Count them from 0.")
        found: dict[str, list[BitArray]] = {}
        for tally in measured[parameter_set].tallies:
            setting = tally.setting
            if setting.variant == self._index:
                (label,) = to_labels(on_qubits(setting.basis[None], self._wires))
                for sample in tally.samples:
                    found.setdefault(label, []).append(self._bits(setting, sample))
        return {label: BitArray.concatenate_shots(arrays) for label, arrays in found.items()}

    def _bits(self, setting: Setting, sample: Sample) -> BitArray:
        if not isinstance(sample, Shots):
            raise InputError(
                "The simulator gave this circuit's means without single shots. Run it on "
                "a sampler to have those."
            )
        bit_of = {wire: bit for bit, wire in enumerate(setting.wires.tolist())}
        order = [bit_of[wire] for wire in self._wires if wire in bit_of]
        if setting.signed:
            order.append(len(order))
        bits = np.unpackbits(sample.outcomes, axis=1, bitorder="little")[:, order]
        rows = np.packbits(bits, axis=1, bitorder="little")
        if sample.counts is not None:
            rows = rows.repeat(sample.counts, axis=0)
        return BitArray(rows[:, ::-1], len(order))

    def _gather(self, pick: Callable[[Data], Any]) -> Floats:
        estimand = self._result._record.estimand
        pairs = zip(self._result._sets, estimand.values, strict=True)
        return self._shaped([pick(own.data(estimand.coefficients, row)) for own, row in pairs])

    def _shaped(self, items: list) -> Floats:
        estimand = self._result._record.estimand
        sets = (estimand.pooled,) if estimand.average else estimand.values_shape
        return np.reshape(items, sets + np.shape(items[0]))

    def __repr__(self) -> str:
        return f"Variant(layout={self.layout}, noise={self.noise:.4g}, weight={self.weight:.4g})"
