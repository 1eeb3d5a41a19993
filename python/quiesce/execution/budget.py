"""Sharing shots among the packs of a measurement plan."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from quiesce.device import Device
from quiesce.execution.measurements import CALIBRATION, MeasurementPlan
from quiesce.planning.data import Floats
from quiesce.planning.plan import Variant

_TYPICAL_SQUARED_VALUE = 0.5
_LEAST_CALIBRATION = 0.1  # relative to the shots that it serves; readout is never quite as quoted
_RESET_SHARE = 0.05  # for each of two circuits; their outcomes vary little, so few shots will do
_UNSEEN = 0.01  # the squared size of a term that is expected to vanish
_MINIMAX_STEPS = 30


def prior_shares(
    measurements: MeasurementPlan,
    variants: Sequence[Variant],
    importances: Sequence[Floats | None],
    device: Device,
    served: Floats,
) -> Floats:
    """Each pack's share of the shots, before anything has been measured.

    A variant's share follows its weight, and is split among its bases by the size of their
    coefficients. A calibration's follows the noise that it would add to the variants it serves.
    The more parameter sets a pack has `served`, in all pubs, the less of it each pays for.
    """
    pairs = zip(variants, importances, strict=True)
    sizes = np.concatenate([np.ones(len(v.terms)) if own is None else own for v, own in pairs])
    measured_by = measurements.setting_of(measurements.signal)
    count = len(measurements.settings)
    shares = np.sqrt(
        np.bincount(measured_by, (sizes * measurements.known("spreads", 1.0)) ** 2, count)
    )
    owners = measurements.variant_of
    signals = owners != CALIBRATION
    weights = np.abs([variant.weight for variant in variants])
    scales = weights / np.maximum(np.bincount(owners[signals], shares[signals]), 1e-300)
    shares[signals] *= scales[owners[signals]]

    if (read := measurements.reference >= 0).any():
        fidelity = np.concatenate(
            [device.readout_factors(s.terms, s.layout) for s in measurements.settings]
        )
        lost, expected = (
            1 - fidelity[measurements.reference[read]] ** 2,
            measurements.known("expected", np.nan)[read],
        )
        usual = np.maximum(_TYPICAL_SQUARED_VALUE * lost, _LEAST_CALIBRATION**2)
        noise = np.where(np.isnan(expected), usual, (expected**2 + _UNSEEN) * (lost + _UNSEEN / 50))
        need = (sizes * scales[owners[measured_by]])[read] ** 2 * noise
        shares += np.sqrt(
            np.bincount(measurements.setting_of(measurements.reference[read]), need, count)
        )
    shares[measurements.tests_resets] = _RESET_SHARE * weights.sum()
    # The variances of settings that share their shots add up.
    by_pack = np.array([np.linalg.norm(shares[list(members)]) for members in measurements.packs])
    by_pack /= np.sqrt(served)
    return by_pack / (by_pack.sum() or 1)


def shots_for_precision(one_shot_variances: Floats, precision: float) -> Floats:
    """The fewest shots for each pack that bring every row's error down to `precision`.

    `one_shot_variances` is (rows, packs). Shots in proportion to the root of a weighted mean of
    the rows are optimal (Neyman); the weights move toward the rows that lag.
    """
    if not one_shot_variances.any():
        return np.zeros(one_shot_variances.shape[1])
    weights = np.ones(len(one_shot_variances))
    for _ in range(_MINIMAX_STEPS if len(weights) > 1 else 1):
        shots = np.sqrt(weights @ one_shot_variances)
        variances = one_shot_variances @ np.divide(1, shots, np.zeros_like(shots), where=shots > 0)
        weights = np.maximum(weights * variances / variances.max(), 1e-9)
        weights /= weights.max()
    return shots * variances.max() / precision**2


def apportion(wanted: Floats, least: NDArray[np.int64], unit: int) -> NDArray[np.int64]:
    """Whole units near `wanted` shots, each at least `least`, and no more in total if possible."""
    spare = int(wanted.sum() / unit + 1e-6) - least.sum()
    excess = np.maximum(wanted / unit - least, 0)
    if spare <= 0 or not excess.any():
        return least * unit
    exact = excess * (spare / excess.sum())
    units = np.floor(exact).astype(np.int64)
    units[np.argsort(units - exact, kind="stable")[: spare - units.sum()]] += 1
    return (least + units) * unit
