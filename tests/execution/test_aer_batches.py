"""Aer doubles its channels if a state vector comes before a density matrix in one batch."""

import pytest
from qiskit import QuantumCircuit
from qiskit.primitives import BackendSamplerV2
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, amplitude_damping_error
from qiskit_aer.primitives import SamplerV2

import quiesce as qs
from tests.warned import BIAS, UNPUBLISHED, tolerates
from tests.workloads import bell_by_feed_forward


def damping():
    model = NoiseModel(basis_gates=["cz", "rz", "sx", "x"])
    model.add_all_qubit_quantum_error(amplitude_damping_error(1e-4), ["sx"])
    return model


def flips(width):
    circuit = QuantumCircuit(width)
    for _ in range(6):
        circuit.sx(range(width))
    circuit.measure_all()
    return circuit


@pytest.fixture(scope="module")
def simulator(torino):
    return qs.Simulator(torino, seed=0)


@tolerates(BIAS)
def test_a_dynamic_circuit_shares_a_job_with_its_readout_calibration(simulator):
    sampler = BackendSamplerV2(backend=simulator)
    estimator = qs.Estimator(simulator, "none", shots=1500, twirls=8, seed=0, sampler=sampler)
    data = estimator.run([(bell_by_feed_forward(), "ZIZ")]).result()[0].data
    assert data.evs == pytest.approx(0.96, abs=0.08)


WAYS = {
    "backend": lambda aer: (aer, None),
    "Aer's sampler": lambda aer: (aer.target, SamplerV2.from_backend(aer, seed=0)),
    "Qiskit's sampler": lambda aer: (aer.target, BackendSamplerV2(backend=aer)),
}


@pytest.mark.parametrize("way", WAYS)
def test_every_way_to_aer(torino, way, monkeypatch):
    aer = AerSimulator.from_backend(torino, noise_model=damping())
    methods, run = [], AerSimulator.run

    def watched(backend, *circuits, **options):
        job = run(backend, *circuits, **options)
        methods.append([each.metadata["method"] for each in job.result().results])
        return job

    monkeypatch.setattr(AerSimulator, "run", watched)
    backend, sampler = WAYS[way](aer)
    estimator = qs.Estimator(backend, "none", shots=1500, twirls=8, seed=0, sampler=sampler)
    data = estimator.run([(bell_by_feed_forward(), ["ZIZ", "XIY"])]).result()[0].data
    assert data.evs == pytest.approx([1, 0], abs=0.15)
    assert [(own[0], own[-1]) for own in methods] == [("density_matrix", "statevector")]


@tolerates(UNPUBLISHED)
@pytest.mark.parametrize("exported", [False, True])
def test_a_narrow_circuit_after_a_wide_one_on_the_simulator(torino, exported):
    device = qs.Simulator(torino, lifelike=True, seed=0)
    backend = device.to_aer(range(1, 9)) if exported else device
    narrow = QuantumCircuit(8, 2).compose(flips(2), [3, 4], [0, 1])
    counts = backend.run([flips(8), narrow], shots=100).result().get_counts(1)
    assert counts.get("11", 0) > 70
