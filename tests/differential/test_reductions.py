"""Ideal values that climb a plan's tree must arrive as those of the problem at its root."""

from collections import Counter
from dataclasses import replace
from random import Random

import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Pauli, Statevector

import quiesce as qs
from quiesce.planning.pubs import read_pub
from quiesce.reduction.tree import node_of
from quiesce.results.records import plan_from_tree, plan_to_tree
from tests.differential import cases, generators
from tests.differential.devices import device
from tests.differential.trees import discrepancy

ROUNDING = 2e-4  # the most that resynthesis may shift a value


def planned(random, circuit, labels, kinds=("line",), **options):
    """The plan, the problem that it answers, and one set of parameter values."""
    backends = [qs.Simulator(device(kind), scale=0) for kind in kinds]
    estimator = qs.Estimator(backends, "none", shots=10**6, seed=0, **options)
    values = generators.sweep(random, circuit)[-1]
    multibackend = estimator._connection.multibackend(estimator._connection.devices())
    (sized,) = estimator._sized([read_pub((circuit, sorted(set(labels)), values))], multibackend)
    (run,) = estimator._starter.runs(sized, multibackend)
    by_name = dict(zip((p.name for p in circuit.parameters), values, strict=True))
    return run.plan, run.prepared.source, by_name


def nodes(plan):
    node = node_of(plan)
    if node is None:
        return []
    return [type(node).__name__, *(name for b in node.branches for name in nodes(b.plan))]


def checked(plan, problem, values):
    if not plan.variants:  # the observables are constants
        return Counter()
    assert discrepancy(plan, problem, values) < ROUNDING
    assert discrepancy(plan_from_tree(plan_to_tree(plan)), problem, values) < ROUNDING
    return Counter(["circuits", *set(nodes(plan))])


def test_sums_of_absorbed_split_and_grouped_terms(record_property):
    def check(random):
        width = random.randint(4, 6)
        circuit = random.choice([generators.static, generators.shallow])(random, width)
        labels = generators.local_labels(random, width, 8)
        pair = random.randrange(width - 1)  # three terms that commute, though not qubit by qubit
        labels += [("I" * pair + letter * 2).ljust(width, "I") for letter in "XYZ"]
        grouping = random.choice(["qubit-wise", "commuting"])
        return checked(*planned(random, circuit, labels, grouping=grouping))

    cases.run(check, 15, record_property, name="sum", shares={"Sum": 1 / 3})


def test_ratios_over_sums_and_devices(record_property):
    def check(random):
        width = random.randint(3, 4)
        circuit, excitations = generators.conserving(random, width, line=True)
        labels = generators.local_labels(random, width, 6)
        kinds = random.choice([["line"], ["line", "cz"]])
        options = {"conserved": [("Z" * width, (-1) ** excitations)], "grouping": "commuting"}
        return checked(*planned(random, circuit, labels, kinds, **options))

    shares = {"Postselection": 1 / 2, "DeviceMean": 1 / 6}
    cases.run(check, 12, record_property, name="ratio", shares=shares)


def test_the_check_sees_a_wrong_sign():
    circuit = QuantumCircuit(3)
    circuit.ry(0.4, range(3))
    circuit.cx(0, 1)
    plan, problem, values = planned(Random(0), circuit, ["IZI"])
    (branch,) = plan.design.branches
    wrong = replace(plan.design, branches=[replace(branch, reading=-branch.reading)])
    ideal = Statevector(circuit).expectation_value(Pauli("IZI")).real
    assert abs(ideal) > 0.1
    found = discrepancy(replace(plan, design=wrong), problem, values)
    assert found == pytest.approx(2 * abs(ideal), abs=ROUNDING)
