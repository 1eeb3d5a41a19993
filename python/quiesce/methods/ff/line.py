"""The paper's fit: a straight line through the values against each layout's total score.

Least squares on E(l) = E₀ + slope·s(l) gives E₀ = Σₗ wₗ·E(l), where w is the first row of the
pseudoinverse of [1, s].
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from quiesce.planning.biases import Bias, excess, joined
from quiesce.planning.data import Curve, Data, Estimate, Floats


def points(data: Data, observable: int, first: int) -> tuple[Floats, Floats]:
    """One observable's value and error on each variant from `first` on."""
    row = data.coefficients[[observable]]
    variants = range(first, len(data.means))
    gradients = [row @ data.jacobian({variant: np.ones(1)}) for variant in variants]
    values = [(row @ data.means[variant])[0] for variant in variants]
    return np.array(values), np.sqrt([data.variance(csr_array(g))[0] for g in gradients])


class Line:
    """The fit of one parameter set's means, which are the variants from `first` on."""

    def __init__(self, scores: Floats, score_errors: Floats, data: Data, first: int) -> None:
        self.scores, self.score_errors, self.data, self.first = scores, score_errors, data, first
        self.basis = np.vander(scores, 2, increasing=True)
        self.solver = np.linalg.pinv(self.basis)
        self.values = np.array([data.coefficients @ means for means in data.means[first:]])

    def estimate(self, reference: Estimate) -> Estimate:
        """The intercepts. One residual says little, so a better fit helps to size the bias."""
        weights, slopes = self.solver[0], self.solver[1] @ self.values
        # Scatter about the line, beyond shot noise, is passed on to the intercept like any noise.
        contrasts = np.linalg.svd(self.basis)[0][:, 2:].T
        squares = [self._excess(contrast, slopes) for contrast in contrasts]
        scatter = np.maximum(np.mean(squares, axis=0), 0) * (weights**2).sum()
        line = self.data.weighted(
            dict(enumerate(weights, self.first)),
            extra_variance=slopes**2 * (weights**2 @ self.score_errors**2),
            details={"model": "linear", "weights": weights.tolist()},
        )
        noise = self.data.variance(line.gradient - reference.gradient) + line.extra_variance
        apart = np.maximum((line.values - reference.values) ** 2 - noise, 0)
        biases = joined(reference.biases, {Bias.EXTRAPOLATION: np.sqrt(apart)})
        scattered = {Bias.EXTRAPOLATION: excess(np.sqrt(scatter), biases)}
        return replace(line, biases=joined(biases, scattered))

    def _excess(self, contrast: Floats, slopes: Floats) -> Floats:
        """The square of a residual of the line, less what shot noise explains of it."""
        residual = self.data.weighted(dict(enumerate(contrast, self.first)))
        from_scores = slopes**2 * (contrast**2 @ self.score_errors**2)
        return residual.values**2 - self.data.variance(residual.gradient) - from_scores

    def curve(self, observable: int) -> Curve:
        intercept, slope = self.solver @ self.values[:, observable]
        line_x = np.array([0, self.scores.max()])
        y, errors = points(self.data, observable, self.first)
        return Curve("Layout score", self.scores, y, errors, line_x, intercept + slope * line_x)
