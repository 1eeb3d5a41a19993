"""The one form of a circuit: an array of rows, which Rust's passes work on.

A row is an instruction on one or two wires. Wider instructions, barriers among them, have a row
for each wire, all but the first `joined`. Control flow is flat: `OPEN`, the first block's rows,
`ELSE` before each further block, and `CLOSE`, all on the outer circuit's wires.

This file alone uses Qiskit's private names, for speed, and does without any that are missing.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from itertools import count, pairwise, repeat
from operator import attrgetter
from typing import Any, TypeAlias
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import ArrayLike, NDArray
from qiskit import QuantumCircuit
from qiskit.circuit import (
    Barrier,
    CircuitInstruction,
    Delay,
    Gate,
    Measure,
    Parameter,
    Qubit,
    Reset,
)
from qiskit.circuit.library import get_standard_gate_name_mapping

from quiesce._core import circuit as kernel
from quiesce.circuits.nested import JUMPS, add_classical_names
from quiesce.circuits.workarounds import evaluate

Rows: TypeAlias = NDArray[np.void]
Indices: TypeAlias = NDArray[np.intp]


class Kind(IntEnum):
    """What a row is. Up to `RXX` it has an angle, and up to `GATE`, any other, it is unitary."""

    RZ, RX, RY, RZZ, RXX, SX, X, Y, Z, ID, CZ, CX, ECR, ISWAP, GATE = range(15)
    DELAY, BARRIER, MEASURE, RESET, OPEN, ELSE, CLOSE, OTHER = range(15, 23)


class Mark(IntEnum):
    """What dressing has made of a row. `rust/core/src/circuit/mod.rs` explains each."""

    NONE, RANDOM, PAIRED, CLEAR, FLIP, WAIT, ADDED, SITE, OPENING = range(9)


ROW = np.dtype(
    [
        ("kind", "u1"),
        ("joined", "?"),
        ("mark", "u2"),
        ("name", "i4"),  # among `Layered.names`
        ("a", "i4"),  # the first wire, or -1
        ("b", "i4"),  # the second, or -1
        ("symbol", "i4"),  # ±(k + 1) adds ±`Layered.symbols[k]` to the angle
        ("extra", "i4"),  # among `Layered.extras`; -1 if the other fields say it all
        ("angle", "f8"),  # for a delay without an extra, its length in dt
    ],
    align=True,
)

_NAMES = tuple(kind.name.lower() for kind in Kind)
_STANDARD = get_standard_gate_name_mapping()
_CHUNK = 1 << 16  # rows that are Python objects at one time
_HELD: WeakValueDictionary[int, Layered] = WeakValueDictionary()  # each keeps its circuit alive
_PRIVATE = (
    hasattr(getattr(QuantumCircuit(), "_data", None), "extend")
    and hasattr(CircuitInstruction, "from_standard")
    and hasattr(_STANDARD["rz"], "_standard_gate")
)


def instructions(circuit: QuantumCircuit) -> list[CircuitInstruction]:
    """`list(circuit.data)`, sooner."""
    return list(circuit._data if _PRIVATE else circuit.data)


def extend(circuit: QuantumCircuit, items: Iterable[CircuitInstruction]) -> QuantumCircuit:
    """Append instructions that are known to suit `circuit`, and return it."""
    if _PRIVATE:
        circuit._data.extend(items)
    else:
        for item in items:
            circuit.append(item, copy=False)
    return circuit


def standard_instruction(gate: Gate, qubits: Iterable[Qubit], angles: Any) -> CircuitInstruction:
    """A standard gate at other angles. After `replace(params=…)`, `operation` has the old ones."""
    if _PRIVATE:
        return CircuitInstruction.from_standard(gate._standard_gate, qubits, angles)
    return CircuitInstruction(gate.base_class(*angles), qubits)


def touched(circuit: QuantumCircuit) -> Iterable[Qubit]:
    """The qubits that any instruction names."""
    if _PRIVATE and hasattr(circuit._data, "active_bits"):
        return circuit._data.active_bits()[0]
    return {qubit for item in circuit.data for qubit in item.qubits}


def resized(circuit: QuantumCircuit, width: int, *, classical: bool = True) -> QuantumCircuit:
    """An empty circuit of another width, with this one's phase, classical bits and variables."""
    empty = QuantumCircuit(width, name=circuit.name, global_phase=circuit.global_phase)
    if classical:
        empty.add_bits(circuit.clbits)
        add_classical_names(empty, circuit)
    return empty


