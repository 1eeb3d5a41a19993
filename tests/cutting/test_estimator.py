"""The Estimator sends only the gates that the observables need, and says what it sends."""

import re

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.circuit.library import efficient_su2
from qiskit.primitives import StatevectorEstimator
from qiskit_ibm_runtime.fake_provider import FakeBrisbane, FakeFez, FakeKyiv

import quiesce as qs
from quiesce.noise.propagation import carry, ideal_blocks
from quiesce.terms import to_labels
from tests.devices import Scripted, line
from tests.propagation.kicked import SITES, kicked_ising, lattice_ising
from tests.warned import BIAS, HELD_BACK, NO_DECAY, tolerates
from tests.workloads import ghz

CENTRE = to_labels(SITES[62:63])[0]


@pytest.fixture(scope="module")
def fez():
    return FakeFez()


def planned(backend, pub, method="none", **options):
    return qs.Estimator(backend, method, shots=10**6, **options).plan([pub])[0]


def sent(backend, circuit, *values):
    """The two-qubit gates of the whole circuit: a barrier keeps any from being absorbed."""
    fenced = circuit.copy()
    fenced.barrier()
    observables = [qs.models.magnetization(circuit.num_qubits, axis=axis) for axis in "XYZ"]
    return planned(backend, (fenced, observables, *values)).two_qubit_gates[1]


@pytest.mark.parametrize("device", [FakeKyiv, FakeBrisbane, FakeFez])
@tolerates(BIAS)
def test_one_site_of_the_kicked_ising_model_runs_from_its_source(device):
    circuit = kicked_ising(5, 0.5)
    ideal = carry(ideal_blocks(circuit), SITES[62:63], 1e-12).values[0]
    result = qs.Estimator(device(), shots=10**6, seed=0).run([(circuit, CENTRE)]).result()[0]
    assert result.variants[0].circuit.num_nonlocal_gates() <= 39
    assert abs(result.data.evs - ideal) < abs(result.data.raw_evs - ideal) / 3


def test_all_sites_are_split_round_the_dead_couplers(tmp_path):
    circuit, simulator = kicked_ising(3, 0.7), qs.Simulator(FakeKyiv(), scale=0)
    estimator, pub = qs.Estimator(simulator, "none"), (circuit, to_labels(SITES))
    assert estimator.plan([pub])[0].swaps == (0, 0)
    result = estimator.run([pub], precision=0).result()[0]
    assert result.metadata["parts"] > 1
    assert result.data.evs == pytest.approx(carry(ideal_blocks(circuit), SITES, 1e-12).values)
    result.save(tmp_path / "run")
    assert qs.load(tmp_path / "run").data.evs == pytest.approx(result.data.evs)


@pytest.mark.parametrize("method", ["ff", "balanced", "guess", "vns"])
def test_the_other_methods_run_on_a_cut_circuit(method):
    assert planned(FakeKyiv(), (kicked_ising(3, 0.7), CENTRE), method).two_qubit_gates[1] < 20


def test_the_switch_and_a_transpiled_circuit_keep_every_gate(fez):
    circuit, observable = (
        qs.trotter(qs.models.ising(10), 1.0, 2),
        qs.models.magnetization(10, sites=[0]),
    )
    assert planned(fez, (circuit, observable)).two_qubit_gates[1] < 10
    assert planned(fez, (circuit, observable), cut=False).two_qubit_gates == (18, 36)
    placed = transpile(circuit, fez, seed_transpiler=0)
    plan = planned(fez, (placed, observable.apply_layout(placed.layout)))
    assert plan.two_qubit_gates == (36, 36)
    assert set(plan.layouts[0]) == set(placed.layout.final_index_layout())


def test_a_clifford_rotation_takes_one_gate(fez):
    circuit, angle = QuantumCircuit(14), Parameter("angle")
    for _ in range(5):
        circuit.rx(np.pi / 2, range(14))
        circuit.rzz(angle, range(13), range(1, 14))
    assert sent(fez, circuit.assign_parameters([-np.pi / 2])) == 65
    assert sent(fez, circuit, [-np.pi / 2]) == 65
    assert sent(fez, circuit, [0.3]) == 130


