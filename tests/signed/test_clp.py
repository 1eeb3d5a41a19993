"""CLP-ZNE against the formulas of its paper."""

from itertools import combinations

import numpy as np
import pytest
from qiskit import QuantumCircuit

import quiesce as qs
from tests.devices import Scripted
from tests.signed.support import (
    all_pairs,
    chain,
    complete_device,
    device,
    grid_device,
    ideal,
    layered,
    local_terms,
    magnetization,
    ring,
    ring_device,
    rms,
    run,
    weights_of,
    with_errors_times,
)
from tests.warned import expects

LINEAR = qs.Cyclic(extrapolator="linear")
CHANNELS = ("depolarizing", "damping", "dephasing")
ERRORS = np.random.default_rng(3).uniform(0.5, 1.5, (4, 4)) * [[0.004], [0.005], [0.007], [0.009]]
RINGS = ring_device(*ERRORS)
CIRCUIT, TERMS = layered(ring(4), 2, seed=0), local_terms(4)


def exact(backend, method, circuit=CIRCUIT, observables=TERMS, **options):
    simulator = qs.Simulator(backend, readout_noise=False, **options)
    return run(simulator, method, circuit, observables, twirling=False, readout=False)


def ring_means(result):
    means = np.array([variant.means for variant in result.variants])
    return means.reshape(len(result.metadata["rings"]), -1, means.shape[1]).mean(axis=1)


def test_every_gate_meets_every_coupler_of_each_ring_once():
    result = exact(RINGS, "clp")
    layouts = np.reshape(result.metadata["layouts"], (2, 4, 4))
    for qubits, shifts in zip(result.metadata["rings"], layouts, strict=True):
        couplers = sorted(sorted([qubits[a], qubits[b]]) for a, b in ring(4))
        for pair in ring(4):
            assert sorted(np.sort(shifts[:, pair]).tolist()) == couplers
    assert all(variant.circuit.count_ops()["cz"] == 8 for variant in result.variants)


