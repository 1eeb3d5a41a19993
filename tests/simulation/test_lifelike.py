"""The lifelike noise, against closed forms, a slow simulation over every twirl, and Aer."""

import pickle
from copy import deepcopy
from dataclasses import replace
from itertools import product
from math import pi

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Delay, Parameter
from qiskit.circuit.library import SXGate
from qiskit.primitives import BackendSamplerV2
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer.primitives import SamplerV2

import quiesce as qs
from quiesce.device import Device
from quiesce.errors import InputError
from quiesce.noise import channels
from tests.simulation.chips import GATE, READ, T1, T2, ZZ, chip, marked, slow_values, timed
from tests.simulation.support import exact_values, layered, measure, moments, values_of, z_terms

NO_DECAY = {"t1": 1e9, "t2": 1e9}


def all_terms(width):
    return np.array(list(product(range(4), repeat=width))[1:], dtype=np.uint8)


def values(simulator, circuit, terms, **options):
    terms, layout = np.array(terms, dtype=np.uint8), tuple(range(circuit.num_qubits))
    return exact_values(simulator, marked(circuit), layout, terms, **options)


def instant(device):
    """The device with one-qubit gates that take no time, so that bases change perfectly."""
    quick = {
        n: replace(device.gates[n], durations=0 * device.gates[n].durations) for n in ("sx", "x")
    }
    return replace(device, gates={**device.gates, **quick})


def unturned(simulator, circuit, terms, **options):
    """Exact values, with the relaxation of the change of basis left out."""
    simulator._model.__dict__["_turning_gate"] = None
    return values(simulator, circuit, terms, **options)


def detunings(simulator):
    return np.array([simulator._model.detuning(q, 0) for q in range(simulator.num_qubits)])


def wait(circuit, nanoseconds, wire):
    delay = Delay(nanoseconds).to_mutable()
    delay.label = "WAIT"
    circuit.append(delay, [wire])


def scrambled(gate, seed, *, marks=False):
    """Three qubits, with waits that ALAP scheduling makes and with an echo."""
    rng, circuit = np.random.default_rng(seed), QuantumCircuit(3)
    for step, pair in enumerate([(0, 1), (2, 1), (1, 0), (1, 2)]):
        for wire in range(3) if not step else pair:
            circuit.rz(rng.uniform(0, 7), wire)
            circuit.append(SXGate(label="RANDOM" if marks else None), [wire])
        circuit.rzz(0.9, *pair) if gate == "rzz" else getattr(circuit, gate)(*pair)
        if step == 1:
            for nanoseconds in 300, 500:
                circuit.delay(nanoseconds, 2)
                circuit.x(2)
    circuit.delay(400, 1)
    return circuit


def test_ramsey_fringes_and_the_hahn_echo():
    simulator = timed(instant(chip(1)))
    ramsey, echo, (hertz,) = QuantumCircuit(1), QuantumCircuit(1), detunings(simulator)
    ramsey.sx(0)
    ramsey.delay(9, unit="us")
    angle, decay = 2 * pi * hertz * 9e-6, np.exp(-9e-6 / T2)
    assert abs(angle) > 0.5
    expected = [-decay * np.sin(angle), -decay * np.cos(angle), 1 - np.exp(-9e-6 / T1)]
    assert values(simulator, ramsey, [[1], [2], [3]]) == pytest.approx(expected)
    echo.compose(ramsey, inplace=True)
    echo.x(0)
    echo.delay(9, unit="us")
    assert values(simulator, echo, [[1], [2]]) == pytest.approx([0, decay**2])


@pytest.mark.parametrize(("echoed", "turns"), [((), 1), ((0,), 0), ((0, 1), None)])
def test_a_zz_pair_is_echoed_by_one_qubit_but_not_by_both(echoed, turns):
    simulator, circuit = timed(instant(chip(2, **NO_DECAY)), detuning=0), QuantumCircuit(2)
    circuit.sx(0)
    circuit.x(1)
    for _ in range(2):
        circuit.delay(1500, [0, 1])
        for wire in echoed:
            circuit.x(wire)
    angle = 2 * pi * ZZ * 3e-6 * (0.5 if turns is None else turns)
    found = values(simulator, circuit, [[1, 0], [2, 0]])
    assert found == pytest.approx([-np.sin(angle), -np.cos(angle)])


