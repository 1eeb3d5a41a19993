"""Calibrations are keyed, shared between pubs, recorded, and counted in the error bars."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from scipy.sparse import csr_array

import quiesce as qs
from quiesce.methods import Method
from quiesce.planning.data import Estimate
from quiesce.planning.plan import Plan
from tests.devices import Scripted, line

DEVICE = line(2, error=lambda edge: 0.03, readout=0.1)
ANGLES = np.array([0.2, 0.5, 0.8, 1.1])


def turned(angle, gates=0):
    circuit = QuantumCircuit(2)
    circuit.ry(angle, 0)
    circuit.x(1)
    for _ in range(gates):
        circuit.cz(0, 1)
        circuit.barrier()
    return circuit


def calibrating(result):
    record = result._record
    return [x for s, _, x in record.sample_set.samples if record.measurements.settings[s].shared]


def test_pubs_on_the_same_qubits_take_one_readout_calibration(tmp_path):
    sampler, pubs = Scripted(), [(turned(angle), "ZZ") for angle in ANGLES]
    results = qs.Estimator(DEVICE, "none", sampler=sampler, shots=2000, seed=0).run(pubs).result()
    assert len(sampler.pubs) == len(pubs) + 1
    assert sampler.shots == sum(result.metadata["shots"] for result in results) == 8000
    results[2].save(tmp_path / "run")
    ((first,), (third,)) = calibrating(results[0]), calibrating(qs.load(tmp_path / "run"))
    np.testing.assert_array_equal(first.outcomes, third.outcomes)


@pytest.mark.filterwarnings("ignore:.*(possible range|missed the precision)")
@pytest.mark.parametrize("options", [{"shots": 2000}, {}])
def test_sharing_saves_shots_and_the_error_bars_stay_true(options):
    estimator = qs.Estimator(qs.Simulator(DEVICE), "none", seed=0, **options)
    pubs = [(turned(angle), "ZZ") for angle in ANGLES]
    runs = [estimator.run(pubs).result() for _ in range(60)]
    pulls = [
        (r.data.evs + np.cos(a)) / r.data.stds for x in runs for r, a in zip(x, ANGLES, strict=True)
    ]
    assert np.std(pulls) == pytest.approx(1, abs=0.17)
    cold = (qs.Estimator(qs.Simulator(DEVICE), "none", seed=k, **options) for k in range(4))
    alone = [own.run([pub]).result()[0] for own, pub in zip(cold, pubs, strict=True)]

    def cost(results):
        return sum(result.data.stds**2 * result.metadata["shots"] for result in results)

    assert cost(runs[0]) < 0.85 * cost(alone)


@dataclass(frozen=True, kw_only=True)
class Rescaled(Method):
    """Learns what four gates leave of Z0, as a keyed probe, and divides by that."""

    name = "rescaled"

    def _plan(self, problem):
        probe = replace(problem, circuit=turned(0, gates=4))
        learned = probe.variant(probe=True, calibration="four gates", layout=(0, 1))
        return Plan([problem.variant(layout=(0, 1)), learned])

    def _combine(self, plan, data):
        (signal,), (kept,) = data.means
        return Estimate(np.array([signal / kept]), csr_array([[1 / kept, -signal / kept**2]]))


@pytest.mark.filterwarnings("ignore:.*possible range")
def test_a_method_can_ask_for_a_calibration_of_its_own():
    estimator = qs.Estimator(qs.Simulator(DEVICE), Rescaled(), cut=False, shots=4000, seed=0)
    pubs = [(turned(Parameter("a"), 4), "IZ", ANGLES[:3]), (turned(ANGLES[3], 4), "IZ")]
    runs = [estimator.run(pubs).result() for _ in range(60)]
    swept, single = (result.variants[1] for result in runs[0])
    assert (swept.means == single.means).all()
    assert swept.shots == single.shots > runs[0][1].variants[0].shots
    evs, stds = (
        np.array([np.hstack([r.data[k] for r in x]) for x in runs]) for k in ("evs", "stds")
    )
    assert np.std((evs - np.cos(ANGLES)) / stds) == pytest.approx(1, abs=0.17)
    assert evs.mean(axis=0) == pytest.approx(np.cos(ANGLES), abs=0.02)
