"""The ways to a device: IBM's client in local mode, other vendors, several devices, pools."""

import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace
from multiprocessing import get_context

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import Batch, Sampler, Session
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import quiesce as qs
from quiesce.circuits.structure import active_qubits, walk
from quiesce.execution.providers import provider_for
from tests.devices import Scripted, line
from tests.warned import tolerates
from tests.workloads import ghz, tilted

pytestmark = pytest.mark.filterwarnings("ignore:.*(off by more|possible range)")


def first(estimator, *pub, **options):
    return estimator.run([pub], **options).result()[0]


@pytest.mark.parametrize("mode", [Batch, Session, Sampler])
def test_a_whole_run_through_ibms_client(mode):
    backend = FakeManilaV2()
    options = {"method": "none", "shots": 4000, "seed": 0}
    if mode is Sampler:
        sampler = Sampler(backend, options={"simulator": {"seed_simulator": 1}})
        result = first(qs.Estimator(backend, sampler=sampler, **options), ghz(2), "ZZ")
    else:
        with mode(backend) as context:
            own = provider_for(context, None, None).sampler
            assert own.mode is context
            assert own.options.twirling.enable_gates is own.options.twirling.enable_measure is False
            result = first(qs.Estimator(context, sampler=own, **options), ghz(2), "ZZ")
    assert len(result.metadata["job_ids"]) == 1
    assert result.data.evs == pytest.approx(0.99, abs=0.07)  # 0.9 without readout mitigation


def test_a_sampler_that_twirls_by_itself_is_refused():
    sampler = Sampler(FakeManilaV2(), options={"twirling": {"enable_gates": True}})
    with pytest.raises(qs.QuiesceError, match="own twirling"):
        qs.Estimator(FakeManilaV2(), sampler=sampler)


class Vendor(GenericBackendV2):
    """Takes 40 circuits a job. With `counts_only`, it ignores the request for each shot."""

    def __init__(self, gates, *, counts_only=False):
        super().__init__(
            3, basis_gates=gates, coupling_map=[[0, 1], [2, 1]], seed=0, noise_info=False
        )
        self.jobs, self.counts_only, self.broken = {}, counts_only, False

    max_circuits = 40

    def run(self, circuits, *, shots, memory, seed_simulator=None):
        for instruction, qubits in (pair for circuit in circuits for pair in walk(circuit)):
            assert self.target.instruction_supported(instruction.name, qubits)
        memory = memory and not self.counts_only
        job = AerSimulator().run(
            circuits, shots=shots, memory=memory, seed_simulator=1000 * len(self.jobs)
        )
        self.jobs[job.job_id()] = job
        return Unreachable(job) if self.broken else job

    def retrieve_job(self, job_id):
        return self.jobs[job_id]


class Unreachable:
    def __init__(self, job):
        self.job_id, self.status = job.job_id, job.status

    def result(self):
        raise ConnectionError


@pytest.mark.parametrize("gates", [["rz", "sx", "x", "cx"], ["rx", "ry", "rz", "cz"], ["u", "cx"]])
@pytest.mark.parametrize("counts_only", [False, True])
def test_another_vendors_backend_runs_the_circuits_itself(gates, counts_only):
    backend = Vendor(gates, counts_only=counts_only)
    result = first(qs.Estimator(backend, "none", shots=1000, seed=0), ghz(3), ["XYY", "ZZI"])
    assert result.data.evs.tolist() == [-1, 1]
    assert result.metadata["job_ids"] == [" + ".join(backend.jobs)]


def test_another_vendors_jobs_are_fetched_by_id(tmp_path):
    backend = Vendor(["rz", "sx", "x", "cx"])
    backend.broken = True
    options = {"shots": 1000, "checkpoint": tmp_path / "run"}
    with pytest.raises(qs.QuiesceError, match="failed"):
        first(qs.Estimator(backend, "none", **options), ghz(2), "YY")
    submitted = len(backend.jobs)
    assert first(qs.Estimator(backend, "none", **options), ghz(2), "YY").data.evs == -1
    assert len(backend.jobs) == submitted


def test_ibms_batch_may_not_stand_in_for_another_vendor():
    with (
        Batch(Vendor(["rz", "sx", "x", "cx"])) as batch,
        pytest.raises(qs.QuiesceError, match="would simulate"),
    ):
        qs.Estimator(batch)


