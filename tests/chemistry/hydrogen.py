"""A made-up molecule with the structure of a real one: three orbitals and two electrons."""

from itertools import product

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp

WIDTH = 6


def _lowering(orbital):
    strings = [("Z" * orbital + p, range(orbital + 1), c) for p, c in (("X", 0.5), ("Y", 0.5j))]
    return SparsePauliOp.from_sparse_list(strings, WIDTH)


def hop(p, q, spins=(0, 1)):
    return SparsePauliOp.sum([_lowering(2 * p + s).adjoint() @ _lowering(2 * q + s) for s in spins])


def _energy():
    rng, pairs = np.random.default_rng(0), list(product(range(3), repeat=2))
    parts = [level * hop(p, p) for p, level in enumerate((-1.8, -0.9, -0.3))]
    for size in (0.5, 0.25, 0.25):
        matrix = rng.normal(0, 0.2, (3, 3))
        matrix += matrix.T + np.eye(3) * (size == 0.5)
        density = SparsePauliOp.sum([matrix[pq] * hop(*pq) for pq in pairs]).simplify()
        parts.append(size * density @ density)
    total = SparsePauliOp.sum(parts).simplify()
    return SparsePauliOp(total.paulis, total.coeffs.real)


ENERGY = _energy()
NUMBER = SparsePauliOp.sum([hop(p, p) for p in range(3)]).simplify()
SPIN = SparsePauliOp.sum([(hop(p, p, [0]) - hop(p, p, [1])) / 2 for p in range(3)]).simplify()


def near_hartree_fock(angle=0.2):
    """The pair is in the second orbital with the amplitude sin(angle / 2)."""
    circuit = QuantumCircuit(WIDTH)
    circuit.ry(angle, 2)
    circuit.cx([2, 2, 1], [1, 3, 0])
    circuit.x([0, 1])
    circuit.rz(0.1, range(WIDTH))
    circuit.barrier()
    return circuit
