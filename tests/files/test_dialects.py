"""What Qiskit and other programs write into OpenQASM, beyond the language itself."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm2, qasm3
from qiskit.circuit import Gate, Parameter, library
from qiskit.quantum_info import Operator, Pauli, SparsePauliOp
from scipy.linalg import block_diag, expm

from quiesce.errors import InputError
from quiesce.files import read_circuit

QELIB1 = 'OPENQASM 2.0; include "qelib1.inc";'
HQSLIB1 = 'OPENQASM 2.0; include "hqslib1.inc";'
X, Y, Z = (Pauli(letter).to_matrix() for letter in "XYZ")


def turn(**angles):
    """exp(−i Σ angle · Pauli / 2), with the first qubit's letter first."""
    return expm(-0.5j * SparsePauliOp.from_list(list(angles.items())).to_matrix())


def phases(*angles):
    return np.diag(np.exp(1j * np.array(angles)))


MATRICES = {
    "ryy(0.3)": turn(YY=0.3),
    "rzx(0.3)": turn(ZX=0.3),
    "iswap": block_diag(1, 1j * X, 1),
    "ecr": (np.kron(X, np.eye(2)) - np.kron(Y, X)) / 2**0.5,
    "ccz": np.diag([1] * 7 + [-1]),
    "cs": np.diag([1, 1, 1, 1j]),
    "csdg": np.diag([1, 1, 1, -1j]),
    # Quantinuum's
    "Rz(0.3)": turn(Z=0.3),
    "U1q(0.3, 0.7)": turn(X=0.3 * np.cos(0.7), Y=0.3 * np.sin(0.7)),
    "ZZ()": turn(ZZ=np.pi / 2),
    "RZZ(0.3)": turn(ZZ=0.3),
    "Rxxyyzz(0.3, 0.7, 1.1)": turn(XX=0.3, YY=0.7, ZZ=1.1),
    # BQSKit's
    "b": turn(XX=-np.pi / 2, YY=-np.pi / 4),
    "ccp(0.3)": phases(*[0] * 7, 0.3),
    "ct": phases(0, 0, 0, np.pi / 4),
    "cu2(0.3, 0.7)": block_diag(np.eye(2), phases(0, 0.3) @ turn(Y=np.pi / 2) @ phases(0, 0.7)),
    "diag(0.3, 0.7, 1.2)": phases(0, 0.3, 0.7, 1.2),
    "fsim(0.3, 0.7)": block_diag(1, turn(X=0.6), np.exp(-0.7j)),
    "iccx": block_diag(np.eye(6), 1j * X),
    "pxz(0.1, 0.2, 0.4)": turn(Z=0.6 * np.pi) @ turn(X=0.1 * np.pi) @ turn(Z=-0.4 * np.pi),
    "sqisw": block_diag(1, turn(X=-np.pi / 2), 1),
    "st": phases(0, np.pi / 8),
    "syc": block_diag(1, -1j * X, np.exp(-1j * np.pi / 6)),
}


@pytest.mark.parametrize("head", [QELIB1, HQSLIB1])
@pytest.mark.parametrize("gate", MATRICES)
def test_openqasm_2_may_use_a_gate_without_defining_it(gate, head, saved):
    width = len(MATRICES[gate]).bit_length() - 1
    operands = ", ".join(f"q[{k}]" for k in range(width))
    circuit = read_circuit(saved(f"{head} qreg q[{width}]; {gate} {operands};"))
    assert Operator(circuit.reverse_bits()).equiv(MATRICES[gate])


def test_a_files_own_names_come_first(saved):
    text = "gate ryy(r) a, v { rx(r) v; } qreg b[1]; qreg r[1]; ryy(1) r, b; U1q(1, 0) r;"
    assert Operator(read_circuit(saved(QELIB1 + text))).equiv(turn(XI=1, IX=1))


@pytest.mark.parametrize("declaration", ["", "opaque gpi(t) a;"])
def test_a_gate_whose_angle_could_be_in_turns_is_not_assumed(declaration, saved):
    with pytest.raises(InputError, match="'gpi' is"):
        read_circuit(saved(f"{QELIB1} {declaration} qreg q[1]; gpi(0.25) q[0];"))


