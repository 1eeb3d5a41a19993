"""Where noise leaves little, the stated uncertainty must say so."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector

import quiesce as qs
from quiesce.methods.common.shrinking import no_worse_than
from quiesce.planning.biases import Bias
from quiesce.planning.data import Data
from tests.devices import line
from tests.warned import BIAS, HELD_BACK, NO_DECAY, RANGE, tolerates


@tolerates(BIAS, HELD_BACK, NO_DECAY, RANGE, "fell back", "into the shot noise")
def test_a_long_evolution_is_covered():
    circuit, observable = (
        qs.trotter(qs.models.ising(5, field=0.4), 4, 30),
        qs.models.magnetization(5),
    )
    ideal = Statevector(circuit).expectation_value(observable).real
    device = qs.Simulator(line(5, error=lambda edge: 0.012), drift=0.3, seed=0)
    results = qs.Estimator(device, shots=10**5).run([(circuit, observable)] * 40).result()
    raw, evs, stds, biases = (
        np.array([r.data[key] for r in results]) for key in ("raw_evs", "evs", "stds", "biases")
    )
    assert raw.mean() < 0.3 * ideal
    assert np.mean(abs(evs - ideal) < 2 * np.hypot(stds, biases)) >= 0.85
    assert np.abs(evs - ideal).mean() < 0.5 * abs(raw.mean() - ideal)


def shallow_beside_deep(depth):
    """Ten gates on qubits 0 and 1, and `depth` of them on qubits 2 and 3."""
    circuit = QuantumCircuit(4)
    circuit.ry(0.4, circuit.qubits)
    for step in range(depth):
        circuit.cz(2, 3)
        if step < 10:
            circuit.cz(0, 1)
        circuit.barrier()
    return circuit


@tolerates(BIAS, HELD_BACK, RANGE)
def test_a_faint_observable_is_mitigated_if_that_beats_its_raw_value():
    circuit = shallow_beside_deep(70)
    device = qs.Simulator(line(4, error=lambda edge: 0.02), seed=0)
    result = qs.Estimator(device, shots=50_000).run([(circuit, ["IIIZ", "ZZII"])]).result()[0]
    assert "hopeless" not in result.metadata
    assert result.data.raw_evs[1] < 0.2
    assert result.data.evs[1] == pytest.approx(np.cos(0.4) ** 2, abs=0.25)


@tolerates(BIAS, RANGE)
def test_a_hopeless_observable_takes_nothing_from_the_others():
    circuit = shallow_beside_deep(250)
    device = qs.Simulator(line(4, error=lambda edge: 0.02), seed=0)

    def run(observables):
        return qs.Estimator(device, shots=50_000).run([(circuit, observables)]).result()[0]

    alone = run(["IIIZ"])
    with pytest.warns(qs.QuiesceWarning, match="1 of the 2 observables"):
        both = run(["IIIZ", "ZZII"])
    assert both.metadata["hopeless"] == [1]
    assert both.data.evs[0] == pytest.approx(np.cos(0.4), abs=0.03)
    assert both.data.stds[0] < 1.15 * alone.data.stds[0]
    assert both.data.biases[1] > 0.2


def test_an_estimate_gives_way_only_where_it_is_less_certain_than_the_raw_value():
    data = Data.independent([np.full(2, 0.2), np.full(2, 0.9)], [np.zeros(2)] * 2, np.eye(2))
    raw = data.weighted({0: 1.0}, biases={Bias.GATE_NOISE: np.full(2, 0.5)})
    fitted = data.weighted({1: 1.0}, biases={Bias.CALIBRATION: np.array([0.4, 1.0])})
    found = no_worse_than(raw, fitted, data)
    assert found.values == pytest.approx([0.9, 0.25 * 0.9 + 0.75 * 0.2])
    assert found.bias == pytest.approx([0.4, np.hypot(0.25, 0.75 * 0.5)])
    assert found.gradient @ np.concatenate(data.means) == pytest.approx(found.values)
