from dataclasses import replace

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp, Statevector

import quiesce as qs
from tests.amplified.circuits import echo
from tests.amplified.support import line, run
from tests.devices import Scripted
from tests.versions import fake
from tests.warned import BIAS, HELD_BACK, NO_DECAY, RANGE, expects, tolerates


def test_each_variant_decays_by_its_factor():
    result = run(line(2, error=lambda edge: 0.015), qs.ZNE(factors=(1, 1.4, 3)), echo(), 0)
    assert [v.gain for v in result.variants] == pytest.approx([1, 1.4, 3])
    assert [v.means[0] for v in result.variants] == pytest.approx(0.98 ** np.array([10, 14, 30]))
    assert result.data.evs == pytest.approx(1, abs=1e-4)


def test_the_fit_uses_the_factor_that_was_realised():
    method = qs.ZNE(factors=(1, 1.5), extrapolator="exponential")
    result = run(line(2, error=lambda edge: 0.015), method, echo(3), 0)
    assert result.metadata["factors"] == pytest.approx([1, 5 / 3])
    assert result.data.evs == pytest.approx(1)


@pytest.mark.parametrize("folding", ["gate", "layer", "global"])
def test_the_default_removes_nearly_all_the_bias(simulator, quench, folding):
    pub, ideal = quench
    data = run(simulator, qs.ZNE(folding=folding), pub, 0).data
    assert (np.abs(data.raw_evs - ideal) > 0.1).all()
    assert data.evs == pytest.approx(ideal, abs=0.005)


@tolerates(BIAS)
def test_error_bars_match_the_scatter_and_with_the_bias_cover_the_truth(simulator, quench):
    pub, ideal = quench
    results = qs.Estimator(simulator, "zne", shots=10**5, seed=2).run([pub] * 80).result()
    evs, stds, biases = (np.array([r.data[k] for r in results]) for k in ("evs", "stds", "biases"))
    assert evs.std(axis=0) == pytest.approx(stds.mean(axis=0), rel=0.25)
    assert np.mean(np.abs(evs - ideal) < 2 * np.hypot(stds, biases)) > 0.88


@expects(BIAS)
def test_a_fit_that_is_too_stiff_shows_in_the_bias(simulator, quench):
    pub, ideal = quench
    result = run(simulator, qs.ZNE(extrapolator="linear"), pub, shots=10**6)
    assert result.data.biases == pytest.approx(np.abs(result.data.evs - ideal), rel=0.25)
    assert any("more than the error bar" in text for text in result.metadata["warnings"])


@tolerates(BIAS)
def test_weak_noise_gets_wider_factors_and_costs_few_extra_shots():
    weak, strong = (run(line(2, error=lambda _, e=e: e), "zne", echo(40)) for e in (3e-4, 0.015))
    assert max(weak.metadata["factors"]) > 2 * max(strong.metadata["factors"])
    assert weak.metadata["sampling_overhead"] < 1.7


@tolerates(BIAS)
def test_a_wrong_calibration_is_overruled_by_the_data(torino, quench):
    pub, ideal = quench
    for scale in (0.3, 2):
        simulator = qs.Simulator(torino, scale=scale, drift=0.3, seed=4)
        data = run(simulator, "zne", pub, shots=10**6).data
        assert (np.abs(data.evs - ideal) < 0.1 * np.abs(data.raw_evs - ideal)).all()


def test_an_observable_does_not_depend_on_its_neighbours(simulator, quench):
    (circuit, observables), _ = quench
    method = qs.ZNE(factors=(1, 3, 5))
    together = run(simulator, method, (circuit, observables), 0).data.evs
    assert run(simulator, method, (circuit, observables[0]), 0).data.evs == pytest.approx(
        together[0], abs=1e-6
    )


@tolerates(NO_DECAY, HELD_BACK, BIAS)
@expects("into the shot noise")
def test_a_signal_lost_in_shot_noise_is_reported():
    result = run(line(2, error=lambda edge: 0.1), "zne", echo(60), shots=10**4)
    assert any("cannot be recovered" in text for text in result.metadata["warnings"])
    assert np.hypot(result.data.stds, result.data.biases) > 0.2


@pytest.mark.parametrize("method", ["zne", "vns"])
@expects("no noisy gate")
def test_a_circuit_without_noisy_gates_is_run_once_and_says_so(simulator, method):
    circuit = QuantumCircuit(1)
    circuit.rz(0.3, 0)
    result = run(simulator, method, (circuit, "Z"), 0)
    assert len(result.variants) == 1
    assert result.data.evs == pytest.approx(1)
    assert any("no noisy gate" in text for text in result.metadata["warnings"])


