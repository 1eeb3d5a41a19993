"""The public searches, from a circuit and a backend to the answer."""

import multiprocessing
from copy import deepcopy
from itertools import islice, pairwise, permutations
from math import perm

import numpy as np
import pytest
from qiskit import QuantumCircuit, QuantumRegister, transpile
from qiskit.circuit.library import efficient_su2
from qiskit.quantum_info import average_gate_fidelity
from qiskit.transpiler import CouplingMap, InstructionProperties, QubitProperties, Target
from qiskit_aer.noise import thermal_relaxation_error
from scipy.optimize import linear_sum_assignment

import quiesce as qs
from quiesce.circuits.placement import place
from quiesce.device import Device
from quiesce.errors import InputError, LimitError
from quiesce.layouts import best, count, sample, score, search, stream, three
from quiesce.layouts.options import read_space
from tests.layouts.shapes import chain, circuit_score, graph_circuit, grid_target, make_target, ring


@pytest.mark.parametrize(
    ("device", "circuit", "every", "live"),
    [
        ("torino", chain(10), 2_770, 1_814),
        ("torino", chain(15), 10_354, 5_316),
        ("torino", chain(20), 33_000, 12_322),
        ("torino", chain(40), 1_615_432, 168_862),
        ("torino", chain(50), 6_762_246, 332_476),
        ("torino", ring(12), 432, 240),
        ("torino", ring(20), 1_480, 520),
        ("torino", ring(24), 960, 240),
        ("fez", chain(40), 2_718_964, 510_186),
        ("nighthawk", chain(10), 867_660, 737_506),
    ],
)
def test_counts_found_by_other_enumerators(device, circuit, every, live, request):
    backend = request.getfixturevalue(device)
    assert count(circuit, backend, include_dead=True) == every
    assert count(circuit, backend) == live


@pytest.mark.parametrize("readout", [True, False])
@pytest.mark.parametrize(
    ("device", "gate"), [("torino", "cz"), ("sherbrooke", "ecr"), ("washington", "cx")]
)
def test_a_score_is_that_of_the_circuit_that_would_run(device, gate, readout, request):
    backend = request.getfixturevalue(device)
    circuit = graph_circuit(5, [(0, 1), (2, 1), (1, 3), (3, 4), (1, 0), (3, 4), (3, 4)], gate)
    circuit.x([0, 4])
    circuit.measure_all()
    found = search(circuit, backend, readout)
    assert (np.diff(found.scores) >= 0).all()
    read = Device.read(backend)
    for row, value in zip(found.layouts[::9], found.scores[::9], strict=True):
        placed = place(circuit, row, read)
        assert value == pytest.approx(circuit_score(placed, backend.target, readout=readout))
    np.testing.assert_allclose(
        score(circuit, backend, found.layouts, readout=readout), found.scores
    )
    np.testing.assert_array_equal(
        best(circuit, backend, 9, readout=readout).scores, found.scores[:9]
    )


def test_strict_direction_leaves_only_what_runs_as_it_is(sherbrooke):
    circuit = chain(4, "ecr")
    every = search(circuit, sherbrooke).layouts.tolist()
    offered = sherbrooke.target["ecr"]
    runs = [row for row in every if all(pair in offered for pair in pairwise(row))]
    assert 0 < len(runs) < len(every) / 2
    assert sorted(search(circuit, sherbrooke, strict_direction=True).layouts.tolist()) == sorted(
        runs
    )


def test_an_abstract_circuit_is_scored_by_its_translation(torino):
    circuit = efficient_su2(6, entanglement="linear", reps=2)
    found = best(circuit, torino)
    placed = transpile(
        circuit, torino, initial_layout=found.layouts[0].tolist(), optimization_level=1
    )
    assert found.scores[0] == pytest.approx(circuit_score(placed, torino.target))


def test_idle_qubits_barriers_and_delays_take_no_place(torino):
    circuit = QuantumCircuit(QuantumRegister(2, "a"), QuantumRegister(3, "b"))
    circuit.sx([1, 4])
    circuit.barrier()
    circuit.delay(160, 2)
    circuit.cz(1, 4)
    found = search(circuit, torino)
    assert (found.qubits, found.edges) == ((1, 4), ((0, 1),))
    np.testing.assert_array_equal(found.layouts, search(chain(2), torino).layouts)
    assert best(QuantumCircuit(3), torino).layouts.shape == (1, 0)


