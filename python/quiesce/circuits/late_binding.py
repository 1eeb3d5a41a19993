"""Gates that can be synthesised only once their parameters have values.

Examples are a `HamiltonianGate`, a fractional power of a rotation, and a user's gate that is given
by its matrix. One circuit must serve all of a pub's parameter sets. So such a gate is synthesised
for each set, always into the same sequence of gates, and each angle that differs between the sets
becomes a *derived* parameter, with one value for each set.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit, generate_preset_pass_manager
from qiskit.circuit import CircuitInstruction, Instruction, Parameter
from qiskit.circuit.library import HamiltonianGate, PauliEvolutionGate
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator
from qiskit.synthesis import ProductFormula
from qiskit.transpiler import PassManager, Target

from quiesce.circuits import names, shannon
from quiesce.circuits.layered import extend
from quiesce.circuits.loops import unrolled
from quiesce.circuits.nested import rewrite
from quiesce.circuits.validation import alone, validate
from quiesce.errors import InputError, LimitError

DERIVED = "quiesce_angle_"  # the names of derived parameters start with this

_WIDEST_MATRIX = 6  # qubits; its circuit has about 2,500 two-qubit gates
_SAME_ANGLE = 1e-12  # radians

Columns = Mapping[str, NDArray[np.float64]]  # each parameter's value in each set, by name


def with_late_gates_written_out(
    circuit: QuantumCircuit, values: Columns, target: Target
) -> tuple[QuantumCircuit, Columns]:
    """A validated circuit in gates that need no values, and the derived parameters that it has.

    It is the circuit itself if it has no such gate.
    """
    writer = _Writer(values, target)
    if not (circuit.num_parameters and writer.holds_late_gate(circuit)):
        return circuit, {}
    # A loop's index may be among a gate's parameters.
    return rewrite(unrolled(circuit), writer.write), writer.derived


def opened(circuit: QuantumCircuit, target: Target) -> QuantumCircuit:
    """A validated circuit with its subcircuits and product formulas replaced by their gates."""
    if all(item.is_standard_gate() for item in circuit.data):
        return circuit

    def write(built: QuantumCircuit, item: CircuitInstruction) -> None:
        body = None if item.is_standard_gate() else _subcircuit(item.operation, target)
        if body is None:
            extend(built, [item])
        else:
            built.compose(opened(body, target), item.qubits, item.clbits, inplace=True)

    return rewrite(circuit, write)


def _subcircuit(operation: Any, target: Target) -> QuantumCircuit | None:
    """The gates that the transpiler is sure to write for the operation, if it has no choice."""
    if not isinstance(operation, Instruction) or names.is_offered(operation, target):
        return None
    if isinstance(operation, PauliEvolutionGate):
        return operation.definition if isinstance(operation.synthesis, ProductFormula) else None
    return _open_definition(operation)


class _Writer:
    def __init__(self, values: Columns, target: Target) -> None:
        self._values, self._target = values, target
        self.derived: dict[str, NDArray[np.float64]] = {}
        self._late_kinds: dict[Any, bool] = {}
        # A repeated gate is one object. Each entry holds its operation, so the id stays its own.
        self._written: dict[int, tuple[Any, QuantumCircuit]] = {}

    def holds_late_gate(self, circuit: QuantumCircuit) -> bool:
        return any(self._is_late(i.operation) for i in circuit.data if not i.is_standard_gate())

    def write(self, built: QuantumCircuit, item: CircuitInstruction) -> None:
        if item.is_standard_gate() or item.is_control_flow() or not self._is_late(item.operation):
            extend(built, [item])
            return
        operation = item.operation
        if id(operation) not in self._written:
            body = _open_definition(operation)
            written = self._for_all_sets(operation) if body is None else rewrite(body, self.write)
            self._written[id(operation)] = operation, written
        built.compose(self._written[id(operation)][1], item.qubits, item.clbits, inplace=True)

    def _is_late(self, operation: Any) -> bool:
        """Whether the operation is, or holds, a gate that cannot be synthesised unbound."""
        if hasattr(operation, "blocks"):
            return any(map(self.holds_late_gate, operation.blocks))
        if not any(
            getattr(value, "parameters", None) for value in getattr(operation, "params", ())
        ):
            return False
        if not isinstance(operation, Instruction):  # an annotated one
            return self._fails_unbound(operation)
        if operation.name == "delay" or names.is_offered(operation, self._target):
            return False
        body = _open_definition(operation)
        if body is not None:
            return self.holds_late_gate(body)
        if isinstance(operation, PauliEvolutionGate):  # a trial of a product formula would be slow
            return not isinstance(operation.synthesis, ProductFormula)
        if isinstance(operation, HamiltonianGate):
            return True
        kind = operation.base_class, operation.name, operation.num_qubits
        if kind not in self._late_kinds:
            self._late_kinds[kind] = self._fails_unbound(operation)
        return self._late_kinds[kind]

    def _fails_unbound(self, operation: Any) -> bool:
        try:
            self._synthesised(alone(operation))
        except InputError:
            return True
        return False

    @cached_property
    def _passes(self) -> PassManager:
        return generate_preset_pass_manager(
            0, basis_gates=["rz", "ry", "u", "cx"], qubits_initially_zero=False
        )

    def _synthesised(self, gate: QuantumCircuit) -> QuantumCircuit:
        try:
            return self._passes.run(validate(gate, self._target))
        except (QiskitError, TypeError) as error:
            raise InputError(
                f"The gate {gate.data[0].name!r} cannot be written in standard gates "
                f"({error!s:.200}). Give it a definition or a matrix."
            ) from error

    def _for_all_sets(self, operation: Any) -> QuantumCircuit:
        """One circuit that is the gate, up to a phase, in each parameter set."""
        gate = alone(operation)
        table = np.column_stack([self._values[parameter.name] for parameter in gate.parameters])
        rows, row_of_set = np.unique(table, axis=0, return_inverse=True)
        circuits = [self._synthesised(gate.assign_parameters(row)) for row in rows.tolist()]
        shape = _shape(circuits[0])
        if any(_shape(circuit) != shape for circuit in circuits[1:]):
            _check_has_small_matrix(operation, circuits)
            circuits = [shannon.decomposed(Operator(circuit).data) for circuit in circuits]
        merged = QuantumCircuit(circuits[0].qubits, circuits[0].clbits)
        for items in zip(*(circuit.data for circuit in circuits), strict=True):
            step = items[0].operation
            if items[0].is_standard_gate() and step.params:
                angles = np.array([item.params for item in items], dtype=float)[row_of_set.ravel()]
                step = step.base_class(*map(self._angle, angles.T))
                if step.name in ("rxx", "ryy", "rzz") and step.params == [0.0]:
                    continue
            merged.append(step, items[0].qubits, items[0].clbits, copy=False)
        return merged

    def _angle(self, by_set: NDArray[np.float64]) -> Any:
        """A number if all sets agree on it, and otherwise a new parameter."""
        if np.abs(by_set).max() < _SAME_ANGLE:
            return 0.0
        if np.ptp(by_set) < _SAME_ANGLE:
            return float(by_set[0])
        name = f"{DERIVED}{len(self.derived)}"
        self.derived[name] = by_set
        return Parameter(name)


def _open_definition(operation: Any) -> QuantumCircuit | None:
    """The definition of a user's gate, if it can be worked out with its parameters unbound."""
    if not isinstance(operation, Instruction) or names.is_qiskits(operation):
        return None
    return None if names.waits_for_values(operation) else names.definition_of(operation)


def _shape(circuit: QuantumCircuit) -> list[tuple]:
    """All but the angles of its gates."""
    return [
        (item.name if item.is_standard_gate() else item.operation, item.qubits, item.clbits)
        for item in circuit.data
    ]


def _check_has_small_matrix(operation: Any, circuits: list[QuantumCircuit]) -> None:
    steps = (item for circuit in circuits for item in circuit.data)
    unitary = all(item.is_standard_gate() or item.name == "barrier" for item in steps)
    if not unitary or operation.num_qubits > _WIDEST_MATRIX:
        raise LimitError(
            f"The parameter sets give {operation.name!r} different gates, and only a unitary on at "
            f"most {_WIDEST_MATRIX} qubits can then share one circuit. Pass one pub for each set."
        )
