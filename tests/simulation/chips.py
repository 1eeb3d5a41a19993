"""Small devices with known physics, and a slow simulation of them in short steps of time."""

from dataclasses import replace
from functools import reduce
from itertools import pairwise, product

import numpy as np
from qiskit.circuit import Delay, IfElseOp, Measure, Parameter, Reset, WhileLoopOp
from qiskit.circuit.library import RZZGate, get_standard_gate_name_mapping
from qiskit.quantum_info import Operator, Pauli
from qiskit.transpiler import InstructionProperties, QubitProperties, Target

import quiesce as qs
from quiesce.circuits.layered import Layered, Mark
from quiesce.device import Device
from quiesce.terms import to_labels

DT, PULSE, GATE, READ = 1e-9, 40e-9, 400e-9, 1e-6
T1, T2, ZZ = 40e-6, 30e-6, -80e3
_TWIRLED = ("cz", "cx", "ecr", "iswap", "rzz")


def chip(width, *, t1=T1, t2=T2, zz=ZZ, error=0.0, edges=None):
    """By default a chain, whose gates have no error but their relaxation."""
    edges = edges or list(pairwise(range(width)))
    target = Target(num_qubits=width, dt=DT, qubit_properties=[QubitProperties(t1, t2)] * width)
    gates, singles = get_standard_gate_name_mapping(), [(q,) for q in range(width)]
    for name, seconds in ("rz", 0.0), ("sx", PULSE), ("x", PULSE):
        target.add_instruction(
            gates[name], dict.fromkeys(singles, InstructionProperties(seconds, 0))
        )
    for name in (*_TWIRLED, "swap"):
        places = [*edges, *(edge[::-1] for edge in edges)]
        target.add_instruction(
            gates[name], dict.fromkeys(places, InstructionProperties(GATE, error))
        )
    for operation in Measure(), Reset():
        target.add_instruction(operation, dict.fromkeys(singles, InstructionProperties(READ, 0)))
    target.add_instruction(Delay(Parameter("t")), dict.fromkeys(singles))
    target.add_instruction(IfElseOp, name="if_else")
    target.add_instruction(WhileLoopOp, name="while_loop")
    device = Device.read(target)
    return replace(device, zz=np.full(len(device.arcs), zz), layer_factor=1.0)


def timed(device, **options):
    """A simulator with decay, detuning and ZZ alone."""
    parts = {"idle_decay": True, "detuning": 40e3, "zz": True, "tolerance": 1e-7, "seed": 3}
    return qs.Simulator(device, **{**parts, **options})


def marked(circuit):
    """The circuit as rows, with the mark that each label names."""
    layered = Layered.of(circuit)
    rows = layered.rows.copy()
    for row in np.flatnonzero(rows["extra"] >= 0):
        label = layered.extras[rows["extra"][row]].label
        rows["mark"][row] = Mark[label] if label in Mark.__members__ else Mark.NONE
    return layered.with_rows(rows)


def slow_values(circuit, detunings, terms, *, twirling=False, t1=T1, t2=T2, zz=ZZ):
    """On a `chip` chain, over every twirl. Each gate acts at its middle."""
    width = circuit.num_qubits
    items = [(item, [circuit.find_bit(q).index for q in item.qubits]) for item in circuit.data]
    clocks, spans = np.zeros(width), []
    for item, at in reversed(items):
        usual = {"rz": 0, "barrier": 0, "sx": PULSE, "x": PULSE}.get(item.name, GATE)
        seconds = item.params[0] * DT if item.name == "delay" else usual
        clocks[at] = clocks[at].max() + seconds
        spans.insert(0, np.array([-clocks[at[0]], seconds - clocks[at[0]]]))
    gates = [
        (item, at, *np.round((span + clocks.max()) / 1e-8).astype(int))
        for (item, at), span in zip(items, spans, strict=True)
        if item.name not in ("delay", "barrier")
    ]
    has_marks = any(item.label for item, *_ in gates)
    state = _Twirls(width, t1, t2)
    for tick in range(round(clocks.max() / 1e-8) + 1):
        for item, at, start, end in gates:
            if tick == start and twirling and item.name in _TWIRLED:
                groups = [at] if item.name == "rzz" else [[wire] for wire in at]
                state.redraw(state.X, [] if has_marks else groups)
                state.redraw(state.Z, [[wire] for wire in at])
            if 2 * tick == start + end:
                state.apply(item, at)
                if item.name == "rzz":  # which is not calibrated with its pair's ZZ
                    state.apply(item.replace(RZZGate(np.pi * zz * GATE)), at)
                if twirling and item.label:
                    state.redraw(state.X, [at], clear=item.label == "CLEAR")
                for wire in at:
                    state.relax(wire, (end - start) * 1e-8)
        if tick * 1e-8 < clocks.max() - 1e-12:
            busy = [at for _, at, start, end in gates if start <= tick < end]
            pairs = [p for p in pairwise(range(width)) if sorted(p) not in map(sorted, busy)]
            state.wait(1e-8, detunings, zz, pairs, set(range(width)).difference(*busy))
    total = state.states.sum(axis=0)
    return np.array([(total @ Pauli(label).to_matrix()).trace().real for label in to_labels(terms)])


class _Twirls:
    """For each Pauli frame, the state as the untwirled circuit sees it, times its chance."""

    X, Z = 0, 1

    def __init__(self, width, t1, t2):
        self.width, self.t1, self.t2 = width, t1, t2
        self.frames = np.array(list(product((0, 1), repeat=2 * width))).reshape(-1, 2, width)
        self.states = np.zeros((len(self.frames), 2**width, 2**width), dtype=complex)
        self.states[0, 0, 0] = 1
        self.bits = np.arange(2**width)[:, None] >> np.arange(width) & 1

    def _moved(self, frames):
        places = frames.reshape(len(frames), -1) @ 2 ** np.arange(2 * self.width)[::-1]
        states = np.zeros_like(self.states)
        np.add.at(states, places, self.states)
        return states

    def redraw(self, part, groups, clear=False):
        for wires in groups:
            choices = []
            for bit in (0,) if clear else (0, 1):
                frames = self.frames.copy()
                frames[:, part, wires] = bit
                choices.append(self._moved(frames))
            self.states = np.mean(choices, axis=0)

    def apply(self, item, at):
        whole = Operator(np.eye(2**self.width)).compose(item.operation, qargs=at).data
        self.states = whole @ self.states @ whole.conj().T
        if item.name not in ("rz", "rzz"):
            paulis = [
                Pauli((z, x)).evolve(item.operation, at, frame="s") for x, z in self.frames > 0
            ]
            self.states = self._moved(np.array([[pauli.x, pauli.z] for pauli in paulis]))

    def relax(self, wire, seconds):
        lost, bit = -np.expm1(-seconds / self.t1), self.bits[:, wire]
        excited = bit ^ self.frames[:, self.X, wire, None]
        falling = lost * self.states * excited[:, :, None] * excited[:, None, :]
        other = np.arange(len(bit)) ^ 1 << wire
        self.states = self.states - falling + falling[:, other][:, :, other]
        self.states *= np.exp(-seconds / self.t2 * (bit[:, None] != bit))

    def wait(self, seconds, detunings, zz, pairs, idle):
        excited = self.bits ^ self.frames[:, None, self.X]
        both = reduce(np.add, [excited[..., a] * excited[..., b] for a, b in pairs], 0)
        turns = np.exp(-1j * np.pi * seconds * (excited @ detunings + zz * both))
        half = turns[:, :, None] * turns.conj()[:, None, :]
        self.states *= half
        for wire in idle:
            self.relax(wire, seconds)
        self.states *= half
