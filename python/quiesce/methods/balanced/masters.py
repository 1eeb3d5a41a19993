"""The best weights on a pool of layouts, and the prices that say which layouts would do better.

Each layout of a pool comes with the sign that its weight may take.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.linalg import cholesky
from scipy.optimize import linprog, lsq_linear, nnls

from quiesce.errors import NotApplicableError
from quiesce.methods.common.signed.risk import Risk
from quiesce.methods.common.signed.sites import Indices
from quiesce.planning.data import Floats

# A bias that is known to be left counts as much as a random error this many times its size.
BIAS_PRIORITY = 5.0
# Damping and dephasing hurt a term more or less than their share of the rate says, so each is
# worth cancelling by itself.
_RELAXATION_PRIORITY = 2.0
_SLACK_PRICE = 1000.0  # of leaving all the error, in error bars of a noiseless run


@dataclass(frozen=True, eq=False)
class Solution:
    """Weights, and the duals that price a layout not yet in the pool.

    A layout with a sign would lower the objective if this is negative:
    sign·(Σ prices along the layout − level) + noise_price·noise + toll.
    """

    weights: Floats
    objective: float
    prices: Floats  # (sites, places)
    level: float
    noise_price: float
    toll: float


class Master(Protocol):
    """The master problem of column generation."""

    def solve(self, layouts: Indices, signs: Floats) -> Solution: ...


@dataclass(frozen=True, eq=False)
class LinearMaster:
    """The linear program: the least shot noise that cancels the rate at every site.

    Rates may be left at a price, so that it is feasible under any limit on γ.
    """

    risk: Risk
    max_overhead: float

    def solve(self, layouts: Indices, signs: Floats) -> Solution:
        risk, sites = self.risk, self.risk.sites
        rates = sites.gather(sites.rates, layouts)
        # One row for each site, and one for the damping that they add up to.
        seen = np.diag(risk.gram) > 0
        common = risk.gram.sum(axis=0) / np.sqrt(risk.gram.sum())
        rows = np.vstack([np.diag(np.sqrt(np.diag(risk.gram)))[seen] / 2, common])
        unit = (rates[signs > 0] @ common).mean() or 1.0
        slack = np.eye(len(rows) + 1)[:, 1:]
        count = len(layouts)
        result = linprog(
            np.concatenate([risk.noise(layouts), np.full(2 * len(rows), _SLACK_PRICE)]),
            A_ub=[np.arange(count + 2 * len(rows)) < count],
            b_ub=[self.max_overhead],
            A_eq=np.hstack([np.vstack([signs, rows @ rates.T * signs / unit]), slack, -slack]),
            b_eq=np.eye(len(rows) + 1)[0],
            method="highs-ds",
            options={"presolve": False},
        )
        if not result.success:
            raise NotApplicableError(f"HiGHS found no weights: {result.message}", methods=["zne"])
        level, *duals = result.eqlin.marginals
        return Solution(
            weights=signs * result.x[:count],
            objective=result.fun,
            prices=-(duals @ rows / unit)[:, None] * sites.rates,
            level=level,
            noise_price=1.0,
            toll=-result.ineqlin.marginals[0],
        )


class HedgedMaster:
    """The least squared error from shots, uncancelled rates and a drifting calibration together.

    That is (Σₗ |wₗ|·n(l))² / shots + w·K·w, where the kernel K holds the last two.
    """

    def __init__(self, risk: Risk, shots: float, max_overhead: float) -> None:
        self.risk, self.shots, self.max_overhead = risk, shots, max_overhead
        self._rows: dict[bytes, int] = {}
        self._kernel = np.empty((0, 0))

    def _drift_kernel(self, layouts: Indices) -> Floats:
        """The kernel of this pool, most of which the last pool has paid for."""
        rows = np.array([self._rows.get(layout.tobytes(), -1) for layout in layouts])
        known = rows >= 0
        kernel = np.empty((len(layouts), len(layouts)))
        kernel[np.ix_(known, known)] = self._kernel[np.ix_(rows[known], rows[known])]
        kernel[~known] = self.risk.drift_kernel(layouts[~known], layouts)
        kernel[:, ~known] = kernel[~known].T
        self._rows = {layout.tobytes(): row for row, layout in enumerate(layouts)}
        self._kernel = kernel
        return kernel

    def solve(self, layouts: Indices, signs: Floats) -> Solution:
        risk, sites = self.risk, self.risk.sites
        tables = np.array([BIAS_PRIORITY * sites.rates, *_RELAXATION_PRIORITY * sites.channels[1:]])
        rates, noise = sites.gather(tables, layouts), risk.noise(layouts)
        kernel = self._drift_kernel(layouts) + sum(part @ risk.gram @ part.T for part in rates)
        hessian = kernel * np.outer(signs, signs) + np.outer(noise, noise) / self.shots
        sizes, push = _least_on_cone(hessian, signs, self.max_overhead)
        weights = signs * sizes
        objective = float(sizes @ hessian @ sizes)
        prices = np.einsum("cs,csp->sp", weights @ rates @ risk.gram, tables)
        return Solution(
            weights=weights,
            objective=objective,
            prices=prices + risk.drift_slopes(layouts, weights),
            level=objective + push * self.max_overhead,
            noise_price=float(noise @ sizes) / self.shots,
            toll=push,
        )


def _least_on_cone(hessian: Floats, signs: Floats, limit: float) -> tuple[Floats, float]:
    """The x ≥ 0 of least x·H·x with signs·x = 1 and Σx ≤ limit, and that limit's multiplier.

    Only the first constraint fixes the scale of x. So non-negative least squares may meet it
    loosely, and the answer be rescaled. The second is a stiff row with a slack variable.
    """
    count, stiffness = len(signs), 100.0
    scale = np.diag(hessian)[signs > 0].min()
    system = np.zeros((count + 2, count + 1))
    system[:count, :count] = cholesky(hessian / scale + np.diag(1e-10 * np.diag(hessian) / scale))
    system[count, :count] = signs
    system[count + 1] = stiffness * np.append(1 - limit * signs, 1)
    wanted = np.eye(count + 2)[count]
    try:
        solution = nnls(system, wanted, maxiter=30 * count + 100)[0]
    except RuntimeError:  # before SciPy 1.15 it may go round in circles on the stiff row
        solution = lsq_linear(system, wanted, (0, np.inf), method="bvls").x
    solution /= signs @ solution[:count]
    sizes, push = solution[:count], max(scale * stiffness * system[-1] @ solution, 0.0)
    negative = sizes[signs < 0].sum()
    if 1 + 2 * negative > limit:  # the stiff row yields a little
        sizes[signs < 0] *= (limit - 1) / 2 / negative
        sizes[signs > 0] *= (limit + 1) / 2 / (1 + negative)
    return sizes, push
