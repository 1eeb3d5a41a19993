"""What a user must be told about a result."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from quiesce.planning.data import Estimate, Floats
from quiesce.results.records import Record

_ROUNDING = 1e-9
_FIT_TOLERANCE = 1e-6  # how closely an iterated fit meets exact values
_MOST_FIT_WARNINGS = 8  # a sweep over parameters can have one for every set


def diagnose(
    record: Record, arrays: Mapping[str, Floats], estimates: Sequence[Estimate], *, unreadable: bool
) -> tuple[dict[str, Any], list[str]]:
    """Flags for the metadata, and all warnings. The values in `arrays` leave constants out."""
    estimand = record.estimand
    values, stds, biases = arrays["evs"], arrays["stds"], arrays["biases"]
    of_fits = list(dict.fromkeys(text for estimate in estimates for text in estimate.warnings))
    if len(of_fits) > _MOST_FIT_WARNINGS:
        more = len(of_fits) - _MOST_FIT_WARNINGS
        of_fits[_MOST_FIT_WARNINGS:] = [f"{more} more fits had warnings; see metadata['fit']."]
    warnings = [*record.plan.warnings, *record.sample_set.warnings, *of_fits]

    def among(flagged: Any) -> str:
        return "The value" if values.size == 1 else f"{np.sum(flagged)} of {values.size} values"

    if unreadable:
        warnings.append(
            "Readout left too little of some terms to calibrate, so their values are unreliable. "
            "Use more shots, or terms on fewer qubits."
        )
    bounds = abs(estimand.coefficients).sum(axis=1)[estimand.observable_at]
    if record.check:
        unchecked = (record.check.estimand.constants == 0)[estimand.observable_at] & (bounds > 0)
        if unchecked.any():
            warnings.append(
                f"{among(unchecked)} could not be checked: the observable's terms all vanish on "
                "the Clifford stand-in. Try it in a pub of its own."
            )
    excess = np.abs(values) - bounds * (1 + _ROUNDING)
    far = excess > 2 * stds + _FIT_TOLERANCE * bounds
    if far.any():
        warnings.append(
            f"{among(far)} fell outside the observable's possible range, by up to "
            f"{excess.max():.2g}, which is more than shot noise explains. Values are not clipped."
        )
    missed = stds > (record.precision or np.inf)
    if missed.any():
        warnings.append(
            f"{among(missed)} missed the precision of {record.precision:g}: the largest error bar "
            f"is {stds.max():.3g}."
        )
    # Exact values have no error bar to mislead, and raw ones were asked for with their bias.
    promised = record.precision != 0 and (
        record.method._mitigates or "reason" in record.plan.summary or record.check
    )
    biased = biases > stds
    if promised and biased.any():
        worst = np.argmax(np.where(biased, biases - stds, -np.inf))
        warnings.append(
            f"{among(biased)} may be off by more than the error bar, which covers only shot noise: "
            f"an estimated bias of {biases.flat[worst]:.2g} is left, against "
            f"±{stds.flat[worst]:.2g}. See data.biases."
        )
    flags = {
        "out_of_range": np.asarray(excess > 0).tolist(),
        "precision_missed": bool(missed.any()),
    }
    return flags, list(dict.fromkeys(warnings))
