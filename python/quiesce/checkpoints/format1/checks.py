"""What a check asked, which format 1 left to be read off its plan."""

import numpy as np
from qiskit.quantum_info import Clifford, PauliList

from quiesce.planning.plan import Plan, Problem
from quiesce.planning.pubs import Estimand
from quiesce.terms import to_labels
from quiesce.workflow.checks import estimand_for


def estimand(problem: Problem, plan: Plan, check: Plan) -> Estimand:
    """The stand-in's terms are some of the plan's, and its circuit gives their signs."""
    source, stand_in = plan.variants[plan.raw_variant], check.variants[check.raw_variant]
    rows = {term.tobytes().rstrip(b"\0"): row for row, term in enumerate(source.terms)}
    known = np.array([rows[term.tobytes().rstrip(b"\0")] for term in stand_in.terms])
    at_start = PauliList(to_labels(stand_in.terms)).evolve(Clifford(stand_in.circuit))
    return estimand_for(problem, known, stand_in.terms, 1.0 - at_start.phase)
