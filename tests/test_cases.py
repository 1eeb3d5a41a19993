"""Inputs that trip mitigation tools, under every method, on the simulator and on a sampler."""

from dataclasses import dataclass
from math import cos

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, transpile
from qiskit.circuit import Parameter
from qiskit.quantum_info import Operator, SparseObservable, SparsePauliOp, Statevector
from qiskit.transpiler import InstructionProperties
from qiskit_aer.noise import NoiseModel, ReadoutError

import quiesce as qs
from quiesce.circuits.structure import restrict, walk
from quiesce.methods import NAMES
from tests.devices import Scripted, line, rzz_angles
from tests.warned import BIAS, GUESS_FALLBACK, NO_DECAY, RANGE, ROUTING, UNBALANCED, tolerates

every_method = pytest.mark.parametrize("method", ["auto", *NAMES])
LAYOUT_METHODS = {"ff", "clp", "balanced"}
STATIC_METHODS = {*LAYOUT_METHODS, "guess", "pea", "pec", "cdr", "rescale"}
ALWAYS_TWIRL = {"pea", "pec"}
KEPT_ON = "will stay on"


@dataclass
class Case:
    circuit: QuantumCircuit
    observables: object
    expected: object
    values: object = None
    refused_by: frozenset = frozenset()  # the methods that may decline it

    @property
    def pub(self):
        return (self.circuit, self.observables, self.values)


def ideal(circuit, labels):
    return [Statevector(circuit).expectation_value(SparsePauliOp(label)).real for label in labels]


def rotations(size, pairs):
    circuit = QuantumCircuit(size)
    for qubit in range(size):
        circuit.rx(0.2 + 0.15 * qubit, qubit)
    for pair in pairs:
        circuit.rzz(0.3, *pair)
    return circuit


def one_hadamard_transpiled(backend):
    circuit = QuantumCircuit(1)
    circuit.h(0)
    placed = transpile(circuit, backend, initial_layout=[40], seed_transpiler=0)
    observable = SparsePauliOp("X").apply_layout(placed.layout)
    return Case(placed, observable, 1, refused_by={"clp"})


def needs_routing(backend):
    circuit = rotations(4, [(a, b) for a in range(4) for b in range(a)])
    labels = ["IIIZ", "IIZI", "IZII", "ZIII"]
    return Case(circuit, labels, ideal(circuit, labels), refused_by={"clp"})


def routed_by_the_user(backend):
    case = needs_routing(backend)
    placed = transpile(case.circuit, backend, seed_transpiler=1, optimization_level=1)
    assert placed.layout.final_index_layout() != placed.layout.initial_index_layout(True)
    observables = [SparsePauliOp(label).apply_layout(placed.layout) for label in case.observables]
    return Case(placed, observables, case.expected, refused_by={"clp"})


def idle_qubits_registers_barriers_and_delays(backend):
    a, b = QuantumRegister(2, "a"), QuantumRegister(3, "b")
    circuit = QuantumCircuit(a, b)
    circuit.rx(2.5, a[1])
    circuit.barrier()
    circuit.delay(160, b[0])
    circuit.delay(160, a[1])
    circuit.rx(0.5, b[2])
    circuit.rzz(0.3, a[1], b[2])
    labels = ["IIIIZ", "IIIZI", "IIXZI", "ZIZII"]
    return Case(circuit, labels, [1, cos(2.5), 0, cos(0.5)])


def final_measurements(backend):
    circuit = rotations(2, [(0, 1)])
    labels = ["IY", "ZZ"]
    expected = ideal(circuit, labels)
    circuit.measure_all()
    return Case(circuit, labels, expected)


def measure_and_reset(backend):
    circuit = QuantumCircuit(2, 1)
    circuit.h(0)
    circuit.measure(0, 0)
    circuit.reset(0)
    circuit.h(0)
    circuit.cx(0, 1)
    return Case(circuit, ["XX", "ZZ"], [1, 1], refused_by=STATIC_METHODS)


def feed_forward(backend):
    bit = ClassicalRegister(1, "m")
    circuit = QuantumCircuit(QuantumRegister(3), bit)
    circuit.h(0)
    circuit.cx(0, 1)
    circuit.measure(0, 0)
    with circuit.if_test((bit, 1)):
        circuit.x(1)
        circuit.cz(1, 2)
    circuit.h(1)
    return Case(circuit, "IXI", 1, refused_by=STATIC_METHODS)


