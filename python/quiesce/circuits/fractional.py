"""Any `rzz` angle, brought into the range that devices take.

Write θ = kπ + r with |r| ≤ π/2. Then rzz(θ) is rzz(|r|), between two X on one qubit if r < 0, and
followed by Z on both qubits if k is odd. Those Paulis join the twirl's frame and cost no pulse, so
circuits keep their own angles until a parameter set is sent.
"""

from __future__ import annotations

from math import pi
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from quiesce.circuits.layered import Kind, Layered, new_rows
from quiesce.circuits.paulis import TOLERANCE, Floats

LEAST_ANGLE = 1e-9  # is sent for zero, which IBM's range of (0, π/2] leaves out


class InRange(NamedTuple):
    sizes: Floats  # |r|
    is_reversed: NDArray[np.bool_]  # r < 0
    is_odd: NDArray[np.bool_]  # k is odd


def in_range(angles: Floats) -> InRange:
    """The angles to send for these, and the Paulis that make up the difference."""
    half_turns = np.rint(angles / pi)
    rest = angles - half_turns * pi
    return InRange(np.minimum(abs(rest), pi / 2), rest < 0, half_turns % 2 == 1)


def with_cz_for_right_angles(layered: Layered, has_cz: NDArray[np.bool_] | bool) -> Layered:
    """The same unitary up to a phase, with rzz(θ) as cz and two rz(θ) wherever cos θ = 0.

    `has_cz` says for each row whether its wires have that gate.
    """
    rows = layered.rows.copy()
    is_known = layered.where(Kind.RZZ) & (rows["symbol"] == 0)
    at = np.flatnonzero(is_known & has_cz & (abs(np.cos(rows["angle"])) < TOLERANCE))
    if not len(at):
        return layered
    gates = rows[at]
    rows[at] = new_rows(Kind.CZ, gates["a"], gates["b"])
    turns = new_rows(Kind.RZ, [gates["a"], gates["b"]], -1, gates["angle"])
    return layered.with_rows(np.insert(rows, np.tile(at, 2), turns))