def test_a_neighbour_that_decays_stops_shifting_its_qubit():
    simulator, circuit = timed(instant(chip(2)), detuning=0), QuantumCircuit(2)
    circuit.sx(0)
    circuit.x(1)
    circuit.delay(30, [0, 1], unit="us")
    rate = 1 / T1 + 2j * pi * ZZ
    kept = np.exp(-rate * 30e-6)
    mean = np.exp(-30e-6 / T2) * (kept + (1 - kept) / (rate * T1))
    found = values(simulator, circuit, [[1, 0], [2, 0]])
    assert found == pytest.approx([mean.imag, -mean.real], abs=1e-3)


@pytest.mark.parametrize("gate", ["cz", "ecr", "cx", "rzz", "iswap"])
@pytest.mark.parametrize(("physics", "tolerance"), [(NO_DECAY, 1e-9), ({}, 2e-3)])
def test_untwirled_circuits_equal_a_slow_simulation(gate, physics, tolerance):
    simulator, circuit, terms = timed(chip(3, **physics)), scrambled(gate, 1), all_terms(3)
    expected = slow_values(circuit, detunings(simulator), terms, **physics)
    assert unturned(simulator, circuit, terms) == pytest.approx(expected, abs=tolerance)
    assert abs(expected - slow_values(circuit, np.zeros(3), terms, zz=0, **physics)).max() > 0.2


@pytest.mark.parametrize(
    ("gate", "marks"),
    [("cz", False), ("cz", True), ("ecr", True), ("cx", True), ("iswap", False)],
)
def test_the_twirled_channel_is_the_mean_over_all_frames(gate, marks):
    circuit, terms = scrambled(gate, 2, marks=marks), all_terms(3)
    simulator = timed(chip(3, zz=-40e3), detuning=10e3)
    expected = slow_values(circuit, detunings(simulator), terms, twirling=True, zz=-40e3)
    assert unturned(simulator, circuit, terms, twirling=True) == pytest.approx(expected, abs=4e-4)
    without = unturned(timed(chip(3, zz=0), detuning=10e3), circuit, terms, twirling=True)
    assert abs(expected - without).max() > 0.02


def test_what_the_mean_over_frames_leaves_out_is_of_fourth_order():
    circuit, terms, errors = scrambled("cz", 2, marks=True), all_terms(3), []
    for size in 1, 0.5:
        physics = {"zz": size * ZZ, **NO_DECAY}
        simulator = timed(chip(3, **physics), detuning=size * 40e3)
        expected = slow_values(circuit, detunings(simulator), terms, twirling=True, **physics)
        errors.append(abs(unturned(simulator, circuit, terms, twirling=True) - expected).max())
    assert errors[0] / errors[1] > 12


def test_a_twirl_dephases_by_the_whole_stretch_and_an_echo_still_works():
    simulator = timed(instant(chip(1, **NO_DECAY)))
    angle = 2 * pi * detunings(simulator)[0] * 4e-6
    for between, expected in (None, np.cos(2 * angle)), ("x", 1), ("RANDOM", np.cos(angle) ** 2):
        circuit = QuantumCircuit(1)
        circuit.append(SXGate(label="RANDOM"), [0])
        wait(circuit, 4000, 0)
        if between:
            circuit.x(0, label=between)
        wait(circuit, 4000, 0)
        circuit.x(0, label="CLEAR")
        found = values(simulator, circuit, [[1], [2]], twirling=True)
        assert abs(found) == pytest.approx([0, abs(expected)])


def test_zz_stays_coherent_between_wires_that_share_their_frame():
    simulator, circuit = timed(instant(chip(2, **NO_DECAY)), detuning=0), QuantumCircuit(2)
    for wire in 0, 1:
        circuit.append(SXGate(label="PAIRED"), [wire])
    circuit.rzz(0.4, 0, 1)
    circuit.delay(1000, [0, 1])
    angle = pi * ZZ * 1e-6
    expected = np.sin(0.4 + pi * ZZ * GATE + angle) * np.cos(angle)  # own phases have a random sign
    assert values(simulator, circuit, [[1, 3]], twirling=True) == pytest.approx([expected])


