"""Balanced layouts: the weights against brute force, and the values against the ideal ones."""

from itertools import permutations

import numpy as np
import pytest
from qiskit import QuantumCircuit
from scipy.optimize import linprog

import quiesce as qs
from quiesce.methods.common.signed import sites
from tests.devices import Scripted
from tests.signed.support import (
    chain,
    device,
    grid_device,
    ideal,
    layered,
    local_terms,
    magnetization,
    pauli,
    ring,
    rms,
    run,
    weights_of,
    zero_angle_su2,
)
from tests.warned import BIAS, UNBALANCED, expects, tolerates

GRID = grid_device(3, 4, seed=0)
CIRCUIT, TERMS = layered(chain(4), 2, seed=0), local_terms(4)
UNHEDGED = qs.Balanced(drift=0)


def strengths(target, layouts, pairs):
    """(layouts, pairs): the decay rate of the cz under each pair."""
    errors = [[target["cz"][layout[a], layout[b]].error for a, b in pairs] for layout in layouts]
    return -np.log1p(-4 / 3 * np.array(errors))


@pytest.mark.parametrize("pairs", [chain(4), ring(4), [(0, 1), (0, 2), (0, 3)], [(0, 1), (2, 3)]])
def test_the_weights_cancel_every_gate_of_any_graph(pairs):
    method = qs.Balanced(drift=0, max_overhead=20)
    result = run(qs.Simulator(GRID), method, layered(pairs, 2, seed=0), TERMS)
    weights = weights_of(result)
    assert weights.sum() == pytest.approx(1)
    assert np.abs(weights).sum() == pytest.approx(result.metadata["gamma"])
    assert weights @ strengths(GRID, result.metadata["layouts"], pairs) == pytest.approx(
        0, abs=1e-9
    )
    assert not result.metadata["warnings"]


@pytest.mark.parametrize("sampled", [2000, 1], ids=["listed", "searched"])
def test_column_generation_reaches_the_optimum_over_all_layouts(sampled, monkeypatch):
    monkeypatch.setattr(sites, "_SAMPLED", sampled)
    # With so little noise every layout costs the same shots, and the objective is γ alone.
    target = grid_device(3, 4, seed=0, typical=1e-6)
    layouts = [
        layout
        for layout in permutations(range(12), 4)
        if all((layout[a], layout[b]) in target["cz"] for a, b in chain(4))
    ]
    rows = np.vstack([np.ones(len(layouts)), 1e6 * strengths(target, layouts, chain(4)).T])
    least = linprog(np.ones(2 * len(layouts)), A_eq=np.hstack([rows, -rows]), b_eq=[1, 0, 0, 0]).fun
    result = run(qs.Simulator(target), UNHEDGED, CIRCUIT, TERMS)
    assert least - 1e-6 <= result.metadata["gamma"] <= 1.02 * least


@pytest.mark.parametrize("scale", [1, 2])
@pytest.mark.parametrize("method", ["balanced", UNHEDGED])
def test_local_terms_lose_most_of_their_error_even_if_all_rates_are_off(method, scale, torino):
    simulator, truth = qs.Simulator(torino, scale=scale), ideal(CIRCUIT, TERMS)
    errors = [rms(run(simulator, m, CIRCUIT, TERMS).data.evs - truth) for m in (method, "none")]
    assert errors[0] < errors[1] / (8 if method is UNHEDGED else 20)


def test_one_qubit_errors_are_cancelled_too(torino):
    simulator, truth = qs.Simulator(torino, two_qubit_noise=False), ideal(CIRCUIT, TERMS)
    result = run(simulator, "balanced", CIRCUIT, TERMS)
    assert rms(result.data.evs - truth) < rms(result.data.raw_evs - truth) / 20


def test_a_wide_chain_is_planned_without_listing_its_layouts(torino):
    simulator = qs.Simulator(torino, one_qubit_noise=False, readout_noise=False)
    result = run(simulator, "balanced", zero_angle_su2(30, 1), magnetization(30))
    assert result.data.raw_evs < 0.95
    assert result.data.evs == pytest.approx(1, abs=0.003)
    assert 2.99 < result.metadata["gamma"] <= 3


@tolerates(UNBALANCED, BIAS)  # at a million shots the bias is as large as the error bar
def test_shots_are_shared_by_weight_and_a_small_budget_takes_fewer_layouts():
    simulator = qs.Simulator(GRID, seed=0)
    few, many = (
        run(simulator, "balanced", CIRCUIT, magnetization(4), shots=shots, readout=False)
        for shots in (500, 10**6)
    )
    assert len(few.variants) < len(many.variants)
    shares = np.abs(weights_of(many)) / many.metadata["gamma"]
    assert [variant.shots for variant in many.variants] == pytest.approx(10**6 * shares, abs=100)


