"""A dynamic circuit as runs of gates between classical steps, and what each step leaves to read."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CASE_DEFAULT, CircuitInstruction, Clbit, Parameter

from quiesce.circuits.layered import Kind, Layered, standard_instruction
from quiesce.noise.noisy import CLASSICAL, Noisy, unknown
from quiesce.noise.sequence import ChannelSequence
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
    action: ChannelSequence | Measure | Assignment | Choice | Loop | Jump
    # Branches that agree on these parities can never be told apart after this step.
    live: Live = field(default=frozenset())
    live_inside: Live = field(default=frozenset())  # the same between the rounds of a loop


def read(noisy: Noisy) -> list[Step]:
    """The circuit's steps, each marked with the classical values that are read after it."""
    bits = {bit: cell for cell, bit in enumerate(noisy.layered.frame.clbits)}
    marks = [*np.flatnonzero(noisy.where(*CLASSICAL)).tolist(), len(noisy.steps)]
    steps = _read(noisy, marks, 0, bits)[0]
    _mark(steps, frozenset(), frozenset())
    return steps


def _read(
    noisy: Noisy, marks: list[int], at: int, bits: dict[Clbit, int]
) -> tuple[list[Step], int]:
    """The block whose first classical step is `marks[at]`, and the mark that closes it."""
    steps: list[Step] = []
    while True:
        start = marks[at - 1] + 1 if at else 0
        if start < marks[at]:
            steps.append(Step(ChannelSequence.of(noisy, slice(start, marks[at]))))
        row = noisy.layered.rows[noisy.steps[marks[at], 2]] if at + 1 < len(marks) else None
        if row is None or row["kind"] in (Kind.ELSE, Kind.CLOSE):
            return steps, at
        item = noisy.layered.extras[row["extra"]]
        cells = [bits[bit] for bit in item.clbits]
        bodies = []
        blocks = item.operation.blocks if row["kind"] == Kind.OPEN else ()
        for block in blocks:
            inner = dict(zip(block.clbits, cells, strict=True))
            turns = [_read(each, marks, at + 1, inner) for each in _turns(noisy, item, block)]
            bodies += [body for body, _ in turns]
            at = turns[0][1]
        steps += _classical_steps(item, int(row["a"]), bits, bodies)
        at += 1


def _turns(noisy: Noisy, item: CircuitInstruction, block: QuantumCircuit) -> Iterator[Noisy]:
    """The circuit once, or with each value of a `for` loop's index in its angles."""
    indices, variable = item.params[:2] if item.name == "for_loop" else ((), None)
    if not (isinstance(variable, Parameter) and variable in block.parameters):
        yield noisy
        return
    for index in indices or [1]:
        yield replace(noisy, layered=_assigned(noisy.layered, variable, index))


def _assigned(layered: Layered, variable: Parameter, index: int) -> Layered:
    """The circuit with `index` in place of `variable`. Other parameters stay unbound."""

    def value(angle: Any) -> Any:
        if variable not in getattr(angle, "parameters", ()):
            return angle
        bound = angle.assign(variable, index)
        return bound if bound.parameters else float(bound)

    symbols = [0.0, *map(value, layered.symbols)]
    rows = layered.rows.copy()
    numbers = np.array([s if isinstance(s, float) else np.nan for s in symbols])
    angles = np.sign(rows["symbol"]) * numbers[np.abs(rows["symbol"]).astype(int)]
    rows["angle"] += np.nan_to_num(angles)
    rows["symbol"] *= np.isnan(angles)
    extras = [
        standard_instruction(item.operation, item.qubits, list(map(value, item.params)))
        if item.is_standard_gate()
        else item
        for item in layered.extras
    ]
    return replace(layered, rows=rows, extras=tuple(extras), symbols=symbols[1:])


def _classical_steps(
    item: CircuitInstruction, wire: int, bits: dict[Clbit, int], bodies: list[list[Step]]
) -> list[Step]:
    name, operation = item.name, item.operation
    action: Any
    if name == "box":
        return bodies[0]
    if name.startswith("measure"):
        action = Measure(name, wire, bits[item.clbits[0]])
    elif name == "store":
        action = classical.read_store(operation.lvalue, operation.rvalue, bits)
    elif name == "if_else":
        cases = dict(zip((1, 0), range(len(bodies)), strict=False))
        action = Choice(classical.read(operation.condition, bits), cases, bodies)
    elif name == "switch_case":
        labels = [values for values, _ in operation.cases_specifier()]
        cases = {value: body for body, values in enumerate(labels) for value in values}
        action = Choice(classical.read(operation.target, bits), cases, bodies)
    elif name == "for_loop":
        action = Loop(bodies * (len(operation.params[0]) // len(bodies)))
    elif name == "while_loop":
        action = Loop(bodies, classical.read(operation.condition, bits))
    elif name in ("break_loop", "continue_loop"):
        action = Jump(name == "break_loop")
    else:
        raise unknown(name)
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
