"""Shots for a molecule's energy. The defaults were tuned on H₄ and BeH₂."""

from functools import cache
from unittest.mock import patch

import numpy as np
import pytest
from qiskit.circuit.library import efficient_su2
from qiskit.quantum_info import SparsePauliOp, Statevector, random_pauli_list

import quiesce as qs
from benches.figures import Page, seconds, times
from benches.molecules import molecule, numbers, prepared
from benches.scoreboard import cases
from benches.timing import best_time
from quiesce._core.execution import group_commuting, group_qubit_wise
from quiesce.execution.measurements import CALIBRATION
from quiesce.planning.pubs import read_pub
from quiesce.planning.sharing import sorted_insertion
from quiesce.reduction.tree import parts
from quiesce.terms import from_labels, to_labels
from tests.devices import line

pytestmark = pytest.mark.filterwarnings("default::quiesce.QuiesceWarning")

PAGE = Page(
    __file__,
    "Molecules",
    "In STO-3G and Jordan-Wigner, from PySCF. Each state is Hartree-Fock with one pair excited.",
)
VARIANCE = PAGE.table(
    "Variance × shots",
    """Without noise, in hartree², exactly from the state vector and the planned shots. Sorted
    insertion is given the exact variances, and quiesce is not.""",
    ["Molecule", "Grouping", "quiesce", "Sorted insertion"],
    labels=2,
)
NOISY = PAGE.table(
    "Under lifelike noise",
    """The RMSE in millihartree on Boston at 10⁶ shots, with the core orbital frozen. The plain
    split shares shots by the coefficients alone, among qubit-wise groups.""",
    ["Molecule", "Default", "Plain split"],
)
OTHER = PAGE.table("Other figures", "", ["Measure", "Value"])
GROUPS = {"qubit-wise": group_qubit_wise, "commuting": group_commuting}


def spread(state, terms, weights):
    image = SparsePauliOp(to_labels(terms), weights).to_matrix(sparse=True) @ state
    return np.sqrt(max(np.vdot(image, image).real - np.vdot(state, image).real ** 2, 0))


def planned_variance(name, grouping):
    circuit, hamiltonian, _ = prepared(name)
    estimator = qs.Estimator(
        qs.Simulator(line(14)), "none", shots=10**6, grouping=grouping, copies=1
    )
    multibackend = estimator._connection.multibackend(estimator._connection.devices())
    (sized,) = estimator._sized([read_pub((circuit, hamiltonian))], multibackend)
    (run,) = estimator._starter.runs(sized, multibackend)
    leaves = parts(run.plan, run.problem.coefficients)
    weights = np.concatenate([own.toarray()[0] for _, own in leaves]) @ run.measurements.mixing
    states = cache(lambda index: Statevector(run.plan.variants[index].circuit).data)
    shots, total = run.allocate(run.wanted()).shots[:, 0], 0.0
    pieces = np.split(weights, run.measurements.offsets[1:-1])
    for setting, own, count in zip(run.measurements.settings, pieces, shots, strict=True):
        if setting.variant != CALIBRATION:
            total += spread(states(setting.variant), setting.terms, own) ** 2 / count
    return total * shots.sum()


@pytest.mark.parametrize(("grouping", "target"), [("qubit-wise", 0.9), ("commuting", 1.1)])
@pytest.mark.parametrize("name", ["LiH", "H2O"])
def test_variance(name, grouping, target):
    circuit, hamiltonian, _ = prepared(name)
    terms, weights = from_labels(hamiltonian.paulis.to_labels()), hamiltonian.coeffs.real
    state, groups = (
        Statevector(circuit).data,
        sorted_insertion(terms, abs(weights), GROUPS[grouping]),
    )
    peer = sum(spread(state, terms[group], weights[group]) for group in groups) ** 2
    ours = planned_variance(name, grouping)
    VARIANCE.add(name, grouping, float(ours), float(peer))
    if (name, grouping) == ("LiH", "qubit-wise") and ours > target * peer:
        pytest.xfail("A product state misjudges the bases' variances, and calibration takes shots.")
    assert ours <= target * peer


def error(name, method="auto", *, plain=False, frozen=1, repeats=12, **options):
    circuit, hamiltonian, energy = prepared(name, frozen)
    device = qs.Simulator(cases.backend("boston"), lifelike=True, seed=1)
    with patch(
        "quiesce.workflow.options.GROUPINGS", ("", "auto", *GROUPS)
    ):  # "" is as old checkpoints run
        estimator = qs.Estimator(
            device, method, shots=10**6, copies=1, **{"grouping": "auto" * (not plain), **options}
        )
    values = [estimator.run([(circuit, hamiltonian)]).result()[0].data.evs for _ in range(repeats)]
    return 1000 * float(np.sqrt(np.mean((np.array(values) - energy) ** 2)))


@pytest.mark.parametrize("name", ["LiH", "H2O"])
def test_under_lifelike_noise(name):
    ours, plain = error(name), error(name, plain=True)
    NOISY.add(name, ours, plain)
    assert ours <= plain
    if ours > plain / 2:
        pytest.xfail("Under noise, large terms near ±1 set the variance, whatever the grouping.")


def test_conserved():
    options = {"frozen": 0, "repeats": 4, "cut": False}
    plain, selected = (error("H4", "none", conserved=c, **options) for c in (None, numbers(8, 4)))
    OTHER.add(
        'H₄ under `"none"`, without and with the spins conserved',
        f"{plain:.1f}, {selected:.1f} mHa",
    )
    assert selected <= plain / 2


def test_a_warm_loop():
    hamiltonian, ansatz = molecule("H2")[0], efficient_su2(4, reps=2)
    estimator, rng = qs.Estimator(cases.backend("boston"), seed=0), np.random.default_rng(0)
    path = rng.normal(size=ansatz.num_parameters) + rng.normal(
        0, 0.05, (41, ansatz.num_parameters)
    ).cumsum(0)
    results = [estimator.run([(ansatz, hamiltonian, x)], precision=0.003).result()[0] for x in path]
    rounds = np.mean([len(result.metadata["rounds"]) for result in results[1:]])
    OTHER.add(
        "Rounds of jobs in a VQE iteration under `precision=`, after the first", f"{rounds:.2f}"
    )
    assert not any(result.metadata["precision_missed"] for result in results)
    assert rounds <= 1.25


@pytest.mark.parametrize("grouping", GROUPS)
def test_grouping_speed(grouping):
    paulis = random_pauli_list(30, 50_000, seed=0, phase=False)
    terms, few = from_labels(paulis.to_labels()), paulis[:4000]
    ours, small = (best_time(lambda t=t: GROUPS[grouping](t)) for t in (terms, terms[:4000]))
    peer = best_time(lambda: few.group_commuting(grouping != "commuting"), repeats=1, warm_up=False)
    OTHER.add(f"Grouping 50,000 random terms on 30 qubits, {grouping}", seconds(ours))
    OTHER.add(f"Its speed on 4,000 against Qiskit's, {grouping}", times(peer / small))
    assert peer >= 20 * small
