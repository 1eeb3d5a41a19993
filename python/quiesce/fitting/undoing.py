"""What is known of a term's true value from one noisy mean and its forecast decay."""

from __future__ import annotations

import numpy as np

from quiesce.fitting.decay import CAUTION, Prior
from quiesce.fitting.fits import Floats

UNKNOWN_VALUE = 3**-0.5  # the size of a value of which only the range, −1 to 1, is known
DEEPEST = 30.0  # e-folds of decay: nothing is left long before, and exponentials stay finite


def undone(
    means: Floats, errors: Floats, decays: Floats, many_modes: bool
) -> tuple[Floats, Floats]:
    """Each term's probable true value, and how far it may be from that, beyond `errors`.

    After x e-folds, y·eˣ measures the value with the variance N = (σ·eˣ)² + h², where h is what
    hidden modes add if there are `many_modes`. A value of spread τ is then most likely y·eˣ·w, with
    w = τ² / (τ² + N), and its variance is w·N.
    """
    decays = np.clip(decays, 0, DEEPEST)
    growth = np.exp(decays)
    noise = (errors * growth) ** 2 + many_modes * (CAUTION * Prior().hidden_drift(decays)) ** 2
    trust = UNKNOWN_VALUE**2 / (UNKNOWN_VALUE**2 + noise)
    values = means * (1 + trust * (growth - 1))
    room = np.maximum(np.abs(means), 1)
    return np.clip(values, -room, room), np.sqrt(np.maximum(trust * noise - errors**2, 0))
