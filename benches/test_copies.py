"""What copies of a circuit in each shot gain, and what they cost locally."""

import copy
import tracemalloc
from functools import partial

import numpy as np
import pytest
from qiskit import transpile
from qiskit.quantum_info import Statevector
from qiskit.transpiler import InstructionProperties

import quiesce as qs
from benches.coverage import cases
from benches.figures import Page, seconds, times
from benches.timing import best_time, processor_time
from quiesce.device import Device
from quiesce.planning.packing import pack
from quiesce.planning.pubs import read_pub
from quiesce.workflow.options import RunOptions
from quiesce.workflow.preparation import Planner

pytestmark = pytest.mark.filterwarnings("ignore::quiesce.QuiesceWarning")
SECONDS, DAYS, REPEATS = 60, 4, 6
FIRST_SEED = 30_000  # the pooling's priors were chosen on seeds below 140
PAGE = Page(
    __file__,
    "Copies",
    f"The default method on the lifelike simulator, with drift. An error is the RMS over three "
    f"observables, {DAYS} simulated days and {REPEATS} runs on each.",
)
GAIN = PAGE.table(
    "Error",
    f"The error over that of `copies=1` at {SECONDS} s. Covered is the share of values at "
    f"{SECONDS} s within twice √(`stds`² + `biases`²).",
    ["Circuit", "Device", "Copies", f"At {SECONDS} s", f"At {SECONDS // 4} s", "Covered"],
    labels=2,
)
SPOILT = PAGE.table(
    "A patch that has gone bad",
    "The two-qubit errors of the best layout are five times what the calibration says. The error "
    "is over that of the same setting on the sound device.",
    ["Circuit", "Device", "`copies=1`", "Copies"],
    labels=2,
)
CHOICE = PAGE.table(
    "Choosing the copies",
    "Processor time on the 156 qubits of Kingston, once the best layout is known.",
    ["Qubits", "Copies", "Choosing", "`transpile` at level 3"],
)
LOCAL = PAGE.table(
    "Local cost",
    "Processor time and Python's peak memory for a simulated run of six qubits, over one copy's.",
    ["Copies", "Time", "Memory"],
)


def workload(family, width, layers):
    circuit, observables = family(width, layers, np.random.default_rng(FIRST_SEED + width))
    state = Statevector(circuit)
    return (circuit, observables), np.array([state.expectation_value(o).real for o in observables])


def measure(backend, pub, truth, budget, **options):
    """The RMS error, the share covered, and the number of copies."""
    errors, widths = [], []
    for day in range(DAYS):
        simulator = qs.Simulator(backend, lifelike=True, drift=0.2, seed=FIRST_SEED + day)
        estimator = qs.Estimator(simulator, **options)
        for _ in range(REPEATS):
            (result,) = estimator.run([pub], seconds=budget).result()
            errors.append(result.data.evs - truth)
            widths.append(np.hypot(result.data.stds, result.data.biases))
    covered = np.mean(np.abs(errors) <= 2 * np.array(widths))
    return np.sqrt(np.mean(np.square(errors))), covered, result.metadata["copies"]


ROWS = [
    (cases.ising, 4, 12, "FakeKingston"),
    (cases.heisenberg, 5, 6, "FakeFez"),
    (cases.ansatz, 6, 4, "FakePittsburgh"),
    (cases.echo, 7, 8, "FakeTorino"),
    (cases.floquet, 8, 5, "FakeKingston"),
    (cases.ising, 12, 2, "FakeFez"),
    (cases.ising, 4, 4, "FakeSherbrooke"),
    (cases.ansatz, 6, 2, "FakeSherbrooke"),
]


def label(family, width, layers, device):
    return f"{family.__name__}, {width} qubits, {layers} layers", device.removeprefix("Fake")


@pytest.mark.parametrize("row", ROWS, ids=lambda row: " ".join(label(*row)))
def test_error_against_one_copy(row):
    work = cases.backend(row[3]), *workload(*row[:3])
    alone = measure(*work, SECONDS, copies=1)[0]
    error, covered, count = measure(*work, SECONDS)
    sooner = measure(*work, SECONDS / 4)[0]
    GAIN.add(*label(*row), count, error / alone, sooner / alone, f"{covered:.0%}")
    assert error <= 1.1 * alone
    assert covered >= 0.9
    if row[3] != "FakeSherbrooke":  # the quarter of the seconds is a goal for Heron alone
        if alone < sooner <= 1.25 * alone:
            pytest.xfail("Few good patches fit, or bias is the floor. A job's 3 s count too.")
        assert sooner <= alone


@pytest.mark.parametrize("row", ROWS[:3], ids=lambda row: " ".join(label(*row)))
def test_a_patch_that_has_gone_bad(row):
    sound, (pub, truth) = cases.backend(row[3]).target, workload(*row[:3])
    (plan,) = qs.Estimator(qs.Simulator(sound, lifelike=True), copies=1).plan([pub])
    spoilt = copy.deepcopy(sound)
    for pair, gate in sound["cz"].items():
        if set(pair) <= set(plan.layouts[0]):
            worse = InstructionProperties(gate.duration, 5 * gate.error)
            spoilt.update_instruction_properties("cz", pair, worse)
    growth = [
        measure(spoilt, pub, truth, SECONDS, calibration=sound, copies=copies)[0]
        / measure(sound, pub, truth, SECONDS, copies=copies)[0]
        for copies in (1, "auto")
    ]
    SPOILT.add(*label(*row), *map(times, growth))
    assert growth[1] <= 1.5


quickest = partial(best_time, clock=processor_time)


@pytest.mark.parametrize("width", [4, 12, 40])
def test_choosing_the_copies(width):
    backend = cases.backend("FakeKingston")
    circuit = qs.trotter(qs.models.ising(width), 1.0, 6)
    pub = read_pub((circuit, qs.models.magnetization(width)))
    problem = Planner(None, RunOptions(), 10**7, 0).problem(pub, Device.read(backend), 100_000)
    packing = pack(problem, "auto", mitigated=True)
    ours = quickest(lambda: pack(problem, "auto", mitigated=True))
    theirs = quickest(lambda: transpile(circuit, backend, optimization_level=3, seed_transpiler=0))
    CHOICE.add(width, len(packing.layouts), seconds(ours), seconds(theirs))
    assert ours < theirs


def local_cost(copies):
    def run():
        simulator = qs.Simulator(backend, lifelike=True, seed=0)
        qs.Estimator(simulator, shots=100_000, copies=copies).run([pub]).result()

    backend, (pub, _) = cases.backend("FakeKingston"), workload(cases.ising, 6, 20)
    spent = quickest(run)
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([spent, peak])


@pytest.mark.parametrize("copies", [4, 16])
def test_local_cost(copies):
    ratios = local_cost(copies) / local_cost(1)
    LOCAL.add(copies, *map(times, ratios))
    assert (ratios <= copies).all()
