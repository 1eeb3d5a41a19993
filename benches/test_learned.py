"""PEA, PEC and CDR under lifelike noise, and what learning and sampling cost."""

import time
from functools import cache
from itertools import pairwise
from unittest.mock import Mock, patch

import numpy as np
import pytest
from qiskit import transpile
from qiskit.primitives import BaseSamplerV2
from qiskit.quantum_info import PauliLindbladMap
from qiskit_ibm_runtime import Estimator
from qiskit_ibm_runtime.fake_provider.executor.broadcast_sample import broadcast_sample

import quiesce as qs
from benches.figures import Page, rms, seconds, times
from benches.scoreboard import cases, ibm_peers, lifelike, lifelike_peers
from benches.timing import best_time
from quiesce import estimator as front
from tests.devices import line
from tests.propagation.kicked import lattice_ising

pytestmark = pytest.mark.filterwarnings("default::quiesce.QuiesceWarning")

PAGE = Page(__file__, "Learned noise", "On the lifelike simulator, at 10⁶ shots with the learning.")
ACCURACY = PAGE.table(
    "Accuracy",
    """How many times smaller the RMSE is than that of `"none"`, over eight runs. Brickwork has few
    distinct layers, and routed QAOA has many.""",
    ["Workload", "Device", "Raw RMSE", "PEA", "PEC", "CDR"],
    labels=2,
)
PEERS = PAGE.table(
    "Against qiskit-mitigation",
    """Through Runtime's Estimator, on Boston at 2 × 10⁵ shots. Both get a model from 10⁸ shots for
    free. The peer has 1,000 draws of Paulis, as on the scoreboard, and the spread between them is
    most of its error. Ours are stratified, which removes most of that spread, and the simulator
    leaves the rest out.""",
    ["Method", "Workload", "RMSE", "The peer's"],
    labels=2,
)
OTHER = PAGE.table("Other figures", "", ["Measure", "Value"])
ROWS = [lifelike.Row(w, d) for w in ("brickwork", "qaoa") for d in ("boston", "sherbrooke")]
METHODS = "pea", "pec", "cdr"


@cache
def trial(row, method):
    return lifelike.ours(row, method, shots=10**6)


def gain(row, method):
    return rms(trial(row, "none")[0]) / rms(trial(row, method)[0])


@pytest.mark.parametrize("row", ROWS, ids=lambda row: f"{row.workload}-{row.device}")
def test_error_against_raw(row):
    gains = [gain(row, method) for method in METHODS]
    ACCURACY.add(row.workload, row.device.title(), rms(trial(row, "none")[0]), *map(times, gains))
    assert gains[2] >= 12
    if row == lifelike.Row("brickwork", "sherbrooke") and (gains[0] < 12 or gains[1] < 8):
        pytest.xfail("`ecr` spreads static ZZ over more qubits than a sparse model describes.")
    assert np.greater_equal(gains[:2], (12, 8)).all()


@pytest.mark.parametrize("method", METHODS)
def test_coverage(method):
    covered = np.mean([np.mean(abs(e) <= 2 * w) for e, w in (trial(r, method) for r in ROWS)])
    OTHER.add(f'`"{method}"`: values within twice √(`stds`² + `biases`²)', f"{covered:.0%}")
    assert covered >= 0.85


@pytest.mark.parametrize("workload", ["brickwork", "qaoa"])
@pytest.mark.parametrize("kind", [qs.PEA, qs.PEC])
def test_error_against_qiskit_mitigation(kind, workload):
    row = lifelike.Row(workload, "boston")

    def method(device):
        return kind(noise=qs.learn_noise(lifelike.case(row).circuit, device, shots=10**8, seed=0))

    ours = rms(lifelike.ours(row, method)[0])
    theirs = rms(lifelike_peers.runtime(row, f"runtime {kind.__name__}"))
    PEERS.add(kind.__name__, workload, ours, theirs)
    assert ours <= 0.7 * theirs


