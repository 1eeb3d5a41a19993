"""The layout plugin and the pass, against Qiskit's own layouts and exact simulation."""

import dill
import numpy as np
import pytest
from qiskit import QuantumCircuit, generate_preset_pass_manager, transpile
from qiskit.circuit.library import efficient_su2
from qiskit.circuit.random import random_circuit
from qiskit.quantum_info import Operator, SparsePauliOp, Statevector, random_pauli
from qiskit.synthesis import synth_qft_full
from qiskit.transpiler import CouplingMap, PassManager, TranspilerError, passes

import quiesce as qs
from benches.families import FAMILIES, draw
from quiesce.layouts.stages import Stages
from quiesce.transpiler import MoveToBestLayout
from tests.layouts.shapes import chain, circuit_cost, circuit_score, grid_target, make_target, ring
from tests.versions import need_qiskit

TREE = [(0, 1), (2, 1), (2, 3), (4, 3), (4, 5), (6, 2), (6, 7)]
TARGETS = {
    "cz": make_target(8, TREE + [pair[::-1] for pair in TREE]),
    "ecr": make_target(8, TREE, gate="ecr"),
}


def ours(circuit, backend, level=2, **options):
    return transpile(
        circuit,
        target=getattr(backend, "target", backend),
        optimization_level=level,
        layout_method="quiesce",
        seed_transpiler=5,
        **options,
    )


def scrambled(seed):
    """Five qubits, one of them idle, with a swap for the transpiler to elide."""
    circuit = QuantumCircuit(5)
    circuit.compose(random_circuit(4, 5, max_operands=2, seed=seed), [0, 1, 3, 4], inplace=True)
    circuit.swap(0, 4)
    return circuit


def assert_equivalent(source, placed):
    ideal, real = Statevector(source), Statevector(placed)
    for seed in range(20):
        term = SparsePauliOp(random_pauli(source.num_qubits, seed=seed))
        moved = term.apply_layout(placed.layout)
        assert real.expectation_value(moved) == pytest.approx(
            ideal.expectation_value(term), abs=1e-6
        )


@pytest.mark.parametrize("level", range(4))
@pytest.mark.parametrize("gate", TARGETS)
def test_observables_follow_the_plugins_layout(gate, level):
    fits = efficient_su2(5, entanglement="linear", reps=1).assign_parameters(np.arange(20) + 0.5)
    for source in fits, scrambled(level):
        placed = ours(source, TARGETS[gate], level)
        assert (
            circuit_score(placed, TARGETS[gate]) < 1
        )  # it also fails on a gate that is not offered
        assert_equivalent(source, placed)


@pytest.mark.parametrize("gate", TARGETS)
def test_the_pass_keeps_the_layout_right_and_never_worsens(gate):
    need_qiskit(2, 2)
    target, gains = TARGETS[gate], []
    relocate = MoveToBestLayout(target)
    for seed in range(6):
        source = scrambled(seed)
        routed = transpile(source, target=target, layout_method="trivial", seed_transpiler=seed)
        untouched = routed.layout.final_index_layout()
        moved = relocate(routed)
        assert routed.layout.final_index_layout() == untouched
        assert_equivalent(source, moved)
        assert circuit_score(moved, target) == pytest.approx(
            qs.layouts.best(routed, target).scores[0]
        )
        gains.append(circuit_score(routed, target) - circuit_score(moved, target))
        assert circuit_score(relocate(moved), target) <= circuit_score(moved, target)
    assert min(gains) >= 0
    assert max(gains) > 0


@pytest.mark.parametrize("slot", ["post_routing", "post_optimization"])
@pytest.mark.parametrize("gate", TARGETS)
def test_the_pass_in_a_pass_manager(gate, slot):
    target, source = TARGETS[gate], scrambled(1)
    manager = generate_preset_pass_manager(
        2, target=target, layout_method="trivial", seed_transpiler=1
    )
    before = circuit_score(manager.run(source), target)
    setattr(manager, slot, PassManager([MoveToBestLayout(target)]))
    placed = manager.run(source)
    assert_equivalent(source, placed)
    assert circuit_score(placed, target) < before


def test_the_pass_takes_a_circuit_with_no_layout_and_the_search_options():
    target, source = grid_target(2, 3), QuantumCircuit(6)
    source.sx([0, 1])
    source.cz(0, 1)
    moved = MoveToBestLayout(target, avoid_qubits=iter([0, 1]))(source)
    assert not {0, 1} & set(moved.layout.final_index_layout()[:2])
    assert_equivalent(source, moved)


def test_the_pass_says_why_it_cannot_move():
    target = grid_target(2, 3)
    with pytest.raises(qs.QuiesceError, match="not laid out"):
        MoveToBestLayout(target)(chain(3))
    with pytest.raises(qs.QuiesceError, match="Unknown option"):
        MoveToBestLayout(target, redout=False)
    triangle = QuantumCircuit(6).compose(ring(3))
    with pytest.warns(qs.QuiesceWarning, match="not moved.*routing"):
        assert MoveToBestLayout(target)(triangle) == triangle


