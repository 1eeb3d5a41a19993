import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from quiesce._core import liouville
from quiesce.noise.blocks import Blocks
from quiesce.simulation.matrix_product import MatrixProduct
from tests.simulation import twins

SEEDS = st.integers(0, 2**32)


def problem(width, count, seed):
    """Random maps that keep the identity, as every channel does, and terms to measure."""
    rng = np.random.default_rng(seed)
    start = np.column_stack([np.ones(width), rng.uniform(-0.6, 0.6, (width, 3))])
    pairs = np.array([rng.permutation(width)[:2] for _ in range(count)], np.int64).reshape(-1, 2)
    matrices = rng.normal(size=(count, 16, 16)) / 4
    matrices[:, 0] = np.eye(16)[0]
    return start, pairs, matrices, rng.integers(4, size=(6, width), dtype=np.uint8)


@given(st.integers(2, 7), st.integers(0, 12), SEEDS)
def test_dense_evolution_equals_its_twin(width, count, seed):
    *circuit, _ = problem(width, count, seed)
    wanted = np.sort(np.random.default_rng(seed).integers(4**width, size=seed % 300))
    expected = twins.evolve(*circuit)[wanted]
    assert np.allclose(liouville.evolve(*circuit, wanted), expected, atol=1e-12)


def test_dense_evolution_equals_its_twin_when_threads_share_it():
    start, _, matrices, _ = problem(10, 8, seed=0)
    pairs = np.array([[9, 0], [8, 9], [1, 9], [2, 3], [0, 1], [7, 8], [9, 7], [6, 7]])
    expected = twins.evolve(start, pairs, matrices)
    assert np.allclose(
        liouville.evolve(start, pairs, matrices, np.arange(4**10)), expected, atol=1e-12
    )


@given(st.integers(2, 5), st.integers(0, 25), SEEDS)
def test_fused_gates_act_as_the_gates_do(width, count, seed):
    rng = np.random.default_rng(seed)
    singles, doubles = rng.normal(size=(5, 4, 4)) / 2, rng.normal(size=(5, 16, 16)) / 4
    states = rng.normal(size=(3, 4**width))
    gates, expected = np.empty((count, 3), dtype=np.int64), list(states)
    for gate in gates:
        qubits, row = rng.permutation(width)[: rng.integers(1, 3)], rng.integers(5)
        gate[:] = qubits[0], [*qubits, -1][1], row
        matrix = (singles, doubles)[len(qubits) - 1][row]
        expected = [twins.apply(state, matrix, qubits) for state in expected]
    pairs, matrices, lone = liouville.fuse(width, gates, singles, doubles)
    blocks = Blocks(pairs.reshape(-1, 2), matrices.reshape(-1, 16, 16), lone.reshape(-1, 4, 4))
    assert np.allclose(blocks.apply(states.copy()), expected, atol=1e-10)


@given(st.integers(2, 5), st.integers(0, 6), st.sampled_from([0.1, 1e-3, 1e-14]), SEEDS)
def test_propagation_is_within_its_bound(width, count, cutoff, seed):
    start, pairs, matrices, terms = problem(width, count, seed)
    # Sparse blocks fall into families of Paulis, in ways that dense ones never do.
    rng = np.random.default_rng(seed)
    matrices[:, 1:] *= rng.random(matrices[:, 1:].shape) < rng.choice([0.08, 0.15, 1])
    matrices[:, 1:] /= abs(matrices[:, 1:]).sum(axis=2, keepdims=True) + 1e-9  # no value passes 1
    cutoffs, limits = np.full(len(terms), cutoff), (np.inf, 10**6)
    figures = liouville.propagate(start, pairs, matrices, terms, cutoffs, limits)[0]
    values, bounds = figures.reshape(-1, 7).T[:2]
    expected = twins.values(twins.evolve(start, pairs, matrices), terms)
    assert (abs(values - expected) <= bounds + 1e-13).all()
    assert cutoff > 1e-14 or bounds.max() < 1e-8


@given(st.integers(2, 5), st.integers(0, 8), SEEDS)
def test_chains_without_truncation_equal_the_twin(width, count, seed):
    *circuit, terms = problem(width, count, seed)
    expected = twins.values(twins.evolve(*circuit), terms)
    backward, dropped = liouville.pull_back_chain(*circuit, terms, 16, 1e-15)
    assert np.allclose(backward, expected, atol=1e-6)
    assert dropped.max() < 1e-12
    flat, _ = liouville.evolve_chain(*circuit, 16, 1e-15, 1.0)
    assert np.allclose(
        MatrixProduct.from_flat(flat, range(width)).values(terms), expected, atol=1e-6
    )


def test_a_cut_drops_what_the_svd_would():
    start, _, matrices, _ = problem(2, 1, seed=3)
    circuit = (start, np.array([[0, 1]]), matrices)
    weights = np.linalg.svd(twins.evolve(*circuit).reshape(4, 4), compute_uv=False) ** 2
    _, dropped = liouville.evolve_chain(*circuit, 3, 0.0, 1.0)
    assert dropped == pytest.approx(weights[3] / weights.sum())
    assert liouville.evolve_chain(*circuit, 3, 0.0, dropped / 2) is None


def test_the_thread_count_changes_nothing():
    script = (
        "import hashlib, numpy as np; from quiesce._core import liouville as k;"
        "r = np.random.default_rng(0); s = r.random((9, 4)); m = r.random((24, 16, 16));"
        "p = np.array([[i % 8, i % 8 + 1] for i in range(24)]); t = np.eye(9, dtype='u1');"
        "out = [k.evolve(s, p, m, np.arange(4**9)), *k.pull_back_chain(s, p, m, t, 40, 1e-14)];"
        "print(hashlib.sha1(np.concatenate(out)).hexdigest())"
    )
    digests = {
        subprocess.check_output(
            [sys.executable, "-c", script], env={**os.environ, "RAYON_NUM_THREADS": threads}
        )
        for threads in ("1", "3")
    }
    assert len(digests) == 1


@pytest.mark.parametrize("pair", [(0, 0), (0, 3), (-1, 1)])
def test_a_bad_pair_is_an_error_and_no_panic(pair):
    start, _, matrices, terms = problem(3, 1, seed=0)
    circuit = (start, np.array([pair]), matrices)
    for call in (
        lambda: liouville.evolve(*circuit, np.arange(4)),
        lambda: liouville.propagate(*circuit, terms, np.full(len(terms), 0.1), (1e9, 8)),
        lambda: liouville.evolve_chain(*circuit, 8, 0.0, 1.0),
        lambda: liouville.pull_back_chain(*circuit, terms, 8, 0.0),
    ):
        with pytest.raises(ValueError, match=r"range|different"):
            call()
