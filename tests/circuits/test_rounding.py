"""Angles near special ones survive translation, however many there are."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import HamiltonianGate, RZZGate
from qiskit.quantum_info import Operator, SparsePauliOp, random_unitary

import quiesce as qs
from quiesce.circuits.rounding import would_be_rounded, written_out
from quiesce.device import Device
from quiesce.planning.translation import route
from tests.differential.devices import device
from tests.differential.reference import distance
from tests.warned import ROUTING, quietly

WEAK = 5e-5
STEPS = 25
ALL_PAIRS = [(0, 1), (1, 2), (0, 2)]


def rotating_frame(circuit, a, b):
    circuit.rz(0.3, a)
    circuit.cz(a, b)
    circuit.rz(WEAK - 0.3, a)
    circuit.barrier()
    circuit.rxx(0.1, a, b)  # these two make resynthesis pay
    circuit.ryy(0.2, a, b)


# What one step does to a pair. Qiskit's levels 2 and 3 would lose the weak part of each.
PAIRS = {
    "a weak coupling": lambda c, a, b: c.rzz(WEAK, a, b),
    "written out": lambda c, a, b: (c.cx(a, b), c.rz(WEAK, b), c.cx(a, b), c.cz(a, b)),
    "a controlled phase": lambda c, a, b: c.cp(WEAK, a, b),
    "nearly isotropic": lambda c, a, b: (c.rxx(0.2, a, b), c.ryy(0.2 + WEAK, a, b)),
    "nearly a swap": lambda c, a, b: (c.rzz(WEAK, a, b), c.swap(a, b)),
    "nearly cancelling": lambda c, a, b: (c.rzz(0.3, a, b), c.rzz(WEAK - 0.3, a, b)),
    "a matrix": lambda c, a, b: c.unitary(RZZGate(WEAK).to_matrix(), [a, b]),
    "an evolution": lambda c, a, b: c.append(
        HamiltonianGate(SparsePauliOp("ZZ"), WEAK / 2), [a, b]
    ),
    "a rotating frame": rotating_frame,
}


def evolution(step, pairs):
    circuit = QuantumCircuit(3)
    circuit.h([0, 1, 2])
    for _ in range(STEPS):
        for pair in pairs:
            step(circuit, *pair)
    return circuit


@pytest.mark.parametrize("name", PAIRS)
def test_a_weak_part_of_each_step_adds_up(name):
    circuit = evolution(PAIRS[name], [(0, 1), (1, 2)])
    assert distance(route(circuit, Device.read(device("cz"))), circuit) < 1e-8


def test_a_weak_rotation_that_only_translation_lays_bare():
    circuit = QuantumCircuit(3)
    for _ in range(STEPS):
        circuit.rzx(3.5, 1, 2)
        circuit.rzz(np.pi / 2, 1, 2)
        circuit.cx(0, 1)
        circuit.rz(np.pi / 2 - WEAK, 1)
    assert distance(route(circuit, Device.read(device("line"))), circuit) < 1e-8


@pytest.mark.parametrize("kind", ["line", "ecr", "iswap", "fractional", "ions"])
def test_it_does_so_through_routing_and_in_other_gates(kind):
    circuit = evolution(PAIRS["a weak coupling"], ALL_PAIRS)
    estimator = qs.Estimator(qs.Simulator(device(kind), scale=0), "none", cut=False)
    with quietly(ROUTING):
        value = estimator.run([(circuit, "IZY")], precision=0).result()[0].data.evs
    assert value == pytest.approx(np.sin(STEPS * WEAK) * np.cos(STEPS * WEAK), abs=1e-8)


def test_exact_blocks_take_no_more_gates_than_any_other():
    def step(circuit, a, b):
        PAIRS["nearly isotropic"](circuit, a, b)
        circuit.rzz(0.1, a, b)

    translation = route(evolution(step, [(0, 1), (1, 2)]), Device.read(device("cz")))
    assert translation.layered.pairs.sum() == 3 * 2 * STEPS


def test_exact_blocks_merge_with_the_routers_swaps():
    def routed(angle):
        circuit = evolution(lambda c, a, b: (c.rzz(angle, a, b), c.rx(0.4, a)), ALL_PAIRS)
        return route(circuit, Device.read(device("line"))).layered.pairs.sum()

    assert routed(WEAK) <= 1.05 * routed(0.3)


def test_special_and_arbitrary_angles_are_left_to_qiskit():
    rng = np.random.default_rng(0)

    def step(circuit, a, b):
        circuit.rxx(rng.choice([0, np.pi / 2, rng.normal()]), a, b)
        circuit.ryy(rng.choice([0, np.pi / 2, rng.normal()]), a, b)
        circuit.rz(rng.choice([0, np.pi, rng.normal()]), a)

    assert not would_be_rounded(evolution(step, [(0, 1), (1, 2)]))


@pytest.mark.parametrize("special", [(0, 0, 0), (1, 0, 0), (1, 1, 0), (1, 1, 1), (0.3, 0.3, -0.3)])
def test_a_matrix_that_is_written_out_keeps_its_phase_too(special):
    rng, circuit = np.random.default_rng(0), QuantumCircuit(2, global_phase=0.4)
    angles = np.multiply(special, np.pi / 2) + WEAK * rng.uniform(-1, 1, 3)
    for name, angle in zip(("rxx", "ryy", "rzz"), angles, strict=True):
        getattr(circuit, name)(angle, 0, 1)
    circuit.unitary(random_unitary(2, seed=rng), 0)
    matrix = Operator(circuit).data
    assert abs(Operator(written_out(matrix)).data - matrix).max() < 1e-9
