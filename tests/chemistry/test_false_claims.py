"""A false claim in `conserved=` is refused, or it gives no wrong value with a tight error bar."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter

import quiesce as qs
from quiesce.workflow import claims
from tests.chemistry.hydrogen import ENERGY, NUMBER, SPIN, near_hartree_fock
from tests.devices import line
from tests.warned import BIAS, NO_DECAY, RANGE, expects, tolerates

DEVICE = qs.Simulator(line(6, error=lambda edge: 0.005, readout=0.01))
UNSELECTED = "nothing was selected"


def turned(*, dynamic=False):
    """It keeps the parity only at t = 0."""
    circuit = QuantumCircuit(2, int(dynamic))
    if dynamic:
        circuit.measure(1, 0)
        with circuit.if_test((0, 1)):
            circuit.x(1)
    circuit.ry(Parameter("t"), 0)
    circuit.cz(0, 1)
    return circuit


def estimator(method="auto", conserved=(("ZZ", 1),)):
    return qs.Estimator(DEVICE, method, conserved=conserved, shots=10**6, seed=0)


def run(estimator, *pub):
    return estimator.run([pub]).result()[0]


def assert_covers(data, ideal):
    assert (abs(data.evs - ideal) <= 2 * np.hypot(data.stds, data.biases)).all()


def test_every_parameter_set_is_checked():
    with pytest.raises(qs.QuiesceError, match=r"does not conserve .* at t=1:"):
        run(estimator(), turned(), "IZ", [[0], [0], [1]])


@tolerates(RANGE)
def test_every_run_is_checked():
    loop = estimator()
    assert run(loop, turned(), "IZ", [0]).data.evs == pytest.approx(1, abs=1e-3)
    with pytest.raises(qs.QuiesceError, match="does not conserve"):
        run(loop, turned(), "IZ", [1])


def test_the_right_mean_and_parity_are_not_enough():
    circuit = QuantumCircuit(6)  # no particles or four
    circuit.h(0)
    circuit.cx(range(3), range(1, 4))
    with pytest.raises(qs.QuiesceError, match="does not conserve the square"):
        run(estimator(conserved=[(NUMBER, 2)]), circuit, "IIIIIZ")


@pytest.mark.parametrize("method", ["none", "zne"])
@tolerates(BIAS, NO_DECAY, RANGE, UNSELECTED)
def test_a_slight_breach_counts_as_a_bias(method):
    # The parity is off by t²/2, and selection would move ⟨X⟩ by t.
    assert_covers(run(estimator(method), turned(), "IX", [0.04]).data, np.sin(0.04))


@pytest.mark.parametrize("method", ["none", "auto"])
@pytest.mark.parametrize("dynamic", [True, False], ids=["dynamic", "too much work"])
@tolerates(BIAS, NO_DECAY, RANGE)
@expects(UNSELECTED)
def test_what_cannot_be_checked_is_judged_by_the_data(monkeypatch, method, dynamic):
    monkeypatch.setattr(claims, "_WORK", 0)
    monkeypatch.setattr(claims, "_LEAST_WORK", 0)
    angles = np.array([0, 0.1, 0.3, 1])
    data = run(estimator(method), turned(dynamic=dynamic), "IZ", angles[:, None]).data
    assert_covers(data, np.cos(angles))
    assert data.evs[-1] == pytest.approx(np.cos(1), abs=0.01)


def test_a_proven_claim_adds_no_bias():
    result = run(estimator("none", [(NUMBER, 2), (SPIN, 0)]), near_hartree_fock(), ENERGY)
    assert "selection" not in result.metadata["bias_terms"]
