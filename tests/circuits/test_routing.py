"""Routing, in the Estimator and in the layout plugin: control flow, and circuits that fit."""

from functools import cache

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import (
    BreakLoopOp,
    ContinueLoopOp,
    ForLoopOp,
    Parameter,
    SwitchCaseOp,
    WhileLoopOp,
)
from qiskit.circuit.library import QFTGate, UnitaryGate
from qiskit.quantum_info import Pauli, SparsePauliOp, Statevector, random_unitary
from qiskit.transpiler import InstructionProperties

import quiesce as qs
from quiesce.circuits.layered import Layered
from quiesce.circuits.legality import fits_target
from quiesce.circuits.structure import active_qubits
from quiesce.device import Device
from quiesce.planning import transpiling
from quiesce.planning.translation import route, translate
from quiesce.terms import to_labels
from tests.devices import line
from tests.differential.reference import final_states
from tests.layouts.shapes import make_target
from tests.warned import BIAS, ROUTING, tolerates

FLOW = {
    "for_loop": ForLoopOp,
    "while_loop": WhileLoopOp,
    "switch_case": SwitchCaseOp,
    "break_loop": BreakLoopOp,
    "continue_loop": ContinueLoopOp,
}


@cache
def dynamic_line(size, error=0.01):
    target = line(size, error=lambda edge: error * (1 + edge / size))
    for name, operation in FLOW.items():
        target.add_instruction(operation, name=name)
    return target


def all_pairs(circuit, angle):
    for a in range(4):
        circuit.ry(angle + 0.3 * a, a)
        for b in range(a):
            circuit.cx(b, a)


def leaving_early(kind, jump):
    """A loop that needs swaps, and that a jump leaves in one of two measured branches."""
    circuit = QuantumCircuit(5, 2)
    leave = getattr(circuit, jump)
    circuit.ry(2.0, 4)
    circuit.measure(4, 0)
    circuit.cx(4, 1)
    with circuit.while_loop((1, 0)) if kind == "while" else circuit.for_loop(range(2)) as index:
        all_pairs(circuit, 0.4 + index if kind == "index" else 0.4)
        if kind == "while":
            circuit.reset(4)
            circuit.x(4)
            circuit.measure(4, 1)
        if kind == "own swap":
            circuit.swap(0, 2)
        if kind == "switch":
            with circuit.switch(circuit.clbits[0]) as case:
                with case(1):
                    circuit.cx(3, 0)
                    leave()
                with case(0):
                    circuit.cx(0, 2)
        elif kind == "nested":
            with circuit.if_test((1, 0)):
                circuit.cx([0, 1], [3, 3])
                with circuit.for_loop(range(2)):
                    circuit.cx([0, 0], [2, 1])
                    with circuit.if_test((0, 0)):
                        leave()
                with circuit.if_test((0, 0)) as otherwise:
                    circuit.cx(2, 0)
                with otherwise:
                    circuit.cx(1, 2)
                    leave()
        else:
            with circuit.if_test((0, 1)):
                leave()
        circuit.cx([3, 2], [0, 0])
    circuit.cx(0, 3)
    return circuit


TERMS = SparsePauliOp(["IIIIZ", "IIIZI", "IIZII", "IZIII", "ZIIII", "IXIIX", "IZXII"])
KINDS = ["for", "index", "while", "switch", "nested", "own swap"]


def exact(circuit, terms):
    states = final_states(circuit, np.zeros(circuit.num_parameters))
    return [sum(state.expectation_value(term) for state in states).real for term in terms]