@tolerates(BIAS)
def test_a_saved_run_can_be_refitted(simulator, quench, tmp_path):
    result = run(simulator, qs.ZNE(factors=(1, 3, 5)), quench[0])
    result.save(tmp_path / "run")
    loaded = qs.load(tmp_path / "run")
    assert loaded.data.evs == pytest.approx(result.data.evs)
    totals = np.array(
        [v.means[[t.count("Z") == 1 for t in v.terms]].mean() for v in loaded.variants]
    )
    for method in (qs.ZNE(extrapolator="richardson"), qs.VNS(g=1)):
        refit = loaded.combine(method=method)
        assert refit.data.evs[0] == pytest.approx(totals @ [15 / 8, -10 / 8, 3 / 8])


@tolerates(BIAS, NO_DECAY, HELD_BACK)
def test_the_bias_covers_modes_that_are_gone_at_the_first_point():
    circuit, observable = qs.trotter(qs.models.ising(6), 7.2, 24), qs.models.magnetization(6)
    device = qs.Simulator(fake("FakeKingston"), fractional_gates=True, seed=0)
    data = run(device, "zne", (circuit, observable), shots=10**7, gate_angles=True).data
    error = abs(data.evs - Statevector(circuit).expectation_value(observable).real)
    assert 5 * data.stds < error < 2 * data.biases < 0.02


def test_every_copy_of_a_folded_gate_gets_its_own_twirl():
    """Untwirled, the copies' over-rotations would add up, and the error would grow as a square."""
    target = line(2, error=lambda edge: 1e-9)
    circuit = QuantumCircuit(2)
    circuit.h(0)
    circuit.cz(0, 1)
    sampler = qs.Simulator(target, over_rotation=0.25).to_aer([0, 1])
    method = qs.ZNE(factors=(1, 7), extrapolator="exponential")
    result = run(sampler, method, (circuit, "IX"), shots=20_000, readout=False)
    assert result.variants[1].means[0] == pytest.approx(np.cos(0.25) ** 7, abs=0.15)


def repeat_cz(circuit, factor):
    built = circuit.copy_empty_like()
    for item in circuit.data:
        for _ in range(int(factor) if item.name == "cz" else 1):
            built.append(item)
    return built


@pytest.mark.parametrize("layers", [1, 2])
def test_a_users_amplifier_sees_each_layer_on_the_devices_qubits(layers):
    target, seen = line(4, error=lambda edge: (0.2, 0.2, 0.015)[edge]), []

    def amplifier(circuit, factor):
        seen.append((factor, {circuit.find_bit(q).index for i in circuit.data for q in i.qubits}))
        return repeat_cz(circuit, factor)

    result = run(target, qs.VNS(order=1, layers=layers, amplifier=amplifier), echo(), 0)
    assert seen == [(3, {2, 3})] * layers**2
    assert result.data.evs == pytest.approx(1, abs=1e-4)


def test_an_amplifier_keeps_parameters_and_is_not_needed_to_reload(tmp_path):
    circuit = QuantumCircuit(2)
    circuit.ry(Parameter("θ"), 0)
    circuit.compose(echo()[0], inplace=True)
    method = qs.ZNE(amplifier=repeat_cz)
    result = run(line(2, error=lambda edge: 0.01), method, (circuit, "IZ", [[0.3], [2.0]]), 0)
    result.save(tmp_path / "run")
    assert qs.load(tmp_path / "run").data.evs == pytest.approx(np.cos([0.3, 2.0]), abs=0.005)


def adding(name, *qubits):
    def amplifier(circuit, factor):
        getattr(circuit, name)(*qubits)
        return circuit

    return amplifier


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"factors": (0.5, 1)}, "below 1"),
        ({"factors": (1, 3, 3)}, "repeated"),
        ({"factors": (1, np.nan)}, "finite"),
        ({"factors": "135"}, "finite numbers"),
        ({"factors": [[1, 3], [3, 1]]}, "flat list"),
        ({"factors": (1,)}, "at least 2"),
        ({"factors": (1, 3), "extrapolator": "polynomial"}, "at least 3"),
        ({"factors": (1, 1.01)}, "too few gates"),
        ({"factors": (1, 1e300)}, "past the limit"),
        ({"factors": range(1, 50)}, "limit"),
        ({"extrapolator": "richardsen"}, "richardson"),
        ({"degree": 0}, "degree"),
        ({"folding": "local"}, "folding"),
        ({"resets": "no"}, "True or False"),
        ({"amplifier": "gate"}, "function"),
        ({"amplifier": lambda circuit, factor: None}, "must return"),
        ({"amplifier": lambda circuit, factor: circuit}, "unchanged"),
        ({"amplifier": adding("h", 1)}, "does not offer"),
        ({"amplifier": adding("x", 2)}, "own qubits"),
    ],
)
def test_bad_options_are_refused_before_any_shot(options, message):
    sampler, target = Scripted(), line(3, error=lambda edge: 0.01 + edge / 10)
    with pytest.raises(qs.QuiesceError, match=message):
        run(target, qs.ZNE(**options), echo(), sampler=sampler)
    assert not sampler.submitted


