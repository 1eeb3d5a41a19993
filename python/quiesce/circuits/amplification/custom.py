"""Amplifying with a user's own function, such as one that inserts true pulse inverses."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit

from quiesce.circuits.amplification.folding import TWO_QUBIT, Folding, Folds
from quiesce.circuits.layered import Layered, extend
from quiesce.circuits.loops import unrolled
from quiesce.circuits.placement import place
from quiesce.circuits.structure import PASSIVE, active_qubits, restrict, walk
from quiesce.circuits.validation import validate
from quiesce.errors import InputError

_CLASSICAL = frozenset({"store", "break_loop", "continue_loop"})


def amplify_with(
    amplifier: Callable[[QuantumCircuit, float], QuantumCircuit],
    folding: Folding,
    factors: Sequence[float],
    layers: NDArray[np.intp],
    folds: Folds,
) -> Layered:
    """Amplify each layer by its factor, and repeat mid-circuit readouts as `folds` says.

    `layers` gives the layer of each site. The amplifier sees a layer as the device would run it.
    """
    layout, device = folding.layout, folding.device
    built = folding.layered.frame.copy_empty_like()
    changed = False
    pieces = folding.split(np.searchsorted(layers, range(1, len(factors))))
    for part, factor in zip(pieces, factors, strict=True):
        piece = part.circuit
        if factor != 1:
            given = place(part, layout, device)
            wide = _checked(amplifier(given.copy(), factor), piece, folding)
            changed |= list(wide.data) != list(given.data)
            piece = restrict(wide, layout)
        extend(built, piece.data)
        built.global_phase += piece.global_phase
    if not changed and min(factors) >= 3 and (folding.kinds == TWO_QUBIT).any():
        raise InputError(
            f"The amplifier returned the circuit unchanged at the factor {max(factors):g}, so "
            "there would be nothing to extrapolate. Return the amplified circuit."
        )
    return folding.repeat_readouts(Layered.of(built), folds)


def _checked(wide: Any, piece: QuantumCircuit, folding: Folding) -> QuantumCircuit:
    device = folding.device
    if not isinstance(wide, QuantumCircuit) or wide.num_qubits != device.num_qubits:
        raise InputError(
            f"The amplifier must return a QuantumCircuit of {device.num_qubits} qubits, like the "
            "one that it is given."
        )
    wide = unrolled(validate(wide, device.target))
    if (
        not set(active_qubits(wide)) <= set(folding.layout)
        or not set(wide.parameters) <= set(piece.parameters)
        or wide.clbits != piece.clbits
    ):
        raise InputError(
            "The amplifier used qubits, bits or parameters that the circuit does not have. "
            "Start from circuit.copy_empty_like(), and keep to the circuit's own qubits."
        )
    for item, qubits in walk(wide):
        if item.name not in PASSIVE | _CLASSICAL and not device.offers(item.name, qubits):
            raise InputError(
                f"The amplifier used {item.name!r} on {qubits}, which {device.name} does not "
                "offer. Return the device's own gates, or add this one to its Target."
            )
    return wide
