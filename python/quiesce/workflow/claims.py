"""Testing the claims of `conserved=` on the ideal circuit, for each parameter set of a pub.

The state is an eigenstate of C with the eigenvalue v exactly if ⟨(C − v)²⟩ = 0. Pauli propagation
finds that value where it is cheap, so a claim ends up refuted, proven or neither.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from quiesce.circuits.structure import active_qubits
from quiesce.device import Device
from quiesce.errors import InputError
from quiesce.noise.propagation import converged, ideal_blocks
from quiesce.planning import symmetry
from quiesce.planning.data import Floats
from quiesce.planning.pubs import Pub
from quiesce.planning.symmetry import Claim, Conserved
from quiesce.planning.translation import as_elementary
from quiesce.terms import Terms, describe, distinct

# A share ε of the state outside the eigenspace moves a value by up to 2·√ε.
_PROVEN = 1e-10
_REFUTED = 5e-3  # a smaller breach, such as a Trotter error, is left to the data
_WORK, _LEAST_WORK = 3e8, 1e7  # for a pub, and for each of its sets


class _Test(NamedTuple):
    """The claim needs this sum of terms to have this value."""

    claim: Claim
    name: str
    needed: bool  # for a proof


def check(pub: Pub, conserved: Conserved, device: Device) -> bool:
    """Whether the claims are proven for every parameter set. One that is refuted is refused."""
    circuit, estimand = pub.circuit, pub.estimand
    tests = _tests(symmetry.claims(conserved, circuit.num_qubits, active_qubits(circuit)))
    if not tests:
        return True
    elementary = as_elementary(circuit, device) if device.target else None
    if elementary is None:
        return False
    layered, sets = elementary.layered, np.unique(estimand.values, axis=0)
    work = max(_WORK / len(sets), _LEAST_WORK) / len(tests)
    proven = True
    for row in sets.tolist():
        given = dict(zip(estimand.names, row, strict=True))
        blocks = ideal_blocks(layered.bound({p: given[p.name] for p in layered.parameters}))
        for (terms, weights, value), name, needed in tests:
            means, errors = converged(blocks, terms, _PROVEN / 10, work)
            found, size = weights @ means, abs(weights).sum()
            uncertainty = abs(weights) @ errors
            if abs(found - value) > 3 * uncertainty + _REFUTED * size:
                raise InputError(
                    f"The ideal circuit does not conserve {name}{_at(given)}: its terms add up to "
                    f"{found:.3g}, and the eigenvalue needs {value:.3g}. Correct the eigenvalue, "
                    "or leave that operator out of conserved."
                )
            if needed and abs(found - value) + uncertainty > _PROVEN * size:
                proven = False
    return proven


def _tests(claims: list[Claim]) -> list[_Test]:
    """Each claim's mean, and all that the projectors of `symmetry` rely on."""

    def named(terms: Terms) -> str:
        return f"the operator with the term {describe(terms[0])}"

    whole, parities = symmetry.projectors(claims)
    sums = [claim for claim in claims if len(claim.terms) > 1]
    tests = [_Test(claim, named(claim.terms), needed=False) for claim in sums]
    if parities:
        for term, weight in zip(parities.terms[1:, None], parities.weights[1:], strict=True):
            tests.append(_Test(Claim(term, np.ones(1), np.sign(weight)), named(term), needed=True))
    if whole:
        for claim in sums:
            name = f"the square of {named(claim.terms)}"
            tests.append(_Test(_squared(claim), name, needed=True))
    return tests


def _squared(claim: Claim) -> Claim:
    """The claim that ⟨(C − v)²⟩ = 0. The terms share a basis, so their products have no phase."""
    terms = np.pad(claim.terms, ((1, 0), (0, 0)))
    weights: Floats = np.append(-claim.value, claim.weights)
    products, places = distinct((terms[:, None] ^ terms).reshape(-1, terms.shape[1]))
    sizes = np.bincount(places, np.outer(weights, weights).ravel()).astype(float)
    acts = products.any(axis=1)
    return Claim(products[acts], sizes[acts], -sizes[~acts].sum())


def _at(values: dict[str, float]) -> str:
    shown = [f"{name}={value:.4g}" for name, value in values.items()]
    if len(shown) > 4:
        shown[4:] = ["…"]
    return f" at {', '.join(shown)}" if shown else ""
