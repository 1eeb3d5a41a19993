"""Other tools' ways to do the engine's work, and a process in which they can be cut short.

A peer's native code answers no signal, so only ending its process can cap its time.
"""

from __future__ import annotations

import faulthandler
import json
import os
import pickle
import subprocess
import sys
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from importlib import import_module
from time import perf_counter
from types import SimpleNamespace
from typing import Any, NamedTuple

import rustworkx
from qiskit import QuantumCircuit
from qiskit.converters import circuit_to_dag
from qiskit.transpiler import Target
from qiskit.transpiler.passes import VF2PostLayout

_REPEATS, _BRIEF = 3, 0.3  # a call is repeated until this many seconds have passed
_CUT_SHORT = 1  # the exit status that `faulthandler` gives


class Outcome(NamedTuple):
    """An answer and its time, or why there is none."""

    answer: Any = None
    seconds: float | None = None
    note: str = ""


def timed(call: Callable[[], Any], before: Callable[[], None] = lambda: None) -> Outcome:
    """The answer of a call, and the shortest time of up to three."""
    times: list[float] = []
    while len(times) < _REPEATS and sum(times) < _BRIEF:
        before()
        started = perf_counter()
        answer = call()
        times.append(perf_counter() - started)
    return Outcome(answer, min(times))


def rustworkx_count(size: int, edges: Sequence[tuple[int, int]], target: Target) -> int:
    """How many layouts `vf2_mapping` lists. None is kept, scored or sorted."""
    device = target.build_coupling_map().graph.to_undirected(multigraph=False)
    pattern = rustworkx.PyGraph()
    pattern.add_nodes_from(range(size))
    pattern.add_edges_from_no_data(edges)
    mappings = rustworkx.vf2_mapping(device, pattern, subgraph=True, induced=False, id_order=False)
    return sum(1 for _ in mappings)


def mapomatic_list(circuit: QuantumCircuit, target: Target) -> int:
    couplers = target.build_coupling_map()
    couplers = [list(pair) for pair in {tuple(sorted(edge)) for edge in couplers.get_edges()}]
    return len(import_module("mapomatic").matching_layouts(circuit, couplers, False, None))


def mapomatic_score(circuit: QuantumCircuit, layouts: list[list[int]], rates: Any) -> list[float]:
    """`rates` is a backend's `properties()`. The backend itself may hold an account's key."""
    backend = SimpleNamespace(properties=lambda: rates)
    scored = import_module("mapomatic.layouts").default_cost(circuit, layouts, backend)
    return [score for _, score in scored]


def exact_vf2(placed: QuantumCircuit, target: Target, strict: bool = True) -> list[int]:
    """Where `VF2PostLayout`, with no call or trial limit, moves each qubit of a placed circuit."""
    search = VF2PostLayout(target, seed=-1, call_limit=None, max_trials=0, strict_direction=strict)
    search.run(circuit_to_dag(placed))
    moved = search.property_set["post_layout"]
    places = {} if moved is None else moved.get_virtual_bits()  # Qiskit 2.1 omits idle qubits
    return [places.get(qubit, index) for index, qubit in enumerate(placed.qubits)]


def capped(peer: Callable[..., Any], cases: Sequence[tuple], seconds: float) -> list[Outcome]:
    """`peer(*case)` for each case, until one takes longer than `seconds`."""
    if not cases:
        return []
    done = subprocess.run(
        [sys.executable, "-P", "-m", __name__],
        input=pickle.dumps((peer.__name__, cases, seconds)),
        capture_output=True,
        check=False,
    )
    outcomes = [Outcome(*json.loads(line)) for line in done.stdout.splitlines()]
    if done.returncode == _CUT_SHORT and not done.stderr:
        note = f"over {seconds:g} s"
    else:
        note = f"failed with status {done.returncode}"
    untried = [Outcome(note="not tried, since a smaller case gave no answer")] * len(cases)
    return [*outcomes, Outcome(note=note), *untried][: len(cases)]


def _serve() -> None:
    warnings.simplefilter("ignore")
    name, cases, seconds = pickle.load(sys.stdin.buffer)
    if name.startswith("mapomatic"):
        import_module("mapomatic")  # before the clock starts
    with open(os.devnull, "w") as nowhere:
        watch = partial(faulthandler.dump_traceback_later, seconds, exit=True, file=nowhere)
        for case in cases:
            try:
                outcome = timed(partial(globals()[name], *case), watch)
            except Exception as error:
                outcome = Outcome(note=f"failed with {type(error).__name__}")
            faulthandler.cancel_dump_traceback_later()
            print(json.dumps(outcome), flush=True)


if __name__ == "__main__":
    _serve()
