"""Questions about a circuit's shape, and the moves between its qubits and wires.

A circuit's *wires* are its active qubits, numbered from zero.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from operator import attrgetter

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit
from qiskit.circuit import (
    CircuitInstruction,
    ClassicalRegister,
    Clbit,
    ControlFlowOp,
    Gate,
    Qubit,
    SwitchCaseOp,
)
from qiskit.circuit.classical import expr
from qiskit.circuit.library import get_standard_gate_name_mapping

from quiesce.circuits.layered import Indices, Kind, Layered, extend, instructions, resized, touched
from quiesce.circuits.nested import rewrite

# How often each instruction, by name, acts on each tuple of qubits.
Tally = Counter[tuple[str, tuple[int, ...]]]

# These instructions make no qubit active, and need no coupler.
PASSIVE = frozenset({"barrier", "delay", "global_phase"})
_STANDARD_NAMES = PASSIVE.union(get_standard_gate_name_mapping())


def walk(
    circuit: QuantumCircuit, qubits: Sequence[int] | None = None
) -> Iterator[tuple[CircuitInstruction, tuple[int, ...]]]:
    """Each instruction with its qubits' indices. For control flow, those inside its blocks."""
    index = dict(zip(circuit.qubits, qubits or range(circuit.num_qubits), strict=True))
    for instruction in circuit.data:
        where = tuple([index[qubit] for qubit in instruction.qubits])
        if instruction.is_control_flow():
            for block in instruction.operation.blocks:
                yield from walk(block, where)
        else:
            yield instruction, where


def active_qubits(circuit: QuantumCircuit | Layered) -> list[int]:
    """The qubits on which something happens, in ascending order."""
    if isinstance(circuit, QuantumCircuit) and not (
        circuit.has_control_flow_op() or PASSIVE.intersection(circuit.count_ops())
    ):
        used = set(touched(circuit))
        return [index for index, qubit in enumerate(circuit.qubits) if qubit in used]
    layered = Layered.of(circuit)
    ends = np.concatenate([layered.rows[end][layered.acts] for end in "ab"])
    return np.flatnonzero(np.bincount(ends + 1)[1:]).tolist()


def is_dynamic(circuit: QuantumCircuit | Layered) -> bool:
    """Whether the circuit measures, resets or branches along the way."""
    if isinstance(circuit, Layered):
        return bool(circuit.where(Kind.MEASURE, Kind.RESET, Kind.OPEN).any())
    names = circuit.count_ops()
    return circuit.has_control_flow_op() or any(n.startswith(("measure", "reset")) for n in names)


def blocks(layered: Layered) -> Iterator[tuple[slice, int, bool]]:
    """For each piece of control flow, inner ones first: its rows, its number of turns, and whether
    it is sure to run. Only a `for` loop has more turns than one.
    """
    opened, rows = [], layered.rows
    for at in np.flatnonzero(layered.where(Kind.OPEN, Kind.CLOSE) & ~rows["joined"]).tolist():
        if rows["kind"][at] == Kind.OPEN:
            opened.append(at)
            continue
        flow = layered.extras[rows["extra"][at]]
        counted = flow.name == "for_loop" and isinstance(flow.params[0], Sequence)
        turns = len(flow.params[0]) if counted else 1
        yield slice(opened.pop(), at), turns, flow.name in ("for_loop", "box")


def tally(circuit: QuantumCircuit | Layered) -> Tally:
    """Count a circuit's instructions. A `for` loop counts in full, any other block once."""
    if isinstance(circuit, QuantumCircuit) and _STANDARD_NAMES.issuperset(circuit.count_ops()):
        return _flat_tally(circuit)
    layered = Layered.of(circuit)
    rows = layered.rows
    numbers, places = layered.places
    turns = np.ones(len(rows))
    for inside, count, _ in blocks(layered):
        turns[inside] *= count
    counted = layered.acts & ~layered.jumps
    narrow = counted & ~layered.wide
    present, firsts = np.unique(numbers[narrow], return_index=True)
    totals = np.bincount(numbers[narrow], turns[narrow])
    counts = Counter({places[k]: int(totals[k]) for k in present[firsts.argsort()].tolist()})
    wide = np.flatnonzero(counted & layered.wide)
    for at in np.split(wide, np.flatnonzero(~rows["joined"][wide]))[1:]:
        name, _ = places[numbers[at[0]]]
        counts[name, tuple(rows["a"][at].tolist())] += int(turns[at[0]])
    return counts


def _flat_tally(circuit: QuantumCircuit) -> Tally:
    """`tally` of standard instructions. Reading them as rows first takes four times as long."""
    index = {qubit: position for position, qubit in enumerate(circuit.qubits)}
    counts = Counter(map(attrgetter("name", "qubits"), instructions(circuit)))
    return Counter(
        {
            (name, tuple(map(index.__getitem__, qubits))): count
            for (name, qubits), count in counts.items()
            if qubits and name not in PASSIVE
        }
    )


def repeats_pair(pairs: Indices) -> NDArray[np.bool_]:
    """Whether each pair follows one on the same two wires, with no other between on either."""
    wires = pairs.ravel()
    order = np.argsort(wires, kind="stable")
    follows = np.diff(wires[order]) == 0
    previous = np.full(len(wires), -1)
    previous[order[1:][follows]] = order[:-1][follows] // 2
    return (previous[::2] == previous[1::2]) & (previous[::2] >= 0)


def in_a_row(gates: Iterable[Gate], width: int = 1) -> QuantumCircuit:
    """A circuit of gates that each act on all its qubits."""
    circuit = QuantumCircuit(width)
    return extend(circuit, [CircuitInstruction(gate, circuit.qubits) for gate in gates])


