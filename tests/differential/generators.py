"""Random circuits and observables, made of what misleads code that rewrites circuits."""

from itertools import combinations, pairwise
from math import pi

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.circuit.library import UnitaryGate
from qiskit.quantum_info import SparsePauliOp

from tests.devices import GATES
from tests.differential.vocabulary import STANDARD

PARAMETERS = ParameterVector("t", 2)
ROTATIONS = ("rx", "ry", "rz", "p")
COUPLINGS = ("rxx", "ryy", "rzz", "rzx", "crx", "cry", "crz", "cp")
CLIFFORDS = ("h", "s", "sx", "x", "cx", "cx", "cz", "cy", "ecr", "iswap", "dcx", "swap")
NUMBER_CONSERVING = ("rz", "t", "rzz", "cp", "crz", "cz", "swap", "iswap", "xx_plus_yy", "cswap")

# Each is a method of `Writer`.
BOUND = (
    *("standard", "standard", "repeated", "repeated", "cancelling", "clifford_together"),
    *("swap", "commuting_layer", "ladder", "cliffords", "matrix", "pause"),
)
STATIC = (*BOUND, "unbound", "unbound")
DYNAMIC = ("branch", "counted_loop", "repeat_until_zero", "reset")


class Writer:
    """Adds pieces to a circuit. If it keeps to a `line`, gates act on neighbours only."""

    def __init__(self, random, width, *, line=False):
        self.random, self.line = random, line
        self.circuit = QuantumCircuit(width)
        self.active = list(range(width))
        if width > 2 and random.random() < 0.25:
            self.active.remove(random.choice(self.active))

    def angle(self):
        """A multiple of π/8, one that just misses it, or any."""
        random = self.random
        special = random.randint(-16, 16) * pi / 8
        if random.random() < 0.4:
            special = random.randint(-2, 2) * pi / 2
        near = special + random.choice([-1, 1]) * 10 ** random.uniform(-13, -2)
        return random.choice([special, special, near, random.uniform(-7, 7)])

    def qubits(self, count):
        if not self.line:
            return self.random.sample(self.active, count)
        first = self.random.randrange(len(self.active) - count + 1)
        return self.active[first : first + count][:: self.random.choice([1, -1])]

    def gate(self, name, angle=None):
        model = GATES[name]
        return model.base_class(*(self.angle() if angle is None else angle for _ in model.params))

    def add(self, gate, among=None):
        count = gate.num_qubits
        if count <= len(self.active):
            qubits = self.qubits(count) if among is None else self.random.sample(among, count)
            self.circuit.append(gate, qubits, copy=False)

    def write(self, pieces, count):
        for piece in self.random.choices(pieces, k=count):
            getattr(self, piece)()

    def preparation(self):
        """Few mistakes show on |0…0⟩."""
        for qubit in self.active:
            name = self.random.choice(["x", "h", "sx", "u", "u", "u"])
            self.circuit.append(self.gate(name, self.random.uniform(0.3, 2.8)), [qubit])

    def standard(self):
        widest = 2 if self.line or self.random.random() < 0.7 else 4
        names = [gate.name for gate in STANDARD if gate.num_qubits <= widest]
        self.add(self.gate(self.random.choice(names)))

    def repeated(self):
        """Steps of an evolution, whose angles add up to a multiple of π/4."""
        random, pair, steps = self.random, self.qubits(2), self.random.randint(2, 6)
        angle = random.choice([1, 2, 2, 2, -2, 4, 4, 6]) * pi / 4 / steps
        names = [random.choice(COUPLINGS), *random.choices(COUPLINGS + ROTATIONS, k=2)]
        gates = [self.gate(name, angle) for name in names[: random.choice([1, 1, 2, 2, 3])]]
        for gate in gates * steps:
            self.circuit.append(gate, pair[: gate.num_qubits], copy=False)

    def cancelling(self):
        """Some gates and their inverse, with nothing, a barrier or a rotation between."""
        start = len(self.circuit)
        self.write(("standard", "ladder", "cliffords"), self.random.randint(1, 2))
        written = self.circuit.data[start:]
        self.write(("pause", "rotation"), self.random.randint(0, 1))
        for item in reversed(written):
            self.circuit.append(item.operation.inverse(), item.qubits, copy=False)

    def clifford_together(self):
        name, pair = self.random.choice(COUPLINGS + ROTATIONS), self.qubits(2)
        first, total = self.angle(), self.random.randint(-2, 4) * pi / 2
        for angle in (first, total - first):
            gate = self.gate(name, angle)
            self.circuit.append(gate, pair[: gate.num_qubits], copy=False)

    def rotation(self):
        self.add(self.gate(self.random.choice(ROTATIONS)))

    def swap(self):
        a, b = self.qubits(2)
        if self.random.random() < 0.5:
            self.circuit.rzz(self.angle(), a, b)
        if self.random.random() < 0.7:
            self.circuit.swap(a, b)
        else:
            self.circuit.cx([a, b, a], [b, a, b])

    def commuting_layer(self):
        pairs = list(pairwise(self.active))
        if not self.line and self.random.random() < 0.5:
            pairs.append(self.qubits(2))
        names = self.random.choice([["rzz"], ["rxx"], ["rzz", "cz", "cp", "crz"], ["cx", "rzx"]])
        for pair in pairs:
            self.circuit.append(self.gate(self.random.choice(names)), pair, copy=False)

    def ladder(self):
        """A rotation about a product of Z."""
        qubits = self.qubits(self.random.randint(2, min(3, len(self.active))))
        self.circuit.cx(qubits[:-1], qubits[1:])
        self.circuit.rz(self.angle(), qubits[-1])
        self.circuit.cx(qubits[-2::-1], qubits[:0:-1])

    def cliffords(self):
        for name in self.random.choices(CLIFFORDS, k=self.random.randint(1, 3)):
            self.add(self.gate(name))

    def matrix(self):
        self.add(UnitaryGate(self.gate(self.random.choice(COUPLINGS)).to_matrix()))

    def pause(self):
        if self.random.random() < 0.7:
            self.circuit.barrier(self.qubits(self.random.randint(1, len(self.active))))
        else:
            self.circuit.delay(160, self.qubits(1))

    def expression(self):
        a, b = self.random.sample(list(PARAMETERS), 2)
        return self.random.choice([a, a, -a, 2 * a, a - b, a * b, a + pi / 2])

    def unbound(self):
        pair = self.qubits(2)
        for name in self.random.choices((*COUPLINGS, *ROTATIONS, "u"), k=self.random.randint(1, 3)):
            self.add(self.gate(name, self.expression()), pair)

    def conserving(self):
        self.add(self.gate(self.random.choice(NUMBER_CONSERVING)))

    def hop(self):
        """An exchange that conserves the number of excitations only as a whole."""
        pair, angle = self.qubits(2), self.random.choice([self.angle, self.expression])()
        self.circuit.rxx(angle, *pair)
        self.circuit.ryy(angle, *pair)

    def body(self):
        """What a block holds. Gates on all pairs of three qubits need swaps on most devices."""
        choice = self.random.random()
        if choice < 0.4:
            for pair in combinations(self.qubits(min(3, len(self.active))), 2):
                self.circuit.cx(*pair)
        elif choice < 0.5:
            self.add(self.gate("ccx"))
        else:
            self.write(("standard", "swap", "rotation", "unbound"), self.random.randint(1, 2))

    def measurement(self):
        """Returns the bit. A gate follows, since a final measurement would be dropped."""
        (qubit,), bit = self.qubits(1), self.random.choice(self.circuit.clbits)
        self.circuit.measure(qubit, bit)
        self.circuit.rx(0.5, qubit)
        return bit

    def branch(self):
        with self.circuit.if_test((self.measurement(), self.random.randrange(2))) as otherwise:
            self.body()
        if self.random.random() < 0.4:
            with otherwise:
                self.body()

    def counted_loop(self):
        with self.circuit.for_loop(range(self.random.randint(1, 3))):
            self.body()

    def early_exit(self):
        condition = (self.measurement(), self.random.randrange(2))
        with self.circuit.for_loop(range(2)):
            self.body()
            with self.circuit.if_test(condition):
                self.random.choice([self.circuit.break_loop, self.circuit.continue_loop])()
            self.rotation()

    def repeat_until_zero(self):
        (qubit,), bit = self.qubits(1), self.measurement()
        with self.circuit.while_loop((bit, 1)):
            self.body()
            self.circuit.reset(qubit)
            self.circuit.measure(qubit, bit)
            self.circuit.rx(0.5, qubit)

    def reset(self):
        self.circuit.reset(self.qubits(1))


