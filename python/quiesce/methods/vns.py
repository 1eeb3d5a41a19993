"""Virtual noise scaling (arXiv:2601.22785): Taylor mitigation with its noise scaled by g.

Taylor mitigation of order m weighs the values at the odd noise factors by Richardson's
coefficients, aₖ = Πⱼ (2j + 1) / (2j − 2k) over j ≠ k. That is exact where the noise's eigenvalue s
is 1, and fails as s falls. VNS moves the eigenvalues to g·s, so that they lie on both sides of 1:

    ⟨A⟩ = Σₖ aₖ·g²ᵏ⁺¹·⟨A⟩₂ₖ₊₁,   k = 0, …, m.

With several layers each has its own k, and the weights multiply. The coefficients, the bounds and
the rules that choose g are in `quiesce.vns`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from math import prod
from numbers import Real
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from quiesce.errors import InputError, LimitError, check_choice, check_number
from quiesce.fitting import fits
from quiesce.methods.common.adaptive import judged
from quiesce.methods.common.amplified import MOST_SHOTS, Amplifying
from quiesce.methods.common.series import AmplifiedDesign, Extrapolated, Series, Spectrum
from quiesce.planning.biases import Bias, Budget
from quiesce.planning.data import Curve, Data, Estimate, Floats
from quiesce.planning.plan import Plan, Point, Problem
from quiesce.vns import bounds, functions
from quiesce.vns.rules import LARGEST_G, RULES, Polynomial

MAX_ORDER = 30  # rounding errors grow with γ, which passes 10⁸ here
MAX_CIRCUITS = 256

_DEFAULT_ORDER = 2
_RATE_SPREAD = 0.4  # of the decay rates within an observable, relative to their mean
_USELESS_ERROR = 0.5  # on a term whose value lies in [−1, 1]
_DOMINANCE = 20.0  # of B over A, in the A + B trick
_CLEAR = 5.0  # standard errors from zero, for the closed forms


@dataclass(frozen=True, kw_only=True)
class VNS(Amplifying):
    """Run the circuit at the factors 1, 3, …, 2·order + 1, and weigh them by aₖ g²ᵏ⁺¹.

    Args:
        order: of every layer, or one for each. By default it is 2, except that the rule "variance"
            on one layer picks from 1 to 3 for the circuit's noise and the shots. When a saved run
            is combined, it is as high as the data allow.
        layers: how many stretches of equal noise to mitigate separately. Every combination of
            their factors is run. By default one, or as many as `order` or the data have.
        g: the scaling of each layer. A number (1 is Taylor mitigation); a rule that reads it from
            each observable's data: "variance", "extremum", "inflection", "plateau" or "closed";
            or a formula of `qs.vns.scaling_factor`: "eq", "bar", "sqrt", "midpoint" or "det".
        s_min: the noise's smallest eigenvalue, or its spectrum, for those formulas and for the
            bias bound. By default it is estimated from the calibration.
        tolerance: how far from its centre the rule "plateau" may go. By default one error bar.

    The options `folding`, `amplifier`, `readouts`, `resets` and `preparation` are those of `ZNE`.
    """

    name = "vns"
    _needs_odd_factors = True

    order: int | Sequence[int] | None = None
    layers: int | None = None
    g: float | str = "variance"
    s_min: Any = None
    tolerance: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        orders = self._orders(_DEFAULT_ORDER, None)
        if self.order is not None:
            object.__setattr__(self, "order", orders if np.ndim(self.order) else orders[0])
        if isinstance(self.g, str):
            check_choice("rule for g", self.g, (*RULES, "closed", *bounds.FORMULAS))
        else:
            object.__setattr__(self, "g", functions.check_g(self.g))
        if self.s_min is not None:
            if self.g == "det":  # only numbers are saved with a run, so the spectrum is used now
                g = bounds.scaling_factor(self.s_min, "det") ** (1 / len(orders))
                object.__setattr__(self, "g", g)
            object.__setattr__(self, "s_min", bounds.check_s_min(self.s_min))
        if self.tolerance is not None:
            check_number("tolerance", self.tolerance, minimum=0)
        self._check(orders)

    def _orders(self, order: Any, layers: int | None) -> tuple[int, ...]:
        """Each layer's order, where `order` and `layers` stand in for options left unset."""
        if isinstance(self.layers, Real) and self.layers > MAX_CIRCUITS:
            raise LimitError(f"{self.layers} layers are past the limit. Use 8 or fewer.")
        layers = layers if self.layers is None else self.layers
        return bounds.layer_orders(order if self.order is None else self.order, layers)

    def _check(self, orders: Sequence[int]) -> None:
        circuits = prod(order + 1 for order in orders)
        if max(orders) > MAX_ORDER or circuits > MAX_CIRCUITS:
            raise LimitError(
                f"The orders {orders} need {circuits:,} circuits. The limits are order {MAX_ORDER} "
                f"and {MAX_CIRCUITS} circuits. Use a lower order or fewer layers."
            )
        if self.g == "closed" and tuple(orders) not in ((1,), (2,)):
            raise InputError("The closed forms are for one layer of order 1 or 2. Change g.")
        if self.g in RULES and not any(orders):
            raise InputError("Order 0 measures one point, from which no rule can find g. Raise it.")

    def _s_min(self, spectrum: Spectrum | None) -> float | None:
        return self.s_min or (spectrum.s_min if spectrum else None)

    def _fixed_g(self, orders: Sequence[int], spectrum: Spectrum | None) -> float | None:
        """g, unless the data are to choose it. `spectrum` is the calibration's estimate."""
        if not isinstance(self.g, str):
            return self.g
        if self.g not in bounds.FORMULAS:
            return None
        s_min = self._s_min(spectrum)
        if s_min is None:
            raise InputError(f"g={self.g!r} needs the noise's smallest eigenvalue. Pass s_min=.")
        if self.g == "det" and spectrum:
            return float(spectrum.g_det ** (1 / len(orders)))
        return bounds.scaling_factor(s_min ** (1 / len(orders)), self.g, order=max(orders))

    def _plan(self, problem: Problem) -> Plan:
        """Every combination of the layers' odd factors, with shots in proportion to |weight|."""
        amplification = self._amplification(problem)
        free = self.g == "variance" and self.layers in (None, 1)
        rate, shots = amplification.typical_rate, problem.expected_shots
        orders = self._orders(_best_order(rate, shots) if free else _DEFAULT_ORDER, None)
        fixed = self._fixed_g(orders, amplification.spectrum)
        with np.errstate(over="ignore"):
            gamma = np.prod([functions.gamma(order, fixed or 1.0) for order in orders])
            needed = (gamma / _USELESS_ERROR) ** 2
        if needed > (1e24 if problem.shots is None else problem.shots):
            raise LimitError(
                f"Order {', '.join(map(str, orders))} at g = {fixed or 1:.3g} has a sampling "
                f"overhead of {needed * _USELESS_ERROR**2:.3g}, which the shots cannot pay for: "
                f"even an error bar of ±{_USELESS_ERROR} would take {needed:.3g}. "
                "Lower the order, the layers or g, or allow more shots.",
                shots_factor=needed / problem.shots if problem.shots else None,
            )
        g = fixed or float(np.exp(min(rate / len(orders), np.log(LARGEST_G))))
        grid = list(product(*(range(1, 2 * order + 2, 2) for order in orders)))
        weights = Polynomial(orders, grid).weights(g).tolist()
        points = [Point(factors, weight) for factors, weight in zip(grid, weights, strict=True)]
        return amplification.plan(points)

    def _read(self, design: AmplifiedDesign, data: Data) -> tuple[Series, Polynomial]:
        """The points that the orders need, out of a plan that any method may have made."""
        factors = design.factors
        wanted = len(self.order) if isinstance(self.order, tuple) else self.layers
        if wanted == 1 and factors.shape[1] > 1:  # only the points that amplify all layers alike
            factors = np.where(np.ptp(factors, axis=1) == 0, factors[:, 0], np.nan)[:, None]
            design = replace(design, factors=factors)
        highest = [_unbroken_order(column) for column in factors.T]
        if wanted not in (None, len(highest)):
            raise InputError(
                f"These data have {len(highest)} layer(s), not {wanted}. Leave layers unset."
            )
        if self.g == "closed":
            highest = [min(order, 2) for order in highest]
        if not any(highest):  # ask for order 1, so that the refusal names the missing factor
            highest = [1] * len(highest)
        orders = self._orders(highest, len(highest))
        self._check(orders)
        series = _grid(design, data, orders)
        if len(series) < prod(order + 1 for order in orders):
            measured = np.unique(factors[factors > 0]).round(3).tolist()
            raise InputError(
                f"VNS of order {max(orders)} needs every odd factor up to {2 * max(orders) + 1} in "
                f"each layer, and these data have {measured}. Lower the order, or use 'zne'."
            )
        return series, Polynomial(orders, series.factors)

    def _mitigate(self, series: Series, polynomial: Polynomial) -> Extrapolated:
        """Σₖ aₖ·g²ᵏ⁺¹·⟨A⟩₂ₖ₊₁ for each observable, with its g fixed or read from its data."""
        totals, warnings = series.totals.T, []
        extra: Floats | float = 0.0
        if self.g == "closed":
            return _closed_form(series, polynomial)
        fixed = self._fixed_g(polynomial.orders, series.design.spectrum)
        if fixed is not None:
            g = np.full(len(totals), fixed)
            slopes = polynomial.weights(g)
        else:
            rows = []
            for values, errors in zip(totals, series.total_errors.T, strict=True):
                (chosen,), (found,) = polynomial.choose(
                    str(self.g), values[None], errors, self.tolerance
                )
                linearised = polynomial.linearised(
                    str(self.g), chosen, values, errors, self.tolerance
                )
                rows.append((chosen, found, *linearised))
            g, found, slopes, extra = map(np.array, zip(*rows, strict=True))
            if not found.all():
                warnings.append(_AT_THE_LIMIT if self.g == "variance" else _NO_FEATURE)
            if self.g == "variance" and not _decaying(series).all():
                warnings.append(_NO_DECAY)
        values = (polynomial.weights(g) * totals).sum(axis=1)
        gradient = series.weighted_gradient(slopes.T)
        return Extrapolated(values, gradient, extra, details={"g": g}, warnings=warnings)

    def _combine(self, plan: Plan, data: Data) -> Estimate:
        """The mitigated values, with the paper's bound on their bias among the details."""
        if not plan.design.amplified:
            return Series(plan.design, data).unamplified()
        series, polynomial = self._read(plan.design, data)
        result, orders = self._mitigate(series, polynomial), polynomial.orders
        rule = self.g if isinstance(self.g, str) else "fixed"
        details = {**result.details, "model": "vns", "rule": rule, "order": list(orders)}
        spectrum = plan.design.spectrum
        s_min = self._s_min(spectrum)
        if s_min:
            infidelity = bounds.infidelity_bound(orders, s_min, details["g"])
            details.update(s_min=s_min, infidelity_bound=infidelity)
            if spectrum:
                squares = series.sum_entries(series.coefficients.data)
                norms = np.sqrt(squares) * 2 ** (spectrum.wires / 2)
                details["bias_bound"] = infidelity * norms
        result = replace(result, details=details)
        return series.estimate(result, self._bias(series, polynomial, result))

    def _bias(self, series: Series, polynomial: Polynomial, result: Extrapolated) -> Budget:
        """The disagreement with the adaptive fit or, where there are layers, the order below."""
        lower = [max(order - 1, 0) for order in polynomial.orders]
        if len(lower) == 1 or not any(lower):
            uniform = Series.uniform(series.design, series.data)
            if len(uniform) == 1:
                return {Bias.GATE_NOISE: np.nan}
            variances = series.data.variance(result.gradient) + result.extra_variance
            return judged(uniform, result.values, variances)
        fewer = _grid(series.design, series.data, lower)
        below = self._mitigate(fewer, Polynomial(lower, fewer.factors))
        return {Bias.EXTRAPOLATION: series.disagreement(result, below)}

    def _curve(self, plan: Plan, data: Data, observable: int) -> Curve | None:
        """The model behind VNS: g⁻ˣ times a polynomial in the factor x, through every point."""
        if not plan.design.amplified:
            return None
        series, polynomial = self._read(plan.design, data)
        result = self._mitigate(series, polynomial)
        g, y = result.details["g"][observable], series.totals[:, observable]

        def model(at: Floats) -> Floats:
            weights = g ** (series.factors.sum(axis=1) - at[:, None] * series.factors.shape[1])
            for column, order in zip(series.factors.T, polynomial.orders, strict=True):
                for node in range(1, 2 * order + 2, 2):  # Lagrange's basis
                    others = column != node
                    weights[:, others] *= (at[:, None] - node) / (column[others] - node)
            return weights @ y

        def predict(at: Floats) -> Floats:
            # Only the A + B trick ends elsewhere than this model does.
            gap = result.values[observable] - model(np.zeros(1))
            line = model(at) + gap * np.maximum(1 - at, 0)
            return np.broadcast_to(line[:, None], (len(at), len(result.values)))

        return series.curve(predict, observable)

    def _against_g(
        self, plan: Plan, data: Data, observable: int, g: Floats
    ) -> dict[int, tuple[Floats, Floats]]:
        """One observable's mitigated values at each `g`, and their errors, by rising order."""
        orders, curves = self._read(plan.design, data)[1].orders, {}
        for order in range(min(1, max(orders)), max(orders) + 1):
            lower = [min(order, each) for each in orders]
            series = _grid(plan.design, data, lower)
            weights = Polynomial(lower, series.factors).weights(g)
            repeated = csr_array(series.coefficients[[observable] * len(g)])
            variances = data.variance(series.weighted_gradient(weights.T, repeated))
            curves[order] = weights @ series.totals[:, observable], np.sqrt(variances)
        return curves


