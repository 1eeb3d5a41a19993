"""`qs.extrapolate` on curves that others measured. `HARDWARE` names their folder."""

import numpy as np
import pytest

import quiesce as qs
from benches import hardware
from benches.figures import Page

pytestmark = [
    pytest.mark.filterwarnings("default::quiesce.QuiesceWarning"),
    pytest.mark.skipif(not hardware.FOLDER, reason="set HARDWARE to the folder of curves"),
]
PAGE = Page(
    __file__,
    "Curves from hardware",
    """Published data: Kyiv's by Kim et al., Nature 618, 500 (2023), with exact values by the
    authors and by T. Begušić, and Brisbane's by Liao et al., in qiskit-community/ml-qem. The
    allowance for bias in `qs.extrapolate` was calibrated on these curves, so they flatter it.""",
)
CURVES = PAGE.table(
    "Extrapolated",
    "Covered is the share of true values within twice the width, √(`std`² + `bias`²).",
    ["Device", "Fit", "RMSE", "Width", "Covered"],
    labels=2,
)


def fitted(device, label, **options):
    errors, widths = [], []
    for curves in getattr(hardware, device)():
        found = qs.extrapolate(curves.factors, curves.values, curves.errors, **options)
        errors.extend(found.value - curves.exact)
        widths.extend(np.hypot(found.std, found.bias))
    error, width = (float(np.sqrt(np.mean(np.square(each)))) for each in (errors, widths))
    covered = np.mean(np.abs(errors) <= 2 * np.array(widths))
    CURVES.add(device.title(), label, error, width, f"{covered:.0%}")
    return error, width, covered


@pytest.mark.parametrize(("device", "least"), [("kyiv", 0.92), ("brisbane", 0.9)])
def test_coverage(device, least):
    error, width, covered = fitted(device, "default")
    assert covered >= least
    assert width <= 2 * error


def test_bounds():
    fixed = min(fitted("kyiv", fit, method=fit)[0] for fit in ("linear", "exponential"))
    assert fitted("kyiv", "default, `bounds=(-1, 1)`", bounds=(-1, 1))[0] <= 0.8 * fixed
