"""ZNE and VNS under gate noise. No default was tuned on these circuits or seeds."""

import os
import pickle
import subprocess
from functools import cache
from pathlib import Path

import mpmath
import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import n_local
from qiskit.quantum_info import SparsePauliOp, Statevector
from scipy.special import hyp2f1

import quiesce as qs
from benches.figures import Page, rms, seconds, times
from benches.timing import best_time
from quiesce.circuits.amplification.base import foldable
from quiesce.circuits.amplification.folding import Folding
from quiesce.circuits.layered import Layered
from quiesce.cli.backends import load_backend
from quiesce.device import Device
from tests.amplified.circuits import dynamic_ghz, inverse_qft, teleportation
from tests.devices import line

pytestmark = pytest.mark.filterwarnings("default::quiesce.QuiesceWarning")

MITIQ = Path(os.environ.get("MITIQ_PYTHON", Path(__file__).parents[1] / ".venv-mitiq/bin/python"))
TIME_MITIQ = """
import pickle, sys, time
from mitiq.zne.scaling import fold_all
circuit = pickle.load(sys.stdin.buffer)
started = time.perf_counter()
folded = fold_all(circuit, 3, exclude={"single"})
print(time.perf_counter() - started, folded.count_ops()["cz"])
"""

PAGE = Page(__file__, "ZNE and VNS", "The simulator has gate noise only, with a drift of 0.3.")
_FRESH = """Twelve Ising, Heisenberg and variational circuits that no default was tuned on, each
    run eight times on Torino and on Sherbrooke."""
ACCURACY = PAGE.table(
    "Extrapolators",
    f"""{_FRESH} The RMSE is the geometric mean over those 24 cases. "Covered" is the share of
    values within twice √(`stds`² + `biases`²) of the truth.""",
    ["Method", "RMSE, 10⁵ shots", "10⁶", "Covered, 10⁵", "10⁶"],
)
RULES = PAGE.table(
    "The scaling factor of VNS",
    "The RMSE over the same cases at 10⁵ shots.",
    ["Order", "Taylor, g = 1", "The paper's rule", "The default rule", "Cases that gain"],
)
DYNAMIC = PAGE.table(
    "Dynamic circuits",
    "The error that is left, as a share of the raw one, over 16 runs.",
    ["Circuit", "Device", "Raw RMSE", "ZNE, 10⁶ shots", "VNS", "ZNE, 10⁷", "VNS"],
    labels=2,
)
SPEED = PAGE.table(
    "Speed",
    """Folding triples 8,712 CZ on 100 qubits. Our time runs from Qiskit's circuit to the folded
    rows that the executor takes, with the pulses of twirling. The peers fold only the CZs.""",
    ["Work", "Peer", "quiesce", "Its time", "Ratio"],
    labels=2,
)


def test_mitigation_function_accuracy():
    rng, worst, smallest = np.random.default_rng(7), np.zeros(2), 1.0
    for m in [*range(0, 201, 8), 199]:
        for s in [*rng.uniform(0, 2**0.5, 12), *1 + rng.normal(0, 0.02, 6), 0.9835, 2**0.5]:
            with mpmath.workdps(400):
                x = mpmath.mpf(s)
                exact = x * mpmath.hyp2f1(0.5, -m, 1.5, x**2) / mpmath.hyp2f1(0.5, -m, 1.5, 1)
                expected = np.array([float(exact), float(abs(1 - exact))])
            if expected[1] >= 1e-303:
                found = np.array([qs.vns.mitigation_function(m, s), qs.vns.infidelity(m, s)])
                worst = np.maximum(worst, np.abs(found / expected - 1))
                smallest = min(smallest, expected[1])
    print(f"\nRelative error: G {worst[0]:.1e}, infidelity {worst[1]:.1e} down to {smallest:.0e}")
    assert smallest <= 1e-300
    assert worst.max() <= 1e-12


def test_mitigation_function_speed(benchmark):
    s = np.random.default_rng(0).uniform(0, 2**0.5, 10**6)

    def scipy():
        return s * hyp2f1(0.5, -10, 1.5, s**2) / hyp2f1(0.5, -10, 1.5, 1)

    peer = best_time(scipy)
    ours = benchmark.pedantic(qs.vns.mitigation_function, (10, s), rounds=30)
    taken, work = benchmark.stats["min"], "The mitigation function at 10⁶ points"
    SPEED.add(work, "SciPy", seconds(taken), seconds(peer), times(peer / taken))
    assert np.allclose(ours, scipy())
    assert peer >= 20 * taken


@cache
def chain():
    """Forty-four Ising steps on 100 qubits, in a device's gates: 8,712 CZ."""
    circuit = QuantumCircuit(100)
    for _ in range(44):
        for first in [*range(0, 99, 2), *range(1, 99, 2)]:
            for angle in (0.3, 0.7):
                circuit.rz(angle, first + 1)
                circuit.sx(first + 1)
                circuit.cz(first, first + 1)
    return circuit


@cache
def folding_time():
    device, wires = Device.read(line(100, error=lambda edge: 0.003)), range(100)

    def fold():
        layered = foldable(Layered.of(chain()), wires, device, twirling=True, merge=True)
        folding = Folding(layered, wires, device, style="auto", readouts=True)
        return folding.apply(folding.choose(3))

    assert fold().circuit.count_ops()["cz"] == 3 * 8712
    return best_time(fold, repeats=5)


