"""The simulator against Aer's density matrix, and the spectrum against NumPy.

Our times are those of a whole `Estimator` call on a transpiled circuit, with a new simulator each
time. Aer's leave out the building of its noise model.
"""

import json
import subprocess
import sys
import time
from functools import cache

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeFez, FakeTorino

import quiesce as qs
from benches.figures import Page, times
from benches.timing import best_time
from tests.simulation.support import aer_noise, layered, path, with_superoperators

torino = cache(FakeTorino)
PAGE = Page(__file__, "The simulator and the spectrum", "Under gate noise.")
AER = PAGE.table(
    "Against Aer's density matrix",
    """Ours is a whole `Estimator` call at `precision=0`. Aer runs with its noise model, which
    leaves the rarest errors out, and with the same errors as superoperators. The quicker
    counts.""",
    ["Circuit", "Engine", "quiesce", "Aer", "Ratio", "Largest differences"],
)
OTHER = PAGE.table("Other figures", "", ["Work", "Result"])


def estimate(backend, circuit, observables, **options):
    simulator = qs.Simulator(backend, readout_noise=False, **options)
    estimator = qs.Estimator(simulator, method="none", twirling=False, readout=False)
    return lambda: estimator.run([(circuit, observables)], precision=0).result()[0]


def timed(benchmark, backend, circuit, observables, rounds=5):
    def fresh():
        return (estimate(backend, circuit, observables),), {}

    result = benchmark.pedantic(lambda call: call(), setup=fresh, rounds=rounds)
    return result, benchmark.stats["min"]


def on_device(circuit, layout, terms):
    """The circuit on Torino's own qubits, with an observable for each (letters, wires)."""
    size = torino().num_qubits
    sparse = [(letters, [layout[wire] for wire in wires], 1) for letters, wires in terms]
    placed = transpile(circuit, torino(), initial_layout=list(layout), optimization_level=0)
    return placed, [SparsePauliOp.from_sparse_list([term], size) for term in sparse]


def aer_runs(circuit, layout, terms):
    """Aer's values and time with its noise model, then with the same errors as superoperators.

    X is read last, after a noisy turn as on a device.
    """
    circuit = circuit.copy()
    for label, (letters, wires) in enumerate(terms):
        if letters == "X":
            circuit.rz(np.pi / 2, wires)
            circuit.sx(wires)
        circuit.save_expectation_value(SparsePauliOp("Z" * len(wires)), wires, label=str(label))
    noise, runs = aer_noise(torino().target, layout), []
    for program, model in ((circuit, noise), (with_superoperators(circuit, noise), None)):
        aer = AerSimulator(method="density_matrix", noise_model=model)
        started = time.perf_counter()
        data = aer.run(program, shots=1).result().data()
        seconds = time.perf_counter() - started
        runs.append(([data[str(label)] for label in range(len(terms))], seconds))
    return runs


def ring_case():
    """Three layers of cz round a 12-ring between rx and rz, and the 78 terms of an SK model."""
    rng, circuit = np.random.default_rng(0), QuantumCircuit(12)
    for layer in range(4):
        for wire in range(12):
            circuit.rx(rng.uniform(0, 2 * np.pi), wire)
            circuit.rz(rng.uniform(0, 2 * np.pi), wire)
        for wire in [*range(0, 12, 2), *range(1, 12, 2)] * (layer < 3):
            circuit.cz(wire, (wire + 1) % 12)
    circuit = transpile(circuit, basis_gates=["cz", "sx", "rz"], optimization_level=1)
    terms = [("ZZ", [a, b]) for a in range(12) for b in range(a)] + [("X", [a]) for a in range(12)]
    return circuit, path(torino(), 12, closed=True), terms


@cache
def aer_on_the_ring():
    return aer_runs(*ring_case())


def quicker(runs):
    return min(seconds for _, seconds in runs)


def compare(name, result, ours, runs, target):
    rounded, gap = (abs(result.data.evs - values).max() for values, _ in runs)
    taken = f"{ours:.3f} s", f"{quicker(runs):.1f} s", times(quicker(runs) / ours)
    AER.add(name, result.metadata["engines"][0], *taken, f"{rounded:.0e}, {gap:.0e}")
    assert gap < 1e-9
    assert quicker(runs) / ours >= target


def test_simulator_on_a_ring(benchmark):
    result, ours = timed(benchmark, torino(), *on_device(*ring_case()))
    compare("12-qubit ring, 36 cz, 78 terms", result, ours, aer_on_the_ring(), 50)


def test_simulator_on_a_deep_circuit(benchmark):
    layout = path(torino(), 10)
    case = layered(torino().target, layout, 40, seed=0), layout, [("Z", [k]) for k in range(10)]
    result, ours = timed(benchmark, torino(), *on_device(*case))
    compare("10 qubits, 40 random layers", result, ours, aer_runs(*case), 3)


def ising_case():
    """The Ising circuit of arXiv:2603.13060 on Fez's best chain, and Z in its middle."""
    fez = FakeFez()
    circuit = qs.trotter(qs.models.ising(100), 5, 44)
    layout = qs.layouts.best(qs.trotter(qs.models.ising(100), 1, 1), fez).layouts[0].tolist()
    circuit = transpile(circuit, fez, initial_layout=layout, optimization_level=1)
    assert circuit.count_ops()["cz"] == 8712
    return fez, circuit, SparsePauliOp.from_sparse_list([("Z", [layout[50]], 1)], fez.num_qubits)


def measure_the_chain():
    """Runs in a process of its own, so that the peak memory is this case's alone."""
    case = ising_case()
    call = estimate(*case)
    started = time.perf_counter()
    result = call()
    seconds = time.perf_counter() - started
    with open("/proc/self/status") as status:
        peak = next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1024
    finer = estimate(*case, tolerance=5e-5, max_bond=192)()
    error = result.metadata["truncation_error"]
    print(json.dumps([seconds, peak, error, float(result.data.evs), float(finer.data.evs)]))


def test_simulator_on_a_hundred_qubits():
    theirs = quicker(aer_on_the_ring())
    script = "from benches.test_simulator import measure_the_chain; measure_the_chain()"
    ours, peak, error, value, finer = json.loads(
        subprocess.check_output([sys.executable, "-c", script])
    )
    found = f"{ours:.1f} s, {peak:.0f} MB, truncation error {error:.0e}"
    OTHER.add("One Z of the 100-qubit, 44-step Ising chain on Fez", found)
    assert max(error, abs(value - finer)) <= 1e-3
    assert ours < theirs
    assert peak < 1000


def test_spectrum_at_five_qubits(benchmark):
    layout = path(torino(), 5)
    circuit = layered(torino().target, layout, 20, seed=0)

    def spectrum():
        return qs.spectrum.noise_spectrum(circuit, torino(), layout=layout, twirling=False)

    found = benchmark.pedantic(spectrum, rounds=5, warmup_rounds=1)
    ours, matrix = benchmark.stats["min"], found.matrix
    # NumPy is handed N ready made. Squaring N is quicker, but loses the digits of a small s_min.
    by_svd = best_time(lambda: np.linalg.svd(matrix, compute_uv=False))
    by_square = best_time(lambda: np.linalg.eigvalsh(matrix.T @ matrix))
    gap = abs(found.s_min - np.linalg.svd(matrix, compute_uv=False)[-1])
    ratios = f"{times(by_svd / ours)} NumPy's `svd`, {times(by_square / ours)} its `eigvalsh`"
    OTHER.add("s_min of 20 layers on 5 qubits", f"{ours * 1e3:.0f} ms: {ratios}")
    assert gap < 1e-10
    assert by_svd / ours >= 5
