"""Changes to a device that its published calibration shows."""

from __future__ import annotations

from copy import deepcopy
from dataclasses import dataclass
from math import exp, inf, isnan
from typing import Any

from qiskit.circuit import Gate, Parameter
from qiskit.circuit.library import RXGate, RZZGate
from qiskit.transpiler import InstructionProperties, QubitProperties, Target

from quiesce.errors import InputError
from quiesce.noise import channels
from quiesce.noise.channels import Floats

CHANNELS = ("device", "depolarizing", "dephasing", "amplitude_damping")


@dataclass(frozen=True)
class Changes:
    """See `Simulator` for the meaning of each."""

    one_qubit_noise: bool = True
    two_qubit_noise: bool = True
    readout_noise: bool = True
    coherence: float = 1.0
    channel: str = "device"

    def apply(self, target: Target) -> Target:
        """The calibration that the changed device publishes."""
        if self == Changes():
            return target
        qubits = target.qubit_properties and [self._qubit(q) for q in target.qubit_properties]
        changed = blank_target(target, target.num_qubits, qubits)
        for name, places in target.items():
            operation = target.operation_from_name(name)
            if isinstance(operation, type):
                changed.add_instruction(operation, name=name)
                continue
            if isinstance(operation, Gate):
                places = {
                    where: rates and self._gate(rates, operation.num_qubits, where, qubits)
                    for where, rates in places.items()
                }
            elif name.startswith("measure") and not self.readout_noise:
                places = {
                    where: rates and InstructionProperties(rates.duration, 0.0)
                    for where, rates in places.items()
                }
            changed.add_instruction(operation, dict(places), name=name)
        return changed

    def _qubit(self, qubit: QubitProperties | None) -> QubitProperties:
        qubit = qubit or QubitProperties()
        if self.channel != "device":
            return QubitProperties(frequency=qubit.frequency)
        t1, t2 = (time and time * self.coherence for time in (qubit.t1, qubit.t2))
        return QubitProperties(t1, t2, qubit.frequency)

    def _gate(
        self,
        rates: InstructionProperties,
        width: int,
        where: tuple[int, ...] | None,
        qubits: list[QubitProperties] | None,
    ) -> InstructionProperties:
        if not (self.one_qubit_noise if width == 1 else self.two_qubit_noise):
            # A gate that took time would relax, for anyone who builds noise from this calibration.
            return InstructionProperties(duration=0.0, error=0.0)
        if self.coherence == 1 or not (rates.duration and where and qubits) or width > 2:
            return rates
        decays = [
            relaxation(decay_rates(qubits[q].t1, qubits[q].t2), rates.duration) for q in where
        ]
        floor = float(channels.infidelity(channels.on_each(decays)))
        return InstructionProperties(rates.duration, max(rates.error or 0.0, floor))


def listed_fractional_gates(
    backend: Any,
) -> dict[tuple[str, tuple[int, ...]], InstructionProperties]:
    """The calibration of `rx` and `rzz`, which a Heron lists even where its `Target` lacks them."""
    has_properties = callable(getattr(backend, "properties", None))
    properties: Any = backend.properties() if has_properties else None
    listed = {}
    for gate in getattr(properties, "gates", ()):
        if gate.gate in ("rx", "rzz"):
            figures = properties.gate_property(gate.gate, gate.qubits)
            if "gate_error" in figures and "gate_length" in figures:
                rates = InstructionProperties(figures["gate_length"][0], figures["gate_error"][0])
                listed[gate.gate, tuple(gate.qubits)] = rates
    return listed


def with_fractional_gates(target: Target, backend: Any, *, stand_ins: bool = True) -> Target:
    """A `Target` with `rx` and `rzz`, as `backend` lists them.

    With `stand_ins`, the calibration of `sx` or `cz` serves wherever it lists no working gate.
    """
    listed, extended = listed_fractional_gates(backend), deepcopy(target)
    for gate, like in (RXGate(Parameter("θ")), "sx"), (RZZGate(Parameter("θ")), "cz"):
        places = {at: rates for (name, at), rates in listed.items() if name == gate.name}
        if stand_ins and like in target:
            working = {at: rates for at, rates in places.items() if rates.error < 1}
            places = {at: working.get(at, rates) for at, rates in target[like].items()}
        if places and gate.name not in target:
            extended.add_instruction(gate, places)
    if "rzz" not in extended:
        raise InputError(
            "Only a device with cz can be given fractional gates. "
            "Pass a Heron, such as FakeKingston(), or leave out fractional_gates."
        )
    return extended


def blank_target(like: Target, num_qubits: int, qubits: list[QubitProperties] | None) -> Target:
    """A `Target` with the timing rules of another, and no instructions."""
    return Target(
        description=like.description,
        num_qubits=num_qubits,
        dt=like.dt,
        granularity=like.granularity,
        min_length=like.min_length,
        pulse_alignment=like.pulse_alignment,
        acquire_alignment=like.acquire_alignment,
        qubit_properties=qubits,
    )


def decay_rates(t1: float | None, t2: float | None) -> tuple[float, float]:
    """1/T1 and 1/T2, or zero without one. T2 is cut to 2·T1, the most that physics allows."""
    t1, t2 = (inf if not time or isnan(time) else time for time in (t1, t2))
    return 1 / t1, 1 / min(t2, 2 * t1)


def relaxation(rates: tuple[float, float], seconds: float) -> Floats:
    """Thermal relaxation at zero temperature."""
    return channels.damping(exp(-seconds * rates[0]), exp(-seconds * rates[1]))
