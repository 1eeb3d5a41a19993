import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import quiesce as qs
from quiesce.layouts import drop_outliers, select_binary, select_exhaustive, truncate
from tests.layouts.shapes import chain

scores = st.one_of(
    st.lists(st.floats(0, 1), min_size=3, max_size=30),
    st.lists(st.integers(0, 12).map(lambda n: n / 12), min_size=3, max_size=30),
).map(sorted)


def unevenness(s, i, j):
    return abs(abs(s[0] - s[i]) - abs(s[i] - s[j]))


def algorithm_1(s, a):
    pairs = [(unevenness(s, i, j), i, j) for j in range(len(s)) for i in range(1, j)]
    least, most = min(pairs)[0], max(pairs)[0]

    def cost(delta, j):
        scaled = (delta - least) / (most - least) if most > least else 0
        return a * (1 - j / (len(s) - 1)) + (1 - a) * scaled

    return (0, *min((cost(delta, j), delta, i, j) for delta, i, j in pairs)[2:])


@settings(max_examples=400)
@given(scores, st.sampled_from([0, 0.01, 0.1, 0.5, 1]))
def test_exhaustive_selection_is_the_brute_force_optimum(s, a):
    assume(len(set(s)) >= 3)
    assert select_exhaustive(s, a) == algorithm_1(s, a)


@pytest.mark.parametrize("a", [0, 1e-4, 0.1])
def test_exhaustive_selection_across_chunks(a):
    s = np.sort(np.random.default_rng(0).beta(2, 9, 200_000))
    j = np.arange(2, len(s))
    i = np.clip(np.searchsorted(s, (s[0] + s[j]) / 2) - [[1], [0]], 1, j - 1)
    delta = unevenness(s, i, j)
    most = max(unevenness(s, 1, j).max(), unevenness(s, j - 1, j).max())
    cost = a * (1 - j / (len(s) - 1)) + (1 - a) * (delta - delta.min()) / (most - delta.min())
    side, column = np.unravel_index(cost.argmin(), cost.shape)
    assert select_exhaustive(s, a) == (0, i[side, column], j[column])


@given(scores, st.data())
def test_binary_selection_finds_the_score_nearest_midway(s, data):
    end = data.draw(st.integers(2, len(s) - 1))
    assume(len(set(s[: end + 1])) >= 3)
    first, middle, last = select_binary(s, end=end)
    assert first == 0 < middle < last == end
    assert unevenness(s, middle, end) == min(unevenness(s, i, end) for i in range(1, end))


def test_binary_selection_stops_within_its_tolerance():
    s = [0.0, 0.1, 0.2, 0.4, 0.5, 0.9, 1.0]
    assert select_binary(s) == (0, 4, 6)
    assert select_binary(s, tolerance=0.25) == (0, 3, 6)


def test_outliers_and_dead_layouts_are_dropped():
    s = [*np.linspace(0.1, 0.2, 50), 0.6, *[1.0] * 30]
    assert drop_outliers(s).tolist() == list(range(50))
    assert drop_outliers([0.1] * 7, sigmas=0).tolist() == list(range(7))
    assert drop_outliers([1.0]).size == 0


def slow_truncate(layouts, eta):
    kept = {}
    for index, layout in enumerate(map(set, layouts.tolist())):
        if all(len(layout & other) < eta for other in kept.values()):
            kept[index] = layout
    return list(kept)


@given(st.integers(0, 2**32), st.integers(1, 8), st.integers(1, 9), st.sampled_from([1, 30, 700]))
def test_truncation_agrees_with_sets(seed, width, eta, stride):
    random = np.random.default_rng(seed)
    layouts = stride * np.array([random.permutation(14)[:width] for _ in range(200)])
    assert truncate(layouts, eta).tolist() == slow_truncate(layouts, eta)


@settings(max_examples=15, deadline=None)
@given(st.integers(0, 2**32), st.integers(0, 3), st.sampled_from([40, 100, 160, 250, 400]))
def test_truncation_by_its_index_agrees_with_a_scan(seed, apart, qubits):
    """Enough rows for several batches, and enough kept for the index to be used."""
    random = np.random.default_rng(seed)
    families = random.random((300, qubits)).argsort(axis=1)[:, :13]
    layouts = random.permuted(families[random.integers(300, size=9000)], axis=1)[:, :10]
    sets = np.zeros((len(layouts), qubits), dtype=np.int8)
    np.put_along_axis(sets, layouts, 1, axis=1)
    expected, closest = [], np.zeros(len(layouts))
    columns = np.ascontiguousarray(sets.T)
    for row, layout in enumerate(layouts):
        if closest[row] < 10 - apart:
            expected.append(row)
            closest = np.maximum(closest, columns[layout].sum(axis=0, dtype=np.int8))
    narrow = layouts.astype(np.uint8 if qubits <= 256 else int)
    assert truncate(narrow, 10 - apart).tolist() == expected


def test_truncation_of_real_layouts(torino):
    layouts = qs.layouts.search(chain(10), torino, include_dead=True).layouts
    assert truncate(layouts, 8).tolist() == slow_truncate(layouts, 8)
    assert truncate(layouts[:0], 8).size == 0


@pytest.mark.parametrize("select", [select_exhaustive, select_binary])
@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ([], "three distinct"),
        ([0.1, 0.1, 0.2, 0.2], "three distinct"),
        ([0.1, np.nan, 0.2, 0.3], "Score 1 is NaN"),
        ([0.1, 0.2, np.inf], "infinite"),
        ([0.3, 0.1, 0.2], "ascend"),
        ([[0.1, 0.2, 0.3]], "flat"),
        ("abc", "flat"),
    ],
)
def test_bad_scores(select, bad, message):
    with pytest.raises(qs.QuiesceError, match=message):
        select(bad)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: select_exhaustive([1, 2, 3], a=np.nan), "between 0 and 1"),
        (lambda: select_binary([1, 2, 3], end=3), "last index"),
        (lambda: select_binary([1, 2, 3], tolerance=-1), "tolerance"),
        (lambda: drop_outliers([0.1, np.nan]), "NaN"),
        (lambda: truncate([[0, 1]], 0), "eta"),
        (lambda: truncate([[0, 0]], 1), "twice"),
        (lambda: truncate([[0, -1]], 1), "outside"),
        (lambda: truncate([[0, 1], [2]], 1), "length"),
        (lambda: truncate([[0.5, 1]], 1), "whole numbers"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(qs.QuiesceError, match=message):
        call()