def test_the_pair_of_rings_has_the_least_variance_of_equation_b9():
    totals = ERRORS.sum(axis=1)

    def variance(pair):
        first, second = totals[list(pair)]
        return (first**2 + second**2) / (first - second) ** 2

    chosen = [qubits[0] // 4 for qubits in exact(RINGS, "clp").metadata["rings"]]
    assert tuple(sorted(chosen)) == min(combinations(range(4), 2), key=variance)


@pytest.mark.parametrize("count", [2, 3, 4])
def test_the_linear_value_is_the_least_squares_intercept(count):
    result = exact(RINGS, qs.Cyclic(rings=count, extrapolator="linear"), observables=TERMS[5])
    chosen = [qubits[0] // 4 for qubits in result.metadata["rings"]]
    assert len(set(chosen)) == count
    strengths = -np.log1p(-4 / 3 * ERRORS[chosen]).sum(axis=1)
    assert result.data.evs == pytest.approx(np.polyfit(strengths, ring_means(result)[:, 0], 1)[1])


def test_the_error_bar_follows_the_shot_noise_formulas():
    shots = 80_000
    result = run(qs.Simulator(RINGS), LINEAR, CIRCUIT, TERMS[5], shots=shots, readout=False, seed=0)
    first, second = result.metadata["ring_errors"]["total"]
    by_ring = np.reshape([variant.covariance for variant in result.variants], (2, 4)).sum(axis=1)
    inverse = np.linalg.inv([[1, first], [1, second]])
    assert result.data.stds**2 == pytest.approx((inverse * by_ring / 16 @ inverse.T)[0, 0])  # B2
    # Eq. B9 gives both rings the same shots. Sharing them by weight does better.
    one_shot = 1 - result.data.raw_evs**2
    by_weight = np.sqrt(one_shot / shots) * (first + second) / (second - first)
    assert result.data.stds == pytest.approx(by_weight, rel=0.03)
    assert by_weight < np.sqrt(one_shot * 2 / shots * (first**2 + second**2)) / (second - first)


@pytest.mark.parametrize("extrapolator", ["linear", "exponential"])
@pytest.mark.parametrize(
    ("target", "pairs", "channel"),
    [
        pytest.param(RINGS, ring(4), "depolarizing", id="ring"),
        pytest.param(RINGS, ring(4), "amplitude_damping", id="non-unital"),
        pytest.param(RINGS, chain(3), "dephasing", id="open chain"),
        pytest.param(RINGS, [(0, 2), (2, 1), (1, 3), (3, 0)], "depolarizing", id="renumbered"),
        pytest.param(complete_device(7, 0), all_pairs(5), "depolarizing", id="all to all"),
    ],
)
def test_the_error_left_is_of_second_order(target, pairs, channel, extrapolator):
    circuit = layered(pairs, 2, seed=1)
    terms = local_terms(circuit.num_qubits)
    method = qs.Cyclic(extrapolator=extrapolator)
    targets = (with_errors_times(scale, target) for scale in (1, 0.25))
    results = (exact(each, method, circuit, terms, channel=channel) for each in targets)
    strong, weak = (rms(result.data.evs - ideal(circuit, terms)) for result in results)
    assert strong / weak > 14


def test_an_all_to_all_circuit_takes_a_ring_for_each_chord():
    result = exact(complete_device(7, 0), "clp", layered(all_pairs(5), 1, 0), magnetization(5))
    assert list(result.metadata["ring_errors"]) == ["total, chord 1", "total, chord 2"]
    assert len(result.variants) == 5 * (5 // 2 + 1)


def test_an_open_chain_goes_on_the_shortest_ring_or_on_the_one_asked_for():
    target = ring_device(*ERRORS, [0.002] * 6, [0.01] * 6)
    circuit = layered(chain(3), 1, 0)
    for size, expected in [(None, 4), (6, 6)]:
        result = exact(target, qs.Cyclic(ring_size=size), circuit, magnetization(3))
        assert np.shape(result.metadata["rings"]) == (2, expected)


def test_a_fit_in_three_channels_cancels_what_one_channel_leaves(torino):
    circuit, terms = layered(chain(3), 2, seed=2), local_terms(3)

    def error(channels):
        method = qs.Cyclic(channels=channels, ring_size=12, extrapolator="linear")
        result = exact(torino, method, circuit, terms, coherence=0.1, one_qubit_noise=False)
        assert len(result.metadata["rings"]) == len(result.metadata["ring_errors"]) + 1
        return rms(result.data.evs - ideal(circuit, terms))

    assert error(CHANNELS) < error("total") / 2


def test_one_qubit_errors_can_be_a_channel_of_their_own():
    target = ring_device(*ERRORS)
    for qubit in range(16):
        target["sx"][(qubit,)].error = [0.0005, 0.003, 0.0002, 0.002][qubit // 4]
    truth = ideal(CIRCUIT, TERMS)
    errors = {
        choice: rms(exact(target, qs.Cyclic(one_qubit=choice)).data.evs - truth)
        for choice in ("ignored", "merged", "separate")
    }
    assert errors["separate"] < min(errors["merged"], errors["ignored"]) / 3


def test_torino_has_ten_usable_rings_of_twelve(torino):
    pub = layered(ring(12), 1, 0), magnetization(12)
    assert len(qs.Estimator(torino, qs.Cyclic(rings=10)).plan([pub])[0].layouts) == 120
    with pytest.raises(qs.QuiesceError, match="needs 11 and has 10"):
        qs.Estimator(torino, qs.Cyclic(rings=11)).plan([pub])


def test_a_users_own_rings_are_used_and_saved(tmp_path):
    rings = [[5, 4, 7, 6], [8, 9, 10, 11]]
    result = exact(RINGS, qs.Cyclic(rings=rings, extrapolator="linear"))
    assert result.metadata["rings"] == rings
    assert weights_of(result).sum() == pytest.approx(1)
    result.save(tmp_path / "run")
    loaded = qs.load(tmp_path / "run")
    np.testing.assert_array_equal(loaded.data.biases, result.data.biases)
    refit = loaded.combine(method="clp")
    np.testing.assert_allclose(refit.data.evs, exact(RINGS, qs.Cyclic(rings=rings)).data.evs)


@expects("no damping error")
def test_a_channel_that_the_calibration_lacks_is_left_out_with_a_warning():
    result = exact(RINGS, qs.Cyclic(channels=["depolarizing", "damping"]))
    assert list(result.metadata["ring_errors"]) == ["depolarizing"]
    assert "no damping error" in result.metadata["warnings"][0]


def star():
    circuit = QuantumCircuit(4)
    circuit.h(0)
    circuit.cz(0, [1, 2, 3])
    return circuit


@pytest.mark.parametrize(
    ("target", "circuit", "method", "cause"),
    [
        (device({(q, q + 1): 0.01 * (q + 1) for q in range(6)}), None, "clp", "No ring of 4 to 7"),
        (ring_device(ERRORS[0], [0.01, 0.01, 0.01, 1]), CIRCUIT, "clp", "Too few usable rings"),
        (ring_device(ERRORS[0], ERRORS[0][::-1]), CIRCUIT, "clp", "singular.*equal noise"),
        (ring_device(ERRORS[0], 1.01 * ERRORS[0]), CIRCUIT, "clp", "nearly equal noise"),
        (ring_device(ERRORS[0]), CIRCUIT, "clp", "fills"),
        (ring_device([0] * 4, [0] * 4), CIRCUIT, "clp", "publishes no error"),
        (grid_device(3, 3, 0), star(), "clp", "neither a ring nor made of chains"),
        (RINGS, CIRCUIT, qs.Cyclic(channels="damping"), "no damping error"),
    ],
)
def test_a_refusal_comes_before_any_shot_and_names_a_method_that_works(
    target, circuit, method, cause
):
    pub, sampler = (circuit or layered(chain(4), 1, 0), magnetization(4)), Scripted()
    with pytest.raises(qs.QuiesceError, match=f"{cause}.*method='zne'"):
        qs.Estimator(target, method, sampler=sampler).run([pub]).result()
    assert not sampler.submitted
    assert qs.Estimator(target, "zne", sampler=sampler).plan([pub])[0].circuits


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"rings": [[0, 2, 1, 3], [4, 5, 6, 7]]}, "not a ring of working couplers"),
        ({"rings": [[0, 1, 2, 3], [4, 5, 6, 99]]}, "not a ring of working couplers"),
        ({"rings": [[0, 1, 2, 3], [1, 2, 3, 0]]}, "singular"),
        ({"ring_size": 6}, "needs rings of 4"),
        ({"rings": [[0, 1, 2, 3]]}, "at least two lists"),
        ({"rings": [[0, 1, 2, 2], [4, 5, 6, 7]]}, "distinct"),
        ({"rings": "two"}, "whole number"),
        ({"rings": 1}, "at least 2"),
        ({"channels": ["total", "damping"]}, "singular"),
        ({"channels": []}, "singular"),
        ({"channels": "dampng"}, "Did you mean 'damping'"),
        ({"max_overhead": float("nan")}, "finite"),
    ],
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises(qs.QuiesceError, match=cause):
        exact(RINGS, qs.Cyclic(**options))
