"""A pub whose answer is the mean over its parameter sets."""

from __future__ import annotations

from dataclasses import replace
from math import prod

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from quiesce.planning.pubs import Estimand, Pub, SetWeights
from quiesce.terms import describe_sum

_DECIMALS = 12  # to which two patterns must agree


def averaged(pub: Pub) -> Pub:
    """The pub with one observable for each mean, and without the axes of its parameter sets.

    If a term has the coefficient cₛ in set s of N, its part of the mean is c·Σₛ wₛ·⟨term⟩ₛ,
    with c = ±Σ|cₛ| / N and the pattern wₛ = cₛ / (N·c). The first weight that is not zero is
    positive, so terms whose signs change together have the same pattern.
    """
    estimand = pub.estimand
    paired, shape = _paired_observables(estimand)
    # Sets that have the same observables are read once.
    kinds, kind_of, counts = np.unique(paired, axis=1, return_inverse=True, return_counts=True)
    matrices = [estimand.coefficients[rows] for rows in kinds.T]
    entries = csr_array(sum(map(abs, matrices))).tocoo()
    where = entries.row, entries.col
    by_kind = np.zeros((entries.nnz, len(counts)))
    if entries.nnz:
        by_kind[:] = np.transpose([matrix[where] for matrix in matrices])
    first = by_kind[np.arange(entries.nnz), np.argmax(by_kind != 0, axis=1)]
    sizes = np.sign(first) * (np.abs(by_kind) @ counts) / counts.sum()
    relative = np.round(by_kind / sizes[:, None], _DECIMALS) + 0.0
    patterns, pattern_of = np.unique(relative, axis=0, return_inverse=True)
    coefficients = csr_array((sizes, where), shape=entries.shape)
    weights = SetWeights(
        patterns=patterns[:, kind_of.ravel()] / counts.sum(),
        pattern_of=csr_array((pattern_of.ravel() + 1, where), shape=entries.shape),
    )
    mean = replace(
        estimand,
        coefficients=coefficients,
        constants=estimand.constants[paired].mean(axis=1),
        observables_shape=shape,
        values_shape=(),
        as_written=_names(estimand, paired, coefficients),
        average=weights,
    )
    return replace(pub, estimand=mean)


def _paired_observables(estimand: Estimand) -> tuple[NDArray[np.intp], tuple[int, ...]]:
    """The observable of each mean in each set, as (means, sets), and the shape of the means."""
    whole, own = estimand.shape, estimand.values_shape
    first = len(whole) - len(own)
    # Along any other axis only the observables vary.
    of_sets = [first + axis for axis, size in enumerate(own) if size == whole[first + axis]]
    shape = tuple(size for axis, size in enumerate(whole) if axis not in of_sets)
    moved = np.moveaxis(estimand.observable_at, of_sets, range(-len(of_sets), 0))
    return moved.reshape(prod(shape), len(estimand.values)), shape


def _names(estimand: Estimand, paired: NDArray[np.intp], means: csr_array) -> dict[str, str]:
    names = {}
    for index, rows in enumerate(paired):
        first, mean = int(rows[0]), means[[index]]
        each = estimand.coefficients[np.unique(rows)]
        if mean.nnz and (each.max(axis=0) != each.min(axis=0)).nnz:
            terms = describe_sum(estimand.terms[mean.indices], np.abs(mean.data), 0.0)
            names[str(index)] = f"weighted mean of {terms}"
        elif str(first) in estimand.as_written:
            names[str(index)] = estimand.as_written[str(first)]
    return names