def test_pennylanes_global_phase_is_dropped(saved):
    text = f"{QELIB1} qreg q[1];\ngphase(0.3) q[0];\ngphase(-(0.1));\nx q[0];"
    assert read_circuit(saved(text)).count_ops() == {"x": 1}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "angle", ["pi/(2^3)", "1+2^3", "pi/2^3", "-2^2", "2^3^0.5", "2^-1", "ln(2)"]
)
def test_quantinuums_arithmetic_is_that_of_openqasm_2(angle, saved):
    start, gate = "qreg q[1]; creg c[2]; measure q[0] -> c[1];", f"rx({angle}) q[0];"
    expected = qasm2.loads(QELIB1 + start + gate)[-1].params
    circuit = read_circuit(saved(f"{HQSLIB1} {start} if(c[0] ^ c[1]) {gate} {gate}"))
    assert circuit[-1].params == pytest.approx(expected)
    assert circuit[-2].operation.blocks[0][0].params == pytest.approx(expected)


def test_quantinuum_tests_single_bits_and_divides_without_rounding(saved):
    text = "qreg q[2]; creg c[2]; measure q[0] -> c[1]; if(c[1]==1) RZZ(1/2) q[0],q[1];"
    expected = QuantumCircuit(2, 2)
    expected.measure(0, 1)
    with expected.if_test((expected.clbits[1], True)):
        expected.rzz(0.5, 0, 1)
    assert read_circuit(saved(HQSLIB1 + text)) == expected


STANDARD = [
    gate.base_class(*(0.3 + 0.4 * np.arange(len(gate.params))))
    for gate in library.get_standard_gate_name_mapping().values()
    if isinstance(gate, Gate) and gate.num_qubits
]
LIBRARY = [
    library.PauliGate("XYZ"),
    library.PauliEvolutionGate(SparsePauliOp(["XX", "ZZ"]), 0.4),
    library.QFTGate(3),
    library.MCXGate(4),
    library.UnitaryGate(turn(XY=0.3, ZI=0.7)),
    library.RYGate(0.3).control(2, ctrl_state=1, annotated=False),
    library.GlobalPhaseGate(0.3).control(1, annotated=False),
]


@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
@pytest.mark.parametrize(
    ("gates", "dumps"),
    [
        (STANDARD + LIBRARY, qasm3.dumps),
        (STANDARD + LIBRARY, qasm2.dumps),
        ([library.DiagonalGate([1, 1j, -1, np.exp(0.3j)])], qasm2.dumps),  # not in version 3
    ],
)
def test_every_gate_that_qiskit_writes_is_read_back(gates, dumps, saved):
    circuit = QuantumCircuit(5)
    for gate in gates:
        circuit.append(gate, range(gate.num_qubits))
    assert Operator(read_circuit(saved(dumps(circuit)))).equiv(circuit)


def test_qiskits_global_phase_gate_keeps_its_phase(saved):
    inner = QuantumCircuit(1)
    inner.append(library.GlobalPhaseGate(0.4), [])
    inner.h(0)
    circuit = QuantumCircuit(1)
    circuit.append(library.GlobalPhaseGate(0.3), [])
    circuit.append(library.GlobalPhaseGate(2 * Parameter("a")), [])
    circuit.append(inner.to_gate(), [0])
    circuit.append(QuantumCircuit(0, name="nothing").to_gate(), [])
    read = read_circuit(saved(qasm3.dumps(circuit)))
    assert Operator(read.assign_parameters([1])) == Operator(np.exp(2.7j) * (X + Z) / 2**0.5)


@pytest.mark.parametrize("function", ["arcsin", "arccos", "arctan", "abs", "sign", "conjugate"])
def test_qiskits_functions_of_a_parameter(function, saved):
    circuit = QuantumCircuit(1)
    circuit.rx(getattr(Parameter("a"), function)(), 0)
    (gate,) = read_circuit(saved(qasm3.dumps(circuit))).assign_parameters([-0.3])
    assert gate.params == pytest.approx([getattr(np, function)(-0.3)])
