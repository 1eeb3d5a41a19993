"""Observables in any units, with round-off in them, or with nothing in them."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.primitives.containers.observables_array import ObservablesArray
from qiskit.quantum_info import Pauli, SparseObservable, SparsePauliOp

import quiesce as qs
from quiesce.planning.pubs import read_pub
from tests.devices import Scripted, line
from tests.workloads import ghz

FORMS = [SparsePauliOp.from_list, SparseObservable.from_list, dict]
TILTED = QuantumCircuit(2)
TILTED.ry(0.5, 0)
TILTED.ry(np.pi / 2, 1)


def values(observables):
    estimator = qs.Estimator(qs.Simulator(line(2)), "none")
    return estimator.run([(TILTED, observables)], precision=0).result()[0].data.evs


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("large", "part"), [("II", 1), ("ZI", 0), ("XI", 1)])
def test_a_small_term_beside_a_large_one_is_kept(form, large, part):
    value = values(form([(large, 1), ("IZ", 1e-9)]))
    assert (value - part) / 1e-9 == pytest.approx(np.cos(0.5), rel=1e-5)


def test_a_small_constant_is_kept():
    assert values({"II": 1e-12, "ZI": 1}) == pytest.approx(1e-12, abs=1e-15)


def test_round_off_costs_no_circuit():
    assert len(read_pub((TILTED, {"ZZ": 1, "XX": 1e-17, "YY": 0})).estimand.terms) == 1


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("unit", [1e-20, 1, 1e20])
def test_an_imaginary_part_is_judged_against_the_real_ones(form, unit):
    nearly = form([("IZ", unit * (1 + 1e-13j)), ("XY", unit * 1e-13j)])
    assert values(nearly) / unit == pytest.approx(np.cos(0.5))
    for terms in ([("IZ", unit * (1 + 1e-3j))], [("II", 1e9 * unit), ("IZ", 0.1j * unit)]):
        with pytest.raises(qs.QuiesceError, match="not Hermitian"):
            values(form(terms))


def test_a_paulis_phase_counts():
    assert values([{Pauli("-IZ"): 2}, {Pauli("iIZ"): 1j}]) / np.cos(0.5) == pytest.approx([-2, -1])


@pytest.mark.filterwarnings("ignore:.*(no clear decay|used the rescaled)")
@pytest.mark.parametrize("method", ["auto", "none", "zne", "vns", "guess"])
def test_a_zero_observable_is_zero(method):
    zeros = [SparsePauliOp("ZZ", 0), SparseObservable.zero(2), SparsePauliOp(["XI"] * 2, [1, -1])]
    for sampler in (None, Scripted()):
        device = line(2) if sampler else qs.Simulator(line(2))
        estimator = qs.Estimator(device, method, sampler=sampler, shots=500, seed=0)
        mixed, alone = estimator.run([(TILTED, [*zeros, "XI"]), (TILTED, zeros[0])]).result()
        assert mixed.data.evs == pytest.approx([0, 0, 0, 1], abs=0.02)
        assert not mixed.data.stds[:3].any()
        assert (alone.data.evs, alone.metadata["shots"]) == (0, 0)
        assert "0" in str(mixed)


@pytest.mark.parametrize("coefficient", [np.nan, np.inf, 1e-200, 1e200, 10**400])
def test_a_coefficient_that_no_variance_could_hold_is_refused(coefficient):
    with pytest.raises(qs.QuiesceError, match=r"NaN|other units|too large"):
        values({"ZZ": coefficient})


def test_ordinary_observables_are_read_as_qiskit_reads_them():
    given = [SparsePauliOp(["ZZ", "XI", "II", "ZZ"], [1, 0.3, 2, 0.5]), "0+", {"YX": 1, "IZ": -2}]
    assert read_pub((TILTED, given)).digest == read_pub((TILTED, ObservablesArray(given))).digest


@pytest.mark.filterwarnings("ignore:.*(off by more|no clear decay|used the rescaled)")
@pytest.mark.parametrize("method", ["auto", "zne", "vns", "guess", "ff", "balanced", "clp"])
def test_units_and_constants_change_no_methods_answer(torino, method):
    circuit = ghz(4)
    circuit.ry(0.4, range(4))
    circuit.rzz(0.3, 1, 2)
    operator = SparsePauliOp(["ZZII", "IIZZ", "XXXX"], [1, 0.5, -0.25])

    def run(unit, constant=0):
        observable = unit * operator + SparsePauliOp("IIII", constant * unit)
        estimator = qs.Estimator(torino, method, seed=0)
        result = estimator.run([(circuit, observable)], precision=0.02 * unit).result()[0]
        data = result.data
        scaled = np.array([data.evs - constant * unit, data.stds, data.biases]) / unit
        return [len(result.variants), result.metadata["shots"], *scaled]

    usual = pytest.approx(run(1.0), rel=1e-5, nan_ok=True)
    assert [run(2.0**-190), run(2.0**190), run(2.0**-30, 2.0**30)] == [usual] * 3
