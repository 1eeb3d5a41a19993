import numpy as np
import pytest
from qiskit import QuantumCircuit

import quiesce as qs
from tests.amplified.circuits import dynamic_ghz, inverse_qft, teleportation
from tests.amplified.support import line, run
from tests.devices import Scripted
from tests.warned import NO_DECAY, RANGE, tolerates


@pytest.mark.parametrize("method", ["zne", "vns"])
@pytest.mark.parametrize("make", [teleportation, dynamic_ghz, inverse_qft])
@tolerates(RANGE)
def test_feed_forward_keeps_less_than_a_fifth_of_its_error(simulator, make, method):
    *pub, ideal = make()
    data = run(simulator, method, tuple(pub), 0).data
    assert np.linalg.norm(data.evs - ideal) < np.linalg.norm(data.raw_evs - ideal) / 5


def test_repeated_readouts_amplify_the_error_of_a_measurement():
    *pub, ideal = teleportation(hops=1)
    target = line(3, readout=0.05)
    result = run(target, qs.ZNE(factors=(1, 3, 5)), tuple(pub), 0)
    z = [v.means[[term.count("Z") for term in v.terms].index(1)] for v in result.variants]
    assert z == pytest.approx(ideal[2] * 0.9 ** np.array([1, 3, 5]))
    assert result.data.evs == pytest.approx(ideal, abs=1e-3)


def test_readouts_that_are_left_alone_are_reported():
    *pub, _ = teleportation(hops=1)
    result = run(line(3, readout=0.05), qs.ZNE(readouts=False), tuple(pub), 0)
    assert result.data.evs == pytest.approx(result.data.raw_evs, abs=0.01)
    assert result.metadata["unamplified"] == ["readouts"]


def test_resets_are_mitigated_on_request_and_reported_otherwise():
    circuit = QuantumCircuit(1)
    circuit.x(0)
    circuit.reset(0)
    simulator = qs.Simulator(line(1, readout=0.02), reset_error=0.1)
    plain, measured = (run(simulator, qs.ZNE(resets=r), (circuit, "Z"), 0) for r in (None, True))
    assert plain.data.evs == pytest.approx(0.8, abs=0.01)
    assert plain.metadata["unamplified"] == ["resets"]
    assert measured.data.evs == pytest.approx(1, abs=1e-3)


def test_preparation_adds_a_reset_whose_error_is_removed():
    circuit = QuantumCircuit(1)
    circuit.x(0)
    result = run(line(1, readout=0.03), qs.VNS(preparation=True), (circuit, "Z"), 0)
    assert [v.circuit.count_ops()["measure"] for v in result.variants][:2] == [1, 3]
    assert result.data.raw_evs == pytest.approx(-0.94)
    assert result.data.evs == pytest.approx(-1, abs=1e-3)


@pytest.mark.parametrize("method", [qs.ZNE(), qs.VNS(order=1, layers=2)], ids=["zne", "layers"])
@tolerates(NO_DECAY)
def test_the_amplified_circuits_compute_the_same_on_a_sampler(method):
    *pub, ideal = teleportation(hops=1)
    target = line(3, error=lambda edge: 0.01, readout=0.02)
    result = run(target, method, tuple(pub), shots=6000, sampler=Scripted(), twirling=False)
    for variant in result.variants:
        assert sorted(variant.means) == pytest.approx(sorted(ideal), abs=5 / variant.shots**0.5)
