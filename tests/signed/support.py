"""Circuits, observables and small devices for the methods that weight layouts."""

from itertools import combinations

import numpy as np
import rustworkx as rx
from qiskit import QuantumCircuit
from qiskit.circuit import Measure, Parameter
from qiskit.circuit.library import CZGate, RZGate, SXGate, XGate, efficient_su2
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit.transpiler import InstructionProperties, Target

import quiesce as qs


def device(couplers, *, one_qubit=0.0):
    """A `Target` from {(a, b): the error of its cz}."""
    size = 1 + max(max(pair) for pair in couplers)
    target = Target(num_qubits=size, description="bench")
    for gate, error in [(RZGate(Parameter("a")), 0.0), (SXGate(), one_qubit), (XGate(), one_qubit)]:
        target.add_instruction(
            gate, {(q,): InstructionProperties(error=error) for q in range(size)}
        )
    target.add_instruction(Measure(), {(q,): InstructionProperties(error=0.0) for q in range(size)})
    both_ways = {**couplers, **{pair[::-1]: error for pair, error in couplers.items()}}
    target.add_instruction(
        CZGate(), {p: InstructionProperties(error=e) for p, e in both_ways.items()}
    )
    return target


def ring_device(*errors):
    """Rings that do not touch, from the errors round each."""
    couplers, first = {}, 0
    for ring in errors:
        for step, error in enumerate(ring):
            couplers[first + step, first + (step + 1) % len(ring)] = float(error)
        first += len(ring)
    return device(couplers)


def complete_device(size, seed, typical=0.004):
    """Every pair coupled, with log-normal errors."""
    rng = np.random.default_rng(seed)
    return device({pair: typical * rng.lognormal(0, 0.7) for pair in all_pairs(size)})


def grid_device(rows, columns, seed, typical=0.004, **options):
    """A square lattice with log-normal errors."""
    rng = np.random.default_rng(seed)
    pairs = rx.generators.grid_graph(rows, columns).edge_list()
    return device({pair: typical * rng.lognormal(0, 0.7) for pair in pairs}, **options)


def with_errors_times(scale, target):
    return device({pair: scale * rates.error for pair, rates in target["cz"].items()})


def all_pairs(size):
    return list(combinations(range(size), 2))


def ring(size):
    return [(wire, (wire + 1) % size) for wire in [*range(0, size, 2), *range(1, size, 2)]]


def chain(size):
    return [(a, b) for a, b in ring(size) if a < b]


def layered(pairs, layers, seed):
    """Layers of cz on `pairs`, between random rx and rz on every qubit."""
    rng = np.random.default_rng(seed)
    circuit = QuantumCircuit(1 + max(max(pair) for pair in pairs))
    for layer in range(layers + 1):
        for qubit in range(circuit.num_qubits):
            circuit.rx(rng.uniform(0, 2 * np.pi), qubit)
            circuit.rz(rng.uniform(0, 2 * np.pi), qubit)
        for pair in pairs * (layer < layers):
            circuit.cz(*pair)
    return circuit


def zero_angle_su2(size, reps):
    """Every Z is 1 on it."""
    circuit = efficient_su2(size, reps=reps, entanglement="linear")
    return circuit.assign_parameters(np.zeros(circuit.num_parameters))


def pauli(size, letters, qubits, coefficient=1.0):
    return SparsePauliOp.from_sparse_list([(letters, qubits, coefficient)], size)


def magnetization(size):
    return SparsePauliOp.sum([pauli(size, "Z", [qubit], 1 / size) for qubit in range(size)])


def local_terms(size):
    singles = [pauli(size, letter, [qubit]) for letter in "XZ" for qubit in range(size)]
    return singles + [pauli(size, "ZZ", [qubit, qubit + 1]) for qubit in range(size - 1)]


def ideal(circuit, observables):
    state = Statevector(circuit)
    return np.array([state.expectation_value(observable).real for observable in observables])


def run(backend, method, circuit, observables, *, shots=None, **options):
    """One pub's result, exact unless `shots` are given."""
    estimator = qs.Estimator(backend, method=method, shots=shots, **options)
    return estimator.run([(circuit, observables)], precision=None if shots else 0).result()[0]


def weights_of(result):
    return np.array([variant.weight for variant in result.variants])


def rms(errors):
    return float(np.sqrt(np.mean(np.square(errors))))
