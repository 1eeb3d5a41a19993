"""Circuits of plain gates as arrays, which are written far faster than QPY.

A journal is written while its run is under way, so it holds its planned circuits in this form.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from quiesce.circuits.layered import Kind, Layered, new_rows

# Their numbers in a file. These must not follow any change to `Kind`.
_GATES = "rz rx ry rzz rxx sx x y z id cz cx ecr iswap delay barrier".split()  # noqa: SIM905
_KINDS = np.array([Kind[name.upper()] for name in _GATES])
_COLUMNS = ("a", "b", "joined", "angle", "symbol")


def is_plain(layered: Layered) -> bool:
    """Whether its rows say all that there is to say about each instruction."""
    rows = layered.rows
    unlabelled = [k for k, e in enumerate(layered.extras) if e.name == "barrier" and not e.label]
    usual = np.isin(rows["kind"], _KINDS) & np.isin(rows["extra"], [-1, *unlabelled])
    return bool(layered.width and usual.all())


def to_tree(layered: Layered) -> dict[str, Any]:
    """The frame has the bits and the phase, and carries each symbol as the angle of an `rz`."""
    frame = layered.frame.copy_empty_like()
    for symbol in layered.symbols:
        frame.rz(symbol, 0)
    numbers = np.zeros(len(Kind), dtype=np.uint8)
    numbers[_KINDS] = np.arange(len(_KINDS))
    columns = {name: layered.rows[name] for name in _COLUMNS}
    return {"frame": frame, "gate": numbers[layered.rows["kind"]], **columns}


def from_tree(tree: Mapping[str, Any]) -> QuantumCircuit:
    rows = new_rows(_KINDS[tree["gate"]], -1)
    for name in _COLUMNS:
        rows[name] = tree[name]
    symbols = [instruction.params[0] for instruction in tree["frame"].data]
    return Layered(tree["frame"].copy_empty_like(), rows, symbols=symbols).circuit
