"""The gates that translation and optimization are expected to leave, without running them.

A layout is priced by three counts: the native two-qubit gates on each edge, the one-qubit pulses on
each qubit, and the measurements and resets. A count that is a little off costs a layout only in
second order, since the best layout is a minimum.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise
from math import log1p
from operator import attrgetter

import numpy as np
from qiskit.circuit import Qubit
from qiskit.converters import dag_to_circuit
from qiskit.dagcircuit import DAGCircuit

from quiesce.circuits.structure import PASSIVE, Tally, tally
from quiesce.device import Device, GateTable
from quiesce.layouts.costs import pulse_errors
from quiesce.layouts.pattern import Pattern
from quiesce.layouts.routing import has_control_flow

_PULSE, _NATIVE = "(pulse)", "(native)"
# Any one-qubit gate takes at most two pulses, and any two-qubit gate three native ones.
_MOST_PULSES, _MOST_NATIVE = 2, 3
_FRAME_CHANGES = frozenset({"id", "z", "s", "sdg", "t", "tdg", "p", "rz", "u1"})
_PULSES = {
    **dict.fromkeys(_FRAME_CHANGES, 0),
    **dict.fromkeys(["x", "y", "h", "sx", "sxdg", "u2"], 1),
}
_NATIVE_GATES = {
    **dict.fromkeys(["cx", "cy", "cz", "ch", "ecr"], 1),
    **dict.fromkeys(["cp", "cs", "csdg", "csx", "crx", "cry", "crz", "cu", "cu1", "cu3"], 2),
    **dict.fromkeys(["rxx", "ryy", "rzz", "rzx", "xx_plus_yy", "xx_minus_yy", "iswap", "dcx"], 2),
}


@lru_cache(maxsize=4)
def with_expected_gates(device: Device) -> Device:
    """The device with a price for each gate of `expected_pattern`. Either direction costs the same,
    since the later stages turn one-way gates round, and merge away most of what that adds.
    """
    qubits = np.arange(device.num_qubits)[:, None]
    pulses = np.nan_to_num(pulse_errors(device))
    added = {
        _PULSE: GateTable(qubits, pulses, np.zeros(len(qubits))),
        _NATIVE: GateTable(device.arcs, device.coupler_errors, np.zeros(len(device.arcs))),
    }
    return replace(device, gates={**device.gates, **added})


def expected_pattern(dag: DAGCircuit, device: Device, *, merges_pairs: bool) -> Pattern:
    """The circuit's active qubits and edges, with the gates that each is expected to get.

    With `merges_pairs`, gates in a row on one pair will be synthesized as one.
    """
    index = {qubit: position for position, qubit in enumerate(dag.qubits)}
    counts = _tally(dag, index)
    if merges_pairs:
        _merge_pairs(counts, dag, index, device)
    expected: dict[tuple[str, tuple[int, ...]], int] = defaultdict(int)
    pulses: dict[int, int] = defaultdict(int)
    gaps: dict[int, int] = defaultdict(int)  # further places where one-qubit gates can stand
    for (name, where), count in counts.items():
        if len(where) > 1:
            native = count * _native_gates(name, device)
            expected[_NATIVE, where] += native
            for qubit in where:
                gaps[qubit] += native
                pulses[qubit] += 0 if name in device.gates else native
        elif name.startswith(("measure", "reset")) and name in device.gates:
            expected[name, where] += count
            gaps[where[0]] += count - 1
        else:
            pulses[where[0]] += count * _PULSES.get(name, _MOST_PULSES)
    for qubit, count in pulses.items():
        expected[_PULSE, (qubit,)] = min(count, _MOST_PULSES * (1 + gaps[qubit]))
    return Pattern.from_tally(Counter(expected))


def chain_pattern(size: int) -> Pattern:
    """A chain with one native gate on each edge."""
    counts: Tally = Counter((_NATIVE, edge) for edge in pairwise(range(size)))
    return Pattern.from_tally(counts, range(size))


def typical_cost(pattern: Pattern, device: Device) -> float:
    """−Σ log(1 − error) over the pattern's gates, each at the device's median error."""
    counts = {**pattern.on_wires, **pattern.on_edges}
    return float(sum(_median_cost(device, name) * each.sum() for name, each in counts.items()))


@lru_cache(maxsize=16)
def _median_cost(device: Device, name: str) -> float:
    return -log1p(-device.median_error(name))


def _native_gates(name: str, device: Device) -> int:
    return 1 if name in device.gates else _NATIVE_GATES.get(name, _MOST_NATIVE)


def _tally(dag: DAGCircuit, index: dict[Qubit, int]) -> Tally:
    if has_control_flow(dag):
        return tally(dag_to_circuit(dag, copy_operations=False))
    counts: Tally = Counter()
    for name in sorted(dag.count_ops(recurse=False).keys() - PASSIVE - _FRAME_CHANGES):
        for qubits, count in Counter(map(attrgetter("qargs"), dag.named_nodes(name))).items():
            if qubits:
                counts[name, tuple(map(index.__getitem__, qubits))] = count
    return counts


def _merge_pairs(counts: Tally, dag: DAGCircuit, index: dict[Qubit, int], device: Device) -> None:
    """In `counts`, put one gate for each run on a pair that is shorter when it is synthesized."""
    for run in dag.collect_2q_runs():
        gates = [node for node in run if node.num_qubits == 2]
        if len(gates) == 1:
            continue
        names = [node.name for node in gates]
        native = sum(_native_gates(name, device) for name in names)
        if native <= _MOST_NATIVE:
            continue
        for node in gates:
            where = index[node.qargs[0]], index[node.qargs[1]]
            counts[node.name, where] -= 1
        # One native gate cancels a third of a swap.
        cancels = "swap" in names and native == _MOST_NATIVE + 1
        counts["dcx" if cancels else "unitary", where] += 1
