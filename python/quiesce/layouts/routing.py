"""Laying out and routing a circuit that has control flow.

Qiskit's stages need help with two things. Its Sabre layout does not look inside blocks, so it may
put the qubits of a branch far apart. And its router forgets that a jump can leave a block early.
"""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass

from qiskit import QuantumCircuit
from qiskit.circuit import CONTROL_FLOW_OP_NAMES, Gate
from qiskit.converters import circuit_to_dag, dag_to_circuit
from qiskit.dagcircuit import DAGCircuit
from qiskit.passmanager import BaseController, PassManagerState, WorkflowStatus
from qiskit.transpiler import Layout, PropertySet, TransformationPass

from quiesce.circuits import jumps
from quiesce.circuits.structure import walk


@dataclass
class Trial:
    """A circuit part way through the transpiler, with what the passes have recorded for it."""

    dag: DAGCircuit
    properties: PropertySet

    def copy(self) -> Trial:
        copies = {key: copy(value) for key, value in self.properties.items()}
        return Trial(copy(self.dag), PropertySet(copies))

    def run(self, *stages: BaseController) -> Trial:
        """Take this trial, and not a copy, through `stages`."""
        for stage in stages:
            state = PassManagerState(WorkflowStatus(), self.properties)
            self.dag, _ = stage.execute(self.dag, state)
        return self


class LayOutControlFlow(TransformationPass):
    """A layout stage that also routes the circuit, if it has control flow.

    Args:
        layout: Qiskit's layout stage, which is all that runs for any other circuit.
        embedding: The passes that widen a circuit to the device, once it has a layout.
        routing: Qiskit's routing stage.
    """

    def __init__(
        self, layout: BaseController, embedding: BaseController, routing: BaseController
    ) -> None:
        super().__init__()
        self.layout, self.embedding, self.routing = layout, embedding, routing

    def run(self, dag: DAGCircuit) -> DAGCircuit:
        if not has_control_flow(dag):
            return Trial(dag, self.property_set).run(self.layout).dag
        circuit = jumps.before_routing(dag_to_circuit(dag))
        if not self.property_set["layout"]:
            self.property_set["layout"] = self._layout_for(circuit)
        trial = Trial(circuit_to_dag(circuit), self.property_set).run(self.embedding, self.routing)
        return circuit_to_dag(jumps.after_routing(dag_to_circuit(trial.dag)))

    def _layout_for(self, circuit: QuantumCircuit) -> Layout:
        """The layout that Qiskit would choose if the gates of all blocks ran one after another."""
        flat = QuantumCircuit(circuit.qubits)
        for register in circuit.qregs:
            flat.add_register(register)
        for item, qubits in walk(circuit):
            if isinstance(item.operation, Gate) and qubits:
                flat.append(item.operation, qubits, copy=False)
        found = Trial(circuit_to_dag(flat), PropertySet()).run(self.layout).properties["layout"]
        layout = Layout({qubit: found[qubit] for qubit in circuit.qubits})
        for register in circuit.qregs:
            layout.add_register(register)
        return layout


def has_control_flow(dag: DAGCircuit) -> bool:
    return not CONTROL_FLOW_OP_NAMES.isdisjoint(dag.count_ops(recurse=False))
