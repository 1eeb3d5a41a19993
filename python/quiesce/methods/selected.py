"""Values among the shots that keep the conserved eigenvalues: ratios of mitigated sums.

`table` has a column for the constant and then one for each measured term. Its rows are the asked
terms, then each between two projectors, and then the projectors. `kinds` has each term's projector.

If a claim is false, selection moves a value from the right one, which the unselected value still
estimates. So unless the claim is proven, the mitigated ⟨Π⟩ must agree with 1, and the whole shift s
counts as a bias, √(s² + Var s).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array, diags_array, vstack

from quiesce.planning.biases import Bias, total
from quiesce.planning.data import Data, Estimate

_VISIBLE = 3.0  # standard errors
_LEAST_KEPT = 0.01
_ROUNDING = 1e-9


def selected(
    table: csr_array,
    kinds: np.ndarray,
    data: Data,
    combine: Callable[[Data], Estimate],
    raw: Callable[[Data], Estimate],
    *,
    proven: bool,
) -> Estimate:
    """`combine` and `raw` estimate sums of the measured terms."""
    asked, size = data.coefficients, len(kinds)
    count, totals = asked.shape[0], table[2 * size :]
    numerators = [
        asked @ diags_array(1.0 * (kinds == k)) @ table[size : 2 * size]
        for k in range(totals.shape[0])
    ]
    rows = csr_array(vstack([asked @ table[:size], *numerators, totals]))
    rows.sort_indices()
    constants = rows[:, [0]].toarray()[:, 0]
    found = combine(replace(data, coefficients=csr_array(rows[:, 1:])))
    seen = raw(replace(data, coefficients=csr_array(totals[:, 1:])))
    values, shares = found.values + constants, slice(-totals.shape[0], None)
    kept, errors = seen.values + constants[shares], np.sqrt(data.variance(seen.gradient))
    details = {**found.details, "kept": float(kept.min()), "unselected": values[:count]}
    extras = np.broadcast_to(found.extra_variance, len(values))
    # Selection removes a part of the bias that no model says, so the unselected estimate stands.
    biases = {name: np.broadcast_to(b, len(values))[:count] for name, b in found.biases.items()}

    objection = ""
    if (np.minimum(kept, values[shares]) < np.maximum(_VISIBLE * errors, _LEAST_KEPT)).any():
        objection = "Almost no shot has the conserved eigenvalues"
    elif not proven:
        doubts = np.sqrt(data.variance(found.gradient) + extras + total(found.biases) ** 2)
        if (1 - values[shares] > _VISIBLE * doubts[shares] + _ROUNDING).any():
            objection = (
                f"Only {kept.min():.1%} of the shots have the conserved eigenvalues, which is "
                "fewer than the noise explains"
            )
    unselected = np.eye(count, len(values))
    mixing, result, warnings = unselected, values[:count], list(found.warnings)
    if objection:
        warnings.append(
            f"{objection}, so nothing was selected and the values are the unselected ones. Check "
            "that the circuit conserves those eigenvalues."
        )
    else:
        parts = values[count : shares.start].reshape(-1, count) / values[shares, None]
        mixing, result = np.zeros((count, len(values))), parts.sum(axis=0)
        mixing[:, count : shares.start] = np.kron(1 / values[shares], np.eye(count))
        mixing[:, shares] = -(parts / values[shares, None]).T
        if not proven:
            noise = data.variance(csr_array(csr_array(mixing - unselected) @ found.gradient))
            biases[Bias.SELECTION] = np.sqrt((result - values[:count]) ** 2 + noise)
    gradient = csr_array(csr_array(mixing) @ found.gradient)
    return Estimate(result, gradient, mixing**2 @ extras, biases, details, warnings)