@pytest.mark.parametrize("level", [1, 2, 3])
def test_the_plugin_beats_the_default(torino, level):
    gains = []
    circular = efficient_su2(9, entanglement="circular", reps=2)
    for circuit in chain(30), synth_qft_full(8), circular, chain(70):
        circuit.measure_all()
        default = transpile(circuit, torino, optimization_level=level, seed_transpiler=5)
        placed = ours(circuit, torino, level)
        gains.append(circuit_score(default, torino.target) - circuit_score(placed, torino.target))
    assert min(gains) > -1e-12
    assert sum(gains) > 1e-3


def test_the_plugin_finds_the_optimum_and_repeats(fez):
    placed = ours(chain(60), fez)
    assert circuit_score(placed, fez.target) == pytest.approx(
        qs.layouts.best(chain(60), fez).scores[0]
    )
    assert ours(synth_qft_full(6), fez) == ours(synth_qft_full(6), fez)


@pytest.mark.parametrize("level", [0, 2])
def test_the_plugin_routes_round_dead_couplers(level):
    target = grid_target(3, 3)
    for pair in (0, 1), (1, 0), (4, 5), (5, 4), (7, 8), (8, 7), (3, 4), (4, 3):
        target["cz"][pair].error = 1.0
    assert circuit_score(ours(synth_qft_full(9), target, level), target) < 1


def test_the_plugin_warns_when_all_is_dead(kyoto):
    with pytest.warns(qs.QuiesceWarning, match="dead"):
        assert ours(chain(3), kyoto).count_ops()["ecr"] == 2


def test_an_idle_qubit_gets_the_best_readout_left():
    target, source = grid_target(3, 3), QuantumCircuit(3)
    source.cz(0, 2)
    a, idle, b = ours(source, target, 1).layout.final_index_layout()
    assert idle == min(set(range(9)) - {a, b}, key=lambda q: target["measure"][q,].error)


def test_the_plugin_respects_the_other_options(torino):
    assert ours(chain(2), torino, initial_layout=[3, 4]).layout.initial_index_layout(True) == [3, 4]
    assert_equivalent(scrambled(0), ours(scrambled(0), TARGETS["cz"], routing_method="basic"))
    with pytest.raises(TranspilerError, match="No routing method"):
        ours(ring(3), torino, routing_method="none")
    with pytest.raises(TranspilerError):
        ours(chain(9), TARGETS["cz"])
    bare = transpile(ring(4), coupling_map=CouplingMap.from_line(5), layout_method="quiesce")
    assert_equivalent(ring(4), bare)
    assert ours(chain(3), torino, scheduling_method="alap").op_start_times
    assert ours(QuantumCircuit(2), torino).num_qubits == 133


def test_the_plugin_takes_control_flow(torino):
    circuit = QuantumCircuit(3, 1)
    circuit.h(0)
    circuit.cx(0, 1)
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)):
        circuit.cx(1, 2)
    placed = ours(circuit, torino)
    assert (
        placed.layout.final_index_layout() == qs.layouts.best(circuit, torino).layouts[0].tolist()
    )


def test_the_passes_survive_the_trip_to_another_process():
    target = TARGETS["cz"]
    stage = generate_preset_pass_manager(2, target=target, layout_method="quiesce").layout
    for manager, source in (
        (stage, chain(3)),
        (PassManager([MoveToBestLayout(target)]), ours(chain(3), target)),
    ):
        assert dill.loads(dill.dumps(manager)).run(source) == manager.run(source)


def test_the_plugin_sees_a_calibration_that_changed_in_place():
    target = grid_target(3, 3)
    before = ours(chain(3), target, 1).layout.final_index_layout()
    target["sx"][before[1],].error = 0.5
    assert before[1] not in ours(chain(3), target, 1).layout.final_index_layout()


def test_the_plugin_follows_the_seed_and_the_options():
    def run(target, seed, **options):
        options |= {"layout_method": "quiesce", "seed_transpiler": seed, "optimization_level": 1}
        return transpile(synth_qft_full(7), target=target, **options)

    kept, jobs = grid_target(3, 3), [(1, {}), (2, {}), (1, {"routing_method": "basic"}), (1, {})]
    results = [run(kept, seed, **options) for seed, options in jobs]
    assert results == [run(grid_target(3, 3), seed, **options) for seed, options in jobs]
    assert results[1] != results[0] != results[2]


def test_the_plugin_takes_classical_variables_and_idle_barriers(torino):
    circuit = QuantumCircuit(4, 1)
    flag = circuit.add_var("flag", False)
    circuit.cx(0, 2)
    circuit.barrier()
    circuit.delay(16, 1)
    circuit.measure(2, 0)
    circuit.store(flag, circuit.clbits[0])
    with circuit.if_test(flag):
        circuit.x(3)

    placed = ours(circuit, torino, 1)
    assert placed.num_vars == 1
    assert len(set(placed.layout.final_index_layout())) == 4


