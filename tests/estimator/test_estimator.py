"""The Estimator contract, precision, budgets and bad input."""

import warnings

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Gate, Parameter
from qiskit.circuit.library import PauliEvolutionGate, real_amplitudes
from qiskit.primitives import BaseEstimatorV2, StatevectorEstimator
from qiskit.primitives.containers.estimator_pub import EstimatorPub
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_aer.noise import NoiseModel, ReadoutError
from qiskit_algorithms import VQE
from qiskit_algorithms.optimizers import COBYLA

import quiesce as qs
from quiesce.circuits.digest import digest
from quiesce.execution.measurements import CALIBRATION
from quiesce.methods.none import Unmitigated
from quiesce.workflow import preparation
from tests.devices import Scripted, line
from tests.workloads import ghz, tilted

HAMILTONIAN = SparsePauliOp(["ZZ", "IZ", "XX", "II"], [1.0, -0.7, 0.4, 2.0])


def first(estimator, *pub, **options):
    return estimator.run([pub], **options).result()[0]


@pytest.fixture(scope="module")
def noiseless(torino):
    return qs.Simulator(torino, one_qubit_noise=False, two_qubit_noise=False, readout_noise=False)


@pytest.mark.parametrize(
    ("observables", "shape"),
    [
        ("ZZ", ()),
        ("ZZ", (3,)),
        (["ZZ", "XI"], ()),
        (["ZZ", "XI"], (2,)),
        ([["ZZ"], [HAMILTONIAN]], (4, 1, 3)),
    ],
)
def test_shapes_and_values_match_qiskits_estimator(noiseless, observables, shape):
    circuit = real_amplitudes(2, reps=1)
    pub = (circuit, observables, np.random.default_rng(0).random((*shape, 4)))
    estimator = qs.Estimator(noiseless, "none")
    assert isinstance(estimator, BaseEstimatorV2)
    ours, theirs = (
        estimator.run([pub, EstimatorPub.coerce(pub)], precision=0).result(),
        StatevectorEstimator().run([pub]).result()[0],
    )
    for result in ours:
        assert result.data.shape == result.data.raw_evs.shape == theirs.data.shape
        np.testing.assert_allclose(result.data.evs, theirs.data.evs, atol=1e-9)
        assert not result.data.stds.any()


def test_a_seed_repeats_a_run_and_successive_runs_differ(torino):
    def two_runs(seed):
        estimator = qs.Estimator(torino, "none", shots=1000, seed=seed)
        return [float(first(estimator, tilted(), HAMILTONIAN).data.evs) for _ in range(2)]

    once = two_runs(1)
    assert once == two_runs(1)
    assert len({*once, *two_runs(2)}) == 4


def test_a_pubs_precision_beats_the_runs_which_beats_shots(torino):
    estimator = qs.Estimator(torino, "none", shots=5000, seed=0)
    pub = (tilted(), HAMILTONIAN)
    own, given = estimator.run([(*pub, None, 0.002), pub], precision=0.02).result()
    assert 0.0015 < own.data.stds <= 0.002 < 0.012 < given.data.stds <= 0.02
    assert first(estimator, *pub).metadata["shots"] == 5000
    assert first(qs.Estimator(torino, "none", seed=0), *pub).metadata["target_precision"] == 0.01


@pytest.mark.filterwarnings("ignore:.*off by more")
def test_precision_is_the_error_bar_after_mitigation(torino):
    pub = (tilted(), [HAMILTONIAN, "IZ"])
    raw, mitigated = (
        first(qs.Estimator(torino, name, copies=1, seed=1), *pub, precision=0.004)
        for name in ("none", qs.ZNE(factors=(1, 3), extrapolator="linear"))
    )
    assert 0.003 < mitigated.data.stds.max() <= 0.004
    assert mitigated.metadata["shots"] > 1.3 * raw.metadata["shots"]
    assert len(mitigated.metadata["rounds"]) > 1


def test_a_precision_past_max_shots_is_refused_before_any_shot(torino):
    sampler = Scripted()
    estimator = qs.Estimator(torino, "none", sampler=sampler, max_shots=10_000)
    pubs = [(tilted(), "ZZ", None, 0.1), (tilted(), "ZZ", None, 0.001)]
    with pytest.raises(qs.QuiesceError, match=r"max_shots is 10,000\. Nothing was run"):
        estimator.run(pubs).result()
    assert not sampler.submitted
    assert "max_shots" in estimator.plan(pubs)[1].warnings[0]


def test_a_pilot_that_shows_the_precision_to_be_too_dear_ends_the_spending():
    model = NoiseModel()  # far worse than the calibration says
    model.add_all_qubit_readout_error(ReadoutError([[0.7, 0.3], [0.3, 0.7]]))
    sampler = Scripted(noise=lambda job: model)
    estimator = qs.Estimator(line(2), "none", sampler=sampler, max_shots=20_000, seed=0)
    with pytest.warns(qs.QuiesceWarning) as caught:
        result = first(estimator, tilted(), "ZZ")
    assert any("no more were spent" in str(warning.message) for warning in caught)
    assert result.metadata["precision_missed"]
    assert len(sampler.submitted) == 1


