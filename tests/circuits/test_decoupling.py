"""Timing and echoes, checked on Qiskit's own schedule of the circuit that is sent."""

from collections import Counter
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator, Pauli, Statevector
from qiskit.transpiler import PassManager
from qiskit.transpiler.passes import ALAPScheduleAnalysis, ASAPScheduleAnalysis

import quiesce as qs
from quiesce.circuits.amplification.base import foldable
from quiesce.circuits.amplification.folding import Folding
from quiesce.circuits.layered import Layered
from quiesce.circuits.placement import spread
from quiesce.circuits.structure import walk
from quiesce.device import Device
from tests.devices import line
from tests.execution.sent import Sent
from tests.versions import fake


def chain_device(size, zz):
    device = Device.read(line(size))
    return replace(device, zz=np.full(len(device.arcs), float(zz)))


def timed(circuit, target, analysis=ASAPScheduleAnalysis):
    """Each instruction with its qubits and its start, in dt."""
    scheduled = PassManager([analysis(target=target)]).run(circuit)
    return [(*pair, t) for pair, t in zip(walk(scheduled), scheduled.op_start_times, strict=True)]


def signs(circuit, target, qubit, ticks):
    """At each tick, −1 while the qubit's `x` pulses have left it flipped."""
    flips = [t + 16 for item, at, t in timed(circuit, target) if item.name == "x" and qubit in at]
    return (-1) ** np.searchsorted(sorted(flips), ticks)


def two_waiting(layers=12):
    """Qubits 0 and 1 hold a state while 2 and 3 work."""
    circuit = QuantumCircuit(4)
    circuit.sx(range(4))
    circuit.cz(0, 1)
    circuit.barrier()
    for _ in range(layers):
        circuit.sx([2, 3])
        circuit.cz(2, 3)
    circuit.barrier()
    circuit.sx([0, 1])
    circuit.cz(0, 1)
    return circuit


@pytest.mark.parametrize(("sequence", "zz"), [("auto", 3e3), ("auto", 1e5), ("XX", 0), ("XY4", 0)])
def test_echoes_cancel_detuning_and_only_staggered_ones_cancel_zz(sequence, zz):
    device = chain_device(4, zz)
    circuit = Sent(two_waiting(), device, [3] * 4, twirling=False, decoupling=sequence).rows(1)[0][
        0
    ]
    first, last = [t for item, at, t in timed(circuit, device.target) if at == (0, 1)]
    ticks = np.arange(first + 400, last - 32)
    a, b = (signs(circuit, device.target, qubit, ticks) for qubit in (0, 1))
    assert abs(a.mean()) < 0.08
    assert abs(b.mean()) < 0.08
    assert abs((a * b).mean()) < 0.1 if sequence == "auto" else (a * b).mean() == 1


def test_a_strong_zz_twirls_waiting_qubits_with_each_layer_and_a_short_wait_gets_no_pulse(fez):
    strong = Sent(two_waiting(), chain_device(4, 1e5), [3] * 4, decoupling="auto")
    plain = Sent(two_waiting(), chain_device(4, 1e5), [3] * 4)
    added = Counter((i.name, at) for i, at in walk(strong.circuit))
    added.subtract((i.name, at) for i, at in walk(plain.circuit))
    assert [added["sx", (0,)], added["x", (0,)], added["x", (1,)]] == [24, 24, 48]
    counts = [
        Sent(two_waiting(layers), Device.read(fez), [3] * 4, decoupling="auto").circuit.count_ops()
        for layers in (1, 12)
    ]
    assert [count.get("x", 0) for count in counts] == [0, 4]


@st.composite
def circuits(draw, entangler="cz"):
    circuit = QuantumCircuit(4)
    names = st.sampled_from(["sx", "x", "rz", "barrier", "delay", *[entangler] * 4])
    for name, first in draw(st.lists(st.tuples(names, st.integers(0, 2)), max_size=25)):
        given = {"rz": (0.4, first), "delay": (700, first), "sx": (first,), "x": (first + 1,)}
        getattr(circuit, name)(*given.get(name, (first, first + 1)))
    return circuit


@given(
    circuits(), st.sampled_from(["auto", "XX", "XY4"]), st.sampled_from([3e3, 1e5]), st.booleans()
)
def test_every_row_measures_the_same_with_echoes(circuit, sequence, zz, twirling):
    options = {"twirling": twirling, "flip": True, "decoupling": sequence, "gain": 1.5}
    sent = Sent(circuit, chain_device(4, zz), [1, 2, 3, 3], **options)
    for row, flips in zip(*sent.rows(2), strict=True):
        for qubit, letter in enumerate("XYZZ"):
            seen = Statevector(row).expectation_value(Pauli("Z"), [qubit]) * (-1) ** flips[qubit]
            expected = Statevector(circuit).expectation_value(Pauli(letter), [qubit])
            assert seen == pytest.approx(expected, abs=1e-9)


def staircase(entangler, steps=3):
    circuit = QuantumCircuit(6)
    for _ in range(steps):
        for first in [*range(5), *range(3, 0, -1)]:
            circuit.sx([first, first + 1])
            circuit.rz(0.3, first)
            getattr(circuit, entangler)(first, first + 1)
    return circuit


@pytest.fixture(scope="module", params=["cz", "ecr"])
def real(request, sherbrooke):
    return Device.read(
        sherbrooke if request.param == "ecr" else fake("FakeKingston")
    ), request.param


