"""Layers that evolve under a Lindbladian, and their amplification by the pulse inverse."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator, Pauli
from scipy.linalg import expm

from quiesce.circuits.operators import read_operator
from quiesce.circuits.paulis import from_superoperator
from quiesce.errors import InputError, LimitError, check_integer, check_number
from quiesce.noise import channels
from quiesce.noise.channels import Floats

MAX_WIDTH = 5
_MAX_FACTOR = 10_001
_MAX_PHASE = 1e6  # past this, round-off spoils the exponential
_Matrix: TypeAlias = NDArray[np.complex128]


class Layer:
    """Evolution for `time` under dρ/dt = −i[H, ρ] + Σ (LρL† − {L†L, ρ}/2), on up to 5 qubits.

    Args:
        hamiltonian: H, as a `SparsePauliOp`, a Pauli label or a matrix.
        jumps: The operators L, rates included: √r·Z gives the dissipator r·(ZρZ − ρ).
        time: How long the layer lasts.
    """

    def __init__(self, hamiltonian: Any, jumps: Sequence[Any] = (), *, time: float = 1.0) -> None:
        self._time: float = check_number("A layer's time", time, minimum=0)
        self._hamiltonian: _Matrix = _matrix(hamiltonian, "Hamiltonian")
        skew = abs(self._hamiltonian - self._hamiltonian.conj().T).max()
        if not skew <= 1e-5 * abs(self._hamiltonian).max():
            raise InputError("The Hamiltonian is not Hermitian. Put dissipation in `jumps`.")
        if not isinstance(jumps, list | tuple):
            raise InputError("jumps must be a list of operators. Write [L] for a single one.")
        self._jumps: list[_Matrix] = [_matrix(jump, "jump operator") for jump in jumps]
        if any(jump.shape != self._hamiltonian.shape for jump in self._jumps):
            raise InputError("Give each jump operator as many qubits as the Hamiltonian has.")
        rates = [abs(self._hamiltonian).max(), *(abs(jump).max() ** 2 for jump in self._jumps)]
        if self._time * max(rates) > _MAX_PHASE:
            raise LimitError(
                f"A layer's time times its largest rate passes the limit of {_MAX_PHASE:.0e}. "
                "Check that their units agree."
            )

    def __repr__(self) -> str:
        return f"<Layer on {self.num_qubits} qubits, {len(self._jumps)} jumps, time={self._time}>"

    @property
    def num_qubits(self) -> int:
        """The number of qubits that the layer acts on."""
        return len(self._hamiltonian).bit_length() - 1

    @cached_property
    def _generators(self) -> tuple[Floats, Floats]:
        """The coherent and the dissipative part, each times the layer's time."""
        unit = np.eye(len(self._hamiltonian))
        hamiltonian = self._hamiltonian
        coherent = -1j * (np.kron(hamiltonian, unit) - np.kron(unit, hamiltonian.T))
        dissipative = np.zeros_like(coherent)
        for jump in self._jumps:
            loss = jump.conj().T @ jump / 2
            dissipative += np.kron(jump, jump.conj()) - np.kron(loss, unit) - np.kron(unit, loss.T)
        return (
            self._time * from_superoperator(coherent),
            self._time * from_superoperator(dissipative),
        )

    @cached_property
    def _ideal(self) -> Floats:
        return expm(self._generators[0])

    @cached_property
    def _noisy(self) -> Floats:
        return expm(self._generators[1] + self._generators[0])

    @cached_property
    def _pulse_inverse(self) -> Floats:
        return expm(self._generators[1] - self._generators[0])


def _matrix(operator: Any, what: str) -> _Matrix:
    try:
        operator = Pauli(operator) if isinstance(operator, str) else operator
        width = getattr(operator, "num_qubits", None) or len(operator).bit_length() - 1
        matrix = Operator(operator).data if width <= MAX_WIDTH else None
    except (QiskitError, TypeError, ValueError):
        raise InputError(f"Cannot read the {what}. Pass a SparsePauliOp or a matrix.") from None
    if matrix is None:
        raise LimitError(
            f"The {what} has {width} qubits, past a layer's limit of {MAX_WIDTH}. "
            "Use a circuit on a backend for more."
        )
    if width < 1 or matrix.shape != (2**width, 2**width) or not np.isfinite(matrix).all():
        raise InputError(f"The {what} must be a finite 2ⁿ × 2ⁿ matrix. Correct it.")
    return matrix


def read_layers(layers: Layer | Sequence[Layer]) -> list[Layer]:
    found = list(layers) if isinstance(layers, list | tuple) else [layers]
    checked = [layer for layer in found if isinstance(layer, Layer)]
    if len(checked) < len(found) or len({layer.num_qubits for layer in checked}) != 1:
        raise InputError("Pass a quiesce.spectrum.Layer, or a list of them of one width.")
    return checked


def amplified_values(
    layers: Layer | Sequence[Layer], observables: Any, factors: Sequence[int]
) -> Floats:
    """See `Simulator.pulse_inverse`."""
    layers = read_layers(layers)
    width = layers[0].num_qubits
    many = isinstance(observables, list | tuple)
    operators = [read_operator(o, "observable") for o in (observables if many else [observables])]
    if any(terms.shape[1] != width for terms, _ in operators):
        raise InputError(f"The layers have {width} qubits. Give each observable as many.")
    if np.ndim(factors) != 1:
        raise InputError(f"factors must be a list such as [1, 3, 5], not {factors!r}.")
    values = np.empty((len(factors), len(operators)))
    for row, factor in enumerate(check_integer("A factor", f, minimum=0) for f in factors):
        if factor and factor % 2 == 0:
            raise InputError(f"The pulse inverse cannot amplify by {factor}. Use an odd factor.")
        if factor > _MAX_FACTOR:
            raise LimitError(f"A factor is past the limit of {_MAX_FACTOR:,}. Use a smaller one.")
        state = channels.ground(width)
        for layer in layers:
            for _ in range(factor // 2):
                state = layer._pulse_inverse @ (layer._noisy @ state)
            state = (layer._noisy if factor else layer._ideal) @ state
        values[row] = [
            weights @ state[terms @ 4 ** np.arange(width)] for terms, weights in operators
        ]
    return values if many else values[:, 0]
