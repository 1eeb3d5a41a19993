"""The layout engine against its peers."""

import signal
import threading
from time import perf_counter

import numpy as np
import pytest
from qiskit_ibm_runtime import fake_provider

import quiesce as qs
from benches.figures import Page, seconds, times
from benches.layouts import peers
from benches.layouts.growth import PATIENCE, TOOLS, growth
from quiesce.bench.shapes import shaped
from tests.layouts.shapes import (
    branched_tree,
    chain,
    circuit_score,
    graph_circuit,
    grid_target,
    ring,
)

PAGE = Page(
    __file__,
    "The layout engine",
    """Each time runs from the Qiskit circuit and backend to the answer, after a warm-up call, and
    includes reading the calibration. Ours is the best of up to five calls, and a slow peer is timed
    once. A circuit has one `sx` on each qubit and one `cz` on each edge, and is measured where it
    is laid out. Times vary by up to a factor of two from run to run.""",
)
PEERS = PAGE.table(
    "Against other tools",
    """`VF2PostLayout` runs with no call or trial limit, and must reach the same score. Every answer
    of `best` is proven. Torino's listing includes dead parts.""",
    ["Work", "quiesce", "Peer", "Its time", "Ratio"],
)
LISTING = PAGE.table(
    "Listing",
    "Listing also scores and sorts.",
    ["Chain", "Layouts", "Counting", "Listing", "Ratio"],
)
MEMORY = PAGE.table("Memory of a listing", "For n qubits.", ["Chain", "Peak", "Bytes a layout"])
TRUNCATION = PAGE.table(
    "Truncation by overlap",
    "The slowest of several values of η, from 4 or 10 up to the chain's length.",
    ["Chain", "η", "Kept", "Time", "Times `count`"],
)
SQUARE = PAGE.table(
    "Proven best on a square lattice",
    "Each cell has the qubits, the time, and its ratio to a level-3 `transpile`.",
    ["Shape", "Small", "Medium", "Large"],
)
LONG = PAGE.table(
    "Chains of every length",
    "Each ends in the proven best layout, or in a proof that none fits.",
    ["Device", "Longest chain", "Slowest proof"],
)
AWKWARD = PAGE.table("Awkward inputs", "Each gets a quick answer.", ["Work", "Time"])
SIZES = 10, 20, 40, 60, 80, 100
GROWTH = PAGE.table(
    "Time and memory against size",
    f"""A measured chain on Fez, with each tool in a process of its own. Memory is the peak above
    the imports. A dash means over {PATIENCE} s, or past the memory limit. `search` and rustworkx
    list every layout, and the others look for the best.""",
    ["Tool", *(f"{size} qubits" for size in SIZES)],
)


def once(call, *arguments, clock=peers.clock):
    started = clock()
    return call(*arguments), clock() - started


def ours(call, *arguments, rounds=5):
    """The answer, and the shortest time after a warm-up."""
    answer = call(*arguments)
    return answer, min(once(call, *arguments)[1] for _ in range(rounds))


def compare(work, time, peer, peer_time, target):
    PEERS.add(work, seconds(time), peer, seconds(peer_time), times(peer_time / time))
    assert peer_time / time >= target


def device(name):
    return getattr(fake_provider, f"Fake{name}")()


def list_all(circuit, backend):
    found = qs.layouts.search(circuit, backend, include_dead=True)
    return found, found.scores


@pytest.fixture(scope="module")
def listed():
    return qs.layouts.search(chain(40), device("Torino"), include_dead=True)


@pytest.fixture(scope="module")
def rustworkx_time():
    torino = device("Torino")
    peers.rustworkx_chains(10, torino)
    number, time = once(peers.rustworkx_chains, 40, torino)
    assert number == 1_615_432
    return time


@pytest.mark.parametrize(
    ("shape", "size", "name", "target"),
    [
        (chain, 60, "Fez", 1000),
        (chain, 60, "Boston", 200),
        (chain, 40, "Torino", 20),
        (ring, 24, "Fez", None),
        (branched_tree, 40, "Fez", None),
    ],
)
def test_best(shape, size, name, target):
    backend = device(name)
    circuit = peers.placed(peers.measured(shape(size)), backend)
    score, time = ours(peers.best_score, circuit, backend)
    peers.exact_vf2(peers.placed(chain(3), backend), backend)
    layout, peer_time = once(peers.exact_vf2, circuit, backend)
    assert score == pytest.approx(qs.layouts.score(circuit, backend, [layout])[0], abs=1e-9)
    work = f"Best {size}-qubit {shape.__name__.replace('_', ' ')}, {name}"
    compare(
        work, time, "exact `VF2PostLayout`", peer_time, target or (10 if peer_time > 0.1 else 1)
    )


