"""Every interface, on a small and a large input, beside a peer in the same run.

`SEED=1` in the environment draws other inputs. Tune on those, and report on the default.
"""

import io
import os
import subprocess
import sys
import tracemalloc
from functools import cache, partial
from itertools import combinations

import numpy as np
import pytest
from qiskit import qasm2, qasm3, qpy, transpile
from qiskit.circuit import Parameter
from qiskit.circuit.library import efficient_su2
from qiskit.primitives import BackendEstimatorV2
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer.noise import NoiseModel
from qiskit_aer.primitives import EstimatorV2 as AerEstimator
from qiskit_ibm_runtime.fake_provider import FakeFez, FakeGuadalupeV2

import quiesce as qs
from benches.families import draw
from benches.figures import Page, seconds, times
from benches.instant import Instant, InstantBackend
from benches.timing import best_time, processor_time
from quiesce.bench.peers import exact_vf2
from quiesce.files import read_circuit, read_observables

# Random bits fit no curve, and the run says so.
pytestmark = pytest.mark.filterwarnings("ignore::quiesce.QuiesceWarning")

SEED = int(os.environ.get("SEED", "100"))
PAGE = Page(
    __file__,
    "Every interface",
    """Times are processor time, on Fez unless a row says otherwise. A ratio under 1 means that
    quiesce takes less time than its peer.""",
)
SPEED = PAGE.table(
    "Beside a peer",
    """The methods' runs take 20,000 shots from a sampler that answers at once. Their peer
    transpiles the circuit and measures it with `BackendEstimatorV2`, which mitigates nothing and
    so sends far fewer circuits. The commands' peer imports Qiskit, loads the backend and, where
    there is a circuit, transpiles it.""",
    ["Through", "Work", "Input", "quiesce", "Peer", "Its time", "Ratio", "Target"],
    labels=3,
)
GROWTH = PAGE.table(
    "Ten times the work",
    """A whole `"zne"` run of a 12-qubit, 4-layer ansatz with 16 terms and two parameter sets.
    Memory is the peak of Python's and NumPy's, without Qiskit's circuits.""",
    ["Ten times the", "Time", "Memory"],
)
SIZES = pytest.mark.parametrize("large", [False, True], ids=["small", "large"])


def taken(call):
    """The best of three timings of a quick call, of two of a slower one, or else the only one."""
    timed = partial(best_time, call, repeats=1, warm_up=False, clock=processor_time)
    first = timed()
    return min([first, *(timed() for limit in (0.3, 2) if first < limit)])


def compare(through, work, given, ours, peer, theirs, target=None):
    """Add a row. `ours` and `theirs` are calls, or times already taken."""
    ours, theirs = (taken(each) if callable(each) else each for each in (ours, theirs))
    cells = seconds(ours), peer, seconds(theirs), times(ours / theirs)
    SPEED.add(through, work, given, *cells, f"{target:g}×" if target else "")
    assert target is None or ours <= target * theirs


@cache
def fez():
    return FakeFez()


def described(circuit):
    return f"{circuit.name}, {circuit.size():,} gates"


def random_terms(width, count):
    """Of weight four, as in chemistry, with coefficients whose squares add up to about 1."""
    rng = np.random.default_rng(SEED)
    terms = [
        ("".join(rng.choice(list("XYZ"), 4)), rng.permutation(width)[:4], rng.normal())
        for _ in range(count)
    ]
    return SparsePauliOp.from_sparse_list(terms, width) / np.sqrt(count)


def ansatz(width, layers, sets=1):
    circuit = efficient_su2(width, reps=layers, entanglement="linear")
    return circuit, np.random.default_rng(SEED).uniform(-0.5, 0.5, (sets, circuit.num_parameters))


def bound_ansatz(width, layers):
    circuit, values = ansatz(width, layers)
    return circuit.assign_parameters(values[0])


def instantly(method, pubs, **options):
    estimator = qs.Estimator(fez(), method, shots=20_000, sampler=Instant(), seed=0, **options)
    return estimator.run(pubs).result()


def simulated(pubs, method="auto", shots=20_000):
    return qs.Estimator(qs.Simulator(fez(), seed=0), method, shots=shots, seed=0).run(pubs).result()


# Files


@SIZES
@pytest.mark.parametrize("form", ["OpenQASM 2", "OpenQASM 3", "QPY"])
def test_reading_a_circuit(form, large, tmp_path):
    circuit = draw("chemistry", 60, SEED) if large else draw("qaoa", 60, SEED)
    path, text = tmp_path / "circuit", qasm2.dumps(circuit)
    if form == "QPY":
        qpy.dump(circuit, saved := io.BytesIO())
        path.write_bytes(saved.getvalue())
        peer = "`qpy.load`", lambda: qpy.load(io.BytesIO(path.read_bytes()))
    else:
        path.write_text(qasm3.dumps(circuit) if form == "OpenQASM 3" else text)
        gates = qasm2.LEGACY_CUSTOM_INSTRUCTIONS
        peer = "`qasm2.loads`", lambda: qasm2.loads(text, custom_instructions=gates)
    target = 20 if form == "OpenQASM 3" else None
    compare("Python", f"Read {form}", described(circuit), lambda: read_circuit(path), *peer, target)


