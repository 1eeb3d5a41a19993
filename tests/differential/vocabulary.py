"""Circuits from the whole of Qiskit's vocabulary, each built from a short list of steps.

A step is a kind and a seed. The `twist` changes only numbers that lie deep inside an instruction,
so two twists of one list look alike to anything that does not read them to the bottom.
"""

from contextlib import nullcontext, suppress
from random import Random

import numpy as np
from qiskit import AncillaRegister, ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import (
    AnnotatedOperation,
    Clbit,
    ControlModifier,
    Gate,
    InverseModifier,
    Parameter,
    ParameterVector,
    PowerModifier,
    Qubit,
)
from qiskit.circuit import library as gates
from qiskit.circuit.classical import expr
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import SparsePauliOp, random_clifford, random_statevector, random_unitary

from tests.devices import GATES

STANDARD = [gate for gate in GATES.values() if isinstance(gate, Gate)]
NAMES = [
    *("swap", "h", "cz", "ecr", "iswap", "rxx", "ry", "rz", "sx", "x", "id", "unitary", "layer"),
    *("reset", "delay", "barrier", "measure", "measure_x", "if_else", "for_loop", "initialize"),
    *("permutation", "clifford", "qft", "mcx", "annotated", "global_phase", "continue_loop"),
]
UNITARY = ("standard", "named", "controlled", "annotated", "library", "permutation")
STATIC = (*UNITARY, "entangler", "parameter", "pause", "box", "for", "initialize")
DYNAMIC = ("measure", "reset", "if", "switch", "while", "jump", "store", "subroutine")


def build(width, bits, steps, twist):
    """`bits` says how the qubits are held: in one register, in several, or loose."""
    if bits == "loose":
        circuit = QuantumCircuit([Qubit() for _ in range(width)], [Clbit(), Clbit()])
    elif bits == "registers":
        first = [AncillaRegister(1, "meas"), QuantumRegister(width - 1, "c")]
        circuit = QuantumCircuit(*first, ClassicalRegister(2, "quiesce"))
    else:
        circuit = QuantumCircuit(width, 2)
    writer = _Writer(circuit, twist)
    for kind, seed in steps:
        writer.random = Random(seed)
        getattr(writer, f"write_{kind}")()
    return circuit


