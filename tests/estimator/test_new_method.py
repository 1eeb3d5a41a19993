"""A method is a design and a fit, and needs no change elsewhere."""

import runpy
from dataclasses import dataclass

import numpy as np
import pytest
from numpy.typing import NDArray

import quiesce as qs
from quiesce import methods
from quiesce.codec import saved_as
from quiesce.methods import Method
from quiesce.planning.plan import Plan
from tests.devices import line
from tests.workloads import ghz


@saved_as("toy")
@dataclass(frozen=True, eq=False)
class ToyDesign:
    factors: NDArray[np.float64]


@dataclass(frozen=True, kw_only=True)
class Toy(Method):
    """Multiply each term by exp(strength·d), where d is the decay that the calibration predicts."""

    name = "toy"
    _design = ToyDesign

    strength: float = 1.0

    def _plan(self, problem):
        return Plan([problem.variant()], ToyDesign(np.exp(self.strength * problem.gate_decay)))

    def _combine(self, plan, data):
        factors = plan.design.factors
        return data.sum_terms(factors * data.means[0], data.jacobian({0: factors}))


PUB = (ghz(3), ["XXX", "ZIZ"])


@pytest.fixture(scope="module")
def estimator():
    device = qs.Simulator(line(3, error=lambda edge: 0.03))
    return qs.Estimator(device, Toy(strength=0.9), cut=False, shots=100_000, seed=0)


@pytest.fixture(scope="module")
def result(estimator):
    return estimator.run([PUB]).result()[0]


def test_it_runs_and_gets_error_bars(result):
    assert (result.data.raw_evs < 0.95).all()
    assert result.data.evs == pytest.approx([1, 1], abs=0.03)
    factors = result.data.evs / result.data.raw_evs
    assert result.data.stds == pytest.approx(factors * result.combine(method="none").data.stds)


def test_it_can_be_planned(estimator):
    (preview,) = estimator.plan([PUB])
    assert (preview.method, preview.shots) == ("toy", 100_000)


def test_it_is_saved_and_opened(result, tmp_path):
    result.save(tmp_path / "run")
    loaded = qs.load(tmp_path / "run")
    assert loaded._record.method == Toy(strength=0.9)
    np.testing.assert_array_equal(loaded.data.evs, result.data.evs)
    np.testing.assert_array_equal(loaded.data.stds, result.data.stds)


def test_no_other_method_takes_its_design(result):
    with pytest.raises(qs.QuiesceError, match="'zne' cannot combine"):
        result.combine(method="zne")


def test_a_new_file_is_a_new_name(tmp_path):
    (tmp_path / "dropped_in.py").touch()
    found = runpy.run_path(methods.__file__, {"__path__": [*methods.__path__, str(tmp_path)]})
    assert found["NAMES"] == (*methods.NAMES, "dropped_in")


@pytest.mark.parametrize("name", methods.NAMES)
def test_each_file_has_the_method_of_its_name(name):
    assert methods.method_class(name).__module__ == f"quiesce.methods.{name}"