def standard_gate(kind: int, angle: Any = 0.0) -> Gate:
    """The gate of a kind below `GATE`. Only rotations take the angle."""
    gate = _STANDARD[_NAMES[kind]].base_class
    return gate(angle) if kind <= Kind.RXX else gate()


def numbered(keys: Iterable[Hashable]) -> tuple[Indices, Indices]:
    """A number for each key, equal for equal keys, and the first place of each number."""
    known: dict[Hashable, int] = defaultdict(count().__next__)
    numbers = np.fromiter(map(known.__getitem__, keys), dtype=np.intp)
    return numbers, np.flatnonzero(np.diff(np.maximum.accumulate(numbers), prepend=-1))


def new_rows(kind: ArrayLike, a: ArrayLike, b: ArrayLike = -1, angle: ArrayLike = 0.0) -> Rows:
    """Rows that need no extra. The arguments broadcast."""
    rows = np.zeros(np.broadcast(kind, a, b, angle).shape, ROW)
    rows["kind"] = rows["name"] = kind
    rows["a"] = a
    rows["b"] = b
    rows["angle"] = angle
    rows["extra"] = -1
    return rows.ravel()


@dataclass(frozen=True, eq=False)
class Layered:
    """A circuit as rows. Neither it nor the circuit that it was read from may change."""

    frame: QuantumCircuit  # no instructions: the bits, the variables and the phase
    rows: Rows
    names: tuple[str, ...] = _NAMES
    extras: tuple[CircuitInstruction, ...] = ()  # their qubits mean nothing
    symbols: Sequence[Any] = ()

    @classmethod
    def of(cls, circuit: QuantumCircuit | Layered) -> Layered:
        if isinstance(circuit, Layered):
            return circuit
        reader = _Reader()
        rows = reader.read(circuit, range(circuit.num_qubits))
        tables = tuple(reader.names), tuple(reader.extras), reader.symbols
        layered = cls(circuit.copy_empty_like(), rows, *tables)
        layered.__dict__["circuit"] = circuit
        return layered

    @cached_property
    def circuit(self) -> QuantumCircuit:
        return self.write(self.frame.copy_empty_like(), range(self.width))

    def write(self, circuit: QuantumCircuit, layout: Iterable[int]) -> QuantumCircuit:
        """Append the rows to a circuit with these classical bits, wire k on qubit `layout[k]`."""
        qubits = circuit.qubits
        return _write(self, self.rows, circuit, dict(enumerate(qubits[q] for q in layout)))

    def __len__(self) -> int:
        return len(self.rows)

    def __reduce__(self) -> tuple:
        return type(self), (self.frame, self.rows, self.names, self.extras, self.symbols)

    @property
    def width(self) -> int:
        return self.frame.num_qubits

    @property
    def words(self) -> NDArray[np.int64]:
        """The rows as Rust takes them."""
        return np.ascontiguousarray(self.rows).view(np.int64)

    def with_rows(self, rows: NDArray, *, phase: float = 0.0) -> Layered:
        """Other rows, or Rust's words, that refer to the same tables. `phase` is added."""
        frame = self.frame
        if phase:
            frame = frame.copy_empty_like()
            frame.global_phase += phase
        return replace(self, frame=frame, rows=rows.view(ROW))

    def adopt(self, other: Layered, wires: ArrayLike) -> tuple[Layered, Rows]:
        """This circuit with the tables of `other` too, and the rows of `other` on `wires`."""
        names = tuple(dict.fromkeys([*self.names, *other.names]))
        rows = other.rows.copy()
        rows["name"] = np.array([names.index(name) for name in other.names])[rows["name"]]
        rows["extra"] += (rows["extra"] >= 0) * len(self.extras)
        rows["symbol"] += np.sign(rows["symbol"]) * len(self.symbols)
        for end in "ab":
            rows[end] = np.append(wires, -1)[rows[end]]
        symbols = [*self.symbols, *other.symbols] if len(other.symbols) else self.symbols
        return replace(self, names=names, extras=self.extras + other.extras, symbols=symbols), rows

    def spliced(
        self,
        pieces: Sequence[QuantumCircuit],
        which: ArrayLike,
        places: ArrayLike,
        wires: NDArray[np.integer],
        dropped: NDArray[np.bool_] | None = None,
    ) -> Layered:
        """With `pieces[which[k]]` on `wires[k]` before row `places[k]`, and without some rows."""
        which, places = (np.broadcast_to(each, len(wires)).astype(int) for each in (which, places))
        reader = _Reader(self)
        read = [reader.read(piece, range(piece.num_qubits)) for piece in pieces]
        lengths = np.array([len(rows) for rows in read], dtype=np.intp)
        sizes = lengths[which]
        owners = np.arange(len(sizes)).repeat(sizes)
        picks = np.arange(len(owners)) + (lengths.cumsum()[which] - sizes.cumsum())[owners]
        added = np.concatenate([self.rows[:0], *read]).take(picks)
        for end in "ab":
            added[end] = np.where(added[end] < 0, -1, wires[owners, added[end]])
        kept = np.arange(len(self)) if dropped is None else np.flatnonzero(~dropped)
        order = np.argsort(np.append(places[owners], kept), kind="stable")
        rows = np.concatenate([added, self.rows.take(kept)]).take(order)
        uses = np.bincount(which, minlength=len(pieces)).tolist()
        phase = sum(n * piece.global_phase for n, piece in zip(uses, pieces, strict=True))
        tables = tuple(reader.names), tuple(reader.extras), reader.symbols
        return Layered(self.frame, rows, *tables).with_rows(rows, phase=phase)

    @cached_property
    def _symbols_say_all(self) -> bool:
        """Whether `symbols` holds all the gates' parameters, so that none hides in an extra."""
        return not any(item.is_control_flow() or item.is_parameterized() for item in self.extras)

    @cached_property
    def parameters(self) -> list[Parameter]:
        """Those that `bound` needs, by name."""
        found = set((self.frame if self._symbols_say_all else self.circuit).parameters)
        if self._symbols_say_all:
            found.update(*(symbol.parameters for symbol in self.symbols))
        return sorted(found, key=attrgetter("name"))

    def bound(self, values: Mapping[Parameter, float]) -> Layered:
        """With a value for every parameter. `values` may hold others too."""
        if not self.parameters:
            return self
        if not self._symbols_say_all:
            again = Layered.of(self.circuit.assign_parameters(values, strict=False))
            again.rows["mark"] = self.rows["mark"]
            return again
        angles = np.array([0.0, *(evaluate(symbol, values) for symbol in self.symbols)])
        if np.iscomplexobj(angles) or not np.isfinite(angles).all():
            raise ArithmeticError("An angle is not a finite real number.")
        rows = self.rows.copy()
        rows["angle"] += np.sign(rows["symbol"]) * angles.take(abs(rows["symbol"]).astype(int))
        rows["symbol"] = 0
        frame = self.frame.assign_parameters(values, strict=False)
        return replace(self, frame=frame, rows=rows, symbols=())

    def where(self, *kinds: Kind) -> NDArray[np.bool_]:
        """Whether each row is of one of these kinds."""
        chosen = np.zeros(len(Kind), dtype=bool)
        chosen[list(kinds)] = True
        return chosen[self.rows["kind"]]

    @cached_property
    def pairs(self) -> NDArray[np.bool_]:
        """Whether each row is a two-qubit gate."""
        return (self.rows["kind"] <= Kind.GATE) & (self.rows["b"] >= 0)

    @cached_property
    def acts(self) -> NDArray[np.bool_]:
        """Whether each row does something to a wire: delays, barriers and brackets do not."""
        passive = self.where(Kind.DELAY, Kind.BARRIER, Kind.OPEN, Kind.ELSE, Kind.CLOSE)
        return ~passive & (self.rows["a"] >= 0)

    @cached_property
    def jumps(self) -> NDArray[np.bool_]:
        """Whether each row leaves a loop, or its turn."""
        exits = np.isin(self.names, list(JUMPS))
        return exits[self.rows["name"]]

    @cached_property
    def wide(self) -> NDArray[np.bool_]:
        """Whether each row is one of several that make an instruction."""
        joined = self.rows["joined"]
        return joined | np.roll(joined, -1)

    @cached_property
    def layers(self) -> tuple[NDArray[np.uint32], int]:
        """The layer of each row, as late as possible, and the number of layers.

        One-qubit gates have the layer of the next gate on their wire, or else that number.
        """
        return kernel.layers(self.words, self.width)

    @cached_property
    def places(self) -> tuple[Indices, list[tuple[str, tuple[int, ...]]]]:
        """A number for each row's name and wires, and the name and wires of each number."""
        numbers, firsts = _distinct(self.rows)
        found = self.rows[firsts][["name", "a", "b"]].tolist()
        return numbers, [(self.names[n], (a, b)[: (a >= 0) + (b >= 0)]) for n, a, b in found]

    def operations(self) -> tuple[Indices, list[Any]]:
        """A number for what each row does, on whichever wires, and the operation of each number."""
        rows = self.rows
        angles = np.unique(rows["angle"], return_inverse=True)[1]
        symbols = np.unique(rows["symbol"], return_inverse=True)[1]
        what = np.where(rows["extra"] >= 0, len(Kind) + rows["extra"], rows["kind"])
        what = np.unique(what + (what.max(initial=0) + 1) * symbols, return_inverse=True)[1]
        keys = what + (what.max(initial=0) + 1) * angles
        _, firsts, numbers = np.unique(keys, return_index=True, return_inverse=True)
        return numbers, [self.operation(row) for row in rows[firsts]]

    def operation(self, row: np.void) -> Any:
        """One row as Qiskit's operation. That of control flow has the blocks that were read."""
        kind = int(row["kind"])
        if row["extra"] >= 0:
            return self.extras[row["extra"]].operation
        if kind == Kind.DELAY:
            return Delay(int(row["angle"]))
        if kind == Kind.MEASURE:
            return Measure()
        if kind == Kind.RESET:
            return Reset()
        if kind >= Kind.GATE:
            return Barrier(1)
        return standard_gate(kind, self.angle(float(row["angle"]), int(row["symbol"])))

    def angle(self, number: float, symbol: int) -> Any:
        """A row's whole angle: a float, or an expression."""
        if not symbol:
            return number
        expression = self.symbols[symbol - 1] if symbol > 0 else -self.symbols[-symbol - 1]
        return expression + number if number else expression


