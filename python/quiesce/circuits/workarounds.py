"""Workarounds for what older releases of Qiskit lack or get wrong.

No version number is read. Each fault is detected by trying it once on a tiny circuit.
"""

import io
import math
from collections.abc import Mapping
from functools import cache
from typing import Any

from qiskit import QuantumCircuit, qpy, transpile
from qiskit.circuit import CircuitInstruction, Parameter, ParameterExpression
from qiskit.circuit.classical import expr
from qiskit.converters import circuit_to_dag
from qiskit.transpiler import Target

from quiesce.circuits.nested import holds, keep, map_blocks, rewrite
from quiesce.errors import InputError


def evaluate(expression: ParameterExpression, values: Mapping[Parameter, float]) -> Any:
    """`expression.bind_all(values)`, which came with Qiskit 2.2."""
    if hasattr(expression, "bind_all"):
        return expression.bind_all(values)
    try:
        return expression.bind({p: values[p] for p in expression.parameters}).numeric()
    except (ZeroDivisionError, RuntimeError):
        return math.nan


def with_savable_phase(circuit: QuantumCircuit) -> QuantumCircuit:
    """Qiskit 2.1 cannot save some global phases that its transpiler makes. No value needs them."""
    if isinstance(circuit.global_phase, ParameterExpression):
        try:
            qpy.dump(QuantumCircuit(global_phase=circuit.global_phase), io.BytesIO())
        except AttributeError:
            circuit = circuit.copy()
            circuit.global_phase = 0
    return circuit


def translated_by_block(circuit: QuantumCircuit, target: Target) -> QuantumCircuit:
    """The circuit in the target's gates, with each block translated by itself.

    Given the whole circuit, Qiskit 2.1 may skip a block whose inner block needs no translating.
    """

    def translated(block: QuantumCircuit) -> QuantumCircuit:
        return transpile(block, target=target, optimization_level=0)

    def write(mended: QuantumCircuit, item: CircuitInstruction) -> None:
        if item.is_control_flow():
            item = item.replace(operation=map_blocks(item.operation, translated))
        keep(mended, item)

    return translated(rewrite(circuit, write))


@cache
def takes_index_for_parameter() -> bool:
    """Whether a `for` loop's index is among its circuit's parameters."""
    circuit = QuantumCircuit(1)
    with circuit.for_loop(range(2)) as index:
        circuit.rx(index, 0)
    return bool(circuit.num_parameters)


@cache
def _overlooks_conditions() -> bool:
    circuit = QuantumCircuit(1, 1)
    circuit.if_test((circuit.clbits[0], 1), QuantumCircuit(1), [0], [])
    dag = circuit_to_dag(circuit)
    return dag.clbits[0] in set(dag.idle_wires())


def with_conditions_seen(circuit: QuantumCircuit) -> QuantumCircuit:
    """The circuit with its conditions in a form that Qiskit's passes respect.

    Before Qiskit 2.3, a branch may be moved ahead of the measurement that it tests. That happens
    to a (bits, value) test of bits that the branch does not list, and never to an expression.
    """
    if not (circuit.has_control_flow_op() and _overlooks_conditions()):
        return circuit
    return rewrite(circuit, _write_with_expression)


def _write_with_expression(mended: QuantumCircuit, item: CircuitInstruction) -> None:
    flow = item.operation if item.is_control_flow() else None
    test = getattr(flow, "condition", None)
    if flow is not None and isinstance(test, tuple):
        bits = test[0] if hasattr(test[0], "size") else [test[0]]
        if not set(bits) <= set(item.clbits):
            flow.condition = expr.lift_legacy_condition(test)
            item = item.replace(operation=flow)
    keep(mended, item)


@cache
def _routing_moves_stores() -> bool:
    circuit = QuantumCircuit(3, 2)
    circuit.cx([0, 1, 2], [1, 2, 0])
    circuit.measure(0, 0)
    circuit.store(circuit.clbits[1], expr.logic_not(circuit.clbits[0]))
    routed = transpile(circuit, coupling_map=[[0, 1], [1, 2]], optimization_level=0)
    names = [item.name for item in routed.data]
    return names.index("store") < names.index("measure")


def check_routable(circuit: QuantumCircuit) -> None:
    """Refuse a circuit whose meaning this release's router would change."""
    if holds(circuit, "store") and _routing_moves_stores():
        raise InputError(
            "The circuit needs routing, and this release of Qiskit would move its `store` ahead of "
            "the measurement that it reads. Upgrade Qiskit, or test the measured bits directly."
        )
