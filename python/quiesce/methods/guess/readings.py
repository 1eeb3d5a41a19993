"""From a run's stacked means to each term and each symmetry at each noise factor."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import block_diag, csr_array, eye_array, kron

from quiesce.methods.guess.design import GuessDesign
from quiesce.planning.data import Data, Floats

_RESOLUTION = 1e-7  # stands in for the error of an exact value
_CHANGE = 3.0  # standard errors by which a symmetry must recover for earlier passes to be dropped


@dataclass(frozen=True, eq=False)
class Readings:
    """A row for each term, then one for each symmetry; a column for each noise factor.

    Symmetries are divided by their ideal values.
    """

    means: Floats
    errors: Floats
    shots: Floats  # for each row, at the first factor; 1 for exact values
    jacobian: csr_array  # (means, flattened; stacked means)
    terms: int
    weights: Floats  # of each factor in a fit; they sum to 1
    replaced: NDArray[np.bool_]  # the symmetries whose first pass was dropped


def read(design: GuessDesign, data: Data) -> Readings:
    """Pool the passes by their shots, except those from which an outlier has since recovered."""
    terms, factors = len(design.terms), len(design.gains)
    block = csr_array(block_diag([eye_array(terms), design.combinations]))
    height, width = block.shape
    passes = int(data.offsets[-1]) // (factors * width)
    selection = csr_array(kron(eye_array(passes * factors), block))
    shape = (passes, factors, height)

    means = (selection @ np.concatenate(data.means)).reshape(shape)
    variances = selection.power(2) @ np.concatenate(data.errors) ** 2
    sums = np.flatnonzero(np.diff(selection.indptr) > 1)  # whose terms share their shots
    if sums.size:
        variances[sums] = data.variance(selection[sums])
    shots = np.repeat(data.shots, np.diff(data.offsets))[selection.indices[selection.indptr[:-1]]]
    # Shots that all agree report no error, yet they resolve only one part in their number.
    floor = np.divide(1, shots, out=np.full(len(shots), _RESOLUTION), where=shots > 0)
    variances = np.maximum(variances, floor**2).reshape(shape)
    shots = np.maximum(shots, 1).reshape(shape)

    stale = np.zeros((passes, height), dtype=bool)
    for row in terms + np.asarray(design.remeasured, dtype=np.intp):
        recovery = means[-1, 0, row] - means[:, 0, row]
        stale[:, row] = recovery > _CHANGE * np.sqrt(variances[:, 0, row] + variances[-1, 0, row])
    own = design.own
    stale[:, :terms] = stale[:, terms + own] & (own >= 0)
    counted = shots * ~stale[:, None]
    shares = counted / counted.sum(axis=0)
    places = np.broadcast_to(np.arange(height) * factors + np.arange(factors)[:, None], shape)
    pooling = csr_array((shares.ravel(), (places.ravel(), np.arange(shares.size))))
    return Readings(
        means=(shares * means).sum(axis=0).T,
        errors=np.sqrt((shares**2 * variances).sum(axis=0)).T,
        shots=counted[:, 0].sum(axis=0),
        jacobian=pooling @ selection,
        terms=terms,
        weights=design.weights,
        replaced=stale[0, terms:],
    )