def _best_order(rate: float, shots: float) -> int:
    """The order with the least expected error, for a term of size one half with this decay."""
    g = np.exp(min(rate, np.log(LARGEST_G)))
    typical = np.exp(-_RATE_SPREAD * rate)  # an eigenvalue, once g has centred them all on 1

    def squared_error(order: int) -> float:
        variance = functions.gamma(order, g) ** 2 / min(max(shots, 1), MOST_SHOTS)
        return float(variance + (functions.infidelity(order, typical) / 2) ** 2)

    return min((1, 2, 3), key=squared_error)


def _unbroken_order(factors: Floats) -> int:
    """The highest order whose odd factors are all among `factors`."""
    order = 0
    while 2 * order + 3 in factors:
        order += 1
    return order


def _grid(design: AmplifiedDesign, data: Data, orders: Sequence[int]) -> Series:
    """The points whose factors are among 1, 3, …, 2·order + 1 in every layer."""
    odd = design.factors % 2 == 1
    low = design.factors <= 2 * np.array(orders) + 1
    return Series(design, data, keep=(odd & low).all(axis=1))


def _decaying(series: Series) -> fits.Mask:
    """Whether each observable is clear of zero, keeps its sign and shrinks."""
    totals, errors = series.totals, series.total_errors
    shrinks = np.abs(totals[0]) > np.abs(totals[1:]).min(axis=0) + fits.ROUNDING
    return fits.decays(series.gains, totals, errors, clearance=2.0) & shrinks