class _EitherName(type):
    def __call__(cls, *args: Any, **fields: Any) -> Any:
        if "circuit" in fields:
            fields["layered"] = fields.pop("circuit")
        return super().__call__(*args, **fields)


@dataclass(frozen=True, eq=False)
class Holder(metaclass=_EitherName):
    """Something that has a circuit, given in either form as `layered` or as `circuit`.

    Those that are given the same circuit share what is read from it.
    """

    layered: Layered

    def __post_init__(self) -> None:
        given = self.layered
        if not isinstance(given, Layered):
            read = _HELD.get(id(given))
            if read is None:
                read = _HELD[id(given)] = Layered.of(given)
            object.__setattr__(self, "layered", read)

    @property
    def circuit(self) -> QuantumCircuit:
        """Written when it is first asked for."""
        return self.layered.circuit


def _distinct(rows: Rows) -> tuple[Indices, Indices]:
    radix = int(max(rows[end].max(initial=0) for end in "ab")) + 2
    keys = (rows["name"].astype(np.int64) * radix + rows["a"] + 1) * radix + rows["b"]
    _, firsts, numbers = np.unique(keys, return_index=True, return_inverse=True)
    return numbers, firsts


class _Reader:
    """Turns Qiskit's instructions into rows, and fills the tables that those refer to."""

    def __init__(self, start: Layered | None = None) -> None:
        names, extras, symbols = (
            (_NAMES, (), ()) if start is None else (start.names, start.extras, start.symbols)
        )
        self.names = {name: number for number, name in enumerate(names)}
        self.extras: list[CircuitInstruction] = list(extras)
        self.symbols: list[Any] = list(symbols)
        self._known: dict[Hashable, int] = {}  # extras that are the same wherever they stand

    def read(self, circuit: QuantumCircuit, wires: Iterable[int]) -> Rows:
        wire_of = dict(zip(circuit.qubits, wires, strict=True))
        data = circuit._data if _PRIVATE else circuit.data
        chunks = (data[start : start + _CHUNK] for start in range(0, len(data), _CHUNK))
        return np.concatenate([np.empty(0, ROW), *(self._rows(c, wire_of) for c in chunks)])

    def _rows(self, items: list[CircuitInstruction], wire_of: dict[Qubit, int]) -> Rows:
        """Usual instructions with the same name and qubits are looked at only once."""
        standard = map(CircuitInstruction.is_standard_gate, items)
        keys = zip(map(attrgetter("name", "qubits", "label"), items), standard, strict=True)
        groups, firsts = numbered(keys)
        examples = [items[first] for first in firsts.tolist()]
        wires = [[wire_of[qubit] for qubit in item.qubits] for item in examples]
        kinds = [_kind(item) for item in examples]
        ends = np.array([(*at, -1, -1)[:2] for at in wires])
        rows = new_rows(kinds, *ends.T)[groups]
        turning = np.flatnonzero(rows["kind"] <= Kind.RXX)
        angles = [items[position].params[0] for position in turning.tolist()]
        if set(map(type, angles)) - {float}:
            for index, angle in enumerate(angles):
                if getattr(angle, "parameters", None):
                    self.symbols.append(angle)
                    angles[index] = 0.0
                    rows["symbol"][turning[index]] = len(self.symbols)
        rows["angle"][turning] = angles
        labelled = np.array([item.label is not None for item in examples])
        unusual = np.flatnonzero((rows["kind"] >= Kind.GATE) | labelled[groups])
        if not len(unusual):
            return rows
        added = [
            self._unusual(items[position], kinds[group], wires[group], rows[position])
            for position, group in zip(unusual.tolist(), groups[unusual].tolist(), strict=True)
        ]
        sizes = np.ones(len(rows), dtype=np.intp)
        sizes[unusual] = [len(piece) for piece in added]
        rows, replaced = rows.repeat(sizes), np.zeros(len(rows), dtype=bool)
        replaced[unusual] = True
        rows[replaced.repeat(sizes)] = np.array([row for piece in added for row in piece], ROW)
        return rows

    def _unusual(
        self, item: CircuitInstruction, kind: Kind, wires: list[int], row: np.void
    ) -> list[tuple]:
        """The rows of an instruction that needs an extra, with those of its blocks."""
        name = self.names.setdefault(item.name, len(self.names))
        extra = len(self.extras)
        plain = item.is_standard_gate() or kind in (Kind.DELAY, Kind.BARRIER)
        if plain and all(type(value) in (int, float) for value in item.params):
            unit = item.operation.unit if kind == Kind.DELAY else None
            extra = self._known.setdefault((name, item.label, unit, *item.params), extra)
        if extra == len(self.extras):
            self.extras.append(item)
        if kind <= Kind.GATE and len(wires) == 2:
            return [(kind, False, 0, name, *wires, row["symbol"], extra, row["angle"])]

        def spanning(kind: Kind) -> list[tuple]:
            tail = (-1, row["symbol"], extra, row["angle"])
            return [(kind, k > 0, 0, name, wire, *tail) for k, wire in enumerate(wires or [-1])]

        rows = spanning(kind)
        if kind == Kind.OPEN:
            for number, block in enumerate(item.operation.blocks):
                if number > 0:
                    rows += spanning(Kind.ELSE)
                rows += self.read(block, wires).tolist()
            rows += spanning(Kind.CLOSE)
        return rows


