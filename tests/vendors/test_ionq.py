"""qiskit-ionq's real provider, backends, jobs and client."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.primitives import BackendSamplerV2
from qiskit_ibm_runtime import Sampler
from qiskit_ionq import ErrorMitigation

import quiesce as qs
from tests.vendors.ionq_service import IonQ
from tests.vendors.support import LABELS, echo, first, ideal, lopsided
from tests.workloads import ghz

pytestmark = pytest.mark.filterwarnings("ignore:Transpiler default optimization_level")


@pytest.fixture
def ionq(monkeypatch):
    return IonQ(monkeypatch)


@pytest.mark.parametrize("through_sampler", [False, True])
def test_each_half_of_a_bell_pair_is_random(ionq, through_sampler):
    backend = ionq.backend()
    options = {"sampler": BackendSamplerV2(backend=backend)} if through_sampler else {}
    result = first(backend, ghz(2), ["ZI", "IZ", "ZZ"], shots=2000, readout=False, **options)
    assert result.data.evs == pytest.approx([0, 0, 1], abs=0.08)


@pytest.mark.parametrize(
    ("name", "gateset", "gates"),
    [
        ("simulator", "qis", None),
        ("qpu.forte-1", "qis", None),
        ("qpu.forte-1", "native", {"gpi", "gpi2", "zz"}),
        ("qpu.aria-1", "native", {"gpi", "gpi2", "ms"}),
    ],
)
def test_values_survive_the_wire(ionq, name, gateset, gates):
    backend, circuit = ionq.backend(name, gateset), lopsided()
    result = first(backend, circuit, LABELS, shots=20_000, readout=bool(gates))
    assert result.data.evs == pytest.approx(ideal(circuit), abs=0.08)
    assert sum(job["shots"] * len(job["input"]["circuits"]) for job in ionq.received) == 20_000
    for job in ionq.received if gates else ():
        assert {step["gate"] for c in job["input"]["circuits"] for step in c["circuit"]} <= gates
        assert job["settings"]["error_mitigation"] == {"debiasing": False}


@pytest.mark.parametrize("name", ["qpu.forte-1", "qpu.aria-1"])
def test_a_circuit_in_native_gates_keeps_its_values_and_its_two_qubit_gates(ionq, name):
    backend = ionq.backend(name, "native")
    circuit = transpile(echo(3), backend, optimization_level=1)
    result = first(backend, circuit, ["IIZI", "IIXX"], shots=4000, twirling=False)
    assert result.data.evs == pytest.approx([np.cos(0.5), np.sin(0.5)], abs=0.08)
    sent = [c["circuit"] for job in ionq.received for c in job["input"]["circuits"]]
    assert max(sum("targets" in step for step in steps) for steps in sent) == 3


def test_folds_reach_the_device_in_native_gates(ionq):
    ionq.noise = 0.04
    result = first(ionq.backend(gateset="native"), echo(4), "IZ", method="zne", shots=40_000)
    assert result.variants[0].means[0] == pytest.approx(np.cos(0.5) * 0.96**4, abs=0.03)
    assert result.data.evs == pytest.approx(np.cos(0.5), abs=0.05)


@pytest.mark.parametrize("method", ["zne", "vns"])
def test_methods_are_refused_where_the_compiler_would_undo_them(ionq, method):
    with pytest.raises(qs.QuiesceError, match="gateset='native'"):
        first(ionq.backend(), echo(4), "IZ", method=method, shots=10_000)
    debiased = ionq.backend(gateset="native")
    debiased.set_options(error_mitigation=ErrorMitigation.DEBIASING)
    with pytest.raises(qs.QuiesceError, match="debiasing"):
        first(debiased, echo(4), "IZ", method=method, shots=10_000)
    assert not ionq.received


def test_readout_mitigation_says_that_the_compiler_may_move_qubits(ionq):
    with pytest.warns(qs.QuiesceWarning, match="calibrated on other qubits"):
        assert first(ionq.backend(), ghz(2), "YY").data.evs == -1


def test_no_circuit_gets_more_than_ten_thousand_shots(ionq):
    options = {"twirling": False, "readout": False}
    result = first(ionq.backend(), echo(2), "IZ", shots=100_001, **options)
    assert result.data.evs == pytest.approx(np.cos(0.5), abs=0.006)
    assert sum(job["shots"] * len(job["input"]["circuits"]) for job in ionq.received) > 99_000


def test_what_ionq_cannot_take_is_refused(ionq):
    circuit = QuantumCircuit(1)
    circuit.h(0)
    circuit.reset(0)
    circuit.h(0)
    with pytest.raises(qs.QuiesceError, match="along the way"):
        first(ionq.backend(), circuit, "X")
    with pytest.raises(qs.QuiesceError, match="would simulate"):
        qs.Estimator(backend := ionq.backend(), sampler=Sampler(backend))
    assert not ionq.received


def test_a_failed_job_gives_its_reason_and_is_submitted_again(ionq, tmp_path):
    backend, ionq.failures = ionq.backend(gateset="native"), 1
    with pytest.raises(qs.QuiesceError, match="QuantumComputerError: The ions were lost"):
        first(backend, ghz(2), "YY", checkpoint=tmp_path / "run")
    assert first(backend, ghz(2), "YY", checkpoint=tmp_path / "run").data.evs == -1
    assert len(ionq.received) == 2


@pytest.mark.parametrize("forgotten", [False, True])
def test_an_interrupted_job_is_fetched_unless_it_is_forgotten(ionq, tmp_path, forgotten):
    backend, ionq.offline = ionq.backend(gateset="native"), True
    pub, options = (ghz(2), "YY"), {"checkpoint": tmp_path / "run"}
    with pytest.raises(qs.QuiesceError, match="job-0"):
        first(backend, *pub, **options)
    ionq.offline = False
    if forgotten:
        ionq.jobs.clear()
        with pytest.warns(qs.QuiesceWarning, match="submitted again"):
            first(backend, *pub, **options)
    else:
        assert first(backend, *pub, **options).data.evs == -1
    assert len(ionq.received) == 1 + forgotten
