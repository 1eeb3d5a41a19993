"""No extrapolation: the circuit on its best layout."""

from dataclasses import dataclass

import numpy as np

from quiesce.methods.base import Method
from quiesce.planning.biases import Bias
from quiesce.planning.data import Data, Estimate
from quiesce.planning.plan import Plan, Problem


@dataclass(frozen=True, kw_only=True)
class Unmitigated(Method):
    """Run once, on the best layout or on a transpiled circuit's own qubits.

    Twirling and readout mitigation apply as the estimator is configured. The bias estimate is the
    decay that the calibration predicts.
    """

    name = "none"
    _kinds = ()  # any plan has a raw variant
    _mitigates, _trusts_rates = False, True

    def _plan(self, problem: Problem) -> Plan:
        translation = problem.translation
        variant = problem.variant(noise=translation.score)
        details = {"gate_decay": problem.gate_decay}
        return Plan("single", [variant], details, warnings=translation.warnings)

    def _combine(self, plan: Plan, data: Data) -> Estimate:
        raw = plan.raw_variant
        if "gate_decay" not in plan.details:
            return data.weighted({raw: 1.0})
        means, errors = data.means[raw], data.errors[raw]
        kept = np.exp(-np.minimum(plan.details["gate_decay"], 50))
        lost = np.clip(means / kept, -1, 1) * (1 - kept)
        # A term that the shots cannot tell from zero may have been anything before it decayed.
        hidden = np.minimum(errors / kept, 0.5) * (1 - kept) * (np.abs(means) < 2 * errors)
        bias = np.hypot(data.coefficients @ lost, np.sqrt(data.coefficients.power(2) @ hidden**2))
        return data.weighted({raw: 1.0}, biases={Bias.GATE_NOISE: bias})
