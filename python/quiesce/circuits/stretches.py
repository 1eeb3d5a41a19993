"""Giving a length to the delays that depend on a stretch.

A stretch is a duration that is left open until the gates' own are known. It takes up the time for
which its qubit would otherwise wait, so it never holds back a barrier or another qubit's gate.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import inf, isnan
from operator import add, mul, sub, truediv

import numpy as np
from numpy.typing import NDArray
from qiskit.circuit import Delay, Duration
from qiskit.circuit.classical import expr

from quiesce.circuits.layered import Kind, Layered
from quiesce.circuits.schedule import durations, schedule
from quiesce.device import Device
from quiesce.errors import InputError

_OPERATORS = {"ADD": add, "SUB": sub, "MUL": mul, "DIV": truediv}


def resolve_stretches(layered: Layered, layout: Sequence[int], device: Device) -> Layered:
    """The circuit with a number of seconds for each delay that was an expression.

    A delay lasts a·s + b for its stretch s. If such delays share a gap of length T on one qubit,
    then s = (T − Σb) / Σa. A stretch that stands in several gaps takes the least of these.
    """
    lengths = {
        number: item.operation.duration
        for number, item in enumerate(layered.extras)
        if item.name == "delay" and isinstance(item.operation.duration, expr.Expr)
    }
    if not lengths:
        return layered
    offsets = {n: _seconds(length, 0.0, device) for n, length in lengths.items()}
    slopes = {n: _seconds(length, 1.0, device) - offsets[n] for n, length in lengths.items()}
    stretches = {n: next(expr.iter_identifiers(length), None) for n, length in lengths.items()}

    extra_of = layered.rows["extra"]
    is_open = layered.where(Kind.DELAY) & np.isin(extra_of, list(lengths))
    seconds = durations(layered, layout, device)
    seconds[is_open] = [max(offsets[n], 0.0) for n in extra_of[is_open].tolist()]
    values: dict[expr.Stretch, float] = {}
    for rows, idle in _gaps(layered, seconds, is_open):
        delays = extra_of[rows].tolist()
        room = idle + seconds[rows].sum() - sum(offsets[n] for n in delays)
        slope = sum(slopes[n] for n in delays)
        for stretch in (stretches[n] for n in delays if slope > 0):
            values[stretch] = min(values.get(stretch, inf), room / slope)

    extras = list(layered.extras)
    for n in lengths:
        length = offsets[n] + slopes[n] * values.get(stretches[n], 0.0)
        extras[n] = extras[n].replace(Delay(max(float(length), 0.0), "s"))
    return replace(layered, extras=tuple(extras))


def _gaps(
    layered: Layered, seconds: NDArray[np.float64], is_open: NDArray[np.bool_]
) -> Iterator[tuple[list[int], float]]:
    """The open delays that a wire has between two meetings with others, and its idle time there."""
    starts, total = schedule(layered, seconds, late=False)
    meets = layered.where(Kind.BARRIER, Kind.OPEN, Kind.ELSE, Kind.CLOSE) | layered.wide
    meets |= layered.rows["b"] >= 0
    waiting: dict[int, list[int]] = defaultdict(list)
    free_from: dict[int, float] = {}
    for row, wires in enumerate(layered.rows[["a", "b"]].tolist()):
        for wire in wires:
            if meets[row] and wire in waiting:
                yield waiting.pop(wire), starts[row] - free_from[wire]
            elif is_open[row] and wire >= 0:
                waiting[wire].append(row)
            free_from[wire] = starts[row] + seconds[row]
    for wire, rows in waiting.items():
        yield rows, total - free_from[wire]


def _seconds(node: expr.Expr, stretch: float, device: Device) -> float:
    """The value of an expression in which each stretch lasts `stretch` seconds."""
    match node:
        case expr.Stretch():
            return stretch
        case expr.Cast():
            return _seconds(node.operand, stretch, device)
        case expr.Value(value=Duration() as duration):
            seconds = device.seconds(duration.value(), duration.unit())
            if isnan(seconds):
                raise InputError(f"{device.name} publishes no dt. Give each delay in seconds.")
            return seconds
        case expr.Value():
            return float(node.value)
        case expr.Binary() if node.op.name in _OPERATORS:
            left, right = (_seconds(side, stretch, device) for side in (node.left, node.right))
            return _OPERATORS[node.op.name](left, right)
    raise InputError(f"Cannot work out a delay of {node}. Write it as a * stretch + b.")