@pytest.mark.parametrize("count", [200, 20_000])
def test_reading_an_observable(count, tmp_path):
    path, terms = tmp_path / "terms.txt", random_terms(30, count).to_list()
    path.write_text("".join(f"{size.real:+} {label}\n" for label, size in terms))

    def theirs():
        rows = map(str.split, path.read_text().splitlines())
        SparsePauliOp.from_list([(label, float(size)) for size, label in rows])

    def ours():
        read_observables(path, 30)

    compare("Python", "Read an observable", f"{count:,} terms", ours, "`from_list`", theirs)


# The estimator


@pytest.mark.parametrize("count", [120, 1200])
def test_a_plan(count):
    pub = bound_ansatz(12, 2), random_terms(12, count)

    def ours():
        qs.Estimator(fez(), seed=0).plan([pub])

    peer = "`group_commuting`", lambda: pub[1].group_commuting(qubit_wise=True)
    compare("Python", "`plan`", f"{count:,} terms", ours, *peer, 5 if count == 1200 else None)


def ising(large):
    width, steps = (60, 8) if large else (8, 2)
    time = np.random.default_rng(SEED).uniform(0.1, 0.2) * steps
    circuit = qs.trotter(qs.models.ising(width), time, steps)
    circuit.name = f"ising_{width}"
    return circuit, qs.models.magnetization(width)


@cache
def backend_estimators_time(large):
    circuit, observable = ising(large)
    backend = InstantBackend()

    def run():
        backend.seconds = 0.0
        placed = transpile(circuit, backend, seed_transpiler=0)
        pub = placed, observable.apply_layout(placed.layout)
        BackendEstimatorV2(backend=backend).run([pub], precision=20_000**-0.5).result()

    return taken(run) - backend.seconds


@SIZES
@pytest.mark.parametrize(
    "method", ["auto", "none", "zne", "vns", "rescale", "cdr", "guess", "ff", "clp", "balanced"]
)
def test_a_method(method, large):
    pub = ising(large)
    peer = "`BackendEstimatorV2`", backend_estimators_time(large)
    compare("Python", f'`"{method}"`', described(pub[0]), lambda: instantly(method, [pub]), *peer)


@SIZES
@pytest.mark.parametrize("method", ["pea", "pec"])
def test_a_method_that_learns_the_noise(method, large):
    """Random bits give no noise model, so this is simulated."""
    width = 10 if large else 4
    pubs = [(draw("ghz", width, SEED), "Z" * width)]
    peer = 'The same under `"zne"`', lambda: simulated(pubs, "zne", 10**6)
    given = described(pubs[0][0])
    compare(
        "Python", f'`"{method}"`, simulated', given, lambda: simulated(pubs, method, 10**6), *peer
    )


@pytest.mark.parametrize("width", [5, 10])
def test_the_simulator(width):
    backend = FakeGuadalupeV2()
    circuit = transpile(draw("chain", width, SEED), backend, seed_transpiler=0)
    pubs = [(circuit, qs.models.magnetization(width).apply_layout(circuit.layout))]

    def ours():
        qs.Estimator(qs.Simulator(backend), "none").run(pubs, precision=0).result()

    def theirs():
        options = {"method": "density_matrix", "noise_model": NoiseModel.from_backend(backend)}
        AerEstimator(options={"backend_options": options}).run(pubs).result()

    compare("Python", "Exact noisy values on Guadalupe", f"chain_{width}", ours, "Aer", theirs)


@pytest.mark.parametrize("count", [8, 80])
def test_bound_circuits_of_one_shape(count):
    (circuit, values), energy = ansatz(6, 2, count), qs.models.heisenberg(6)
    pubs = [(circuit.assign_parameters(row), energy) for row in values]
    peer = "One pub of as many sets", lambda: simulated([(circuit, energy, values)])
    target = 1.3 if count == 80 else None
    compare("Python", "Bound circuits", f"{count} pubs", lambda: simulated(pubs), *peer, target)


@pytest.mark.parametrize("count", [45, 900])
def test_what_follows_a_run(count, tmp_path):
    width = 43 if count == 900 else 10
    pairs = list(combinations(range(width), 2))[:count]
    observables = [SparsePauliOp.from_sparse_list([("ZZ", pair, 1)], width) for pair in pairs]
    pubs, path = [(bound_ansatz(width, 1), observables)], tmp_path / "run.quiesce"
    peer = "The simulated run", taken(lambda: simulated(pubs, "zne"))
    result, given = simulated(pubs, "zne")[0], f"{count} correlators"

    def covariance():
        vars(result).pop("covariance", None)
        return result.covariance

    def saved():
        result.save(path)
        qs.load(path)

    compare("Python", "`save` and `load`", given, saved, *peer)
    compare("Python", "`report`", given, lambda: result.report(tmp_path / "run.html"), *peer)
    compare("Python", "`covariance`", given, covariance, *peer, 1)


