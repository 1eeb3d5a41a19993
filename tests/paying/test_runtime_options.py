"""Each of Runtime's options, and the ways in which IBM's guides and tutorials combine them."""

import dataclasses

import numpy as np
import pytest
import qiskit_ibm_runtime
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.quantum_info import PauliLindbladMap, SparsePauliOp
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import quiesce as qs
from quiesce.runtime import Estimator, EstimatorOptions
from tests.vendors.ibm_service import IBM
from tests.vendors.support import echo
from tests.warned import BIAS, NO_DECAY, RANGE, tolerates

pytestmark = tolerates(BIAS, NO_DECAY, RANGE)


@pytest.fixture(scope="module")
def backend():
    return FakeManilaV2()


@pytest.fixture(scope="module")
def pub(backend):
    return transpile(echo(8), backend, optimization_level=0), "IIIZI"  # ideally 1


def ran(backend, pub, **options):
    return Estimator(backend, {"seed_estimator": 1, **options}).run([pub]).result()


def names_in(options, path=""):
    for name, value in options.items():
        if isinstance(value, dict) and name != "experimental":
            yield from names_in(value, f"{path}{name}.")
        else:
            yield path + name


def test_every_option_of_both_estimators_has_its_name_here():
    ours = set(names_in(EstimatorOptions().model_dump()))
    for theirs in (
        qiskit_ibm_runtime.EstimatorOptions(),
        qiskit_ibm_runtime.options.EstimatorOptions(),
    ):
        tree = (
            dataclasses.asdict(theirs) if dataclasses.is_dataclass(theirs) else theirs.model_dump()
        )
        public = {name for name in names_in(tree) if name[0] != "_"}
        assert public <= ours
        Estimator(FakeManilaV2(), theirs)


@pytest.mark.parametrize("level", [0, 1, 2])
@pytest.mark.parametrize("resilience", [{}, {"measure_mitigation": True}, {"zne_mitigation": True}])
def test_the_final_options_are_runtimes(backend, level, resilience):
    if not hasattr(qiskit_ibm_runtime.Estimator, "finalize_options"):
        pytest.skip("this release has no client-side Estimator")
    options = {"resilience_level": level, "resilience": resilience}
    ours = Estimator(backend, options).finalize_options()
    theirs = qiskit_ibm_runtime.Estimator(backend, options).finalize_options()
    for name in ("enable_gates", "enable_measure"):
        assert getattr(ours.twirling, name) == getattr(theirs.twirling, name)
    for name in ("measure_mitigation", "zne_mitigation", "pec_mitigation"):
        assert getattr(ours.resilience, name) == getattr(theirs.resilience, name)


def test_a_sweep_with_all_the_options_of_pea(backend):
    circuit, angles = QuantumCircuit(2), np.array([[0.3], [1.0]])
    circuit.ry(Parameter("angle"), 0)
    for _ in range(5):
        circuit.cx(0, 1)
    sweep = transpile(circuit, backend, optimization_level=0), [["IIIIZ"], ["IIIZI"]], angles
    learning = {"max_layers_to_learn": 3, "layer_pair_depths": [0, 2, 8], "num_randomizations": 20}
    zne = {
        "amplifier": "pea",
        "noise_factors": [1, 2, 3, 4],
        "extrapolator": ("exponential", "double_exponential", "linear"),
        "extrapolated_noise_factors": np.linspace(0, 4, 5),
    }
    twirls = {"num_randomizations": 300, "shots_per_randomization": 64}
    results = ran(
        backend,
        sweep,
        resilience={"zne_mitigation": True, "layer_noise_learning": learning, "zne": zne},
        twirling={**twirls, "strategy": "active-circuit"},
        environment={"log_level": "INFO", "job_tags": ["sweep"]},
    )
    depths = {v.label for v in results[0].variants if v.label.startswith("learning")}
    assert depths == {f"learning, depth {depth}" for depth in (1, 4, 16)}
    data, metadata = results[0].data, results[0].metadata
    assert data.evs == pytest.approx(np.tile(np.cos(angles.T), (2, 1)), abs=0.04)
    assert data.evs_extrapolated.shape == (2, 2, 3, 5)
    assert data.evs_extrapolated[:, :, 1, 1:] == pytest.approx(data.evs_noise_factors, abs=0.02)
    assert metadata["resilience"]["zne"]["extrapolator"].tolist() == [["exponential"] * 2] * 2
    assert (metadata["shots"], metadata["num_randomizations"]) == (19_200, 300)
    each_set = 4 * 19_200 + (2 * 9 + 2) * 20 * 128 / 2  # both sets share the learning
    assert metadata["total_shots"] == each_set + 19_200  # the last calibrate the readout
    assert f"{metadata['total_shots']:,} shots" in str(results[0])
    assert results.metadata["twirling"]["enable_gates"] is True
    assert results.metadata["resilience"]["zne"]["noise_factors"] == [1, 2, 3, 4]
    assert "pec" not in results.metadata["options"]["resilience"]


