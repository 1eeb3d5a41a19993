"""No extrapolation: the circuit on its best layout."""

from dataclasses import dataclass

import numpy as np

from quiesce.circuits.clifford import is_clifford
from quiesce.fitting.undoing import undone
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
        details = {
            "gate_decay": problem.gate_decay,
            "many_modes": not is_clifford(translation.layered),
        }
        return Plan("single", [variant], details, warnings=translation.warnings)

    def _combine(self, plan: Plan, data: Data) -> Estimate:
        raw = plan.raw_variant
        if "gate_decay" not in plan.details:
            return data.weighted({raw: 1.0})
        means, errors, coefficients = data.means[raw], data.errors[raw], data.coefficients
        many_modes = plan.details.get("many_modes", False)
        likely, spread = undone(means, errors, plan.details["gate_decay"], many_modes)
        bias = np.hypot(coefficients @ (likely - means), np.sqrt(coefficients.power(2) @ spread**2))
        return data.weighted({raw: 1.0}, biases={Bias.GATE_NOISE: bias})