@tolerates(ROUTING)
@pytest.mark.parametrize("jump", ["break_loop", "continue_loop"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_jump_finds_the_qubits_back_in_their_places(kind, jump):
    circuit = leaving_early(kind, jump)
    estimator = qs.Estimator(qs.Simulator(dynamic_line(6), scale=0), "none")
    values = estimator.run([(circuit, list(TERMS))], precision=0).result()[0].data.evs
    assert values == pytest.approx(exact(circuit, TERMS), abs=2e-4)


@pytest.mark.parametrize(
    ("level", "error", "options"),
    [(0, 0.01, {}), (2, 0.01, {}), (1, 0, {}), (1, 0.01, {"initial_layout": [5, 0, 2, 4, 1]})],
    ids=["level 0", "level 2", "no rates", "given layout"],
)
@pytest.mark.parametrize("jump", ["break_loop", "continue_loop"])
@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "index"])
def test_the_plugin_undoes_its_swaps_before_a_jump(kind, jump, level, error, options):
    circuit, target = leaving_early(kind, jump), dynamic_line(6, error)
    options = {"layout_method": "quiesce", "seed_transpiler": 1, **options}
    placed = transpile(circuit, target=target, optimization_level=level, **options)
    assert fits_target(placed, Device.read(target))
    moved = TERMS.apply_layout(placed.layout)
    assert exact(placed, moved) == pytest.approx(exact(circuit, TERMS), abs=2e-4)


def in_a_block(kind, gate):
    circuit = QuantumCircuit(3, 1)
    circuit.h([0, 1])
    circuit.measure(0, 0)
    blocks = {
        "if": lambda: circuit.if_test((0, 1)),
        "while": lambda: circuit.while_loop((0, 1)),
    }
    with blocks[kind]():
        gate(circuit)
        circuit.measure(0, 0)
    return circuit


WIDE_GATES = {
    "toffoli": lambda circuit: circuit.ccx(0, 1, 2),
    "fredkin": lambda circuit: circuit.cswap(0, 1, 2),
    "qft": lambda circuit: circuit.append(QFTGate(3), range(3)),
    "unitary": lambda circuit: circuit.append(UnitaryGate(random_unitary(8, seed=0)), range(3)),
}


@pytest.mark.parametrize("kind", ["if", "while"])
@pytest.mark.parametrize("gate", WIDE_GATES)
def test_a_wide_gate_in_a_block_lands_on_neighbours(kind, gate):
    circuit, target = in_a_block(kind, WIDE_GATES[gate]), dynamic_line(30)
    assert route(circuit, Device.read(target)).layered.width == 3
    options = {"target": target, "layout_method": "quiesce", "seed_transpiler": 0}
    for level in 1, 2:
        assert len(active_qubits(transpile(circuit, optimization_level=level, **options))) == 3


def test_a_toffoli_in_a_branch_costs_one_swap_there_and_back(fez):
    circuit = in_a_block("if", WIDE_GATES["toffoli"])
    placed = transpile(circuit, fez, layout_method="quiesce", seed_transpiler=0)
    assert len(active_qubits(placed)) == 3
    assert Layered.of(placed).pairs.sum() <= 6 + 3 + 3
    ours = route(circuit, Device.read(fez)).layered
    assert ours.width == 3
    assert ours.pairs.sum() <= 6 + 1 + 3  # the first swap merges with a cx


def bricks(width, layers, angle, swap=QuantumCircuit.swap):
    circuit = QuantumCircuit(width)
    for layer in range(layers):
        circuit.rx(0.3 + 0.1 * layer, range(layer % 2, width))
        for left in range(layer % 2, width - 1, 2):
            circuit.rzz(angle, left, left + 1)
            swap(circuit, left, left + 1)
    return circuit


def three_cx(circuit, a, b):
    circuit.cx([a, b, a], [b, a, b])


def after_a_barrier(circuit, a, b):
    circuit.barrier(a, b)
    circuit.swap(a, b)


@pytest.mark.parametrize("angle", [0.4, Parameter("t")], ids=["bound", "unbound"])
@pytest.mark.parametrize(
    ("swap", "each"), [(QuantumCircuit.swap, 3), (three_cx, 3), (after_a_barrier, 5)]
)
def test_a_swap_network_that_fits_is_never_made_worse(swap, each, angle):
    circuit = bricks(8, 6, angle, swap)
    translation = translate(circuit, Device.read(line(10)))
    assert translation.layered.pairs.sum() <= each * 21
    assert translation.layered.layers[1] <= each * 6
    assert (translation.routing_gates, translation.warnings) == (0, ())
    values = [0.4] * circuit.num_parameters
    before = Statevector(circuit.assign_parameters(values))
    after = Statevector(translation.circuit.assign_parameters(values))
    terms = np.eye(8, dtype=np.uint8) * 2
    for own, moved in zip(to_labels(terms), to_labels(translation.map_terms(terms)), strict=True):
        expected = before.expectation_value(Pauli(own))
        assert after.expectation_value(Pauli(moved)) == pytest.approx(expected, abs=1e-6)