def test_plan_tells_the_cost_and_runs_nothing(torino):
    sampler = Scripted()
    estimator = qs.Estimator(torino, "none", shots=4000, sampler=sampler)
    pub = (real_amplitudes(2, reps=1), HAMILTONIAN, np.zeros((3, 4)))
    (plan,) = estimator.plan([pub])
    assert not sampler.submitted
    result = first(estimator, *pub)
    assert (plan.circuits, plan.total_shots) == (len(sampler.pubs), sampler.shots) == (3, 12_000)
    assert [list(layout) for layout in plan.layouts] == result.metadata["layouts"]
    assert plan.device_seconds == pytest.approx(3 + 12_000 * 254e-6, rel=0.02)
    assert "12,000" in str(plan)


def test_only_the_qubits_that_a_basis_needs_are_measured(torino):
    sampler = Scripted()
    first(
        qs.Estimator(torino, "none", shots=1000, sampler=sampler, readout=False),
        ghz(5),
        ["IIIZZ", "IIZZI", "IIIIX"],
    )
    assert sorted(pub.circuit.count_ops()["measure"] for pub in sampler.pubs) == [1, 3]


def test_constants_cost_no_shot(torino):
    sampler = Scripted()
    result = first(qs.Estimator(torino, sampler=sampler), QuantumCircuit(2), ["II", "ZZ", "XI"])
    assert result.data.evs.tolist() == [1, 1, 0]
    assert not sampler.submitted


def test_a_transpiled_circuit_stays_on_its_qubits(torino):
    placed = transpile(ghz(3), torino, initial_layout=[4, 5, 6], seed_transpiler=0)
    observable = SparsePauliOp("ZZI").apply_layout(placed.layout)
    assert first(qs.Estimator(torino, "none"), placed, observable).metadata["layouts"] == [
        [4, 5, 6]
    ]


def test_a_transpiled_circuit_on_a_dead_coupler_is_moved(torino):
    placed = transpile(ghz(2), torino, initial_layout=[15, 19], optimization_level=0)
    with pytest.warns(qs.QuiesceWarning, match="dead.*moved"):
        result = first(
            qs.Estimator(torino, "none", shots=1000, seed=0),
            placed,
            SparsePauliOp("ZZ").apply_layout(placed.layout),
        )
    assert result.data.evs == pytest.approx(1, abs=0.05)


def test_the_users_own_rates_choose_the_layout():
    target = line(4, error=lambda edge: 0.01 * (edge + 1))
    for calibration, best in [
        (None, [0, 1]),
        ({("cz", (3, 2)): 0.001}, [2, 3]),
        (line(4, error=lambda e: (e - 1) ** 2 / 9), [1, 2]),
    ]:
        estimator = qs.Estimator(qs.Simulator(target), "none", calibration=calibration)
        assert sorted(estimator.plan([(ghz(2), "ZZ")])[0].layouts[0]) == best


def test_a_changed_calibration_is_noticed():
    target = line(4, error=lambda edge: 0.01 * (edge + 1))
    estimator = qs.Estimator(target, "none", sampler=Scripted())
    assert sorted(estimator.plan([(ghz(2), "ZZ")])[0].layouts[0]) == [0, 1]
    target["cz"][0, 1].error = target["cz"][1, 0].error = 0.5
    assert sorted(estimator.plan([(ghz(2), "ZZ")])[0].layouts[0]) == [1, 2]


def test_circuits_that_differ_only_deep_inside_do_not_share_a_plan():
    def wrapped(operation):
        circuit = QuantumCircuit(2, 2)
        circuit.append(operation, range(operation.num_qubits))
        return circuit

    def custom(angle):
        inner = QuantumCircuit(1, name="same")
        inner.rx(angle, 0)
        return wrapped(inner.to_gate())

    def branching(bit, value):
        circuit = QuantumCircuit(2, 2)
        with circuit.if_test((bit, value)):
            circuit.x(0)
        return circuit

    def all_of_them():
        evolutions = [
            wrapped(PauliEvolutionGate(SparsePauliOp("XX", c), 1, label="e")) for c in (1, 2)
        ]
        branches = [branching(0, 0), branching(0, 1), branching(1, 1)]
        return [digest(c) for c in (custom(0.1), custom(0.1 + 1e-13), *evolutions, *branches)]

    assert len(set(all_of_them())) == 7
    assert all_of_them() == all_of_them()


def test_changing_a_circuit_after_run_does_not_change_the_job(noiseless):
    circuit, estimator = ghz(2), qs.Estimator(noiseless, "none")
    job = estimator.run([(circuit, "ZZ")], precision=0)
    circuit.x(0)
    assert job.result()[0].data.evs == pytest.approx(1)
    assert first(estimator, circuit, "ZZ", precision=0).data.evs == pytest.approx(-1)