@pytest.mark.parametrize("end", ["front", "back"])
def test_folding_from_an_end(backend, pub, end):
    zne = {"amplifier": f"gate_folding_{end}", "noise_factors": (1, 1.5, 3)}
    (result,) = ran(backend, pub, resilience_level=2, default_shots=10**5, resilience={"zne": zne})
    assert result.data.evs == pytest.approx(1, abs=0.02)
    assert [v.circuit.count_ops()["cx"] for v in result.variants] == [8, 12, 24]


def test_measurements_can_be_twirled_without_being_mitigated(backend):
    """Twirls give both outcomes the mean of the two readout errors."""
    circuit = QuantumCircuit(5)
    circuit.x(0)
    errors = backend.properties().qubit_property(0)
    up, down = errors["prob_meas1_prep0"][0], errors["prob_meas0_prep1"][0]
    for twirled, loss in [(False, 2 * down), (True, up + down)]:
        options = {"default_shots": 10**6, "twirling": {"enable_measure": twirled}}
        (result,) = ran(backend, (circuit, "IIIIZ"), resilience_level=0, **options)
        assert result.data.evs == pytest.approx(loss - 1, abs=0.004)
        assert result.metadata["total_shots"] == 10**6


def test_ibm_gets_the_twirls_and_the_options_of_the_service(pub):
    ibm = IBM("manila")
    environment = {"private": True, "log_level": "DEBUG"}
    twirling = {"enable_measure": True, "num_randomizations": 10, "shots_per_randomization": 20}
    results = ran(
        ibm.backend(), pub, resilience_level=0, twirling=twirling, environment=environment
    )
    (sent,) = ibm.received
    assert results[0].data.evs == 1
    assert (sent.rows, sent.each) == ([10], 20)
    assert (sent.request["private"], sent.request["log_level"]) == (True, "DEBUG")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"twirling": {"enable_measure": False}}, "overridden"),
        ({"twirling": {"enable_gates": True, "strategy": "active-accum"}}, "strategy='active'"),
        ({"twirling": {"enable_gates": True, "group": "local_c1"}}, "group='pauli'"),
        ({"dynamical_decoupling": {"enable": True, "scheduling_method": "asap"}}, "'alap'"),
    ],
)
def test_a_run_says_where_it_does_something_else(backend, pub, options, message):
    with pytest.warns(qs.QuiesceWarning, match=message):
        ran(backend, pub, **options)


def test_a_precision_that_the_twirls_cannot_reach_is_pointed_out(backend, pub):
    twirling = {"num_randomizations": 2, "shots_per_randomization": 50}
    with pytest.warns(qs.QuiesceWarning, match="allow only 100"):
        Estimator(backend, {"twirling": twirling}).run([pub], precision=0.01).result()


def test_more_layers_than_may_be_learned_are_pointed_out(backend):
    circuit = QuantumCircuit(5)
    circuit.cx([0, 1], [1, 2])
    resilience = {"pec_mitigation": True, "layer_noise_learning": {"max_layers_to_learn": 1}}
    with pytest.warns(qs.QuiesceWarning, match="2 distinct layers"):
        ran(backend, (circuit, "IIZII"), resilience=resilience)


