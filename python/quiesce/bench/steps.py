"""Timing each step of the layout engine, and checking its answer against the others'."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from quiesce import layouts, mapomatic
from quiesce.bench import peers
from quiesce.bench.peers import Outcome
from quiesce.circuits.placement import spread
from quiesce.circuits.structure import active_qubits, restrict
from quiesce.circuits.validation import validate
from quiesce.device import Device
from quiesce.errors import InputError, QuiesceError, QuiesceWarning
from quiesce.layouts.options import in_device_gates, read_space

STEPS = ("count", "list", "score", "truncate", "algorithm 1", "algorithm 2", "best")
_SCORED = 1000  # layouts, which take mapomatic some seconds
_close = partial(np.allclose, rtol=0, atol=1e-9)


@dataclass(frozen=True)
class Timing:
    """One tool's time for one step on one circuit."""

    qubits: int
    step: str
    tool: str
    seconds: float | None
    answer: Any
    agrees: bool | None  # None if there was nothing to compare it with
    note: str  # why there is no time


@dataclass(frozen=True)
class _Errand:
    """A step for a peer. `judge` turns its answer into one to show, and whether it agrees."""

    qubits: int
    step: str
    tool: str
    peer: Callable[..., Any]
    arguments: tuple
    judge: Callable[[Any], tuple[Any, bool | None]]


def measure(
    circuits: Sequence[QuantumCircuit],
    backend: Any,
    *,
    eta: int,
    seconds: float,
    report: Callable[[str], None] = lambda _: None,
) -> list[Timing]:
    """Every step on every circuit. Dead parts are let in, since the peers do not know of them."""
    cases = [_Case(circuit, backend, seconds) for circuit in circuits]
    timings, errands = [], []
    for case in sorted(cases, key=lambda case: case.size):
        report(f"quiesce, {case.size} qubits")
        with warnings.catch_warnings():
            warnings.simplefilter("error", QuiesceWarning)  # a stopped search has no time to show
            case.run(eta)
        timings += case.timings
        errands += case.errands
    for peer in dict.fromkeys(errand.peer for errand in errands):
        own = [errand for errand in errands if errand.peer is peer]
        report(f"{own[0].tool}, {own[0].step}")
        outcomes = peers.capped(peer, [errand.arguments for errand in own], seconds)
        for errand, (answer, time, note) in zip(own, outcomes, strict=True):
            shown, agrees = (None, None) if note else errand.judge(answer)
            timings.append(
                Timing(errand.qubits, errand.step, errand.tool, time, shown, agrees, note)
            )
    return sorted(timings, key=lambda timing: (timing.qubits, STEPS.index(timing.step)))


