"""Scores from probe circuits."""

from collections import Counter

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector

import quiesce as qs
from quiesce.circuits.structure import restrict
from tests.devices import Scripted
from tests.ff.support import chain_device, error_sizes
from tests.signed.support import device, magnetization, pauli, rms, run, zero_angle_su2
from tests.warned import BIAS, RANGE, tolerates

QIC = qs.FoldingFree(score="qic")
both_recipes = pytest.mark.parametrize("recipe", ["cone", "paper"])


def probes(result):
    return [variant for variant in result.variants if variant.label == "QIC probe"]


def uneven():
    """Three times the gates on one edge that the other has."""
    circuit = QuantumCircuit(3)
    for _ in range(3):
        circuit.rx(0.4, 0)
        circuit.cx(0, 1)
        circuit.barrier()
    circuit.cx(1, 2)
    return circuit


@pytest.mark.parametrize("backend", ["torino", "sherbrooke", "washington"])
def test_a_probe_is_the_identity_and_keeps_the_ratio_of_gates(backend, request):
    probe = probes(run(request.getfixturevalue(backend), QIC, uneven(), "IZZ", cut=False))[0]
    circuit = restrict(probe.circuit, probe.layout)
    assert Statevector(circuit).probabilities()[0] == pytest.approx(1)
    pairs = Counter(frozenset(gate.qubits) for gate in circuit.data if len(gate.qubits) == 2)
    assert max(pairs.values()) / min(pairs.values()) == pytest.approx(3, abs=1)


@both_recipes
@tolerates(BIAS, RANGE, "scored all layouts alike")
def test_probes_are_paid_from_the_budget(recipe):
    method = qs.FoldingFree(recipe=recipe, score="qic", probes=4, probe_share=0.4)
    sampler = Scripted()
    options = {"sampler": sampler, "twirling": False, "readout": False}
    result = run(chain_device(20), method, uneven(), "IZZ", shots=5000, **options)
    assert len(probes(result)) == 4
    assert sum(variant.shots for variant in probes(result)) == pytest.approx(2000, abs=20)
    assert sampler.shots == result.metadata["shots"] <= 5000
    # The sampler is noiseless, so all probes score alike.
    expected = Statevector(uneven()).probabilities([0, 1]) @ [1, -1, -1, 1]
    assert abs(result.data.evs - expected) < 4 * result.data.stds + 0.01


@both_recipes
@tolerates(BIAS, RANGE, "scored all layouts alike")
def test_probes_pay_when_the_calibration_is_stale(recipe):
    circuit = zero_angle_su2(6, 4)
    observables = [pauli(6, "Z", [q]) for q in range(6)] if recipe == "cone" else [magnetization(6)]
    errors = {"calibration": [], "qic": []}
    for seed in range(8):
        stale = chain_device(40, drift=0.8, seed=seed)
        for score, own in errors.items():
            method = qs.FoldingFree(recipe=recipe, score=score)
            result = run(stale, method, circuit, observables, shots=400_000)
            own.append(result.data.evs - 1)
        assert error_sizes(result, 1).max() < 4
    assert rms(errors["qic"]) < rms(errors["calibration"]) / 2


@pytest.mark.parametrize("twirling", [True, False])
def test_probes_confirm_a_true_calibration(twirling):
    errors = {(edge, edge + 1): 0.002 * 1.2**edge for edge in range(11)}
    simulator = qs.Simulator(device(errors, one_qubit=0.001))
    result = run(simulator, QIC, zero_angle_su2(4, 3), magnetization(4), twirling=twirling)
    assert result.metadata["fit"]["slope"] == pytest.approx(1, abs=0.01)


@both_recipes
@tolerates(BIAS)
def test_a_run_with_probes_is_saved_whole(recipe, tmp_path):
    method = qs.FoldingFree(recipe=recipe, score="qic")
    result = run(chain_device(20), method, uneven(), "IZZ", shots=50_000)
    result.save(tmp_path / "run")
    loaded = qs.load(tmp_path / "run").data
    assert np.allclose([loaded.evs, loaded.stds], [result.data.evs, result.data.stds])


def test_a_circuit_with_no_two_qubit_gate_is_refused(torino):
    circuit = QuantumCircuit(1)
    circuit.h(0)
    with pytest.raises(qs.QuiesceError, match="score='calibration'"):
        run(torino, QIC, circuit, "X")


@both_recipes
@pytest.mark.parametrize("observables", ["IZZ", ["IIZ", "IZI", "ZII"], ["IIZ", "IZZ"]])
def test_the_forecast_is_of_the_circuit_and_not_of_its_probes(recipe, observables):
    def signals(method):
        estimator = qs.Estimator(chain_device(20), method, shots=5000, seed=0, cut=False)
        return estimator.plan([(uneven(), observables)])[0].signals

    probed = signals(qs.FoldingFree(recipe=recipe, score="qic"))
    assert probed == pytest.approx(signals("none"))
