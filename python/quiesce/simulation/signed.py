"""Circuits whose sampled Paulis carry signs, as in probabilistic error cancellation.

The signed means are exact values under the inverse channel, over γ. Signs cancel in a product of
two outcomes, so the second moments are those of the circuit with the same Paulis and no signs.
"""

from dataclasses import replace

import numpy as np

from quiesce.circuits.layered import Layered
from quiesce.noise.channels import Floats
from quiesce.planning.samples import Sample, Shots
from quiesce.simulation import engines, sampling
from quiesce.simulation.evolution import Request, Solution
from quiesce.terms import Terms

_MOMENT_SHOTS = 16_384


def solve(layered: Layered, request: Request) -> Solution:
    injection = request.injection
    rng = np.random.default_rng(0)
    assert injection is not None
    exact = engines.solve(layered, replace(request, exact=True))
    means = [getattr(draw(0, rng), "means") / injection.gamma for draw in exact.draws]  # noqa: B009
    if request.exact:
        return replace(exact, draws=[sampling.exact(own) for own in means])
    unsigned = replace(injection, rates=abs(injection.rates))
    plain = engines.solve(layered, replace(request, injection=unsigned))
    draws = []
    for own, draw, group in zip(means, plain.draws, request.groups, strict=True):
        if len(group) > sampling.MAX_CORRELATED:
            draws.append(sampling.gaussian(own))
        else:
            moments = _second_moments(draw(_MOMENT_SHOTS, rng), group)
            draws.append(sampling.gaussian(own, moments - np.outer(own, own)))
    return replace(exact, engine=exact.engine + sampling.GAUSSIAN, draws=draws)


def _second_moments(sample: Sample, group: Terms) -> Floats:
    if isinstance(sample, Shots):
        values = 1 - 2 * sampling.term_bits(sample, group)
        counts = np.ones(len(values)) if sample.counts is None else sample.counts
        return (values.T * counts) @ values / counts.sum()
    moments = np.outer(sample.means, sample.means)
    if sample.covariance is not None and sample.covariance.ndim == 2:
        moments += sample.covariance
    np.fill_diagonal(moments, 1)
    return moments
