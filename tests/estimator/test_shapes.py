"""Bound circuits that differ only in their angles share a plan, and nothing else."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import PauliEvolutionGate, RYGate
from qiskit.quantum_info import Operator, Pauli, SparsePauliOp, Statevector

import quiesce as qs
from quiesce.device import Device
from quiesce.workflow import preparation, shapes
from tests.devices import Scripted, line


def circuit(a, b, control=0):
    found = QuantumCircuit(2, global_phase=a)
    found.append(RYGate(a), [0])
    found.u(b, 0.3, a, 1)
    found.cx(control, 1 - control)
    found.rx(a + b, 0)
    return found


ANGLES = np.random.default_rng(0).uniform(0.2, 1.4, (8, 2))
PUBS = [(circuit(a, b), "ZZ") for a, b in ANGLES]


def estimator(**options):
    return qs.Estimator(qs.Simulator(line(2), seed=0), "none", seed=0, copies=1, **options)


def ideal(pubs):
    return [Statevector(own).expectation_value(Pauli(label)).real for own, label in pubs]


def test_each_pub_gets_its_own_value(tmp_path):
    pubs = [(circuit(0.4, 0.9, control=1), "ZZ"), PUBS[0], (circuit(0, np.pi), "XZ"), *PUBS[1:]]
    results = estimator().run(pubs, precision=0).result()
    results.save(tmp_path / "run.quiesce")
    for each in results, qs.load(tmp_path / "run.quiesce"):
        assert [result.data.evs for result in each] == pytest.approx(ideal(pubs))
        assert all(result.data.shape == () for result in each)
        assert "quiesce_angle" not in str(each)
    assert [bool(result._record.estimand.names) for result in results] == [False] + [True] * 9


def wrapped(operation, qubits=(0, 1)):
    found = QuantumCircuit(2)
    found.h(0)
    found.append(operation, qubits)
    return found


def evolution(a, b):
    return PauliEvolutionGate(SparsePauliOp(["XY", "IX", "II"], [1, b, 0.3]), a)


@pytest.mark.parametrize(
    "operation",
    [
        lambda a, b: circuit(a, b).to_gate(),
        lambda a, b: wrapped(circuit(a, b).to_instruction(), (1, 0)).to_instruction(),
        evolution,
    ],
    ids=["gate", "nested", "evolution"],
)
def test_angles_inside_subcircuits_are_shared(operation):
    circuits = [wrapped(operation(a, b)) for a, b in ANGLES]
    results = estimator().run([(own, "ZZ") for own in circuits], precision=0).result()
    expected = ideal([(own.decompose(), "ZZ") for own in circuits])
    assert [result.data.evs for result in results] == pytest.approx(expected)
    assert all(result._record.estimand.names for result in results)


def test_a_subcircuit_of_the_devices_gates_is_not_taken_for_transpiled():
    inner = QuantumCircuit(2)
    inner.sx(0)
    inner.cz(0, 1)
    outer = QuantumCircuit(2)
    outer.append(inner.to_gate(), (0, 1))
    assert shapes._flat(outer, Device.read(line(2))) is outer
    assert shapes._flat(outer, Device.read(line(3))) == inner


def test_a_variant_shows_the_pubs_own_angles():
    results = estimator(cut=False).run(PUBS, precision=0).result()
    shown, (own, _) = results[3].variants[0].circuit, PUBS[3]
    assert any(Operator(shown).equiv(each) for each in (own, own.reverse_bits()))


def test_more_circuits_need_no_more_translations(monkeypatch):
    routed, route = [], preparation.route
    monkeypatch.setattr(preparation, "route", lambda *a, **k: routed.append(1) or route(*a, **k))
    estimator().plan([(circuit(a, 1), "ZZ") for a in np.linspace(0.2, 1.4, 30)])
    assert len(routed) <= 4  # three as they are, to compare, and the one that they share


def test_circuits_whose_angles_save_gates_keep_them():
    pubs = []
    for a, b in ANGLES:
        repeated = QuantumCircuit(2)
        for _ in range(4):
            repeated.compose(circuit(a, b), inplace=True)
        pubs.append((repeated, "ZZ"))
    together, (alone,) = estimator().plan(pubs), estimator().plan(pubs[1:2])
    assert together[1].two_qubit_gates == alone.two_qubit_gates
    assert alone.two_qubit_gates[1] <= 3


@pytest.mark.parametrize("fewest_then", [8, 100], ids=["shared", "planned one by one"])
@pytest.mark.parametrize("wraps", [False, True], ids=["flat", "wrapped"])
def test_a_stopped_run_resumes(wraps, fewest_then, tmp_path, monkeypatch):
    pubs = [(wrapped(own.to_gate()), label) for own, label in PUBS] if wraps else PUBS
    sampler = Scripted(fates={0: "lose"})

    def run():
        options = {"shots": 2000, "twirling": False, "readout": False, "seed": 0, "copies": 1}
        own = qs.Estimator(line(2), "none", sampler=sampler, checkpoint=tmp_path / "job", **options)
        return own.run(pubs).result()

    with monkeypatch.context() as then:
        then.setattr(shapes, "_FEWEST", fewest_then)
        with pytest.raises(qs.QuiesceError):
            run()
    assert [result.data.evs for result in run()] == pytest.approx(ideal(pubs), abs=0.1)
    assert sampler.shots == 2000 * len(PUBS)
