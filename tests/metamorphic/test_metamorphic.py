"""Under noise, what should not matter changes no plan, or no value beyond its error bar."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from qiskit import QuantumCircuit

import quiesce as qs
from tests.devices import drift
from tests.metamorphic.cases import (
    COUPLERS,
    QUBITS,
    SPECIAL_ANGLES,
    Case,
    assert_agree,
    assert_same,
    design,
    each_case,
)
from tests.versions import fake

pytestmark = [each_case, pytest.mark.filterwarnings("ignore::quiesce.QuiesceWarning")]

# These weigh or rank all the layouts of the device, so they miss even those that they do not run.
_OVER_LAYOUTS = ("ff", "clp", "balanced")
_fake = cache(fake)


@pytest.fixture(autouse=True)
def _counted(record_property):
    record_property("circuits", 1)


def test_avoiding_an_unused_qubit(number):
    case = Case.draw(number, "avoid")
    usual = case.reference()
    used = {qubit for variant in usual.variants for qubit in variant.layout}
    if not (unused := sorted(set(range(QUBITS)) - used)):
        pytest.skip("The method uses every qubit.")
    qubit = int(case.random.choice(unused))
    coupler = next(pair for pair in COUPLERS if qubit in pair)
    found = case.run(estimator=case.estimator(avoid=[qubit if number % 4 < 3 else coupler]))
    if case.method in _OVER_LAYOUTS:
        assert_agree(found, usual)
    else:
        assert_same(found, usual)


def test_relabelling_the_qubits(number):
    case = Case.draw(number, "relabel")
    width = case.circuit.num_qubits + 1  # an idle qubit among them
    labels = case.random.permutation(width)[:-1].tolist()
    circuit = QuantumCircuit(width).compose(case.circuit, labels)
    observables = [each.apply_layout(labels, width) for each in case.observables]
    usual = case.reference()
    assert_agree(case.run((circuit, observables, [case.angle])), usual)


def test_the_order_of_terms_and_observables(number):
    case = Case.draw(number, "terms")
    shuffled = [each[case.random.permutation(len(each))] for each in case.observables[::-1]]
    usual = case.reference()
    assert_agree(case.run((case.circuit, shuffled, [case.angle])), usual, pick=[1, 0])


def test_the_order_of_pubs(number):
    case = Case.draw(number, "pubs")
    other = case.circuit, case.observables, [case.random.choice(SPECIAL_ANGLES)]
    usual = case.reference()
    replace(case, angle=other[2][0]).reference()
    for place, pubs in enumerate([[case.pub, other], [other, case.pub]]):
        found = case.estimator().run(pubs, precision=case.precision).result()[place]
        assert_agree(found, usual)


def test_a_repeated_observable(number):
    case = Case.draw(number, "repeat")
    usual = case.reference()
    found = case.run((case.circuit, [*case.observables, case.observables[0]], [case.angle]))
    assert found.data.evs[2] == pytest.approx(found.data.evs[0], abs=1e-9)
    assert_agree(found, usual, pick=[2, 1])


def test_a_unit_of_energy(number):
    case = Case.draw(number, "unit")
    unit = 2.0 ** case.random.choice([-14, 10, 30])  # a power of two rounds nothing
    scaled = replace(
        case,
        observables=[unit * each for each in case.observables],
        precision=case.precision and unit * case.precision,
    )
    usual, found = case.reference(), scaled.run()
    assert design(found) == design(usual)
    assert found.metadata["shots"] == pytest.approx(usual.metadata["shots"], rel=0.01)
    assert_agree(found, usual, unit=unit)


def test_a_fake_backend_and_its_simulator(number):
    case = Case.draw(number, "fake")
    backend = _fake(case.random.choice(["FakeManilaV2", "FakeGuadalupeV2"]))
    usual = case.reference(case.estimator(qs.Simulator(backend)))
    assert_same(case.run(estimator=case.estimator(backend)), usual)


def test_an_earlier_run_at_a_special_angle(number):
    case = Case.draw(number, "earlier")
    estimator = case.estimator()
    special = case.random.choice(SPECIAL_ANGLES) if number % 3 == 2 else 0.0
    usual = case.reference()
    replace(case, angle=special).reference(estimator)
    assert_agree(case.run(estimator=estimator), usual)


def test_a_sweep_that_starts_at_zero(number):
    case = Case.draw(number, "sweep")
    usual = case.reference()
    sweep = np.array([0, case.angle / 2, case.angle]).reshape(3, 1, 1)
    forward, backward = (
        case.run((case.circuit, case.observables, angles)) for angles in (sweep, sweep[::-1])
    )
    assert design(forward) == design(backward)
    assert_agree(forward, usual, pick=2)
    assert_agree(backward, usual, pick=0)


def test_an_earlier_run_before_the_device_drifted(number):
    case = replace(Case.draw(number, "drift"), precision=0.004)
    device = case.simulator()
    estimator = case.estimator(device, calibration=case.target)  # the drift is not published
    case.reference(estimator)
    drift(device, case.with_worse_readout(case.random.uniform(1.1, 4)).simulator(scale=1.3))
    fresh = case.reference(case.estimator(device, calibration=case.target))
    assert_agree(case.run(estimator=estimator), fresh)


def test_saving_and_loading(number, tmp_path):
    case = Case.draw(number, "save")
    usual = case.reference()
    usual.save(tmp_path / "run.quiesce")
    assert_same(qs.load(tmp_path / "run.quiesce"), usual)
