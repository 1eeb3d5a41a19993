"""Values among the shots that keep the conserved eigenvalues: ratios of mitigated sums.

`table` has a column for the constant and then one for each measured term. Its rows are the asked
terms, then each between two projectors, and then the projectors. `kinds` has each term's projector.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array, diags_array, vstack

from quiesce.planning.data import Data, Estimate, Floats

_VISIBLE = 3.0  # standard errors
_LEAST_KEPT = 0.01
_SUSPICIOUS = 0.5  # of the share that the calibration expects


def selected(
    table: csr_array,
    kinds: np.ndarray,
    decay: Floats,
    data: Data,
    combine: Callable[[Data], Estimate],
    raw: Callable[[Data], Estimate],
) -> Estimate:
    """`combine` and `raw` estimate sums of the measured terms, which have this `decay`."""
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
    warnings, mixing = list(found.warnings), np.zeros((count, len(values)))
    expected = constants[shares] + abs(totals[:, 1:]).power(2) @ np.exp(-decay) / constants[shares]
    if (np.minimum(kept, values[shares]) < np.maximum(_VISIBLE * errors, _LEAST_KEPT)).any():
        mixing[:, :count], result = np.eye(count), values[:count]
        warnings.append(
            "Almost no shot has the conserved eigenvalues, so nothing was selected and the values "
            "are the unselected ones. Check the eigenvalues."
        )
    else:
        parts = values[count : shares.start].reshape(-1, count) / values[shares, None]
        mixing[:, count : shares.start] = np.kron(1 / values[shares], np.eye(count))
        mixing[:, shares], result = -(parts / values[shares, None]).T, parts.sum(axis=0)
        if (kept + _VISIBLE * errors < _SUSPICIOUS * expected).any():
            warnings.append(
                f"Only {kept.min():.0%} of the shots have the conserved eigenvalues, where the "
                f"calibration expects {expected.min():.0%}. Check that the circuit conserves them. "
                "The unselected values are in metadata['fit']."
            )
    extra = mixing**2 @ np.broadcast_to(found.extra_variance, len(values))
    # Selection removes a part of the bias that no model says, so the unselected estimate stands.
    biases = {name: np.broadcast_to(b, len(values))[:count] for name, b in found.biases.items()}
    return Estimate(
        result, csr_array(csr_array(mixing) @ found.gradient), extra, biases, details, warnings
    )