@tolerates(BIAS)
def test_a_constant_does_not_pass_through_the_fit():
    target, (circuit, _) = line(2, error=lambda edge: 0.015), echo()
    observables = [SparsePauliOp("ZZ"), SparsePauliOp(["ZZ", "II"], [1, 50])]
    evs = run(target, "zne", (circuit, observables)).data.evs
    assert evs[1] - evs[0] == pytest.approx(50, abs=1e-9)


def test_twirling_pulses_are_amplified_like_the_pulses_that_they_replace(fez, quench):
    """With short T1 and T2, a pulse's noise depends on its axis."""
    simulator = qs.Simulator(fez, two_qubit_noise=False, coherence=0.1)
    method = qs.ZNE(factors=(1, 5))
    base, folded = run(simulator, method, quench[0], 0).variants
    observables = [SparsePauliOp(t).apply_layout(list(base.layout), 156) for t in base.terms]
    plain = run(simulator, method, (base.circuit, observables), 0, twirling=False).variants[1]
    assert sorted(folded.means) == pytest.approx(sorted(plain.means), abs=2e-4)


@tolerates(NO_DECAY, BIAS, "into the shot noise")
@expects(HELD_BACK)
def test_a_correction_that_is_mostly_shot_noise_is_held_back():
    circuit = QuantumCircuit(2)
    circuit.sx(0)
    circuit.compose(echo(40)[0], inplace=True)
    estimator = qs.Estimator(line(2, error=lambda edge: 0.03), "zne", shots=2000, seed=1)
    results = estimator.run([(circuit, "IZ")] * 40).result()
    evs = np.array([result.data.evs for result in results])
    whole = evs + [result.metadata["fit"]["held_back"][0] for result in results]
    assert np.linalg.norm(evs) < 0.85 * np.linalg.norm(whole)
    assert any("held back" in text for result in results for text in result.metadata["warnings"])


def test_a_clear_decay_raises_no_warning_on_a_small_budget(simulator, quench):
    assert not run(simulator, "zne", quench[0], shots=10_000).metadata["warnings"]


def test_weak_noise_raises_no_warning_but_a_change_of_sign_does(simulator):
    circuit = qs.trotter(qs.models.ising(4), 0.4, 1)
    result = run(simulator, "zne", (circuit, qs.models.ising(4)), shots=20_000)
    assert result.metadata["fit"]["shared_count"]
    assert not result.metadata["warnings"]
    method, plan, data, _ = run(simulator, "zne", (circuit, "IIIZ"))._view()
    crossing = replace(data, means=[np.array([mean]) for mean in (0.3, 0.1, -0.3)])
    assert any("changing sign" in text for text in method._combine(plan, crossing).warnings)


@tolerates(RANGE)
def test_the_bias_estimate_follows_a_term_back_through_the_circuit(torino):
    circuit = QuantumCircuit(12)
    circuit.cx(range(11), range(1, 12))
    data = run(torino, "zne", (circuit, "Z" + "I" * 11), 0).data
    assert abs(data.evs - 1) / 3 < data.biases < 3 * abs(data.evs - 1)


def test_the_bias_of_folding_itself_is_estimated(sherbrooke):
    """On ECR gates, relaxation leaves an error that no order removes."""
    circuit = qs.trotter(qs.models.ising(6, field=0.5), 0.6, 6)
    observable = qs.models.correlator(6)
    data = run(sherbrooke, qs.VNS(order=3), (circuit, observable), 0).data
    error = abs(data.evs - Statevector(circuit).expectation_value(observable).real)
    assert 0.002 < error < 0.005
    assert error / 3 < data.biases < 3 * error


@tolerates("cannot follow")
def test_a_clean_decay_that_defeats_the_priors_states_its_bias(fez):
    circuit, observable = qs.trotter(qs.models.ising(6), 3.0, 20), qs.models.magnetization(6)
    result = run(fez, qs.ZNE(factors=(1, 3, 5)), (circuit, observable), 0)
    error = abs(result.data.evs - Statevector(circuit).expectation_value(observable).real)
    assert result.metadata["fit"]["linear_count"] == 0
    assert error < 0.02  # a line leaves 0.07, and raw is off by 0.1
    assert error < 2 * result.data.biases
