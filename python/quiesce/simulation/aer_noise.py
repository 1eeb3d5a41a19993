"""Our true noise in Aer's terms, for `Simulator.run` and `Simulator.to_aer`.

Aer takes long to import, so nothing imports this module until it is needed.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Delay, Gate, Instruction, Reset
from qiskit.transpiler import Target
from qiskit_aer import AerSimulator, noise

from quiesce.circuits.layered import Kind, Layered
from quiesce.circuits.stretches import resolve_stretches
from quiesce.circuits.structure import active_qubits, restricted
from quiesce.circuits.validation import validate
from quiesce.device import Extras
from quiesce.errors import InputError, LimitError, warn
from quiesce.noise import leakage
from quiesce.noise.model import NoiseModel, read_qubits
from quiesce.noise.noisy import Placement, runnable
from quiesce.noise.published import blank_target
from quiesce.noise.timeline import with_noise
from quiesce.simulation.aer_batches import safe_order
from quiesce.simulation.aer_circuits import as_error, written

MAX_WIDTH = 24  # for a state vector


def run(model: NoiseModel, circuits: Any, options: dict[str, Any]) -> Any:
    """Aer's job for circuits on the device's own qubits, each cut down to those that it uses."""
    qubits = range(model.device.num_qubits)
    seed = options["seed_simulator"]
    noisy = _noisy(model, qubits, circuits, seed, narrow=True)
    given = {name: value for name, value in options.items() if value is not None}
    return AerSimulator().run(noisy, **{**_safe_method(noisy, given["shots"]), **given})


def _safe_method(circuits: Sequence[QuantumCircuit], shots: int) -> dict[str, str]:
    """The caller's order stands, so a batch that is not in a safe one gets a single method."""
    is_safe = safe_order(circuits, shots)[:1] in ([], [0])
    return {} if is_safe else {"method": "statevector"}


def _noisy(
    model: NoiseModel, qubits: Sequence[int], given: Any, seed: int | None, *, narrow: bool
) -> list[QuantumCircuit]:
    """One circuit or a list of them, whose qubit k is `qubits[k]`, with the noise written out."""
    circuits = []
    warnings = set()
    rng = np.random.default_rng(seed)
    for circuit in given if isinstance(given, list | tuple) else [given]:
        if not isinstance(circuit, QuantumCircuit):
            raise InputError(f"Cannot run a {type(circuit).__name__}. Pass transpiled circuits.")
        if circuit.num_qubits > len(qubits):
            raise InputError(
                f"A circuit has {circuit.num_qubits} qubits, and {model.device.name} only "
                f"{len(qubits)}. Use a larger device."
            )
        layered = Layered.of(validate(circuit, model.device.target))
        layered = runnable(resolve_stretches(layered, qubits, model.device))
        wires = active_qubits(layered) if narrow else range(layered.width)
        copies = 2 if model.lifelike.leakage else 1
        if narrow and len(wires) > MAX_WIDTH // copies:
            raise LimitError(
                f"A circuit uses {len(wires)} qubits, and Simulator.run holds at most "
                f"{MAX_WIDTH // copies}. Use quiesce.Estimator, which has wider engines."
            )
        layout = [qubits[wire] for wire in wires]
        placement = Placement(model, layout, moment=int(rng.integers(2**62)))
        layered = restricted(layered, wires) if narrow else layered
        noisy = with_noise(_with_sloped_symbols(layered, placement), placement)
        if model.lifelike.leakage:
            noisy = leakage.flagged(noisy, model.lifelike.leakage)
        circuits.append(written(noisy, placement, range(copies * len(wires)), complete=True))
        circuits[-1].metadata = circuit.metadata
        warnings.update(model.gaps.warnings(layout))
    for message in sorted(warnings):
        warn(message, stacklevel=4)
    return circuits


def _with_sloped_symbols(layered: Layered, placement: Placement) -> Layered:
    """Aer binds parameters after the noise is written, so their `rzz` angles hold the slope."""
    rows, symbols = layered.rows.copy(), list(layered.symbols)
    for index in np.flatnonzero(layered.where(Kind.RZZ) & (rows["symbol"] != 0)).tolist():
        row = rows[index]
        slope = placement.model.angle_slope(
            (placement.layout[row["a"]], placement.layout[row["b"]])
        )
        symbols.append((1 + slope) * layered.angle(0.0, int(row["symbol"])))
        row["symbol"] = len(symbols)
    return replace(layered, rows=rows, symbols=symbols)


def export(model: NoiseModel, qubits: Sequence[int], extras: Extras) -> AerSimulator:
    """See `Simulator.to_aer`."""
    device = model.device
    placement = Placement(model, read_qubits("qubits", qubits, device.num_qubits))
    target = _narrowed(device.target, placement.layout)
    by_angle = model.has_slopes and "rzz" in target.operation_names
    if model.lifelike.is_timed or model.lifelike.leakage or by_angle:
        backend = _Scheduling(target=target)
        backend._placement = placement
    else:
        backend = AerSimulator(target=target, noise_model=_noise_model(target, placement))
    backend.name = f"{device.name} on qubits {placement.layout}"
    wires = {qubit: wire for wire, qubit in enumerate(placement.layout)}
    zz = {(wires[a], wires[b]): hertz for (a, b), hertz in extras.zz.items() if {a, b} <= {*wires}}
    backend._extras = Extras({}, zz, extras.layer_factor)
    return backend


class _Scheduling(AerSimulator):
    """Noise that depends on the whole circuit fits no noise model, so it is added at each run."""

    _placement: Placement

    def run(self, circuits: Any, parameter_binds: Any = None, **options: Any) -> Any:
        seed = options.get("seed_simulator", self.options.seed_simulator)
        noisy = _noisy(self._placement.model, self._placement.layout, circuits, seed, narrow=False)
        if self.options.method == "automatic":
            options = {**_safe_method(noisy, options.get("shots", self.options.shots)), **options}
        return super().run(noisy, parameter_binds, **options)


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
                    error = as_error(placement.after(name, wires))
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
        model = self._placement.model
        qubit = self._placement.layout[wires[0]]
        if operation.name != "delay":
            return as_error(model.after(operation.name, (qubit,)))
        return as_error(model.idle(qubit, model.device.seconds(operation.duration, operation.unit)))
