"""A circuit for any unitary, whose gates depend only on its width, and its angles on the matrix.

This is the quantum Shannon decomposition (Shende, Bullock and Markov, arXiv:quant-ph/0406176).
Qiskit's own leaves out whatever a special matrix does not need, so two matrices may get different
gates. Here nothing is left out, and one circuit with parameters can serve many matrices.
"""

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit
from qiskit.synthesis import OneQubitEulerDecomposer, TwoQubitWeylDecomposition
from scipy.linalg import cossin, hadamard, schur

Matrix = NDArray[np.complex128]

_EULER = OneQubitEulerDecomposer("ZYZ")


def decomposed(matrix: Matrix) -> QuantumCircuit:
    """The unitary, up to a phase, in Pauli rotations and `cx` gates."""
    circuit = QuantumCircuit(len(matrix).bit_length() - 1)
    _write_unitary(circuit, matrix)
    return circuit


def _write_unitary(circuit: QuantumCircuit, matrix: Matrix) -> None:
    """On as many of the lowest qubits as the matrix needs."""
    if len(matrix) == 2:
        _write_one_qubit(circuit, matrix, 0)
    elif len(matrix) == 4:
        _write_two_qubits(circuit, matrix)
    else:
        # U = (A₀ ⊕ A₁) · Ry(2θ) · (B₀ ⊕ B₁), where the lower qubits choose θ for the highest.
        half = len(matrix) // 2
        after, angles, before = cossin(matrix, p=half, q=half, separate=True)
        _write_choice(circuit, *before)
        _write_multiplexed(circuit, "ry", 2 * angles)
        _write_choice(circuit, *after)


def _write_one_qubit(circuit: QuantumCircuit, matrix: Matrix, qubit: int) -> None:
    theta, phi, lam = _EULER.angles(matrix)
    circuit.rz(lam, qubit)
    circuit.ry(theta, qubit)
    circuit.rz(phi, qubit)


def _write_two_qubits(circuit: QuantumCircuit, matrix: Matrix) -> None:
    """U = K₁ · exp(i(a XX + b YY + c ZZ)) · K₂, where each K is two one-qubit gates."""
    parts = TwoQubitWeylDecomposition(matrix, fidelity=None)
    _write_one_qubit(circuit, parts.K2r, 0)
    _write_one_qubit(circuit, parts.K2l, 1)
    circuit.rxx(-2 * parts.a, 0, 1)
    circuit.ryy(-2 * parts.b, 0, 1)
    circuit.rzz(-2 * parts.c, 0, 1)
    _write_one_qubit(circuit, parts.K1r, 0)
    _write_one_qubit(circuit, parts.K1l, 1)


def _write_choice(circuit: QuantumCircuit, first: Matrix, second: Matrix) -> None:
    """`first` if the next qubit up is 0, and `second` if it is 1.

    With first · second† = V D² V† and W = D V† · second, that is V · (D ⊕ D†) · W.
    """
    squares, vectors = schur(first @ second.conj().T, output="complex")
    phases = np.angle(np.diag(squares)) / 2
    _write_unitary(circuit, np.exp(1j * phases)[:, None] * vectors.conj().T @ second)
    _write_multiplexed(circuit, "rz", -2 * phases)
    _write_unitary(circuit, vectors)


def _write_multiplexed(circuit: QuantumCircuit, rotation: str, angles: NDArray[np.float64]) -> None:
    """A rotation by `angles[k]` when the qubits below it hold k.

    The `cx` gates take the target through each parity of those qubits, in Gray's order. The angle
    for each parity is the Walsh transform of `angles`.
    """
    size = len(angles)
    target = size.bit_length() - 1
    by_parity = hadamard(size) @ angles / size
    parities = [step ^ (step >> 1) for step in range(size)]
    for parity, following in zip(parities, [*parities[1:], 0], strict=True):
        getattr(circuit, rotation)(by_parity[parity], target)
        circuit.cx((parity ^ following).bit_length() - 1, target)
