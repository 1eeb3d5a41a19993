"""Inputs that could give a wrong value that looks right."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.circuit.classical import expr
from qiskit.primitives import StatevectorSampler
from qiskit.quantum_info import DensityMatrix, SparseObservable, SparsePauliOp, random_unitary
from qiskit_aer import AerSimulator

import quiesce as qs
from tests.devices import Scripted, line
from tests.workloads import ghz


def first(estimator, *pub, **options):
    return estimator.run([pub], **options).result()[0]


@pytest.fixture(scope="module")
def ideal(torino):
    estimator = qs.Estimator(qs.Simulator(torino, scale=0), "none")
    return lambda *pub: first(estimator, *pub, precision=0).data.evs


@pytest.mark.parametrize("subject", ["bit", "register", "expression", "switch"])
def test_a_measurement_that_only_a_condition_reads_is_not_final(ideal, subject):
    flip, circuit = QuantumCircuit(1), QuantumCircuit(2, 2)
    flip.x(0)
    circuit.x(0)
    circuit.measure(0, 1)
    bit, register = circuit.clbits[1], circuit.cregs[0]
    conditions = {"bit": (bit, 1), "register": (register, 2), "expression": expr.equal(register, 2)}
    if subject == "switch":
        circuit.switch(register, [(2, flip)], [1], [])
    else:
        circuit.if_test(conditions[subject], flip, [1], [])
    assert ideal(circuit, "ZI") == pytest.approx(-1)


def test_boxes_and_measuring_subcircuits_give_way_to_their_contents(ideal):
    boxed = QuantumCircuit(2, 2)
    with boxed.box():
        boxed.h(0)
        with boxed.box():
            boxed.cx(0, 1)
    with boxed.box():
        boxed.measure([0, 1], [0, 1])
    wrapped = QuantumCircuit(2, 2)
    wrapped.append(ghz(2).measure_all(inplace=False), [1, 0], [0, 1])
    assert [ideal(boxed, "XX"), ideal(wrapped, "XX")] == pytest.approx([1, 1])


@pytest.mark.parametrize("form", [SparsePauliOp.from_list, SparseObservable.from_list, dict])
@pytest.mark.parametrize("unit", [1e-8, 1e-24])
def test_small_coefficients_are_kept(ideal, form, unit):
    values = ideal(ghz(2), [form([("ZZ", 2 * unit), ("XX", 0.9 * unit)]), "ZZ"])
    assert values / [unit, 1] == pytest.approx([2.9, 1])


def test_units_change_neither_the_method_nor_its_check(torino):
    def run(unit):
        estimator = qs.Estimator(torino, seed=0, check=True)
        result = first(estimator, ghz(4), SparsePauliOp("XXXX", unit), precision=0.01 * unit)
        return result.metadata["method"], result.metadata["shots"], result.data.evs / unit

    assert run(2.0**-80) == pytest.approx(run(1.0))
    assert run(2.0**20) == pytest.approx(run(1.0))


def test_an_observable_that_the_check_misses_is_named(torino):
    with pytest.warns(qs.QuiesceWarning, match="1 of 3 values could not be checked"):
        first(
            qs.Estimator(torino, "none", check=True, copies=1, seed=0), ghz(2), ["ZZ", "XZ", "II"]
        )


@pytest.mark.parametrize("value", [0.0, -1.0])
def test_an_angle_that_is_no_real_number_is_refused(value):
    circuit, sampler = QuantumCircuit(1), Scripted()
    circuit.rx(1 / Parameter("x"), 0)
    circuit.rz(circuit.parameters[0].log(), 0)
    for device in ({"backend": line(2), "sampler": sampler}, {"backend": qs.Simulator(line(2))}):
        with pytest.raises(qs.QuiesceError, match="infinite or complex"):
            first(qs.Estimator(**device, shots=100), circuit, "Z", [value])


def test_a_seeded_statevector_sampler_gives_honest_error_bars():
    circuit = QuantumCircuit(1)
    circuit.ry(1.0, 0)

    def miss(seed):
        sampler = StatevectorSampler(seed=seed)
        estimator = qs.Estimator(line(2), "none", sampler=sampler, shots=600, seed=seed)
        data = first(estimator, circuit, "Z").data
        return (data.evs - np.cos(1)) / data.stds

    misses = [miss(seed) for seed in range(15)]
    assert 0.5 < np.std(misses) < 1.5
    assert miss(0) == misses[0]


def test_a_statevector_sampler_cannot_take_a_wide_device(torino):
    with pytest.raises(qs.QuiesceError, match="all 133 qubits"):
        qs.Estimator(torino, sampler=StatevectorSampler())


def test_a_dry_runs_checkpoint_does_not_answer_for_another_source_of_shots(torino, tmp_path):
    def run(backend, **options):
        estimator = qs.Estimator(backend, "none", shots=500, checkpoint=tmp_path / "c", **options)
        return first(estimator, ghz(2), "ZZ").data.evs

    assert run(torino) == run(qs.Simulator(torino))
    with pytest.raises(qs.QuiesceError, match="another job"):
        run(torino, sampler=Scripted())
    with pytest.raises(qs.QuiesceError, match="another job"):
        run(qs.Simulator(torino, scale=3))


def test_a_large_constant_does_not_round_the_table_past_its_error_bar(torino):
    energy = SparsePauliOp(["II", "ZZ"], [-2345.678, 0.01])
    result = first(qs.Estimator(torino, "none", shots=10_000, seed=0), ghz(2), energy)
    shown = float(str(result).split(" ± ")[0].split()[-1])
    assert abs(shown - result.data.evs) < result.data.stds / 10


def test_a_plan_says_when_its_shots_are_too_few(torino):
    assert "would refuse" in str(qs.Estimator(torino, shots=1).plan([(ghz(2), "ZZ")])[0])


@pytest.mark.parametrize(
    "call",
    [
        lambda backend: qs.Estimator(backend, progress="yes"),
        lambda backend: qs.Estimator(backend, checkpoint=True),
        lambda backend: qs.Estimator(backend).run([(ghz(2), "ZZ")], precision=1e-200),
        lambda backend: qs.load(None),
    ],
)
def test_options_of_the_wrong_kind_get_a_message(torino, call):
    with pytest.raises(qs.QuiesceError, match=r"must be|Ask for less"):
        call(torino)


def test_decay_during_delays_is_not_passed_over(torino):
    waiting = ghz(2)
    waiting.delay(10, unit="us")
    result = first(qs.Estimator(torino, "zne"), waiting, "XX", precision=0)
    assert 0.03 < 1 - result.data.evs < result.data.biases + 0.01

    late = QuantumCircuit(2)
    late.delay(10, unit="us")
    result = first(qs.Estimator(torino, "zne"), late.compose(ghz(2)), "XX", precision=0)
    assert "idle" not in result.metadata["bias_terms"]


def test_an_observable_that_did_not_follow_the_layout_is_pointed_out(torino):
    placed = transpile(ghz(2), torino, initial_layout=[5, 6])
    with pytest.warns(qs.QuiesceWarning, match="apply_layout"):
        qs.Estimator(torino).plan([(placed, "I" * 131 + "ZZ")])


def test_initializing_fresh_qubits_is_not_dynamic(ideal, torino):
    circuit = QuantumCircuit(3)
    circuit.initialize([0, 0.6, 0.8, 0], [2, 0])
    result = first(qs.Estimator(torino, "none", check=True, copies=1, seed=0), circuit, "ZIZ")
    assert "reset" not in result.variants[0].circuit.count_ops()
    assert ideal(circuit, ["XIX", "ZII"]) == pytest.approx([0.96, 0.28])
    circuit.initialize("0", [2])
    assert ideal(circuit, ["ZII", "IIZ"]) == pytest.approx([1, -0.28])
    with pytest.raises(qs.QuiesceError, match="check=False"):
        first(qs.Estimator(torino, check=True), circuit, "ZII")


def test_a_check_says_when_its_own_share_is_too_small(torino):
    with pytest.raises(qs.QuiesceError, match="a fifth of the shots"):
        first(qs.Estimator(torino, check=True, shots=12), ghz(2), "ZZ")


def test_a_box_does_not_change_the_best_layout(torino):
    boxed = QuantumCircuit(3)
    boxed.box(ghz(3), range(3), [])
    found, expected = (qs.layouts.best(each, torino) for each in (boxed, ghz(3)))
    assert found.scores == pytest.approx(expected.scores)


@pytest.mark.parametrize("width", [1, 2, 3])
@pytest.mark.parametrize("kind", ["unitary", "initialize"])
def test_aers_gates_of_any_width_are_written_out(kind, width):
    matrix = random_unitary(2**width, seed=width).data
    circuit = QuantumCircuit(3)
    circuit.ry(0.7, range(3))
    circuit.cx(0, 1)
    getattr(circuit, kind)(matrix if kind == "unitary" else matrix[:, 0], range(width))
    circuit.cx(1, 2)
    circuit.ry(0.3, range(3))
    truth = DensityMatrix(circuit).expectation_value(SparsePauliOp("ZZZ")).real
    estimator = qs.Estimator(AerSimulator(), shots=4000, cut=False, twirling=False, seed=1)
    data = first(estimator, circuit, "ZZZ").data
    assert data.evs == pytest.approx(truth, abs=0.06)


def test_aer_without_noise_has_no_bias_from_waits_or_angles():
    circuit = QuantumCircuit(2)
    for _ in range(3):
        circuit.rx(0.4, [0, 1])
        circuit.rzz(0.3, 0, 1)
        circuit.delay(50, unit="us")
    circuit.rx(0.4, [0, 1])
    assert first(qs.Estimator(AerSimulator(), shots=1000, seed=1), circuit, "XY").data.biases == 0
