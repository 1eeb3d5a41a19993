"""Noise as Pauli transfer matrices, in the convention of `circuits/paulis.py`."""

from functools import cache, reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from quiesce.circuits.paulis import (
    ROUND_OFF,
    Floats,
    from_superoperator,
    paulis,
    unitary,
    without_round_off,
)

_COMMUTATION = np.array([[1, 1, 1, 1], [1, 1, -1, -1], [1, -1, 1, -1], [1, -1, -1, 1]], float)

GROUND = np.array([1.0, 0.0, 0.0, 1.0])  # the Pauli expectation values of |0⟩
EXCITED = np.array([1.0, 0.0, 0.0, -1.0])  # and of |1⟩


@cache
def commutation(width: int) -> Floats:
    """1 where two Pauli strings commute, and −1 where they do not."""
    return reduce(np.kron, [_COMMUTATION] * width)


def ground(width: int) -> Floats:
    """The Pauli expectation values of |0…0⟩."""
    return np.outer(GROUND, ground(width - 1)).ravel() if width else np.ones(1)


def on_each(singles: list[Floats]) -> Floats:
    """One channel on each of one or two qubits."""
    if len(singles) == 1:
        return singles[0]
    low, high = singles
    return (high[:, None, :, None] * low[None, :, None, :]).reshape(16, 16)


def width_of(channels: NDArray[Any]) -> int:
    """The number of qubits of a channel, or of each of a stack."""
    return channels.shape[-1].bit_length() // 2


def kraus(channel: Floats) -> list[NDArray[np.complex128]]:
    """Kraus operators for a channel. Qiskit's conversion would drop those below 1e-8."""
    basis = paulis(width_of(channel))
    size = basis.shape[1]
    choi = np.einsum("ij,iab,jdc->acbd", channel, basis, basis, optimize=True) / size
    weights, vectors = np.linalg.eigh(choi.reshape(size**2, -1))
    kept = weights > ROUND_OFF
    return list((vectors[:, kept] * np.sqrt(weights[kept])).T.reshape(-1, size, size))


def chances(channels: Floats) -> Floats:
    """The probability of each Pauli error in the twirl of a channel, or of each of a stack."""
    found = channels.diagonal(0, -2, -1) @ commutation(width_of(channels)) / channels.shape[-1]
    return np.where(found > 1e-15, found, 0.0)


def phases(angles: Floats, random: NDArray[np.bool_]) -> Floats:
    """Turns about Z, or about Z₀, Z₁ and Z₀Z₁, by each row of angles, or by ± it if `random`."""
    width = 1 if angles.shape[1] == 1 else 2
    shifts, parts = _phase_parts(width)
    turns = angles @ shifts
    waves = np.hstack([np.cos(turns), np.sin(turns) * ~random[:, None]])
    return without_round_off(waves @ parts).reshape(-1, 4**width, 4**width)


@cache
def _phase_parts(width: int) -> tuple[Floats, Floats]:
    """The phase of each entry of a density matrix, and the maps that go with its cos and sin."""
    signs = np.array([[1, -1]] if width == 1 else [[1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]])
    shifts = (signs[:, :, None] - signs[:, None, :]).reshape(len(signs), -1) / 2
    maps = [np.diag(entry * unit) for unit in (1 + 0j, -1j) for entry in np.eye(4**width)]
    return shifts, np.array([from_superoperator(each.astype(complex)).ravel() for each in maps])


def pauli_rotation(pauli: int, angle: float) -> Floats:
    """The channel of exp(−i angle P / 2), for the two-qubit Pauli string with index `pauli`."""
    return unitary(np.cos(angle / 2) * np.eye(4) - 1j * np.sin(angle / 2) * paulis(2)[pauli])


def damping(population: ArrayLike, coherence: ArrayLike) -> Floats:
    """Decay toward |0⟩ that keeps these shares of the excited population and of the coherence."""
    matrix = np.zeros((*np.shape(population), 4, 4))
    matrix[..., 0, 0] = 1
    matrix[..., 1, 1] = matrix[..., 2, 2] = coherence
    matrix[..., 3, 3] = population
    matrix[..., 3, 0] = np.subtract(1, population)
    return matrix


def pauli_fidelities(width: int, probability: float, odds: Floats | None = None) -> Floats:
    """The diagonal of a channel that applies some Pauli error with this total probability.

    `odds` says how likely each error is beside the others. Its first entry is ignored.
    """
    if odds is None:
        fidelities = np.full(4**width, 1 - probability / (1 - 0.25**width))
    else:
        shares = odds[1:] * (probability / odds[1:].sum())
        fidelities = 1 - probability + commutation(width)[:, 1:] @ shares
    fidelities[0] = 1
    return fidelities


def infidelity(channel: Floats) -> Any:
    """One minus the average gate fidelity of a channel, or of each of a stack."""
    size = channel.shape[-1] ** 0.5
    return (1 - channel.trace(0, -2, -1) / size**2) * size / (size + 1)


def twirled(channel: Floats, generator: int = 0) -> Floats:
    """The average over conjugation by the Pauli strings that commute with `generator`."""
    index = np.arange(channel.shape[-1])
    product = index[:, None] ^ index
    return channel * ((product == 0) | (product == generator))


def is_pauli(channels: Floats) -> bool:
    """Whether each of a stack of channels only applies Pauli errors."""
    return not (channels * (1 - np.eye(channels.shape[-1]))).any()