@pytest.mark.parametrize("order", [1, 2])
def test_a_parameter_costs_no_gates(fez, order):
    circuit = qs.trotter(qs.models.heisenberg(6), Parameter("t"), 3, order=order)
    peer = transpile(circuit.assign_parameters([0.7]), fez, optimization_level=3, seed_transpiler=0)
    assert sent(fez, circuit, [0.7]) <= peer.num_nonlocal_gates()
    if order == 1:
        assert sent(fez, circuit, [[[0.7]], [[0.9]]]) <= peer.num_nonlocal_gates()


def test_fractional_gates_are_used():
    device = line(5, ("rz", "sx", "x", "rx", "cz", "rzz"), error=lambda edge: 0.01)
    circuit = qs.trotter(qs.models.ising(5), Parameter("t"), 2)
    assert sent(qs.Simulator(device), circuit, [0.8]) == 8


def test_a_lattice_needs_no_swap_and_few_layers(miami):
    sites = [qs.models.magnetization(64, sites=[site]) for site in (27, 28, 35, 36)]
    plan = planned(miami, (lattice_ising(8, 8, 3), sites))
    assert plan.swaps == (0, 0)
    assert plan.depth[1] <= 16
    assert plan.signals.shape == (4,)


def test_the_plan_predicts_the_signal(fez):
    pub = ghz(12), ["X" * 12, "I" * 10 + "ZZ"]
    simulator = qs.Simulator(fez)
    values = qs.Estimator(simulator, "none").run([pub], precision=0).result()[0].data.evs
    plan = planned(simulator, pub)
    assert 1 - plan.signals == pytest.approx(1 - values, rel=0.4)
    assert "Two-qubit gates 11 → 11" in str(plan)


def test_costly_routing_is_reported(fez):
    ansatz = efficient_su2(6, entanglement="full", reps=2)
    plan = planned(fez, (ansatz, "XYZXYZ", np.ones(ansatz.num_parameters)), cut=False)
    assert plan.swaps[1] > 0
    assert any("Routing on fake_fez adds" in warning for warning in plan.warnings)


def ending_in_a_ladder():
    circuit = QuantumCircuit(4)
    circuit.ry(Parameter("a"), range(4))
    circuit.cz([0, 2, 1], [1, 3, 2])
    circuit.rx(0.4, range(4))
    circuit.cx(range(3), range(1, 4))
    return circuit, [["ZIII"], ["IIZZ"]], [0.3, 1.1]


@pytest.mark.parametrize("method", ["none", "zne"])
@tolerates(BIAS, NO_DECAY, HELD_BACK)
def test_last_clifford_gates_are_absorbed_on_a_sampler_too(method):
    pub, device = ending_in_a_ladder(), line(4, error=lambda edge: 0.01)
    estimator = qs.Estimator(device, method, shots=40_000, sampler=Scripted(), seed=0)
    result = estimator.run([pub]).result()[0]
    assert result.variants[0].circuit.num_nonlocal_gates() <= 3
    ideal = StatevectorEstimator().run([pub]).result()[0].data.evs
    assert (abs(result.data.evs - ideal) < 4 * result.data.stds).all()
    assert result.combine(method="none").data.evs == pytest.approx(result.data.raw_evs)


def test_other_gates_are_absorbed_only_when_shots_are_plenty():
    simulator = qs.Simulator(line(6, error=lambda edge: 0.02))
    pub = qs.trotter(qs.models.ising(6), 2.0, 6), qs.models.magnetization(6, sites=[2])
    plans = [qs.Estimator(simulator, "zne", shots=n).plan([pub])[0] for n in (10**3, 10**8)]
    assert plans[1].two_qubit_gates[1] < planned(simulator, pub).two_qubit_gates[1]
    assert plans[1].two_qubit_gates[1] <= plans[0].two_qubit_gates[1]


def test_advice_names_only_methods_that_work():
    """Without an inverse for its gate, the device can fold nothing."""
    device = qs.Simulator(line(3, ("rz", "sx", "x", "csx"), error=lambda edge: 0.05))
    circuit = QuantumCircuit(3)
    circuit.sx(range(3))
    circuit.csx([0, 1], [1, 2])
    pub = circuit, "XYZ"
    for method in ("auto", "ff", "clp", "vns"):
        try:
            text = planned(device, pub, method).reason
        except qs.QuiesceError as error:
            text = str(error)
        for advised in re.findall(r"[Uu]se (?:method=)?'(\w+)'", text):
            assert planned(device, pub, advised).method == advised
