"""The particle number that "auto" finds, proves and selects on."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import quiesce as qs
from quiesce.workflow import conserving
from tests.devices import line
from tests.warned import BIAS, HELD_BACK, NO_DECAY, tolerates

pytestmark = tolerates(BIAS)  # selection narrows the error bar, and the estimated bias stands
WIDTH = 5
SITES = [SparsePauliOp.from_sparse_list([("Z", [site], 1)], WIDTH) for site in range(WIDTH)]
BONDS = sum(SITES[site] @ SITES[site + 1] for site in range(WIDTH - 1)) / WIDTH


def hopping(steps=6, *, filled=(1,), tilt=0.0, leak=0.0):
    circuit = QuantumCircuit(WIDTH)
    circuit.x(list(filled))
    circuit.ry(tilt, 3)
    for _ in range(steps):
        for site in (0, 2, 1, 3):
            circuit.rxx(0.4, site, site + 1)
            circuit.ryy(0.4 + leak, site, site + 1)
    return circuit


def estimator(method="auto", seed=0, **options):
    simulator = qs.Simulator(line(WIDTH, error=lambda edge: 0.008), seed=seed)
    return qs.Estimator(simulator, method, copies=1, seed=seed, **{"shots": 20_000, **options})


def exact(circuit):
    return Statevector(circuit).expectation_value(BONDS).real


def test_selection_is_taken_and_is_nearer_the_truth():
    errors = {}
    for method in ("auto", "zne"):
        runs = (estimator(method, seed).run([(hopping(), BONDS)]) for seed in range(6))
        results = [run.result()[0] for run in runs]
        errors[method] = np.array([result.data.evs for result in results]) - exact(hopping())
        widths = np.array([np.hypot(result.data.stds, result.data.biases) for result in results])
        assert (np.abs(errors[method]) < 3 * widths).all()
        assert all(("kept" in result.metadata) == (method == "auto") for result in results)
    assert np.linalg.norm(errors["auto"]) < 0.7 * np.linalg.norm(errors["zne"])


@pytest.mark.parametrize("filled", [(1,), (0, 1, 2, 4)])
def test_the_reason_names_the_number_of_a_transpiled_circuit(filled):
    device = FakeManilaV2()
    circuit = transpile(hopping(3, filled=filled), device, seed_transpiler=0)
    (plan,) = qs.Estimator(device, shots=10**5).plan(
        [(circuit, BONDS.apply_layout(circuit.layout))]
    )
    assert f"exactly {len(filled)} of its 5 qubits" in plan.reason


@pytest.mark.parametrize(
    "pub",
    [
        (hopping(tilt=1e-3), BONDS),
        (hopping(leak=1e-3), BONDS),
        (hopping(filled=(1, 3)), BONDS),
    ],
    ids=["two numbers at the start", "nearly conserved", "half filled"],
)
def test_a_number_that_is_not_proven_or_not_favoured_is_left_alone(pub):
    assert "exactly" not in estimator().plan([pub])[0].reason


@pytest.mark.parametrize(
    "pub",
    [
        (hopping(), SITES),
        (hopping(), [BONDS, sum(SITES)]),
        (hopping(), BONDS + SparsePauliOp("IIIXX")),
        (hopping(60), BONDS),
    ],
    ids=["no gain", "the number itself", "not diagonal", "too faint"],
)
def test_most_pubs_are_ruled_out_before_their_circuit_is_followed(pub, monkeypatch):
    monkeypatch.setattr(conserving, "_proven_number", None)
    assert "exactly" not in estimator().plan([pub])[0].reason


def test_a_selected_run_is_saved_extended_and_resumed(tmp_path):
    pubs, checkpoint = [(hopping(), BONDS)], tmp_path / "checkpoint"
    result = estimator(checkpoint=checkpoint).run(pubs).result()[0]
    assert "exactly 1" in result.metadata["reason"]
    assert estimator(checkpoint=checkpoint).run(pubs).result()[0].data.evs == result.data.evs
    result.save(tmp_path / "result")
    loaded = qs.load(tmp_path / "result")
    assert loaded.data.evs == result.data.evs
    longer = estimator(seed=1).extend(loaded, shots=60_000).result()[0]
    assert "kept" in longer.metadata
    assert longer.data.stds < 0.8 * result.data.stds


@tolerates(HELD_BACK, NO_DECAY)
def test_a_series_with_selection_reaches_its_precision():
    pubs = [(hopping(steps), BONDS) for steps in (2, 4, 6, 8)]
    results = estimator(shots=None).run(pubs, precision=0.004).result()
    for (circuit, _), result in zip(pubs, results, strict=True):
        assert result.data.stds < 0.0045
        width = np.hypot(result.data.stds, result.data.biases)
        assert abs(result.data.evs - exact(circuit)) < 3 * width
    assert "kept" in results[-1].metadata
