"""How format 1 shared a round's shots. Under a precision it asks the fits, which may have moved."""

from __future__ import annotations

from math import sqrt

import numpy as np
from numpy.typing import NDArray

from quiesce.execution.measurements import CALIBRATION
from quiesce.methods.combining import combine
from quiesce.planning.data import Floats
from quiesce.workflow.rounds import PubRun
from quiesce.workflow.variance import variance_per_shot


def forecast(run: PubRun) -> int:
    problem = run.problem
    if not problem.precision:
        return int(problem.shots or 0)
    decay = run.plan.gate_decay
    if decay is None:  # by the gates alone, at their published errors
        raw = run.plan.variants[run.plan.raw_variant]
        decay = raw.decay(problem.device, None, crowded=False)
    shares = _prior(run, problem.importance)
    variance = variance_per_shot(run.method, run.plan, problem, run.measurements, shares, decay)
    return max(int(variance.max() / problem.precision**2), _least_pilot(run))


def wanted(run: PubRun, left: int) -> Floats:
    """(packs, parameter sets). `left` is the forecast, less what the probing rounds took of it."""
    shares = _shares(run)
    if run.plan.share < 1:
        return shares * int(left * run.plan.share)
    if not run.problem.precision and run.last_rounds:
        return shares * 0
    if not run.problem.precision:
        return shares * np.maximum(int(run.problem.shots or 0) - run.spent.sum(axis=0), 0)
    if not run.last_rounds:
        return shares * max(int(0.05 * left), _least_pilot(run))
    return _still_needed(run, shares, run.problem.precision) * (run.last_rounds <= 3)


def unit(run: PubRun, wanted: Floats, job_shots: int) -> int:
    """A sampler's step in shots."""
    shots, packs, pair = int(wanted.sum(axis=0).max() + 0.5), len(wanted), 1 + run.options.readout
    per_pack = min(shots, job_shots) / packs
    if run.options.twirling:
        row_shots = min(2 * sqrt(shots / packs), per_pack / 24)
    else:
        row_shots = per_pack / (8 * pair if packs > 1 else 1)
    most = int(np.clip(row_shots, 1, 100_000))
    units = np.arange(most, most // 2, -1) * pair
    return int(units[np.argmin(shots % units)])


def in_units(run: PubRun, wanted: Floats, unit: int) -> NDArray[np.int64]:
    units = (run.spent == 0) * -(-2 // unit)
    for own, least in zip(wanted.T, units.T, strict=True):
        spare = int(own.sum() / unit + 1e-6) - least.sum()
        excess = np.maximum(own / unit - least, 0)
        if spare > 0 and excess.any():
            exact = excess * (spare / excess.sum())
            more = np.floor(exact).astype(np.int64)
            more[np.argsort(more - exact, kind="stable")[: spare - more.sum()]] += 1
            least += more
    return units


def calibrates(run: PubRun) -> NDArray[np.bool_]:
    return run.measurements.variant_of[[pack[0] for pack in run.measurements.packs]] == CALIBRATION


def _least_pilot(run: PubRun) -> int:
    return min(max(1000, 100 * len(run.measurements.packs)), run.max_shots)


def _shares(run: PubRun) -> Floats:
    overall, estimand = run.problem.importance, run.estimand
    if len(estimand.rows(0)) == len(estimand.constants):
        return np.tile(_prior(run, overall)[:, None], len(estimand.values))
    matrices = map(estimand.coefficients_for, range(len(estimand.values)))
    own = (np.sqrt(matrix.multiply(matrix).sum(axis=0)) for matrix in matrices)
    return np.transpose([_prior(run, sizes + 1e-4 * overall) for sizes in own])


def _prior(run: PubRun, importance: Floats) -> Floats:
    measurements, variants = run.measurements, run.plan.variants
    sizes = np.concatenate([np.ones(len(v.terms)) if v.probe else importance for v in variants])
    measured_by, owners = measurements.setting_of(measurements.signal), measurements.variant_of
    squares = np.bincount(measured_by, sizes**2, len(owners))
    shares, signals = np.sqrt(squares), owners != CALIBRATION
    weights = np.abs([variant.weight for variant in variants])
    shares[signals] *= (weights / np.bincount(owners[signals], shares[signals]))[owners[signals]]
    if (served := measurements.reference >= 0).any():
        errors = np.zeros(run.problem.device.num_qubits)
        if (table := run.problem.device.gates.get("measure")) is not None:
            live = table.published[table.published < 1]
            filler = np.median(live) if live.size else 0.0
            errors[table.qubits[:, 0]] = np.nan_to_num(table.published, nan=filler)
        logs = np.log(np.maximum(1 - 2 * errors, 1e-3))
        kept = np.exp(
            np.concatenate([(s.terms > 0) @ logs[[*s.layout]] for s in measurements.settings])
        )
        noise = np.maximum(0.5 * (1 - kept[measurements.reference[served]] ** 2), 0.1**2)
        need = (sizes**2 / squares[measured_by] * shares[measured_by] ** 2)[served] * noise
        need = np.bincount(
            measurements.setting_of(measurements.reference[served]), need, len(owners)
        )
        shares += np.sqrt(need / len(run.estimand.values))
    by_pack = np.array([shares[list(members)].max() for members in measurements.packs])
    return by_pack / (by_pack.sum() or 1)


def _still_needed(run: PubRun, shares: Floats, precision: float) -> Floats:
    estimand, more = run.estimand, np.zeros(shares.shape)
    for index, measured in enumerate(run.fits().measured):
        data = measured.data(estimand.coefficients_for(index), estimand.values[index])
        estimate = combine(run.method, run.plan, data)
        parts = measured.variance_by_pack(estimate.gradient)
        linear = parts.sum(axis=1)
        variances = linear + estimate.extra_variance
        if variances.max() > precision**2:
            have = np.array([measured.tallies[pack[0]].shots for pack in run.measurements.packs])
            scale = np.divide(variances, linear, np.ones(len(linear)), where=linear > 0)
            goal = 1.15 * _neyman(parts * scale[:, None] * have, precision)
            goal = np.maximum(goal, 0.1 * goal.sum() * shares[:, index])
            more[:, index] = np.maximum(goal - have, 0)
    asking, shared = more.any(axis=0), calibrates(run)
    more[shared] = more[shared].max(axis=1, keepdims=True) * asking / max(asking.sum(), 1)
    return more * (run.spent.sum(axis=0) + more.sum(axis=0) <= run.max_shots)


def _neyman(one_shot: Floats, precision: float) -> Floats:
    if not one_shot.any():
        return np.zeros(one_shot.shape[1])
    weights = np.ones(len(one_shot))
    for _ in range(30 if len(weights) > 1 else 1):
        shots = np.sqrt(weights @ one_shot)
        variances = one_shot @ np.divide(1, shots, np.zeros_like(shots), where=shots > 0)
        weights = np.maximum(weights * variances / variances.max(), 1e-9)
        weights /= weights.max()
    return shots * variances.max() / precision**2