class _Writer:
    def __init__(self, circuit, twist):
        self.circuit, self.twist, self.random = circuit, twist, Random(0)
        self.width = circuit.num_qubits
        self.parameters = [Parameter("θ"), *ParameterVector("twirl", 2)]

    def angle(self):
        usual = self.random.uniform(-7, 7)
        return self.random.choice([usual, usual, self.random.randrange(-4, 5) * np.pi / 2, 1e-5])

    def seed(self):
        return self.random.randrange(1000) + self.twist

    def qubit(self):
        return self.random.randrange(self.width)

    def add(self, operation, circuit=None):
        circuit = self.circuit if circuit is None else circuit
        circuit.append(operation, self.random.sample(circuit.qubits, operation.num_qubits))

    def gate(self, most, kinds=UNITARY):
        return getattr(self, self.random.choice(kinds))(most)

    def standard(self, most):
        model = self.random.choice([gate for gate in STANDARD if gate.num_qubits <= most])
        return model.base_class(*(self.angle() for _ in model.params))

    def named(self, most, names=NAMES):
        body = QuantumCircuit(self.random.randint(1, min(most, 2)), global_phase=2 * self.twist)
        body.ry(0.9 + self.twist * self.random.randrange(2), 0)
        for _ in range(self.random.randrange(3)):
            inner = self.random.random() < 0.25
            self.add((self.named if inner else self.standard)(body.num_qubits), body)
        body.name = self.random.choice(names)
        return body.to_gate()

    def controlled(self, most):
        if most < 2:
            return self.standard(most)
        controls = self.random.randint(1, min(most - 1, 2))
        base = self.gate(most - controls, ("standard", "named"))
        state = (self.random.randrange(4) + self.twist) % 2**controls
        if self.random.random() < 0.5:
            with suppress(IndexError, TypeError, QiskitError):  # names can trip Qiskit itself
                return base.control(controls, ctrl_state=state, annotated=False)
        return AnnotatedOperation(base, ControlModifier(controls, state))

    def annotated(self, most):
        choices = [InverseModifier(), *map(PowerModifier, (2, -1, 0, 3 - self.twist, 0.5))]
        modifiers = self.random.sample(choices, self.random.randint(1, 2))
        if most > 1 and self.random.random() < 0.5:
            modifiers.insert(self.random.randrange(3), ControlModifier(1, self.random.randrange(2)))
            most -= 1
        base = self.gate(min(most, 2), ("standard", "named", "library", "permutation"))
        if PowerModifier(0.5) in modifiers:  # an eigenvalue of -1 has two roots
            base = gates.UnitaryGate(random_unitary(2, seed=self.seed()))
        return AnnotatedOperation(base, modifiers)

    def library(self, most):
        width, rng = self.random.randint(1, min(most, 3)), np.random.default_rng(self.seed())
        label = "".join(rng.choice(list("XYZ"), width))
        angles = rng.uniform(-3, 3, 2**width)
        makers = [
            lambda: gates.UnitaryGate(random_unitary(2 ** min(width, 2), seed=rng)),
            lambda: random_clifford(width, seed=rng),
            lambda: gates.PauliGate(label),
            lambda: gates.PauliEvolutionGate(SparsePauliOp(label, angles[0]), 0.7),
            lambda: gates.HamiltonianGate(SparsePauliOp(label[:2], angles[0]), 0.7),
            lambda: gates.DiagonalGate(np.exp(1j * angles)),
            lambda: gates.QFTGate(width),
            lambda: gates.UCRYGate(angles[::2].tolist()),
            lambda: gates.StatePreparation(random_statevector(2 ** min(width, 2), seed=rng)),
        ]
        if width > 1:
            makers += [
                lambda: gates.MCPhaseGate(angles[0], width - 1),
                lambda: gates.MCMTGate(gates.HGate(), 1, width - 1),
                lambda: gates.LinearFunction(np.tri(width, dtype=bool)[:: 1 - 2 * self.twist]),
            ]
        return self.random.choice(makers)()

    def permutation(self, most):
        return gates.PermutationGate(np.random.default_rng(self.seed()).permutation(most))

    def __getattr__(self, name):
        """`write_named`, and so on for each kind of gate."""
        return lambda: self.add(getattr(self, name.removeprefix("write_"))(self.width))

    def some(self):
        for _ in range(self.random.randint(1, 2)):
            self.add(self.gate(min(self.width, 2)))

    def entangler(self, most):
        """Devices' own gates, which translation may leave as they are."""
        model = GATES[self.random.choice(["cz", "ecr", "iswap", "rxx", "rzz", "cx", "swap"])]
        return model.base_class(*(self.angle() for _ in model.params))

    def write_parameter(self):
        a, b = self.random.sample(self.parameters, 2)
        angle = self.random.choice([a, 2 * a - b + self.twist, a * b, a.sin()])
        gate = self.random.choice([gates.RYGate, gates.RZZGate, gates.CRXGate, gates.RXXGate])(
            angle
        )
        if self.random.random() < 0.5:
            body = QuantumCircuit(gate.num_qubits, name=self.random.choice(NAMES), global_phase=b)
            self.add(gate, body)
            gate = body.to_gate()
        if gate.num_qubits < self.width and self.random.random() < 0.3:
            gate = gate.control(1, annotated=True)
        self.add(gate)

    def write_pause(self):
        self.circuit.barrier(self.random.sample(range(self.width), 2))
        self.circuit.delay(self.random.choice([0, 160]), self.qubit())

    def write_box(self):
        with self.circuit.box():
            self.some()

    def write_for(self):
        indices = self.random.choice([range(2 + self.twist), range(0), (3, -1)])
        with self.circuit.for_loop(indices) as index:
            body = QuantumCircuit(1)
            body.rx(0.4 * index, 0)
            with self.circuit.box() if self.random.random() < 0.3 else nullcontext():
                self.add(self.random.choice([body.to_gate(), gates.RYGate(0.3 * index)]))
            self.random.choice([self.some, self.some, self.write_box, self.write_for])()

    def write_initialize(self):
        self.circuit.initialize(random_statevector(2, seed=self.seed()), [self.qubit()])

    def write_measure(self):
        """Returns the bit. A gate follows, since a final measurement would be dropped."""
        qubit, bit = self.qubit(), self.random.choice(self.circuit.clbits)
        self.circuit.ry(1.1, qubit)
        self.circuit.measure(qubit, bit)
        self.circuit.rx(0.5, qubit)
        return bit

    def write_reset(self):
        self.circuit.reset(self.qubit())

    def condition(self):
        bit, (first, second) = self.write_measure(), self.circuit.clbits
        conditions = [(bit, self.twist), expr.logic_not(bit), expr.bit_xor(first, second)]
        conditions += [(register, 1 + self.twist) for register in self.circuit.cregs]
        return self.random.choice(conditions)

    def write_if(self):
        with self.circuit.if_test(self.condition()) as otherwise:
            inner = [self.write_for, self.write_if, self.write_reset, self.write_parameter]
            self.random.choice([self.some] * 4 + inner)()
        if self.random.random() < 0.5:
            with otherwise:
                self.some()

    def write_switch(self):
        bit = self.write_measure()
        with self.circuit.switch(self.random.choice([bit, *self.circuit.cregs])) as case:
            with case(self.twist):
                self.some()
            with case(case.DEFAULT):
                self.some()

    def write_while(self):
        qubit, bit = self.qubit(), self.write_measure()
        with self.circuit.while_loop((bit, 1)):
            self.some()
            self.circuit.reset(qubit)
            self.circuit.measure(qubit, bit)
            self.circuit.rx(0.5, qubit)

    def write_jump(self):
        with self.circuit.for_loop(range(2)) as index:
            with self.circuit.if_test(self.condition()):
                self.random.choice([self.circuit.break_loop, self.circuit.continue_loop])()
            self.circuit.ry(0.6 + index * self.random.randrange(2), self.qubit())

    def write_store(self):
        bit, other = self.write_measure(), self.random.choice(self.circuit.clbits)
        self.circuit.store(other, expr.logic_not(bit))
        with self.circuit.if_test((other, 1)):
            self.some()

    def write_subroutine(self):
        body = QuantumCircuit(1, 1, name=self.random.choice(NAMES))
        body.ry(1 + self.twist, 0)
        body.measure(0, 0)
        body.h(0)
        self.circuit.append(body.to_instruction(), [self.qubit()], [self.random.randrange(2)])
