"""Spin chains and their usual observables. The defaults are those of the GUESS paper."""

from collections.abc import Iterable

from qiskit.quantum_info import SparsePauliOp

from quiesce.errors import InputError, check_choice, check_integer, check_number

__all__ = ["correlator", "heisenberg", "ising", "magnetization"]


def ising(
    num_qubits: int, *, coupling: float = 1.0, field: float = 0.75, periodic: bool = False
) -> SparsePauliOp:
    """The transverse-field Ising chain, H = coupling·Σᵢ ZᵢZᵢ₊₁ + field·Σᵢ Xᵢ.

    With `periodic`, the last qubit is also coupled to the first.
    """
    return _chain(num_qubits, {"X": field, "ZZ": coupling}, periodic)


def heisenberg(
    num_qubits: int,
    *,
    jx: float = 0.5,
    jy: float = 0.0,
    jz: float = 2.0,
    field: float = 0.5,
    periodic: bool = False,
) -> SparsePauliOp:
    """The Heisenberg chain, H = Σᵢ (jx·XᵢXᵢ₊₁ + jy·YᵢYᵢ₊₁ + jz·ZᵢZᵢ₊₁) + field·Σᵢ Xᵢ.

    The defaults give the XZ model. With `periodic`, the last qubit is also coupled to the first.
    """
    return _chain(num_qubits, {"X": field, "ZZ": jz, "YY": jy, "XX": jx}, periodic)


def magnetization(
    num_qubits: int, *, sites: Iterable[int] | None = None, axis: str = "Z"
) -> SparsePauliOp:
    """The observable Σᵢ Pᵢ / n, over the n `sites` i, for the Pauli P that `axis` names.

    By default, the sites are all the qubits.
    """
    return _mean(num_qubits, sites, axis, 1)


def correlator(
    num_qubits: int, *, sites: Iterable[int] | None = None, axis: str = "Z"
) -> SparsePauliOp:
    """The observable Σᵢ PᵢPᵢ₊₁ / n, over the n `sites` i, for the Pauli P that `axis` names.

    By default, the sites are all the qubits but the last.
    """
    return _mean(num_qubits, sites, axis, 2)


def _chain(num_qubits: int, strengths: dict[str, float], periodic: bool) -> SparsePauliOp:
    num_qubits = check_integer("num_qubits", num_qubits, minimum=3 if periodic else 2)
    terms: list[tuple[str, list[int], float]] = []
    for letters, strength in strengths.items():
        check_number(f"The strength of {letters}", strength)
        width = len(letters)
        for site in range(num_qubits if periodic else num_qubits - width + 1):
            if strength:
                terms.append(
                    (letters, [(site + k) % num_qubits for k in range(width)], float(strength))
                )
    return SparsePauliOp.from_sparse_list(terms, num_qubits)


def _mean(num_qubits: int, sites: Iterable[int] | None, axis: str, width: int) -> SparsePauliOp:
    num_qubits = check_integer("num_qubits", num_qubits, minimum=width)
    check_choice("axis", axis, "XYZ")
    last = num_qubits - width
    if sites is None:
        sites = range(last + 1)
    if not isinstance(sites, Iterable):
        raise InputError(f"sites must be a list of sites, such as [{sites!r}].")
    chosen = [check_integer("A site", site, minimum=0) for site in sites]
    if not chosen or max(chosen) > last or len(set(chosen)) < len(chosen):
        raise InputError(f"sites must list distinct sites from 0 to {last}, not {chosen}.")
    terms = [(axis * width, range(site, site + width), 1 / len(chosen)) for site in chosen]
    return SparsePauliOp.from_sparse_list(terms, num_qubits)
