from collections import Counter
from itertools import product

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, qasm3, transpile
from qiskit.circuit import Clbit, Parameter
from qiskit.circuit.classical import expr
from qiskit.circuit.random import random_circuit
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Operator
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, pauli_error

from quiesce.circuits.amplification.base import foldable
from quiesce.circuits.amplification.folding import STYLES, TWO_QUBIT, Folding
from quiesce.circuits.amplification.readouts import with_measured_resets
from quiesce.circuits.layered import Layered
from quiesce.circuits.structure import walk
from quiesce.device import Device
from tests.devices import line
from tests.execution.sent import Sent

NOISY = ("sx", "x", "rx", "cz", "ecr", "rzz")


@pytest.fixture(scope="module")
def device(torino):
    return Device.read(torino)


def fold(circuit, device, factor, **options):
    folding = Folding(circuit, range(circuit.num_qubits), device, **options)
    return folding.apply(folding.choose(factor)).circuit


def chain(qubits=5, steps=8):
    circuit = QuantumCircuit(qubits)
    for _ in range(steps):
        circuit.sx(range(qubits))
        for first in [*range(0, qubits - 1, 2), *range(1, qubits - 1, 2)]:
            circuit.cz(first, first + 1)
    return circuit


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("factor", [1.6, 3, 4.2])
@pytest.mark.parametrize(
    "basis",
    [
        ["cz", "sx", "x", "rz"],
        ["ecr", "sx", "x", "rz"],
        ["iswap", "u"],
        ["iswap", "sx", "rz"],
        ["rzx", "rx", "rz"],
        ["rxx", "r", "rz"],
    ],
)
def test_folding_keeps_the_unitary_and_the_gate_set(style, factor, basis):
    device = Device.read(GenericBackendV2(3, basis, seed=1, noise_info=False))
    circuit = transpile(random_circuit(3, 3, 2, seed=4), basis_gates=basis, seed_transpiler=0)
    folded = fold(circuit, device, factor, style=style)
    assert Operator(folded) == Operator(circuit)
    assert set(folded.count_ops()) <= set(basis)
    assert folded.size() > circuit.size()


@pytest.mark.parametrize("style", STYLES)
def test_an_odd_factor_multiplies_gates_but_not_barriers_or_delays(device, style):
    circuit = chain(3, 2)
    circuit.barrier()
    circuit.delay(16, 0)
    circuit.x(0)
    counts = fold(circuit, device, 5, style=style).count_ops()
    assert [counts[name] for name in ("cz", "sx", "x", "barrier", "delay")] == [20, 30, 5, 1, 1]


def test_styles_fold_gates_layers_or_everything(device):
    circuit = QuantumCircuit(3)
    circuit.x(0)
    circuit.cz(0, 1)
    circuit.cz(1, 2)
    letters = {(0,): "x", (0, 1): "a", (1, 2): "b"}
    spelled = {
        style: "".join(letters[at] for _, at in walk(fold(circuit, device, 3, style=style)))
        for style in STYLES
    }
    assert spelled == {**dict.fromkeys(STYLES, "xxxaaabbb"), "global": "xabbaxxab"}


@pytest.mark.parametrize("style", STYLES)
def test_rzz_is_reversed_and_parameters_stay_unbound(fractional, style):
    theta = Parameter("theta")
    circuit = QuantumCircuit(2)
    circuit.rx(theta, 0)
    circuit.rz(2 * theta, 0)
    circuit.rzz(theta, 0, 1)
    folded = fold(circuit, Device.read(fractional), 3, style=style).assign_parameters([0.3])
    assert [item.params for item in folded.data if item.name == "rzz"] == [[0.3], [-0.3], [0.3]]
    assert Operator(folded) == Operator(circuit.assign_parameters([0.3]))


@pytest.mark.parametrize("style", STYLES)
def test_the_gain_is_the_error_of_the_gates_that_run(device, style):
    def noise(circuit):
        return sum(-np.log1p(-device.error(item.name, at)) for item, at in walk(circuit))

    folding = Folding(chain(), range(5), device, style=style)
    folds = folding.choose(1.5)
    assert folding.gain(folds) == pytest.approx(
        noise(folding.apply(folds).circuit) / noise(chain())
    )
    assert folding.gain(folds) == pytest.approx(1.5, abs=0.15)


@pytest.mark.parametrize("style", STYLES)
def test_draws_share_the_folds_out_exactly(device, style):
    folding = Folding(chain(), range(5), device, style=style)
    assert (sum(folding.choose(1.5, draw=d / 4) for d in range(4)) == 1).all()


def test_twins_fold_the_same_two_qubit_gates(device):
    twin = QuantumCircuit(5)
    twin.x(range(5))
    foldings = [Folding(c, range(5), device) for c in (chain(), twin.compose(chain()))]
    first, second = (f.choose(1.4, seed=3)[f.kinds == TWO_QUBIT] for f in foldings)
    assert first.any()
    assert first.tolist() == second.tolist()


def copy_by_feed_forward(form):
    """Measure |1⟩ on qubit 0, and flip qubit 1 if that was seen."""
    bits, out = ClassicalRegister(2, "c"), ClassicalRegister(1, "out")
    circuit = QuantumCircuit(QuantumRegister(2), bits, out, [Clbit()])
    bit = circuit.clbits[-1] if form == "loose" else bits[1]
    circuit.x(0)
    if form == "nested":
        with circuit.for_loop(range(1)):
            circuit.measure(0, bit)
            with circuit.if_test((bits, 2)):
                circuit.x(1)
    elif form == "switch":
        circuit.measure(0, bit)
        with circuit.switch(bits) as case, case(2):
            circuit.x(1)
    else:
        circuit.measure(0, bit)
        tests = {"register": (bits, 2), "expression": expr.logic_and(bit, expr.logic_not(bits[0]))}
        with circuit.if_test(tests.get(form, (bit, 1))):
            circuit.x(1)
    return circuit