@pytest.mark.parametrize("readout", [True, False])
def test_best_of_a_hundred(readout):
    fez, circuit = device("Fez"), peers.measured(chain(100)) if readout else chain(100)
    score, time = ours(peers.best_score, circuit, fez, rounds=3)
    peers.placed(circuit, fez, 3)
    routed, peer_time = once(peers.placed, circuit, fez, 3)
    reached = circuit_score(routed, fez.target)
    assert score <= reached + 1e-12
    work = f"Best 100-qubit chain, Fez, {'' if readout else 'un'}measured (score {score:.3f})"
    compare(work, time, f"`transpile` level 3 ({reached:.3f})", peer_time, 1)


def test_mapomatic():
    real = pytest.importorskip("mapomatic")
    job = peers.measured(chain(20)), device("Torino")
    scored, time = ours(peers.match_and_score, qs.mapomatic, *job)
    peers.match_and_score(real, chain(2), job[1])
    expected, peer_time = once(peers.match_and_score, real, *job)
    np.testing.assert_allclose([cost for _, cost in scored], [cost for _, cost in expected])
    compare("Match and score a 20-qubit chain, Torino", time, "mapomatic", peer_time, 100)


def test_listing(rustworkx_time):
    (found, _), time = ours(list_all, chain(40), device("Torino"))
    work = f"List, score and sort {len(found):,} 40-qubit chains, Torino"
    compare(work, time, "rustworkx, only listing", rustworkx_time, 25)


_DENSE = pytest.mark.xfail(
    reason="On a square lattice nearly every step of a count ends in a layout, so counting one "
    "takes less time than sorting it and writing it to memory."
)


@pytest.mark.parametrize(
    ("name", "size", "gate"),
    [
        ("Torino", 40, "cz"),
        ("Torino", 40, "cx"),  # which costs something else reversed
        ("Fez", 46, "cz"),
        pytest.param("Miami", 11, "cz", marks=_DENSE),
    ],
)
def test_listing_against_counting(name, size, gate):
    job = chain(size, gate), device(name)
    number, counting = ours(qs.layouts.count, *job, True)
    size_listed, listing = ours(lambda: len(list_all(*job)[0]))
    assert size_listed == number
    work, ratio = f"{size} qubits, `{gate}`, {name}", times(listing / counting)
    LISTING.add(work, f"{number:,}", seconds(counting), seconds(listing), ratio)
    assert listing <= 2 * counting


@pytest.mark.parametrize(("name", "size"), [("Torino", 40), ("Fez", 46), ("Miami", 11)])
def test_memory_of_a_listing(name, size):
    number = qs.layouts.count(chain(size), device(name), include_dead=True)
    [(_, megabytes)] = growth("search", f"Fake{name}", [size], patience=30)
    each = 1e6 * megabytes / number
    MEMORY.add(f"{size} qubits, {name}", f"{megabytes:.0f} MB", f"n + {each - size:.0f}")
    assert each <= size + 35


@pytest.mark.parametrize(
    ("name", "size", "etas"),
    [
        ("Torino", 40, (10, 20, 25, 30, 33, 35, 36, 37, 38, 39, 40)),
        pytest.param("Miami", 11, (4, 6, 8, 9, 10, 11), marks=_DENSE),
    ],
)
def test_truncation(name, size, etas):
    job = chain(size), device(name)
    counting, rows = ours(qs.layouts.count, *job, True)[1], list_all(*job)[0].layouts
    runs = {eta: once(qs.layouts.truncate, rows, eta) for eta in etas}
    eta, (kept, time) = max(runs.items(), key=lambda item: item[1][1])
    work = f"{size} qubits, {name}"
    TRUNCATION.add(work, eta, f"{len(kept):,}", seconds(time), times(time / counting))
    assert time <= 12 * counting