# Layouts


@pytest.mark.parametrize("width", [8, 24])
def test_the_best_layout(width):
    circuit, target = draw("ghz", width, SEED), fez().target
    placed = transpile(circuit, target=target, optimization_level=1, seed_transpiler=0)
    peer = "`VF2PostLayout` without limits", lambda: exact_vf2(placed, target)
    compare(
        "Python",
        "`layouts.best`",
        described(circuit),
        lambda: qs.layouts.best(placed, target),
        *peer,
    )


@pytest.mark.filterwarnings("ignore::DeprecationWarning:mapomatic")
@pytest.mark.parametrize("width", [5, 8])
def test_mapomatics_functions(width):
    import mapomatic

    placed = transpile(draw("ghz", width, SEED), fez(), seed_transpiler=0)
    circuit = mapomatic.deflate_circuit(placed)
    circuit.name = placed.name

    def ranked(module):
        module.evaluate_layouts(circuit, module.matching_layouts(circuit, fez()), fez())

    peer = "mapomatic", lambda: ranked(mapomatic)
    compare("Python", "`mapomatic`", described(circuit), lambda: ranked(qs.mapomatic), *peer)


@SIZES
@pytest.mark.parametrize("level", [1, 2, 3])
def test_the_plugin(level, large):
    width, backend = 60 if large else 10, fez()
    circuits = [draw(family, width, SEED) for family in ("adder", "qaoa", "chain", "square")]

    def transpiled(method):
        for circuit in circuits:
            transpile(
                circuit, backend, optimization_level=level, layout_method=method, seed_transpiler=0
            )

    given, peer = f"4 families, {width} qubits", ("Qiskit's default", lambda: transpiled(None))
    compare("Plugin", f"Level {level}", given, lambda: transpiled("quiesce"), *peer)


# The command line


def python(*arguments):
    # An installed package has its bytecode.
    settings = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
    command = [sys.executable, *map(str, arguments)]
    return lambda: subprocess.run(command, env=settings, check=True, capture_output=True)


LOAD = "import qiskit, qiskit_ibm_runtime.fake_provider as f; target = f.FakeFez().target"
TRANSPILE = "; qiskit.transpile(qiskit.QuantumCircuit.from_qasm_file({!r}), target=target)"


def test_starting():
    peer = "`import qiskit`", taken(python("-c", "import qiskit"))
    compare("Python", "`import quiesce`", "", python("-c", "import quiesce"), *peer, 1.2)
    compare("Command", "`--help`", "", python("-m", "quiesce", "--help"), *peer, 1.2)


@SIZES
def test_the_commands(large, tmp_path):
    circuit = draw("chain", 60, SEED) if large else draw("ghz", 2, SEED)
    path, saved = tmp_path / "circuit.qasm", tmp_path / "run.quiesce"
    qasm2.dump(circuit, path)
    script = LOAD + TRANSPILE.format(str(path)) if large else LOAD
    peer = "Qiskit", taken(python("-c", script))
    pub = path, "--backend", "fake_fez", "--observable", "Z0 Z1"
    commands = {
        "run": (*pub, "--seed", 0, "--save", saved),
        "show": (saved,),
        "layouts": pub[:3],
        "plan": pub,
    }
    for name, arguments in commands.items():
        target = 1.3 if name == "plan" and not large else None
        ours = python("-m", "quiesce", name, *arguments)
        compare("Command", f"`{name}`", described(circuit), ours, *peer, target)


# Growth


@cache
def cost(gates=1, terms=1, sets=1, pubs=1):
    """Seconds and bytes. No two pubs have the same circuit."""
    observable, given = random_terms(12, 16 * terms), []
    for number in range(pubs):
        circuit, values = ansatz(12, 4 * gates, 2 * sets)
        circuit.rx(Parameter("~") + number, 0)
        given.append((circuit, observable, np.column_stack([values, values[:, 0]])))
    run = partial(instantly, "zne", given, copies=1)
    time = best_time(run, repeats=1, warm_up=False, clock=processor_time)
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([time, peak])


@pytest.mark.parametrize("grown", ["gates", "terms", "sets", "pubs"])
def test_ten_times_the_work(grown):
    instantly("zne", [ising(large=False)])  # the first run also imports
    ratios = cost(**{grown: 10}) / cost()
    GROWTH.add(grown.capitalize(), *map(times, ratios))
    assert ratios.max() <= 12