def test_a_low_level_searches_less_and_says_so(nighthawk):
    with pytest.warns(qs.QuiesceWarning, match="may not be the best"):
        quick = circuit_score(ours(chain(70), nighthawk, 1), nighthawk.target)
    proven = circuit_score(ours(chain(70), nighthawk, 2), nighthawk.target)
    assert quick >= proven == pytest.approx(qs.layouts.best(chain(70), nighthawk).scores[0])


def passes_run(monkeypatch, *kinds):
    """A list that grows by the name of each of these passes, as it runs."""
    names = []
    for kind in kinds:

        def run(self, dag, original=kind.run):
            names.append(self.name())
            return original(self, dag)

        monkeypatch.setattr(kind, "run", run)
    return names


@pytest.mark.parametrize("level", [1, 2, 3])
@pytest.mark.parametrize(("family", "size"), [("qaoa", 8), ("adder", 60), ("ring", 7)])
def test_the_plugin_routes_once_and_repeats_no_stage(fez, monkeypatch, family, size, level):
    names = passes_run(monkeypatch, passes.SabreLayout, passes.VF2Layout, passes.BasisTranslator)
    circuit = draw(family, size, seed=0)
    transpile(circuit, fez, optimization_level=level, layout_method="sabre", seed_transpiler=5)
    plain = names.copy()
    names.clear()
    ours(circuit, fez, level)
    assert names == plain
    assert names.count("SabreLayout") == 1


@pytest.mark.parametrize("family", FAMILIES)
def test_no_family_has_more_error_than_by_default(torino, family):
    circuit = draw(family, 9, seed=0).measure_all(inplace=False)
    default = transpile(circuit, torino, optimization_level=2, seed_transpiler=5)
    limit = 1.02 * circuit_score(default, torino.target)
    assert circuit_score(ours(circuit, torino), torino.target) <= limit


def test_a_wide_circuit_is_routed_round_the_bad_couplers(fez):
    circuit = draw("qaoa", 60, seed=0).measure_all(inplace=False)
    placed = ours(circuit, fez, 1)
    pairs = [item.qubits for item in placed.data if item.name == "cz"]
    used = {tuple(placed.find_bit(qubit).index for qubit in pair) for pair in pairs}
    errors = {pair: rates.error for pair, rates in fez.target["cz"].items()}
    assert max(errors[pair] for pair in used) < 5 * np.median(list(errors.values()))
    assert placed.count_ops()["barrier"] == 1
    assert placed == ours(circuit, fez, 1)


def with_dead_couplers():
    """Seven qubits, of which 2 is cut off. The others form a chain that starts in the middle."""
    live, dead = [(4, 0), (0, 6), (6, 1), (1, 5), (5, 3)], [(4, 6), (0, 1), (2, 5), (2, 3)]
    target = make_target(7, [*live, *dead, *(pair[::-1] for pair in live + dead)])
    for a, b in dead:
        target["cz"][a, b].error = target["cz"][b, a].error = 1.0
    return target


@pytest.mark.parametrize("routing", [None, "basic"])
@pytest.mark.parametrize("level", range(4))
def test_routing_on_fewer_couplers_keeps_the_unitary(monkeypatch, level, routing):
    if routing == "basic":
        need_qiskit(2, 6)  # in 2.1, Qiskit's own router loses the global phase
    monkeypatch.setattr(Stages, "route", None)  # Qiskit's own routing must not be the one tested
    monkeypatch.setattr("quiesce.layouts.plugin._WIDE", 0)
    monkeypatch.setattr("quiesce.layouts.plugin._HIGH_COST", 0)
    target, source = with_dead_couplers(), QuantumCircuit(5, global_phase=0.4)
    source.compose(synth_qft_full(4), [4, 0, 3, 1], inplace=True)
    source.swap(0, 2)
    source.ry(0.3, 2)
    placed = ours(source, target, level, routing_method=routing)
    assert circuit_cost(placed, target) < np.inf
    assert Operator.from_circuit(placed) == Operator(QuantumCircuit(7).compose(source))
    assert_equivalent(source, placed)


@pytest.mark.parametrize("level", [2, 3])
def test_swaps_that_qiskit_elides_stay_elided(level):
    target, source = TARGETS["cz"], QuantumCircuit(4)
    source.ry(0.3, range(4))
    source.cx([0, 1, 2], [1, 2, 3])
    source.swap([0, 1], [3, 3])
    placed = ours(source, target, level)
    assert placed.count_ops()["cz"] == 3
    assert_equivalent(source, placed)


def test_qubits_without_a_coupler_do_not_spoil_the_search(fez):
    circuit = draw("oracle", 70, seed=0).measure_all(inplace=False)
    placed = ours(circuit, fez, 1)
    assert circuit_score(placed, fez.target) <= 1.02 * qs.layouts.best(placed, fez).scores[0]
