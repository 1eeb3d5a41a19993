from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import curve_fit
from scipy.sparse import csr_array

from quiesce.fitting import fits, observables
from quiesce.methods.common.adaptive import adaptive
from quiesce.methods.common.series import Series

LEVELS = np.array([1.0, 2.0, 3.0, 5.0])


def noisy_decays(seed=0, terms=6):
    rng = np.random.default_rng(seed)
    levels = LEVELS[:, None] * rng.uniform(0.8, 1.2, (4, terms))
    errors = rng.uniform(0.002, 0.01, levels.shape)
    means = rng.choice([-0.8, 0.6], terms) * np.exp(-rng.uniform(0.05, 0.4, terms) * levels)
    return levels, means + errors * rng.normal(size=levels.shape), errors


@pytest.mark.parametrize("degree", [0, 1, 2, 3])
def test_polynomials_match_numpy(degree):
    levels, means, errors = noisy_decays()
    fit = fits.polynomial(levels, means, errors, degree)
    for t in range(means.shape[1]):
        reference = np.polyfit(levels[:, t], means[:, t], degree, w=1 / errors[:, t])
        assert fit.values[t] == pytest.approx(reference[-1])
        assert fit.predict(LEVELS)[:, t] == pytest.approx(np.polyval(reference, LEVELS))


def test_exponential_matches_scipy():
    levels, means, errors = noisy_decays()
    fit = fits.exponential(levels, means, errors)
    for t in range(means.shape[1]):
        (amplitude, _), _ = curve_fit(
            lambda x, a, b: a * np.exp(-b * x), levels[:, t], means[:, t], (1, 0.1), errors[:, t]
        )
        assert fit.values[t] == pytest.approx(amplitude, abs=1e-6)
    assert not fit.fallback.any()


@pytest.mark.parametrize("model", [fits.linear, fits.exponential, fits.guarded])
def test_slopes_are_derivatives(model):
    levels, means, errors = noisy_decays(1)
    for point, step in enumerate(1e-6 * np.eye(4)[:, :, None]):
        up, down = (model(levels, means + s, errors).values for s in (step, -step))
        slopes = model(levels, means, errors).slopes[point]
        assert slopes == pytest.approx((up - down) / 2e-6, abs=1e-5)


@pytest.mark.parametrize("error", [0.0, 0.01])
def test_guard_falls_back_term_by_term(error):
    columns = {
        "decay": [0.8, 0.4, 0.2],
        "flat": [0.5, 0.5, 0.5],
        "sign change": [0.2, -0.1, -0.3],
        "late sign change": [0.4, 0.1, -0.2],
        "zero": [0.0, 0.0, 0.0],
        "growth": [0.1, 0.3, 0.4],
        "cliff": [0.5, 1e-9, 1e-10],
    }
    means = np.array(list(columns.values())).T
    fit = fits.guarded([1, 2, 3], means, np.full(means.shape, error), bound=2)
    assert fit.fallback.tolist() == [False, False, True, True, True, True, True]
    assert fit.values[:2] == pytest.approx([1.6, 0.5])
    assert fit.values[2:] == pytest.approx(np.polyfit([1, 2, 3], means[:, 2:], 1)[1])


def test_a_term_whose_level_never_changes_gets_its_mean():
    levels = np.array([[1.0, 0.0], [3.0, 0.0]])
    means = np.array([[0.8, 0.5], [0.6, 0.7]])
    for model in (fits.linear, fits.guarded):
        assert model(levels, means, np.zeros((2, 2))).values[1] == pytest.approx(0.6)


def test_terms_that_are_all_shot_noise_keep_the_predicted_rate():
    """Correlated noise on many terms must not pass for a steep decay."""
    rng, levels, count = np.random.default_rng(0), np.array([1.0, 3.0, 5.0]), 64
    errors = np.array([[0.004], [0.005], [0.016]]) * np.ones(count)
    sums, rates = csr_array(np.full((1, count), 0.02)), np.full(count, 0.22)
    for _ in range(100):
        noise = rng.normal(size=(3, 4)) @ rng.choice([-0.5, 0.5], (4, count))
        fitted = observables.fit(levels, errors * noise, errors, rates, sums)
        assert np.abs(fitted.slopes).max() < 0.02 * 3


@pytest.mark.parametrize(
    ("means", "errors", "rate", "truth"),
    [
        ([0.0358, 0.0359, 0.0292], [8e-4, 6.5e-4, 3e-3], 1.48, -0.0195),
        ([0.0356, 0.0356, 0.0352], [8e-4, 7e-4, 3e-3], 1.47, -0.0195),
    ],
)
def test_a_flat_curve_under_strong_noise_is_no_certain_value(means, errors, rate, truth):
    """Two modes, one of which noise has erased before the first point."""
    points = np.array([rate * np.array([1, 1.5, 2]), means, errors])[..., None]
    found = adaptive(Series.of_decays(*points, csr_array([[1.0]]), many_modes=True))
    assert abs(found.values[0] - truth) < 3 * found.bias[0]


def test_a_bend_that_fails_does_not_make_a_clear_signal_lost():
    levels, rates, weights = np.array([[1.0], [3.0], [5.0]]), np.array([0.2]), csr_array([[1.0]])
    means, errors = 0.7 * np.exp(-rates * levels), np.full((3, 1), 1e-3)
    diverged = iter([True, False, False])

    def fit_at(at):
        model, failed = (
            observables.fit(at, means, errors, rates, weights),
            np.array([next(diverged)]),
        )
        return replace(model, failed=failed, lost=failed)

    model = observables.fit_bent(levels, rates, weights, fit_at)
    assert model.values == pytest.approx([0.7], abs=0.01)
    assert not model.lost.any()
