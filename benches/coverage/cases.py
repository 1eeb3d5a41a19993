"""Seeded circuits on simulated devices, deep enough to leave from 95% to 10% of the signal."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_ibm_runtime import fake_provider

import quiesce as qs

DEVICES = ("FakeFez", "FakePittsburgh", "FakeTorino", "FakeKingston", "FakeSherbrooke")
SHOTS = (30_000, 100_000, 1_000_000)


def _sites(width, letter):
    return [SparsePauliOp.from_sparse_list([(letter, [q], 1)], width) for q in range(width)]


def _bonds(width, letters):
    bonds = [(2 * letter, [q, q + 1], 1) for letter in letters for q in range(width - 1)]
    return SparsePauliOp.from_sparse_list(bonds, width) / (width - 1)


def _neel(width):
    circuit = QuantumCircuit(width)
    circuit.x(range(0, width, 2))
    return circuit


def ising(width, layers, rng):
    circuit = qs.trotter(qs.models.ising(width), layers * rng.uniform(0.05, 0.25), layers)
    return circuit, [qs.models.magnetization(width), _sites(width, "Z")[1], _bonds(width, "Z")]


def heisenberg(width, layers, rng):
    steps = -(-2 * layers // 3)
    evolution = qs.trotter(qs.models.heisenberg(width), steps * rng.uniform(0.02, 0.15), steps)
    sites = _sites(width, "Z")
    return _neel(width).compose(evolution), [sites[0], sites[1], _bonds(width, "XYZ")]


def floquet(width, layers, rng):
    circuit, (kick, field) = QuantumCircuit(width), rng.uniform([0.2, 0], [0.7, 0.4])
    for _ in range(layers):
        circuit.rx(kick, range(width))
        circuit.rz(field, range(width))
        for qubit in (*range(0, width - 1, 2), *range(1, width - 1, 2)):
            circuit.rzz(np.pi / 3, qubit, qubit + 1)
    return circuit, [qs.models.magnetization(width), _sites(width, "Z")[0], _bonds(width, "Z")]


def ansatz(width, layers, rng):
    circuit, size = QuantumCircuit(width), rng.uniform(0.3, 1.5) / np.sqrt(layers)
    for _ in range(2 * layers):
        for qubit in range(width):
            circuit.ry(rng.normal(0, size), qubit)
        for qubit in (*range(0, width - 1, 2), *range(1, width - 1, 2)):
            circuit.cz(qubit, qubit + 1)
    energy = _bonds(width, "Z") + 0.5 * sum(_sites(width, "X")) / width
    return circuit, [energy, *_sites(width, "Z")[1:3]]


def echo(width, layers, rng):
    forward, kick = floquet(width, -(-layers // 2), rng)[0], QuantumCircuit(width)
    kick.barrier()
    kick.rx(rng.uniform(0.1, 0.6), range(width))
    kick.barrier()
    circuit = forward.compose(kick).compose(forward.inverse())
    return circuit, [qs.models.magnetization(width), _sites(width, "Z")[1], _bonds(width, "Z")]


FAMILIES = (ising, heisenberg, floquet, ansatz, echo)


@cache
def backend(name):
    return getattr(fake_provider, name)()


@dataclass(frozen=True)
class Case:
    name: str
    pub: tuple
    truth: np.ndarray
    simulator: qs.Simulator
    lifelike: bool
    shots: int


def case(seed):
    """Even seeds have gate noise with drift, and odd ones lifelike noise too."""
    rng = np.random.default_rng(seed)
    family, lifelike = FAMILIES[seed // 2 % len(FAMILIES)], bool(seed % 2)
    device, width = str(rng.choice(DEVICES)), int(rng.integers(4, 7))
    deepest = (40 if device == "FakeSherbrooke" else 130) / (1 + lifelike)
    layers = int(np.exp(rng.uniform(np.log(deepest / 25), np.log(deepest)))) + 1
    circuit, observables = family(width, layers, rng)
    state = Statevector(circuit)
    return Case(
        name=f"{family.__name__}({width}) × {layers} on {device}",
        pub=(circuit, observables),
        truth=np.array([state.expectation_value(each).real for each in observables]),
        simulator=qs.Simulator(backend(device), drift=0.3, lifelike=lifelike, seed=seed),
        lifelike=lifelike,
        shots=int(rng.choice(SHOTS)),
    )