def report_folding(name, peer):
    ours = folding_time()
    SPEED.add("Folding", name, seconds(ours), seconds(peer), times(peer / ours))
    return peer / ours


def test_folding_against_qiskit_mitigation():
    fold = pytest.importorskip("qiskit_mitigation.zne").GateFoldingPass(3)
    assert fold(chain()).count_ops() == {**chain().count_ops(), "cz": 3 * 8712}
    assert report_folding("qiskit-mitigation", best_time(lambda: fold(chain()))) >= 5


@pytest.mark.skipif(not MITIQ.exists(), reason="Run `make mitiq`, or set MITIQ_PYTHON.")
def test_folding_against_mitiq():
    command = [MITIQ, "-E", "-W", "ignore", "-c", TIME_MITIQ]
    done = subprocess.run(command, input=pickle.dumps(chain()), stdout=subprocess.PIPE, check=True)
    taken, gates = done.stdout.split()
    assert int(gates) == 3 * 8712
    assert report_folding("Mitiq", float(taken)) >= 100


@cache
def fresh_pubs():
    """Twelve circuits of 40 to 200 two-qubit gates, each with two observables and their values."""
    rng, models, circuits = np.random.default_rng(4711), qs.models, []
    for steps in (4, 8, 12, 16):
        width = int(rng.integers(4, 7))
        ising = models.ising(width, field=rng.uniform(0.3, 0.9))
        circuits.append(qs.trotter(ising, 0.15 * steps, steps + 2))
        jx, jy, field = rng.uniform(0.2, 0.7, 3)
        chain = models.heisenberg(width, jx=jx, jy=jy, jz=1.4, field=field)
        circuits.append(qs.trotter(chain, 0.12 * steps, steps * 3 // 4 + 1))
        ansatz = n_local(width, ["rx", "rz"], "cz", "linear", reps=2 * steps + 6)
        circuits.append(ansatz.assign_parameters(rng.normal(0, 0.2, ansatz.num_parameters)))
    pubs = []
    for circuit in circuits:
        width = circuit.num_qubits
        observables = [models.correlator(width), SparsePauliOp("IZI".rjust(width, "I"))]
        ideal = np.real([Statevector(circuit).expectation_value(o) for o in observables])
        pubs.append(((circuit, observables), ideal))
    return pubs


@cache
def simulator(name):
    return qs.Simulator(load_backend(f"fake_{name}"), drift=0.3, seed=58)


@cache
def trial(method, shots):
    """Errors, error bars and bias estimates, each as (circuits on devices, runs, observables)."""
    rows = []
    for device in ("torino", "sherbrooke"):
        for seed, (pub, ideal) in enumerate(fresh_pubs()):
            estimator = qs.Estimator(
                simulator(device), method, shots=shots, copies=1, seed=500 + seed
            )
            runs = [result.data for result in estimator.run([pub] * 8).result()]
            rows.append([(data.evs - ideal, data.stds, data.biases) for data in runs])
    return np.moveaxis(rows, 2, 0)


def summary(method, shots):
    errors, stds, biases = trial(method, shots)
    typical = np.exp(np.mean([np.log(rms(each)) for each in errors]))
    covered = np.mean(np.abs(errors) <= 2 * np.hypot(stds, np.nan_to_num(biases)))
    return typical, covered


def test_vns_against_taylor():
    ratios = []
    for order in (1, 2, 3):
        errors = [trial(qs.VNS(order=order, g=g), 10**5)[0] for g in (1, "extremum", "variance")]
        taylor, paper, ours = map(rms, errors)
        wins = sum(rms(a) < rms(b) for a, b in zip(errors[2], errors[0], strict=True))
        ratios.append(ours / taylor)
        RULES.add(order, taylor, paper, ours, wins)
    assert max(ratios[:2]) <= 0.6


def test_accuracy_of_the_defaults():
    methods = {name: qs.ZNE(extrapolator=name) for name in ("linear", "richardson", "exponential")}
    methods = {"none": "none", **methods, "vns": "vns", "zne": "zne"}
    found = {}
    for name, method in methods.items():
        errors, covered = found[name] = np.transpose([summary(method, n) for n in (10**5, 10**6)])
        ACCURACY.add(name, *errors, *(f"{share:.0%}" for share in covered))
    assert all((found["zne"][0] <= 1.25 * errors).all() for errors, _ in found.values())
    assert min(*found["zne"][1], *found["vns"][1]) >= 0.9


@pytest.mark.parametrize("device", ["torino", "fez"])
def test_feed_forward(device):
    worst = 0.0
    for make in (teleportation, dynamic_ghz, inverse_qft):
        *pub, ideal = make()

        def error(method, shots, pub=tuple(pub), ideal=ideal):
            estimator = qs.Estimator(simulator(device), method, shots=shots, copies=1, seed=9)
            return rms([result.data.evs - ideal for result in estimator.run([pub] * 16).result()])

        raw = error("none", 10**7)
        shares = [error(m, shots) / raw for shots in (10**6, 10**7) for m in ("zne", "vns")]
        name = make.__name__.replace("_", " ")
        DYNAMIC.add(name, device.title(), raw, *(f"{share:.2f}" for share in shares))
        worst = max(worst, *shares[2:])
    assert worst <= 0.2