def test_a_long_swap_network_runs_as_written(torino):
    circuit = bricks(60, 14, 0.4)
    translation = route(circuit, Device.read(torino))
    assert (translation.layered.width, translation.layered.layers[1]) == (60, 3 * 14)


def test_swaps_that_only_relabel_are_still_dropped():
    circuit = QuantumCircuit(3)
    circuit.ry(0.3, 0)
    circuit.cx(0, 1)
    circuit.swap(1, 2)
    circuit.ry(0.3, [1, 2])
    assert route(circuit, Device.read(line(4))).layered.pairs.sum() == 1


@tolerates("may not be the best")
def test_the_users_numbering_serves_where_the_search_gives_up(nighthawk, monkeypatch):
    monkeypatch.setattr(transpiling, "FIT_WORK", 10_000)
    device, rng = Device.read(nighthawk), np.random.default_rng(0)
    circuit = QuantumCircuit(device.num_qubits)
    for a, b in device.arcs[device.live_arcs].tolist():
        if a < b and rng.random() < 0.6:
            circuit.cx(a, b)
    translation = route(circuit, device)
    assert translation.layout == tuple(active_qubits(circuit))
    assert translation.layered.pairs.sum() == len(circuit)
    placed = transpile(circuit, nighthawk, optimization_level=1, layout_method="quiesce")
    assert placed.count_ops()["cz"] == len(circuit)


@tolerates(BIAS)
@pytest.mark.parametrize("method", ["auto", "zne", "pea"])
@pytest.mark.parametrize("dead", ["coupler", "readout"])
def test_a_transpiled_circuit_leaves_dead_parts_and_keeps_its_gates(dead, method):
    target = line(7, error=lambda edge: 1.0 if (edge, dead) == (1, "coupler") else 0.01)
    if dead == "readout":
        target.update_instruction_properties("measure", (1,), InstructionProperties(1e-6, 1.0))
    circuit = QuantumCircuit(3)
    circuit.ry(0.5, range(3))
    circuit.cx([0, 1, 1, 1], [1, 2, 2, 2])
    placed = transpile(circuit, target=target, initial_layout=range(3), optimization_level=0)
    pub = placed, SparsePauliOp("ZII").apply_layout(placed.layout)
    estimator = qs.Estimator(qs.Simulator(target), method, shots=400_000, seed=0)
    assert estimator.plan([pub])[0].two_qubit_gates == (4, 4)
    with pytest.warns(qs.QuiesceWarning, match="dead.*moved"):
        data = estimator.run([pub]).result()[0].data
    assert data.evs == pytest.approx(np.cos(0.5) ** 3, abs=0.015)


def test_a_transpiled_circuit_that_fits_nowhere_else_is_routed():
    ring = [(qubit, (qubit + 1) % 4) for qubit in range(4)]
    target = make_target(4, ring + [pair[::-1] for pair in ring])
    for pair in (1, 2), (2, 1):
        target.update_instruction_properties("cz", pair, InstructionProperties(error=1.0))
    circuit = QuantumCircuit(4)
    circuit.ry(0.5, range(4))
    circuit.cx(*zip(*ring, strict=True))
    placed = transpile(circuit, target=target, initial_layout=range(4), optimization_level=1)
    translation = translate(placed, Device.read(target))
    assert translation.displaced
    assert translation.score < 1
    terms = np.eye(4, dtype=np.uint8) * 3
    before, after = Statevector(circuit), Statevector(translation.circuit)
    for own, moved in zip(to_labels(terms), to_labels(translation.map_terms(terms)), strict=True):
        expected = before.expectation_value(Pauli(own))
        assert after.expectation_value(Pauli(moved)) == pytest.approx(expected, abs=1e-6)
