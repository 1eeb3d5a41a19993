"""From a method's circuit to the one that runs: turned gates, twirl pulses, timing and echoes.

Both back ends get their circuits from `dress`, so the simulator measures what hardware is sent.
"""

from __future__ import annotations

from collections.abc import Sequence
from math import pi
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit

from quiesce._core import dressing as kernel
from quiesce.circuits.boxes import with_sites
from quiesce.circuits.decoupling import decouple
from quiesce.circuits.delays import in_dt
from quiesce.circuits.layered import Kind, Layered, Mark, Rows, new_rows
from quiesce.circuits.placement import oriented
from quiesce.circuits.stretches import resolve_stretches
from quiesce.circuits.structure import is_dynamic
from quiesce.device import Device
from quiesce.terms import X, Y, Z

_TWIRLED = (Kind.CZ, Kind.CX, Kind.ECR, Kind.ISWAP, Kind.RZZ, Kind.RXX)


class Dressed(NamedTuple):
    layered: Layered  # its own one-qubit gates may still have to be `rewritten` for the device
    warnings: list[str]


def dress(
    circuit: Layered,
    layout: Sequence[int],
    device: Device,
    *,
    twirling: bool,
    decoupling: str | None = None,
    gain: float = 1.0,
    added_layers: Sequence[int] = (),
    basis: NDArray[np.uint8] | None = None,
    flip: bool = False,
    boxed: bool = False,
) -> Dressed:
    """The circuit up to its final measurements, with the handles of its twirls marked.

    `gain` and `added_layers` say how its folds have stretched it, as in a `Variant`. With a
    `basis`, the wires are turned into it at the end, and if `flip` each gets the pulses of a random
    flip. A `boxed` circuit has its twirl pulses and its timing already.
    """
    if not is_dynamic(circuit):  # otherwise only the device knows how long each step takes
        circuit = resolve_stretches(circuit, layout, device)
    layered = oriented(in_dt(circuit, device), layout, device)
    rows = layered.rows[(layered.rows["a"] >= 0) | (layered.rows["kind"] > Kind.GATE)]
    last = np.zeros(layered.width, dtype=np.uint16)
    if basis is not None:
        rows = np.concatenate([rows, _readout_pulses(basis, device, flip=flip)])
        last[basis > 0] = Mark.FLIP if flip else Mark.CLEAR
    layered = _with_handles(layered.with_rows(rows), device, last, twirling=twirling and not boxed)
    if boxed:
        return Dressed(with_sites(layered, last), [])
    others = layered.rows["name"][layered.pairs & ~layered.where(*_TWIRLED) & twirling]
    warnings = [
        f"The {layered.names[name]!r} gates were not twirled: quiesce has no twirl for them."
        for name in np.unique(others)
    ]
    if decoupling:
        layered, notes = decouple(
            layered,
            layout,
            device,
            decoupling,
            twirling=twirling,
            gain=gain,
            added_layers=added_layers,
        )
        warnings += notes
    return Dressed(layered, warnings)


def _readout_pulses(basis: NDArray[np.uint8], device: Device, *, flip: bool) -> Rows:
    """Turn each wire into its basis.

    With `flip`, Z takes as many pulses as X and Y. So does the readout calibration, which
    therefore divides their noise out.
    """
    wires = np.flatnonzero(basis if flip else (basis == X) | (basis == Y))[:, None]
    turns = basis[wires] != Z
    first = (basis[wires] == X) * pi / 2
    if "sx" not in device.gates:
        kinds = [Kind.RZ, Kind.RX]
        angles = [first, turns * pi / 2]
    elif flip:
        kinds = [Kind.RZ, Kind.SX, Kind.RZ, Kind.SX]
        angles = [first + turns * pi / 2, 0, np.where(turns, -pi / 2, pi), 0]
    else:
        kinds = [Kind.RZ, Kind.SX]
        angles = [first, 0]
    return new_rows(kinds, wires, -1, np.hstack(np.broadcast_arrays(*angles)))


def with_twirl_pulses(
    circuit: QuantumCircuit | Layered, device: Device, *, enclose: bool = False
) -> Layered:
    """The same unitary, with every pulse that its twirls need, and so with their noise.

    With `enclose`, each twirled gate has a pulse of its own on both sides, on both qubits. Its
    folded copies then have too, so twirling adds nothing to a folded circuit either.
    """
    layered = Layered.of(circuit)
    if not {"sx", "rx"} & device.gates.keys() or "rz" not in device.gates:
        return layered
    last = np.zeros(layered.width, dtype=np.uint16)
    padded = _with_handles(layered, device, last, twirling=True, enclose=enclose)
    padded = padded.with_rows(kernel.commuted(padded.words, padded.width))
    padded.rows["mark"] = Mark.NONE
    return padded


def _with_handles(
    layered: Layered, device: Device, last: NDArray, *, twirling: bool, enclose: bool = False
) -> Layered:
    has_sx = "sx" in device.gates
    return layered.with_rows(kernel.with_handles(layered.words, last, has_sx, twirling, enclose))