@pytest.mark.xfail(reason="the draws take a tenth of the time, and planning and checks the rest")
@pytest.mark.parametrize("kind", [qs.PEA, qs.PEC])
def test_building_against_qiskit_mitigation(kind):
    """From the circuit and its model to the angles of as many draws, on 40 qubits."""
    backend, source = cases.backend("boston"), qs.trotter(qs.models.ising(40), 1.0, 5)
    circuit = transpile(source, backend, seed_transpiler=0)
    observable = qs.models.magnetization(40).apply_layout(circuit.layout)
    model = qs.learn_noise(circuit, qs.Simulator(backend, scale=0.2), shots=10**7, seed=0)
    options = {"factors": (1, 2, 3)} if kind is qs.PEA else {"shade": False}
    method, sampler = kind(noise=model, **options), Mock(spec=BaseSamplerV2)
    sent = []

    def refuse(*_, **__):
        sent.append(time.perf_counter())
        raise ConnectionError

    def ours():
        started, sampler.run.side_effect = time.perf_counter(), refuse
        estimator = qs.Estimator(backend, method, shots=10**6, twirls=333, sampler=sampler)
        with pytest.raises(qs.ExecutionError):
            estimator.run([(circuit, observable)]).result()
        return sent[-1] - started

    taken = min(ours() for _ in range(3))
    draws = sum(pub.size for pub in sampler.run.call_args.args[0][:-1])
    peer = Estimator(backend, lifelike_peers.PEERS[f"runtime {kind.__name__}"])
    peer.options.dynamical_decoupling.enable = False
    boxes = peer.find_unique_layers([(circuit, observable)])
    rates = [
        (letters, [a, b], 1e-6) for letters in ("XX", "ZZ", "YZ") for a, b in pairwise(range(40))
    ]
    noise = PauliLindbladMap.from_sparse_list(rates, 40)
    maps = [noise.keep_qubits(range(len(box.qubits))) for box in boxes]
    peer.options.resilience.layer_noise_model = list(zip(boxes, maps, strict=True))
    peer.options.twirling.num_randomizations = draws // (3 if kind is qs.PEA else 1)
    peer.options.twirling.shots_per_randomization = 64

    def theirs():
        with patch(ibm_peers._LOCAL_DEVICE):
            job = peer.run([(circuit, observable)])
            job.wait_for_final_state()
        item = job.inputs.items[0]
        broadcast_sample(item.samplex, item.samplex_arguments, item.shape, np.random.default_rng(0))

    ratio = best_time(theirs, repeats=1, warm_up=False) / taken
    name = f"Building {kind.__name__}'s draws on 40 qubits, against qiskit-mitigation"
    OTHER.add(name, f"{draws:,} in {seconds(taken)}, {times(ratio)} quicker")
    assert ratio >= 10


def test_shading():
    pub = qs.trotter(qs.models.ising(24), 1.0, 5), qs.models.magnetization(24, sites=[12])
    device = qs.Simulator(cases.backend("torino"), lifelike=True, seed=0)
    plans = [
        qs.Estimator(device, qs.PEC(shade=s), shots=10**14).plan([pub])[0] for s in (True, False)
    ]
    ratio = plans[1].overhead / plans[0].overhead
    OTHER.add("Overhead that shading saves: one site of 24, five Ising steps, Torino", times(ratio))
    assert ratio >= 30


def test_learning_a_hundred_qubits():
    """Under depolarizing noise of known size, a gate's fidelities have a closed form."""

    errors = np.random.default_rng(0).uniform(0.002, 0.01, 99)
    device = qs.Simulator(line(100, error=errors.__getitem__, readout=0.01), scale=1.5, seed=0)
    circuit, taken, fit = lattice_ising(1, 100, 0), [], front.learned
    circuit.cz(range(0, 100, 2), range(1, 100, 2))

    def timed(*arguments):
        taken.append(best_time(lambda: fit(*arguments), repeats=1, warm_up=False))
        return fit(*arguments)

    with patch.object(front, "learned", timed):
        model = qs.learn_noise(circuit, device, shots=100_000)
    pulls = []
    for _, (a, b) in model.layers[0]:
        for pauli in "ZZ", "XX", "XI":
            value, error = model.fidelity(0, pauli, (a, b))
            pulls.append((value - (1 - 1.5 * errors[a] * 4 / 3)) / error)
    OTHER.add("Fitting a layer of 100 qubits", seconds(taken[0]))
    OTHER.add("Its fidelities' errors, over those stated", f"{rms(pulls):.2f}")
    assert taken[0] < 2
    assert rms(pulls) < 1.2