def chance_of_one(circuit, qubit, model):
    circuit = circuit.copy()
    circuit.save_probabilities([qubit])
    result = AerSimulator(noise_model=model).run(circuit, shots=4000, seed_simulator=1).result()
    return result.data()["probabilities"][1]


@pytest.mark.parametrize("form", ["bit", "loose", "register", "expression", "switch", "nested"])
def test_parity_amplifies_asymmetric_readout_error(device, form):
    model = NoiseModel()
    model.add_all_qubit_readout_error(ReadoutError([[0.99, 0.01], [0.1, 0.9]]))
    folded = fold(copy_by_feed_forward(form), device, 3)
    assert chance_of_one(folded, 1, model) == pytest.approx((1 + 0.8**3) / 2, abs=0.025)
    assert sum(item.name == "x" for item, _ in walk(folded)) == 6
    assert "^" in qasm3.dumps(folded)


@pytest.mark.parametrize("style", STYLES)
def test_nothing_folds_across_a_measurement_and_unread_bits_are_not_repeated(device, style):
    circuit = QuantumCircuit(2, 1)
    circuit.x(0)
    circuit.measure(0, 0)
    circuit.reset(0)
    circuit.cz(0, 1)
    names = [item.name for item in fold(circuit, device, 3, style=style).data]
    assert names == ["x"] * 3 + ["measure", "reset"] + ["cz"] * 3


@pytest.mark.parametrize("factor", [1, 3])
def test_measured_resets_trade_unknown_errors_for_amplified_ones(device, factor):
    model = NoiseModel()
    model.add_all_qubit_readout_error(ReadoutError([[0.95, 0.05], [0.05, 0.95]]))
    model.add_all_qubit_quantum_error(pauli_error([("X", 0.3), ("I", 0.7)]), "reset")
    circuit = QuantumCircuit(2)
    circuit.x(0)
    with circuit.for_loop(range(1)):
        circuit.reset(0)
    folded = fold(with_measured_resets(circuit, device, preparation=True), device, factor)
    for qubit in (0, 1):
        assert chance_of_one(folded, qubit, model) == pytest.approx((1 - 0.9**factor) / 2, abs=0.02)


def as_sent(circuit, device):
    """Each qubit's pulses and two-qubit gates in the template that a sampler is given."""
    return Counter(
        at for item, at in walk(Sent(circuit, device, [3, 0, 0]).circuit) if item.name in NOISY
    )


@pytest.mark.parametrize(
    ("backend", "style"), list(product(["torino", "sherbrooke", "fractional"], STYLES))
)
@pytest.mark.parametrize("seed", range(3))
def test_twirled_folds_multiply_every_pulse_that_is_sent(request, backend, style, seed):
    device = Device.read(request.getfixturevalue(backend))
    entangler = {"torino": "cz", "sherbrooke": "ecr", "fractional": "rzz"}[backend]
    rng, circuit = np.random.default_rng(seed), QuantumCircuit(3)
    for name in rng.choice(["sx", "x", "rz", entangler, entangler], 30):
        first, angle = int(rng.integers(2)), [0.4] * name.startswith("rz")
        getattr(circuit, name)(*angle, *[first, first + 1][: 1 + (name == entangler)])
    circuit.sx(0)
    base = foldable(Layered.of(circuit), range(3), device, twirling=True)
    folding, once = Folding(base, range(3), device, style=style), as_sent(base, device)
    for factor in (3, 5):
        folded = folding.apply(folding.choose(factor))
        assert Operator(folded.circuit).equiv(circuit)
        assert as_sent(folded, device) == {place: factor * n for place, n in once.items()}


def test_twirled_folds_keep_parameters_unbound(device):
    theta = Parameter("theta")
    circuit = QuantumCircuit(2)
    for _ in range(2):
        circuit.sx([0, 1])
        circuit.rz(theta, 0)
        circuit.cz(0, 1)
        circuit.rz(2 * theta, 1)
    folded = fold(foldable(Layered.of(circuit), range(2), device, twirling=True).circuit, device, 5)
    assert Operator(folded.assign_parameters([0.3])).equiv(circuit.assign_parameters([0.3]))


@pytest.mark.parametrize(("gate", "gain"), [("iswap", 3), ("rxx", 3), ("cp", 3), ("csx", 5)])
def test_the_gain_counts_every_gate_of_an_inverse(gate, gain):
    device = Device.read(line(2, ("rz", "sx", "x", gate), error=lambda edge: 0.01))
    circuit = QuantumCircuit(2)
    getattr(circuit, gate)(*[0.3] * (gate in ("rxx", "cp")), 0, 1)
    folding = Folding(circuit, range(2), device)
    folded = folding.apply(folding.choose(3)).circuit
    assert Operator(folded) == Operator(circuit)
    assert folding.gain(folding.choose(3)) == pytest.approx(folded.count_ops()[gate])
    assert folded.count_ops()[gate] == gain


def test_whole_layers_fold_in_a_deep_circuit(device):
    folding = Folding(chain(), range(5), device, style="auto")
    folded = folding.apply(folding.choose(2))
    assert folded.layers[1] == pytest.approx(2 * 16, abs=2)
