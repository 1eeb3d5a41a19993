"""A tree of reductions, checked against state vectors."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Pauli, Statevector

from quiesce.planning.data import Data, Estimate, Floats
from quiesce.planning.plan import Plan, Problem
from quiesce.reduction.tree import Branch, node_of
from quiesce.terms import Terms, to_labels


def discrepancy(plan: Plan, problem: Problem, values: Mapping[str, float]) -> float:
    """The largest error that the plan's reductions give any of the problem's terms.

    Each leaf gets the ideal values of its raw variant, and those climb the tree. What arrives
    should be the ideal values of the problem itself. `values` are the parameters', by name.
    """
    means = [ideal_values(v.circuit, v.terms, values) for v in plan.variants]
    errors = [np.zeros(len(own)) for own in means]
    data = Data.independent(means, errors, np.eye(len(problem.terms)))
    found = _climbed(Branch(plan), data).values
    return float(np.abs(found - ideal_values(problem.circuit, problem.terms, values)).max())


def ideal_values(circuit: QuantumCircuit, terms: Terms, values: Mapping[str, float]) -> Floats:
    """⟨0|U†·P·U|0⟩ for each term P."""
    bound = circuit.assign_parameters({p: values[p.name] for p in circuit.parameters})
    state = Statevector(bound)
    return np.array([state.expectation_value(Pauli(label)).real for label in to_labels(terms)])


def _climbed(branch: Branch, data: Data) -> Estimate:
    node = node_of(branch.plan)
    if node is None:
        return data.weighted({branch.plan.raw_variant: 1.0}, biases={})
    return node.combine(data, _climbed)