def _kind(item: CircuitInstruction) -> Kind:
    name = item.name
    if item.is_standard_gate():
        return Kind[name.upper()] if name in _NAMES[: Kind.GATE] else Kind.GATE
    if item.is_control_flow():
        return Kind.OPEN
    if isinstance(item.operation, Gate):
        return Kind.GATE
    for kind in Kind.DELAY, Kind.BARRIER, Kind.MEASURE, Kind.RESET:
        if name.startswith(_NAMES[kind]):  # devices offer "measure_2" and the like
            return kind
    return Kind.OTHER


def _write(
    layered: Layered, rows: Rows, circuit: QuantumCircuit, qubit_of: dict[int, Qubit]
) -> QuantumCircuit:
    """Append `rows` to `circuit`, a chunk of outermost instructions at a time."""
    heads = np.flatnonzero(~rows["joined"])
    kinds = rows["kind"][heads]
    stops = np.append(heads[1:], len(rows))
    inside = np.cumsum(kinds == Kind.OPEN) - np.cumsum(kinds == Kind.CLOSE)
    outer = np.flatnonzero(np.append(0, inside[:-1])[: len(heads)] == 0)
    ends = stops[np.append(outer[1:], len(heads))[: len(outer)] - 1]
    for first in range(0, len(outer), _CHUNK):
        starts = heads[outer[first : first + _CHUNK]]
        chunk_ends = ends[first : first + _CHUNK]
        chunk = rows[starts]
        items = np.empty(len(chunk), dtype=object)
        simple = (chunk["extra"] < 0) & (chunk_ends == starts + 1)
        for kind in np.unique(chunk["kind"][simple]).tolist():
            chosen = simple & (chunk["kind"] == kind)
            items[chosen] = _simple(layered, chunk[chosen], kind, qubit_of)
        for index in np.flatnonzero(~simple).tolist():
            items[index] = _unusual(layered, rows[starts[index] : chunk_ends[index]], qubit_of)
        extend(circuit, items.tolist())
    return circuit


