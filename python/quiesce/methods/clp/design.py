"""Choosing the rings to measure, and the weights that extrapolate from them.

`errors` is (rings, channels): the design matrix of arXiv:2511.02901, Eq. 10, without its ones.
"""

import numpy as np
from scipy.optimize import linprog

from quiesce.methods.signed.sites import Indices
from quiesce.planning.data import Floats

_RANK_TOLERANCE = 1e-9


def _design(errors: Floats) -> Floats:
    scales = errors.max(axis=0)
    return np.column_stack([np.ones(len(errors)), errors / np.where(scales > 0, scales, 1)])


def intercept_weights(errors: Floats) -> Floats | None:
    """The first row of the design matrix's pseudoinverse; None if no fit reaches zero noise."""
    design = _design(errors)
    weights = np.linalg.pinv(design, rtol=_RANK_TOLERANCE)[0]
    return weights if np.allclose(weights @ design, np.eye(design.shape[1])[0], atol=1e-6) else None


def magnification(errors: Floats, noise: Floats) -> float:
    """The error bar of the intercept over one of a single ring, with shots shared by weight.

    For two rings of equal `noise` it is (e₁ + e₂)/|e₁ − e₂|, which ranks pairs as Eq. B9 does.
    """
    weights = intercept_weights(errors)
    return np.inf if weights is None else float(np.abs(weights) @ noise)


def choose(errors: Floats, noise: Floats, count: int) -> Indices | None:
    """The rows of `count` rings that give the least variance; None if every fit is singular.

    The best d + 1 solve a linear program (Elfving's theorem). Any more are added one at a time.
    """
    design = _design(errors).T
    result = linprog(
        np.tile(noise, 2),
        A_eq=np.hstack([design, -design]),
        b_eq=np.eye(len(design))[0],
        method="highs-ds",
    )
    if not result.success:
        return None
    chosen = list(np.flatnonzero(result.x.reshape(2, -1).sum(axis=0) > 1e-12))
    while len(chosen) < count:
        others = np.setdiff1d(np.arange(len(errors)), chosen)
        trials = [[*chosen, other] for other in others]
        chosen = min(trials, key=lambda rows: magnification(errors[rows], noise[rows]))
    return np.array(chosen)
