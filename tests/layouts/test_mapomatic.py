"""`quiesce.mapomatic` against the real package, and where it differs on purpose."""

import inspect
from importlib import import_module

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, transpile
from qiskit.circuit.library import UnitaryGate
from qiskit.synthesis import synth_qft_full
from qiskit.transpiler import CouplingMap
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeGuadalupeV2, FakeLimaV2, FakeManilaV2

import quiesce as qs
import quiesce.mapomatic as mm
from tests.layouts.shapes import chain, circuit_score, graph_circuit, grid_target, ring

real = pytest.importorskip("mapomatic")
pytestmark = pytest.mark.filterwarnings("ignore:Treating CircuitInstruction")


@pytest.fixture(scope="module")
def small():
    return [FakeManilaV2(), FakeGuadalupeV2(), FakeLimaV2()]


def transpiled(backend, size=4):
    circuit = synth_qft_full(size)
    circuit.reset(0)
    circuit.x(0)
    circuit.measure_all()
    return transpile(circuit, backend, seed_transpiler=3)


@pytest.mark.parametrize("module", ["", ".circuits", ".layouts"])
def test_every_function_has_the_same_arguments(module):
    def arguments(function):
        return [(p.name, p.default) for p in inspect.signature(function).parameters.values()]

    theirs, ours = import_module("mapomatic" + module), import_module("quiesce.mapomatic" + module)
    functions = inspect.getmembers(theirs, inspect.isfunction)
    functions = [(name, f) for name, f in functions if f.__module__.startswith("mapomatic")]
    assert len(functions) >= 3
    for name, function in functions:
        assert arguments(getattr(ours, name)) == arguments(function)


@pytest.mark.parametrize("device", ["torino", "sherbrooke", "washington", "nighthawk"])
def test_the_whole_workflow_agrees(device, request):
    backend = request.getfixturevalue(device)
    wide = transpiled(backend)
    assert mm.active_bits(wide) == real.active_bits(wide)
    circuit = mm.deflate_circuit(wide)
    assert circuit == real.deflate_circuit(wide)
    layouts = mm.matching_layouts(circuit, backend)
    assert layouts == real.matching_layouts(circuit, backend)
    assert mm.layouts.unique_subsets(layouts) == real.layouts.unique_subsets(layouts)
    ours, theirs = (
        package.evaluate_layouts(circuit, layouts[:300], backend) for package in (mm, real)
    )
    assert [type(item) for item in (ours, ours[0], *ours[0], ours[0][0][0])] == [
        list,
        tuple,
        list,
        float,
        int,
    ]
    assert [cost for _, cost in ours] == pytest.approx([cost for _, cost in theirs])
    assert {tuple(row): cost for row, cost in ours} == pytest.approx(
        {tuple(row): cost for row, cost in theirs}
    )
    layout, name, cost = mm.best_overall_layout(circuit, backend)
    assert (name, cost) == (
        backend.name,
        pytest.approx(mm.evaluate_layouts(circuit, layouts, backend)[0][1]),
    )
    assert mm.inflate_circuit(circuit, layout, backend) == real.inflate_circuit(
        circuit, layout, backend
    )


@pytest.mark.parametrize("strict", [True, False])
@pytest.mark.parametrize(
    "edges",
    [[], [(0, 1)], [(0, 1), (1, 0)], [(0, 1), (2, 1)], [(0, 1), (2, 3)], [(0, 1), (1, 2), (2, 0)]],
)
def test_matching_on_a_directed_map_with_idle_qubits(edges, strict):
    arcs = [[0, 1], [1, 0], [1, 2], [3, 2], [3, 4], [4, 5], [5, 3]]
    circuit = graph_circuit(4, edges, "cx")
    circuit.barrier(0, 3)
    expected = real.matching_layouts(circuit, arcs, strict)
    for cmap in arcs, CouplingMap(arcs):
        assert mm.matching_layouts(circuit, cmap, strict) == expected