def _simple(layered: Layered, rows: Rows, kind: int, qubit_of: dict[int, Qubit]) -> NDArray:
    """The instructions for rows of one kind that have no extra. Equal ones share one object."""
    numbers, firsts = _distinct(rows)
    ends = rows[firsts][["a", "b"]].tolist()
    places = [(qubit_of[a],) if b < 0 else (qubit_of[a], qubit_of[b]) for a, b in ends]
    if kind <= Kind.RXX:
        angles = rows["angle"].tolist()
        if rows["symbol"].any():
            angles = list(map(layered.angle, angles, rows["symbol"].tolist()))
        made = _standard(kind, map(places.__getitem__, numbers.tolist()), zip(angles))
        return np.fromiter(made, dtype=object, count=len(rows))
    if kind < Kind.GATE:
        made = _standard(kind, places, repeat(()))
    else:
        lengths = np.unique(rows["angle"], return_inverse=True)[1]
        keys, firsts, inverse = np.unique(
            lengths * len(places) + numbers, return_index=True, return_inverse=True
        )
        operations = map(layered.operation, rows[firsts])
        made = map(CircuitInstruction, operations, [places[k] for k in keys % len(places)])
        numbers = inverse
    return np.fromiter(made, dtype=object, count=len(firsts))[numbers]


