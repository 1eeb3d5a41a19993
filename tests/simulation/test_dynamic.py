"""Sums over branches, against closed forms and Aer's shots."""

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit.classical import expr, types
from qiskit.circuit.library import RGate
from qiskit.providers.fake_provider import GenericBackendV2

import quiesce as qs
from quiesce.errors import InputError, LimitError
from quiesce.simulation import branches
from tests.simulation.support import exact_values, measure, moments, z_terms

BACKEND = GenericBackendV2(16, ["cx", "h", "x", "z", "ry", "sx", "rz"], control_flow=True, seed=3)


def values(circuit, **options):
    width = circuit.num_qubits
    return exact_values(qs.Simulator(BACKEND, **options), circuit, range(width), z_terms(width))


def blank(qubits, bits):
    return QuantumCircuit(QuantumRegister(qubits), ClassicalRegister(bits, "c"))


def teleportation():
    circuit = blank(3, 2)
    circuit.ry(0.7, 0)
    circuit.h(1)
    circuit.cx(1, 2)
    circuit.cx(0, 1)
    circuit.h(0)
    circuit.measure([0, 1], [0, 1])
    with circuit.if_test((1, 1)):
        circuit.x(2)
    with circuit.if_test((0, 1)):
        circuit.z(2)
    return circuit, [0, 0, np.cos(0.7)]


def switch():
    circuit = blank(3, 2)
    circuit.h([0, 1])
    circuit.measure([0, 1], [1, 0])
    with circuit.switch(circuit.cregs[0]) as case:
        with case(1, 2):
            circuit.ry(1.0, 2)
        with case(0):
            circuit.x(0)
        with case(case.DEFAULT):
            circuit.x(2)
    return circuit, [-0.5, 0, np.cos(1) / 2]


def repeat_until_success():
    circuit = blank(2, 1)
    with circuit.while_loop((0, 0)):
        circuit.h(0)
        circuit.x(1)
        circuit.measure(0, 0)
    return circuit, [-1, -1 / 3]


def loop_with_jumps():
    circuit = blank(2, 1)
    with circuit.for_loop(range(1, 4)) as index:
        circuit.reset(0)
        circuit.h(0)
        circuit.measure(0, 0)
        with circuit.if_test((0, 1)) as otherwise:
            circuit.break_loop()
        with otherwise:
            circuit.ry(index / 4, 1)
            circuit.continue_loop()
        circuit.x(1)
    return circuit, [-0.75, np.cos([0, 0.25, 0.75, 1.5]) @ [1 / 2, 1 / 4, 1 / 8, 1 / 8]]


def stored_expressions():
    circuit = blank(3, 2)
    register = circuit.cregs[0]
    circuit.h([0, 1])
    circuit.measure([0, 1], [0, 1])
    both = circuit.add_var("both", expr.logic_and(register[0], register[1]))
    copy = circuit.add_var("copy", expr.bit_not(register))
    circuit.store(register[0], False)
    with circuit.if_test(expr.logic_or(both, expr.equal(copy, expr.lift(2, types.Uint(2))))):
        circuit.x(2)
    circuit.cx(0, 2)
    return circuit, [0, 0, 1]


CASES = [teleportation, switch, repeat_until_success, loop_with_jumps, stored_expressions]


@pytest.mark.parametrize("case", CASES)
def test_noiseless_values_have_their_closed_form(case):
    circuit, expected = case()
    assert np.allclose(values(circuit, scale=0), expected, atol=1e-11)


@pytest.mark.parametrize("case", CASES[:-1])  # Aer has no Boolean variables
def test_noisy_values_equal_aers_shots(case, monkeypatch):
    circuit, _ = case()
    options = {"scale": 40, "reset_error": 0.2}
    expected, terms = values(circuit, **options), z_terms(circuit.num_qubits)
    monkeypatch.setattr(branches, "MAX_WIDTH", 0)
    simulator = qs.Simulator(BACKEND, **options)
    outcome = measure(simulator, circuit, range(len(terms)), [terms], shots=6_000)
    assert outcome.engine == "aer"
    assert np.allclose(moments(outcome.samples[0], terms)[0], expected, atol=0.05)


@pytest.mark.parametrize("registers", [False, True])
def test_repeated_readouts_stay_a_few_branches(registers, monkeypatch):
    monkeypatch.setattr(branches, "_MAX_BRANCHES", 4)
    copies = [ClassicalRegister(2) for _ in range(11)]
    circuit = QuantumCircuit(QuantumRegister(3), *copies)
    for qubit in range(2):
        for copy in copies:
            circuit.measure(qubit, copy[qubit])
    parity = expr.lift(copies[0] if registers else copies[0][0])
    for copy in copies[1:]:
        parity = expr.bit_xor(parity, copy if registers else copy[0])
    with circuit.if_test(expr.index(parity, 0) if registers else parity):
        circuit.x(2)
    contrast = 1 - 2 * 10 * np.array([BACKEND.target["measure"][(q,)].error for q in range(3)])
    found = values(circuit, scale=10, one_qubit_noise=False)
    assert found[2] == pytest.approx(contrast[0] ** 11 * contrast[2])


def test_a_wide_dynamic_ghz_state_goes_to_aer():
    circuit = blank(15, 7)
    circuit.h(range(0, 15, 2))
    for helper in range(1, 15, 2):
        circuit.cx(helper - 1, helper)
        circuit.cx(helper + 1, helper)
        circuit.measure(helper, helper // 2)
    parity = expr.lift(False)
    for bit in range(7):
        parity = expr.bit_xor(parity, circuit.clbits[bit])
        with circuit.if_test(parity):
            circuit.x(2 * bit + 2)
    ends = z_terms(15)[:1] + z_terms(15)[-1:]
    outcome = measure(qs.Simulator(BACKEND, scale=0), circuit, range(15), [ends], shots=100)
    assert (outcome.engine, moments(outcome.samples[0], ends)[0]) == ("aer", 1)
    with pytest.raises(LimitError, match="15 qubits, past the limit of 12"):
        values(circuit)


def test_an_endless_loop_is_refused(monkeypatch):
    monkeypatch.setattr(branches, "_MAX_ROUNDS", 50)
    circuit = blank(1, 1)
    with circuit.while_loop((0, 0)):
        circuit.x(0)
    with pytest.raises(InputError, match="still running"):
        values(circuit)


def test_plain_loops_and_boxes_need_no_branches():
    circuit = QuantumCircuit(16)
    with circuit.for_loop(range(3)) as index, circuit.box():
        circuit.ry(index / 2, 5)
    assert values(circuit, scale=0)[5] == pytest.approx(np.cos(1.5))


def test_a_loops_index_reaches_a_gate_that_was_appended_as_an_object():
    circuit = QuantumCircuit(2)
    with circuit.for_loop(range(3)) as index:
        circuit.append(RGate(index / 2, 0.3), [0])
        circuit.reset(1)
    simulator = qs.Simulator(GenericBackendV2(2, ["cx", "r"], control_flow=True, seed=3), scale=0)
    assert exact_values(simulator, circuit, range(2), z_terms(2))[0] == pytest.approx(np.cos(1.5))