def test_a_trailing_wait_is_spent_in_the_measured_basis():
    simulator, circuit = timed(instant(chip(2)), detuning=0), QuantumCircuit(2)
    circuit.sx([0, 1])
    wait(circuit, 2000, 0)
    circuit.delay(2000, 1)
    turn = pi * ZZ * 2e-6
    expected = [-np.exp(-2e-6 / T1), -np.exp(-2e-6 / T2) * np.cos(turn) ** 2]
    assert values(simulator, circuit, [[2, 0], [0, 2]], flip=True) == pytest.approx(expected)
    assert values(simulator, circuit, [[2, 0]]) == pytest.approx([1 - 2 * np.exp(-2e-6 / T1)])
    plain = values(qs.Simulator(instant(chip(2))), circuit, [[2, 0], [0, 2]])
    assert plain == pytest.approx([-1, -np.exp(-2e-6 / T2)])


def test_a_gate_dephases_its_neighbours_and_no_others():
    simulator = qs.Simulator(instant(chip(4, error=0.02, **NO_DECAY)), crosstalk=0.5)
    circuit = QuantumCircuit(4)
    circuit.sx([2, 3])
    circuit.barrier()
    circuit.cz(0, 1)
    assert values(simulator, circuit, [[0, 0, 2, 0], [0, 0, 0, 2]]) == pytest.approx([-0.98, -1])


def test_lopsided_noise_keeps_each_gates_error_and_over_rotations_differ():
    device = chip(3, error=0.02, **NO_DECAY)
    noise = qs.Simulator(device, pauli_spread=True, seed=1)._model.after("cz", (0, 1))
    chances = channels.chances(noise)[1:]
    assert channels.infidelity(noise) == pytest.approx(0.02)
    assert chances.max() > 3 * chances.min()
    model = qs.Simulator(chip(60, **NO_DECAY), rotation_spread=0.05, seed=1)._model
    angles = [np.arcsin(model.after("cz", (q, q + 1))[14, 1]) for q in range(59)]
    assert np.std(angles) == pytest.approx(0.05, rel=0.3)


def test_the_layer_factor_multiplies_every_rate_and_is_published_with_zz():
    device = replace(chip(2, error=0.02), layer_factor=1.8)
    simulator = qs.Simulator(device, layer_factor=True, zz=0.5)
    assert channels.infidelity(simulator._model.after("cz", (0, 1))) == pytest.approx(0.036)
    assert simulator._model.decay_rates(0) == pytest.approx((1.8 / T1, 1.8 / T2))
    for backend in simulator, simulator.to_aer([1, 0]):
        seen = Device.read(backend)
        assert (seen.layer_factor, *seen.zz) == (1.8, ZZ / 2, ZZ / 2)


def test_a_wandering_detuning_is_new_in_each_experiment():
    simulator = qs.Simulator(instant(chip(1, **NO_DECAY)), wander=5e3, seed=1)
    circuit = QuantumCircuit(1)
    circuit.sx(0)
    circuit.delay(30, unit="us")
    found = [values(simulator, circuit, [[2]], seed=seed, key="same")[0] for seed in range(300)]
    assert -np.mean(found) == pytest.approx(np.exp(-((2 * pi * 5e3 * 30e-6) ** 2) / 2), abs=0.07)
    assert values(simulator, circuit, [[2]], seed=7)[0] == found[7]


def test_every_qubit_waits_for_a_measurement_and_its_feed_forward():
    circuit = QuantumCircuit(3, 1)
    circuit.x(0)
    circuit.sx(2)
    circuit.barrier()
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)):
        circuit.delay(700, 1)
    simulator = timed(instant(chip(3)), latency=900e-9)
    seconds = READ + 900e-9 + 700e-9
    angle = 2 * pi * detunings(simulator)[2] * seconds
    expected = -np.exp(-seconds / T2) * np.array([np.sin(angle), np.cos(angle)])
    assert values(simulator, circuit, [[0, 0, 1], [0, 0, 2]]) == pytest.approx(expected)


def test_an_echo_of_a_twirled_qubit_spans_the_feed_forward():
    circuit = QuantumCircuit(3, 1)
    circuit.append(SXGate(label="RANDOM"), [2])
    with circuit.if_test((0, 0)):
        circuit.x(0)
    circuit.x(2)
    circuit.delay(5000, 2)
    simulator = timed(instant(chip(3, **NO_DECAY)), latency=5e-6)
    assert values(simulator, circuit, [[0, 0, 2]], twirling=True) == pytest.approx([1])


