"""Molecules in STO-3G and Jordan-Wigner, from PySCF, and states near Hartree-Fock."""

from functools import cache
from itertools import product

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp, Statevector
from scipy.optimize import minimize

ATOMS = {
    "H2": "H 0 0 0; H 0 0 0.735",
    "H4": "H 0 0 0; H 0 0 1; H 0 0 2; H 0 0 3",
    "LiH": "Li 0 0 0; H 0 0 1.595",
    "BeH2": "Be 0 0 0; H 0 0 1.33; H 0 0 -1.33",
    "H2O": "O 0 0 0; H 0.757 0.586 0; H -0.757 0.586 0",
}


@cache
def molecule(name, frozen=0):
    """The Hamiltonian without the lowest `frozen` orbitals, and its electrons. Spins alternate."""
    from pyscf import ao2mo, gto, mcscf, scf

    mean_field = scf.RHF(gto.M(atom=ATOMS[name], basis="sto-3g", symmetry=True, verbose=0)).run()
    orbitals, electrons = mean_field.mol.nao - frozen, mean_field.mol.nelectron - 2 * frozen
    active = mcscf.CASCI(mean_field, orbitals, electrons)
    (one, constant), two = active.get_h1eff(), ao2mo.restore(1, active.get_h2eff(), orbitals)
    width = 2 * orbitals

    def lowering(k):
        strings = [("Z" * k + letter, range(k + 1), c) for letter, c in (("X", 0.5), ("Y", 0.5j))]
        return SparsePauliOp.from_sparse_list(strings, width)

    pairs = list(product(range(orbitals), repeat=2))
    hop = {
        (p, q): sum(lowering(2 * p + s).adjoint() @ lowering(2 * q + s) for s in (0, 1)).simplify()
        for p, q in pairs
    }
    one = one - np.einsum("prrq->pq", two) / 2
    parts = [constant * SparsePauliOp("I" * width), *(one[pq] * hop[pq] for pq in pairs)]
    for pq in pairs:
        field = SparsePauliOp.sum([two[pq][rs] / 2 * hop[rs] for rs in pairs]).simplify()
        parts.append(hop[pq] @ field)
    total = SparsePauliOp.sum(parts).simplify(1e-9)
    return SparsePauliOp(total.paulis, total.coeffs.real), electrons


@cache
def prepared(name, frozen=0, excitations=2):
    """Hartree-Fock with the highest pair excited to the next orbitals, at the best angles."""
    hamiltonian, electrons = molecule(name, frozen)
    width, matrix = hamiltonian.num_qubits, hamiltonian.to_matrix(sparse=True)

    def circuit(angles):
        found = QuantumCircuit(width)
        found.x(range(0, electrons, 2))
        for step, angle in enumerate(angles):  # the pair moves on the up spins, and is then copied
            low = electrons - 2 + 2 * step
            found.cry(angle, low, low + 2)
            found.cx(low + 2, low)
        found.cx(range(0, width, 2), range(1, width, 2))
        return found

    def energy(angles):
        state = Statevector(circuit(angles)).data
        return (state.conj() @ matrix @ state).real

    best = minimize(energy, [-0.2] * min(excitations, (width - electrons) // 2))
    return circuit(best.x), hamiltonian, float(best.fun)


def numbers(width, electrons):
    """The electrons of each spin, as `conserved` takes them."""
    spins = [[("Z", [q], -0.5) for q in range(s, width, 2)] + [("", [], width / 4)] for s in (0, 1)]
    return [(SparsePauliOp.from_sparse_list(terms, width), electrons // 2) for terms in spins]
