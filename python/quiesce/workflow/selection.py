"""A problem with conserved operators, as one of more terms."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array, vstack

from quiesce.circuits.structure import active_qubits
from quiesce.methods.parts import matrix_to_tree
from quiesce.planning import symmetry
from quiesce.planning.plan import Problem
from quiesce.planning.symmetry import Conserved, Projector
from quiesce.planning.translation import as_elementary
from quiesce.terms import Z, distinct

_MOST_PRODUCTS = 2e7  # letters


def expanded(
    problem: Problem, conserved: Conserved, *, proven: bool
) -> tuple[Problem, dict[str, Any] | None]:
    """The problem to measure, and how `methods.parts` is to take its ratios.

    Unless the claims are `proven`, the unselected values are needed too, to judge the selected.
    """
    circuit, terms = problem.circuit, problem.terms
    claims = symmetry.claims(conserved, circuit.num_qubits, active_qubits(circuit))
    whole, parities = symmetry.projectors(claims)
    if not claims:
        return problem, None
    elementary = as_elementary(circuit, problem.device) if problem.device.target else None
    means = np.zeros(len(terms))
    if elementary:
        layered = elementary.layered
        means = problem.sweep.product_state(layered, np.ones(layered.width)).means(terms)
    nothing = Projector(np.zeros((1, terms.shape[1]), dtype=np.uint8), np.ones(1))
    used = [parities or nothing, *[whole] * bool(whole)]
    kinds = (~(terms % Z).any(axis=1) & bool(whole)).astype(int)  # the projector of each term

    # Each piece has strings, and a row for each term or projector that it says something of.
    pieces = [(nothing.terms, None, None), (terms, np.arange(len(terms)), eye_array(len(terms)))]
    for number, projector in enumerate(used):
        assert projector is not None
        pieces.append(
            (projector.terms, np.array([2 * len(terms) + number]), projector.weights[None])
        )
        own = np.flatnonzero(kinds == number)
        for chunk in np.array_split(own, int(len(own) * projector.terms.size / _MOST_PRODUCTS) + 1):
            if len(chunk):
                strings, matrix = projector.around(terms[chunk])
                pieces.append((strings, len(terms) + chunk, matrix))
    strings, columns = distinct(np.concatenate([piece[0] for piece in pieces]))
    table = csr_array((2 * len(terms) + len(used), len(strings)))
    for (_, rows, matrix), own in zip(
        pieces[1:], np.split(columns, np.cumsum([len(p[0]) for p in pieces]))[1:], strict=False
    ):
        entries = csr_array(matrix).tocoo()
        table += csr_array(
            (entries.data, (np.array(rows)[entries.row], own[entries.col])), table.shape
        )
    table.eliminate_zeros()
    needed = np.union1d(table.indices, [0])
    table, strings = csr_array(table[:, needed]), strings[needed]

    # What a ratio's error follows, to first order, is its numerator less its value times Π.
    numerators, totals = table[len(terms) : 2 * len(terms)], table[2 * len(terms) :]
    centred = numerators - diags_array(means) @ totals[kinds]
    centred += (1e-3 if proven else 1.0) * table[: len(terms)]
    weighing = csr_array(centred[:, 1:])
    coefficients = csr_array(problem.coefficients @ weighing)
    floor = 1e-6 * abs(coefficients).max() * (abs(coefficients).sum(axis=0) == 0)
    coefficients = csr_array(
        coefficients
        + vstack([csr_array(floor[None]), csr_array((coefficients.shape[0] - 1, len(floor)))])
    )
    coefficients.sort_indices()
    tree = {
        "table": matrix_to_tree(table),
        "kinds": kinds,
        "proven": proven,
        "weighing": matrix_to_tree(coefficients),
    }
    return replace(problem, terms=strings[1:], coefficients=coefficients), tree
