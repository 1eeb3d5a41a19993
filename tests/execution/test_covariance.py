import numpy as np
import pytest
from scipy.sparse import csr_array

from quiesce.execution import statistics
from quiesce.execution.measurements import MeasurementPlan, Setting
from quiesce.execution.sittings import Pooled
from quiesce.execution.statistics import Measured, Tally
from quiesce.planning.samples import Moments, Shots
from quiesce.terms import from_labels

SETTING = Setting(0, (0, 1, 2), from_labels(["IIZ", "IZI", "ZII", "ZZZ"]))
PLAN = MeasurementPlan([SETTING], [[0]], [4], np.arange(4), np.full(4, -1))
GRADIENT = csr_array([[1, 0, 0, 0], [2, -1, 0, 0], [0, 0, 1e-6, 0], [0, 0, 0, 0], [1, 1, 1, 3]])


def measured(*samples):
    return Measured(PLAN, [Tally(SETTING, samples)])


def twirled(seed, cluster=8, choices=8):
    """Each twirl has a bit of its own, so its shots are not independent."""
    rng = np.random.default_rng(seed)
    outcomes = rng.integers(choices, size=(50, cluster)) | rng.integers(2, size=(50, 1)) * 3
    return Shots(outcomes.reshape(-1, 1).astype(np.uint8), cluster=cluster)


@pytest.mark.parametrize(
    "samples",
    [
        [twirled(0), twirled(1, cluster=1)],
        [Shots(np.arange(8, dtype=np.uint8)[:, None], np.arange(1, 9) ** 2)],
        [Moments(np.zeros(4), 0.5 + 0.5 * np.eye(4), 100)],
        [Moments(np.zeros(4), np.ones(4), 100)],
    ],
    ids=["twirls", "counts", "matrix", "diagonal"],
)
def test_the_covariance_gives_the_variance_of_each_sum(samples, monkeypatch):
    monkeypatch.setattr(statistics, "_SIGNS_AT_ONCE", 100)
    own = measured(*samples)
    joint, variances = own.joint(GRADIENT), own.variance(GRADIENT)
    assert joint.diagonal() == pytest.approx(variances, rel=1e-9, abs=0)
    assert not joint[3].any()
    for a, b in [(0, 1), (1, 2), (2, 4)]:
        sizes = np.sqrt(variances[[a, b]])
        (both,) = own.variance(csr_array(GRADIENT[[a]] / sizes[0] + GRADIENT[[b]] / sizes[1]))
        assert joint[a, b] / sizes.prod() == pytest.approx(both / 2 - 1)


def test_independent_shots_give_numpys_covariance():
    sample = twirled(0, cluster=1)
    signs = (-1.0) ** np.bitwise_count(sample.outcomes & SETTING.masks.T)
    assert measured(sample).covariance(0) == pytest.approx(np.cov(signs.T) / len(signs))


def test_a_value_counted_twice_is_fully_correlated():
    twice = csr_array([[0, 0, 1.0, 0], [0, 0, 2.0, 0]])
    agreeing, drifted = measured(twirled(0, choices=4)), measured(twirled(1))
    for own in agreeing, Pooled([agreeing, drifted]):
        assert own.joint(twice) == pytest.approx(own.variance(twice)[0] * np.outer([1, 2], [1, 2]))
