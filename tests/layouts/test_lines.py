"""Chains and rings, which have searches of their own, against a plain walk over every path."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.transpiler import CouplingMap
from rustworkx import weakly_connected_components
from scipy.optimize import LinearConstraint, milp

from quiesce._core.layouts import Problem
from quiesce.device import Device
from quiesce.layouts.pattern import Pattern
from quiesce.layouts.space import Space
from tests.layouts.shapes import chain, graph_circuit, grid_target, make_target, ring
from tests.layouts.test_engine import assert_among, space_of


def every_line(space, wires, closed):
    """The cost of each allowed layout, with `wires` in their order along the line."""
    beside = {qubit: [] for qubit in range(space.device.num_qubits)}
    for tail, head in space.device.arcs.tolist():
        beside[tail].append(head)
    paths = [(qubit,) for qubit in beside]
    for _ in wires[1:]:
        paths = [(*path, q) for path in paths for q in beside[path[-1]] if q not in path]
    paths = [path for path in paths if not closed or path[0] in beside[path[-1]]]
    rows = np.array(paths, dtype=int).reshape(-1, len(wires))[:, np.argsort(wires)]
    costs = space.costs(rows)
    return {tuple(row): c for row, c in zip(rows.tolist(), costs, strict=True) if c < np.inf}


@st.composite
def lines(draw):
    """A line with shuffled wires, on a shuffled lattice or a random graph, and all its layouts."""
    random = np.random.default_rng(draw(st.integers(0, 2**32)))
    if draw(st.booleans()):
        lattice = CouplingMap.from_grid(*random.integers(2, 5, 2).tolist())
        qubits, names = lattice.size(), random.permutation(lattice.size())
        couplers = names[np.array(lattice.get_edges())].tolist()
    else:
        qubits = int(random.integers(4, 11))
        couplers = [pair for pair in combinations(range(qubits), 2) if random.random() < 0.35]
    device = Device.read(make_target(qubits, couplers or [(0, 1)]))
    closed, wires = draw(st.booleans()), random.permutation(random.integers(3, qubits + 1)).tolist()
    edges = list(zip(wires, [*wires[1:], wires[0]], strict=True))[: None if closed else -1]
    ties, holes = draw(st.booleans()), draw(st.booleans())
    unlike = draw(st.sampled_from([0, 0.01, 1]))

    def costs(rows, columns):
        common = random.integers(-2, 3, columns) * 1.0 if ties else random.normal(size=columns)
        common[random.random(columns) < 0.05 * holes] = np.inf
        own = unlike * random.normal(size=(rows, columns))
        own[random.random(own.shape) < 0.05 * holes * unlike] = np.inf
        return common + own

    on_edges = costs(len(edges), len(device.arcs))
    if draw(st.booleans()):
        on_edges = on_edges + on_edges[:, device.arc_index(*device.arcs.T[::-1])]
    pattern = Pattern.of(graph_circuit(len(wires), edges))
    space = Space(pattern, device, costs(len(wires), qubits), on_edges)
    return space, every_line(space, wires, closed)


def swept(space, k, work=None):
    """The answer of the sweep alone, which `best` would not reach on so small a problem."""
    problem = Problem(space.pattern.edges, space.device.arcs, space.wire_costs, space.edge_costs)
    return problem.sweep(k, work)


@settings(max_examples=150, deadline=None)
@given(lines(), st.sampled_from([1, 3, 40]), st.integers(1, 3000))
def test_a_sweep_agrees_with_brute_force(line, k, work):
    space, expected = line
    ascending = sorted(expected.values())
    (layouts, costs), complete, _ = swept(space, k)
    assert complete
    np.testing.assert_allclose(costs, ascending[:k], atol=1e-12)
    np.testing.assert_allclose(costs, [expected[tuple(row)] for row in layouts], atol=1e-12)
    assert len(np.unique(layouts, axis=0)) == len(layouts)

    (_, costs), complete, floor = swept(space, k, work)
    assert floor <= min(ascending, default=np.inf) + 1e-12
    if complete:
        np.testing.assert_allclose(costs, ascending[:k], atol=1e-12)


@settings(max_examples=100, deadline=None)
@given(lines(), st.booleans())
def test_a_listing_of_lines_agrees_with_brute_force(line, as_bytes):
    space, expected = line
    found = space.listing(len(expected), as_bytes=as_bytes)
    assert len(found) == len(expected)
    assert_among(found, expected)
    assert (np.diff(found.costs) >= 0).all()
    if expected:
        assert space.listing(len(expected) - 1) is None


@pytest.mark.parametrize("spread", ["even", "clustered", "tied", "uneven"])
def test_a_long_listing_is_sorted_and_whole(spread):
    space, random = space_of(chain(9), grid_target(6, 7)), np.random.default_rng(0)
    on_qubits = {
        "clustered": 1e-7 * random.random(42) + 40 * (random.random(42) < 0.2),
        "tied": random.integers(2, size=42),
        "uneven": random.normal(size=(9, 42)),
    }.get(spread, random.random(42))
    space = space.with_costs(0.0, on_qubits)
    found = space.listing(10**6, as_bytes=True)
    assert len(found) == len(np.unique(found.layouts.view("V9"))) == space.count()[0] > 2**15
    assert (np.diff(found.costs) >= 0).all()
    np.testing.assert_allclose(found.costs, space.costs(found.layouts), atol=1e-12, rtol=0)


def optimum_by_cuts(space, closed):
    """The least cost of a line of like wires, by integer programming with loops cut off."""
    qubits, (tails, heads) = space.device.num_qubits, space.device.arcs.T
    live = (tails < heads) & np.isfinite(space.edge_costs[0])
    tails, heads, couplers = tails[live], heads[live], int(live.sum())
    # The unknowns: whether each coupler is used, each qubit is used, and each qubit is an end.
    costs = np.r_[space.edge_costs[0, live], space.wire_costs[0], np.zeros(qubits)]
    eye, ends = np.eye(qubits), 0 if closed else 2

    def total(rows, low, high):
        return LinearConstraint(np.hstack(rows), low, high)

    none, every, no_coupler = np.zeros(qubits), np.ones(qubits), np.zeros(couplers)
    rules = [
        total([(eye[tails] + eye[heads]).T, -2 * eye, eye], 0, 0),
        total([no_coupler, every, none], *[space.pattern.num_wires] * 2),
        total([no_coupler, none, every], ends, ends),
    ]
    while True:
        upper = np.isfinite(costs) * 1.0
        result = milp(
            np.nan_to_num(costs, posinf=0),
            constraints=rules,
            integrality=1,
            bounds=(0, upper),
            options={"mip_rel_gap": 0},
        )
        if not result.success:
            return np.inf
        used = result.x[:couplers] > 0.5
        graph = CouplingMap(np.c_[tails[used], heads[used]].tolist()).graph
        pieces = [list(piece) for piece in weakly_connected_components(graph) if len(piece) > 1]
        if len(pieces) == 1:
            return result.fun
        for piece in pieces:
            inside = np.isin(tails, piece) & np.isin(heads, piece)
            rules.append(total([inside, -eye[piece[1:]].sum(axis=0), none], -np.inf, 0))


@pytest.mark.parametrize(
    ("shape", "size", "name"),
    [(chain, 122, "fez"), (chain, 125, "fez"), (chain, 44, "grid"), (ring, 40, "grid")],
)
def test_lines_that_crowd_a_device_are_proven(shape, size, name, request):
    backend = grid_target(7, 7) if name == "grid" else request.getfixturevalue(name)
    space = space_of(shape(size), backend)
    opposite = space.device.arc_index(*space.device.arcs.T[::-1])
    space = space.with_costs(
        (space.edge_costs + space.edge_costs[:, opposite]) / 2, space.wire_costs
    )
    found = space.best(work_limit=10**6)
    assert found.complete
    expected = optimum_by_cuts(space, shape is ring)
    assert min(found.costs, default=np.inf) == pytest.approx(expected, abs=2e-6)


def test_a_pattern_whose_sides_do_not_fit_is_refused_without_a_search(fez):
    """A heavy-hex lattice has too few junctions for every other wire of this tree."""
    edges = [(wire, wire + 1) for wire in range(133)] + [(60, 134)]
    assert space_of(graph_circuit(135, edges), fez).exists(work_limit=1) is False
