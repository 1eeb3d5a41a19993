"""The walk over nested circuits."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import ForLoopOp
from qiskit.circuit.classical import expr
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit.transpiler import StagedPassManager

import quiesce as qs
from quiesce.circuits.nested import holds, keep, own_jumps, rewrite
from quiesce.errors import InputError
from tests.devices import line


def nested():
    circuit = QuantumCircuit(2, 2, global_phase=0.3)
    flag = circuit.add_var("flag", expr.lift(True))
    circuit.x(0)
    with circuit.while_loop((circuit.cregs[0], 0)):
        with circuit.for_loop(range(2)) as index:
            circuit.rx(index, 1)
            with circuit.if_test(flag):
                circuit.x(1)
                circuit.continue_loop()
        circuit.measure(0, 0)
        with circuit.if_test((0, 1)):
            circuit.break_loop()
    return circuit


def test_a_walk_that_keeps_everything_changes_nothing():
    circuit = nested()
    assert rewrite(circuit) == circuit


def test_the_walk_reaches_every_depth_from_the_inside_out():
    seen = []

    def write(built, item):
        seen.append(item.name)
        if item.name != "x":
            keep(built, item)

    circuit = nested()
    assert not holds(rewrite(circuit, write), "x")
    assert holds(circuit.data[-1].operation.blocks[0], "x")
    assert seen == [
        *("store", "x", "rx", "x", "continue_loop", "if_else", "for_loop"),
        *("measure", "break_loop", "if_else", "while_loop"),
    ]


def test_a_jump_belongs_to_the_innermost_loop():
    assert own_jumps(nested().data[-1].operation.blocks[0]) == {"break_loop"}


@pytest.mark.parametrize("level", range(4))
def test_a_loop_that_qiskit_has_routed_gives_its_value(level):
    target = line(8)
    target.add_instruction(ForLoopOp, name="for_loop")
    start, turn = QuantumCircuit(3), QuantumCircuit(3)
    start.ry(0.7, 0)
    turn.cx([0, 1, 0], [1, 2, 2])
    turn.ry(0.4, 1)
    looped = start.copy()
    looped.for_loop(range(3), None, turn, range(3), [])
    placed = transpile(
        looped, target=target, optimization_level=level, initial_layout=[5, 6, 7], seed_transpiler=0
    )
    terms = [SparsePauliOp(label) for label in ("ZII", "IZI", "IXZ")]
    state = Statevector(start.compose(turn.repeat(3)))
    pub = placed, [term.apply_layout(placed.layout) for term in terms]
    values = qs.Estimator(qs.Simulator(target), "none").run([pub], precision=0).result()[0].data.evs
    assert values == pytest.approx(np.real([*map(state.expectation_value, terms)]), abs=1e-6)


def test_a_panic_in_qiskit_becomes_an_error(monkeypatch):
    class PanicException(BaseException):
        pass

    def panic(*_, **__):
        raise PanicException("index out of bounds")

    circuit = QuantumCircuit(2)
    circuit.ry(0.3, 0)
    circuit.cx(0, 1)
    estimator = qs.Estimator(qs.Simulator(line(3)), "none")
    monkeypatch.setattr(StagedPassManager, "run", panic)
    for call in (
        lambda: estimator.plan([(circuit, "XX")]),
        lambda: estimator.run([(circuit, "XX")]).result(),
        lambda: qs.layouts.best(circuit, line(3)),
    ):
        with pytest.raises(InputError, match=r"Qiskit failed internally.*out of bounds"):
            call()
