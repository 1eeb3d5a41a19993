"""Probabilistic error cancellation (van den Berg et al., Nature Physics 19, 1116).

A layer's noise is exp(L), with L(ρ) = Σₖ λₖ·(PₖρPₖ − ρ). Its inverse is no channel, but is the mean
of signed ones: apply each Pₖ with the probability (1 − exp(−2λₖ)) / 2, change the outcome's sign if
it was applied, and multiply the mean by γ = exp(2·Σₖ λₖ). That multiplies the shots by γ².

Only the errors that can reach a term are cancelled, and of those not the ones that barely do: the
light cone is *shaded* (Eddins et al., arXiv:2409.04401).
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from quiesce.codec import saved_as
from quiesce.errors import NotApplicableError, check_flag, check_number
from quiesce.fitting import decay
from quiesce.learning.reach import reaches
from quiesce.methods.common.injected import Learning, Sampling
from quiesce.methods.common.series import AmplifiedDesign
from quiesce.methods.zne import ZNE
from quiesce.planning.biases import Bias, joined
from quiesce.planning.data import Curve, Data, Estimate, Floats
from quiesce.planning.plan import Plan

_RAW_SHARE = 0.03
_USELESS = 0.3  # an error bar on a term
_TYPICAL = 0.5  # the size of a term
_MOST_BIAS = 0.25  # of the error bar, that shading may leave
_ROUNDING = 1e-12


@saved_as("pec")
@dataclass(frozen=True, eq=False, kw_only=True)
class PECDesign(AmplifiedDesign):
    """The raw circuit, the one that cancels, and one at the factor 2 if noise is extrapolated."""

    left: Floats  # each term's decay by the errors that are left in
    bound: Floats  # and a bound on that


@dataclass(frozen=True, kw_only=True)
class PEC(Learning):
    """Learn each layer's noise, and cancel it on average by sampled Paulis with signs.

    A Pauli with the learned rate λ is applied with the probability (1 − exp(−2λ)) / 2, and changes
    the outcome's sign. The mean is multiplied by γ = exp(2·Σ λ), so an error bar takes γ² times the
    shots.

    Args:
        noise: As for `PEA`, and so are `learning`, `max_age` and `pair_depths`.
        shade: Leave in the errors that cannot reach the observable, or barely can.
        cancel: The share of the noise to cancel. Below 1 the rest is extrapolated away, and the
            sampling overhead is raised to this power.
        max_overhead: Cancel a smaller share still, if the overhead γ² would pass this: the share
            is then log(max_overhead) / log(γ²).
        extrapolate: If False, the noise that is not cancelled stays in the values, and is counted
            in their biases.
    """

    name = "pec"
    _design = PECDesign

    shade: bool = True
    cancel: float = 1.0
    max_overhead: float | None = None
    extrapolate: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_flag("shade", self.shade)
        check_number("cancel", self.cancel, above=0, maximum=1)
        if self.max_overhead is not None:
            check_number("max_overhead", self.max_overhead, above=0)
        check_flag("extrapolate", self.extrapolate)

    def _with_model(self, sampling: Sampling, *, spent: bool = False) -> Plan:
        """Cancelling the share c of each chosen rate leaves the noise factor 1 − c."""
        placed, problem = sampling.placed, sampling.problem
        shots = problem.expected_shots
        chosen, left, bound = self._shaded(sampling, shots)
        cancel = self._share_to_cancel(float((placed.rates * chosen).sum()))
        injection = placed.injection(-cancel * chosen)
        overhead = injection.gamma**2
        if not spent and problem.shots and overhead > _USELESS**2 * shots:
            raise NotApplicableError(
                f"Cancelling this circuit's noise multiplies the shots by {overhead:.2g}, so even "
                f"an error bar of ±{_USELESS} would take {overhead / _USELESS**2:.2g}.",
                "Allow more, or cancel a part with PEC(cancel=0.3).",
                methods=["pea"],
                shots_factor=overhead / _USELESS**2 / shots,
            )
        factors, weights = [1.0, 1.0 - cancel], [_RAW_SHARE, 1 - _RAW_SHARE]
        if not self.extrapolate:
            left = left - np.expm1(-(1 - cancel) * sampling.effects.decay)
            bound = bound + 2 * (1 - cancel) * (placed.rates * chosen).sum()
        elif cancel < 1:
            factors.append(2.0)
            rate = sampling.typical_rate
            weights = abs(decay.design(np.array([factors]), rate, min(shots, 1e7))[1][0]).tolist()
            weights[1] *= injection.gamma * np.exp(-rate * (1 - cancel))
        injections = [placed.injection(0.0), injection, placed.injection(chosen * 1.0)]
        variants = [
            sampling.variant(own, weight, max(factor, 1.0), f"×{factor:g}")
            for own, weight, factor in zip(injections, weights, factors, strict=False)
        ]
        plan = sampling.series(variants, np.array(factors)[:, None])
        plain = float(np.exp(min(4 * placed.rates.sum(), 600)))
        cancelling = replace(
            plan,
            design=PECDesign(**vars(plan.design), left=left, bound=bound),
            summary={**plan.summary, "overhead": overhead, "unshaded_overhead": plain},
            overhead=overhead,
        )
        return sampling.under_model(cancelling)

    def _share_to_cancel(self, rate: float) -> float:
        """Cancelling a share c of errors with this total rate costs γ² = exp(4·c·rate)."""
        if self.max_overhead is None or rate <= 0:
            return self.cancel
        return float(np.clip(np.log(self.max_overhead) / (4 * rate), 0, self.cancel))

    def _shaded(self, sampling: Sampling, shots: float) -> tuple[Floats, Floats, Floats]:
        """Whether to cancel each error; each term's decay by the others, and a bound on that."""
        placed, terms = sampling.placed, sampling.problem.wire_terms
        rates, job = placed.rates, (placed.boxed.layered, terms, placed.generators)
        if not self.shade:
            return np.ones(rates.shape), np.zeros(len(terms)), np.zeros(len(terms))
        most = np.max([reach.max(axis=0) for _, reach in reaches(*job)], axis=0).ravel()
        order = np.argsort(most, kind="stable")
        dropped = np.cumsum(np.append(0, rates.ravel()[order]))
        biases = _TYPICAL * np.cumsum(np.append(0, 2 * (rates.ravel() * most)[order]))
        variances = np.exp(np.minimum(4 * self.cancel * (dropped[-1] - dropped), 600)) / shots
        errors = np.where(biases**2 <= _MOST_BIAS**2 * variances, biases**2 + variances, np.inf)
        chosen = np.ones(rates.size)
        chosen[order[: max(int(errors.argmin()), int((most < _ROUNDING).sum()))]] = 0
        rest, (left, bound) = rates * (1 - chosen.reshape(rates.shape)), np.zeros((2, len(terms)))
        for span, reach in reaches(*job):
            left[span] = 2 * np.einsum("tbg,bg->t", reach, rest)
            bound[span] = 2 * np.einsum("tbg,bg->t", reach >= _ROUNDING, rest)
        return chosen.reshape(rates.shape), left, bound

    def _combine(self, plan: Plan, data: Data) -> Estimate:
        """The cancelled mean, whose γ is in it already; or its extrapolation to zero noise."""
        design = plan.design
        whole = len(plan.variants) == 2
        estimate = data.weighted({1: 1.0}, biases={}) if whole else ZNE()._combine(plan, data)
        sizes = np.clip(data.means[0] * np.exp(np.minimum(design.decays.rates, 50)), -1, 1)
        left = {
            Bias.GATE_NOISE: data.coefficients @ (sizes * design.left),
            Bias.AMPLIFICATION: data.coefficients @ (sizes * design.asymmetry * whole),
        }
        return replace(
            estimate,
            biases=joined(estimate.biases, left),
            details={**estimate.details, "bias_bound": abs(data.coefficients) @ design.bound},
        )

    def _curve(self, plan: Plan, data: Data, observable: int) -> Curve | None:
        return ZNE()._curve(plan, data, observable) if len(plan.variants) > 2 else None
