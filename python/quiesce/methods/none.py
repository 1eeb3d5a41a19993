"""No extrapolation: the circuit on its best layout."""

from dataclasses import dataclass

import numpy as np

from quiesce.circuits.clifford import is_clifford
from quiesce.codec import saved_as
from quiesce.fitting.undoing import undone
from quiesce.methods.base import Method
from quiesce.methods.common.series import AmplifiedDesign
from quiesce.planning.biases import Bias
from quiesce.planning.data import Data, Estimate
from quiesce.planning.plan import Plan, Problem


@saved_as("none")
@dataclass(frozen=True)
class RawDesign:
    many_modes: bool  # false for a Clifford circuit, whose terms each decay as one exponential


@dataclass(frozen=True, kw_only=True)
class Unmitigated(Method):
    """Run once, on the best layout or on a transpiled circuit's own qubits.

    Twirling and readout mitigation apply as the estimator is configured. The bias estimate is the
    distance from each measured term y to y·exp(d), where d is the decay that the calibration
    predicts.
    """

    name = "none"
    _design = RawDesign
    _mitigates = False

    def _plan(self, problem: Problem) -> Plan:
        translation = problem.translation
        variant = problem.variant(noise=translation.score)
        design = RawDesign(many_modes=not is_clifford(translation.layered))
        return Plan([variant], design, warnings=translation.warnings, gate_decay=problem.gate_decay)

    def _can_combine(self, design: object) -> bool:
        return True  # any plan has a raw variant

    def _combine(self, plan: Plan, data: Data) -> Estimate:
        raw, decay = plan.raw_variant, plan.gate_decay
        if decay is None and isinstance(plan.design, AmplifiedDesign) and plan.design.decays:
            decay = plan.design.decays.rates * plan.design.decays.levels[raw]
        if decay is None:
            return data.weighted({raw: 1.0})
        means, errors, coefficients = data.means[raw], data.errors[raw], data.coefficients
        many_modes = getattr(plan.design, "many_modes", False)  # it may be any method's
        likely, spread = undone(means, errors, decay, many_modes)
        bias = np.hypot(coefficients @ (likely - means), np.sqrt(coefficients.power(2) @ spread**2))
        return data.weighted({raw: 1.0}, biases={Bias.GATE_NOISE: bias})
