"""A plan takes nothing from a parameter set for coming first, in its pub or in a loop."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp, Statevector

import quiesce as qs
from tests.chemistry.hydrogen import ENERGY, near_hartree_fock
from tests.devices import Scripted, line
from tests.warned import BIAS, NO_DECAY, RANGE, tolerates
from tests.workloads import tilted

pytestmark = tolerates(BIAS, NO_DECAY, RANGE)
DEVICE = qs.Simulator(line(6, error=lambda edge: 0.004, readout=0.01))
MEAN_Z = qs.models.magnetization(4)


def evolution(steps):
    circuit, t = QuantumCircuit(4), Parameter("t")
    for _ in range(steps):
        circuit.rx(t, range(4))
        circuit.rzz(4 * t, range(3), range(1, 4))
    return circuit


def last(estimator, circuit, observable, *runs):
    results = [estimator.run([(circuit, observable, values)]).result()[0] for values in runs]
    return results[-1]


def test_a_loop_that_starts_at_zero_is_mitigated():
    circuit = evolution(20)
    result = last(qs.Estimator(DEVICE, shots=10**6, seed=0), circuit, MEAN_Z, [0], [0.2])
    ideal = Statevector(circuit.assign_parameters([0.2])).expectation_value(MEAN_Z).real
    assert result.metadata["method"] == "zne"
    assert result.data.evs == pytest.approx(ideal, abs=0.02)


def test_a_loop_starts_to_mitigate_when_the_device_gets_worse():
    target = line(2, error=lambda edge: 1e-6)
    estimator, pubs = qs.Estimator(target, shots=10**5, sampler=Scripted()), [(tilted(), "XX")]
    circuit = pubs[0][0]
    circuit.barrier()
    assert estimator.plan(pubs)[0].method == "none"
    target["cz"][0, 1].error = target["cz"][1, 0].error = 0.05
    assert estimator.plan(pubs)[0].method == "zne"


@pytest.mark.parametrize("runs", [[[0], [0.2]], [[[0], [0.2]]]], ids=["loop", "sweep"])
def test_training_copies_are_not_those_of_zero(runs):
    def copies(*runs):
        estimator = qs.Estimator(DEVICE, qs.CDR(circuits=2), shots=10**5, cut=False, seed=0)
        result = last(estimator, evolution(3), MEAN_Z, *runs)
        return [variant.calibration for variant in result._record.plan.variants]

    assert copies(*runs) == copies([0.2])


def test_commuting_groups_follow_the_state():
    def error_bar(*runs):
        estimator = qs.Estimator(DEVICE, "none", shots=10**5, grouping="commuting", seed=0)
        return last(estimator, near_hartree_fock(Parameter("t")), ENERGY, *runs).data.stds

    assert error_bar([0], [1.5]) == pytest.approx(error_bar([1.5]), rel=0.05)


def test_a_small_step_keeps_the_plan():
    estimator = qs.Estimator(DEVICE, "none", shots=10**5, seed=0)
    pub = near_hartree_fock(Parameter("t")), SparsePauliOp(ENERGY)
    plans = [last(estimator, *pub, [t])._record.plan for t in np.array([0.2, 0.21, 1.5])]
    assert plans[0] is plans[1]
    assert plans[0] is not plans[2]


@pytest.mark.parametrize("method", ["balanced", "ff"])
@pytest.mark.filterwarnings("ignore::quiesce.QuiesceWarning")
def test_a_layout_method_takes_a_point_at_which_the_gates_vanish(method):
    device = qs.Simulator(line(12, error=lambda edge: 0.002 * (1 + edge * 5 % 7)))
    result = last(qs.Estimator(device, method, shots=10**6, seed=0), evolution(2), MEAN_Z, [0])
    assert result.data.evs == pytest.approx(1, abs=0.01)
