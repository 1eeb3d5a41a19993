"""A real `IBMBackend`, `Sampler`, `Session` and `RuntimeJobV2`, down to the wire format."""

import time

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Duration, Parameter
from qiskit.circuit.classical import expr
from qiskit.primitives import BackendSamplerV2
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer.primitives import SamplerV2
from qiskit_ibm_runtime import Batch, Sampler, Session
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.fake_provider import FakeLimaV2, FakeManilaV2

import quiesce as qs
from quiesce.circuits.structure import walk
from quiesce.execution.providers.feedback import broadcast_load
from tests.vendors.ibm_service import IBM
from tests.vendors.support import first
from tests.warned import expects
from tests.workloads import ghz


@pytest.fixture
def ibm():
    return IBM("manila")


def delays(circuits):
    found = (item.operation for c in circuits for item, _ in walk(c) if item.name == "delay")
    return {(delay.duration, delay.unit) for delay in found}


def test_values_survive_the_wire(ibm):
    circuit = QuantumCircuit(3)
    circuit.ry(Parameter("angle"), 0)
    circuit.cx(0, 1)
    circuit.x(2)
    angles = np.array([0.4, 2.2])
    result = first(ibm.backend(), circuit, [["IZI"], ["IXX"], ["ZII"]], angles, shots=6000)
    expected = [np.cos(angles), np.sin(angles), [-1, -1]]
    assert result.data.evs == pytest.approx(np.array(expected), abs=0.08)
    assert result.metadata["job_ids"] == list(ibm.jobs)
    assert sum(job.shots for job in ibm.received) == 12_000


@pytest.mark.parametrize(
    "length", [(4, "us"), (4000.3, "ns"), (4e-6, "s"), (18_001, "dt"), (Duration.us(4), None)]
)
@pytest.mark.parametrize("in_branch", [False, True])
def test_a_delay_arrives_in_aligned_dt(ibm, length, in_branch):
    duration, unit = length
    wait, circuit = QuantumCircuit(1, 1), QuantumCircuit(1, 1)
    wait.delay(duration if unit else expr.lift(duration), 0, unit)
    circuit.x(0)
    if in_branch:
        circuit.measure(0, 0)
        circuit.if_test((0, 1), wait, [0], [0])
    else:
        circuit.compose(wait, inplace=True)
    circuit.x(0)
    assert first(ibm.backend(), circuit, "Z", decoupling=False, copies=1).data.evs == 1
    assert (18_000, "dt") in delays(ibm.received[0].circuits)  # 2/9 ns each, in steps of 16


@pytest.mark.parametrize("length", [(4, "us"), (0.5, "us")])
def test_a_delay_keeps_its_unit_in_a_checkpoint_and_a_saved_run(ibm, tmp_path, length):
    circuit = QuantumCircuit(1)
    circuit.x(0)
    circuit.delay(length[0], 0, length[1])
    circuit.x(0)
    ibm.states = [{"status": "Failed"}]
    with pytest.raises(qs.QuiesceError, match="failed"):
        first(ibm.backend(), circuit, "Z", checkpoint=tmp_path / "run")
    first(ibm.backend(), circuit, "Z", checkpoint=tmp_path / "run").save(tmp_path / "saved")
    failed, resumed = (delays(job.circuits) for job in ibm.received)
    assert resumed == failed
    assert length in delays([qs.load(tmp_path / "saved").variants[0].circuit])


def test_a_delay_of_unknown_length_is_refused(ibm):
    circuit = QuantumCircuit(1)
    circuit.x(0)
    circuit.delay(Parameter("t"), 0, "us")
    circuit.x(0)
    with pytest.raises(qs.QuiesceError, match="Bind it first"):
        first(ibm.backend(), circuit, "Z", [4])
    assert not ibm.received


def test_plans_count_the_wait_between_shots(ibm, miami):
    def seconds(backend, **options):
        estimator = qs.Estimator(backend, "none", shots=100_000, copies=1, **options)
        return estimator.plan([(ghz(2), "ZZ")])[0].device_seconds

    backend = ibm.backend()
    assert seconds(miami) == seconds(qs.Simulator(miami)) == pytest.approx(400, rel=0.01)
    assert seconds([backend, miami]) == pytest.approx((25 + 400) / 2, rel=0.05)
    hasty = Sampler(backend, options={"execution": {"rep_delay": 1e-4}})
    assert seconds(backend) - seconds(backend, sampler=hasty) == pytest.approx(15)


@pytest.mark.parametrize(("own_limit", "limit"), [(None, 3 * 3600), (3000, 3000)])
@expects("nothing caps")
def test_jobs_end_before_their_time_limit(ibm, own_limit, limit):
    ibm.configuration["default_rep_delay"] = 4_000_000  # µs; a test cannot take millions of shots
    backend = ibm.backend()
    sampler = Sampler(backend, options={"max_execution_time": own_limit} if own_limit else None)
    first(backend, ghz(2), "ZZ", shots=5000, sampler=sampler)
    assert sum(job.shots for job in ibm.received) == 5000
    assert limit / 3 < 4 * max(job.shots for job in ibm.received) < limit


