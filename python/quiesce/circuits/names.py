"""Whether an instruction is what its name says."""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit
from qiskit.circuit import ControlledGate, Gate, Instruction
from qiskit.circuit.equivalence_library import SessionEquivalenceLibrary
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator
from qiskit.transpiler import Target
from qiskit.transpiler.passes.synthesis.plugin import HighLevelSynthesisPluginManager

from quiesce.errors import InputError

_STANDARD = get_standard_gate_name_mapping()
_GATES = frozenset(name for name, operation in _STANDARD.items() if isinstance(operation, Gate))
_READ_HERE = frozenset({*_STANDARD, "barrier", "box", "for_loop", "if_else", "initialize", "store"})
# quiesce knows these by their first word, since devices have their own, such as "measure_2".
_FAMILIES = (
    "measure",
    "reset",
    "delay",
    "barrier",
    "store",
    "break",
    "continue",
    "switch",
    "while",
)
_NATIVE_TO_QISKIT = frozenset({"unitary", "pauli_product_measurement", "pauli_product_rotation"})
_SAME = 1e-10


def is_qiskits(operation: Instruction) -> bool:
    """Whether this is of one of Qiskit's own classes, and has not been given a misleading name."""
    kind = operation.base_class
    if kind in (Gate, Instruction, ControlledGate) or not kind.__module__.startswith("qiskit."):
        return False
    name = operation.name
    if name in _STANDARD:
        return kind is _STANDARD[name].base_class
    own = kind.__name__.lower()
    return not _is_read_here(name) or name.replace("_", "") in (own, own.removesuffix("op"))


def is_known(operation: Instruction, target: Target | None) -> bool:
    """Whether quiesce or, given a target, the transpiler or the device would go by this name."""
    name = operation.name
    if _is_read_here(name):
        return True
    return target is not None and (
        name in target.operation_names
        or name in _synthesised()
        or SessionEquivalenceLibrary.has_entry(operation)
    )


def is_offered(operation: Instruction, target: Target | None) -> bool:
    """Whether this is the device's own instruction, as a vendor or a pulse designer defines one."""
    name = operation.name
    if target is None or name not in target.operation_names or name in _STANDARD:
        return False
    offered = target.operation_from_name(name)
    if isinstance(offered, type):
        return isinstance(operation, offered)
    if _signature(offered) != _signature(operation):
        return False
    if type(operation) is type(offered) and type(offered) not in (Gate, Instruction):
        return True
    if not isinstance(offered, Gate) or offered.num_qubits > 2:
        return definition_of(operation) is None
    own = QuantumCircuit(offered.num_qubits)
    other = QuantumCircuit(offered.num_qubits)
    own.append(operation, own.qubits)
    other.append(offered, other.qubits)
    given = dict(zip(offered.params, operation.params, strict=True))
    other.assign_parameters({p: given[p] for p in other.parameters if p in given}, inplace=True)
    opaque = any(_matrix(each, each) is None for each in (own, other))
    return opaque or _phase_between(own, other) is not None


def may_be_a_devices(operation: Instruction) -> bool:
    """Whether an instruction with no definition may yet turn out to be one that a device knows."""
    name = operation.name
    if name in _READ_HERE:
        return False
    if name.startswith(("measure", "reset")):
        shape = (1, int(name.startswith("measure")))
        return not isinstance(operation, Gate) and _signature(operation)[:2] == shape
    return not name.startswith(_FAMILIES)


def measures_and_resets(operation: Instruction) -> bool:
    named = operation.name.startswith("measure_reset")
    return named and may_be_a_devices(operation) and definition_of(operation) is None


def waits_for_values(operation: Instruction) -> bool:
    """Whether a user's gate has parameters, and no definition as long as they are unbound."""
    name = operation.name
    if _is_read_here(name) and name not in _GATES - {"global_phase"}:
        return False  # meanwhile it would be taken for a measurement or a delay, say
    if not operation.is_parameterized():
        return False
    try:
        return operation.definition is None and hasattr(operation, "__array__")
    except (QiskitError, ArithmeticError, RuntimeError, TypeError, ValueError):
        return True


def definition_of(operation: Instruction) -> QuantumCircuit | None:
    try:
        definition = operation.definition
    except (QiskitError, ArithmeticError, TypeError, ValueError) as error:
        raise InputError(
            f"The gate {operation.name!r} cannot be worked out ({error}). Check its parameters."
        ) from error
    if definition is not None and definition.num_qubits != operation.num_qubits:
        raise InputError(
            f"The gate {operation.name!r} acts on {operation.num_qubits} qubits, and its "
            f"definition on {definition.num_qubits}. Make them equal."
        )
    return definition


def namesake(operation: Instruction, body: QuantumCircuit) -> QuantumCircuit | None:
    """Qiskit's gate of the same name, if `body` is that gate, as a file's own `ecr` often is."""
    if operation.name not in _GATES:
        return None
    model = _STANDARD[operation.name]
    if not operation.num_qubits or _signature(operation) != _signature(model):
        return None
    standard = QuantumCircuit(operation.num_qubits)
    try:
        standard.append(model.base_class(*operation.params), standard.qubits)
    except QiskitError:
        return None
    phase = _phase_between(body, standard)
    if phase is None or (body.num_parameters and abs(phase) > _SAME):
        return None
    standard.global_phase = phase  # which a control would make a relative one
    return standard


def hides_another_gate(operation: Any) -> bool:
    """Whether this is, or holds, a user's gate that is not the standard gate of its name."""
    if not isinstance(operation, Instruction) or is_qiskits(operation):
        return False
    definition = definition_of(operation)
    if definition is None:
        return False
    if operation.name in _GATES and namesake(operation, definition) is None:
        return True
    inner = {id(s.operation): s.operation for s in definition.data if not s.is_standard_gate()}
    return any(map(hides_another_gate, inner.values()))


def _is_read_here(name: str) -> bool:
    return name in _READ_HERE or name.startswith(_FAMILIES)


@cache
def _synthesised() -> frozenset[str]:
    return _NATIVE_TO_QISKIT.union(HighLevelSynthesisPluginManager().op_names())


def _signature(operation: Instruction) -> tuple[int, int, int]:
    return operation.num_qubits, operation.num_clbits, len(operation.params)


def _matrix(circuit: QuantumCircuit, like: QuantumCircuit) -> NDArray[np.complex128] | None:
    """At arbitrary values of the parameters of `like`, where two different gates do not agree."""
    values = {p: np.sqrt(2 + index) for index, p in enumerate(like.parameters)}
    if values:
        circuit = circuit.assign_parameters(values, strict=False)
    try:
        return Operator(circuit).data
    except (QiskitError, TypeError):
        return None


def _phase_between(circuit: QuantumCircuit, model: QuantumCircuit) -> float | None:
    """The global phase that turns `model` into `circuit`, if one does."""
    own = _matrix(circuit, model)
    other = _matrix(model, model)
    if own is None or other is None:
        return None
    phase = float(np.angle(np.vdot(other, own)))
    return phase if np.abs(own - np.exp(1j * phase) * other).max() < _SAME else None
