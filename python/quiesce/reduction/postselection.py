"""Values among the shots that keep the conserved eigenvalues: the one reduction that is a ratio."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, diags_array, eye_array, hstack, vstack

from quiesce.circuits.structure import active_qubits
from quiesce.codec import saved_as
from quiesce.planning import symmetry
from quiesce.planning.biases import Bias, total
from quiesce.planning.data import Data, Estimate, Floats
from quiesce.planning.plan import Plan, Problem
from quiesce.planning.symmetry import Conserved, Projector
from quiesce.planning.translation import as_elementary
from quiesce.reduction.tree import Branch, Reduction, Solver, raw
from quiesce.terms import Terms, Z, distinct

_MOST_PRODUCTS = 2e7  # letters
_VISIBLE = 3.0  # standard errors
_LEAST_KEPT = 0.01
_ROUNDING = 1e-9


@saved_as("postselection")
@dataclass(frozen=True, eq=False)
class Postselection(Reduction):
    """⟨P⟩ = ⟨Π·P·Π⟩ / ⟨Π⟩, where Π projects on the conserved eigenvalues.

    Numerator and denominator are sums of Pauli strings, which its one branch measures and
    mitigates. Errors climb by the ratio's derivative: d(N/D) = dN/D − N·dD/D².

    If a claim is false, selection moves a value from the right one, which the unselected value
    still estimates. So unless the claim is `proven`, the mitigated ⟨Π⟩ must agree with 1, and the
    whole shift s counts as a bias, √(s² + Var s).
    """

    # A column for the identity, and then one for each measured string. The rows are the asked
    # terms P, then each Π·P·Π, and then the projectors.
    table: csr_array
    projector_of: NDArray[np.intp]  # for each asked term
    weights: csr_array  # (observables, strings): how the strings' errors enter, to first order
    proven: bool

    @property
    def plain(self) -> csr_array:
        """The rows of the table for the asked terms."""
        return self.table[: len(self.projector_of)]

    @property
    def numerators(self) -> csr_array:
        return self.table[len(self.projector_of) : 2 * len(self.projector_of)]

    @property
    def projectors(self) -> csr_array:
        return self.table[2 * len(self.projector_of) :]

    def plan(self, inner: Plan, gate_decay: Floats) -> Plan:
        """The plan for the asked terms, from that for the strings, which have this decay."""
        reading = csr_array(self.plain[:, 1:])
        branch = Branch(inner, reading, gate_decay, span=(0, len(inner.variants)))
        sizes = abs(reading)
        return Plan(
            inner.variants,
            design=replace(self, branches=[branch]),
            summary=inner.summary,
            warnings=list(dict.fromkeys(inner.warnings)),
            share=inner.share,
            gate_decay=sizes @ gate_decay / np.maximum(sizes.sum(axis=1), 1e-300),
            overhead=inner.overhead,
        )

    def weights_of(self, branch: Branch, coefficients: csr_array) -> csr_array:
        return self.weights

    def combine(self, data: Data, solve: Solver) -> Estimate:
        (branch,) = self.branches
        count, projectors = data.coefficients.shape[0], self.projectors.shape[0]

        # The branch estimates the unselected observables, each projector's numerators, and ⟨Π⟩.
        rows = [data.coefficients @ self.plain]
        for number in range(projectors):
            chosen = diags_array(1.0 * (self.projector_of == number))
            rows.append(data.coefficients @ chosen @ self.numerators)
        sums = csr_array(vstack([*rows, self.projectors]))
        sums.sort_indices()
        constants = sums[:, [0]].toarray()[:, 0]
        found = solve(branch, replace(data, coefficients=csr_array(sums[:, 1:])))
        found = replace(found, values=found.values + constants)

        seen = raw(branch.plan, replace(data, coefficients=csr_array(self.projectors[:, 1:])))
        seen = replace(seen, values=seen.values + constants[-projectors:])
        first_rows = csr_array(eye_array(count, len(found.values)))
        unselected = self.climb(data, [found], [first_rows])
        details = {
            **found.details,
            "kept": float(seen.values.min()),
            "unselected": unselected.values,
        }
        objection = self._objection(data, found, seen)
        if objection:
            warning = (
                f"{objection}, so nothing was selected and the values are the unselected ones. "
                "Check that the circuit conserves those eigenvalues."
            )
            return replace(unselected, details=details, warnings=[*found.warnings, warning])

        values, derivative = _ratios(found.values, count, projectors)
        selected = self.climb(data, [found], [derivative])
        # Selection removes a part of the bias that no model says, so the unselected bias stands.
        biases = dict(unselected.biases)
        if not self.proven:
            noise = data.variance(csr_array(selected.gradient - unselected.gradient))
            biases[Bias.SELECTION] = np.sqrt((values - unselected.values) ** 2 + noise)
        return replace(selected, values=values, biases=biases, details=details)

    def _objection(self, data: Data, found: Estimate, seen: Estimate) -> str:
        """Why not to select, if the raw ⟨Π⟩ `seen`, or the mitigated one, speaks against it."""
        last = slice(-len(seen.values), None)
        kept, mitigated = seen.values, found.values[last]
        least = np.maximum(_VISIBLE * np.sqrt(data.variance(seen.gradient)), _LEAST_KEPT)
        if (np.minimum(kept, mitigated) < least).any():
            return "Almost no shot has the conserved eigenvalues"
        if self.proven:
            return ""
        variances = data.variance(found.gradient) + found.extra_variance + total(found.biases) ** 2
        if (1 - mitigated > _VISIBLE * np.sqrt(variances[last]) + _ROUNDING).any():
            return (
                f"Only {kept.min():.1%} of the shots have the conserved eigenvalues, which is "
                "fewer than the noise explains"
            )
        return ""


def _ratios(sums: Floats, count: int, projectors: int) -> tuple[Floats, csr_array]:
    """Σ_k N_k / D_k for each of `count` observables, and its derivative by all the `sums`."""
    denominators = sums[-projectors:]
    ratios = sums[count:-projectors].reshape(projectors, count) / denominators[:, None]
    by_unselected = csr_array((count, count))
    by_numerators = [eye_array(count) / denominator for denominator in denominators]
    by_denominators = csr_array(-(ratios / denominators[:, None]).T)
    derivative = hstack([by_unselected, *by_numerators, by_denominators], format="csr")
    return ratios.sum(axis=0), csr_array(derivative)


def expanded(
    problem: Problem, conserved: Conserved, *, proven: bool
) -> tuple[Problem, Postselection | None]:
    """The problem of the strings to measure, and the node, as yet without its branch.

    Unless the claims are `proven`, the unselected values are needed too, to judge the selected.
    """
    circuit, terms = problem.circuit, problem.terms
    claims = symmetry.claims(conserved, circuit.num_qubits, active_qubits(circuit))
    whole, parities = symmetry.projectors(claims)
    if not claims:
        return problem, None
    # A diagonal term gets the whole projector. The others get only the parities.
    identity = Projector(np.zeros((1, terms.shape[1]), dtype=np.uint8), np.ones(1))
    projectors = [parities or identity]
    projector_of = np.zeros(len(terms), dtype=np.intp)
    if whole:
        projectors.append(whole)
        projector_of[~(terms % Z).any(axis=1)] = 1
    strings, table = _table(terms, projectors, projector_of)
    weights = _weights(problem, table, projector_of, proven=proven)
    node = Postselection((), table, projector_of, weights, proven)
    return replace(problem, terms=strings[1:], coefficients=weights, constants=None), node


def _table(
    terms: Terms, projectors: list[Projector], projector_of: NDArray[np.intp]
) -> tuple[Terms, csr_array]:
    """The distinct strings, the identity first, and `Postselection.table` over them."""
    count = len(terms)
    # Each block has some rows of the table, some strings, and its entries for those.
    blocks = [(np.arange(count), terms, eye_array(count))]
    for number, projector in enumerate(projectors):
        blocks.append((np.array([2 * count + number]), projector.terms, projector.weights[None]))
        own = np.flatnonzero(projector_of == number)
        chunks = int(len(own) * projector.terms.size / _MOST_PRODUCTS) + 1
        for chunk in np.array_split(own, chunks):
            if len(chunk):
                blocks.append((count + chunk, *projector.around(terms[chunk])))

    identity = np.zeros((1, terms.shape[1]), dtype=np.uint8)
    strings, columns = distinct(np.concatenate([identity, *(block[1] for block in blocks)]))
    table, first = csr_array((2 * count + len(projectors), len(strings))), 1
    for rows, own_strings, matrix in blocks:
        entries = csr_array(matrix).tocoo()
        places = rows[entries.row], columns[first + entries.col]
        table += csr_array((entries.data, places), table.shape)
        first += len(own_strings)
    table.eliminate_zeros()
    needed = np.union1d(table.indices, [0])
    return strings[needed], csr_array(table[:, needed])


def _weights(
    problem: Problem, table: csr_array, projector_of: NDArray[np.intp], *, proven: bool
) -> csr_array:
    """To first order, the error of ⟨Π·P·Π⟩ / ⟨Π⟩ is that of Π·P·Π − ⟨P⟩·Π."""
    count = len(problem.terms)
    plain, numerators, projectors = table[:count], table[count : 2 * count], table[2 * count :]
    centred = numerators - diags_array(_likely_means(problem)) @ projectors[projector_of]
    centred += (1e-3 if proven else 1.0) * plain
    weights = csr_array(problem.coefficients @ csr_array(centred[:, 1:]))

    # Every string must be measured, so one with no weight gets a little in the first observable.
    floor = 1e-6 * abs(weights).max() * (abs(weights).sum(axis=0) == 0)
    other_rows = csr_array((weights.shape[0] - 1, len(floor)))
    weights = csr_array(weights + vstack([csr_array(floor[None]), other_rows]))
    weights.sort_indices()
    return weights


def _likely_means(problem: Problem) -> Floats:
    """The terms' values in a product state near the circuit's, or zeros if there is none."""
    elementary = as_elementary(problem.circuit, problem.device) if problem.device.target else None
    if not elementary:
        return np.zeros(len(problem.terms))
    layered = elementary.layered
    return problem.sweep.product_state(layered, np.ones(layered.width)).means(problem.terms)