@expects("nothing caps")
def test_long_rows_of_one_circuit_end_before_the_time_limit(ibm):
    ibm.configuration["default_rep_delay"] = 4_000_000
    first(ibm.backend(), ghz(2), "ZZ", shots=5000, twirling=False, readout=False)
    assert sum(job.shots for job in ibm.received) == 5000
    assert 4 * max(job.shots for job in ibm.received) < 3 * 3600


@pytest.mark.parametrize("mode", [Session, Batch])
@pytest.mark.parametrize("through_sampler", [False, True])
def test_results_can_be_read_after_the_session_has_ended(ibm, mode, through_sampler):
    backend, circuit = ibm.backend(), QuantumCircuit(1)
    circuit.ry(1, 0)
    ibm.accepting.clear()
    with mode(backend) as session:
        options = {"sampler": Sampler(session)} if through_sampler else {}
        given = backend if through_sampler else session
        estimator = qs.Estimator(given, "none", copies=1, seed=0, **options)
        jobs = [estimator.run([(circuit, name)], precision=0.02) for name in "ZXY"]
    assert jobs.pop().cancel()
    with pytest.raises(qs.QuiesceError, match=f"{mode.__name__} is closed"):
        estimator.run([(circuit, "Z")])
    ibm.accepting.set()
    values = [job.result()[0].data.evs for job in jobs]
    assert values == pytest.approx([np.cos(1), np.sin(1)], abs=0.08)
    assert len(ibm.received) > 2  # each run has a pilot
    assert {job.session for job in ibm.received} == {"session-0"}
    estimator._queue.last._ticket.idle.wait(10)
    assert ibm.sessions == {"session-0": "closed"}


def test_a_session_with_no_run_under_way_closes_at_once(ibm):
    with Session(ibm.backend()) as session:
        assert first(session, ghz(2), "ZZ").data.evs == 1
        assert ibm.sessions == {"session-0": "open"}
    assert ibm.sessions == {"session-0": "closed"}


@pytest.mark.parametrize(
    ("state", "told"),
    [
        ({"status": "Cancelled", "reason": "RAN TOO LONG", "reason_code": 1305}, "1305; RAN TOO"),
        ({"status": "Failed", "reason": "No memory", "reason_code": 6073}, "6073; No memory"),
        ({"status": "Cancelled"}, "was cancelled"),
    ],
)
def test_a_failed_job_gives_ibms_reason_and_code(ibm, state, told):
    ibm.states = [state]
    with pytest.raises(qs.QuiesceError, match=f"job-0.*{told}"):
        first(ibm.backend(), ghz(2), "ZZ")


def test_a_refused_job_gives_ibms_reason_and_no_credentials(ibm):
    body = '{"errors":[{"code":1352,"message":"Usage limit reached."}]}'
    ibm.refusal = RequestsApiError(f"403 through http://user:SECRET@proxy. {body}", 403)
    with pytest.raises(qs.QuiesceError, match="1352; Usage limit reached") as caught:
        first(ibm.backend(), ghz(2), "ZZ")
    assert "SECRET" not in str(caught.value)


@pytest.fixture
def interrupted(ibm, tmp_path):
    """Resumes a run whose one job was accepted, and whose result did not arrive."""
    backend = ibm.backend()

    def resume():
        return first(backend, ghz(2), "YY", checkpoint=tmp_path / "run")

    ibm.offline = True
    with pytest.raises(qs.QuiesceError, match="job-0") as caught:
        resume()
    assert "SECRET" not in str(caught.value)
    ibm.offline = False
    return resume


def test_a_service_that_does_not_answer_gets_no_second_job(ibm, interrupted):
    ibm.offline = True
    with pytest.raises(qs.QuiesceError, match="job-0"):
        interrupted()
    ibm.offline = False
    assert interrupted().data.evs == -1
    assert len(ibm.received) == 1


@pytest.mark.parametrize("only_results", [False, True])
def test_a_forgotten_job_is_submitted_again_with_a_warning(ibm, interrupted, only_results):
    if only_results:
        ibm.jobs["job-0"].state["erased"] = True
    else:
        ibm.jobs.clear()
    with pytest.warns(qs.QuiesceWarning, match="job-0 .* submitted again"):
        result = interrupted()
    assert result.data.evs == -1
    assert result.metadata["job_ids"] == ["job-1"]


@pytest.fixture
def later(monkeypatch):
    def advance(seconds, clock=time.time):
        monkeypatch.setattr(time, "time", lambda: clock() + seconds)

    return advance


@pytest.mark.parametrize("new_estimator", [False, True])
def test_a_loop_leaves_a_coupler_that_has_died(ibm, later, new_estimator):
    backend = ibm.backend()
    kept = qs.Estimator(backend, "none", shots=200)

    def layout():
        estimator = qs.Estimator(backend, "none", shots=200) if new_estimator else kept
        return set(estimator.run([(ghz(2), "ZZ")]).result()[0].metadata["layouts"][0])

    old = layout()
    for gate in ibm.properties["gates"]:
        if set(gate["qubits"]) == old:
            next(p for p in gate["parameters"] if p["name"] == "gate_error")["value"] = 1
    assert layout() == old
    later(601)
    assert layout() != old
    layout()
    assert ibm.calibrations_read == 2