@pytest.mark.parametrize("strict", [True, False])
def test_layouts_come_in_mapomatics_order_on_random_graphs(strict):
    rng, longest = np.random.default_rng(0), 0
    for _ in range(150):
        arcs = np.argwhere((rng.random((8, 8)) < 0.3) & ~np.eye(8, dtype=bool))
        arcs, width = rng.permutation(arcs).tolist(), int(rng.integers(2, 6))
        edges = [rng.choice(width, 2, replace=False).tolist() for _ in range(rng.integers(6))]
        circuit = graph_circuit(width, edges, "cx")
        expected = real.matching_layouts(circuit, arcs, strict)
        assert mm.matching_layouts(circuit, arcs, strict) == expected
        longest = max(longest, len(expected))
    assert longest > 1000


def readouts(circuit, layouts, backend):
    """A cost on which every order of the same qubits ties."""
    errors = backend.target["measure"]
    return [(row, sum(errors[qubit,].error for qubit in sorted(row))) for row in layouts]


@pytest.mark.parametrize("cost_function", [None, readouts])
@pytest.mark.parametrize(
    ("width", "edges"), [(3, [(0, 1), (1, 2)]), (4, [(1, 0), (1, 2), (1, 3)]), (3, [(2, 0)])]
)
def test_ties_fall_as_in_mapomatic(small, width, edges, cost_function):
    circuit = graph_circuit(width, edges, "cx")
    circuit.measure_all()
    idle = QuantumCircuit(width + 1, width).compose(circuit)

    def answers(package, own, backend):
        layouts = package.matching_layouts(own, backend)[:200]
        scored = package.evaluate_layouts(own, layouts, backend, cost_function)
        best = package.best_overall_layout(own, backend, cost_function=cost_function)
        return best[0], [layout for layout, _ in scored]

    for own, backend in [(circuit, small[1]), (circuit, small[2]), (idle, small[2])]:
        assert answers(mm, own, backend) == answers(real, own, backend)


def far_from_zero(circuit, layouts, backend):
    return [(layout, -sum(2**k * qubit for k, qubit in enumerate(layout))) for layout in layouts]


@pytest.mark.parametrize("cost_function", [None, far_from_zero])
@pytest.mark.parametrize("size", [3, 6])
def test_several_backends(small, size, cost_function):
    circuit = chain(size, "cx")
    circuit.x(0)
    circuit.measure_all()
    ours, theirs = (
        package.best_overall_layout(circuit, small, successors=True, cost_function=cost_function)
        for package in (mm, real)
    )
    assert len(ours) == (3 if size == 3 else 1)
    assert ours == [(layout, name, pytest.approx(cost)) for layout, name, cost in theirs]
    assert mm.best_overall_layout(circuit, small, cost_function=cost_function) == ours[0]


def test_an_empty_answer_comes_with_its_cause(small):
    for circuit, backends, cause in [
        (chain(3), small, "has no cz"),
        (chain(20, "cx"), small, "has only 16"),
        (graph_circuit(3, [(0, 1), (1, 2), (2, 0)], "cx"), small, "without routing"),
        (chain(2, "cx"), AerSimulator(), "simulator"),
    ]:
        with pytest.warns(qs.QuiesceWarning, match=cause):
            assert mm.best_overall_layout(circuit, backends) == []
    with pytest.warns(qs.QuiesceWarning, match="has no cz"):
        assert mm.evaluate_layouts(chain(2), [[0, 1]], small[0]) == []
    assert (
        mm.evaluate_layouts(chain(2), [], small[0]) == mm.matching_layouts(chain(6), small[0]) == []
    )
    with pytest.raises(TypeError, match="cmap"):
        mm.matching_layouts(chain(2), "fake_manila")
    with pytest.raises(qs.QuiesceError, match="twice"):
        mm.inflate_circuit(chain(2), [1, 1], 5)


