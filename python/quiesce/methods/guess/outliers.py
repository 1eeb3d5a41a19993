"""Judging qubits by their symmetries: Algorithm 2 and Appendix G of arXiv:2603.13060."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, diags_array

from quiesce.methods.guess.design import GuessDesign, listed
from quiesce.methods.guess.estimates import Fit
from quiesce.methods.guess.learning import Mask
from quiesce.methods.guess.readings import Readings, read
from quiesce.planning.data import Data, Estimate, Floats
from quiesce.planning.plan import Plan

_FENCE = 1.5  # interquartile ranges beyond a quartile
_FEWEST = 4  # symmetries of one weight; quartiles of fewer mean nothing


def _beyond_fence(scores: Floats, classes: NDArray[np.intp], margins: Floats | float) -> Mask:
    """Whether each score is unusually high among those of its class."""
    fences = np.full(len(scores), np.inf)
    for members in (classes == label for label in np.unique(classes)):
        if members.sum() >= _FEWEST:
            low, high = np.percentile(scores[members], [25, 75])
            fences[members] = high + _FENCE * (high - low)
    return scores > fences + margins


def _weights(design: GuessDesign) -> NDArray[np.intp]:
    """The number of qubits in each symmetry. Heavier ones decay faster, and so stand apart."""
    return np.array([len(name.split()) for name in design.symmetries])


def noisy(design: GuessDesign, readings: Readings, *, exact: bool) -> Mask:
    """The symmetries whose spread from shot to shot, at the first factor, is an outlier."""
    signals, errors = readings.means[readings.terms :, 0], readings.errors[readings.terms :, 0]
    spreads = errors * np.sqrt(readings.shots[readings.terms :])
    if exact:
        spreads = np.sqrt(np.maximum(1 - signals**2, 0.0))
    return _beyond_fence(spreads, _weights(design), 1e-6)


def suspects(design: GuessDesign, data: Data) -> Mask:
    """The symmetries that are outliers by their spread or by their loss."""
    readings = read(design, data)
    signals, errors = readings.means[readings.terms :, 0], readings.errors[readings.terms :, 0]
    faint = _beyond_fence(-signals, _weights(design), errors)
    return faint | noisy(design, readings, exact=not any(data.shots))


def postselect(
    plans: Sequence[Plan], data: Sequence[Sequence[Data]], keep: int | None
) -> list[Plan]:
    """The plans, each told which terms to drop. A term is dropped from every pub or from none."""
    dropped: dict[str, str] = {}
    signals: dict[str, list[float]] = defaultdict(list)
    weights: dict[str, int] = {}
    for plan, sets in zip(plans, data, strict=True):
        design = plan.design
        names = design.symmetries
        weights.update(zip(names, _weights(design).tolist(), strict=True))
        for one in sets:
            readings = read(design, one)
            for row in np.flatnonzero(noisy(design, readings, exact=not any(one.shots))):
                dropped[names[row]] = "outlier"
            for name, signal in zip(names, readings.means[readings.terms :, 0], strict=True):
                signals[name].append(signal)
    if keep is not None:
        ranked = sorted(signals.keys() - dropped.keys(), key=lambda n: (-np.mean(signals[n]), n))
        for weight in set(weights.values()):
            peers = [name for name in ranked if weights[name] == weight]
            dropped.update(dict.fromkeys(peers[keep:], "not among the best"))
    return [_without(plan, dropped) for plan in plans]


def _without(plan: Plan, dropped: Mapping[str, str]) -> Plan:
    own = {name: dropped[name] for name in plan.design.terms if name in dropped}
    return replace(plan, design=replace(plan.design, dropped=own))


def with_selection(design: GuessDesign, data: Data, fit: Fit, whole: Estimate) -> Estimate:
    """The estimate of the whole observables, with the averages over the kept terms beside it."""
    names, dropped = design.terms, design.dropped or {}
    kept = np.array([name not in dropped for name in names])
    sizes = abs(data.coefficients)
    coverage = sizes @ kept / np.maximum(sizes.sum(axis=1), np.finfo(float).tiny)
    scale = np.divide(1, coverage, out=np.zeros(len(coverage)), where=coverage > 0)
    partial = csr_array(diags_array(scale) @ data.coefficients @ diags_array(kept * 1.0))
    variances = data.variance(partial @ fit.chosen.jacobian @ fit.readings.jacobian)
    variances = variances + fit.lost_variance(partial)
    selection = {
        "kept": [name for name in names if name not in dropped],
        "dropped": dict(dropped),
        "coverage": coverage,
        "values": partial @ fit.chosen.values,
        "stds": np.sqrt(variances),
    }
    warnings = list(whole.warnings)
    if dropped:
        warnings.append(
            f"Post-selection dropped {listed(names, ~kept)}. The averages over the rest are in "
            "metadata['fit']['selection']; evs still covers every term."
        )
    return replace(whole, details={**whole.details, "selection": selection}, warnings=warnings)


def with_remeasurement(design: GuessDesign, data: Data, fit: Fit, whole: Estimate) -> Estimate:
    """The estimate, with what became of each outlier that was measured again."""
    names = design.symmetries
    persists = suspects(design, data)
    outcomes = np.select([persists, fit.readings.replaced], ["persists", "replaced"], "pooled")
    report = {names[row]: str(outcomes[row]) for row in design.remeasured}
    warnings = list(whole.warnings)
    if persists.any():
        warnings.append(
            f"The symmetries of {listed(names, persists)} are still outliers after "
            "re-measurement. Avoid their qubits, or use postselect=True."
        )
    return replace(whole, details={**whole.details, "remeasured": report}, warnings=warnings)