def test_a_calibration_that_cannot_be_fetched_again_is_flagged(ibm, later):
    backend = ibm.backend()
    first(backend, ghz(2), "ZZ")
    later(601)
    ibm.backend_properties = None
    with pytest.warns(qs.QuiesceWarning, match="could not be fetched again"):
        assert first(backend, ghz(2), "ZZ").data.evs == 1


def test_a_sampler_on_another_device_is_refused(ibm):
    manila, lima = ibm.backend(), IBM("lima").backend()
    others = [Sampler(lima), Sampler(Batch(lima)), Sampler(FakeLimaV2())]
    for sampler in [*others, BackendSamplerV2(backend=FakeLimaV2())]:
        with pytest.raises(qs.QuiesceError, match=r"runs on \w+_lima, but .* ibm_manila"):
            qs.Estimator(manila, sampler=sampler)
    with pytest.raises(qs.QuiesceError, match="runs on ibm_manila"):
        qs.Estimator(GenericBackendV2(3).target, sampler=Sampler(manila))
    assert first(FakeManilaV2(), ghz(2), "ZZ", sampler=Sampler(manila)).data.evs == 1
    assert first(manila, ghz(2), "ZZ", sampler=SamplerV2()).data.evs == 1


@pytest.mark.parametrize("execution", [{"init_qubits": False}, {"meas_type": "kerneled"}])
def test_a_sampler_that_would_not_give_fresh_bits_is_refused(ibm, execution):
    backend = ibm.backend()
    with pytest.raises(qs.QuiesceError, match=next(iter(execution))):
        qs.Estimator(backend, sampler=Sampler(backend, options={"execution": execution}))


def branching(body, condition=lambda bits: (bits[0], 1), width=2):
    circuit = QuantumCircuit(QuantumRegister(1), bits := ClassicalRegister(width))
    circuit.h(0)
    circuit.measure(0, 0)
    with circuit.if_test(condition(bits)):
        body(circuit)
    circuit.z(0)
    return circuit


def flip(circuit):
    circuit.x(0)


def nest(circuit):
    with circuit.if_test((1, 0)):
        circuit.x(0)


def loop():
    circuit = branching(flip)
    with circuit.while_loop((1, 1)):
        circuit.x(0)
    return circuit


@pytest.mark.parametrize(
    ("circuit", "cause"),
    [
        (branching(nest), "inside another"),
        (branching(lambda circuit: circuit.measure(0, 1)), "measure or reset inside"),
        (branching(lambda circuit: circuit.reset(0)), "measure or reset inside"),
        (branching(flip, lambda bits: (bits, 1), 33), "33 bits"),
        (branching(flip, lambda bits: expr.equal(expr.add(bits, 1), 2)), "arithmetic"),
        (loop(), "while_loop"),
    ],
)
def test_dynamic_circuits_that_ibm_does_not_run_are_refused(ibm, circuit, cause):
    with pytest.raises(qs.QuiesceError, match=cause):
        first(ibm.backend(), circuit, "Z")
    assert not ibm.received


def test_one_bit_of_a_wide_register_may_be_tested(ibm):
    assert first(ibm.backend(), branching(flip, width=40), "Z").data.evs == 1
    assert broadcast_load(branching(flip, lambda bits: expr.index(bits, 0), 40)) == 1 / 2400


def resets(count):
    circuit = QuantumCircuit(1, 1)
    for _ in range(count):
        circuit.sx(0)
        circuit.measure(0, 0)
        with circuit.if_test((0, 1)):
            circuit.x(0)
    return circuit


def test_a_job_holds_no_more_conditions_than_ibm_allows(ibm):
    assert first(ibm.backend(), resets(100), ["Z", "X"], shots=600).data.evs[0] == 1
    conditions = [
        np.dot(job.rows, [circuit.count_ops().get("if_else", 0) for circuit in job.circuits])
        for job in ibm.received
    ]
    assert max(conditions) <= 2400 < sum(conditions)
    with pytest.raises(qs.QuiesceError, match="conditions"):
        first(ibm.backend(), resets(1300), "Z")


def test_broadcasts_are_counted_as_in_ibms_guide():
    a, b = ClassicalRegister(30), ClassicalRegister(30)
    circuit = QuantumCircuit(QuantumRegister(1), a, b)
    for _ in range(3):
        circuit.measure(0, a[0])
        for value in (1, 2):  # the second test needs no broadcast of its own
            with circuit.if_test(expr.logic_and(expr.equal(a, value), expr.equal(b, 0))):
                circuit.x(0)
    assert broadcast_load(circuit) == pytest.approx(3 / 300)
    assert broadcast_load(resets(24)) == pytest.approx(24 / 2400)
