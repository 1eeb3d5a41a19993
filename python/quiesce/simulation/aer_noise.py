"""Our true noise in Aer's terms, for `Simulator.run` and `Simulator.to_aer`.

Aer takes long to import, so nothing imports this module until it is needed.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Clbit, Delay, Gate, Instruction, Qubit, Reset
from qiskit.circuit.library import UnitaryGate
from qiskit.quantum_info import Kraus, Operator, pauli_basis
from qiskit.transpiler import Target
from qiskit_aer import AerSimulator, noise

from quiesce.circuits.admission import admit
from quiesce.circuits.structure import active_qubits, restrict
from quiesce.errors import InputError, LimitError
from quiesce.noise import channels
from quiesce.noise.channels import Floats
from quiesce.noise.model import NoiseModel, read_qubits
from quiesce.noise.published import blank_target
from quiesce.noise.tape import NoiseSource, Placement

MAX_WIDTH = 24  # for a state vector


def as_error(channel: Floats) -> noise.QuantumError | None:
    """A channel on one or two qubits in Aer's form, or None if it does nothing."""
    if (channel == np.eye(len(channel))).all():
        return None
    if not channels.is_pauli(channel):
        return noise.QuantumError(Kraus(channels.kraus(channel)))
    pairs = zip(pauli_basis(channels.width_of(channel)), channels.chances(channel), strict=True)
    return noise.pauli_error([(pauli, chance) for pauli, chance in pairs if chance])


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


def with_noise(
    circuit: QuantumCircuit, placement: Placement, *, complete: bool = False
) -> QuantumCircuit:
    """The circuit with its errors written out. Nothing will follow a `complete` one."""
    acting = [(k, item) for k, item in enumerate(circuit.data) if item.name != "barrier"]
    last_use = {qubit: k for k, item in acting for qubit in item.qubits}
    errors: dict[NoiseSource, noise.QuantumError | None] = {}
    index = {qubit: wire for wire, qubit in enumerate(circuit.qubits)}
    noisy = circuit.copy_empty_like()
    for k, item in enumerate(circuit.data):
        name, operation = item.name, item.operation
        wires = tuple(index[qubit] for qubit in item.qubits)
        if item.is_control_flow():
            inner = replace(placement, layout=[placement.layout[wire] for wire in wires])
            blocks = [with_noise(block, inner) for block in operation.blocks]
            if name == "box":
                noisy.compose(
                    blocks[0], item.qubits, item.clbits, inplace=True, inline_captures=True
                )
            else:
                noisy.append(operation.replace_blocks(blocks), item.qubits, item.clbits)
        elif name.startswith("measure"):
            misreading = placement.model.misreading(placement.layout[wires[0]], name)
            last = complete and last_use[item.qubits[0]] == k
            _measure(noisy, item.qubits[0], item.clbits[0], misreading, last)
        elif name.startswith("reset") and not placement.model.hidden.reset_error:
            noisy.append(Reset(), item.qubits)
        elif name.startswith(("reset", "delay")) or (isinstance(operation, Gate) and wires):
            if isinstance(operation, Gate):
                known = item.is_standard_gate()
                noisy.append(operation if known else UnitaryGate(Operator(operation)), item.qubits)
            site = NoiseSource.of(operation, wires)
            if site not in errors:
                errors[site] = as_error(placement.noise(site)) if len(wires) <= 2 else None
            if errors[site] is not None:
                noisy.append(errors[site], item.qubits, copy=False)
        else:
            noisy._append(item)
    return noisy


def run(model: NoiseModel, circuits: list[QuantumCircuit], options: dict[str, Any]) -> Any:
    """Aer's job for circuits on the device's own qubits, each cut down to those that it uses."""
    noisy = []
    for circuit in circuits:
        if not isinstance(circuit, QuantumCircuit):
            raise InputError(f"Cannot run a {type(circuit).__name__}. Pass transpiled circuits.")
        if circuit.num_qubits > model.device.num_qubits:
            raise InputError(
                f"A circuit has {circuit.num_qubits} qubits, and {model.device.name} only "
                f"{model.device.num_qubits}. Use a larger device."
            )
        circuit = admit(circuit, model.device.target)
        layout = active_qubits(circuit)
        if len(layout) > MAX_WIDTH:
            raise LimitError(
                f"A circuit uses {len(layout)} qubits, and Simulator.run holds at most "
                f"{MAX_WIDTH}. Use quiesce.Estimator, which has wider engines."
            )
        noisy.append(with_noise(restrict(circuit, layout), Placement(model, layout), complete=True))
        noisy[-1].metadata = circuit.metadata
    given = {name: value for name, value in options.items() if value is not None}
    return AerSimulator().run(noisy, **given)


def export(model: NoiseModel, qubits: Sequence[int]) -> AerSimulator:
    """See `Simulator.to_aer`."""
    device = model.device
    placement = Placement(model, read_qubits("qubits", qubits, device.num_qubits))
    target = _narrowed(device.target, placement.layout)
    backend = AerSimulator(target=target, noise_model=_noise_model(target, placement))
    backend.name = f"{device.name} on qubits {placement.layout}"
    return backend


def _narrowed(target: Target, layout: Sequence[int]) -> Target:
    wires = {qubit: wire for wire, qubit in enumerate(layout)}
    properties = target.qubit_properties and [target.qubit_properties[q] for q in layout]
    narrow = blank_target(target, len(layout), properties)
    for name, places in target.items():
        operation = target.operation_from_name(name)
        if isinstance(operation, type) or None in places:
            narrow.add_instruction(operation, name=name)
        elif not name.startswith(("measure_", "reset_")):  # Aer knows only the plain ones
            kept = {
                tuple(wires[qubit] for qubit in where): rates
                for where, rates in places.items()
                if wires.keys() >= set(where)
            }
            if kept:
                narrow.add_instruction(operation, kept, name=name)
    return narrow


def _noise_model(target: Target, placement: Placement) -> noise.NoiseModel:
    found = noise.NoiseModel(basis_gates=sorted(target.operation_names))
    for name, places in target.items():
        if isinstance(target.operation_from_name(name), Gate):
            for wires in places:
                if wires and len(wires) <= 2:
                    error = as_error(placement.noise(NoiseSource(name, wires)))
                    if error is not None:
                        found.add_quantum_error(error, name, wires)
    for wire, qubit in enumerate(placement.layout):
        zero, one = placement.model.misreading(qubit)
        if zero or one:
            found.add_readout_error([[1 - zero, zero], [one, 1 - one]], [wire])
    replaced = (Delay, Reset) if placement.model.hidden.reset_error else (Delay,)
    # Aer has no public door for these; its own `from_backend` adds delays' noise this way.
    found._custom_noise_passes.append(
        noise.LocalNoisePass(_Channel(placement), replaced, "replace")
    )
    return found


class _Channel:
    """The whole effect of a delay or a reset. A class, since Aer's backends get pickled."""

    def __init__(self, placement: Placement) -> None:
        self._placement = placement

    def __call__(self, operation: Instruction, wires: Sequence[int]) -> Any:
        return as_error(self._placement.noise(NoiseSource.of(operation, tuple(wires))))