def test_bad_arguments(small):
    for call in [
        lambda: mm.deflate_circuit([chain(2)]),
        lambda: mm.matching_layouts("circuit", small[0]),
        lambda: mm.best_overall_layout([chain(2)], small),
        lambda: mm.evaluate_layouts(chain(2, "cx"), 5, small[0]),
        lambda: mm.evaluate_layouts(chain(2, "cx"), [[0, 9]], small[0]),
        lambda: mm.inflate_circuit(chain(2), None, 5),
    ]:
        with pytest.raises(qs.QuiesceError, match=r"QuantumCircuit|must be a list|outside"):
            call()


def test_a_cut_listing_warns_but_the_best_needs_none(fez):
    with pytest.warns(qs.QuiesceWarning, match="stopped"):
        layouts = mm.matching_layouts(chain(60), fez, call_limit=500)
    assert len({tuple(row) for row in layouts}) == 500
    expected = qs.layouts.best(chain(60), fez).scores[0]
    assert mm.best_overall_layout(chain(60), fez)[2] == pytest.approx(expected)


def test_layouts_in_any_sequence(small):
    one = graph_circuit(1, [])
    assert real.evaluate_layouts(one, [0], small[0]) == []
    assert mm.evaluate_layouts(one, [0], small[0]) == [
        ([0], pytest.approx(small[0].target["sx"][0,].error))
    ]
    expected = mm.evaluate_layouts(chain(2, "cx"), [[0, 1], [3, 2]], small[0])
    for layouts in [(0, 1), (3, 2)], np.array([[0, 1], [3, 2]]):
        assert mm.evaluate_layouts(chain(2, "cx"), layouts, small[0]) == expected


def test_a_delay_does_not_rule_a_backend_out(small):
    circuit = chain(2, "cx")
    expected = mm.best_overall_layout(circuit, small)
    circuit.delay(160, 0)
    assert mm.best_overall_layout(circuit, small) == expected


def test_every_gate_with_an_error_counts(fractional):
    circuit = QuantumCircuit(1)
    circuit.rx(0.3, 0)
    expected = fractional.target["rx"][1,].error
    assert expected > 0
    assert real.evaluate_layouts(circuit, [[1]], fractional) == [([1], 0)]
    assert mm.evaluate_layouts(circuit, [[1]], fractional) == [([1], pytest.approx(expected))]


def test_a_device_needs_only_a_target():
    target = grid_target(2, 3)
    layout, _, cost = mm.best_overall_layout(ring(4), target)
    assert cost == pytest.approx(circuit_score(mm.inflate_circuit(ring(4), layout, target), target))


def test_any_instruction_survives_deflating_and_inflating():
    wide = QuantumCircuit(
        QuantumRegister(5, "q"), ClassicalRegister(1, "a"), ClassicalRegister(1, "b")
    )
    wide.append(UnitaryGate(np.eye(4), label="mine"), [3, 1])
    wide.delay(2, 1, unit="us")
    wide.measure(1, 1)
    flat = mm.deflate_circuit(wide)
    assert (flat.num_qubits, flat.num_clbits) == (2, 1)
    assert (flat.data[0].label, flat.data[1].operation.unit) == ("mine", "us")
    with wide.if_test((wide.cregs[1], 1)):
        wide.x(3)
    assert mm.inflate_circuit(mm.deflate_circuit(wide), [1, 3], 5) == wide


def test_inflating_keeps_unused_classical_bits():
    circuit = QuantumCircuit(2, 2)
    circuit.cx(0, 1)
    assert mm.inflate_circuit(circuit, [3, 1], 5) == real.inflate_circuit(circuit, [3, 1], 5)


def test_gates_inside_control_flow_need_couplers():
    circuit = QuantumCircuit(3, 1)
    with circuit.if_test((0, 1)):
        circuit.cx([0, 1], [1, 2])
    line = CouplingMap.from_line(3)
    assert len(real.matching_layouts(circuit, line)) == 6
    assert sorted(mm.matching_layouts(circuit, line)) == [[0, 1, 2], [2, 1, 0]]
