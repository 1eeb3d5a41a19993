"""Small dynamic circuits, summed exactly over the outcomes of their measurements."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from functools import reduce
from operator import xor

import numpy as np

from quiesce.errors import InputError, LimitError
from quiesce.noise.blocks import Blocks, on_qubit
from quiesce.noise.channels import EXCITED, GROUND, Floats, ground
from quiesce.noise.noisy import Placement
from quiesce.noise.sequence import ChannelSequence
from quiesce.simulation import dense, flow
from quiesce.simulation.classical import Assignment, Memory
from quiesce.simulation.evolution import Request, Solution

MAX_WIDTH = 12
_MAX_NUMBERS = 2**27  # over all branches: 1 GiB
_MAX_BRANCHES = 2**14
_MAX_ROUNDS = 10_000
_NEGLIGIBLE = 1e-14

# A classical memory, and the state that goes with it times its probability.
Branch = tuple[Memory, Floats]


def check_width(width: int) -> None:
    if width > MAX_WIDTH:
        raise LimitError(
            f"The dynamic circuit has {width} qubits, past the limit of {MAX_WIDTH} for a sum "
            "over its branches."
        )


def solve(steps: list[flow.Step], request: Request) -> Solution:
    width = len(request.placement.layout)
    check_width(width)
    ends = _Walk(request.placement, width).run(steps, [({}, ground(width))])
    state = reduce(np.add, (state for _, state in ends))
    for wire in range(width):
        state = on_qubit(request.measurement[wire], state, wire)
    draws = dense.read(lambda indices: state[indices] / state[0], list(range(width)), request)
    return Solution("dense branches", draws)


@dataclass
class _Walk:
    placement: Placement
    width: int
    # For each open loop, the branches that have left its current round and the loop itself.
    jumped: list[tuple[list[Branch], list[Branch]]] = field(default_factory=list)
    fused: dict[ChannelSequence, Blocks] = field(default_factory=dict)

    def run(self, steps: list[flow.Step], branches: list[Branch]) -> list[Branch]:
        for step in steps:
            if not branches:
                break
            action = step.action
            if isinstance(action, ChannelSequence):
                if action not in self.fused:
                    self.fused[action] = action.noisy()
                blocks = self.fused[action]
                for k, (memory, state) in enumerate(branches):
                    branches[k] = (memory, blocks.apply(state))
            else:
                branches = self._merged(self._classical(step, branches), step.live)
        return branches

    def _classical(self, step: flow.Step, branches: list[Branch]) -> Iterable[Branch]:
        action = step.action
        if isinstance(action, flow.Measure):
            return self._measure(action, branches)
        if isinstance(action, Assignment):
            return [({**memory, **action.changes(memory)}, state) for memory, state in branches]
        if isinstance(action, flow.Choice):
            parts: dict[int | None, list[Branch]] = {}
            while branches:
                branch = branches.pop()
                parts.setdefault(flow.body_for(action, branch[0]), []).append(branch)
            ends = parts.pop(None, [])
            for body, steps in enumerate(action.bodies):
                ends += self.run(steps, parts.pop(body, []))
            return ends
        if isinstance(action, flow.Loop):
            return self._loop(action, step.live_inside, branches)
        assert isinstance(action, flow.Jump)
        continuing, leaving = self.jumped[-1]
        waiting = leaving if action.leaves_loop else continuing
        waiting.extend(branches)
        return []

    def _measure(self, measure: flow.Measure, branches: list[Branch]) -> Iterable[Branch]:
        zero, one = self.placement.model.misreading(
            self.placement.layout[measure.wire], measure.name
        )
        projectors = np.outer(GROUND, GROUND) / 2, np.outer(EXCITED, EXCITED) / 2
        readings = [
            (1 - zero) * projectors[0] + one * projectors[1],
            zero * projectors[0] + (1 - one) * projectors[1],
        ]
        while branches:
            memory, state = branches.pop()
            for outcome, reading in enumerate(readings):
                if reading[0] @ state[:: 4**measure.wire][:4] > _NEGLIGIBLE:
                    yield {**memory, measure.cell: outcome}, on_qubit(reading, state, measure.wire)

    def _loop(self, loop: flow.Loop, live: flow.Live, branches: list[Branch]) -> list[Branch]:
        done: list[Branch] = []
        rounds = loop.bodies * _MAX_ROUNDS if loop.condition else loop.bodies
        for body in rounds:
            if loop.condition:
                done += [b for b in branches if not loop.condition.value(b[0])]
                branches = [b for b in branches if loop.condition.value(b[0])]
            if not branches:
                break
            self.jumped.append(([], []))
            branches = self.run(body, branches)
            continuing, leaving = self.jumped.pop()
            branches = self._merged(branches + continuing, live)
            done = self._merged(done + leaving, live)
        if loop.condition and sum(state[0] for _, state in branches) > 1e-9:
            raise InputError(
                f"A while loop is still running after {_MAX_ROUNDS:,} rounds. "
                "Give it a condition that ends."
            )
        return done + branches

    def _merged(self, branches: Iterable[Branch], live: flow.Live) -> list[Branch]:
        """Add up the branches that no later step can tell apart."""
        most = min(_MAX_BRANCHES, _MAX_NUMBERS // 4**self.width)
        parities = [parity for parity in live if parity]
        merged: dict[Hashable, Branch] = {}
        for memory, state in branches:
            key = tuple(reduce(xor, (memory.get(cell, 0) for cell in p)) for p in parities)
            if key in merged:
                np.add(merged[key][1], state, out=merged[key][1])
            elif len(merged) < most:
                merged[key] = (memory, state)
            else:
                raise LimitError(
                    f"The dynamic circuit has more than {most:,} distinct branches, the limit "
                    f"at {self.width} qubits."
                )
        return list(merged.values())
