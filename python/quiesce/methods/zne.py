"""Zero-noise extrapolation (Temme et al., PRL 119, 180509) over folded circuits.

Each term is measured at the noise factors λ ≥ 1, and a curve through those means is read at λ = 0.
The curve is a polynomial, which is Richardson's extrapolation if it meets every point, or an
exponential v·exp(−r·λ). The default is an exponential with priors on its rate and its bend, which
`adaptive` fits.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np

from quiesce.circuits.layered import Kind
from quiesce.errors import InputError, LimitError, check_choice, check_flag, check_integer
from quiesce.fitting import decay, fits, ordered
from quiesce.methods.common.adaptive import adaptive, judged
from quiesce.methods.common.amplified import MOST_SHOTS, Amplification, Amplifying
from quiesce.methods.common.injected import Sampling
from quiesce.methods.common.series import AmplifiedDesign, Extrapolated, Series
from quiesce.methods.common.together import introduced
from quiesce.planning.data import Curve, Data, Estimate, Floats
from quiesce.planning.plan import Plan, Point, Problem, Variant
from quiesce.reduction.tree import chief_leaf

EXTRAPOLATORS = ("adaptive", "linear", "polynomial", "richardson", "exponential")
MAX_FACTORS = 32
LARGEST_FACTOR = 10_000

_DEPTH_COST = 0.004  # of the variance, for each unit of factor: of two equal plans, the shallower
_WILD_MAGNIFICATION = 20


@dataclass(frozen=True, kw_only=True)
class ZNE(Amplifying):
    """Run the circuit at several noise factors, and extrapolate each term to zero.

    Folding a gate G into G·(G†G)ⁿ multiplies its noise by λ = 2n + 1. By default each term is
    fitted as v·exp(−r·λ), with some room for the curve to bend, and the result is v.

    Args:
        factors: distinct numbers of at least 1. By default the adaptive extrapolator picks three
            for the circuit's noise and the shots, and the others use 1, 3, 5, ….
        extrapolator: "adaptive", "linear", "polynomial", "richardson" or "exponential". Or a list
            of Runtime's "exponential", "double_exponential", "linear", "polynomial_degree_k" and
            "fallback" (the value at the lowest factor). Each term then takes the first that
            succeeds, and the factors get equal shots.
        degree: of the extrapolator "polynomial".
        together: let the adaptive extrapolator fit together the pubs that are depths of one
            evolution, and the sites of one pub, as far as their decays agree.
        folding: fold each "gate", each "layer", or the "global" circuit. "auto" folds layers
            if the circuit has many, and otherwise gates. "front" and "back" fold gates, and give
            the extra folds of a factor that is not odd to the first or the last ones.
        amplifier: a function `(circuit, factor) -> circuit` to use in place of folding. It is
            given the circuit on the device's qubits, and must return the device's gates. Or a
            model from `learn_noise`, whose Paulis are then sampled.
        readouts: amplify mid-circuit measurements too, by the parity of repeated readouts.
        resets: turn resets into a readout and a conditional X, and amplify those. By default
            this is done only if the calibration gives the resets an error.
        preparation: start every qubit with such a reset.
    """

    name = "zne"

    factors: Sequence[float] | None = None
    extrapolator: str | Sequence[str] = "adaptive"
    degree: int = 2
    together: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "together", check_flag("together", self.together))
        if isinstance(self.extrapolator, list | tuple) and self.extrapolator:
            for name in self.extrapolator:
                check_choice("extrapolator in a list", name, ordered.POINTS)
            object.__setattr__(self, "extrapolator", tuple(self.extrapolator))
        else:
            check_choice("extrapolator", self.extrapolator, EXTRAPOLATORS)
        object.__setattr__(self, "degree", check_integer("degree", self.degree, minimum=1))
        if self.degree >= MAX_FACTORS:
            raise LimitError(f"The degree is past the limit of {MAX_FACTORS - 1}. Lower it.")
        if self.factors is not None:
            factors = check_factors(self.factors)
            if factors.ndim != 1:
                raise InputError(f"factors must be a flat list, such as (1, 3, 5), not {factors}.")
            distinct, counts = np.unique(factors, return_counts=True)
            if counts.max() > 1:
                raise InputError(
                    f"The noise factor {distinct[counts.argmax()]} is repeated. Give each once."
                )
            object.__setattr__(self, "factors", tuple(factors.tolist()))
            self._check_enough(factors, "Add a factor")

    @property
    def _model(self) -> str:
        return (
            self.extrapolator
            if isinstance(self.extrapolator, str)
            else ", ".join(self.extrapolator)
        )

    @property
    def _fits_series(self) -> bool:
        return self.together and self.extrapolator == "adaptive"

    @property
    def _fewest_factors(self) -> int:
        if isinstance(self.extrapolator, str):
            return self.degree + 1 if self.extrapolator == "polynomial" else 2
        return max(2, *(ordered.POINTS[name] for name in self.extrapolator))

    def _check_enough(self, factors: Floats, advice: str) -> None:
        needed = self._fewest_factors
        if len(factors) < needed:
            raise InputError(
                f"The {self._model} fit needs at least {needed} distinct noise factors, and "
                f"has only {np.round(factors, 3).tolist()}. {advice}."
            )
        if len(factors) > MAX_FACTORS:
            raise LimitError(f"{len(factors)} factors pass the limit of {MAX_FACTORS}. Use fewer.")

    def _points(self, amplification: Amplification | Sampling) -> list[Point]:
        """The factors to run and their shares of the shots, for the least expected error."""
        shots = min(max(amplification.problem.expected_shots, 1), MOST_SHOTS)
        rate = min(amplification.typical_rate, np.log(shots) / 2)
        if self.factors is None and self.extrapolator == "adaptive":
            above = combinations(amplification.factors(rate), 2)
            candidates = np.array([(1, a, b) for a, b in above if b >= 1.3 * a], dtype=float)
            costs, weights = decay.design(candidates, rate, shots)
            best = np.argmin(costs * (1 + _DEPTH_COST * candidates.sum(axis=1)))
            pairs = zip(candidates[best].tolist(), weights[best].tolist(), strict=True)
            return [Point((f,), weight, amplification.draws(f)) for f, weight in pairs]
        count = max(3, self._fewest_factors)
        factors = np.array(self.factors or range(1, 2 * count, 2), dtype=float)
        pairs = zip(factors.tolist(), self._weights(factors, rate, shots).tolist(), strict=True)
        return [Point((factor,), weight) for factor, weight in pairs]

    def _plan(self, problem: Problem) -> Plan:
        amplification = self._amplification(problem)
        plan = amplification.plan(self._points(amplification))
        if len(plan.variants) > 1 and (self.factors or self.extrapolator != "adaptive"):
            self._check_enough(
                np.unique(chief_leaf(plan).design.factors),
                "The circuit has too few gates to realise the others: use odd factors",
            )
        return plan

    def _moved(
        self, problem: Problem, plan: Plan, layouts: Sequence[tuple[int, ...]]
    ) -> list[Sequence[Variant]]:
        """One-way gates are turned round before they are folded, so each layout folds its own."""
        if not problem.translation.layered.where(Kind.CX, Kind.ECR).any():
            return super()._moved(problem, plan, layouts)
        points = self._points(self._amplification(problem))
        return [self._amplification(problem.on(own)).plan(points).variants for own in layouts]

    def _weights(self, factors: Floats, rate: float, shots: float) -> Floats:
        """The fit's slopes on the predicted decay, whose sizes are the best shares of the shots."""
        if self.extrapolator == "adaptive":
            return decay.design(factors[None], rate, shots)[1][0]
        if not isinstance(self.extrapolator, str):  # which fit will succeed is not known yet
            return np.ones(len(factors))
        means = np.exp(-min(rate, 10 / factors.max()) * factors)[:, None]
        slopes = self._fit(factors, means, np.zeros(means.shape), np.inf).slopes[:, 0]
        return np.copysign(np.maximum(np.abs(slopes), 0.1 * np.abs(slopes).mean()), slopes)

    def _fit(self, levels: Floats, means: Floats, errors: Floats, bound: Any) -> fits.Fit:
        """Each term's fit by any extrapolator but the adaptive one."""
        if not isinstance(self.extrapolator, str):
            return ordered.first_that_succeeds(self.extrapolator, levels, means, errors, bound)
        if self.extrapolator == "exponential":
            return fits.guarded(levels, means, errors, clearance=3.0, bound=bound)
        degrees = {"linear": 1, "polynomial": self.degree, "richardson": len(levels) - 1}
        return fits.polynomial(levels, means, errors, degrees[self.extrapolator])

    def _extrapolate(self, series: Series) -> Extrapolated:
        """The observables at zero noise, by the extrapolator that was asked for."""
        self._check_enough(series.gains, "Measure more factors, or choose another extrapolator")
        if self.extrapolator == "adaptive":
            return adaptive(series, sites=self.together)
        fit = self._fit(series.gains, series.means, series.errors, series.bound)
        result = series.from_fit(fit, self._model)
        magnification = float(np.abs(fit.slopes).sum(axis=0).max())
        warnings = list(result.warnings)
        if magnification > _WILD_MAGNIFICATION:
            warnings.append(
                f"The {self._model} fit magnifies errors in the measured values up to "
                f"{magnification:.2g} times. Spread the factors wider, or fit fewer parameters."
            )
        details = {**result.details, "magnification": magnification}
        return replace(result, details=details, warnings=warnings)

    def _review(self, plans: Sequence[Plan], data: Sequence[Sequence[Data]]) -> Sequence[Plan]:
        return introduced(plans, data)

    def _series(self, design: AmplifiedDesign, data: Data) -> Series:
        return Series.uniform(
            design if self._fits_series else replace(design, companions=None), data
        )

    def _combine(self, plan: Plan, data: Data) -> Estimate:
        return self._estimate(plan.design, data)

    def _estimate(self, design: AmplifiedDesign, data: Data) -> Estimate:
        series = self._series(design, data)
        if not design.amplified:
            return series.unamplified()
        result = self._extrapolate(series)
        if self.extrapolator == "adaptive":
            return series.estimate(result, result.biases)
        variances = data.variance(result.gradient)
        return series.estimate(result, judged(series, result.values, variances))

    def _curve(self, plan: Plan, data: Data, observable: int) -> Curve | None:
        series = self._series(plan.design, data)
        predict = self._extrapolate(series).predict if len(series) > 1 else None
        return predict and series.curve(predict, observable)


def check_factors(factors: Any) -> Floats:
    """Noise factors as an array: one for each point, or a row for each with one for each layer."""
    try:
        array = np.asarray(factors).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.ndim not in (1, 2) or not array.size or not np.isfinite(array).all():
        raise InputError(f"factors must be finite numbers, such as (1, 3, 5), not {factors!r}.")
    if (array < 1).any():
        raise InputError(
            f"The noise factor {array.min():g} is below 1, and noise can only be amplified. "
            "Use factors of at least 1, such as (1, 3, 5)."
        )
    if array.max() > LARGEST_FACTOR:
        raise LimitError(
            f"The noise factor {array.max():g} is past the limit of {LARGEST_FACTOR:,}. Lower it."
        )
    return array