class NearMisses(Writer):
    """Most of its angles miss a special one by what Qiskit would round away."""

    def angle(self):
        random = self.random
        near = random.choice([0, 0, 1, 2]) * pi / 2 + random.uniform(-6e-5, 6e-5)
        return random.choice([near, near, random.uniform(-7, 7)])


def static(random, width, *, pieces=STATIC, line=False, most=5):
    writer = Writer(random, width, line=line)
    if random.random() < 0.85:
        writer.preparation()
    writer.write(pieces, random.randint(1, most))
    return writer.circuit


def dynamic(random, width, *, jumps):
    writer = Writer(random, width)
    writer.circuit.add_register(ClassicalRegister(2, "c"))
    writer.preparation()
    for _ in range(random.randint(1, 2)):
        writer.write(STATIC, random.randint(0, 1))
        writer.write(DYNAMIC + ("early_exit",) * 2 * jumps, 1)
    return writer.circuit


def shallow(random, width):
    """Two layers on any pairs. The whole seldom fits a device, but each qubit's past does."""
    writer = Writer(random, width)
    for _ in range(2):
        writer.preparation()
        for _ in range(3):
            writer.add(writer.gate(random.choice(COUPLINGS), random.uniform(0.3, 1.2)))
    return writer.circuit


def evolution(random, width, steps):
    """One step many times over, so that small mistakes add up."""
    writer = NearMisses(random, width, line=True)
    writer.active = list(range(width))
    writer.write(("commuting_layer",), 1)
    writer.write(("standard", "ladder", "swap", "matrix", "clifford_together", "rotation"), 3)
    circuit = QuantumCircuit(width)
    for _ in range(steps):
        circuit.compose(writer.circuit, inplace=True)
    return circuit


