"""Circuits to simulate, and Aer's answer for them."""

from functools import cache

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Instruction
from qiskit.quantum_info import Pauli
from qiskit.transpiler import Target
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel
from qiskit_aer.noise.device import basic_device_gate_errors

from quiesce.planning.samples import Experiment, Moments
from quiesce.terms import support, to_labels

_SUPEROPERATORS = {}


def entangler(target):
    return next(name for name in ("cz", "ecr", "cx") if name in target.operation_names)


@cache
def _live_neighbours(backend):
    neighbours = {}
    for (a, b), rates in backend.target[entangler(backend.target)].items():
        if rates.error < 0.05:
            neighbours.setdefault(a, set()).add(b)
            neighbours.setdefault(b, set()).add(a)
    return {qubit: sorted(near) for qubit, near in sorted(neighbours.items())}


def path(backend, length, *, closed=False):
    """The first chain, or ring, of live edges."""
    neighbours = _live_neighbours(backend)
    stack = [(qubit,) for qubit in reversed(neighbours)]
    while True:
        walk = stack.pop()
        if len(walk) < length:
            stack += [(*walk, q) for q in neighbours[walk[-1]] if q not in walk]
        elif not closed or walk[0] in neighbours[walk[-1]]:
            return walk


def layered(target, layout, depth, seed, *, clifford=False, closed=False):
    """Brickwork of the device's entangler between random one-qubit gates."""
    rng = np.random.default_rng(seed)
    width, name = len(layout), entangler(target)
    circuit = QuantumCircuit(width)
    for layer in range(depth + 1):
        for wire in range(width):
            angles = rng.integers(4, size=3) * np.pi / 2 if clifford else rng.uniform(0, 7, 3)
            for step, angle in enumerate(angles):
                if step:
                    circuit.sx(wire)
                circuit.rz(angle, wire)
        for a in range(layer % 2, (width - 1 + closed) * (layer < depth), 2):
            b = (a + 1) % width
            pair = (a, b) if (layout[a], layout[b]) in target[name] else (b, a)
            circuit.append(target.operation_from_name(name), pair)
    return circuit


def aer_noise(target, layout):
    """Aer's own gate noise for the qubits of `layout`, on wires."""
    wires = {qubit: wire for wire, qubit in enumerate(layout)}
    qubits = [target.qubit_properties[qubit] for qubit in layout]
    small = Target(num_qubits=len(layout), qubit_properties=qubits)
    for name in ("sx", "x", "rz", entangler(target)):
        places = {
            tuple(wires[q] for q in where): rates
            for where, rates in target[name].items()
            if wires.keys() >= set(where)
        }
        if places:
            small.add_instruction(target.operation_from_name(name), places)
    model = NoiseModel()
    for name, where, error in basic_device_gate_errors(target=small):
        model.add_quantum_error(error, name, where)
    return model


def aer_state(circuit, noise):
    circuit = circuit.copy()
    circuit.save_density_matrix()
    aer = AerSimulator(method="density_matrix", noise_model=noise, enable_truncation=False)
    return aer.run(circuit, shots=1).result().data()["density_matrix"]


def with_superoperators(circuit, noise):
    """Each error written out as one superoperator. From a noise model, Aer drops the rarest."""
    noisy = circuit.copy_empty_like()
    for item in circuit.data:
        noisy.append(item)
        wires = tuple(circuit.find_bit(qubit).index for qubit in item.qubits)
        if error := noise._local_quantum_errors.get(item.name, {}).get(wires):
            if error.id not in _SUPEROPERATORS:
                _SUPEROPERATORS[error.id] = error.to_quantumchannel().data
            noisy.append(Instruction("superop", len(wires), 0, [_SUPEROPERATORS[error.id]]), wires)
    return noisy


def aer_superoperator(circuit, noise):
    circuit = circuit.copy()
    circuit.save_superop()
    return AerSimulator(method="superop", noise_model=noise).run(circuit).result().data()["superop"]


def values_of(state, terms):
    return np.array([state.expectation_value(Pauli(label)).real for label in to_labels(terms)])


def measure(simulator, circuit, layout, groups, *, shots=0, twirling=False, flip=False, **more):
    groups = [np.atleast_2d(np.asarray(group, dtype=np.uint8)) for group in groups]
    more.setdefault("seed", 1)
    counts = [shots] * len(groups)
    return simulator._measure(Experiment(circuit, layout, groups, counts, twirling, flip, **more))


def exact_values(simulator, circuit, layout, terms, **options):
    outcome = measure(simulator, circuit, layout, list(terms), **options)
    return np.concatenate([sample.means for sample in outcome.samples])


def moments(sample, group):
    """A sample's means, and the covariance of one shot."""
    if isinstance(sample, Moments):
        spread = sample.covariance
        return sample.means, np.diag(spread) if spread.ndim == 1 else spread
    members = group[:, support(group)] > 0
    bits = np.unpackbits(sample.outcomes, axis=1, count=members.shape[1], bitorder="little")
    signs = 1 - 2 * (bits.astype(float) @ members.T % 2)
    means = np.average(signs, axis=0, weights=sample.counts)
    return means, np.atleast_2d(np.cov(signs.T, fweights=sample.counts, bias=True))


def z_terms(width, *, pairs=False):
    singles = 3 * np.eye(width, dtype=np.uint8)
    if not pairs:
        return singles
    first, second = np.triu_indices(width, 1)
    return np.concatenate([singles, singles[first] + singles[second]])