@tolerates("gates were not twirled")
def test_aer_itself_is_a_backend():
    circuit = ghz(3)
    circuit.ccx(0, 1, 2)
    result = first(qs.Estimator(AerSimulator(), shots=1000, seed=0), circuit, ["ZII", "IXX"])
    assert result.data.evs.tolist() == [1, 1]


def test_an_instruction_that_the_device_lacks_is_refused_before_submission():
    circuit, sampler = QuantumCircuit(1, 1), Scripted()
    circuit.h(0)
    circuit.measure(0, 0)
    with circuit.while_loop((0, 1)):
        circuit.h(0)
        circuit.measure(0, 0)
    with pytest.raises(qs.QuiesceError, match="while_loop"):
        first(qs.Estimator(line(2), "none", sampler=sampler), circuit, "Z")
    assert not sampler.submitted


def test_a_parameter_that_takes_rzz_out_of_range(fractional):
    circuit, sampler = QuantumCircuit(2), Scripted()
    circuit.h(0)
    circuit.rzz(Parameter("angle"), 0, 1)
    estimator = qs.Estimator(fractional, "none", shots=8000, sampler=sampler, seed=0)
    placed = transpile(circuit, fractional, seed_transpiler=0, optimization_level=0)
    result = first(estimator, placed, SparsePauliOp("ZY").apply_layout(placed.layout), [[1], [-1]])
    assert result.data.evs == pytest.approx(np.sin([1, -1]), abs=0.05)
    assert first(estimator, circuit, "ZY", [-1]).data.evs == pytest.approx(np.sin(-1), abs=0.05)


class Detuned(Scripted):
    """Each qubit turns about Z while it waits."""

    def run(self, pubs, *, shots=None):
        turned = []
        for pub in pubs:
            circuit = pub.circuit.copy_empty_like()
            for item in pub.circuit.data:
                if item.name == "delay":
                    circuit.rz(item.operation.duration * 5e-4, item.qubits)
                else:
                    circuit.append(item)
            turned.append((circuit, pub.parameter_values, pub.shots))
        self.given = pubs
        return super().run(turned)


@pytest.mark.parametrize(
    ("decoupling", "pulses", "expected"),
    [(False, 0, np.cos(2)), ("XX", 2, 1), (True, 4, 1)],
)
def test_decoupling_cancels_a_steady_detuning(decoupling, pulses, expected):
    circuit, sampler = QuantumCircuit(1), Detuned()
    circuit.h(0)
    circuit.delay(4000, 0)
    options = {"shots": 4000, "sampler": sampler, "readout": False, "decoupling": decoupling}
    result = first(qs.Estimator(line(3), "none", seed=0, **options), circuit, "X")
    assert result.data.evs == pytest.approx(expected, abs=0.05)
    (pub,) = sampler.given
    assert pub.circuit.count_ops().get("x", 0) == pulses
    assert len(active_qubits(pub.circuit)) == 1


def test_decoupling_fills_waits_on_a_real_devices_clock(sherbrooke):
    sampler = Scripted()
    estimator = qs.Estimator(
        sherbrooke, "none", shots=500, sampler=sampler, decoupling="XY4", seed=0
    )
    circuit = ghz(5)
    circuit.barrier()
    circuit.compose(ghz(5).inverse(), inplace=True)
    assert first(estimator, circuit, "ZZZZZ").data.evs == 1
    assert sampler.pubs[0].circuit.count_ops()["x"] >= 8


def test_the_simulator_runs_the_pulses_of_decoupling_and_not_its_waits(torino):
    circuit = ghz(5)
    circuit.barrier()
    circuit.compose(ghz(5).inverse(), inplace=True)
    device = qs.Simulator(torino)
    perfect = qs.Simulator(torino, one_qubit_noise=False)

    def value(backend, decoupling):
        estimator = qs.Estimator(backend, "none", decoupling=decoupling)
        return estimator.run([(circuit, "IIIIZ")], precision=0).result()[0].data.evs

    assert value(device, "XY4") < value(device, "XX") < value(device, False)
    assert value(perfect, "XX") == pytest.approx(value(perfect, False), abs=1e-12)