@pytest.mark.parametrize("name", ["Miami", "Berlin"])
@pytest.mark.parametrize(
    ("shape", "sizes"), [("chain", (20, 50, 80)), ("ring", (12, 40, 60)), ("patch", (16, 25, 36))]
)
def test_best_on_a_square_lattice(name, shape, sizes):
    backend, cells, ratios = device(name), [], []
    peers.placed(chain(2), backend, 3)
    for size in sizes:
        circuit = shaped(shape, size)
        routed, peer_time = once(peers.placed, circuit, backend, 3)
        score, time = ours(peers.best_score, circuit, backend, rounds=2)
        assert score <= circuit_score(routed, backend.target) + 1e-12
        ratios.append(time / peer_time)
        cells.append(f"{size}: {seconds(time)}, {times(ratios[-1])}")
    SQUARE.add(f"{shape.capitalize()}, {name}", *cells)
    assert max(ratios) <= 5


@pytest.mark.parametrize("name", ["Fez", "Boston"])
def test_a_chain_of_any_length(name):
    backend = device(name)
    runs = [once(qs.layouts.best, shaped("chain", n), backend) for n in range(2, 157)]
    assert all(found.complete for found, _ in runs)
    longest, slowest = max(len(f.qubits) for f, _ in runs if f), max(time for _, time in runs)
    LONG.add(name, longest, seconds(slowest))
    assert slowest <= 10


def bisecting_selection(s, a=0.1):
    j = np.arange(2, len(s))
    above = np.searchsorted(s, (s[0] + s[j]) / 2)
    i = np.clip([above - 1, above], 1, j - 1)
    delta = np.abs((s[i] - s[0]) - (s[j] - s[i]))
    most = max(np.abs((s[end] - s[0]) - (s[j] - s[end])).max() for end in (1, j - 1))
    cost = a * (1 - j / (len(s) - 1)) + (1 - a) * (delta - delta.min()) / (most - delta.min())
    row, column = np.unravel_index(cost.argmin(), cost.shape)
    return 0, i[row, column], j[column]


def test_selection():
    found = qs.layouts.search(chain(50), device("Fez"))
    scores = found.scores[:1_600_000]
    chosen, time = ours(qs.layouts.select_exhaustive, scores)
    expected, peer_time = min(
        (once(bisecting_selection, scores) for _ in range(3)), key=lambda r: r[1]
    )
    np.testing.assert_array_equal(scores[list(chosen)], scores[list(expected)])
    compare("Algorithm 1 on 1.6 million scores", time, "NumPy with bisection", peer_time, 5)


def test_bisection(listed):
    scores = listed.scores[qs.layouts.drop_outliers(listed.scores)]
    (_, middle, _), time = ours(qs.layouts.select_binary, scores)
    lean = np.abs((scores - scores[0]) - (scores[-1] - scores))
    assert lean[middle] == lean[1:-1].min()
    print(f"\nAlgorithm 2 on {len(scores):,} scores, with its check of them: {seconds(time)}")


def test_awkward_inputs_get_a_quick_answer():
    torino, nighthawk = device("Torino"), device("Nighthawk")
    pairs = graph_circuit(24, [(qubit, qubit + 1) for qubit in range(0, 24, 2)])

    def refused():
        with pytest.raises(qs.QuiesceError, match="memory limit"):
            qs.layouts.search(chain(20), nighthawk)

    def interrupted(call):
        signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
        threading.Timer(0.5, signal.raise_signal, [signal.SIGINT]).start()
        with pytest.raises(KeyboardInterrupt):
            call(graph_circuit(100, [(a, a + 1) for a in range(99) if a != 40]), nighthawk)

    for work, time, most in [
        (
            "Best of seven uncoupled qubits, Torino",
            ours(peers.best_score, graph_circuit(7, []), torino)[1],
            1,
        ),
        (
            "Best of twelve pairs, 4 × 6 grid",
            ours(peers.best_score, pairs, grid_target(4, 6))[1],
            1,
        ),
        ("Refuse a listing past 2 GiB", once(refused)[1], 5),
        (
            "End `best` after Ctrl-C",
            once(interrupted, qs.layouts.best, clock=perf_counter)[1] - 0.5,
            1,
        ),
        (
            "End `count` after Ctrl-C",
            once(interrupted, qs.layouts.count, clock=perf_counter)[1] - 0.5,
            1,
        ),
    ]:
        AWKWARD.add(work, seconds(time))
        assert time < most


def test_growth():
    pytest.importorskip("mapomatic")
    for tool in TOOLS:
        cells = [f"{seconds(time)}, {size:.0f} MB" for time, size in growth(tool, "FakeFez", SIZES)]
        GROWTH.add(tool, *cells, *["–"] * (len(SIZES) - len(cells)))
        assert len(cells) == len(SIZES) if tool == "best" else cells
