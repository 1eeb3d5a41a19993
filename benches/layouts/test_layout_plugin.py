"""`layout_method="quiesce"` against Qiskit's default, at the same level and seed."""

import gc
import os
import time
from dataclasses import dataclass

import numpy as np
import pytest
from qiskit import transpile
from qiskit_ibm_runtime import fake_provider
from scipy.stats import gmean

from benches.families import draw, suite
from benches.figures import Page, seconds, times
from benches.layouts.peers import measured
from tests.layouts.shapes import circuit_cost

DEVICES = "Fez", "Brisbane", "Miami"
# The plugin was tuned on seeds below 100.
FIRST_SEED = int(os.environ.get("SEED", "100"))
PAGE = Page(
    __file__,
    "The transpiler plugin",
    """`layout_method="quiesce"` against Qiskit's default, at the same level and seed. The circuits
    are twelve families (arithmetic, QFT, random, QAOA, chemistry, lattices and others) at two
    random sizes from 5 to 120 qubits, drawn anew for Fez, Brisbane and Miami: 72 in all. None was
    used for tuning.""",
)
SPEED = PAGE.table(
    "Speed",
    """Processor time of the whole `transpile`. Qiskit's total is mostly its search for layouts of
    rings that do not fit, so the next column leaves the rings out. The typical speed is the
    geometric mean. A circuit is slow if it takes over 1.25 times as long as the default.""",
    ["Level", "Default", "Ours", "Speed", "Without rings", "Typical", "Slow", "The slowest"],
)
ERROR = PAGE.table(
    "Error",
    """The error is the chance that some gate or readout fails, by the calibration. It is near 1 for
    a large circuit, so the cost, −log(1 − error), is compared too, where the default uses no dead
    part. A circuit is worse if its error is over 1.02 times the default's.""",
    [
        *("Level", "Default's mean", "Ours", "Worse", "The worst"),
        *("Typical cost", "Worst cost", "On dead parts: default", "Ours"),
    ],
)

pytestmark = pytest.mark.filterwarnings("ignore:The layout may not be the best")


@dataclass
class Comparison:
    names: list[str]
    times: np.ndarray  # (circuits, 2): the default's, and ours
    costs: np.ndarray

    @property
    def slowdowns(self):
        return self.times[:, 1] / self.times[:, 0]


def side_by_side(circuit, backend, level):
    """The least times and the costs of both. They take turns, and quick ones take several."""
    taken, placed = {None: [], "quiesce": []}, {}
    while len(taken[None]) < 5 and sum(taken[None]) < 0.1:
        for method, own in taken.items():
            options = {"layout_method": method, "seed_transpiler": FIRST_SEED}
            started = time.process_time()
            placed[method] = transpile(circuit, backend, optimization_level=level, **options)
            own.append(time.process_time() - started)
    costs = [circuit_cost(each, backend.target) for each in placed.values()]
    return [min(own) for own in taken.values()], costs


@pytest.fixture(scope="module")
def cases():
    drawn = {}
    for seed, name in enumerate(DEVICES, start=FIRST_SEED):
        backend = getattr(fake_provider, f"Fake{name}")()
        side_by_side(draw("qft", 5, 0), backend, 2)  # reads its snapshot
        for label, circuit in suite(seed, sizes=2).items():
            drawn[f"`{label}`, {name}"] = measured(circuit), backend
    gc.freeze()  # a collection of all these would be charged to whichever call it fell in
    yield drawn
    gc.unfreeze()


@pytest.fixture(scope="module", params=[1, 2, 3])
def level(request):
    return request.param


@pytest.fixture(scope="module")
def compared(cases, level):
    results = np.array([side_by_side(*case, level) for case in cases.values()])
    return Comparison(list(cases), results[:, 0], results[:, 1])


def test_speed(compared, level):
    slowdowns = compared.slowdowns
    default, ours = compared.times.sum(axis=0)
    no_ring = compared.times[["ring" not in name for name in compared.names]].sum(axis=0)
    speeds = default / ours, no_ring[0] / no_ring[1], 1 / gmean(slowdowns)
    slowest = f"{times(slowdowns.max())}: {compared.names[slowdowns.argmax()]}"
    slow = (slowdowns > 1.25).sum()
    SPEED.add(level, seconds(default), seconds(ours), *map(times, speeds), slow, slowest)
    assert default / ours >= {1: 1, 2: 1.2, 3: 2}[level]


@pytest.mark.xfail(
    reason="Some better answers take longer: a second routing after a poor one, a way round dead "
    "couplers that Qiskit would use, and the proof of a chain's layout on a square lattice."
)
def test_no_circuit_is_slow(compared):
    named = zip(compared.names, compared.slowdowns.round(2).tolist(), strict=True)
    slow = {name: slowdown for name, slowdown in named if slowdown > 1.25}
    print(f"\n{slow}")
    assert not slow


def test_error(compared, level):
    errors = -np.expm1(-compared.costs)
    ratios = errors[:, 1] / errors[:, 0]
    live = compared.costs[np.isfinite(compared.costs[:, 0])]
    costs = live[:, 1] / live[:, 0]
    shown = [f"{ratio:.3f}×" for ratio in (ratios.max(), gmean(costs), costs.max())]
    dead = np.isinf(compared.costs).sum(axis=0)
    ERROR.add(level, *errors.mean(axis=0), (ratios > 1.02).sum(), *shown, *dead)
    assert ratios.max() <= 1.02, compared.names[ratios.argmax()]
    assert gmean(costs) < 1