class _Case:
    def __init__(self, circuit: QuantumCircuit, backend: Any, seconds: float) -> None:
        self.backend, self.device, self.seconds = backend, Device.read(backend), seconds
        validated = validate(circuit, self.device.target, unrolls=False)
        translated, _ = in_device_gates(validated, self.device)
        self.circuit = restrict(translated, active_qubits(translated))
        self.size = self.circuit.num_qubits
        self.space = read_space(self.circuit, self.device, {"include_dead": True})
        if not self.size:
            raise InputError("The circuit acts on no qubit. Give one that has gates.")
        if self.space.exists() is False:
            raise InputError(self.space.why_empty())
        self.timings: list[Timing] = []
        self.errands: list[_Errand] = []

    def run(self, eta: int) -> None:
        job = self.circuit, self.backend
        options: Any = {"include_dead": True, "time_limit": self.seconds}
        counted = _attempt(partial(layouts.count, *job, **options))
        listed = _attempt(lambda: _scored(layouts.search(*job, **options)))
        best = _attempt(partial(layouts.best, *job, **options))
        number, every = counted.answer, listed.answer
        if best.answer is not None and not len(best.answer):  # proven only by a longer search
            raise InputError(self.space.why_empty())
        self._record("count", counted, lambda number: (number, None))
        self._record("list", listed, lambda found: (len(found), _same(len(found), number)))
        self._record(
            "best",
            best,
            lambda found: (found.scores[0], every and _close(found.scores[0], every.scores[0])),
        )
        if every:
            self._choose(every, eta)
        else:
            for step in STEPS[2:-1]:
                self._record(step, Outcome(note="needs the list"), lambda _: (None, None))
        self.errands = list(self._errands(number, every, best.answer))

    def _choose(self, every: layouts.Layouts, eta: int) -> None:
        rows = _spaced(every)
        score = partial(layouts.score, self.circuit, self.backend, include_dead=True)
        scored = _attempt(partial(score, every.layouts[rows]))
        self._record("score", scored, lambda found: (len(found), _close(found, every.scores[rows])))
        kept = _attempt(partial(layouts.truncate, every.layouts, eta))
        self._record("truncate", kept, lambda found: (len(found), None))
        scores = every.scores[layouts.drop_outliers(every.scores)]
        selections: list[Callable] = [layouts.select_exhaustive, layouts.select_binary]
        for step, select in zip(STEPS[4:6], selections, strict=True):
            chosen = _attempt(partial(select, scores))
            self._record(step, chosen, lambda three: (scores[list(three)].tolist(), None))

    def _record(self, step: str, outcome: Outcome, judge: Callable[[Any], tuple]) -> None:
        answer, agrees = (None, None) if outcome.note else judge(outcome.answer)
        self.timings.append(
            Timing(self.size, step, "quiesce", outcome.seconds, answer, agrees, outcome.note)
        )

    def _errands(self, number: int | None, every: Any, best: Any) -> Iterator[_Errand]:
        circuit, device, target = self.circuit, self.device, self.device.target
        errand, two_way = partial(_Errand, self.size), not device.one_way_gates

        def counts_alike(theirs: int) -> tuple[int, bool | None]:
            return theirs, _same(theirs, number)

        graph = self.size, list(map(tuple, self.space.pattern.edges.tolist())), target
        yield errand("count", "rustworkx", peers.rustworkx_count, graph, counts_alike)

        if find_spec("mapomatic") and not circuit.has_control_flow_op():
            yield errand("list", "mapomatic", peers.mapomatic_list, (circuit, target), counts_alike)
            # It cannot price a one-way gate that is turned round.
            if every and two_way and (rates := getattr(self.backend, "properties", bool)()):
                rows = every.layouts[_spaced(every)].tolist()
                ours = [score for _, score in mapomatic.layouts.default_cost(circuit, rows, device)]
                yield errand(
                    "score",
                    "mapomatic",
                    peers.mapomatic_score,
                    (circuit, rows, rates),
                    lambda theirs: (len(theirs), _close(theirs, ours)),
                )

        if len(first := self.space.first()):
            start = first.layouts[0].tolist()

            def no_better(moves: list[int]) -> tuple[float, bool | None]:
                score = self.space.scores([[moves[qubit] for qubit in start]])[0]
                if not best:
                    return score, None
                # With one-way gates it goes by average rates, and so may fall short.
                excess = score - best.scores[0]
                return score, _close(excess if two_way else min(excess, 0), 0)

            placed = spread(circuit, start, device.num_qubits), target, two_way
            yield errand("best", "VF2PostLayout", peers.exact_vf2, placed, no_better)


def _attempt(call: Callable[[], Any]) -> Outcome:
    try:
        return peers.timed(call)
    except (QuiesceError, QuiesceWarning) as error:
        return Outcome(note=str(error).split(". ")[0])


def _scored(found: layouts.Layouts) -> layouts.Layouts:
    _ = found.scores  # worked out on first use
    return found


def _spaced(every: layouts.Layouts) -> slice:
    return slice(0, None, -(-len(every) // _SCORED))


def _same(number: int, expected: int | None) -> bool | None:
    return None if expected is None else number == expected
