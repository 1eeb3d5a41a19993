"""The kernels for grouping and for sums over shots, against NumPy; and the sharing of shots."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.optimize import minimize
from scipy.sparse import csr_array

from quiesce._core.execution import group_qubit_wise, parity_squares, parity_sums
from quiesce.execution.budget import apportion, shots_for_precision
from quiesce.execution.measurements import group_terms
from quiesce.terms import from_labels


def first_fit(terms):
    groups, labels = [], []
    for term in terms:
        fits = (all(((t == term) | (t == 0) | (term == 0)).all() for t in g) for g in groups)
        labels.append(next((i for i, fit in enumerate(fits) if fit), len(groups)))
        groups += [[]] * (labels[-1] == len(groups))
        groups[labels[-1]].append(term)
    return labels


@given(
    arrays(np.uint8, st.tuples(st.integers(1, 25), st.integers(1, 5)), elements=st.integers(0, 3))
)
def test_grouping_is_first_fit(terms):
    assert group_qubit_wise(terms).tolist() == first_fit(terms)


def test_a_heisenberg_chain_takes_three_bases_in_any_order():
    labels = ["I" * k + 2 * letter + "I" * (6 - k) for k in range(7) for letter in "XYZ"]
    terms = np.random.default_rng(0).permutation(from_labels(labels))
    assert len(group_terms(terms, np.ones(len(terms)))) == 3


@given(
    st.integers(0, 99),
    st.sampled_from([1, 9, 64, 65, 150]),
    st.sampled_from([1, 30, 9000]),
    st.sampled_from([1, 3]),
)
def test_sums_and_squares_match_numpy(seed, width, clusters, cluster):
    rng = np.random.default_rng(seed)
    bits, masks = (
        rng.integers(2, size=(clusters * cluster, width)),
        rng.integers(2, size=(5, width)),
    )
    counts = rng.integers(1, 9, len(bits)) if cluster == 1 and seed % 2 else None
    each = np.ones(len(bits)) if counts is None else counts
    signs = 1 - 2 * (bits @ masks.T % 2)
    packed = [np.packbits(array, axis=1, bitorder="little") for array in (bits, masks)]
    assert parity_sums(packed[0], counts, packed[1]) == pytest.approx(each @ signs)

    rows, centres = (
        csr_array(rng.normal(size=(3, 5)) * rng.integers(2, size=(3, 5))),
        rng.normal(size=3),
    )
    sparse = (rows.indptr.astype(np.int64), rows.indices.astype(np.int64), rows.data)
    squares = parity_squares(packed[0], counts, packed[1], cluster, *sparse, centres).reshape(3, 2)
    deviations = signs @ rows.T - centres
    assert squares[:, 0] == pytest.approx(each @ deviations**2)
    pooled = deviations.reshape(clusters, cluster, 3).sum(axis=1)
    assert squares[:, 1] == pytest.approx(each[::cluster] @ pooled**2)


def test_kernels_refuse_arrays_that_do_not_fit():
    outcomes = np.zeros((4, 1), dtype=np.uint8)
    with pytest.raises(ValueError, match="one count"):
        parity_sums(outcomes, np.ones(3, dtype=np.int64), outcomes)
    with pytest.raises(ValueError, match="sparse matrix"):
        parity_squares(
            outcomes, None, outcomes, 1, np.array([0, 1]), np.array([9]), np.ones(1), np.ones(1)
        )


@given(
    arrays(float, st.integers(1, 9), elements=st.floats(0, 1)).filter(lambda w: w.sum() > 0.1),
    st.integers(1, 20),
)
def test_apportioning_spends_the_budget_and_starves_nobody(weights, unit):
    wanted = weights / weights.sum() * 200 * unit
    shots = apportion(wanted, np.ones(len(weights), dtype=np.int64), unit)
    assert shots.sum() == 200 * unit
    assert shots.min() >= unit
    assert np.abs(shots - wanted).max() <= len(weights) * unit


def test_shots_for_a_precision_are_near_the_optimum():
    variances = np.random.default_rng(3).random((4, 6)) ** 3
    shots = shots_for_precision(variances, 1.0)
    assert (variances @ (1 / shots)).max() == pytest.approx(1)
    limit = {"type": "ineq", "fun": lambda n: 1 - variances @ (1 / n)}
    best = minimize(np.sum, np.full(6, 9.0), bounds=[(1e-6, None)] * 6, constraints=limit)
    assert shots.sum() == pytest.approx(best.fun, rel=0.03)