def test_a_noise_gain_of_one_or_more_scales_the_noise(backend, pub):
    def value(gain):
        resilience = {"pec_mitigation": True, "pec": {"noise_gain": gain}}
        return ran(backend, pub, default_shots=10**6, resilience=resilience)[0].data.evs

    once, twice = value(1), value(2)
    assert once < 0.95
    assert twice == pytest.approx(once**2, abs=0.01)


def test_the_noise_in_the_metadata_can_be_used_again(backend, pub):
    resilience = {"pec_mitigation": True}
    first = ran(backend, pub, default_shots=10**6, resilience=resilience)
    resilience["layer_noise_model"] = first.metadata["resilience"]["layer_noise_model"]
    (again,) = ran(backend, pub, default_shots=10**6, resilience=resilience)
    assert len(again.metadata["rounds"]) == 1
    assert again.data.evs == pytest.approx(first[0].data.evs, abs=0.01)
    assert again.data.evs > again.data.raw_evs + 0.05


def test_a_layer_error_acts_on_the_qubits_that_it_names(backend):
    results = pytest.importorskip("qiskit_ibm_runtime.results.noise_learner")
    from qiskit.quantum_info import PauliList

    layer, circuit = QuantumCircuit(2), QuantumCircuit(5)
    layer.cx(0, 1)
    circuit.cx(3, 2)
    error = results.PauliLindbladError(PauliList(["IX"]), [0.1])  # on the control, before the gate
    resilience = {"layer_noise_model": [results.LayerError(layer, [3, 2], error)]}
    resilience["pec_mitigation"] = True
    (result,) = ran(
        backend, (circuit, ["IZIII", "IZZII"]), default_shots=10**6, resilience=resilience
    )
    assert result.data.evs / result.data.raw_evs == pytest.approx([np.exp(0.2), 1], abs=0.01)


def test_the_unique_layers_suit_the_noise_learner_and_then_the_run(backend):
    validation = pytest.importorskip("qiskit_ibm_runtime.noise_learner_v3.validation")
    circuit = QuantumCircuit(5)
    for _ in range(3):
        circuit.cx([3, 2], [4, 3])
    pubs = [(circuit, SparsePauliOp("IIZII"))] * 2
    estimator = Estimator(backend, {"resilience": {"pec_mitigation": True}, "seed_estimator": 1})
    estimator.options.default_shots = 10**6
    layers = estimator.find_unique_layers(pubs)
    everything = estimator.find_unique_layers(pubs, types="all")
    assert (len(layers), len(everything)) == (2, 3)
    for layer in everything:
        validation.validate_instruction(layer, backend.target)
    flip = PauliLindbladMap.from_sparse_list(
        [("X", [0], 0.02), ("Z", [1], 1e-9), ("Z", [2], 1e-9)], 3
    )
    estimator.options.resilience.layer_noise_model = zip(layers, [flip] * 2, strict=True)
    for _ in range(2):
        data = estimator.run(pubs[:1]).result()[0].data
        assert data.evs / data.raw_evs == pytest.approx(np.exp(6 * 2 * 0.02), abs=0.03)


@pytest.mark.parametrize("depths", [[], [0], 4, [-1, 2], [1.5], [10**6]])
def test_depths_that_teach_nothing_are_refused(backend, depths):
    with pytest.raises(qs.QuiesceError, match="layer_pair_depths"):
        Estimator(backend, {"resilience": {"layer_noise_learning": {"layer_pair_depths": depths}}})


def test_learning_at_given_depths_is_saved(backend, pub, tmp_path):
    method = qs.PEC(pair_depths=[1, 6])
    options = {"shots": 10**6, "seed": 0, "checkpoint": tmp_path / "checkpoint"}
    first, again = (qs.Estimator(backend, method, **options).run([pub]).result()[0] for _ in "12")
    first.save(tmp_path / "run")
    assert first.data.evs == pytest.approx(1, abs=0.02)
    assert qs.load(tmp_path / "run").data.evs == again.data.evs == first.data.evs
