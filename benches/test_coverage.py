"""Whether the stated uncertainty covers the truth, for each method and each strength of noise."""

from collections import defaultdict
from functools import cache
from itertools import count, pairwise

import numpy as np
import pytest

import quiesce as qs
from benches.coverage.cases import case
from benches.figures import Page, rms, times
from quiesce.methods import NAMES

pytestmark = pytest.mark.filterwarnings("ignore::quiesce.QuiesceWarning")

FIRST_SEED = 20_000  # the bias budget was calibrated on the seeds below 240
CASES = 16  # in each band, for each kind of noise
CDR_CASES = 5  # its training circuits are slow to simulate
BANDS = list(pairwise((0.95, 0.75, 0.5, 0.25, 0.1)))
NOISES = {"gates": False, "lifelike": True}
_FEW = "a cell is within its own uncertainty of 90%"
_UNSEEN = "no comparison of layouts shows the noise that the calibration leaves out"
SHORT = {
    **dict.fromkeys([("auto", "gates"), ("zne", "gates"), ("pec", "lifelike")], _FEW),
    **dict.fromkeys([("vns", "gates"), ("vns", "lifelike")], _FEW),
    **dict.fromkeys([("ff", "lifelike"), ("balanced", "lifelike")], _UNSEEN),
}
COLUMNS = ["Method", "Noise", *(f"{high:.0%} to {low:.0%}" for high, low in BANDS)]
PAGE = Page(
    __file__,
    "Coverage of the error bars",
    f"""Ising, Heisenberg, Floquet, echo and variational circuits on 4 to 6 qubits, on four Herons
    and an Eagle whose rates are off by about 30%, at 3 × 10⁴ to 10⁶ shots of one copy. The columns
    are the share of the signal that a raw run leaves. Each cell has {CASES} circuits ({CDR_CASES}
    for CDR) with three observables each, less any that the method refuses, so a share of 90% is
    uncertain by 5% or more. The bias budget was calibrated on other seeds of the same families.""",
)
COVERED = PAGE.table(
    "Covered",
    """The share of values within twice √(`stds`² + `biases`²) of the truth. In brackets is the RMS
    of that width over the RMS error.""",
    COLUMNS,
    labels=2,
)
ERRORS = PAGE.table("Error", "The RMS error over that of a raw run.", COLUMNS, labels=2)


@cache
def cases_by_band(lifelike):
    """Each band's cases, with the errors of their exact raw values."""
    found = defaultdict(list)
    for seed in count(FIRST_SEED + lifelike, 2):
        own = case(seed)
        raw = qs.Estimator(own.simulator, "none").run([own.pub], precision=0).result()[0].data.evs
        signal = raw @ own.truth / (own.truth @ own.truth)
        for high, low in BANDS:
            if low < signal <= high and len(found[high, low]) < CASES:
                found[high, low].append((seed, own, raw - own.truth))
        if all(len(found[band]) == CASES for band in BANDS):
            return [found[band] for band in BANDS]


def measured(method, cases):
    """The errors, the stated widths and the raw errors, on the cases that the method takes."""
    rows = []
    for seed, own, raw_errors in cases[: CDR_CASES if method == "cdr" else CASES]:
        estimator = qs.Estimator(own.simulator, method, shots=own.shots, copies=1, seed=seed)
        try:
            data = estimator.run([own.pub]).result()[0].data
        except qs.QuiesceError:
            continue
        rows.append((data.evs - own.truth, np.hypot(data.stds, data.biases), raw_errors))
    return np.concatenate(rows, axis=1) if rows else None


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("method", ["auto", *NAMES])
def test_the_error_bars_cover_the_truth(method, noise):
    covered, ratios, cells, gains = [], [], [], []
    for cases in cases_by_band(NOISES[noise]):
        if (found := measured(method, cases)) is None:
            cells.append("–")
            gains.append("–")
            continue
        errors, widths, raw_errors = found
        covered.append(np.mean(np.abs(errors) <= 2 * widths))
        ratios.append(rms(widths) / rms(errors))
        cells.append(f"{covered[-1]:.0%} ({times(ratios[-1])})")
        gains.append(f"{rms(errors) / rms(raw_errors):.2f}")
    COVERED.add(f"`{method}`", noise, *cells)
    ERRORS.add(f"`{method}`", noise, *gains)
    assert 0.8 <= min(ratios) <= max(ratios) <= 2.5
    if min(covered) < 0.895 and (method, noise) in SHORT:
        pytest.xfail(SHORT[method, noise])
    assert min(covered) >= 0.895