def test_packing_runs_disjoint_layouts_in_one_circuit():
    target = line(8, error=lambda edge: 0.004 * (1 + edge))
    circuit = QuantumCircuit(2)
    circuit.ry(Parameter("angle"), 0)
    circuit.cx(0, 1)
    runs = {}
    for pack in (False, True):
        sampler = Scripted()
        estimator = qs.Estimator(target, "ff", shots=20_000, sampler=sampler, pack=pack, seed=0)
        result = first(estimator, circuit, "ZI", [[0.8], [2.0]])
        assert sampler.shots == 40_000
        for variant in result.variants:
            assert variant.means[:, 0] == pytest.approx(
                np.cos([0.8, 2.0]), abs=5 / variant.shots**0.5
            )
        runs[pack] = len(sampler.pubs), sum(variant.shots for variant in result.variants)
    assert runs[True][0] < runs[False][0]
    assert runs[True][1] > 1.1 * runs[False][1]


def test_a_method_runs_whole_on_each_of_several_devices(torino, sherbrooke, tmp_path):
    pub = (tilted(), ["ZZ", "XX"])
    alone = [
        first(qs.Estimator(each, "vns"), *pub, precision=0).data.evs
        for each in (torino, sherbrooke)
    ]
    result = first(qs.Estimator([torino, sherbrooke], "vns"), *pub, precision=0)
    fit = result.metadata["fit"]
    assert fit["values"] == pytest.approx(np.array(alone))
    assert result.data.evs == pytest.approx(np.average(alone, axis=0, weights=fit["weights"]))
    assert {min(layout) >= torino.num_qubits for layout in result.metadata["layouts"]} == {
        False,
        True,
    }
    result.save(tmp_path / "run")
    assert qs.load(tmp_path / "run").combine(method="vns").data.evs == pytest.approx(
        result.data.evs
    )


def test_a_layout_method_ranges_over_the_union_of_devices():
    # Neither device has three layouts of different noise by itself.
    targets = [line(3, error=lambda edge, rate=rate: rate * (1 + edge)) for rate in (0.004, 0.02)]
    samplers = [Scripted(), Scripted()]
    result = first(
        qs.Estimator(targets, "ff", sampler=samplers, shots=40_000, seed=0), ghz(2), "ZZ"
    )
    assert result.data.evs == pytest.approx(1, abs=0.01)
    assert sum(sampler.shots for sampler in samplers) == 40_000
    assert all(pub.circuit.num_qubits == 3 for sampler in samplers for pub in sampler.pubs)
    assert all(sampler.submitted for sampler in samplers)


def sweep(backend, executor, progress=None):
    circuit = tilted()
    circuit.rx(Parameter("angle"), 0)
    estimator = qs.Estimator(
        backend, "zne", shots=10_000, seed=4, executor=executor, progress=progress
    )
    return first(estimator, circuit, "ZZ", np.linspace(0, 3, 12)).data.evs.tolist()


@pytest.fixture(scope="module")
def small():
    return qs.Simulator(line(3, error=lambda edge: 0.02, readout=0.02))


def test_pools_give_the_same_seeded_answer_even_when_broken(small):
    expected = sweep(small, None)
    with ThreadPoolExecutor(2) as threads:
        assert sweep(small, threads) == expected
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as processes:
        processes.submit(os._exit, 1)
        assert sweep(small, processes) == expected


def test_a_dask_cluster_that_loses_a_worker_gives_the_same_seeded_answer(small):
    distributed = pytest.importorskip("distributed")
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        victim = next(iter(cluster.workers.values())).process.process
        killed = []

        def kill_a_worker(stage, done, total):
            if stage == "simulating" and done == 1:
                killed.append(victim.pid)
                os.kill(victim.pid, 9)

        assert sweep(small, client.get_executor(), kill_a_worker) == sweep(small, None)
    assert killed


def test_a_fake_backend_is_planned_as_its_simulator(fez):
    pub = qs.trotter(qs.models.ising(4), 1.5, 8), qs.models.magnetization(4)
    estimators = [qs.Estimator(each, shots=10**5, seed=0) for each in (fez, qs.Simulator(fez))]
    bare, wrapped = (estimator.plan([pub])[0] for estimator in estimators)
    (advice,) = bare.warnings  # only IBM's own backend can be loaded again with more gates
    assert "fractional gates" in advice
    assert replace(bare, warnings=[]) == wrapped
    assert bare.signals == wrapped.signals
    bare, wrapped = (estimator.run([pub]).result()[0] for estimator in estimators)
    assert bare.data.evs == wrapped.data.evs
