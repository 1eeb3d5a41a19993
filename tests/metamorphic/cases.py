"""Generated noisy problems, and what it means for two of their answers to agree.

`HUNT_CASES` multiplies the number of cases, and `HUNT_SEED` picks others.
"""

import os
from copy import deepcopy
from dataclasses import dataclass, replace
from math import ceil, pi

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Delay, Measure, Parameter
from qiskit.quantum_info import SparsePauliOp
from qiskit.transpiler import InstructionProperties, QubitProperties, Target

import quiesce as qs
from quiesce.methods import NAMES
from tests.devices import GATES

MULTIPLE = float(os.environ.get("HUNT_CASES", "1"))
SEED = int(os.environ.get("HUNT_SEED", "0"))
METHODS = ("auto", "auto", "auto", *NAMES)  # the default gets the most cases
QUBITS = 12  # in two rows, so that the device has rings of every even length
COUPLERS = [(q, q + step) for step in (1, 6) for q in range(QUBITS - step) if (q, step) != (5, 1)]
JOINTS = ("rzz", "rxx", "cx", "rzz", "cz")
SPECIAL_ANGLES = (0.0, 1e-6, pi / 8, pi / 4, pi / 2, pi)
# A normal error passes six standard errors twice in 10⁹ times, so a long hunt finds only faults.
SIGMAS = 6

each_case = pytest.mark.parametrize("number", range(ceil(len(METHODS) * MULTIPLE)))


@dataclass(frozen=True)
class Case:
    random: np.random.Generator
    method: str
    target: Target
    lifelike: bool
    circuit: QuantumCircuit  # with one parameter
    angle: float
    observables: list[SparsePauliOp]
    shots: int
    precision: float | None  # overrides the shots

    @classmethod
    def draw(cls, number, relation):
        """Each `relation`, a name, has cases of its own."""
        random = np.random.default_rng([SEED, number, *relation.encode()])
        width = int(random.integers(2, 5))
        return cls(
            random=random,
            method=METHODS[number % len(METHODS)],
            target=_ladder(random),
            lifelike=bool(random.integers(2)),
            circuit=_circuit(random, width, JOINTS[number % len(JOINTS)]),
            angle=random.uniform(0.1, 0.35),
            observables=[_observable(random, width) for _ in range(2)],
            shots=int(random.choice([200_000, 1_000_000])),
            precision=0.01 if random.random() < 0.4 else None,
        )

    @property
    def pub(self):
        return self.circuit, self.observables, [self.angle]

    def simulator(self, **options):
        return qs.Simulator(self.target, lifelike=self.lifelike, seed=0, **options)

    def with_worse_readout(self, factor):
        target = deepcopy(self.target)
        for place, known in self.target["measure"].items():
            worse = InstructionProperties(known.duration, factor * known.error)
            target.update_instruction_properties("measure", place, worse)
        return replace(self, target=target)

    def estimator(self, backend=None, **options):
        backend = backend or self.simulator()
        return qs.Estimator(backend, self.method, shots=self.shots, seed=0, **options)

    def run(self, pub=None, estimator=None):
        estimator = estimator or self.estimator()
        return estimator.run([pub or self.pub], precision=self.precision).result()[0]

    def reference(self, estimator=None):
        """The answer to compare with. Some methods refuse some circuits, but the default none."""
        try:
            return self.run(estimator=estimator)
        except qs.QuiesceError as refusal:
            if self.method == "auto":
                raise
            pytest.skip(str(refusal))


def _ladder(random):
    """Half of its rates are the median one, so that leaving out a qubit moves no median."""

    def errors(usual, count=QUBITS):
        factors = [*random.uniform(0.4, 0.9, 3), *random.uniform(1.2, 3, 3), *[1] * (count - 6)]
        return usual * random.permutation(factors)

    lifetimes = random.uniform(1e-4, 3e-4, (QUBITS, 2)) * [1, 0.6]
    properties = [QubitProperties(t1, t2) for t1, t2 in lifetimes]
    target = Target(num_qubits=QUBITS, dt=1e-9, qubit_properties=properties)
    pulses = errors(3e-4)
    for operation, seconds, rates in [
        (GATES["rz"], 0.0, np.zeros(QUBITS)),
        (GATES["sx"], 32e-9, pulses),
        (GATES["x"], 32e-9, pulses),
        (Measure(), 1e-6, errors(0.015)),
    ]:
        places = {(q,): InstructionProperties(seconds, rate) for q, rate in enumerate(rates)}
        target.add_instruction(operation, places)
    couplers = {}
    rates = errors(random.uniform(0.003, 0.008), len(COUPLERS))
    for pair, rate in zip(COUPLERS, rates, strict=True):
        couplers[pair] = couplers[pair[::-1]] = InstructionProperties(80e-9, rate)
    target.add_instruction(GATES["cz"], couplers)
    target.add_instruction(Delay(Parameter("t")), {(q,): None for q in range(QUBITS)})
    return target


def _circuit(random, width, joint):
    """Repeated steps on a line: an evolution that vanishes at t = 0, or an ansatz."""
    circuit, t = QuantumCircuit(width), Parameter("t")
    for qubit in range(width):
        circuit.ry(random.choice([0, pi, random.uniform(0, pi)]), qubit)
    turn = random.choice(["rx", "ry"])
    strength = int(random.integers(1, 5))
    for _ in range(random.integers(2, 7)):
        getattr(circuit, turn)(t, range(width))
        for qubit in range(width - 1):
            angles = [strength * t] if joint.startswith("r") else []
            getattr(circuit, joint)(*angles, qubit, qubit + 1)
    return circuit


def _observable(random, width):
    """A magnetisation and a few other terms, or many of them, which share their bases."""
    terms = [("Z", [qubit], 1 / width) for qubit in range(width)]
    for _ in range(random.choice([0, 2, 10])):
        qubits = random.choice(width, random.integers(1, 3), replace=False).tolist()
        letters = "".join(random.choice(list("XYZ"), len(qubits)))
        terms.append((letters, qubits, random.normal(0, 0.2)))
    return SparsePauliOp.from_sparse_list(terms, width)


def design(result):
    """The method, and the qubits, gain and size of each circuit that it ran."""
    circuits = [(v.layout, round(v.gain, 6), v.circuit.size()) for v in result.variants]
    return result.metadata["method"], circuits


def assert_agree(found, expected, *, pick=slice(None), unit=1.0):
    """The values that `pick` takes from `found`, in that `unit`, are those `expected`.

    Either may be off by its own bias estimate, but neither may hide behind a far wider error bar.
    """
    assert found.metadata["method"] == expected.metadata["method"]
    values, stds, biases = (found.data[name][pick] / unit for name in ("evs", "stds", "biases"))
    own = np.hypot(stds, np.nan_to_num(biases))
    other = np.hypot(expected.data.stds, np.nan_to_num(expected.data.biases))
    assert (abs(values - expected.data.evs) <= SIGMAS * np.hypot(own, other)).all()
    if not any(result.metadata["precision_missed"] for result in (found, expected)):
        assert 1 / SIGMAS <= stds.max() / expected.data.stds.max() <= SIGMAS


def assert_same(found, expected):
    assert design(found) == design(expected)
    for name in ("evs", "stds", "biases"):
        np.testing.assert_allclose(found.data[name], expected.data[name], rtol=1e-6, atol=1e-9)
