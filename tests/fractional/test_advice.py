"""A plan says when fractional gates would be cheaper."""

import json
from unittest.mock import Mock

import pytest
import qiskit_ibm_runtime
from qiskit import qasm2, transpile
from qiskit.circuit import Parameter, QuantumCircuit
from qiskit.quantum_info import SparsePauliOp
from qiskit_ibm_runtime.exceptions import IBMInputValueError

import quiesce as qs
from quiesce.cli import main
from quiesce.execution.meter import duration
from tests.vendors.ibm_service import IBM
from tests.versions import fake

OBSERVABLE = SparsePauliOp("IIZI")
OPTIONS = {"copies": 1, "cut": False, "seed": 0}


def kicked(angle=0.9, cycles=10):
    circuit = QuantumCircuit(4)
    for _ in range(cycles):
        circuit.rx(0.5, range(4))
        circuit.rzz(angle, [0, 2, 1], [1, 3, 2])
    return circuit


def plan(backend, pub, **options):
    return qs.Estimator(backend, "zne", **OPTIONS, **options).plan([pub])


@pytest.fixture(scope="module")
def ibm():
    return IBM("fractional")


def test_both_costs_and_the_line_to_change(ibm):
    backend, pub = ibm.backend(), (kicked(), OBSERVABLE, None, 0.03)
    assert "rzz" not in backend.target
    requests = ibm.calibrations_read
    without = plan(backend, pub)
    assert ibm.calibrations_read == requests
    loaded = plan(ibm.backend(fractional_gates=True), pub)
    assert without.fractional_seconds == pytest.approx(loaded.device_seconds, rel=0.05)
    costs = duration(without.fractional_seconds), duration(without.device_seconds)
    assert "{} of device time in place of {}".format(*costs) in " ".join(str(without).split())
    line = 'service.backend("ibm_fractional", use_fractional_gates=True)'
    assert line in without[0].warnings[-1]
    assert loaded.fractional_seconds is None
    assert "fractional_gates" not in str(loaded)


@pytest.mark.parametrize("angle", [0.9, Parameter("angle")], ids=["number", "parameter"])
def test_a_transpiled_circuit_under_a_budget(ibm, angle):
    backend = ibm.backend()
    circuit = transpile(kicked(angle), backend, optimization_level=1, seed_transpiler=0)
    pub = circuit, OBSERVABLE.apply_layout(circuit.layout), [0.9] * circuit.num_parameters
    plans = plan(backend, pub, shots=10**6)
    assert 0 < plans.fractional_seconds < plans.device_seconds / 2


def test_nothing_is_said_where_they_would_not_help(ibm):
    exchange = QuantumCircuit(4)
    for _ in range(4):
        for gate in exchange.rxx, exchange.ryy:
            gate(0.4, [0, 2], [1, 3])
        exchange.cx(1, 2)
    assert plan(ibm.backend(), (exchange, OBSERVABLE), shots=10**6).fractional_seconds is None
    dead = IBM("fractional")
    for gate in dead.properties["gates"]:
        for figure in gate["parameters"]:
            if (gate["gate"], figure["name"]) == ("rzz", "gate_error"):
                figure["value"] = 1
    for other in dead, IBM("manila"):
        assert plan(other.backend(), (kicked(), OBSERVABLE), shots=10**6).fractional_seconds is None


def test_the_command_names_its_flag_and_takes_it(tmp_path, capsys):
    fake("FakeKingston")
    file = tmp_path / "kicked.qasm"
    file.write_text(qasm2.dumps(kicked(cycles=30)))
    command = ["plan", str(file), "-b", "fake_kingston", "-o", "Z1", "--seconds", "100", "--json"]
    assert main(command) == 0
    without = json.loads(capsys.readouterr().out)
    assert "--fractional-gates" in without["warnings"][-1]
    assert "Simulator(FakeKingston(), fractional_gates=True)" in without["warnings"][-1]
    assert main([*command, "--fractional-gates"]) == 0
    loaded = json.loads(capsys.readouterr().out)
    assert 2 * loaded["two_qubit_gates"][1] == without["two_qubit_gates"][1]


def test_the_command_on_a_device_that_has_none(tmp_path, monkeypatch, capsys):
    service = Mock()
    service().backend.side_effect = IBMInputValueError("does not support fractional gates")
    monkeypatch.setattr(qiskit_ibm_runtime, "QiskitRuntimeService", service)
    file = tmp_path / "kicked.qasm"
    file.write_text(qasm2.dumps(kicked()))
    assert main(["plan", str(file), "-b", "ibm_old", "-o", "Z1", "--fractional-gates"]) != 0
    assert "Leave out --fractional-gates" in " ".join(capsys.readouterr().err.split())
    service().backend.assert_called_once_with("ibm_old", use_fractional_gates=True)


def test_a_precision_beyond_max_shots_is_compared_at_the_error_bar_reached(ibm):
    plans = plan(ibm.backend(), (kicked(), OBSERVABLE, None, 1e-4), max_shots=10**6)
    assert 0 < plans.fractional_seconds < plans.device_seconds / 2
