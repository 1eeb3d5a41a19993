"""A result's whole bias budget: what the method's fit leaves, and what every method leaves."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping

import numpy as np
from scipy.sparse import csr_array

from quiesce.execution.statistics import Measured
from quiesce.fitting.undoing import DEEPEST, UNKNOWN_VALUE
from quiesce.methods.base import trusts_rates
from quiesce.methods.combining import combine
from quiesce.noise import unpublished
from quiesce.noise.angles import AngleErrors
from quiesce.planning.biases import Bias, Budget, Floats, excess, joined, total
from quiesce.planning.data import Data, Estimate
from quiesce.reduction import tree
from quiesce.results.records import Record
from quiesce.results.unamplified import Unamplified, has_sources, zz_turns

_FAINTEST_READOUT = 1e-3


def whole_budget(
    record: Record, measured: Measured, data: Data, estimate: Estimate
) -> dict[Bias, Floats]:
    """For one parameter set. No total is larger than the observable's range allows."""
    own = estimate.biases if record.options.readout else _without_readout(record, data, estimate)
    unamplified = _unamplified(record, data, estimate, measured.reset_losses())
    budget = joined(own, unamplified, _last_pulses(record, data))
    if measured.unreadable_means.any():  # such a mean is too small by an unknown factor
        weights = abs(tree.raw(record.plan, data).gradient) @ measured.unreadable_means
        budget = joined(budget, {Bias.READOUT: UNKNOWN_VALUE * weights})
    if _lacks_rates(record):
        budget[Bias.CALIBRATION] = np.full(len(estimate.values), np.nan)
    farthest = np.abs(estimate.values) + abs(data.coefficients).sum(axis=1)
    scale = farthest / np.fmax(total(budget), farthest + 1e-300)
    return {name: entry * scale for name, entry in budget.items()}


def _lacks_rates(record: Record) -> bool:
    """Whether the method's estimate of the bias rests on a rate that was not published."""
    device, plan = record.device, record.plan
    if not record.options.readout and unpublished.is_unknown(device, "measure"):
        return True
    circuit = plan.variants[plan.raw_variant].layered
    return trusts_rates(record.method) and bool(unpublished.unknown_gates(circuit, device))


def _without_readout(record: Record, data: Data, estimate: Estimate) -> Budget:
    """The fit again, with the published readout errors divided out, and its distance from ours.

    Readout and gate noise both shrink a value, so the entry makes their errors add linearly.
    """
    plan = record.plan
    factors = [
        np.maximum(record.device.readout_factors(v.terms, v.layout), _FAINTEST_READOUT)
        for v in plan.variants
    ]
    corrected = data.scaled([1 / own for own in factors])
    better = combine(record.method, plan, corrected)
    both = np.abs(better.values - estimate.values) + better.bias
    return {**better.biases, Bias.READOUT: excess(both, better.biases)}


def _angle_corrections(record: Record) -> list[tuple[float, AngleErrors]]:
    """Each sitting's share of the shots, and its correction."""
    if not record.sittings:
        return [(1.0, record.corrections[0])]
    each = [sample.shots for *_, sample in record.sample_set.samples]
    shots = np.add.reduceat(each, [0, *record.sittings])
    return list(zip(shots / shots.sum(), record.corrections, strict=True))


def _unamplified(
    record: Record, data: Data, estimate: Estimate, reset_losses: Mapping[int, float]
) -> Budget:
    """Each term's shifts, carried to the observables.

    A decay u hides the share eᵘ − 1 of each mean, which the fit's gradient turns into an error in
    the value.
    """
    means = np.concatenate(list(data.means))
    decays: dict[Bias, Floats] = defaultdict(lambda: np.zeros(len(means)))
    scatters: dict[Bias, Floats] = defaultdict(lambda: np.zeros(len(means)))
    values = dict(zip(record.estimand.names, data.parameters.tolist(), strict=True))
    decoupling, twirling = bool(record.options.decoupling), record.options.twirling
    corrections = _angle_corrections(record)
    for first, plan in tree.leaves(record.plan):
        offsets, raw = data.offsets[first:], plan.variants[plan.raw_variant]
        if not has_sources(raw.layered, record.device, twirling=twirling):
            continue
        sources = Unamplified(
            plan, record.device, values, decoupling, reset_losses, corrections, twirling
        )
        # A method that plans by the calibration has these in its noise levels, or its own entries.
        counted = sources.foreseen() if trusts_rates(record.method) else set()
        for name, shift in sources.shifts().items():
            for index in (k for k, v in enumerate(plan.variants) if not v.probe):
                span = slice(offsets[index], offsets[index + 1])
                decays[name][span] = 0.0 if name in counted else shift.decay[index]
                scatters[name][span] = shift.scatter
    if not decays:
        return {}
    reading = tree.raw(record.plan, data).gradient
    budget = {}
    for name, decay in decays.items():
        hidden = estimate.gradient @ (means * np.expm1(np.minimum(decay, DEEPEST)))
        budget[name] = np.hypot(hidden, _scatter_of_sums(reading, scatters[name]))
    return budget


def _last_pulses(record: Record, data: Data) -> Budget:
    """A turn by φ moves a mean m by φ times that of an anticommuting Pauli, at most √(1 − m²)."""
    turns = np.concatenate([zz_turns(variant, record.device) for variant in record.plan.variants])
    if not turns.any():
        return {}
    room = np.sqrt(np.maximum(1 - np.concatenate(list(data.means)) ** 2, 0))
    reading = tree.raw(record.plan, data).gradient
    return {Bias.UNTWIRLED: _scatter_of_sums(reading, UNKNOWN_VALUE * turns * room)}


def _scatter_of_sums(gradient: csr_array, scatters: Floats) -> Floats:
    """The terms' errors may share their sign or not, so the larger sum counts."""
    return np.maximum(np.abs(gradient @ scatters), np.sqrt(gradient.power(2) @ scatters**2))
