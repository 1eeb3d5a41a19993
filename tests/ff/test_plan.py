"""The layouts that are chosen, and what is refused."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import average_gate_fidelity
from qiskit_aer.noise import thermal_relaxation_error

import quiesce as qs
from quiesce.device import Device
from quiesce.methods.ff.rates import coherence_limited
from tests.ff.support import PAPER, chain_device, chain_of, error_sizes
from tests.signed.support import magnetization, pauli, run, zero_angle_su2
from tests.warned import BIAS, RANGE, tolerates

SU2, MEAN_Z = zero_angle_su2(6, 2), magnetization(6)
both_recipes = pytest.mark.parametrize("method", ["ff", PAPER], ids=["cone", "paper"])


@both_recipes
@tolerates(BIAS, RANGE)
def test_every_layout_runs_the_same_gates_on_live_couplers(method, torino):
    result = run(torino, method, SU2, MEAN_Z, shots=10_000)
    assert len({variant.layout for variant in result.variants}) >= 3
    assert result.metadata["shots"] <= 10_000
    for variant in result.variants:
        circuit = variant.circuit
        gates = [gate.qubits for gate in circuit.data if gate.name == "cz"]
        pairs = [tuple(circuit.find_bit(qubit).index for qubit in gate) for gate in gates]
        assert len(pairs) == 10
        assert all(torino.target["cz"][pair].error < 1 for pair in pairs)


@pytest.mark.parametrize("selection", ["binary", "exhaustive"])
def test_the_papers_recipe_takes_the_papers_three_layouts(selection):
    target = chain_device(40)
    circuit = transpile(SU2, basis_gates=["rz", "sx", "cz"], optimization_level=1)
    scores = qs.layouts.search(circuit, target, readout=False).scores
    scores = scores[scores <= scores.mean() + 3 * scores.std()]
    chosen = scores[list(getattr(qs.layouts, f"select_{selection}")(scores))]
    result = run(target, qs.FoldingFree(recipe="paper", selection=selection), circuit, MEAN_Z)
    assert [variant.noise for variant in result.variants] == pytest.approx(chosen)
    assert [variant.weight for variant in result.variants] == pytest.approx([1 / 3] * 3)
    assert result.metadata["all_layouts_considered"]


@pytest.mark.parametrize("most", [3, 5])
@tolerates(BIAS, RANGE)
def test_the_number_of_layouts_is_limited(most, torino):
    result = run(torino, qs.FoldingFree(layouts=most), SU2, MEAN_Z)
    assert len(result.variants) == most


@tolerates(BIAS, RANGE)
def test_eta_limits_the_qubits_that_layouts_share(torino):
    layouts = run(torino, qs.FoldingFree(eta=2), SU2, MEAN_Z).metadata["layouts"]
    assert max(len({*a} & {*b}) for a in layouts for b in layouts if a is not b) < 2


@tolerates(BIAS, RANGE)
def test_the_layouts_do_not_depend_on_the_seed(torino):
    first, second = (run(torino, "ff", SU2, MEAN_Z, shots=9000, seed=seed) for seed in (0, 1))
    assert first.metadata["layouts"] == second.metadata["layouts"]


@pytest.mark.parametrize(("backend", "size"), [("fez", 100), ("nighthawk", 30)])
@tolerates(BIAS, RANGE)
def test_circuits_with_too_many_layouts_to_list(backend, size, request):
    simulator = qs.Simulator(request.getfixturevalue(backend))
    result = run(simulator, "ff", zero_angle_su2(size, 1), magnetization(size))
    assert not result.metadata["all_layouts_considered"]
    assert abs(result.data.evs - 1) < (1 - result.data.raw_evs) / 4


@both_recipes
@tolerates(BIAS, RANGE)
def test_a_circuit_in_pieces_stays_on_one_device_of_several(method):
    circuit = QuantumCircuit(4)
    circuit.cx([0, 2], [1, 3])
    multibackend = [chain_device(size) for size in (3, 8, 9)]
    layouts = np.array(run(multibackend, method, circuit, magnetization(4)).metadata["layouts"])
    homes = np.searchsorted([3, 11], layouts, side="right")
    assert (homes == homes[:, :1]).all()


def test_the_bias_estimate_allows_for_devices_that_are_off_by_different_factors():
    errors = 1 + np.arange(39) / 100
    multibackend = [chain_of(0.004 * errors, scale=1.3), chain_of(0.012 * errors, scale=0.8)]
    result = run(multibackend, "ff", zero_angle_su2(20, 2), magnetization(20))
    assert error_sizes(result, 1) < 2


def test_no_rate_is_left_below_the_coherence_limit(fez):
    published = Device.read(fez)
    limited, raised = coherence_limited(published), 0
    for (qubit,), row in list(published.gates["sx"].rows.items())[:40]:
        t1, t2 = published.t1[qubit], published.t2[qubit]
        decay = thermal_relaxation_error(t1, min(t2, 2 * t1), published.gates["sx"].durations[row])
        error, limit = published.error("sx", (qubit,)), 1 - average_gate_fidelity(decay)
        assert limited.error("sx", (qubit,)) == pytest.approx(max(error, limit))
        raised += limit > error
    assert raised


@both_recipes
@pytest.mark.parametrize(
    ("errors", "message"),
    [
        ([0.0] * 9, "reports no error"),
        ([0.01] * 9, "three distinct scores"),
        ([0.01, 0.02, 0.03, 0.04, 0.05, 0.06], "three distinct scores"),
    ],
)
def test_devices_with_nothing_to_extrapolate_along_are_refused(method, errors, message):
    target = chain_of(errors)
    line = QuantumCircuit(6)
    line.cz(range(5), range(1, 6))
    with pytest.raises(qs.QuiesceError, match=f"{message}.*'zne'"):
        run(target, method, line, MEAN_Z, cut=False)


def test_an_eta_that_leaves_too_few_layouts_is_refused():
    with pytest.raises(qs.QuiesceError, match="Raise eta"):
        run(chain_device(10), qs.FoldingFree(eta=1), SU2, MEAN_Z)


def test_the_papers_recipe_refuses_scores_that_all_round_to_one():
    circuit = QuantumCircuit(2)
    for _ in range(500):
        circuit.cz(0, 1)
    target = chain_of(0.1 + np.arange(5) / 100)
    with pytest.raises(qs.QuiesceError, match="recipe='cone'"):
        run(target, PAPER, circuit, pauli(2, "Z", [0]))


@pytest.mark.parametrize(
    "option",
    [
        {"recipe": "papers"},
        {"score": None},
        {"selection": 2},
        {"layouts": 2},
        {"layouts": 65},
        {"layouts": 3.5},
        {"probes": 0},
        {"eta": 0},
        {"tradeoff": float("nan")},
        {"probe_share": 1},
        {"probe_share": "half"},
    ],
    ids=str,
)
def test_bad_options_are_named(option):
    with pytest.raises(qs.QuiesceError, match=next(iter(option))):
        qs.FoldingFree(**option)
