"""A run of gates, read once into arrays, and its noisy channels on any layout."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Gate, Qubit
from qiskit.quantum_info import Operator

from quiesce._core import liouville
from quiesce.errors import InputError
from quiesce.noise import channels
from quiesce.noise.blocks import Blocks
from quiesce.noise.channels import Floats
from quiesce.noise.model import NoiseModel

_SKIPPED = frozenset({"barrier", "global_phase"})
_FIXED_GATES: dict[str, Floats] = {}  # the channels of standard gates without parameters


class NoiseSource(NamedTuple):
    """A gate on some wires. All its uses share one noise channel."""

    name: str  # empty for a noiseless piece of a gate on three qubits or more
    wires: tuple[int, ...]
    duration: float = 0.0  # of a delay
    unit: str = "s"

    @classmethod
    def of(cls, operation: Any, wires: tuple[int, ...]) -> NoiseSource:
        if operation.name != "delay":
            return cls(operation.name, wires)
        try:
            return cls("delay", wires, float(operation.duration), operation.unit)
        except TypeError:
            raise InputError("The simulator needs each delay's length. Give it a number.") from None


@dataclass(frozen=True)
class Placement:
    """Where and how a circuit runs."""

    model: NoiseModel
    layout: Sequence[int]
    twirling: bool = False
    excess: float = 1.0

    def noise(self, site: NoiseSource) -> Floats:
        """The channel that follows each use of `site`."""
        qubits = tuple([self.layout[wire] for wire in site.wires])
        if not site.name:
            return np.eye(4 ** len(qubits))
        if site.name != "delay":
            return self.model.after(site.name, qubits, twirling=self.twirling, excess=self.excess)
        seconds = self.model.device.seconds(site.duration, site.unit)
        return self.model.idle(qubits[0], float(np.nan_to_num(seconds)))


@dataclass(frozen=True, eq=False)
class GateSet:
    """The distinct gates of one width: each is an ideal channel at a site."""

    sites: list[NoiseSource]
    site_of: NDArray[np.intp]
    ideal: Floats

    def noise(self, placement: Placement) -> Floats:
        """The channel after each gate."""
        noise = np.array([placement.noise(site) for site in self.sites])
        return noise.reshape(-1, *self.ideal.shape[1:])[self.site_of]


@dataclass(frozen=True, eq=False)
class Tape:
    """Gates, delays and resets in order."""

    width: int
    gates: NDArray[np.int64]  # rows of (wire, second wire or −1, row of `singles` or `doubles`)
    singles: GateSet
    doubles: GateSet

    @classmethod
    def of(cls, circuit: QuantumCircuit) -> Tape:
        """Read a circuit that neither measures nor branches."""
        writer = TapeWriter()
        writer.extend(circuit.data, {qubit: wire for wire, qubit in enumerate(circuit.qubits)})
        return writer.finish(circuit.num_qubits)

    @cached_property
    def is_clifford(self) -> bool:
        return channels.is_clifford(self.singles.ideal) and channels.is_clifford(self.doubles.ideal)

    def noisy(self, placement: Placement, last: Floats | None = None) -> Blocks:
        """The fused noisy circuit, followed by the channel `last[w]` on each wire w."""
        singles = self.singles.noise(placement) @ self.singles.ideal
        doubles = self.doubles.noise(placement) @ self.doubles.ideal
        return self.fuse(singles, doubles, last)

    def fuse(self, singles: Floats, doubles: Floats, last: Floats | None = None) -> Blocks:
        """The fused circuit with these channels in place of the rows of its tables."""
        gates = self.gates
        if last is not None:
            wires = np.arange(self.width)
            closing = np.column_stack([wires, np.full(self.width, -1), wires + len(singles)])
            gates, singles = np.concatenate([gates, closing]), np.concatenate([singles, last])
        pairs, matrices, lone = liouville.fuse(self.width, gates, singles, doubles)
        return Blocks(pairs.reshape(-1, 2), matrices.reshape(-1, 16, 16), lone.reshape(-1, 4, 4))


class TapeWriter:
    """Collects instructions into a `Tape`."""

    def __init__(self) -> None:
        self._rows: dict[Any, tuple[int, int, int]] = {}
        self._gates: list[tuple[int, int, int]] = []
        # For each width, every distinct gate's site, and its channel or its `rz` angle.
        self._distinct: dict[int, list[tuple[NoiseSource, Floats | float]]] = {1: [], 2: []}

    def __len__(self) -> int:
        return len(self._gates)

    def extend(
        self,
        instructions: Iterable[CircuitInstruction],
        wires: Mapping[Qubit, int],
        *,
        noiseless: bool = False,
    ) -> None:
        rows, gates, wire_of = self._rows, self._gates, wires.__getitem__
        for instruction in instructions:
            name = instruction.name
            if name in _SKIPPED:
                continue
            where = tuple(map(wire_of, instruction.qubits))
            if instruction.is_standard_gate() and len(where) <= 2 and not noiseless:
                key = (name, where, *instruction.params)
                row = rows.get(key)
                if row is None:
                    row = rows[key] = self._add(NoiseSource(name, where), _ideal(instruction))
                gates.append(row)
            else:
                self._append_unusual(instruction, where, noiseless)

    def _append_unusual(
        self, instruction: CircuitInstruction, where: tuple[int, ...], noiseless: bool
    ) -> None:
        name, operation = instruction.name, instruction.operation
        if name.startswith(("delay", "reset")):  # its whole channel comes from the noise model
            self._gates.append(self._add(NoiseSource.of(operation, where), np.eye(4)))
        elif instruction.is_control_flow():
            for body in repetitions(operation):
                self.extend(body.data, dict(zip(body.qubits, where, strict=True)))
        elif isinstance(operation, Gate) and 1 <= len(where) <= 2:
            site = NoiseSource("" if noiseless else name, where)
            self._gates.append(self._add(site, _ideal(instruction)))
        elif isinstance(operation, Gate) and operation.definition is not None:
            inner = dict(zip(operation.definition.qubits, where, strict=True))
            self.extend(operation.definition.data, inner, noiseless=True)
        else:
            raise InputError(
                f"The simulator cannot run {name!r}. Use gates, resets, measurements and delays."
            )

    def _add(self, site: NoiseSource, ideal: Floats | float) -> tuple[int, int, int]:
        distinct = self._distinct[len(site.wires)]
        distinct.append((site, ideal))
        return site.wires[0], (*site.wires, -1)[1], len(distinct) - 1

    def finish(self, width: int) -> Tape:
        gates = np.array(self._gates, dtype=np.int64).reshape(-1, 3)
        return Tape(width, gates, self._table(1), self._table(2))

    def _table(self, width: int) -> GateSet:
        distinct = self._distinct[width]
        sites: dict[NoiseSource, int] = {}
        site_of = np.array([sites.setdefault(site, len(sites)) for site, _ in distinct], np.intp)
        ideal = np.empty((len(distinct), 4**width, 4**width))
        angles = {}
        for row, (_, gate) in enumerate(distinct):
            if isinstance(gate, float):
                angles[row] = gate
            else:
                ideal[row] = gate
        if angles:
            ideal[list(angles)] = channels.z_rotations(np.array(list(angles.values())))
        if not np.isfinite(ideal).all():
            raise InputError("A gate's angle is not finite. Correct the circuit's parameters.")
        return GateSet(list(sites), site_of, ideal)


def repetitions(operation: Any) -> Iterator[QuantumCircuit]:
    """The body of a `box`, or that of a `for_loop` at each index."""
    if operation.name == "box":
        yield operation.blocks[0]
        return
    indices, variable, body = operation.params
    for index in indices:
        yield body if variable is None else body.assign_parameters({variable: index}, strict=False)


def is_static(circuit: QuantumCircuit) -> bool:
    """Whether the same gates run on every shot, so that one `Tape` holds the circuit."""
    names = circuit.count_ops()
    classical = ("measure", "store", "if_else", "switch", "while", "break", "continue")
    if any(name.startswith(classical) for name in names):
        return False
    if "box" not in names and "for_loop" not in names:
        return True
    nested = (item.operation.blocks[0] for item in circuit.data if item.is_control_flow())
    return all(map(is_static, nested))


def _ideal(instruction: CircuitInstruction) -> Floats | float:
    if instruction.is_parameterized():
        raise InputError(f"A parameter of {instruction.name!r} has no value. Bind it first.")
    if not instruction.is_standard_gate():
        return channels.unitary(Operator(instruction.operation).data)
    name = instruction.name
    if name == "rz":
        return float(instruction.params[0])
    if instruction.params:
        return channels.unitary(instruction.matrix)
    if name not in _FIXED_GATES:
        _FIXED_GATES[name] = channels.unitary(instruction.matrix)
    return _FIXED_GATES[name]
