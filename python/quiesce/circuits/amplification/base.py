"""The circuit that is folded: the translation, in a form whose noise folds multiply evenly."""

from collections.abc import Sequence
from math import pi

import numpy as np

from quiesce._core import dressing as kernel
from quiesce.circuits.amplification.readouts import in_order_of_time
from quiesce.circuits.dressing import with_twirl_pulses
from quiesce.circuits.layered import Kind, Layered
from quiesce.circuits.placement import oriented, surround, turn
from quiesce.device import Device


def foldable(
    layered: Layered, layout: Sequence[int], device: Device, *, twirling: bool, merge: bool = True
) -> Layered:
    """The same unitary up to a phase, as the device would run it on `layout`.

    Without `merge`, no one-qubit gate is rewritten.
    """
    if layered.where(Kind.MEASURE).sum() > 1:  # as its copies with repeated readouts will be
        layered = Layered.of(in_order_of_time(layered.circuit))
    turned = oriented(layered, layout, device)
    if merge and {"rz", "sx"} <= device.gates.keys():
        if twirling and turned.where(Kind.ECR).any():
            turned = _with_turned_targets(turned)
        if turned is not layered:
            turned = turned.with_rows(kernel.merged(turned.words, turned.width))
    # The inverse of an rzz is reversed by the pulses around it, even without twirls.
    if twirling or turned.where(Kind.RZZ).any():
        return with_twirl_pulses(turned, device, enclose=True)
    return turned


def _with_turned_targets(layered: Layered) -> Layered:
    """Half of the `ecr` gates with their targets turned by `sx`, which commutes with them.

    The gate swaps its target's Y and Z, so its inverse can meet T1 where it met T2, and folds
    would amplify another noise than the circuit has. The turn reverses the sign of that error.
    Along each coupler the signs follow the Thue–Morse sequence, which no period keeps step with.
    """
    rows = layered.rows
    gates = np.flatnonzero(layered.where(Kind.ECR))
    couplers = rows["a"][gates].astype(np.int64) * layered.width + rows["b"][gates]
    order = np.argsort(couplers, kind="stable")
    _, firsts, which = np.unique(couplers[order], return_index=True, return_inverse=True)
    chosen = np.zeros(len(rows), dtype=bool)
    chosen[gates[order]] = (np.bitwise_count(np.arange(len(gates)) - firsts[which]) + which) % 2
    return layered.with_rows(surround(rows, chosen, turn(1, 0.0, 0.0), turn(1, pi, pi)))
