"""Plans, refusals and runs agree, and no precision is refused that the shots can reach."""

import re

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter

import quiesce as qs
from quiesce.execution.meter import duration
from quiesce.planning.pubs import read_pub
from tests.chemistry.hydrogen import ENERGY, NUMBER, SPIN, near_hartree_fock
from tests.devices import line
from tests.warned import BIAS, NO_DECAY, RANGE, expects, tolerates
from tests.workloads import ghz, tilted

pytestmark = tolerates(BIAS, NO_DECAY, RANGE)
DEVICE = qs.Simulator(line(12, error=lambda edge: 0.002, readout=0.002))


def nearly_at_rest(width):
    circuit = QuantumCircuit(width)
    circuit.rx(0.05, range(width))
    circuit.rzz(0.3, range(width - 1), range(1, width))
    return circuit


@pytest.mark.parametrize("method", ["none", "zne"])
@pytest.mark.parametrize("conserved", [[("ZZZZZZ", 1)], [(NUMBER, 2), (SPIN, 0)]])
@pytest.mark.parametrize("observable", [ENERGY, "IIIZII"], ids=["energy", "Z"])
def test_selection_is_forecast_like_any_run(method, conserved, observable):
    estimator = qs.Estimator(DEVICE, method, conserved=conserved, seed=0)
    pub = near_hartree_fock(1.0), observable, None, 0.004
    multibackend = estimator._connection.multibackend(estimator._connection.devices())
    (sized,) = estimator._sized([read_pub(pub)], multibackend)
    (run,) = estimator._starter.runs(sized, multibackend)
    spent = estimator.run([pub]).result()[0].metadata["shots"]
    assert spent / 5 < run.forecast.budget < 5 * spent


@pytest.mark.parametrize(
    ("pub", "method"),
    [
        ((ghz(4), "ZZZZ"), "none"),
        ((ghz(4), "ZZZZ"), "auto"),
        ((nearly_at_rest(12), "I" * 11 + "Z"), "none"),  # too wide to be tried
    ],
)
def test_a_state_of_little_variance_is_not_refused(pub, method):
    estimator = qs.Estimator(DEVICE, method, max_shots=500_000, cut=False, seed=0)
    assert "refuse" not in str(estimator.plan([pub], precision=0.001))
    result = estimator.run([pub], precision=0.001).result()[0]
    assert result.data.stds <= 0.001
    assert result.metadata["method"] == method.replace("auto", "zne")


@expects("no more were spent", "missed the precision")
def test_where_no_forecast_can_tell_a_small_pilot_does():
    estimator = qs.Estimator(DEVICE, "none", max_shots=500_000, cut=False, seed=0)
    pubs = [(nearly_at_rest(12), "I" * 11 + "X", None, 0.001)]
    assert "may need more than max_shots" in str(estimator.plan(pubs))
    assert estimator.run(pubs).result()[0].metadata["shots"] < 5000


def test_a_refusal_gives_the_shots_of_the_plan():
    estimator = qs.Estimator(DEVICE, "none", max_shots=10**5, seed=0)
    pubs = [(tilted(), "ZZ", None, 0.001)]
    (plan,) = estimator.plan(pubs)
    with pytest.raises(qs.QuiesceError, match=f"about {plan.shots:,} shots"):
        estimator.run(pubs).result()


@pytest.mark.parametrize("width", [3, 12])
def test_a_refusal_gives_the_seconds_of_the_plan(width):
    circuit = nearly_at_rest(width)
    circuit.ry(Parameter("t"), range(width))
    estimator = qs.Estimator(DEVICE, max_seconds=10, cut=False, seed=0)
    pubs = [(circuit, "Z" * width, np.linspace(0.2, 1, 40)[:, None])]
    plans = estimator.plan(pubs)
    assert "would be refused" in str(plans)
    with pytest.raises(qs.QuiesceError, match=re.escape(duration(plans.device_seconds))):
        estimator.run(pubs).result()