def conserving(random, width, *, line=False):
    """A circuit that ends with a known number of excitations, and that number."""
    writer = Writer(random, width, line=line)
    excited = writer.qubits(random.randint(1, len(writer.active) - 1))
    writer.circuit.x(excited)
    writer.write(("conserving", "hop", "hop", "swap"), random.randint(2, 5))
    return writer.circuit, len(excited)


def sweep(random, circuit):
    """One to three parameter sets. Most sweeps start at zero or pass through it."""
    count = circuit.num_parameters
    if not count:
        return np.zeros((1, 0))
    special = [random.randint(-4, 4) * pi / 4 for _ in range(count)]
    usual = [random.uniform(0.4, 2.7) for _ in range(count)]
    zero, opposite = [0.0] * count, [-value for value in usual]
    sets = [[usual], [special], [zero], [zero, usual], [special, usual], [opposite, zero, usual]]
    return np.array(random.choice(sets))


def local_labels(random, width, count):
    """Pauli strings on one or two qubits, which have small light cones."""
    labels = []
    for _ in range(count):
        letters = ["I"] * width
        for qubit in random.choices(range(width), k=random.choice([1, 1, 2])):
            letters[qubit] = random.choice("XYZ")
        labels.append("".join(letters))
    return labels


def large_labels(density, count):
    """The strings with the largest values in a state, on which a mistake shows most."""
    terms = SparsePauliOp.from_operator(density * len(density), atol=1e-9)[1:]
    return terms.paulis[np.argsort(-abs(terms.coeffs), kind="stable")[:count]].to_labels()


def observables(random, labels):
    """Each string alone, and a sum of them all with a repeated term and a constant."""
    summed = [*labels, labels[0], "I" * len(labels[0])]
    weights = [random.uniform(-1, 1) / len(summed) for _ in summed]
    return [*map(SparsePauliOp, labels), SparsePauliOp(summed, weights)]
