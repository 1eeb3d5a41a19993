import numpy as np
import pytest

import quiesce as qs
from tests.warned import NO_DECAY, tolerates

FACTORS = np.array([1, 3, 5])
every_method = pytest.mark.parametrize(
    "method", ["zne", "vns", "linear", "richardson", "exponential", qs.VNS(g="closed")], ids=str
)


def test_richardsons_error_bar_shows_how_it_magnifies_noise():
    with pytest.warns(qs.QuiesceWarning, match="magnifies"):
        found = qs.extrapolate(
            [1, 1.5, 2, 2.5], [0.623, 0.495, 0.290, 0.183], 0.01, method="richardson"
        )
    weights = np.array([10, -20, 15, -4])  # Lagrange's, at zero
    assert found.value == pytest.approx(weights @ [0.623, 0.495, 0.290, 0.183])
    assert found.std == pytest.approx(0.01 * np.linalg.norm(weights))


@pytest.mark.parametrize("method", ["zne", "vns", "exponential"])
@pytest.mark.parametrize("unit", [1e-9, -1, 3e7])
def test_an_exponential_is_undone_in_any_unit_and_order(method, unit):
    factors = FACTORS[[2, 0, 1]]
    found = qs.extrapolate(factors, unit * 0.8**factors, 0, method=method)
    assert (found.value, found.std) == pytest.approx((unit, 0), rel=1e-5, abs=1e-15)


@every_method
@pytest.mark.parametrize(
    "values", [[0.4, 0.4, 0.4], [0.1, -0.02, -0.1], [0.004, -0.003, 0.005], [0, 0, 0]]
)
@tolerates("cannot follow", NO_DECAY, "like an exponential", "near zero, grows")
def test_awkward_data_gives_no_wild_value(method, values):
    found = qs.extrapolate(FACTORS, values, 0.005, method=method)
    assert abs(found.value - values[0]) <= np.ptp(values) + 0.02
    assert 0 < found.std < 0.1
    assert np.isfinite(found.bias)
    if method != "linear" and method != "richardson" and values[1] <= 0:
        assert found.warnings


def test_the_default_error_bar_is_the_derivative_of_its_value():
    values, errors = np.array([0.7, 0.45, 0.33]), np.array([0.002, 0.004, 0.006])
    found = qs.extrapolate(FACTORS, values, errors)
    shifted = qs.extrapolate(FACTORS, values[:, None] + np.diag(errors), errors)
    assert found.std == pytest.approx(np.linalg.norm(shifted.value - found.value), rel=0.1)


@every_method
def test_further_axes_are_separate_series(method):
    values = np.array([[0.9, -0.5], [0.7, 2.0]]) * 0.9 ** FACTORS[:, None, None]
    found = qs.extrapolate(FACTORS, values, 0.001, method=method)
    alone = qs.extrapolate(FACTORS, values[:, 1, 0], 0.001, method=method)
    assert (found.value[1, 0], found.std[1, 0]) == pytest.approx((alone.value, alone.std), rel=1e-3)


@every_method
def test_repeats_count_as_one_better_point(method):
    found = qs.extrapolate([3, 1, 1, 3], [0.61, 0.79, 0.81, 0.59], 0.01, method=method)
    merged = qs.extrapolate([1, 3], [0.8, 0.6], 0.01 / np.sqrt(2), method=method)
    assert (found.value, found.std) == pytest.approx((merged.value, merged.std))
    assert found.warnings == merged.warnings


def test_repeats_are_weighted_as_least_squares_would():
    factors, values, errors = [1, 1, 3, 3], [0.79, 0.81, 0.61, 0.59], [0.01, 0.03, 0.02, 0.01]
    assert qs.extrapolate(factors, values, 0.01, method="linear").value == pytest.approx(0.9)
    found = qs.extrapolate(factors, values, errors, method="linear")
    line, covariance = np.polyfit(factors, values, 1, w=1 / np.array(errors), cov="unscaled")
    assert (found.value, found.std**2) == pytest.approx((line[1], covariance[1, 1]))


@pytest.mark.parametrize("error", [0, 0.001])
def test_repeats_that_disagree_are_flagged(error):
    with pytest.warns(qs.QuiesceWarning, match="same noise factor"):
        found = qs.extrapolate([1, 1, 3], [0.7, 0.9, 0.6], error, method="linear")
    assert found.value == pytest.approx(0.9)


def test_layered_data():
    factors = np.array([(1, 1), (1, 3), (3, 1), (3, 3)])
    values = (np.array([0.9, 0.8]) ** factors).prod(axis=1)
    found = qs.extrapolate(factors, values, 0, method=qs.VNS(g=1))
    assert found.value == pytest.approx(qs.vns.mitigation_function(1, [0.9, 0.8]).prod())


@pytest.mark.parametrize(
    ("factors", "values", "errors", "method", "message"),
    [
        ([0.5, 1], [1, 1], 0, "zne", "below 1"),
        ([1, 1], [1, 1], 0, "zne", "at least 2"),
        ([1], [1], 0, "zne", "at least 2"),
        ([1], [1], 0, "vns", "odd factor"),
        ([1, 2], [1, 1], 0, "vns", "odd factor"),
        ([1, 3], [1, 1], 0, "polynomial", "at least 3"),
        ([1, 3], [1, 1], 0, qs.VNS(g="eq"), "s_min"),
        ([1, 3], [1, 1, 1], 0, "zne", "one value for each"),
        ([1, 3], [1, np.nan], 0, "zne", "finite"),
        ([1, 3], [1, 1e300], 0, "zne", "limit"),
        ([1, 3], [1, 1j], 0, "zne", "real"),
        ([1, 3], [1, 1], -1, "zne", "errors"),
        ([1, 3], [1, 1], [1, 1, 1], "zne", "errors"),
        ([1, 3], [1, 1], 0, "ff", "Unknown"),
    ],
)
def test_bad_input(factors, values, errors, method, message):
    with pytest.raises(qs.QuiesceError, match=message):
        qs.extrapolate(factors, values, errors, method=method)


def test_bounds_are_a_prior_and_not_a_clip():
    """Against the mean of a Gaussian cut to the range, with a tenth of the weight on each end."""
    data = [1, 3], [0.80, 0.42], 0.06
    free, held = (qs.extrapolate(*data, method="linear", bounds=b) for b in (None, (-1, 1)))
    grid, width = np.linspace(-1, 1, 20_001), np.hypot(free.std, free.bias)
    prior = np.full(len(grid), 0.8 / len(grid))
    prior[[0, -1]] += 0.1
    weights = prior * np.exp(-((grid - free.value) ** 2) / (2 * width**2))
    assert held.value == pytest.approx(np.average(grid, weights=weights), abs=2e-3)
    assert held.value < min(free.value, 1)


@pytest.mark.parametrize("bounds", [(1, -1), (0,), "01", (0, float("nan"))])
def test_bad_bounds_are_refused(bounds):
    with pytest.raises(qs.QuiesceError, match="bounds"):
        qs.extrapolate([1, 3], [0.8, 0.5], 0.01, bounds=bounds)


def test_repeats_that_disagree_widen_the_error_bar():
    with pytest.warns(qs.QuiesceWarning, match="widened"):
        found = qs.extrapolate([1, 1, 3, 3], [0.78, 0.82, 0.58, 0.62], 0.001, method="linear")
    # Each pair's mean has the error 0.02, and the line weighs them by 3/2 and −1/2.
    assert found.std == pytest.approx(0.02 * np.hypot(1.5, 0.5))