def broadcasting(backend):
    circuit = QuantumCircuit(2)
    circuit.ry(Parameter("θ"), 0)
    circuit.rzz(0.3, 0, 1)
    angles = np.array([0.1, 1.0, 2.5])
    expected = [np.cos(angles), np.sin(angles) * cos(0.3)]
    return Case(circuit, [["IZ"], ["IX"]], expected, angles)


def paired_observables_and_values(backend):
    case = broadcasting(backend)
    return Case(case.circuit, ["IZ", "ZI"], [cos(2.5), 1], [[2.5], [0.4]])


def constants_and_projectors(backend):
    observables = [
        SparsePauliOp(["II", "IZ"], [100, 0.5]),
        SparsePauliOp("II", -3),
        SparseObservable("I1"),
    ]
    return Case(rotations(2, [(0, 1)]), observables, [100 + cos(0.2) / 2, -3, (1 - cos(0.2)) / 2])


def values_at_zero_and_of_both_signs(backend):
    circuit = QuantumCircuit(3)
    for qubit, angle in enumerate([np.pi / 2, 1.56, 3.0]):
        circuit.rx(angle, qubit)
    circuit.rzz(0.3, 0, 1)
    circuit.rzz(0.3, 1, 2)
    return Case(circuit, ["IIZ", "IZI", "ZII"], [0, cos(1.56), cos(3.0)])


def gates_that_cancel(backend):
    circuit = rotations(3, [(0, 1)])
    circuit.rx(-0.5, 2)
    circuit.rx(np.pi, 0)
    return Case(circuit, ["ZII", "ZIZ"], [1, -cos(0.2)], refused_by={"clp"})


CASES = [
    one_hadamard_transpiled,
    needs_routing,
    routed_by_the_user,
    idle_qubits_registers_barriers_and_delays,
    final_measurements,
    measure_and_reset,
    feed_forward,
    broadcasting,
    paired_observables_and_values,
    constants_and_projectors,
    values_at_zero_and_of_both_signs,
    gates_that_cancel,
]
every_case = pytest.mark.parametrize("make", CASES)


def run(case, method, backend, **options):
    """The result, or None after a refusal that the case allows and that names a way out."""
    try:
        return qs.Estimator(backend, method, seed=5, **options).run([case.pub]).result()[0]
    except qs.QuiesceError as error:
        if method not in case.refused_by:
            raise
        refusal = str(error).replace('"', "'")
    assert any(f"'{name}'" in refusal for name in NAMES if name != method)
    return None


def assert_close(result, expected, bias):
    assert result.data.evs.shape == result.data.stds.shape == np.shape(expected)
    assert (result.data.stds < 0.15).all()
    assert (np.abs(result.data.evs - expected) <= 5 * result.data.stds + bias).all()


def assert_runnable(sampler, target):
    for pub in sampler.pubs:
        for instruction, qubits in walk(pub.circuit):
            name = instruction.name
            assert name in ("barrier", "store") or target.instruction_supported(name, qubits)


@every_method
@every_case
@tolerates(BIAS, GUESS_FALLBACK, NO_DECAY, RANGE, ROUTING)
def test_on_the_simulator(make, method, torino):
    case = make(torino)
    if result := run(case, method, torino, shots=400_000):
        assert_close(result, case.expected, bias=0.06)
        assert result.metadata["shots"] <= 400_000


@every_method
@every_case
@tolerates(UNBALANCED, NO_DECAY, GUESS_FALLBACK, BIAS, RANGE, ROUTING, KEPT_ON)
def test_on_a_noiseless_sampler_with_one_way_gates(make, method, sherbrooke):
    case, sampler = make(sherbrooke), Scripted()
    if not (
        result := run(
            case, method, sherbrooke, shots=8000, sampler=sampler, twirling=make is needs_routing
        )
    ):
        assert not sampler.submitted
        return
    assert_close(result, case.expected, bias=0.005)
    assert_runnable(sampler, sherbrooke.target)
    assert sampler.shots == result.metadata["shots"] * max(np.size(case.values), 1)


