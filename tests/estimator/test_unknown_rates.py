"""What the calibration leaves out is unknown, and a tighter precision never buys a worse value."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.transpiler import InstructionProperties
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import quiesce as qs
from tests.devices import Scripted, line
from tests.warned import BIAS, HELD_BACK, NO_DECAY, tolerates

TRUTH = np.cos(0.5)


def idling(count, gate="cx"):
    circuit = QuantumCircuit(2)
    circuit.ry(0.5, 0)
    for _ in range(count):
        circuit.cx(0, 1) if gate == "cx" else circuit.sx(0)
        circuit.barrier()
    return circuit, "IZ"


def aer(error, gate="cx"):
    model = NoiseModel()
    model.add_all_qubit_quantum_error(depolarizing_error(error, 1 + (gate == "cx")), gate)
    return AerSimulator(noise_model=model, max_parallel_threads=1)


def without(name):
    target = line(4, ("rz", "sx", "x", "cx"), error=lambda edge: 0.01 + 0.005 * edge)
    for qubit in range(4):
        target.update_instruction_properties(
            "sx", (qubit,), InstructionProperties(3e-8, 1e-3 * (qubit + 1))
        )
    for place in target[name]:
        target.update_instruction_properties(name, place, InstructionProperties(1e-7))
    return target


@tolerates(BIAS, NO_DECAY, HELD_BACK)
@pytest.mark.parametrize(("error", "gate"), [(0.01, "cx"), (0.05, "cx"), (0.0, "cx"), (0.01, "sx")])
def test_auto_measures_the_noise_that_is_not_published(error, gate):
    estimator = qs.Estimator(aer(error, gate), shots=20_000, seed=0)
    result = estimator.run([idling(20, gate)]).result()[0]
    assert result.data.stds < 0.02 + 2 * error
    assert result.data.evs == pytest.approx(TRUTH, abs=3 * result.data.stds)
    assert "No error is published for" in result.metadata["reason"]


def test_auto_warns_if_it_cannot_afford_to():
    with pytest.warns(qs.QuiesceWarning, match="No error is published for 'cx'.* left in"):
        result = qs.Estimator(aer(0.01), shots=40, seed=0).run([idling(20)]).result()[0]
    assert np.isnan(result.data.biases)


@pytest.mark.parametrize(
    ("name", "readout", "known"),
    [("cx", True, False), ("sx", True, False), ("measure", False, False), ("measure", True, True)],
)
def test_a_bias_that_rests_on_an_unpublished_rate_is_unknown(name, readout, known, tmp_path):
    estimator = qs.Estimator(without(name), "none", sampler=Scripted(), shots=200, readout=readout)
    estimator.run([idling(2)]).result()[0].save(tmp_path / "run")
    assert np.isfinite(qs.load(tmp_path / "run").data.biases) == known


@pytest.mark.parametrize("method", ["ff", "balanced"])
def test_layouts_cannot_extrapolate_along_rates_that_are_not_published(method):
    with pytest.raises(qs.QuiesceError, match=r"publishes no error for 'cx'.* calibration="):
        qs.Estimator(without("cx"), method, sampler=Scripted()).plan([idling(20)])
    (plan,) = qs.Estimator(without("sx"), method, sampler=Scripted()).plan([idling(20)])
    assert any("publishes no error for 'sx'" in warning for warning in plan.warnings)


@tolerates(BIAS)
def test_a_precision_beyond_max_shots_is_missed_rather_than_left_unmitigated():
    with pytest.warns(qs.QuiesceWarning, match="missed the precision"):
        result = qs.Estimator(FakeManilaV2(), seed=0).run([idling(30)], precision=5e-4).result()[0]
    assert result.data.evs == pytest.approx(TRUTH, abs=0.01)
    assert result.metadata["precision_missed"]
    assert 0.9e7 < result.metadata["shots"] <= 1e7
