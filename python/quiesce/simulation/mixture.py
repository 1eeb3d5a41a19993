"""Leakage, as a mixture of the shots that have none and of some histories that do."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from math import sqrt

import numpy as np

from quiesce.noise import leakage
from quiesce.noise.channels import Floats
from quiesce.noise.noisy import Noisy
from quiesce.planning.samples import Moments, Shots
from quiesce.simulation import sampling
from quiesce.simulation.evolution import Draw, Request, Solution

_HISTORIES = (16, 256)


def solve(noisy: Noisy, request: Request, engine: Callable[[Noisy, Request], Solution]) -> Solution:
    """Run `engine` without leaks and on some histories with them, and mix the outcomes.

    If the share p of the shots leaks, n histories leave an error of at most about p / (2√n).
    """
    model = request.placement.model
    share = leakage.any_leak(noisy, model.lifelike.leakage)
    if not share:
        return engine(noisy, request)
    count = int(np.clip((share / (2 * request.tolerance)) ** 2, *_HISTORIES))
    weights = np.append(1 - share, np.full(count, share / count))

    def parts(request: Request) -> list[Solution]:
        rng = np.random.default_rng(model.hidden.entropy)
        drawn = leakage.histories(noisy, model.lifelike.leakage, count, rng)
        leaky = [engine(history, replace(request, leaked=leaked)) for history, leaked in drawn]
        return [engine(noisy, request), *leaky]

    # True shots can be mixed only if the engine draws them for every history.
    found = []
    if not request.exact and sampling.GAUSSIAN not in engine(noisy, request).engine:
        found = parts(request)
    if found and not any(sampling.GAUSSIAN in part.engine for part in found):
        name = found[0].engine
        draws = [_mixed(each, weights) for each in zip(*(p.draws for p in found), strict=True)]
    else:
        found = parts(replace(request, exact=True))
        values = weights @ np.array([_values(part) for part in found])
        name, draws = sampling.from_values(request, values, found[0].engine)
    truncated = float(weights @ [part.error for part in found])
    sampled = share / (2 * sqrt(count))
    solution = replace(found[0], engine=name + ", sampled leaks", draws=draws, error=truncated)
    if truncated > sampled:
        return solution
    cause = f"followed only {count} histories of leaks"
    advice = "Use less leakage, or fewer gates."
    return replace(solution, error=sampled, cause=cause, advice=advice)


def _values(solution: Solution) -> Floats:
    samples = [draw(0, np.random.default_rng(0)) for draw in solution.draws]
    return np.concatenate([sample.means for sample in samples if isinstance(sample, Moments)])


def _mixed(draws: Sequence[Draw], weights: Floats) -> Draw:
    def draw(shots: int, rng: np.random.Generator) -> Shots:
        shares = rng.multinomial(shots, weights).tolist()
        samples = [draws[k](n, rng) for k, n in enumerate(shares) if n or not k]
        parts = [sample for sample in samples if isinstance(sample, Shots)]
        counts = [np.ones(p.shots, np.int64) if p.counts is None else p.counts for p in parts]
        return Shots(np.concatenate([part.outcomes for part in parts]), np.concatenate(counts))

    return draw
