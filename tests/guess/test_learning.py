"""The combining step, on made-up means whose right answer is known."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.sparse import csr_array

import quiesce as qs
from quiesce.methods.guess.design import GuessDesign
from quiesce.planning.data import Data
from quiesce.planning.plan import Plan

NOMINAL = np.array([1, 1.2, 1.5])
TRUE = np.array([1, 1.4, 2.0])


def made_up(terms, symmetries, error=0.0, own=None, coefficients=None, gains=NOMINAL, **more):
    terms, symmetries = np.atleast_2d(terms), np.atleast_2d(symmetries)
    count = len(symmetries)
    design = GuessDesign(
        terms=[f"Z{k}" for k in range(len(terms))],
        symmetries=[f"Z{k}" for k in range(count)],
        combinations=csr_array(np.eye(count)),
        own=np.arange(len(terms)) if own is None else np.array(own),
        gains=np.asarray(gains),
        weights=np.full(len(gains), 1 / len(gains)),
    )
    means = [block[:, j] for j in range(terms.shape[1]) for block in (terms, symmetries)]
    errors = [np.full(len(block), error) for block in means]
    coefficients = np.eye(len(terms)) if coefficients is None else coefficients
    return Plan([], replace(design, **more)), Data.independent(means, errors, coefficients)


def combine(*arrays, method=None, **options):
    plan, data = made_up(*arrays, **options)
    estimate = (method or qs.GUESS())._combine(plan, data)
    return estimate, np.sqrt(data.variance(estimate.gradient) + estimate.extra_variance)


def test_exponential_decay_is_undone_whatever_the_true_gains():
    terms = np.array([[0.6], [-0.3]]) * np.exp(-np.outer([0.5, 0.2], TRUE))
    estimate, _ = combine(terms, np.exp(-np.outer([0.1, 0.15], TRUE)))
    assert estimate.values == pytest.approx([0.6, -0.3])
    assert estimate.details["models"] == ["exponential"] * 2
    assert estimate.details["measured_gains"] == pytest.approx(TRUE)
    assert not estimate.warnings


@pytest.mark.parametrize("model", ["linear", "exponential"])
@pytest.mark.parametrize("weights", [np.full(3, 1 / 3), np.array([0.6, 0.1, 0.3])])
def test_coefficients_are_the_least_that_restore_the_symmetry(model, weights):
    term, symmetry = np.array([0.5, 0.41, 0.36]), np.array([0.8, 0.77, 0.69])
    into, back = (np.log, np.exp) if model == "exponential" else (np.array, np.array)
    x = weights**0.5 * (
        np.linalg.pinv([np.ones(3), into(symmetry)] * weights**0.5) @ [1, into(1.0)]
    )
    estimate, _ = combine(term, symmetry, method=qs.GUESS(model=model), weights=weights)
    assert estimate.details["coefficients"][0] == pytest.approx(x)
    assert estimate.values[0] == pytest.approx(back(x @ into(term)))


@pytest.mark.parametrize("model", ["linear", "exponential"])
def test_the_gradient_is_that_of_the_value(model):
    means = np.array([[0.5, 0.41, 0.36], [0.8, 0.77, 0.69]])
    options = {"method": qs.GUESS(model=model), "weights": np.array([0.6, 0.1, 0.3])}
    estimate, _ = combine(*means, **options)
    nudges = 1e-7 * np.eye(6).reshape(6, 3, 2)
    nudged = np.array([combine(*(means + nudge.T), **options)[0].values[0] for nudge in nudges])
    slopes = (nudged - estimate.values) / 1e-7
    assert estimate.gradient.toarray()[0] == pytest.approx(slopes, abs=1e-4)


@pytest.mark.parametrize(("excess", "most"), [(1, 0.75), (1.35, 1.4), (3, 1.15)])
def test_the_prior_helps_where_the_gains_come_true_and_costs_little_elsewhere(excess, most):
    rng, gains = np.random.default_rng(1), 1 + excess * (NOMINAL - 1)
    term, symmetry = 0.8 * np.exp(-0.5 * gains), np.exp(-0.15 * gains)
    draws = [(rng.normal(term, 0.003), rng.normal(symmetry, 0.003)) for _ in range(40)]
    errors = {}
    for prior in (False, True):
        results = [combine(*draw, 0.003, method=qs.GUESS(gain_prior=prior)) for draw in draws]
        misses = np.array([estimate.values - 0.8 for estimate, _ in results])
        errors[prior] = np.sqrt(np.mean(misses**2))
        assert np.mean(np.abs(misses) < 2 * np.array([std for _, std in results])) >= 0.8
    assert errors[True] < most * errors[False]


def test_several_symmetries_guide_one_term_better_than_one():
    term, symmetries = 0.6 * np.exp(-0.5 * TRUE), np.exp(-np.outer([0.1, 0.15, 0.2], TRUE))
    estimate, several = combine(term, symmetries, 1e-3, own=[-1])
    _, one = combine(term, symmetries[2], 1e-3, own=[-1])
    assert estimate.values[0] == pytest.approx(0.6, abs=1e-3)
    assert several < one


@pytest.mark.parametrize("model", ["linear", "exponential"])
@pytest.mark.parametrize("count", [1, 6])
def test_error_bars_carry_the_noise_of_the_coefficients(model, count):
    rng = np.random.default_rng(0)
    terms = np.tile(0.6 * np.exp(-0.4 * TRUE), (count, 1))
    symmetries = np.exp(-np.outer(np.linspace(0.15, 0.25, count), TRUE))
    options = {"coefficients": np.full((1, count), 1 / count), "method": qs.GUESS(model=model)}
    draws = [
        combine(rng.normal(terms, 0.004), rng.normal(symmetries, 0.004), 0.004, **options)
        for _ in range(80)
    ]
    spread = np.std([estimate.values for estimate, _ in draws])
    assert np.mean([std for _, std in draws]) == pytest.approx(spread, rel=0.2)


@pytest.mark.parametrize(
    ("term", "symmetry", "model", "cause"),
    [
        ([0.02, 0.0, -0.02], [0.9, 0.86, 0.8], "linear", "near zero"),
        ([0.0, 0.0, 0.0], [0.9, 0.86, 0.8], "linear", "near zero"),
        ([0.55, 0.37, 0.2], [0.9, 0.86, 0.8], "linear", "non-physical"),
        ([0.9, 0.6, 0.3], [0.9, 0.86, 0.8], "raw", "non-physical"),
        ([0.45, 0.451, 0.449], [0.9, 0.901, 0.899], "rescaled", "flat"),
        ([0.45, 0.45, 0.45], [1.0, 1.0, 1.0], "rescaled", "flat"),
        ([0.001, 0.0, 0.002], [0.002, -0.001, 0.0], "raw", "lost"),
    ],
)
def test_each_fallback_is_tame_and_reported(term, symmetry, model, cause):
    estimate, std = combine(term, symmetry, 1e-3)
    assert (estimate.details["models"], estimate.details["causes"]) == ([model], [cause])
    assert f"{model} value for 1 of 1 terms (Z0)" in estimate.warnings[0]
    assert abs(estimate.values[0]) <= 1
    assert (std[0] > 0.5) == (cause == "lost")


def test_the_fallback_can_be_turned_off():
    estimate, _ = combine([0.9, 0.6, 0.3], [0.9, 0.86, 0.8], method=qs.GUESS(fallback=False))
    assert estimate.values[0] > 2


def test_a_value_of_one_is_not_thrown_away_for_shot_noise():
    estimate, _ = combine(1.01 * np.exp(-0.2 * TRUE), np.exp(-0.2 * TRUE), 0.003)
    assert estimate.values[0] == pytest.approx(1.01, abs=2e-3)


def test_one_factor_divides_by_the_symmetry():
    estimate, _ = combine([0.4], [0.8], gains=np.ones(1))
    assert estimate.values[0] == pytest.approx(0.5)
    assert not estimate.warnings


def test_bias_is_large_only_when_a_term_decays_unlike_its_symmetry():
    symmetry = np.exp(-0.1 * TRUE)
    alike, _ = combine(0.6 * symmetry, symmetry, 1e-3)
    assert 0 < alike.bias[0] < 1e-3
    unlike, _ = combine(0.3 * np.exp(-0.1 * TRUE) + 0.3 * np.exp(-0.7 * TRUE), symmetry, 1e-5)
    assert 0.5 < unlike.bias[0] / abs(unlike.values[0] - 0.6) < 3


def test_a_term_that_fades_into_the_noise_shows_what_the_line_leaves():
    estimate, std = combine(0.6 * np.exp(-2 * TRUE), np.exp(-0.7 * TRUE), 0.005)
    assert estimate.details["models"] == ["linear"]
    assert 0.6 - estimate.values[0] > 5 * std[0]
    assert estimate.bias[0] == pytest.approx(0.6 - estimate.values[0], rel=0.3)


def test_a_noisy_middle_factor_does_not_cost_the_exponential_model():
    plan, data = made_up(
        0.6 * np.exp(-TRUE), np.exp(-0.4 * TRUE), 0.003, weights=np.array([0.6, 1e-3, 0.399])
    )
    data.means[2][0], data.errors[2][0] = -0.01, 0.1
    data = Data.independent(data.means, data.errors, data.coefficients)
    estimate = qs.GUESS()._combine(plan, data)
    assert estimate.values[0] == pytest.approx(0.6, abs=0.01)


def test_the_curve_runs_from_the_estimate_through_the_points():
    plan, data = made_up(0.6 * np.exp(-0.5 * TRUE), np.exp(-0.1 * TRUE), 1e-3)
    curve = qs.GUESS()._curve(plan, data, 0)
    assert curve.x == pytest.approx(0.1 * TRUE)
    assert curve.line_y == pytest.approx(0.6 * np.exp(-5 * curve.line_x), rel=2e-3)


def with_one_bad_qubit(bad):
    rates = np.linspace(0.05, 0.06, 8)
    rates[bad] = 0.5
    terms = np.linspace(0.2, 0.9, 8)[:, None] * np.exp(-np.outer(2 * rates, TRUE))
    return made_up(terms, np.exp(-np.outer(rates, TRUE)), coefficients=np.full((1, 8), 1 / 8))


@pytest.mark.parametrize(("postselect", "kept"), [(True, [0, 1, 3, 4, 6, 7]), (3, [0, 1, 3])])
def test_an_outlier_at_one_time_is_dropped_at_all_times(postselect, kept):
    method = qs.GUESS(postselect=postselect)
    plans, data = zip(with_one_bad_qubit(2), with_one_bad_qubit(5), strict=True)
    for plan, one in zip(method._review(plans, [[one] for one in data]), data, strict=True):
        estimate = method._combine(plan, one)
        selection = estimate.details["selection"]
        assert selection["kept"] == [f"Z{k}" for k in kept]
        assert selection["dropped"]["Z2"] == selection["dropped"]["Z5"] == "outlier"
        assert selection["values"] == pytest.approx([np.linspace(0.2, 0.9, 8)[kept].mean()])
        assert selection["coverage"] == pytest.approx([len(kept) / 8])
        assert estimate.values == pytest.approx([0.55])
        assert "dropped" in estimate.warnings[-1]


@pytest.mark.parametrize("recovers", [True, False])
def test_a_repeat_replaces_only_an_outlier_that_has_recovered(recovers):
    plan, first = with_one_bad_qubit(2)
    _, second = with_one_bad_qubit([] if recovers else 2)
    first.means[0][2] = 0.7  # spoils the first pass of that term
    both = Data.independent(
        [*first.means, *second.means], [*first.errors, *second.errors], first.coefficients
    )
    plan = replace(plan, design=replace(plan.design, remeasured=[2]))
    estimate = qs.GUESS(remeasure=1)._combine(plan, both)
    assert estimate.details["remeasured"] == {"Z2": "replaced" if recovers else "persists"}
    assert np.isclose(estimate.values[0], 0.55) == recovers
    assert any("still outliers" in text for text in estimate.warnings) != recovers


def test_a_symmetry_that_the_folds_erase_leaves_the_factors_as_asked():
    term, symmetry = 0.35 * np.exp(-0.1 * NOMINAL), np.array([0.1, 0.02, 0.01])
    estimate, _ = combine(term, symmetry, 0.005, many_modes=True)
    assert estimate.details["models"] == ["exponential"]
    assert estimate.values[0] == pytest.approx(0.35)
