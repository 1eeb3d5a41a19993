"""What it costs to put each part of a pattern on each part of a device.

A cost is −log(1 − error), so that the costs of a layout's gates add up. Infinity forbids a place.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from quiesce.circuits.placement import SYMMETRIC_GATES
from quiesce.device import Device
from quiesce.errors import InputError, LimitError
from quiesce.layouts.pattern import Pattern

# The cost of an error of 1, where dead parts are let in: finite, yet the score rounds to 1.
DEAD = 40.0

# `placement.orient` turns these round with two `sx` on each qubit.
_TURNABLE = frozenset({"cx", "ecr"})
_MAX_TABLE = 2**26


def to_costs(errors: NDArray[np.float64], *, include_dead: bool) -> NDArray[np.float64]:
    """The costs of error rates, in which NaN marks a gate that is not offered."""
    with np.errstate(divide="ignore"):
        costs = -np.log1p(-errors)
    if include_dead:
        costs = np.minimum(costs, DEAD)
    return np.where(np.isnan(costs), np.inf, costs)


def wire_costs(
    pattern: Pattern, device: Device, *, readout: bool, include_dead: bool
) -> NDArray[np.float64]:
    """(wires, qubits): the one-qubit instructions of each wire on each qubit."""
    total = np.zeros((pattern.num_wires, device.num_qubits))
    for name, counts in pattern.on_wires.items():
        costs = to_costs(_rates(device, name, arity=1), include_dead=include_dead)
        if name.startswith("measure") and not readout:
            costs = np.where(np.isinf(costs), np.inf, 0.0)
        charge(total, counts, costs)
    if not include_dead:
        total[:, device.dead_qubits] = np.inf
    return total


def edge_costs(
    pattern: Pattern, device: Device, *, include_dead: bool, strict_direction: bool
) -> NDArray[np.float64]:
    """(edges, arcs): the gates of each edge on each arc, with its lower wire on the tail."""
    tails, heads = device.arcs.T
    if len(pattern.edges) * len(tails) > _MAX_TABLE:
        raise LimitError(
            f"The circuit's {len(pattern.edges):,} edges on {len(tails) // 2:,} couplers pass the "
            f"limit of {_MAX_TABLE // 2:,} pairs. Use Qiskit's own layout methods for this circuit."
        )
    opposite = device.arc_index(heads, tails)
    # A dead coupler is forbidden even to an edge whose gates are not known yet.
    barred = np.where((device.coupler_errors >= 1) & (not include_dead), np.inf, 0.0)
    total = np.tile(barred, (len(pattern.edges), 1))
    for name, counts in pattern.on_edges.items():
        rates = _rates(device, name, arity=2)
        costs = to_costs(rates, include_dead=include_dead)
        missing = np.isnan(rates)
        if missing.any() and not strict_direction and name in SYMMETRIC_GATES | _TURNABLE:
            turned = costs[opposite]
            if name in _TURNABLE:
                pulse = to_costs(pulse_errors(device), include_dead=include_dead)
                turned = turned + 2 * (pulse[tails] + pulse[heads])
            costs = np.where(missing, turned, costs)
        charge(total, counts[:, 0], costs)
        charge(total, counts[:, 1], costs[opposite])
    return total


def charge(
    total: NDArray[np.float64], counts: NDArray[np.float64], costs: NDArray[np.float64]
) -> None:
    """Add `counts[row]` times `costs` to each row. A gate that is not used forbids nothing."""
    used = counts > 0
    if used.all():  # far quicker than picking the rows
        total += counts[:, None] * costs
    elif used.any():
        total[used] += counts[used, None] * costs


def _rates(device: Device, name: str, *, arity: int) -> NDArray[np.float64]:
    if name not in device.gates or device.gates[name].qubits.shape[1] != arity:
        raise InputError(f"{device.name} has no {name!r}. Translate the circuit for it first.")
    return device.rates(name)


def pulse_errors(device: Device) -> NDArray[np.float64]:
    """The error of a quarter turn on each qubit."""
    for name in ("sx", "rx", "ry", "r", "u2", "u", "u3", "h"):
        if name in device.gates:
            return device.rates(name)
    return np.full(device.num_qubits, np.nan)
