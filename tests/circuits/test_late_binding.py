"""Gates that can be synthesised only once they are bound."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import AnnotatedOperation, Gate, Parameter, PowerModifier
from qiskit.circuit.library import HamiltonianGate, PauliEvolutionGate, RXXGate, RYGate
from qiskit.quantum_info import (
    Operator,
    SparsePauliOp,
    Statevector,
    random_hermitian,
    random_unitary,
)
from qiskit.synthesis import MatrixExponential

import quiesce as qs
from quiesce.circuits.shannon import decomposed
from quiesce.errors import InputError, LimitError
from tests.devices import line
from tests.warned import ROUTING, tolerates

T = Parameter("t")
X = SparsePauliOp("X")


class ByMatrix(Gate):
    def __init__(self, angle, name="by_matrix"):
        super().__init__(name, 1, [angle])

    def __array__(self, dtype=None, copy=None):
        return RYGate(float(self.params[0]) ** 2).to_matrix()


class ByNumber(Gate):
    """Its definition needs a number, and has fewer gates if that is zero."""

    def __init__(self, angle, width=3):
        super().__init__("by_number", width, [angle])

    def _define(self):
        angle = float(self.params[0])
        self.definition = QuantumCircuit(self.num_qubits)
        for qubit in range(self.num_qubits - 1 if angle else 0):
            self.definition.ry(max(angle, 0.2), qubit)
            self.definition.cx(qubit, qubit + 1)


def wrapped(gate):
    body = QuantumCircuit(gate.num_qubits + 1)
    body.rx(T, 0)
    body.append(gate, range(1, body.num_qubits))
    body.cx(0, 1)
    return body.to_gate()


GATES = {
    "one qubit": lambda: HamiltonianGate(X, T),
    "an expression": lambda: HamiltonianGate(X, T * T - 0.2),
    "two qubits": lambda: HamiltonianGate(random_hermitian(4, seed=0), T),
    "three qubits": lambda: HamiltonianGate(random_hermitian(8, seed=0), T),
    "controlled": lambda: HamiltonianGate(np.diag([1.0, 0.3]), T).control(annotated=True),
    "inverted": lambda: HamiltonianGate(X, T).inverse(),
    "wrapped": lambda: wrapped(HamiltonianGate(X, 2 * T)),
    "exact evolution": lambda: PauliEvolutionGate(
        SparsePauliOp(["XX", "ZI"]), T, synthesis=MatrixExponential()
    ),
    "root": lambda: AnnotatedOperation(RXXGate(T), PowerModifier(0.5)),
    "by matrix": lambda: ByMatrix(T),
    "misnamed": lambda: ByMatrix(T, "rx"),
    "by number": lambda: ByNumber(T),
}


def exact_values(pub, width=4):
    estimator = qs.Estimator(qs.Simulator(line(width)), "none")
    return estimator.run([pub], precision=0).result()[0]


@pytest.mark.parametrize("width", range(1, 5))
def test_the_decomposition_is_exact_and_always_has_the_same_gates(width):
    matrices = [random_unitary(2**width, seed=width).data, np.eye(2**width, dtype=complex)[::-1]]
    circuits = [decomposed(matrix) for matrix in matrices]
    assert all(map(Operator.equiv, map(Operator, circuits), matrices))
    first, second = ([(item.name, item.qubits) for item in each.data] for each in circuits)
    assert first == second


def test_a_hamiltonian_gate_takes_its_time_from_the_pub():
    circuit = QuantumCircuit(1)
    circuit.append(HamiltonianGate(X, T), [0])
    assert exact_values((circuit, "Z", [0.3])).data.evs == pytest.approx(np.cos(0.6))


@tolerates(ROUTING)
@pytest.mark.parametrize("sweep", [[0.3], [0.3, 0.0, 1.1, 0.3]], ids=["one set", "sweep"])
@pytest.mark.parametrize("kind", GATES)
def test_each_parameter_set_gets_its_own_gate(kind, sweep):
    gate = GATES[kind]()
    width = gate.num_qubits
    circuit = QuantumCircuit(width)
    circuit.ry(0.4 + T, range(width))
    circuit.append(gate, range(width))
    circuit.append(gate, range(width)[::-1])
    terms = [SparsePauliOp(label[:width]) for label in ("ZII", "XZY", "YXZ")]
    states = [Statevector(circuit.assign_parameters([value])) for value in sweep]
    expected = [[state.expectation_value(term).real for term in terms] for state in states]
    result = exact_values((circuit, terms, np.reshape(sweep, (-1, 1, 1))))
    assert result.data.evs == pytest.approx(np.array(expected), abs=1e-4)


def test_such_a_gate_may_stand_in_a_branch_and_use_a_loops_index():
    circuit = QuantumCircuit(1, 1)
    circuit.measure(0, 0)
    with circuit.if_test((0, 0)), circuit.for_loop(range(3)) as index:
        circuit.append(HamiltonianGate(X, T * index), [0])
    values = exact_values((circuit, "Z", [[0.1], [0.2]])).data.evs
    assert values == pytest.approx(np.cos(2 * 3 * np.array([0.1, 0.2])))


@pytest.mark.parametrize(("labels", "most"), [(["ZZ"], 2), (["XX", "YY", "ZZ", "ZI"], 3)])
def test_a_sweep_through_zero_costs_no_more_gates_than_one_value(labels, most):
    circuit = QuantumCircuit(2)
    circuit.h([0, 1])
    circuit.append(HamiltonianGate(SparsePauliOp(labels), T), [0, 1])
    estimator = qs.Estimator(qs.Simulator(line(2)), "none", cut=False)
    assert estimator.plan([(circuit, "IX", [[0], [0.3], [0.5]])])[0].two_qubit_gates[1] == most


def test_a_sweep_is_mitigated_saved_and_shown_by_the_users_parameter(tmp_path):
    circuit = QuantumCircuit(2)
    circuit.append(HamiltonianGate(SparsePauliOp("XX"), T), [0, 1])
    sweep = np.array([0.0, 0.3, 0.6])
    simulator = qs.Simulator(line(2, error=lambda _: 0.02), seed=0)
    pub = circuit, "IZ", sweep[:, None]
    result = qs.Estimator(simulator, "zne", cut=False, seed=0).run([pub]).result()[0]
    result.save(tmp_path / "sweep.quiesce")
    loaded = qs.load(tmp_path / "sweep.quiesce")
    assert loaded.data.evs == pytest.approx(np.cos(2 * sweep), abs=0.04)
    assert "t=0.3" in str(loaded)
    assert "quiesce_angle" not in str(loaded)


def test_a_wide_gate_needs_the_same_gates_in_each_set():
    circuit = QuantumCircuit(8)
    circuit.append(ByNumber(T, 8), range(8))
    values = exact_values((circuit, "IIIIIIIZ", [[0.3], [0.5]]), 8).data.evs
    assert values == pytest.approx(np.cos([0.3, 0.5]))
    with pytest.raises(LimitError, match="one pub for each set"):
        exact_values((circuit, "IIIIIIIZ", [[0.3], [0.0]]), 8)


def test_a_gate_with_no_meaning_is_still_refused():
    circuit = QuantumCircuit(1)
    circuit.append(Gate("mystery", 1, [T]), [0])
    with pytest.raises(InputError, match=r"'mystery'.*definition"):
        exact_values((circuit, "Z", [0.3]))