def test_vqe_works_unchanged_and_plans_once(torino, monkeypatch):
    calls = []
    for owner, name in [(preparation, "route"), (Unmitigated, "_plan")]:
        original = getattr(owner, name)
        monkeypatch.setattr(
            owner, name, lambda *a, f=original, n=name, **k: calls.append(n) or f(*a, **k)
        )
    estimator = qs.Estimator(torino, "none", shots=1_000_000, seed=3)
    vqe = VQE(estimator, real_amplitudes(2, reps=1), COBYLA(maxiter=50), initial_point=[2, 1, 1, 1])
    found = vqe.compute_minimum_eigenvalue(HAMILTONIAN)
    state = Statevector(vqe.ansatz.assign_parameters(found.optimal_point))
    assert found.eigenvalue == pytest.approx(state.expectation_value(HAMILTONIAN).real, abs=0.03)
    assert found.eigenvalue < np.linalg.eigvalsh(HAMILTONIAN.to_matrix())[0] + 0.15
    assert sorted(calls) == ["_plan", "route"]


def test_a_value_out_of_range_is_flagged_and_not_clipped(torino):
    estimator = qs.Estimator(
        qs.Simulator(torino, true_gain=lambda gain: gain**3),
        qs.ZNE(factors=(1, 3), extrapolator="linear"),
        shots=10**6,
        seed=0,
    )
    with pytest.warns(qs.QuiesceWarning) as caught:
        result = first(estimator, ghz(4), "ZIIZ")
    assert result.data.evs > 1.01
    assert result.metadata["out_of_range"] is True
    assert any("possible range" in str(warning.message) for warning in caught)


def test_an_ordinary_run_is_silent_and_shows_as_a_table(torino):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = first(qs.Estimator(torino, "none", seed=0), tilted(), HAMILTONIAN)
    result.metadata["backend"] = "<b>"
    html = result._repr_html_()
    assert "− 0.7 Z0" in html
    assert "&lt;b&gt;" in html


def parameterised():
    circuit = QuantumCircuit(1)
    circuit.rx(Parameter("angle"), 0)
    return circuit


def opaque():
    circuit = QuantumCircuit(1)
    circuit.append(Gate("mystery", 1, []), [0])
    return circuit


@pytest.mark.parametrize(
    ("pubs", "message"),
    [
        ((ghz(2), "ZZ"), "in a list"),
        ([], "no pub"),
        ([ghz(2)], "A pub is"),
        ([(ghz(2), "ZZZ")], "3 qubits, but the circuit has 2"),
        ([(ghz(2), "QQ")], "Cannot read the observables"),
        ([(ghz(2), SparsePauliOp("ZZ", 1j))], "Hermitian"),
        ([(ghz(2), {"ZZ": np.inf})], "infinite|Cannot read"),
        ([(ghz(2), "ZZ", None, -1)], "precision must be"),
        ([(ghz(2), "ZZ", None, 0)], "only the simulator"),
        ([(ghz(30), SparsePauliOp("Z" * 30))], "30 qubits, but .* has only 4"),
        ([(ghz(30), {"0" * 30: 1.0})], "projector on 30 qubits"),
        ([(parameterised(), "Z")], r"unbound parameters \(angle\)"),
        ([(parameterised(), "Z", {"other": 1})], "do not fit"),
        ([(parameterised(), "Z", [np.nan])], "NaN"),
        ([(parameterised(), ["Z", "X"], [1, 2, 3])], "do not broadcast"),
        ([(opaque(), "Z")], "mystery"),
        ([(ghz(2), "ZZ"), (ghz(3), ["XXX", "YYY", "ZZZ", "XYZ", "ZYX"])], "shots cannot cover"),
    ],
)
def test_bad_pubs_are_refused_before_any_shot(pubs, message):
    sampler = Scripted()
    with pytest.raises(qs.QuiesceError, match=message):
        qs.Estimator(line(4), "none", sampler=sampler, shots=10).run(pubs).result()
    assert not sampler.submitted


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "znee"}, "Did you mean 'zne'"),
        ({"method": Unmitigated}, "Pass an instance"),
        ({"shots": 0.5}, "shots must be a whole number"),
        ({"seed": -1}, "seed must be"),
        ({"twirling": "no"}, "True or False"),
        ({"decoupling": "CPMG"}, "XY4, XX"),
        ({"sampler": "aer"}, "BaseSamplerV2"),
        ({"calibration": {("cz", (0, 100)): 0.1}}, "has no 'cz'"),
        ({"backend": "fake_torino"}, "does not describe a device"),
        ({"backend": line(2)}, "cannot run circuits"),
        ({"backend": []}, "empty"),
    ],
)
def test_bad_options_are_refused(torino, options, message):
    with pytest.raises(qs.QuiesceError, match=message):
        qs.Estimator(**{"backend": torino, **options})


def test_many_layouts_share_readout_calibrations(torino):
    def calibrations(estimator):
        measurements = first(estimator, ghz(4), ["ZIIZ", "XXXX"])._record.measurements
        return [
            setting.layout for setting in measurements.settings if setting.variant == CALIBRATION
        ]

    assert len(calibrations(qs.Estimator(torino, "balanced", shots=10**5))) == 1
    # A sampler may be a simulator, so it gets nothing wider than the circuit.
    on_sampler = qs.Estimator(torino, "balanced", shots=4000, sampler=Scripted())
    assert max(map(len, calibrations(on_sampler))) == 4
