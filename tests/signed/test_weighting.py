"""The exponential form of a weighted sum, and the rates that it rests on."""

from dataclasses import replace

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import average_gate_fidelity
from qiskit_aer.noise import thermal_relaxation_error

from quiesce.device import Device
from quiesce.methods.common.signed.sites import Sites
from quiesce.methods.common.signed.weighting import weigh

WEIGHTS = np.array([1.0, 0.5, -0.5])
DAMPING = np.array([[0.1], [0.2], [0.4]])  # which the weights cancel


@pytest.mark.parametrize("value", [0.8, -0.3, 0.0])
@pytest.mark.parametrize("scale", [0.5, 1, 3])
def test_an_exponential_decay_is_undone_exactly(value, scale):
    fit = weigh(WEIGHTS, DAMPING, value * np.exp(-scale * DAMPING), np.zeros((3, 1)))
    assert fit.values == pytest.approx(value)


@pytest.mark.parametrize("means", [[0.01, -0.02, 0.015], [0.3, 0.3, 1e-7], [1e-3, 2e-3, 1e-3]])
def test_values_near_zero_stay_tame(means):
    fit = weigh(WEIGHTS, DAMPING, np.array(means)[:, None], np.full((3, 1), 1e-3))
    assert not fit.logarithmic.any()
    assert abs(fit.values[0]) < 3 * max(np.abs(means))


def test_gains_give_the_derivative():
    means, errors = np.array([[0.7], [0.66], [0.52]]), np.full((3, 1), 1e-4)
    fit = weigh(WEIGHTS, DAMPING, means, errors)
    for layout, step in enumerate(np.eye(3)[..., None] * 1e-6):
        slope = (weigh(WEIGHTS, DAMPING, means + step, errors).values - fit.values) / 1e-6
        assert slope == pytest.approx(WEIGHTS[layout] * fit.gains[layout], rel=1e-4)


@pytest.mark.parametrize("error", [0.02, 0.2], ids=["logarithmic", "flattened"])
def test_shot_noise_adds_no_bias(error):
    shape = (3, 40_000)
    means = 0.6 * np.exp(-DAMPING) + np.random.default_rng(0).normal(0, error, shape)
    values = weigh(WEIGHTS, np.broadcast_to(DAMPING, shape), means, np.full(shape, error)).values
    assert abs(values.mean() - 0.6) < 4 * values.std() / 200


def test_a_term_that_noise_has_erased_is_flagged_and_not_blown_up():
    fit = weigh(WEIGHTS, 100 * DAMPING, np.full((3, 1), 0.01), np.full((3, 1), 0.01))
    assert fit.capped.all()
    assert abs(fit.values[0]) < 1


def test_channels_split_the_published_error_as_aer_does(torino):
    circuit = QuantumCircuit(2)
    circuit.cz(0, 1)
    sites = Sites.read(circuit, replace(Device.read(torino), layer_factor=1.0))
    channels = sites.gather(sites.channels, np.array([[0, 1]]))[:, 0, 2]
    gate, qubits = torino.target["cz"][0, 1], torino.target.qubit_properties[:2]

    def infidelity(t2):
        first, second = (thermal_relaxation_error(q.t1, t2(q), gate.duration) for q in qubits)
        return 1 - average_gate_fidelity(first.expand(second))

    assert channels.sum() == pytest.approx(gate.error, rel=0.01)
    assert channels[1] == pytest.approx(infidelity(lambda q: 2 * q.t1), rel=0.01)
    assert channels[1:].sum() == pytest.approx(infidelity(lambda q: min(q.t2, 2 * q.t1)), rel=0.01)