@every_method
@tolerates(BIAS)
def test_variants_keep_the_unitary(method, sherbrooke):
    case = Case(rotations(3, [(0, 1), (1, 2)]), "IZI", None)
    result = run(case, method, sherbrooke, shots=100_000, cut=False)
    same = [Operator(restrict(v.circuit, v.layout)).equiv(case.circuit) for v in result.variants]
    has_probes = method in ("guess", "cdr", "rescale", *ALWAYS_TWIRL)
    assert any(same) if has_probes else all(same)


@every_method
@pytest.mark.parametrize("angle", [0.3, -0.3, 2.9, 4.0])
@tolerates(NO_DECAY, BIAS, UNBALANCED, GUESS_FALLBACK)
def test_rzz_keeps_legal_angles(method, angle, fractional):
    circuit = rotations(2, [])
    circuit.rzz(angle, 0, 1)
    case, sampler = Case(circuit, ["IZ", "XZ"], None, refused_by={"clp"}), Scripted()
    if result := run(case, method, fractional, shots=6000, sampler=sampler):
        assert_close(result, ideal(circuit, case.observables), bias=0.005)
        assert_runnable(sampler, fractional.target)
        used = rzz_angles(sampler.pubs)
        assert used
        assert all(0 < theta <= np.pi / 2 for theta in used)


@every_method
@tolerates(GUESS_FALLBACK, BIAS, KEPT_ON)
def test_asymmetric_readout_error_alone_is_removed(method, torino):
    model = NoiseModel()
    model.add_all_qubit_readout_error(ReadoutError([[0.98, 0.02], [0.2, 0.8]]))
    circuit = rotations(2, [(0, 1)])
    circuit.rx(np.pi, 0)
    case = Case(circuit, ["IZ", "ZZ"], None)
    sampler = Scripted(noise=lambda job: model)
    result = run(case, method, torino, shots=60_000, sampler=sampler, twirling=False)
    assert_close(result, ideal(circuit, case.observables), bias=0.005)


@every_method
def test_a_device_whose_couplers_are_all_dead_is_refused(method, kyoto):
    with pytest.raises(qs.QuiesceError, match="dead"):
        run(Case(rotations(2, [(0, 1)]), "IZ", None), method, kyoto, shots=1000, cut=False)


def without_rates(target, missing):
    for pair in list(target["cz"])[:missing]:
        target.update_instruction_properties("cz", pair, InstructionProperties())
    return target


@every_method
@pytest.mark.parametrize(
    ("target", "refused_by"),
    [
        pytest.param(without_rates(line(6), 10), LAYOUT_METHODS, id="no rates"),
        pytest.param(line(6, error=lambda edge: 0.01), LAYOUT_METHODS, id="equal rates"),
        pytest.param(line(2, error=lambda edge: 0.01), LAYOUT_METHODS, id="a full device"),
        pytest.param(
            without_rates(line(6, error=lambda edge: 0.004 * 2**edge), 2),
            set(),
            id="a missing rate",
        ),
    ],
)
@tolerates(NO_DECAY, GUESS_FALLBACK, BIAS, KEPT_ON)
def test_devices_with_little_to_extrapolate_along(method, target, refused_by):
    case = Case(rotations(2, [(0, 1)]), "IZ", cos(0.2), refused_by=refused_by)
    result = run(case, method, target, shots=20_000, sampler=Scripted(), twirling=False)
    assert (result is None) == (method in refused_by)
    if result:
        assert_close(result, case.expected, bias=0.005)


@every_method
@tolerates(BIAS, NO_DECAY, "Without readout mitigation", KEPT_ON)
def test_error_bars_count_the_covariance_of_terms_that_share_shots(method, torino):
    circuit = QuantumCircuit(2)
    circuit.rx(0.9, 0)
    circuit.rzz(0.3, 0, 1)
    # The second qubit stays in |0>, so IZ and ZZ agree on nearly every shot.
    observables = [SparsePauliOp(["IZ", "ZZ"], [1, sign]) for sign in (1, -1)]
    simulator = qs.Simulator(torino, readout_noise=False)
    result = run(Case(circuit, observables, None), method, simulator, shots=400_000, readout=False)
    assert result.data.stds[0] > 2 * result.data.stds[1]