@pytest.mark.parametrize("drift", [0, 0.3])
@expects(UNBALANCED)
def test_a_limit_on_gamma_holds_and_what_is_left_is_reported(drift):
    method = qs.Balanced(max_overhead=1.1, drift=drift)
    result = run(qs.Simulator(GRID), method, zero_angle_su2(6, 2), magnetization(6))
    assert result.metadata["gamma"] <= 1.1
    assert 0.2 < result.metadata["uncancelled"] < 0.9
    assert "Raise max_overhead" in result.metadata["warnings"][0]
    assert result.data.biases == pytest.approx(1 - result.data.evs, rel=0.3)


def test_a_limit_on_layouts_holds():
    result = run(qs.Simulator(GRID), qs.Balanced(max_layouts=3), CIRCUIT, TERMS)
    assert 2 <= len(result.variants) <= 3
    assert weights_of(result).sum() == pytest.approx(1)


def test_gates_outside_the_light_cone_cost_nothing():
    circuit = layered(chain(9), 1, seed=0)
    narrow, wide = (
        run(qs.Simulator(GRID), UNHEDGED, circuit, observable)
        for observable in (pauli(9, "Z", [0]), magnetization(9))
    )
    assert len(narrow.variants) == 2
    assert narrow.metadata["gamma"] < 0.8 * wide.metadata["gamma"]
    assert narrow.data.evs == pytest.approx(ideal(circuit, [pauli(9, "Z", [0])])[0], abs=2e-4)


def test_hedging_lowers_the_error_under_drift():
    truth, simulators = (
        ideal(CIRCUIT, TERMS),
        [qs.Simulator(GRID, drift=0.3, seed=s) for s in range(8)],
    )
    hedged, unhedged = (
        rms([run(simulator, method, CIRCUIT, TERMS).data.evs - truth for simulator in simulators])
        for method in ("balanced", UNHEDGED)
    )
    assert hedged < 0.75 * unhedged


def test_snapshots_average_out_the_errors_of_one_calibration():
    rng, truth = np.random.default_rng(0), ideal(CIRCUIT, TERMS)

    def calibration():
        couplers = {pair: rates.error for pair, rates in GRID["cz"].items() if pair[0] < pair[1]}
        return {("cz", pair): error * rng.lognormal(0, 0.3) for pair, error in couplers.items()}

    def error(count):
        method = qs.Balanced(snapshots=[calibration() for _ in range(count)])
        result = run(qs.Simulator(GRID), method, CIRCUIT, TERMS, calibration=calibration())
        return result.data.evs - truth

    assert rms([error(15) for _ in range(5)]) < rms([error(0) for _ in range(5)]) / 2


def test_dead_parts_are_avoided(torino):
    result = run(torino, "balanced", CIRCUIT, TERMS)
    assert np.isfinite(strengths(torino.target, result.metadata["layouts"], chain(4))).all()


def test_a_term_that_no_noisy_gate_reaches_runs_on_one_layout():
    circuit = QuantumCircuit(3)
    circuit.sx(0)
    circuit.cz(1, 2)
    result = run(qs.Simulator(GRID), "balanced", circuit, "IIY")
    assert len(result.variants) == 1
    assert result.data.evs == pytest.approx(-1)


@expects("Readout mitigation is off")
def test_unmitigated_readout_is_warned_of(torino):
    result = run(torino, "balanced", CIRCUIT, TERMS, readout=False)
    assert any("readout=True" in warning for warning in result.metadata["warnings"])


@pytest.mark.parametrize(
    ("errors", "cause"),
    [([0.01] * 6, "equal noise"), ([0.01, 0.02, 0.03], "fills"), ([0] * 6, "publishes no error")],
)
def test_a_refusal_comes_before_any_shot(errors, cause):
    target, sampler = device({(q, q + 1): error for q, error in enumerate(errors)}), Scripted()
    with pytest.raises(qs.QuiesceError, match=f"{cause}.*method='zne'"):
        qs.Estimator(target, "balanced", sampler=sampler).run([(CIRCUIT, TERMS)]).result()
    assert not sampler.submitted


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"max_overhead": 1}, "above 1"),
        ({"max_layouts": 1}, "at least 2"),
        ({"drift": -0.1}, "at least 0"),
        ({"drift": True}, "finite number"),
        ({"extrapolator": "cubic"}, "Unknown extrapolator"),
        ({"snapshots": GRID}, "list of calibrations"),
        ({"snapshots": [grid_device(2, 2, 0)]}, "same device"),
        ({"snapshots": ["yesterday"]}, "does not describe a device"),
    ],
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises(qs.QuiesceError, match=cause):
        run(qs.Simulator(GRID), qs.Balanced(**options), CIRCUIT, TERMS)
