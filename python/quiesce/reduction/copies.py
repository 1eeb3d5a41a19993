"""A problem measured on several disjoint layouts in each shot, and fitted once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import block_diag, csr_array, diags_array

from quiesce.codec import saved_as
from quiesce.fitting import pooling
from quiesce.fitting.undoing import DEEPEST
from quiesce.planning.biases import Bias, joined
from quiesce.planning.data import Data, Estimate, Floats
from quiesce.planning.packing import Packing
from quiesce.planning.plan import Plan, Variant
from quiesce.reduction.tree import Branch, Reduction, Solver, with_variants


@saved_as("copies")
@dataclass(frozen=True, eq=False)
class Copies(Reduction):
    """v = f(Σ_k w_k·s_k·m_k): its one branch fits the pooled means m_k of the copies k.

    The branch's variants are the first copy, and the others follow in the same order. The weights w
    and the factors s, which bring the copies to one rate of decay, are those of `fitting.pooling`.
    A method with probes divides one curve by another, which a plain mean serves, so it has s = 1.

    By the gradient G of the fit, copy k alone says v_k = v + G·(s_k·m_k − Σ_j w_j·s_j·m_j). What
    shot noise does not explain of their scatter, τ², gives the bias τ·√(Σ_k w_k²).
    """

    decays: Floats  # (copies, terms), by the calibration
    prior: pooling.BiasPrior
    repeats_circuits = True

    @classmethod
    def plan(cls, inner: Plan, moved: Sequence[Sequence[Variant]], packing: Packing) -> Plan:
        """The `inner` plan, given its variants as `moved` to each layout of the `packing`."""
        size, levels = len(inner.variants), packing.decays.sum(axis=1) + 1e-300
        variants = [
            replace(variant, noise=variant.noise * levels[copy] / levels[0], beside=copy * size)
            for copy, own in enumerate(moved)
            for variant in own
        ]
        branch = Branch(with_variants(inner, variants[:size]), span=(0, size))
        return replace(
            inner,
            variants=variants,
            design=cls([branch], packing.decays, packing.prior),
            summary={**inner.summary, "copies": len(levels)},
            overhead=inner.overhead and inner.overhead / packing.worth,
        )

    def data_of(self, branch: Branch, data: Data) -> tuple[Data, NDArray[np.intp]]:
        return self._pooled(data, *self._pool(data)), np.arange(data.coefficients.shape[0])

    def combine(self, data: Data, solve: Solver) -> Estimate:
        weights, scales = self._pool(data)
        estimate = solve(self.branches[0], self._pooled(data, weights, scales))
        by_copy = [estimate.gradient @ diags_array(own) for own in scales]
        means = np.concatenate(list(data.means)).reshape(scales.shape)
        gaps = (estimate.gradient @ (scales * means - weights @ (scales * means)).T).T
        variances = data.variance(csr_array(block_diag(by_copy))).reshape(gaps.shape)

        copies = {"weights": weights, "values": estimate.values + gaps}
        return replace(
            estimate,
            gradient=csr_array(estimate.gradient @ _pooling(weights, scales)),
            biases=joined(estimate.biases, {Bias.COPIES: _scatter(weights, gaps, variances)}),
            details={**estimate.details, "copies": copies},
        )

    def raw(self, plan: Plan, data: Data) -> Estimate:
        weights, scales = self._pool(data)
        own = self._pooled(data, weights, scales)
        pooled = own.weighted({self.branches[0].plan.raw_variant: 1.0})
        return replace(pooled, gradient=csr_array(pooled.gradient @ _pooling(weights, scales)))

    def _pool(self, data: Data) -> tuple[Floats, Floats]:
        """The weights w, and the (copies, one copy's stacked means) factors s."""
        variants, count = self.branches[0].plan.variants, len(self.decays)
        own = [index for index, variant in enumerate(variants) if not variant.probe]
        gains = np.array([variants[index].gain for index in own])
        places = len(variants) * np.arange(count)[:, None] + own
        means, errors = (
            np.array([[values[place] for place in copy] for copy in places])
            for values in (data.means, data.errors)
        )
        pool = pooling.fit(gains, means, errors, self.decays, data.coefficients, self.prior)
        if len(own) < len(variants) or not np.ptp(gains):
            return pool.weights, np.ones((count, data.offsets[len(variants)]))
        exponents = np.clip(pool.tilts[:, None] * gains[:, None], -DEEPEST, DEEPEST)
        return pool.weights, np.exp(exponents).reshape(count, -1)

    def _pooled(self, data: Data, weights: Floats, scales: Floats) -> Data:
        matrix, size = _pooling(weights, scales), len(self.branches[0].plan.variants)
        ends = data.offsets[1:size]
        means = scales * np.concatenate(list(data.means)).reshape(scales.shape)
        chief = means[weights.argmax()]  # copies that agree then give their value without rounding
        return replace(
            data,
            means=np.split(chief + weights @ (means - chief), ends),
            errors=np.split(
                np.sqrt(matrix.power(2) @ np.concatenate(list(data.errors)) ** 2), ends
            ),
            shots=np.reshape(data.shots, (-1, size)).sum(axis=0).tolist(),
            variance=lambda gradient: data.variance(csr_array(gradient @ matrix)),
        )


def _scatter(weights: Floats, gaps: Floats, variances: Floats) -> Floats:
    """τ·√(Σ_k w_k²), from each copy's (copies, observables) distance from the mean.

    A copy counts by w_k², as its error does in the mean, so one that was set aside adds nothing.
    """
    shares = weights**2 / (weights @ weights)
    freedom = max(1 / float(shares @ shares) - 1, 1.0)
    by_chance = shares @ (variances * (1 - 2 * weights[:, None]) + weights**2 @ variances)
    by_chance *= 1 + np.sqrt(2 / freedom)  # one standard deviation of such a sum
    beyond = np.maximum(shares @ gaps**2 - by_chance, 0) * (1 + 1 / freedom)
    return np.sqrt(beyond * (weights @ weights))


def _pooling(weights: Floats, scales: Floats) -> csr_array:
    """The matrix from all copies' stacked means to the pooled ones."""
    count, size = scales.shape
    entries = (weights[:, None] * scales).T.ravel()
    columns = np.arange(count * size).reshape(count, size).T.ravel()
    return csr_array((entries, columns, count * np.arange(size + 1)), shape=(size, count * size))
