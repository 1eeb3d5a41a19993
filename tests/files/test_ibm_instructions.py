"""IBM's own measurements and resets, and stretches, from the file to a value."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm2, qasm3
from qiskit.circuit import Duration, IfElseOp, Instruction
from qiskit.circuit.classical import expr
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import InstructionProperties

import quiesce as qs
from quiesce.circuits.layered import Layered
from quiesce.circuits.stretches import resolve_stretches
from quiesce.device import Device
from quiesce.errors import InputError
from quiesce.files import read_circuit

HEAD = 'OPENQASM 3; include "stdgates.inc"; qubit[3] q; bit[1] c;\n'
ECHO = "delay[s] q[0]; x q[0]; delay[2 * s - 4dt] q[0]; x q[0]; delay[s] q[0];"


@pytest.fixture
def read(saved):
    return lambda text: read_circuit(saved(HEAD + text))


def backend():
    device = GenericBackendV2(3, seed=1)
    device.target.add_instruction(IfElseOp, name="if_else")
    return device


@pytest.mark.parametrize(
    ("text", "name", "num_clbits"),
    [
        ("c[0] = measure_2 q[1];", "measure_2", 1),
        ("measure_2 q[1] -> c[0];", "measure_2", 1),
        ("measure_3 q[1];", "measure_3", 1),
        ("bit b = measure_reset q[1];", "measure_reset", 1),
        ("reset_2 q[1];", "reset_2", 0),
    ],
)
def test_the_devices_instruction_keeps_its_name(text, name, num_clbits, read):
    circuit = read(text)
    (step,) = circuit
    assert (step.name, step.qubits, len(step.clbits)) == (name, (circuit.qubits[1],), num_clbits)


def test_the_devices_reset_comes_back_from_openqasm_2(saved):
    circuit = QuantumCircuit(1)
    circuit.append(Instruction("reset_2", 1, 0, []), [0])
    assert read_circuit(saved(qasm2.dumps(circuit))) == circuit


def test_measure_2_runs_only_where_the_device_has_it(read):
    pub = read("ry(1) q[0]; c[0] = measure_2 q[0]; if (c[0]) x q[2];"), "ZII"
    device = backend()
    with pytest.raises(InputError, match=r"measure_2.*choose a device that has it"):
        qs.Estimator(qs.Simulator(device), "none").run([pub]).result()
    places = {(q,): InstructionProperties(1e-6, 1e-3) for q in range(3)}
    device.target.add_instruction(Instruction("measure_2", 1, 1, []), places)
    (result,) = qs.Estimator(qs.Simulator(device), "none").run([pub], precision=0).result()
    assert result.data.evs == pytest.approx(np.cos(1), abs=0.02)


def test_stretches_come_back_as_qiskit_wrote_them(saved):
    circuit = QuantumCircuit(1)
    stretch = circuit.add_stretch("gap")
    circuit.delay(stretch, 0)
    circuit.delay(expr.sub(expr.div(stretch, 2), Duration.dt(16)), 0)
    circuit.delay(expr.add(expr.mul(1.5, stretch), Duration.ns(10)), 0)
    text = qasm3.dumps(circuit)
    assert qasm3.dumps(read_circuit(saved(text))) == text


def test_a_stretch_fills_the_time_between_barriers(read):
    circuit = read(f"stretch s; barrier q; delay[1us] q[1]; {ECHO} barrier q; delay[9us] q[2];")
    device = Device.read(backend())
    resolved = resolve_stretches(Layered.of(circuit), [0, 1, 2], device).circuit
    lengths = [
        s.params[0] for s in resolved if s.name == "delay" and s.qubits[0] == circuit.qubits[0]
    ]
    dt = device.target.dt
    s = (1e-6 - 2 * device.duration("x", (0,)) + 4 * dt) / 4
    assert lengths == pytest.approx([s, 2 * s - 4 * dt, s], rel=1e-6, abs=0)


@pytest.mark.parametrize("copy", ["cx q[1], q[2];", "c[0] = measure q[1]; if (c[0]) x q[2];"])
@pytest.mark.parametrize("simulated", [True, False])
def test_a_circuit_with_a_stretch_gives_its_value(copy, simulated, read):
    circuit = read(f"stretch s; ry(1) q[0]; cx q[0], q[1]; barrier q; {copy} {ECHO} barrier q;")
    device = qs.Simulator(backend(), seed=1) if simulated else backend()
    estimator = qs.Estimator(device, "none", seed=1)
    (result,) = estimator.run([(circuit, "ZIZ")], precision=0.02).result()
    assert result.data.evs == pytest.approx(1, abs=0.06)
