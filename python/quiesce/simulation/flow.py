"""A dynamic circuit as runs of gates between classical steps, and what each step leaves to read."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from qiskit import QuantumCircuit
from qiskit.circuit import CASE_DEFAULT, CircuitInstruction, Clbit, Qubit

from quiesce.noise.tape import Tape, TapeWriter, repetitions
from quiesce.simulation import classical
from quiesce.simulation.classical import Assignment, Expression, Parity

Live: TypeAlias = frozenset[Parity]


@dataclass(frozen=True)
class Measure:
    name: str
    wire: int
    cell: int


@dataclass(frozen=True)
class Choice:
    """An `if_else` or a `switch_case`."""

    subject: Expression
    cases: Mapping[Any, int]  # the body for each value, or for CASE_DEFAULT
    bodies: list[list[Step]]


@dataclass(frozen=True)
class Loop:
    """A `for_loop` with one body for each index, or a `while_loop` with a condition and one."""

    bodies: list[list[Step]]
    condition: Expression | None = None


@dataclass(frozen=True)
class Jump:
    leaves_loop: bool  # a `break_loop`, not a `continue_loop`


@dataclass
class Step:
    action: Tape | Measure | Assignment | Choice | Loop | Jump
    # Branches that agree on these parities can never be told apart after this step.
    live: Live = field(default=frozenset())
    live_inside: Live = field(default=frozenset())  # the same between the rounds of a loop


def read(circuit: QuantumCircuit) -> list[Step]:
    steps = _read(circuit, range(circuit.num_qubits), range(circuit.num_clbits), circuit.num_qubits)
    _mark(steps, frozenset(), frozenset())
    return steps


def _read(
    body: QuantumCircuit, wires: Iterable[int], cells: Iterable[int], width: int
) -> list[Step]:
    qubits = dict(zip(body.qubits, wires, strict=True))
    bits = dict(zip(body.clbits, cells, strict=True))
    steps: list[Step] = []
    writer = TapeWriter()
    for instruction in body.data:
        name = instruction.name
        if instruction.is_control_flow() or name.startswith(
            ("measure", "store", "break_", "continue_")
        ):
            if len(writer):
                steps.append(Step(writer.finish(width)))
                writer = TapeWriter()
            steps += _classical_steps(instruction, qubits, bits, width)
        else:
            writer.extend([instruction], qubits)
    return [*steps, Step(writer.finish(width))] if len(writer) else steps


def _classical_steps(
    instruction: CircuitInstruction, qubits: dict[Qubit, int], bits: dict[Clbit, int], width: int
) -> list[Step]:
    name, operation = instruction.name, instruction.operation
    wires = [qubits[qubit] for qubit in instruction.qubits]
    cells = [bits[bit] for bit in instruction.clbits]

    def bodies(blocks: Iterable[QuantumCircuit]) -> list[list[Step]]:
        return [_read(block, wires, cells, width) for block in blocks]

    action: Any
    if name == "box":
        return bodies(operation.blocks)[0]
    if name.startswith("measure"):
        action = Measure(name, wires[0], cells[0])
    elif name == "store":
        action = classical.read_store(operation.lvalue, operation.rvalue, bits)
    elif name == "if_else":
        cases = dict(zip((1, 0), range(len(operation.blocks)), strict=False))
        action = Choice(classical.read(operation.condition, bits), cases, bodies(operation.blocks))
    elif name == "switch_case":
        labels = [values for values, _ in operation.cases_specifier()]
        cases = {value: body for body, values in enumerate(labels) for value in values}
        action = Choice(classical.read(operation.target, bits), cases, bodies(operation.blocks))
    elif name == "for_loop":
        action = Loop(bodies(repetitions(operation)))
    elif name == "while_loop":
        action = Loop(bodies(operation.blocks), classical.read(operation.condition, bits))
    else:
        action = Jump(name == "break_loop")
    return [Step(action)]


def body_for(choice: Choice, memory: classical.Memory) -> int | None:
    """Which body a branch takes, if any."""
    return choice.cases.get(choice.subject.value(memory), choice.cases.get(CASE_DEFAULT))


def _mark(steps: list[Step], live: Live, at_jump: Live) -> Live:
    """Work backward from what is read after `steps`. Returns what is read from their start on."""
    for step in reversed(steps):
        step.live, action = live, step.action
        if isinstance(action, Measure):
            live = frozenset(parity - {action.cell} for parity in live)
        elif isinstance(action, Assignment):
            live = frozenset(parity - action.overwrites for parity in live).union(action.reads)
        elif isinstance(action, Choice):
            inside = [_mark(body, live, at_jump) for body in action.bodies]
            live = live.union(action.subject.reads, *inside)
        elif isinstance(action, Loop):
            grown = live.union(action.condition.reads if action.condition else ())
            while True:
                live = grown
                grown = live.union(*(_mark(body, live, live) for body in action.bodies))
                if grown == live:
                    break
            step.live_inside = live
        elif isinstance(action, Jump):
            live = at_jump
    return live