def blank(circuit: QuantumCircuit | Layered, num_qubits: int) -> QuantumCircuit:
    """An empty circuit of another width, with this one's phase and any classical bits in use."""
    if isinstance(circuit, Layered):
        frame = circuit.frame
        stores = bool(circuit.where(Kind.OTHER).any())
    else:
        frame = circuit
        stores = "store" in circuit.count_ops()
    classical = frame.num_vars or frame.num_stretches or stores or is_dynamic(circuit)
    return resized(frame, num_qubits, classical=bool(classical))


def restricted(circuit: QuantumCircuit | Layered, qubits: Sequence[int]) -> Layered:
    """The circuit on `qubits` alone, numbered from zero. The others must be idle."""
    layered = Layered.of(circuit)
    wire_of = np.full(layered.width + 1, -1)
    wire_of[list(qubits)] = np.arange(len(qubits))
    rows = layered.rows.copy()
    rows["a"], rows["b"] = wire_of[rows["a"]], wire_of[rows["b"]]
    owners = np.cumsum(~rows["joined"])
    kept = (rows["a"] >= 0) | (layered.rows["a"] < 0)
    # Control flow stays even if none of its wires do.
    bare = np.bincount(owners, kept)[owners] == 0
    kept |= bare & ~rows["joined"] & layered.where(Kind.OPEN, Kind.ELSE, Kind.CLOSE)
    rows = rows[kept]
    rows["joined"] = np.diff(owners[kept], prepend=0) == 0
    return replace(layered, frame=blank(layered, len(qubits)), rows=rows)


def restrict(circuit: QuantumCircuit, qubits: Sequence[int]) -> QuantumCircuit:
    """The same as `restricted`, but as a `QuantumCircuit`."""
    if list(qubits) != list(range(circuit.num_qubits)) or circuit.num_vars or circuit.num_stretches:
        return restricted(circuit, qubits).circuit
    narrow = blank(circuit, len(qubits))
    if narrow.clbits != circuit.clbits:
        return restricted(circuit, qubits).circuit
    narrow.global_phase = 0
    narrow.compose(circuit, narrow.qubits, narrow.clbits, inplace=True, copy=False)
    return narrow


def without_needless_resets(circuit: QuantumCircuit) -> QuantumCircuit:
    """The circuit without the resets that `initialize` applies to qubits that are still in |0>.

    They would make it a dynamic circuit.
    """
    if "initialize" not in circuit.count_ops():
        return circuit
    lean = circuit.copy_empty_like()
    used = set[Qubit]()
    for instruction in circuit.data:
        if instruction.name == "initialize" and used.isdisjoint(instruction.qubits):
            body = instruction.operation.definition.copy()
            body.data = [step for step in body.data if step.name != "reset"]
            lean.compose(body, instruction.qubits, inplace=True)
        else:
            extend(lean, [instruction])
        if instruction.name not in PASSIVE:
            used.update(instruction.qubits)
    return lean


def without_final_measurements(circuit: QuantumCircuit) -> QuantumCircuit:
    """A copy without the measurements on which nothing depends, nor the barriers round them."""
    circuit = unwrapped(circuit)
    if "measure" not in circuit.count_ops():
        return circuit.copy()
    busy: set[object] = set()
    kept = []
    for instruction in reversed(circuit.data):
        bits = {*instruction.qubits, *instruction.clbits}
        if instruction.name in ("measure", "barrier") and busy.isdisjoint(bits):
            continue
        kept.append(instruction)
        if instruction.name not in PASSIVE:
            busy.update(bits, _bits_read(instruction, circuit))
    return extend(circuit.copy_empty_like(), reversed(kept))


def _bits_read(instruction: CircuitInstruction, circuit: QuantumCircuit) -> Sequence[Clbit]:
    """The bits that a store or a condition may read, which it does not have to list."""
    if instruction.name == "store":
        return circuit.clbits
    if not instruction.is_control_flow():
        return ()
    condition = condition_of(instruction.operation)
    return () if condition is None else list(bits_in(condition))


def condition_of(operation: ControlFlowOp) -> expr.Expr | None:
    """What a control-flow operation evaluates, if anything."""
    if isinstance(operation, SwitchCaseOp):
        return expr.lift(operation.target)
    condition = getattr(operation, "condition", None)
    return expr.lift_legacy_condition(condition) if isinstance(condition, tuple) else condition


def bits_in(node: expr.Expr) -> Iterator[Clbit]:
    """The classical bits that an expression reads, alone or in a register."""
    for variable in expr.iter_vars(node):
        if isinstance(variable.var, Clbit):
            yield variable.var
        elif isinstance(variable.var, ClassicalRegister):
            yield from variable.var


def unwrapped(circuit: QuantumCircuit) -> QuantumCircuit:
    """The circuit with each box, and each subcircuit that measures, replaced by its contents."""
    if circuit.has_control_flow_op():
        return rewrite(circuit, _write_unwrapped)
    if circuit.num_clbits and any(item.clbits and item.name != "measure" for item in circuit.data):
        return rewrite(circuit, _write_unwrapped)
    return circuit


def _write_unwrapped(flat: QuantumCircuit, item: CircuitInstruction) -> None:
    if item.name == "box":
        body = item.operation.body
    elif item.clbits and not item.is_control_flow():
        definition = getattr(item.operation, "definition", None)
        body = None if definition is None else unwrapped(definition)
    else:
        body = None
    if body is None:
        extend(flat, [item])
    else:
        flat.compose(body, item.qubits, item.clbits, inplace=True, inline_captures=True)