def _closed_form(series: Series, polynomial: Polynomial) -> Extrapolated:
    """Eqs. 26 and 28. Where an observable A does not suit them: (A + B) less B, as in Eq. 27.

    B is a multiple of the measured term that suits them best, or of the identity if none does.
    """

    def suits(values: Floats, errors: Floats) -> fits.Mask:
        clear = (np.abs(values) > _CLEAR * errors + fits.ROUNDING).all(axis=0)
        return clear & (values[0] * values > 0).all(axis=0) & (abs(values[-2]) >= abs(values[-1]))

    totals, errors = series.totals, series.total_errors
    direct = suits(totals, errors)
    usable = suits(series.means, series.errors)
    term = int(np.argmax(usable * np.abs(series.means[-1])))
    helper = np.abs(series.means[:, term]) if usable.any() else np.ones(len(series))
    # B has the sign in which A falls, and is so large that A + B decays much as B does.
    size = _DOMINANCE * (np.abs(totals) + errors).max(axis=0) / helper.min() + fits.ROUNDING
    multiple = np.copysign(size, totals[-2] - totals[-1]) * ~direct
    shifted = totals.T + multiple[:, None] * helper
    g, slopes = polynomial.closed_form(shifted)
    helper_g, helper_slopes = polynomial.closed_form(helper[None])
    values = (polynomial.weights(g) * shifted).sum(axis=1)
    values -= multiple * (polynomial.weights(helper_g) @ helper)
    gradient = series.weighted_gradient(slopes.T)
    if usable.any():
        rows, signed = np.arange(len(g)), multiple * np.sign(series.means[0, term])
        added = csr_array((signed, (rows, np.full(len(g), term))), shape=series.coefficients.shape)
        gradient = gradient + series.weighted_gradient((slopes - helper_slopes).T, added)
    warnings = [] if direct.all() else [_SHIFTED]
    return Extrapolated(values, gradient, details={"g": g, "shifted": ~direct}, warnings=warnings)


_AT_THE_LIMIT = (
    f"The noise is too strong for this order: g stopped at its limit of {LARGEST_G:g}, so a bias "
    "remains. Use more layers, or method='zne'."
)
_NO_FEATURE = (
    "The value against g has no extremum or inflection point, so g fell back to 1, which is Taylor "
    "mitigation. That is right only if the curve is flat at 1: see qs.plots.value_against_g."
)
_NO_DECAY = (
    "An observable shows no clear decay (it is flat, near zero, growing or changing sign), so its "
    "g is poorly determined and its value falls back towards Taylor mitigation."
)
_SHIFTED = (
    "An observable is near zero, grows or changes sign, so the closed form fell back to mitigating "
    "its sum with a larger one and subtracting that again."
)
