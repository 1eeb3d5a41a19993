"""A noisy circuit, written out for Aer with each channel as an instruction.

Aer takes long to import, so nothing imports this module until it is needed.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import lru_cache
from math import isqrt

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Clbit, Instruction, Qubit, Reset
from qiskit.circuit.library import UnitaryGate
from qiskit.quantum_info import Kraus, pauli_basis
from qiskit_aer import noise

from quiesce.circuits.layered import Kind, extend, resized
from quiesce.circuits.nested import JUMPS, map_blocks
from quiesce.noise import channels
from quiesce.noise.channels import Floats
from quiesce.noise.noisy import CLASSICAL, Noisy, Placement


def as_error(channel: Floats) -> noise.QuantumError | None:
    """A channel on one or two qubits in Aer's form, or None if it does nothing."""
    if (channel == np.eye(len(channel))).all():
        return None
    if not channels.is_pauli(channel):
        return noise.QuantumError(Kraus(channels.kraus(channel)))
    pairs = zip(pauli_basis(channels.width_of(channel)), channels.chances(channel), strict=True)
    return noise.pauli_error([(pauli, chance) for pauli, chance in pairs if chance])


@lru_cache(maxsize=8192)
def _instruction(entries: bytes) -> Instruction | None:
    """A channel as a gate if it is unitary. The twirls of a circuit share most of theirs."""
    channel = np.frombuffer(entries).reshape(isqrt(len(entries) // 8), -1)
    if not channels.is_pauli(channel):
        operators = channels.kraus(channel)
        if len(operators) == 1:
            return UnitaryGate(operators[0], check_input=False)
    error = as_error(channel)
    return error and error.to_instruction()


def written(
    noisy: Noisy, placement: Placement, places: Sequence[int], *, complete: bool = False
) -> QuantumCircuit:
    """The circuit with wire w on qubit `places[w]`. Nothing will follow a `complete` one."""
    writer = _Writer(noisy, placement, places, complete)
    circuit = writer.block(noisy.layered.frame)
    for step in writer.final:
        writer.measure(circuit, *noisy.steps[step, [0, 2]], last=True)
    return circuit


class _Writer:
    """Control flow comes to span every qubit, since all of them wait for it."""

    def __init__(
        self, noisy: Noisy, placement: Placement, places: Sequence[int], complete: bool
    ) -> None:
        self.noisy, self.placement, self.places = noisy, placement, places
        self.final = self._final_measurements() if complete else []
        numbers, self.operations = noisy.layered.operations()
        # What happens to a qubit after its last measurement cannot change the outcome.
        ends = np.full(len(places), len(noisy.steps))
        ends[noisy.steps[self.final, 0]] = self.final
        first, second, rows, _ = noisy.steps.T
        kept = (np.arange(len(rows)) < ends[first]) | (second >= 0) | (first < 0)
        kinds = np.append(noisy.layered.rows["kind"].astype(int), -1)[rows]
        steps = np.column_stack([noisy.steps, kinds, np.append(numbers, -1)[rows]])
        self.steps: Iterator[list[int]] = iter(steps[kept].tolist())

    def _final_measurements(self) -> list[int]:
        """Those that can move to the end, where Aer draws all shots from one state."""
        noisy = self.noisy
        final = []
        kept_bits = set()
        acting = np.flatnonzero((noisy.steps[:, 2] >= 0) & ~noisy.where(Kind.DELAY))
        last_use = np.full(len(self.places) + 1, -1)
        for end in 0, 1:
            np.maximum.at(last_use, noisy.steps[acting, end], acting)
        for step in np.flatnonzero(noisy.where(*CLASSICAL))[::-1].tolist():
            row = noisy.layered.rows[noisy.steps[step, 2]]
            if row["kind"] != Kind.MEASURE:
                break
            bit = noisy.layered.extras[row["extra"]].clbits[0]
            if last_use[row["a"]] == step and bit not in kept_bits:
                final.append(step)
            else:
                kept_bits.add(bit)
        return final[::-1]

    def block(self, like: QuantumCircuit) -> QuantumCircuit:
        """The steps up to the end of a block, with the classical bits of `like`."""
        circuit = resized(like, len(self.places))
        noisy = self.noisy
        qubits = [circuit.qubits[place] for place in self.places]
        exact_resets = not self.placement.model.hidden.reset_error
        for first, second, row, channel, kind, number in self.steps:
            where = [qubits[wire] for wire in (first, second) if wire >= 0]
            if kind in (Kind.ELSE, Kind.CLOSE):
                break
            if kind == Kind.MEASURE:
                self.measure(circuit, first, row, last=False)
            elif kind >= Kind.OPEN:
                self._classical(circuit, row)
            elif kind == Kind.RESET and exact_resets:
                circuit.append(Reset(), where)
            else:
                table = noisy.singles if second < 0 else noisy.doubles
                gate = self.operations[number] if 0 <= kind <= Kind.GATE else None
                both = filter(None, [gate, _instruction(table[channel].tobytes())])
                extend(circuit, [CircuitInstruction(each, where) for each in both])
        return circuit

    def _classical(self, circuit: QuantumCircuit, row: int) -> None:
        rows = self.noisy.layered.rows
        item = self.noisy.layered.extras[rows["extra"][row]]
        operation, qubits = item.operation, circuit.qubits
        if item.name == "box":
            body = self.block(operation.body)
            circuit.compose(body, qubits, item.clbits, inplace=True, inline_captures=True)
            return
        if rows["kind"][row] == Kind.OPEN:
            operation = map_blocks(operation, self.block)
        elif item.name in JUMPS:
            operation = type(operation)(len(qubits), len(item.clbits))
        else:
            qubits = [qubits[self.places[w]] for w in rows["a"][row : row + len(item.qubits)]]
        extend(circuit, [CircuitInstruction(operation, qubits, item.clbits)])

    def measure(self, circuit: QuantumCircuit, wire: int, row: int, *, last: bool) -> None:
        item = self.noisy.layered.extras[self.noisy.layered.rows["extra"][row]]
        misreading = self.placement.model.misreading(self.placement.layout[wire], item.name)
        _measure(circuit, circuit.qubits[self.places[wire]], item.clbits[0], misreading, last)


def _measure(
    circuit: QuantumCircuit, qubit: Qubit, bit: Clbit, misreading: tuple[float, float], last: bool
) -> None:
    """A noisy measurement. Aer aborts on a readout error written into a dynamic circuit."""
    if not any(misreading):
        circuit.measure(qubit, bit)
        return
    error = noise.reset_error(*misreading[::-1])
    if last:
        circuit.append(error, [qubit])
        circuit.measure(qubit, bit)
        return
    # Learn the true outcome, read it again with errors, and put the qubit back.
    from_zero = QuantumCircuit([qubit, bit])
    from_zero.append(error, [qubit])
    from_zero.measure(qubit, bit)
    from_zero.reset(qubit)
    from_one = from_zero.copy()
    from_one.x(qubit)
    circuit.measure(qubit, bit)
    circuit.if_else((bit, 1), from_one, from_zero, [qubit], [bit])