def test_the_last_measurement_into_a_bit_is_the_one_that_counts():
    circuit = QuantumCircuit(3, 1)
    circuit.measure(0, 0)
    circuit.x(1)
    circuit.measure(1, 0)
    circuit.delay(5000, 1)
    with circuit.if_test((0, 1)):
        circuit.x(2)
    simulator = timed(instant(chip(3, **NO_DECAY)))
    assert values(simulator, circuit, [[0, 0, 3]]) == pytest.approx([-1])


def aer_state(simulator, circuit):
    circuit = circuit.copy()
    circuit.save_density_matrix()
    backend = simulator.to_aer(range(circuit.num_qubits))
    job = backend.run(circuit, shots=1, method="density_matrix", enable_truncation=False)
    return job.result().data()["density_matrix"]


def test_aer_carries_the_same_noise():
    simulator = timed(chip(3, error=0.02), lifelike=True)
    circuit, terms = scrambled("ecr", 3), all_terms(3)
    found = values_of(aer_state(simulator, circuit), terms)
    assert found == pytest.approx(unturned(simulator, circuit, terms), abs=1e-6)


def test_run_samples_a_dynamic_circuit_under_the_same_noise():
    simulator = timed(
        chip(3, error=0.02), lifelike=True, latency=2e-6, leakage=0.03, tolerance=1e-3
    )
    circuit = QuantumCircuit(3, 4)
    circuit.compose(scrambled("cz", 4), inplace=True)
    circuit.measure(0, 3)
    with circuit.if_test((3, 1)) as otherwise:
        circuit.cz(0, 1)
    with otherwise:
        circuit.x(0)
    circuit.sx([1, 2])
    circuit.barrier()
    terms = z_terms(3, pairs=True)
    expected = values(simulator, circuit, terms)
    circuit.measure(range(3), range(3))
    counts = simulator.run(circuit, shots=3000).result().get_counts()
    bits = np.array([[int(bit) for bit in key[:0:-1]] for key in counts])
    found = np.average(1 - 2 * (bits @ (terms.T > 0) % 2), axis=0, weights=list(counts.values()))
    assert found == pytest.approx(expected, abs=0.06)


def test_a_leaked_qubit_stays_leaked_and_reads_one():
    simulator = qs.Simulator(instant(chip(3, **NO_DECAY)), leakage=0.02, seed=1)
    circuit = QuantumCircuit(3)
    for pair in [(0, 1)] * 5 + [(1, 2)]:
        circuit.cz(*pair)
    stays = 0.98
    # Qubit 2 is mixed once qubit 1 has leaked, however long ago.
    expected = [stays**10 - (1 - stays**5), stays**7 - (1 - stays)]
    terms = z_terms(3)[::2]
    assert values(simulator, circuit, terms) == pytest.approx(expected, abs=0.01)
    assert values(simulator, circuit, terms, flip=True)[1] == pytest.approx(stays**7, abs=0.01)
    outcome = measure(simulator, circuit, (0, 1, 2), [terms], shots=100_000)
    assert outcome.engine == "dense, sampled leaks"
    assert moments(outcome.samples[0], terms)[0] == pytest.approx(expected, abs=0.015)
    state = aer_state(simulator, circuit)
    assert values_of(state, terms) == pytest.approx([stays**10, stays**7])


def test_light_zz_phases_are_split_only_within_the_tolerance():
    device = chip(6, zz=20e3, error=0.005)
    circuit, terms = layered(device.target, range(6), 12, 1), z_terms(6, pairs=True)
    exact = values(timed(device), circuit, terms, twirling=True)
    outcome = measure(timed(device, tolerance=1e-3), circuit, range(6), [terms], twirling=True)
    assert 0 < abs(outcome.samples[0].means - exact).max() < outcome.truncation_error <= 5e-4


@pytest.mark.parametrize("twirling", [False, True])
@pytest.mark.parametrize("clifford", [False, True])
def test_wide_chains_keep_their_zz(twirling, clifford):
    """Far from its end, a longer chain is the same."""
    simulator = timed(chip(20, error=0.005), tolerance=1e-4)
    wide = layered(simulator.target, range(20), 3, 5, clifford=clifford)
    narrow = QuantumCircuit(9)
    for item in wide.data:
        if max(wires := [wide.find_bit(qubit).index for qubit in item.qubits]) < 9:
            narrow.append(item.operation, wires)
    terms = np.pad(all_terms(2), ((0, 0), (0, 18)))
    outcome = measure(simulator, wide, range(20), list(terms), twirling=twirling)
    assert "ZZ" not in outcome.engine
    expected = values(simulator, narrow, terms[:, :9], twirling=twirling)
    assert [sample.means[0] for sample in outcome.samples] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("twirling", [False, True])