def _standard(kind: int, qubits: Iterable, angles: Iterable) -> Iterable[CircuitInstruction]:
    """Instructions that carry no Python object are built and copied far faster."""
    gate = _STANDARD[_NAMES[kind]]
    if _PRIVATE:
        return map(CircuitInstruction.from_standard, repeat(gate._standard_gate), qubits, angles)
    return map(lambda at, given: CircuitInstruction(gate.base_class(*given), at), qubits, angles)


def _unusual(layered: Layered, rows: Rows, qubit_of: dict[int, Qubit]) -> CircuitInstruction:
    """The one instruction that `rows` make: one with an extra, a barrier, or control flow."""
    head = rows[0]
    width = len(rows) if head["kind"] != Kind.OPEN else 1 + int(np.argmin(rows["joined"][1:]))
    wires = [wire for wire in (*rows["a"][:width].tolist(), int(head["b"])) if wire >= 0]
    qubits = [qubit_of[wire] for wire in wires]
    if head["kind"] == Kind.BARRIER:
        label = layered.extras[head["extra"]].label if head["extra"] >= 0 else None
        return CircuitInstruction(Barrier(len(qubits), label=label), qubits)
    item = layered.extras[head["extra"]]
    if head["kind"] != Kind.OPEN:
        return item.replace(qubits=qubits)
    leading = np.where(rows["joined"], 0, rows["kind"])
    depths = np.cumsum(leading == Kind.OPEN) - np.cumsum(leading == Kind.CLOSE)
    cuts = [0, *np.flatnonzero((leading == Kind.ELSE) & (depths == 1)), len(rows) - width]
    frames = [
        block.copy_empty_like() if block.num_qubits == len(wires) else resized(block, len(wires))
        for block in item.operation.blocks
    ]
    blocks = [
        _write(
            layered,
            rows[start + width : stop],
            frame,
            dict(zip(wires, frame.qubits, strict=True)),
        )
        for (start, stop), frame in zip(pairwise(cuts), frames, strict=True)
    ]
    return CircuitInstruction(item.operation.replace_blocks(blocks), qubits, item.clbits)