@pytest.mark.parametrize("sequence", ["auto", "XX", "XY4"])
def test_the_timing_obeys_the_target_and_leaves_nothing_to_its_scheduler(real, sequence):
    device, entangler = real
    target, circuit = device.target, staircase(entangler)
    circuit.delay(1.0001, 2, unit="us")
    row = Sent(circuit, device, [1, 2, 3, 3, 0, 0], flip=True, decoupling=sequence).rows(1)[0][0]
    wide = spread(row, range(6), device.num_qubits)
    soon, late = (timed(wide, target, way) for way in (ASAPScheduleAnalysis, ALAPScheduleAnalysis))
    assert wide.count_ops()["x"] > 10
    for (item, _, start), (_, _, latest) in zip(soon, late, strict=True):
        assert latest - start <= 4 * target.min_length
        assert start % target.pulse_alignment == 0
        if item.name == "delay":
            assert item.params[0] >= target.min_length
            assert item.params[0] % target.granularity == 0


@pytest.mark.parametrize("sequence", ["auto", "XX"])
def test_folds_multiply_pulses_and_waits_as_they_do_gates(real, sequence):
    device, entangler = real
    base = foldable(Layered.of(staircase(entangler)), range(6), device, twirling=True)
    folding = Folding(base, range(6), device, style="auto")

    def sent(factor):
        folded = folding.apply(folding.choose(factor))
        circuit = Sent(folded, device, [3] * 6, decoupling=sequence, gain=factor).circuit
        gates = Counter((i.name, at) for i, at in walk(circuit) if i.name in ("sx", "x", entangler))
        return gates, spread(circuit, range(6), device.num_qubits).estimate_duration(device.target)

    gates, seconds = sent(1)
    for factor in (3, 5):
        assert sent(factor)[0] == {place: factor * count for place, count in gates.items()}
        assert sent(factor)[1] == pytest.approx(factor * seconds, rel=0.01)


@pytest.mark.parametrize("zz", [1e3, 40e3])
@pytest.mark.parametrize(("factor", "draws"), [(1.5, 4), (2, 2)])
def test_folding_some_layers_adds_echoes_in_proportion(zz, factor, draws):
    """Under the weaker ZZ, only a wait that folds have stretched is long enough for an echo."""
    device = chain_device(3, zz)
    device = device.with_rates({("x", (qubit,)): 4e-4 for qubit in range(3)})
    circuit = QuantumCircuit(3)
    for _ in range(24):
        for pair in (0, 1), (1, 2):
            circuit.sx(pair)
            circuit.cz(*pair)
    base = foldable(Layered.of(circuit), range(3), device, twirling=True)
    folding = Folding(base, range(3), device, style="layer")

    def echoes(gain, draw=0.0):
        folds = folding.choose(gain, draw=draw)
        folded = folding.apply(folds)
        options = {"gain": gain, "added_layers": folding.added_layers(folds, folded)}
        sent = Sent(folded, device, [3] * 3, decoupling="auto", **options).circuit
        return sent.count_ops().get("x", 0)

    mean = np.mean([echoes(factor, draw / draws) for draw in range(draws)])
    assert (echoes(1) > 0) == (zz > 1e4)
    assert mean == pytest.approx(factor * echoes(1), rel=0.03)


def test_a_qubit_that_has_finished_waits_in_the_basis_that_is_measured():
    circuit = QuantumCircuit(6)
    for first in range(5):
        circuit.sx([first, first + 1])
        circuit.cz(first, first + 1)
    sent = Sent(circuit, chain_device(6, 3e3), [1] * 6, decoupling="auto").circuit
    own = [item for item, at in walk(sent) if at == (0,)]
    assert [item.name for item in own[-2:]] == ["sx", "delay"]
    assert own[-1].params[0] > 4 * 400
    assert "x" not in sent.count_ops()


def test_a_measurement_and_its_feed_forward_are_echoed_as_one_wait():
    circuit = QuantumCircuit(2, 1)
    circuit.sx([0, 1])
    circuit.cz(0, 1)
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)):
        circuit.rz(1.0, 1)
    sent = Sent(circuit, chain_device(2, 3e3), [0, 1], twirling=False, decoupling="XX").circuit
    own = [(item.name, item.params) for item in sent.data if item.qubits == (sent.qubits[1],)]
    own = own[: [name for name, _ in own].index("if_else")]
    clock = np.cumsum([0] + [{"x": 32, "delay": (*p, 0)[0]}.get(name, 0) for name, p in own])
    flips = [time for time, (name, _) in zip(clock, own, strict=False) if name == "x"]
    assert clock[-1] == 1000
    assert [b - a for a, b in pairwise(flips)] == [pytest.approx((1000 + 600) / 2, abs=70)]
    assert not any(item.name == "x" and at == (0,) for item, at in walk(sent))


def test_a_device_that_cannot_be_timed_says_so_where_qubits_wait():
    target = line(4)
    target.dt = None
    device = Device.read(target)
    sent = Sent(two_waiting(), device, [3] * 4, decoupling="auto")
    assert "no dt" in sent.warnings[0]
    assert Operator(sent.dressed.circuit).equiv(two_waiting())
    assert not Sent(two_waiting(1), device, [3] * 4, decoupling="auto").warnings
    with pytest.raises(qs.QuiesceError, match="no dt"):
        Sent(two_waiting(), device, [3] * 4, decoupling="XX")