def test_a_wide_lattice_says_that_it_approximates_zz(twirling):
    edges = [(q, q + step) for q in range(25) for step in (1, 5) if (q % 5 < 4, q < 20)[step > 1]]
    simulator, circuit = timed(chip(25, edges=edges)), QuantumCircuit(25)
    circuit.sx(range(25))
    circuit.rz(0.3, range(25))
    circuit.cz(range(0, 24, 5), range(1, 25, 5))
    circuit.sx(range(25))
    outcome = measure(simulator, circuit, range(25), [z_terms(25)], twirling=twirling)
    assert outcome.engine.endswith(", ZZ as dephasing")
    assert ["coherent ZZ" in text for text in outcome.warnings] == [True] * (not twirling)


def test_missing_figures_get_a_stated_default():
    bare = GenericBackendV2(2, noise_info=False, seed=1)
    stated = r"duration of 'cx' \(500 ns\).*T1 \(200 µs\), T2 \(130 µs\), ZZ \(-60 kHz\), layer fid"
    with pytest.warns(qs.QuiesceWarning, match=stated):
        simulator = qs.Simulator(bare, lifelike=True)
    assert simulator._model.decay_rates(0) == pytest.approx((1.5 / 200e-6, 1.5 / 130e-6))
    seen = Device.read(simulator)
    assert np.isnan([*seen.zz, *seen.t1, seen.layer_factor]).all()


def test_a_gap_in_the_figures_is_reported_where_it_is_used():
    device = replace(chip(3), zz=np.array([np.nan, np.nan, 5e3, 5e3]))
    simulator, circuit = qs.Simulator(device, lifelike=True), QuantumCircuit(2, 1)
    circuit.cz(0, 1)
    assert not measure(simulator, circuit, (1, 2), [[3, 3]]).warnings
    assert "ZZ (5 kHz)" in measure(simulator, circuit, (0, 1), [[3, 3]]).warnings[0]
    with pytest.warns(qs.QuiesceWarning, match="some qubits in use"):
        simulator.run(circuit)


@pytest.mark.parametrize(
    "options",
    [
        {"lifelike": "yes"},
        {"detuning": -1},
        {"zz": np.nan},
        {"leakage": 0.9},
        {"latency": 600},
        {"idle_decay": 0.5},
        {"idle_decay": True, "channel": "dephasing"},
    ],
)
def test_bad_options_are_refused_by_name(options):
    with pytest.raises(InputError, match=next(iter(options))):
        qs.Simulator(chip(2), **options)


def test_real_twirls_in_aer_give_the_averaged_value():
    simulator, circuit = timed(chip(3, error=0.01), detuning=30e3), scrambled("cz", 5)
    pub, options = (circuit, ["ZZZ", "IZZ", "ZIZ"]), {"readout": False, "decoupling": False}

    def run(twirling=True, sampler=None, **more):
        estimator = qs.Estimator(
            simulator, "none", twirling=twirling, sampler=sampler, seed=1, **options, **more
        )
        return estimator.run([pub], precision=None if sampler else 0).result()[0].data

    averaged, sampled = run(), run(sampler=BackendSamplerV2(backend=simulator), shots=20_000)
    assert (abs(sampled.evs - averaged.evs) < 4 * sampled.stds).all()
    assert (abs(run(twirling=False).evs - averaged.evs) > 6 * sampled.stds).any()


def test_the_exported_backend_takes_parameters_and_can_be_copied():
    simulator, circuit = timed(instant(chip(1))), QuantumCircuit(1)
    circuit.sx(0)
    circuit.delay(5000)
    circuit.rz(Parameter("angle"), 0)
    circuit.sx(0)
    circuit.measure_all()
    backend = pickle.loads(pickle.dumps(simulator)).to_aer([0])
    sampler = SamplerV2.from_backend(deepcopy(backend), seed=1)
    bits = sampler.run([(circuit, [[0.0], [1.0]])], shots=20_000).result()[0].data.meas
    angles = np.arange(2) - 2 * pi * detunings(simulator)[0] * 5e-6
    assert bits.expectation_values("Z") == pytest.approx(
        -np.exp(-5e-6 / T2) * np.cos(angles), abs=0.03
    )
