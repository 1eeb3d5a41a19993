"""The state after any circuit: a `Statevector` for each way that its measurements can fall."""

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import (
    CASE_DEFAULT,
    BreakLoopOp,
    Clbit,
    ContinueLoopOp,
    Delay,
    ForLoopOp,
    IfElseOp,
    Measure,
    Reset,
    Store,
    SwitchCaseOp,
    WhileLoopOp,
)
from qiskit.circuit.classical import expr
from qiskit.circuit.library import Initialize, PermutationGate
from qiskit.quantum_info import Operator, Statevector

_PROJECTORS = [np.diag([1, 0]), np.diag([0, 1])]
_RESETS = [np.diag([1, 0]), np.array([[0, 1], [0, 0]])]


def final_states(circuit, values):
    """Unnormalised states, whose expectation values add up to the circuit's."""
    start = Statevector.from_int(0, 2**circuit.num_qubits), (0,) * circuit.num_clbits, None
    known = dict(zip(circuit.parameters, values, strict=True))
    ends = _run(circuit, range(circuit.num_qubits), range(circuit.num_clbits), known, [start])
    return [state for state, _, _ in ends]


def density_matrix(circuit, values):
    """The final state. `values` are in the order of the circuit's parameters."""
    if circuit.num_clbits or circuit.count_ops().keys() & {"reset", "for_loop"}:
        states = final_states(circuit, values)
    else:
        states = [Statevector(circuit.assign_parameters(values))]
    return sum(np.outer(state.data, state.data.conj()) for state in states)


def mismatch(first, second):
    """The largest entry by which two circuits' unitaries differ, but for a phase.

    `Operator.equiv` takes the phase from an entry that may be tiny, and so magnifies round-off.
    """
    product = Operator(first).data @ Operator(second).data.conj().T
    return abs(product - product[0, 0] * np.eye(len(product))).max()


def distance(translation, circuit):
    """The mismatch of a circuit and its translation, which may have moved the qubits."""
    width = circuit.num_qubits
    expected = QuantumCircuit(width).compose(circuit, translation.start)
    moves = np.take(translation.start, np.argsort(translation.end))
    expected.append(PermutationGate(moves), range(width))
    return mismatch(translation.layered.circuit, expected)


def _run(circuit, qubits, cells, known, branches):
    """A branch is a state, the classical bits, and the jump that it is in the middle of."""
    index = dict(zip([*circuit.qubits, *circuit.clbits], [*qubits, *cells], strict=True))
    for item in circuit.data:
        where = [index[q] for q in item.qubits], [index[c] for c in item.clbits], known
        branches = [
            after
            for branch in branches
            for after in ([branch] if branch[2] else _step(item.operation, where, index, branch))
            if np.linalg.norm(after[0].data) > 1e-9
        ]
    return branches


def _step(operation, where, index, branch):
    (qubits, cells, known), (state, memory, _) = where, branch

    def stored(cell, value):
        return (*memory[:cell], int(value), *memory[cell + 1 :])

    if isinstance(operation, Measure):
        outcomes = enumerate(_PROJECTORS)
        return [(state.evolve(Operator(p), qubits), stored(cells[0], k), None) for k, p in outcomes]
    if isinstance(operation, Reset):
        return [(state.evolve(Operator(kraus), qubits), memory, None) for kraus in _RESETS]
    if isinstance(operation, Store):
        value = _value(operation.rvalue, index, memory)
        return [(state, stored(index[operation.lvalue.var], value), None)]
    if isinstance(operation, BreakLoopOp | ContinueLoopOp):
        return [(state, memory, operation.name)]
    if isinstance(operation, ForLoopOp | WhileLoopOp):
        return _loop(operation, where, index, branch)
    if hasattr(operation, "blocks"):
        body = _chosen(operation, index, memory)
        return [branch] if body is None else _run(body, *where, [branch])
    if cells or isinstance(operation, Initialize):
        return _run(operation.definition, *where, [branch])
    if isinstance(operation, Delay) or not qubits:
        return [branch]
    alone = QuantumCircuit(len(qubits))
    alone.append(operation, alone.qubits)
    return [(state.evolve(alone.assign_parameters(known, strict=False), qubits), memory, None)]


def _chosen(operation, index, memory):
    if isinstance(operation, IfElseOp):
        return operation.params[not _value(operation.condition, index, memory)]
    if isinstance(operation, SwitchCaseOp):
        cases = operation.cases()
        return cases.get(_value(operation.target, index, memory), cases.get(CASE_DEFAULT))
    return operation.body


def _loop(loop, where, index, branch):
    counted = isinstance(loop, ForLoopOp)
    indices, variable, body = loop.params if counted else (range(100), None, loop.blocks[0])
    going, left = [branch], []
    for turn in indices:
        if not counted:
            left += [each for each in going if not _value(loop.condition, index, each[1])]
            going = [each for each in going if _value(loop.condition, index, each[1])]
        known = where[2] if variable is None else {**where[2], variable: turn}
        ends = _run(body, *where[:2], known, going)
        left += [(state, memory, None) for state, memory, jump in ends if jump == "break_loop"]
        going = [(state, memory, None) for state, memory, jump in ends if jump != "break_loop"]
    return left + going


def _value(node, index, memory):
    def of(inner):
        return _value(inner, index, memory)

    if isinstance(node, tuple):
        return of(node[0]) == node[1]
    if isinstance(node, Clbit):
        return memory[index[node]]
    if isinstance(node, expr.Var):
        return of(node.var)
    if isinstance(node, expr.Unary):
        return not of(node.operand)
    if isinstance(node, expr.Binary):
        assert node.op is expr.Binary.Op.BIT_XOR
        return of(node.left) ^ of(node.right)
    return sum(of(bit) << place for place, bit in enumerate(node))
