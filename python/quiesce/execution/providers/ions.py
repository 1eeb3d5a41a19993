"""IonQ's native gates, behind a front of the usual ones.

Methods see `rz`, `sx`, `x`, `cz` and `rzz`, which they know how to twirl and to fold. Each
becomes one native gate, and `rz` a shift in the phase of later pulses, so nothing cancels.
"""

from dataclasses import replace
from math import pi, tau

from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.providers import BackendV2
from qiskit.transpiler import InstructionProperties, Target

from quiesce.circuits.layered import extend
from quiesce.device import Device


def is_native(target: Target) -> bool:
    return "gpi2" in target and "rz" not in target


def front(backend: BackendV2) -> Device:
    native, gates = backend.target, get_standard_gate_name_mapping()
    pair = "zz" if "zz" in native else "rzz" if "rzz" in native else "ms"
    target = Target(num_qubits=native.num_qubits, qubit_properties=native.qubit_properties)
    sources = {"sx": "gpi2", "x": "gpi", "cz": pair, "rzz": pair, "measure": "measure"}
    for name, source in sources.items():
        target.add_instruction(gates[name], dict(native[source]))
    free = InstructionProperties(duration=0.0, error=0.0)
    target.add_instruction(gates["rz"], dict.fromkeys(native["gpi2"], free))
    return replace(Device.read(target), name=backend.name)


def lowered(circuit: QuantumCircuit, native: Target) -> QuantumCircuit:
    """In native gates, whose angles are in turns. Only phases just before the readout differ."""
    kinds = {name: native.operation_from_name(name).base_class for name in native.operation_names}
    result = circuit.copy_empty_like()
    phases = dict.fromkeys(circuit.qubits, 0.0)

    def add(name: str, qubits: tuple, *angles: float) -> None:
        extend(result, [CircuitInstruction(kinds[name](*angles), qubits)])

    for item in circuit.data:
        name, qubits = item.name, item.qubits
        if name == "rz":
            phases[qubits[0]] -= float(item.params[0]) / tau
        elif name in ("sx", "x"):
            add("gpi2" if name == "sx" else "gpi", qubits, phases[qubits[0]] % 1)
        elif name in ("cz", "rzz"):
            angle = pi / 2 if name == "cz" else float(item.params[0])
            if "zz" in kinds:
                add("zz", qubits, angle / tau)
            elif "rzz" in kinds:  # Braket's name, in radians
                add("rzz", qubits, angle)
            else:  # XX, between pulses that turn Z into X and back
                for qubit in qubits:
                    add("gpi2", (qubit,), 0.25)
                add("ms", qubits, 0.0, 0.0, angle / tau)
                for qubit in qubits:
                    add("gpi2", (qubit,), 0.75)
            if name == "cz":
                for qubit in qubits:
                    phases[qubit] += 0.25
        elif name != "barrier":
            extend(result, [item])
    return result