def test_a_qubit_whose_gates_cancel_keeps_its_place(torino):
    circuit = QuantumCircuit(2)
    circuit.h([0, 0, 1])
    assert best(circuit, torino).qubits == (0, 1)


def test_gates_in_control_flow_count(torino):
    looped = QuantumCircuit(3)
    looped.sx(range(3))
    with looped.for_loop(range(3)):
        looped.cz(2, 0)
    unrolled = graph_circuit(3, [(2, 0)] * 3)
    assert best(looped, torino).scores == pytest.approx(best(unrolled, torino).scores)


def test_uncoupled_qubits_take_the_best_places(torino):
    circuit = QuantumCircuit(7)
    for qubit in range(7):
        circuit.sx([qubit] * (qubit + 1))
    circuit.measure_all()
    errors = [[torino.target[name][q,].error for q in range(133)] for name in ("sx", "measure")]
    costs = -np.outer(range(1, 8), np.log1p(-np.array(errors[0]))) - np.log1p(-np.array(errors[1]))
    found = best(circuit, torino)
    assert found.complete
    assert found.costs[0] == pytest.approx(costs[linear_sum_assignment(costs)].sum())
    assert count(circuit, torino, include_dead=True) == perm(133, 7)


def test_twelve_pairs_tile_a_grid():
    target = grid_target(4, 6)
    circuit = graph_circuit(24, [(q, q + 1) for q in range(0, 24, 2)])
    # A 4 × 6 board has 281 domino tilings.
    assert count(circuit, target) == 281 * perm(12) * 2**12
    found = best(circuit, target)
    assert found.complete
    black = [q for q in range(24) if (q // 6 + q) % 2]
    white = sorted(set(range(24)) - set(black))
    errors = np.ones((24, 24)) - 1e-9
    for (a, b), properties in target["cz"].items():
        errors[a, b] = errors[b, a] = min(errors[a, b], properties.error)
    costs = -np.log1p(-errors[np.ix_(black, white)])
    pulses = -sum(np.log1p(-properties.error) for properties in target["sx"].values())
    assert found.costs[0] == pytest.approx(costs[linear_sum_assignment(costs)].sum() + pulses)


def test_idle_decay_is_that_of_thermal_relaxation():
    target = make_target(3, list(permutations(range(3), 2)), error=0.0)
    times = [(90e-6, 60e-6), (2e-6, 3e-6), (30e-6, 10e-6)]
    target.qubit_properties = [QubitProperties(t1=t1, t2=t2) for t1, t2 in times]
    for name, seconds in ("sx", 50e-9), ("cz", 200e-9):
        for properties in target[name].values():
            properties.duration = seconds
    circuit = chain(2)
    circuit.sx([0] * 20)  # qubit 1 waits for these
    expected = [
        1 - average_gate_fidelity(thermal_relaxation_error(t1, t2, 1e-6).to_quantumchannel())
        for t1, t2 in times
    ]
    layouts = [[2, 0], [0, 1], [1, 2]]
    np.testing.assert_allclose(score(circuit, target, layouts, idle=True), expected)
    assert not score(circuit, target, layouts).any()
    assert best(circuit, target, idle=True).layouts[0, 1] == 0


def test_own_costs_replace_the_calibration():
    target, random = grid_target(2, 3), np.random.default_rng(1)
    on_qubits, on_edges = random.uniform(size=6), random.uniform(size=(6, 6))
    on_qubits[4] = np.inf
    gates = [(0, 1), (2, 1), (2, 1)]
    expected = {
        row: on_qubits[list(row)].sum() + sum(on_edges[row[a], row[b]] for a, b in gates)
        for row in permutations([0, 1, 2, 3, 5], 3)
        if all((row[a], row[b]) in target["cz"] for a, b in gates)
    }
    found = search(graph_circuit(3, gates), target, qubit_costs=on_qubits, edge_costs=on_edges)
    assert dict(zip(map(tuple, found.layouts.tolist()), found.costs, strict=True)) == pytest.approx(
        expected
    )


def test_avoided_places_are_left_out(torino):
    every = search(chain(6), torino).layouts.tolist()
    qubit, (a, b) = every[0][0], every[0][3:5]
    kept = [
        row
        for row in every
        if qubit not in row and not any({a, b} == {*pair} for pair in pairwise(row))
    ]
    options = {"avoid_qubits": {qubit}, "avoid_edges": [(b, a)]}
    assert search(chain(6), torino, **options).layouts.tolist() == kept
    assert sorted(best(chain(6), torino, 2, **options).layouts.tolist()) == sorted(kept[:2])
    assert count(chain(6), torino, **options) == len(kept)
    assert score(chain(6), torino, every[:1], **options) == [1]


@pytest.mark.parametrize("in_place", [True, False])
@pytest.mark.parametrize("circuit", [chain(5), efficient_su2(5, entanglement="linear")])
def test_a_changed_calibration_is_noticed(torino, circuit, in_place):
    target = deepcopy(torino.target)
    before = best(circuit, target).layouts[0].tolist()
    if in_place:
        target["sx"][before[2],].error = 0.5
    else:
        target.update_instruction_properties("sx", (before[2],), InstructionProperties(error=0.5))
    assert before[2] not in best(circuit, target).layouts[0]


def test_missing_rates_are_the_median_or_zero():
    bare = Target.from_configuration(["sx", "cz"], coupling_map=CouplingMap.from_line(4))
    assert search(chain(3), bare).scores.tolist() == [0] * 4
    with pytest.raises(InputError, match="three distinct scores"):
        three(chain(3), bare)
    target = make_target(5, [(0, 1), (1, 2), (2, 3), (3, 4)], error=0.0)
    for pair, error in zip(target["cz"], [0.01, None, 0.03, 1.0], strict=True):
        target["cz"][pair].error = error
    assert score(chain(2), target, [[1, 2]]) == pytest.approx([0.02])


def test_a_stream_holds_each_layout_once(torino, nighthawk):
    chunks = list(stream(chain(12), torino, chunk_size=500))
    assert {len(chunk) for chunk in chunks[:-1]} == {500}
    rows = np.concatenate([chunk.layouts for chunk in chunks])
    assert sorted(rows.tolist()) == sorted(search(chain(12), torino).layouts.tolist())
    for chunk in islice(stream(chain(40), nighthawk, chunk_size=1000), 2):
        np.testing.assert_allclose(chunk.scores, score(chain(40), nighthawk, chunk.layouts))


def test_a_seeded_sample_repeats(nighthawk):
    first, again, other = (sample(chain(30), nighthawk, 20, seed=seed) for seed in (1, 1, 2))
    assert len(first) == 20
    assert first.layouts.tolist() == again.layouts.tolist() != other.layouts.tolist()


def test_three_layouts_are_the_papers_choice(torino):
    every = search(chain(15), torino)
    kept = qs.layouts.drop_outliers(every.scores)
    chosen = kept[list(qs.layouts.select_exhaustive(every.scores[kept]))]
    found = three(chain(15), torino)
    assert found.complete
    np.testing.assert_array_equal(found.layouts, every.layouts[chosen])


@pytest.mark.parametrize(("device", "size"), [("fez", 100), ("nighthawk", 30)])
def test_three_layouts_of_too_many_to_list(device, size, request):
    backend = request.getfixturevalue(device)
    with pytest.warns(qs.QuiesceWarning, match="too many to list"):
        found = three(chain(size), backend, memory_limit=2**22)
    assert not found.complete
    np.testing.assert_allclose(found.scores, score(chain(size), backend, found.layouts))
    near, far = np.diff(found.scores)
    assert near == pytest.approx(far, rel=0.05)
    assert near > 0


@pytest.mark.parametrize("circuit", [chain(40), graph_circuit(9, [(0, 1), (2, 3)])])
def test_a_listing_past_the_memory_limit_is_refused(nighthawk, circuit):
    with pytest.raises(LimitError, match=r"memory limit of 16 MiB. Use best\(\)"):
        search(circuit, nighthawk, memory_limit=2**24)


def test_stopping_early_is_not_the_same_as_finding_none(fez, torino, kyoto):
    with pytest.warns(qs.QuiesceWarning, match="stopped"):
        stopped = best(chain(110), fez, time_limit=1e-9)
    assert not stopped.complete
    assert stopped.gap > 0
    with pytest.raises(LimitError, match="Counting stopped"):
        count(chain(110), fez, time_limit=1e-9)
    for found, cause in [
        (best(ring(3), torino), "without routing"),
        (search(ring(13), torino), "without routing"),
        (best(chain(2, "ecr"), kyoto), "dead"),
        (sample(chain(2), torino, 5, avoid_qubits=range(132)), "restrictions"),
    ]:
        assert (len(found), found.complete) == (0, True)
        assert cause in found.reason


@pytest.mark.parametrize("circuit", [chain(100), chain(115), ring(100)])
def test_a_circuit_that_crowds_the_device_is_placed(nighthawk, circuit):
    space = read_space(circuit, nighthawk, {})
    (layout,) = space.first(work_limit=2 * 10**7).layouts
    assert score(circuit, nighthawk, [layout]) < 1


def test_no_exchange_improves_a_stopped_search_on_a_dense_device():
    target = make_target(16, list(permutations(range(16), 2)))
    circuit = graph_circuit(
        12, [(a, b) for a in range(12) for b in range(a) for _ in range(1 + a * b % 4)]
    )
    space = read_space(circuit, target, {})
    found = space.best(work_limit=3 * 10**6)
    assert not found.complete
    layout = found.layouts[0].astype(int)
    exchanged = [
        np.select([layout == a, layout == b], [b, a], layout) for a in layout for b in range(16)
    ]
    assert space.costs(exchanged).min() == pytest.approx(found.costs[0])


def _count_in_child(backend, answers):
    answers.put(count(chain(20), backend))


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_forked_process_can_search(torino):
    """Qiskit forks to transpile a list, after the parent's threads have started."""
    expected = count(chain(20), torino)
    context = multiprocessing.get_context("fork")
    answers = context.Queue()
    child = context.Process(target=_count_in_child, args=(torino, answers))
    child.start()
    try:
        assert answers.get(timeout=60) == expected
    finally:
        child.kill()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda t: best(chain(7), t), "7 qubits, but .* only 6"),
        (lambda t: best("chain", t), "QuantumCircuit"),
        (lambda t: best(chain(2), "fake_torino"), "does not describe a device"),
        (lambda t: best(chain(2), t, 0), "k must be"),
        (lambda t: best(chain(2), t, 10**7), "limited"),
        (lambda t: best(chain(2), t, time_limit=float("nan")), "time_limit"),
        (lambda t: best(chain(2), t, avoid_qubit=[1]), "Did you mean 'avoid_qubits'"),
        (lambda t: best(chain(2), t, avoid_qubits=[6]), "outside"),
        (lambda t: best(chain(2), t, avoid_qubits=3), "must be a list"),
        (lambda t: best(chain(2), t, avoid_edges=[(0, 5)]), "not a coupler"),
        (lambda t: best(chain(2), t, qubit_costs=[1, 2]), r"shape \(6,\)"),
        (lambda t: best(chain(2), t, edge_costs=np.full((6, 6), np.nan)), "NaN"),
        (lambda t: best(chain(2), t, idle=True), "no T1"),
        (lambda t: score(chain(2), t, [[0, 0]]), "twice"),
        (lambda t: score(chain(2), t, [[0, 1, 2]]), "must name 2"),
        (lambda t: stream(chain(2), t, chunk_size=0), "chunk_size"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(qs.QuiesceError, match=message):
        call(grid_target(2, 3))


def test_only_a_million_layouts_are_kept_as_bytes(nighthawk):
    assert qs.layouts.search(chain(5), nighthawk).layouts.dtype == np.uint16
    found = qs.layouts.search(chain(11), nighthawk)
    assert found.layouts.dtype == np.uint8
    scores = qs.layouts.score(chain(11), nighthawk, found.layouts[::997])
    np.testing.assert_allclose(scores, found.scores[::997], rtol=1e-12)
